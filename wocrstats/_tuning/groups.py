"""A ridge penalty for each group of predictors, tuned on the spectrum alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .._checks import Function
from .._decompose.spectrum import Spectrum
from .._decompose.svd import rescaled
from .._numeric import EPS, TINY, Array
from .._progress import heartbeat, tracker
from ..exceptions import OptionError
from .criteria import CRITERIA, Criterion, OnSpectrum, at_unit_scale
from .group_solutions import GroupFactor, Solution, solution_at
from .noise import NoiseModel
from .objective import Domain, Objective
from .options import FitOptions
from .search import THOROUGH, descend

_END = 12.0  # in log(lambda) past the scale's bends; further out nothing changes by 1e-5
_RELATIVE_STEP = 1e-6  # of a finite difference
# Columns cannot be scaled for a penalty of 0, so this share of the least one searched stands in.
_NEARER_ZERO = 1e-5
_EMPTY = 1e-20  # a group with this share of the predictors' variance has only round-off
_FELLNER_SCHALL_STEPS = 3  # they only give Newton's method a start
# The search is run again with a group left out, if the group has under this EDF, and leaving it
# out raises the criterion by under this many noise variances.
_WEAK_EDF, _RIVAL = 20.0, 4.0

SameGroups = TypeVar("SameGroups", bound="GroupObjective")


class PenaltyScale(NamedTuple):
    """theta = log((lambda + low) / (lambda + high)).

    It follows log(lambda) between the bends, lambda below them and 1 / lambda above. So 0 and
    infinity are at a finite distance, and the criterion still has a slope there.
    """

    low: float
    high: float

    @property
    def ends(self) -> Array:
        return self.theta(np.array([0.0, np.inf]))

    def theta(self, penalties: Array) -> Array:
        inside = np.clip(penalties, self.low * np.exp(-_END), self.high * np.exp(_END))
        return -np.log1p((self.high - self.low) / (inside + self.low))

    def penalties(self, theta: Array) -> Array:
        return self.low * np.expm1(theta - np.log(self.low / self.high)) / -np.expm1(theta)

    def reported(self, theta: Array) -> Array:
        """Return the penalties, with the ends as 0 and infinity."""
        first, last = self.ends
        return np.where(theta <= first, 0.0, np.where(theta >= last, np.inf, self.penalties(theta)))

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """Return theta's derivative by log(lambda), and its second over its first."""
        at = self.penalties(theta)
        below, above = at / (at + self.low), at / (at + self.high)
        return below * (self.high - self.low) / (at + self.high), 1 - below - above


def remembered(method: Function) -> Function:
    """Keep a method's small results by point, since the search and the tests come back to them."""

    @wraps(method)
    def by_point(self: GroupObjective, theta: Array) -> Any:
        if (key := (method, theta.tobytes())) not in self._known:
            self._known[key] = method(self, theta)
        return self._known[key]

    return cast(Function, by_point)


