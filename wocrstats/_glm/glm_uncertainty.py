"""The errors and intervals of a GLM's tuning.

They are those of the last weighted least-squares step of IRLS, except that the rows' influences and
held-out losses come from the deviance itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.special import ndtri

from .._fit.base import Fit, Uncertainty
from .._fit.grouped import GroupUncertainty, fixed_groups, group_pilot, objective_on
from .._fit.uncertainty.weight_curve import (
    CurveUncertainty,
    NoUncertainty,
    curve_uncertainty,
    farthest_apart,
    is_plain_ridge,
    region_filters,
)
from .._inference.tuning.candidates import candidate_points
from .._inference.tuning.efficient_score import GroupInference
from .._inference.tuning.intervals import Intervals
from .._inference.tuning.regions import Region, root_excess
from .._inference.tuning.sandwich import RowInfluence
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.groups import GroupObjective
from .._tuning.noise import NoiseModel
from .._tuning.spectral import CurveObjective
from .._tuning.tune import weights_of
from ..exceptions import NotAvailableError
from .generalized import GLMFit, why_unavailable
from .loss import Loss
from .penalties import exact_objective
from .working import score_gain, working_sample

_MOST_REFITS = 12  # over the confidence set, since each costs a fit
_BRACKET = np.array([-0.3, 0.3])  # in log(lambda), the step of the grid on which an end is found
# The excess test's z is about half the root of the excess, and it has a slack of 1.25 and a gain of
# up to 1.5. So it rejects where that root is this many critical values.
_CLEAR = 4.0


def _as_glm(fit: Fit) -> GLMFit:
    return cast(GLMFit, fit)


def _likelihood(fit: Fit) -> Loss:
    return _as_glm(fit).live_likelihood("the tuning's intervals")


def unscaled_working(fit: Fit) -> Sample:
    """Return the working problem at this fit, without the groups' scaling."""
    return working_sample(fit.sample, _likelihood(fit), _as_glm(fit).eta)


def _row_influence(own: Uncertainty, fit: Fit, penalties: Array, groups: Array) -> RowInfluence:
    rows = own.rows(fit)
    values = _as_glm(fit).influence(rows.in_memory("the rows' influence"), penalties, groups)
    return RowInfluence.of_values(values, rows)


@dataclass
class GLMCurve(CurveUncertainty):
    """The inference on a GLM's one weight curve."""

    def _held_out(self, fit: Fit) -> tuple[CurveObjective, Array]:
        glm = _as_glm(fit)
        objective, glm.held_out = glm.held_out, None
        if objective is None:
            raise NotAvailableError("the folds are gone")
        points = candidate_points(fit.objective, fit.tuned.theta)
        if not objective.is_step:  # each point costs a fit, so keep to those that were searched
            searched = objective.grid().points
            points = points if is_plain_ridge(objective) else np.vstack([searched, fit.tuned.theta])
            points = np.unique(np.clip(points, *searched[[0, -1]]), axis=0)
        return objective, points

    def _influence(self, fit: Fit, theta: Array) -> RowInfluence:
        every = np.ones((1, len(fit.spectrum.directions)), dtype=bool)
        return _row_influence(self, fit, np.exp(theta[0]) * every[0], every)

    def regions(self, fit: Fit) -> list[Region]:
        self.intervals(fit, "score", 0.05)
        return CurveUncertainty.regions(cast(GLMCurve, fit.uncertainty), fit)

    def _intervals(self, fit: Fit, method: str, alpha: float) -> Intervals:
        """Trace ridge's exact criterion further out, until the interval lies within its knots."""
        found = super()._intervals(fit, method, alpha)
        if _as_glm(fit).search is None:
            return found
        with np.errstate(divide="ignore"):
            reach = np.log(found.params[0]) + _BRACKET
        # With a weak signal the set can have a second piece, where lambda is near infinity.
        null = root_excess(fit.objective, fit.linearized.tuned.theta)(np.array([[np.inf]]))
        reach[1] = reach[1] if null[0] > _CLEAR * ndtri(1 - alpha / 2) else np.inf
        has_grown = _as_glm(fit).trace(reach)
        return fit.uncertainty._intervals(fit, method, alpha) if has_grown else found

    def intervals(self, fit: Fit, method: str, alpha: float) -> Intervals:
        found = super().intervals(fit, method, alpha)
        # The working problem's own estimates can differ a little from the fit's.
        ends = np.column_stack([found.params, fit.tuned.params])
        edf = np.array([min(found.edf[0], fit.edf), max(found.edf[1], fit.edf)])
        return found._replace(params=np.column_stack([ends.min(1), ends.max(1)]), edf=edf)

    def _alternatives(self, fit: Fit) -> Array:
        glm, regions = _as_glm(fit), self.regions(fit)
        scores, likelihood = glm.scores_and_likelihood("the fits at other tunings")
        working = fit.linearized
        changes = region_filters(working.objective, regions) - working.tuned.filters
        chosen = farthest_apart(changes * working.spectrum.gamma, _MOST_REFITS)
        own = weights_of(fit.spectrum, fit.variant, fit.options)
        start = likelihood.solve(scores, fit.tuned.filters, 1 - fit.tuned.filters, glm.eta)
        found = [
            likelihood.solve(scores, filters, 1 - filters, start).coordinates - glm.coordinates
            for filters in region_filters(own, regions)[chosen]
        ]
        return np.reshape(found, (-1, len(glm.coordinates)))


