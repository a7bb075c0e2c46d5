"""Kernels, and the basis of a centred kernel matrix."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._data.blocks import Block
from .._numeric import Array
from ..exceptions import OptionError
from .basis import Basis, Unpenalized
from .scaling import Scaling, column_norms
from .spectrum import Spectra, Spectrum, with_repeats
from .svd import centre_rows

_RANK_CUT = 1e-11  # relative to the largest eigenvalue; below it an eigenvector is unreliable
_ROWS_AT_ONCE = 512


def _rbf(a: Array, b: Array, gamma: float) -> Array:
    distances = np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * a @ b.T
    return np.exp(-gamma * np.maximum(distances, 0.0))


def _polynomial(a: Array, b: Array, gamma: float, degree: int, coef0: float) -> Array:
    return (gamma * a @ b.T + coef0) ** degree


@dataclass(frozen=True)
class Kernel:
    """A kernel function, with its name and its default parameters."""

    name: str
    # None for the linear kernel, whose basis is the predictors' own and needs no n x n matrix.
    function: Callable[..., Array] | None
    defaults: Callable[[int], dict[str, Any]] = lambda p: {}  # given the number of predictors
    bandwidth: str | None = None  # the parameter that is tuned unless it is given


KERNELS = {
    "linear": Kernel("linear", None),
    "polynomial": Kernel(
        "polynomial", _polynomial, lambda p: {"gamma": 1 / p, "degree": 3, "coef0": 1.0}
    ),
    "rbf": Kernel("rbf", _rbf, lambda p: {"gamma": 1 / p}, "gamma"),
}
KERNELS["poly"] = KERNELS["polynomial"]


@dataclass(frozen=True)
class Features:
    """Turns rows of predictors into their kernel values with the training rows."""

    function: Callable[..., Array]
    params: Mapping[str, Any]
    center: Array  # (p,)
    multiplier: Array  # (p,)
    landmarks: Array  # (n, p) the scaled training rows
    grand_mean: float = 0.0  # of the training kernel matrix

    def between(self, a: Array, b: Array) -> Array:
        with np.errstate(over="ignore"):
            values = np.asarray(self.function(a, b, **self.params), dtype=float)
        if values.shape != (len(a), len(b)) or not np.isfinite(values).all():
            raise OptionError(
                f"kernel(A, B) must give a finite matrix of shape {(len(a), len(b))}, one entry "
                f"for each pair of rows. It gave the shape {values.shape}, or a value that is "
                "not finite."
            )
        return values

    def _for_known_rows(self, X: Array, width: int, work: Callable[[Array], Array]) -> Array:
        known, values = np.isfinite(X).all(axis=1), np.full((len(X), width), np.nan)
        if known.any():
            values[known] = work((X[known] - self.center) * self.multiplier)
        return values

    def __call__(self, X: Array) -> Array:
        """Return each row's kernel with the training rows, (k, n)."""
        return self._for_known_rows(
            X, len(self.landmarks), lambda rows: self.between(rows, self.landmarks)
        )

    def own(self, X: Array) -> Array:
        """Return each row's kernel with itself, (k,)."""
        return self._for_known_rows(
            X, 1, lambda rows: self.between(rows, rows).diagonal()[:, None]
        )[:, 0]


@dataclass(frozen=True)
class KernelBasis(Basis):
    """A basis whose "columns" are the kernel's values with each training row."""

    features: Features = field(kw_only=True)
    row_weights: Array = field(kw_only=True)  # (n,) summing to 1

    @property
    def full_rank(self) -> bool:
        """Never: the kernel's features are not confined to the span of the training rows."""
        return False

    def _by_pieces(self, X: Array, work: Callable[[Array], Array]) -> Array:
        starts = range(0, max(len(X), 1), _ROWS_AT_ONCE)
        return np.concatenate([work(X[i : i + _ROWS_AT_ONCE]) for i in starts])

    def scores(self, X: Array) -> Array:
        return self._by_pieces(X, lambda rows: Basis.scores(self, self.features(rows)))

    def times(self, X: Array, slopes: Array) -> Array:
        return self._by_pieces(X, lambda rows: Basis.times(self, self.features(rows), slopes))

    def outside(self, X: Array) -> Array:
        def beyond(rows: Array) -> Array:
            values, own = self.features(rows), self.features.own(rows)
            if self.has_intercept:
                own = own - 2 * values @ self.row_weights + self.features.grand_mean
            inside = (values - self.moments.center) @ self.directions
            return np.maximum(own - np.sum(inside**2, axis=1), 0.0)

        return self._by_pieces(X, beyond)

    def scores_and_outside(self, X: Array) -> tuple[Array, Array]:
        return self.scores(X), self.outside(X)


def decompose_kernel(
    block: Block, scaling: Scaling, function: Callable[..., Array], params: Mapping[str, Any]
) -> Spectrum:
    """Diagonalise the centred kernel matrix of the scaled predictors. Its eigenvalues are d**2."""
    moments, _, Y, y_center = centre_rows(block, scaling)
    y, root, n = Y[:, 0], block.root_weights, len(Y)
    share = root**2 / moments.sum_weights
    multiplier = moments.multiplier() * (moments.sum_weights / n) ** (0.5 * scaling.standardize)
    origin = moments.center
    if not (scaling.standardize or function is _rbf):  # which has no origin, and keeps more digits
        origin, multiplier = np.zeros(len(origin)), np.ones(len(origin))
    landmarks = (block.X - origin) * multiplier
    features = Features(function, params, origin, multiplier, landmarks)
    matrix = features.between(landmarks, landmarks).copy()
    size = np.abs(matrix).max()
    asymmetric = np.abs(matrix - matrix.T).max() > 1e-8 * size
    center = share @ matrix * scaling.has_intercept
    features = replace(features, grand_mean=float(share @ center))
    matrix -= center + center[:, None] - features.grand_mean
    values, vectors = np.linalg.eigh(matrix * root * root[:, None])
    floor = max(_RANK_CUT * values[-1], 1e-14 * size * moments.sum_weights)
    if asymmetric or values[0] < -1e3 * floor or values[-1] <= floor:
        raise OptionError(
            "The kernel matrix must be symmetric, positive semi-definite and not constant, but "
            f"its centred eigenvalues run from {values[0]:.3g} to {values[-1]:.3g}"
            f"{', and it is not symmetric' * bool(asymmetric)}. Check kernel and kernel_params."
        )
    real = np.flatnonzero(values > floor)[::-1][: n - scaling.has_intercept]
    d, vectors = np.sqrt(values[real]), vectors[:, real]
    directions = root[:, None] * vectors / d
    if scaling.has_intercept:  # exact in theory; in floating point it keeps row means out
        directions -= np.outer(share, directions.sum(axis=0))
    unscaled = Scaling(scaling.has_intercept, False)
    moments = replace(moments, scaling=unscaled, center=center, norm=1 + np.abs(center), means=None)
    basis = KernelBasis(
        moments,
        Unpenalized.none(n),
        d,
        (directions,),
        "kernel",
        features=features,
        row_weights=share,
    )
    gamma = y @ vectors
    rss0 = float(np.sum((y - vectors @ gamma) ** 2))
    response = y_center, column_norms(Y), np.zeros((1, 0)), gamma[None], np.array([rss0])
    return with_repeats(Spectra(basis, *response, np.zeros(1, dtype=int)), block)[0]
