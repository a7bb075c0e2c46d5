"""What is minimised: a criterion over any number of parameters, for a batch of responses.

`theta` holds the parameters on their search scale. It has shape (b, g, t): g points for each of
b responses, with 1 in place of b if all responses share them. An infeasible point has the value
inf. The search and the sandwich know no more than this.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._numeric import Array, spans
from .._progress import heartbeat
from .noise import NoiseModel

DRAWS = 160  # redrawn responses behind a test; their SD has an error of about 6%
_CHUNK_CELLS = 1 << 15  # keeps a scan's temporaries in cache, whatever the grid's size
_GRADIENT_STEP, _HESSIAN_STEP = 1e-4, 1e-3  # in natural steps

Same = TypeVar("Same", bound="Objective")


class Domain(NamedTuple):
    """Where each of the t parameters may lie, on its search scale."""

    lower: Array  # (t,) equal to `upper` for a parameter that is not tuned
    upper: Array  # (t,)
    chosen: Array  # (t,) whether the user set it

    @property
    def free(self) -> list[int]:
        return np.flatnonzero(self.lower < self.upper).tolist()


class Grid(NamedTuple):
    """Points in rows. Along a row only the last free parameter changes, and it rises."""

    points: Array  # (g, t)
    row: Array  # (g,)


class Objective:
    """A criterion as a function of the tuning.

    A subclass gives `domain`, and `_values` or `_gradient`. To be scanned it gives `grid`, and for
    inference `redrawn`.
    """

    domain: Domain
    exact_gradient = False

    def _values(self, theta: Array) -> Array:
        """Return the criterion (b, g), with NaN or inf where it is infeasible."""
        return self._gradient(theta, [])[0]

    def grid(self, coarseness: float = 1.0, cells: int | None = None) -> Grid:
        """Return the points to scan, thinned to about `cells` points times components."""
        raise NotImplementedError

    def redrawn(self: Same, noise: NoiseModel, count: int, seed: int) -> Same:
        """Return the objective of responses that vary as the observed one does."""
        raise NotImplementedError

    @property
    def count(self) -> int:
        """The number of responses."""
        return 1

    def take(self: Same, which: Array | slice) -> Same:
        """Return the objective of some of the responses."""
        return self

    def branches(self: Same) -> dict[float, Same]:
        """Return the objective at each value of a further parameter, which has only a few."""
        return {np.nan: self}

    def candidates(self) -> Array | None:
        """Return the points (b, g, t) to choose among, if there is no slope to follow."""
        return None if self.domain.free else self.domain.lower[None, None]

    def worth_scanning(self, points: Array) -> Array:
        """Return the points (g, t) to scan in place of a line's grid. They have the same ends."""
        return points

    def is_log(self, which: int) -> bool:
        """Whether a parameter is searched in logs, so that its grid's ends stand for 0 and inf."""
        return True

    def chart(self, theta: Array) -> tuple[Array, Array | None]:
        """Return a natural step (n, t) for each parameter, and any pivot: see `search.Chart`."""
        return np.ones(theta.shape), None

    def natural_steps(self, theta: Array) -> Array:
        """Return, in theta's shape, a step that changes the fit appreciably."""
        return np.ones(theta.shape)

    @property
    def cells(self) -> int:
        """The work for one point and one response, in numbers."""
        return 1

    @property
    def chunk_cells(self) -> int:
        """Array elements for one point and one response, by which a scan is cut into chunks."""
        return self.cells

    def values(self, theta: Array) -> Array:
        """Return the criterion, (b, g)."""
        values = self._in_chunks(lambda part, points: (part._values(points),), theta)[0]
        return np.where(np.isnan(values), np.inf, values)

    def gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        """Return the criterion (b, g) and its derivatives (b, g, len(which))."""
        values, gradient = self._in_chunks(lambda part, at: part._gradient(at, which), theta)
        return np.where(np.isnan(values), np.inf, values), gradient

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        steps, slopes = _GRADIENT_STEP * self.natural_steps(theta), []
        for i in which:
            move = steps * (np.arange(theta.shape[-1]) == i)
            rise = self._values(theta + move) - self._values(theta - move)
            slopes.append(rise / (2 * steps[..., i]))
        return self._values(theta), np.stack(slopes, axis=-1)

    def expansion(self, theta: Array) -> tuple[float, Array, Array] | None:
        """Return the value, gradient and Hessian at one point, if they come cheaply together."""
        return None

    def hessian(self, theta: Array) -> Array:
        """Return the Hessian in the free parameters at one point, averaged over the responses."""
        free, steps = self.domain.free, _HESSIAN_STEP * self.natural_steps(theta)
        moves = np.diag(steps)[free]
        gradients = self.gradient(np.vstack([theta + moves, theta - moves])[None], free)[1]
        feasible = np.isfinite(gradients).all(axis=(1, 2))
        up, down = np.split(gradients[feasible].sum(axis=0) / max(feasible.sum(), 1), 2)
        hessian = (up - down) / (2 * steps[free, None])
        return (hessian + hessian.T) / 2

    def gradient_covariance(self, theta: Array, noise: NoiseModel, seed: int) -> Array:
        """Return how the gradient in the free parameters varies from sample to sample."""
        free = self.domain.free
        gradients = self.redrawn(noise, 4 * DRAWS, seed).gradient(theta[None, None], free)[1][:, 0]
        gradients = gradients[np.isfinite(gradients).all(axis=1)]
        if len(gradients) < 2 * DRAWS:
            return np.full((len(free), len(free)), np.nan)
        return np.atleast_2d(np.cov(gradients.T))

    def _shares_work(self, theta: Array) -> bool:
        return False

    def _in_chunks(
        self, evaluate: Callable[[Objective, Array], tuple[Array, ...]], theta: Array
    ) -> tuple[Array, ...]:
        heartbeat()
        points, count = max(_CHUNK_CELLS // self.chunk_cells, 1), max(self.count, len(theta))
        responses = count if self._shares_work(theta) else max(points // theta.shape[1], 1)
        with np.errstate(all="ignore"):  # NaN marks an infeasible point
            if theta.shape[1] <= points and count <= responses:
                return evaluate(self, theta)
            rows = []
            for some in spans(count, responses):
                heartbeat()
                part, own = self.take(some), theta if len(theta) == 1 else theta[some]
                pieces = [evaluate(part, own[:, at]) for at in spans(theta.shape[1], points)]
                rows.append([np.concatenate(item, axis=1) for item in zip(*pieces, strict=True)])
        return tuple(np.concatenate(item) for item in zip(*rows, strict=True))
