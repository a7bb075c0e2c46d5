"""Weight curves: ridge, the logistic and its steep limit, a count, and the user's own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numeric import TINY, Array
from ..exceptions import OptionError

Range = tuple[float, float]
_NEAR = np.array([-5.0, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 5])  # in units of 1 / a
_BEYOND = np.array([8.0, 12, 18, 40])  # at 40 the weight rounds to 1
_TIED_Z = 1e-10  # a relative gap this small is round-off
_THRESHOLD_STEEPNESS = 50.0  # the paper's


@dataclass(frozen=True)
class Parameter:
    """A tuning parameter of a weight curve.

    Parameters
    ----------
    name : str
        Its name in ``fixed``, ``bounds`` and ``tuning_params``.
    search : (float, float) or callable
        The range to search, or a function from the components' ``z``, of shape (m,), to that
        range. A function can keep the range free of the data's units.
    log : bool, default False
        Whether the parameter is positive, and best searched on the log scale.
    """

    name: str
    search: Range | Callable[[Array], Range]
    log: bool = False

    def _range(self, z: Array) -> Range:
        return self.search(z) if callable(self.search) else self.search

    def _to_search(self, natural: float | Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(natural) if self.log else np.asarray(natural, dtype=float)

    def _to_natural(self, searched: float | Array) -> Array:
        return np.exp(searched) if self.log else np.asarray(searched, dtype=float)


class Weights(NamedTuple):
    """A curve's values at each z."""

    weight: Array
    shrinkage: Array  # 1 - weight, without cancellation
    slope: Array | None  # z times d(weight)/dz, if it was asked for


class Support(NamedTuple):
    """The components' values z, from which a curve sets the range and the grid of its search."""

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

    def weights(self, z: Array, params: Sequence[Array], with_slope: bool) -> Weights:
        raise NotImplementedError

    def derivative(
        self, z: Array, params: Sequence[Array], at: Weights, which: int
    ) -> tuple[Array, Array | None]:
        """Differentiate the weight and the slope by one parameter, on its search scale."""
        parameter = self.parameters[which]
        step = 1e-4 if parameter.log else 1e-6 * float(np.ptp(parameter._range(z.ravel())))

        def moved(by: float) -> Weights:
            value = params[which] * np.exp(by) if parameter.log else params[which] + by
            values = [*params[:which], value, *params[which + 1 :]]
            return self.weights(z, values, at.slope is not None)

        up, down = moved(step), moved(-step)
        weight = (up.weight - down.weight) / (2 * step)
        if up.slope is None or down.slope is None:
            return weight, None
        return weight, (up.slope - down.slope) / (2 * step)

    def default_range(self, which: int, support: Support) -> Range:
        return self.parameters[which]._range(support.z)

    def check(self, which: int, value: float, as_bound: bool) -> str | None:
        """Return what a value that the user gave should have been, if it will not do."""
        if self.parameters[which].log and not 0 < value < np.inf:
            return "a positive, finite number"
        return None if np.isfinite(value) else "a finite number"

    def axis(
        self, which: int, support: Support, earlier: Array, ends: Range, coarseness: float
    ) -> Array:
        """Return points to scan on the search scale, given the earlier parameters' values."""
        last = which == len(self.parameters) - 1
        return np.linspace(*ends, int((160 if last else 24) / coarseness))

    def chart(
        self, z: Array, theta: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array | None]:
        """Return a natural step (n, t) for each parameter, and any pivot: see `search.Chart`."""
        logs = np.array([parameter.log for parameter in self.parameters])
        span = np.where(upper > lower, upper - lower, 1.0)
        return np.broadcast_to(np.where(logs, 1.0, span / 20), theta.shape), None

    def is_step(self, theta: Array) -> bool:
        """Whether the weights jump, so that the candidates are the nested fits."""
        return False

    def cut_points(self, z: Array) -> tuple[Array, Array, Array]:
        """Return the last parameter's least, usual and greatest value for keeping 0, ..., k."""
        raise NotImplementedError

    def final(self, theta: Array) -> Array:
        """Return the tuning of the fit that is reported, from the one that was searched."""
        return theta

    def reported(self, natural: Array, support: Support) -> Array:
        """Return the tuning as the user should see it."""
        return natural


