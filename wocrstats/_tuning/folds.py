"""Criteria computed from the rows: exact leave-one-out error, and v-fold error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._decompose.blocks import Block
from .._decompose.spectrum import Responses, Spectrum
from .._numeric import Array
from .options import FitOptions, Split
from .orderings import Components
from .search import Optimum
from .spectral import CurveObjective

_FULL_LEVERAGE = 1e-9
_BISECTIONS = 24


class LeastSquaresRows(NamedTuple):
    """What leaving one row out needs of the least-squares fit."""

    scores: Array  # (n, m)
    squares: Array  # (n, m) of the scores
    resid: Array  # (n,)
    spare: Array  # (n,) one less the leverage
    usable: Array  # (n,) a row that the unshrunk columns fit by themselves cannot be left out

    @classmethod
    def of(cls, spectrum: Spectrum, block: Block) -> LeastSquaresRows:
        scores, resid = spectrum.least_squares_rows(block)
        spare = 1 - np.sum(scores**2, axis=1)
        scores, spare = scores[:, spectrum.n_fixed :], np.where(spare > _FULL_LEVERAGE, spare, 0.0)
        squares = scores**2
        return cls(scores, squares, resid, spare, spare + squares.sum(axis=1) > _FULL_LEVERAGE)


@dataclass
class LeaveOneOut(CurveObjective):
    """The mean squared leave-one-out error, the scaling held fixed."""

    rows: LeastSquaresRows

    @property
    def chunk_cells(self) -> int:
        return max(len(self.rows.resid) // 16, 1)  # larger chunks suit the matrix products

    def _errors(self, theta: Array) -> Array:
        rows, (gamma, _, resid) = self.rows, self.responses
        resid = (rows.resid[None] if resid is None else resid) * (rows.spare > 0)
        some = self.weights(theta).rest
        rest = np.ones((*some.shape[:2], gamma.shape[1]))
        rest[..., : some.shape[2]] = some
        errors = resid[:, None] + (rest * gamma[:, None]) @ rows.scores.T
        errors /= rows.spare + rest @ rows.squares.T
        return errors if rows.usable.all() else errors[..., rows.usable]

    def _values(self, theta: Array) -> Array:
        errors = self._errors(theta)
        return np.einsum("bgn,bgn->bg", errors, errors) / errors.shape[-1]

    def held_out_errors(self, theta: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            squares = self._errors(theta[None, None])[0, 0] ** 2
        return squares, np.ones(len(squares))


def assign_folds(block: Block, count: int, seed: int, stratify: bool = False) -> list[Array]:
    """Return the rows that each fold holds out: the same rows, however the data are ordered."""
    order = np.argsort(block.y, kind="stable")
    if np.any(np.diff(block.y[order]) == 0):
        # Ties go by the row's distance from the centre, which has no units or column order.
        center, spread = block.X.mean(axis=0), np.ptp(block.X, axis=0)
        spread[spread == 0] = np.inf
        parts = [np.abs((part.X - center) / spread).mean(axis=1) for part in block.split()]
        order = np.lexsort((np.concatenate(parts), block.y))
    order = np.random.default_rng(seed).permutation(order)
    count = min(count, len(order))
    if stratify:  # deal out the rows of each value of y in turn
        order = order[np.argsort(block.y[order], kind="stable")]
        return [np.sort(order[first::count]) for first in range(count)]
    return [np.sort(rows) for rows in np.array_split(order, count)]


def splits_for(block: Block, options: FitOptions, stratify: bool = False) -> list[Split]:
    """Return the caller's folds, or else random ones."""
    return options.splits or [
        (np.delete(np.arange(len(block.y)), rows), rows)
        for rows in assign_folds(block, options.cv_folds, options.seed, stratify)
    ]


