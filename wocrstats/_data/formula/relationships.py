"""The covariance K among the levels of `re(g, K)`, as the columns L for which K = L L'."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import DataError, FormulaError
from ..messages import listing

MOST_LEVELS = 5_000  # the fit decomposes a square matrix of about this order
_ASYMMETRY = 1e-6  # of the largest entry
_ROUNDING = 1e-3  # of the mean diagonal: a K of hundreds of levels, kept to five decimals, passes


class Relationship(NamedTuple):
    """The levels of a K, and its root."""

    levels: list[Any]
    root: np.ndarray  # (levels, r)


def check_count(name: str, count: int) -> None:
    if count > MOST_LEVELS:
        raise FormulaError(
            f"{name} has {count:,} levels, and the limit is {MOST_LEVELS:,}. Keep those that have "
            "rows or need a prediction, or use a sparse solver such as lme4's."
        )


def relationship(K: Any, name: str) -> Relationship:
    if not isinstance(K, pd.DataFrame):
        raise DataError(
            f"The K of {name} must be a DataFrame, with the levels as its index and its columns. "
            "Write pd.DataFrame(K, levels, levels)."
        )
    check_count(name, len(K))
    rows, columns = K.index.astype(str), K.columns.astype(str)  # a CSV's header is always text
    if K.index.hasnans or not (rows.is_unique and columns.is_unique):
        wrong = [*K.index[K.index.isna() | rows.duplicated()], *K.columns[columns.duplicated()]]
        raise DataError(
            f"The K of {name} has missing or repeated labels: {listing(wrong)}. Give each once."
        )
    if len(odd := rows.symmetric_difference(columns)) or K.empty:
        raise DataError(
            f"The K of {name} must have the same labels on its rows and its columns, and these are "
            f"on only one: {listing(list(odd))}. If it was read from a file, give index_col=0."
        )
    try:
        matrix = K.to_numpy(float, na_value=np.nan)[:, columns.get_indexer(rows)]
    except (TypeError, ValueError):
        matrix = np.array([np.nan])
    if not np.isfinite(matrix).all() or not matrix.trace() > 0:
        raise DataError(
            f"The K of {name} must hold finite numbers, with a positive diagonal. Check it."
        )
    if (gaps := np.abs(matrix - matrix.T)).max() > _ASYMMETRY * np.abs(matrix).max():
        pair = K.index[list(np.unravel_index(gaps.argmax(), gaps.shape))]
        raise DataError(
            f"The K of {name} is not symmetric: see the pair {listing(list(pair))}. Give both of "
            "its triangles."
        )
    return Relationship(K.index.tolist(), _root((matrix + matrix.T) / 2, name))


def _root(matrix: np.ndarray, name: str) -> np.ndarray:
    size = matrix.diagonal().mean()
    try:
        if (lower := np.linalg.cholesky(matrix)).diagonal().min() ** 2 > 1e-8 * size:
            return lower
    except np.linalg.LinAlgError:
        pass
    values, axes = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * size:
        raise DataError(
            f"The K of {name} is no covariance matrix: it has the eigenvalue {values[0]:.3g}. If "
            "that comes from rounding or from gaps in the markers, add its size to the diagonal."
        )
    kept = values > 1e-12 * values[-1]
    return axes[:, kept] * np.sqrt(values[kept])
