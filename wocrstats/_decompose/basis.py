"""The orthonormal basis of the predictors, and what can be estimated on it. It knows no response.

The basis has q unshrunk directions (the intercept, then any unpenalised columns) followed by
m components. A fit is a vector of q + m coordinates on it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from .._data.blocks import Block
from .._numeric import Array
from .scaling import Moments, Scaling, column_norms

_ESTIMABLE = 1e-6  # the share of a combination's length that may lie outside the rows' span


@dataclass(frozen=True)
class Unpenalized:
    """An orthonormal basis of the unpenalised columns, of rank r."""

    positions: Array  # (u,) which columns they are
    to_scores: Array  # (u, r) from their centred values to the basis
    overlap: Array  # (r, p) the other columns' coordinates on it

    @classmethod
    def none(cls, p: int) -> Unpenalized:
        return cls(np.zeros(0, dtype=int), np.zeros((0, 0)), np.zeros((0, p)))


@dataclass(frozen=True)
class Basis:
    """The decomposition Z = U diag(d) V' of the scaled predictors, without U."""

    moments: Moments
    unpenalized: Unpenalized
    d: Array  # (m,)
    # Factors whose product is V (p, m). Wide data keep two, since forming V would cost
    # more than the rest of the fit.
    direction_factors: tuple[Array, ...]
    method: str
    ties: Sequence[Array] = ()  # runs of components with equal d, which any rotation spans as well

    @property
    def scaling(self) -> Scaling:
        return self.moments.scaling

    @property
    def has_intercept(self) -> bool:
        return self.moments.scaling.has_intercept

    @property
    def n_unshrunk(self) -> int:
        """q: the intercept, plus the rank of the unpenalised columns."""
        return self.has_intercept + len(self.unpenalized.overlap)

    @cached_property
    def directions(self) -> Array:
        """V, of shape (p, m)."""
        first, *others = self.direction_factors
        return first @ others[0] if others else first

    def without_rows(self) -> Basis:
        """Return the basis with V formed, since a wide one's first factor is the data."""
        return replace(self, direction_factors=(self.directions,))

    @cached_property
    def multiplier(self) -> Array:
        return self.moments.multiplier()

    def _factors(self, count: int) -> tuple[Array, ...]:
        """Return V or its factors, whichever is quicker for so many rows."""
        return self.direction_factors if count < len(self.multiplier) else (self.directions,)

    def _scale_rows(self, X: Array) -> tuple[Array, Array]:
        """Return rows' scores on the unpenalised columns, and what is left of the others."""
        centred = X - self.moments.center
        fixed = centred[:, self.unpenalized.positions] @ self.unpenalized.to_scores
        if fixed.size:
            centred -= fixed @ self.unpenalized.overlap
        centred *= self.multiplier
        return fixed, self.moments.smoothed_rows(centred)

    def scores(self, X: Array) -> Array:
        """Return the rows' coordinates (k, q + m). Times root weights, training rows give U."""
        return self._scores(*self._scale_rows(X))

    def _scores(self, fixed: Array, scaled: Array) -> Array:
        level = np.full((len(scaled), int(self.has_intercept)), self._level_score)
        shrunk = reduce(np.matmul, self._factors(len(scaled)), scaled)
        shrunk /= self.d
        return np.hstack([level, fixed, shrunk])

    def outside(self, X: Array) -> Array:
        """Return the squared length (k,) of each scaled row outside the training rows' span."""
        if self.full_rank:
            return np.zeros(len(X))
        _, scaled = self._scale_rows(X)
        factors = self._factors(len(X))
        scaled -= reduce(np.matmul, [*factors, *(x.T for x in factors[::-1])], scaled)
        return np.einsum("ij,ij->i", scaled, scaled)

    def scores_and_outside(self, X: Array) -> tuple[Array, Array]:
        """Return both at the cost of the first. The second is a difference, so it has round-off."""
        fixed, scaled = self._scale_rows(X)
        scores = self._scores(fixed, scaled)
        if self.full_rank:
            return scores, np.zeros(len(X))
        inside = scores[:, self.n_unshrunk :] ** 2 @ self.d**2
        return scores, np.maximum(np.einsum("ij,ij->i", scaled, scaled) - inside, 0.0)

    @property
    def full_rank(self) -> bool:
        """Whether the shrunk columns have full rank."""
        return len(self.d) == np.count_nonzero(self.multiplier)

    @property
    def aliased(self) -> Array:
        """Flag (p,) the shrunk predictors that are combinations of others."""
        return (self.multiplier > 0) & (self._share_in_span < 1 - _ESTIMABLE**2)

    @cached_property
    def absorbed(self) -> Array:
        """Flag (1 + p,) the slopes of shrunk predictors that the unpenalised ones reproduce."""
        left = column_norms((self.directions * self.d).T)
        flags = left < _ESTIMABLE**1.5 * self.moments.norm * self.multiplier
        return np.append(np.zeros(int(self.has_intercept), dtype=bool), flags)

    @property
    def _share_in_span(self) -> Array:
        directions = self.moments.smoothed_slopes(self.directions)
        return np.einsum("ij,ij->i", directions, directions)

    # In what follows, `rows` (r, 1 + p) are linear combinations of the coefficients.

    @property
    def unshrunk_rows(self) -> Array:
        """The positions of the intercept and the unpenalised slopes among the coefficients."""
        first = int(self.has_intercept)
        return np.concatenate([np.arange(first), self.unpenalized.positions + first])

    @cached_property
    def _absent_rows(self) -> Array:
        """Flag (1 + p,) the coefficients of the predictors that are constant or left out."""
        flags = np.ones(len(self.multiplier) + self.has_intercept, dtype=bool)
        flags[-len(self.multiplier) :] = self.multiplier == 0
        flags[self.unshrunk_rows] = False
        return flags

    def selector(self, positions: Array) -> Array:
        """Return the rows that pick out these coefficients."""
        rows = np.zeros((len(positions), len(self.multiplier) + self.has_intercept))
        rows[np.arange(len(positions)), positions] = 1.0
        return rows

    def _on_centred_slopes(self, rows: Array) -> Array:
        if not self.has_intercept:
            return rows
        return rows[:, 1:] - rows[:, :1] * self.moments.center

    def on_scaled_slopes(self, rows: Array) -> Array:
        """Return each row's derivative (r, p) by the scaled slopes of the shrunk predictors."""
        slopes = self._on_centred_slopes(rows)
        own = slopes[:, self.unpenalized.positions] @ self.unpenalized.to_scores
        return self.moments.smoothed_rows(
            (slopes - own @ self.unpenalized.overlap) * self.multiplier
        )

    def beyond_span(self, rows: Array) -> Array:
        """Return the part (r, p) of that derivative about which the data say nothing."""
        scaled = self.on_scaled_slopes(rows)
        return scaled - scaled @ self.directions @ self.directions.T

    @cached_property
    def length_beyond_span(self) -> Array:
        """The length (1 + p,) of `beyond_span` for each coefficient by itself."""
        lengths = np.zeros(len(self.multiplier) + self.has_intercept)
        if not self.full_rank:
            share = 1 - self._share_in_span
            lengths[-len(share) :] = self.multiplier * np.sqrt(np.where(self.aliased, share, 0.0))
            own = self.beyond_span(self.selector(self.unshrunk_rows))
            lengths[self.unshrunk_rows] = column_norms(own.T)
        return lengths

    def _among_unshrunk(self, rows: Array) -> Array:
        """Return each row's part (r, u) along exact dependencies among the unpenalised moments."""
        norm = self.moments.norm[self.unpenalized.positions]
        axes = np.linalg.qr(self.unpenalized.to_scores * norm[:, None])[0]
        scaled = self._on_centred_slopes(rows)[:, self.unpenalized.positions] / norm
        return scaled - scaled @ axes @ axes.T

    def _size(self, rows: Array) -> Array:
        """Return the length (r,) of each row for predictors of length 1."""
        used = ~self._absent_rows[-len(self.multiplier) :]
        size = column_norms((self._on_centred_slopes(rows)[:, used] / self.moments.norm[used]).T)
        return np.hypot(size, rows[:, 0] * self._level_score * self.has_intercept)

    def _unidentified(self, rows: Array) -> Array:
        """Return a linear map of the rows that is zero for the estimable ones, on their `_size`."""
        parts = [self._among_unshrunk(rows)]
        if not self.full_rank:
            parts.append(self.beyond_span(rows) / self._scaled_norm)
        return np.hstack(parts)

    @cached_property
    def _scaled_norm(self) -> float:
        """A typical length of the scaled predictors that are combinations of others."""
        lengths = (self.moments.norm * self.multiplier)[self.aliased]
        return float(np.exp(np.log(lengths).mean())) if len(lengths) else 1.0

    @cached_property
    def separates_unshrunk(self) -> Array:
        """Flag the `unshrunk_rows` that no dependency among the unpenalised columns involves."""
        rows = self.selector(self.unshrunk_rows)
        return column_norms(self._among_unshrunk(rows).T) <= _ESTIMABLE * self._size(rows)

    def is_estimable(self, rows: Array | None = None) -> Array:
        """Flag the rows, or each coefficient, that least squares can estimate."""
        if rows is not None:
            within = column_norms(self._unidentified(rows).T) <= _ESTIMABLE * self._size(rows)
            return within & ~rows[:, self._absent_rows].any(axis=1)
        flags = np.zeros(len(self.multiplier) + self.has_intercept, dtype=bool)
        flags[-len(self.multiplier) :] = (self.multiplier > 0) & ~self.aliased
        doubtful = self.unshrunk_rows
        if not self.full_rank:
            doubtful = np.union1d(doubtful, np.flatnonzero(flags))
        flags[doubtful] = self.is_estimable(self.selector(doubtful))
        return flags

    def estimable_part(self, rows: Array) -> Array:
        """Return estimable combinations of the rows, which span all that there are."""
        rows = rows[~rows[:, self._absent_rows].any(axis=1)]
        whole = self.is_estimable(rows)
        if whole.all():
            return rows
        others = rows[~whole] / self._size(rows[~whole])[:, None]
        unseen = self._unidentified(others)
        values, axes = np.linalg.eigh(unseen @ unseen.T)
        return np.vstack([rows[whole], axes[:, values < _ESTIMABLE**2].T @ others])

    @property
    def _level_score(self) -> float:
        return self.moments.sum_weights**-0.5

    def times(self, X: Array, slopes: Array) -> Array:
        """Return the centred rows times slopes (p,) or (p, g). Centring avoids cancellation."""
        moments = self.moments
        if np.all(np.abs(moments.center) <= 100 * moments.sd):  # at most two digits are lost
            return X @ slopes - moments.center @ slopes
        pieces = Block(X, np.empty(len(X))).split()
        parts = [(piece.X - self.moments.center) @ slopes for piece in pieces]
        return np.concatenate([np.zeros((0, *slopes.shape[1:])), *parts])

    def from_scaled_slopes(self, scaled: Array) -> Array:
        """Map changes (p, k) in the scaled slopes to changes in all the coefficients."""
        slopes = self.multiplier[:, None] * self.moments.smoothed_slopes(scaled)
        slopes[self.unpenalized.positions] = -self.unpenalized.to_scores @ (
            self.unpenalized.overlap @ slopes
        )
        return self._with_level_change(slopes)

    def _with_level_change(self, slopes: Array) -> Array:
        if not self.has_intercept:
            return slopes
        return np.vstack([-self.moments.center @ slopes, slopes])

    def coefficient_map(self) -> Array:
        """Derivative of the coefficients, intercept first, by the q + m coordinates."""
        shrunk = self.from_scaled_slopes(self.directions / self.d)
        fixed = np.zeros((len(self.multiplier), len(self.unpenalized.overlap)))
        fixed[self.unpenalized.positions] = self.unpenalized.to_scores
        level = np.zeros((len(shrunk), int(self.has_intercept)))
        level[0] = self._level_score
        return np.hstack([level, self._with_level_change(fixed), shrunk])
