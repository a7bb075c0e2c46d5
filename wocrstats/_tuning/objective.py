"""A criterion as a surface over the tuning parameters, for a batch of responses.

`theta` holds the curve's parameters on their search scale. It has shape (b, g, t): g points
for each of b responses, with 1 in place of b if all responses share them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from .._numeric import Array
from .orderings import Components
from .problem import Problem

_CHUNK_CELLS = 1 << 15  # keeps a scan's temporaries in cache, whatever the grid's size


class Surface(ABC):
    """The criterion of each of b responses. Infeasible points have the value inf."""

    problem: Problem
    components: Components
    exact_gradient = False

    @abstractmethod
    def take(self, which: Array | slice) -> Surface:
        """Return the surface of some of the responses."""

    @abstractmethod
    def _values(self, theta: Array) -> Array: ...

    @property
    def count(self) -> int:
        return len(self.components.energy)

    @property
    def _cells(self) -> int:
        """The size of the temporaries for one point and one response."""
        return self.components.z.shape[1]

    def _shares_work(self, theta: Array) -> bool:
        return False

    def values(self, theta: Array) -> Array:
        """Return the criterion, (b, g)."""
        values = self._in_chunks(lambda part, points: (part._values(points),), theta)[0]
        return np.where(np.isnan(values), np.inf, values)

    def gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        """Return the criterion (b, g) and its derivatives (b, g, len(which))."""
        values, gradient = self._in_chunks(lambda part, at: part._gradient(at, which), theta)
        return np.where(np.isnan(values), np.inf, values), gradient

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        steps, slopes = 1e-4 * self.problem.natural_steps(theta), []
        for i in which:
            move = steps * (np.arange(theta.shape[-1]) == i)
            rise = self._values(theta + move) - self._values(theta - move)
            slopes.append(rise / (2 * steps[..., i]))
        return self._values(theta), np.stack(slopes, axis=-1)

    def _in_chunks(
        self, evaluate: Callable[[Surface, Array], tuple[Array, ...]], theta: Array
    ) -> tuple[Array, ...]:
        points = max(_CHUNK_CELLS // self._cells, 1)
        responses = self.count if self._shares_work(theta) else max(points // theta.shape[1], 1)
        with np.errstate(all="ignore"):  # NaN marks an infeasible point
            if theta.shape[1] <= points and self.count <= responses:
                return evaluate(self, theta)
            rows = []
            for some in _slices(self.count, responses):
                part, own = self.take(some), theta if len(theta) == 1 else theta[some]
                pieces = [evaluate(part, own[:, at]) for at in _slices(theta.shape[1], points)]
                rows.append([np.concatenate(item, axis=1) for item in zip(*pieces, strict=True)])
        return tuple(np.concatenate(item) for item in zip(*rows, strict=True))


def _slices(length: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, length, size))


def weighted_sum(terms: Array, by: Array | None) -> Array:
    """Sum terms (b, g, k) over k, each times `by` (b, k)."""
    if by is None:
        return terms @ np.ones(terms.shape[-1])  # much faster than sum along a short axis
    return by @ terms[0].T if len(terms) == 1 else (terms @ by[:, :, None])[..., 0]
