"""The results of a generalised linear WOCR fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ._checks import choice, level
from ._glm.families import LostFamily, mean_range
from ._glm.irls import mean_of
from ._glm.prediction_error import ErrorLaw, error_law
from ._inference.covariance import KINDS
from ._note import Note, minor
from ._numeric import Array
from ._postfit.diagnostics import Influence, influence_of
from ._postfit.marginal import RowOffsets
from ._postfit.prediction import range_frame, tuning_shifts, watching_constants
from ._postfit.validate.procedures import GLMProcedure, Procedure
from ._report.notes import glm_notes
from ._report.plots import diagnostics_figure
from ._sample.sample import RowValues, labelled, mixture, new_rows_aligner, unseen_rule
from ._shared_results import DevianceResults
from ._storage.records import State
from .exceptions import NotAvailableError, _warn

__all__ = ["GLMWOCRResults"]


@dataclass(frozen=True, eq=False)
class GLMPredictionResults:
    """Predicted means or linear predictors for k rows, with intervals built on the link's scale.

    Attributes
    ----------
    predicted_mean : ndarray of shape (k,)
    se_mean : ndarray of shape (k,)
        By the delta method. Beside a risk's posterior interval, it is the root mean squared error.
    row_labels : Index or None
    """

    predicted_mean: Array
    se_mean: Array
    row_labels: pd.Index | None
    _eta: Array
    _law: ErrorLaw
    _link: Any
    _limits: tuple[float, float]

    @property
    def predicted(self) -> Array:
        """`predicted_mean`, under the name that statsmodels gives it when ``which`` is given."""
        return self.predicted_mean

    @property
    def se(self) -> Array:
        """Likewise `se_mean`."""
        return self.se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return intervals (k, 2) for the mean."""
        ends = self._eta[:, None] + self._law.reach(level(alpha))
        if self._link is None:
            return ends
        if getattr(self._link, "power", 1) != 1:  # a power link stops at zero, or has a pole there
            side = np.sign(self._eta)[:, None]
            ends = side * np.maximum(side * ends, 0.0)
        with np.errstate(all="ignore"):
            means = np.clip(np.sort(self._link.inverse(ends), axis=1), *self._limits)
        return np.where(np.isnan(self.predicted_mean)[:, None], np.nan, means)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means and their intervals (k, 4), under statsmodels' column names."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(
            values, self.row_labels, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )


