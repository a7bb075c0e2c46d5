"""The fit at given penalties of several groups, with its derivatives by each log(lambda).

Let T stack the groups' columns of diag(d) V', each transposed and over the root of its lambda.
The fit leaves Q gamma of the coordinates, where Q = (I + T'T)^-1. Every derivative by log(lambda)
is then a sum over a group's rows of T Q, or over its block of T Q T'.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._decompose.spectrum import Spectrum
from .._numeric import SMALL_MATRIX, Array, lower_inverse

_LARGEST_FOR_CHOLESKY = 1e6  # of the norm of T'T; the solution then keeps ten digits
_LARGEST_TO_ELIMINATE = 1e7  # of a bound on Q's condition number, which is passed near lambda = 0


@dataclass(frozen=True, eq=False)
class GroupFactor:
    """Rows L_g for each group, such that L_g' L_g is the Gram matrix of its columns' scores."""

    parts: Sequence[Array]  # each group's rows, which may be more than m
    z: Array | None = None  # (m,) if the groups' Gram matrices are known to sum to diag(z)

    @classmethod
    def of(cls, spectrum: Spectrum, groups: Sequence[Array]) -> GroupFactor:
        return cls([spectrum.directions[columns] * spectrum.d for columns in groups], spectrum.d**2)

    @cached_property
    def group(self) -> Array:
        """The group (r,) of each of the `rows`."""
        return np.arange(len(self.parts)).repeat([min(x.shape) for x in self.parts])

    @cached_property
    def rows(self) -> Array:
        """(r, m), with at most m for a group."""
        return np.vstack([np.linalg.qr(x, "r") if len(x) > x.shape[1] else x for x in self.parts])

    @property
    def largest(self) -> int:
        return int(np.argmax([len(x) for x in self.parts]))

    @cached_property
    def others(self) -> GroupFactor:
        parts = [x for g, x in enumerate(self.parts) if g != self.largest]
        return GroupFactor(parts or [self.parts[0][:0]])

    @cached_property
    def grams(self) -> Array:
        """Each L_g' L_g, (groups, m, m). The largest is what the others leave of diag(z)."""
        others = [x.T @ x for x in self.others.parts]
        return np.insert(others, self.largest, np.diag(np.asarray(self.z)) - sum(others), axis=0)

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    def sums(self, values: Array) -> Array:
        """Sum the first axis within each group."""
        return np.add.reduceat(values, self.starts)

    def weighted_sums(self, rows: Array, weights: Array) -> Array:
        """Sum rows (r, m) times weights (r,) within each group."""
        return self.sums(rows * weights[:, None])

    def over_root(self, penalties: Array) -> Array:
        return self.rows / np.sqrt(penalties)[self.group, None]


def _factorize(T: Array) -> tuple[Array, Array, Array]:
    """Return T R^-1, R^-1 and R's diagonal, where R'R = I + T'T.

    Cholesky's method is several times as fast as a QR decomposition of [T; I], but its error grows
    with the largest eigenvalue.
    """
    m = T.shape[1]
    if m > SMALL_MATRIX and np.linalg.norm(gram := T.T @ T, 1) < _LARGEST_FOR_CHOLESKY:
        gram[np.diag_indices(m)] += 1
        root = lower_inverse(lower := np.linalg.cholesky(gram)).T
        return T @ root, root, lower.diagonal()
    axes, triangle = np.linalg.qr(np.vstack([T, np.eye(m)]))
    return axes[:-m], axes[-m:], np.abs(triangle.diagonal())


