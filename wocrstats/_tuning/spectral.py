"""The surface of a criterion that needs only the spectrum, at O(m) a point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._decompose.spectrum import Responses
from .._numeric import Array
from .criteria import Candidate, CriterionValue
from .curves import Weights
from .objective import Surface, weighted_sum
from .orderings import Components
from .problem import Problem


class Terms(NamedTuple):
    """The criterion at some points, with the pieces that it was built from."""

    shape: Weights
    lost: Array  # (b, g, k) the share of each component's energy left in the loss
    candidate: Candidate
    score: CriterionValue


@dataclass
class SpectralSurface(Surface):
    problem: Problem
    components: Components
    exact_gradient = True

    def take(self, which: Array | slice) -> SpectralSurface:
        return SpectralSurface(self.problem, self.components.take(which))

    def _shares_work(self, theta: Array) -> bool:
        return len(theta) == 1 and len(self.components.z) == 1

    @property
    def _linear_loss(self) -> bool:
        """Whether the loss has 1 - w, where the residual sum of squares has its square."""
        return self.problem.criterion.likelihood or self.problem.curve.selects

    def terms(self, theta: Array) -> Terms:
        problem, parts, spectrum = self.problem, self.components, self.problem.spectrum
        shape = problem.shape(parts, theta)
        lost = shape.rest if self._linear_loss else shape.rest**2
        loss = parts.leftover[:, None] + weighted_sum(lost, parts.energy)
        most = parts.z.shape[1] if parts.cost is None else parts.cost.sum(axis=1, keepdims=True)
        spared = weighted_sum(shape.rest, parts.cost)
        if shape.slope is not None:
            spared = spared - 2 * weighted_sum(shape.slope, None)
        size = -np.log(shape.rest).sum(axis=-1) if problem.criterion.likelihood else most - spared
        candidate = Candidate(
            loss=np.maximum(loss, problem.loss_floor),
            size=size,
            room=(spectrum.nobs - problem.df_offset - most) + spared,
            nobs=spectrum.nobs,
            n_fixed=spectrum.n_fixed,
            rank=spectrum.rank,
        )
        assert problem.criterion.formula is not None
        return Terms(shape, lost, candidate, problem.criterion.formula(candidate))

    def derivative(self, theta: Array, shape: Weights, which: int) -> tuple[Array, Array]:
        """Differentiate `lost` (b, g, k) and the candidate's size (b, g) by one parameter."""
        problem, parts = self.problem, self.components
        weight, slope = problem.curve.derivative(
            parts.z[:, None], problem.natural(theta), shape, which
        )
        lost = -weight if self._linear_loss else -2 * shape.rest * weight
        if problem.criterion.likelihood:
            return lost, weighted_sum(weight / shape.rest, None)
        size = weighted_sum(weight, parts.cost)
        return lost, size if slope is None else size + 2 * weighted_sum(slope, None)

    def _values(self, theta: Array) -> Array:
        return self.terms(theta).score.value

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        shape, _, _, score = self.terms(theta)
        gradient = np.empty((*score.value.shape, len(which)))
        for position, i in enumerate(which):
            lost, size = self.derivative(theta, shape, i)
            loss = weighted_sum(lost, self.components.energy)
            gradient[..., position] = score.by_loss * loss + score.by_size * size
        return score.value, gradient


def spectral_surface(problem: Problem, draws: Responses) -> SpectralSurface:
    return SpectralSurface(problem, problem.components(draws))
