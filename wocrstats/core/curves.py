"""What a weight curve must provide, and the curves that need little more than that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..exceptions import OptionError
from .parameters import Parameter, Range
from .spectrum import Array


class Shape(NamedTuple):
    """A curve's values at each z."""

    weight: Array
    rest: Array  # 1 - weight, without cancellation
    slope: Array | None  # z times d(weight)/dz, if it was asked for


class Terrain(NamedTuple):
    """What a curve may know of the data when it lays out its search."""

    z: Array  # (k,)
    unit: Callable[[], float]  # the natural unit of z; a function, as it may need a pilot fit
    saturated: bool  # with every weight at 1 there is no residual


class WeightCurve:
    """A family of weights in z. Methods take the parameters on their natural scale.

    The defaults differentiate numerically and search an even grid.
    """

    parameters: tuple[Parameter, ...]
    held: tuple[str, ...] = ()  # parameters that are never tuned
    selects = False  # the final weights are 0 or 1
    counts = False  # the parameter is a number of components

    def shape(self, z: Array, params: Sequence[Array], with_slope: bool) -> Shape:
        raise NotImplementedError

    def derivative(
        self, z: Array, params: Sequence[Array], shape: Shape, which: int
    ) -> tuple[Array, Array | None]:
        """Differentiate the weight and the slope by one parameter, on its search scale."""
        parameter = self.parameters[which]
        step = 1e-4 if parameter.log else 1e-6 * float(np.ptp(parameter._range(z.ravel())))

        def moved(by: float) -> Shape:
            value = params[which] * np.exp(by) if parameter.log else params[which] + by
            values = [*params[:which], value, *params[which + 1 :]]
            return self.shape(z, values, shape.slope is not None)

        up, down = moved(step), moved(-step)
        weight = (up.weight - down.weight) / (2 * step)
        if up.slope is None or down.slope is None:
            return weight, None
        return weight, (up.slope - down.slope) / (2 * step)

    def default_range(self, which: int, terrain: Terrain) -> Range:
        return self.parameters[which]._range(terrain.z)

    def check(self, which: int, value: float, as_bound: bool) -> str | None:
        """Return what a value that the user gave should have been, if it will not do."""
        if self.parameters[which].log and not 0 < value < np.inf:
            return "a positive, finite number"
        return None if np.isfinite(value) else "a finite number"

    def axis(
        self, which: int, terrain: Terrain, earlier: Array, ends: Range, coarseness: float
    ) -> Array:
        """Return points to scan on the search scale, given the earlier parameters' values."""
        last = which == len(self.parameters) - 1
        return np.linspace(*ends, int((160 if last else 24) / coarseness))

    def chart(
        self, z: Array, theta: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array | None]:
        """Return a natural step (n, t) for each parameter, and any pivot: see `polish.Chart`."""
        logs = np.array([parameter.log for parameter in self.parameters])
        span = np.where(upper > lower, upper - lower, 1.0)
        return np.broadcast_to(np.where(logs, 1.0, span / 20), theta.shape), None

    def is_step(self, theta: Array) -> bool:
        """Whether the weights jump, so that the candidates are a finite ladder."""
        return False

    def rungs(self, z: Array) -> tuple[Array, Array, Array]:
        """Return the last parameter's least, usual and greatest value for keeping 0, ..., k."""
        raise NotImplementedError

    def final(self, theta: Array) -> Array:
        """Return the tuning of the fit that is reported, from the one that was searched."""
        return theta

    def reported(self, natural: Array, terrain: Terrain) -> Array:
        """Return the tuning as the user should see it."""
        return natural


