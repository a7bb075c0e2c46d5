"""Choose the method for a tuned weight curve's error and interval, or say why it has none."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._decompose.spectrum import Spectra, Spectrum
from ..._inference.robust import COV_TYPES, WHITENED, robust_sums
from ..._inference.sums import Dependence
from ..._inference.tuning.candidates import SetInference, candidate_points
from ..._inference.tuning.influence import curve_form, leave_one_out_influence, ridge_influence
from ..._inference.tuning.intervals import CurveInference, Intervals, score_point
from ..._inference.tuning.likelihood_ratio import RatioInference, variance_under_reml
from ..._inference.tuning.regions import Region
from ..._inference.tuning.sandwich import (
    RowInfluence,
    Sandwich,
    variance_by_influence,
    without_error,
)
from ..._inference.tuning.score import ScoreInference
from ..._numeric import Array
from ..._sample.fold_rows import rows_to_refit
from ..._tuning.folds import LeaveOneOut
from ..._tuning.options import FitOptions
from ..._tuning.pilot import ENOUGH_DF
from ..._tuning.spectral import CurveObjective, SpectralObjective
from ..._tuning.variants import RIDGE
from ...exceptions import NotAvailableError
from ..base import Fit, Measure, NewRows, Uncertainty
from .group_effects import with_group_effects
from .held_out import deleted_group_candidates, held_out_candidates, variance_under_cv
from .jackknife import variance_by_clusters

_ONE_SE = (
    "The tuning is the simplest whose held-out error is within one standard error of the least. "
    "That is a choice and not an estimate, so it has no standard error or interval."
)
_NONROBUST = "Use cov_type='nonrobust'."
# Under errors of one variance, their EDF's interval covers under 0.90 over new rows of real data.
# Each takes the mildest correction that reaches it; see studies/coverage_populations.py.
_BY_ROBUST_ERRORS = {"RR.gamma.lambda": "HC3", "PCR.gamma.c": "HC2", "PCR.d.a.c": "HC2"}
_MOST_ALTERNATIVES = 64  # more than PLS has components, so that only a plane's points are thinned


@dataclass
class NoUncertainty(Uncertainty):
    """A tuning that has neither a standard error nor an interval."""

    status: str
    reason: str
    remedy: str = ""

    def require(self, fit: Fit) -> None:
        fit.require_inference("inference on the tuning")
        raise NotAvailableError(f"{self.reason} {self.remedy}".strip())

    def has_intervals(self, fit: Fit) -> bool:
        return False

    def _sandwich(self, fit: Fit) -> Sandwich:
        return without_error(self.status, self.reason, len(fit.search_point))


@dataclass(kw_only=True)
class _Withheld(NoUncertainty):
    """No inference under this robust covariance, but `inner` if the fit is given another."""

    inner: Uncertainty

    def under(self, dependence: Dependence) -> Uncertainty:
        return self.inner.under(dependence)


def withheld_if_whitened(fit: Fit) -> Uncertainty:
    """Without residuals there is no robust model of the errors, so only new rows can serve."""
    own = fit.uncertainty
    if fit.robust is None or not fit.robust.is_whitened or own.new_rows(fit) is not None:
        return own
    reason = f"{WHITENED} So the tuning has no standard error or interval."
    return _Withheld("unavailable", reason, _NONROBUST, inner=own, cached=own.cached)


def has_residual_df(fit: Fit) -> bool:
    """Whether least squares leaves the residuals that the rows' influences need."""
    return fit.data_spectrum.df_least_squares - fit.linearized.spectrum.repeats >= ENOUGH_DF


