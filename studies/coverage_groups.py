"""Coverage of each group's penalty and EDF, and the size of the test that two are equal.

python studies/coverage_groups.py [--reps 400] [--only TEXT]

The truth is the minimiser of the criterion averaged over separate samples. It is found here
from the textbook formulas, without the package.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit
from study_tools import correlated, markdown, run_all, standardize

from wocrstats import GLMWOCR, WOCR

CLUSTER = 10
FAMILIES = {"logistic": sm.families.Binomial, "Poisson": sm.families.Poisson}


class Cell(NamedTuple):
    n: int
    sizes: tuple
    effects: tuple  # the root mean square of each group's slopes
    criterion: str = "reml"
    errors: str = "normal"
    mirrored: bool = False  # the first two groups can be swapped, so their penalties are equal

    def __str__(self):
        sizes, effects = ("/".join(f"{x:g}" for x in part) for part in (self.sizes, self.effects))
        return f"{self.n} × {sizes}, {effects}, {self.errors}, `{self.criterion}`"


CELLS = [
    Cell(200, (5, 15), (0.5, 0.15)),
    Cell(200, (5, 15), (0.5, 0.15), "gcv"),
    Cell(300, (10, 10, 10), (0.2, 0.2, 0.5), mirrored=True),
    Cell(300, (10, 10, 10), (0.2, 0.2, 0.5), "gcv", mirrored=True),
    Cell(500, (2, 4, 8, 8, 20), (0.5, 0.3, 0.2, 0.1, 0.1)),
    Cell(500, (2, 4, 8, 8, 20), (0.5, 0.3, 0.2, 0.1, 0.1), "gcv"),
    Cell(60, (3, 3), (0.5, 0.5), mirrored=True),
    Cell(200, (5, 20), (0.4, 0)),
    Cell(200, (8, 8), (0, 0)),
    Cell(300, (8, 8, 8), (0.2, 0.2, 0.4), errors="unequal", mirrored=True),
    Cell(500, (5, 5), (0.2, 0.2), errors="clustered", mirrored=True),
    Cell(400, (5, 10), (0.5, 0.2), "gcv", errors="serial"),
    Cell(80, (5, 200), (0.7, 0.1)),
    Cell(100, (60, 60, 5), (0.15, 0.15, 0.7), mirrored=True),
    Cell(100, (3, 10, 30, 50, 100), (1, 0.5, 0.2, 0.1, 0.05)),
    Cell(200, (10, 2000), (0.5, 0.02)),
    Cell(400, (8, 8), (0.3, 0.3), errors="logistic", mirrored=True),
    Cell(400, (4, 12), (0.6, 0.2), "aic", "logistic"),
    Cell(100, (5, 120), (0.7, 0.1), errors="logistic"),
    Cell(200, (4, 8, 8), (0.3, 0.15, 0.1), "aic", "Poisson"),
]


def design(cell):
    rng = np.random.default_rng(cell.n + sum(cell.sizes))
    X = correlated(rng, cell.n, sum(cell.sizes), 0.5)
    groups = np.split(np.arange(X.shape[1]), np.cumsum(cell.sizes)[:-1])
    slopes = rng.standard_normal(X.shape[1])
    for columns, effect in zip(groups, cell.effects, strict=True):
        slopes[columns] *= effect / np.sqrt(np.mean(slopes[columns] ** 2))
    if cell.mirrored:
        swapped = np.concatenate([groups[1], groups[0], *groups[2:]])
        X[cell.n // 2 :], slopes[groups[1]] = X[: cell.n // 2, swapped], slopes[groups[0]]
    Z = standardize(X)[0]
    return Z, Z @ slopes, groups


def draw(cell, rng, Z, signal):
    noise = rng.standard_normal(cell.n)
    if cell.errors == "logistic":
        return (rng.random(cell.n) < expit(signal)).astype(float)
    if cell.errors == "Poisson":
        return rng.poisson(np.exp(signal)).astype(float)
    if cell.errors == "unequal":
        noise *= np.exp(0.4 * Z[:, -1])
    elif cell.errors == "clustered":
        noise += np.repeat(rng.standard_normal(cell.n // CLUSTER), CLUSTER)
    elif cell.errors == "serial":
        noise = correlated(rng, 1, cell.n, 0.5)[0]
    return signal + noise


def _linear(cell, Z, Y, penalties):
    n, kernel = cell.n, Z / penalties @ Z.T + np.eye(cell.n)
    rest = np.linalg.inv(kernel)
    edf = np.einsum("ij,ij->j", Z, rest @ Z) / penalties
    if cell.criterion == "gcv":
        return n * np.log(np.mean((Y @ rest) ** 2) / (n - 1 - edf.sum()) ** 2), edf
    loss = np.einsum("ij,ij->i", Y @ rest, Y)
    return (n - 1) * np.log(loss).mean() + np.linalg.slogdet(kernel)[1], edf


def _generalized(cell, X, Y, penalties, slopes):
    """Fit every response by Newton's method, from the slopes of the last call."""
    S, logistic = np.diag(np.append(0, penalties)), cell.errors == "logistic"
    for _ in range(50):
        eta = slopes @ X.T
        mean = expit(eta) if logistic else np.exp(eta)
        information = (X.T * (mean * (1 - logistic * mean))[:, None]) @ X
        step = np.linalg.solve(information + S, ((Y - mean) @ X - slopes @ S)[..., None])[..., 0]
        slopes += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        if np.abs(step).max() < 1e-7:
            break
    deviance = 2 * np.sum((np.logaddexp(0, eta) if logistic else mean) - Y * eta, axis=1)
    edf = np.diagonal(np.linalg.solve(information + S, information), axis1=1, axis2=2)[:, 1:]
    if cell.criterion == "aic":
        return np.mean(deviance + 2 * edf.sum(axis=1)), edf.mean(axis=0)
    size = np.linalg.slogdet(information + S)[1] - np.log(penalties).sum()
    return np.mean(deviance + slopes**2 @ S.diagonal() + size), edf.mean(axis=0)


