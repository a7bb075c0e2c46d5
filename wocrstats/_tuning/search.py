"""The deterministic global search: scan a grid, then polish its best basins."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numeric import EPS, TINY, Array
from .objective import Grid, Objective

_TIE = 1e-13  # criteria this close, relatively, are equal, and the simpler answer wins
_FIRST_SCAN_CELLS = 100_000  # this and the next two set the speed of `_zooming_scan`
_FIRST_SCAN_POINTS = 1200
_ZOOMED_POINTS = 60
_HESSIAN_STEP = 1e-4  # in natural steps


class Optimum(NamedTuple):
    """The minimum for each of b responses."""

    theta: Array  # (b, t)
    value: Array  # (b,) inf if nothing is feasible
    setting: Array  # (b,)


class Effort(NamedTuple):
    """How finely the search scans, and how far it polishes."""

    coarseness: float
    cells: int | None  # thins a plane's grid to this many points times components
    basins: int
    iterations: int
    tolerance: float


THOROUGH = Effort(coarseness=1.0, cells=None, basins=6, iterations=60, tolerance=1e-8)
# For replicates, whose sampling spread dwarfs what a coarser search can miss.
BRISK = Effort(coarseness=3.5, cells=20_000, basins=1, iterations=8, tolerance=1e-3)


def minimize(objective: Objective, effort: Effort = THOROUGH) -> Optimum:
    """Minimise the criterion of each of the objective's responses."""
    branches = objective.branches()
    settings = np.array(list(branches))
    found = [_minimize_branch(branch, effort) for branch in branches.values()]
    if len(found) == 1:
        return Optimum(*found[0], np.full(objective.count, settings[0]))
    theta, values = (np.stack(part, axis=1) for part in zip(*found, strict=True))
    best, each = _first_best(values), np.arange(len(values))
    return Optimum(theta[each, best], values[each, best], settings[best])


def _first_best(values: Array) -> Array:
    least = values.min(axis=1, keepdims=True)
    return np.argmax(values <= least + _TIE * np.abs(least), axis=1)


def _pick(theta: Array, values: Array) -> tuple[Array, Array]:
    """Choose among candidates (b, g, t), which are in order of preference."""
    best, each = _first_best(values), np.arange(len(values))
    return theta[each if len(theta) > 1 else 0, best], values[each, best]


def _minimize_branch(objective: Objective, effort: Effort) -> tuple[Array, Array]:
    if (theta := objective.candidates()) is not None:
        return _pick(theta, objective.values(theta))
    grid, free = objective.grid(effort.coarseness, effort.cells), objective.domain.free
    if len(free) == 1:
        return _along_line(objective, objective.worth_scanning(grid.points), free[0], effort)
    return _from_many_starts(objective, grid, effort)


def _along_line(
    objective: Objective, points: Array, which: int, effort: Effort
) -> tuple[Array, Array]:
    """Bracket the minima by the gradient's sign, which is sure where values no longer differ."""
    values, gradient = objective.gradient(points[None], [which])
    feasible, count = np.isfinite(values), len(values)
    slope = gradient[..., 0]
    if not feasible.all():  # the criterion rises toward an infeasible stretch on either side
        passed = np.maximum.accumulate(feasible, axis=1)
        slope = np.where(feasible, slope, np.where(passed, np.inf, -np.inf))
    depth = np.minimum(values[:, :-1], values[:, 1:])
    depth[~((slope[:, :-1] < 0) & (slope[:, 1:] >= 0))] = np.inf
    order = np.argsort(depth, axis=1)[:, : effort.basins]
    owner, rank = np.nonzero(np.isfinite(depth[np.arange(count)[:, None], order]))
    left, part = order[owner, rank], objective.take(owner)
    roots = points[left][:, None]

    def slope_at(position: Array) -> Array:
        roots[:, 0, which] = position
        return part.gradient(roots, [which])[1][:, 0, 0]

    # The candidates: the roots, the two ends, and the best grid point as a safeguard.
    basins = order.shape[1]
    at = np.zeros((count, basins + 3), dtype=int)
    at[:, -2], at[:, -1] = len(points) - 1, values.argmin(axis=1)
    theta, found = points[at], values[np.arange(count)[:, None], at]
    found[:, :basins] = np.inf
    if len(owner):
        bracket = points[left, which], points[left + 1, which]
        ends = slope[owner, left], slope[owner, left + 1]
        roots[:, 0, which] = find_roots(slope_at, bracket, ends, effort.tolerance)
        theta[owner, rank] = roots[:, 0]
        found[owner, rank] = part.values(roots)[:, 0]
    lower, upper, _ = objective.domain
    if objective.is_log(which):  # the ends stand for 0 and infinity
        theta[:, basins, which], theta[:, basins + 1, which] = lower[which], upper[which]
    if not objective.exact_gradient:  # its roots in a flat tail are noise, so the ends go first
        theta, found = np.roll(theta, 3, axis=1), np.roll(found, 3, axis=1)
    return _pick(theta, found)


