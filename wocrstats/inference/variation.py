"""How much a criterion's gradient, and its differences, vary from sample to sample."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..core.problem import Problem
from ..core.spectral import SpectralSurface, Terms
from ..core.spectrum import TINY, Array, Draws
from ..core.surface import Surface
from .noise import NoiseLaw

# The plug-in variance misses on one side and the null's on the other; this share balances them.
_NULL_SHARE = 0.25
_LIKELIHOOD_DISCOUNT = 1.3
_DRAWS = 160
_SCREENING_DRAWS = 16
_INDISTINCT = 0.003  # in units of the noise variance
_LARGE = 10.0  # likewise
_HOPELESS = 6.0  # a z this large on the screening draws needs no second look


class Variation(ABC):
    """The sampling variation of one problem's criterion. Points have shape (g, t)."""

    def __init__(self, surface: Surface, law: NoiseLaw) -> None:
        self.surface, self.problem, self.law = surface, surface.problem, law

    def surfaces_for_bread(self) -> list[Surface]:
        """Return the responses over which to average the Hessian, in order of preference."""
        return [self.surface]

    @abstractmethod
    def meat(self, theta: Array, which: list[int]) -> Array:
        """Return the covariance of the gradient at one point."""

    @abstractmethod
    def score_z(self, points: Array, which: int) -> Array:
        """Standardise the derivative by one parameter, to test that its mean is zero."""

    @abstractmethod
    def excess_z(self, points: Array, best: Variation, theta: Array) -> Array:
        """Standardise the criterion's excess over its value at `theta` in the problem `best`."""

    def indistinct(self, points: Array, best: Variation, theta: Array) -> Array:
        """Flag the points that are too like `theta` for the tests to be trusted."""
        return np.zeros(len(points), dtype=bool)


def variation_of(problem: Problem, law: NoiseLaw, seed: int) -> Variation:
    surface = problem.surface()
    if problem.ordering.linear and isinstance(surface, SpectralSurface):
        return QuadraticVariation(surface, law)
    return DrawnVariation(surface, law, seed)


