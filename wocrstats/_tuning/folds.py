"""Criteria computed from the rows: exact leave-one-out error, and v-fold error."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._decompose.basis import Basis
from .._decompose.blocks import Block
from .._decompose.spectrum import Responses
from .._numeric import Array
from .objective import Surface
from .orderings import Components
from .problem import Problem

_FULL_LEVERAGE = 1e-9


class LeaveOneOut:
    """Builds surfaces of the mean squared leave-one-out error, the scaling held fixed."""

    def __init__(self, basis: Basis, block: Block) -> None:
        scores, self.resid = basis.least_squares_rows(block)
        self.scores = scores[:, basis.spectrum.n_fixed :]
        self.squares = self.scores**2
        spare = 1 - np.sum(scores**2, axis=1)
        self.spare = np.where(spare > _FULL_LEVERAGE, spare, 0.0)
        # A row that the unshrunk columns fit by themselves cannot be left out.
        self.usable = self.spare + self.squares.sum(axis=1) > _FULL_LEVERAGE

    def __call__(self, problem: Problem, draws: Responses) -> Surface:
        resid = self.resid[None] if draws.resid is None else draws.resid
        draws = draws._replace(resid=resid * (self.spare > 0))
        return _LeaveOneOutSurface(problem, problem.components(draws), self, draws)


@dataclass
class _LeaveOneOutSurface(Surface):
    problem: Problem
    components: Components
    rows: LeaveOneOut
    draws: Responses

    def take(self, which: Array | slice) -> Surface:
        parts = self.components.take(which)
        return _LeaveOneOutSurface(self.problem, parts, self.rows, self.draws.take(which))

    @property
    def _cells(self) -> int:
        return max(len(self.rows.resid) // 16, 1)  # larger chunks suit the matrix products

    def _values(self, theta: Array) -> Array:
        rows, (gamma, _, resid) = self.rows, self.draws
        assert resid is not None
        shape = self.problem.shape(self.components, theta)
        rest = np.ones((*shape.rest.shape[:2], gamma.shape[1]))
        rest[..., : shape.rest.shape[2]] = shape.rest
        errors = resid[:, None] + (rest * gamma[:, None]) @ rows.scores.T
        errors /= rows.spare + rest @ rows.squares.T
        errors = errors if rows.usable.all() else errors[..., rows.usable]
        return np.einsum("bgn,bgn->bg", errors, errors) / errors.shape[-1]


def assign_folds(block: Block, count: int, seed: int) -> list[Array]:
    """Return the rows that each fold holds out: the same rows, however the data are ordered."""
    order = np.argsort(block.y, kind="stable")
    if np.any(np.diff(block.y[order]) == 0):
        # Ties go by the row's distance from the centre, which has no units or column order.
        center, spread = block.X.mean(axis=0), np.ptp(block.X, axis=0)
        spread[spread == 0] = np.inf
        parts = [np.abs((part.X - center) / spread).mean(axis=1) for part in block.split()]
        order = np.lexsort((np.concatenate(parts), block.y))
    order = np.random.default_rng(seed).permutation(order)
    return [np.sort(rows) for rows in np.array_split(order, min(count, len(order)))]


def other_rows(nobs: int, held_out: Array) -> Array:
    return np.delete(np.arange(nobs), held_out)


class _Fold(NamedTuple):
    """One fold for b responses, its held-out rows reduced to at most m."""

    components: Components
    gamma: Array  # (b, m)
    design: Array  # (r, m)
    target: Array  # (b, r)
    unreachable: Array  # (b,) the held-out error that no weights can change


class CrossValidation:
    """Builds surfaces of the mean squared v-fold error, with one decomposition a fold."""

    def __init__(
        self,
        basis: Basis,
        block: Block,
        folds: list[Array],
        decompose: Callable[[Block], Basis],
        track: Callable[[list[Array]], Iterable[Array]] = iter,
    ) -> None:
        self.basis, self.block = basis, block
        self.folds = [
            (rows, decompose(block.take(other_rows(len(block.y), rows)))) for rows in track(folds)
        ]

    def _responses(self, draws: Responses) -> Array:
        """Return weighted responses (b, n), up to parts that every fold fits exactly."""
        if draws.resid is None:
            return ((self.block.y - self.basis.columns.y_center) * self.block.root_weights)[None]
        scores = self.basis.least_squares_rows(self.block)[0][:, self.basis.spectrum.n_fixed :]
        return draws.gamma @ scores.T + draws.resid

    def __call__(self, problem: Problem, draws: Responses) -> Surface:
        responses, nobs, folds = self._responses(draws), len(self.block.y), []
        for held_out, basis in self.folds:
            scores = basis.scores(self.block.X) * self.block.root_weights[:, None]
            test, q = scores[held_out], basis.spectrum.n_fixed
            scores[held_out] = 0.0
            coordinates = responses @ scores
            target = responses[:, held_out] - coordinates[:, :q] @ test[:, :q].T
            span, design = np.linalg.qr(test[:, q:])
            reachable = target @ span
            # d grows with the root of the rows. Scaled up, one tuning means the same in a fold.
            d = basis.spectrum.d * np.sqrt((nobs - 1) / (basis.spectrum.nobs - 1))
            inner = Responses(coordinates[:, q:], np.zeros(len(responses)))
            missed = np.sum((target - reachable @ span.T) ** 2, axis=1)
            folds.append(
                _Fold(problem.components(inner, d), inner.gamma, design, reachable, missed)
            )
        return _FoldSurface(problem, problem.components(draws), folds)


@dataclass
class _FoldSurface(Surface):
    problem: Problem
    components: Components
    folds: list[_Fold]

    def take(self, which: Array | slice) -> Surface:
        folds = [
            _Fold(parts.take(which), gamma[which], design, target[which], missed[which])
            for parts, gamma, design, target, missed in self.folds
        ]
        return _FoldSurface(self.problem, self.components.take(which), folds)

    def _values(self, theta: Array) -> Array:
        problem, total = self.problem, np.zeros(1)
        for parts, gamma, design, target, missed in self.folds:
            weights = problem.shape(parts, theta).weight
            kept = problem.ordering.kept(parts, weights, gamma.shape[1])
            errors = target[:, None] - (kept * gamma[:, None]) @ design.T
            total = total + missed[:, None] + np.einsum("bgr,bgr->bg", errors, errors)
        return total / problem.spectrum.nobs