@dataclass
class GroupObjective(Objective, OnSpectrum):
    """A criterion's formula over every group's penalty, on a `PenaltyScale`."""

    spectrum: Spectrum
    criterion: Criterion
    df_offset: float
    factor: GroupFactor
    scale: PenaltyScale
    domain: Domain
    _latest: dict[bytes, Any] = field(default_factory=dict, init=False)  # the one last solution
    _known: dict[tuple[Any, bytes], Any] = field(default_factory=dict, init=False)

    exact_gradient = True

    def within(self: SameGroups, pinned: Sequence[int], theta: Array) -> SameGroups:
        """Return the objective with these groups held at their values in theta."""
        lower, upper = self.domain.lower.copy(), self.domain.upper.copy()
        lower[list(pinned)] = upper[list(pinned)] = theta[list(pinned)]
        return self.on(self.domain._replace(lower=lower, upper=upper))

    def on(self: SameGroups, domain: Domain) -> SameGroups:
        twin = replace(self, domain=domain)
        twin._latest, twin._known = self._latest, self._known
        return twin

    def solve(self, theta: Array) -> Any:
        if (key := theta.tobytes()) not in self._latest:
            heartbeat()
            solution = self._solution(theta)
            self._latest.clear()
            self._latest[key] = solution
        return self._latest[key]

    def _solution(self, theta: Array) -> Any:
        penalties, gamma = self.scale.penalties(theta), self.spectrum.gamma
        return solution_at(self.factor, penalties, gamma, self.criterion.likelihood)

    @remembered
    def outcome(self, theta: Array) -> tuple[Array, Array]:
        """Return each group's part of the EDF, and the coordinates (q + m,) up to a constant."""
        at = self.solve(theta)
        return np.maximum(at.edf, 0.0), np.pad(-at.resid, (self.spectrum.n_unshrunk, 0))

    def edf(self, theta: Array) -> Array:
        return self.outcome(theta)[0]

    def _sums(self, at: Solution) -> tuple[float, float, float]:
        """Return the loss, size and residual DF of a `Candidate`."""
        spectrum, likelihood = self.spectrum, self.criterion.likelihood
        loss = max(spectrum.rss0 + at.loss(likelihood), EPS**2 * spectrum.total + TINY)
        df_resid = spectrum.nobs - self.df_offset - spectrum.rank + at.df_shrunk
        return loss, at.log_det if likelihood else at.edf.sum(), df_resid

    @remembered
    def noise_variance(self, theta: Array) -> float:
        """Return REML's estimate at these penalties."""
        spectrum = self.spectrum
        contrasts = spectrum.nobs - spectrum.n_unshrunk
        return (spectrum.rss0 + self.solve(theta).loss(True)) / contrasts

    @remembered
    def score(self, theta: Array) -> tuple[float, Array]:
        """Return the criterion, and its gradient by log(lambda)."""
        at = self.solve(theta)
        found = self.criterion_at(*self._sums(at))
        loss, size = at.derivatives(self.criterion.likelihood)
        return float(found.value), found.by_loss * loss + found.by_size * size

    @remembered
    def curvature(self, theta: Array) -> Array:
        """Return the Hessian by log(lambda)."""
        at, likelihood = self.solve(theta), self.criterion.likelihood
        here = np.array(self._sums(at))
        found, first = self.criterion_at(*here), np.array(at.derivatives(likelihood))
        # The formula's own second derivatives, by the loss and by the size.
        steps = _RELATIVE_STEP * np.array([here[0], max(abs(here[2]), TINY)])
        loss, size = np.array([[1.0, -1, 0, 0], [0, 0, 1, -1]]) * steps[:, None]
        moved = self.criterion_at(*here[:, None] + [loss, size, -size])
        slopes = np.array(np.broadcast_arrays(*moved[1:]))
        outer = first.T @ ((slopes[:, ::2] - slopes[:, 1::2]) / (2 * steps)) @ first
        loss, size = at.second_derivatives(likelihood)
        hessian = outer + found.by_loss * loss + found.by_size * size
        return (hessian + hessian.T) / 2

    def expansion(self, theta: Array) -> tuple[float, Array, Array]:
        (value, gradient), (slope, bend) = self.score(theta), self.scale.slopes(theta)
        if not np.isfinite(value + gradient.sum()):
            return np.inf, np.zeros(len(theta)), np.eye(len(theta))
        hessian = (self.curvature(theta) - np.diag(gradient * bend)) / np.outer(slope, slope)
        # Next to the pole of AICc the curvature overflows, and the search goes by the slope alone.
        return value, gradient / slope, np.where(np.isfinite(hessian).all(), hessian, 0.0)

    def hessian(self, theta: Array) -> Array:
        return self.expansion(theta)[2][np.ix_(self.domain.free, self.domain.free)]

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        found = np.apply_along_axis(lambda point: np.append(*self.score(point)), -1, theta)
        return found[..., 0], (found[..., 1:] / self.scale.slopes(theta)[0])[..., which]

    def natural_steps(self, theta: Array) -> Array:
        return self.scale.slopes(theta)[0]

    def form(self, theta: Array, combination: Array) -> tuple[Array, float]:
        """Return (A, a0) such that combination @ gradient is gamma' A gamma + a0 rss0.

        The gradient is by log(lambda). At a known scale it has a constant as well.
        """
        at, likelihood = self.solve(theta), self.criterion.likelihood
        found = self.criterion_at(*(here := self._sums(at)))
        price = found.by_size * (combination @ at.derivatives(likelihood)[1]) / here[0]
        price = 0.0 if self.criterion.known_scale else float(price)
        return at.form(found.by_loss * combination, price, likelihood), price

    def gradient_covariance(self, theta: Array, noise: NoiseModel, seed: int) -> Array:
        units = np.diag(1 / self.scale.slopes(theta)[0])[self.domain.free]
        forms, last = map(np.array, zip(*(self.form(theta, unit) for unit in units), strict=True))
        spread = noise.times_omega(forms)
        turned = spread.transpose(0, 2, 1) if noise.is_robust else spread  # else it is symmetric
        floor = 2 * spread.reshape(len(forms), -1) @ turned.reshape(len(forms), -1).T
        return noise.covariance_of_forms(forms @ self.spectrum.gamma, floor, last)

    def descend(self, start: Array, tolerance: float = THOROUGH.tolerance) -> tuple[Array, float]:
        """Return the nearest minimum, and the criterion there."""
        start = np.clip(start, *self.domain[:2])[None]
        theta, value = descend(self, start, 2 * THOROUGH.iterations, tolerance, race=False)
        return theta[0], float(value[0])

    def minimize(self, starts: list[Array]) -> tuple[Array, float]:
        """Return the least of the minima that are reached from these points."""
        found = [self.descend(start) for start in tracker("tuning")(starts)]
        theta, value = min(found, key=lambda pair: pair[1])
        if not np.isfinite(value) and self.domain.free:
            raise OptionError(
                f"criterion={self.criterion.name!r} cannot be computed for these penalties, as "
                "too few rows are left over. Widen the bounds, or use criterion='reml'."
            )
        # A weak group can have a second minimum at infinity.
        for group in self.domain.free:
            start = np.where(np.arange(len(theta)) == group, self.domain.upper, theta)
            if 0.01 < self.edf(theta)[group] < _WEAK_EDF and self.excess(start, value) < _RIVAL:
                theta, value = min((theta, value), self.descend(start), key=lambda pair: pair[1])
        return theta, value if np.isfinite(value) else np.nan

    def excess(self, theta: Array, least: float) -> float:
        """Return how far the criterion is above `least`, in noise variances."""
        excess = self.score(theta)[0] - least
        return excess if self.criterion.logarithmic else self.spectrum.nobs * excess / least

    def starts(self, common: float) -> list[Array]:
        """Return where to search from, given the best penalty that the groups could share."""
        shared = np.clip(
            self.scale.theta(np.full(len(self.domain.lower), common)), *self.domain[:2]
        )
        reml = CRITERIA["reml"]
        by_reml = replace(
            self, criterion=at_unit_scale(reml) if self.criterion.known_scale else reml
        )
        # From the middle of the spectrum, Fellner and Schall's update finds a small strong group
        # that a shared penalty near 0 or infinity would hide.
        theta = np.full(len(shared), self.scale.theta(np.median(self.spectrum.d**2)))
        for _ in tracker("starting")(range(_FELLNER_SCHALL_STEPS)):
            at = by_reml.solve(theta := np.clip(theta, *self.domain[:2]))
            precision = by_reml.criterion_at(*by_reml._sums(at)).by_loss
            ratio = np.abs(at.edf) / (precision * np.abs(at.derivatives(True)[0]) + TINY)
            with np.errstate(over="ignore"):
                theta = self.scale.theta(self.scale.penalties(theta) * ratio)
        return [theta, shared]


