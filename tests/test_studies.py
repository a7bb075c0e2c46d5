"""Small seeded versions of the simulations in studies/."""

import accuracy_groups
import accuracy_study
import benchmark
import coverage_groups
import coverage_populations
import coverage_redrawn
import coverage_study
import numpy as np
import pandas as pd
import paper_tables
import pytest
import reproduce_paper
import smooth_study
from coverage_cells import Cell
from scipy.stats import binom

from tests.support import SIX

pytestmark = pytest.mark.slow


def pooled(variant, cells, reps, **options):
    """Return each cell's figures, and their means."""
    found = pd.DataFrame(
        [coverage_study.run_cell(cell, variant, reps, **options) for cell in cells]
    )
    return found, found.mean()


def plausible(level, count):
    """Return the least and greatest coverage that a true `level` gives in 99 runs of 100."""
    return np.array(binom.interval(0.99, count, level)) / count


def test_ridges_interval_covers_neither_too_seldom_nor_too_often():
    cells = [
        Cell("concrete", "fitted"),
        Cell((200, 20), "strong", "unequal"),
        Cell((500, 10), "strong", "clustered"),
        Cell((50, 150), "strong"),
    ]
    found, mean = pooled("RR.d.lambda", cells, 100, bootstrap=False)
    low, high = plausible(0.95, 400)  # 0.92 to 0.975
    assert low <= mean["tuning"] <= high and low <= mean["edf"] <= high
    assert found["ratio"].between(0.7, 1.4).all()


def test_ridges_interval_covers_over_new_rows_where_fixed_predictors_do_not():
    cell = coverage_redrawn.Cell("breast cancer (texture)", 569, "reml")
    found = coverage_redrawn.run_cell(cell, 60)
    assert found["covers"] >= plausible(0.95, 60)[0] > found["fixed: covers"]
    assert 0.8 < found["SE / SD"] < 1.25


def test_wide_reml_covers_over_new_rows():
    found = coverage_populations.run_cell(coverage_populations.Cell("digits", 40, "reml"), 60)
    assert found["covers"] >= plausible(0.95, 60)[0]
    assert found["EDF width"] < 1.5 * found["fixed: EDF width"]


@pytest.mark.parametrize(("variant", "criterion"), [("PLS.k", "cv"), ("PCR.d.c", "bic")])
def test_a_count_is_covered_over_new_rows_without_spanning_everything(variant, criterion):
    cell = coverage_populations.Cell("concrete", 200, criterion, variant)
    found = coverage_populations.run_cell(cell, 20)
    assert found["covers"] >= plausible(0.95, 20)[0]
    assert found["over new rows"] == 1 and found["width"] < 8


def test_repeated_scans_do_not_narrow_the_interval_for_k():
    three, one = (coverage_redrawn.run_replicates(40, 2e-4, 20, scans) for scans in (3, 1))
    assert three["covers"] >= plausible(0.95, 20)[0] and three["lower"] > 1
    assert 0.8 < (three["upper"] - three["lower"]) / (one["upper"] - one["lower"]) < 1.25


def test_the_other_variants_intervals_cover_without_spanning_everything():
    cells, reps = [Cell((60, 6), "weak"), Cell((100, 8), "strong")], 12
    variants = [*SIX[1:], "PLS.k", "PLS.a.c"]
    means = pd.DataFrame({variant: pooled(variant, cells, reps)[1] for variant in variants}).T
    low = plausible(0.95, len(variants) * len(cells) * reps)[0]  # 0.905
    assert means["tuning"].mean() >= low and means["edf"].mean() >= low
    # Coverage near 1 is right for a discrete estimand, so the bound above is on the width.
    planes = means.loc[["PCR.d.a.c", "PCR.gamma.a.c", "PLS.a.c"]]
    assert 0.8 < (planes["width"] / planes["bootstrap width"]).mean() < 1.2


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


def test_each_groups_interval_covers():
    found = coverage_groups.run(coverage_groups.Cell(100, (4, 4), (0.4, 0.4), mirrored=True), 30)
    assert found["lowest"] >= plausible(0.95, 30)[0] and found["equal"] <= 0.17
    assert 0.6 < found["SE / SD, from"] <= found["to"] < 1.5


def test_groups_beat_one_penalty_where_a_few_predictors_are_strong():
    errors = pd.DataFrame([accuracy_groups.run(seed, 80, 600) for seed in range(3)]).mean()
    assert errors["`penalty_groups`"] < 0.6 * errors["one penalty"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_benchmark_reports_its_ratios(monkeypatch):
    monkeypatch.setattr(benchmark, "SCALE", 0.001)
    times = iter(range(2, 100))  # each differs, so that a ratio of the wrong two would show
    monkeypatch.setattr(benchmark, "best_time", lambda work, budget=0: (work(), next(times))[1])
    rows = [
        *benchmark.collinear(),
        *benchmark.factor(),
        *benchmark.responses(),
        *benchmark.classes(),
    ]
    assert [row[1:] for row in rows[:2]] == [("2", "floor", "0.67"), ("4", "floor", "0.8")]
    assert len(rows) == 12


def test_a_smooths_band_and_interval_cover():
    found = smooth_study.inference("sine", 150, "normal", 20)
    assert found["band covers"] > 0.9 and found["band's width"] < 1.2
    assert found["its interval covers"] >= plausible(0.95, 20)[0]