class Ridge(WeightCurve):
    """w = z / (z + lambda)."""

    parameters = (Parameter("lambda", (0.0, np.inf), log=True),)

    def weights(self, z: Array, params: Sequence[Array], with_slope: bool) -> Weights:
        # The cap makes lambda = inf an ordinary number, with no 0 * inf.
        ratio = np.minimum(params[0] / z, 1e300)
        weight = 1 / (1 + ratio)
        shrinkage = ratio * weight
        return Weights(weight, shrinkage, weight * shrinkage if with_slope else None)

    def derivative(
        self, z: Array, params: Sequence[Array], at: Weights, which: int
    ) -> tuple[Array, Array | None]:
        if at.slope is None:
            return -at.weight * at.shrinkage, None
        return -at.slope, at.slope * (at.weight - at.shrinkage)

    def check(self, which: int, value: float, as_bound: bool) -> str | None:
        return None if value >= 0 else "zero, a positive number or inf"

    def axis(
        self, which: int, support: Support, earlier: Array, ends: Range, coarseness: float
    ) -> Array:
        low, high = np.log(support.z[-1]), np.log(support.z[0])
        # Far outside the z's the criterion is nearly quadratic in lambda, so few points do.
        beyond = np.array([36.0, 26, 18, 13, 9, 6])
        below = beyond[2:] if support.saturated else beyond  # there the criterion nears 0 / 0
        middle = np.arange(low - 4, high + 4, 0.3 * coarseness)
        return np.concatenate([low - below, middle, high + beyond[::-1]])


class Count(WeightCurve):
    """w = 1 for the first k components."""

    parameters = (Parameter("k", (0.0, np.inf)),)
    selects = True
    counts = True

    def weights(self, z: Array, params: Sequence[Array], with_slope: bool) -> Weights:
        return step_weights(z <= params[0], with_slope)

    def check(self, which: int, value: float, as_bound: bool) -> str | None:
        whole = value == np.floor(value) and (as_bound or np.isfinite(value))
        return None if whole and value >= 0 else "a whole number, 0 or more"

    def is_step(self, theta: Array) -> bool:
        return True

    def cut_points(self, z: Array) -> tuple[Array, Array, Array]:
        counts = np.arange(z.shape[1] + 1.0)[None]
        return counts, counts, counts


def step_weights(keep: Array, with_slope: bool) -> Weights:
    weight = keep.astype(float)
    return Weights(weight, 1 - weight, np.zeros_like(weight) if with_slope else None)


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

    def default_range(self, which: int, support: Support) -> Range:
        ends = super().default_range(which, support)
        wanted = next(filter(None, (self.check(which, end, True) for end in ends)), None)
        if wanted or len(ends) != 2 or not ends[0] < ends[1]:
            raise OptionError(
                f"The search range of {self.parameters[which].name!r} is {ends!r}. It must be "
                f"(lower, upper), each {wanted or 'a finite number'}."
            )
        return ends

    def _checked(self, z: Array, params: Sequence[Array]) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            weight = np.asarray(self.weight(z, *params), dtype=float)
        if not np.all(valid := (weight >= 0) & (weight <= 1)):
            raise OptionError(
                f"The curve gave the weight {weight[~valid].flat[0]}. It must stay between 0 "
                "and 1 over its parameters' whole search range."
            )
        return np.broadcast_to(weight, np.broadcast_shapes(z.shape, params[0].shape))

    def weights(self, z: Array, params: Sequence[Array], with_slope: bool) -> Weights:
        weight, slope, step = self._checked(z, params), None, 1e-4
        if with_slope:
            up, down = (self._checked(z * (1 + by), params) for by in (step, -step))
            slope = (up - down) / (2 * step)
        return Weights(weight, 1 - weight, slope)


def _gaps(z: Array) -> Array:
    """Return the distances between neighbouring z that are not ties."""
    gaps = np.abs(np.diff(z))
    return gaps[gaps > _TIED_Z * z[:-1]]


def steepness_for_d(support: Support) -> Range:
    """From flat to steep enough to part the smallest neighbours, and never under 0.001 to 200."""
    z = support.z
    closest = np.maximum(np.abs(np.diff(z)), 1e-2 * z[1:]).min(initial=z[-1])
    return min(1e-3, 1e-2 / z[0]), max(200.0, 20 / closest)


