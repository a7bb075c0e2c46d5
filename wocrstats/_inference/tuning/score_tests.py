"""Two tests that a tuning is the best on average, with the predictors held fixed.

The score test asks that the criterion's derivative by the last free parameter be zero in
expectation, as it is at the estimand. The excess test asks that the criterion be not significantly
above its minimum. That one removes local maxima and poor local minima, and is the only test where
the weights jump.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..._numeric import TINY, Array
from ..._tuning.noise import NoiseModel
from ..._tuning.objective import DRAWS
from ..._tuning.spectral import CurveObjective, SpectralObjective
from .quadratic_forms import standardize

# The root of a likelihood ratio is divided by this, since the slopes need not be random. With it,
# a 5% test rejects at a ratio of 6.5, near the 1% point of chi-squared, and so only prunes.
_LIKELIHOOD_DISCOUNT = 1.3
_SCREENING_DRAWS = 16  # tried first, to spare the rest at hopeless points
# This far beyond the spectrum, in log(z), a standardised slope is within exp(-12) of its limit.
# Much further out, a slope that is found by differences is lost in round-off.
_RESOLVED = 12.0
_HOPELESS = 6.0  # a z this large on the screening draws needs no second look


class ScoreTests(ABC):
    """The standardised statistics of both tests, for one criterion. Points have shape (g, t)."""

    def __init__(self, objective: CurveObjective, noise: NoiseModel, seed: int) -> None:
        self.objective, self.noise, self.seed = objective, noise, seed

    @abstractmethod
    def score_z(self, points: Array, which: int) -> Array:
        """Standardise the derivative by one parameter, to test that its mean is zero."""

    @abstractmethod
    def excess_z(self, points: Array, best: ScoreTests, theta: Array) -> Array:
        """Standardise the criterion's excess over its value at `theta` in the objective `best`."""


def variation_of(objective: CurveObjective, noise: NoiseModel, seed: int) -> ScoreTests:
    is_quadratic = objective.ordering.linear and isinstance(objective, SpectralObjective)
    return (QuadraticTests if is_quadratic else SimulatedTests)(objective, noise, seed)


class QuadraticTests(ScoreTests):
    """For weights ordered by d, each statistic is gamma' A gamma + a0 rss0 with A diagonal."""

    objective: SpectralObjective

    def score_z(self, points: Array, which: int) -> Array:
        objective = self.objective
        forms = objective.gradient_forms(points, which)
        if objective.is_formula_alone and not objective.criterion.known_scale:
            return standardize(self.noise, forms)
        return standardize(self.noise, forms, objective.gradient(points[None], [which])[1][0, :, 0])

    def _excess_at_known_scale(self, points: Array, theta: Array) -> Array:
        objective, both = self.objective, np.vstack([points, theta])[None]
        values = objective.values(both)[0]
        with np.errstate(all="ignore"):
            losses = objective.as_form(objective.terms(both).loss_weights[0], 1.0)
            excess = values[:-1] - values[-1]
            excess[np.abs(excess) < 1e-11 * abs(values[-1])] = 0.0  # round-off
            z = standardize(self.noise, losses[:-1] - losses[-1], excess)
            if objective.criterion.likelihood and not self.noise.is_robust:
                z = np.fmax(z, np.sqrt(excess) / _LIKELIHOOD_DISCOUNT)
        return z

    def excess_z(self, points: Array, best: ScoreTests, theta: Array) -> Array:
        if self.objective.criterion.known_scale:
            return self._excess_at_known_scale(points, theta)
        with np.errstate(all="ignore"):
            both = np.vstack([points, theta])[None]
            _, loss_weights, loss, score = self.objective.terms(both)
            if not self.objective.is_formula_alone:
                score = score._replace(value=self.objective.values(both))
            # The criterion rises with loss * factor, and the factor does not depend on y.
            level = score.value[0] - score.value[0, -1]
            if self.objective.criterion.logarithmic:
                ratio = np.exp(level / (score.by_loss * loss)[0])
            else:
                ratio = score.value[0] / score.value[0, -1]
            losses = self.objective.as_form(loss_weights[0], 1.0)
            forms = losses * (ratio / loss[0])[:, None]
            differences = forms[:-1] - forms[-1]
            is_round_off = np.abs(differences).max(axis=1) < 1e-11 * forms[-1].max()
            differences[is_round_off] = 0.0
            z = standardize(self.noise, differences)
            if not self.objective.criterion.logarithmic:
                return z
            # Near interpolation a loss is too skewed for that z to grow, but its log is tame.
            spread = self._sd_of_log(losses)
            z = np.fmax(z, np.log(ratio[:-1]) / (spread[:-1] + spread[-1]))
            if self.objective.criterion.likelihood and not self.noise.is_robust:
                z = np.fmax(z, np.sqrt(level[:-1]) / _LIKELIHOOD_DISCOUNT)
            return z

    def _sd_of_log(self, losses: Array) -> Array:
        """Return the SD of each loss's log if it were all noise, which is the most it can be."""
        diagonal, noise = losses[:, :-1], self.noise
        mean = diagonal @ noise.variances + noise.spectrum.rss0
        variance = 2 * np.sum(noise.times_omega_squared(diagonal) * diagonal, axis=1)
        inverse_shape = (variance + noise.rss0_variance) / mean**2
        return np.sqrt(inverse_shape + 0.75 * inverse_shape**2)  # the trigamma function, to 2%


