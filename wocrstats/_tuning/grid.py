"""The points at which a criterion is scanned."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._decompose.spectrum import Responses
from .._numeric import Array
from .problem import Problem


class Grid(NamedTuple):
    """Points in rows. Along a row only the last free parameter changes, and it rises."""

    points: Array  # (g, t)
    row: Array  # (g,)


def _axis(problem: Problem, which: int, earlier: Array, coarseness: float) -> Array:
    low, high = problem.domain.lower[which], problem.domain.upper[which]
    if low == high:
        return np.array([low])
    points = problem.curve.axis(which, problem.support, earlier, (low, high), coarseness)
    if np.isinf(low) and np.isinf(high):
        return points
    points = np.concatenate([[low], points[(points > low) & (points < high)], [high]])
    return points[np.isfinite(points)]


def build_grid(
    problem: Problem,
    coarseness: float = 1.0,
    cells: int | None = None,
    extra_rows: Array | None = None,
) -> Grid:
    """Lay out a grid for a smooth curve of one or two parameters.

    `cells` thins the rows of a plane to about that many points times components.
    """
    domain = problem.domain
    if len(domain.lower) == 1 or domain.free == [0]:
        # A lone parameter can afford a finer axis than the first of two.
        first = _axis(problem, 0, np.zeros(0), coarseness / (1 if len(domain.lower) == 1 else 8))
        points = np.tile(domain.lower, (len(first), 1))
        points[:, 0] = first
        return Grid(points, np.zeros(len(first), dtype=int))
    first = _axis(problem, 0, np.zeros(0), coarseness)
    if extra_rows is not None:
        first = np.union1d(first, np.clip(extra_rows, first[0], first[-1]))
    rows = [_axis(problem, 1, np.array([value]), coarseness) for value in first]
    if cells is not None and len(first) > 1:
        most = max(cells // (len(first) * len(problem.support.z)), 24)
        rows = [thin(points, most) for points in rows]
    row = np.repeat(np.arange(len(first)), [len(points) for points in rows])
    return Grid(np.column_stack([first[row], np.concatenate(rows)]), row)


def thin(points: Array, most: int) -> Array:
    if len(points) <= most:
        return points
    return points[np.linspace(0, len(points) - 1, most).round().astype(int)]


def nested_fits(problem: Problem, draws: Responses) -> tuple[Array, Array, Array]:
    """For a step curve, return the least, usual and greatest theta (b, g, t) of each rung.

    A rung that the bounds exclude repeats one that they allow.
    """
    limit = problem.limit
    if problem.curve.counts:
        z = problem.support.z[None]
    else:  # a threshold must lie above the first component that `limit` leaves out
        z = problem.ordering.components(problem.spectrum.d, draws, None, problem.settings[0]).z
    least, usual, greatest = problem.curve.cut_points(z)
    if limit is not None:
        least, usual, greatest = (part[:, : limit + 1] for part in (least, usual, greatest))
    low, high = problem.domain.lower[-1], problem.domain.upper[-1]
    least, greatest = np.maximum(least, low), np.minimum(greatest, high)
    allowed = least <= greatest
    stand_in = np.where(allowed, np.arange(allowed.shape[1]), allowed.argmax(axis=1)[:, None])
    ladders = []
    for part in (least, np.clip(usual, least, greatest), greatest):
        theta = np.tile(problem.domain.lower, (*part.shape, 1))
        theta[..., -1] = np.clip(np.take_along_axis(part, stand_in, axis=1), low, high)
        ladders.append(theta)
    return ladders[0], ladders[1], ladders[2]
