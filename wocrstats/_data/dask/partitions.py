"""A Dask table and the per-row values that go with it, cut at the same rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from ...exceptions import DataError, NotAvailableError, WOCRError
from ..frames import as_array, is_dask
from ..response import match_indexes
from ..rows import RowSelection, is_default, is_name, warn_by_position
from .graph import Opaque, map_rows, reduce_in_order

_SORTS = {"SetIndex", "SortValues"}
_SHUFFLES = {*_SORTS, "Shuffle", "Merge", "JoinRecursive"}


class Partition(NamedTuple):
    """One partition, in a worker's memory."""

    frame: pd.DataFrame
    extras: dict[str, Any]  # an array or a pandas object for each of the per-row values
    number: int | None  # None where Dask may have fused partitions


class _Misaligned(DataError):
    """Partitions that were paired as they came do not hold the same rows."""


def is_array(collection: Any) -> bool:
    return hasattr(type(collection), "chunks")


def checked(collection: Any, what: str) -> Any:
    """Return a handle of our own on a frame or series, or on an array with its rows whole."""
    if not is_array(collection):
        if not hasattr(type(collection), "divisions") or not collection.ndim:
            raise NotAvailableError(
                f"{what} is a Dask {type(collection).__name__}. Pass a Dask DataFrame, Series or "
                "Array, for instance from dask.dataframe.from_delayed."
            )
        return collection.copy()
    if collection.ndim not in (1, 2):
        raise DataError(
            f"{what} has the shape {collection.shape}, but must have one or two dimensions. "
            "Reshape it to one row for each observation."
        )
    if np.isnan(collection.shape[1:]).any():
        raise DataError(f"{what} has an unknown number of columns. Call .compute_chunk_sizes().")
    return collection.copy() if collection.ndim == 1 else collection.rechunk({1: -1}).copy()


def blank(collection: Any) -> Any:
    """Return the collection in memory without any rows."""
    if is_array(collection):
        return np.empty((0, *collection.shape[1:]), collection.dtype)
    return collection._meta


def _parts(collection: Any) -> list[Any]:
    if is_array(collection):
        return list(collection.to_delayed().ravel())
    # Simplifying reads only the columns in use. Optimising would also fuse Parquet files, into
    # partitions that differ from one choice of columns to the next.
    return collection.simplify().to_delayed(optimize_graph=False)


def _has_step(collection: Any, steps: set[str]) -> bool:
    return not is_array(collection) and any(
        type(e).__name__ in steps for e in collection.expr.walk()
    )


