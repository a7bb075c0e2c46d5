"""Score intervals for a weight curve, from a model of the errors at fixed predictors.

They invert two tests that a tuning is the best on average. The score test asks that the criterion's
derivative by the last free parameter be zero in expectation. The excess test asks that the
criterion be not significantly above its minimum. That one removes local maxima and poor local
minima, and is the only test where the weights jump. With two free parameters the excess alone is
inverted, calibrated by the bootstrap. Given the score's variance over new rows, a design effect
widens the tests (Rao and Scott 1981).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np

from ..._numeric import TINY, Array
from ..._tuning.noise import NoiseModel
from ..._tuning.objective import DRAWS
from ..._tuning.spectral import CurveObjective, SpectralObjective
from ..._tuning.tune import Tuned
from .bootstrap import BOOTSTRAP_REPS, Calibration, Replicates, percentiles, replicate
from .intervals import CurveInference, Intervals, hull
from .quadratic_forms import standardize
from .regions import Inverter, Region, on_grid_ends, root_excess
from .sandwich import sandwich

_CONTINUITY = 0.5  # the usual correction for a count, whose mean lies between whole numbers
_MOST_EDF = 9 / 8  # times the rank: the greatest w + 2 w (1 - w), ridge's DF in the order of gamma
# The root of a likelihood ratio is divided by this, since the slopes need not be random. With it,
# a 5% test rejects at a ratio of 6.5, near the 1% point of chi-squared, and so only prunes.
_LIKELIHOOD_DISCOUNT = 1.3
_SCREENING_DRAWS = 16  # tried first, to spare the rest at hopeless points
# This far beyond the spectrum, in log(z), a standardised slope is within exp(-12) of its limit.
# Much further out, a slope that is found by differences is lost in round-off.
_RESOLVED = 12.0
_HOPELESS = 6.0  # a z this large on the screening draws needs no second look


class ScoreTests(ABC):
    """The standardised statistics of both tests, for one criterion. Points have shape (g, t)."""

    def __init__(self, objective: CurveObjective, noise: NoiseModel, seed: int) -> None:
        self.objective, self.noise, self.seed = objective, noise, seed

    @abstractmethod
    def score_z(self, points: Array, which: int) -> Array:
        """Standardise the derivative by one parameter, to test that its mean is zero."""

    @abstractmethod
    def excess_z(self, points: Array, best: ScoreTests, theta: Array) -> Array:
        """Standardise the criterion's excess over its value at `theta` in the objective `best`."""


def variation_of(objective: CurveObjective, noise: NoiseModel, seed: int) -> ScoreTests:
    is_quadratic = objective.ordering.linear and isinstance(objective, SpectralObjective)
    return (QuadraticTests if is_quadratic else SimulatedTests)(objective, noise, seed)


