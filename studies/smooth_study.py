"""Whether smooth effects and smooth slopes predict better, and whether their inference holds.

python studies/smooth_study.py [curves guiding spectra inference size] [--csv PATH:RESPONSE]

With no name it runs them all. It needs the `study` extra. --csv adds spectra of your own.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from accuracy_study import PENALTIES, cross_validated, geometric_mean, pls_path, study
from accuracy_tasks import built_in, choosing, read_csv, reported
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import RidgeCV
from study_tools import correlated, markdown, run_all, split, standardize

from wocrstats import GLMWOCR, WOCR, datasets
from wocrstats._data import smooths_of
from wocrstats._postfit.smooth_effects import effect_curve, linearity_pvalue
from wocrstats.exceptions import FormulaError

SHAPES = {
    "linear": lambda x: x,
    "slight bend": lambda x: x + 0.1 * x**2,
    "sine": lambda x: np.sin(2 * x),
    "bump": lambda x: 1.5 * np.exp(-2 * x**2),
}


def run_split(y, X, seed, methods):
    train, test = split(np.random.default_rng(seed), len(y))
    X = X[:, np.ptp(X[train], axis=0) > 0]
    (Z, new), frame = standardize(X[train], X[test]), pd.DataFrame(X).add_prefix("x").assign(y=y)

    def by(formula, **options):
        return (
            WOCR.from_formula(formula, frame.iloc[train], **options).fit().predict(frame.iloc[test])
        )

    warnings.simplefilter("ignore")
    found = {"RidgeCV": RidgeCV(PENALTIES).fit(Z, y[train]).predict(new), "ridge": by("y ~ .")}
    if methods == "spectra":
        found['`"smooth"`'] = by("y ~ .", penalty_factor="smooth")
        found["PLS, CV"] = cross_validated(pls_path, y[train], Z, new)
    else:
        found["adaptive"] = by("y ~ .", penalty_factor="adaptive")
        try:
            found |= {"`s(.)`": by("y ~ s(.)"), "both": by("y ~ s(.)", penalty_factor="adaptive")}
        except FormulaError:  # every column is a dummy
            found |= {"`s(.)`": found["ridge"], "both": found["adaptive"]}
    return {name: np.log(np.mean((x - y[test]) ** 2)) for name, x in found.items()}, {"": 0}


def accuracy(data, methods, splits, workers):
    ratios = study(data, splits, methods, workers, run_split)[0]
    tested = ratios[~ratios.index.str.startswith("concrete")]  # it guided the method
    ratios.loc["geometric mean"] = geometric_mean(tested)
    return ratios


def spectra(paths):
    meats, held_out = datasets.load_meats(), reported()
    found = {f"meats, {x}": (meats[x], meats.iloc[:, :100]) for x in ("fat", "water", "protein")}
    found = {name: (y.to_numpy(), X.to_numpy()) for name, (y, X) in found.items()}
    found["meats, first 135"] = built_in()["meats, first 135"]
    return (
        found | {k: x for k, x in held_out.items() if "spectra" in k} | dict(map(read_csv, paths))
    )


def fitted(rng, shape, n, errors):
    """Beside the smooth that is studied there is another, and two linear effects."""
    X = correlated(rng, n, 4, 0.5).clip(-2.5, 2.5)
    eta = SHAPES[shape](X[:, 0]) + np.cos(X[:, 1]) + 0.4 * (X[:, 2] - X[:, 3])
    frame, formula = pd.DataFrame(X, columns=list("abcd")), "y ~ s(a) + s(b) + c + d"
    if errors == "logistic":
        frame["y"] = rng.random(n) < expit(eta - 0.6)
        return GLMWOCR.from_formula(formula, frame, family=sm.families.Binomial()).fit()
    if errors == "Poisson":
        frame["y"] = rng.poisson(np.exp(eta / 2))
        return GLMWOCR.from_formula(formula, frame, family=sm.families.Poisson()).fit()
    frame["y"] = eta + rng.normal(size=n) * (0.5 + 0.6 * np.abs(X[:, 0]) if errors == "CR2" else 1)
    return WOCR.from_formula(formula, frame).fit(cov_type=errors.replace("normal", "nonrobust"))


def best_edf(fits):
    """Return the first curve's mean EDF at the penalties that minimise the mean criterion."""
    objectives = [fit.uncertainty.objective(fit) for fit in fits]

    def criterion(logs):
        scores = [x.score(x.scale.theta(np.exp(logs))) for x in objectives]
        return tuple(np.mean(part, axis=0) for part in zip(*scores, strict=True))

    start = np.median(np.log(np.clip([fit.tuning_params for fit in fits], 1e-3, 1e5)), axis=0)
    logs = minimize(criterion, start, jac=True, bounds=[(-9, 16)] * 3, options={"maxiter": 15}).x
    return np.mean([x.edf(x.scale.theta(np.exp(logs)))[0] for x in objectives])


