"""The check that a term means the same in every partition, which ``x - x.mean()`` does not."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import NotAvailableError, WOCRError
from ..columns import Values, missing_rows, take_rows
from ..formula import Columns, Expression, gives_alone
from ..messages import show

_MAX_TRIAL_ROWS = 16
_ROUND_OFF = 1e-12  # vectorised functions may round differently at the ends of an array


class TrialRows(NamedTuple):
    """A few rows of a term's columns, to compute it on together with another partition's."""

    expression: Expression
    columns: Columns

    def merge(self, other: "TrialRows") -> "TrialRows":
        """Check the term across partitions, as a column may vary only between them."""
        expression = self.expression
        columns = {c: _stack(self.columns[c], other.columns[c]) for c in expression.columns}
        k, n = (len(part[expression.columns[0]]) for part in (self.columns, columns))
        if not expression.is_elementwise:
            try:
                values = expression.evaluate(columns).values
            except WOCRError as error:  # a row-wise term can be computed for any rows
                raise _whole_column(expression) from error
            _check(expression, self.columns, take_rows(values, slice(k)))
            _check(expression, other.columns, take_rows(values, slice(k, n)))
        rows = np.unique(np.linspace(0, n - 1, _MAX_TRIAL_ROWS).astype(int))
        return TrialRows(expression, _take(columns, rows))


def check_partition(
    expression: Expression, frame: pd.DataFrame, values: Values
) -> TrialRows | None:
    """Refuse a term whose values change on the halves of a partition, or on single rows."""
    if expression.depends_on != "row":
        raise _whole_column(expression)
    if not (n := len(frame)) or expression.code == "_C(_c0)":
        return None
    columns, absent = {c: frame[c] for c in expression.columns}, missing_rows(values)
    # The rows that a statistic of the column is likeliest to touch: ends, gaps and extremes.
    found: list[Any] = [0, n - 1, absent.argmin(), absent.argmax()]
    for column in columns.values():
        gaps = column.isna().to_numpy()
        found.append(gaps.argmax())
        if column.dtype.kind in "iuf" and not gaps.all():
            found += [column.argmin(), column.argmax()]
    singles = np.unique(found)
    if n > 1 and not expression.is_elementwise:
        for rows in (slice(n // 2), slice(n // 2, n), *singles[:, None]):
            _check(expression, columns, take_rows(values, rows), rows)
    return TrialRows(expression, _take(columns, singles))


def _check(
    expression: Expression, columns: Columns, expected: Values, rows: Any = slice(None)
) -> None:
    if not gives_alone(expression, columns, rows, expected, rtol=0, atol=_ROUND_OFF):
        raise _whole_column(expression)


def _take(columns: Columns, rows: Any) -> Columns:
    return {label: column.iloc[rows] for label, column in columns.items()}


def _stack(first: pd.Series, second: pd.Series) -> pd.Series:
    if first.dtype != second.dtype and first.dtype.name == second.dtype.name == "category":
        return pd.concat([first.astype(object), second.astype(object)]).astype("category")
    return pd.concat([first, second])


def _whole_column(expression: Expression) -> NotAvailableError:
    return NotAvailableError(
        f"The term {show(expression.name)} depends on other rows or the whole column, and with "
        "Dask it would see one partition at a time. Compute it as a column of the Dask frame, or "
        "write it with fixed numbers."
    )
