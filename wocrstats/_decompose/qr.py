"""A triangular factor that stands in for any number of rows, and merges with another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._data.blocks import Block, typical_row
from .._numeric import Array


class Triangle(NamedTuple):
    """R of the QR decomposition of sqrt(weights) * [1, [X, Y] - shift]."""

    R: Array  # (at most 1 + p + k, 1 + p + k); only its first column need be triangular
    shift: Array  # (p + k,)
    n_predictors: int
    nobs: int
    sum_log_weights: float


def _qr(matrix: Array) -> Array:
    # On tall blocks this recursive QR is several times faster than the one that NumPy calls.
    from scipy.linalg.lapack import dgeqrt

    size = min(matrix.shape)
    return np.triu(dgeqrt(min(size, 32), matrix, overwrite_a=True)[0][:size])


def triangle_of(block: Block) -> Triangle:
    """Reduce a block, which may be empty, to its factor."""
    (n, p), k = block.X.shape, block.Y.shape[1]
    if n == 0:
        return Triangle(np.zeros((0, 1 + p + k)), np.zeros(p + k), p, 0, 0.0)
    shift = np.append(typical_row(block.X), typical_row(block.Y))
    stacked = np.empty((n, 1 + p + k), order="F")
    stacked[:, 0] = 1.0
    np.subtract(block.X, shift[:p], out=stacked[:, 1:-k])
    stacked[:, -k:] = block.Y - shift[p:]
    if block.weights is not None:
        stacked *= block.root_weights[:, None]
    return Triangle(_qr(stacked), shift, p, n, block.sum_log_weights)


def merge_triangles(first: Triangle, second: Triangle) -> Triangle:
    """Return the factor of both sets of rows."""
    if first.nobs == 0 or second.nobs == 0:
        return first if first.nobs else second
    moved = second.R.copy()
    moved[0, 1:] += moved[0, 0] * (second.shift - first.shift)
    return Triangle(
        _qr(np.vstack([first.R, moved])),
        first.shift,
        first.n_predictors,
        first.nobs + second.nobs,
        first.sum_log_weights + second.sum_log_weights,
    )