@dataclass
class CurveUncertainty(Uncertainty):
    """The uncertainty in the parameters of one weight curve. `_measure` chooses its method."""

    _at_fixed_predictors: ScoreInference | None = field(default=None, init=False)
    _inference: CurveInference | None = field(default=None, init=False)

    def curve(self, fit: Fit) -> ScoreInference:
        if fit.robust is not None and fit.robust.is_whitened:
            raise NotAvailableError(f"{WHITENED} So no response can be redrawn. {_NONROBUST}")
        if self._at_fixed_predictors is None:
            linear = fit.linearized
            parts = linear.objective, linear.tuned, with_group_effects(linear), fit.options.seed
            self._at_fixed_predictors = ScoreInference(*parts)
        return self._at_fixed_predictors

    def inference(self, fit: Fit) -> CurveInference:
        if self._inference is None:
            found = self.new_rows(fit) or NewRows(ScoreInference.label)
            label, score_variance, candidates, errors = found
            objective, tuned = fit.linearized.objective, fit.linearized.tuned
            if candidates is not None:
                fixed = partial(self.curve, fit)
                self._inference = SetInference(objective, tuned, score_variance, candidates, fixed)
            elif label == RatioInference.label:
                self._inference = RatioInference(objective, tuned, score_variance)
            elif errors is not None:
                noise = errors.noise_model(fit.spectrum, fit.pilot)
                self._inference = ScoreInference(objective, tuned, noise, fit.options.seed)
            else:
                self.curve(fit).score_variance = score_variance
                self._inference = self.curve(fit)
        return self._inference

    def regions(self, fit: Fit) -> list[Region]:
        return self.inference(fit).region(0.05)

    def has_intervals(self, fit: Fit) -> bool:
        return self.sandwich(fit).status != "fixed"

    def precompute(self, fit: Fit) -> None:
        self.intervals(fit, "score", 0.05)  # of a fixed tuning too, for the components' table
        super().precompute(fit)

    def _measure(self, fit: Fit) -> Measure:
        objective, criterion = fit.linearized.objective, fit.criterion
        is_ridge, is_tall = is_plain_ridge(objective), has_residual_df(fit)
        is_kernel = fit.data_spectrum.basis.method == "kernel"
        if not objective.is_tuned:
            raise NotAvailableError("nothing was tuned")
        if not criterion.formula:
            has_influence = is_ridge and is_tall and not is_kernel and _has_closed_form(fit)
            return self.by_influence if has_influence else self._by_held_out_losses
        if is_kernel:
            raise NotAvailableError("a kernel fit is measured over new rows only by cv or loo")
        if not is_ridge and fit.linearized is not fit:
            raise NotAvailableError("in a GLM this variant is measured over new rows only by cv")
        if objective.is_step and objective.ordering.linear:
            return self._by_deleted_groups
        if is_ridge and criterion.likelihood and not is_tall:
            return self._by_likelihood_ratio
        is_smooth = objective.ordering.linear and not objective.curve.selects
        has_influence = is_smooth and len(objective.domain.free) == 1
        if not (has_influence or objective.variant.name in _BY_ROBUST_ERRORS):
            raise NotAvailableError("this variant is measured over new rows only by cv")
        if not is_tall:
            raise NotAvailableError("there are too few rows for more, under this criterion")
        return self.by_influence if has_influence else self._by_robust_errors

    def _held_out(self, fit: Fit) -> tuple[CurveObjective, Array]:
        """Return the objective that has the rows' losses, and the points (g, t) to compare."""
        return fit.objective, candidate_points(fit.objective, fit.tuned.theta)

    def _by_held_out_losses(self, fit: Fit) -> NewRows:
        (objective, points), theta, score_variance = self._held_out(fit), fit.tuned.theta, None
        if is_plain_ridge(objective) and fit.objective.irregularity(theta) is None:
            with suppress(NotAvailableError):  # the interval can do without
                if fit.criterion.refits:
                    score_variance = variance_under_cv(fit, objective)
                elif _has_closed_form(fit):
                    influence, size = self._influence(fit, theta), np.array([[fit.tuned.value**2]])
                    score_variance = variance_by_influence(
                        influence, self.dependence, size, np.ones((1, 1))
                    )
        return NewRows(
            SetInference.label, score_variance, held_out_candidates(fit, objective, points)
        )

    def _by_deleted_groups(self, fit: Fit) -> NewRows:
        points = candidate_points(fit.objective, fit.tuned.theta)
        return NewRows(SetInference.label, candidates=deleted_group_candidates(fit, points))

    def _by_robust_errors(self, fit: Fit) -> NewRows:
        """Over new rows, the coordinates' covariance is the sandwich (Buja and others 2019)."""
        kind = COV_TYPES[_BY_ROBUST_ERRORS[fit.variant.name]]
        errors = fit.robust or robust_sums(fit.spectrum, self.rows(fit), kind, {})
        return NewRows(ScoreInference.label, errors=errors.without_rows())

    def _by_likelihood_ratio(self, fit: Fit) -> NewRows:
        if self.dependent_rows(fit):  # deleting whole clusters covered only 0.90 on real panels
            raise NotAvailableError("the rows are few, and depend on each other")
        linear, rows = fit.linearized, fit.linearized.sample.live_rows("the jackknife")
        point = score_point(linear.objective, linear.tuned.theta)[0]
        return NewRows(RatioInference.label, variance_under_reml(linear.objective, rows, point))

    def by_influence(self, fit: Fit) -> NewRows:
        inference, tested = self.curve(fit), np.ones((1, 1))
        theta, whole = inference.score_point, inference.objective

        def score(spectrum: Spectrum) -> tuple[float, Array]:
            offset = fit.options.df_offset(spectrum)
            objective = whole.recast(SpectralObjective, spectrum, df_offset=offset)
            value, gradient = objective.gradient(theta[None, None], whole.domain.free)
            return value[0, 0], gradient[0, 0]

        if (score_variance := variance_by_clusters(fit, whole.spectrum, score, tested)) is None:
            rows, meat = self._influence(fit, theta), inference.fixed_meat
            score_variance = variance_by_influence(rows, self.dependence, meat, tested)
        return NewRows(inference.label, score_variance)

    def _influence(self, fit: Fit, theta: Array) -> RowInfluence:
        objective, rows = fit.objective, self.rows(fit)
        if not is_plain_ridge(objective):
            return RowInfluence(rows, curve_form(objective, theta))
        penalty = float(np.exp(theta[0]))
        if isinstance(objective, LeaveOneOut):
            block = rows.in_memory("the rows' influence")
            return RowInfluence.of_values(leave_one_out_influence(objective, block, penalty), rows)
        return RowInfluence(
            rows, ridge_influence(objective, Spectra.of(fit.spectrum), np.array([penalty]))
        )

    def _sandwich(self, fit: Fit) -> Sandwich:
        return self.inference(fit).sandwich

    def _intervals(self, fit: Fit, method: str, alpha: float) -> Intervals:
        if method == "bootstrap":
            return self.curve(fit).by_bootstrap(alpha)
        inference = self.inference(fit)
        return inference.by_wald(alpha) if method == "wald" else inference.by_test(alpha)

    def _alternatives(self, fit: Fit) -> Array:
        filters = region_filters(fit.objective, self.regions(fit))
        changes = (filters - fit.tuned.filters) * fit.spectrum.gamma
        changes = changes[farthest_apart(changes, _MOST_ALTERNATIVES)]
        return np.pad(changes, [(0, 0), (fit.spectrum.n_unshrunk, 0)])