class GroupSolution:
    """The fit at one set of penalties."""

    def __init__(self, factor: GroupFactor, penalties: Array, gamma: Array) -> None:
        self.factor, self.gamma = factor, gamma
        self.top, self.root, diagonal = _factorize(factor.over_root(penalties))
        self.log_det = 2 * float(np.log(diagonal).sum())
        self.whitened = gamma @ self.root
        self.resid = self.root @ self.whitened
        self.slopes = self.top @ self.whitened  # (r,) each times the root of its lambda
        self.edf = factor.sums(np.einsum("ij,ij->i", self.top, self.top))
        self.df_shrunk = float(np.sum(self.root**2))

    @cached_property
    def gains(self) -> Array:
        """T Q, (r, m)."""
        return self.top @ self.root.T

    @cached_property
    def shrinkage(self) -> Array:
        """Q, (m, m)."""
        return self.root @ self.root.T

    def _block_sums(self, other: Array) -> Array:
        """Sum (T Q T') * (other other') over each pair of groups."""
        edges = [*self.factor.starts, len(other)]
        spans = list(map(slice, edges, edges[1:]))
        sums = np.zeros((len(spans), len(spans)))
        for (i, a), (j, b) in combinations_with_replacement(enumerate(spans), 2):
            block = self.top[a] @ self.top[b].T
            own = block if other is self.top else other[a] @ other[b].T
            sums[i, j] = sums[j, i] = np.vdot(block, own)
        return sums

    def derivatives(self, likelihood: bool) -> tuple[Array, Array]:
        """Differentiate a candidate's loss and size by each log(lambda)."""
        if likelihood:
            return self.factor.sums(self.slopes**2), -self.edf
        df_shrunk = self.factor.sums(np.einsum("ij,ij->i", self.gains, self.gains))
        return 2 * self.factor.sums(self.slopes * (self.gains @ self.resid)), -df_shrunk

    def second_derivatives(self, likelihood: bool) -> tuple[Array, Array]:
        loss, size = (-np.diag(first) for first in self.derivatives(likelihood))
        own = self.factor.weighted_sums(self.top, self.slopes)
        if likelihood:
            return loss + 2 * own @ own.T, size - self.traces
        moves = self.factor.weighted_sums(self.gains, self.slopes)
        cross = own @ self.factor.weighted_sums(self.top, self.gains @ self.resid).T
        loss += 2 * (cross + cross.T + moves @ moves.T)
        return loss, size - 2 * self._block_sums(self.gains)

    def times_q(self, vectors: Array) -> Array:
        return vectors @ self.shrinkage

    @cached_property
    def traces(self) -> Array:
        """tr(Q B Q B'), where B and B' are each pair of the groups' parts of T'T."""
        return self._block_sums(self.top)

    def loss(self, likelihood: bool) -> float:
        """Return what the components add to rss0: with the penalty, for a likelihood."""
        return float(np.sum((self.whitened if likelihood else self.resid) ** 2))

    def form(self, combination: Array, price: float, likelihood: bool) -> Array:
        """Return the matrix (m, m) in gamma of `combination` @ d(loss) + `price` * loss."""
        shares, Q = combination[self.factor.group], self.shrinkage
        change = self.gains[shares != 0].T * shares[shares != 0] @ self.gains[shares != 0]
        if likelihood:
            return change + price * Q
        half = (change + price / 2 * Q) @ Q
        return half + half.T


class EliminatedSolution:
    """The same for a likelihood, at a cost of s * s * m, where all groups but the largest have s.

    The Gram matrices sum to Z = diag(z). So Q^-1 = I + Z / lambda + L' C L, with the largest
    group's lambda, the others' rows L, and C = 1 / their lambdas - 1 / lambda. Woodbury's identity
    inverts that. Each sum is taken for Z and for the other groups, and `mix` makes the groups' own.
    """

    def __init__(self, factor: GroupFactor, penalties: Array, gamma: Array) -> None:
        assert factor.z is not None
        self.others, self.z, units = factor.others, factor.z, np.eye(len(penalties))
        largest, L = units[:, [factor.largest]], factor.others.rows
        self.mix = np.hstack([largest, np.delete(units, factor.largest, 1) - largest])
        self.mix /= penalties[:, None]
        shared, self.C = self._spread(np.ones(len(penalties)))
        self.diagonal = 1 / (1 + shared * self.z)
        self.E, half = L * self.diagonal, L * np.sqrt(self.diagonal)
        capacitance = half @ half.T * self.C + np.eye(len(L))
        self.LQ = np.linalg.inv(capacitance) @ self.E
        self.log_det = float(np.log1p(shared * self.z).sum() + np.linalg.slogdet(capacitance)[1])
        self.gamma, self.resid = gamma, self.times_q(gamma)
        self.slopes = L @ self.resid
        self.taken = self.C @ (self.E * self.LQ)  # from `diagonal`, to leave Q's
        self.df_shrunk = float(np.sum(self.diagonal - self.taken))
        self.edf = self._mixed(self.diagonal - self.taken, np.einsum("ij,ij->i", self.LQ, L))

    def _spread(self, combination: Array) -> tuple[float, Array]:
        """Write a combination of the groups' parts of T'T as c0 Z + L' diag(c) L."""
        first, *others = combination @ self.mix
        return first, np.array(others)[self.others.group]

    def _mixed(self, by_component: Array, by_row: Array) -> Array:
        return self.mix @ np.append(self.z @ by_component, self.others.sums(by_row))

    def times_q(self, vectors: Array) -> Array:
        return vectors * self.diagonal - (vectors @ self.E.T * self.C) @ self.LQ

    def loss(self, likelihood: bool) -> float:
        return float(self.gamma @ self.resid)

    def derivatives(self, likelihood: bool) -> tuple[Array, Array]:
        return self._mixed(self.resid**2, self.slopes**2), -self.edf

    @cached_property
    def traces(self) -> Array:
        sums, z = self.others.sums, self.z
        traces, cross = np.empty(self.mix.shape), self.LQ * z @ self.E.T * self.C
        traces[0, 0] = z**2 @ (self.diagonal * (self.diagonal - 2 * self.taken))
        traces[0, 0] += np.vdot(cross, cross.T)
        traces[0, 1:] = traces[1:, 0] = sums(self.LQ**2 @ z)
        traces[1:, 1:] = sums(sums((self.LQ @ self.others.rows.T) ** 2).T)
        return self.mix @ traces @ self.mix.T

    def second_derivatives(self, likelihood: bool) -> tuple[Array, Array]:
        others = self.others.weighted_sums(self.others.rows, self.slopes)
        moves = self.mix @ np.vstack([self.z * self.resid, others])
        loss, size = (-np.diag(first) for first in self.derivatives(likelihood))
        return loss + 2 * self.times_q(moves) @ moves.T, size - self.traces

    def form(self, combination: Array, price: float, likelihood: bool) -> Array:
        (shared, own), CE = self._spread(combination), self.C[:, None] * self.E
        inner = shared * (CE * self.z) @ CE.T + np.diag(own)
        half = (
            inner @ self.LQ / 2 - CE * (shared * self.z * self.diagonal + price / 2)
        ).T @ self.LQ
        half[np.diag_indices(len(half))] += (
            self.diagonal * (shared * self.z * self.diagonal + price) / 2
        )
        return half + half.T


