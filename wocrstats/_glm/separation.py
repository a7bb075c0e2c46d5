"""Rows that the unpenalised columns fit perfectly, as those of a level with no events.

That level's estimate is infinite, and the other estimates tend to those of the remaining rows: the
limiting model of Geyer (2009). Moving these rows' responses just off the edge keeps it all finite.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from .._decompose.spectrum import Spectrum
from .._inference.estimates import Estimates, combine, unit_rows
from .._numeric import Array
from .irls import Likelihood, mean_of
from .loss import Loss

_INSET = 1e-6  # of the way to the mean response. The other estimates are off by about as much.
_FAR = 3.0  # on the link's scale; a finite edge, as that of a binomial's log link, is nearer


def in_the_limit(likelihood: Likelihood, spectrum: Spectrum, X: Array) -> Likelihood:
    """Return the likelihood, with any such rows moved and flagged."""
    y, at_edge = likelihood.y, np.isin(likelihood.y, likelihood.mean_range)
    if spectrum.n_unshrunk == spectrum.basis.has_intercept or not at_edge.any():
        return likelihood
    solved = likelihood.solve(spectrum.scores(X)[:, : spectrum.n_unshrunk])
    inset = _INSET * (np.average(y, weights=likelihood.weights) - y)
    reached = np.abs(mean_of(likelihood.family, solved.eta) - y) < np.abs(inset)
    reached &= at_edge & (np.abs(solved.eta) > _FAR)
    if not reached.any() or len(np.unique(y[~reached])) < 2:
        return likelihood
    # A strong covariate also brings rows near the edge, but leaves no direction to them alone.
    moves = np.abs(solved.scores @ _unseen(solved.scores[~reached]))
    reached &= moves.max(axis=1, initial=0.0) > 1e-7 * np.abs(solved.scores).max()
    moved = replace(likelihood, y=y + reached * inset, limiting=reached)
    return moved if reached.any() else likelihood


def _unseen(rows: Array) -> Array:
    """Return an orthonormal basis (q, r) of the directions that move none of these rows (n, q)."""
    return null_space(np.linalg.qr(rows, "r"), 1e-9)


def unbounded_directions(likelihood: Loss, spectrum: Spectrum, scores: Array) -> Array | None:
    """Return the directions (1 + p, r) along which the coefficients go to infinity."""
    if likelihood.limiting is None:
        return None
    q = spectrum.n_unshrunk
    return spectrum.coefficient_map[:, :q] @ _unseen(scores[~likelihood.limiting, :q])


class Limited(Estimates):
    """Estimates that give NaN for each combination that separation makes infinite."""

    def __init__(self, inner: Estimates, directions: Array) -> None:
        self.inner, self.directions = inner, directions
        self.name, self.spectrum, self.label = inner.name, inner.spectrum, inner.label
        self.df, self.df_denom, self.robust = inner.df, inner.df_denom, inner.robust
        self.is_projected = inner.is_projected

    def _along(self, rows: Array | None) -> Array:
        """Return each combination's movement (r, directions), relative to its unshrunk part."""
        unshrunk = self.spectrum.coefficient_map[:, : self.spectrum.n_unshrunk]
        sizes = unit_rows(unshrunk)[1] if rows is None else np.abs(rows) @ unit_rows(unshrunk)[1]
        return combine(rows, self.directions) / np.where(sizes > 0, sizes, 1.0)[:, None]

    def is_infinite(self, rows: Array | None = None) -> Array:
        return np.abs(self._along(rows)).max(axis=1) > 1e-7

    def _masked(self, values: Array, rows: Array | None) -> Array:
        return np.where(self.is_infinite(rows), np.nan, values.T).T

    def values(self, rows: Array | None = None) -> Array:
        return self._masked(self.inner.values(rows), rows)

    def covariance(self, rows: Array | None = None) -> Array:
        return self._masked(self._masked(self.inner.covariance(rows), rows).T, rows)

    @property
    def bse(self) -> Array:
        return self.errors()

    def errors(self, rows: Array | None = None) -> Array:
        return self._masked(self.inner.errors(rows), rows)

    def pvalues(self, rows: Array | None = None, nulls: Array | float = 0.0) -> Array:
        return self._masked(self.inner.pvalues(rows, nulls), rows)

    def interval(self, alpha: float, rows: Array | None = None) -> Array:
        return self._masked(self.inner.interval(alpha, rows), rows)

    def df_of(self, rows: Array | None = None) -> Array | float:
        return self.inner.df_of(rows)

    def joint_law(self, rows: Array, count: int) -> tuple[float, float] | None:
        return self.inner.joint_law(rows, count)

    def obstacle(self, rows: Array) -> str:
        if not self.is_infinite(rows).any():
            return self.inner.obstacle(rows)
        return (
            "This effect has no finite estimate: it fits some rows perfectly, as that of a level "
            "with no events does. Merge the level with another, or let it be shrunk."
        )

    def wald(self, rows: Array, nulls: Array) -> tuple[float, int]:
        is_finite = not self.is_infinite(rows).any()
        return self.inner.wald(rows, nulls) if is_finite else super().wald(rows, nulls)

    def testable_part(self, rows: Array) -> Array:
        """Return none of a term that has an infinite part, whose test would miss the most."""
        return rows[:0] if self.is_infinite(rows).any() else self.inner.testable_part(rows)