def _has_closed_form(fit: Fit) -> bool:
    """Whether the criterion is loo, and leaves no row out by refitting."""
    return not (fit.criterion.refits or rows_to_refit(fit.sample, fit.sample.block("loo")))


def is_plain_ridge(objective: CurveObjective) -> bool:
    return objective.variant == RIDGE and objective.cells == objective.spectrum.rank


def region_filters(objective: CurveObjective, regions: list[Region]) -> Array:
    """Return the filter factors (g, m) of every point in a confidence region."""
    return np.vstack([objective.at_setting(x.setting).filters(x.points[None])[0] for x in regions])


def farthest_apart(points: Array, most: int) -> list[int]:
    """Choose up to `most` distinct points (g, m), each the farthest from 0 and from the others."""
    chosen: list[int] = []
    distances = np.sum(points**2, axis=1)
    while len(chosen) < most and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    return chosen


def curve_uncertainty(
    options: FitOptions, n_screened: int | None, kind: type[CurveUncertainty] = CurveUncertainty
) -> Uncertainty:
    """Return this kind, unless the weights are no optimum on components that y did not choose."""
    if n_screened is not None:
        return NoUncertainty("screened", "The predictors were screened on this same response.")
    if options.one_se:
        return NoUncertainty("one-SE", _ONE_SE, "For those of the best tuning, leave out one_se.")
    return kind()
