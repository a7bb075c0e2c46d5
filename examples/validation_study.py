"""Whether validate() and the intervals for predictions tell the truth.

python examples/validation_study.py [truth intervals normal band risks copies time]

With no name it runs them all. It needs the `study` extra. MAPIE is compared if it is installed.
"""

import argparse
import time
import warnings
from functools import cache
from importlib.util import find_spec

import numpy as np
import pandas as pd
import statsmodels.api as sm
from accuracy_tasks import choosing, reported
from coverage_tests import predictors
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score
from study_tools import correlated, markdown, run_all, split, standardize

from wocrstats import GLMWOCR, WOCR, datasets
from wocrstats._decompose.blocks import Block
from wocrstats._fit.near_copies import nearness

BINOMIAL = sm.families.Binomial()
# None of these had a part in choosing the empirical intervals.
TASKS = "CASchools epa2021 bdims RiceFarms College Wage fgl ais car_prices attrition Chicago cells"


def truth(rng, metric, n, p, signal):
    """Compare the validated figure with the fit's own on 4,000 new rows."""
    X = correlated(rng, n + 4000, p, 0.5)
    mean = X @ rng.normal(size=p)
    mean *= signal / mean.std()
    if metric in ("rmse", "r2"):
        y = mean + rng.normal(size=len(X))
        results = WOCR(y[:n], X[:n]).fit()
        error = np.mean((results.predict(X[n:]) - y[n:]) ** 2)
        real = np.sqrt(error) if metric == "rmse" else 1 - error / y[n:].var()
    else:
        y = rng.random(len(X)) < expit(mean - 0.5)
        results = GLMWOCR(y[:n], X[:n], family=BINOMIAL).fit()
        real = roc_auc_score(y[n:], results.predict(X[n:]))
    table = results.validate().metrics
    apparent, validated, low, high, _ = table.loc[metric]
    within = table["validated"].get("auc_within_folds", np.nan)
    return {
        "true": real,
        "apparent": apparent,
        "validated": validated,
        "within folds": within,
        "interval covers": low <= real <= high,
    }


def interval_score(ends, y):
    """Gneiting and Raftery's, at 95%."""
    low, high = ends.T
    return np.mean(high - low + 40 * (np.maximum(low - y, 0) + np.maximum(y - high, 0)))


def jackknife_plus(results, X, y, new):
    from mapie.regression import CrossConformalRegressor

    Z, new = standardize(X, new)
    ridge = Ridge(min(results.tuning_params.iloc[0], 1e12) + 1e-8)
    found = CrossConformalRegressor(ridge, 0.95, cv=-1 if len(y) < 300 else 50)
    return found.fit_conformalize(Z, y).predict_interval(new)[1][..., 0]


def both_intervals(y, X, train, test, with_mapie=False):
    results, row = WOCR(y[train], X[train]).fit(), {}
    third = np.argsort(np.argsort(results.predict(X[test]))) * 3 // len(test)
    ends = {
        x: results.get_prediction(X[test], errors=x).conf_int(obs=True)
        for x in ("normal", "empirical")
    }
    if with_mapie:
        ends["MAPIE"] = jackknife_plus(results, X[train], y[train], X[test])
    for name, found in ends.items():
        hit = (found[:, 0] <= y[test]) & (y[test] <= found[:, 1])
        row |= {f"{name} {k}": hit[third == k].mean() for k in range(3)}
        row |= {name: hit.mean(), f"{name} score": interval_score(found, y[test])}
    return row


def intervals(rng, name):
    y, X = cache_of_tasks()[name]
    return both_intervals(y, X, *split(rng, len(y)), bool(find_spec("mapie")))


cache_of_tasks = cache(reported)


def normal(rng, n, p, signal):
    X = correlated(rng, n + 600, p, 0.5)
    y = signal * X @ rng.normal(size=p) / p**0.5 + rng.normal(size=len(X))
    return both_intervals(y, X, np.arange(n), np.arange(n, len(y)))


def by_thirds(table):
    found = {}
    for name in ("empirical", "normal", "MAPIE"):
        if name in table:
            found[name] = table[name]
            found[f"{name}: worst third"] = table[[f"{name} {k}" for k in range(3)]].min(axis=1)
            if name != "normal":
                found[f"{name}: score"] = table[f"{name} score"] / table["normal score"]
    return pd.DataFrame(found)


def band(rng, count):
    """Redraw normal spectra with the meats' covariance, under a PLS model that is exactly right."""
    meats, rows = datasets.load_meats(), []
    X, fixed = meats.iloc[:, :100].to_numpy(), {"k": count} if count else None
    true = WOCR(meats["fat"].to_numpy(), X, "PLS.k").fit(fixed={"k": 6})
    for _ in range(100):
        Z = X.mean(axis=0) + rng.normal(size=(80, len(X))) @ (X - X.mean(axis=0)) / len(X) ** 0.5
        y = true.predict(Z) + true.scale**0.5 * rng.normal(size=80)
        results = WOCR(y, Z, "PLS.k").fit("bicc", fixed=fixed)
        fixed_se = np.sqrt(np.diag(results.cov_params("conditional")))
        rows.append([results.params, 2 * fixed_se, 2.262 * results.validate().params_se])
    slopes, *reaches = np.moveaxis(np.array(rows)[..., 1:], 1, 0)
    fixed, jackknife = (np.mean(np.abs(slopes - slopes.mean(axis=0)) < x, axis=0) for x in reaches)
    return {
        "spectra fixed": fixed.mean(),
        "jackknife": jackknife.mean(),
        "jackknife: worst channel": jackknife.min(),
    }


