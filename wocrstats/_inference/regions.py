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

from .._numeric import TINY, Array
from .._tuning.noise import NoiseModel
from .._tuning.objective import DRAWS, Grid
from .._tuning.search import Chart
from .._tuning.spectral import CurveObjective, SpectralObjective
from .._tuning.tune import Tuned
from .calibration import in_variances
from .forms import standardize

_PLANE_CELLS = 60_000  # points times components, in the grid over two parameters
_NEAR_ROWS = np.array([-0.6, -0.25, 0.0, 0.25, 0.6])  # in natural steps from the estimate
_NEAR_POINTS = np.array([-3.0, -1.5, -0.5, 0.0, 0.5, 1.5, 3.0])
# Beside the score test, which sets the level, the excess test should reject only the far-off:
# this multiple of a 5% critical value is a 1.4% one. See examples/constants_study.py.
_PRUNING_SLACK = 1.25
_EDGE = 0.01  # a margin this small is on the edge
_FAR = 30.0  # stands for an infinite z in an interpolation
# The root of a likelihood ratio is divided by this, since the slopes need not be random. With it,
# a 5% test rejects at a ratio of 6.5, near the 1% point of chi-squared, and so only prunes.
_LIKELIHOOD_DISCOUNT = 1.3
_SCREENING_DRAWS = 16  # tried first, to spare the rest at hopeless points
# This far beyond the spectrum, in log(z), a standardised slope is within exp(-12) of its limit.
# Much further out, a slope that is found by differences is lost in round-off.
_RESOLVED = 12.0
_HOPELESS = 6.0  # a z this large on the screening draws needs no second look


class Region(NamedTuple):
    """The part of a region at one setting of the ordering."""

    setting: float
    points: Array  # (g, t) accepted points, the region's edges among them
    lower: Array  # (t,) its extent; infinite where it runs off a default range
    upper: Array
    pieces: int


def confidence_region(
    objective: CurveObjective,
    tuned: Tuned,
    variation_at: Callable[[float], Variation],
    critical: float,
) -> list[Region]:
    best, regions = variation_at(tuned.setting), []
    reference, critical = tuned.theta, critical * objective.gain
    if np.isinf(reference[objective.domain.free]).any():
        # At lambda = 0 a criterion may have only a limit, which the grid's end stands for.
        reference = np.clip(reference, *objective.grid().points[[0, -1]])
    for setting in objective.settings:
        own = len(objective.settings) == 1 or setting == tuned.setting
        inverter = _Inverter(best if own else variation_at(setting), best, reference, critical)
        if objective.is_step or not objective.domain.free:
            points, pieces = inverter.on_nested_fits()
        elif objective.curve.selects:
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
    return Region(variation.objective.settings[0], points, *inverter.extent(points), 1)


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
        self.objective = variation.objective
        self.rows = np.zeros(0)  # a plane's values of the first parameter
        self.runs_off = [False, False]
        self.outer = np.zeros((0, len(theta)))  # grid points that bracket a plane's edges

    def _excess(self, points: Array) -> Array:
        return self.variation.excess_z(points, self.best, self.theta)

    def on_nested_fits(self) -> tuple[Array, int]:
        ladder = self.objective.nested_fits()
        least, usual, greatest = (part[0] for part in ladder)
        inside = self._excess(usual) <= self.critical
        return np.vstack([least[inside], greatest[inside]]), _count_pieces(inside)

    def on_smoothed_threshold(self) -> tuple[Array, int]:
        """Invert for a smoothed threshold, out to the ends of the plateaus that are reached."""
        points = self.objective.grid().points
        inside = self._excess(points) <= self.critical
        reached = np.append(points[inside, -1], self.theta[-1])[:, None]
        least, _, greatest = (p[0] for p in self.objective.nested_fits())
        hit = np.any((least[:, -1] <= reached) & (reached <= greatest[:, -1]), axis=0)
        return np.vstack([least[hit], greatest[hit]]), _count_pieces(hit)

    def _grid(self) -> Grid:
        """Return a grid that is fine near the estimate, however narrow the region is."""
        objective, which = self.objective, self.objective.domain.free[-1]
        if len(objective.domain.free) == 1:
            points, row = objective.grid()
            near = np.clip(self.theta, points[0], points[-1])[None]
            near_row = np.zeros(1, dtype=int)
        else:
            chart = Chart.at(self.variation.objective, self.theta[None])
            extra = self.theta[0] + chart.steps[0, 0] * _NEAR_ROWS
            points, row = objective.grid(1.0, _PLANE_CELLS, extra)
            self.rows = np.unique(points[:, 0])
            across = (self.rows - self.theta[0]) / chart.steps[0, 0]
            moves = np.stack(np.meshgrid(across, _NEAR_POINTS, indexing="ij"), axis=-1)
            near = chart.theta(moves.reshape(1, -1, 2))[0]
            near = np.clip(near, objective.domain.lower, objective.domain.upper)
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
            plausible = excess <= self.critical + _EDGE
            needed = plausible | np.append(plausible[1:], False) | np.append(False, plausible[:-1])
        score, which = np.zeros(len(points)), self.objective.domain.free[-1]
        if needed.any():
            score[needed] = np.clip(self.variation.score_z(points[needed], which), -_FAR, _FAR)
        return np.stack([excess, score, -score]) - self.critical

    def on_grid(self) -> tuple[Array, int]:
        points, row = self._grid()
        joined, on_line = np.diff(row) == 0, len(self.objective.domain.free) == 1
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
        inside = np.all(margins <= (0.0 if on_line else _EDGE), axis=0)
        at, share = _crossings(margins, np.diff(row) == 0)
        edges = points[at] + share[:, None] * (points[at + 1] - points[at])
        return np.vstack([points[inside], edges, ends]), pieces

    def extent(self, points: Array) -> tuple[Array, Array]:
        """Return the hull, opened where the data do not bound it inside a default range."""
        (low, high, chosen), free = self.objective.domain, self.objective.domain.free
        points = np.vstack([points, self.outer])
        lower, upper = points.min(axis=0), points.max(axis=0)
        if len(self.rows):  # the edge lies somewhere before the next row
            lower[0] = self.rows[self.rows < lower[0]].max(initial=low[0])
            upper[0] = self.rows[self.rows > upper[0]].min(initial=high[0])
        for i in free:
            if lower[i] <= low[i] or (i == free[-1] and self.runs_off[0]):
                lower[i] = low[i] if chosen[i] or self.objective.curve.counts else -np.inf
            if upper[i] >= high[i] or (i == free[-1] and self.runs_off[1]):
                upper[i] = high[i] if chosen[i] else np.inf
        objective, tried = self.objective, len(self.objective.support.z)
        if objective.curve.counts and objective.limit is None and upper[-1] >= tried:
            # Extraction stops at a default length, though the data may allow more components.
            upper[-1] = tried if tried == objective.spectrum.rank else np.inf
        return lower, upper


