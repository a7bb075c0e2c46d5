"""Intervals for the tuning parameters, the effective DF and the weights."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.grid import build_ladder
from ..core.problem import Problem
from ..core.spectrum import Array
from ..core.tuning import Tuned
from ..exceptions import NotAvailableError
from .noise import NoiseLaw
from .region import Patch, confidence_region
from .resampling import Replicates, Tracker, percentiles, replicate
from .sandwich import Sandwich, sandwich, trade_off
from .variation import Variation, variation_of

BOOTSTRAP_REPS = 1000
_WIDEST_REGION = 14  # in standard errors; a quadratic criterion's region spans about 10


class Intervals(NamedTuple):
    """Each holds (lower, upper) along its last axis."""

    params: Array  # (all, 2) on the natural scale
    edf: Array  # (2,)
    kept: Array  # (m, 2)
    pieces: int  # the interval is the hull of this many


class TuningInference:
    """Lazily works out the uncertainty in one fit's tuning."""

    def __init__(self, problem: Problem, tuned: Tuned, law: NoiseLaw, seed: int) -> None:
        self.problem, self.tuned, self.law, self.seed = problem, tuned, law, seed
        self.branch = problem.branch(tuned.setting)
        self._regions: dict[float, list[Patch]] = {}

    @cached_property
    def _variation(self) -> Variation:
        return variation_of(self.branch, self.law, self.seed)

    def _variation_at(self, setting: float) -> Variation:
        if len(self.problem.settings) == 1 or setting == self.tuned.setting:
            return self._variation
        return variation_of(self.problem.branch(setting), self.law, self.seed)

    @cached_property
    def sandwich(self) -> Sandwich:
        found = sandwich(self.branch, self.tuned, self._variation)
        if found.status == "interior" and len(self.problem.domain.free) > 1:
            # Curvature at the optimum says nothing of a long valley just beyond it.
            patch, errors = self.region(0.05)[0], np.sqrt(found.cov.diagonal())
            bounded = np.isfinite(patch.upper - patch.lower).all()
            if not bounded or np.any(np.ptp(patch.points, axis=0) > _WIDEST_REGION * errors):
                return trade_off(self.problem)
        if found.status == "fixed" and self.problem.is_tuned:
            return found._replace(status="discrete", reason="The tuning is chosen from a grid.")
        return found

    def replicates(self, reps: int, seed: int | None = None, track: Tracker = iter) -> Replicates:
        seed = self.seed if seed is None else seed
        center = self.law.denoised(by_size=self.problem.ordering.z_is_energy)
        return replicate(self.problem, self.law, center, reps, seed, track)

    def natural(self, theta: Array, setting: Array) -> Array:
        return self.problem.reported(theta, setting, self.tuned.params)

    def region(self, alpha: float) -> list[Patch]:
        if not self.problem.is_tuned:
            theta = self.tuned.theta
            return [Patch(self.tuned.setting, theta[None], theta, theta, 1)]
        if alpha not in self._regions:
            critical = self.law.critical_value(alpha)
            self._regions[alpha] = confidence_region(
                self.problem, self.tuned, self._variation_at, critical
            )
        return self._regions[alpha]

    def by_score(self, alpha: float) -> Intervals:
        return self._from_patches(self.region(alpha), alpha)

    def by_wald(self, alpha: float) -> Intervals:
        status, reason, cov = self.sandwich
        if status not in ("interior", "fixed"):
            raise NotAvailableError(
                f"A Wald interval needs a standard error, and there is none. {reason} "
                "Use method='score' or method='bootstrap'."
            )
        reach = self.law.critical_value(alpha) * np.sqrt(np.nan_to_num(cov.diagonal()))
        lower, upper = self.tuned.theta - reach, self.tuned.theta + reach
        lower = np.maximum(
            lower, np.where(self.problem.domain.chosen, self.problem.domain.lower, -np.inf)
        )
        upper = np.minimum(
            upper, np.where(self.problem.domain.chosen, self.problem.domain.upper, np.inf)
        )
        axes = [
            np.linspace(a, b, 15) if a < b else np.array([a])
            for a, b in zip(lower, upper, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        return self._from_patches([Patch(self.tuned.setting, points, lower, upper, 1)], alpha)

    def by_bootstrap(self, alpha: float, track: Tracker = iter) -> Intervals:
        found = self.replicates(BOOTSTRAP_REPS, track=track)
        ends = percentiles(found.theta, alpha).T
        if self.problem.curve.selects and self.problem.domain.free:
            least, _, greatest = (
                p[0, :, -1] for p in build_ladder(self.branch, self.problem.spectrum.observed)
            )
            ends[0, -1] = least[least <= ends[0, -1]].max(initial=least.min())
            ends[1, -1] = greatest[greatest >= ends[1, -1]].min(initial=greatest.max())
        params = self.natural(ends, percentiles(found.setting, alpha)).T
        return self._holding_estimate(
            Intervals(params, percentiles(found.edf, alpha), percentiles(found.kept, alpha), 1)
        )

    def _from_patches(self, patches: list[Patch], alpha: float) -> Intervals:
        params, edf, kept = [], [], []
        for patch in patches:
            branch = self.problem.branch(patch.setting)
            parts = branch.observed_components
            params.append(
                self.natural(np.stack([patch.lower, patch.upper]), np.full(2, patch.setting))
            )
            edf.append(self._edf_reach(branch, patch.points, alpha))
            kept.append(branch.kept(parts, patch.points[None])[0])
        pieces = patches[0].pieces if len(self.problem.settings) == 1 else 1
        return self._holding_estimate(Intervals(_hull(params), _hull(edf), _hull(kept), pieces))

    def _holding_estimate(self, found: Intervals) -> Intervals:
        tuned = self.tuned
        return Intervals(
            _hull([found.params.T, tuned.params[None]]),
            _hull([found.edf, np.array([tuned.edf])]),
            _hull([found.kept.T, tuned.kept[None]]),
            found.pieces,
        )

    def _edf_reach(self, branch: Problem, points: Array, alpha: float) -> Array:
        """Return the EDFs that these points stand for.

        Where the weights depend on y, the EDF is itself an estimate even at a known tuning,
        and its error is added in quadrature.
        """
        spectrum, estimate = branch.spectrum, self.tuned.edf
        edf = branch.edf(branch.observed_components, points[None])[0]
        if branch.ordering.linear:
            return edf
        some = np.argsort(edf, kind="stable")[np.linspace(0, len(edf) - 1, 12).round().astype(int)]
        draws = self.law.draw(spectrum.gamma, 100, np.random.default_rng(self.seed), even=True)
        redrawn = branch.edf(branch.components(draws), points[None, some])
        low, middle, high = np.quantile(redrawn, [alpha / 2, 0.5, 1 - alpha / 2], axis=0)
        gap = edf[some] - estimate
        down, up = (
            np.where(away > 0, np.hypot(away, error), away + error).max()
            for away, error in ((-gap, middle - low), (gap, high - middle))
        )
        # In expectation a best fit has no more DF than least squares, which fits closer; one
        # sample's estimate can pass that by a little.
        most = np.clip(edf.max(), spectrum.rank, 9 / 8 * spectrum.rank)
        ends = np.clip([estimate - down, estimate + up], 0.0, most)
        whole = branch.curve.selects and branch.ordering.singular_components
        return np.round(ends) if whole else ends


def _hull(parts: list[Array]) -> Array:
    values = np.concatenate(parts)
    return np.stack([values.min(axis=0), values.max(axis=0)], axis=-1)