def _from_many_starts(objective: Objective, grid: Grid, effort: Effort) -> tuple[Array, Array]:
    count = objective.count
    values = _zooming_scan(objective, grid) if count == 1 else objective.values(grid.points[None])
    last_row = np.flatnonzero(grid.row == grid.row[-1])
    starts = _starts(values, grid, effort)
    owner = np.repeat(np.arange(count), starts.shape[1])
    theta, found = descend(
        objective.take(owner),
        grid.points[starts.ravel()],
        effort.iterations,
        effort.tolerance,
        race=count == 1,
    )
    theta, found = theta.reshape(count, -1, theta.shape[-1]), found.reshape(count, -1)
    # Along a flat valley any point would do. Preferring the ends of the steepest row, then the
    # steepest point, keeps the answer from hanging on round-off.
    steepest = np.argsort(-theta[..., 0], axis=1, kind="stable")
    each, ends = np.arange(count)[:, None], last_row[[0, -1]]
    theta = np.concatenate([np.tile(grid.points[ends], (count, 1, 1)), theta[each, steepest]], 1)
    return _pick(theta, np.hstack([values[:, ends], found[each, steepest]]))


def _zooming_scan(objective: Objective, grid: Grid) -> Array:
    """Scan one response's grid at a stride, then ever finer about the lowest points.

    Returns values (1, g), with inf at the points that were passed over.
    """
    size, components = len(grid.row), objective.cells
    stride = 1
    while size / stride > max(_FIRST_SCAN_CELLS / components, _FIRST_SCAN_POINTS):
        stride *= 2
    breaks = np.flatnonzero(np.diff(grid.row))
    values, seen = np.full(size, np.inf), np.zeros(size, dtype=bool)
    wanted = np.concatenate([np.arange(0, size, stride), breaks, breaks + 1, [size - 1]])
    while True:
        wanted = np.unique(wanted[~seen[wanted]])
        if len(wanted):
            values[wanted] = objective.values(grid.points[None, wanted])[0]
            seen[wanted] = True
        if stride == 1:
            return values[None]
        stride //= 2
        known = np.flatnonzero(seen)
        known = known[np.argsort(values[known], kind="stable")]
        row_best = known[np.unique(grid.row[known], return_index=True)[1]]
        lowest = np.concatenate([known[:_ZOOMED_POINTS], row_best])
        wanted = np.clip(np.concatenate([lowest - stride, lowest + stride]), 0, size - 1)


def _starts(values: Array, grid: Grid, effort: Effort) -> Array:
    """Return grid points (b, s) to polish: the deepest dips along rows, and each row's best."""
    if effort.basins == 1:
        return values.argmin(axis=1)[:, None]
    breaks = np.diff(grid.row) != 0
    dips = values.copy()
    dips[:, 1:][(values[:, 1:] >= values[:, :-1]) & ~breaks] = np.inf
    dips[:, :-1][(values[:, :-1] > values[:, 1:]) & ~breaks] = np.inf
    edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(grid.row)]])
    rows = [a + values[:, a:b].argmin(axis=1) for a, b in zip(edges[:-1], edges[1:], strict=True)]
    steepest = edges[-2] + np.argsort(dips[:, edges[-2] :], axis=1)[:, : effort.basins]
    return np.column_stack([*rows, steepest, np.argsort(dips, axis=1)[:, : 2 * effort.basins]])


def find_roots(
    function: Callable[[Array], Array],
    bracket: tuple[Array, Array],
    values: tuple[Array, Array],
    tolerance: float,
) -> Array:
    """Solve function = 0 in each bracket, to a share of its width, by Anderson-Bjorck steps.

    SciPy's root finders take one bracket at a time, or cost more per call than a whole fit.
    """
    (far, near), (at_far, at_near) = bracket, values
    # The steps shrink faster than linearly, so the error left is far below the last of them.
    small = tolerance**0.7 * np.abs(near - far)
    with np.errstate(all="ignore"):
        for _ in range(60):
            share = at_near / (at_near - at_far)
            usable = np.isfinite(at_far + at_near) & (at_near != at_far)
            step = np.where(usable, share, 0.5) * (far - near)
            if (np.abs(step) <= small).all():
                return near + step
            at_new = function(near + step)
            # A point with no value is on the side of the end that had none.
            at_new = np.where(np.isnan(at_new), np.where(np.isinf(at_far), at_far, at_near), at_new)
            crossed = (at_new < 0) != (at_near < 0)
            damping = 1 - at_new / at_near
            at_far = np.where(crossed, at_near, at_far * np.where(damping > 0.05, damping, 0.5))
            far, near, at_near = np.where(crossed, near, far), near + step, at_new
    return near


