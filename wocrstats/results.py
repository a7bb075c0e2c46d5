"""The results of a WOCR fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._checks import flag
from ._fit.run import with_covariance
from ._note import Note
from ._postfit.diagnostics import Influence, importance_in_projection
from ._postfit.latent import LatentResults, latent
from ._postfit.prediction import PredictionResults
from ._report.notes import linear_notes
from ._report.plots import outliers_figure, scores_figure, vip_figure
from ._shared_results import CoefficientResults, LeastSquaresResults
from .exceptions import OptionError

__all__ = ["Influence", "LatentResults", "PredictionResults", "WOCRResults"]


class WOCRResults(CoefficientResults, LeastSquaresResults):
    """What `WOCR.fit` returns. Each statistic is worked out when it is first read.

    In the shapes below, p counts the predictors and "1 + p" means p without an intercept.

    Attributes
    ----------
    model : WOCR
        The model that was fitted.
    """

    def _notes(self) -> list[Note]:
        return linear_notes(self._fit)

    def _working_resid(self) -> Any:
        return np.asarray(self.resid)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        max_rows: int | None = 20,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        slim: bool = False,
        terms: Any = None,
    ) -> Any:
        """Summarise the fit, the tuning, the coefficients and the components.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' confidence level.
        max_rows : int or None, default 20
            The most slopes to show; half as many components are shown. None shows all.
        title : str, optional
            Replaces the heading.
        yname : str, optional
            Replaces the response's name.
        xname : list of str, optional
            Replaces the names in the table of coefficients: one for each, ``Intercept`` first.
        slim : bool, default False
            Shorten the heading, and leave out the components.
        terms : list of str, optional
            List only these coefficients, terms or factors, in this order.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints in 80 columns, renders in a notebook, and has ``as_html``, ``as_latex``
            and ``as_csv``.
        """
        from ._report.summary import SummaryOptions, fit_summary  # statsmodels is slow to import

        options = SummaryOptions(alpha, max_rows, title, yname, xname, slim, terms)
        return fit_summary(self, options)

    @property
    def mse_resid(self) -> float:
        """``ssr / df_resid``, which is `scale`."""
        return self._fit.scale

    @property
    def centered_tss(self) -> float:
        """The response's sum of squares about its mean, weighted if the fit is."""
        return self._fit.centered_tss

    @property
    def ess(self) -> float:
        """The explained sum of squares: the total of `rsquared`, less `ssr`."""
        return self._fit.spectrum.tss - self.ssr

    @property
    def resid_pearson(self) -> Any:
        """`resid` times the root of each row's weight, over the root of `scale`, (nobs,)."""
        sample = self._fit.sample
        root = sample.block("weighted residuals").root_weights if sample.weighted else 1.0
        return self.resid * (root / np.sqrt(self.scale))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> WOCRResults:
        """Return the same fit, with all its inference under another covariance.

        Parameters
        ----------
        cov_type : str, default "HC1"
            As in `WOCR.fit`.
        use_t : bool, optional
            It cannot be False: the tests always use the t distribution.
        **cov_kwds
            Such as ``groups`` or ``maxlags``; see `WOCR.fit`.

        Returns
        -------
        WOCRResults
        """
        if use_t is not None and not flag(use_t, "use_t"):
            raise OptionError("The tests always use the t distribution. Leave out use_t.")
        return WOCRResults(self.model, with_covariance(self._fit, cov_type, cov_kwds))

    @property
    def vip(self) -> pd.Series:
        """Variable importance in projection, (p,), for the PLS and continuum variants.

        The squares average 1 over the shrunk predictors, so a value above 1 marks one that
        matters more than most.
        """
        return importance_in_projection(self._fit)

    def plot_vip(self, ax: Any = None) -> Any:
        """Plot `vip`: as a curve along a spectrum, and otherwise for the 30 highest predictors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return vip_figure(self._fit, ax)

    def get_latent(
        self, new: Any = None, *, n_components: int | None = None, alpha: float = 0.05
    ) -> LatentResults:
        """Return the fit's own components, with each row's Hotelling T2 and residual Q.

        For the PLS and continuum variants they are the extracted components, where `scores` and
        `loadings` are the principal ones.

        Parameters
        ----------
        new : DataFrame, dict, Series or array of shape (k, p), optional
            New rows. By default the training rows.
        n_components : int, optional
            How many, in the variant's order. By default those with a weight of at least one half.
        alpha : float, default 0.05
            The share of normal rows that exceed each limit.

        Returns
        -------
        LatentResults
        """
        return latent(self._fit, new, n_components, alpha)

    def plot_scores(self, new: Any = None, components: Any = (1, 2), ax: Any = None) -> Any:
        """Plot the rows on two of the fit's own components, inside their 95% ellipse.

        Parameters
        ----------
        new : DataFrame, dict or array of shape (k, p), optional
            New rows, to draw over the training rows.
        components : pair of int, default (1, 2)
            Counted from 1, in the order of `get_latent`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return scores_figure(self._fit, new, components, ax)

    def plot_outliers(
        self, new: Any = None, ax: Any = None, *, n_components: int | None = None
    ) -> Any:
        """Plot each row's Q against its T2, with their 95% limits.

        Parameters
        ----------
        new, n_components
            As in `get_latent`. New rows are drawn over the training rows, with their own limits.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return outliers_figure(self._fit, new, n_components, ax)
