"""Tests for wide data: each predictor in turn is a fixed effect, and the others are random.

This is the test of EMMAX (Kang and others 2010), with strong predictors freed in steps as fixed
effects (Segura and others 2012).

Everything is computed on the m components, where the scaled predictors are diag(d) V' and the
response has the covariance sigma**2 diag(1 + d**2 / lambda).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._decompose.spectrum import Spectrum
from .._numeric import EPS, Array
from .._progress import tracker
from .._tuning.pilot import Reml
from .._tuning.search import THOROUGH
from .estimates import Estimates, combine, hotelling_law, unit_rows, uses_only
from .robust import WHITENED, RobustSums, Whitened
from .treatment import FORWARD_LEVEL, IN_SPAN, ROWS_PER_STEP, Controls, Treatment


class _Reml(NamedTuple):
    """The mixed model at its REML estimate."""

    penalty: float
    variance: float  # of the noise
    shrinkage: Array  # (m,)


def _fit_reml(objective: Reml) -> _Reml:
    penalty = objective.penalty(THOROUGH._replace(coarseness=2.0, basins=2))
    return _Reml(penalty, objective.at(penalty)[1], penalty / (objective.spectrum.d**2 + penalty))


class _Scan:
    """Generalised least squares for each predictor, given the freed ones."""

    def __init__(self, design: Array, gamma: Array, reml: _Reml, freed: list[int]) -> None:
        self.reml, self.root = reml, np.sqrt(reml.shrinkage)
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
        return np.where(left > IN_SPAN * self._whole, left, np.nan)

    def t_squared(self) -> Array:
        information = self.information
        share = np.maximum(1 - information / self.reml.penalty, EPS)  # 1 - h
        ratios = (self.response @ self.design) ** 2 / (self.reml.variance * information * share)
        return np.nan_to_num(ratios)


class Mixed(Estimates):
    """The generalised least-squares estimates: each is ridge's slope over its share h of the EDF.

    Every estimate is linear in gamma. Its error is its noise, plus what it takes up of the other
    slopes, which have ridge's prior.
    """

    name, label = "mixed", "a mixed model"
    weighting_error: Array | float = 0.0  # (1 + p,) what a GLM's working weights may add

    def __init__(
        self, spectrum: Spectrum, scale: float | None = None, randomized: Sequence[int] = ()
    ) -> None:
        """The unpenalised columns are adjusted for confounding, but for those `randomized`."""
        self.scale, self.randomized = scale, randomized
        self.spectrum = spectrum.principal.without_repeats()
        self.design = (self.spectrum.directions * self.spectrum.d).T  # (m, p)
        self.freed: list[int] = []
        self.level = FORWARD_LEVEL / np.count_nonzero(self.spectrum.basis.multiplier)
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
            return float(spectrum.nobs - spectrum.n_unshrunk - scan.axes.shape[1])
        return spectrum.df_least_squares + float(
            scan.reml.shrinkage @ (1 - np.sum(scan.axes**2, 1))
        )

    def _forward(self) -> _Scan:
        """Free the strongest predictor while it is significant: the prior cannot hold it."""
        spectrum, freed = self.spectrum, self.freed
        contrasts = spectrum.nobs - spectrum.n_unshrunk
        most = min(spectrum.nobs // ROWS_PER_STEP, spectrum.rank, contrasts - 2)
        floor = self.spectrum.y_round_off + 1e-26 * spectrum.total
        while True:
            before = len(freed)
            reml = _fit_reml(Reml(spectrum, self.design[:, freed], self.scale, floor))
            scan = _Scan(self.design, spectrum.gamma, reml, freed)
            # Past the first few, REML is refitted each time a quarter more have been freed.
            while len(freed) < min(before + max(before // 4, 1), most):
                ratios = scan.t_squared()
                best = int(ratios.argmax())
                if ratios[best] <= stdtrit(self._df(scan), self.level / 2) ** 2:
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
        norms = self.spectrum.basis.moments.norm * self.spectrum.basis.multiplier
        return flags | (size**2 < IN_SPAN * norms**2)

    @cached_property
    def _valid(self) -> Array:
        spectrum = self.spectrum
        valid = ~self.confounded & (spectrum.basis.multiplier > 0)
        valid = np.concatenate([np.ones(int(spectrum.basis.has_intercept), bool), valid])
        valid[spectrum.basis.unshrunk_rows] = spectrum.basis.separates_unshrunk
        return valid & np.isfinite(self._spread)

    @property
    def treatments(self) -> Array:
        """The positions, among the predictors, of the columns that are adjusted."""
        basis = self.spectrum.basis
        tested = basis.unpenalized.positions[basis.separates_unshrunk[basis.has_intercept :]]
        return np.setdiff1d(tested, self.randomized).astype(int)

    @cached_property
    def _adjusted(self) -> tuple[Array, Array]:
        """The treatments' loadings (u, m), and their errors (u,) from their own lambdas."""
        spectrum, at = self.spectrum, self.treatments + self.spectrum.basis.has_intercept
        if not len(at):
            return np.zeros((0, spectrum.rank)), np.zeros(0)
        lengths = unit_rows(spectrum.coefficient_map[at, : spectrum.n_unshrunk])[1]
        borders = -spectrum.basis.on_scaled_slopes(spectrum.basis.selector(at)) / lengths[:, None]
        controls, penalty = Controls(spectrum, self.design), self.scan.reml.penalty
        each = tracker("treatments")(list(borders))
        loadings, spreads = zip(
            *(Treatment(controls, x).adjusted(penalty, self.freed) for x in each), strict=True
        )
        return np.array(loadings) * lengths[:, None], np.array(spreads) * lengths

    @cached_property
    def _spread(self) -> Array:
        spread = np.zeros(len(self.spectrum.coefficient_map))
        spread[self.treatments + self.spectrum.basis.has_intercept] = self._adjusted[1]
        return np.hypot(spread, self.weighting_error)

    @cached_property
    def _twins(self) -> tuple[Array, list[list[int]]]:
        """Test each freed predictor with each of its rivals fixed in turn.

        A rival would pass the forward step in its place. The weakest result is kept if it would
        not pass. Return the freed ones' loadings (s, m), and the sets of which one matters, though
        the data cannot say which.
        """
        scan, loadings, sets = self.scan, self._gls.copy(), list[list[int]]()
        variance, penalty, left = scan.reml.variance, scan.reml.penalty, scan.information
        scores, shares = scan.response @ scan.design, self._gls @ self.design
        inverse = np.sum((self._gls / scan.root) ** 2, axis=1)  # of each one's own information
        critical, usual = stdtrit(self.df, [self.level / 2, 0.025]) ** 2
        for i, slope in enumerate(self._gls @ self.spectrum.gamma):
            without = left + shares[i] ** 2 / inverse[i]
            in_its_place = (scores + shares[i] * slope / inverse[i]) ** 2 / (variance * without)
            rivals = np.flatnonzero(
                in_its_place > critical * np.maximum(1 - without / penalty, EPS)
            )
            if not len(rivals):
                continue
            share, alone = shares[i, rivals], left[rivals]
            error = inverse[i] + share**2 * np.maximum(1 / alone - 1 / penalty, 0.0)
            ratios = (slope - share * scores[rivals] / alone) ** 2 / (variance * error)
            if ratios.min() < min(critical, slope**2 / (variance * inverse[i])):
                k = rivals[ratios.argmin()]
                loadings[i] -= shares[i, k] * scan.design[:, k] * scan.root / left[k]
            if ratios.min() < usual:
                sets.append([self.freed[i], *rivals[np.argsort(ratios)[: np.sum(ratios < usual)]]])
        return loadings, sets

    @property
    def twins(self) -> list[list[int]]:
        return self._twins[1]

    @cached_property
    def _loadings(self) -> Array:
        """Each estimate's derivative (1 + p, m) by gamma."""
        spectrum, basis, scan, d = self.spectrum, self.spectrum.basis, self.scan, self.spectrum.d
        scaled = (scan.design * scan.root[:, None] / scan.information).T
        scaled[self.freed] = self._twins[0]
        loadings = np.zeros((len(spectrum.coefficient_map), len(d)))
        loadings[-len(scaled) :] = np.nan_to_num(scaled) * spectrum.basis.multiplier[:, None]
        # The intercept and the unpenalised slopes subtract the best prediction of the others.
        others = basis.on_scaled_slopes(basis.selector(basis.unshrunk_rows))
        ridge = others @ spectrum.directions * d / (d**2 + scan.reml.penalty)
        missed = others[:, self.freed] - ridge @ self.design[:, self.freed]
        loadings[spectrum.basis.unshrunk_rows] = ridge + missed @ self._gls
        at, adjusted = self.treatments, np.nan_to_num(self._adjusted[0])
        if spectrum.basis.has_intercept:
            loadings[0] -= spectrum.basis.moments.center[at] @ (adjusted - loadings[at + 1])
        loadings[at + spectrum.basis.has_intercept] = adjusted
        return loadings

    def values(self, rows: Array | None = None) -> Array:
        spectrum = self.spectrum
        at_zero = spectrum.with_intercept(spectrum.slopes(np.zeros(self.spectrum.rank)))
        found = combine(rows, at_zero + self._loadings @ self.spectrum.gamma)
        return np.where(uses_only(rows, self._valid), found, np.nan)

    def _error_factor(self, rows: Array | None) -> Array:
        """Return A (r, q + 2m): A A' is the errors' covariance, but for slopes outside the span."""
        reml, q = self.scan.reml, self.spectrum.n_unshrunk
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
        return np.where(self._valid, np.hypot(errors, self._spread), np.nan)

    def covariance(self, rows: Array | None = None) -> Array:
        factor = self._error_factor(rows)
        matrix = factor @ factor.T
        if not self.spectrum.basis.full_rank:
            beyond = self.spectrum.basis.beyond_span(np.eye(len(factor)) if rows is None else rows)
            matrix += self._slope_sd**2 * beyond @ beyond.T
        return self._completed(matrix, rows)

    def _completed(self, matrix: Array, rows: Array | None) -> Array:
        """Add the treatments' spreads, and take out what cannot be tested."""
        spread, valid = np.nan_to_num(self._spread), uses_only(rows, self._valid)
        if rows is None:
            matrix[np.diag_indices(len(matrix))] += spread**2
        else:
            matrix += (rows * spread) @ (rows * spread).T
        return np.where(np.outer(valid, valid), matrix, np.nan)

    @property
    def unshrunk_loadings(self) -> Array:
        """The derivatives (1 + p, q + m) of the unshrunk estimates, and zeros for the others."""
        spectrum = self.spectrum
        found, at = np.zeros(spectrum.coefficient_map.shape), spectrum.basis.unshrunk_rows
        found[at] = np.hstack(
            [spectrum.coefficient_map[at, : spectrum.n_unshrunk], self._loadings[at]]
        )
        return found

    @property
    def whitened(self) -> Whitened:
        return Whitened(self.scan.response, self.scan.axes)

    def obstacle(self, rows: Array) -> str:
        return (
            "The data cannot tell this effect from others: a predictor in it is constant, left "
            "out, or a copy of a strong or unpenalised one. Leave it out of the hypothesis."
        )


