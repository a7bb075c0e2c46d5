"""The uncertainty in a tuned weight curve, and the reasons for which a tuning has none."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._decompose.spectrum import Spectra, Spectrum
from .._inference.influence import curve_form, leave_one_out_influence, ridge_influence
from .._inference.intervals import CurveInference, Intervals
from .._inference.regions import Region
from .._inference.robust import WHITENED, RobustSums
from .._inference.sandwich import Sandwich, without_error
from .._inference.spread import Dependence, RowInfluence, RowSpread, row_spread
from .._numeric import Array
from .._progress import tracker
from .._tuning.folds import LeaveOneOut
from .._tuning.options import FitOptions
from .._tuning.spectral import CurveObjective, SpectralObjective
from .._tuning.variants import RIDGE
from ..exceptions import NotAvailableError
from .base import Fit, Uncertainty
from .group_effects import with_group_effects
from .jackknife import cluster_spread

_ONE_SE = (
    "The tuning is the simplest whose held-out error is within one standard error of the least. "
    "That is a choice and not an estimate, so it has no standard error or interval."
)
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
    """An uncertainty that exists under another covariance."""

    inner: Uncertainty

    def under(self, dependence: Dependence) -> Uncertainty:
        return self.inner.under(dependence)


def withheld_if_whitened(uncertainty: Uncertainty, robust: RobustSums | None) -> Uncertainty:
    if robust is None or not robust.is_whitened:
        return uncertainty
    reason = f"{WHITENED} So the tuning has no standard error or interval."
    return _Withheld("unavailable", reason, "Use cov_type='nonrobust'.", inner=uncertainty)


@dataclass
class CurveUncertainty(Uncertainty):
    """The uncertainty in the parameters of one weight curve."""

    _inference: CurveInference | None = field(default=None, init=False)

    def curve(self, fit: Fit) -> CurveInference:
        if self._inference is None:
            linear = fit.linearized
            noise = with_group_effects(linear)
            self._inference = CurveInference(
                linear.objective, linear.tuned, noise, fit.options.seed
            )
        return self._inference

    def _with_spread(self, fit: Fit) -> CurveInference:
        spread, inference = self.spread(fit), self.curve(fit)
        inference.spread = spread
        return inference

    def regions(self, fit: Fit) -> list[Region]:
        return self._with_spread(fit).region(0.05)

    def has_intervals(self, fit: Fit) -> bool:
        return self.sandwich(fit).status != "fixed"

    def settle(self, fit: Fit) -> None:
        self.intervals(fit, "score", 0.05)  # of a fixed tuning too, for the components' table
        super().settle(fit)

    def check_random_x(self, fit: Fit) -> None:
        super().check_random_x(fit)
        objective = fit.linearized.objective
        if not objective.is_tuned:
            raise NotAvailableError("nothing was tuned")
        # Ordered by gamma**2, the gradient's variance changes too fast with the tuning for one
        # design effect to serve: on real data the error was 20 times the spread.
        is_smooth = objective.ordering.linear and not objective.curve.selects
        if not is_smooth or len(objective.domain.free) != 1:
            raise NotAvailableError("this variant has no error over new rows")
        if fit.criterion.refits or not (fit.criterion.formula or is_plain_ridge(objective)):
            raise NotAvailableError(
                f"criterion={fit.criterion.name!r} has no error over new rows here"
            )

    def _spread(self, fit: Fit) -> RowSpread:
        inference, tested = self.curve(fit), np.ones((1, 1))
        theta, whole = inference.score_point, inference.objective

        def score(spectrum: Spectrum) -> tuple[float, Array]:
            offset = fit.options.df_offset(spectrum)
            objective = whole.recast(SpectralObjective, spectrum, df_offset=offset)
            value, gradient = objective.gradient(theta[None, None], whole.domain.free)
            return value[0, 0], gradient[0, 0]

        if spread := cluster_spread(fit, whole.spectrum, score, tested):
            return spread
        influence = self._influence(fit, theta)
        return row_spread(influence, self.dependence, inference.fixed_meat, tested)

    def _influence(self, fit: Fit, theta: Array) -> RowInfluence:
        objective, rows = fit.objective, self.rows(fit)
        if not is_plain_ridge(objective):
            return RowInfluence(rows, curve_form(objective, theta))
        penalty = float(np.exp(theta[0]))
        if isinstance(objective, LeaveOneOut):
            block = rows.in_memory("the rows' influence")
            return RowInfluence.known(leave_one_out_influence(objective, block, penalty), rows)
        return RowInfluence(
            rows, ridge_influence(objective, Spectra.of(fit.spectrum), np.array([penalty]))
        )

    def _sandwich(self, fit: Fit) -> Sandwich:
        return self._with_spread(fit).sandwich

    def _intervals(self, fit: Fit, method: str, alpha: float) -> Intervals:
        if method == "bootstrap":
            return self.curve(fit).by_bootstrap(alpha, tracker("bootstrap"))
        inference = self._with_spread(fit)
        return inference.by_wald(alpha) if method == "wald" else inference.by_score(alpha)

    def _alternatives(self, fit: Fit) -> Array:
        filters = region_filters(fit.objective, self.regions(fit))
        changes = (filters - fit.tuned.filters) * fit.spectrum.gamma
        changes = changes[farthest_apart(changes, _MOST_ALTERNATIVES)]
        return np.pad(changes, [(0, 0), (fit.spectrum.n_fixed, 0)])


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


def require_random_x(fit: Fit) -> None:
    """Refuse `random_x=True` at the fit, and not at the summary, where it cannot be had."""
    if fit.options.random_x and fit.has_intervals and fit.uncertainty.spread(fit) is None:
        raise NotAvailableError(
            f"random_x=True cannot be had here. The predictors must be held fixed, since "
            f"{fit.uncertainty.known.why_fixed}. Leave it out."
        )