def truth(cell):
    """Return each group's best penalty, and its EDF there."""
    (Z, signal, groups), rng = design(cell), np.random.default_rng(1)
    count = 4000 if cell.errors not in FAMILIES else 600 if cell.n > Z.shape[1] else 150
    Y = np.array([draw(cell, rng, Z, signal) for _ in range(count)])
    X, slopes = sm.add_constant(Z), np.zeros((count, Z.shape[1] + 1))
    active = np.array(cell.effects) > 0  # a group with no effect is best left out

    def evaluate(logs):
        each = np.full(len(groups), 1e12)
        each[active] = np.exp(logs)
        penalties = np.repeat(each, cell.sizes)
        if cell.errors in FAMILIES:
            return _generalized(cell, X, Y, penalties, slopes)
        return _linear(cell, Z, Y - Y.mean(axis=1, keepdims=True), penalties)

    logs, best = -2 * np.log(np.array(cell.effects)[active]), np.full(len(groups), np.inf)
    if active.any():
        ends, options = [(-8, 16)] * len(logs), {"eps": 1e-4, "ftol": 1e-12, "gtol": 1e-3}
        logs = minimize(lambda x: evaluate(x)[0], logs, bounds=ends, options=options).x
    best[active] = np.exp(logs)
    edf = evaluate(logs)[1]
    return best, np.array([edf[columns].sum() for columns in groups]) * active


def run(cell, reps):
    (Z, signal, groups), (best, edf), rows = design(cell), truth(cell), []
    named = {f"g{i}": columns.tolist() for i, columns in enumerate(groups)}
    options = {
        "unequal": {"cov_type": "HC2"},
        "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(cell.n) // CLUSTER}},
        "serial": {"cov_type": "HAC", "cov_kwds": {"maxlags": 8}},
    }.get(cell.errors, {})
    rng, kind = np.random.default_rng([cell.n, *cell.sizes]), {"penalty_groups": named}
    if cell.errors in FAMILIES:
        kind["family"] = FAMILIES[cell.errors]()
    for _ in range(reps):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = (GLMWOCR if "family" in kind else WOCR)(draw(cell, rng, Z, signal), Z, **kind)
            results = model.fit(cell.criterion, random_x=False, **options)
        table, (low, high) = results.penalty_table(), results.edf_conf_int()
        rejected = (
            results.test_equal_penalties("g0", "g1").pvalue < 0.05 if cell.mirrored else np.nan
        )
        rows.append(
            table.assign(
                covers=(table["lower"] <= best) & (best <= table["upper"]),
                edf_covers=(table["edf_lower"] <= edf) & (edf <= table["edf_upper"]),
                total=low <= edf.sum() <= high,
                rejected=rejected,
            )
        )
    found = pd.concat(rows)
    means = found.groupby(level=0).mean()
    interior = found.dropna(subset="bse").assign(log=lambda t: np.log(t["lambda"]))
    errors = (interior["bse"] / interior["lambda"]).groupby(level=0).median()
    ratios = (errors / interior["log"].groupby(level=0).std()).reindex(means.index)[
        np.isfinite(best)
    ]
    return {
        "lowest": means["covers"].min(),
        "highest": means["covers"].max(),
        "group EDF": means["edf_covers"].min(),
        "EDF": means["total"].iloc[0],
        "SE / SD, from": ratios.min(),
        "to": ratios.max(),
        "equal": means["rejected"].iloc[0],
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--only", default="")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    cells = [cell for cell in CELLS if arguments.only in str(cell)]
    # Half the samples where each takes longest.
    tasks = [(cell, arguments.reps // (1 + (sum(cell.sizes) > cell.n))) for cell in cells]
    table = pd.DataFrame(run_all(run, tasks, "cells", arguments.workers), list(map(str, cells)))
    text = table.map("{:.2f}".format).replace("nan", "–")
    print(markdown(text.rename_axis("rows × sizes, effects, errors")))


if __name__ == "__main__":
    main()