def simplest_within_one_se(objective: CurveObjective, best: Optimum) -> Optimum:
    """Move the last free parameter toward less weight, while the error is within one SE."""
    if not np.isfinite(best.value[0]):
        return best
    objective, which = objective.at_setting(float(best.setting[0])), objective.domain.free[-1]
    start = objective.curve.final(best.theta[0])
    sums, counts = objective.held_out_errors(start)
    mean = sums.sum() / counts.sum()
    limit = mean + np.sqrt(
        np.average((sums / counts - mean) ** 2, weights=counts) / (len(sums) - 1)
    )
    lower, upper = start.copy(), start.copy()
    lower[which], upper[which] = objective.domain.lower[which], objective.domain.upper[which]
    line = replace(objective, domain=objective.domain._replace(lower=lower, upper=upper))
    points = line.nested_fits()[1][0] if line.is_step else line.grid().points
    if not line.is_step and line.is_log(which) and np.isinf(upper[which]):
        points = np.vstack([points, upper])
    points = np.vstack([points, start])
    # The sizes of the last points round to the same number, and the later is the simpler.
    sizes = objective.weights(points[None]).weight[0].sum(axis=1)
    points = points[np.lexsort((-np.arange(len(points)), sizes))]
    first = int(np.argmax(objective.values(points[None])[0] <= limit))
    inside, outside = points[first].copy(), points[max(first - 1, 0)].copy()
    if first and not line.is_step and np.isfinite(inside[which] + outside[which]):
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            passes = objective.values(middle[None, None])[0, 0] <= limit
            inside, outside = (middle, outside) if passes else (inside, middle)
    return best._replace(theta=inside[None], value=objective.values(inside[None, None])[0])


class _Fold(NamedTuple):
    """One fold for b responses, its held-out rows reduced to at most m."""

    components: Components
    gamma: Array  # (b, m)
    design: Array  # (r, m)
    target: Array  # (b, r)
    unreachable: Array  # (b,) the held-out error that no weights can change


@dataclass
class CrossValidation(CurveObjective):
    """The mean squared v-fold error, with one decomposition a fold."""

    block: Block
    splits: list[tuple[Split, Spectrum]]  # with the spectrum of the training rows

    def _weighted_responses(self) -> Array:
        """Return the responses (b, n), up to parts that every fold fits exactly."""
        spectrum, (gamma, _, resid) = self.spectrum, self.responses
        if resid is None:
            return ((self.block.y - spectrum.y_center) * self.block.root_weights)[None]
        return gamma @ spectrum.least_squares_rows(self.block)[0][:, spectrum.n_fixed :].T + resid

    @cached_property
    def folds(self) -> list[_Fold]:
        responses, nobs, folds = self._weighted_responses(), len(self.block.y), []
        for (train, held_out), spectrum in self.splits:
            scores = spectrum.scores(self.block.X) * self.block.root_weights[:, None]
            test, q = scores[held_out], spectrum.n_fixed
            scores *= np.bincount(train, minlength=nobs)[:, None]
            coordinates = responses @ scores
            target = responses[:, held_out] - coordinates[:, :q] @ test[:, :q].T
            span, design = np.linalg.qr(test[:, q:])
            reachable = target @ span
            # d grows with the root of the rows. Scaled up, one tuning means the same in a fold.
            d = spectrum.d * np.sqrt((nobs - 1) / (spectrum.nobs - 1))
            inner = Responses(coordinates[:, q:], np.zeros(len(responses)))
            parts = self.ordering.components(d, inner, self.limit, self.settings[0])
            missed = np.sum((target - reachable @ span.T) ** 2, axis=1)
            folds.append(_Fold(parts, inner.gamma, design, reachable, missed))
        return folds

    def take(self, which: Array | slice) -> CrossValidation:
        part = super().take(which)
        part.folds = [
            _Fold(parts.take(which), gamma[which], design, target[which], missed[which])
            for parts, gamma, design, target, missed in self.folds
        ]
        return part

    def _sums(self, theta: Array) -> Iterator[Array]:
        for parts, gamma, design, target, missed in self.folds:
            filters = self.ordering.filters(
                parts, self.weights(theta, parts).weight, gamma.shape[1]
            )
            errors = target[:, None] - (filters * gamma[:, None]) @ design.T
            yield missed[:, None] + np.einsum("bgr,bgr->bg", errors, errors)

    @cached_property
    def _counts(self) -> Array:
        return np.array([len(held_out) for (_, held_out), _ in self.splits])

    def _values(self, theta: Array) -> Array:
        return sum(self._sums(theta), np.zeros(1)) / self._counts.sum()

    def held_out_errors(self, theta: Array) -> tuple[Array, Array]:
        return np.ravel(list(self._sums(theta[None, None]))), self._counts
