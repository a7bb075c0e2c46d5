"""A function of the encoded rows, applied lazily to new rows that are in Dask."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from .encoder import Encoder
from .expressions import Expression
from .partition_graph import Parcel, check_portable, map_rows
from .partition_probe import probe
from .partitions import blank, checked, is_array


def map_new_rows(encoder: Encoder, new: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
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
    for expression in _expressions(encoder):
        check_portable(expression, expression.name)
    # The encoder goes in pieces, since pickling it whole drops the caller's lambdas.
    parcel = Parcel(([getattr(encoder, field.name) for field in fields(encoder)], function))
    if is_array(new):
        return new.map_blocks(_apply, parcel, drop_axis=1, meta=np.zeros(0))
    wanted = set(labels)
    if wanted and wanted <= set(new.columns) and new.columns.is_unique:
        new = new[[label for label in new.columns if label in wanted]]
        return map_rows(partial(_apply, parcel=parcel), new)
    return new.map_partitions(_apply, parcel, meta=pd.Series(index=blank(new).index, dtype=float))


def _expressions(encoder: Encoder) -> list[Expression]:
    sources = (factor.source for factor in encoder.layout.factors)
    return [source for source in sources if isinstance(source, Expression)]


def _apply(rows: Any, parcel: Parcel) -> Any:
    pieces, function = parcel.content
    encoder, values = Encoder(*pieces), np.zeros(0)
    if len(rows):
        values = function(encoder.transform(rows)[0])
        for expression in _expressions(encoder):  # a fit in memory only warns of these
            table = encoder.inputs.table(rows)[0]
            if isinstance(table, np.ndarray):
                table = pd.DataFrame(table, columns=encoder.inputs.labels).infer_objects()
            columns = {label: table[label] for label in expression.columns}
            probe(expression, columns, expression.evaluate(columns))
    return pd.Series(values, rows.index) if isinstance(rows, pd.DataFrame) else values
