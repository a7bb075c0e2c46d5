"""Which other rows a term reads, found by computing it again on a few rows and on shuffled ones."""

import ast
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .columns import Labels, Values, missing_rows, same_values, take_rows
from .expressions import Expression
from .gaps import has_column, trace

_PROBE_ROWS = 20

Columns = Mapping[Hashable, pd.Series]


def find_reach(expression: Expression, columns: Columns, values: Values, keep: np.ndarray) -> None:
    """Set the expression's `reach` and `lags`, given its values in the rows marked in `keep`."""
    if expression.code == "_C(_c0)":
        return
    kept = np.flatnonzero(keep & ~missing_rows(values))
    size = min(len(kept) // 2, _PROBE_ROWS)
    if not size:
        return
    first = (values.codes if isinstance(values, Labels) else values)[kept].reshape(len(kept), -1)
    ends = kept[[first[:, 0].argmin(), first[:, 0].argmax()], None]
    parts = (kept[:size], kept[-size:], kept[size : size + 1], *ends)
    agree = [_agrees(expression, columns, values, rows) for rows in parts]
    if False in agree:
        expression.reach = "column"
    # A few rows can miss the lag of a rare event, which the caller's function may hide.
    opaque = any(bound.record["kind"] != "module" for bound in expression.bindings.values())
    if all(agree) and not opaque:
        return
    if _order_matters(expression, columns, keep):
        calls = [n for n in ast.walk(ast.parse(expression.code)) if isinstance(n, ast.Call)]
        lags: tuple[str, ...] = ()
        for call in filter(has_column, reversed(calls)):  # the innermost first
            part = replace(expression, code=ast.unparse(call))
            if not trace(part.code, lags).ordered and _order_matters(part, columns, keep):
                lags += (ast.unparse(call.func),)
        alone = _on_rows(expression, columns, kept[-1:], values)
        # What gives a lone row a value all the same, as pd.factorize does, is no lag.
        expression.reach = "nearby" if alone is None or missing_rows(alone).all() else "order"
        expression.lags = lags


def _on_rows(
    expression: Expression, columns: Columns, rows: np.ndarray, like: Values | None = None
) -> Values | None:
    part = {label: columns[label].iloc[rows] for label in expression.columns}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return expression.evaluate(part, as_labels=isinstance(like, Labels))
    except ValueError:  # it will fail on such new rows too, but not in silence
        return None


def _agrees(
    expression: Expression, columns: Columns, values: Values, rows: np.ndarray
) -> bool | None:
    found = _on_rows(expression, columns, rows, values)
    return None if found is None else same_values(found, take_rows(values, rows))


def _order_matters(expression: Expression, columns: Columns, keep: np.ndarray) -> bool:
    rows = np.flatnonzero(keep)
    order = np.random.default_rng(0).permutation(len(rows))
    values = _on_rows(expression, columns, rows)
    shuffled = _on_rows(expression, columns, rows[order], values)
    if values is None or shuffled is None:
        return values is not None
    return not same_values(shuffled, take_rows(values, order))
