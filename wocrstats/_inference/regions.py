"""The confidence region of the tuning, by inverting tests.

A point is in the region if it passes two tests. The score test asks that the criterion's
derivative by the last free parameter be zero in expectation, as it is at the estimand. The
excess test asks that the criterion be not significantly above its minimum. That one removes
local maxima and poor local minima, and is the only test where the weights jump.

With two free parameters the excess is again the only test, at a calibrated critical value.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._decompose.spectrum import Responses
from .._numeric import TINY, Array
from .._tuning.grid import Grid, build_grid, nested_fits
from .._tuning.noise import NoiseModel
from .._tuning.objective import Surface
from .._tuning.problem import Problem
from .._tuning.search import Chart
from .._tuning.spectral import SpectralSurface, Terms
from .._tuning.tune import Tuned
from .calibration import in_variances

_PLANE_COARSENESS = 1.0
_PLANE_CELLS = 60_000
_NEAR_ROWS = np.array([-0.6, -0.25, 0.0, 0.25, 0.6])  # in natural steps from the estimate
_NEAR_POINTS = np.array([-3.0, -1.5, -0.5, 0.0, 0.5, 1.5, 3.0])
# Beside the score test, which sets the level, the excess test should reject only the far-off:
# this multiple of a 5% critical value is a 1.4% one.
_PRUNING_SLACK = 1.25
_EDGE = 0.01  # a margin this small is on the edge
_FAR = 30.0  # stands for an infinite z in an interpolation
# The plug-in variance misses on one side and the null's on the other; this share balances them.
_NULL_SHARE = 0.25
_LIKELIHOOD_DISCOUNT = 1.3
_DRAWS = 160
_SCREENING_DRAWS = 16
_INDISTINCT = 0.003  # in units of the noise variance
_LARGE = 10.0  # likewise
_HOPELESS = 6.0  # a z this large on the screening draws needs no second look


class Region(NamedTuple):
    """The part of a region at one setting of the ordering."""

    setting: float
    points: Array  # (g, t) accepted points, the region's edges among them
    lower: Array  # (t,) its extent; infinite where it runs off a default range
    upper: Array
    pieces: int


def confidence_region(
    problem: Problem, tuned: Tuned, variation_at: Callable[[float], Variation], critical: float
) -> list[Region]:
    best, regions = variation_at(tuned.setting), []
    reference = tuned.theta
    if np.isinf(reference[problem.domain.free]).any():
        # At lambda = 0 a criterion may have only a limit, which the grid's end stands for.
        reference = np.clip(reference, *build_grid(problem).points[[0, -1]])
    for setting in problem.settings:
        own = len(problem.settings) == 1 or setting == tuned.setting
        inverter = _Inverter(best if own else variation_at(setting), best, reference, critical)
        if problem.is_step or not problem.domain.free:
            points, pieces = inverter.on_nested_fits()
        elif problem.curve.selects:
            points, pieces = inverter.on_smoothed_threshold()
        else:
            points, pieces = inverter.on_grid()
        if own:
            points = np.vstack([points, tuned.theta])
        if len(points):
            regions.append(Region(setting, points, *inverter.extent(points), pieces))
    return regions


def calibrated_region(
    variation: Variation, theta: Array, unit: float, critical: float, also: Array
) -> Region:
    """Return where sqrt(excess / unit) <= critical, on a grid and among the points `also`."""
    inverter = _CalibratedInverter(variation, theta, critical, unit)
    points = np.vstack([inverter.on_grid()[0], also[inverter.accepts(also)], theta])
    return Region(variation.problem.settings[0], points, *inverter.extent(points), 1)


def _count_pieces(inside: Array) -> int:
    return int(np.count_nonzero(np.diff(inside.astype(int), prepend=0) == 1))


def _crossings(margins: Array, joined: Array) -> tuple[Array, Array]:
    """Interpolate the region's edges: after which point each lies, and how far to the next."""
    left, right = margins[:, :-1], margins[:, 1:]
    with np.errstate(all="ignore"):
        crossing = left / (left - right)
    start = np.where(left > 0, np.where(right > 0, np.inf, crossing), 0.0).max(axis=0)
    stop = np.where(right > 0, np.where(left > 0, -np.inf, crossing), 1.0).min(axis=0)
    shares = np.column_stack([start, stop])
    at, side = np.nonzero((joined & (start <= stop))[:, None] & (shares > 0) & (shares < 1))
    return at, shares[at, side]


