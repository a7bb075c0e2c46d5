"""The estimates that are tested: least squares', with or without FAB intervals, and the fit's own.

`rows` (r, 1 + p) are linear combinations of the coefficients. None stands for each coefficient
by itself, which then costs no p x p matrix. NaN marks what cannot be tested.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._decompose.scaling import column_norms
from .._decompose.spectrum import Spectrum
from .._numeric import SMALL_MATRIX, Array, lower_inverse
from .._tuning.pilot import ridge_prior
from ..exceptions import NotAvailableError, OptionError
from .covariance import Covariance, guarded_rows
from .cr2 import Adjustment
from .robust import RobustSums

_MOST_TILT = 0.9  # bounds how much wider a FAB interval gets when the other coefficients mislead
_STEEPEST_TILT = 1e4  # for each standard error; steeper, and round-off would set an interval's end
_LARGEST_INVERSE = 1e7  # of the trace of a Gram matrix's inverse, which leaves eight digits

_LARGE_CELLS = 1 << 16  # of a matrix, from which a sparse product with it is the quicker
TOO_LIBERAL = (
    "The robust error rests on so few rows or clusters that a test at 5% would reject over 20% of "
    "true nulls. Use cov_type='CR2', which allows for that if two or more vary the predictor, or "
    "under HAC fewer lags or predictors."
)


class Estimates(ABC):
    """Estimates of the coefficients, with their joint error."""

    name: str
    spectrum: Spectrum
    df: float  # of the t distribution
    robust: RobustSums | None = None
    df_denom: float | None = None  # of an F test, where `df` is infinite
    label = "least squares"
    is_projected = False  # a test is of a combination's projection on the rows' span

    @abstractmethod
    def values(self, rows: Array | None = None) -> Array: ...

    @abstractmethod
    def covariance(self, rows: Array | None = None) -> Array: ...

    @property
    @abstractmethod
    def bse(self) -> Array:
        """The coefficients' standard errors."""

    def errors(self, rows: Array | None = None) -> Array:
        if rows is None:
            return self.bse
        variances = self.covariance(rows).diagonal()
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    def df_of(self, rows: Array | None = None) -> Array | float:
        """Return each combination's DF, or NaN if its t test would reject too often."""
        return self.df

    def joint_law(self, rows: Array, count: int) -> tuple[float, float] | None:
        """Return c and DF, if a joint test has an F law of its own for c times Wald's F."""
        return None

    def pvalues(self, rows: Array | None = None, nulls: Array | float = 0.0) -> Array:
        return 2 * stdtr(self.df_of(rows), -np.abs(self.values(rows) - nulls) / self.errors(rows))

    def interval(self, alpha: float, rows: Array | None = None) -> Array:
        reach = stdtrit(self.df_of(rows), 1 - alpha / 2) * self.errors(rows)
        return self.values(rows)[:, None] + np.outer(reach, [-1, 1])

    def testable_part(self, rows: Array) -> Array:
        """Return combinations that span as much of these as can be tested."""
        return rows[np.isfinite(self.errors(rows))]

    def obstacle(self, rows: Array) -> str:
        """Say why some of these combinations have no standard error."""
        return (
            "A hypothesis has no positive variance, as when it is about a constant or dropped "
            "predictor. Leave it out."
        )

    def wald(self, rows: Array, nulls: Array) -> tuple[float, int]:
        """Return the Wald statistic and the number of independent hypotheses."""
        sd = self.errors(rows)
        if not np.all(sd > 0):
            raise NotAvailableError(self.obstacle(rows))
        count = len(independent_axes(rows, nulls)[1])
        if self.robust is not None:
            self.robust.check_joint(count)
        values, axes = np.linalg.eigh(self.covariance(rows) / np.outer(sd, sd))
        real = values > 1e-14 * len(values) * values[-1]
        along = (self.values(rows) - nulls) / sd @ axes[:, real]
        return float(np.sum(along**2 / values[real])), int(real.sum())


