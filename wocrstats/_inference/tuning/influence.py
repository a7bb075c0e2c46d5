"""Each row's influence on the criterion's gradient, in a least-squares fit.

It is the gradient's derivative by the row's log weight, with n held fixed in the formulas. It
includes the row's effect on the EDF, and on the standardisation, which sets each column's penalty.

The influence on the criterion itself has a closed form. Its derivative by the tuning is taken by a
complex step (Squire and Trapp 1998): every input x becomes x + i STEP dx, and the result's
imaginary part is STEP times the derivative, with no cancellation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._data.blocks import Block
from ..._decompose.basis import Basis
from ..._decompose.spectrum import Responses, Spectra, Spectrum
from ..._numeric import Array, spans
from ..._tuning.folds import FULL_LEVERAGE, LeaveOneOut
from ..._tuning.group_solutions import GroupFactor, GroupSolution
from ..._tuning.groups import GroupObjective
from ..._tuning.spectral import CurveObjective

STEP = 1e-30
_RELATIVE_STEP = 1e-4  # of a central difference, whose error is then about 1e-8
_ROWS_AT_ONCE = 1024


def residual_inflation(one_minus_h: Array, mean_one_minus_h: Array | float) -> Array:
    """Return the factor (k,) on each residual, given one less each leverage, and their mean.

    A row of average leverage gets HC2's factor, which is unbiased. One that stands out gets nearly
    HC3's, the jackknife's. A row that the unshrunk columns fit by themselves has no residual.
    """
    return np.divide(
        np.sqrt(mean_one_minus_h),
        one_minus_h,
        out=np.zeros_like(one_minus_h),
        where=one_minus_h > 1e-15,
    )


def through_scaling(basis: Basis, centred: Array, by_penalty: Array) -> Array:
    """Return the influence (k, t) of weighted, centred rows that acts through the columns' SDs.

    `by_penalty` (p, t) is the derivative by each column's own log penalty. A row raises that by
    its share of the column's sum of squares.
    """
    if not basis.scaling.standardize:
        return np.zeros((len(centred), by_penalty.shape[1]))
    known = basis.scaling.known_sd
    is_estimated = (basis.multiplier > 0) & (known is None or np.isnan(known))
    shares = centred / np.where(is_estimated, basis.moments.norm, np.inf)
    shares *= shares
    return shares @ by_penalty


def centred_rows(basis: Basis, block: Block) -> Array:
    centred = block.X - basis.moments.center
    if block.weights is not None:
        centred *= block.root_weights[:, None]
    return centred


@dataclass(frozen=True)
class RowForm:
    """An influence that is a quadratic form in a row's scores u and least-squares residual r."""

    spectrum: Spectrum
    shrinkage: Array  # (m,) or (m, m): the fit leaves `shrinkage` times gamma of the coordinates
    by_rss0: Array  # (t,) times r**2
    by_gamma: Array  # (t, m) times r u
    by_scores: Callable[[Array], Array]  # from u (k, m), the terms (k, t) in u u'
    by_penalty: Array  # (t, p): see `through_scaling`

    @cached_property
    def _to_scores(self) -> Array:
        first = int(self.spectrum.basis.has_intercept)
        return np.ascontiguousarray(self.spectrum.coefficient_map[first:, first:])

    def __call__(self, block: Block) -> Array:
        spectrum, basis, shrinkage = self.spectrum, self.spectrum.basis, self.shrinkage
        centred, root = centred_rows(basis, block), block.root_weights
        scores = centred @ self._to_scores
        shrunk = scores[:, -spectrum.rank :]
        resid = root * (block.y - spectrum.y_center) - scores @ spectrum.coordinates
        one_minus_h = 1 - basis.has_intercept * root**2 / basis.moments.sum_weights
        one_minus_h -= np.einsum("ij,ij->i", scores, scores)
        one_minus_h[one_minus_h <= FULL_LEVERAGE] = 0.0
        resid[one_minus_h == 0] = 0.0

        if shrinkage.ndim == 1:
            resid_gamma, df_shrunk = shrinkage * spectrum.gamma, shrinkage.sum()
            one_minus_h += shrunk**2 @ shrinkage
        else:
            resid_gamma, df_shrunk = shrinkage @ spectrum.gamma, shrinkage.trace()
            one_minus_h += np.einsum("ij,ij->i", shrunk @ shrinkage, shrunk)
        inflation = residual_inflation(
            one_minus_h, (spectrum.df_least_squares + df_shrunk) / spectrum.nobs
        )
        # Inflating the fit's residual moves the row's response, and so its r.
        resid += (inflation - 1) * (resid + shrunk @ resid_gamma)

        found = through_scaling(basis, centred, self.by_penalty.T)
        found += resid[:, None] * (resid[:, None] * self.by_rss0 + shrunk @ self.by_gamma.T)
        return found + self.by_scores(shrunk)


