"""Cross-products of tall rows: the fastest way to a basis, where it loses no accuracy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._data.blocks import Block, typical_row
from .._numeric import Array, spans
from .qr import Triangle

_BUFFER_CELLS = 1 << 16
_SAMPLE_ROWS = 3  # for each column; such a sample's factor leaves a condition number under 4
_MOST_CONDITION = 1e4  # of the preconditioned Gram matrix


class Gram(NamedTuple):
    """The cross-products of sqrt(weights) * [[X, Y] - shift, 1]."""

    matrix: Array  # (p + k + 1, p + k + 1)
    shift: Array  # (p + k,)
    n_predictors: int
    nobs: int
    sum_log_weights: float

    def plus(self, other: Gram) -> Gram:
        """Return that of both sets of rows, which must have one shift."""
        sums = self.nobs + other.nobs, self.sum_log_weights + other.sum_log_weights
        return Gram(self.matrix + other.matrix, self.shift, self.n_predictors, *sums)

    def root(self) -> Array:
        """Return rows with the same cross-products, the column of ones first."""
        size = np.sqrt(self.matrix.diagonal())
        size[size == 0] = 1.0
        scaled = self.matrix / size / size[:, None]
        try:
            root = np.linalg.cholesky(scaled).T
        except np.linalg.LinAlgError:
            values, axes = np.linalg.eigh(scaled)
            root = (axes * np.sqrt(np.maximum(values, 0.0))).T
        return np.roll(root * size, 1, axis=1)


def shift_of(block: Block) -> Array:
    return np.append(typical_row(block.X), typical_row(block.Y))


def _rows_at_once(n: int, p: int) -> int:
    return min(n, max(_BUFFER_CELLS // p, 1024, min(4 * p, n // 8)))


def _shifted(block: Block, shift: Array, which: Array | None, order: Any) -> Iterator[Array]:
    """Yield sqrt(weights) * [[X, Y] - shift, 1], a cache-full of rows at a time, in one buffer."""
    n, p = len(block.y) if which is None else len(which), block.X.shape[1]
    size = _rows_at_once(n, p)
    buffer = np.empty((size, len(shift) + 1), order=order)
    for span in spans(n, size):
        piece = block.take(span if which is None else which[span])
        rows = buffer[: len(piece.y)]
        np.subtract(piece.X, shift[:p], out=rows[:, :p])
        np.subtract(piece.Y, shift[p:], out=rows[:, p:-1])
        rows[:, -1] = 1.0
        if piece.weights is not None:
            rows *= piece.root_weights[:, None]
        yield rows


def _order(X: Array) -> str:
    return "F" if abs(X.strides[0]) < abs(X.strides[1]) else "C"


def gram_of(block: Block, shift: Array, which: Array | None = None) -> Gram:
    """Return the Gram matrix of all the rows, or of those at these positions."""
    (n, p), width = block.X.shape, len(shift) + 1
    matrix, product = np.zeros((width, width)), np.empty((width, width))
    with np.errstate(all="ignore"):
        if which is None and block.weights is None and not shift[:p].any() and block.X.flags.forc:
            others = np.ones((width - p, n))
            np.subtract(block.Y.T, shift[p:, None], out=others[:-1])
            size = 4 * _rows_at_once(n, p)
            for start in range(0, n, size):  # X is read where it lies, and only once
                X, remaining = block.X[start : start + size], others[:, start : start + size]
                matrix[:p, :p] += X.T @ X
                matrix[p:, :p] += remaining @ X
            matrix[:p, p:], matrix[p:, p:] = matrix[p:, :p].T, others @ others.T
        else:
            for rows in _shifted(block, shift, which, _order(block.X)):
                matrix += np.matmul(rows.T, rows, out=product)
    if which is None:
        return Gram(matrix, shift, p, n, block.sum_log_weights)
    logs = 0.0 if block.weights is None else float(np.log(block.weights[which]).sum())
    return Gram(matrix, shift, p, len(which), logs)


def sparse_gram(block: Block, has_intercept: bool) -> Gram:
    """Do the same for compressed rows. Only the columns that are mostly full are shifted."""
    X: Any = block.X
    (n, p), root = X.shape, block.root_weights[:, None]
    full = np.bincount(X.indices, minlength=p) > n / 2
    is_dense = np.append(full, np.ones(block.Y.shape[1] + 1, dtype=bool))
    dense = np.column_stack([X[:, full].toarray(), block.Y, np.ones(n)])
    shift = np.zeros(len(is_dense))
    shift[is_dense] = np.append(typical_row(dense[:, :-1]) * has_intercept, 0.0)
    dense -= shift[is_dense]
    dense *= root
    thin, matrix = X[:, ~full].multiply(root).tocsr(), np.empty((len(shift), len(shift)))
    with np.errstate(all="ignore"):
        matrix[np.ix_(~is_dense, ~is_dense)] = (thin.T @ thin).toarray()
        matrix[np.ix_(~is_dense, is_dense)] = cross = thin.T @ dense
        matrix[np.ix_(is_dense, ~is_dense)] = cross.T
        matrix[np.ix_(is_dense, is_dense)] = dense.T @ dense
    return Gram(matrix, shift[:-1], p, n, block.sum_log_weights)


def _cholesky(matrix: Array) -> tuple[Array, float] | None:
    """Return the upper factor, and the condition number at a unit diagonal."""
    with np.errstate(all="ignore"):
        size = np.sqrt(matrix.diagonal())
        if not np.all((size > 1e-140) & (size < 1e140)):
            return None
        try:
            root = np.linalg.cholesky(matrix / size / size[:, None]).T
        except np.linalg.LinAlgError:
            return None
    return root * size, _condition(root)


def _condition(root: Array) -> float:
    """Estimate the condition number of root' root, by a few power iterations each way."""
    from scipy.linalg import solve_triangular

    large = small = np.cos(np.arange(len(root)) ** 2.0)
    for _ in range(6):
        large = root.T @ (root @ (large / np.linalg.norm(large)))
        small = solve_triangular(root, small / np.linalg.norm(small), "T", check_finite=False)
        small = solve_triangular(root, small, check_finite=False)
    return float(np.linalg.norm(large) * np.linalg.norm(small))