def _is_pandas(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def _known_lengths(values: Any) -> tuple[int, ...] | None:
    if not is_dask(values):
        return (len(values),)
    known = is_array(values) and not np.isnan(values.shape[0])
    return tuple(values.chunks[0]) if known else None


@dataclass
class Partitions:
    """The rows of `table`, a Dask frame or matrix, with `extras` matched to them."""

    table: Any
    labels: list[Hashable]  # the frame's columns that are read, or names for all the matrix's
    extras: dict[str, Any] = field(default_factory=dict)  # values, or the name of a column
    lengths: tuple[int, ...] | None = None  # the rows in each partition, once they are known
    cuts: dict[str, tuple[int, ...]] = field(default_factory=dict)  # the same for extras

    def with_extra(self, what: str, values: Any) -> "Partitions":
        if is_dask(values):
            values = checked(values, what)
        elif is_name(values):
            frame = None if is_array(self.table) else blank(self.table)
            RowSelection(0, None, frame).match(
                values, what
            )  # refuses a name that is not a column's
        elif _is_pandas(values):
            values = values.copy()
        else:
            values = np.atleast_1d(as_array(values, what)).copy()
        return replace(self, extras={**self.extras, what: values}, cuts=dict(self.cuts))

    @property
    def reordered(self) -> bool:
        """Whether the rows went through a shuffle, whose order can differ from pass to pass."""
        return _has_step(self.table, _SHUFFLES)

    def joined(self) -> "Partitions":
        """Make a column of each Dask Series that comes from the same frame as the table."""
        if is_array(self.table):
            return self
        from dask.dataframe.dask_expr._expr import are_co_aligned

        table, extras = self.table, dict(self.extras)
        for what, values in self._given().items():
            is_series = is_dask(values) and not is_array(values) and values.ndim == 1
            if is_series and are_co_aligned(table.expr, values.expr):
                extras[what] = f"<{what}>"
                table = table.assign(**{extras[what]: values})
        return replace(self, table=table, extras=extras, cuts=dict(self.cuts))

    def series(self, function: Callable[[Partition], pd.Series], drops_rows: bool) -> Any:
        """Return the function's values as a Dask Series that is aligned with the frame."""
        own = self.joined()
        given = {w: v.compute() if is_dask(v) else v for w, v in own._given().items()}
        # With rows left out, pandas aligns by label, and labels may repeat between files. Reading
        # every column keeps Dask from joining files into one partition.
        table = own.table if drops_rows and not own.table.known_divisions else own._in_use()
        job = own._job(function)
        if not given:
            return map_rows(partial(_visit_rows, job, []), table)
        counter = table[table.columns[0]].map_partitions(_ones, meta=(None, "int64")).cumsum()
        return map_rows(partial(_visit_rows, job, list(given.values())), table, counter)

    def reduce(
        self, summarize: Callable[[Partition], Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        """Summarise each partition and merge the summaries in row order, in one pass."""
        try:
            return reduce_in_order(self.map(summarize, errors_as_values=True), merge)
        except _Misaligned as error:
            if self._given().keys() <= self.cuts.keys():
                raise DataError(str(error)) from None
        self._count()
        return self.reduce(summarize, merge)

    def map(
        self, function: Callable[[Partition], Any], errors_as_values: bool = False
    ) -> list[Any]:
        """Return the function's delayed result for each partition."""
        given = self._given()
        self.lengths = self.lengths or _known_lengths(self.table)
        # Counting rows costs a pass, so partitions that may match are first paired as they are.
        if not all(what in self.cuts or self._may_match(given[what]) for what in given):
            self._count()
        columns = [self._cut(what) if what in self.cuts else _parts(given[what]) for what in given]
        node = Opaque(self._job(function, errors_as_values)).node()
        visit = dask.delayed(_visit, pure=False)
        rows = zip(self._own_parts(), *columns, strict=True)
        return [visit(node, number, *parts) for number, parts in enumerate(rows)]

    def _job(self, function: Callable[[Partition], Any], errors_as_values: bool = False) -> "_Job":
        named = {what: name for what, name in self.extras.items() if is_name(name)}
        starts = None if self.lengths is None else np.cumsum([0, *self.lengths])
        return _Job(function, self.labels, list(self._given()), named, starts, errors_as_values)

    def _own_parts(self) -> list[Any]:
        # Where a sort cuts the rows can depend on which columns are selected after it.
        return _parts(self.table if _has_step(self.table, _SORTS) else self._in_use())

    def _in_use(self) -> Any:
        if is_array(self.table):
            return self.table
        wanted = {*self.labels, *filter(is_name, self.extras.values())}
        return self.table[[label for label in self.table.columns if label in wanted]]

    def _given(self) -> dict[str, Any]:
        return {what: values for what, values in self.extras.items() if not is_name(values)}

    def _may_match(self, values: Any) -> bool:
        if not is_dask(values) or values.npartitions != self.table.npartitions:
            return False
        lengths = _known_lengths(values)
        return lengths is None or self.lengths is None or lengths == self.lengths

    def _count(self) -> None:
        """Find every partition's length and put pandas extras in order, in at most one pass."""

        def lengths(values: Any, known: tuple[int, ...] | None, parts: Callable[[], list]) -> Any:
            return known or _known_lengths(values) or tuple(map(dask.delayed(len), parts()))

        given = self._given()
        loose = [what for what in given if what not in self.cuts and _is_pandas(given[what])]
        # As in memory, the rows of a matrix take the response's labels.
        labelled: Any = given.get("endog") if is_array(self.table) else self.table
        indexes = [labelled.index] if _is_pandas(labelled) else []
        if loose and is_dask(labelled) and not is_array(labelled):
            parts = self._own_parts() if labelled is self.table else _parts(labelled)
            indexes = [part.index for part in parts]
        pending = {w: lengths(v, self.cuts.get(w), partial(_parts, v)) for w, v in given.items()}
        own = lengths(self.table, self.lengths, self._own_parts)
        own, cuts, indexes = dask.compute(own, pending, indexes)
        for what in loose if indexes else ():
            given[what] = self._in_order(given[what], what, indexes)
            cuts[what] = (len(given[what]),)
        for what, found in cuts.items():
            if sum(found) != sum(own):
                raise DataError(
                    f"{what} has {sum(found)} rows, but the predictors have {sum(own)}. Give one "
                    "value for each row."
                )
        self.lengths, self.cuts, self.extras = own, cuts, self.extras | given

    def _in_order(self, values: Any, what: str, indexes: list[pd.Index]) -> Any:
        """Return a pandas object's values for the rows that have these labels."""
        filled = [index for index in indexes if len(index)] or indexes
        index = filled[0].append(filled[1:])
        if values.index.equals(index):
            if index.is_unique or not _has_step(self.table, _SORTS):  # ties have no fixed order
                return values
            found = None
        elif len(filled) > 1 and all(map(is_default, filled)) and is_default(values.index):
            found = None  # labels that start again in each partition, as in files, name no row
        elif what == "endog" and len(values) != len(index):
            return values  # its length is reported
        elif what == "endog":
            try:
                found = match_indexes(values.index, index)
            except DataError:
                if self.reordered or not is_default(values.index):
                    raise
                warn_by_position("endog has the default index, and the Dask frame has another")
                found = None
        else:
            found = RowSelection(len(index), index).locate(values.index, what)
        if found is None and self.reordered:
            raise DataError(
                f"The Dask rows were sorted or shuffled, and the index of {what} does not tell "
                f"where its rows went. Make {what} a column of the frame before that step."
            )
        return values.to_numpy() if found is None else values.iloc[found].set_axis(index)

    def _cut(self, what: str) -> list[Any]:
        """Return an extra's delayed values for each of the table's partitions."""
        values = self.extras[what]
        edges = np.cumsum([0, *(self.lengths or ())]).tolist()
        spans = list(zip(edges[:-1], edges[1:], strict=True))
        if not is_dask(values):
            return [Opaque(_slice(values, *span)).node() for span in spans]
        parts, own = _parts(values), np.cumsum([0, *self.cuts[what]])
        cut, join = [], dask.delayed(_join, pure=False)
        for start, stop in spans:
            first = min(int(np.searchsorted(own, start, "right")), len(parts)) - 1
            last = max(int(np.searchsorted(own, stop, "left")), first + 1)
            offset = int(own[first])
            cut.append(join(start - offset, stop - offset, *parts[first:last]))
        return cut


def _slice(values: Any, start: int, stop: int) -> Any:
    return values[start:stop] if isinstance(values, np.ndarray) else values.iloc[start:stop]


def _join(start: int, stop: int, *parts: Any) -> Any:
    filled = [part for part in parts if len(part)] or [parts[0]]
    if len(filled) == 1:
        return _slice(filled[0], start, stop)
    if isinstance(filled[0], np.ndarray):
        return np.concatenate([as_array(part, "A chunk") for part in filled])[start:stop]
    return pd.concat(filled).iloc[start:stop]


@dataclass
class _Job:
    """What a worker needs to make a `Partition` of its arguments and apply the function."""

    function: Callable[[Partition], Any]
    labels: list[Hashable]
    given: list[str]
    named: dict[str, Hashable]
    starts: np.ndarray | None
    errors_as_values: bool

    def partition(self, number: int | None, table: Any, others: Sequence[Any]) -> Partition:
        extras = dict(zip(self.given, others, strict=True))
        for what, values in extras.items():
            both_indexed = isinstance(table, pd.DataFrame) and hasattr(values, "iloc")
            if len(values) != len(table):
                raise _Misaligned(
                    f"{what} has {len(values)} rows, but the predictors have {len(table)}. Give "
                    "one value for each row, and keep the data unchanged while they are in use."
                )
            if both_indexed and len(table) and not values.index.equals(table.index):
                try:
                    extras[what] = values.iloc[match_indexes(values.index, table.index)]
                except DataError:
                    raise _Misaligned(
                        f"{what} and the predictors have different indexes, and a Dask Series is "
                        f"not matched across partitions. Make {what} a column of the same frame, "
                        "or .compute() it."
                    ) from None
        if not isinstance(table, pd.DataFrame):
            start = 0 if self.starts is None or number is None else int(self.starts[number])
            index = pd.RangeIndex(start, start + len(table))
            table = pd.DataFrame(as_array(table, "exog"), index, self.labels, copy=False)
            extras = {w: v.set_axis(index) if _is_pandas(v) else v for w, v in extras.items()}
        extras |= {what: table[name] for what, name in self.named.items()}
        return Partition(table, extras, number)


def _ones(part: pd.Series) -> pd.Series:
    return pd.Series(1, part.index, dtype="int64")


def _visit_rows(job: _Job, given: list[Any], table: pd.DataFrame, counter: Any = ()) -> Any:
    """Visit consecutive rows, whose `counter` runs from 1 over the whole frame."""
    stop = int(counter.iloc[-1]) if len(counter) else 0
    others = [_slice(values, stop - len(table), stop) for values in given]
    return job.function(job.partition(None, table, others))


def _visit(task: Opaque, number: int, table: Any, *others: Any) -> Any:
    job: _Job = task.content
    others = tuple(part.content if isinstance(part, Opaque) else part for part in others)
    try:
        return job.function(job.partition(number, table, others))
    except WOCRError as error:
        # A row's label may not find it, since each partition's index can start again at 0.
        located = type(error)(f"{error} (Found in partition {number}.)")
        if job.errors_as_values:
            return located
        raise located from error