def hotelling_law(df: float, count: int) -> tuple[float, float]:
    """Return `joint_law` for a covariance that has these DF."""
    if not df > count - 1:
        raise NotAvailableError(
            f"These {count} hypotheses rest on too few clusters or rows for a joint test: their "
            f"covariance has {df:.1f} degrees of freedom. Test fewer at a time."
        )
    return (df - count + 1) / df, df - count + 1


def combine(rows: Array | None, matrix: Array) -> Array:
    if rows is None:
        return matrix
    is_selection = matrix.size > _LARGE_CELLS and np.count_nonzero(rows) <= 2 * len(rows)
    return (csr_matrix(rows) if is_selection else rows) @ matrix


def uses_only(rows: Array | None, valid: Array) -> Array:
    return valid if rows is None else ~np.any(rows[:, ~valid] != 0, axis=1)


def unit_rows(matrix: Array) -> tuple[Array, Array]:
    """Return the rows at length 1, and their lengths. Squaring a slope's units may underflow."""
    lengths = column_norms(matrix.T)
    return matrix / np.where(lengths > 0, lengths, 1.0)[:, None], lengths


def independent_axes(rows: Array, nulls: Array) -> tuple[Array, Array]:
    """Return T and T @ rows, which is orthonormal and spans the rows."""
    units, lengths = unit_rows(rows)
    if len(units) > SMALL_MATRIX:  # Cholesky's method is ten times as fast, where it is accurate
        with suppress(np.linalg.LinAlgError):
            inverse = lower_inverse(np.linalg.cholesky(units @ units.T))
            if np.vdot(inverse, inverse) < _LARGEST_INVERSE:
                return inverse / lengths, inverse @ units
    left, sizes, axes = np.linalg.svd(units, full_matrices=False)
    real = sizes > 1e-14 * max(units.shape) * sizes[0]
    left, wanted = left[:, real], nulls / lengths
    if np.linalg.norm(wanted - left @ (wanted @ left)) > 1e-6 * np.linalg.norm(wanted):
        raise OptionError("The hypotheses contradict one another. Remove one of them.")
    return (left / sizes[real]).T / lengths, axes[real]


class Shrunk(Estimates):
    """The fit's own coefficients, under one of the named kinds of covariance."""

    name = "mse"

    def __init__(
        self,
        spectrum: Spectrum,
        coefficients: Array,
        inner: Covariance,
        df: float,
        robust: RobustSums | None = None,
    ) -> None:
        self.spectrum, self.coefficients, self.inner = spectrum, coefficients, inner
        self.df, self.robust, self.is_projected = df, robust, not inner.outside

    def values(self, rows: Array | None = None) -> Array:
        return combine(rows, self.coefficients)

    def covariance(self, rows: Array | None = None) -> Array:
        return self.inner.matrix(self.spectrum, rows)

    def errors(self, rows: Array | None = None) -> Array:
        if rows is None:
            return self.bse
        absent = ~rows[:, ~self.spectrum.basis.absorbed].any(axis=1)  # they are only round-off
        if self.robust is not None:
            absent |= self.robust.is_blind(rows @ self.spectrum.coefficient_map)
        return np.where(absent, np.nan, super().errors(rows))

    @cached_property
    def bse(self) -> Array:
        units, lengths = unit_rows(self.spectrum.coefficient_map)
        errors = lengths * np.sqrt(self.inner.quadratic(units, guarded_rows(self.spectrum)))
        if self.robust is not None:
            errors[self.robust.is_blind(units)] = np.nan
        return np.where((lengths > 0) & ~self.spectrum.basis.absorbed, errors, np.nan)