def group_objective(
    spectrum: Spectrum,
    groups: Sequence[Array],
    criterion: Criterion,
    options: FitOptions,
    ranges: Array,
    common: float,
) -> GroupObjective:
    """Set up the objective. `ranges` (groups, 2) bound the penalties, and `common` is ridge's."""
    factor, z = GroupFactor.of(spectrum, groups), spectrum.d**2
    # One predictor may hold all the signal, and then wants p times less than the shared penalty.
    least = common / len(spectrum.basis.multiplier) if spectrum.df_least_squares else z[-1]
    scale = PenaltyScale(np.clip(least, 1e-12 * z[-1], z[-1]) / np.e, z[0] * np.e)
    lower, upper = scale.theta(ranges).T.copy()
    is_empty = np.array([np.vdot(x, x) for x in factor.parts]) < _EMPTY * z[-1]
    lower[is_empty] = upper[is_empty]
    domain = Domain(lower, upper, (ranges != [0, np.inf]).any(axis=1))
    return GroupObjective(spectrum, criterion, options.df_offset(spectrum), factor, scale, domain)


class GroupTuning(NamedTuple):
    """The tuned penalties of the groups. Its field names are part of the saved format."""

    theta: Array  # (groups,)
    penalties: Array  # (groups,) as reported
    edf: Array  # (groups,)
    bends: tuple[float, float]  # of the `PenaltyScale`
    domain: tuple[Array, Array, Array]

    @property
    def finite_penalties(self) -> Array:
        """The penalties, with the ends of the search in place of 0 and infinity."""
        return PenaltyScale(*self.bends).penalties(self.theta)

    @classmethod
    def at(cls, objective: GroupObjective, theta: Array, ranges: Array) -> GroupTuning:
        penalties, (lower, upper, _) = objective.scale.reported(theta), objective.domain
        penalties = np.where(
            theta >= upper, ranges[:, 1], np.where(theta <= lower, ranges[:, 0], penalties)
        )
        edf = np.where(np.isinf(penalties), 0.0, objective.edf(theta))
        return cls(theta, penalties, edf, objective.scale, objective.domain)

    def as_ridge(self, spectrum: Spectrum, groups: Sequence[Array]) -> tuple[Spectrum, float]:
        """Return a scaling of the predictors, and the one lambda that gives this fit on it."""
        penalties, scale = self.penalties, PenaltyScale(*self.bends)
        inside = (penalties > 0) & (penalties < np.inf)
        if np.isinf(penalties).all():
            return spectrum, np.inf
        common, relative = 0.0, np.where(penalties == 0, 1.0, np.inf)
        if inside.any():
            common = float(np.exp(np.log(penalties[inside]).mean()))
            zero = scale.penalties(scale.ends)[0]
            zero *= _NEARER_ZERO if spectrum.df_least_squares else 1
            relative = np.where(penalties == 0, zero, penalties) / common
        factors = np.ones(len(spectrum.basis.multiplier))
        for columns, factor in zip(groups, relative, strict=True):
            factors[columns] = factor
        return rescaled(spectrum, factors), common
