"""How often the 95% intervals for the tuning and the EDF cover, in known populations.

python studies/coverage_study.py                              every variant
python studies/coverage_study.py --variants PCR.d.a.c PLS.k   some of them
python studies/coverage_study.py --reps 30                    a first look

Intervals for new observations are checked on real data, by accuracy_study.py.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from coverage_cells import CELLS
from study_tools import NINE, SIX, markdown, marked, run_all

from wocrstats import WOCR
from wocrstats.exceptions import InterpolationWarning

RIDGES, THRESHOLDS = SIX[:2], SIX[2:4]
# The variants that are slow to redraw get fewer samples, in fewer cells.
REPS = dict(zip(NINE, [1000, 1000, 1000, 100, 100, 50, 150, 80, 30], strict=True))
FEWER_CELLS = [CELLS[i] for i in (0, 3, 4, 5, 8, 11, 13)]
TALL_ONLY = ["PLS.k", "CR.alpha.k"]
WIDTH_COMPARED = ["PCR.gamma.c", "PCR.d.a.c", "PCR.gamma.a.c", "PLS.k", "PLS.a.c"]
WIDTH_SHARE = 0.1  # of the samples, in which the EDF interval is compared with the bootstrap's
SLACK = 1e-6  # the estimand is itself found numerically
COLUMNS = ["tuning", "edf", "log", "se", "wald", "bootstrap", "width", "bootstrap width"]


def covers(interval, truth):
    lower, upper = np.asarray(interval, dtype=float).T
    return bool(
        np.all((lower - SLACK * np.abs(lower) <= truth) & (truth <= upper + SLACK * np.abs(upper)))
    )


def run_cell(cell, variant, reps, seed=7, bootstrap=True):
    warnings.simplefilter("ignore", InterpolationWarning)
    X, criterion = cell.population[0], cell.criterion(variant)
    true_params, true_edf = cell.estimand(variant, 6000 if variant in RIDGES else 1500)
    tuned = slice(1, None) if variant in THRESHOLDS else slice(None)
    rows = []
    for y in cell.responses(np.random.default_rng(seed), reps):
        results = WOCR(y, X, variant).fit(criterion, random_x=False, **cell.fit_options)
        low, high = results.edf_conf_int()
        row = {
            "tuning": covers(results.tuning_conf_int()[tuned], true_params[tuned]),
            "edf": low - 1e-3 <= true_edf <= high + 1e-3,
        }
        if variant in RIDGES and results.tuning_status == "interior":
            row |= {
                "log": np.log(results.tuning_params.iloc[0]),
                "se": results.tuning_bse_log.iloc[0],
            }
            row["wald"] = covers(results.tuning_conf_int(method="wald"), true_params)
        if bootstrap and variant == RIDGES[0]:
            row["bootstrap"] = covers(results.tuning_conf_int(method="bootstrap"), true_params)
        if bootstrap and variant in WIDTH_COMPARED and len(rows) < WIDTH_SHARE * reps:
            row["width"] = high - low
            row["bootstrap width"] = np.ptp(results.edf_conf_int(method="bootstrap").to_numpy())
        rows.append(row)
    table = pd.DataFrame(rows, dtype=float).reindex(columns=COLUMNS)
    means = table.mean()
    return dict(
        means,
        ratio=table["se"].dropna().median() / table["log"].std(),
        interior=table["log"].notna().mean(),
        relative_width=means["width"] / (means["bootstrap width"] or np.nan),
    )


def table_of(variant, found):
    """Return one variant's table, from its figures by the cell's name."""
    columns = {"tuning": "tuning", "EDF": "edf"}
    if variant in WIDTH_COMPARED:
        columns["width"] = "relative_width"
    if variant in RIDGES:
        columns = {
            "score": "tuning",
            "EDF": "edf",
            "interior": "interior",
            "SE / SD": "ratio",
            "Wald": "wald",
        }
    if variant == RIDGES[0]:
        columns["bootstrap"] = "bootstrap"
    rows = {
        cell: {
            name: marked(figures[key], digits=3 if name == "score" else 2)
            for name, key in columns.items()
        }
        for cell, figures in found.items()
    }
    return markdown(pd.DataFrame(rows).T.rename_axis("design, signal, errors"), f"`{variant}`")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--variants", nargs="+", choices=NINE, default=NINE, metavar="VARIANT")
    parser.add_argument("--reps", type=int, help="samples a cell; by default 30 to 1,000")
    parser.add_argument("--workers", type=int, help="processes; by default one a core")
    options = parser.parse_args()
    for variant in options.variants:
        cells = CELLS if variant in RIDGES + THRESHOLDS else FEWER_CELLS
        if variant in TALL_ONLY:
            cells = cells[:-1]
        tasks = [(cell, variant, options.reps or REPS[variant]) for cell in cells]
        results = run_all(run_cell, tasks, variant, options.workers)
        found = {cell.name: figures for cell, figures in zip(cells, results, strict=True)}
        print(table_of(variant, found), flush=True)


if __name__ == "__main__":
    main()
