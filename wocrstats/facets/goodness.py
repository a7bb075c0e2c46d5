"""The size of a fit, and how well it fits."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._fit.sample import labelled
from .base import Facet


class Goodness(Facet):
    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._fit.spectrum.nobs

    @property
    def rank(self) -> int:
        """The number of components: the numerical rank of the shrunk predictors."""
        return self._fit.spectrum.rank

    @property
    def n_components(self) -> int:
        """The number of components whose weight is not zero."""
        return self._fit.tuned.n_components

    @property
    def edf(self) -> float:
        """Effective degrees of freedom of the components, without the intercept."""
        return self._fit.tuned.edf

    @property
    def jacobian_trace(self) -> float:
        """The sum of each fitted value's derivative by its own response, as a diagnostic.

        It is usually `edf`. For PLS it can be erratic, even negative, where `edf` is not.
        """
        return self._fit.tuned.jacobian_trace

    @property
    def df_model(self) -> float:
        """`edf` plus the rank of any unpenalised columns. A constant is not counted."""
        return self._fit.basis.df_model(self.edf)

    @property
    def df_resid(self) -> float:
        """`nobs` less `df_model` and the intercept."""
        return self._fit.df_resid

    @property
    def ssr(self) -> float:
        """The residual sum of squares, weighted if the fit is."""
        return self._fit.ssr

    @property
    def scale(self) -> float:
        """The residual variance, ``ssr / df_resid``. NaN if no residual DF remain."""
        return self._fit.scale

    @property
    def rsquared(self) -> float:
        """One less `ssr` over the total sum of squares, which is uncentred with no constant."""
        return 1 - self.ssr / self._fit.basis.total

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the effective DF."""
        basis = self._fit.basis
        return 1 - self.scale * (self.nobs - basis.has_constant) / basis.total

    @property
    def llf(self) -> float:
        """The normal log-likelihood, as in statsmodels. NaN if no residual DF remain."""
        if np.isnan(self.scale) or self.ssr == 0:
            return np.nan
        weights = self._fit.basis.columns.sum_log_weights
        return float(weights - self.nobs * (np.log(2 * np.pi * self.ssr / self.nobs) + 1)) / 2

    @property
    def _df(self) -> float:
        return self.edf + self._fit.spectrum.n_fixed

    @property
    def aic(self) -> float:
        """``-2 llf + 2 df``, where df counts the intercept, as in statsmodels."""
        return -2 * self.llf + 2 * self._df

    @property
    def bic(self) -> float:
        """``-2 llf + log(nobs) df``."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._df

    @property
    def aicc(self) -> float:
        """``-2 llf + 2 (df + 1) nobs / (nobs - df - 2)``. NaN unless that divisor is positive."""
        room = self.df_resid - 2
        return -2 * self.llf + 2 * (self._df + 1) * self.nobs / room if room > 0 else np.nan

    @property
    def gcv(self) -> float:
        """Generalised cross-validation, ``nobs * ssr / df_resid**2``."""
        return np.nan if np.isnan(self.scale) else self.nobs * self.scale / self.df_resid

    @property
    def criterion(self) -> str:
        """The name of the criterion that was minimised."""
        return self._fit.criterion.name

    @property
    def criterion_value(self) -> float:
        """That criterion, for the final fit and the given ``intercept_df``."""
        return self._fit.tuned.value

    @property
    def fittedvalues(self) -> Any:
        """The fit at each training row, (nobs,): a Series, or an array for array input."""
        if (lazy := self._fit.sample.lazy_fit(self._fit.form, self._fit.slopes)) is not None:
            return lazy
        return labelled(self._fit.fitted.copy(), self._fit.sample.index)

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`, (nobs,)."""
        if (lazy := self._fit.sample.lazy_fit(self._fit.form, self._fit.slopes, True)) is not None:
            return lazy
        fitted = self._fit.fitted
        return labelled(self._fit.sample.block("residuals").y - fitted, self._fit.sample.index)