class LeastSquares(Estimates):
    """b = V (gamma / d), which is unbiased for every estimable combination."""

    name = "unshrunk"

    def __init__(
        self,
        spectrum: Spectrum,
        df_resid: int,
        robust: RobustSums | None = None,
        scale: float | None = None,
    ) -> None:
        """Given a `scale`, the tests are large-sample ones."""
        self.spectrum, self.robust = spectrum, robust
        self.variance = spectrum.rss0 / df_resid if scale is None else scale
        clusters = None if robust is None else robust.n_groups
        self.df_denom = float(df_resid if clusters is None else clusters - 1)
        self.df = self.df_denom if scale is None else np.inf

    def _loadings(self, rows: Array | None) -> Array:
        """Return each combination's derivative (r, q + m) by the response's coordinates."""
        return combine(rows, self.spectrum.coefficient_map)

    @cached_property
    def _noise(self) -> Covariance:
        if self.robust is None:
            return Covariance(np.full(self.spectrum.coefficient_map.shape[1], self.variance))
        return Covariance(self.robust.measured)

    def values(self, rows: Array | None = None) -> Array:
        spectrum = self.spectrum
        solution = spectrum.with_intercept(spectrum.slopes(spectrum.gamma))
        return np.where(spectrum.basis.is_estimable(rows), combine(rows, solution), np.nan)

    def errors(self, rows: Array | None = None) -> Array:
        return self.bse if rows is None else self._errors(rows)

    @cached_property
    def bse(self) -> Array:
        return self._errors(None)

    def _errors(self, rows: Array | None) -> Array:
        units, lengths = unit_rows(self._loadings(rows))
        valid = self.spectrum.basis.is_estimable(rows) & (lengths > 0)
        if self.robust is not None:
            valid &= ~self.robust.is_blind(units)
        return np.where(valid, lengths * np.sqrt(self._noise.quadratic(units)), np.nan)

    def covariance(self, rows: Array | None = None) -> Array:
        loadings = self._loadings(rows)
        matrix = self._noise.times(loadings) @ loadings.T
        valid = self.spectrum.basis.is_estimable(rows)
        if self.robust is not None:
            valid &= ~self.robust.is_blind(loadings)
        return np.where(np.outer(valid, valid), (matrix + matrix.T) / 2, np.nan)

    def df_of(self, rows: Array | None = None) -> Array | float:
        if (robust := self.robust) is None:
            return self.df
        if robust.df is None:
            refused = robust.untestable if rows is None else (rows * robust.untestable).any(axis=1)
            return np.where(refused, np.nan, self.df) if refused.any() else self.df
        if rows is None:
            return robust.df
        alone, units = np.count_nonzero(rows, axis=1) == 1, unit_rows(self._loadings(rows))[0]
        df, others = robust.df[np.abs(rows).argmax(axis=1)], ~alone & (self.errors(rows) > 0)
        if others.any():
            df[others] = self._adjustment.each_df(units[others])
        return df

    @property
    def _adjustment(self) -> Adjustment:
        if self.robust is None or self.robust.adjustment is None:
            raise NotAvailableError(
                "Under cov_type='CR2' the degrees of freedom of a contrast or a joint test need "
                "the rows, and remove_data() has dropped them. Fit the model again."
            )
        return self.robust.adjustment

    def joint_law(self, rows: Array, count: int) -> tuple[float, float] | None:
        if self.robust is None or self.robust.df is None:
            return None
        if len(rows) == 1:
            return 1.0, float(np.ravel(self.df_of(rows))[0])
        axes = independent_axes(self._loadings(rows), np.zeros(len(rows)))[1]
        return hotelling_law(self._adjustment.degrees_of_freedom(axes), count)

    def testable_part(self, rows: Array) -> Array:
        return self.spectrum.basis.estimable_part(rows)

    def obstacle(self, rows: Array) -> str:
        if not self.spectrum.basis.is_estimable(rows).all():
            return (
                "The data cannot tell this effect from others: a predictor in it is constant, "
                "left out, or a combination of other predictors. Test it together with those, as "
                "in the sum of two duplicates, or drop them from the model."
            )
        assert self.robust is not None
        if np.isfinite(self.errors(rows)).all():
            return TOO_LIBERAL
        return self.robust.obstacle(self._loadings(rows))

    def wald(self, rows: Array, nulls: Array) -> tuple[float, int]:
        is_refused = self.robust is not None and (rows * self.robust.untestable).any()
        if is_refused or not self.spectrum.basis.is_estimable(rows).all():
            raise NotAvailableError(self.obstacle(rows))
        # On orthonormal hypotheses the covariance is as well conditioned as the noise is.
        to_axes, axes = independent_axes(self._loadings(rows), nulls)
        return self.wald_along(axes, to_axes @ (self.values(rows) - nulls)), len(axes)

    def wald_along(self, axes: Array, distance: Array) -> float:
        """Return the statistic for distances (r,) along orthonormal axes (r, q + m)."""
        if self.robust is None:
            return float(distance @ distance / self.variance)
        return float(distance @ np.linalg.solve(self.robust.joint_covariance(axes), distance))