def steepness_for_gamma(support: Support) -> Range:
    """From flat to a * sigma**2 = 1.

    A steeper curve can sit in a gap between the gamma**2, where the DF estimate does not see
    that components are being selected.
    """
    unit = support.unit()
    return 1e-2 / max(support.z[0], unit), 1 / unit


def steepness_for_order(support: Support) -> Range:
    return 0.05, 20.0


@dataclass(frozen=True)
class Expit(WeightCurve):
    """w = expit(sign * a * (z - c))."""

    steepness: Callable[[Support], Range]
    sign: float = 1.0
    parameters = (Parameter("a", (0.0, np.inf), log=True), Parameter("c", (-np.inf, np.inf)))

    def _logit(self, z: Array, params: Sequence[Array]) -> Array:
        logit = z - params[1]
        logit *= self.sign * params[0]
        return np.clip(logit, -200.0, 200.0, out=logit)  # subnormal numbers are slow

    def weights(self, z: Array, params: Sequence[Array], with_slope: bool) -> Weights:
        odds = self._logit(z, params)
        np.exp(odds, out=odds)  # several times faster than scipy's expit
        shrinkage = 1 / (1 + odds)
        weight = np.multiply(odds, shrinkage, out=odds)
        slope = None
        if with_slope:
            slope = weight * shrinkage
            slope *= z
            slope *= self.sign * params[0]
        return Weights(np.minimum(weight, 1.0, out=weight), shrinkage, slope)

    def derivative(
        self, z: Array, params: Sequence[Array], at: Weights, which: int
    ) -> tuple[Array, Array | None]:
        moves = self._logit(z, params) if which == 0 else -self.sign * params[0]
        weight = at.weight * at.shrinkage * moves
        if at.slope is None:
            return weight, None
        return weight, at.slope * ((at.shrinkage - at.weight) * moves + (which == 0))

    def default_range(self, which: int, support: Support) -> Range:
        return self.steepness(support) if which == 0 else (-np.inf, np.inf)

    def check(self, which: int, value: float, as_bound: bool) -> str | None:
        if which == 1 and as_bound and not np.isnan(value):
            return None
        return super().check(which, value, as_bound)

    def axis(
        self, which: int, support: Support, earlier: Array, ends: Range, coarseness: float
    ) -> Array:
        if which == 0:
            count = min(np.ceil((ends[1] - ends[0]) / 0.6), 30) / coarseness
            return np.linspace(*ends, int(count) + 2)
        a, z, spacing = np.exp(earlier[0]), support.z, 0.5 * coarseness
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
        at = self.weights(z, [a, c], False)
        bend = at.weight * at.shrinkage + TINY
        return steps, np.sum(bend * z, axis=1) / bend.sum(axis=1)


@dataclass(frozen=True)
class Threshold(Expit):
    """Keeps the components with z >= c. A finite `a` smooths the search, not the final fit."""

    steepness: Callable[[Support], Range] = lambda support: (np.inf, np.inf)
    held = ("a",)
    selects = True

    def weights(self, z: Array, params: Sequence[Array], with_slope: bool) -> Weights:
        if np.isinf(params[0].flat[0]):
            return step_weights(z >= params[1], with_slope)
        return super().weights(z, params, with_slope)

    def is_step(self, theta: Array) -> bool:
        return bool(np.isinf(theta[0]))

    def cut_points(self, z: Array) -> tuple[Array, Array, Array]:
        edge = np.full((len(z), 1), np.inf)
        greatest, below = np.hstack([edge, z]), np.hstack([z, -edge])
        usual = (np.hstack([2 * z[:, :1], z]) + np.maximum(below, 0.0)) / 2
        # No threshold falls between tied components: that count has no cut point.
        tied = greatest - below <= _TIED_Z * np.hstack([z[:, :1], z])
        least = np.hstack([np.nextafter(z, np.inf), -edge])
        return np.where(tied, np.inf, least), usual, greatest

    def final(self, theta: Array) -> Array:
        return np.stack([np.full_like(theta[..., 0], np.inf), theta[..., 1]], axis=-1)

    def reported(self, natural: Array, support: Support) -> Array:
        """Stand in for the step with the default a: one that parts every pair of neighbours."""
        if np.isfinite(natural[0]):
            return natural
        closest = _gaps(support.z).min(initial=support.z[-1])
        return np.array([max(_THRESHOLD_STEEPNESS / support.unit(), 50 / closest), natural[1]])
