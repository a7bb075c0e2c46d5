"""Diagnostics of the components, the predictors and the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from .._fit.base import Fit
from .._fit.linear import LinearFit
from .._inference.covariance import propagate
from .._numeric import Array
from .._sample.sample import as_index
from .._tuning.tune import nearest_shares, weights_of
from ..exceptions import NotAvailableError

SMALL_BUT_RELEVANT = "small but relevant"
LARGE_BUT_IRRELEVANT = "large but irrelevant"


def component_index(fit: Fit) -> pd.Index:
    turn = fit.spectrum.rotation
    rotated = 0 if turn is None else len(turn)
    return pd.Index(
        [f"{'RC' if j <= rotated else 'PC'}{j}" for j in range(1, fit.spectrum.rank + 1)]
    )


def component_frame(fit: Fit) -> pd.DataFrame:
    is_chosen = fit.is_screened or fit.is_rescaled or bool(fit.robust and fit.robust.is_whitened)
    ends = np.full((fit.linearized.spectrum.rank, 2), np.nan)
    if not (is_chosen or fit.options.one_se):
        ends = fit.intervals().filters
    y_norm, fit = fit.y_norm, fit.linearized
    spectrum = fit.spectrum
    share = spectrum.d**2 / np.sum(spectrum.d**2)
    t, excess = np.full(spectrum.rank, np.nan), share * spectrum.rank - 1
    flag = np.full(spectrum.rank, "", dtype=object)
    if not is_chosen:  # else the components follow the response, or their noise is unknown
        variances = fit.noise.variances
        if fit.robust is not None:
            blind = fit.robust.is_blind(np.eye(len(fit.robust.omega))[spectrum.n_unshrunk :])
            variances = np.where(blind | (variances <= 0), np.nan, variances)
        t = spectrum.gamma / np.sqrt(variances)
        flag[(excess < -1e-9) & (t > fit.noise.critical_value(0.05 / len(t)))] = SMALL_BUT_RELEVANT
        flag[(excess > 1e-9) & (t < fit.noise.critical_value(0.05))] = LARGE_BUT_IRRELEVANT
    columns = {
        "d": spectrum.d,
        "gamma": spectrum.gamma,
        "weight": fit.tuned.filters,
        "df": fit.tuned.component_df,
        "x_share": share,
        "y_share": (spectrum.gamma / y_norm) ** 2,
        "tvalue": t,
        "weight_lower": ends[:, 0],
        "weight_upper": ends[:, 1],
        "flag": flag,
    }
    return pd.DataFrame(columns, component_index(fit), copy=True)


def component_scores(fit: Fit) -> Any:
    scores = fit.spectrum.scores(fit.sample.block("the component scores").X)
    scores = scores[:, fit.spectrum.n_unshrunk :] * fit.spectrum.d
    if fit.sample.index is None:
        return scores
    return pd.DataFrame(scores, fit.sample.index, component_index(fit))


def variance_inflation(fit: Fit) -> pd.DataFrame:
    spectrum = fit.spectrum
    rows = spectrum.coefficient_map[int(spectrum.basis.has_intercept) :]
    rows = rows * np.where(rows.any(axis=1), spectrum.basis.moments.norm, np.nan)[:, None]
    before = np.sum(rows**2, axis=1)
    before[spectrum.basis.aliased] = np.inf
    unit = np.ones(spectrum.n_unshrunk + spectrum.rank)
    after = propagate(fit.tuned.jacobian, unit).quadratic(rows)
    return pd.DataFrame({"before": before, "after": after}, as_index(fit.sample.encoder.names))


def importance_in_projection(fit: Fit) -> pd.Series:
    objective = weights_of(fit.spectrum, fit.variant, fit.options).at_setting(fit.tuned.setting)
    parts = objective.components
    if parts.path is None:
        raise NotAvailableError(
            f"VIP scores are for components extracted with the response, and those of "
            f"{fit.variant.name} are not. Use params_standardized, or variant='PLS.k'."
        )
    weight = objective.weights(fit.tuned.theta[None, None]).weight[0, 0]
    explained: Array = (1 - (1 - weight) ** 2) * parts.energy[0]
    if not explained.sum() > 0:
        return pd.Series(np.nan, as_index(fit.sample.encoder.names), name="vip")
    directions = fit.spectrum.directions @ parts.path.predictor_weights(fit.spectrum.d).T
    count = np.count_nonzero(fit.spectrum.basis.multiplier)
    squares = count * directions**2 @ explained / explained.sum()
    return pd.Series(np.sqrt(squares), as_index(fit.sample.encoder.names), name="vip")


@dataclass(frozen=True, eq=False)
class Influence:
    """Each training row's influence, at the fitted tuning. NaN where its leverage reaches 1.

    Attributes
    ----------
    hat_matrix_diag : ndarray of shape (n,)
        The leverage: the derivative of each fitted value by its own response. Where weights that
        follow the response make that erratic, it is the leverage of a linear fit with the same EDF.
    resid_studentized_internal : ndarray of shape (n,)
        The weighted residual, or in a GLM Pearson's, over ``sqrt(scale * (1 - leverage))``.
    resid_studentized_external : ndarray of shape (n,)
        The same, with the row left out of the scale.
    cooks_distance : tuple of two ndarrays of shape (n,)
        Cook's distance on the effective DF and its p-value, as in statsmodels.
    row_labels : Index or None
    dffits : tuple of an ndarray of shape (n,) and a float
        The change in each fitted value when its row is left out, in standard errors, and the
        usual threshold, ``2 sqrt(df / n)``.
    resid_press : ndarray of shape (n,)
        The residual over one less the leverage. For ridge at a fixed lambda it is the error of
        the fit without that row. In a GLM it is on the scale of Pearson's residuals.
    """

    hat_matrix_diag: Array
    resid_studentized_internal: Array
    resid_studentized_external: Array
    cooks_distance: tuple[Array, Array]
    row_labels: pd.Index | None
    dffits: tuple[Array, float]
    resid_press: Array

    @property
    def resid_studentized(self) -> Array:
        """`resid_studentized_internal`, under the name that statsmodels gives it in a GLM."""
        return self.resid_studentized_internal

    def summary_frame(self) -> pd.DataFrame:
        """Return the four measures (nobs, 4), under statsmodels' column names."""
        columns = {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized_internal,
            "hat_diag": self.hat_matrix_diag,
            "student_resid": self.resid_studentized_external,
        }
        return pd.DataFrame(columns, self.row_labels)