class SimulatedTests(ScoreTests):
    """The tests whose variances are simulated, since the statistics are not quadratic in gamma."""

    @cached_property
    def redrawn(self) -> CurveObjective:
        return self.objective.redrawn(self.noise, DRAWS, self.seed)

    def score_z(self, points: Array, which: int) -> Array:
        if self.objective.is_log(which) and len(self.objective.curve.parameters) == 1:
            z = np.maximum(self.objective.support.z, TINY)
            points = np.clip(points, np.log(z.min()) - _RESOLVED, np.log(z.max()) + _RESOLVED)
        observed, redrawn = (
            objective.gradient(points[None], [which])[1][..., 0]
            for objective in (self.objective, self.redrawn)
        )
        return _over_sd(observed[0], redrawn)

    def excess_z(self, points: Array, best: ScoreTests, theta: Array) -> Array:
        assert isinstance(best, SimulatedTests)
        reference = theta[None, None]
        least = best.objective.values(reference)
        redrawn_least = best.redrawn.values(reference)
        logarithmic = self.objective.criterion.logarithmic
        spectrum = self.objective.spectrum
        unit = spectrum.nobs if logarithmic else least[0, 0]

        def excess(objective: CurveObjective, at: Array, base: Array) -> Array:
            # Linear for any plausible excess, but tame where a denominator nears zero.
            with np.errstate(invalid="ignore"):
                return np.arcsinh((objective.values(at[None]) - base) / unit)

        observed = excess(self.objective, points, least)[0]
        observed[np.abs(observed) < 1e-13] = 0.0  # round-off, as at the estimate itself
        few = slice(_SCREENING_DRAWS)
        z = _over_sd(observed, excess(self.redrawn.take(few), points, redrawn_least[few]))
        if (close := z < _HOPELESS).any():
            redrawn = excess(self.redrawn, points[close], redrawn_least)
            z[close] = _over_sd(observed[close], redrawn)
        return z


def _over_sd(observed: Array, redrawn: Array) -> Array:
    """Divide by the SD of the feasible draws (b, g)."""
    feasible = np.isfinite(redrawn)
    count = np.maximum(feasible.sum(axis=0), 1)
    redrawn = np.where(feasible, redrawn, 0.0)
    with np.errstate(all="ignore"):
        deviations = (redrawn - redrawn.sum(axis=0) / count) * feasible
        z = observed / (np.sqrt(np.sum(deviations**2, axis=0) / count) + TINY)
    return np.where(np.isfinite(observed), z, np.inf)