class QuadraticTests(ScoreTests):
    """For weights ordered by d, each statistic is gamma' A gamma + a0 rss0 with A diagonal."""

    objective: SpectralObjective

    def score_z(self, points: Array, which: int) -> Array:
        objective = self.objective
        forms = objective.gradient_forms(points, which)
        if objective.is_formula_alone and not objective.criterion.known_scale:
            return standardize(self.noise, forms)
        return standardize(self.noise, forms, objective.gradient(points[None], [which])[1][0, :, 0])

    def _excess_at_known_scale(self, points: Array, theta: Array) -> Array:
        objective, both = self.objective, np.vstack([points, theta])[None]
        values = objective.values(both)[0]
        with np.errstate(all="ignore"):
            losses = objective.as_form(objective.terms(both).loss_weights[0], 1.0)
            excess = values[:-1] - values[-1]
            excess[np.abs(excess) < 1e-11 * abs(values[-1])] = 0.0  # round-off
            z = standardize(self.noise, losses[:-1] - losses[-1], excess)
            if objective.criterion.likelihood and not self.noise.is_robust:
                z = np.fmax(z, np.sqrt(excess) / _LIKELIHOOD_DISCOUNT)
        return z

    def excess_z(self, points: Array, best: ScoreTests, theta: Array) -> Array:
        if self.objective.criterion.known_scale:
            return self._excess_at_known_scale(points, theta)
        with np.errstate(all="ignore"):
            both = np.vstack([points, theta])[None]
            _, loss_weights, loss, score = self.objective.terms(both)
            if not self.objective.is_formula_alone:
                score = score._replace(value=self.objective.values(both))
            # The criterion rises with loss * factor, and the factor does not depend on y.
            level = score.value[0] - score.value[0, -1]
            if self.objective.criterion.logarithmic:
                ratio = np.exp(level / (score.by_loss * loss)[0])
            else:
                ratio = score.value[0] / score.value[0, -1]
            losses = self.objective.as_form(loss_weights[0], 1.0)
            forms = losses * (ratio / loss[0])[:, None]
            differences = forms[:-1] - forms[-1]
            is_round_off = np.abs(differences).max(axis=1) < 1e-11 * forms[-1].max()
            differences[is_round_off] = 0.0
            z = standardize(self.noise, differences)
            if not self.objective.criterion.logarithmic:
                return z
            # Near interpolation a loss is too skewed for that z to grow, but its log is tame.
            spread = self._sd_of_log(losses)
            z = np.fmax(z, np.log(ratio[:-1]) / (spread[:-1] + spread[-1]))
            if self.objective.criterion.likelihood and not self.noise.is_robust:
                z = np.fmax(z, np.sqrt(level[:-1]) / _LIKELIHOOD_DISCOUNT)
            return z

    def _sd_of_log(self, losses: Array) -> Array:
        """Return the SD of each loss's log if it were all noise, which is the most it can be."""
        diagonal, noise = losses[:, :-1], self.noise
        mean = diagonal @ noise.variances + noise.spectrum.rss0
        variance = 2 * np.sum(noise.times_omega_squared(diagonal) * diagonal, axis=1)
        inverse_shape = (variance + noise.rss0_variance) / mean**2
        return np.sqrt(inverse_shape + 0.75 * inverse_shape**2)  # the trigamma function, to 2%


class SimulatedTests(ScoreTests):
    """The tests whose variances are simulated, since the statistics are not quadratic in gamma."""

    @cached_property
    def redrawn(self) -> CurveObjective:
        return self.objective.redrawn(self.noise, DRAWS, self.seed)

    def score_z(self, points: Array, which: int) -> Array:
        if self.objective.is_log(which) and len(self.objective.curve.parameters) == 1:
            z = np.maximum(self.objective.support.z, TINY)
            points = np.clip(points, np.log(z.min()) - _RESOLVED, np.log(z.max()) + _RESOLVED)
        observed, redrawn = (
            objective.gradient(points[None], [which])[1][..., 0]
            for objective in (self.objective, self.redrawn)
        )
        return _over_sd(observed[0], redrawn)

    def excess_z(self, points: Array, best: ScoreTests, theta: Array) -> Array:
        assert isinstance(best, SimulatedTests)
        reference = theta[None, None]
        least = best.objective.values(reference)
        redrawn_least = best.redrawn.values(reference)
        logarithmic = self.objective.criterion.logarithmic
        spectrum = self.objective.spectrum
        unit = spectrum.nobs if logarithmic else least[0, 0]

        def excess(objective: CurveObjective, at: Array, base: Array) -> Array:
            # Linear for any plausible excess, but tame where a denominator nears zero.
            with np.errstate(invalid="ignore"):
                return np.arcsinh((objective.values(at[None]) - base) / unit)

        observed = excess(self.objective, points, least)[0]
        observed[np.abs(observed) < 1e-13] = 0.0  # round-off, as at the estimate itself
        few = slice(_SCREENING_DRAWS)
        z = _over_sd(observed, excess(self.redrawn.take(few), points, redrawn_least[few]))
        if (close := z < _HOPELESS).any():
            redrawn = excess(self.redrawn, points[close], redrawn_least)
            z[close] = _over_sd(observed[close], redrawn)
        return z


def _over_sd(observed: Array, redrawn: Array) -> Array:
    """Divide by the SD of the feasible draws (b, g)."""
    feasible = np.isfinite(redrawn)
    count = np.maximum(feasible.sum(axis=0), 1)
    redrawn = np.where(feasible, redrawn, 0.0)
    with np.errstate(all="ignore"):
        deviations = (redrawn - redrawn.sum(axis=0) / count) * feasible
        z = observed / (np.sqrt(np.sum(deviations**2, axis=0) / count) + TINY)
    return np.where(np.isfinite(observed), z, np.inf)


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
