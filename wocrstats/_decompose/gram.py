"""The fast decompositions, through a Gram matrix, each used only where it is accurate.

Forming and diagonalising a Gram matrix moves each eigenvalue by a few units of round-off in
the largest (Weyl's inequality). Both routes work out that bound and return None if it is too
large a part of the smallest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numeric import EPS, Array
from .blocks import Block
from .qr import sum_log_weights, typical_row
from .scaling import Moments, Scaling

_RELATIVE_ERROR = 1e-10
_BUFFER_CELLS = 1 << 16


class Solution(NamedTuple):
    d: Array
    gamma: Array
    rss0: float
    direction_factors: tuple[Array, ...]
    method: str


def _shifted_gram(block: Block, shift: Array, y_shift: float) -> Array:
    """Return the weighted Gram matrix of [X - shift, y - y_shift, 1], a cache-full at a time."""
    n, p = block.X.shape
    size = min(n, max(_BUFFER_CELLS // p, 1024, min(4 * p, n // 8)))
    by_column = abs(block.X.strides[0]) < abs(block.X.strides[1])
    buffer = np.ones((size, p + 2), order="F" if by_column else "C")
    gram, product = np.zeros((p + 2, p + 2)), np.empty((p + 2, p + 2))
    for start in range(0, n, size):
        piece = block.take(slice(start, start + size))
        rows = buffer[: len(piece.y)]
        np.subtract(piece.X, shift, out=rows[:, :p])
        np.subtract(piece.y, y_shift, out=rows[:, p])
        if piece.weights is not None:
            rows[:, -1] = 1.0
            rows *= piece.root_weights[:, None]
        gram += np.matmul(rows.T, rows, out=product)
    return gram


def solve_tall(block: Block, scaling: Scaling) -> tuple[Moments, Solution] | None:
    """Decompose through the p x p Gram matrix."""
    n, p = block.X.shape
    shift = np.zeros(p + 1)
    if scaling.has_intercept:
        shift[:p], shift[p] = typical_row(block.X), typical_row(block.y)
    with np.errstate(all="ignore"):
        gram = _shifted_gram(block, shift[:p], shift[p])
    squares = gram.diagonal()
    if not squares.max() < 1e280 or any(
        np.any(block.X[:, j] != shift[j]) for j in np.flatnonzero(squares[:p] < 1e-280)
    ):
        return None  # squares overflowed or underflowed
    sum_weights = float(gram[-1, -1])
    offset = gram[-1, :-1] / sum_weights
    means, offset = None if scaling.has_intercept else offset[:p], offset * scaling.has_intercept
    gram = gram[:-1, :-1]
    gram -= np.outer(sum_weights * offset, offset)
    center, norm = shift + offset, np.sqrt(np.maximum(gram.diagonal(), 0.0))
    columns = Moments(
        scaling,
        n,
        sum_weights,
        sum_log_weights(block),
        center[:p],
        norm[:p],
        center[p],
        norm[p],
        means,
    )

    multiplier = columns.multiplier()
    used = np.flatnonzero(multiplier)
    if len(used) == 0:
        return None
    cross, scaled = (gram[p, :p] * multiplier)[used], gram[:p, :p]
    scaled *= multiplier
    scaled *= multiplier[:, None]
    values, vectors = np.linalg.eigh(scaled if len(used) == p else scaled[np.ix_(used, used)])
    size = values[-1] + sum_weights * np.sum((offset[:p] * multiplier) ** 2)
    if not EPS * size < _RELATIVE_ERROR * values[0]:
        return None
    if values[0] < np.max(columns.round_off * multiplier) ** 2:
        return None  # the last component may be the data's own round-off

    d, vectors = np.sqrt(values[::-1]), vectors[:, ::-1]
    gamma = cross @ vectors / d
    # The difference cancels when the fit is good, so it must pass a bound of its own.
    rss0 = float(norm[p] ** 2 - gamma @ gamma)
    y_size = norm[p] ** 2 + sum_weights * offset[p] ** 2
    if not EPS * (y_size + size * np.sum((gamma / d) ** 2)) < _RELATIVE_ERROR * rss0:
        return None
    del gram, scaled, squares  # lowers the peak memory when p is large
    directions = np.zeros((p, len(d)))
    directions[used] = vectors
    return columns, Solution(d, gamma, rss0, (directions,), "gram")


def solve_wide(scaled: Array, y: Array, rank: int, round_off: float) -> Solution | None:
    """Decompose through the n x n Gram matrix, if the rank is the largest possible one."""
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    if not EPS * values[0] < _RELATIVE_ERROR * values[-1] or values[-1] < round_off**2:
        return None
    d = np.sqrt(values)
    return Solution(d, y @ vectors, 0.0, (scaled.T, vectors / d), "gram")