class _Inverter:
    def __init__(
        self, variation: Variation, best: Variation, theta: Array, critical: float
    ) -> None:
        self.variation, self.best, self.theta, self.critical = variation, best, theta, critical
        self.problem = variation.problem
        self.rows = np.zeros(0)  # a plane's values of the first parameter
        self.runs_off = [False, False]
        self.outer = np.zeros((0, len(theta)))  # grid points that bracket a plane's edges

    def _excess(self, points: Array) -> Array:
        return self.variation.excess_z(points, self.best, self.theta)

    def on_nested_fits(self) -> tuple[Array, int]:
        ladder = nested_fits(self.problem, self.problem.spectrum.observed)
        least, usual, greatest = (part[0] for part in ladder)
        inside = self._excess(usual) <= self.critical
        return np.vstack([least[inside], greatest[inside]]), _count_pieces(inside)

    def on_smoothed_threshold(self) -> tuple[Array, int]:
        """Invert for a smoothed threshold, out to the ends of the plateaus that are reached."""
        points = build_grid(self.problem).points
        inside = self._excess(points) <= self.critical
        reached = np.append(points[inside, -1], self.theta[-1])[:, None]
        least, _, greatest = (
            p[0] for p in nested_fits(self.problem, self.problem.spectrum.observed)
        )
        hit = np.any((least[:, -1] <= reached) & (reached <= greatest[:, -1]), axis=0)
        return np.vstack([least[hit], greatest[hit]]), _count_pieces(hit)

    def _grid(self) -> Grid:
        """Return a grid that is fine near the estimate, however narrow the region is."""
        problem, which = self.problem, self.problem.domain.free[-1]
        if len(problem.domain.free) == 1:
            points, row = build_grid(problem)
            near = np.clip(self.theta, points[0], points[-1])[None]
            near_row = np.zeros(1, dtype=int)
        else:
            chart = Chart.at(self.variation.surface, self.theta[None])
            extra = self.theta[0] + chart.steps[0, 0] * _NEAR_ROWS
            points, row = build_grid(problem, _PLANE_COARSENESS, _PLANE_CELLS, extra)
            self.rows = np.unique(points[:, 0])
            across = (self.rows - self.theta[0]) / chart.steps[0, 0]
            moves = np.stack(np.meshgrid(across, _NEAR_POINTS, indexing="ij"), axis=-1)
            near = chart.theta(moves.reshape(1, -1, 2))[0]
            near = np.clip(near, problem.domain.lower, problem.domain.upper)
            near_row = np.repeat(np.arange(len(across)), len(_NEAR_POINTS))
            near[:, 0] = self.rows[near_row]
        points, row = np.vstack([points, near]), np.concatenate([row, near_row])
        order = np.lexsort((points[:, which], row))
        return Grid(points[order], row[order])

    def _margins(self, points: Array, in_order: bool = False) -> Array:
        """Return (3, g) how far each point fails the excess test and each side of the score test.

        If the points are a grid `in_order`, the score is skipped far from any plausible one.
        """
        excess = np.clip(self._excess(points) / _PRUNING_SLACK, -_FAR, _FAR)
        needed = np.ones(len(points), dtype=bool)
        if in_order:
            plausible = excess <= self.critical
            needed = plausible | np.append(plausible[1:], False) | np.append(False, plausible[:-1])
        score, which = np.zeros(len(points)), self.problem.domain.free[-1]
        if needed.any():
            score[needed] = np.clip(self.variation.score_z(points[needed], which), -_FAR, _FAR)
        passes = self.variation.indistinct(points, self.best, self.theta)
        return np.where(passes, 0.0, np.stack([excess, score, -score])) - self.critical

    def on_grid(self) -> tuple[Array, int]:
        points, row = self._grid()
        joined, on_line = np.diff(row) == 0, len(self.problem.domain.free) == 1
        margins = self._margins(points, in_order=True)
        # At an estimand on a boundary, the criterion may slope into the range.
        first, last = np.append(True, ~joined), np.append(~joined, True)
        inside = np.all(margins <= 0, axis=0)
        inside |= (margins[0] <= 0) & ((first & (margins[2] <= 0)) | (last & (margins[1] <= 0)))
        self.runs_off = [bool(np.any(inside & first)), bool(np.any(inside & last))]
        ends = points[inside & (first | last)]
        pieces = _count_pieces(inside) if on_line else 1
        if not on_line:  # a plane is refined too little to trust, so its extent is an outer one
            at = _crossings(margins, joined)[0]
            self.outer = np.vstack([points[at], points[at + 1]])

        for _ in range(4 if on_line else 2):  # evaluate at the interpolated edges, and again
            at, share = _crossings(margins, np.diff(row) == 0)
            if len(at) == 0:
                break
            new = points[at] + share[:, None] * (points[at + 1] - points[at])
            points = np.insert(points, at + 1, new, axis=0)
            row = np.insert(row, at + 1, row[at])
            margins = np.insert(margins, at + 1, self._margins(new), axis=1)
        inside = np.all(margins <= _EDGE, axis=0)
        at, share = _crossings(margins, np.diff(row) == 0)
        edges = points[at] + share[:, None] * (points[at + 1] - points[at])
        return np.vstack([points[inside], edges, ends]), pieces

    def extent(self, points: Array) -> tuple[Array, Array]:
        """Return the hull, opened where the data do not bound it inside a default range."""
        (low, high, chosen), free = self.problem.domain, self.problem.domain.free
        points = np.vstack([points, self.outer])
        lower, upper = points.min(axis=0), points.max(axis=0)
        if len(self.rows):  # the edge lies somewhere before the next row
            lower[0] = self.rows[self.rows < lower[0]].max(initial=low[0])
            upper[0] = self.rows[self.rows > upper[0]].min(initial=high[0])
        for i in free:
            if lower[i] <= low[i] or (i == free[-1] and self.runs_off[0]):
                lower[i] = low[i] if chosen[i] or self.problem.curve.counts else -np.inf
            if upper[i] >= high[i] or (i == free[-1] and self.runs_off[1]):
                upper[i] = high[i] if chosen[i] else np.inf
        uncapped = self.problem.limit is None and upper[-1] >= len(self.problem.support.z)
        if self.problem.curve.counts and uncapped:  # extraction stopped, but the data allow more
            upper[-1] = self.problem.spectrum.rank
        return lower, upper


