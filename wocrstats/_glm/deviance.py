"""A GLM's tuning criteria, with a penalised fit at each tuning (Wood 2011, JRSS B 73, 3)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block
from .._decompose.spectrum import Spectrum
from .._numeric import TINY, ZERO_WEIGHT, Array
from .._progress import tracker
from .._tuning.criteria import CriterionValue, OnSpectrum
from .._tuning.folds import FULL_LEVERAGE, FoldEffects
from .._tuning.objective import Grid
from .._tuning.options import Split
from .._tuning.search import Optimum, minimize
from .._tuning.spectral import CurveObjective, SpectralObjective
from .._tuning.variants import RIDGE
from .irls import Likelihood
from .loss import Loss, Solved, is_costly, row_variances

_COARSENESS = 2.5  # of ridge's grid, since each point costs a fit
_FIRST_GUESS = 4.0  # times the rank and the mean weight, for a linear predictor of SD about 1
_LEAST_DF_RESID = 1e-4  # with fewer, the fit interpolates
_TRUSTED_MOVE = 1.5  # in log(lambda), of the quadratic approximation
_MOST_SECANTS, _LAST_STEP = 10, 1e-5  # the error left is about the last step to the power 1.8


class Profile(NamedTuple):
    """The criterion, its slope and the fit of a ridge GLM, at each point of a grid."""

    theta: Array  # (g,) log(lambda), rising
    values: Array  # (g,) of the criterion
    slopes: Array  # (g,) its derivatives
    edf: Array  # (g,)
    coordinates: Array  # (g, q + m)
    gain: float = 1.0  # see `working.score_gain`


def has_no_df_left(spectrum: Spectrum, edf: Array | float) -> Array:
    """Flag fits so near interpolation that round-off in the criterion can pass for a slope."""
    return np.less(spectrum.nobs - spectrum.n_unshrunk - edf, _LEAST_DF_RESID)


def deviance_criterion(
    objective: OnSpectrum, solved: Solved, extra_df: float = 0.0
) -> CriterionValue:
    loss = max(solved.deviance, TINY)
    if objective.criterion.likelihood:
        return objective.criterion_at(loss + solved.penalty, solved.log_det)
    return objective.criterion_at(loss, solved.df + extra_df - objective.spectrum.n_unshrunk)


@dataclass
class DevianceObjective(CurveObjective):
    """A formula in the deviance and the DF. A weight w is a penalty (1 - w) / w on a coordinate."""

    likelihood: Loss
    scores: Array  # (n, q + m)
    # By the last parameter: the coordinates and EDF of each fit so far, and the criterion there.
    fits: dict[float, tuple[Array, float]] = field(default_factory=dict, init=False)
    cached: dict[float, tuple[float, float]] = field(default_factory=dict, init=False)
    latest: Solved | None = field(default=None, init=False)

    @property
    def exact_gradient(self) -> bool:  # type: ignore[override]
        return self.variant == RIDGE

    @property
    def count(self) -> int:
        return 1

    def take(self, which: Array | slice) -> DevianceObjective:
        return self

    def solve(self, theta: Array) -> Solved:
        """Return the fit at one point, starting from the nearest so far."""
        weight, shrinkage, _ = self.weights(theta[None, None])
        rank, start = self.spectrum.rank, None
        position = float(np.clip(theta[-1], -1e300, 1e300))
        filters = self.ordering.filters(self.components, weight, rank)[0, 0]
        filters[filters < ZERO_WEIGHT] = 0.0
        shrinkage = np.where(
            filters > 0, self.ordering.filters(self.components, shrinkage, rank)[0, 0], 1.0
        )
        if (latest := self.latest) is not None:
            nearest = min(self.fits, key=lambda at: abs(at - position))
            coordinates = self.fits[nearest][0]
            is_same = latest.coordinates is coordinates and latest.loss is self.likelihood
            if is_same and nearest == position and latest.converged and len(theta) == 1:
                return latest
            eta = self.scores @ coordinates + self.likelihood.offset
            start = replace(latest, coordinates=coordinates, eta=eta)
        solved = self.likelihood.solve(self.scores, filters, shrinkage, start)
        if solved.converged or not self.fits:
            self.latest = solved
            self.fits[position] = solved.coordinates, solved.edf
        return solved

    def value_of(self, solved: Solved, extra_df: float = 0.0) -> float:
        value = float(deviance_criterion(self, solved, extra_df).value)
        return np.inf if np.isnan(value) else value

    def movement(self, solved: Solved) -> Array:
        """Differentiate ridge's coordinates by log(lambda).

        With the penalty S, the information I and P = (I + S)^-1, dS is S and the move is -P S c.
        """
        P, q = solved.posterior, self.spectrum.n_unshrunk
        move = -P[:, q:] @ (
            solved.shrinkage * solved.coordinates[q:] / (solved.gain[q:] ** 2 + TINY)
        )
        return self.likelihood.observed_move(solved.eta, self.scores, P, move)

    def _at(self, theta: Array) -> tuple[float, float]:
        """Return the criterion at one point, and for ridge its derivative."""
        solved = self.solve(theta)
        X, P, q = self.scores, solved.posterior, self.spectrum.n_unshrunk
        move, score = self.movement(solved), deviance_criterion(self, solved)
        if self.criterion.likelihood:
            d_loss, d_size, inner = solved.penalty, -solved.edf, P
        else:
            smoother = P @ solved.information
            d_loss = -2 * self.likelihood.derivative(solved.eta) @ X @ move
            d_size, inner = (
                np.vdot(smoother[q:, q:], smoother[q:, q:].T) - solved.edf,
                P - smoother @ P,
            )
        d_size += self.likelihood.information_slopes(solved.eta, X, inner)[0] @ X @ move
        return self.value_of(solved), float(score.by_loss * d_loss + score.by_size * d_size)

    def _values(self, theta: Array) -> Array:
        return self._evaluate(theta)[..., 0]

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        if not self.exact_gradient:
            return super()._gradient(theta, which)
        found = self._evaluate(theta)
        return found[..., 0], found[..., 1:]

    def _evaluate(self, theta: Array) -> Array:
        points = theta.reshape(-1, theta.shape[-1])
        new = {float(point[-1]): point for point in points if point[-1] not in self.cached}
        for position in tracker("tuning")(sorted(new, reverse=True)):  # from the most shrunken
            self.cached[position] = self._at(new[position])
        return np.reshape([self.cached[point[-1]] for point in points], (*theta.shape[:2], 2))

    def grid(
        self, coarseness: float = 1.0, cells: int | None = None, extra_rows: Array | None = None
    ) -> Grid:
        return self._scan

    @cached_property
    def _scan(self) -> Grid:
        if self.variant != RIDGE:
            return super().grid(_COARSENESS)
        # The information is the working weights times d**2, so the grid moves with them.
        q = self.spectrum.n_unshrunk
        empty = self.likelihood.solve(self.scores[:, :q]) if q else self.solve(np.array([np.inf]))
        z = self.support.z * self.likelihood.typical_weight(empty.eta)
        moved = replace(self, support=self.support._replace(z=z, saturated=True))
        return CurveObjective.grid(moved, _COARSENESS)

    def nearby_minimum(self) -> Optimum | None:
        """Find ridge's minimum in a few fits, or return None if it must be scanned for.

        With many rows for each column the quadratic approximation is close, and REML's is so with
        fewer. Where it has one interior minimum, the exact slope is followed by secant steps.
        """
        n, p = self.scores.shape
        is_close = n >= (1.5 if self.criterion.likelihood else 5) * p and self.criterion.formula
        if not (is_costly(self.scores) and is_close) or self.domain.chosen.any() or self.limit:
            return None
        if not self.domain.free or (guess := self._guess()) is None:
            return None
        position, curvature = guess
        seen = []
        for _ in tracker("tuning")(range(_MOST_SECANTS)):
            value, slope = self._evaluate(np.array([[[position]]]))[0, 0]
            if not np.isfinite(value + slope) or self.latest is None or not curvature > 0:
                return None
            seen.append((slope, position))
            # Inverse interpolation through the last three points, which converges the fastest.
            slopes, places = np.transpose(seen[-3:])
            weights = [
                np.prod(np.delete(slopes, i) / (np.delete(slopes, i) - slopes[i]))
                for i in range(len(slopes))
            ]
            step = -slope / curvature if len(seen) == 1 else float(weights @ (places - position))
            if not abs(step) < 2 * _TRUSTED_MOVE:
                return None
            position += step
            if abs(step) < _LAST_STEP:
                return Optimum(np.array([[position]]), np.array([value]), np.array([np.nan]))
        return None

    def _guess(self) -> tuple[float, float] | None:
        """Return the quadratic approximation's only minimum, and its curvature there."""
        typical = self.likelihood.typical_weight(self.likelihood.null_eta)
        position = float(np.log(_FIRST_GUESS * self.spectrum.rank * typical))
        for _ in tracker("starting")(range(3)):
            solved = self.solve(np.array([position]))
            if not solved.converged or (quadratic := self._quadratic(solved)) is None:
                return None
            last, position = position, float(minimize(quadratic).theta[0, 0])
            slopes = quadratic.gradient(quadratic.grid().points[None], [0])[1][0, :, 0]
            if np.isinf(position) or np.sum((slopes[:-1] < 0) & (slopes[1:] >= 0)) != 1:
                return None
            if abs(position - last) < _TRUSTED_MOVE:
                return position, quadratic.hessian(np.array([position])).item()
        return None

    def _quadratic(self, solved: Solved) -> SpectralObjective | None:
        """Return the working problem's objective, from the information and not from the rows."""
        q, d, information = self.spectrum.n_unshrunk, self.spectrum.d, solved.information
        cross = information[q:, :q]
        left = information[q:, q:] - cross @ np.linalg.solve(information[:q, :q], cross.T)
        z, axes = np.linalg.eigh(left * d * d[:, None])
        if not z[0] > 1e-12 * z[-1]:
            return None
        z, axes = z[::-1], axes[:, ::-1]
        resid = self.likelihood.derivative(solved.eta) @ self.scores[:, q:] * d @ axes / np.sqrt(z)
        gamma = resid + solved.coordinates[q:] / d @ axes * np.sqrt(z)
        rss0 = solved.deviance - resid @ resid
        spectrum = replace(self.spectrum, d=np.sqrt(z), gamma=gamma, rss0=rss0)
        return self.recast(SpectralObjective, spectrum, support=self.support._replace(z=z))

    @property
    def is_scanned(self) -> bool:
        return not self.is_tuned or self.grid().points[0, 0] in self.cached

    def profile(self, estimate: float, reach: Array) -> Profile:
        """Return the fits that converged, at the estimate and on the grid.

        Each costs a fit, so they go only one point past `reach` (2,), or as far as the search went.
        """
        points = self.grid().points[:, 0]
        if points[0] < estimate < points[-1]:  # close knots would magnify round-off
            points = np.union1d(points[np.abs(points - estimate) > 0.1], points[[0, -1]])
        low, high = np.searchsorted(points, reach)
        points = np.union1d(
            points[max(low - 1, 0) : high + 1], np.intersect1d(points, list(self.cached))
        )
        points = np.union1d(points, np.clip(estimate, points[0], points[-1]))
        values, slopes = self.gradient(points[None, :, None], [0])
        for point in points[::-1]:
            if point not in self.fits:
                self.solve(np.array([point]))
        usable = np.isfinite(values[0] + slopes[0, :, 0]) & np.isin(points, list(self.fits))
        coordinates, edf = zip(*(self.fits[point] for point in points[usable]), strict=True)
        found = points[usable], values[0, usable], slopes[0, usable, 0]
        return Profile(*found, np.array(edf), np.array(coordinates))