@dataclass(frozen=True)
class _PenaltyTerms:
    """The terms in u u' of `penalty_form`. Complex factors have a column for each group."""

    gains: Array  # (p, m) T Q
    shrinkage: Array | None  # (m, m) Q, or None for a likelihood
    groups: Array  # (t, p)
    factors: Array  # (2, m, t) the loss's term is the product of u with each
    by_loss: Array  # (t,)
    by_size: Array  # (t,)

    def __call__(self, scores: Array) -> Array:
        first, second = scores @ self.factors.real + 1j * (scores @ self.factors.imag)
        gains = scores @ self.gains.T
        # The size's term is -u'Q u for a likelihood, and otherwise |T Q u|**2.
        found, moved = np.imag(self.by_loss * first * second) / STEP, -gains
        if self.shrinkage is not None:
            moved = gains - 2 * (scores @ self.shrinkage) @ self.gains.T
            found += np.outer(np.sum(gains**2, axis=1), self.by_size.imag / STEP)
        return found + self.by_size.real * ((gains * moved) @ self.groups.T)


def penalty_form(
    objective: CurveObjective | GroupObjective, penalties: Array, groups: Array
) -> RowForm:
    """Return the influence on the slope by each group's log(lambda), for ridge penalties (p,).

    Each row of `groups` (t, p) flags one group's columns. The notation is `group_solutions.py`'s.
    """
    spectrum, gamma = objective.spectrum, objective.spectrum.gamma
    columns = GroupFactor(list((spectrum.directions * spectrum.d)[:, None]))
    at, own, i = GroupSolution(columns, penalties, gamma), groups.T * 1.0, 1j * STEP

    def times_q(vectors: Array) -> Array:
        return at.shrinkage @ vectors + i * (at.gains.T @ (own * (at.gains @ vectors.real)))

    def times_gains(vectors: Array) -> Array:
        found = at.gains @ vectors
        return found + i * (at.top @ (at.top.T @ (own * found.real)) - own * found.real / 2)

    def by_column(other: Array) -> Array:
        """Return diag(top top[group]' other[group] other') for each group, (p, t)."""
        parts = []
        for span in spans(len(other), _ROWS_AT_ONCE):
            block = at.top[span] @ at.top.T
            parts.append(block * (block if other is at.top else other[span] @ other.T) @ own)
        return np.vstack(parts)

    resid, slopes = times_q(gamma[:, None]), times_gains(gamma[:, None])
    squares, is_likelihood = np.sum(at.gains**2, axis=1)[:, None], objective.criterion.likelihood
    edf = spectrum.rank - at.df_shrunk - i * np.sum(own * squares, axis=0)
    linear = resid if is_likelihood else times_q(resid)
    by_loss, by_size = objective.criterion_at(spectrum.rss0 + gamma @ linear, edf)[1:]
    if is_likelihood:
        loss, size = slopes**2, at.edf[:, None] * (1 - i * own) + i * by_column(at.top)
    else:
        loss = 2 * slopes * times_gains(resid)
        size = squares * (1 - i * own) + 2 * i * by_column(at.gains)
    factors, Q = np.stack([resid, 2 * linear - resid]), None if is_likelihood else at.shrinkage
    terms = _PenaltyTerms(at.gains, Q, groups * 1.0, factors, by_loss, np.asarray(by_size))
    by_rss0, by_gamma, by_penalty = (
        np.imag(x).T / STEP
        for x in (by_loss, 2 * by_loss * linear, by_loss * loss - by_size * size)
    )
    return RowForm(spectrum, at.shrinkage, by_rss0, by_gamma, terms, by_penalty)


