"""Ridge's lambda with rows redrawn from real data sets, and tuned by loo and by cv.

python examples/coverage_redrawn.py                    every table; about 30 minutes on one core
python examples/coverage_redrawn.py gcv --reps 100     a first look

The tables are "gcv", "loo" and "cv". Of these data sets, only concrete and anes96 had a part in
choosing the thresholds of the summary's notes.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from accuracy_study import built_in
from coverage_cells import Cell
from scipy.interpolate import CubicSpline
from scipy.stats import iqr
from sklearn.datasets import load_digits
from study_tools import markdown, marked, run_all

from wocrstats import WOCR
from wocrstats.exceptions import InterpolationWarning

REPS = {"gcv": 400, "loo": 200, "cv": 150}
LOG_PENALTIES = np.arange(-20, 20.1, 0.25)
# The note on fixed predictors is not counted: it was set after a look at anes96.
WARNINGS = ("can understate the spread", "can then understate the spread")
FEWEST_UNNOTED = 10  # a median of fewer errors is not shown


@cache
def populations():
    """Return {name: (y, X)}."""
    found = built_in()
    for name in ("anes96", "fair", "randhie"):
        data = getattr(sm.datasets, name).load_pandas()
        found[name] = (data.endog.to_numpy(float), data.exog.to_numpy(float))
    pixels = load_digits()
    found["digits"] = (pixels.target.astype(float), pixels.data)
    return found


@dataclass(frozen=True)
class Redrawn:
    """Samples of a data set's rows.

    Up to a tenth of the rows are drawn without replacement, which makes no duplicates and narrows
    the spread by at most 5%. More are drawn with replacement, which suits only gcv and reml: a
    held-out row's duplicate would stay in the training rows.
    """

    data: str
    nobs: int

    @property
    def replaces(self):
        return self.nobs > len(populations()[self.data][0]) / 10

    @property
    def name(self):
        p = populations()[self.data][1].shape[1]
        return f"{self.data}, {self.nobs} × {p}{' †' * self.replaces}"

    def sample(self, rng):
        y, X = populations()[self.data]
        rows = rng.choice(len(y), self.nobs, replace=self.replaces)
        return y[rows], X[rows]


@dataclass(frozen=True)
class Fixed:
    """New errors at the same predictors, as in the coverage study."""

    cell: Cell

    @property
    def name(self):
        return f"fixed: {self.cell.name}"

    def sample(self, rng):
        return self.cell.responses(rng, 1)[0], self.cell.population[0]


BY_FORMULA = [
    Redrawn("concrete", 1030),
    Redrawn("diabetes", 442),
    Redrawn("wine (alcohol)", 178),
    Redrawn("breast cancer (texture)", 569),
    Redrawn("star98", 303),
    Redrawn("anes96", 94),
    Redrawn("anes96", 944),
    Redrawn("digits", 1797),
    Redrawn("fair", 600),
    Redrawn("fair", 6366),
    Redrawn("randhie", 300),
    Redrawn("randhie", 2000),
]
BY_ROWS = [
    Fixed(Cell((50, 5), "strong")),
    Fixed(Cell((50, 5), "weak")),
    Fixed(Cell((100, 50), "weak")),
    Fixed(Cell((50, 150), "strong")),
    Redrawn("concrete", 103),
    Redrawn("anes96", 94),
    Redrawn("fair", 300),
    Redrawn("randhie", 300),
]
CELLS = {"gcv": BY_FORMULA, "loo": BY_ROWS, "cv": [*BY_ROWS[:3], *BY_ROWS[4:]]}


def estimand(cell, criterion, count):
    """Return the lambda that minimises the mean criterion of `count` separate samples."""
    rng, total = np.random.default_rng(1), 0.0
    for _ in range(count):
        # Only the private core gives the criterion on a grid that all samples share.
        objective = WOCR(*cell.sample(rng)).fit(criterion, fixed={"lambda": 1.0})._fit.objective
        total += objective.values(LOG_PENALTIES[None, :, None])[0]
    best = total.argmin()
    if best in (0, len(total) - 1):
        return np.inf if best else 0.0
    near = slice(max(best - 2, 0), best + 3)
    fine = np.linspace(*LOG_PENALTIES[[best - 1, best + 1]], 501)
    return np.exp(fine[CubicSpline(LOG_PENALTIES[near], total[near])(fine).argmin()])


def run_sample(y, X, criterion, truth):
    def covers(results):
        lower, upper = results.tuning_conf_int().loc["lambda"]
        return lower <= truth <= upper

    model = WOCR(y, X)
    results = model.fit(criterion)
    notes, covered = " ".join(results.notes), covers(results)
    interior = results.tuning_status == "interior"
    return {
        "covered": covered,
        "advised": covers(model.fit(criterion, cov_type="HC3")) if "HC3" in notes else covered,
        "noted": not interior or any(warning in notes for warning in WARNINGS),
        "log": np.log(results.tuning_params["lambda"]) if interior else np.nan,
        "se": results.tuning_bse_log["lambda"],
    }


def run_cell(cell, criterion, reps):
    """Return the coverages, and the median error of log(lambda) over its spread in all samples."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InterpolationWarning)
        truth, rng = estimand(cell, criterion, 3 * reps), np.random.default_rng(7)
        fits = pd.DataFrame(run_sample(*cell.sample(rng), criterion, truth) for _ in range(reps))
    unnoted = fits[~fits["noted"]]
    unnoted = unnoted if len(unnoted) >= FEWEST_UNNOTED else unnoted[:0]
    spreads = np.array([fits["log"].std(), iqr(fits["log"].dropna(), scale="normal")])
    return {
        **fits[["covered", "advised", "noted"]].mean(),
        "ratios": fits["se"].median() / spreads,
        "unnoted covered": unnoted["covered"].mean(),
        "unnoted ratios": unnoted["se"].median() / spreads,
    }


def table(criterion, found):
    def pair(ratios):
        return "–" if np.isnan(ratios).all() else " / ".join(map(marked, ratios))

    rows = {
        cell.name: {
            "covers": marked(row["covered"]),
            "as advised": marked(row["advised"]),
            "SE / spread": pair(row["ratios"]),
            "noted": marked(row["noted"]),
            "no note: covers": marked(row["unnoted covered"]),
            "no note: SE / spread": pair(row["unnoted ratios"]),
        }
        for cell, row in zip(CELLS[criterion], found, strict=True)
    }
    return markdown(pd.DataFrame(rows).T.rename_axis("data"), f"Tuned by `{criterion}`")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("criterion", nargs="?", choices=list(CELLS))
    parser.add_argument("--reps", type=int)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for criterion in [arguments.criterion] if arguments.criterion else CELLS:
        tasks = [(cell, criterion, arguments.reps or REPS[criterion]) for cell in CELLS[criterion]]
        print(table(criterion, run_all(run_cell, tasks, criterion, arguments.workers)), flush=True)


if __name__ == "__main__":
    main()
