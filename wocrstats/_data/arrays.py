"""A design from a response and a matrix or table of predictors."""

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .._numeric import checksums
from ..exceptions import DataError
from .columns import Values, holds_numbers, missing_rows, read_numbers
from .design import Design, from_frame
from .encoder import Encoder
from .formula import Factor, ModelSpec
from .frames import as_array, as_frame, check_unique, infinite, is_table, reject_infinite
from .layout import Layout, no_predictors
from .messages import show
from .new_rows import InputColumns, without_column
from .response import drop_without_trials, is_counts, learn_response, match_indexes, read_endog
from .rows import RowFilter, RowSelection, reserved_columns
from .sparse import NamedSparse, by_rows, stays_sparse, to_dense


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    fit_intercept: bool = True,
    binary_response: bool = False,
    several: bool = False,
    takes_sparse: bool = False,
    offsets: Mapping[str, Any] | None = None,
) -> Design:
    """Check a response and its predictors. A table's text columns become dummies."""
    y, response, index = read_endog(endog, binary_response, several)
    n = len(y if isinstance(y, np.ndarray) else y.codes)
    matrix, names = exog if isinstance(exog, NamedSparse) else (exog, None)
    if takes_sparse and stays_sparse(matrix):
        _check_lengths(n, matrix.shape)
        rows = RowFilter(RowSelection(n, index), weights, missing, offsets)
        return _from_sparse(y, by_rows(matrix), names, response, rows, bool(fit_intercept))
    if names is not None:
        exog = pd.DataFrame(to_dense(matrix, "this fit"), index, names, copy=False)
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if is_table(exog):
        frame = as_frame(exog, "exog")
        check_unique(frame.columns)
        _check_lengths(n, frame.shape)
        if index is not None and not isinstance(exog, pd.DataFrame):
            frame.index = index if isinstance(frame.index, pd.RangeIndex) else frame.index
        if index is not None and not index.equals(frame.index):
            y = y[match_indexes(index, frame.index)]
        selection = RowSelection(n, frame.index, frame)
    else:
        X = _read_exog(exog)
        _check_lengths(n, X.shape)
        selection = RowSelection(n, index)
        if X.dtype.kind in "biuf":
            rows = RowFilter(selection, weights, missing, offsets)
            return _from_matrix(y, X, response, rows, bool(fit_intercept), binary_response)
        frame = pd.DataFrame(X, index=index, columns=default_names(X.shape[1])).infer_objects()
    reserved = reserved_columns(weights, offsets)
    spec = all_columns(frame.columns.tolist(), reserved, response, fit_intercept, binary_response)
    spec.labelled = selection.frame is not None
    return from_frame(frame, spec, RowFilter(selection, weights, missing, offsets), y, takes_sparse)


def all_columns(
    labels: list[Hashable], reserved: Sequence[Hashable], y: Factor, intercept: bool, binary: bool
) -> ModelSpec:
    """Return the model in which every column but the `reserved` ones is a term."""
    taken = set(reserved)
    terms: list[Any] = [(i,) for i, label in enumerate(labels) if label not in taken]
    # Booleans count as numbers here: they are most often dummies that the caller has made.
    return ModelSpec(terms, bool(intercept), y, binary, numeric_kinds="biuf")


def _from_matrix(
    y: Values, given: np.ndarray, response: Factor, rows: RowFilter, intercept: bool, binary: bool
) -> Design:
    """The fast path for a numeric array: one pass over it, and no pandas."""
    X = given.astype(np.float64, copy=False)
    rows.drop(missing_rows(y), response.name)
    if binary and is_counts(y):
        drop_without_trials(y, rows)
    sums = checksums(X)
    ones_at = _first_ones(X, sums)
    if ones_at is not None:
        X = without_column(X, ones_at)
        sums = checksums(X)
    names = list(default_names(X.shape[1]))
    if not names:
        raise no_predictors()
    if not np.isfinite(sums).all():
        inf_rows = rows.drop_nan(X, sums, names)
        reject_infinite(X, inf_rows & rows.keep, names, rows.selection.index)
    rows.counts.check_enough()
    y, trials = learn_response(response, y, binary, rows)
    if len(y) < len(X):
        X = X[rows.keep]
    inputs = InputColumns(names, named=False, ones_at=ones_at)
    layout = Layout(list(names), names, [], [])
    encoder = Encoder(layout, inputs, response, intercept or ones_at is not None)
    return Design.of(
        y, X, sums if np.may_share_memory(X, given) else None, encoder, rows, [], trials
    )


def _from_sparse(
    y: Values,
    X: Any,
    names: list[Hashable] | None,
    response: Factor,
    rows: RowFilter,
    intercept: bool,
) -> Design:
    """Do what `_from_matrix` does for compressed rows, without making them dense."""
    rows.drop(missing_rows(y), response.name)
    (n, p), named, ones_at = X.shape, names is not None, None
    exact, gaps = (np.bincount(X.indices, cells, p) for cells in (X.data == 1, np.isnan(X.data)))
    ones = (exact > 0) & (exact + gaps == n)
    if not named and ones.any():
        ones_at = int(ones.argmax())
        X = X[:, np.arange(p) != ones_at]
    names = names or list(default_names(X.shape[1]))
    if not names:
        raise no_predictors()
    wrong = np.flatnonzero(~np.isfinite(X.data))
    row, column = np.searchsorted(X.indptr, wrong, "right") - 1, X.indices[wrong]
    for j in np.unique(column):
        rows.drop(np.isin(np.arange(n), row[(column == j) & np.isnan(X.data[wrong])]), names[j])
    for i in np.flatnonzero(rows.keep[row])[:1]:
        raise infinite(names[column[i]], X.data[wrong[i]], rows.selection.label(int(row[i])))
    rows.counts.check_enough()
    y = learn_response(response, y, False, rows)[0]
    inputs = InputColumns(names, named=named, ones_at=ones_at)
    layout = Layout(list(names), names, [], [])
    encoder = Encoder(layout, inputs, response, intercept or ones_at is not None)
    return Design.of(y, X if rows.keep.all() else X[rows.keep], None, encoder, rows, [], None)


def _first_ones(X: np.ndarray, sums: np.ndarray) -> int | None:
    """Return the first column of exact ones, apart from any missing values."""
    of_ones = 1.5 * len(X) - 0.5  # their checksum, the sum of 1 + i / n
    for j in np.nonzero(np.isclose(sums, of_ones) | (sums != sums))[0].tolist():
        if len(X) and (X[0, j] == 1 or X[0, j] != X[0, j]):
            ones = X[:, j] == 1
            if ones.any() and (ones | np.isnan(X[:, j])).all():
                return j
    return None


@lru_cache(maxsize=4)
def default_names(p: int) -> tuple[Hashable, ...]:
    return tuple(f"x{j}" for j in range(1, p + 1))


def _read_exog(exog: Any) -> np.ndarray:
    X = as_array(exog, "exog")
    if X.ndim == 0:
        raise DataError(f"exog must have a row of predictors for each case, but is {show(exog)}.")
    X = X[:, None] if X.ndim == 1 else X
    if X.dtype.kind == "O" and holds_numbers(cells := pd.Series(X.ravel(), dtype=object)):
        return read_numbers(cells, "exog").reshape(X.shape)
    return X


def _check_lengths(n: int, shape: tuple[int, ...]) -> None:
    if shape[0] != n:
        remedy = "Transpose exog." if shape[1] == n else "Give both the same rows."
        raise DataError(f"endog has {n} rows, but exog has {shape[0]}. {remedy}")
