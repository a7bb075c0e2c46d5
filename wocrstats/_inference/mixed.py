"""Tests at any shape: each predictor in turn is a fixed effect, and the others are random.

Everything is computed on the m components, where the scaled predictors are diag(d) V' and the
response has the covariance sigma**2 diag(1 / rest), with rest = lambda / (d**2 + lambda).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._decompose.spectrum import Spectrum
from .._numeric import EPS, Array
from .._tuning.pilot import Reml
from .._tuning.search import THOROUGH
from .estimates import Estimates, combine, unit_rows

_FORWARD_LEVEL = 0.05  # over all the shrunk predictors, by Bonferroni's correction
_ROWS_PER_STEP = 5  # the forward step frees at most one predictor for this many rows
_IN_SPAN = 1e-14  # a predictor with this share of its information left lies in the freed ones' span


class _Reml(NamedTuple):
    """The mixed model at its REML estimate."""

    penalty: float
    variance: float  # of the noise
    rest: Array  # (m,)


def _fit_reml(objective: Reml) -> _Reml:
    penalty = objective.penalty(THOROUGH._replace(coarseness=2.0, basins=2))
    return _Reml(penalty, objective.at(penalty)[1], penalty / (objective.spectrum.d**2 + penalty))


class _Scan:
    """Generalised least squares for each predictor, given the freed ones."""

    def __init__(self, design: Array, gamma: Array, reml: _Reml, freed: list[int]) -> None:
        self.reml, self.root = reml, np.sqrt(reml.rest)
        self.design, self.response = design * self.root[:, None], gamma * self.root
        self._whole = np.einsum("mp,mp->p", self.design, self.design)
        self.axes, self.triangle = np.linalg.qr(self.design[:, freed])
        self.project_out(self.axes)

    def project_out(self, axes: Array) -> None:
        self.design -= axes @ (axes.T @ self.design)
        self.response = self.response - axes @ (self.response @ axes)

    @property
    def information(self) -> Array:
        """z'Pz for each predictor (p,), or NaN if the freed ones reproduce it."""
        left = np.einsum("mp,mp->p", self.design, self.design)
        return np.where(left > _IN_SPAN * self._whole, left, np.nan)

    def t_squared(self) -> Array:
        information = self.information
        share = np.maximum(1 - information / self.reml.penalty, EPS)  # 1 - h
        ratios = (self.response @ self.design) ** 2 / (self.reml.variance * information * share)
        return np.nan_to_num(ratios)


