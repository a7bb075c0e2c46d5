"""The confidence region of a weight curve's parameters, as the points that a test accepts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._numeric import TINY, Array
from ..._tuning.objective import Grid
from ..._tuning.search import Chart
from ..._tuning.spectral import CurveObjective

PLANE_CELLS = 60_000  # points times components, in the grid over two parameters
_NEAR_ROWS = np.array([-0.6, -0.25, 0.0, 0.25, 0.6])  # in natural steps from the estimate
_NEAR_POINTS = np.array([-3.0, -1.5, -0.5, 0.0, 0.5, 1.5, 3.0])
# Beside the score test, which sets the level, the excess test should reject only the far-off:
# this multiple of a 5% critical value is a 1.4% one. See studies/constants_study.py.
_PRUNING_SLACK = 1.25
_EDGE = 0.01  # a margin this small is on the edge
_FAR = 30.0  # stands for an infinite z in an interpolation

Statistic = Callable[[Array], Array]  # from points (g, t) to a z (g,) for each


class Region(NamedTuple):
    """The accepted tunings, at one value of a discrete parameter such as CR's alpha."""

    setting: float
    points: Array  # (g, t) accepted points, the region's edges among them
    lower: Array  # (t,) its extent; infinite where it runs off a default range
    upper: Array
    pieces: int


def in_variances(objective: CurveObjective, theta: Array) -> Array:
    """Return the criterion on a scale whose differences are in units of the noise variance."""
    values = objective.values(theta)
    if objective.criterion.logarithmic:
        return values
    return objective.spectrum.nobs * np.log(values + TINY)


def root_excess(objective: CurveObjective, theta: Array, unit: float = 1.0) -> Statistic:
    """Return the root of the criterion's excess over its value at theta, in this unit."""
    least = in_variances(objective, theta[None, None])[0, 0]

    def statistic(points: Array) -> Array:
        excess = in_variances(objective, points[None])[0] - least
        with np.errstate(invalid="ignore"):  # an infinite unit accepts every feasible point
            return np.where(np.isfinite(excess), np.sqrt(np.maximum(excess, 0) / unit), np.inf)

    return statistic


def on_grid_ends(objective: CurveObjective, theta: Array) -> Array:
    """At lambda = 0 a criterion may have only a limit, which the grid's end stands for."""
    if np.isfinite(theta[objective.domain.free]).all():
        return theta
    return np.clip(theta, *objective.grid().points[[0, -1]])


def grid_about(
    objective: CurveObjective, theta: Array, coarseness: float = 1.0, cells: int = PLANE_CELLS
) -> Grid:
    """Return a grid that is fine near the estimate, however narrow the region is."""
    if len(objective.domain.free) == 1:
        points, row = objective.grid(coarseness)
        near, near_row = np.clip(theta, points[0], points[-1])[None], np.zeros(1, dtype=int)
    else:
        chart = Chart.at(objective, theta[None])
        extra = theta[0] + chart.steps[0, 0] * _NEAR_ROWS
        points, row = objective.grid(coarseness, cells, extra)
        rows = np.unique(points[:, 0])
        across = (rows - theta[0]) / chart.steps[0, 0]
        moves = np.stack(np.meshgrid(across, _NEAR_POINTS, indexing="ij"), axis=-1)
        near = chart.theta(moves.reshape(1, -1, 2))[0]
        near = np.clip(near, objective.domain.lower, objective.domain.upper)
        near_row = np.repeat(np.arange(len(across)), len(_NEAR_POINTS))
        near[:, 0] = rows[near_row]
    points, row = np.vstack([points, near]), np.concatenate([row, near_row])
    order = np.lexsort((points[:, objective.domain.free[-1]], row))
    return Grid(points[order], row[order])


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


@dataclass
class Inverter:
    """Finds the points at which the criterion's excess, and any score, are not significant."""

    objective: CurveObjective  # at one setting of the ordering
    theta: Array  # the estimate
    critical: float
    excess: Statistic
    score: Statistic | None = None  # two-sided, and used only where the weights are smooth
    grid: Grid | None = None

    def __post_init__(self) -> None:
        self.rows = np.zeros(0)  # a plane's values of the first parameter
        self.runs_off = [False, False]
        self.outer = np.zeros((0, len(self.theta)))  # grid points that bracket a plane's edges

    def region(self, also: Array) -> Region | None:
        """Return the accepted points together with `also` (k, t), or None if there are none."""
        objective = self.objective
        if objective.is_step or not objective.domain.free:
            points, pieces = self.on_nested_fits()
        elif objective.curve.selects:
            points, pieces = self.on_smoothed_threshold()
        else:
            points, pieces = self.on_grid()
        if not len(points := np.vstack([points, also])):
            return None
        return Region(objective.settings[0], points, *self.extent(points), pieces)

    def on_nested_fits(self) -> tuple[Array, int]:
        ladder = self.objective.nested_fits()
        least, usual, greatest = (part[0] for part in ladder)
        inside = self.excess(usual) <= self.critical
        return np.vstack([least[inside], greatest[inside]]), _count_pieces(inside)

    def on_smoothed_threshold(self) -> tuple[Array, int]:
        """Invert for a smoothed threshold, out to the ends of the plateaus that are reached."""
        points = self.objective.grid().points
        inside = self.excess(points) <= self.critical
        reached = np.append(points[inside, -1], self.theta[-1])[:, None]
        least, _, greatest = (p[0] for p in self.objective.nested_fits())
        hit = np.any((least[:, -1] <= reached) & (reached <= greatest[:, -1]), axis=0)
        return np.vstack([least[hit], greatest[hit]]), _count_pieces(hit)

    def _margins(self, points: Array, in_order: bool = False) -> Array:
        """Return (3, g) how far each point fails the excess test and each side of the score test.

        If the points are a grid `in_order`, the score is skipped far from any plausible one.
        """
        score = np.zeros(len(points))
        if self.score is None:
            excess = np.minimum(self.excess(points), _FAR * self.critical)
            return np.stack([excess, score, score]) - self.critical
        excess = np.clip(self.excess(points) / _PRUNING_SLACK, -_FAR, _FAR)
        needed = np.ones(len(points), dtype=bool)
        if in_order:
            plausible = excess <= self.critical + _EDGE
            needed = plausible | np.append(plausible[1:], False) | np.append(False, plausible[:-1])
        if needed.any():
            score[needed] = np.clip(self.score(points[needed]), -_FAR, _FAR)
        return np.stack([excess, score, -score]) - self.critical

    def on_grid(self) -> tuple[Array, int]:
        points, row = self.grid or grid_about(self.objective, self.theta)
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
            self.rows, self.outer = np.unique(points[:, 0]), np.vstack([points[at], points[at + 1]])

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
