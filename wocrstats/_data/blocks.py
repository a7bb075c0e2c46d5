"""Training rows, visited a block at a time so that no pass needs a second copy of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._numeric import Array, checksums, spans
from ..exceptions import DataError

Summary = TypeVar("Summary")

_BLOCK_CELLS = 1 << 18


class Block(NamedTuple):
    """Consecutive rows of the data."""

    X: Array  # (k, p)
    y: Array  # (k,), or a column for each response
    weights: Array | None = None  # (k,)
    groups: Array | None = None  # (k,) cluster labels; two ways are the real and imaginary parts

    def take(self, which: Array | slice) -> Block:
        weights = None if self.weights is None else self.weights[which]
        groups = None if self.groups is None else self.groups[which]
        return Block(self.X[which], self.y[which], weights, groups)

    @property
    def root_weights(self) -> Array:
        return np.ones(len(self.y)) if self.weights is None else np.sqrt(self.weights)

    @property
    def sum_log_weights(self) -> float:
        return 0.0 if self.weights is None else float(np.log(self.weights).sum())

    @property
    def Y(self) -> Array:
        """The responses as columns."""
        return self.y[:, None] if self.y.ndim == 1 else self.y

    def split(self) -> Iterator[Block]:
        """Yield pieces that are small in memory, yet much taller than wide where they can be."""
        n, p = self.X.shape
        size = max(_BLOCK_CELLS // max(p, 1), 4 * p)
        return map(self.take, spans(n, size))


class Rows(Protocol):
    """Anything that can summarise its blocks and merge the summaries, in row order."""

    def reduce(
        self, summarize: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary: ...

    def in_memory(self, purpose: str) -> Block:
        """Return all rows at once, or refuse, naming `purpose`."""

    def of_response(self, column: int) -> Rows:
        """Return the same rows with one of their several responses."""


class ArrayRows:
    """Rows held in memory. A borrowed matrix is checked for changes before each later use."""

    def __init__(self, block: Block, borrowed_sums: Array | None = None) -> None:
        self.block, self._sums = block, borrowed_sums

    def of_response(self, column: int) -> ArrayRows:
        rows = copy.copy(self)
        rows.block = self.block._replace(y=self.block.y[:, column])
        return rows

    def in_memory(self, purpose: str) -> Block:
        if self._sums is not None:
            typical = np.abs(self.block.X[:64]).max(axis=0) * np.sqrt(len(self.block.y))
            round_off = 1e-13 * (np.abs(self._sums) + typical)
            if not np.all(np.abs(checksums(self.block.X) - self._sums) <= round_off):
                raise DataError(
                    f"Cannot compute {purpose}: the predictors were changed in place after the "
                    "model was built, and large data are not copied. Build the model again, or "
                    "give it a copy."
                )
        return self.block

    def reduce(
        self, summarize: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        return reduce(merge, map(summarize, self.in_memory("a pass over the rows").split()))


class SomeRows(ArrayRows):
    """Some of a block's rows, which are copied only if they are read."""

    def __init__(self, whole: Block, which: Array) -> None:
        self._whole, self._which, self._sums = whole, which, None

    @cached_property
    def block(self) -> Block:  # type: ignore[override]
        return self._whole.take(self._which)


def typical_row(values: Array) -> Array:
    """Return a value near each column's centre that is one of the column's own.

    Subtracting it is exact for a constant column and for one like 1e9 +- 1.
    """
    sample = np.sort(values[:: max(len(values) // 31, 1)], axis=0)
    return sample[len(sample) // 2]
