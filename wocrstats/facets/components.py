"""Diagnostics of the components and of the predictors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._inference.covariance import propagate
from .._numeric import Array
from ..exceptions import NotAvailableError
from .base import Facet

SMALL_BUT_RELEVANT = "small but relevant"
LARGE_BUT_IRRELEVANT = "large but irrelevant"


class ComponentDiagnostics(Facet):
    @property
    def components(self) -> pd.DataFrame:
        """One row a component, in order of d, (rank, 10).

        ``d`` is the singular value and ``gamma`` the response's coordinate, with the sign that
        makes it positive. ``weight`` is the share of gamma that the fit keeps, with its 95%
        interval in ``weight_lower`` and ``weight_upper``, and ``df`` its part in `edf`.
        ``x_share`` and ``y_share`` are its shares of the predictors' and the response's sums of
        squares, and ``tvalue`` is gamma over its standard error.

        ``flag`` is ``"small but relevant"`` for a component of below-average variance that is
        significant at 5% after a Bonferroni correction, and ``"large but irrelevant"`` for one
        of above-average variance that is not significant even without it.
        """
        fit, spectrum = self._fit, self._fit.spectrum
        share = spectrum.d**2 / np.sum(spectrum.d**2)
        t = np.full(spectrum.rank, np.nan)
        ends = np.full((spectrum.rank, 2), np.nan)
        if not fit.is_screened:
            variances = fit.law.variances
            if fit.robust is not None:
                blind = fit.robust.is_blind(np.eye(len(fit.robust.omega))[spectrum.n_fixed :])
                variances = np.where(blind | (variances <= 0), np.nan, variances)
            t = spectrum.gamma / np.sqrt(variances)
            ends = fit.intervals().kept
        excess = share * spectrum.rank - 1
        flag = np.full(spectrum.rank, "", dtype=object)
        flag[(excess < -1e-9) & (t > fit.law.critical_value(0.05 / len(t)))] = SMALL_BUT_RELEVANT
        flag[(excess > 1e-9) & (t < fit.law.critical_value(0.05))] = LARGE_BUT_IRRELEVANT
        columns = {
            "d": spectrum.d,
            "gamma": spectrum.gamma,
            "weight": fit.tuned.kept,
            "df": fit.tuned.component_df,
            "x_share": share,
            "y_share": (spectrum.gamma / fit.basis.columns.y_norm) ** 2,
            "tvalue": t,
            "weight_lower": ends[:, 0],
            "weight_upper": ends[:, 1],
            "flag": flag,
        }
        return pd.DataFrame(columns, self._component_index, copy=True)

    @property
    def scores(self) -> Any:
        """The training rows' component scores, U times d, (nobs, rank)."""
        fit = self._fit
        scores = fit.basis.scores(fit.sample.block("the component scores").X)
        scores = scores[:, fit.spectrum.n_fixed :] * fit.spectrum.d
        if fit.sample.index is None:
            return scores
        return pd.DataFrame(scores, fit.sample.index, self._component_index)

    @property
    def condition_number(self) -> float:
        """The largest singular value of the scaled predictors over the smallest that is not 0."""
        d = self._fit.basis.principal.d
        return float(d[0] / d[-1])


class PredictorDiagnostics(Facet):
    @property
    def loadings(self) -> pd.DataFrame:
        """Each component's unit vector in the scaled predictors, (p, rank)."""
        return pd.DataFrame(self._fit.basis.loadings, self._predictor_index, self._component_index)

    @property
    def vif(self) -> pd.DataFrame:
        """Variance inflation factors ``before`` and ``after`` shrinkage, (p, 2).

        Each is a slope's variance over what it would be if the predictors were uncorrelated.
        ``before`` is infinite for a predictor that is a combination of others.
        """
        basis, spectrum = self._fit.basis, self._fit.spectrum
        rows = basis.coefficient_map[int(basis.columns.scaling.has_intercept) :]
        rows = rows * np.where(rows.any(axis=1), basis.columns.norm, np.nan)[:, None]
        before = np.sum(rows**2, axis=1)
        before[basis.aliased] = np.inf
        unit = np.ones(spectrum.n_fixed + spectrum.rank)
        after = propagate(self._fit.tuned.jacobian, unit).quadratic(rows)
        return pd.DataFrame({"before": before, "after": after}, self._predictor_index)

    @property
    def vip(self) -> pd.Series:
        """Variable importance in projection, (p,), for the PLS and continuum variants.

        The squares average 1 over the shrunk predictors, so a value above 1 marks one that
        matters more than most.
        """
        fit = self._fit
        problem = fit.problem.at_setting(fit.tuned.setting)
        parts = problem.observed_components
        if parts.path is None:
            raise NotAvailableError(
                f"VIP scores are for components extracted with the response, and those of "
                f"{fit.variant.name} are not. Use params_standardized, or variant='PLS.k'."
            )
        weight = problem.shape(parts, fit.tuned.theta[None, None]).weight[0, 0]
        explained: Array = (1 - (1 - weight) ** 2) * parts.energy[0]
        if not explained.sum() > 0:
            return pd.Series(np.nan, self._predictor_index, name="vip")
        directions = fit.basis.directions @ parts.path.predictor_weights(fit.spectrum.d).T
        squares = (
            np.count_nonzero(fit.basis.multiplier) * directions**2 @ explained / explained.sum()
        )
        return pd.Series(np.sqrt(squares), self._predictor_index, name="vip")
