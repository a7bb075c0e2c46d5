"""Predictions with their intervals, and each row's influence on the fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtrit

from .._checks import choice, level
from .._glm.offsets import new_rows_aligner, per_row
from .._inference.covariance import KINDS
from .._numeric import Array
from ..exceptions import DataError
from .base import Facet


@dataclass(frozen=True, eq=False)
class PredictionResults:
    """Predictions for k rows, with their uncertainty.

    Attributes
    ----------
    predicted_mean : ndarray of shape (k,)
    se_mean : ndarray of shape (k,)
        The error of the prediction as an estimate of the mean response.
    se_obs : ndarray of shape (k,)
        Its error as a forecast of one new observation.
    df : float
        The degrees of freedom of the intervals' t distribution.
    row_labels : Index or None
    """

    predicted_mean: Array
    se_mean: Array
    se_obs: Array
    df: float
    row_labels: pd.Index | None

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return intervals (k, 2) for the mean, or with ``obs=True`` for new observations."""
        reach = stdtrit(self.df, 1 - level(alpha) / 2) * (self.se_obs if obs else self.se_mean)
        return np.column_stack([self.predicted_mean - reach, self.predicted_mean + reach])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both intervals (k, 6), under statsmodels' column names."""
        parts = [
            self.predicted_mean,
            self.se_mean,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha),
        ]
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(np.column_stack(parts), self.row_labels, names)


@dataclass(frozen=True, eq=False)
class Influence:
    """Each training row's influence, at the fitted tuning. NaN where its leverage reaches 1.

    Attributes
    ----------
    hat_matrix_diag : ndarray of shape (n,)
        The leverage: the derivative of each fitted value by its own response. Where weights that
        follow the response make that erratic, it is the leverage of a linear fit with the same EDF.
    resid_studentized_internal : ndarray of shape (n,)
        The weighted residual over ``sqrt(scale * (1 - leverage))``.
    resid_studentized_external : ndarray of shape (n,)
        The same, with the row left out of the scale.
    cooks_distance : tuple of two ndarrays of shape (n,)
        Cook's distance on the effective DF and its p-value, as in statsmodels.
    row_labels : Index or None
    """

    hat_matrix_diag: Array
    resid_studentized_internal: Array
    resid_studentized_external: Array
    cooks_distance: tuple[Array, Array]
    row_labels: pd.Index | None

    def summary_frame(self) -> pd.DataFrame:
        """Return the four measures (nobs, 4), under statsmodels' column names."""
        columns = {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized_internal,
            "hat_diag": self.hat_matrix_diag,
            "student_resid": self.resid_studentized_external,
        }
        return pd.DataFrame(columns, self.row_labels)


def _new_weights(weights: Any, count: int) -> Array:
    try:
        values = np.broadcast_to(np.asarray(weights, dtype=float).ravel(), (count,))
    except (TypeError, ValueError):
        values = np.zeros(1)
    if not np.all(values > 0):
        raise DataError(
            f"weights must be one positive number, or one for each of the {count} rows."
        )
    return values


class Prediction(Facet):
    def predict(self, exog: Any = None) -> Any:
        """Predict the response.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array of shape (k, p), optional
            New rows, matched by name if they have names. By default the training rows.

        Returns
        -------
        Series or ndarray of shape (k,)
            NaN for a row with a missing value. Dask input gives a lazy Dask collection.
        """
        return self._fit.sample.predict(exog, self._fit.form, self._fit.slopes)

    def get_prediction(
        self, exog: Any = None, *, weights: Any = None, kind: str = "auto"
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

        Returns
        -------
        PredictionResults
        """
        fit, sample = self._fit, self._fit.sample
        if exog is None:
            block = sample.block("intervals at the training rows")
            X = block.X
            index = sample.index
            weights = (
                block.weights if weights is None else per_row(weights, "weights", sample.align)
            )
        else:
            X, index = sample.encoder.transform(exog)
            align = new_rows_aligner(exog, index, len(X))
            if weights is not None and (weights := per_row(weights, "weights", align)) is None:
                raise DataError("weights names a column that the new rows do not have.")
        variance, noise, df = fit.prediction_error(X, choice(kind, "kind", ("auto", *KINDS)))
        noise_by_row = noise / (1.0 if weights is None else _new_weights(weights, len(X)))
        mean = fit.basis.predict(X, fit.slopes)
        return PredictionResults(
            mean, np.sqrt(variance), np.sqrt(variance + noise_by_row), df, index
        )

    def get_influence(self) -> Influence:
        """Return leverages, studentised residuals and Cook's distances.

        Returns
        -------
        Influence
        """
        fit, block = self._fit, self._fit.sample.block("the influence measures")
        hat, df = fit.leverage(), fit.tuned.edf + fit.spectrum.n_fixed
        resid = (block.y - fit.fitted) * block.root_weights
        spare = np.where(hat < 1 - 1e-9, 1 - hat, np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            internal = resid / np.sqrt(fit.scale * spare)
            external = internal * np.sqrt((fit.df_resid - 1) / (fit.df_resid - internal**2))
            cooks = internal**2 * hat / (spare * df)
        return Influence(
            hat, internal, external, (cooks, fdtrc(df, fit.df_resid, cooks)), fit.sample.index
        )