def inference(shape, n, errors, reps):
    warnings.simplefilter("ignore")
    rng, rows, pointwise = np.random.default_rng(26), [], []
    points = np.linspace(-2, 2, 21)
    truth = best_edf([fitted(rng, shape, n, errors)._fit for _ in range(reps)])
    for _ in range(reps):
        results = fitted(rng, shape, n, errors)
        fit, (low, high) = results._fit, results.penalty_table().iloc[0, -2:]
        x, smooth = results.model.exog[:, 1], smooths_of(fit.sample.encoder)[0]
        real = SHAPES[shape](x) / (2 if errors == "Poisson" else 1)
        band = effect_curve(fit, smooth, x)
        covered = (band["lower"] <= real - real.mean()) & (real - real.mean() <= band["upper"])
        at = effect_curve(fit, smooth, points)
        there = SHAPES[shape](points) / (2 if errors == "Poisson" else 1) - real.mean()
        pointwise.append((at["lower"] <= there) & (there <= at["upper"]))
        rows.append(
            {
                "EDF": truth,
                "its interval covers": low - 0.005 <= truth <= high + 0.005,  # as it is printed
                "band covers": covered.mean(),
                "band's width": np.mean(band["upper"] - band["lower"]),
                "rejects linearity": linearity_pvalue(fit, [smooth]) < 0.05,
            }
        )
    found = pd.DataFrame(rows, dtype=float).mean()
    found["band, at its worst point"] = np.mean(pointwise, axis=0).min()
    return found


def size(n, errors, reps):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(27)
    fits = (fitted(rng, "linear", n, errors)._fit for _ in range(reps))
    found = np.array([linearity_pvalue(x, smooths_of(x.sample.encoder)[:1]) for x in fits])
    return {"rejects": np.mean(found < 0.05), "has no test": np.isnan(found).mean()}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--csv", action="append", default=[])
    parser.add_argument("--splits", type=int, default=12)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()

    def simulated(function, cells, reps):
        rows = run_all(function, [(*cell, reps) for cell in cells], "cells", options.workers)
        return pd.DataFrame(rows, [", ".join(map(str, cell)) for cell in cells])

    others = [(300, "CR2"), (400, "logistic"), (300, "Poisson")]
    cells = [(shape, n, "normal") for shape in SHAPES for n in (100, 400)]
    cells += [("sine", *cell) for cell in others] + [("slight bend", 400, "logistic")]
    studies = {
        "curves": lambda: accuracy(
            reported() | {"concrete": built_in()["concrete"]},
            "curves",
            options.splits,
            options.workers,
        ),
        "guiding": lambda: accuracy(choosing(), "curves", options.splits, options.workers),
        "spectra": lambda: accuracy(
            spectra(options.csv), "spectra", options.splits, options.workers
        ),
        "inference": lambda: simulated(inference, cells, 150),
        "size": lambda: simulated(size, [(100, "normal"), *others], 600),
    }
    for name in options.names or studies:
        print(markdown(studies[name]().map("{:.3f}".format), name), flush=True)


if __name__ == "__main__":
    main()