class _CalibratedInverter(_Inverter):
    def __init__(self, variation: Variation, theta: Array, critical: float, unit: float) -> None:
        super().__init__(variation, variation, theta, critical)
        self.unit = unit
        self.least = in_variances(variation.objective, theta[None, None])[0, 0]

    def _excess(self, points: Array) -> Array:
        excess = in_variances(self.variation.objective, points[None])[0] - self.least
        with np.errstate(invalid="ignore"):  # an infinite unit accepts every feasible point
            return np.where(np.isfinite(excess), np.sqrt(np.maximum(excess, 0) / self.unit), np.inf)

    def _margins(self, points: Array, in_order: bool = False) -> Array:
        excess = np.minimum(self._excess(points), _FAR * self.critical)
        no_score = np.zeros(len(points))
        return np.stack([excess, no_score, no_score]) - self.critical

    def accepts(self, points: Array) -> Array:
        return self._excess(points) <= self.critical


class Variation(ABC):
    """The sampling variation of one objective's criterion. Points have shape (g, t)."""

    def __init__(self, objective: CurveObjective, noise: NoiseModel, seed: int) -> None:
        self.objective, self.noise, self.seed = objective, noise, seed

    @abstractmethod
    def score_z(self, points: Array, which: int) -> Array:
        """Standardise the derivative by one parameter, to test that its mean is zero."""

    @abstractmethod
    def excess_z(self, points: Array, best: Variation, theta: Array) -> Array:
        """Standardise the criterion's excess over its value at `theta` in the objective `best`."""


def variation_of(objective: CurveObjective, noise: NoiseModel, seed: int) -> Variation:
    is_quadratic = objective.ordering.linear and isinstance(objective, SpectralObjective)
    return (QuadraticVariation if is_quadratic else DrawnVariation)(objective, noise, seed)


class QuadraticVariation(Variation):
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
            losses = objective.as_form(objective.terms(both).lost[0], 1.0)
            excess = values[:-1] - values[-1]
            excess[np.abs(excess) < 1e-11 * abs(values[-1])] = 0.0  # round-off
            z = standardize(self.noise, losses[:-1] - losses[-1], excess)
            if objective.criterion.likelihood and not self.noise.is_robust:
                z = np.fmax(z, np.sqrt(excess) / _LIKELIHOOD_DISCOUNT)
        return z

    def excess_z(self, points: Array, best: Variation, theta: Array) -> Array:
        if self.objective.criterion.known_scale:
            return self._excess_at_known_scale(points, theta)
        with np.errstate(all="ignore"):
            both = np.vstack([points, theta])[None]
            _, lost, candidate, score = self.objective.terms(both)
            if not self.objective.is_formula_alone:
                score = score._replace(value=self.objective.values(both))
            # The criterion rises with loss * factor, and the factor does not depend on y.
            level = score.value[0] - score.value[0, -1]
            if self.objective.criterion.logarithmic:
                ratio = np.exp(level / (score.by_loss * candidate.loss)[0])
            else:
                ratio = score.value[0] / score.value[0, -1]
            losses = self.objective.as_form(lost[0], 1.0)
            forms = losses * (ratio / candidate.loss[0])[:, None]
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


class DrawnVariation(Variation):
    """Elsewhere the statistics are far from linear in gamma, so they are redrawn."""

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

    def excess_z(self, points: Array, best: Variation, theta: Array) -> Array:
        assert isinstance(best, DrawnVariation)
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
