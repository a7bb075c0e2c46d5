"""Intervals for the tuning parameters, the effective DF and the weights."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numeric import TINY, Array
from .._tuning.noise import NoiseModel
from .._tuning.spectral import CurveObjective
from .._tuning.tune import Tuned
from ..exceptions import NotAvailableError
from .bootstrap import Replicates, Tracker, percentiles, replicate
from .calibration import Calibration
from .regions import Region, Variation, calibrated_region, confidence_region, variation_of
from .sandwich import Sandwich, sandwich, without_error
from .spread import RowSpread

BOOTSTRAP_REPS = 1000
_WIDEST_REGION = 8  # in standard errors; a quadratic criterion's region spans 5 or 6
_LIMIT = 6.0  # in log(z) beyond the spectrum, where ridge's weights are within 0.3% of 0 or of 1
_CONTINUITY = 0.5  # the usual correction for a count, whose mean lies between whole numbers
_MOST_EDF = 9 / 8  # times the rank: the greatest w + 2 w (1 - w), ridge's DF in the order of gamma


class Intervals(NamedTuple):
    """Each holds (lower, upper) along its last axis."""

    params: Array  # (all, 2) on the natural scale
    edf: Array  # (2,)
    filters: Array  # (m, 2)
    pieces: int  # the interval is the hull of this many
    group_edf: Array | None = None  # (groups, 2) where each group has its own penalty


class CurveInference:
    """Lazily works out the uncertainty in the parameters of one weight curve."""

    spread: RowSpread | None = None  # set it before use, to let the predictors vary too

    def __init__(
        self, objective: CurveObjective, tuned: Tuned, noise: NoiseModel, seed: int
    ) -> None:
        self.objective, self.tuned, self.noise, self.seed = objective, tuned, noise, seed
        self.branch = objective.at_setting(tuned.setting)
        self._regions: dict[float, list[Region]] = {}

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self.objective, self.noise, self.seed)

    @cached_property
    def _variation(self) -> Variation:
        return variation_of(self.branch, self.noise, self.seed)

    def _variation_at(self, setting: float) -> Variation:
        if len(self.objective.settings) == 1 or setting == self.tuned.setting:
            return self._variation
        return variation_of(self.objective.at_setting(setting), self.noise, self.seed)

    @cached_property
    def score_point(self) -> Array:
        """The estimate, with an infinite parameter replaced by one whose fit is nearly the same."""
        theta, (lower, upper, _) = self.tuned.theta, self.objective.domain
        z = self.objective.support.z
        ends = np.log([max(z.min(), TINY), z.max()]) + [-_LIMIT, _LIMIT]
        if not self.objective.is_log(self.objective.domain.free[-1]):
            ends = self.objective.grid().points[[0, -1], -1]
        return np.where(np.isfinite(theta), theta, np.clip(np.clip(theta, *ends), lower, upper))

    @cached_property
    def fixed_meat(self) -> Array:
        """The gradient's covariance at `score_point`, with the predictors held fixed."""
        return self.branch.gradient_covariance(self.score_point, self.noise, self.seed)

    def _critical_value(self, alpha: float) -> float:
        """Return the tests' critical value. New rows can only raise it."""
        fixed = self.noise.critical_value(alpha)
        if self.spread is None:
            return fixed
        widening = self.spread.widening(np.ones(1), self.fixed_meat)
        return max(fixed, widening * self.spread.critical_value(0, alpha))

    @cached_property
    def sandwich(self) -> Sandwich:
        branch, theta = self.branch, self.tuned.theta
        if verdict := branch.irregularity(theta):
            if verdict[0] == "fixed" and self.objective.is_tuned:
                verdict = "discrete", "The tuning is chosen from a grid."
            return without_error(*verdict, len(theta))
        # Weights ordered by gamma**2 give one sample's criterion dents, sharper than its mean.
        smooth, meat = branch.ordering.z_is_energy, self.spread and self.spread.meat
        cov = sandwich(branch, theta, self.noise, self.seed, smooth, meat)
        is_joint = len(branch.domain.free) > 1
        if cov is not None and not (is_joint and self._has_long_valley(cov)):
            return Sandwich("interior", "The optimum is interior, with real curvature.", cov)
        if not is_joint:
            return without_error("plateau", "The criterion is too flat at its optimum.", len(theta))
        names = " and ".join(parameter.name for parameter in branch.curve.parameters)
        reason = f"{names} trade off: quite different pairs fit about equally well."
        return without_error("trade-off", reason, len(theta))

    def _has_long_valley(self, cov: Array) -> bool:
        """Whether the confidence region is far larger than the optimum's curvature implies."""
        region, errors = self.region(0.05)[0], np.sqrt(cov.diagonal())
        bounded = np.isfinite(region.upper - region.lower).all()
        return not bounded or bool(np.any(np.ptp(region.points, axis=0) > _WIDEST_REGION * errors))

    def replicates(self, reps: int, seed: int | None = None, track: Tracker = iter) -> Replicates:
        seed = self.seed if seed is None else seed
        center = self.noise.denoised(by_size=self.objective.ordering.z_is_energy)
        return replicate(self.objective, self.noise, center, reps, seed, track)

    def natural(self, theta: Array, setting: Array) -> Array:
        return self.objective.reported(theta, setting, self.tuned.params)

    def region(self, alpha: float) -> list[Region]:
        if not self.objective.is_tuned:
            theta = self.tuned.theta
            return [Region(self.tuned.setting, theta[None], theta, theta, 1)]
        if alpha not in self._regions:
            if self._is_plane:
                regions = [self._within(self._calibration.tuning_unit(alpha), alpha)]
            else:
                critical = self._critical_value(alpha)
                regions = confidence_region(
                    self.objective, self.tuned, self._variation_at, critical
                )
            self._regions[alpha] = regions
        return self._regions[alpha]

    @property
    def _is_plane(self) -> bool:
        return len(self.objective.domain.free) > 1 and len(self.objective.settings) == 1

    def _within(self, unit: float, alpha: float) -> Region:
        """Return where the criterion's excess is no more than is usual in the replicates."""
        critical, also = self.noise.critical_value(alpha), self._calibration.replicates.theta
        return calibrated_region(self._variation, self.tuned.theta, unit, critical, also)

    def by_score(self, alpha: float) -> Intervals:
        objective, regions = self.objective, self.region(alpha)
        if self._is_plane:
            edf = self._edf_on_plane(alpha)
        elif objective.is_tuned and objective.is_step and not objective.ordering.linear:
            edf = self._edf_on_nested_fits(alpha)
        else:
            edf = self._edf_over(regions, alpha)
        return self._within_search(self._from_regions(regions, edf))

    def _within_search(self, found: Intervals) -> Intervals:
        """If not all components were tried, end the EDF's interval at the last fit, or open it."""
        objective = self.objective
        if (
            not (objective.is_step and objective.domain.free)
            or objective.cells == objective.spectrum.rank
        ):
            return found
        largest = max(x.edf(x.nested_fits()[1]).max() for x in objective.branches().values())
        if found.edf[1] <= max(largest, self.tuned.edf):
            return found
        is_open = objective.limit is None and np.isinf(found.params[-1, 1])
        upper = np.inf if is_open else max(largest, self.tuned.edf)
        return found._replace(edf=np.array([found.edf[0], upper]))

    def _edf_on_plane(self, alpha: float) -> Array:
        """Combine the calibrated profile interval with the replicates' percentiles.

        They miss in different samples. The mean of their ends had a better worst case than
        either, on eight simulated designs that are not in the coverage study.
        """
        objective, found = self.objective, self._calibration
        points = self._within(found.edf_unit(alpha), alpha).points
        edf = objective.edf(points[None])[0]
        profile, spread = (
            self._possible(_hull([ends, np.array([self.tuned.edf])]), self.tuned.edf)
            for ends in (edf, found.edf_percentiles(alpha))
        )
        return (profile + spread) / 2 if found.is_reliable(alpha) else _hull([profile, spread])

    def _edf_on_nested_fits(self, alpha: float) -> Array:
        """Take the replicates' percentiles. For a count, a calibrated excess under-covers."""
        ends = self._corrected(self._calibration.edf_percentiles(alpha))
        # Across several settings the percentiles alone miss the mean EDF of a strong signal.
        if self._calibration.is_reliable(alpha) and len(self.objective.settings) == 1:
            return ends
        return _hull([ends, self._edf_over(self.region(alpha), alpha)])

    def by_wald(self, alpha: float) -> Intervals:
        status, reason, cov = self.sandwich
        if status not in ("interior", "fixed"):
            raise NotAvailableError(
                f"A Wald interval needs a standard error, and there is none. {reason} "
                "Use method='score' or method='bootstrap'."
            )
        critical = self.noise.critical_value(alpha)
        if self.spread is not None:
            critical = self.spread.critical_value(0, alpha)
        reach = critical * np.sqrt(np.nan_to_num(cov.diagonal()))
        lower, upper = self.tuned.theta - reach, self.tuned.theta + reach
        lower = np.maximum(
            lower, np.where(self.objective.domain.chosen, self.objective.domain.lower, -np.inf)
        )
        upper = np.minimum(
            upper, np.where(self.objective.domain.chosen, self.objective.domain.upper, np.inf)
        )
        axes = [
            np.linspace(a, b, 15) if a < b else np.array([a])
            for a, b in zip(lower, upper, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        regions = [Region(self.tuned.setting, points, lower, upper, 1)]
        return self._from_regions(regions, self._edf_over(regions, alpha))

    def by_bootstrap(self, alpha: float, track: Tracker = iter) -> Intervals:
        found = self.replicates(BOOTSTRAP_REPS, track=track)
        ends = percentiles(found.theta, alpha).T
        if self.objective.curve.selects and self.objective.domain.free:
            least, _, greatest = (p[0, :, -1] for p in self.branch.nested_fits())
            ends[0, -1] = least[least <= ends[0, -1]].max(initial=least.min())
            ends[1, -1] = greatest[greatest >= ends[1, -1]].min(initial=greatest.max())
        params = self.natural(ends, percentiles(found.setting, alpha)).T
        return self._holding_estimate(
            Intervals(params, percentiles(found.edf, alpha), percentiles(found.filters, alpha), 1)
        )

    def _from_regions(self, regions: list[Region], edf: Array) -> Intervals:
        params, filters = [], []
        for region in regions:
            branch = self.objective.at_setting(region.setting)
            params.append(
                self.natural(np.stack([region.lower, region.upper]), np.full(2, region.setting))
            )
            filters.append(branch.filters(region.points[None])[0])
        pieces = regions[0].pieces if len(self.objective.settings) == 1 else 1
        return self._holding_estimate(Intervals(_hull(params), edf, _hull(filters), pieces))

    def _holding_estimate(self, found: Intervals) -> Intervals:
        tuned = self.tuned
        return Intervals(
            _hull([found.params.T, tuned.params[None]]),
            _hull([found.edf, np.array([tuned.edf])]),
            _hull([found.filters.T, tuned.filters[None]]),
            found.pieces,
        )

    def _edf_over(self, regions: list[Region], alpha: float) -> Array:
        return _hull(
            [
                self._edf_reach(self.objective.at_setting(p.setting), p.points, alpha)
                for p in regions
            ]
        )

    def _edf_reach(self, branch: CurveObjective, points: Array, alpha: float) -> Array:
        """Return the EDFs that these points stand for.

        Where the weights depend on y, the EDF is itself an estimate even at a known tuning,
        and its error is added in quadrature.
        """
        spectrum, estimate = branch.spectrum, self.tuned.edf
        edf = branch.edf(points[None])[0]
        if branch.ordering.linear:
            return edf
        some = np.argsort(edf, kind="stable")[np.linspace(0, len(edf) - 1, 12).round().astype(int)]
        draws = self.noise.draw(spectrum.gamma, 100, np.random.default_rng(self.seed), even=True)
        redrawn = branch.for_responses(draws).edf(points[None, some])
        low, middle, high = np.quantile(redrawn, [alpha / 2, 0.5, 1 - alpha / 2], axis=0)
        gap = edf[some] - estimate
        down, up = (
            np.where(away > 0, np.hypot(away, error), away + error).max()
            for away, error in ((-gap, middle - low), (gap, high - middle))
        )
        ends = self._possible(np.array([estimate - down, estimate + up]), edf.max())
        return self._corrected(ends)

    def _possible(self, ends: Array, reached: float) -> Array:
        """Clip an interval: in expectation a best fit has no more DF than least squares."""
        rank = self.objective.spectrum.rank
        return np.clip(ends, 0.0, np.clip(reached, rank, _MOST_EDF * rank))

    def _corrected(self, ends: Array) -> Array:
        """Widen an interval for the mean number of components that pass a threshold."""
        objective = self.objective
        if not (objective.curve.selects and objective.ordering.z_is_energy):
            return ends
        return np.clip(np.round(ends) + [-_CONTINUITY, _CONTINUITY], 0.0, len(objective.support.z))


def _hull(parts: list[Array]) -> Array:
    values = np.concatenate(parts)
    return np.stack([values.min(axis=0), values.max(axis=0)], axis=-1)
