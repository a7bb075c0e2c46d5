"""New rows of any kind, matched to the columns that a model was fitted on."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from .columns import UNSEEN, find_labels
from .frames import as_array, as_frame, check_unique, is_table
from .messages import counted, listing
from .misread import explain_absent


@dataclass
class InputColumns:
    """The columns that new rows must have."""

    labels: list[Hashable]
    named: bool = True  # False if the labels are ours, because the fit was to an array
    ordered: bool = True  # False if the formula and the frame had them in different orders
    ones_at: int | None = None  # where the training data had the intercept's column

    def table(self, new: Any) -> tuple[pd.DataFrame | np.ndarray, pd.Index | None]:
        """Return a frame with every label, or an array in their order, and the row index."""
        if isinstance(new, pd.Series):
            new = self._from_series(new)
        if not is_table(new):
            return self._by_position(as_array(new, "The new data")), None
        frame = as_frame(new, "The new data")
        present = set(frame.columns.tolist())
        absent = [label for label in self.labels if label not in present]
        if absent and self.named:
            frame, absent = self._with_own_labels(frame, absent)
        if not absent:
            if not frame.columns.is_unique:
                frame = frame.loc[:, frame.columns.isin(self.labels)]
                check_unique(frame.columns)
            return frame, frame.index
        if not self.named and len(absent) == len(self.labels):
            return self._by_position(frame.to_numpy()), frame.index
        needed = set(self.labels)
        unused = [label for label in frame.columns.tolist() if label not in needed]
        hint = explain_absent(absent[0], unused) if len(unused) > 1 else "Add it."
        if len(unused) == 1:
            hint = f"They have {listing(unused)}, which the model does not use."
        raise DataError(f"The new data lack the column {listing(absent)}. {hint}")

    def _with_own_labels(
        self, frame: pd.DataFrame, absent: list[Hashable]
    ) -> tuple[pd.DataFrame, list[Hashable]]:
        """Rename the columns that differ only in type from absent ones, as "850" does from 850."""
        columns, needed = frame.columns.tolist(), set(self.labels)
        for i, at in enumerate(find_labels(columns, absent)):
            if at != UNSEEN and columns[i] not in needed:
                columns[i] = absent[at]
        frame.columns = pd.Index(columns, dtype=object, tupleize_cols=False)
        return frame, [label for label in absent if label not in frame.columns]

    def as_frame(self, table: pd.DataFrame | np.ndarray) -> pd.DataFrame:
        """Give an array from `table` its column names, and each column its own dtype."""
        if isinstance(table, pd.DataFrame):
            return table
        labels = pd.Index(self.labels, dtype=object, tupleize_cols=False)
        return pd.DataFrame(table, columns=labels).infer_objects()

    def _from_series(self, series: pd.Series) -> pd.DataFrame:
        """Read a Series as one row, or as the column of a model that has only one."""
        if len(self.labels) == 1:
            (label,) = self.labels
            # The label 0 in a default index is a row number, not a column's name.
            is_row = label in series.index.tolist() and series.name != label
            if not is_row or (not isinstance(label, str) and series.name is None):
                return series.to_frame(label)
        name = 0 if series.name is None else series.name
        index = pd.Index([name])
        row = pd.DataFrame(series.to_numpy()[None, :], index=index, columns=series.index)
        return row.infer_objects()

    def _by_position(self, array: np.ndarray) -> np.ndarray:
        p = len(self.labels)
        if not self.ordered:
            raise DataError(
                f"The new data have no column names, and the formula uses {listing(self.labels)} "
                "in another order than the data had them. Pass a DataFrame or a dict."
            )
        if array.ndim < 2:
            array = array.reshape(-1, 1) if p == 1 else array.reshape(1, -1)
        if self.ones_at is not None and array.shape[1] == p + 1:
            ones = array[:, self.ones_at]
            if (ones[~pd.isna(ones)] == 1).all():
                return without_column(array, self.ones_at)
            raise DataError(
                f"The column at position {self.ones_at} was 1 in every training row, so it was "
                "taken for the intercept, but it is not 1 in every new row. Its effect is unknown. "
                "Leave it out of the new data, or fit to rows in which it varies."
            )
        if array.shape[1] != p:
            raise DataError(
                f"The new data have {counted(array.shape[1], 'column')}, but the model takes {p}: "
                f"{listing(self.labels)}. Pass those, in that order, with one row for each case."
            )
        return array


def without_column(array: np.ndarray, j: int) -> np.ndarray:
    """Remove a column, without a copy if it is at either end."""
    if j == 0:
        return array[:, 1:]
    return array[:, :-1] if j == array.shape[1] - 1 else np.delete(array, j, axis=1)
