"""Tasks for Dask's scheduler: a map that stays aligned, and a reduction that keeps row order."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any
from uuid import uuid4

import cloudpickle
import dask
import pandas as pd

from ...exceptions import NotAvailableError, WOCRError

_FAN_IN = 4  # a merge holds this many summaries at once


class Opaque:
    """A value that Dask neither searches nor hashes, and that keeps its lambdas in transit."""

    def __init__(self, content: Any, token: str | None = None) -> None:
        self.content, self.token = content, token or uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (cloudpickle.dumps(self.content), self.token)

    def node(self) -> Any:
        """Return the value as one node of a graph, for any number of tasks to share."""
        return dask.delayed(self, name=f"wocr-value-{self.token}", traverse=False)


def _unpack(packed: bytes, token: str) -> Opaque:
    return Opaque(cloudpickle.loads(packed), token)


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
    # Dask joins Parquet files into larger partitions when few columns are read, so a single
    # selection would be partitioned unlike the frame. Two selections make it reuse one read.
    halves = [frame[list(part)] for part in (frame.columns[:1], frame.columns[1:]) if len(part)]
    meta = pd.Series(index=frame._meta.index, dtype=float)
    task = Opaque((function, len(halves)))
    return halves[0].map_partitions(_on_rows, *halves[1:], *others, task=task, meta=meta)


def _on_rows(*parts: Any, task: Opaque) -> pd.Series:
    function, n = task.content
    return function(pd.concat(parts[:n], axis=1), *parts[n:])


def reduce_in_order(summaries: Sequence[Any], merge: Callable[[Any, Any], Any]) -> Any:
    """Compute delayed summaries and merge neighbours in a tree, so that row order is kept.

    A summary may be an error. The earliest is raised, whichever worker finished first.
    """
    how, join = Opaque(merge).node(), dask.delayed(_merge_run, pure=False)
    while len(summaries) > 1:
        starts = range(0, len(summaries), _FAN_IN)
        summaries = [join(how, *summaries[i : i + _FAN_IN]) for i in starts]
    result = summaries[0].compute()
    if isinstance(result, WOCRError):
        raise result
    return result


def _merge_run(merge: Opaque, *summaries: Any) -> Any:
    for summary in summaries:
        if isinstance(summary, WOCRError):
            return summary
    try:
        return reduce(merge.content, summaries)
    except WOCRError as error:
        return error
