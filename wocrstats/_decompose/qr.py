"""A triangular factor that stands in for any number of rows, and merges with another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numeric import Array
from .blocks import Block


def typical_row(values: Array) -> Array:
    """Return a value near each column's centre that is one of the column's own.

    Subtracting it is exact for a constant column and for one like 1e9 +- 1.
    """
    sample = np.sort(values[:: max(len(values) // 31, 1)], axis=0)
    return sample[len(sample) // 2]


class Triangle(NamedTuple):
    """R of the QR decomposition of sqrt(weights) * [1, X - shift, y - shift]."""

    triangle: Array  # (at most p + 2, p + 2)
    shift: Array  # (p + 1,)
    nobs: int
    sum_log_weights: float


def _triangle(matrix: Array) -> Array:
    # On tall blocks this recursive QR is several times faster than the one that NumPy calls.
    from scipy.linalg.lapack import dgeqrt

    size = min(matrix.shape)
    return np.triu(dgeqrt(min(size, 32), matrix, overwrite_a=True)[0][:size])


def factorize(block: Block) -> Triangle:
    """Reduce a block, which may be empty, to its factor."""
    n, p = block.X.shape
    if n == 0:
        return Triangle(np.zeros((0, p + 2)), np.zeros(p + 1), 0, 0.0)
    shift = np.append(typical_row(block.X), typical_row(block.y))
    stacked = np.empty((n, p + 2), order="F")
    stacked[:, 0] = 1.0
    np.subtract(block.X, shift[:-1], out=stacked[:, 1:-1])
    stacked[:, -1] = block.y - shift[-1]
    if block.weights is not None:
        stacked *= block.root_weights[:, None]
    return Triangle(_triangle(stacked), shift, n, sum_log_weights(block))


def merge_factors(first: Triangle, second: Triangle) -> Triangle:
    """Return the factor of both sets of rows."""
    if first.nobs == 0 or second.nobs == 0:
        return first if first.nobs else second
    moved = second.triangle.copy()
    moved[0, 1:] += moved[0, 0] * (second.shift - first.shift)
    return Triangle(
        _triangle(np.vstack([first.triangle, moved])),
        first.shift,
        first.nobs + second.nobs,
        first.sum_log_weights + second.sum_log_weights,
    )


def sum_log_weights(block: Block) -> float:
    return 0.0 if block.weights is None else float(np.log(block.weights).sum())