class GLMWOCRResults(DevianceResults):
    """What `GLMWOCR.fit` returns.

    Its errors and tests are large-sample ones. Its components are those of the weighted
    least-squares problem that IRLS solves at the ridge fit.

    Attributes
    ----------
    model : GLMWOCR
        The model that was fitted.
    """

    def _notes(self) -> list[Note]:
        text = f"As in statsmodels' GLM, the coefficients' {self.cov_type} errors are those of HC0."
        is_as_hc0 = self.cov_type in ("HC1", "HC2", "HC3")
        return glm_notes(self._fit) + [minor("HC0", text)] * is_as_hc0

    def _kind(self) -> str:
        family = self.model.family
        offset = ", with an offset" * bool(self.model._offsets.columns)
        return (
            f"a generalised linear model ({type(family).__name__} family, "
            f"{type(family.link).__name__.lower()} link{offset})"
        )

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return self._fit.goodness.pearson_chi2

    @property
    def gcv(self) -> float:
        """Generalised cross-validation, ``nobs * deviance / df_resid**2``."""
        return self.nobs * self.deviance / self.df_resid**2 if self.df_resid > 0 else np.nan

    @property
    def aicc(self) -> float:
        """``-2 llf + 2 k nobs / (nobs - k - 1)``, where k is df, plus 1 if `scale` is estimated."""
        count = self._fit.df + (self.scale != 1)
        df_denom = self.nobs - count - 1
        return -2 * self.llf + 2 * count * self.nobs / df_denom if df_denom > 0 else np.nan

    def _at_rows(
        self, function: Callable[[Array], Array], exog: Any, offset: Any, exposure: Any, unseen: str
    ) -> tuple[RowValues, Array]:
        """Return a function's values at new rows or the training ones, and their offsets (k,)."""
        sample, given = self.model._sample, {"offset": offset, "exposure": exposure}
        found = sample.evaluate(function, exog, unseen_rule(unseen))
        count = found.values.shape[-1]
        align = new_rows_aligner(exog, found.labels, count)
        align = partial(sample.align, predicting=True) if exog is None else align
        return found, self.model._offsets.at(given, align, count, training=exog is None)

    def _eta_of_average(self, shares: Array, eta: Array) -> float:
        return float(self.model.family.link(shares @ self._mean(eta)))

    def _with_gaps_filled(self) -> GLMWOCRResults:
        fit = self._fit
        return self.model._with_gaps_filled(fit.options)._fitted(
            fit.variant, fit.options, fit.scale
        )

    def _procedure(self) -> Procedure:
        return GLMProcedure(self._fit, self.model.family)

    def _forecast(
        self, exog: Any, unseen: str, offset: Any = None, exposure: Any = None
    ) -> tuple[Array, Array | None, None]:
        means, null = self.predict(exog, offset=offset, exposure=exposure, unseen=unseen), None
        with suppress(NotAvailableError):
            shift = self._at_rows(lambda X: X[:, 0], exog, offset, exposure, unseen)[1]
            null = self._mean(self._procedure().null_level(slice(None)) + shift)
        return np.asarray(means), null, None

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        unseen: str = "raise",
    ) -> Any:
        """Predict the mean, or the linear predictor.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array of shape (k, p), optional
            New rows. By default the training rows.
        offset, exposure : float, array_like of shape (k,) or column name, optional
            A Series is matched by label. New rows need them if the model had them, unless they
            were given by a column's name. The training rows have their own.
        which : {"mean", "linear"}
        unseen : {"raise", "nan", "average"}
            As in `WOCRResults.predict`. It is the quantity named by `which` that is averaged.

        Returns
        -------
        Series or ndarray of shape (k,)
        """
        (eta, index, averaged), shift = self._at_rows(self._eta, exog, offset, exposure, unseen)
        eta += shift
        if choice(which, "which", ("mean", "linear")) == "linear":
            return labelled(eta, index)
        for row, each, shares in averaged:
            eta[row] = self._eta_of_average(shares, each + shift[row])
        return labelled(self._mean(eta), index)

    def _mean(self, eta: Array) -> Array:
        family = self.model.family
        mean, (low, high) = mean_of(family, eta), mean_range(family)
        # Past its pole, an even power has no inverse.
        outside = (mean < low) | (mean > high) | (np.isnan(mean) & ~np.isnan(eta))
        if not outside.any():
            return mean
        past_pole = getattr(family.link, "power", 1) < 0
        _warn(
            f"Under the {type(family.link).__name__} link, {outside.sum()} rows have a mean "
            f"outside the range of the family, and are given {'NaN' if past_pole else 'its edge'}. "
            "The model does not extend to them. Use a link that keeps the mean in range."
        )
        return np.where(outside, np.nan, mean) if past_pole else np.clip(mean, low, high)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        unseen: str = "raise",
        kind: str = "auto",
    ) -> GLMPredictionResults:
        """Predict, with an interval for the mean.

        Parameters
        ----------
        exog, offset, exposure, which, unseen
            As in `predict`.
        kind : {"auto", "mse", "conditional", "bayes"}
            See `cov_params`. ``"auto"`` is ``"mse"`` while the rank is at most a fifth of the rows.
            Beyond that, it is the error that ridge's prior expects, and for a binomial or a
            continuous response the interval is the posterior one under that prior.

        Returns
        -------
        GLMPredictionResults
        """
        family, kind = self.model.family, choice(kind, "kind", ("auto", *KINDS))
        linear = choice(which, "which", ("mean", "linear")) == "linear"

        shares, normals = error_law(self._fit, kind, exog is not None)

        def eta_and_law(X: Array) -> Array:
            eta, doubt = self._eta_and_doubt(X)
            gaps, variances = normals(X, eta)
            return np.vstack([eta, gaps, variances + doubt])

        with watching_constants(self._fit, eta_and_law) as watched:
            found, shift = self._at_rows(watched, exog, offset, exposure, unseen)
        eta, (gaps, variances) = found.values[0] + shift, np.split(found.values[1:], 2)
        for row, each, of_levels in found.alternatives:
            for i, (gap, variance) in enumerate(zip(*np.split(each[1:], 2), strict=True)):
                variances[i, row] = mixture(of_levels, each[0] + gap, variance)[1]
                gaps[i, row] = of_levels @ gap
            if not linear:
                eta[row] = self._eta_of_average(of_levels, each[0] + shift[row])
        law, se = ErrorLaw(shares, gaps, variances**0.5), np.sqrt(shares @ (variances + gaps**2))
        if linear:
            return GLMPredictionResults(eta, se, found.labels, eta, law, None, (-np.inf, np.inf))
        mean, limits = self._mean(eta), mean_range(family)
        with np.errstate(over="ignore", invalid="ignore"):
            if len(shares) > 1 and np.isfinite(limits[1]):
                se = law.root_mean_square(
                    lambda gap: np.clip(family.link.inverse(eta + gap), *limits) - mean
                )
            else:
                slope = np.abs(family.link.inverse_deriv(eta))
                se = se * np.where(np.isnan(slope), 0.0, slope)  # inf / inf on a far logit
        return GLMPredictionResults(mean, se, found.labels, eta, law, family.link, limits)

    def tuning_sensitivity(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> pd.DataFrame:
        """Return each mean's range over the tuning's 95% set; see `WOCRResults` and `predict`."""
        shifts = tuning_shifts(self._fit)
        found, shift = self._at_rows(
            lambda X: self._eta(X) + shifts(X), exog, offset, exposure, "raise"
        )
        return range_frame(self._mean(found.values + shift), found.labels)

    @property
    def fittedvalues(self) -> Any:
        """The fitted means, (nobs,)."""
        return self.predict()

    @property
    def resid_response(self) -> Any:
        """The response less `fittedvalues`, (nobs,)."""
        return self.model.endog - self.fittedvalues

    @property
    def resid_deviance(self) -> Any:
        """The deviance residuals, (nobs,)."""
        sample = self.model._sample
        block = sample.block("residuals")
        values = self.model.family.resid_dev(
            block.y, np.asarray(self.fittedvalues), block.root_weights**2
        )
        return labelled(values, sample.index)

    @property
    def mu(self) -> Array:
        """The fitted means as an array, (nobs,)."""
        return np.asarray(self.fittedvalues)

    @property
    def resid_pearson(self) -> Any:
        """The residuals over their standard deviations at unit scale, (nobs,)."""
        weights = self.model._sample.block("residuals").root_weights
        return self.resid_response * weights / np.sqrt(self.model.family.variance(self.mu))

    def get_influence(self) -> Influence:
        """Return leverages, studentised Pearson residuals and Cook's distances."""
        return influence_of(self._fit, self._fit.leverage(), np.asarray(self.resid_pearson))

    def _link_and_offsets(self, data: Any, given: dict[str, Any]) -> tuple[Any, RowOffsets]:
        values = given.get("offset"), given.get("exposure")
        total = self._at_rows(lambda X: X[:, 0], data, *values, "raise")[1]
        columns = self.model._offsets.columns | given
        named = {what: name for what, name in columns.items() if isinstance(name, str)}
        return self.model.family.link, RowOffsets(total, named)

    def _working_resid(self) -> Array:
        return np.asarray(self.resid_response * self.model.family.link.deriv(self.mu))

    def plot_diagnostics(self) -> Any:
        """Plot the deviance residuals against the fitted means, the quantiles and the leverage.

        A response of 0 and 1 gets binned residuals and a calibration curve in place of the first.
        """
        table = self.get_influence().summary_frame()
        # Deviance residuals are nearer normal than Pearson's.
        spread = np.sqrt(self.scale * (1 - table["hat_diag"].where(table["hat_diag"] < 1)))
        table["standard_resid"] = np.asarray(self.resid_deviance) / spread
        return diagnostics_figure(
            self._fit, self.mu, self.resid_deviance, table, self._fit.goodness.binary
        )

    def summary(
        self,
        alpha: float = 0.05,
        *,
        max_rows: int | None = 20,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        slim: bool = False,
        exponentiate: bool = False,
        terms: Any = None,
    ) -> Any:
        """Summarise the fit, the tuning, the coefficients and the components.

        Parameters
        ----------
        alpha, max_rows, title, yname, xname, slim, terms
            As for `WOCRResults.summary`.
        exponentiate : bool, default False
            Show odds ratios under the logit link, and rate ratios under the log link.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from ._report.summary import SummaryOptions, fit_summary  # statsmodels is slow to import

        options = SummaryOptions(
            alpha, max_rows, title, yname, xname, slim, terms, self._ratio(exponentiate)
        )
        return fit_summary(self, options)

    def remove_data(self) -> None:
        """Drop the training rows; see `WOCRResults.remove_data`."""
        super().remove_data()
        self.model._offsets = self.model._offsets.without_rows()

    def __setstate__(self, packed: State) -> None:
        super().__setstate__(packed)
        family = self.model.family
        if self.model._sample.rows is not None and not isinstance(family, LostFamily):
            self._fit.likelihood = self.model._likelihood(estimate_scale=self.scale != 1)
