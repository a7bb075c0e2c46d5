"""A GLM with a penalty for each group of predictors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._decompose.blocks import Rows
from .._fit.grouped import GroupedFit, group_columns, group_pilot
from .._fit.sample import Sample
from .._inference.profile import GroupInference
from .._inference.robust import RobustSums
from .._inference.sandwich import Sandwich, without_error
from .._numeric import Array
from .._tuning.criteria import at_unit_scale
from .._tuning.groups import GroupFactor, GroupObjective
from .._tuning.noise import NoiseModel
from .._tuning.objective import Objective
from .deviance import judge, movement
from .generalized import GLMFit
from .irls import Likelihood, Solved, row_variances
from .working import score_gain, working_sample


class _Point(NamedTuple):
    """A fit on the axes of T = left diag(sizes) right, where the penalty is diagonal."""

    solved: Solved
    scores: Array  # (n, q + m)
    left: Array  # (r, m)
    sizes: Array  # (m,)


@dataclass
class GroupDeviance(GroupObjective):
    """The exact criterion and gradient, with the working problem's Hessian to steer by."""

    likelihood: Likelihood
    scores: Array  # (n, q + m)
    eta: Array  # of the latest fit, from which the next starts
    _point: dict[bytes, _Point] = field(default_factory=dict, init=False)

    def fit_at(self, theta: Array) -> _Point:
        if (key := theta.tobytes()) not in self._point:
            spread = self.factor.over_root(self.scale.penalties(theta))
            left, sizes, right = np.linalg.svd(spread, full_matrices=False)
            q, sizes = self.spectrum.n_fixed, np.maximum(sizes, 1e-100)
            scores = np.hstack([self.scores[:, :q], self.scores[:, q:] @ right.T])
            rest = 1 / (1 + sizes**2)
            solved = self.likelihood.solve(scores, sizes**2 * rest, rest, self.eta)
            self.eta = solved.eta if solved.converged else self.eta
            self._point = {key: _Point(solved, scores, left, sizes)}
        return self._point[key]

    def _whitened(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the scores, coordinates and posterior on the scale where the penalty is I."""
        solved, scores, _, sizes = self.fit_at(theta)
        unit = np.append(np.ones(self.spectrum.n_fixed), sizes)
        return scores * unit, solved.coordinates / unit, solved.posterior / unit / unit[:, None]

    def edf(self, theta: Array) -> Array:
        left, q = self.fit_at(theta).left, self.spectrum.n_fixed
        kept = left - left @ self._whitened(theta)[2][q:, q:]
        return np.maximum(self.factor.sums(np.einsum("ij,ij->i", kept, left)), 0.0)

    def score(self, theta: Array) -> tuple[float, Array]:
        """A group's part of the penalty is M = left_g' left_g, and that is also its derivative."""
        (solved, _, left, sizes), (X, coordinates, P) = self.fit_at(theta), self._whitened(theta)
        q, sums = self.spectrum.n_fixed, self.factor.sums
        left = np.pad(left, [(0, 0), (q, 0)])
        slopes, found = left @ coordinates, judge(self, solved)
        moves = -P @ sums(left * slopes[:, None]).T
        moves, d_weights = movement(self.likelihood, X, solved.eta, P, moves)
        if self.criterion.likelihood:
            d_loss, d_size, inner = sums(slopes**2), -self.edf(theta), P
        else:
            unit, inner = np.append(np.ones(q), sizes), P[:, q:] @ P[q:]
            spared = np.einsum(
                "ij,ij->i", left @ P @ (solved.information * unit * unit[:, None]), left @ P
            )
            d_loss, d_size = -2 * self.likelihood.derivative(solved.eta) @ X @ moves, -sums(spared)
        d_size = d_size + row_variances(X, inner) @ d_weights
        return float(found.value), found.by_loss * d_loss + found.by_size * d_size

    def curvature(self, theta: Array) -> Array:
        (solved, scores, left, sizes), q = self.fit_at(theta), self.spectrum.n_fixed
        information = solved.information + 1e-12 * np.diag(solved.information.diagonal())
        root = np.linalg.cholesky(information)[q:, q:]  # of what the unshrunk columns leave
        resid = np.linalg.solve(root, self.likelihood.derivative(solved.eta) @ scores[:, q:])
        gamma, rss0 = resid + solved.coordinates[q:] @ root, solved.deviance - resid @ resid
        rows = left * sizes @ root * np.sqrt(self.scale.penalties(theta))[self.factor.group, None]
        spectrum = replace(self.spectrum, gamma=gamma, rss0=rss0)
        setup = self.criterion, self.df_offset, self.factor._replace(rows=rows)
        return GroupObjective(spectrum, *setup, self.scale, self.domain).curvature(theta)

    def hessian(self, theta: Array) -> Array:
        return Objective.hessian(self, theta)


def exact_objective(
    quadratic: GroupObjective, sample: Sample, likelihood: Likelihood, eta: Array
) -> GroupDeviance:
    """Return the criterion of the deviance, of which `quadratic` is the working problem's."""
    spectrum = sample.spectrum()
    factor = GroupFactor.of(spectrum, group_columns(sample))
    setup = quadratic.criterion, quadratic.df_offset, factor, quadratic.scale, quadratic.domain
    scores = spectrum.scores(sample.block("the penalties").X)
    return GroupDeviance(spectrum, *setup, likelihood, scores, eta)


@dataclass(kw_only=True)
class GroupedGLMFit(GroupedFit, GLMFit):
    group_robust: RobustSums | None = None  # on the components of `unscaled_working`

    def unscaled_rows(self) -> Rows:
        return self.unscaled_working().live_rows("the check of the penalties' errors")

    def unscaled_working(self) -> Sample:
        """Return the working problem at this fit, without the groups' scaling."""
        return working_sample(self.sample, self._rows("the penalties' intervals")[1], self.eta)

    @cached_property
    def group_inference(self) -> GroupInference:
        pilot, likelihood = self.linearized.pilot, self._rows("the penalties' intervals")[1]
        working, theta = self.unscaled_working(), self.groups.theta
        spectrum, known = working.spectrum(), likelihood.known_scale
        quadratic = self._group_objective(
            spectrum, at_unit_scale(self.criterion) if known else self.criterion
        )
        model = NoiseModel.spherical if self.group_robust is None else self.group_robust.noise_model
        pilot = pilot if known else group_pilot(spectrum, pilot)
        exact = exact_objective(quadratic, self.sample, likelihood, self.eta)

        def gain(unit: Array) -> float:
            def slope(objective: GroupObjective, **moved: Any) -> float:
                return float(replace(objective, **moved).score(theta)[1] @ unit)

            return score_gain(
                likelihood,
                self.eta,
                working,
                quadratic.form(theta, unit)[0] @ spectrum.gamma,
                lambda moved: slope(exact, likelihood=moved),
                lambda gamma: slope(quadratic, spectrum=replace(spectrum, gamma=gamma)),
            )

        # With many predictors for the rows, the whole gain over-covers, and none of it under-covers
        # a small strong group. The root was chosen outside the coverage study.
        power = 0.5 if spectrum.is_crowded else 1.0
        gains = [gain(unit) ** power for unit in np.eye(len(theta))]
        return GroupInference(exact, quadratic, theta, model(spectrum, pilot), np.array(gains))

    def _sandwich(self) -> Sandwich:
        if self.working is None and not self.is_fixed.all():
            return without_error("unavailable", self._why, len(self.groups.theta))
        return super()._sandwich()

    def settle(self) -> None:
        GLMFit.settle(self)
        super().settle()
