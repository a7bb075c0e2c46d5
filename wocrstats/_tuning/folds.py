"""Criteria computed from the rows: exact leave-one-out error, and v-fold error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._decompose.blocks import Block
from .._decompose.spectrum import Responses, Spectrum
from .._numeric import Array
from .orderings import Components
from .spectral import CurveObjective

_FULL_LEVERAGE = 1e-9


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

    def _values(self, theta: Array) -> Array:
        rows, (gamma, _, resid) = self.rows, self.responses
        resid = (rows.resid[None] if resid is None else resid) * (rows.spare > 0)
        some = self.weights(theta).rest
        rest = np.ones((*some.shape[:2], gamma.shape[1]))
        rest[..., : some.shape[2]] = some
        errors = resid[:, None] + (rest * gamma[:, None]) @ rows.scores.T
        errors /= rows.spare + rest @ rows.squares.T
        errors = errors if rows.usable.all() else errors[..., rows.usable]
        return np.einsum("bgn,bgn->bg", errors, errors) / errors.shape[-1]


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


def other_rows(nobs: int, held_out: Array) -> Array:
    return np.delete(np.arange(nobs), held_out)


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
    splits: list[tuple[Array, Spectrum]]  # the held-out rows, and the spectrum of the others

    def _weighted_responses(self) -> Array:
        """Return the responses (b, n), up to parts that every fold fits exactly."""
        spectrum, (gamma, _, resid) = self.spectrum, self.responses
        if resid is None:
            return ((self.block.y - spectrum.y_center) * self.block.root_weights)[None]
        return gamma @ spectrum.least_squares_rows(self.block)[0][:, spectrum.n_fixed :].T + resid

    @cached_property
    def folds(self) -> list[_Fold]:
        responses, nobs, folds = self._weighted_responses(), len(self.block.y), []
        for held_out, spectrum in self.splits:
            scores = spectrum.scores(self.block.X) * self.block.root_weights[:, None]
            test, q = scores[held_out], spectrum.n_fixed
            scores[held_out] = 0.0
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

    def _values(self, theta: Array) -> Array:
        total = np.zeros(1)
        for parts, gamma, design, target, missed in self.folds:
            filters = self.ordering.filters(
                parts, self.weights(theta, parts).weight, gamma.shape[1]
            )
            errors = target[:, None] - (filters * gamma[:, None]) @ design.T
            total = total + missed[:, None] + np.einsum("bgr,bgr->bg", errors, errors)
        return total / self.spectrum.nobs
