"""How often the 95% intervals cover, over samples from known populations.

python examples/coverage_study.py              1,000 samples a cell; 25 minutes on two cores
python examples/coverage_study.py --reps 100   a first look

A figure outside its target is printed in bold. Intervals for new observations are checked on
real data, by accuracy_study.py.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from coverage_cells import CELLS
from study_tools import NINE, SIX, correlated, markdown, marked, run_all

from wocrstats import GLMWOCR, WOCR
from wocrstats.exceptions import InterpolationWarning

# The variants that extract components are slow to redraw, so they run in fewer cells.
CELLS_FOR_PLS = [CELLS[0], CELLS[4], CELLS[8]]
SLACK = 1e-6  # the estimand is itself found numerically


def covers(interval, truth):
    lower, upper = np.asarray(interval, dtype=float).T
    return bool(
        np.all((lower - SLACK * np.abs(lower) <= truth) & (truth <= upper + SLACK * np.abs(upper)))
    )


def run_cell(cell, variant, reps):
    warnings.simplefilter("ignore", InterpolationWarning)
    (X, slopes), criterion = cell.population, cell.criterion(variant)
    true_params, true_edf = cell.estimand(variant, 6000 if variant in SIX[:2] else 1500)
    tuned = slice(1, None) if variant in ("PCR.d.c", "PCR.gamma.c") else slice(None)
    rows = []
    for y in cell.responses(np.random.default_rng(7), reps):
        model = WOCR(y, X, variant)
        results = model.fit(criterion, **cell.fit_options)
        low, high = results.edf_conf_int()
        row = {
            "tuning": covers(results.tuning_conf_int()[tuned], true_params[tuned]),
            "edf": low - 1e-3 <= true_edf <= high + 1e-3,
        }
        if variant in SIX[:2] and results.tuning_status == "interior":
            row |= {
                "log": np.log(results.tuning_params.iloc[0]),
                "se": results.tuning_bse_log.iloc[0],
            }
            row["wald"] = covers(results.tuning_conf_int(method="wald"), true_params)
        if variant == SIX[0]:
            row["bootstrap"] = covers(results.tuning_conf_int(method="bootstrap"), true_params)
        if results.rank == len(slopes):
            ends = results.conf_int().to_numpy()[1:]
            least_squares = WOCR(y, X).fit(fixed={"lambda": 0}, **cell.fit_options)
            row["slopes"] = np.mean((ends[:, 0] <= slopes) & (slopes <= ends[:, 1]))
            row["width"] = np.mean(results.bse.to_numpy()[1:] / least_squares.bse.to_numpy()[1:])
        rows.append(row)
    table = pd.DataFrame(rows, dtype=float).reindex(
        columns=["tuning", "edf", "log", "se", "wald", "bootstrap", "slopes", "width"]
    )
    return dict(
        table.mean(),
        ratio=table["se"].dropna().median() / table["log"].std(),
        interior=table["log"].notna().mean(),
    )


def run_logistic(variant, reps):
    rng = np.random.default_rng(3)
    X = correlated(rng, 400, 8, 0.7)
    slopes, hits = 0.4 * rng.standard_normal(8), []
    for y in rng.binomial(1, 1 / (1 + np.exp(-X @ slopes)), (reps, len(X))):
        ends = GLMWOCR(y, X, variant, sm.families.Binomial()).fit().conf_int().to_numpy()[1:]
        hits.append(np.mean((ends[:, 0] <= slopes) & (slopes <= ends[:, 1])))
    return np.mean(hits)


def tables(found):
    """Yield the tables of figures keyed by (cell's name, variant)."""

    def table(title, variants, columns):
        cells = dict.fromkeys(cell for cell, variant in found if variant in variants)
        rows = {
            cell: {
                name: show(*(found[cell, v] for v in variants)) for name, show in columns.items()
            }
            for cell in cells
        }
        return markdown(pd.DataFrame(rows).T.rename_axis("design, signal, errors"), title)

    def pairs(variants, first, second, low, other):
        def show(i):
            return lambda *f: f"{marked(f[i][first], low)} / {marked(f[i][second], *other)}"

        return {f"`{variant}`": show(i) for i, variant in enumerate(variants)}

    for variant, low, ratio in ((SIX[0], 0.93, (0.8, 1.25)), (SIX[1], 0.91, ())):
        columns = {
            "score": lambda f, low=low: marked(f["tuning"], low, 0.98, 3),
            "EDF": lambda f: marked(f["edf"]),
            "interior": lambda f: marked(f["interior"]),
            "SE / SD": lambda f, ratio=ratio: marked(f["ratio"], *ratio),
            "Wald": lambda f: marked(f["wald"]),
        }
        if variant == SIX[0]:
            columns["bootstrap"] = lambda f: marked(f["bootstrap"])
        yield table(f"λ of `{variant}`", [variant], columns)
    for title, variants in (
        ("the PCR variants", SIX[2:]),
        ("PLS and continuum regression", NINE[6:]),
    ):
        yield table(
            f"Tuning / EDF of {title}", variants, pairs(variants, "tuning", "edf", 0.9, (0.9,))
        )
    for title, variants in (("ridge and PCR", SIX), ("PLS and continuum regression", NINE[6:])):
        yield table(
            f"Coefficients of {title}: coverage / width",
            variants,
            pairs(variants, "slopes", "width", 0.92, (0, 1.5)),
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--reps", type=int, default=1000)
    reps = parser.parse_args().reps
    tasks = [(cell, variant, reps) for variant in NINE[:5:-1] for cell in CELLS_FOR_PLS]
    tasks += [(cell, variant, reps) for cell in CELLS for variant in SIX]
    results = run_all(run_cell, tasks, "cells")
    print(
        *tables({(cell.name, v): row for (cell, v, _), row in zip(tasks, results, strict=True)}),
        sep="\n",
    )
    logistic = run_all(run_logistic, [(variant, reps) for variant in SIX], "logistic")
    row = pd.DataFrame(
        [[marked(value, 0.92) for value in logistic]], ["400 × 8"], [f"`{v}`" for v in SIX]
    )
    print(markdown(row.rename_axis("design"), "Coefficients of a logistic model"))


if __name__ == "__main__":
    main()