class QuadraticVariation(Variation):
    """For weights ordered by d, each statistic is gamma' A gamma + a0 rss0 with A diagonal.

    A form is held as the m + 1 numbers (A, a0), and its moments are in closed form.
    """

    surface: SpectralSurface

    def __init__(self, surface: SpectralSurface, law: NoiseLaw) -> None:
        super().__init__(surface, law)
        spectrum = surface.problem.spectrum
        self.data = np.append(spectrum.gamma**2, spectrum.rss0)

    def _padded(self, values: Array, fill: float) -> Array:
        """Extend (g, k) to a form: components past the limit count as rss0 does."""
        return np.hstack([values, np.full((len(values), len(self.data) - values.shape[1]), fill)])

    def _terms(self, points: Array) -> Terms:
        with np.errstate(all="ignore"):
            return self.surface.terms(points[None])

    def _gradient_forms(self, points: Array, which: int) -> Array:
        shape, lost, tally, score = self._terms(points)
        with np.errstate(all="ignore"):
            d_lost, d_size = self.surface.derivative(points[None], shape, which)
            price = (score.by_size * d_size / tally.loss)[0, :, None]
            by_loss = score.by_loss[0, :, None]
            return by_loss * self._padded(d_lost[0], 0.0) + price * self._padded(lost[0], 1.0)

    def meat(self, theta: Array, which: list[int]) -> Array:
        forms = np.vstack([self._gradient_forms(theta[None], i) for i in which])
        diagonal, last, law = forms[:, :-1], forms[:, -1], self.law
        linear = diagonal * self.problem.spectrum.gamma
        floor = 2 * law.times_omega_squared(diagonal) @ diagonal.T
        # The signal's part, estimated without bias, may not be negative in any direction.
        size = np.sqrt(np.outer(floor.diagonal(), floor.diagonal())) + TINY
        values, axes = np.linalg.eigh((4 * law.times_omega(linear) @ linear.T - 2 * floor) / size)
        signal = axes * np.maximum(values, 0.0) @ axes.T * size
        return signal + floor + np.outer(last, last) * law.rss0_variance

    def score_z(self, points: Array, which: int) -> Array:
        return self._standardize(self._gradient_forms(points, which))

    def excess_z(self, points: Array, best: Variation, theta: Array) -> Array:
        _, lost, tally, score = self._terms(np.vstack([points, theta]))
        with np.errstate(all="ignore"):
            # The criterion rises with loss * factor, and the factor does not depend on y.
            level = score.value[0] - score.value[0, -1]
            if self.problem.criterion.logarithmic:
                ratio = np.exp(level / (score.by_loss * tally.loss)[0])
            else:
                ratio = score.value[0] / score.value[0, -1]
            losses = self._padded(lost[0], 1.0)
            forms = losses * (ratio / tally.loss[0])[:, None]
            differences = forms[:-1] - forms[-1]
            differences[np.abs(differences).max(axis=1) < 1e-11 * forms[-1].max()] = (
                0.0  # round-off
            )
            z = self._standardize(differences)
            if not self.problem.criterion.logarithmic:
                return z
            # Near interpolation a loss is too skewed for that z to grow, but its log is tame.
            spread = self._sd_of_log(losses)
            z = np.fmax(z, np.log(ratio[:-1]) / (spread[:-1] + spread[-1]))
            if self.problem.criterion.likelihood and self.law.robust is None:
                # A likelihood ratio, discounted since the slopes need not be random.
                z = np.fmax(z, np.sqrt(level[:-1]) / _LIKELIHOOD_DISCOUNT)
            return z

    def _sd_of_log(self, losses: Array) -> Array:
        """Return the SD of each loss's log if it were all noise, which is the most it can be."""
        diagonal, law = losses[:, :-1], self.law
        mean = diagonal @ law.variances + self.data[-1]
        variance = 2 * np.sum(law.times_omega_squared(diagonal) * diagonal, axis=1)
        inverse_shape = (variance + law.rss0_variance) / mean**2
        return np.sqrt(inverse_shape + 0.75 * inverse_shape**2)  # the trigamma function, to 2%

    def _standardize(self, forms: Array) -> Array:
        """Divide each form by its SD; a form that is not finite is rejected outright."""
        law, gamma = self.law, self.problem.spectrum.gamma
        valid = np.isfinite(forms.sum(axis=1))
        forms = np.where(valid[:, None], forms, 0.0)
        forms /= np.abs(forms).max(axis=1, keepdims=True) + TINY
        diagonal, last = forms[:, :-1], forms[:, -1]
        floor = 2 * np.sum(law.times_omega_squared(diagonal) * diagonal, axis=1)

        def signal(means: Array) -> Array:
            return 4 * np.sum(law.times_omega(diagonal * means) * diagonal * means, axis=1)

        quadratic = floor + last**2 * law.rss0_variance
        plug_in = np.maximum(signal(gamma) - 2 * floor, 0.0) + quadratic
        means, inflation = self._null_world(diagonal, last)
        under_null = inflation * signal(means) + inflation**2 * quadratic
        variance = plug_in + _NULL_SHARE * (under_null - plug_in)
        return np.where(valid, forms @ self.data / (np.sqrt(variance) + TINY), np.inf)

    def _null_world(self, diagonal: Array, last: Array) -> tuple[Array, Array]:
        """Return the nearest means (g, m), and multiple (g,) of the noise, with E(form) = 0.

        Each mean is gamma / (1 + kappa A var). The noise level moves as one more such term.
        """
        gamma, law = self.problem.spectrum.gamma, self.law
        spread = diagonal * law.variances
        noise = spread.sum(axis=1) + last * self.data[-1]
        terms = np.column_stack([diagonal * gamma**2, noise])
        spread = np.column_stack([spread, noise * law.level_uncertainty / 4])
        sign = np.where(terms.sum(axis=1) > 0, 1.0, -1.0)[:, None]
        terms = sign * terms
        spread = sign * spread / (np.abs(spread).max(axis=1)[:, None] + TINY)
        # The expectation falls as kappa rises from zero toward a pole, or toward infinity.
        pole = np.maximum(-spread.min(axis=1), 0.0)
        position = np.zeros(len(spread))
        for step in 12.0 / 2 ** np.arange(14):
            divisor = 1 + spread / (pole + np.exp(-position))[:, None]
            position += np.where(np.sum(terms / divisor**2, axis=1) > 0, step, -step)
        return gamma / divisor[:, :-1], divisor[:, -1] ** -2


