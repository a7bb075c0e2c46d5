"""Whether a term reads other rows, found by computing it again on some of them.

Such a term, as ``x - x.mean()`` is, means something else for new rows and in each Dask partition.
A fit in memory learns what the term reads, and one on Dask refuses it.
"""

import ast
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._note import Note, ordinary, serious
from ...exceptions import NotAvailableError, WOCRError, _warn
from ..columns import Labels, Values, missing_rows, same_values
from ..messages import listing, show
from .expressions import Expression
from .inspection import has_column, inspect_code

_TRIAL_ROWS = 20
_MAX_CARRIED_ROWS = 16  # from one partition to the next
_ROUND_OFF = 1e-12  # vectorised functions may round differently at the ends of an array

Columns = Mapping[Hashable, pd.Series]


def learn_dependence(
    expression: Expression, columns: Columns, values: Values, keep: np.ndarray
) -> None:
    """Set the expression's `depends_on` and `lags`, given its values in the rows of `keep`."""
    rows = np.flatnonzero(keep & ~missing_rows(values))
    size = min(len(rows) // 2, _TRIAL_ROWS)
    if not size or expression.is_elementwise:
        return
    first = (values.codes if isinstance(values, Labels) else values)[rows].reshape(len(rows), -1)
    extremes = rows[[first[:, 0].argmin(), first[:, 0].argmax()], None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = (rows[:size], rows[-size:], rows[size : size + 1], *extremes)
        agree = [_gives_alone(expression, columns, part, values[part]) for part in parts]
        if False in agree:
            expression.depends_on = "column"
        # A few rows can miss the lag of a rare event, which the caller's function may hide.
        opaque = any(bound.record["kind"] != "module" for bound in expression.bindings.values())
        if (all(agree) and not opaque) or not _order_matters(expression, columns, keep):
            return
        calls = [n for n in ast.walk(ast.parse(expression.code)) if isinstance(n, ast.Call)]
        lags: tuple[str, ...] = ()
        for call in filter(has_column, reversed(calls)):  # the innermost first
            part = replace(expression, code=ast.unparse(call))
            if not inspect_code(part.code, lags).ordered and _order_matters(part, columns, keep):
                lags += (ast.unparse(call.func),)
        alone = _on_rows(expression, columns, rows[-1:], values)
    # A lag has no value for a single row, whereas pd.factorize, for one, has.
    expression.depends_on = "nearby" if alone is None or missing_rows(alone).all() else "order"
    expression.lags = lags


def report_dependence(expressions: list[Expression]) -> list[Note]:
    """Return notes on the terms that read other rows, and warn of those that predict wrongly."""
    notes = []
    if lags := [e.name for e in expressions if e.depends_on == "nearby"]:
        text = (
            f"Neighbouring rows enter {listing(lags, 3)}: to predict, pass the new rows in order, "
            "together with the rows next to them."
        )
        notes.append(ordinary("lags", text))
    for name in [e.name for e in expressions if e.depends_on in ("column", "order")]:
        text = f"{show(name)} depends on other rows; predictions will be off."
        notes.append(serious("whole column", text))
        _warn(
            f"The term {show(name)} depends on the whole column, so new rows would be coded "
            "differently and predicted wrongly. Use center(), standardize() or fixed numbers, or "
            "compute it as a column of the data."
        )
    return notes


def _on_rows(
    expression: Expression, columns: Columns, rows: Any, like: Values | None = None
) -> Values | None:
    part = _take(expression, columns, rows)
    try:
        return expression.evaluate(part, as_labels=isinstance(like, Labels)).values
    except ValueError:
        return None


def _gives_alone(
    expression: Expression, columns: Columns, rows: Any, expected: Values, **tolerances: float
) -> bool | None:
    """Tell whether the rows give the expected values by themselves. None if the term fails."""
    found = _on_rows(expression, columns, rows, expected)
    if found is None:
        return None
    both_missing = missing_rows(expected).all() and missing_rows(found).all()
    return bool(both_missing) or same_values(found, expected, **tolerances)


def _order_matters(expression: Expression, columns: Columns, keep: np.ndarray) -> bool:
    rows = np.flatnonzero(keep)
    order = np.random.default_rng(0).permutation(len(rows))
    values = _on_rows(expression, columns, rows)
    return values is not None and not _gives_alone(expression, columns, rows[order], values[order])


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
            _check(expression, self.columns, values[:k])
            _check(expression, other.columns, values[k:n])
        rows = np.unique(np.linspace(0, n - 1, _MAX_CARRIED_ROWS).astype(int))
        return TrialRows(expression, _take(expression, columns, rows))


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
            _check(expression, columns, values[rows], rows)
    return TrialRows(expression, _take(expression, columns, singles))


def _check(
    expression: Expression, columns: Columns, expected: Values, rows: Any = slice(None)
) -> None:
    if not _gives_alone(expression, columns, rows, expected, rtol=0, atol=_ROUND_OFF):
        raise _whole_column(expression)


def _take(expression: Expression, columns: Columns, rows: Any) -> Columns:
    return {label: columns[label].iloc[rows] for label in expression.columns}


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
