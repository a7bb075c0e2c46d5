"""The search for a generalised linear model's ridge penalty, with a full fit at each point."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._numeric import Array
from .._tuning.grid import build_grid
from .._tuning.problem import Problem
from .irls import Likelihood, Solved


class Point(NamedTuple):
    value: float
    log_penalty: float
    kept: Array  # (m,)
    solved: Solved


@dataclass(frozen=True)
class RidgePath:
    problem: Problem
    likelihood: Likelihood
    scores: Array  # (n, q + m)
    judge: Callable[[Solved], float]

    def at(self, log_penalty: float, near: Point | None = None) -> Point:
        parts = self.problem.observed_components
        shape = self.problem.shape(parts, np.array([[[log_penalty]]]))
        left_out = (0, self.problem.spectrum.rank - shape.weight.size)
        kept = np.pad(shape.weight.ravel(), left_out)
        rest = np.pad(shape.rest.ravel(), left_out, constant_values=1.0)
        start = None if near is None else near.solved.eta
        solved = self.likelihood.solve(self.scores, kept, rest, start)
        return Point(self.judge(solved), log_penalty, kept, solved)

    def _grid(self) -> list[float]:
        """Return log penalties, falling, so that each fit can start from the last."""
        # The information is the working weights times d**2, so the grid moves with them.
        working = self.likelihood.working(self.at(np.inf).solved.eta)[1]
        z = self.problem.support.z * np.mean(working / self.likelihood.weights)
        support = self.problem.support._replace(z=z, saturated=True)
        return build_grid(replace(self.problem, support=support), 2.5).points[::-1, 0].tolist()

    def _polish(self, above: Point, dip: Point, below: Point) -> Point:
        from scipy.optimize import minimize_scalar

        with np.errstate(invalid="ignore"):  # an infeasible neighbour has the value inf
            found = minimize_scalar(
                lambda log_penalty: self.at(log_penalty, dip).value,
                bounds=(below.log_penalty, above.log_penalty),
                options={"xatol": 1e-6},
            )
        return self.at(float(found.x), dip)

    def search(self, track: Callable[[list[float]], Iterable[float]]) -> tuple[Point, bool]:
        """Return the best point, and whether it is at an end of the range."""
        (low,), (high,), _ = self.problem.domain
        if low == high:
            return self.at(low), False
        scan: list[Point] = []
        for log_penalty in track(self._grid()):
            scan.append(self.at(log_penalty, scan[-1] if scan else None))
        triples = zip(scan, scan[1:], scan[2:], strict=False)
        dips = [(a, b, c) for a, b, c in triples if b.value < a.value and b.value <= c.value]
        dips.sort(key=lambda triple: triple[1].value)
        best = min([*scan, *(self._polish(*dip) for dip in dips[:2])], key=lambda p: p.value)
        if high == np.inf and scan[0].value <= best.value + 1e-12 * abs(best.value):
            return self.at(np.inf, scan[0]), True
        return best, best is scan[0] or best is scan[-1]