class Mixed(Estimates):
    """Each slope is ridge's over its h, and an unpenalised one is its GLS estimate.

    Every estimate is linear in gamma. Its error is its noise, plus what it takes up of the other
    slopes, which have ridge's prior.
    """

    name, label = "mixed", "a mixed model"

    def __init__(self, spectrum: Spectrum, scale: float | None = None) -> None:
        self.scale = scale
        self.spectrum = spectrum.principal.without_repeats()
        self.design = (self.spectrum.directions * self.spectrum.d).T  # (m, p)
        self.freed: list[int] = []
        self.scan = self._forward()
        self.df = self._df(self.scan)

    def _df(self, scan: _Scan) -> float:
        """Return n - q, or ridge's residual DF where every slope is estimable.

        There the error of a slope can be all noise, which only the residuals measure.
        """
        spectrum = self.spectrum
        if self.scale is not None:
            return np.inf
        if not self.spectrum.basis.full_rank or spectrum.df_least_squares == 0:
            return float(spectrum.nobs - spectrum.n_fixed - scan.axes.shape[1])
        return spectrum.df_least_squares + float(scan.reml.rest @ (1 - np.sum(scan.axes**2, 1)))

    def _forward(self) -> _Scan:
        """Free the strongest predictor while it is significant: the prior cannot hold it."""
        spectrum, freed = self.spectrum, self.freed
        contrasts = spectrum.nobs - spectrum.n_fixed
        most = min(spectrum.nobs // _ROWS_PER_STEP, spectrum.rank, contrasts - 2)
        level = _FORWARD_LEVEL / np.count_nonzero(self.spectrum.basis.multiplier)
        floor = self.spectrum.y_round_off + 1e-26 * spectrum.total
        while True:
            before = len(freed)
            reml = _fit_reml(Reml(spectrum, self.design[:, freed], self.scale, floor))
            scan = _Scan(self.design, spectrum.gamma, reml, freed)
            # Past the first few, REML is refitted each time a quarter more have been freed.
            while len(freed) < min(before + max(before // 4, 1), most):
                ratios = scan.t_squared()
                best = int(ratios.argmax())
                if ratios[best] <= stdtrit(self._df(scan), level / 2) ** 2:
                    break
                freed.append(best)
                scan.project_out(unit_rows(scan.design[:, [best]].T)[0].T)
            if len(freed) == before:
                return scan

    @cached_property
    def _gls(self) -> Array:
        """The freed predictors' scaled slopes as a map (s, m) of gamma."""
        return np.linalg.solve(self.scan.triangle, self.scan.axes.T * self.scan.root)

    @cached_property
    def confounded(self) -> Array:
        """Flag (p,) the predictors that the freed ones reproduce, and the freed ones that do."""
        flags = np.isnan(self.scan.information) & (self.spectrum.basis.multiplier > 0)
        flags[self.freed] = False
        size = np.linalg.norm(self.design, axis=0)
        shares = np.abs(self._gls @ self.design[:, flags]) * size[self.freed, None]
        flags[self.freed] = np.any(shares > 1e-6 * size[flags], axis=1)
        return flags | (
            size**2
            < _IN_SPAN * (self.spectrum.basis.moments.norm * self.spectrum.basis.multiplier) ** 2
        )

    @cached_property
    def _valid(self) -> Array:
        spectrum = self.spectrum
        valid = ~self.confounded & (spectrum.basis.multiplier > 0)
        valid = np.concatenate([np.ones(int(spectrum.basis.has_intercept), bool), valid])
        valid[spectrum.basis.unshrunk_rows] = spectrum.basis.separates_unshrunk
        return valid

    @cached_property
    def _loadings(self) -> Array:
        """Each estimate's derivative (1 + p, m) by gamma."""
        spectrum, scan, d = self.spectrum, self.scan, self.spectrum.d
        scaled = (scan.design * scan.root[:, None] / scan.information).T
        scaled[self.freed] = self._gls
        loadings = np.zeros((len(spectrum.coefficient_map), len(d)))
        loadings[-len(scaled) :] = np.nan_to_num(scaled) * spectrum.basis.multiplier[:, None]
        # The intercept and the unpenalised slopes subtract the best prediction of the others.
        others = spectrum.basis.on_scaled_slopes(
            spectrum.basis.selector(spectrum.basis.unshrunk_rows)
        )
        ridge = others @ spectrum.directions * d / (d**2 + scan.reml.penalty)
        missed = others[:, self.freed] - ridge @ self.design[:, self.freed]
        loadings[spectrum.basis.unshrunk_rows] = ridge + missed @ self._gls
        return loadings

    def _is_valid(self, rows: Array | None) -> Array:
        return self._valid if rows is None else ~np.any(rows[:, ~self._valid] != 0, axis=1)

    def values(self, rows: Array | None = None) -> Array:
        spectrum = self.spectrum
        at_zero = spectrum.with_intercept(spectrum.slopes(np.zeros(self.spectrum.rank)))
        found = combine(rows, at_zero + self._loadings @ self.spectrum.gamma)
        return np.where(self._is_valid(rows), found, np.nan)

    def _error_factor(self, rows: Array | None) -> Array:
        """Return A (r, q + 2m): A A' is the errors' covariance, but for slopes outside the span."""
        reml, q = self.scan.reml, self.spectrum.n_fixed
        exact, own = combine(rows, self.spectrum.coefficient_map), combine(rows, self._loadings)
        taken_up = (own - exact[:, q:]) * self.spectrum.d / reml.penalty**0.5
        return np.hstack([exact[:, :q], own, taken_up]) * reml.variance**0.5

    @property
    def _slope_sd(self) -> float:
        return float(np.sqrt(self.scan.reml.variance / self.scan.reml.penalty))

    @cached_property
    def bse(self) -> Array:
        inside = unit_rows(self._error_factor(None))[1]
        errors = np.hypot(inside, self._slope_sd * self.spectrum.basis.length_beyond_span)
        return np.where(self._valid, errors, np.nan)

    def covariance(self, rows: Array | None = None) -> Array:
        factor = self._error_factor(rows)
        matrix = factor @ factor.T
        if not self.spectrum.basis.full_rank:
            beyond = self.spectrum.basis.beyond_span(np.eye(len(factor)) if rows is None else rows)
            matrix += self._slope_sd**2 * beyond @ beyond.T
        valid = self._is_valid(rows)
        return np.where(np.outer(valid, valid), matrix, np.nan)

    def obstacle(self, rows: Array) -> str:
        return (
            "The data cannot tell this effect from others: a predictor in it is constant, left "
            "out, or a copy of a strong or unpenalised one. Leave it out of the hypothesis."
        )
