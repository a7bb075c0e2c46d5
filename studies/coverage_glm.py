"""How often a GLM's 95% intervals cover: ridge's lambda, and each coefficient.

python studies/coverage_glm.py [tuning | coefficients] [--reps 100]

The true lambda minimises the criterion averaged over all the samples of a cell.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.interpolate import CubicHermiteSpline
from scipy.special import expit
from study_tools import correlated, markdown, marked, run_all

from wocrstats import GLMWOCR

LOG_PENALTIES = np.arange(-8, 14, 0.01)
FAMILIES = {
    "logistic": sm.families.Binomial(),
    "Poisson": sm.families.Poisson(),
    "overdispersed": sm.families.Poisson(),
    "Gamma": sm.families.Gamma(sm.families.links.Log()),
}


@dataclass(frozen=True)
class Cell:
    """Normal predictors, neighbours correlated 0.5, and a linear predictor of this SD."""

    family: str
    n: int
    p: int
    signal: float
    truth: str = "dense"  # or "one effect"
    criterion: str = "aic"
    remedy: str = ""  # for overdispersion: "X2" or "HC0"

    @property
    def name(self):
        parts = [
            self.family,
            self.remedy,
            f"{self.n} × {self.p}",
            f"SD {self.signal:g}",
            self.truth,
        ]
        return ", ".join(filter(None, parts))

    @property
    def options(self):
        return {"X2": {"scale": "X2"}, "HC0": {"cov_type": "HC0"}, "": {}}[self.remedy]

    @cached_property
    def population(self):
        rng = np.random.default_rng([13, self.n, self.p])
        X, slopes = correlated(rng, self.n, self.p, 0.5), rng.standard_normal(self.p)
        if self.truth == "one effect":
            slopes = 1.0 * (np.arange(self.p) == self.p // 2)
        return X, slopes * (self.signal / np.std(X @ slopes))

    def response(self, rng, X):
        eta = X @ self.population[1]
        if self.family == "logistic":
            return 1.0 * (rng.random(self.n) < expit(eta))
        mean = np.exp(1 + eta)
        if self.family == "overdispersed":  # the variance is 4 times the mean
            return rng.negative_binomial(mean / 3, 1 / 4)
        return rng.poisson(mean) if self.family == "Poisson" else rng.gamma(3, mean / 3)


TUNING = [
    Cell("logistic", 100, 5, 1.5),
    Cell("logistic", 500, 20, 1.5),
    Cell("logistic", 500, 20, 0.5),
    Cell("logistic", 2000, 10, 1.0),
    Cell("logistic", 250, 8, 2.5),
    Cell("logistic", 300, 12, 1.5, criterion="reml"),
    Cell("logistic", 200, 60, 2.0, criterion="reml"),
    Cell("logistic", 100, 200, 3.0, criterion="reml"),
    Cell("logistic", 200, 10, 1.5, criterion="loo"),
    Cell("Poisson", 100, 10, 0.5),
    Cell("Poisson", 2000, 10, 0.2),
    Cell("Poisson", 100, 200, 0.7, criterion="reml"),
    Cell("overdispersed", 500, 10, 0.5, criterion="gcv", remedy="X2"),
    Cell("overdispersed", 500, 10, 0.5, remedy="HC0"),
    Cell("Gamma", 100, 10, 0.5, criterion="gcv"),
    Cell("Gamma", 1000, 10, 0.2, criterion="gcv"),
]
COEFFICIENTS = [
    Cell("logistic", 150, 10, 2.0, "one effect"),
    Cell("logistic", 600, 40, 2.0, "one effect"),
    Cell("logistic", 500, 10, 1.5),
    Cell("logistic", 200, 30, 1.0, "one effect"),
    Cell("logistic", 100, 200, 2.0, "one effect"),
    Cell("logistic", 200, 30, 0.0),
    Cell("logistic", 100, 200, 0.0),
    Cell("Poisson", 150, 10, 0.5, "one effect"),
    Cell("Poisson", 100, 200, 0.5, "one effect"),
    Cell("overdispersed", 150, 10, 0.5, "one effect", remedy="X2"),
    Cell("overdispersed", 150, 10, 0.5, "one effect", remedy="HC0"),
    Cell("Gamma", 150, 10, 0.5, "one effect"),
]


def run_tuning(cell, reps, seed=7):
    rng, X, rows, total = np.random.default_rng(seed), cell.population[0], [], 0.0
    for _ in range(reps):
        model = GLMWOCR(cell.response(rng, X), X, family=FAMILIES[cell.family])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = model.fit(cell.criterion, random_x=False, **cell.options)
        if results.tuning_status == "unavailable":  # the sample is separated
            continue
        # Only the private fit has the criterion's slopes, by which it is interpolated.
        theta, values, slopes, *_ = results._fit.working.profile
        total += CubicHermiteSpline(theta, values, slopes)(np.clip(LOG_PENALTIES, *theta[[0, -1]]))
        ends, error = results.tuning_conf_int().iloc[0], results.tuning_bse_log.iloc[0]
        rows.append([*ends, results.tuning_params.iloc[0], error])
    lower, upper, estimate, error = np.array(rows).T
    truth, interior = np.exp(LOG_PENALTIES[np.argmin(total)]), np.isfinite(error)
    return {
        "covers": np.mean((lower <= truth) & (truth <= upper)),
        "interior": interior.sum() / reps,
        "SE / SD": np.median(error[interior]) / np.log(estimate[interior]).std(),
    }


def run_coefficients(cell, reps, seed=7):
    """Wide cells redraw the predictors, as the mixed model's intervals cover over new rows."""
    rng, (X, slopes), family = np.random.default_rng(seed), cell.population, FAMILIES[cell.family]
    ours, theirs, overall, is_wide = [], [], [], cell.p >= cell.n
    for _ in range(reps):
        X = correlated(rng, cell.n, cell.p, 0.5) if is_wide else X
        y = cell.response(rng, X)
        # The tests do not depend on the tuning, so none is searched for.
        results = GLMWOCR(y, X, family=family).fit(fixed={"lambda": 20}, **cell.options)
        pairs = [(ours, results.conf_int())]
        if not is_wide:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pairs.append(
                    (theirs, sm.GLM(y, sm.add_constant(X), family).fit(**cell.options).conf_int())
                )
        for hits, ends in pairs:
            lower, upper = np.asarray(ends)[1:].T
            hits.append((lower <= slopes) & (slopes <= upper))
        overall.append(results.f_pvalue < 0.05)
    each = np.mean(ours, axis=0)
    return {
        "mean": each.mean(),
        "worst": each.min(),
        "real": each[cell.p // 2] if cell.truth == "one effect" else np.nan,
        "statsmodels' worst": np.nan if is_wide else np.mean(theirs, axis=0).min(),
        "overall": np.nan if cell.signal else np.mean(overall),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = {
        "tuning": (run_tuning, TUNING, 400),
        "coefficients": (run_coefficients, COEFFICIENTS, 1000),
    }
    parser.add_argument("part", nargs="?", choices=list(parts))
    parser.add_argument("--reps", type=int)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for part in [arguments.part] if arguments.part else parts:
        run, cells, reps = parts[part]
        tasks = [(cell, arguments.reps or reps // (1 + (cell.p >= cell.n))) for cell in cells]
        names = [cell.name + f", `{cell.criterion}`" * (part == "tuning") for cell in cells]
        table = pd.DataFrame(
            run_all(run, tasks, part, arguments.workers), pd.Index(names, name="model")
        )
        print(markdown(table.map(marked), f"A GLM's {part}"), flush=True)


if __name__ == "__main__":
    main()
