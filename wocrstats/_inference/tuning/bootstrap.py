"""The parametric bootstrap: redraw (gamma, rss0) and retune, with no new decomposition."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._decompose.spectrum import Responses
from ..._numeric import Array
from ..._progress import tracker
from ..._tuning.noise import NoiseModel
from ..._tuning.search import BRISK, minimize
from ..._tuning.spectral import CurveObjective
from .regions import in_variances

BOOTSTRAP_REPS = 1000
_BATCH_CELLS = 100_000
REPS = 200  # leaves ten replicates beyond a 95% point, and keeps the first summary quick
_RESOLVED_ALPHA = 0.02  # leaves two replicates in each tail; smaller levels are extrapolated
_CANDIDATES = 100  # replicates' optima tried as their estimand: about 0.03 SD apart at the centre
_CANDIDATE_CELLS = 2_000  # thins the grid that is tried beside them
_ROUND_OFF = 1e-12  # a relative difference between criteria that means nothing
# A point under that of chi-squared on 1 DF is far from pivotal. Raising it by up to this factor
# keeps the tuning's coverage above 0.9; see studies/constants_study.py.
_SMALL_POINT_FACTOR = 4.0
_SAME_EDF = 1e-3  # finer than an EDF is printed


class Replicates(NamedTuple):
    """The retuned fits of a parametric bootstrap."""

    theta: Array  # (reps, t)
    setting: Array  # (reps,)
    edf: Array  # (reps,)
    filters: Array  # (reps, m)
    gamma: Array  # (reps, m)


def retune(objective: CurveObjective, draws: Responses) -> Replicates:
    theta, _, setting = minimize(objective.for_responses(draws), BRISK)
    edf, filters = np.empty(len(theta)), np.empty(draws.gamma.shape)
    for value in objective.settings:
        own = np.flatnonzero((setting == value) | (len(objective.settings) == 1))
        if len(own):
            branch = objective.at_setting(value).for_responses(draws.take(own))
            at = theta[own, None]
            edf[own], filters[own] = branch.edf(at)[:, 0], branch.filters(at)[:, 0]
    return Replicates(theta, setting, edf, filters, draws.gamma)


def replicate(
    objective: CurveObjective, noise: NoiseModel, center: Array, reps: int, seed: int
) -> Replicates:
    """Retune `reps` responses drawn about `center`, a batch at a time."""
    rng, spectrum = np.random.default_rng(seed), objective.spectrum
    cells = spectrum.rank * (1 if objective.ordering.singular_components else 4)
    if noise.least_squares_rows is not None:
        cells = max(4 * cells, spectrum.nobs // 16)
    size = max(_BATCH_CELLS // cells, 8)
    batches = [
        retune(objective, noise.draw(center, min(size, reps - start), rng))
        for start in tracker("bootstrap")(range(0, reps, size))
    ]
    return Replicates(*(np.concatenate(part) for part in zip(*batches, strict=True)))


def percentiles(values: Array, alpha: float) -> Array:
    """Return the interval (..., 2) along the first axis, with no arithmetic on infinite ends."""
    ordered = np.sort(values, axis=0)
    cut = int(alpha / 2 * (len(values) - 1))
    return np.stack([ordered[cut], ordered[-1 - cut]], axis=-1)


class Excesses(NamedTuple):
    """How far above its minimum each replicate's criterion must go, (reps,)."""

    tuning: Array  # to reach the estimand
    edf: Array  # to reach the estimand's mean EDF, at any tuning


class Calibration:
    """Critical values of the criterion's excess over its minimum, from retuned replicates.

    The replicates are drawn about the denoised gamma. Their own estimand is known: it is the point
    at which their mean criterion is least.
    """

    def __init__(self, objective: CurveObjective, noise: NoiseModel, seed: int) -> None:
        self.objective, self.noise, self.seed = objective, noise, seed

    def _draws(self) -> Responses:
        size = self.noise.denoised(by_size=self.objective.ordering.z_is_energy)
        # The signs matter where the gamma are correlated, and to criteria computed from the rows.
        center = np.copysign(size, self.objective.spectrum.gamma)
        return self.noise.draw(center, REPS, np.random.default_rng(self.seed), even=True)

    @cached_property
    def replicates(self) -> Replicates:
        return retune(self.objective, self._draws())

    @cached_property
    def excesses(self) -> Excesses:
        objective, found = self.objective, self.replicates
        redrawn = objective.for_responses(self._draws())
        grid = objective.grid(BRISK.coarseness, _CANDIDATE_CELLS).points
        points = np.vstack([found.theta[:_CANDIDATES], grid])
        values = in_variances(redrawn, points[None])
        pieces = np.array_split(points, len(points) // 8)
        edf = np.hstack([np.broadcast_to(redrawn.edf(x[None]), (REPS, len(x))) for x in pieces])
        # A point that is infeasible for more replicates is worse, whatever its mean elsewhere.
        feasible = np.isfinite(values)
        truth = np.lexsort((np.where(feasible, values, 0.0).sum(axis=0), -feasible.sum(axis=0)))[0]
        gap = np.column_stack([edf, found.edf]) - edf[:, truth].mean()
        values = np.hstack([values, in_variances(redrawn, found.theta[:, None])])
        with np.errstate(invalid="ignore"):
            excess = values - values.min(axis=1, keepdims=True)
        excess[np.isnan(excess)] = np.inf
        above, below = (
            np.where(side, excess, np.inf).min(axis=1)
            for side in (gap >= -_SAME_EDF, gap <= _SAME_EDF)
        )
        return Excesses(excess[:, truth], np.maximum(above, below))

    def _expanded(self, alpha: float) -> float:
        """Return the level whose normal quantile is alpha's t quantile: the law is an estimate."""
        return float(2 * ndtr(-self.noise.critical_value(alpha)))

    def is_reliable(self, alpha: float) -> bool:
        """Whether the noise level is known apart from the signal, and the tails are resolved."""
        return self.noise.pilot.from_least_squares and self._expanded(alpha) >= _RESOLVED_ALPHA

    def edf_percentiles(self, alpha: float) -> Array:
        return percentiles(self.replicates.edf, self._expanded(alpha))

    def tuning_unit(self, alpha: float) -> float:
        """Return u such that sqrt(excess / u) is to be compared with alpha's t quantile."""
        unit = self._unit(self.excesses.tuning, alpha)
        return max(unit, min(_SMALL_POINT_FACTOR * unit, 1.0))

    def edf_unit(self, alpha: float) -> float:
        """Return the same, for the region over which the EDF ranges."""
        return self._unit(self.excesses.edf, alpha)

    def _unit(self, excess: Array, alpha: float) -> float:
        noise, level = self.noise, max(alpha, _RESOLVED_ALPHA)
        point = float(np.quantile(excess, 1 - level, method="higher"))
        if not noise.pilot.from_least_squares:
            # The denoising is then too unsure to go below the point of chi-squared on 2 DF.
            point = max(point, -2 * np.log(level))
        return max(point, _ROUND_OFF * self.objective.spectrum.nobs) / float(ndtri(level / 2)) ** 2
