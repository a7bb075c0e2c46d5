"""Tests that a term gives each row the same value whichever other rows it is computed with.

A term that fails, such as ``x - x.mean()``, would mean something else in each partition.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import NotAvailableError, WOCRError
from .columns import Labels, Values, missing_rows, take_rows
from .expressions import Expression
from .messages import show

_MOST_WITNESSES = 16


class Witness(NamedTuple):
    """A few rows of a term's columns, and the values that they had in their own partitions."""

    expression: Expression
    columns: dict[Hashable, pd.Series]
    values: np.ndarray  # (k, width) numbers, or (k, 1) labels as objects


def probe(
    expression: Expression, columns: Mapping[Hashable, pd.Series], values: Values
) -> Witness | None:
    """Compute the term again on parts of one partition, and refuse it if anything changes."""
    if expression.reach != "row":
        raise _whole_column(expression)
    absent = missing_rows(values)
    if expression.code == "_C(_c0)" or not len(absent):
        return None
    own = {label: columns[label] for label in expression.columns}
    n, telling = len(absent), _telling_rows(own, absent)
    for rows in (np.arange(n // 2), np.arange(n // 2, n), *telling[:, None]):
        if len(rows):
            _verify(Witness(expression, _take(own, rows), _plain(take_rows(values, rows))))
    return Witness(expression, _take(own, telling), _plain(take_rows(values, telling)))


def confront(first: Witness | None, second: Witness | None) -> Witness | None:
    """Compute the term on rows of two partitions, as a column may vary only between them."""
    if first is None or second is None:
        return first or second
    columns = {
        label: _stack(column, second.columns[label]) for label, column in first.columns.items()
    }
    # Rows with no value at all say nothing of the term's width or kind.
    filled = [w.values for w in (first, second) if not pd.isna(w.values).all()] or [first.values]
    if filled[0].shape[1] != filled[-1].shape[1]:
        raise _whole_column(first.expression)
    values = np.vstack(
        [
            np.full((len(w.values), filled[0].shape[1]), np.nan, filled[0].dtype)
            if pd.isna(w.values).all()
            else w.values
            for w in (first, second)
        ]
    )
    _verify(Witness(first.expression, columns, values))
    rows = np.unique(np.linspace(0, len(values) - 1, _MOST_WITNESSES).astype(int))
    return Witness(first.expression, _take(columns, rows), values[rows])


def _telling_rows(columns: dict[Hashable, pd.Series], absent: np.ndarray) -> np.ndarray:
    """Return the rows that a statistic of the column is likeliest to touch."""
    rows: list[Any] = [0, len(absent) - 1, absent.argmin(), absent.argmax()]
    for column in columns.values():
        gaps = column.isna().to_numpy()
        rows.append(gaps.argmax())
        if column.dtype.kind in "iuf" and not gaps.all():
            rows += [column.argmin(), column.argmax()]
    return np.unique(rows)


def _take(columns: dict[Hashable, pd.Series], rows: np.ndarray) -> dict[Hashable, pd.Series]:
    return {label: column.iloc[rows] for label, column in columns.items()}


def _stack(first: pd.Series, second: pd.Series) -> pd.Series:
    if first.dtype != second.dtype and first.dtype.name == second.dtype.name == "category":
        return pd.concat([first.astype(object), second.astype(object)]).astype("category")
    return pd.concat([first, second])


def _plain(values: Values) -> np.ndarray:
    if isinstance(values, Labels):
        return np.fromiter([*values.levels, None], dtype=object)[values.codes, None]
    return values.reshape(len(values), -1)


def _verify(witness: Witness) -> None:
    expression, columns, expected = witness
    try:
        found = _plain(expression.evaluate(columns))
    except WOCRError as error:  # a row-wise term can be computed for any rows
        raise _whole_column(expression) from error
    absent = pd.isna(expected)
    if absent.all() and pd.isna(found).all():
        return
    if found.shape != expected.shape or (pd.isna(found) != absent).any():
        raise _whole_column(expression)
    found, expected = found[~absent], expected[~absent]
    if found.dtype.kind == "O" or expected.dtype.kind == "O":
        same = bool((found == expected).all())
    else:  # vectorised functions may round differently at the ends of an array
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        same = np.allclose(found, expected, rtol=0, atol=1e-12 * size)
    if not same:
        raise _whole_column(expression)


def _whole_column(expression: Expression) -> NotAvailableError:
    return NotAvailableError(
        f"The term {show(expression.name)} depends on other rows or the whole column, and with "
        "Dask it would see one partition at a time. Compute it as a column of the Dask frame, or "
        "write it with fixed numbers."
    )