class RobustMixed(Mixed):
    """The unshrunk estimates, their variances multiplied by design effects.

    A design effect is the robust variance of the estimate's weights on the rows, over their
    variance under independent errors. Both come from the mixed model's whitened residuals.
    """

    robust: RobustSums

    def __init__(self, spectrum: Spectrum, robust: RobustSums, randomized: Sequence[int]) -> None:
        super().__init__(spectrum, None, randomized)
        self.robust, self.own_df = robust, np.asarray(robust.df)
        units, lengths = unit_rows(self.unshrunk_loadings)
        inside = unit_rows(self._error_factor(None))[1]
        errors = np.hypot(inside, self._slope_sd * self.spectrum.basis.length_beyond_span)
        self._valid = self._valid & (lengths > 0) & ~robust.is_blind(units)
        # Among g equal clusters, an intercept and a treatment take up two of the g residuals.
        shortfall = np.maximum(1 - 2 / (self.own_df + 1), 0.25) if robust.n_groups else 1.0
        self.factor = np.nan_to_num(units * (errors / np.sqrt(shortfall * robust.pooled))[:, None])

    def covariance(self, rows: Array | None = None) -> Array:
        factor = combine(rows, self.factor)
        return self._completed(factor @ self.robust.measured @ factor.T, rows)

    @cached_property
    def bse(self) -> Array:
        at, errors = self.spectrum.basis.unshrunk_rows, np.full(len(self.factor), np.nan)
        errors[at] = self.errors(self.spectrum.basis.selector(at))
        return errors

    def df_of(self, rows: Array | None = None) -> Array | float:
        """A combination has the fewest DF of the coefficients in it."""
        return self.own_df if rows is None else np.where(rows != 0, self.own_df, np.inf).min(axis=1)

    def joint_law(self, rows: Array, count: int) -> tuple[float, float]:
        return hotelling_law(float(np.min(self.df_of(rows))), count)

    def obstacle(self, rows: Array) -> str:
        if not np.isfinite(self.df_of(rows)).all():
            return f"{WHITENED} List the predictor in unpenalized=."
        is_blind = self.robust.is_blind(rows @ self.factor).any()
        return self.robust.obstacle() if is_blind else super().obstacle(rows)