def ridge_influence(
    objective: CurveObjective, spectra: Spectra, penalties: Array
) -> Callable[[Block], Array]:
    """Return `penalty_form`'s influence (k, r) for one penalty (r,) a response.

    There every matrix is diagonal or of rank one, so that many responses share a few products.
    """
    basis, gamma, first = spectra.basis, spectra.gamma.T, int(spectra.basis.has_intercept)
    ratio, V = penalties * (1 + 1j * STEP) / basis.d[:, None] ** 2, basis.directions
    weight, shrinkage = 1 / (1 + ratio), ratio / (1 + ratio)
    resid_gamma, is_likelihood = shrinkage * gamma, objective.criterion.likelihood
    linear = resid_gamma if is_likelihood else shrinkage * resid_gamma
    gain = np.sqrt(weight * shrinkage)
    loss = spectra.rss0 + np.sum(linear * gamma, axis=0)
    by_loss, by_size = objective.criterion_at(loss, weight.sum(axis=0))[1:]
    by_leverage = -by_size * shrinkage if is_likelihood else by_size * gain**2
    moved = V @ (gain * gamma)
    by_penalty = by_loss * moved * (moved if is_likelihood else 2 * V @ (gain * resid_gamma))
    by_penalty = by_penalty.imag - V**2 @ (by_size * (weight if is_likelihood else gain**2)).imag
    to_scores = np.ascontiguousarray(basis.coefficient_map()[first:, first:])
    mean_one_minus_h = (
        objective.spectrum.df_least_squares + shrinkage.real.sum(axis=0)
    ) / basis.moments.nobs
    factors = np.stack([resid_gamma.real, resid_gamma.imag, linear.real, linear.imag])

    def of(block: Block) -> Array:
        centred, root = centred_rows(basis, block), block.root_weights[:, None]
        scores = centred @ to_scores
        resid = root * (block.Y - spectra.center) - scores @ spectra.coordinates.T
        a, da, b, db = scores[:, -len(gamma) :] @ factors
        scores *= scores
        one_minus_h = (
            1 - first * root**2 / basis.moments.sum_weights - scores.sum(axis=1, keepdims=True)
        )
        one_minus_h = np.where(one_minus_h > FULL_LEVERAGE, one_minus_h, 0.0)
        squares = scores[:, -len(gamma) :]
        inflation = residual_inflation(one_minus_h + squares @ shrinkage.real, mean_one_minus_h)
        resid = inflation * (resid * (one_minus_h > 0) + a) - a  # see `RowForm`
        other = 2 * b - a
        found = by_loss.imag * (resid * (resid + 2 * b) + a * other)
        found += by_loss.real * (2 * resid * db + da * other + a * (2 * db - da))
        return (
            found + squares @ by_leverage.imag + through_scaling(basis, centred, by_penalty)
        ) / STEP

    return of


