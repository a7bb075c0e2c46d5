"""How each predictor is centred, scaled and penalised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._numeric import EPS, Array


@dataclass(frozen=True)
class Scaling:
    """How the predictors are to be centred, scaled and penalised."""

    has_intercept: bool = True
    standardize: bool = True
    penalty_factor: Array | None = None  # (p,): 0 leaves a column unshrunk, inf leaves it out
    precision: Array | None = None  # (p,) the epsilon of each column stored in single precision
    known_sd: Array | None = None  # (p,) what to standardise by; NaN where it is the column's own
    axis: Array | None = None  # (p,) where each column lies, if the slopes are to be smooth
    slope_range: float = 0.0  # see `Moments.smoothed_rows`
    has_baseline: bool = False  # a level that no coefficient stands for, as in Cox's model

    @property
    def centres(self) -> bool:
        return self.has_intercept or self.has_baseline

    def factors(self, count: int) -> Array:
        """Return a new array (count,) of the penalty factors, which by default are 1."""
        return np.ones(count) if self.penalty_factor is None else self.penalty_factor.copy()

    @property
    def unpenalized(self) -> Array:
        if self.penalty_factor is None:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(self.penalty_factor == 0)


@dataclass(frozen=True)
class Moments:
    """Weighted moments of the predictors.

    Without an intercept or a baseline, the centres are zero and the norms are taken about zero.
    """

    scaling: Scaling
    nobs: int
    sum_weights: float
    sum_log_weights: float
    center: Array  # (p,)
    norm: Array  # (p,) root sum of squares about the centre
    means: Array | None = None  # (p,) of the predictors, if they are not centred

    @property
    def magnitude(self) -> Array:
        """Root sum of squares about zero: the size that round-off is proportional to."""
        return np.hypot(self.norm, np.sqrt(self.sum_weights) * self.center)

    @property
    def round_off(self) -> Array:
        """A bound (p,) on the length of the error with which each column was stored."""
        precision = self.scaling.precision
        return self.magnitude * (4 * EPS if precision is None else 4 * EPS + 2 * precision)

    @property
    def constant(self) -> Array:
        return self.norm <= self.round_off

    @property
    def sd(self) -> Array:
        """Standard deviations, which do not depend on the scale of the weights."""
        return self.norm / np.sqrt((self.nobs - 1) * self.sum_weights / self.nobs)

    def departures(self, X: Array) -> Array:
        """Return how far rows (k, p) are from the value of each constant column, (k, constant)."""
        if not (X := X[:, constant := self.constant]).size:
            return np.zeros(X.shape)
        level = (self.center if self.means is None else self.means)[constant]
        is_same = np.isclose(X, level, 1e-9, 0.0)
        if (known := self.scaling.known_sd) is not None:  # such a slope has a prior of its own
            is_same |= ~np.isnan(known[constant])
        return np.where(is_same, 0.0, X - level)

    def unforeseen(self, X: Array) -> Array:
        """Return the squared length (k,) to allow each scaled row on the constant columns.

        Had a row that moves one been fitted too, it would hold all of that column's length.
        """
        if not (moved := np.count_nonzero(np.abs(self.departures(X)) > 0, axis=1)).any():
            return np.zeros(len(X))
        lengths = self.norm * self.multiplier()
        return moved * np.mean(lengths[lengths > 0] ** 2) * self.nobs / self.sum_weights

    def multiplier(self) -> Array:
        """Return what each centred column is multiplied by: 0 if it is not to be shrunk."""
        scale = np.ones(len(self.norm))
        if self.scaling.standardize:
            scale = self.norm / np.sqrt(self.nobs - 1)
            if (known := self.scaling.known_sd) is not None:
                scale = np.where(
                    np.isnan(known), scale, known * np.sqrt(self.sum_weights / self.nobs)
                )
        factor = self.scaling.factors(len(scale))
        shrunk = ~self.constant & (factor > 0) & np.isfinite(factor)
        scale = scale * np.sqrt(np.where(shrunk, factor, 1.0))
        return np.divide(1.0, scale, out=np.zeros_like(scale), where=shrunk)

    def smoothed_rows(self, scaled: Array) -> Array:
        """Return scaled rows (k, p) times L, where L L' is exp(-distance / range).

        Ridge on these columns gives the slopes that prior correlation. With no range, L is I.
        """
        return self._by_root(scaled.T, transposed=True).T

    def smoothed_slopes(self, slopes: Array) -> Array:
        """Return L times those columns' slopes, (p,) or (p, k): the scaled predictors' own."""
        return self._by_root(slopes, transposed=False)

    def _by_root(self, values: Array, transposed: bool) -> Array:
        """The slopes are an autoregression along the axis, so L has a bidiagonal inverse."""
        if not self.scaling.slope_range or self.scaling.axis is None or not values.size:
            return values
        from scipy.linalg.lapack import dtbtrs

        used, found = np.flatnonzero(self.multiplier()), values.copy()
        steps = (
            np.append(np.inf, np.abs(np.diff(self.scaling.axis[used]))) / self.scaling.slope_range
        )
        diagonal = (-np.expm1(-2 * steps)) ** -0.5
        bands = np.array([diagonal, np.roll(-np.exp(-steps) * diagonal, -1)])
        solved = dtbtrs(bands, values[used].reshape(len(used), -1), "L", "NT"[transposed])[0]
        found[used] = solved.reshape(found[used].shape)
        return found


def column_norms(matrix: Array) -> Array:
    """Return each column's length, also where its squares would overflow or underflow."""
    with np.errstate(over="ignore", under="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    extreme = (norms < 1e-140) | (norms > 1e140)
    if extreme.any():
        norms[extreme] = np.hypot.reduce(matrix[:, extreme], axis=0, initial=0.0)
    return norms
