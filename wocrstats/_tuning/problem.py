"""A tuning problem: what is minimised, and over what."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._decompose.spectrum import Responses, Spectrum
from .._numeric import EPS, TINY, Array
from .criteria import Criterion
from .curves import Support, WeightCurve, Weights
from .orderings import Components, Ordering
from .variants import Variant

if TYPE_CHECKING:
    from .objective import Surface


class Domain(NamedTuple):
    """Where each of the curve's t parameters may lie, on its search scale."""

    lower: Array  # (t,) equal to `upper` for a parameter that is not tuned
    upper: Array  # (t,)
    chosen: Array  # (t,) whether the user set it

    @property
    def free(self) -> list[int]:
        return np.flatnonzero(self.lower < self.upper).tolist()


@dataclass(frozen=True)
class Problem:
    """Everything that fixes what is minimised, and over what."""

    spectrum: Spectrum
    variant: Variant
    criterion: Criterion
    domain: Domain
    support: Support
    df_offset: float  # the DF charged for the intercept and the unpenalised columns
    make_surface: Callable[[Problem, Responses], Surface]
    limit: int | None = None  # the most components that may have weight
    settings: tuple[float, ...] = (np.nan,)  # values to try of the ordering's own parameter

    @property
    def curve(self) -> WeightCurve:
        return self.variant.curve

    @property
    def ordering(self) -> Ordering:
        return self.variant._ordering

    @property
    def is_step(self) -> bool:
        return self.curve.is_step(self.domain.lower)

    @property
    def is_tuned(self) -> bool:
        return bool(self.domain.free) or len(self.settings) > 1

    def at_setting(self, setting: float) -> Problem:
        """Return the problem at one value of the ordering's parameter."""
        return self if len(self.settings) == 1 else replace(self, settings=(setting,))

    def components(self, draws: Responses, d: Array | None = None) -> Components:
        d = self.spectrum.d if d is None else d
        return self.ordering.components(d, draws, self.limit, self.settings[0])

    @cached_property
    def observed_components(self) -> Components:
        return self.components(self.spectrum.observed)

    def natural_steps(self, theta: Array) -> Array:
        """Return, in theta's shape, a step that changes the weights appreciably."""
        lower, upper, _ = self.domain
        points = theta.reshape(-1, theta.shape[-1])
        return self.curve.chart(self.support.z[None], points, lower, upper)[0].reshape(theta.shape)

    def natural(self, theta: Array) -> list[Array]:
        """Return each parameter on its natural scale, with a last axis of length 1."""
        return [p._to_natural(theta[..., i : i + 1]) for i, p in enumerate(self.curve.parameters)]

    def reported(self, theta: Array, setting: Array, estimate: Array | None = None) -> Array:
        """Return every tuning parameter (b, all) on its natural scale, from theta (b, t).

        Those that are not tuned are copied from `estimate`, if it is given.
        """
        columns = self.natural(theta)
        params = np.hstack(
            columns if self.ordering.setting is None else [setting[:, None], *columns]
        )
        if estimate is not None:
            held = np.flatnonzero(self.domain.lower == self.domain.upper) - len(columns)
            params[:, held] = estimate[held]
        return params

    def shape(self, components: Components, theta: Array) -> Weights:
        """Return the curve's values, each of shape (b, g, k)."""
        z = components.z[:, None]
        with np.errstate(over="ignore", under="ignore"):
            return self.curve.shape(z, self.natural(theta), self.ordering.z_is_energy)

    def edf(self, components: Components, theta: Array) -> Array:
        """Return the DF (b, g) that the criterion charges the final fits for their components."""
        weight, _, slope = self.shape(components, self.curve.final(theta))
        df = weight if slope is None else weight + 2 * slope
        return np.sum(df if components.cost is None else df * components.cost[:, None], axis=-1)

    def kept(self, components: Components, theta: Array) -> Array:
        """Return the share (b, g, m) of each gamma that the final fits keep."""
        weight = self.shape(components, self.curve.final(theta)).weight
        return self.ordering.kept(components, weight, self.spectrum.rank)

    def surface(self, draws: Responses | None = None) -> Surface:
        return self.make_surface(self, self.spectrum.observed if draws is None else draws)

    @cached_property
    def loss_floor(self) -> float:
        """Stands in for a loss of zero, which has no logarithm."""
        return EPS**2 * self.spectrum.total + TINY
