"""The confidence region of the tuning, by inverting tests.

A point is in the region if it passes two tests. The score test asks that the criterion's
derivative by the last free parameter be zero in expectation, as it is at the estimand. The
excess test asks that the criterion be not significantly above its minimum. That one removes
local maxima and poor local minima, and is the only test where the weights jump.

With two free parameters the excess is again the only test, at a calibrated critical value.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.grid import Grid, build_grid, build_ladder
from ..core.polish import Chart
from ..core.problem import Problem
from ..core.spectrum import Array
from ..core.tuning import Tuned
from .calibration import in_variances
from .variation import Variation

_PLANE_COARSENESS = 1.0
_PLANE_CELLS = 60_000
_NEAR_ROWS = np.array([-0.6, -0.25, 0.0, 0.25, 0.6])  # in natural steps from the estimate
_NEAR_POINTS = np.array([-3.0, -1.5, -0.5, 0.0, 0.5, 1.5, 3.0])
# Beside the score test, which sets the level, the excess test should reject only the far-off:
# this multiple of a 5% critical value is a 1.4% one.
_PRUNING_SLACK = 1.25
_EDGE = 0.01  # a margin this small is on the edge
_FAR = 30.0  # stands for an infinite z in an interpolation


class Patch(NamedTuple):
    """The part of a region at one setting of the ordering."""

    setting: float
    points: Array  # (g, t) accepted points, the region's edges among them
    lower: Array  # (t,) its extent; infinite where it runs off a default range
    upper: Array
    pieces: int


def confidence_region(
    problem: Problem, tuned: Tuned, variation_at: Callable[[float], Variation], critical: float
) -> list[Patch]:
    best, patches = variation_at(tuned.setting), []
    reference = tuned.theta
    if np.isinf(reference[problem.domain.free]).any():
        # At lambda = 0 a criterion may have only a limit, which the grid's end stands for.
        reference = np.clip(reference, *build_grid(problem).points[[0, -1]])
    for setting in problem.settings:
        own = len(problem.settings) == 1 or setting == tuned.setting
        inverter = _Inverter(best if own else variation_at(setting), best, reference, critical)
        if problem.is_step or not problem.domain.free:
            points, pieces = inverter.on_ladder()
        elif problem.curve.selects:
            points, pieces = inverter.on_staircase()
        else:
            points, pieces = inverter.on_grid()
        if own:
            points = np.vstack([points, tuned.theta])
        if len(points):
            patches.append(Patch(setting, points, *inverter.extent(points), pieces))
    return patches


def calibrated_region(
    variation: Variation, theta: Array, unit: float, critical: float, also: Array
) -> Patch:
    """Return where sqrt(excess / unit) <= critical, on a grid and among the points `also`."""
    inverter = _CalibratedInverter(variation, theta, critical, unit)
    points = np.vstack([inverter.on_grid()[0], also[inverter.accepts(also)], theta])
    return Patch(variation.problem.settings[0], points, *inverter.extent(points), 1)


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

    def on_ladder(self) -> tuple[Array, int]:
        ladder = build_ladder(self.problem, self.problem.spectrum.observed)
        least, usual, greatest = (part[0] for part in ladder)
        inside = self._excess(usual) <= self.critical
        return np.vstack([least[inside], greatest[inside]]), _count_pieces(inside)

    def on_staircase(self) -> tuple[Array, int]:
        """Invert for a smoothed threshold, out to the ends of the plateaus that are reached."""
        points = build_grid(self.problem).points
        inside = self._excess(points) <= self.critical
        reached = np.append(points[inside, -1], self.theta[-1])[:, None]
        least, _, greatest = (
            p[0] for p in build_ladder(self.problem, self.problem.spectrum.observed)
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
        uncapped = self.problem.limit is None and upper[-1] >= len(self.problem.terrain.z)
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
