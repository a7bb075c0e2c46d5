"""Numerical helpers: the array type, the limits of double precision, and checksums of columns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
EPS = float(np.finfo(float).eps)
TINY = 1e-300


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
