"""The coefficients, their covariances, and tests of linear hypotheses."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ..core.basis import Basis
from ..core.spectrum import Array
from ..design import Encoder, linear_constraints
from ..design.messages import warn
from ..exceptions import NotAvailableError
from ..fitting.options import choice, level
from ..inference.coefficients import KINDS, Covariance, guarded_rows
from .base import as_index, coefficient_names


def _standard_errors(cov: Array) -> Array:
    return np.sqrt(np.where(cov.diagonal() >= 0, cov.diagonal(), np.nan))


class Coefficients:
    """Shared by the linear and the generalised linear results, which supply the first six."""

    @property
    def _encoder(self) -> Encoder:
        raise NotImplementedError

    @property
    def _basis(self) -> Basis:
        raise NotImplementedError

    @property
    def _coefficients(self) -> Array:
        raise NotImplementedError

    @property
    def _df_inference(self) -> float:
        raise NotImplementedError

    @property
    def _has_errors(self) -> bool:
        return True

    def _covariance(self, kind: str) -> Covariance:
        raise NotImplementedError

    @cached_property
    def _coefficient_index(self) -> pd.Index:
        return as_index(coefficient_names(self._encoder))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._coefficient_index, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients in the data's units, ``Intercept`` first, (1 + p,)."""
        return self._series(self._coefficients)

    @property
    def params_standardized(self) -> pd.Series:
        """The slopes per standard deviation of each predictor, (p,)."""
        return self.params.iloc[int(self._encoder.has_intercept) :] * self._basis.columns.sd

    def cov_params(self, kind: str = "mse") -> pd.DataFrame:
        """Return a covariance matrix of the coefficients.

        Parameters
        ----------
        kind : {"mse", "conditional", "sampling", "bayes"}
            ``"mse"`` adds the squared bias of shrinkage to the variance, and is the only kind
            whose intervals cover the true coefficients. ``"conditional"`` is the variance with
            the tuning held fixed, and ``"sampling"`` the variance with the tuning's own
            response to y. ``"bayes"`` is the posterior covariance, mgcv's ``Vp``.

        Returns
        -------
        DataFrame of shape (1 + p, 1 + p)
        """
        matrix = self._covariance(choice(kind, "kind", KINDS)).matrix(self._basis)
        return pd.DataFrame(matrix, self._coefficient_index, self._coefficient_index)

    @cached_property
    def _errors(self) -> Array:
        if not self._has_errors:
            return np.full(len(self._coefficients), np.nan)
        mapping = self._basis.coefficient_map
        size = np.abs(mapping).max(axis=1)  # squaring a slope's units may underflow
        size = np.where(size > 0, size, np.nan)
        scaled = self._covariance("mse").quadratic(
            mapping / size[:, None], guarded_rows(self._basis)
        )
        return size * np.sqrt(scaled)

    def _made_by_shrinkage(self) -> list[Hashable]:
        """Name the slopes that owe their significance to a bias larger than their error."""
        if not self._has_errors or (bias := self._covariance("mse").bias) is None:
            return []
        shift, estimate = self._basis.coefficient_map @ bias, self._coefficients
        limit = stdtrit(self._df_inference, 0.975) * self._errors
        suspect = (
            (np.abs(estimate) > limit) & (np.abs(shift) > self._errors) & (shift * estimate < 0)
        )
        suspect[: int(self._encoder.has_intercept)] = False
        return list(self._coefficient_index[suspect])

    @property
    def bse(self) -> pd.Series:
        """Root mean squared errors of `params`, bias included. NaN for a constant predictor."""
        return self._series(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return self._series(2 * stdtr(self._df_inference, -np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame of shape (1 + p, 2)
            Columns 0 and 1, as in statsmodels.
        """
        reach = stdtrit(self._df_inference, 1 - level(alpha) / 2) * self._errors
        ends = np.column_stack([self._coefficients - reach, self._coefficients + reach])
        return pd.DataFrame(ends, self._coefficient_index)

    def _contrast(self, hypotheses: Any, kind: str) -> tuple[Array, Array, Array]:
        """Return the combinations' estimates, null values and covariance."""
        covariance = self._covariance(choice(kind, "kind", KINDS))
        rows, nulls = linear_constraints(
            hypotheses, [str(name) for name in self._coefficient_index]
        )
        if not covariance.outside and not self._basis.in_row_space(rows).all():
            warn(
                "The predictors are linearly dependent, so the data cannot tell this combination "
                "of coefficients from others. The test is about its projection on the rows' span."
            )
        return rows @ self._coefficients, nulls, covariance.matrix(self._basis, rows)

    def t_test(self, r_matrix: Any, kind: str = "mse") -> Any:
        """Test each of some linear hypotheses.

        Parameters
        ----------
        r_matrix : str, list of str, array of shape (r, 1 + p), or a pair (R, q)
            The hypotheses, such as ``"cement = 0, water = -age"``.
        kind : str, default "mse"
            The covariance to use; see `cov_params`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, nulls, cov = self._contrast(r_matrix, kind)
        sd = _standard_errors(cov)
        t = np.divide(effect - nulls, sd, out=np.full(len(sd), np.nan), where=sd > 0)
        if len(t) == 1:  # statsmodels gives a lone hypothesis these shapes
            t, sd = t[None], sd[None]
        df = self._df_inference
        if np.isinf(df):
            return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
        return ContrastResults(effect=effect, t=t, sd=sd, df_denom=df)

    def wald_test(
        self, r_matrix: Any, kind: str = "mse", use_f: bool = True, scalar: bool = True
    ) -> Any:
        """Test some linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, kind
            As in `t_test`.
        use_f : bool, default True
            Whether to refer the statistic to an F distribution, or to a chi-square.
        scalar : bool, default True
            Whether the statistic is a number, or an array of shape (1, 1).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, nulls, cov = self._contrast(r_matrix, kind)
        sd = _standard_errors(cov)
        if not np.all(sd > 0):
            raise NotAvailableError(
                f"A hypothesis has no positive variance under kind={kind!r}, as when it is about "
                "a constant or dropped predictor. Leave it out."
            )
        values, axes = np.linalg.eigh(cov / np.outer(sd, sd))
        real = values > 1e-14 * len(values) * values[-1]
        statistic = np.sum(((effect - nulls) / sd @ axes[:, real]) ** 2 / values[real])
        statistic = statistic if scalar else np.array([[statistic]])
        count = int(real.sum())
        if use_f and np.isfinite(self._df_inference):
            return ContrastResults(F=statistic / count, df_denom=self._df_inference, df_num=count)
        return ContrastResults(
            chi2=statistic,
            df_denom=count,
            statistic=statistic,
            distribution="chi2",
            dist_args=(count,),
        )

    def f_test(self, r_matrix: Any, kind: str = "mse") -> Any:
        """Test some linear hypotheses jointly by an F statistic; see `wald_test`."""
        return self.wald_test(r_matrix, kind)
