"""Score intervals for a weight curve, from a model of the errors at fixed predictors.

They invert the tests of `score_tests.py`. With two free parameters they invert the criterion's
excess over its minimum, calibrated by the bootstrap. Given the score's variance over new rows, a
design effect widens the tests (Rao and Scott 1981).
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from ..._numeric import Array
from ..._tuning.noise import NoiseModel
from ..._tuning.spectral import CurveObjective
from ..._tuning.tune import Tuned
from .bootstrap import BOOTSTRAP_REPS, Calibration, Replicates, percentiles, replicate
from .intervals import CurveInference, Intervals, hull
from .regions import Inverter, Region, on_grid_ends, root_excess
from .sandwich import sandwich
from .score_tests import ScoreTests, variation_of

_CONTINUITY = 0.5  # the usual correction for a count, whose mean lies between whole numbers
_MOST_EDF = 9 / 8  # times the rank: the greatest w + 2 w (1 - w), ridge's DF in the order of gamma


class ScoreInference(CurveInference):
    """The uncertainty in one weight curve, from the law of its response's coordinates."""

    label = "score"

    def __init__(
        self, objective: CurveObjective, tuned: Tuned, noise: NoiseModel, seed: int
    ) -> None:
        super().__init__(objective, tuned)
        self.noise, self.seed = noise, seed

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self.objective, self.noise, self.seed)

    @cached_property
    def _variation(self) -> ScoreTests:
        return variation_of(self.branch, self.noise, self.seed)

    def _variation_at(self, setting: float) -> ScoreTests:
        if len(self.objective.settings) == 1 or setting == self.tuned.setting:
            return self._variation
        return variation_of(self.objective.at_setting(setting), self.noise, self.seed)

    @cached_property
    def fixed_meat(self) -> Array:
        """The gradient's covariance at `score_point`, with the predictors held fixed."""
        return self.branch.gradient_covariance(self.score_point, self.noise, self.seed)

    def _critical_value(self, alpha: float) -> float:
        """Return the tests' critical value. New rows can only raise it."""
        fixed = self.noise.critical_value(alpha)
        if self.score_variance is None:
            return fixed
        widening = self.score_variance.widening(np.ones(1), self.fixed_meat)
        return max(fixed, widening * self.score_variance.critical_value(0, alpha))

    def wald_critical_value(self, alpha: float) -> float:
        if self.score_variance is None:
            return self.noise.critical_value(alpha)
        return super().wald_critical_value(alpha)

    def covariance(self) -> Array | None:
        # Weights ordered by gamma**2 give one sample's criterion dents, sharper than its mean.
        smooth = self.branch.ordering.z_is_energy
        meat = self.score_variance and self.score_variance.meat
        return sandwich(self.branch, self.tuned.theta, self.noise, self.seed, smooth, meat)

    def replicates(self, reps: int, seed: int | None = None) -> Replicates:
        seed = self.seed if seed is None else seed
        center = self.noise.denoised(by_size=self.objective.ordering.z_is_energy)
        return replicate(self.objective, self.noise, center, reps, seed)

    def _region(self, alpha: float) -> list[Region]:
        if self._is_plane:
            return [self._within(self._calibration.tuning_unit(alpha), alpha)]
        critical, best = self._critical_value(alpha) * self.objective.gain, self._variation
        theta, regions = on_grid_ends(self.objective, self.tuned.theta), []
        for setting in self.objective.settings:
            own, which = self._variation_at(setting), self.objective.domain.free[-1:]
            excess = partial(own.excess_z, best=best, theta=theta)
            score = partial(own.score_z, which=which[0]) if which else None
            inverter = Inverter(own.objective, theta, critical, excess, score)
            regions.append(inverter.region(self._estimate_at(setting)))
        return [region for region in regions if region]

    @property
    def _is_plane(self) -> bool:
        return len(self.objective.domain.free) > 1 and len(self.objective.settings) == 1

    def _within(self, unit: float, alpha: float) -> Region:
        """Return where the criterion's excess is no more than is usual in the replicates."""
        critical, also = self.noise.critical_value(alpha), self._calibration.replicates.theta
        excess = root_excess(self.branch, theta := self.tuned.theta, unit)
        also = np.vstack([also[excess(also) <= critical], theta])
        region = Inverter(self.branch, theta, critical, excess).region(also)
        assert region is not None
        return region

    def by_test(self, alpha: float) -> Intervals:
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
        has_tried_all = objective.cells == objective.spectrum.rank
        if has_tried_all or not (objective.is_step and objective.domain.free):
            return found
        largest = max(x.edf(x.nested_fits()[1]).max() for x in objective.branches().values())
        if found.edf[1] <= max(largest, self.tuned.edf):
            return found
        is_open = objective.limit is None and np.isinf(found.params[-1, 1])
        upper = objective.spectrum.rank if is_open else max(largest, self.tuned.edf)
        return found._replace(edf=np.array([found.edf[0], upper]))

    def _edf_on_plane(self, alpha: float) -> Array:
        """Combine the calibrated profile interval with the replicates' percentiles.

        They miss in different samples. The mean of their ends had a better worst case than
        either, on eight simulated designs that are not in the coverage study.
        """
        objective, found = self.objective, self._calibration
        points = self._within(found.edf_unit(alpha), alpha).points
        edf = objective.edf(points[None])[0]
        most = np.clip(self.tuned.edf, rank := objective.spectrum.rank, _MOST_EDF * rank)
        profile, drawn = (
            np.clip(hull([ends, np.array([self.tuned.edf])]), 0.0, most)
            for ends in (edf, found.edf_percentiles(alpha))
        )
        return (profile + drawn) / 2 if found.is_reliable(alpha) else hull([profile, drawn])

    def _edf_on_nested_fits(self, alpha: float) -> Array:
        """Take the replicates' percentiles. For a count, a calibrated excess under-covers."""
        ends = self._corrected(self._calibration.edf_percentiles(alpha))
        # Across several settings the percentiles alone miss the mean EDF of a strong signal.
        if self._calibration.is_reliable(alpha) and len(self.objective.settings) == 1:
            return ends
        return hull([ends, self._edf_over(self.region(alpha), alpha)])

    def by_bootstrap(self, alpha: float) -> Intervals:
        found = self.replicates(BOOTSTRAP_REPS)
        ends = percentiles(found.theta, alpha).T
        if self.objective.curve.selects and self.objective.domain.free:
            least, _, greatest = (p[0, :, -1] for p in self.branch.nested_fits())
            ends[0, -1] = least[least <= ends[0, -1]].max(initial=least.min())
            ends[1, -1] = greatest[greatest >= ends[1, -1]].min(initial=greatest.max())
        params = self.natural(ends, percentiles(found.setting, alpha)).T
        return self._holding_estimate(
            Intervals(params, percentiles(found.edf, alpha), percentiles(found.filters, alpha), 1)
        )

    def _edf_over(self, regions: list[Region], alpha: float) -> Array:
        parts = [(self.objective.at_setting(x.setting), x.points) for x in regions]
        return hull([self._edf_reach(*part, alpha) for part in parts])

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
        return self._corrected(np.array([estimate - down, estimate + up]))

    def _corrected(self, ends: Array) -> Array:
        """Widen an interval for the mean number of components that pass a threshold."""
        objective = self.objective
        if not (objective.curve.selects and objective.ordering.z_is_energy):
            return ends
        return np.clip(np.round(ends) + [-_CONTINUITY, _CONTINUITY], 0.0, len(objective.support.z))
