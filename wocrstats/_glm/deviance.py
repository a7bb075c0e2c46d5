"""A criterion of the deviance as an objective, with a full fit at each point."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._numeric import TINY, Array
from .._progress import tracker
from .._tuning.criteria import Candidate, CriterionValue
from .._tuning.objective import Grid
from .._tuning.spectral import CurveObjective
from .irls import Likelihood, Solved

_COARSENESS = 2.5  # of the grid, since each point costs a fit
_CANONICAL = 1e-7  # observed and expected information this close differ only by round-off


@dataclass
class DevianceObjective(CurveObjective):
    """The weights become a penalty (1 - w) / w on each component's coordinate."""

    likelihood: Likelihood
    scores: Array  # (n, q + m)
    starts: dict[float, Array] = field(default_factory=dict)  # coordinates, by log(lambda)

    exact_gradient = True

    @property
    def count(self) -> int:
        return 1

    def take(self, which: Array | slice) -> DevianceObjective:
        return self

    def _padded(self, theta: Array) -> tuple[Array, Array]:
        weight, rest, _ = self.weights(theta[None, None])
        left_out = (0, self.spectrum.rank - weight.size)
        return np.pad(weight.ravel(), left_out), np.pad(rest.ravel(), left_out, constant_values=1.0)

    def solve(self, theta: Array) -> tuple[Array, Solved]:
        """Return the filter factors and the fit at one point, starting from the nearest so far."""
        (filters, rest), start = self._padded(theta), None
        if self.starts:
            nearest = min(self.starts, key=lambda known: abs(known - np.clip(theta[0], -700, 700)))
            start = self.scores @ self.starts[nearest] + self.likelihood.offset
        solved = self.likelihood.solve(self.scores, filters, rest, start)
        if solved.converged or not self.starts:
            self.starts[float(np.clip(theta[0], -700, 700))] = solved.coordinates
        return filters, solved

    def judge(self, solved: Solved, extra_df: float = 0.0) -> CriterionValue:
        spectrum, loss = self.spectrum, max(solved.deviance, TINY)
        size = solved.df + extra_df - spectrum.n_fixed
        df_resid = spectrum.nobs - self.df_offset - size
        if self.criterion.likelihood:
            loss, size = loss + solved.penalty, solved.log_det
        assert self.criterion.formula is not None
        sums = np.array(loss), np.array(size), np.array(df_resid)
        with np.errstate(all="ignore"):
            return self.criterion.formula(
                Candidate(*sums, spectrum.nobs, spectrum.n_fixed, spectrum.rank)
            )

    def value_of(self, solved: Solved, extra_df: float = 0.0) -> float:
        value = float(self.judge(solved, extra_df).value)
        return np.inf if np.isnan(value) else value

    def _slope(self, solved: Solved) -> float:
        """Differentiate ridge's criterion by log(lambda), through the fit's normal equations.

        With the penalty S, the information I and P = (I + S)^-1, dS is S and P S is 1 - P I.
        """
        X, P, eye = self.scores, solved.posterior, np.eye(len(solved.posterior))
        z, weights = self.likelihood.working(solved.eta)
        observed, weight_slope = self.likelihood.weight_slopes(solved.eta)
        lost = eye - P @ solved.information
        move = -lost @ solved.coordinates
        if np.abs(observed - weights).max() > _CANONICAL * weights.max():
            move = np.linalg.solve(eye + P @ (X.T * (observed - weights)) @ X, move)
        d_eta, score = X @ move, self.judge(solved)
        if self.criterion.likelihood:
            d_loss, inner = solved.penalty, P
            d_size = -(solved.df - self.spectrum.n_fixed)
        else:
            d_loss, inner = (
                -2 * (weights * (z + self.likelihood.offset - solved.eta)) @ d_eta,
                lost @ P,
            )
            d_size = -np.sum(lost * (eye - lost).T)
        d_size += (weight_slope * d_eta) @ np.einsum("ij,ij->i", X @ inner, X)
        return float(score.by_loss * d_loss + score.by_size * d_size)

    def _values(self, theta: Array) -> Array:
        return self._gradient(theta, [])[0]

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        points = theta.reshape(-1, theta.shape[-1])
        values, slopes = np.empty(len(points)), np.empty((len(points), len(which)))
        order = np.argsort(-points[:, 0])  # each fit starts from a more shrunken one
        for i in tracker("tuning")(list(order)):
            solved = self.solve(points[i])[1]
            values[i] = self.value_of(solved)
            if which:
                slopes[i] = self._slope(solved)
        return values.reshape(theta.shape[:2]), slopes.reshape(*theta.shape[:2], len(which))

    @cached_property
    def _scan(self) -> Grid:
        # The information is the working weights times d**2, so the grid moves with them.
        working = self.likelihood.working(self.solve(np.array([np.inf]))[1].eta)[1]
        z = self.support.z * np.mean(working / self.likelihood.weights)
        moved = replace(self, support=self.support._replace(z=z, saturated=True))
        return CurveObjective.grid(moved, _COARSENESS)

    def grid(
        self, coarseness: float = 1.0, cells: int | None = None, extra_rows: Array | None = None
    ) -> Grid:
        return self._scan
