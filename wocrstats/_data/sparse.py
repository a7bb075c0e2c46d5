"""SciPy's sparse matrices: made dense if they are small or wide, and else read in pieces."""

import sys
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._numeric import spans
from ..exceptions import DataError, NotAvailableError

MAX_DENSE_CELLS = 100_000_000  # 800 MB
MAX_SPARSE_COLUMNS = 5_000  # the triangular factor of this many takes 200 MB
_SMALL_CELLS = 2_000_000
TALL = 5  # rows for each column; with fewer, the decomposition is about as large as dense X
_PIECE_CELLS = 1 << 18


class NamedSparse(NamedTuple):
    """A sparse matrix whose columns have names. As in a frame, none is taken for the intercept."""

    matrix: Any
    names: list[Hashable]

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype


def is_sparse(data: Any) -> bool:
    module = sys.modules.get("scipy.sparse")  # if it was never imported, nothing is sparse
    return module is not None and module.issparse(data)


def fits_dense(matrix: Any, limit: int | None = None) -> bool:
    return bool(np.prod(matrix.shape, dtype=float) <= (limit or MAX_DENSE_CELLS))


def to_dense(matrix: Any, purpose: str, limit: int | None = None) -> np.ndarray:
    if not fits_dense(matrix, limit):
        raise NotAvailableError(
            f"The sparse matrix of {' x '.join(f'{size:,}' for size in matrix.shape)} would have "
            f"to be dense for {purpose}, and the limit is {limit or MAX_DENSE_CELLS:,} cells. "
            f"Use fewer rows or columns. WOCR needs no dense copy of up to "
            f"{MAX_SPARSE_COLUMNS:,} columns that have {TALL} rows each, unless it is tuned by "
            "'loo' or by folds of your own."
        )
    return matrix.toarray()


def stays_sparse(matrix: Any) -> bool:
    if not is_sparse(matrix) or matrix.ndim != 2:
        return False
    n, p = matrix.shape
    return bool(n * p > _SMALL_CELLS and n >= TALL * p and p <= MAX_SPARSE_COLUMNS)


def by_rows(matrix: Any) -> Any:
    """Return a private copy in compressed rows, of float64."""
    if matrix.dtype.kind not in "biuf":
        raise DataError(f"The sparse matrix has the dtype {matrix.dtype}. Give real numbers.")
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()  # in its own dtype, as toarray does
    return rows.astype(np.float64, copy=False)


def row_spans(matrix: Any) -> Iterator[slice]:
    """Yield spans of rows that are small when dense, yet taller than wide."""
    n, p = matrix.shape
    size = max(_PIECE_CELLS // max(p, 1), min(2 * p, MAX_DENSE_CELLS // 2 // max(p, 1)), 1)
    return spans(max(n, 1), size)
