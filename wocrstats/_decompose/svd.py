"""From rows to a basis, by the fastest route that loses no accuracy."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from .._numeric import EPS, Array
from ..exceptions import DataError
from .basis import Basis, Unpenalized
from .blocks import Block
from .gram import Solution, solve_tall, solve_wide
from .qr import Triangle, factorize, merge_factors, sum_log_weights, typical_row
from .scaling import Moments, Scaling, column_norms
from .spectrum import Spectrum

_TIE = 1e-10  # singular values closer than this, relatively, have no directions of their own


def decompose(block: Block, scaling: Scaling) -> Basis:
    """Decompose rows held in memory."""
    basis = _by_best_route(block, scaling)
    repeats = count_repeats(block, basis.principal)
    return replace(basis, principal=replace(basis.principal, repeats=repeats)) if repeats else basis


def count_repeats(block: Block, spectrum: Spectrum) -> int:
    """Count the rows that repeat another, if they are at least half of the residual DF."""
    df = spectrum.df_least_squares
    if df == 0 or not spectrum.is_crowded or len(block.y) - len(np.unique(block.y)) < df / 2:
        return 0
    distinct = len({row.tobytes() for row in np.column_stack([block.y, block.X])})
    repeats = len(block.y) - distinct
    # Where equal predictors often have unequal responses, the equal ones are ties and not copies.
    if distinct - len({row.tobytes() for row in block.X}) >= repeats / 4:
        return 0
    return min(repeats, df) if repeats >= df / 2 else 0


def _by_best_route(block: Block, scaling: Scaling) -> Basis:
    n, p = block.X.shape
    if n <= p + 1:
        return _from_centred(*centre_rows(block, scaling))
    if len(scaling.unpenalized) == 0 and (solved := solve_tall(block, scaling)):
        return _assemble(solved[0], Unpenalized.none(p), solved[1])
    return decompose_factor(reduce(merge_factors, map(factorize, block.split())), scaling)


def decompose_factor(factor: Triangle, scaling: Scaling) -> Basis:
    """Decompose rows that have been reduced to a triangular factor."""
    root_sum, stacked = factor.triangle[0, 0], factor.triangle[:, 1:].copy()
    means = factor.shift + stacked[0] / root_sum
    if scaling.has_intercept:
        center, stacked = means, stacked[1:]
    else:
        center = np.zeros_like(factor.shift)
        stacked[0] += root_sum * factor.shift
    norm = column_norms(stacked)
    columns = Moments(
        scaling=scaling,
        nobs=factor.nobs,
        sum_weights=float(root_sum**2),
        sum_log_weights=factor.sum_log_weights,
        center=center[:-1],
        norm=norm[:-1],
        y_center=center[-1],
        y_norm=norm[-1],
        means=None if scaling.has_intercept else means[:-1],
    )
    return _from_centred(columns, stacked[:, :-1], stacked[:, -1])


def _centre(values: Array, weights: Array, has_intercept: bool) -> tuple[Array, Array]:
    if not has_intercept:
        return values.copy(), np.zeros(values.shape[1:])
    shift = typical_row(values)
    centred = values - shift
    offset = weights @ centred / weights.sum()
    centred -= offset
    return centred, shift + offset


def centre_rows(block: Block, scaling: Scaling) -> tuple[Moments, Array, Array]:
    root = block.root_weights
    X, center = _centre(block.X, root**2, scaling.has_intercept)
    y, y_center = _centre(block.y, root**2, scaling.has_intercept)
    if block.weights is not None:
        X *= root[:, None]
        y *= root
    columns = Moments(
        scaling=scaling,
        nobs=len(y),
        sum_weights=float(root @ root),
        sum_log_weights=sum_log_weights(block),
        center=center,
        norm=column_norms(X),
        y_center=float(y_center),
        y_norm=float(column_norms(y[:, None])[0]),
        means=None if scaling.has_intercept else root @ X / (root @ root),
    )
    return columns, X, y


def _svd_above_round_off(matrix: Array, round_off: Array, nobs: int) -> tuple[Array, Array, Array]:
    """Return the thin SVD without the directions that round-off alone could have made.

    The usual cut, n * eps * d[0], would drop real components of tall polynomial designs, and
    keep false ones where columns with large means sum to another.
    """
    left, d, right = np.linalg.svd(matrix, full_matrices=False)
    arithmetic = 4 * np.sqrt(max(matrix.shape[1], min(nobs, 10_000))) * d.max(initial=0.0)
    real = d > EPS * arithmetic + column_norms((right * round_off).T)
    return left[:, real], d[real], right[real].T


def _remove_unpenalized(columns: Moments, X: Array, y: Array) -> Unpenalized:
    """Project the unpenalised columns out of X and y, in place."""
    positions = columns.scaling.unpenalized
    positions = positions[~columns.constant[positions]]
    if len(positions) == 0:
        return Unpenalized.none(X.shape[1])
    norm = columns.norm[positions]
    left, d, right = _svd_above_round_off(
        X[:, positions] / norm, columns.round_off[positions] / norm, columns.nobs
    )
    unshrunk = Unpenalized(positions, right / d / norm[:, None], left.T @ X, y @ left)
    X -= left @ unshrunk.overlap
    y -= left @ unshrunk.gamma
    return unshrunk


def _from_centred(columns: Moments, X: Array, y: Array) -> Basis:
    """Finish from any X and y, both overwritten, with the centred data's cross-products."""
    unshrunk = _remove_unpenalized(columns, X, y)
    multiplier = columns.multiplier()
    X *= multiplier
    most = columns.nobs - columns.scaling.has_intercept - len(unshrunk.gamma)
    solution = None
    # What is left after projecting columns out may be round-off, which a Gram matrix hides.
    if 0 < most <= np.count_nonzero(multiplier) and len(unshrunk.gamma) == 0:
        solution = solve_wide(X, y, most, np.max(columns.round_off * multiplier))
    if solution is None:
        used = np.flatnonzero(multiplier)
        round_off = (columns.round_off * multiplier)[used]
        left, d, right = _svd_above_round_off(X[:, used], round_off, columns.nobs)
        left, d = left[:, :most], d[:most]
        directions = np.zeros((len(multiplier), len(d)))
        directions[used] = right[:, :most]
        gamma = y @ left
        resid = y - left @ gamma
        solution = Solution(d, gamma, float(resid @ resid), (directions,), "svd")
    return _assemble(columns, unshrunk, solution)