class Fab(LeastSquares):
    """Least squares with the tails of each test tilted by what the other coefficients predict.

    The method is Hoff and Yu's (doi:10.1214/18-EJS1517). Given ridge's prior, the prediction is
    independent of the estimate, so the level holds whether or not that prior is true.
    """

    name = "fab"

    def __init__(self, spectrum: Spectrum, df_resid: int, scale: float | None = None) -> None:
        super().__init__(spectrum.principal, df_resid, scale=scale)
        self.prior = ridge_prior(spectrum)

    def _tilt(self, rows: Array | None) -> tuple[Array, Array]:
        """Return (level, rate), where 2 (mu - theta) se / tau**2 is level - rate theta / se.

        With a weak signal mu and tau**2 both vanish, so neither is taken as a difference.
        """
        spectrum, noise, errors = self.spectrum, self.prior.noise_variance, self.errors(rows)
        fixed, shrunk = np.hsplit(unit_rows(self._loadings(rows))[0], [spectrum.n_unshrunk])
        signal = self.prior.slope_variance * spectrum.d**2
        weight, shrinkage = signal / (signal + noise), noise / (signal + noise)
        # In units of least squares' error: ridge's estimate, and its posterior variance.
        empty = combine(rows, spectrum.with_intercept(spectrum.slopes(0 * spectrum.gamma)))
        ridge = empty / errors + shrunk @ (weight * spectrum.gamma) / self.variance**0.5
        posterior = np.maximum(np.sum(fixed**2, axis=1) + shrunk**2 @ weight, 1e-200)
        level = ridge / posterior - self.values(rows) / errors
        rate = np.minimum(shrunk**2 @ shrinkage / posterior, _STEEPEST_TILT)
        return 2 * self.variance / noise * level, 2 * self.variance / noise * rate

    def _tail(self, t: Array, tilt: Array) -> tuple[Array, Array]:
        """Return 1 - |Phi(z + s) - Phi(-z)| without cancellation, and the side that t is on."""
        z = -np.sign(t) * ndtri(stdtr(self.df, -np.abs(t)))
        tilt = np.clip(tilt, -_MOST_TILT, _MOST_TILT)
        side = np.where(2 * z + tilt > 0, 1.0, -1.0)
        return ndtr(-side * (z + tilt)) + ndtr(-side * z), side

    def pvalues(self, rows: Array | None = None, nulls: Array | float = 0.0) -> Array:
        (level, rate), errors = self._tilt(rows), self.errors(rows)
        return self._tail((self.values(rows) - nulls) / errors, level - rate * nulls / errors)[0]

    def interval(self, alpha: float, rows: Array | None = None) -> Array:
        values, errors = self.values(rows)[:, None], self.errors(rows)[:, None]
        level, rate = (part[:, None] for part in self._tilt(rows))
        # Phi(z + s) - Phi(-z) rises with t, so each end is found by bisection, on the scale of z.
        outward = np.array([1.0, -1.0])
        z, step = np.zeros((len(level), 2)), _MOST_TILT - ndtri(alpha / 2)
        for _ in range(48):
            step /= 2
            t = self._t_of(z)
            tail, side = self._tail(t, level - rate * (values / errors - t))
            z += np.where((tail > alpha) | (side != outward), step, -step) * outward
        return values - self._t_of(z) * errors

    def _t_of(self, z: Array) -> Array:
        return -np.sign(z) * stdtrit(self.df, ndtr(-np.abs(z)))
