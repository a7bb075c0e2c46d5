"""Logistic weight curves, and the threshold that is their steep limit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .curves import Shape, Terrain, WeightCurve, step_shape
from .parameters import Parameter, Range
from .spectrum import TINY, Array

_NEAR = np.array([-5.0, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 5])  # in units of 1 / a
_BEYOND = np.array([8.0, 12, 18, 40])  # at 40 the weight rounds to 1
_TIE = 1e-10
_THRESHOLD_STEEPNESS = 50.0


def _gaps(z: Array) -> Array:
    """Return the distances between neighbouring z that are not ties."""
    gaps = np.abs(np.diff(z))
    return gaps[gaps > _TIE * z[:-1]]


def steepness_for_d(terrain: Terrain) -> Range:
    """From flat to steep enough to part the smallest neighbours, and never under 0.001 to 200."""
    z = terrain.z
    closest = np.maximum(np.abs(np.diff(z)), 1e-2 * z[1:]).min(initial=z[-1])
    return min(1e-3, 1e-2 / z[0]), max(200.0, 20 / closest)


def steepness_for_gamma(terrain: Terrain) -> Range:
    """From flat to a * sigma**2 = 1.

    A steeper curve can sit in a gap between the gamma**2, where the DF estimate does not see
    that components are being selected.
    """
    unit = terrain.unit()
    return 1e-2 / max(terrain.z[0], unit), 1 / unit


def steepness_for_order(terrain: Terrain) -> Range:
    return 0.05, 20.0


@dataclass(frozen=True)
class Expit(WeightCurve):
    """w = expit(sign * a * (z - c))."""

    steepness: Callable[[Terrain], Range]
    sign: float = 1.0
    parameters = (Parameter("a", (0.0, np.inf), log=True), Parameter("c", (-np.inf, np.inf)))

    def _logit(self, z: Array, params: Sequence[Array]) -> Array:
        logit = z - params[1]
        logit *= self.sign * params[0]
        return np.clip(logit, -200.0, 200.0, out=logit)  # subnormal numbers are slow

    def shape(self, z: Array, params: Sequence[Array], with_slope: bool) -> Shape:
        odds = self._logit(z, params)
        np.exp(odds, out=odds)  # several times faster than scipy's expit
        rest = 1 / (1 + odds)
        weight = np.multiply(odds, rest, out=odds)
        slope = None
        if with_slope:
            slope = weight * rest
            slope *= z
            slope *= self.sign * params[0]
        return Shape(np.minimum(weight, 1.0, out=weight), rest, slope)

    def derivative(
        self, z: Array, params: Sequence[Array], shape: Shape, which: int
    ) -> tuple[Array, Array | None]:
        moves = self._logit(z, params) if which == 0 else -self.sign * params[0]
        weight = shape.weight * shape.rest * moves
        if shape.slope is None:
            return weight, None
        return weight, shape.slope * ((shape.rest - shape.weight) * moves + (which == 0))

    def default_range(self, which: int, terrain: Terrain) -> Range:
        return self.steepness(terrain) if which == 0 else (-np.inf, np.inf)

    def check(self, which: int, value: float, as_bound: bool) -> str | None:
        if which == 1 and as_bound and not np.isnan(value):
            return None
        return super().check(which, value, as_bound)

    def axis(
        self, which: int, terrain: Terrain, earlier: Array, ends: Range, coarseness: float
    ) -> Array:
        if which == 0:
            count = min(np.ceil((ends[1] - ends[0]) / 0.6), 30) / coarseness
            return np.linspace(*ends, int(count) + 2)
        a, z, spacing = np.exp(earlier[0]), terrain.z, 0.5 * coarseness
        # Rounding to a lattice merges the points of z's that a flat curve cannot tell apart.
        near = np.round((a * z[:, None] + _NEAR) / spacing) * spacing
        # The relative step is for a curve so steep that the others are lost to round-off.
        beyond = [a * z.min() * (1 - 1e-12) - _BEYOND, a * z.max() * (1 + 1e-12) + _BEYOND]
        wide = np.flatnonzero(a * np.abs(np.diff(z)) > 12)
        return (
            np.unique(np.concatenate([near.ravel(), *beyond, a * (z[wide] + z[wide + 1]) / 2])) / a
        )

    def chart(
        self, z: Array, theta: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array | None]:
        a, c = np.exp(theta[:, :1]), theta[:, 1:]
        steps = np.hstack([np.ones_like(a), 1 / a])
        if np.isfinite(lower[1]) or np.isfinite(upper[1]):
            return steps, None
        shape = self.shape(z, [a, c], False)
        bend = shape.weight * shape.rest + TINY
        return steps, np.sum(bend * z, axis=1) / bend.sum(axis=1)


@dataclass(frozen=True)
class Threshold(Expit):
    """Keeps the components with z >= c. A finite `a` smooths the search, not the final fit."""

    steepness: Callable[[Terrain], Range] = lambda terrain: (np.inf, np.inf)
    held = ("a",)
    selects = True

    def shape(self, z: Array, params: Sequence[Array], with_slope: bool) -> Shape:
        if np.isinf(params[0].flat[0]):
            return step_shape(z >= params[1], with_slope)
        return super().shape(z, params, with_slope)

    def is_step(self, theta: Array) -> bool:
        return bool(np.isinf(theta[0]))

    def rungs(self, z: Array) -> tuple[Array, Array, Array]:
        edge = np.full((len(z), 1), np.inf)
        greatest, below = np.hstack([edge, z]), np.hstack([z, -edge])
        usual = (np.hstack([2 * z[:, :1], z]) + np.maximum(below, 0.0)) / 2
        # No threshold falls between tied components: the rung is left empty.
        tied = greatest - below <= _TIE * np.hstack([z[:, :1], z])
        least = np.hstack([np.nextafter(z, np.inf), -edge])
        return np.where(tied, np.inf, least), usual, greatest

    def final(self, theta: Array) -> Array:
        return np.stack([np.full_like(theta[..., 0], np.inf), theta[..., 1]], axis=-1)

    def reported(self, natural: Array, terrain: Terrain) -> Array:
        """Stand in for the step with the default a: one that parts every pair of neighbours."""
        if np.isfinite(natural[0]):
            return natural
        closest = _gaps(terrain.z).min(initial=terrain.z[-1])
        return np.array([max(_THRESHOLD_STEEPNESS / terrain.unit(), 50 / closest), natural[1]])
