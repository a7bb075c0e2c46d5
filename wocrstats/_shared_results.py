"""What several kinds of results share: coefficients, a deviance, or least squares."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ._base_results import Results
from ._checks import choice, flag
from ._data import beyond_the_data
from ._debiased_results import DebiasedResults
from ._fit.linear import LinearFit
from ._fit.random_fit import unseen_variance
from ._glm.families import ratio_name
from ._glm.generalized import GLMFit
from ._numeric import Array
from ._postfit.diagnostics import (
    Influence,
    component_loadings,
    influence,
    penalty_factors,
    variance_inflation,
)
from ._postfit.hypotheses import (
    by_coefficient,
    coefficient_covariance,
    coefficient_frame,
    coefficient_intervals,
    equal_penalties,
    group_table,
    joint_test,
    standardized,
    t_tests,
    term_tests,
    tested,
)
from ._postfit.marginal import RowOffsets, marginal_effects
from ._postfit.prediction import PredictionResults, predict_with_errors, sensitivity
from ._postfit.random_effects import effect_table, variance_table
from ._postfit.smooth_effects import effect_curve, named_smooth
from ._postfit.validate.procedures import LeastSquaresProcedure, Procedure
from ._report.effects import MarginalEffects
from ._report.plots import coefficients_figure, diagnostics_figure, smooth_figure
from ._report.tuning_plots import path_figure
from .exceptions import NotAvailableError, OptionError


class CoefficientResults(Results):
    """The coefficients, with their tests, tables and plots, for all but kernel results."""

    _working_resid: Callable[..., Array | None]

    def _link_and_offsets(self, data: Any, given: dict[str, Any]) -> tuple[Any, RowOffsets]:
        return None, RowOffsets()

    @property
    def params(self) -> pd.Series:
        """The coefficients in the data's units, ``Intercept`` first, (1 + p,).

        They are shrunk, and `bse` is not their error. Give statsmodels' tools `debiased`.
        """
        return by_coefficient(self._fit, self._fit.coefficients)

    @property
    def params_standardized(self) -> pd.Series:
        """The slopes per standard deviation of each predictor, (p,)."""
        return standardized(self._fit)

    @property
    def penalty_factors(self) -> pd.Series:
        """The factor on each scaled predictor's penalty, given or learned, (p,).

        With `penalty_groups` it includes the group's penalty, over their geometric mean.
        """
        return penalty_factors(self._fit)

    @property
    def slope_range(self) -> float:
        """Under ``penalty_factor="smooth"``, the distance at which slopes are correlated 1 / e.

        It is in the units of the columns' names, or else in columns. Otherwise it is 0.
        """
        return self._fit.spectrum.basis.scaling.slope_range

    def penalty_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Describe each of the `penalty_groups`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' confidence level.

        Returns
        -------
        DataFrame of shape (groups, 8)
            ``size``, ``lambda``, ``bse``, ``lower``, ``upper``, ``edf``, ``edf_lower`` and
            ``edf_upper``.
        """
        return group_table(self._fit, alpha)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variances of the mixed model that ridge by REML is, and their shares.

        The intervals are for the population from which the effects were drawn. Those of
        `tuning_conf_int` are for the best penalty given these effects, and can be narrower.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' confidence level.

        Returns
        -------
        DataFrame of shape (penalties + 1, 5)
            A row for each term or group, and last ``residual``. ``variance`` is that of one
            effect, on its predictor as scaled, and ``bse`` its standard error, NaN at a variance
            of 0. ``share`` is the row's part of the response's variance given the unshrunk terms,
            with its profile-likelihood interval in ``share_lower`` and ``share_upper``. A GLM's
            variances are on its link's scale, and have no shares.

        References
        ----------
        Patterson and Thompson (1971), Biometrika 58, 545.
        """
        return variance_table(self._fit, alpha)

    def get_random_effects(self, term: str) -> pd.DataFrame:
        """Return the predicted effect of each level of a term ``re(g)``.

        Parameters
        ----------
        term : str
            ``"re(g)"`` or ``"g"``, whether or not it has a K.

        Returns
        -------
        DataFrame of shape (levels, 3)
            The ``effect``; ``se``, the root of its prediction error variance, which takes the
            variances as known; and ``reliability``, one less that variance over the effect's own.
            The last two are NaN if the term's variance is estimated as 0.

        References
        ----------
        Henderson (1975), Biometrics 31, 423.
        """
        return effect_table(self._fit, term)

    def test_equal_penalties(self, first: str, second: str) -> Any:
        """Test that two of the `penalty_groups` would best share one penalty.

        Like the intervals, it is about these predictors' own effects, and not about a population
        from which they might have been drawn.

        Parameters
        ----------
        first, second : str
            The groups' names.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A score test, with ``statistic`` and ``pvalue``.
        """
        return equal_penalties(self._fit, first, second)

    @property
    def inference(self) -> str | None:
        """How the coefficients are tested, or None if they cannot be; see `WOCR.fit`."""
        return self._fit.estimates().name if self._fit.has_errors else None

    @property
    def params_debiased(self) -> pd.Series:
        """The coefficients without their shrinkage, (1 + p,). They are what is tested.

        NaN for one that the data cannot tell from others. Predict with `params`, not these.
        """
        return tested(self._fit, lambda estimates: estimates.values())

    @property
    def debiased(self) -> DebiasedResults:
        """The tested fit, for statsmodels' ``summary_col``, ``anova_lm``, ``MI`` and plots."""
        return DebiasedResults(self)

    @property
    def _results(self) -> DebiasedResults:
        """statsmodels' ``MICE`` and regression plots look here, and need the tested fit."""
        return self.debiased._results

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params_debiased`, (1 + p,); NaN where none exists."""
        return tested(self._fit, lambda estimates: estimates.bse)

    @property
    def tvalues(self) -> pd.Series:
        """`params_debiased` over `bse`, (1 + p,)."""
        return self.params_debiased / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero, (1 + p,)."""
        return tested(self._fit, lambda estimates: estimates.pvalues())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the coefficients, about `params_debiased`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame of shape (1 + p, 2)
            Columns 0 and 1, as in statsmodels.
        """
        return coefficient_intervals(self._fit, alpha)

    def coef_table(
        self, adjust: str | None = None, terms: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Tabulate the coefficients, with p-values adjusted for their number if you ask.

        Parameters
        ----------
        adjust : str, optional
            Any method of statsmodels' ``multipletests``, such as ``"holm"`` or ``"fdr_bh"``. It
            is applied to the table's slopes that have a test.
        terms : list of str, optional
            Only these coefficients, terms or factors. Choose them before you see the results.
        alpha : float, default 0.05
            One less the intervals' confidence level. They are not adjusted.

        Returns
        -------
        DataFrame of shape (1 + p, 7) or (1 + p, 8)
            The shrunk ``coef``; ``debiased`` with its ``bse``, ``tvalue``, ``pvalue``, ``lower``
            and ``upper``; and ``adjusted``.
        """
        return coefficient_frame(self._fit, adjust, terms, alpha)

    def get_margeff(
        self,
        at: str = "overall",
        *,
        dummy: bool = False,
        atexog: Any = None,
        terms: Any = None,
        data: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> MarginalEffects:
        """Return each variable's effect on the mean response, by the debiased estimates.

        A variable moves in every term that uses it: interactions, splines and transforms. A
        factor's effects are the changes from its reference level. The errors hold the rows fixed.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effects over the rows, or take them at the variables' means, medians or 0.
        dummy : bool, default False
            For a numeric column of 0 and 1, take the change and not the slope.
        atexog : dict, optional
            Values at which to hold some variables, by name.
        terms : list of str, optional
            Only these variables.
        data : DataFrame, optional
            The rows to average over, each by its trials if they hold them. By default the
            training rows, each by its weight and trials.
        offset, exposure : float, array_like of shape (k,) or column name, optional
            In a GLM, those of these rows, as in its ``predict``. One that names a variable's
            column moves with it. ``exposure=1`` gives effects on the rate.

        Returns
        -------
        MarginalEffects
        """
        link, offsets = self._link_and_offsets(data, self._offset_options(offset, exposure))
        found = marginal_effects(self._fit, link, offsets, at, dummy, atexog, terms, data)
        return MarginalEffects(*found, self._fit.sample.encoder.response_name, self.nobs)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """Return a covariance matrix of the coefficients.

        Parameters
        ----------
        kind : {"mse", "conditional", "sampling", "bayes"}, optional
            By default the covariance of `params_debiased`. The named kinds are about the shrunk
            `params`, and make no valid test of one effect. ``"conditional"`` is their variance
            with the tuning held fixed, and ``"sampling"`` with the tuning's own response to y.
            ``"mse"`` adds an estimate of the squared bias. ``"bayes"`` is the posterior
            covariance, mgcv's ``Vp``.

        Returns
        -------
        DataFrame of shape (1 + p, 1 + p)
        """
        return coefficient_covariance(self._fit, kind)

    def t_test(self, r_matrix: Any, kind: str | None = None) -> Any:
        """Test each of some linear hypotheses.

        Parameters
        ----------
        r_matrix : str, list of str, array of shape (r, 1 + p), or a pair (R, q)
            The hypotheses, such as ``"cement = 0, water = -age"``. A term's name says that each
            of its coefficients is zero.
        kind : str, optional
            Test the shrunk `params` under this covariance instead; see `cov_params`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            NaN, with a warning that says why, for a hypothesis that cannot be tested.
        """
        return t_tests(self._fit, r_matrix, kind)

    def wald_test(
        self, r_matrix: Any, kind: str | None = None, use_f: bool | None = None, scalar: bool = True
    ) -> Any:
        """Test some linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, kind
            As in `t_test`.
        use_f : bool, optional
            Whether to refer the statistic to an F distribution, or to a chi-square. By default
            F for the linear model and chi-square for a GLM.
        scalar : bool, default True
            Whether the statistic is a number, or an array of shape (1, 1).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        NotAvailableError
            If a hypothesis cannot be tested, or there are too many for the clusters.
        """
        return joint_test(self._fit, r_matrix, kind, use_f, scalar)

    def f_test(self, r_matrix: Any, kind: str | None = None) -> Any:
        """Test some linear hypotheses jointly by an F statistic; see `wald_test`."""
        return self.wald_test(r_matrix, kind, use_f=True)

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """Test each term, such as all the dummies of a factor, given all the other terms.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms of one column, whose tests are in the summary.
        scalar : bool, default True
            Whether each statistic is a number, or an array of shape (1, 1).

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term. A term that is partly aliased with others is
            tested on fewer degrees of freedom. One that cannot be tested is NaN, and ``reasons``
            says why. The row of ``s(x)`` is the summary's test of linearity.
        """
        return term_tests(self._fit, skip_single, scalar)

    @property
    def fvalue(self) -> float:
        """The statistic for no predictor having any effect. On pure noise it is near 1.

        With rows to spare it is least squares' F, and tests every predictor. On wide data it is
        the score statistic for the shrunk predictors, whose law is not an F. Under a robust
        ``cov_type`` it tests the same predictors by flipping signs. In a GLM it is the score
        statistic over its degrees of freedom. NaN if there is no test; the summary says why.
        """
        return self._fit.overall_test.statistic

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`. It does not depend on the variant or its tuning."""
        return self._fit.overall_test.pvalue

    @property
    def loadings(self) -> pd.DataFrame:
        """Each component's unit vector in the scaled predictors, (p, rank)."""
        return component_loadings(self._fit.linearized)

    @property
    def vif(self) -> pd.DataFrame:
        """Variance inflation factors ``before`` and ``after`` shrinkage, (p, 2).

        Each is a slope's variance over what it would be if the predictors were uncorrelated.
        ``before`` is infinite for a predictor that is a combination of others. A GLM's are under
        its working weights.
        """
        return variance_inflation(self._fit.linearized)

    def plot_coefficients(
        self,
        ax: Any = None,
        *,
        validation: Any = None,
        terms: Any = None,
        exponentiate: bool = False,
    ) -> Any:
        """Plot the slopes: as a curve if the names are wavelengths, and otherwise as dots.

        The curve's band shows how stable the shrunk slopes are, and is no test. The dots are per
        standard deviation, for at most 30 predictors, each with the 95% interval of `conf_int`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        validation : ValidationResults, optional
            From `validate`. The band is then for each slope's median over new calibration sets: the
            jackknife's, widened by the tuning's uncertainty. Without it, the band holds the
            predictors and the tuning fixed, and is narrower.
        terms : list of str, optional
            Draw only these coefficients, terms or factors, as dots per unit.
        exponentiate : bool, default False
            In a GLM, draw odds or rate ratios per unit, on a log scale.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return coefficients_figure(self._fit, ax, validation, terms, self._ratio(exponentiate))

    def _ratio(self, exponentiate: bool) -> str:
        """Name the exponential of a slope, if that was asked for."""
        if not flag(exponentiate, "exponentiate"):
            return ""
        if not hasattr(self.model, "family"):
            raise OptionError("A linear model's slopes are no log ratios. Leave out exponentiate.")
        return ratio_name(self.model.family)

    def get_smooth(self, term: str, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the curve that `plot_smooth` draws for one term.

        Parameters
        ----------
        term : str
            Such as ``"age"`` or ``"s(age)"``.
        exponentiate : bool, default False
            As in `plot_smooth`.

        Returns
        -------
        DataFrame of shape (points, 3)
            By the predictor's value: the ``effect`` about its mean, and its 95% band's ``lower``
            and ``upper`` ends.
        """
        smooth = named_smooth(self._fit, term)
        curve = effect_curve(self._fit, smooth).rename_axis(smooth.name[2:-1])
        return curve.apply(np.exp) if self._ratio(exponentiate) else curve

    def plot_smooth(self, terms: Any = None, *, exponentiate: bool = False) -> Any:
        """Plot the effect of each ``s(x)``, with its 95% band and the partial residuals.

        The band covers on average along the curve. A GLM's effects are on its link's scale.

        Parameters
        ----------
        terms : str or list of str, optional
            Such as ``"age"`` or ``"s(age)"``. By default the 12 most curved.
        exponentiate : bool, default False
            Draw odds or rate ratios to the average effect, on a log scale, without residuals.

        Returns
        -------
        matplotlib.figure.Figure

        References
        ----------
        Marra and Wood (2012), Scand. J. Statist. 39, 53.
        """
        resid = self._working_resid() if self._fit.sample.in_memory else None
        return smooth_figure(self._fit, terms, resid, self._ratio(exponentiate))

    def plot_path(self, ax: Any = None) -> Any:
        """Plot the ridge trace: the standardised slopes against the EDF, as the tuning moves.

        PCR and PLS are drawn against the number of components. For smooth weights that follow
        the response the EDF rises and falls along the path, so their sum takes its place.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return path_figure(self._fit, ax)


def _recorded(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._fit.goodness, name), doc=doc)


class DevianceResults(CoefficientResults):
    """The goodness of fit and the linear predictor, for GLM and Cox results."""

    _fit: GLMFit

    deviance = _recorded("deviance", "The deviance, without the penalty.")
    null_deviance = _recorded("null_deviance", "The deviance without the predictors.")
    llnull = _recorded("llnull", "The log-likelihood without the predictors.")
    converged = _recorded("converged", "Whether the iterations settled.")

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return Cox and Snell's pseudo R-squared, or with ``kind="mcf"`` McFadden's."""
        if choice(kind, "kind", ("cs", "lr", "cox", "mcf", "mcfadden")).startswith("mcf"):
            return float(1 - self.llf / self.llnull)
        return float(-np.expm1(2 * (self.llnull - self.llf) / self.nobs))

    def _eta_and_doubt(self, X: Array) -> tuple[Array, Array]:
        """Return the linear predictor but for the offset, and its variance from extrapolating."""
        fit = self._fit
        shift, variance = beyond_the_data(fit.sample.encoder, X, fit.coefficients[-X.shape[1] :])
        variance = variance + unseen_variance(fit, X, fit.scale)
        return fit.spectrum.scores(X) @ fit.coordinates + shift, variance

    def _eta(self, X: Array) -> Array:
        return self._eta_and_doubt(X)[0]


