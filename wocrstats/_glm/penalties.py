"""A GLM with a penalty for each group of predictors."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.group_solutions import GroupFactor
from .._tuning.groups import GroupObjective, remembered
from .._tuning.objective import Objective
from .deviance import deviance_criterion
from .loss import Loss, Solved


class PenalizedFit(NamedTuple):
    """A fit on the axes of T = left diag(sizes) right, where the penalty is diagonal."""

    solved: Solved
    left: Array  # (r, m)
    sizes: Array  # (m,)

    @property
    def unit(self) -> Array:
        """A coordinate (q + m,) over this is on the scale where the penalty is I."""
        return np.append(np.ones(len(self.solved.coordinates) - len(self.sizes)), self.sizes)

    @property
    def posterior(self) -> Array:
        """On that scale, (q + m, q + m)."""
        return self.solved.posterior / self.unit / self.unit[:, None]

    def whitened(self) -> tuple[Array, Array, Array]:
        """Return the scores, coordinates and posterior on that scale."""
        return self.solved.scores * self.unit, self.solved.coordinates / self.unit, self.posterior


def solve_penalized(likelihood: Loss, scores: Array, spread: Array, eta: Array) -> PenalizedFit:
    """Fit under the penalty whose inverse is T'T, for T = `spread` (r, m), starting from eta."""
    left = spread / (sizes := np.maximum(np.linalg.norm(spread, axis=0), 1e-100))
    if not np.allclose(left.T @ left, np.eye(len(sizes)), 0.0, 1e-10):  # else it is plain ridge
        left, sizes, right = np.linalg.svd(spread, full_matrices=False)
        scores = scores @ block_diag(np.eye(scores.shape[1] - len(sizes)), right.T)
    sizes = np.maximum(sizes, 1e-100)
    shrinkage = 1 / (1 + sizes**2)
    return PenalizedFit(likelihood.solve(scores, sizes**2 * shrinkage, shrinkage, eta), left, sizes)


@dataclass
class GroupDeviance(GroupObjective):
    """A GLM's criterion over the groups' penalties, whose Hessian is approximated by IRLS's."""

    likelihood: Loss
    scores: Array  # (n, q + m)
    eta: Array  # from which a fit starts, unless the latest has converged

    def _solution(self, theta: Array) -> PenalizedFit:
        converged = (x.solved.eta for x in self._latest.values() if x.solved.converged)
        spread = self.factor.over_root(self.scale.penalties(theta))
        return solve_penalized(self.likelihood, self.scores, spread, next(converged, self.eta))

    @remembered
    def outcome(self, theta: Array) -> tuple[Array, Array]:
        at, q = self.solve(theta), self.spectrum.n_unshrunk
        kept = at.left - at.left @ at.posterior[q:, q:]
        edf = np.maximum(self.factor.sums(np.einsum("ij,ij->i", kept, at.left)), 0.0)
        # The scores are orthonormal under the rows' weights.
        return edf, (self.likelihood.weights * at.solved.eta) @ self.scores

    @remembered
    def score(self, theta: Array) -> tuple[float, Array]:
        """A group's part of the penalty is M = left_g' left_g, and that is also its derivative."""
        solved, left, _ = point = self.solve(theta)
        (X, coordinates, P), unit = point.whitened(), point.unit
        q, sums = self.spectrum.n_unshrunk, self.factor.sums
        left = np.pad(left, [(0, 0), (q, 0)])
        slopes, found = left @ coordinates, deviance_criterion(self, solved)
        moves = -P @ sums(left * slopes[:, None]).T
        moves = self.likelihood.observed_move(solved.eta, X, P, moves)
        if self.criterion.likelihood:
            d_loss, d_size, inner = sums(slopes**2), -self.edf(theta), P
        else:
            inner = P[:, q:] @ P[q:]
            df_shrunk = np.einsum(
                "ij,ij->i", left @ P @ (solved.information * unit * unit[:, None]), left @ P
            )
            d_loss = -2 * self.likelihood.derivative(solved.eta) @ X @ moves
            d_size = -sums(df_shrunk)
        d_size += self.likelihood.information_slopes(solved.eta, X, inner)[0] @ X @ moves
        return float(found.value), found.by_loss * d_loss + found.by_size * d_size

    @remembered
    def curvature(self, theta: Array) -> Array:
        (solved, left, sizes), q = self.solve(theta), self.spectrum.n_unshrunk
        information = solved.information + 1e-12 * np.diag(solved.information.diagonal())
        root = np.linalg.cholesky(information)[q:, q:]  # of what the unshrunk columns leave
        resid = np.linalg.solve(root, self.likelihood.derivative(solved.eta) @ solved.scores[:, q:])
        gamma, rss0 = resid + solved.coordinates[q:] @ root, solved.deviance - resid @ resid
        rows = left * sizes @ root * np.sqrt(self.scale.penalties(theta))[self.factor.group, None]
        spectrum = replace(self.spectrum, gamma=gamma, rss0=rss0)
        factor = GroupFactor(np.split(rows, self.factor.starts[1:]))
        return GroupObjective(
            spectrum, self.criterion, self.df_offset, factor, self.scale, self.domain
        ).curvature(theta)

    def hessian(self, theta: Array) -> Array:
        return Objective.hessian(self, theta)


def exact_objective(
    quadratic: GroupObjective, sample: Sample, likelihood: Loss, eta: Array
) -> GroupDeviance:
    """Return the criterion of the deviance, of which `quadratic` is the working problem's."""
    spectrum = sample.spectrum()
    factor = GroupFactor.of(spectrum, sample.group_columns)
    scores = sample.scores("the penalties")
    shared = {item.name: getattr(quadratic, item.name) for item in fields(quadratic) if item.init}
    shared.update(spectrum=spectrum, factor=factor)
    return GroupDeviance(**shared, likelihood=likelihood, scores=scores, eta=eta)
