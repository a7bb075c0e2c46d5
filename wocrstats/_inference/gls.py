"""The coefficients' tests in a model with re(), by generalised least squares.

An unshrunk coefficient has the mixed model's usual error, and Satterthwaite's (1946) DF. A shrunk
one is a fixed effect in turn, at the same variances, as in EMMAX (Kang and others 2010).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._numeric import TINY, Array
from .estimates import Estimates, combine, uses_only
from .treatment import IN_SPAN
from .variances import MixedModel


class GLS(Estimates):
    """An estimate is linear in gamma. Its error is its noise, and what it takes up of the rest."""

    name, label = "gls", "generalised least squares"

    def __init__(self, model: MixedModel, random: Array) -> None:
        """`random` has the positions of the terms' columns, which are not tested."""
        self.model, self.spectrum, basis = model, model.spectrum, model.spectrum.basis
        self.df = np.inf if model.scale else float(model.contrasts)
        self.first, self.unshrunk = int(basis.has_intercept), basis.unshrunk_rows
        self.group = np.zeros(len(basis.multiplier), dtype=int)
        for g, columns in enumerate(model.groups):
            self.group[columns] = g
        self.penalties = model.penalties[self.group]
        self.scanned = np.setdiff1d(np.flatnonzero(basis.multiplier), random).astype(int)

    @cached_property
    def _scan(self) -> tuple[Array, Array]:
        """The shrunk estimates' derivatives (s, m) by gamma, and variances over the noise's."""
        basis = self.spectrum.basis
        design = self.spectrum.directions[self.scanned] * self.spectrum.d
        loadings, multiplier = self.model.solution.times_q(design), basis.multiplier[self.scanned]
        information = np.einsum("ij,ij->i", loadings, design)
        whole = (basis.moments.norm[self.scanned] * multiplier) ** 2
        information[np.einsum("ij,ij->i", design, design) < IN_SPAN * whole] = np.nan
        loadings *= (multiplier / information)[:, None]
        return loadings, multiplier**2 * np.maximum(
            1 / information - 1 / self.penalties[self.scanned], TINY
        )

    @cached_property
    def _of_unshrunk(self) -> Array:
        """Their derivatives (u, m): they subtract the best prediction of the shrunk effects."""
        basis = self.spectrum.basis
        others = basis.on_scaled_slopes(basis.selector(self.unshrunk)) / self.penalties
        return self.model.solution.times_q(others @ self.spectrum.directions * self.spectrum.d)

    @cached_property
    def _valid(self) -> Array:
        valid = np.zeros(self.first + len(self.group), dtype=bool)
        valid[self.scanned + self.first] = np.isfinite(self._scan[1])
        valid[self.unshrunk] = self.spectrum.basis.separates_unshrunk
        return valid

    def values(self, rows: Array | None = None) -> Array:
        spectrum = self.spectrum
        found = spectrum.with_intercept(spectrum.slopes(np.zeros(spectrum.rank)))
        found[self.unshrunk] += self._of_unshrunk @ spectrum.gamma
        found[self.scanned + self.first] = np.nan_to_num(self._scan[0] @ spectrum.gamma)
        return np.where(uses_only(rows, self._valid), combine(rows, found), np.nan)

    def _error_parts(self, rows: Array) -> tuple[Array, Array]:
        """Return the errors' parts in the noise (r, q + m) and the slopes (r, p), over sigma."""
        spectrum, basis = self.spectrum, self.spectrum.basis
        own = rows[:, self.unshrunk] @ self._of_unshrunk
        if (scanned := rows[:, self.scanned + self.first]).any():
            own += scanned @ np.nan_to_num(self._scan[0])
        fixed = (
            rows[:, self.unshrunk] @ spectrum.coefficient_map[self.unshrunk, : spectrum.n_unshrunk]
        )
        taken_up = own * spectrum.d @ spectrum.directions.T - basis.on_scaled_slopes(rows)
        return np.hstack([fixed, own]), taken_up / np.sqrt(self.penalties)

    def covariance(self, rows: Array | None = None) -> Array:
        factor = np.hstack(self._error_parts(np.eye(len(self._valid)) if rows is None else rows))
        valid = uses_only(rows, self._valid)
        return np.where(np.outer(valid, valid), self.model.noise * factor @ factor.T, np.nan)

    @cached_property
    def bse(self) -> Array:
        errors = np.full(len(self._valid), np.nan)
        errors[self.scanned + self.first] = np.sqrt(self.model.noise * self._scan[1])
        errors[self.unshrunk] = self.errors(self.spectrum.basis.selector(self.unshrunk))
        return errors

    def df_of(self, rows: Array | None = None) -> Array:
        """A variance's derivative by each log variance component is that component's part of it."""
        if rows is None:
            df = np.full(len(self._valid), self.df)
            df[self.unshrunk] = self.df_of(self.spectrum.basis.selector(self.unshrunk))
            return df
        noise, slopes = self._error_parts(rows)
        blocks = [*(slopes[:, at] for at in self.model.groups), noise]
        parts = np.column_stack([np.sum(block**2, axis=1) for block in blocks])
        shares = (parts / (parts.sum(axis=1, keepdims=True) + TINY))[:, : len(self.model.cov)]
        df = np.clip(2 / (np.sum(shares @ self.model.cov * shares, axis=1) + TINY), 1.0, self.df)
        return np.where(rows[:, self.unshrunk].any(axis=1), np.minimum(df, 1e9), self.df)

    def joint_law(self, rows: Array, count: int) -> tuple[float, float] | None:
        """A joint test has the fewest DF of its hypotheses."""
        return (1.0, df) if np.isfinite(df := float(np.min(self.df_of(rows)))) else None

    def obstacle(self, rows: Array) -> str:
        return (
            "A random effect has no test, nor has a predictor that is constant or a combination of "
            "unpenalised ones. For a term re(), see variance_components()."
        )
