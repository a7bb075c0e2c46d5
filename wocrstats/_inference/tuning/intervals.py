"""From a confidence region to intervals for the tuning, the effective DF and the weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numeric import TINY, Array
from ..._tuning.spectral import CurveObjective
from ..._tuning.tune import Tuned
from ...exceptions import NotAvailableError
from .regions import Region
from .sandwich import Sandwich, ScoreVariance, sandwich, without_error

_WIDEST_REGION = 8  # in standard errors; a quadratic criterion's region spans 5 or 6
_LIMIT = 6.0  # in log(z) beyond the spectrum, where ridge's weights are within 0.3% of 0 or of 1


class Intervals(NamedTuple):
    """Each holds (lower, upper) along its last axis."""

    params: Array  # (all, 2) on the natural scale
    edf: Array  # (2,)
    filters: Array  # (m, 2)
    pieces: int  # the interval is the hull of this many
    group_edf: Array | None = None  # (groups, 2) where each group has its own penalty


def score_point(objective: CurveObjective, theta: Array) -> Array:
    """Return theta, with an infinite parameter replaced by one whose fit is nearly the same."""
    (lower, upper, _), z = objective.domain, objective.support.z
    ends = np.log([max(z.min(), TINY), z.max()]) + [-_LIMIT, _LIMIT]
    if not objective.is_log(objective.domain.free[-1]):
        ends = objective.grid().points[[0, -1], -1]
    return np.where(np.isfinite(theta), theta, np.clip(np.clip(theta, *ends), lower, upper))


class CurveInference(ABC):
    """The errors and intervals of one weight curve. Each subclass inverts a test of its own."""

    label: str  # of that test, in the summary

    def __init__(
        self, objective: CurveObjective, tuned: Tuned, score_variance: ScoreVariance | None = None
    ) -> None:
        self.objective, self.tuned, self.score_variance = objective, tuned, score_variance
        self.branch = objective.at_setting(tuned.setting)
        self._regions: dict[float, list[Region]] = {}

    @abstractmethod
    def _region(self, alpha: float) -> list[Region]: ...

    def region(self, alpha: float) -> list[Region]:
        """Return the confidence region, in a part for each setting of the ordering."""
        if not self.objective.is_tuned:
            theta = self.tuned.theta
            return [Region(self.tuned.setting, theta[None], theta, theta, 1)]
        if alpha not in self._regions:
            self._regions[alpha] = self._region(alpha)
        return self._regions[alpha]

    def _estimate_at(self, setting: float) -> Array:
        """Return the estimate (1, t) if this is its setting, and otherwise no point (0, t)."""
        is_own = len(self.objective.settings) == 1 or setting == self.tuned.setting
        return self.tuned.theta[None][: int(is_own)]

    @property
    def score_point(self) -> Array:
        return score_point(self.objective, self.tuned.theta)

    def covariance(self) -> Array | None:
        """Return the sandwich (t, t) at a smooth interior optimum, or None if that is flat."""
        assert self.score_variance is not None
        return sandwich(self.branch, self.tuned.theta, meat=self.score_variance.meat)

    @cached_property
    def sandwich(self) -> Sandwich:
        branch, count = self.branch, len(self.tuned.theta)
        if verdict := branch.irregularity(self.tuned.theta):
            if verdict[0] == "fixed" and self.objective.is_tuned:
                verdict = "discrete", "The tuning is chosen from a grid."
            return without_error(*verdict, count)
        is_joint = len(branch.domain.free) > 1
        try:
            cov = self._joint_covariance() if is_joint else self.covariance()
        except NotAvailableError:
            reason = "With this many predictors, this criterion has no robust sandwich."
            return without_error("interval only", reason, count)
        if cov is not None:
            return Sandwich("interior", "The optimum is interior, with real curvature.", cov)
        if not is_joint:
            return without_error("plateau", "The criterion is too flat at its optimum.", count)
        names = " and ".join(parameter.name for parameter in branch.curve.parameters)
        reason = f"{names} trade off: quite different pairs fit about equally well."
        return without_error("trade-off", reason, count)

    def _joint_covariance(self) -> Array | None:
        """Return none if the confidence region is far larger than the curvature implies."""
        region = self.region(0.05)[0]
        if not np.isfinite(region.upper - region.lower).all() or (cov := self.covariance()) is None:
            return None
        is_long = np.ptp(region.points, axis=0) > _WIDEST_REGION * np.sqrt(cov.diagonal())
        return None if is_long.any() else cov

    def natural(self, theta: Array, setting: Array) -> Array:
        return self.objective.reported(theta, setting, self.tuned.params)

    def by_test(self, alpha: float) -> Intervals:
        regions = self.region(alpha)
        return self._from_regions(regions, self._edf_over(regions, alpha))

    def wald_critical_value(self, alpha: float) -> float:
        assert self.score_variance is not None
        return self.score_variance.critical_value(0, alpha)

    def by_wald(self, alpha: float) -> Intervals:
        status, reason, cov = self.sandwich
        if status not in ("interior", "fixed"):
            raise NotAvailableError(
                f"A Wald interval needs a standard error, and there is none. {reason} "
                "Use method='score' or method='bootstrap'."
            )
        reach = self.wald_critical_value(alpha) * np.sqrt(np.nan_to_num(cov.diagonal()))
        low, high, chosen = self.objective.domain
        lower = np.maximum(self.tuned.theta - reach, np.where(chosen, low, -np.inf))
        upper = np.minimum(self.tuned.theta + reach, np.where(chosen, high, np.inf))
        axes = [np.linspace(a, b, 15 if a < b else 1) for a, b in zip(lower, upper, strict=True)]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        regions = [Region(self.tuned.setting, points, lower, upper, 1)]
        return self._from_regions(regions, self._edf_over(regions, alpha))

    def _from_regions(self, regions: list[Region], edf: Array) -> Intervals:
        params, filters = [], []
        for region in regions:
            branch = self.objective.at_setting(region.setting)
            ends, settings = np.stack([region.lower, region.upper]), np.full(2, region.setting)
            params.append(self.natural(ends, settings))
            filters.append(branch.filters(region.points[None])[0])
        pieces = regions[0].pieces if len(self.objective.settings) == 1 else 1
        return self._holding_estimate(Intervals(hull(params), edf, hull(filters), pieces))

    def _holding_estimate(self, found: Intervals) -> Intervals:
        tuned = self.tuned
        return Intervals(
            hull([found.params.T, tuned.params[None]]),
            # In expectation a best fit has no more DF than least squares.
            hull([np.clip(found.edf, 0, self.objective.spectrum.rank), np.array([tuned.edf])]),
            hull([found.filters.T, tuned.filters[None]]),
            found.pieces,
        )

    def _edf_over(self, regions: list[Region], alpha: float) -> Array:
        branches = (self.objective.at_setting(region.setting) for region in regions)
        return hull([x.edf(at.points[None])[0] for x, at in zip(branches, regions, strict=True)])


def hull(parts: list[Array]) -> Array:
    values = np.concatenate(parts)
    return np.stack([values.min(axis=0), values.max(axis=0)], axis=-1)
