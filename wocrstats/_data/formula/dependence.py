"""Whether a term reads other rows, found by computing it again on some of them.

Such a term, as ``x - x.mean()`` is, means something else for new rows and in each Dask partition.
"""

import ast
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._note import Note, ordinary, serious
from ...exceptions import _warn
from ..columns import Labels, Values, missing_rows, same_values, take_rows
from ..messages import listing, show
from .expressions import Expression
from .inspection import has_column, inspect_code

_TRIAL_ROWS = 20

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
        agree = [gives_alone(expression, columns, part, take_rows(values, part)) for part in parts]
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
    part = {label: columns[label].iloc[rows] for label in expression.columns}
    try:
        return expression.evaluate(part, as_labels=isinstance(like, Labels)).values
    except ValueError:
        return None


def gives_alone(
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
    return values is not None and not gives_alone(
        expression, columns, rows[order], take_rows(values, order)
    )
