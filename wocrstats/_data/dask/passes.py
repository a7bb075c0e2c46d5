"""A design whose rows stay in Dask, and are encoded anew in each pass."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._note import Note
from ..._numeric import spans
from ...exceptions import DataError, NotAvailableError
from ..blocks import Block
from ..columns import Labels, read_labels
from ..design import ModelFrame, Variables
from ..encoder import Encoder
from ..layout import Layout
from ..messages import show
from ..response import read_endog
from ..rows import RowFilter, RowSelection
from .partitions import Partition, Partitions, is_array

_GROUPS = "cov_kwds['groups']"
_CHUNK_CELLS = 1 << 18


class Reduction(NamedTuple):
    """How to summarise some rows, which may be none, and to merge a summary with the next."""

    summarize: Callable[[Block], Any]
    merge: Callable[[Any, Any], Any]

    def of(self, chunks: Iterable[Block]) -> Any:
        return reduce(self.merge, map(self.summarize, chunks))


def read_partition(variables: Variables, missing: str, part: Partition) -> ModelFrame:
    frame, extras = part.frame, part.extras
    rows = RowFilter(RowSelection(len(frame), frame.index), extras.get("weights"), missing)
    y = (
        read_endog(extras["endog"], several=bool(variables.spec.response.parts))[0]
        if "endog" in extras
        else None
    )
    data = variables.read(frame, rows, y, whole=False)
    variables.check(data)
    return data


def chunks(data: ModelFrame, layout: Layout, groups: Any = None) -> Iterator[Block]:
    """Encode the rows in use a few at a time, since dummies can outgrow the partition."""
    used, weights, p = np.flatnonzero(data.rows.keep), data.rows.weights, len(layout.names)
    y = data.y
    if isinstance(y, Labels):  # then no row is in use
        y = np.zeros(0)
    y = y.ravel() if y.shape[1:] == (1,) else y
    if not len(used):
        yield Block(np.zeros((0, p)), y[:0], None, None if groups is None else np.zeros(0))
        return
    groups = None if groups is None else _cluster_labels(groups, used, data.index)
    size = max(_CHUNK_CELLS // p, 4 * p)  # a chunk must be taller than the factor that it becomes
    for span in spans(len(used), size):
        rows = span if len(used) == len(data.index) else used[span]
        yield Block(
            data.matrix(layout, rows),
            y[rows],
            None if weights is None else weights[rows],
            None if groups is None else groups[span],
        )


def _cluster_labels(given: Any, used: np.ndarray, index: pd.Index) -> np.ndarray:
    """Return labels that can be sorted and mean the same in every partition."""
    if given.ndim == 2 and given.shape[1] != 1:
        raise NotAvailableError(
            f"{_GROUPS} has {given.shape[1]} columns. On Dask, give one label for each row."
        )
    column = pd.DataFrame(given).iloc[used, 0]
    if (absent := column.isna().to_numpy()).any():
        raise DataError(
            f"{_GROUPS} is missing in row {show(index[used[absent][0]])} of the fit. Fill it in or "
            "remove those rows."
        )
    labels = np.asarray(column)
    if labels.dtype.kind != "O":
        return labels
    found = read_labels(labels, _GROUPS)
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in found.levels)
    return np.array([repr(level) for level in whole])[found.codes]


@dataclass
class PartitionEncoder:
    """Encodes a partition in a worker. Unlike a pickled `Encoder`, it keeps a user's lambdas."""

    variables: Variables
    missing: str
    layout: Layout
    n_used: tuple[int, ...]  # the rows in use in each partition
    response: int | None = None  # the one to read, of several
    run: int | None = None  # the length of the runs of rows that stand for clusters

    def _read(self, part: Partition) -> tuple[Iterator[Block], pd.Index]:
        data = read_partition(self.variables, self.missing, part)
        index = data.index[data.rows.keep]
        if part.number is not None and len(index) != self.n_used[part.number]:
            raise DataError(
                f"The Dask data have changed since the model was built: {len(index)} rows are "
                f"usable where {self.n_used[part.number]} were. Build the model again."
            )
        if self.response is not None:
            assert isinstance(data.y, np.ndarray)
            data.y = data.y[:, self.response]
        groups = part.extras.get(_GROUPS)
        if self.run is not None:
            groups = (
                sum(self.n_used[: part.number or 0]) + data.rows.keep.cumsum() - 1
            ) // self.run
        return chunks(data, self.layout, groups), index

    def summarize(self, how: Reduction, part: Partition) -> Any:
        return how.of(self._read(part)[0])

    def per_row(self, function: Callable[[Block], Any], labelled: bool, part: Partition) -> Any:
        encoded, index = self._read(part)
        values = np.concatenate([function(chunk) for chunk in encoded])
        return pd.Series(values, index) if labelled else values


@dataclass
class PartitionedDesign:
    """The counterpart of `Design` for Dask data: it makes passes instead of holding a matrix."""

    partitions: Partitions
    worker: PartitionEncoder
    encoder: Encoder
    n_missing: int
    notes: list[Note]

    def __deepcopy__(self, memo: dict[int, Any]) -> "PartitionedDesign":
        return self  # it never changes, and its terms may hold modules, which cannot be copied

    @property
    def weighted(self) -> bool:
        return "weights" in self.partitions.extras

    @property
    def whole_frame(self) -> Any:
        """The Dask frame, if every one of its rows is in use."""
        table, all_used = self.partitions.table, self.worker.n_used == self.partitions.lengths
        return table if all_used and not is_array(table) else None

    def of_response(self, column: int) -> "PartitionedDesign":
        return replace(self, worker=replace(self.worker, response=column))

    def grouped(self, groups: Any) -> "PartitionedDesign":
        return replace(self, partitions=self.partitions.with_extra(_GROUPS, groups))

    def in_runs(self, length: int) -> "PartitionedDesign":
        return replace(self, worker=replace(self.worker, run=length))

    def reduce(self, how: Reduction) -> Any:
        """Reduce the encoded rows in one pass."""
        return self.partitions.reduce(partial(self.worker.summarize, how), how.merge)

    def per_row(self, function: Callable[[Block], np.ndarray]) -> Any:
        """Return a number for each row in use, lazily: a Series for a frame, else an array."""
        labelled = not is_array(self.partitions.table)
        task = partial(self.worker.per_row, function, labelled)
        if labelled:
            return self.partitions.series(task, drops_rows=self.whole_frame is None)
        import dask.array as da

        sized = zip(self.partitions.map(task), self.worker.n_used, strict=True)
        return da.concatenate([da.from_delayed(part, (n,), float) for part, n in sized])