class ApproximateLeaveOneOut(DevianceObjective):
    """The mean deviance of each row after one Newton step toward the fit without it.

    The method is Rahnama Rad and Maleki's (2020, JRSS B 82, 965).
    """

    likelihood: Likelihood
    exact_gradient = False
    refits: HeldOutDeviance | None = None  # of rows that are left out exactly

    def _left_out(self, theta: Array) -> tuple[Likelihood, Array]:
        solved, likelihood = self.solve(theta), self.likelihood
        variance = row_variances(self.scores, solved.posterior)
        one_minus_h = 1 - variance * likelihood.working(solved.eta)[1]
        usable = np.flatnonzero(self._can_be_left_out)
        eta = solved.eta - variance * likelihood.derivative(solved.eta) / one_minus_h
        return likelihood.take(usable), eta[usable]

    def _at(self, theta: Array) -> tuple[float, float]:
        (likelihood, eta), own = self._left_out(theta), self.refits
        total, count = likelihood.deviance(eta), len(eta)
        if own is not None:
            total += len(own.folds) * own.values(theta[None, None]).item()
            count += len(own.folds)
        return total / count, np.nan

    def row_losses(self, points: Array, block: Block | None = None) -> Array:
        found = np.zeros((len(self.scores), 1 + len(points)))
        found[self._can_be_left_out, 0] = 1.0
        for j in range(len(points), 0, -1):  # from the most shrunken
            likelihood, eta = self._left_out(points[j - 1])
            found[self._can_be_left_out, j] = likelihood.row_deviances(eta)
        return found if self.refits is None else found + self.refits.row_losses(points)

    @cached_property
    def _can_be_left_out(self) -> Array:
        flags = can_be_left_out(self.scores[:, : self.spectrum.n_unshrunk])
        flags[[test[0] for _, test in self.refits.splits] if self.refits else []] = False
        return flags