@dataclass
class GLMGroups(GroupUncertainty):
    """The inference on a GLM's penalties for several groups of predictors."""

    def _set_up(self, fit: Fit) -> GroupInference:
        likelihood, working, theta = _likelihood(fit), unscaled_working(fit), fit.search_point
        spectrum, eta, pilot = working.spectrum(), _as_glm(fit).eta, _as_glm(fit).linearized.pilot
        quadratic = objective_on(fit, spectrum, _likelihood(fit).adapt(fit.criterion))
        exact = exact_objective(quadratic, fit.sample, likelihood, eta)
        robust = _as_glm(fit).group_robust
        model = NoiseModel.spherical if robust is None else robust.noise_model
        if not likelihood.known_scale:
            pilot = group_pilot(spectrum, pilot)

        def gain(unit: Array) -> float:
            def slope(objective: GroupObjective, **moved: Any) -> float:
                return float(replace(objective, **moved).score(theta)[1] @ unit)

            return score_gain(
                likelihood,
                eta,
                working,
                quadratic.form(theta, unit)[0] @ spectrum.gamma,
                lambda moved: slope(exact, likelihood=moved),
                lambda gamma: slope(quadratic, spectrum=replace(spectrum, gamma=gamma)),
            )

        # With many predictors for the rows, the whole gain over-covers, and none of it under-covers
        # a small strong group. The root was chosen outside the coverage study.
        power = 0.5 if spectrum.is_crowded else 1.0
        gains = [gain(unit) ** power for unit in np.eye(len(theta))]
        return GroupInference(exact, quadratic, theta, model(spectrum, pilot), np.array(gains))

    def _influence(self, fit: Fit, penalties: Array, groups: Array) -> RowInfluence:
        return _row_influence(self, fit, penalties, groups)


def glm_uncertainty(fit: GLMFit) -> Uncertainty:
    if fit.search is not None or fit.cached_working is not None:
        return curve_uncertainty(fit.options, None, GLMCurve) if fit.groups is None else GLMGroups()
    if fit.groups is None:
        is_fixed = len(fit.options.fixed) == len(fit.tuned.theta)
    else:
        is_fixed = bool(fixed_groups(fit).all())
    if is_fixed:
        return NoUncertainty("fixed", "The tuning was fixed, not estimated.")
    return NoUncertainty("unavailable", why_unavailable(fit.goodness))
