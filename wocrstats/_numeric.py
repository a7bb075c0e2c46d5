"""Numerical helpers: the array type, the limits of double precision, and small array routines."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.lapack import dtrtri

Array: TypeAlias = np.ndarray[Any, Any]
EPS = float(np.finfo(float).eps)
TINY = 1e-300
ZERO_WEIGHT = 1e-80  # a smaller weight counts as 0: its lambda stands for infinity
SMALL_MATRIX = 64  # up to this order, a general factorisation is as quick as a tailored one


def spans(length: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, length, size))


def checksums(X: Array) -> Array:
    """Sum each column of X (n, p) in one pass, row i times 1 + i / n.

    A finite sum proves that the column is finite. It changes if rows are edited or reordered.
    """
    multipliers = np.linspace(1.0, 2.0, len(X), endpoint=False)
    with np.errstate(all="ignore"):
        if min(X.strides) == X.itemsize:  # BLAS takes these as they are; others would be copied
            return multipliers @ X
        return np.einsum("i,ij->j", multipliers, X)


def is_constant(values: Array) -> bool:
    """Tell whether finite values (n,) differ by no more than their round-off."""
    low, high = values[values.argmin()], values[values.argmax()]  # quicker than min and max
    return bool(high - low <= 2 * EPS * abs(high))


def lower_inverse(lower: Array) -> Array:
    """Invert a lower triangular matrix by halves, so that nearly all the work is products.

    NumPy has no routine for it, and on a large one SciPy's BLAS threads would compete with NumPy's.
    """
    if len(lower) <= SMALL_MATRIX:
        return dtrtri(lower, lower=True)[0]
    k, found = len(lower) // 2, np.zeros_like(lower)
    found[:k, :k], found[k:, k:] = lower_inverse(lower[:k, :k]), lower_inverse(lower[k:, k:])
    found[k:, :k] = -found[k:, k:] @ (lower[k:, :k] @ found[:k, :k])
    return found


class Secants:
    """The last few steps of L-BFGS (Nocedal and Wright 2006, algorithm 7.4)."""

    def __init__(self) -> None:
        self.pairs = deque[tuple[Array, Array, float]](maxlen=6)
        self.last: tuple[Any, Array] | None = None

    def step(self, point: Any, slope: Array, inverse: Array | None = None) -> Array:
        """Note the gradient at a point, and return the step from it.

        `inverse` is a guess at the Hessian's. By default it is a multiple of I.
        """
        pairs, step, shares = self.pairs, -slope, []
        if self.last is not None:
            move, change = point - self.last[0], slope - self.last[1]
            if (product := float(np.vdot(move, change))) > 0:
                pairs.append((move, change, product))
        self.last = point, slope
        for move, change, product in reversed(pairs):
            shares.append(np.vdot(move, step) / product)
            step -= shares[-1] * change
        if inverse is not None:
            step = inverse @ step
        elif pairs:
            step *= pairs[-1][2] / np.vdot(pairs[-1][1], pairs[-1][1])
        for (move, change, product), share in zip(pairs, reversed(shares), strict=True):
            step += (share - np.vdot(change, step) / product) * move
        return step
