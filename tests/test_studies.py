"""Small seeded versions of the studies in examples/."""

import accuracy_study
import benchmark
import coverage_study
import numpy as np
import paper_tables
import pytest
import reproduce_paper
from coverage_cells import Cell
from scipy.stats import binom

from tests.support import SIX

REPS = 80


def at_least(level, reps=REPS):
    """Return the coverage that a true one of `level` falls under in one run of a thousand."""
    return binom.ppf(0.001, reps, level) / reps


@pytest.mark.parametrize(
    "cell",
    [
        Cell("concrete", "fitted"),
        Cell((200, 20), "strong", "unequal"),
        Cell((500, 10), "weak", "clustered"),
        Cell((50, 150), "strong"),
    ],
    ids=lambda cell: cell.name,
)
def test_ridges_interval_covers(cell):
    found = coverage_study.run_cell(cell, "RR.d.lambda", REPS)
    assert found["tuning"] >= at_least(0.95) and found["edf"] >= at_least(0.95)
    assert 0.7 < found["ratio"] < 1.4


@pytest.mark.parametrize("variant", [*SIX[1:], "PLS.k"])
def test_the_other_variants_intervals_cover(variant):
    found = coverage_study.run_cell(Cell((50, 5), "weak"), variant, 30)
    assert min(found["tuning"], found["edf"]) >= at_least(0.95, 30)
    assert found["slopes"] > 0.92 and found["width"] < 1.5


def test_a_logistic_models_coefficients_are_covered():
    assert coverage_study.run_logistic("RR.d.lambda", 30) > 0.9


def test_the_defaults_do_not_collapse_on_real_data():
    data = {
        name: pair
        for name, pair in accuracy_study.built_in().items()
        if name in ("meats, first 135", "diabetes")
    }
    ratios, covered = accuracy_study.study(data, 4, [*SIX[:3], "PLS.k"], workers=1)
    assert ratios["RR.d.lambda"].max() < 1.15 and ratios.max().max() < 2
    assert covered.min().min() > 0.9


def test_the_threshold_variants_beat_the_papers_figures():
    data = paper_tables.real_data(None)["concrete"]
    errors = np.mean([list(paper_tables.split_run(*data, seed).values()) for seed in range(8)], 0)
    # The paper has them 12% and 24% above least squares.
    assert np.all(errors / errors[-1] < 1.02)


def test_the_papers_command_runs_without_boston(tmp_path, capsys):
    reproduce_paper.reproduce(None, 1, tmp_path, workers=1, timing_step=99)
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("Skipping Boston", "Table 2", "Table 3", "(1.733)"))
    assert len(list(tmp_path.glob("figure_*.png"))) == 4


def test_the_benchmark_reports_its_ratios(monkeypatch):
    monkeypatch.setattr(benchmark, "best_time", lambda work, budget=0: (work(), 1.0)[1])
    sheet = benchmark.Sheet()
    benchmark.large_case(sheet, 300, 10, quick=True)
    assert ("300 × 10", "`RidgeCV`, 3 penalties / fit", "**1.00**", "≥ 2.5") in sheet
