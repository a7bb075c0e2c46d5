"""The candidates that cannot be told from the best, by their losses on independent units.

A candidate stays if its largest studentised excess over any other is not significant, by a Gaussian
multiplier bootstrap of the centred losses (Lei 2020, doi:10.1080/01621459.2019.1672556).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from ..._numeric import TINY, Array
from ..._progress import heartbeat
from ..._tuning.curves import Ridge
from ..._tuning.objective import Grid
from ..._tuning.spectral import CurveObjective
from ..._tuning.tune import Tuned
from .intervals import CurveInference, score_point
from .regions import Inverter, Region, grid_about, on_grid_ends
from .sandwich import ScoreVariance

_DRAWS = 2000  # a p-value of 0.05 then has an error of 0.005
_NEAR_STEPS = np.arange(-3.0, 6.0, 0.3)  # in log(lambda), at the step of the search's grid
_ROUND_OFF = 1e-12  # of a total loss, or of a variance that is found as a difference


def pvalues_of_best(
    losses: Array, sizes: Array | None = None, seed: int = 0, inflation: float = 1.0
) -> Array:
    """Test of each candidate that no other has a lower expected loss. Return the p-values (g,).

    `losses` (units, g) has a row for each independent unit: a row of the data, or the sum over a
    cluster or a block, whose number of rows is in `sizes` (units,). A candidate with a loss that is
    not finite gets 0. The order of the units does not matter. `inflation` multiplies the variances.
    """
    feasible, units = np.asarray(np.isfinite(losses).all(axis=0)), len(losses)
    if units < 2 or feasible.sum() < 2:
        return feasible * 1.0
    losses, sizes = losses[:, feasible], np.ones(units) if sizes is None else sizes
    best = losses[:, losses.sum(axis=0).argmin()]
    excess = np.clip((losses - best[:, None]) / (np.abs(best).sum() + TINY), -1e100, 1e100)
    totals = excess.sum(axis=0)
    excess -= np.outer(sizes / sizes.sum(), totals)
    cov = excess.T @ excess * (inflation * units / (units - 1))
    pairs = cov.diagonal() + cov.diagonal()[:, None]
    errors = np.sqrt(np.maximum(pairs - 2 * cov, _ROUND_OFF * pairs) + _ROUND_OFF**2)
    # Few units make each ratio Student's t, so it is put on the normal scale of the draws.
    largest = -ndtri(stdtr(units - 1, -np.max((totals[:, None] - totals) / errors, axis=1)))
    found = np.minimum((len(totals) - 1) * ndtr(-largest), 1.0)  # Bonferroni's bound

    # Multipliers times the centred rows are normal, with this covariance.
    sd = np.sqrt(cov.diagonal()) + 1e3 * _ROUND_OFF  # so that round-off does not turn the axes
    values, axes = np.linalg.eigh(cov / sd / sd[:, None])
    root = axes * np.sqrt(np.maximum(values, 0.0)) @ axes.T * sd
    draws = root.T @ np.random.default_rng(seed).standard_normal((len(sd), _DRAWS))
    for j in np.flatnonzero((found > 1 / _DRAWS) & (largest > 0)):
        heartbeat()
        beyond = np.any(draws + (largest[j] * errors[j])[:, None] < draws[j], axis=0)
        found[j] = min(found[j], (1 + beyond.sum()) / (1 + _DRAWS))
    pvalues = np.zeros(len(feasible))
    pvalues[feasible] = np.where(largest > 0, found, 1.0)
    return pvalues


class Candidates(NamedTuple):
    """Tunings, and the test of each. Its field names are part of the saved format."""

    points: Array  # (g, t), tried at every setting of the ordering
    pvalues: Array  # (settings, g)


def candidate_points(objective: CurveObjective, theta: Array) -> Array:
    """Return the tunings (g, t) to compare: every nested fit, or a grid about the estimate."""
    if objective.is_step:
        return np.unique(objective.nested_fits()[1][0], axis=0)
    if not (free := objective.domain.free):
        return theta[None]
    if len(free) > 1:  # on a plateau, round-off decides how near its bound the estimate stops
        step, domain = objective.natural_steps(theta), objective.domain
        theta = np.where(domain.upper - theta < 0.01 * step, domain.upper, theta)
    # The test's cost is in the square of the points, so a plane is as coarse as it can be.
    points = grid_about(objective, theta, len(free), 0).points
    if isinstance(objective.curve, Ridge):
        line, least = points[:, 0], points[0, 0]
        if objective.support.saturated:  # any smaller lambda interpolates just the same
            least = np.clip(score_point(objective, np.array([-np.inf]))[0], least, line[-1])
        near = theta + _NEAR_STEPS  # on tall data the grid is sparse about the estimate
        near = near[np.abs(near - line[:, None]).min(axis=0) > _NEAR_STEPS[1] - _NEAR_STEPS[0]]
        points = np.clip(np.append(line, near), least, line[-1])[:, None]
    return np.unique(points, axis=0)


class SetInference(CurveInference):
    """The region is the set of candidates that stay, and between them the test is interpolated."""

    label = "set"

    def __init__(
        self,
        objective: CurveObjective,
        tuned: Tuned,
        score_variance: ScoreVariance | None,
        candidates: Candidates,
        at_fixed_predictors: Callable[[], CurveInference],
    ) -> None:
        """Without a `score_variance`, the standard error is that of the last."""
        super().__init__(objective, tuned, score_variance)
        self.candidates, self.at_fixed_predictors = candidates, at_fixed_predictors

    def covariance(self) -> Array | None:
        return (
            super().covariance() if self.score_variance else self.at_fixed_predictors().covariance()
        )

    def wald_critical_value(self, alpha: float) -> float:
        if self.score_variance is None:
            return self.at_fixed_predictors().wald_critical_value(alpha)
        return super().wald_critical_value(alpha)

    def _interpolated(self, pvalues: Array, points: Array) -> Array:
        known, free = self.candidates.points, self.objective.domain.free
        z, found = _as_z(pvalues), np.empty(len(points))
        if len(free) < 2:
            which = free[0] if free else -1
            return np.interp(points[:, which], known[:, which], z)
        for first in np.unique(points[:, 0]):
            row, wanted = known[:, 0] == first, points[:, 0] == first
            found[wanted] = np.interp(points[wanted, 1], known[row, 1], z[row])
        return found

    def _region(self, alpha: float) -> list[Region]:
        objective, (points, pvalues), regions = self.objective, self.candidates, []
        theta, grid = on_grid_ends(objective, self.tuned.theta), None
        if len(objective.domain.free) > 1:
            grid = Grid(points, np.unique(points[:, 0], return_inverse=True)[1])
        for (setting, branch), own in zip(objective.branches().items(), pvalues, strict=True):
            test = partial(self._interpolated, own)
            inverter = Inverter(branch, theta, float(_as_z(alpha)), test, grid=grid)
            regions.append(inverter.region(self._estimate_at(setting)))
        return [region for region in regions if region]


def _as_z(pvalues: Array | float) -> Array:
    """Return a scale that starts at 0, and is nearly linear in a normal statistic."""
    return np.sqrt(-2 * np.log(np.maximum(pvalues, TINY)))