def _assemble(columns: Moments, unshrunk: Unpenalized, solution: Solution) -> Basis:
    d, gamma, rss0, factors, method = solution
    if len(d) == 0:
        raise DataError(
            "There is nothing to shrink: every predictor is constant, unpenalised, or a "
            "combination of unpenalised ones. Add a predictor that varies, or use statsmodels' OLS."
        )
    if columns.y_norm != 0 and not 1e-60 < columns.y_norm < 1e60:
        raise DataError(
            f"The response varies by about {columns.y_norm / columns.nobs**0.5:.1e}, which is "
            "beyond what its fourth powers can hold in double precision. Rescale it."
        )
    for tied in _tied_runs(d):
        turn = _settle_tie(reduce(np.matmul, [*factors[:-1], factors[-1][:, tied]]), gamma[tied])
        factors[-1][:, tied] = factors[-1][:, tied] @ turn
        gamma[tied], d[tied] = gamma[tied] @ turn, d[tied].mean()
    # Each component points the way the response does, whichever sign LAPACK chose.
    factors[-1][...] *= np.where(gamma < 0, -1.0, 1.0)
    n_fixed = columns.scaling.has_intercept + len(unshrunk.gamma)
    rss0 = max(rss0, columns.y_round_off) if columns.nobs > n_fixed + len(d) else 0.0
    spectrum = Spectrum(columns.nobs, n_fixed, d, np.abs(gamma), rss0)
    return Basis(columns, unshrunk, spectrum, factors, method)


def _tied_runs(d: Array) -> list[Array]:
    apart = d[:-1] - d[1:] > _TIE * d[:-1]
    if apart.all():
        return []
    return [run for run in np.split(np.arange(len(d)), np.flatnonzero(apart) + 1) if len(run) > 1]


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