class Preview(NamedTuple):
    """Estimates from a subsample of the rows, which choose how all the rows are decomposed."""

    root: Array  # the Cholesky factor of its Gram matrix
    condition: float
    shift: Array
    offset: float  # the sum over the predictors of (shift / SD)**2

    @classmethod
    def of(cls, block: Block) -> Preview | None:
        """Return None if the sample does not have full rank."""
        (n, p), shift = block.X.shape, shift_of(block)
        stride = max(n // max(_SAMPLE_ROWS * len(shift), 2000), 1)
        matrix = gram_of(block.take(slice(None, None, stride)), shift).matrix
        if (found := _cholesky(matrix)) is None:
            return None
        offset = np.sum((shift[:p] / np.sqrt(matrix.diagonal()[:p] / matrix[-1, -1])) ** 2)
        return cls(*found, shift, float(offset))

    def triangle(self, block: Block) -> Triangle | None:
        """Return the rows' QR factor in half the work, or None if the sample was unlike them.

        Divided by the sample's factor, the rows are nearly orthogonal, and their Gram matrix is
        then harmless. The division is backward stable, as Householder's method is.
        """
        from scipy.linalg.blas import dsyrk, dtrsm

        matrix, root = np.zeros(self.root.shape, order="F"), np.asfortranarray(self.root)
        for rows in _shifted(block, self.shift, None, _order(block.X)):
            if rows.flags.c_contiguous:
                solved, across = dtrsm(1.0, root, rows.T, trans_a=1, overwrite_b=1), 0
            else:
                solved, across = dtrsm(1.0, root, rows, side=1, overwrite_b=1), 1
            matrix = dsyrk(1.0, solved, 1.0, matrix, trans=across, overwrite_c=1)
        found = _cholesky(matrix + np.triu(matrix, 1).T)
        if found is None or found[1] > _MOST_CONDITION:
            return None
        (n, p), stacked = block.X.shape, np.roll(found[0] @ root, 1, axis=1)
        return Triangle(with_one_level(stacked), self.shift, p, n, block.sum_log_weights)


def reflected(rows: Array, target: Array) -> Array:
    """Reflect rows so that their first column points against the unit vector `target`, or along."""
    normal = rows[:, 0] + np.copysign(np.linalg.norm(rows[:, 0]), rows[:, 0] @ target) * target
    return rows - np.outer(2 * normal / (normal @ normal), normal @ rows)


def with_one_level(rows: Array) -> Array:
    """Turn rows so that only the first has any of the column of ones, as in a QR factor."""
    rows = reflected(rows, np.eye(1, len(rows))[0])
    rows[1:, 0] = 0.0
    return rows


def stand_ins(rows: Array, shift: Array, n_predictors: int) -> Block:
    """Return weighted rows that have the cross-products of `rows`, whose ones come first."""
    rows = reflected(rows, np.full(len(rows), len(rows) ** -0.5))
    values = rows[:, 1:] / rows[:, :1] + shift
    return Block(values[:, :n_predictors], values[:, n_predictors], rows[:, 0] ** 2)
