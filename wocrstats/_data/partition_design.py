"""A design whose rows stay in Dask, and are encoded anew in each pass."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import DataError
from .encoder import Encoder
from .layout import Layout
from .partition_reader import GROUPS, Chunk, Reader
from .partitions import Partitions, Piece, is_array


class Reduction(NamedTuple):
    """How to summarise some rows, which may be none, and to merge a summary with the next."""

    summarize: Callable[[Chunk], Any]
    merge: Callable[[Any, Any], Any]

    def of(self, chunks: Iterable[Chunk]) -> Any:
        return reduce(self.merge, map(self.summarize, chunks))


@dataclass
class _Encoding:
    """What a worker needs. An Encoder would not do: pickling one drops the caller's lambdas."""

    reader: Reader
    layout: Layout
    kept: tuple[int, ...]

    def _read(self, piece: Piece) -> tuple[Iterator[Chunk], pd.Index]:
        sifted = self.reader.sift(piece)
        index = piece.frame.index[sifted.sieve.keep]
        if piece.number is not None and len(index) != self.kept[piece.number]:
            raise DataError(
                f"The Dask data have changed since the model was built: {len(index)} rows are "
                f"usable where {self.kept[piece.number]} were. Build the model again."
            )
        return sifted.chunks(self.layout), index

    def summarize(self, how: Reduction, piece: Piece) -> Any:
        return how.of(self._read(piece)[0])

    def per_row(self, function: Callable[[Chunk], np.ndarray], labelled: bool, piece: Piece) -> Any:
        chunks, index = self._read(piece)
        values = np.concatenate([function(chunk) for chunk in chunks])
        return pd.Series(values, index) if labelled else values


@dataclass
class PartitionedDesign:
    partitions: Partitions
    reader: Reader
    encoder: Encoder
    kept: tuple[int, ...]  # the rows in use in each partition
    n_missing: int
    notes: list[str]

    def __deepcopy__(self, memo: dict[int, Any]) -> "PartitionedDesign":
        return self  # it never changes, and its terms may hold modules, which cannot be copied

    @property
    def weighted(self) -> bool:
        return "weights" in self.partitions.extras

    @property
    def whole_frame(self) -> Any:
        """The Dask frame, if every one of its rows is in use."""
        table = self.partitions.table
        return table if not is_array(table) and self.kept == self.partitions.lengths else None

    @property
    def _encoding(self) -> _Encoding:
        return _Encoding(self.reader, self.encoder.layout, self.kept)

    def grouped(self, groups: Any) -> "PartitionedDesign":
        return replace(self, partitions=self.partitions.with_extra(GROUPS, groups))

    def reduce(self, how: Reduction) -> Any:
        """Reduce the encoded rows in one pass."""
        return self.partitions.reduce(partial(self._encoding.summarize, how), how.merge)

    def per_row(self, function: Callable[[Chunk], np.ndarray]) -> Any:
        """Return a number for each row in use, lazily: a Series for a frame, else an array."""
        if not is_array(self.partitions.table):
            labelled = partial(self._encoding.per_row, function, True)
            return self.partitions.series(labelled, drops_rows=self.whole_frame is None)
        import dask.array as da

        parts = self.partitions.map(partial(self._encoding.per_row, function, False))
        sized = zip(parts, self.kept, strict=True)
        return da.concatenate([da.from_delayed(part, (n,), float) for part, n in sized])