class KernelSolution:
    """The same for a likelihood, from the groups' Gram matrices, which suits a few large groups."""

    def __init__(self, factor: GroupFactor, penalties: Array, gamma: Array) -> None:
        self.grams, self.penalties, self.gamma = factor.grams, penalties, gamma
        inverse = np.tensordot(1 / penalties, self.grams, 1)
        inverse[np.diag_indices(len(gamma))] += 1
        root = lower_inverse(np.linalg.cholesky(inverse))
        self.Q, self.log_det = root.T @ root, -2 * float(np.log(root.diagonal()).sum())
        self.resid, self.df_shrunk = self.Q @ gamma, float(self.Q.trace())
        self.moves = self.grams @ self.resid / penalties[:, None]
        self.edf = np.tensordot(self.grams, self.Q) / penalties

    def times_q(self, vectors: Array) -> Array:
        return vectors @ self.Q

    def loss(self, likelihood: bool) -> float:
        return float(self.gamma @ self.resid)

    def derivatives(self, likelihood: bool) -> tuple[Array, Array]:
        return self.moves @ self.resid, -self.edf

    @cached_property
    def traces(self) -> Array:
        products = self.grams @ self.Q
        found = np.tensordot(products, products, ([1, 2], [2, 1]))
        return found / np.outer(self.penalties, self.penalties)

    def second_derivatives(self, likelihood: bool) -> tuple[Array, Array]:
        loss, size = (-np.diag(first) for first in self.derivatives(likelihood))
        return loss + 2 * self.moves @ self.Q @ self.moves.T, size - self.traces

    def form(self, combination: Array, price: float, likelihood: bool) -> Array:
        change = np.tensordot(combination / self.penalties, self.grams, 1)
        return self.Q @ change @ self.Q + price * self.Q


Solution = GroupSolution | EliminatedSolution | KernelSolution


def solution_at(factor: GroupFactor, penalties: Array, gamma: Array, likelihood: bool) -> Solution:
    """Take the quickest route that loses no digits that matter."""
    z, m, count = factor.z, len(gamma), len(penalties)
    if likelihood and z is not None and m > SMALL_MATRIX:
        condition = (1 + z[0] / penalties.min()) / (1 + z[-1] / penalties.max())
        if condition < _LARGEST_TO_ELIMINATE or count == 1:
            # With their Hessians, they take about these many operations, over m.
            r, s = len(factor.group), len(factor.others.group)
            costs: dict[Any, int] = {
                KernelSolution: 2 * count * m**2,
                EliminatedSolution: 10 * s**2,
            }
            if z[0] / penalties.min() < _LARGEST_FOR_CHOLESKY**0.5:
                costs[GroupSolution] = m**2 + 3 * r * m + r**2
            return min(costs, key=costs.__getitem__)(factor, penalties, gamma)
    return GroupSolution(factor, penalties, gamma)
