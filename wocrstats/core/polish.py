"""Local minimisation, run side by side from many starting points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .spectrum import EPS, TINY, Array
from .surface import Surface

_HESSIAN_STEP = 1e-4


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
    def at(cls, surface: Surface, theta: Array) -> Chart:
        lower, upper, _ = surface.problem.domain
        return cls(theta, *surface.problem.curve.chart(surface.components.z, theta, lower, upper))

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


def _expand(surface: Surface, theta: Array) -> tuple[Array, Array, Array]:
    """Return the value, gradient and Hessian at each point, in its own chart."""
    chart, t = Chart.at(surface, theta), theta.shape[1]
    moves = np.vstack([np.zeros(t), _HESSIAN_STEP * np.eye(t)])[None]
    values, gradients = surface.gradient(chart.theta(moves), list(range(t)))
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
    surface: Surface, theta: Array, iterations: int, tolerance: float, race: bool
) -> tuple[Array, Array]:
    """Minimise response i's criterion from theta[i], within the domain. Return points, values.

    In a race all the starts belong to one response, and those that cannot win are stopped.
    """
    lower, upper, _ = surface.problem.domain
    theta, radius = theta.copy(), np.ones(len(theta))
    value, gradient, hessian = _expand(surface, theta)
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
        part = surface.take(active)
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