class DrawnVariation(Variation):
    """Elsewhere the statistics are far from linear in gamma, so they are redrawn."""

    def __init__(self, surface: Surface, law: NoiseLaw, seed: int) -> None:
        super().__init__(surface, law)
        self.seed = seed

    def _draws(self, count: int) -> Draws:
        rng = np.random.default_rng(self.seed)
        center = self.problem.spectrum.gamma
        if self.problem.ordering.z_is_energy:  # noise left in gamma would pass for weak signal
            center = self.law.denoised(by_size=True)
        return self.law.draw(center, count, rng, even=True)

    @cached_property
    def redrawn(self) -> Surface:
        return self.problem.surface(self._draws(_DRAWS))

    def surfaces_for_bread(self) -> list[Surface]:
        # Weights ordered by gamma**2 give one sample's criterion dents, sharper than its mean.
        smoothed = [self.redrawn] if self.problem.ordering.z_is_energy else []
        return [*smoothed, self.surface]

    def meat(self, theta: Array, which: list[int]) -> Array:
        surface = self.problem.surface(self._draws(4 * _DRAWS))
        gradients = surface.gradient(theta[None, None], which)[1][:, 0]
        gradients = gradients[np.isfinite(gradients).all(axis=1)]
        if len(gradients) < 2 * _DRAWS:
            return np.full((len(which), len(which)), np.nan)
        return np.atleast_2d(np.cov(gradients.T))

    def score_z(self, points: Array, which: int) -> Array:
        observed, redrawn = (
            surface.gradient(points[None], [which])[1][..., 0]
            for surface in (self.surface, self.redrawn)
        )
        return _over_sd(observed[0], redrawn)

    def excess_z(self, points: Array, best: Variation, theta: Array) -> Array:
        assert isinstance(best, DrawnVariation)
        reference = theta[None, None]
        least = best.surface.values(reference)
        redrawn_least = best.redrawn.values(reference)
        logarithmic = self.problem.criterion.logarithmic
        spectrum = self.problem.spectrum
        unit = spectrum.nobs if logarithmic else least[0, 0]

        def excess(surface: Surface, at: Array, base: Array) -> Array:
            # Linear for any plausible excess, but tame where a denominator nears zero.
            with np.errstate(invalid="ignore"):
                return np.arcsinh((surface.values(at[None]) - base) / unit)

        observed = excess(self.surface, points, least)[0]
        few = slice(_SCREENING_DRAWS)
        z = _over_sd(observed, excess(self.redrawn.take(few), points, redrawn_least[few]))
        if (close := z < _HOPELESS).any():
            redrawn = excess(self.redrawn, points[close], redrawn_least)
            # Draws that land on a spike in the DF inflate the SD. A large excess must also be
            # within reach of zero on the side that faces it.
            ordered = np.sort(redrawn, axis=0)
            large = observed[close] > _LARGE / spectrum.nobs
            with np.errstate(all="ignore"):
                by_reach = observed[close] / (ordered[len(ordered) // 2] - ordered[0])
            z[close] = np.fmax(
                _over_sd(observed[close], redrawn), np.where(large, by_reach, np.nan)
            )
        return z

    def indistinct(self, points: Array, best: Variation, theta: Array) -> Array:
        # Rare events, which no affordable number of draws would show, decide between these.
        least = best.surface.values(theta[None, None])[0]
        nobs = self.problem.spectrum.nobs
        one_variance = 1.0 if self.problem.criterion.logarithmic else least / nobs
        with np.errstate(invalid="ignore"):
            return self.surface.values(points[None])[0] - least < _INDISTINCT * one_variance


def _over_sd(observed: Array, redrawn: Array) -> Array:
    """Divide by the SD of the feasible draws (b, g)."""
    feasible = np.isfinite(redrawn)
    count = np.maximum(feasible.sum(axis=0), 1)
    redrawn = np.where(feasible, redrawn, 0.0)
    with np.errstate(all="ignore"):
        deviations = (redrawn - redrawn.sum(axis=0) / count) * feasible
        z = observed / (np.sqrt(np.sum(deviations**2, axis=0) / count) + TINY)
    return np.where(np.isfinite(observed), z, np.inf)