def risks(rng, design, n, p, signal):
    if design == "Sacramento":  # mostly dummies of rare levels
        X = standardize((cache_of_tasks() | choosing())[design][1])[0]
        X, row = rng.permutation(X)[: n + 60, :p], {}
    else:
        X, row = predictors(rng, design, n + 60, p), {}
    mean = X @ rng.normal(size=X.shape[1])
    risk = expit(signal * mean / mean.std())
    results = GLMWOCR(rng.random(n) < risk[:n], X[:n], family=BINOMIAL).fit()
    for name, rows, kind in (
        ("new rows", X[n:], "auto"),
        ("training rows", None, "auto"),
        ("`mse`", None, "mse"),
    ):
        (low, high), real = (
            results.get_prediction(rows, kind=kind).conf_int().T,
            risk[:n] if rows is None else risk[n:],
        )
        covered = (low <= real) & (real <= high)
        if name == "new rows":
            fifths = np.array_split(np.argsort(real), 5)
            row |= {
                f"fifth {k + 1} of the risks": covered[at].mean() for k, at in enumerate(fifths)
            }
        row |= {
            name: covered.mean(),
            f"{name}: width": np.mean(high - low),
        }
    return row


def copies(rng, name):
    y, X = (cache_of_tasks() | choosing())[name.removesuffix(", scanned thrice")]
    if name.endswith("thrice"):
        y, X = np.repeat(y, 3), np.repeat(X, 3, axis=0)
        X = X + 0.01 * X.std(axis=0) * rng.normal(size=X.shape)
    return dict(zip(["in X", "in y"], nearness(Block(X, y)), strict=True))


def timing(rng, n, p, family):
    X = correlated(rng, n, p, 0.5)
    y = X @ rng.normal(size=p) / p**0.5 + rng.normal(size=n)
    start = time.perf_counter()
    results = (GLMWOCR(y > 0, X, family=BINOMIAL) if family == "logistic" else WOCR(y, X)).fit()
    middle = time.perf_counter()
    results.validate()
    return {"fit": middle - start, "validate": time.perf_counter() - middle}


# name: (the function, samples a cell, its cells, what reduces the table)
STUDIES = {
    "truth": (
        truth,
        100,
        [("auc", 150, 10, 0), ("auc", 80, 200, 0), ("auc", 300, 20, 1.5), ("auc", 100, 150, 3)]
        + [("rmse", 200, 20, 1), ("rmse", 60, 200, 2)]
        + [("r2", 200, 20, 0), ("r2", 80, 300, 0), ("r2", 200, 20, 1), ("r2", 80, 200, 2)],
        None,
    ),
    "intervals": (intervals, 20, [(name,) for name in TASKS.split()], by_thirds),
    "normal": (normal, 150, [(100, 10, 1), (400, 10, 1), (200, 10, 0), (100, 300, 2)], by_thirds),
    "band": (band, 1, [(6,), (0,)], None),
    "risks": (
        risks,
        60,
        [("normal", 80, 400, x) for x in (0, 1.5, 3)]
        + [("normal", 150, 60, 2), ("permeability_qsar", 100, 1000, 2)]
        + [("Sacramento", 100, 1000, 2)],
        None,
    ),
    "copies": (
        copies,
        1,
        [
            (x,)
            for x in (
                "meats",
                "meats, scanned thrice",
                "concrete",
                "mpg",
                "cells",
                "cells, scanned thrice",
                "coffee spectra",
                "epa2021",
            )
        ],
        None,
    ),
    "time": (
        timing,
        5,
        [
            (500, 50, "linear"),
            (200_000, 50, "linear"),
            (200, 2000, "linear"),
            (5000, 50, "logistic"),
        ],
        lambda table: (table["validate"] / table["fit"]).to_frame("fits"),
    ),
}


def run_cell(function, cell, reps):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(24)
    return pd.DataFrame([function(rng, *cell) for _ in range(reps)], dtype=float).mean()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    for name in options.names or STUDIES:
        function, reps, cells, reduce = STUDIES[name]
        workers = 1 if name == "time" else options.workers
        rows = run_all(run_cell, [(function, cell, reps) for cell in cells], name, workers)
        table = pd.DataFrame(rows, [", ".join(map(str, cell)) for cell in cells])
        table = table if reduce is None else reduce(table)
        print(markdown(table.map("{:.3f}".format).replace("nan", "–"), name), flush=True)


if __name__ == "__main__":
    main()