class _CalibratedInverter(_Inverter):
    def __init__(self, variation: Variation, theta: Array, critical: float, unit: float) -> None:
        super().__init__(variation, variation, theta, critical)
        self.unit = unit
        self.least = in_variances(variation.surface, theta[None, None])[0, 0]

    def _excess(self, points: Array) -> Array:
        excess = in_variances(self.variation.surface, points[None])[0] - self.least
        with np.errstate(invalid="ignore"):  # an infinite unit accepts every feasible point
            return np.where(np.isfinite(excess), np.sqrt(np.maximum(excess, 0) / self.unit), np.inf)

    def _margins(self, points: Array, in_order: bool = False) -> Array:
        excess = np.minimum(self._excess(points), _FAR * self.critical)
        no_score = np.zeros(len(points))
        return np.stack([excess, no_score, no_score]) - self.critical

    def accepts(self, points: Array) -> Array:
        return self._excess(points) <= self.critical


class Variation(ABC):
    """The sampling variation of one problem's criterion. Points have shape (g, t)."""

    def __init__(self, surface: Surface, law: NoiseModel) -> None:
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


def variation_of(problem: Problem, law: NoiseModel, seed: int) -> Variation:
    surface = problem.surface()
    if problem.ordering.linear and isinstance(surface, SpectralSurface):
        return QuadraticVariation(surface, law)
    return DrawnVariation(surface, law, seed)


class QuadraticVariation(Variation):
    """For weights ordered by d, each statistic is gamma' A gamma + a0 rss0 with A diagonal.

    A form is held as the m + 1 numbers (A, a0), and its moments are in closed form.
    """

    surface: SpectralSurface

    def __init__(self, surface: SpectralSurface, law: NoiseModel) -> None:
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
        shape, lost, candidate, score = self._terms(points)
        with np.errstate(all="ignore"):
            d_lost, d_size = self.surface.derivative(points[None], shape, which)
            price = (score.by_size * d_size / candidate.loss)[0, :, None]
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
        _, lost, candidate, score = self._terms(np.vstack([points, theta]))
        with np.errstate(all="ignore"):
            # The criterion rises with loss * factor, and the factor does not depend on y.
            level = score.value[0] - score.value[0, -1]
            if self.problem.criterion.logarithmic:
                ratio = np.exp(level / (score.by_loss * candidate.loss)[0])
            else:
                ratio = score.value[0] / score.value[0, -1]
            losses = self._padded(lost[0], 1.0)
            forms = losses * (ratio / candidate.loss[0])[:, None]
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

    def __init__(self, surface: Surface, law: NoiseModel, seed: int) -> None:
        super().__init__(surface, law)
        self.seed = seed

    def _draws(self, count: int) -> Responses:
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