def can_be_left_out(unshrunk: Array) -> Array:
    """Flag the rows that the unshrunk columns (n, q) do not fit by themselves."""
    return np.sum(np.linalg.qr(unshrunk)[0] ** 2, axis=1) < 1 - FULL_LEVERAGE


@dataclass
class HeldOutDeviance(DevianceObjective):
    """The mean deviance of held-out rows."""

    # For each fold: the objective of the other rows, and the fold's own likelihood and scores.
    folds: list[tuple[DevianceObjective, Loss, Array]]
    splits: list[Split]
    held_out_eta: dict[float, list[Array]] = field(default_factory=dict, init=False)  # by fold

    def _at(self, theta: Array) -> tuple[float, float]:
        total, self.held_out_eta[theta[-1]] = np.zeros(2), []
        for training, held_out, scores in self.folds:
            solved = training.solve(theta)
            eta = scores @ solved.coordinates + held_out.offset
            self.held_out_eta[theta[-1]].append(eta)
            total[0] += held_out.deviance(eta)
            if self.exact_gradient:
                total[1] -= 2 * held_out.derivative(eta) @ scores @ training.movement(solved)
        count = sum(len(scores) for _, _, scores in self.folds)
        return total[0] / count, total[1] / count

    def held_out_errors(self, theta: Array) -> tuple[Array, Array]:
        sums = [
            held_out.deviance(scores @ training.solve(theta).coordinates + held_out.offset)
            for training, held_out, scores in self.folds
        ]
        return np.array(sums), np.array([len(scores) for _, _, scores in self.folds])

    def row_losses(self, points: Array, block: Block | None = None) -> Array:
        found = np.zeros((len(self.scores), 1 + len(points)))
        self.values(points[None])
        for k, ((_, held_out, _), (_, test)) in enumerate(
            zip(self.folds, self.splits, strict=True)
        ):
            losses = [held_out.row_deviances(self.held_out_eta[x][k]) for x in points[:, -1]]
            found[test] += np.column_stack([np.ones(len(test)), *losses])
        return found

    def fold_effects(self, points: Array, block: Block) -> Iterator[FoldEffects]:
        whole, n = self.likelihood, len(block.y)
        for (training, _, held_out), (train, test) in zip(self.folds, self.splits, strict=True):
            scores, parts = np.zeros((n, held_out.shape[1])), []
            scores[train], scores[test] = training.scores, held_out
            for solved in map(training.solve, points):
                eta = scores @ solved.coordinates + whole.offset
                resid = whole.derivative(eta)
                gains = -2 * scores @ (solved.posterior @ (resid[test] @ held_out))
                parts.append((whole.row_deviances(eta), resid, gains))
            counts = (np.bincount(rows, minlength=n) for rows in (test, train))
            yield FoldEffects(*counts, *np.moveaxis(np.array(parts), 0, -1))