class Ridge(WeightCurve):
    """w = z / (z + lambda)."""

    parameters = (Parameter("lambda", (0.0, np.inf), log=True),)

    def shape(self, z: Array, params: Sequence[Array], with_slope: bool) -> Shape:
        # The cap makes lambda = inf an ordinary number, with no 0 * inf.
        ratio = np.minimum(params[0] / z, 1e300)
        weight = 1 / (1 + ratio)
        rest = ratio * weight
        return Shape(weight, rest, weight * rest if with_slope else None)

    def derivative(
        self, z: Array, params: Sequence[Array], shape: Shape, which: int
    ) -> tuple[Array, Array | None]:
        if shape.slope is None:
            return -shape.weight * shape.rest, None
        return -shape.slope, shape.slope * (shape.weight - shape.rest)

    def check(self, which: int, value: float, as_bound: bool) -> str | None:
        return None if value >= 0 else "zero, a positive number or inf"

    def axis(
        self, which: int, terrain: Terrain, earlier: Array, ends: Range, coarseness: float
    ) -> Array:
        low, high = np.log(terrain.z[-1]), np.log(terrain.z[0])
        # Far outside the z's the criterion is nearly quadratic in lambda, so few points do.
        beyond = np.array([36.0, 26, 18, 13, 9, 6])
        below = beyond[2:] if terrain.saturated else beyond  # there the criterion nears 0 / 0
        middle = np.arange(low - 4, high + 4, 0.3 * coarseness)
        return np.concatenate([low - below, middle, high + beyond[::-1]])


class Count(WeightCurve):
    """w = 1 for the first k components."""

    parameters = (Parameter("k", (0.0, np.inf)),)
    selects = True
    counts = True

    def shape(self, z: Array, params: Sequence[Array], with_slope: bool) -> Shape:
        return step_shape(z <= params[0], with_slope)

    def check(self, which: int, value: float, as_bound: bool) -> str | None:
        whole = value == np.floor(value) and (as_bound or np.isfinite(value))
        return None if whole and value >= 0 else "a whole number, 0 or more"

    def is_step(self, theta: Array) -> bool:
        return True

    def rungs(self, z: Array) -> tuple[Array, Array, Array]:
        counts = np.arange(z.shape[1] + 1.0)[None]
        return counts, counts, counts


def step_shape(keep: Array, with_slope: bool) -> Shape:
    weight = keep.astype(float)
    return Shape(weight, 1 - weight, np.zeros_like(weight) if with_slope else None)


@dataclass(frozen=True, init=False)
class Curve(WeightCurve):
    """A weight curve of your own. Its derivatives are taken numerically.

    Parameters
    ----------
    weight : callable
        ``weight(z, *values)`` returns weights between 0 and 1, smoothly in ``z`` and in the
        values. It is called with arrays that broadcast against each other.
    parameters : sequence of Parameter
        One or two, in the order in which `weight` takes them. Put last the one that moves the
        curve along ``z``: it gets the finest grid, and the score test.
    """

    weight: Callable[..., Array]
    parameters: tuple[Parameter, ...]

    def __init__(self, weight: Callable[..., Array], parameters: Sequence[Parameter]) -> None:
        listed = tuple(parameters) if isinstance(parameters, Sequence) else (parameters,)
        names = {item.name for item in listed if isinstance(item, Parameter)}
        if not callable(weight) or len(names) != len(listed) or len(names) not in (1, 2):
            raise OptionError(
                "A Curve takes a function and a list of one or two Parameter objects with "
                f"different names, not {weight!r} and {parameters!r}."
            )
        object.__setattr__(self, "weight", weight)
        object.__setattr__(self, "parameters", listed)

    def default_range(self, which: int, terrain: Terrain) -> Range:
        ends = super().default_range(which, terrain)
        wanted = next(filter(None, (self.check(which, end, True) for end in ends)), None)
        if wanted or len(ends) != 2 or not ends[0] < ends[1]:
            raise OptionError(
                f"The search range of {self.parameters[which].name!r} is {ends!r}. It must be "
                f"(lower, upper), each {wanted or 'a finite number'}."
            )
        return ends

    def _weights(self, z: Array, params: Sequence[Array]) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            weight = np.asarray(self.weight(z, *params), dtype=float)
        if not np.all(valid := (weight >= 0) & (weight <= 1)):
            raise OptionError(
                f"The curve gave the weight {weight[~valid].flat[0]}. It must stay between 0 "
                "and 1 over its parameters' whole search range."
            )
        return np.broadcast_to(weight, np.broadcast_shapes(z.shape, params[0].shape))

    def shape(self, z: Array, params: Sequence[Array], with_slope: bool) -> Shape:
        weight, slope, step = self._weights(z, params), None, 1e-4
        if with_slope:
            up, down = (self._weights(z * (1 + by), params) for by in (step, -step))
            slope = (up - down) / (2 * step)
        return Shape(weight, 1 - weight, slope)
