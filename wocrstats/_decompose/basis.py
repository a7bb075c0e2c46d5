"""The orthonormal basis of a model, and the maps between it, rows and coefficients.

The basis has q unshrunk directions (the intercept, then any unpenalised columns) followed by
m components. A fit is a vector of q + m coordinates on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._numeric import Array
from .blocks import Block
from .scaling import Moments, column_norms
from .spectrum import Spectrum

_ESTIMABLE = 1e-6  # the share of a combination's length that may lie outside the rows' span


@dataclass(frozen=True)
class Unpenalized:
    """An orthonormal basis of the unpenalised columns, of rank r."""

    positions: Array  # (u,) which columns they are
    to_scores: Array  # (u, r) from their centred values to the basis
    overlap: Array  # (r, p) the other columns' coordinates on it
    gamma: Array  # (r,) the response's

    @classmethod
    def none(cls, p: int) -> Unpenalized:
        return cls(np.zeros(0, dtype=int), np.zeros((0, 0)), np.zeros((0, p)), np.zeros(0))


@dataclass(frozen=True)
class Basis:
    """The decomposition Z = U diag(d) V' of the scaled predictors, without U."""

    columns: Moments
    unshrunk: Unpenalized
    principal: Spectrum
    # Factors whose product is V (p, m). Wide data keep two, since forming V would cost
    # more than the rest of the fit.
    direction_factors: tuple[Array, ...]
    method: str
    rotation: Array | None = None  # (k, k) orthogonal, applied to the leading components

    @cached_property
    def directions(self) -> Array:
        """V, of shape (p, m)."""
        first, *others = self.direction_factors
        return first @ others[0] if others else first

    def without_rows(self) -> Basis:
        """Return the basis with V formed, since a wide one's first factor is the data."""
        return replace(self, direction_factors=(self.directions,))

    def unrotated(self) -> Basis:
        return self if self.rotation is None else replace(self, rotation=None)

    @cached_property
    def multiplier(self) -> Array:
        return self.columns.multiplier()

    @cached_property
    def spectrum(self) -> Spectrum:
        """The spectrum of the components that get weights: the rotated ones, if any are."""
        if self.rotation is None:
            return self.principal
        d, k = self.principal.d.copy(), len(self.rotation)
        d[:k] = np.sqrt(d[:k] ** 2 @ self.rotation**2)
        return replace(self.principal, d=d, gamma=self._rotate(self.principal.gamma))

    def _rotate(self, values: Array, back: bool = False) -> Array:
        """Rotate along the last axis."""
        if self.rotation is None:
            return values
        k, turn = len(self.rotation), self.rotation.T if back else self.rotation
        return np.concatenate([values[..., :k] @ turn, values[..., k:]], axis=-1)

    @property
    def loadings(self) -> Array:
        """Unit vectors (p, m): how the scaled predictors load on each component."""
        return self._rotate(self.directions * self.principal.d) / self.spectrum.d

    def _scale_rows(self, X: Array) -> tuple[Array, Array]:
        """Return rows' scores on the unpenalised columns, and what is left of the others."""
        centred = X - self.columns.center
        fixed = centred[:, self.unshrunk.positions] @ self.unshrunk.to_scores
        if fixed.size:
            centred -= fixed @ self.unshrunk.overlap
        centred *= self.multiplier
        return fixed, centred

    def scores(self, X: Array) -> Array:
        """Return the rows' coordinates (k, q + m). Times root weights, training rows give U."""
        fixed, scaled = self._scale_rows(X)
        level = np.full((len(X), int(self.columns.scaling.has_intercept)), self._level_score)
        return np.hstack([level, fixed, self._rotate(scaled @ self.directions / self.principal.d)])

    def outside(self, X: Array) -> Array:
        """Return the squared length (k,) of each scaled row outside the training rows' span."""
        if self.estimable:
            return np.zeros(len(X))
        _, scaled = self._scale_rows(X)
        scaled -= scaled @ self.directions @ self.directions.T
        return np.einsum("ij,ij->i", scaled, scaled)

    @cached_property
    def implicit_constant(self) -> Array | None:
        """The unit vector (q + m,) of a constant, if the columns span one, as dummies can."""
        columns = self.columns
        if columns.means is None or self.principal.df_least_squares == 0:
            return None
        unit = self.scores(columns.means[None])[0] * columns.sum_weights**0.5
        return unit if 1 - unit @ unit < 1e-10 else None

    @property
    def has_constant(self) -> bool:
        return self.columns.scaling.has_intercept or self.implicit_constant is not None

    @property
    def total(self) -> float:
        """The response's sum of squares: about its mean if there is a constant, else about 0."""
        if (unit := self.implicit_constant) is None:
            return float(self.columns.y_norm) ** 2
        gamma = np.concatenate([self.unshrunk.gamma, self.spectrum.gamma])
        return self.spectrum.rss0 + float(
            np.sum((gamma - unit * (unit @ gamma) / (unit @ unit)) ** 2)
        )

    def df_model(self, edf: float) -> float:
        """Add the unpenalised columns to the components' DF, and leave out any constant."""
        return max(edf + self.spectrum.n_fixed - self.has_constant, 0.0)

    @property
    def estimable(self) -> bool:
        """Whether the shrunk columns have full rank."""
        return self.principal.rank == np.count_nonzero(self.multiplier)

    @property
    def aliased(self) -> Array:
        """Flag (p,) the shrunk predictors that are combinations of others."""
        length = np.einsum("ij,ij->i", self.directions, self.directions)
        return (self.multiplier > 0) & (length < 1 - _ESTIMABLE**2)

    # In what follows, `rows` (r, 1 + p) are linear combinations of the coefficients.

    @property
    def unshrunk_rows(self) -> Array:
        """The positions of the intercept and the unpenalised slopes among the coefficients."""
        first = int(self.columns.scaling.has_intercept)
        return np.concatenate([np.arange(first), self.unshrunk.positions + first])

    @cached_property
    def _absent_rows(self) -> Array:
        """Flag (1 + p,) the coefficients of the predictors that are constant or left out."""
        flags = np.ones(len(self.multiplier) + self.columns.scaling.has_intercept, dtype=bool)
        flags[-len(self.multiplier) :] = self.multiplier == 0
        flags[self.unshrunk_rows] = False
        return flags

    def selector(self, positions: Array) -> Array:
        """Return the rows that pick out these coefficients."""
        rows = np.zeros((len(positions), len(self.multiplier) + self.columns.scaling.has_intercept))
        rows[np.arange(len(positions)), positions] = 1.0
        return rows

    def _on_centred_slopes(self, rows: Array) -> Array:
        if not self.columns.scaling.has_intercept:
            return rows
        return rows[:, 1:] - rows[:, :1] * self.columns.center

    def on_scaled_slopes(self, rows: Array) -> Array:
        """Return each row's derivative (r, p) by the scaled slopes of the shrunk predictors."""
        slopes = self._on_centred_slopes(rows)
        own = slopes[:, self.unshrunk.positions] @ self.unshrunk.to_scores
        return (slopes - own @ self.unshrunk.overlap) * self.multiplier

    def beyond_span(self, rows: Array) -> Array:
        """Return the part (r, p) of that derivative about which the data say nothing."""
        scaled = self.on_scaled_slopes(rows)
        return scaled - scaled @ self.directions @ self.directions.T

    @cached_property
    def length_beyond_span(self) -> Array:
        """The length (1 + p,) of `beyond_span` for each coefficient by itself."""
        lengths = np.zeros(len(self.multiplier) + self.columns.scaling.has_intercept)
        if not self.estimable:
            share = 1 - np.einsum("ij,ij->i", self.directions, self.directions)
            lengths[-len(share) :] = self.multiplier * np.sqrt(np.where(self.aliased, share, 0.0))
            own = self.beyond_span(self.selector(self.unshrunk_rows))
            lengths[self.unshrunk_rows] = column_norms(own.T)
        return lengths

    def _among_unshrunk(self, rows: Array) -> Array:
        """Return each row's part (r, u) along exact dependencies among the unpenalised columns."""
        norm = self.columns.norm[self.unshrunk.positions]
        axes = np.linalg.qr(self.unshrunk.to_scores * norm[:, None])[0]
        scaled = self._on_centred_slopes(rows)[:, self.unshrunk.positions] / norm
        return scaled - scaled @ axes @ axes.T

    def _size(self, rows: Array) -> Array:
        """Return the length (r,) of each row for predictors of length 1."""
        used = ~self._absent_rows[-len(self.multiplier) :]
        size = column_norms((self._on_centred_slopes(rows)[:, used] / self.columns.norm[used]).T)
        return np.hypot(size, rows[:, 0] * self._level_score * self.columns.scaling.has_intercept)

    def _unidentified(self, rows: Array) -> Array:
        """Return a linear map of the rows that is zero for the estimable ones, on their `_size`."""
        parts = [self._among_unshrunk(rows)]
        if not self.estimable:
            parts.append(self.beyond_span(rows) / self._scaled_norm)
        return np.hstack(parts)

    @cached_property
    def _scaled_norm(self) -> float:
        """A typical length of the scaled predictors that are combinations of others."""
        lengths = (self.columns.norm * self.multiplier)[self.aliased]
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
        flags = np.zeros(len(self.multiplier) + self.columns.scaling.has_intercept, dtype=bool)
        flags[-len(self.multiplier) :] = (self.multiplier > 0) & ~self.aliased
        doubtful = (
            self.unshrunk_rows
            if self.estimable
            else np.union1d(self.unshrunk_rows, np.flatnonzero(flags))
        )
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
        return self.columns.sum_weights**-0.5

    def slopes(self, coordinates: Array) -> Array:
        """Return the slopes (p,), in the data's units, of a fit with these m coordinates."""
        scaled = self._rotate(coordinates, back=True) / self.principal.d
        for factor in reversed(self.direction_factors):
            scaled = factor @ scaled
        slopes = self.multiplier * scaled
        rest = self.unshrunk.gamma - self.unshrunk.overlap @ slopes
        slopes[self.unshrunk.positions] = self.unshrunk.to_scores @ rest
        return slopes

    def with_intercept(self, slopes: Array) -> Array:
        """Return all the coefficients (1 + p,) of the fit with these slopes."""
        if not self.columns.scaling.has_intercept:
            return slopes
        return np.concatenate([[self.columns.y_center - self.columns.center @ slopes], slopes])

    def predict(self, X: Array, slopes: Array) -> Array:
        """Return the fit at each row. Centring first keeps large offsets from cancelling."""
        pieces = Block(X, np.empty(len(X))).split()
        parts = [(piece.X - self.columns.center) @ slopes for piece in pieces]
        return self.columns.y_center + np.concatenate([np.zeros(0), *parts])

    def from_scaled_slopes(self, scaled: Array) -> Array:
        """Map changes (p, k) in the scaled slopes to changes in all the coefficients."""
        slopes = self.multiplier[:, None] * scaled
        slopes[self.unshrunk.positions] = -self.unshrunk.to_scores @ (
            self.unshrunk.overlap @ slopes
        )
        return self._with_level_change(slopes)

    def _with_level_change(self, slopes: Array) -> Array:
        if not self.columns.scaling.has_intercept:
            return slopes
        return np.vstack([-self.columns.center @ slopes, slopes])

    @cached_property
    def coefficient_map(self) -> Array:
        """Derivative of the coefficients, intercept first, by the q + m coordinates."""
        shrunk = self.from_scaled_slopes(self._rotate(self.directions / self.principal.d))
        fixed = np.zeros((len(self.multiplier), len(self.unshrunk.gamma)))
        fixed[self.unshrunk.positions] = self.unshrunk.to_scores
        level = np.zeros((len(shrunk), int(self.columns.scaling.has_intercept)))
        level[0] = self._level_score
        return np.hstack([level, self._with_level_change(fixed), shrunk])

    def least_squares_rows(self, block: Block) -> tuple[Array, Array]:
        """Return training rows' orthonormal scores (k, q + m) and least-squares residuals."""
        root = block.root_weights
        scores = self.scores(block.X) * root[:, None]
        if self.spectrum.df_least_squares == 0:
            return scores, np.zeros(len(root))
        gamma = np.concatenate([self.unshrunk.gamma, self.spectrum.gamma])
        fitted = scores[:, scores.shape[1] - len(gamma) :] @ gamma
        return scores, root * (block.y - self.columns.y_center) - fitted
