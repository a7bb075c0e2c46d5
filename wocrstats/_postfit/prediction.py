"""Predictions of a least-squares fit, with their intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._checks import choice, level
from .._data import beyond_the_data, listing
from .._fit.base import Fit
from .._fit.linear import LinearFit
from .._fit.run import with_covariance
from .._inference.covariance import KINDS
from .._inference.empirical import Residuals
from .._inference.tuning.sensitivity import Shifts, shifter
from .._numeric import Array
from .._sample.sample import mixture, new_rows_aligner, per_row, unseen_rule
from ..exceptions import DataError, NotAvailableError, _warn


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
    errors : {"normal", "empirical"}
        What the intervals for new observations take the noise to be.
    """

    predicted_mean: Array
    se_mean: Array
    se_obs: Array
    df: float
    row_labels: pd.Index | None
    errors: str = "normal"
    _residuals: Residuals | None = None
    _se_normal: Array | None = None  # serves a level that has too few residuals, unless None

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return intervals (k, 2) for the mean, or with ``obs=True`` for new observations."""
        alpha, errors, law = level(alpha), self.se_obs if obs else self.se_mean, self._residuals
        if obs and law is not None:
            if self._se_normal is None or law.has_level(alpha):
                low, high = self.predicted_mean + np.outer(law.quantiles(alpha), errors / law.sd)
                least, most = self.conf_int(False, alpha).T  # a skewed law could end inside these
                return np.column_stack([np.fmin(low, least), np.fmax(high, most)])
            _warn(
                "There are too few residuals for this level, so the intervals assume normal errors."
            )
            errors = self._se_normal
        reach = stdtrit(self.df, 1 - alpha / 2) * errors
        return np.column_stack([self.predicted_mean - reach, self.predicted_mean + reach])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both intervals (k, 6), under statsmodels' column names."""
        parts = [self.predicted_mean, self.se_mean]
        parts += [self.conf_int(False, alpha), self.conf_int(True, alpha)]
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(np.column_stack(parts), self.row_labels, names)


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


@contextmanager
def watching_constants(
    fit: Fit, function: Callable[[Array], Array]
) -> Iterator[Callable[[Array], Array]]:
    """Wrap a function of rows, and warn at the end if any moved a predictor that was constant."""
    if not fit.sample.is_linear:
        yield function
        return
    moments = fit.data_spectrum.basis.moments
    moved = np.zeros(len(moments.norm), dtype=bool)

    def watched(X: Array) -> Array:
        moved[moments.constant] |= np.any(np.abs(moments.departures(X)) > 0, axis=0)
        return function(X)

    yield watched
    if names := [fit.sample.encoder.names[j] for j in np.flatnonzero(moved)]:
        _warn(
            f"Some of these rows differ in {listing(names, 3)}, which did not vary in the training "
            "rows. The effect is unknown, so their predictions leave it out, and their intervals "
            "only guess its size from the other effects. Fit to rows that show this variation."
        )


def predict_with_errors(
    fit: LinearFit, exog: Any, weights: Any, kind: str, unseen: str, errors: str
) -> PredictionResults:
    sample, kind = fit.sample, choice(kind, "kind", ("auto", *KINDS))
    errors, noise, df = choice(errors, "errors", ("auto", "normal", "empirical")), np.nan, np.nan
    if errors == "auto":
        errors = "normal" if fit.robust is None else "robust"
    # On wide data a robust covariance says nothing of the mean's error.
    lacks_mean = fit.robust is not None and fit.robust.is_whitened
    source = with_covariance(fit, "nonrobust", {}) if lacks_mean else fit

    def mean_and_variance(X: Array) -> Array:
        nonlocal noise, df  # they are the same for every piece
        variance, noise, df = source.prediction_error(X, kind)
        beyond = beyond_the_data(sample.encoder, X, fit.slopes)
        return np.add([fit.spectrum.predict(X, fit.slopes), variance], beyond)

    with watching_constants(fit, mean_and_variance) as watched:
        (mean, variance), index, alternatives = sample.evaluate(watched, exog, unseen_rule(unseen))
    for row, each, shares in alternatives:
        mean[row], variance[row] = mixture(shares, *each)
    if weights is not None:
        align = new_rows_aligner(exog, index, len(mean))
        align = partial(sample.align, predicting=True) if exog is None else align
        if (weights := per_row(weights, "weights", align)) is None:
            raise DataError("weights names a column that the new rows do not have.")
    elif exog is None and sample.weighted:
        weights = np.concatenate([piece.root_weights**2 for piece in sample.pieces("the weights")])
    weights = _new_weights(1.0 if weights is None else weights, len(mean))
    found = replace(forecast_of(fit, mean, variance, noise, df, weights, errors), row_labels=index)
    return replace(found, se_mean=mean * np.nan) if lacks_mean else found


def forecast_of(
    fit: LinearFit,
    mean: Array,
    variance: Array,
    noise: float,
    df: float,
    weights: Array,
    errors: str,
) -> PredictionResults:
    """Under `errors="robust"` they are empirical where they can be, and else normal."""
    normal = PredictionResults(
        mean, np.sqrt(variance), np.sqrt(variance + noise / weights), df, None
    )
    if errors == "normal":
        return normal
    try:
        law = fit.residuals
    except NotAvailableError:
        if errors == "empirical":
            raise
        return normal
    # Where the noise is low the mean's error is not, since it comes from all the rows.
    local = (law.sd * law.scale(mean)) ** 2
    se_obs = np.sqrt(local / weights + variance * np.maximum(local / noise, 1.0))
    fallback = normal.se_obs if errors == "robust" else None
    return replace(normal, se_obs=se_obs, errors="empirical", _residuals=law, _se_normal=fallback)


def tuning_shifts(fit: Fit) -> Shifts:
    return shifter(fit.unscaled, fit.uncertainty.alternatives(fit))


def range_frame(predictions: Array, index: pd.Index | None) -> pd.DataFrame:
    """Tabulate predictions (1 + g, k) at the estimate, and then at other tunings."""
    columns = {"lower": predictions.min(axis=0), "upper": predictions.max(axis=0)}
    return pd.DataFrame({"predicted": predictions[0], **columns}, index)


def sensitivity(fit: LinearFit, exog: Any) -> pd.DataFrame:
    shifts = tuning_shifts(fit)

    def at_each_tuning(X: Array) -> Array:
        beyond = beyond_the_data(fit.sample.encoder, X, fit.slopes)[0]
        return fit.spectrum.predict(X, fit.slopes) + beyond + shifts(X)

    found = fit.sample.evaluate(at_each_tuning, exog, "raise")
    return range_frame(found.values, found.labels)
