"""A response's coordinates gamma = U'y on the singular vectors, and the map to coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from .._data.blocks import Block
from .._numeric import EPS, Array
from ..exceptions import DataError
from .basis import Basis

_CROWDED = 5  # rows for each component, under which GCV often ends near interpolation
_SPANNED = 1e-10  # a unit vector's squared distance from a span that holds it, after round-off


class Responses(NamedTuple):
    """A batch of b responses, observed or redrawn, each reduced to its coordinates."""

    gamma: Array  # (b, m)
    rss0: Array  # (b,)
    resid: Array | None = None  # (b, n); read only by criteria that work row by row

    def take(self, which: Array | slice) -> Responses:
        resid = None if self.resid is None else self.resid[which]
        return Responses(self.gamma[which], self.rss0[which], resid)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One response's coordinates, with the components' signs chosen to make them positive."""

    basis: Basis
    nobs: int
    d: Array  # (m,)
    gamma: Array  # (m,) none is negative
    rss0: float  # the least-squares residual sum of squares
    y_center: float
    y_norm: float
    gamma_fixed: Array  # (r,)
    # From the basis's components to these: in turn, some positions and their rotation or signs.
    turns: tuple[tuple[Array | slice, Array], ...] = ()
    unrotated: Spectrum | None = None  # if the last turn is a varimax rotation
    # Rows that repeat another, response and all, if they make up most of the residual DF.
    # They fit exactly, and so pass for evidence that there is no noise.
    repeats: int = 0

    @property
    def n_unshrunk(self) -> int:
        return self.basis.n_unshrunk

    @property
    def rank(self) -> int:
        return len(self.d)

    @property
    def df_least_squares(self) -> int:
        """Residual degrees of freedom with every weight at 1."""
        return self.nobs - self.n_unshrunk - self.rank - self.basis.scaling.has_baseline

    @property
    def is_crowded(self) -> bool:
        """Whether there are so many components that GCV and BIC drift toward interpolation."""
        return self.rank > self.nobs / _CROWDED

    @property
    def total(self) -> float:
        """Residual sum of squares with every weight at 0."""
        return self.rss0 + float(self.gamma @ self.gamma)

    @property
    def y_round_off(self) -> float:
        """A residual sum of squares this small cannot be told from zero."""
        return _round_off(self.basis, self.y_center, self.y_norm)

    @property
    def is_exact(self) -> bool:
        """Whether the predictors give the response to within round-off, with rows to spare."""
        floor = max(2 * self.y_round_off, 1e-22 * self.total)
        return self.df_least_squares > self.repeats and self.rss0 <= floor

    @property
    def is_constant(self) -> bool:
        """Whether the response is its centre in every row, but for round-off."""
        return self.y_norm <= 2 * EPS * abs(self.y_center) * self.basis.moments.sum_weights**0.5

    @property
    def observed(self) -> Responses:
        return Responses(self.gamma[None], np.array([self.rss0]))

    @property
    def principal(self) -> Spectrum:
        """The spectrum on the singular directions themselves."""
        return self.unrotated or self

    @property
    def rotation(self) -> Array | None:
        return None if self.unrotated is None else self.turns[-1][1]

    def rotated(self, rotation: Array) -> Spectrum:
        """Return the spectrum with its leading components rotated by this orthogonal (k, k)."""
        d, gamma, first = self.d.copy(), self.gamma.copy(), slice(len(rotation))
        d[first], gamma[first] = np.sqrt(d[first] ** 2 @ rotation**2), gamma[first] @ rotation
        return replace(
            self, d=d, gamma=gamma, turns=(*self.turns, (first, rotation)), unrotated=self
        )

    def without_repeats(self) -> Spectrum:
        if not self.repeats:
            return self
        has_resid = self.df_least_squares > self.repeats
        return replace(self, nobs=self.nobs - self.repeats, rss0=self.rss0 * has_resid, repeats=0)

    def without_rows(self) -> Spectrum:
        spectrum = replace(self.principal, basis=self.basis.without_rows())
        return spectrum if self.rotation is None else spectrum.rotated(self.rotation)

    def _turn(self, values: Array) -> Array:
        """Turn the last m columns, in place, from the basis's components to these."""
        last = values[..., -self.rank :]
        for at, turn in self.turns:
            last[..., at] = last[..., at] * turn if turn.ndim == 1 else last[..., at] @ turn
        return values

    @cached_property
    def directions(self) -> Array:
        """V (p, m), before any varimax rotation."""
        return self.principal._turn(self.basis.directions.copy())

    @property
    def loadings(self) -> Array:
        """Unit vectors (p, m): how the scaled predictors load on each component."""
        return self._turn(self.basis.directions * self.basis.d) / self.d

    def scores(self, X: Array) -> Array:
        """Return the rows' coordinates (k, q + m). Times root weights, training rows give U."""
        return self._turn(self.basis.scores(X))

    def scores_and_outside(self, X: Array) -> tuple[Array, Array]:
        """Return those, and each scaled row's squared length (k,) outside the training span."""
        scores, outside = self.basis.scores_and_outside(X)
        return self._turn(scores), outside

    @cached_property
    def coefficient_map(self) -> Array:
        """Derivative of the coefficients, intercept first, by the q + m coordinates."""
        return self._turn(self.basis.coefficient_map())

    def unturn(self, coordinates: Array) -> Array:
        """Return coordinates (m,) or (m, g) on the basis's own components."""
        found = coordinates.copy()
        for at, turn in reversed(self.turns):
            found[at] = (turn * found[at].T).T if turn.ndim == 1 else turn @ found[at]
        return found

    def slopes(self, coordinates: Array) -> Array:
        """Return the slopes (p,), in the data's units, of a fit with these m coordinates."""
        basis, scaled = self.basis, self.unturn(coordinates) / self.basis.d
        for factor in reversed(basis.direction_factors):
            scaled = factor @ scaled
        slopes, fixed = basis.multiplier * basis.moments.smoothed_slopes(scaled), basis.unpenalized
        slopes[fixed.positions] = fixed.to_scores @ (self.gamma_fixed - fixed.overlap @ slopes)
        return slopes

    def scores_times(self, X: Array, coordinates: Array) -> Array:
        """Return the rows' scores times coordinates (q + m, g), in the quicker order."""
        basis, first = self.basis, int(self.basis.has_intercept)
        if len(X) <= coordinates.shape[1]:
            return self.scores(X) @ coordinates
        scaled = self.unturn(coordinates[self.n_unshrunk :]) / basis.d[:, None]
        for factor in reversed(basis.direction_factors):
            scaled = factor @ scaled
        slopes, fixed = basis.from_scaled_slopes(scaled)[first:], basis.unpenalized
        slopes[fixed.positions] += fixed.to_scores @ coordinates[first : self.n_unshrunk]
        return basis.times(X, slopes) + first * coordinates[0] / basis.moments.sum_weights**0.5

    def with_intercept(self, slopes: Array) -> Array:
        """Return all the coefficients (1 + p,) of the fit with these slopes."""
        if not self.basis.has_intercept:
            return slopes
        return np.concatenate([[self.y_center - self.basis.moments.center @ slopes], slopes])

    def predict(self, X: Array, slopes: Array) -> Array:
        return self.y_center + self.basis.times(X, slopes)

    def unforeseen_variance(self, X: Array) -> Array:
        """Return the variance (k,) of rows that move a constant predictor, were it a typical one.

        Its slope's variance is taken from least squares, noise and all, since REML's can be 0.
        """
        return self.basis.moments.unforeseen(X) * (self.gamma @ self.gamma) / (self.d @ self.d)

    @property
    def coordinates(self) -> Array:
        """Least squares' coordinates (r + m,): all but the intercept's, which is `y_center`."""
        return np.concatenate([self.gamma_fixed, self.gamma])

    def least_squares_rows(self, block: Block) -> tuple[Array, Array]:
        """Return training rows' orthonormal scores (k, q + m) and least-squares residuals."""
        root = block.root_weights
        scores = self.scores(block.X) * root[:, None]
        if self.df_least_squares == 0:
            return scores, np.zeros(len(root))
        fitted = scores[:, self.basis.has_intercept :] @ self.coordinates
        return scores, root * (block.y - self.y_center) - fitted

    @cached_property
    def implicit_constant(self) -> Array | None:
        """The unit vector (q + m,) of a constant, if the columns span one, as dummies can."""
        moments = self.basis.moments
        if moments.means is None or self.df_least_squares == 0:
            return None
        unit = self.scores(moments.means[None])[0] * moments.sum_weights**0.5
        return unit if 1 - unit @ unit < _SPANNED else None

    @property
    def has_constant(self) -> bool:
        return self.basis.has_intercept or self.implicit_constant is not None

    @property
    def tss(self) -> float:
        """The response's sum of squares: about its mean if there is a constant, else about 0."""
        if (unit := self.implicit_constant) is None:
            return float(self.y_norm) ** 2
        gamma = self.coordinates
        return self.rss0 + float(np.sum((gamma - unit * (unit @ gamma) / (unit @ unit)) ** 2))


