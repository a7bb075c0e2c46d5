"""Work for Dask's scheduler: parcels that reach workers whole, a map and an ordered reduction."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any
from uuid import uuid4

import cloudpickle
import dask
import pandas as pd

from ..exceptions import NotAvailableError, WOCRError

_FAN_IN = 4  # a merge holds this many summaries at once


class Parcel:
    """A value that Dask neither searches nor hashes, and that keeps its lambdas in transit."""

    def __init__(self, content: Any, token: str | None = None) -> None:
        self.content, self.token = content, token or uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (cloudpickle.dumps(self.content), self.token)

    def node(self) -> Any:
        """Return the parcel as one node of a graph, for any number of tasks to share."""
        return dask.delayed(self, name=f"wocr-parcel-{self.token}", traverse=False)


def _unpack(packed: bytes, token: str) -> Parcel:
    return Parcel(cloudpickle.loads(packed), token)


def check_portable(value: Any, term: str) -> None:
    try:
        cloudpickle.dumps(value)
    except Exception as error:
        raise NotAvailableError(
            f"The term {term!r} uses an object that cannot be sent to Dask's workers ({error}). "
            "Define the function in a module that they can import, or compute the term as a "
            "column of the data."
        ) from error


def map_rows(function: Callable[..., pd.Series], frame: Any, *others: Any) -> Any:
    """Return a Series of floats that Dask keeps aligned with the frame and with its relatives."""
    # Dask fuses Parquet files by the share of their columns that is read. Two selections make it
    # share one read with any other use of the frame, where one would be cut in its own way.
    halves = [frame[list(part)] for part in (frame.columns[:1], frame.columns[1:]) if len(part)]
    meta = pd.Series(index=frame._meta.index, dtype=float)
    parcel = Parcel((function, len(halves)))
    return halves[0].map_partitions(_on_rows, *halves[1:], *others, parcel=parcel, meta=meta)


def _on_rows(*parts: Any, parcel: Parcel) -> pd.Series:
    function, n = parcel.content
    return function(pd.concat(parts[:n], axis=1), *parts[n:])


def reduce_in_order(summaries: Sequence[Any], merge: Callable[[Any, Any], Any]) -> Any:
    """Compute delayed summaries and merge neighbours in a tree, so that row order is kept.

    A summary may be an error. The earliest is raised, whichever worker finished first.
    """
    how, join = Parcel(merge).node(), dask.delayed(_merge_run, pure=False)
    while len(summaries) > 1:
        starts = range(0, len(summaries), _FAN_IN)
        summaries = [join(how, *summaries[i : i + _FAN_IN]) for i in starts]
    result = summaries[0].compute()
    if isinstance(result, WOCRError):
        raise result
    return result


def _merge_run(merge: Parcel, *summaries: Any) -> Any:
    for summary in summaries:
        if isinstance(summary, WOCRError):
            return summary
    try:
        return reduce(merge.content, summaries)
    except WOCRError as error:
        return error
