"""Fill the predictors' gaps from some of the rows, so that a fold learns nothing from the rest."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._data import Encoder, as_frame, is_table
from .._numeric import Array
from ..exceptions import DataError, NotAvailableError
from .sample import Sample


def _filled(table: Any, encoder: Encoder, rows: Array | slice) -> Any:
    """Give each gap its column's median over these rows, or its commonest level."""
    frame = as_frame(table, "data").copy() if is_table(table) else pd.DataFrame(table, copy=True)
    coded = {label for x in encoder.layout.factors if x.levels is not None for label in x.columns}
    used = {*encoder.inputs.labels} - {*encoder.response.columns} if is_table(table) else {*frame}
    for label in frame.columns[frame.isna().any() & frame.columns.isin(used)]:
        if (known := (column := frame[label]).iloc[rows].dropna()).empty:
            raise DataError(f"{label!r} is missing in all of a fold's training rows. Leave it out.")
        if pd.api.types.infer_dtype(known) not in ("floating", "integer", "mixed-integer-float"):
            value = known.value_counts().idxmax()
        elif label in coded:  # a mean of the middle two would be no level
            value = known.sort_values().iloc[(len(known) - 1) // 2]
        else:
            column, value = column.astype("Float64").astype(float), known.median()
        frame[label] = column.where(column.notna(), value)
    return frame if is_table(table) else frame.to_numpy().reshape(np.shape(table))


def with_gaps_filled(sample: Sample) -> Sample:
    """Read the data again with their incomplete rows, whose gaps each fold then fills anew."""
    if (source := sample.source) is None:
        raise NotAvailableError(
            "impute needs the rows that were dropped, which are not kept of loaded results, or of "
            "Dask or sparse data. Build the model again, from a DataFrame."
        )
    found = source.read(_filled(source.table, sample.encoder, slice(None)))
    used = found.align(np.arange(len(source.table)), "impute")
    if len(used) < len(source.table):  # a row that is not in use has no part in the medians
        found = source.read(_filled(source.table, sample.encoder, used))

    def imputer(train: Array) -> Array:
        table = _filled(source.table, sample.encoder, used[train])
        return found.encoder.transform(table, "nan")[0][used]

    found.imputer, found.source = imputer, source
    return found