@dataclass(frozen=True, eq=False)
class Spectra(Sequence[Spectrum]):
    """Several responses on one basis, as arrays, on components of arbitrary sign."""

    basis: Basis
    center: Array  # (r,)
    norm: Array  # (r,) root sum of squares about the centre
    gamma_fixed: Array  # (r, unpenalised rank)
    gamma: Array  # (r, m)
    rss0: Array
    repeats: Array  # (r,)

    @classmethod
    def of(cls, spectrum: Spectrum) -> Spectra:
        """Return one response, on the basis's own components."""
        gamma = spectrum.unturn(spectrum.gamma)
        parts = spectrum.y_center, spectrum.y_norm, spectrum.gamma_fixed, gamma, spectrum.rss0
        return cls(spectrum.basis, *(np.array([x]) for x in (*parts, spectrum.repeats)))

    def __len__(self) -> int:
        return len(self.rss0)

    def __getitem__(self, j: Any) -> Any:
        """Return a response's spectrum, with the ties and signs that the predictors leave open."""
        basis, center, norm = self.basis, float(self.center[j]), float(self.norm[j])
        nobs, gamma = basis.moments.nobs, self.gamma[j].copy()
        if norm != 0 and not 1e-60 < norm < 1e60:
            raise DataError(
                f"The response varies by about {norm / nobs**0.5:.1e}, which is beyond what its "
                "fourth powers can hold in double precision. Rescale it."
            )
        turns: list[tuple[Array | slice, Array]] = []
        *first, last = basis.direction_factors
        for tied in basis.ties:
            turn = _settle_tie(reduce(np.matmul, [*first, last[:, tied]]), gamma[tied])
            turns.append((tied, turn))
            gamma[tied] = gamma[tied] @ turn
        turns.append((slice(None), np.where(gamma < 0, -1.0, 1.0)))
        has_resid = nobs > basis.n_unshrunk + len(gamma)
        rss0 = max(float(self.rss0[j]), _round_off(basis, center, norm)) if has_resid else 0.0
        response = np.abs(gamma), rss0, center, norm, self.gamma_fixed[j]
        return Spectrum(basis, nobs, basis.d, *response, tuple(turns), None, int(self.repeats[j]))

    def unturned(self, j: int) -> Spectrum:
        """Return a spectrum on the basis's own components, whose gamma may be negative."""
        return replace(self[j], gamma=self.gamma[j], turns=())

    def take(self, at: Array | list[int]) -> Spectra:
        return Spectra(self.basis, *(getattr(self, item.name)[at] for item in fields(self)[1:]))

    @property
    def coordinates(self) -> Array:
        return np.hstack([self.gamma_fixed, self.gamma])


