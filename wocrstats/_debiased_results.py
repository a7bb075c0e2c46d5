"""`results.debiased`: the unshrunk estimates, with the attributes that statsmodels' tools read."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._fit.linear import LinearFit
from ._numeric import Array
from .exceptions import NotAvailableError


class _ModelView:
    """What statsmodels reads of ``results.model``, and of its ``data``."""

    def __init__(self, model: Any) -> None:
        self._model, self.endog_names = model, model.endog_names
        self.exog_names = self.param_names = self.xnames = list(map(str, model.exog_names))
        self.data, self.row_labels = self, model._sample.index

    @property
    def endog(self) -> Array:
        return self._model.endog

    @property
    def orig_endog(self) -> pd.Series:
        return pd.Series(self.endog, self.row_labels, name=self.endog_names)

    @cached_property
    def exog(self) -> Array:
        return self._model.exog

    @property
    def weights(self) -> Array:
        return self._model._sample.block("the weights").root_weights ** 2

    @property
    def model_spec(self) -> None:
        raise NotAvailableError(
            "anova_lm can compare two of these fits, but cannot read the terms of one. Use "
            "results.wald_test_terms()."
        )

    design_info = model_spec  # its name before statsmodels 0.15


def _own(name: str, doc: str) -> Any:
    return property(lambda self: self._labelled(getattr(self._source, name)), doc=doc)


class DebiasedResults:
    """What ``results.debiased`` is: the fit that is tested, without any shrinkage.

    Hand it to statsmodels' ``summary_col``, ``anova_lm``, ``MI`` and regression plots. They would
    pair the shrunk ``results.params`` with errors that belong to this estimate.

    The sums of squares, the fitted values and the residuals are least squares'. So they do not
    exist for a GLM, or under ``inference="mixed"``, whose estimates are each found by themselves.

    Attributes
    ----------
    model
        It has ``endog``, ``exog`` and their names.
    """

    def __init__(self, results: Any, _is_labelled: bool = True) -> None:
        if results.inference in (None, "mse"):
            raise NotAvailableError(
                "This fit has no debiased estimate: it has no tests, or inference='mse' tests the "
                "shrunk one. See results.notes."
            )
        self._source, self._is_labelled = results, _is_labelled
        self.model = _ModelView(results.model)

    def _labelled(self, values: Any) -> Any:
        is_frame = isinstance(values, pd.Series | pd.DataFrame)
        return values.to_numpy() if is_frame and not self._is_labelled else values

    @property
    def _results(self) -> DebiasedResults:
        """statsmodels looks here for the same results as plain arrays."""
        return DebiasedResults(self._source, False)

    params = _own("params_debiased", "The estimates that are tested, (1 + p,).")
    bse = _own("bse", "Their standard errors, (1 + p,).")
    tvalues = _own("tvalues", "`params` over `bse`, (1 + p,).")
    pvalues = _own("pvalues", "Their two-sided p-values, (1 + p,).")
    nobs = _own("nobs", "The number of rows in the fit.")
    fvalue = _own("fvalue", "The statistic for no predictor having any effect.")
    f_pvalue = _own("f_pvalue", "Its p-value.")

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return the confidence intervals of `params`, (1 + p, 2)."""
        return self._labelled(self._source.conf_int(alpha))

    def cov_params(self) -> Any:
        """Return the covariance matrix of `params`, (1 + p, 1 + p)."""
        return self._labelled(self._source.cov_params())

    @property
    def _is_least_squares(self) -> bool:
        is_mixed = self._source.inference in ("mixed", "gls")
        return isinstance(self._source._fit, LinearFit) and not is_mixed

    def _spectrum(self) -> Any:
        if not self._is_least_squares:
            raise NotAvailableError(
                "Residuals and their sum of squares need a least-squares fit, which a GLM or "
                "a mixed model is not. Use results.f_test() to compare models, and "
                "results.plot_diagnostics() to check one."
            )
        return self._source._fit.data_spectrum

    @property
    def ssr(self) -> float:
        """The residual sum of squares."""
        return float(self._spectrum().rss0)

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom."""
        return float(self._spectrum().df_least_squares)

    @property
    def df_model(self) -> float:
        """The rank of the predictors, without a constant."""
        return self.nobs - self.df_resid - self._spectrum().has_constant

    @property
    def mse_resid(self) -> float:
        """``ssr / df_resid``."""
        return self.ssr / self.df_resid

    @property
    def scale(self) -> float:
        """`mse_resid`, or where that does not exist the shrunk fit's scale."""
        return self.mse_resid if self._is_least_squares else self._source.scale

    @property
    def rsquared(self) -> float:
        """Least squares' R-squared, or NaN."""
        return 1 - self.ssr / self._spectrum().tss if self._is_least_squares else np.nan

    @property
    def rsquared_adj(self) -> float:
        """The same, adjusted for the degrees of freedom."""
        if not self._is_least_squares:
            return np.nan
        return 1 - (1 - self.rsquared) * (self.df_model + self.df_resid) / self.df_resid

    def _at_rows(self, residuals: bool) -> Any:
        spectrum, sample = self._spectrum(), self._source._fit.sample
        slopes = spectrum.slopes(spectrum.gamma)
        return self._labelled(sample.at_training_rows(spectrum, slopes, residuals))

    @property
    def fittedvalues(self) -> Any:
        """Least squares' fit at each training row, (nobs,)."""
        return self._at_rows(residuals=False)

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`, (nobs,)."""
        return self._at_rows(residuals=True)

    def predict(self, *_: Any, **__: Any) -> Any:
        """Refuse, with the remedy: it is the shrunk fit that predicts."""
        raise NotAvailableError(
            "The debiased fit is for tests, and does not predict. Use results.predict(). For a "
            "plot of partial residuals, use statsmodels' plot_ccpr."
        )

    def get_influence(self) -> Any:
        """Return statsmodels' ``OLSInfluence``, on the rows times the roots of their weights."""
        from statsmodels.regression.linear_model import OLS

        self._spectrum()
        root = self.model.weights**0.5
        exog = pd.DataFrame(self.model.exog * root[:, None], self.model.row_labels)
        exog.columns = self.model.exog_names
        return OLS(self.model.orig_endog * root, exog).fit().get_influence()

    def __repr__(self) -> str:
        return f"<DebiasedResults of {self._source!r}>"
