"""Ridge by REML as a mixed model: its variances, their information, and their shares' intervals.

A penalty lambda gives its columns' slopes the variance sigma**2 / lambda (Patterson and Thompson
1971). In every array of them the residual variance comes last.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import chdtri

from .._decompose.spectrum import Spectrum
from .._numeric import TINY, Array
from .._progress import tracker
from .._tuning.group_solutions import GroupFactor, Solution, solution_at

_LEAST_SHARE = 1e-5  # stands for 0
_TOLERANCE = 1e-3  # of an interval's end, in standard errors and in -2 log-likelihood


@dataclass(frozen=True, eq=False)
class MixedModel:
    """The model at given penalties, each of them finite and positive."""

    spectrum: Spectrum
    groups: Sequence[Array]  # the columns of each; together they are all that are shrunk
    penalties: Array  # (groups,)
    scale: float | None = None  # the residual variance, if it is known

    @cached_property
    def factor(self) -> GroupFactor:
        return GroupFactor.of(self.spectrum, self.groups)

    @cached_property
    def solution(self) -> Solution:
        return solution_at(self.factor, self.penalties, self.spectrum.gamma, True)

    @property
    def contrasts(self) -> int:
        return self.spectrum.nobs - self.spectrum.n_unshrunk

    @property
    def noise(self) -> float:
        """The residual variance."""
        return self.scale or (self.spectrum.rss0 + self.solution.loss(True)) / self.contrasts

    @cached_property
    def information(self) -> Array:
        """REML's expected information in the logs of the variances that are estimated."""
        traces, edf = self.solution.traces, self.solution.edf
        if self.scale is not None:
            return traces / 2
        cross = edf - traces.sum(axis=0)
        return (
            np.block([[traces, cross[:, None]], [cross, self.contrasts - np.sum(edf + cross)]]) / 2
        )

    @cached_property
    def _correlations(self) -> tuple[Array, Array, Array]:
        size = np.sqrt(np.abs(self.information.diagonal())) + TINY**0.5
        values, axes = np.linalg.eigh(self.information / size / size[:, None])
        return size, values, axes

    @property
    def confounded(self) -> Array:
        """Flag the variances of which some combination has no information."""
        size, values, axes = self._correlations
        return np.abs(axes[:, values < 1e-8]).max(axis=1, initial=0.0) > 0.01

    @cached_property
    def cov(self) -> Array:
        """The inverse of the information."""
        size, values, axes = self._correlations
        return axes / np.maximum(values, 1e-14) @ axes.T / size / size[:, None]

    def shares(self, sizes: Array) -> Array:
        """Return each variance's share, where `sizes` (groups,) are the mean diagonals of Z Z'."""
        parts = np.append(sizes / self.penalties, 1.0)
        return parts / parts.sum()

    def share_intervals(self, sizes: Array, alpha: float) -> Array:
        """Return each share's range (groups + 1, 2) over the restricted likelihood's region."""
        from scipy.optimize import minimize

        estimate, critical = self.shares(sizes), chdtri(1, alpha)
        floor = np.minimum(_LEAST_SHARE, estimate / 10)
        slopes = np.diag(estimate) - np.outer(estimate, estimate)
        cov = slopes @ self.cov @ slopes
        # Moves are in standard errors along the principal axes, of which the last has no length.
        values, axes = np.linalg.eigh(cov)
        axes = (axes * np.sqrt(np.clip(values, 0.0, 1.0)))[:, 1:]

        @cache
        def criterion(move: tuple[float, ...]) -> tuple[float, Array]:
            shares = np.maximum(estimate + axes @ move, floor)
            penalties = sizes * shares[-1] / shares[:-1]
            at = (
                solution_at(self.factor, penalties, self.spectrum.gamma, True)
                if any(move)
                else self.solution
            )
            loss, (d_loss, d_size) = self.spectrum.rss0 + at.loss(True), at.derivatives(True)
            by_log = self.contrasts * d_loss / loss + d_size
            slope = np.append(-by_log, by_log.sum()) / shares
            return self.contrasts * np.log(loss) + at.log_det, slope @ axes

        limit = criterion((0.0,) * len(sizes))[0] + critical
        lengths = np.linalg.norm(axes, axis=1)
        rules = [
            {
                "type": "ineq",
                "fun": lambda x: limit - criterion(tuple(x))[0],
                "jac": lambda x: -criterion(tuple(x))[1],
            },
            {
                "type": "ineq",
                "fun": lambda x: (estimate + axes @ x - floor) / lengths,
                "jac": lambda x: axes / lengths[:, None],
            },
        ]

        def end(which: int, side: int) -> float:
            toward = side * axes[which] / lengths[which]
            start = toward * critical**0.5
            fall = np.maximum(-axes @ start, TINY)  # of each share, which must stay positive
            start *= min(1.0, 0.9 * np.min(estimate / fall))
            found = minimize(
                lambda x: (-2 * critical**0.5 * toward @ x, -2 * critical**0.5 * toward),
                start, jac=True, method="SLSQP", constraints=rules, tol=_TOLERANCE,
            )  # fmt: skip
            shares = estimate + axes @ found.x
            shares = np.where(shares < 2 * floor, 0.0, shares)
            return shares[which] / shares.sum() if found.success else np.nan

        count = len(sizes) + (len(sizes) > 1)  # a lone share's complement is the residual's
        ends = np.array([[end(k, -1), end(k, 1)] for k in tracker("shares")(range(count))])
        return ends if len(sizes) > 1 else np.vstack([ends, 1 - ends[:, ::-1]])