def _round_off(basis: Basis, center: float, norm: float) -> float:
    return float(32 * EPS * np.hypot(norm, basis.moments.sum_weights**0.5 * center)) ** 2


def _settle_tie(directions: Array, gamma: Array) -> Array:
    """Return a rotation of tied components that the order of rows and columns cannot affect.

    Balanced designs have ties. The components are aligned with single predictors, taken in
    order of their association with the response.
    """
    turn = np.zeros((len(gamma), 0))
    for row in directions[np.argsort(-np.abs(directions @ gamma), kind="stable")]:
        new = row - turn @ (row @ turn)
        new -= turn @ (new @ turn)
        if (length := np.linalg.norm(new)) > 1e-6:
            turn = np.column_stack([turn, new / length])
        if turn.shape[1] == len(gamma):
            break
    return turn


def with_repeats(spectra: Spectra, block: Block) -> Spectra:
    """Count the rows that repeat another, if they are at least half of the residual DF."""
    basis, nobs = spectra.basis, len(block.y)
    df, repeats = nobs - basis.n_unshrunk - len(basis.d), np.zeros(len(spectra), dtype=int)
    if df == 0 or len(basis.d) <= nobs / _CROWDED:
        return spectra
    tied = np.count_nonzero(np.diff(np.sort(block.Y, axis=0), axis=0) == 0, axis=0)
    if not np.any(tied >= df / 2):
        return spectra
    codes: dict[bytes, int] = {}
    rows = [codes.setdefault(row.tobytes(), len(codes)) for row in block.X]
    for j in np.flatnonzero((tied >= df / 2) & (nobs - len(codes) >= df / 2)):
        distinct = len(set(zip(rows, block.Y[:, j].tolist(), strict=True)))
        # Where equal predictors often have unequal responses, the equal ones are ties, not copies.
        if nobs - distinct >= df / 2 and distinct - len(codes) < (nobs - distinct) / 4:
            repeats[j] = min(nobs - distinct, df)
    return replace(spectra, repeats=repeats)