class Chart(NamedTuple):
    """Coordinates about n points, in which a step of 1 changes the weights appreciably.

    With a pivot, the first coordinate turns the curve about that z and not about c. The valley
    in which a and c trade off is then straight, and Newton's method can follow it.
    """

    origin: Array  # (n, t)
    steps: Array  # (n, t)
    pivot: Array | None  # (n,)

    @classmethod
    def at(cls, objective: Objective, theta: Array) -> Chart:
        return cls(theta, *objective.chart(theta))

    def theta(self, moves: Array) -> Array:
        """Map moves (n, g, t) to points."""
        theta = self.origin[:, None] + self.steps[:, None] * moves
        if self.pivot is not None:
            pivot = self.pivot[:, None]
            theta[..., 1] = pivot + (theta[..., 1] - pivot) * np.exp(-moves[..., 0])
        return theta

    def pull_back(self, moves: Array, gradient: Array) -> Array:
        """Turn gradients by theta into gradients by the moves."""
        pulled = gradient * self.steps[:, None]
        if self.pivot is not None:
            pulled[..., 0] -= gradient[..., 1] * (self.theta(moves)[..., 1] - self.pivot[:, None])
            pulled[..., 1] *= np.exp(-moves[..., 0])
        return pulled


def _expand(objective: Objective, theta: Array) -> tuple[Array, Array, Array]:
    """Return the value, gradient and Hessian at each point, in its own chart."""
    if len(theta) == 1 and (found := objective.expansion(theta[0])) is not None:
        return np.array([found[0]]), found[1][None].copy(), found[2][None].copy()
    chart, t = Chart.at(objective, theta), theta.shape[1]
    moves = np.vstack([np.zeros(t), _HESSIAN_STEP * np.eye(t)])[None]
    values, gradients = objective.gradient(chart.theta(moves), list(range(t)))
    gradients = np.nan_to_num(chart.pull_back(moves, gradients), posinf=0.0, neginf=0.0)
    hessian = (gradients[:, 1:] - gradients[:, :1]) / _HESSIAN_STEP
    return values[:, 0], gradients[:, 0], (hessian + np.swapaxes(hessian, 1, 2)) / 2


def _newton_move(gradient: Array, hessian: Array, blocked: Array, radius: Array) -> Array:
    """Return a downhill Newton step, cut to the radius along each principal direction."""
    gradient = np.where(blocked, 0.0, gradient)
    hessian = np.where(blocked[:, :, None] | blocked[:, None, :], 0.0, hessian)
    curvature, axes = np.linalg.eigh(hessian)
    along = np.einsum("ni,nij->nj", gradient, axes)
    floor = np.abs(along) / radius[:, None] + 1e-9 * np.abs(curvature).max(axis=1, keepdims=True)
    return -np.einsum("nij,nj->ni", axes, along / (np.maximum(np.abs(curvature), floor) + TINY))


def descend(
    objective: Objective, theta: Array, iterations: int, tolerance: float, race: bool
) -> tuple[Array, Array]:
    """Minimise response i's criterion from theta[i], within the domain. Return points, values.

    In a race all the starts belong to one response, and those that cannot win are stopped.
    """
    lower, upper, _ = objective.domain
    theta, radius = theta.copy(), np.ones(len(theta))
    value, gradient, hessian = _expand(objective, theta)
    active = np.flatnonzero(np.isfinite(value))
    for iteration in range(iterations):
        here, slope = theta[active], gradient[active]
        blocked = ((here <= lower) & (slope > 0)) | ((here >= upper) & (slope < 0))
        move = _newton_move(slope, hessian[active], blocked, radius[active])
        noise = 4 * EPS * np.abs(value[active])
        length, gain = np.abs(move).max(axis=1), -np.sum(move * slope, axis=1)
        going = (length > tolerance) & (gain > 1e-3 * noise)
        if race and iteration >= 2:
            behind = value[active] - value.min()
            going &= (behind < 8 * gain / np.minimum(radius[active], 1.0)) | (behind == 0)
        if not going.any():
            break
        active, here, move, noise = active[going], here[going], move[going], noise[going]
        part = objective.take(active)
        chart = Chart.at(part, here)
        move = np.clip(move, (lower - here) / chart.steps, (upper - here) / chart.steps)
        trial = np.clip(chart.theta(move[:, None])[:, 0], lower, upper)
        expanded = _expand(part, trial)
        better = expanded[0] <= value[active] + noise
        radius[active] = np.where(better, np.minimum(2 * radius[active], 4.0), length[going] / 4)
        moved = active[better]
        theta[moved] = trial[better]
        value[moved], gradient[moved], hessian[moved] = (item[better] for item in expanded)
    return theta, value
