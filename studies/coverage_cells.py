"""The populations of the coverage study, and the true tuning in each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter
from study_tools import correlated

from wocrstats import WOCR, datasets
from wocrstats._decompose.spectrum import Responses

# The estimand is a property of the criterion itself, which only the private core can average.
from wocrstats._tuning.criteria import CRITERIA
from wocrstats._tuning.options import FitOptions
from wocrstats._tuning.spectral import SpectralObjective
from wocrstats._tuning.tune import make_objective
from wocrstats._tuning.variants import VARIANTS

CLUSTER_SIZE, SERIAL_CORRELATION = 10, 0.5
COV_TYPES = {
    "normal": "nonrobust",
    "unequal": "HC2",
    "t5": "HC2",
    "clustered": "cluster",
    "serial": "HAC",
}


@dataclass(frozen=True)
class Cell:
    """A fixed design and mean, with errors of variance 1 on average."""

    design: str | tuple[int, int]
    signal: str  # "strong" is R-squared 0.8. "weak" adds 1.5 noise variances a component.
    errors: str = "normal"

    @property
    def name(self):
        design = self.design if self.signal == "fitted" else "{} × {}, ".format(*self.design)
        return f"{design}{'' if self.signal == 'fitted' else self.signal}, {self.errors}"

    @cached_property
    def population(self):
        """Return X and the true slopes."""
        if self.signal == "fitted":
            frame = getattr(datasets, f"load_{self.design}")()
            y = frame["fat"] if self.design == "meats" else frame.iloc[:, -1]
            X = frame.iloc[:, : 100 if self.design == "meats" else 8].to_numpy(dtype=float)
            results = WOCR(y.to_numpy(), X).fit()
            return X, results.params.to_numpy()[1:] / results.scale**0.5
        (n, p), rng = self.design, np.random.default_rng([2026, *self.design])
        X, slopes = correlated(rng, n, p, 0.7), rng.standard_normal(p)
        if self.errors == "clustered":
            X += np.repeat(correlated(rng, n // CLUSTER_SIZE, p, 0.7), CLUSTER_SIZE, axis=0)
        if self.errors == "serial":
            X = lfilter([1], [1, -SERIAL_CORRELATION], X, axis=0)
        variance = 4.0 if self.signal == "strong" else 1.5 * min(p, n / 3) / n
        return X, slopes * variance**0.5 / np.std(X @ slopes)

    @property
    def fit_options(self):
        n = len(self.population[0])
        keywords = {"clustered": {"groups": np.arange(n) // CLUSTER_SIZE}, "serial": {"maxlags": 8}}
        return {"cov_type": COV_TYPES[self.errors], "cov_kwds": keywords.get(self.errors)}

    def criterion(self, variant):
        """What "auto" usually means here. An estimand needs the same one in every sample."""
        (n, p), found = self.population[0].shape, VARIANTS[variant]
        return found.crowded_criterion if min(p, n - 1) > n / 5 else found.criterion

    def responses(self, rng, count):
        X, slopes = self.population
        errors = rng.standard_normal((count, len(X)))
        if self.errors == "t5":
            errors = rng.standard_t(5, errors.shape) * np.sqrt(3 / 5)
        if self.errors == "unequal":
            spread = 0.4 + np.abs(X[:, 0] - X[:, 0].mean()) / X[:, 0].std()
            errors *= spread / np.sqrt(np.mean(spread**2))
        if self.errors == "clustered":
            shared = rng.standard_normal((count, len(X) // CLUSTER_SIZE))
            errors = np.sqrt(0.7) * errors + np.sqrt(0.3) * np.repeat(shared, CLUSTER_SIZE, axis=1)
        if self.errors == "serial":
            errors = lfilter([np.sqrt(1 - SERIAL_CORRELATION**2)], [1, -SERIAL_CORRELATION], errors)
        return X @ slopes + errors

    def estimand(self, variant, count):
        """Return the tuning that minimises the mean criterion of `count` samples, and its EDF."""
        X, slopes = self.population
        responses = self.responses(np.random.default_rng(1), count // 2)
        responses = np.vstack([responses, 2 * X @ slopes - responses])  # antithetic pairs
        responses -= responses.mean(axis=1, keepdims=True)
        spectrum = WOCR(responses[0], X).fit()._fit.spectrum
        gamma = responses @ spectrum.scores(X)[:, 1:]
        rss0 = (np.sum(responses**2, axis=1) - np.sum(gamma**2, axis=1)) * (spectrum.rss0 > 0)
        typical = replace(spectrum, gamma=np.sqrt(np.mean(gamma**2, axis=0)), rss0=rss0.mean())
        objective = make_objective(
            SpectralObjective,
            typical,
            VARIANTS[variant],
            CRITERIA[self.criterion(variant)],
            FitOptions.checked(),
        )
        found = [
            _least_mean(objective.at_setting(s), Responses(gamma, rss0)) for s in objective.settings
        ]
        return min(found, key=lambda candidate: candidate[0])[1:]


def _least_mean(objective, draws):
    redrawn = objective.for_responses(draws)
    if objective.is_step:
        points = objective.nested_fits()[1][0]
        if objective.ordering.z_is_energy:
            points = np.column_stack([np.full(200, np.inf), np.geomspace(0.01, points[0, 1], 200)])
    else:
        points = objective.grid(1.0, 150_000).points
    rough = redrawn.take(slice(None, None, max(len(points) // 200, 1))).values(points[None])
    theta = points[rough.mean(axis=0).argmin()]

    def mean_at(point):
        return redrawn.values(point[None, None]).mean()

    if not objective.is_step:
        steps = objective.natural_steps(theta)
        lower = (objective.domain.lower - theta) / steps
        upper = (objective.domain.upper - theta) / steps
        simplex = np.vstack([np.zeros(len(theta)), np.diag(np.where(upper > 0.3, 0.3, -0.3))])
        options = {"initial_simplex": simplex, "xatol": 1e-3, "maxfev": 150}
        bounds = list(zip(lower, upper, strict=True))
        move = minimize(
            lambda u: mean_at(theta + steps * u),
            simplex[0],
            method="Nelder-Mead",
            bounds=bounds,
            options=options,
        )
        theta = theta + steps * move.x
    params = objective.reported(theta[None], np.array(objective.settings))[0]
    return mean_at(theta), params, redrawn.edf(theta[None, None]).mean()


CELLS = [
    Cell("concrete", "fitted"),
    Cell("concrete", "fitted", "unequal"),
    Cell("meats", "fitted"),
    Cell((50, 5), "strong"),
    Cell((50, 5), "weak"),
    Cell((200, 20), "strong", "unequal"),
    Cell((200, 20), "weak", "t5"),
    Cell((500, 10), "strong", "clustered"),
    Cell((500, 10), "weak", "clustered"),
    Cell((400, 10), "weak", "serial"),
    Cell((2000, 10), "strong", "t5"),
    Cell((2000, 10), "weak"),
    Cell((100, 50), "weak"),
    Cell((50, 150), "strong"),
    Cell((50, 150), "weak"),
]
