"""The objective of a weight curve on a spectrum. A criterion's formula costs O(m) a point."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._decompose.spectrum import Responses, Spectrum
from .._numeric import EPS, TINY, ZERO_WEIGHT, Array
from .criteria import Criterion, CriterionValue, OnSpectrum
from .curves import Support, WeightCurve, Weights
from .noise import NoiseModel
from .objective import Domain, Grid, Objective
from .orderings import Components, Ordering
from .variants import Variant

_SATURATED = 1e-7  # a weight this near 0 or 1 is there

SameCurve = TypeVar("SameCurve", bound="CurveObjective")


@dataclass
class CurveObjective(Objective, OnSpectrum):
    """A criterion over the parameters of a variant's curve. Subclasses compute its value."""

    spectrum: Spectrum
    variant: Variant
    criterion: Criterion
    domain: Domain
    support: Support
    df_offset: float
    limit: int | None  # the most components that may have weight
    settings: tuple[float, ...]  # values to try of the ordering's own parameter
    responses: Responses

    gain = 1.0  # how many times as much its slope varies over samples as the noise model implies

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

    def recast(self, kind: type[SameCurve], spectrum: Spectrum, **changes: Any) -> SameCurve:
        """Return another kind of objective, with this one's criterion and range, on a spectrum."""
        shared = {item.name: getattr(self, item.name) for item in fields(CurveObjective)}
        shared.update(spectrum=spectrum, responses=spectrum.observed, **changes)
        return kind(**shared)

    def held_out_errors(self, theta: Array) -> tuple[Array, Array]:
        """Return each fold's summed error at one point, and its number of rows."""
        counts, losses = self.row_losses(theta[None], None).T
        return losses[counts > 0], counts[counts > 0]

    def row_losses(self, points: Array, block: Any) -> Array:
        """Return (k, 1 + g) how often each row is held out, then its summed loss at each point."""
        raise NotImplementedError

    def at_setting(self: SameCurve, setting: float) -> SameCurve:
        """Return the objective at one value of the ordering's parameter."""
        return self if len(self.settings) == 1 else replace(self, settings=(setting,))

    def branches(self: SameCurve) -> dict[float, SameCurve]:
        return {setting: self.at_setting(setting) for setting in self.settings}

    def for_responses(self: SameCurve, responses: Responses) -> SameCurve:
        return replace(self, responses=responses)

    def redrawn(self: SameCurve, noise: NoiseModel, count: int, seed: int) -> SameCurve:
        # Where the weights follow gamma**2, noise left in it would pass for weak signal.
        center = noise.denoised(by_size=True) if self.ordering.z_is_energy else self.spectrum.gamma
        return self.for_responses(noise.draw(center, count, np.random.default_rng(seed), even=True))

    @property
    def count(self) -> int:
        return len(self.responses.rss0)

    def take(self: SameCurve, which: Array | slice) -> SameCurve:
        part = self.for_responses(self.responses.take(which))
        part.components = self.components.take(which)
        return part

    @cached_property
    def components(self) -> Components:
        return self.ordering.components(
            self.spectrum.d, self.responses, self.limit, self.settings[0]
        )

    @property
    def cells(self) -> int:
        return len(self.support.z)

    def is_log(self, which: int) -> bool:
        return self.curve.parameters[which].log

    def chart(self, theta: Array) -> tuple[Array, Array | None]:
        return self.curve.chart(self.components.z, theta, self.domain.lower, self.domain.upper)

    def natural_steps(self, theta: Array) -> Array:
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

    def weights(self, theta: Array, components: Components | None = None) -> Weights:
        """Return the curve's values, each of shape (b, g, k)."""
        z = (components or self.components).z[:, None]
        with np.errstate(over="ignore", under="ignore"):
            return self.curve.weights(z, self.natural(theta), self.ordering.z_is_energy)

    def edf(self, theta: Array) -> Array:
        """Return the DF (b, g) that the criterion charges the final fits for their components."""
        (weight, _, slope), cost = self.weights(self.curve.final(theta)), self.components.cost
        df = weight if slope is None else weight + 2 * slope
        return np.sum(df if cost is None else df * cost[:, None], axis=-1)

    def filters(self, theta: Array) -> Array:
        """Return the final fits' filter factors (b, g, m): the share kept of each gamma."""
        weight = self.weights(self.curve.final(theta)).weight
        return self.ordering.filters(self.components, weight, self.spectrum.rank)

    def _axis(self, which: int, earlier: Array, coarseness: float) -> Array:
        low, high = self.domain.lower[which], self.domain.upper[which]
        if low == high:
            return np.array([low])
        points = self.curve.axis(which, self.support, earlier, (low, high), coarseness)
        if np.isinf(low) and np.isinf(high):
            return points
        points = np.concatenate([[low], points[(points > low) & (points < high)], [high]])
        return points[np.isfinite(points)]

    def grid(
        self, coarseness: float = 1.0, cells: int | None = None, extra_rows: Array | None = None
    ) -> Grid:
        """Lay out a grid for a smooth curve of one or two parameters.

        `cells` thins the rows of a plane to about that many points times components.
        """
        domain = self.domain
        if len(domain.lower) == 1 or domain.free == [0]:
            # A lone parameter can afford a finer axis than the first of two.
            first = self._axis(0, np.zeros(0), coarseness / (1 if len(domain.lower) == 1 else 8))
            points = np.tile(domain.lower, (len(first), 1))
            points[:, 0] = first
            return Grid(points, np.zeros(len(first), dtype=int))
        first = self._axis(0, np.zeros(0), coarseness)
        if extra_rows is not None:
            first = np.union1d(first, np.clip(extra_rows, first[0], first[-1]))
        rows = [self._axis(1, np.array([value]), coarseness) for value in first]
        if cells is not None and len(first) > 1:
            most = max(cells // (len(first) * len(self.support.z)), 24)
            rows = [thin(points, most) for points in rows]
        row = np.repeat(np.arange(len(first)), [len(points) for points in rows])
        return Grid(np.column_stack([first[row], np.concatenate(rows)]), row)

    def nested_fits(self) -> tuple[Array, Array, Array]:
        """For a step curve, return the least, usual and greatest theta (b, g, t) of each count.

        A count that the bounds exclude repeats one that they allow.
        """
        limit = self.limit
        if self.curve.counts:
            z = self.support.z[None]
        else:  # a threshold must lie above the first component that `limit` leaves out
            z = self.ordering.components(self.spectrum.d, self.responses, None, self.settings[0]).z
        least, usual, greatest = self.curve.cut_points(z)
        if limit is not None:
            least, usual, greatest = (part[:, : limit + 1] for part in (least, usual, greatest))
        low, high = self.domain.lower[-1], self.domain.upper[-1]
        least, greatest = np.maximum(least, low), np.minimum(greatest, high)
        allowed = least <= greatest
        stand_in = np.where(allowed, np.arange(allowed.shape[1]), allowed.argmax(axis=1)[:, None])
        found = []
        for part in (least, np.clip(usual, least, greatest), greatest):
            theta = np.tile(self.domain.lower, (*part.shape, 1))
            theta[..., -1] = np.clip(np.take_along_axis(part, stand_in, axis=1), low, high)
            found.append(theta)
        return found[0], found[1], found[2]

    def candidates(self) -> Array | None:
        return self.nested_fits()[1] if self.is_step and self.domain.free else super().candidates()

    def irregularity(self, theta: Array) -> tuple[str, str] | None:
        """Return the status and its reason, if the optimum is not a smooth interior one."""
        curve, (lower, upper, chosen) = self.curve, self.domain
        if not self.is_tuned:
            return "fixed", "The tuning was fixed, not estimated."
        weights = self.weights(curve.final(theta)[None, None])
        at_end = [i for i in self.domain.free if not lower[i] < theta[i] < upper[i]]
        for i in at_end:
            if chosen[i] and np.isfinite(theta[i]):
                name = curve.parameters[i].name
                return "boundary", f"The optimum is at the bound given for {name}."
        # A ridge penalty can be minute and still be a true interior minimum.
        last = self.domain.free[-1] if self.domain.free else -1
        tolerance = 0.0 if self.is_log(last) else _SATURATED
        if weights.shrinkage.max() <= tolerance:
            if self.cells < self.spectrum.rank:
                return "boundary", "The optimum keeps every component that max_components allows."
            return "boundary", "The optimum is no shrinkage at all, which is least squares."
        if weights.weight.max() <= max(tolerance, ZERO_WEIGHT):
            return "boundary", "The criterion finds no component worth keeping: all have weight 0."
        if curve.counts:
            return "discrete", "The number of components is a whole number."
        if curve.selects:
            return "plateau", "Any c between the same two components gives this same fit."
        if at_end:
            name = curve.parameters[at_end[0]].name
            return "boundary", f"The optimum is at an end of the search range of {name}."
        return None


class Terms(NamedTuple):
    """The criterion at some points, with the pieces that it was built from."""

    weights: Weights
    loss_weights: Array  # (b, g, k) the share of each component's energy left in the loss
    loss: Array
    score: CriterionValue


class SpectralObjective(CurveObjective):
    """A criterion that is a formula in the residual sum of squares and the DF."""

    exact_gradient = True
    is_formula_alone = True  # nothing is added to what `terms` gives

    def _shares_work(self, theta: Array) -> bool:
        return len(theta) == 1 and len(self.components.z) == 1

    @property
    def _linear_loss(self) -> bool:
        """Whether the loss has 1 - w, where the residual sum of squares has its square."""
        return self.criterion.likelihood or self.curve.selects

    def terms(self, theta: Array) -> Terms:
        parts, spectrum = self.components, self.spectrum
        weights = self.weights(theta)
        loss_weights = weights.shrinkage if self._linear_loss else weights.shrinkage**2
        loss = parts.leftover[:, None] + weighted_sum(loss_weights, parts.energy)
        most = parts.z.shape[1] if parts.cost is None else parts.cost.sum(axis=1, keepdims=True)
        df_shrunk = weighted_sum(weights.shrinkage, parts.cost)
        if weights.slope is not None:
            df_shrunk = df_shrunk - 2 * weighted_sum(weights.slope, None)
        size = most - df_shrunk
        if self.criterion.likelihood:
            size = -np.log(weights.shrinkage).sum(axis=-1)
        loss = np.maximum(loss, EPS**2 * spectrum.total + TINY)  # zero has no logarithm
        df_resid = (spectrum.nobs - self.df_offset - most) + df_shrunk
        return Terms(weights, loss_weights, loss, self.criterion_at(loss, size, df_resid))

    def derivative(self, theta: Array, weights: Weights, which: int) -> tuple[Array, Array]:
        """Differentiate `loss_weights` (b, g, k) and the size (b, g) by one parameter."""
        parts = self.components
        weight, slope = self.curve.derivative(parts.z[:, None], self.natural(theta), weights, which)
        loss_weights = -weight if self._linear_loss else -2 * weights.shrinkage * weight
        if self.criterion.likelihood:
            return loss_weights, weighted_sum(weight / weights.shrinkage, None)
        size = weighted_sum(weight, parts.cost)
        return loss_weights, size if slope is None else size + 2 * weighted_sum(slope, None)

    def _values(self, theta: Array) -> Array:
        return self.terms(theta).score.value

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        weights, _, _, score = self.terms(theta)
        gradient = np.empty((*score.value.shape, len(which)))
        for position, i in enumerate(which):
            loss_weights, size = self.derivative(theta, weights, i)
            loss = weighted_sum(loss_weights, self.components.energy)
            gradient[..., position] = score.by_loss * loss + score.by_size * size
        return score.value, gradient

    def as_form(self, values: Array, fill: float) -> Array:
        """Extend (g, k) to the m + 1 numbers (A, a0) of gamma' diag(A) gamma + a0 rss0.

        Components past the limit count as rss0 does.
        """
        missing = self.spectrum.rank + 1 - values.shape[1]
        return np.hstack([values, np.full((len(values), missing), fill)])

    def gradient_forms(self, points: Array, which: int) -> Array:
        """For weights ordered by d, return the derivative at each point as such a form."""
        with np.errstate(all="ignore"):
            weights, loss_weights, loss, score = self.terms(points[None])
            d_loss, d_size = self.derivative(points[None], weights, which)
            if self.criterion.known_scale:  # the penalty's part is a constant, and is left out
                return self.as_form(d_loss[0], 0.0)
            price = (score.by_size * d_size / loss)[0, :, None]
            of_loss = score.by_loss[0, :, None] * self.as_form(d_loss[0], 0.0)
            return of_loss + price * self.as_form(loss_weights[0], 1.0)

    def gradient_covariance(self, theta: Array, noise: NoiseModel, seed: int) -> Array:
        if not self.ordering.linear:
            return super().gradient_covariance(theta, noise, seed)
        forms = np.vstack([self.gradient_forms(theta[None], i) for i in self.domain.free])
        diagonal, last = forms[:, :-1], forms[:, -1]
        linear = diagonal * self.spectrum.gamma
        floor = 2 * noise.times_omega_squared(diagonal) @ diagonal.T
        return noise.covariance_of_forms(linear, floor, last) * self.gain**2


def weighted_sum(terms: Array, by: Array | None) -> Array:
    """Sum terms (b, g, k) over k, each times `by` (b, k)."""
    if by is None:
        return terms @ np.ones(terms.shape[-1])  # much faster than sum along a short axis
    return by @ terms[0].T if len(terms) == 1 else (terms @ by[:, :, None])[..., 0]


def thin(points: Array, most: int) -> Array:
    if len(points) <= most:
        return points
    return points[np.linspace(0, len(points) - 1, most).round().astype(int)]