def curve_form(objective: CurveObjective, theta: Array) -> RowForm:
    """Return the influence for any smooth weights of the singular values.

    A row moves each d, and turns each component toward the others by first-order perturbation.
    """
    spectrum, free = objective.spectrum, objective.domain.free
    gamma, z, rank = spectrum.gamma, spectrum.d**2, spectrum.rank

    def gradient(moved: CurveObjective) -> Array:
        return moved.gradient(theta[None, None], free)[1][:, 0]

    def slope_by_log_z(component: int) -> Array:
        change = np.exp(_RELATIVE_STEP / 2 * (np.arange(rank) == component))
        up, down = (
            gradient(replace(objective, spectrum=replace(spectrum, d=d)))[0]
            for d in (spectrum.d * change, spectrum.d / change)
        )
        return (up - down) / (2 * _RELATIVE_STEP)

    noise = np.sqrt(spectrum.rss0 / spectrum.df_least_squares)
    steps = _RELATIVE_STEP * np.append(np.maximum(gamma, noise), spectrum.rss0)
    moved = np.append(gamma, spectrum.rss0) + np.vstack([np.diag(steps), -np.diag(steps)])
    up, down = np.split(
        gradient(objective.for_responses(Responses(moved[:, :-1], moved[:, -1]))), 2
    )
    slopes = (up - down).T / (2 * steps)
    by_gamma, by_rss0 = slopes[:, :-1], slopes[:, -1]
    by_log_z = np.transpose([slope_by_log_z(component) for component in range(rank)])

    gaps = z[:, None] - z
    turns = by_gamma[:, :, None] * gamma / np.where(gaps == 0, np.inf, gaps)
    by_scores = turns * z[:, None] + (by_log_z + by_gamma * gamma / 2)[:, :, None] * np.eye(rank)
    by_gram = turns * np.outer(spectrum.d, spectrum.d) + by_log_z[:, :, None] * np.eye(rank)
    by_penalty = -np.sum(spectrum.directions @ by_gram * spectrum.directions, axis=-1)
    shrinkage = 1 - objective.filters(theta[None, None])[0, 0]
    terms = partial(_quadratic_forms, by_scores)
    return RowForm(spectrum, shrinkage, by_rss0, by_gamma, terms, by_penalty)


def _quadratic_forms(matrices: Array, rows: Array) -> Array:
    return np.column_stack([np.einsum("ij,ij->i", rows @ x, rows) for x in matrices])


def leave_one_out_influence(objective: LeaveOneOut, block: Block, penalty: float) -> Array:
    """Return how much (n, 1) each row's presence adds to ridge's slope, as a jackknife would.

    The slope is a small difference of large terms, in which a row's second-order effect on the
    others' errors is as large as the first-order effects' sum. So a derivative would not do.
    """
    spectrum, rows, q = objective.spectrum, objective.rows, objective.spectrum.n_unshrunk
    scores = spectrum.least_squares_rows(block)[0]
    ratio = penalty * (1 + 1j * STEP) / spectrum.d**2
    weight, shrinkage = 1 / (1 + ratio), ratio / (1 + ratio)
    one_minus_h = np.where(rows.usable, rows.one_minus_h + rows.scores**2 @ shrinkage, 1.0)
    resid = (
        rows.resid * (rows.one_minus_h > 0) + rows.scores @ (shrinkage * spectrum.gamma)
    ) * rows.usable
    errors, kept = resid / one_minus_h, scores * np.append(np.ones(q), weight)
    # The summed errors' derivatives by the fit's coordinates, twice by those, and by its smoother.
    by_fit = -2 * (errors / one_minus_h) @ scores
    bend = (scores.T * (rows.usable / one_minus_h**2)) @ scores
    by_smoother = 2 * (scores.T * (errors**2 / one_minus_h)) @ scores

    others = resid * (kept @ by_fit) - np.einsum("ij,ij->i", kept @ by_smoother, kept)
    # This takes the row's own error out of those sums.
    others += 2 * errors**2 * (1 / one_minus_h - 1)
    second = np.einsum("ij,ij->i", kept @ bend, kept) - (1 / one_minus_h - 1) ** 2
    found = errors**2 * (1 - second) + others / one_minus_h
    gains = spectrum.directions * np.sqrt(weight * shrinkage)
    by_penalty = -(gains @ by_fit[q:]) * (gains @ spectrum.gamma)
    by_penalty -= np.einsum("ij,ij->i", gains @ by_smoother[q:, q:], gains)
    centred = centred_rows(spectrum.basis, block)
    found = found.imag[:, None] + through_scaling(spectrum.basis, centred, by_penalty.imag[:, None])
    return found / (STEP * np.count_nonzero(rows.usable))
