"""A function of the encoded rows, applied lazily to new rows that are in Dask."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import DataError
from ..encoder import Encoder
from ..formula import check_partition
from .graph import Opaque, check_portable, map_rows
from .partitions import blank, checked, is_array


def map_new_rows(
    encoder: Encoder, new: Any, function: Callable[[np.ndarray], np.ndarray], unseen: str = "raise"
) -> Any:
    """Return the function's value at each row: a Dask Series for a frame, else a Dask array."""
    new, labels = checked(new, "The new data"), encoder.inputs.labels
    if new.ndim == 1 and is_array(new):
        new = new[:, None] if len(labels) == 1 else checked(new[None, :], "The new data")
    elif new.ndim == 1:
        if len(labels) > 1:
            raise DataError(
                f"The new data are one Dask Series, but the model takes {len(labels)} columns. "
                "Pass a Dask DataFrame."
            )
        new = new.to_frame(labels[0])
    encoder.inputs.table(blank(new))  # a wrong column is reported now, not on compute()
    for expression in encoder.layout.expressions:
        check_portable(expression, expression.name)
    # The encoder goes in pieces, since pickling it whole drops the caller's lambdas.
    task = Opaque(([getattr(encoder, field.name) for field in fields(encoder)], function, unseen))
    if is_array(new):
        return new.map_blocks(_apply, task, drop_axis=1, meta=np.zeros(0))
    wanted = set(labels)
    if wanted and wanted <= set(new.columns) and new.columns.is_unique:
        new = new[[label for label in new.columns if label in wanted]]
        return map_rows(partial(_apply, task=task), new)
    return new.map_partitions(_apply, task, meta=pd.Series(index=blank(new).index, dtype=float))


def _apply(rows: Any, task: Opaque) -> Any:
    pieces, function, unseen = task.content
    encoder, values = Encoder(*pieces), np.zeros(0)
    if len(rows):
        table, index = encoder.inputs.table(rows)
        values = function(encoder.encode(table, index, unseen).X)
        # A fit in memory only warns of terms that read other rows.
        if doubtful := [e for e in encoder.layout.expressions if not e.is_elementwise]:
            frame = encoder.inputs.as_frame(table)
            for expression in doubtful:
                found = expression.evaluate({c: frame[c] for c in expression.columns})
                check_partition(expression, frame, found.values)
    return pd.Series(values, rows.index) if isinstance(rows, pd.DataFrame) else values


def side_by_side(columns: list[Any], names: list[str]) -> Any:
    """Join lazy values of the same rows into a Dask frame, or for arrays into a matrix."""
    if is_array(columns[0]):
        import dask.array as da

        return da.stack(columns, axis=1, allow_unknown_chunksizes=True)
    return columns[0].to_frame(names[0]).assign(**dict(zip(names[1:], columns[1:], strict=True)))