def influence(fit: LinearFit) -> Influence:
    block, hat = fit.sample.block("the influence measures"), leverage(fit)
    resid = (block.y - fit.spectrum.predict(block.X, fit.slopes)) * block.root_weights
    found = influence_of(fit, hat, resid)
    return replace(found, resid_press=found.resid_press / block.root_weights)


def influence_of(fit: Fit, hat: Array, resid: Array) -> Influence:
    one_minus_h = np.where(hat < 1 - 1e-9, 1 - hat, np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        internal = resid / np.sqrt(fit.scale * one_minus_h)
        external = internal * np.sqrt((fit.df_resid - 1) / (fit.df_resid - internal**2))
        cooks = internal**2 * hat / (one_minus_h * fit.df)
    pvalues = fdtrc(fit.df, fit.df_resid, cooks)
    dffits = external * np.sqrt(hat / one_minus_h), 2 * float(np.sqrt(fit.df / len(hat)))
    return Influence(
        hat, internal, external, (cooks, pvalues), fit.sample.index, dffits, resid / one_minus_h
    )


def leverage(fit: Fit) -> Array:
    """Return each row's leverage (n,), which lies between 0 and 1."""
    tuned, q = fit.tuned, fit.spectrum.n_unshrunk

    def under(jacobian: Array) -> Array:
        parts = []
        for piece in fit.sample.block("the influence measures").split():
            scores = fit.spectrum.scores(piece.X) * piece.root_weights[:, None]
            fixed, shrunk = scores[:, :q], scores[:, q:]
            moved = shrunk * jacobian if jacobian.ndim == 1 else shrunk @ jacobian
            parts.append(np.sum(fixed**2, axis=1) + np.sum(moved * shrunk, axis=1))
        return np.concatenate(parts)

    hat = under(tuned.jacobian)
    edf = fit.edf if fit.is_rescaled else tuned.edf
    is_erratic = abs(tuned.jacobian_trace - edf) > 1e-6 * (1 + edf)
    if is_erratic or hat.min() < -1e-9 or hat.max() > 1 + 1e-9:
        hat = under(nearest_shares(tuned.component_df, edf))
    return np.clip(hat, 0.0, 1.0)


def penalty_factors(fit: Fit) -> pd.Series:
    spectrum = fit.spectrum if fit.is_rescaled else fit.data_spectrum
    factors = spectrum.basis.scaling.penalty_factor
    index = as_index(fit.sample.encoder.names)
    return pd.Series(1.0 if factors is None else factors.copy(), index, name="penalty_factor")


def component_loadings(fit: Fit) -> pd.DataFrame:
    loadings = fit.spectrum.basis.moments.smoothed_slopes(fit.spectrum.loadings)
    names = as_index(fit.sample.encoder.names)
    return pd.DataFrame(loadings / np.linalg.norm(loadings, axis=0), names, component_index(fit))