class LeastSquaresResults(Results):
    """The goodness of fit, residuals and predictions, for linear and kernel results."""

    _fit: LinearFit

    def _procedure(self) -> Procedure:
        return LeastSquaresProcedure(self._fit)

    def _forecast(self, exog: Any, unseen: str) -> tuple[Array, Array | None, Array | None]:
        means, ends = np.asarray(self.predict(exog, unseen=unseen)), None
        with suppress(NotAvailableError):
            ends = self.get_prediction(exog, unseen=unseen).conf_int(obs=True)
        spectrum = self._fit.spectrum
        null = np.full(len(means), spectrum.y_center) if spectrum.basis.has_intercept else None
        return means, null, ends

    @property
    def ssr(self) -> float:
        """The residual sum of squares, weighted if the fit is."""
        return self._fit.ssr

    @property
    def rsquared(self) -> float:
        """One less `ssr` over the total sum of squares, which is uncentred with no constant."""
        return self._fit.rsquared

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the effective DF."""
        return self._fit.rsquared_adj

    @property
    def aicc(self) -> float:
        """``-2 llf + 2 (df + 1) nobs / (nobs - df - 2)``. NaN unless that divisor is positive."""
        return self._fit.aicc

    @property
    def gcv(self) -> float:
        """Generalised cross-validation, ``nobs * ssr / df_resid**2``."""
        return self._fit.gcv

    @property
    def jacobian_trace(self) -> float:
        """The sum of each fitted value's derivative by its own response, as a diagnostic.

        It is usually `edf`. For PLS it can be erratic, even negative, where `edf` is not.
        """
        return self._fit.tuned.jacobian_trace

    @property
    def fittedvalues(self) -> Any:
        """The fit at each training row, (nobs,): a Series, or an array for array input."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`, (nobs,)."""
        return self._fit.sample.at_training_rows(self._fit.spectrum, self._fit.slopes, True)

    def predict(self, exog: Any = None, *, unseen: str = "raise") -> Any:
        """Predict the response.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array of shape (k, p), optional
            New rows, matched by name if they have names. By default the training rows.
        unseen : {"raise", "nan", "average"}
            What a row gets if it has a level that no training row had. ``"average"`` is the mean
            prediction over the training rows' levels of that factor.

        Returns
        -------
        Series or ndarray of shape (k,)
            NaN for a row with a missing value. Dask input gives a lazy Dask collection.
        """
        return self._fit.sample.predict(exog, self._fit.spectrum, self._fit.slopes, unseen)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        weights: Any = None,
        kind: str = "auto",
        unseen: str = "raise",
        errors: str = "auto",
    ) -> PredictionResults:
        """Predict, with intervals for the mean and for a new observation.

        Parameters
        ----------
        exog : optional
            As in `predict`.
        weights : float, array of shape (k,) or column name, optional
            The rows' observation weights, which set their error variance. By default 1 for new
            rows, and their own for the training rows. A Series is matched by label.
        kind : str, default "auto"
            One of the kinds of `cov_params`. ``"auto"`` is ``"mse"`` while the rank is at most a
            fifth of the rows. Beyond that, where ``"mse"`` is far too wide for prediction, the
            error is the one that a ridge fit by REML expects.
        unseen : {"raise", "nan", "average"}
            As in `predict`. An averaged row's errors include the spread between the levels.
        errors : {"auto", "normal", "empirical"}
            What the intervals for new observations take the noise to be. ``"empirical"`` uses the
            residuals' own quantiles, under a spread that changes with the prediction. A 95%
            interval then needs 39 rows. ``"auto"`` is that under a robust `cov_type`.

        Returns
        -------
        PredictionResults
        """
        return predict_with_errors(self._fit, exog, weights, kind, unseen, errors)

    def tuning_sensitivity(self, exog: Any = None) -> pd.DataFrame:
        """Show whether the tuning matters: each prediction's range over its 95% confidence set.

        The range is no confidence interval for the mean; see `get_prediction` for that.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array of shape (k, p), optional
            New rows. By default the training rows.

        Returns
        -------
        DataFrame of shape (k, 3)
            ``predicted``, and the ``lower`` and ``upper`` ends of its range.
        """
        return sensitivity(self._fit, exog)

    def get_influence(self) -> Influence:
        """Return leverages, studentised residuals and Cook's distances.

        Returns
        -------
        Influence
        """
        return influence(self._fit)

    def plot_diagnostics(self) -> Any:
        """Plot the residuals against the fit, the normal quantiles and the leverage.

        Under HAC or folds in time, it adds the residuals in order, and their autocorrelation.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._fit.sample.block("the diagnostic plots")  # refuses to collect Dask rows
        table = self.get_influence().summary_frame()
        return diagnostics_figure(self._fit, self.fittedvalues, self.resid, table)
