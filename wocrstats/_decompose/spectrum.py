"""The few numbers that tuning needs, for the observed response and for redrawn ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._numeric import Array


class Responses(NamedTuple):
    """A batch of b responses, each reduced to its coordinates on the components."""

    gamma: Array  # (b, m)
    rss0: Array  # (b,)
    resid: Array | None = None  # (b, n); read only by criteria that work row by row

    def take(self, which: Array | slice) -> Responses:
        resid = None if self.resid is None else self.resid[which]
        return Responses(self.gamma[which], self.rss0[which], resid)


@dataclass(frozen=True)
class Spectrum:
    """The singular values of the predictors and the response's coordinates on them."""

    nobs: int
    n_fixed: int  # the intercept, plus the rank of the unpenalised columns
    d: Array  # (m,)
    gamma: Array  # (m,)
    rss0: float  # the least-squares residual sum of squares
    # Rows that repeat another, response and all, if they make up most of the residual DF.
    # They fit exactly, and so pass for evidence that there is no noise.
    repeats: int = 0

    @property
    def rank(self) -> int:
        return len(self.d)

    @property
    def df_least_squares(self) -> int:
        """Residual degrees of freedom with every weight at 1."""
        return self.nobs - self.n_fixed - self.rank

    @property
    def is_crowded(self) -> bool:
        """Whether there are so many components that GCV and BIC drift toward interpolation."""
        return self.rank > self.nobs / 5

    def without_repeats(self) -> Spectrum:
        spare = self.df_least_squares > self.repeats
        return replace(self, nobs=self.nobs - self.repeats, rss0=self.rss0 * spare, repeats=0)

    @property
    def total(self) -> float:
        """Residual sum of squares with every weight at 0."""
        return self.rss0 + float(self.gamma @ self.gamma)

    @property
    def observed(self) -> Responses:
        return Responses(self.gamma[None], np.array([self.rss0]))
