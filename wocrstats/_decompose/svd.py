"""From rows to a basis, by the fastest of three routes that loses no accuracy.

Tall data go through their Gram matrix or a QR factor, and wide data through their Gram matrix or
an SVD. The responses, (n,) or (n, k), ride along in the same pass, and do not affect the basis.

Forming and diagonalising a Gram matrix moves each eigenvalue by a few units of round-off in the
largest (Weyl's inequality). It is used only if that is a small part of the smallest.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from .._data.blocks import Block, typical_row
from .._numeric import EPS, Array
from ..exceptions import DataError
from .basis import Basis, Unpenalized
from .gram import Gram, Preview, gram_of, shift_of
from .qr import Triangle, merge_triangles, triangle_of
from .scaling import Moments, Scaling, column_norms
from .spectrum import Spectra, Spectrum, with_repeats

_TIE = 1e-10  # singular values closer than this, relatively, have no directions of their own
_GRAM_ERROR = 1e-10  # the most relative error that a Gram matrix may put in a d**2, or in rss0
_UNSHIFTED_ERROR = 1e-11  # the same, as a sample predicts it, if the means are left in
_LARGE_CELLS, _TALL = 1_000_000, 10  # from this size and shape, a sample of rows picks the route
_MANY_COLUMNS = 500  # from here their means cost nothing beside their cross-products
_MOST_RIDING = 16  # responses that ride along; more are projected afterwards
_CANCELS = 0.02  # a smaller share of the total, taken as a difference, could lose too many digits


def decompose(block: Block, scaling: Scaling) -> Spectra:
    """Return each response's spectrum. They share one basis."""
    n, p = block.X.shape
    if n <= p + 1:
        spectra = _from_centred(*centre_rows(block, scaling))
    elif block.Y.shape[1] <= _MOST_RIDING:
        spectra = _tall(block, scaling)
    else:
        spectra = _projected(_tall(block._replace(y=block.y[:, 0]), scaling).basis, block)
    return with_repeats(spectra, block)


def _projected(basis: Basis, block: Block) -> Spectra:
    """Put many responses on a basis, without their products with one another."""
    root, first = block.root_weights[:, None], int(basis.has_intercept)
    Y, center = _centre(block.Y, root[:, 0] ** 2, basis.scaling.centres)
    if block.weights is not None:
        Y *= root
    axes, norm = (basis.scores(block.X) * root)[:, first:], column_norms(Y)
    if basis.method != "gram":  # ill-conditioned rows leave their scores only nearly orthogonal
        axes, triangle = np.linalg.qr(axes)
        axes *= np.sign(triangle.diagonal())
    coordinates = axes.T @ Y
    rss0 = norm**2 - np.einsum("ij,ij->j", coordinates, coordinates)
    if (close := rss0 < _CANCELS * norm**2).any():
        rss0[close] = np.sum((Y[:, close] - axes @ coordinates[:, close]) ** 2, axis=0)
    fixed, gamma = np.split(coordinates, [basis.n_unshrunk - first])
    return _spectra(basis, center, norm, fixed, gamma, rss0)


def decompose_triangle(triangle: Triangle, scaling: Scaling) -> Spectra:
    """Decompose rows that have been reduced to a triangular factor."""
    root_sum, stacked, p = triangle.R[0, 0], triangle.R[:, 1:].copy(), triangle.n_predictors
    means = triangle.shift + stacked[0] / root_sum
    if scaling.centres:
        center, stacked = means, stacked[1:]
    else:
        center = np.zeros_like(means)
        stacked[0] += root_sum * triangle.shift
    X = stacked[:, :p]
    sums = triangle.nobs, float(root_sum**2), triangle.sum_log_weights
    uncentred = None if scaling.centres else means[:p]
    moments = Moments(scaling, *sums, center[:p], column_norms(X), uncentred)
    return _from_centred(moments, X, stacked[:, p:], center[p:])


def rescaled(spectrum: Spectrum, factors: Array) -> Spectrum:
    """Return the spectrum with each predictor's penalty multiplied by a positive factor (p,)."""
    scaling = spectrum.basis.scaling
    own = scaling.factors(len(factors))
    return under(spectrum, replace(scaling, penalty_factor=own * np.where(own > 0, factors, 1.0)))


def under(spectrum: Spectrum, scaling: Scaling) -> Spectrum:
    """Return an unsmoothed spectrum under other penalties on the same shrunk columns.

    It needs no rows: the basis and the coordinates hold all their cross-products.
    """
    basis = spectrum.basis
    X = np.vstack([basis.unpenalized.overlap, spectrum.directions.T, 0 * basis.multiplier])
    X[-1 - spectrum.rank : -1] *= spectrum.d[:, None]
    X[-1 - spectrum.rank : -1] /= np.where(basis.multiplier, basis.multiplier, 1)
    Y = np.append(spectrum.coordinates, np.sqrt(spectrum.rss0))[:, None]
    moments = replace(basis.moments, scaling=scaling)
    found = _from_centred(moments, X, Y, np.array([spectrum.y_center]), spectrum.rank)[0]
    return replace(found, repeats=spectrum.repeats)


def centre_rows(block: Block, scaling: Scaling) -> tuple[Moments, Array, Array, Array]:
    """Return the moments, the centred and weighted X and Y (n, k), and the responses' centres."""
    root = block.root_weights
    X, center = _centre(block.X, root**2, scaling.centres)
    Y, y_center = _centre(block.Y, root**2, scaling.centres)
    if block.weights is not None:
        X *= root[:, None]
        Y *= root[:, None]
    sums = len(X), float(root @ root), block.sum_log_weights
    uncentred = None if scaling.centres else root @ X / (root @ root)
    return Moments(scaling, *sums, center, column_norms(X), uncentred), X, Y, y_center


def _from_centred(
    moments: Moments, X: Array, Y: Array, y_center: Array, rank: float = np.inf
) -> Spectra:
    """Finish from any X and Y, both overwritten, that have the centred data's cross-products.

    `rank` is the most that the shrunk columns can have, if that is known.
    """
    y_norm = column_norms(Y)
    unpenalized, fixed = _remove_unpenalized(moments, X, Y)
    multiplier = moments.multiplier()
    X *= multiplier
    X, used = moments.smoothed_rows(X), np.flatnonzero(multiplier)
    round_off = moments.smoothed_rows(moments.round_off * multiplier)
    most = int(min(moments.nobs - moments.scaling.centres - len(fixed), rank))
    if 0 < most <= len(used):
        values, left = np.linalg.eigh(X @ X.T)
        values, left = values[::-1][:most], left[:, ::-1][:, :most].copy()
        # What is left after projecting columns out may be the round-off of what was there.
        size = values[0] + np.sum((unpenalized.overlap * multiplier) ** 2)
        if EPS * size < _GRAM_ERROR * values[-1] and values[-1] >= round_off.max() ** 2:
            d, gamma = np.sqrt(values), left.T @ Y
            basis = _basis(moments, unpenalized, d, (X.T, left / d), "gram")
            return _spectra(
                basis, y_center, y_norm, fixed, gamma, np.sum((Y - left @ gamma) ** 2, 0)
            )
    left, d, right = _svd_above_round_off(X[:, used], round_off[used], moments.nobs)
    left, d = left[:, :most], d[:most]
    directions = np.zeros((len(multiplier), len(d)))
    directions[used] = right[:, :most]
    gamma = left.T @ Y
    basis = _basis(moments, unpenalized, d, (directions,), "svd")
    return _spectra(basis, y_center, y_norm, fixed, gamma, np.sum((Y - left @ gamma) ** 2, axis=0))


def _remove_unpenalized(moments: Moments, X: Array, Y: Array) -> tuple[Unpenalized, Array]:
    """Project the unpenalised columns out of X and Y, in place. Return Y's coordinates too."""
    positions = moments.scaling.unpenalized
    if len(positions) == 0 or len(positions := positions[~moments.constant[positions]]) == 0:
        return Unpenalized.none(X.shape[1]), Y[:0]
    norm = moments.norm[positions]
    left, d, right = _svd_above_round_off(
        X[:, positions] / norm, moments.round_off[positions] / norm, moments.nobs
    )
    overlap, fixed = left.T @ X, left.T @ Y
    X -= left @ overlap
    Y -= left @ fixed
    return Unpenalized(positions, right / d / norm[:, None], overlap), fixed


def _tall(block: Block, scaling: Scaling) -> Spectra:
    n, p = block.X.shape
    width = p + block.Y.shape[1]
    preview = Preview.of(block) if n * p >= _LARGE_CELLS and n >= _TALL * width else None
    is_hopeful = preview is None or EPS * preview.condition < _GRAM_ERROR
    if is_hopeful and not len(scaling.unpenalized):
        shift = shift_of(block) * scaling.centres
        if preview and EPS * preview.condition * (1 + preview.offset) < _UNSHIFTED_ERROR:
            shift[:p] = 0.0  # which spares a copy of X
        elif p > _MANY_COLUMNS and scaling.centres:  # the columns' offsets add up in the error
            shift[:p] = np.where(np.ptp(block.X, axis=0) > 0, block.X.mean(axis=0), shift[:p])
        gram = gram_of(block, shift)
        tiny = np.flatnonzero(gram.matrix.diagonal()[:p] < 1e-280)  # constant, or underflowed
        is_exact = all(np.all(block.X[:, j] == shift[j]) for j in tiny)
        if is_exact and (spectra := decompose_gram(gram, scaling)):
            return spectra
    triangle = preview and preview.triangle(block)
    return decompose_triangle(
        triangle or reduce(merge_triangles, map(triangle_of, block.split())), scaling
    )


def decompose_gram(sums: Gram, scaling: Scaling) -> Spectra | None:
    """Decompose a Gram matrix, or return nothing if that would lose digits."""
    gram, shift, p, n, sum_log_weights = sums
    if scaling.slope_range or not gram.diagonal().max() < 1e280:
        return None
    sum_weights = float(gram[-1, -1])
    offset = gram[-1, :-1] / sum_weights
    means, offset = None if scaling.centres else offset[:p], offset * scaling.centres
    gram = gram[:-1, :-1] - np.outer(sum_weights * offset, offset)
    center, norm = shift + offset, np.sqrt(np.maximum(gram.diagonal(), 0.0))
    moments = Moments(scaling, n, sum_weights, sum_log_weights, center[:p], norm[:p], means)

    multiplier = moments.multiplier()
    used = np.flatnonzero(multiplier)
    if len(used) == 0:
        return None
    cross, scaled = (gram[p:, :p] * multiplier)[:, used], gram[:p, :p]
    scaled *= multiplier
    scaled *= multiplier[:, None]
    values, vectors = np.linalg.eigh(scaled if len(used) == p else scaled[np.ix_(used, used)])
    size = values[-1] + sum_weights * np.sum((offset[:p] * multiplier) ** 2)
    if not EPS * size < _GRAM_ERROR * values[0]:
        return None
    if values[0] < np.max(moments.round_off * multiplier) ** 2:
        return None  # the last component may be the data's own round-off

    d, vectors = np.sqrt(values[::-1]), vectors[:, ::-1]
    gamma = cross @ vectors / d
    # The difference cancels when the fit is good, so it must pass a bound of its own.
    rss0 = norm[p:] ** 2 - np.sum(gamma**2, axis=1)
    y_size = norm[p:] ** 2 + sum_weights * offset[p:] ** 2
    if not np.all(EPS * (y_size + size * np.sum((gamma / d) ** 2, axis=1)) < _GRAM_ERROR * rss0):
        return None
    del gram, scaled  # lowers the peak memory when p is large
    directions = np.zeros((p, len(d)))
    directions[used] = vectors
    basis = _basis(moments, Unpenalized.none(p), d, (directions,), "gram")
    return _spectra(basis, center[p:], norm[p:], gamma.T[:0], gamma.T, rss0)


def _basis(
    moments: Moments, unpenalized: Unpenalized, d: Array, factors: tuple[Array, ...], method: str
) -> Basis:
    if len(d) == 0:
        raise DataError(
            "There is nothing to shrink: every predictor is constant, unpenalised, or a "
            "combination of unpenalised ones. Add a predictor that varies. For least squares, "
            "leave out unpenalized=, and fit with fixed={'lambda': 0}."
        )
    ties = tied_runs(d)
    for tied in ties:
        d[tied] = d[tied].mean()
    return Basis(moments, unpenalized, d, factors, method, ties)


def _spectra(
    basis: Basis, center: Array, norm: Array, fixed: Array, gamma: Array, rss0: Array
) -> Spectra:
    return Spectra(basis, center, norm, fixed.T, gamma.T, rss0, np.zeros(len(rss0), dtype=int))


def _svd_above_round_off(matrix: Array, round_off: Array, nobs: int) -> tuple[Array, Array, Array]:
    """Return the thin SVD without the directions that round-off alone could have made.

    The usual cut, n * eps * d[0], would drop real components of tall polynomial designs, and
    keep false ones where columns with large means sum to another.
    """
    left, d, right = np.linalg.svd(matrix, full_matrices=False)
    arithmetic = 4 * np.sqrt(max(matrix.shape[1], min(nobs, 10_000))) * d.max(initial=0.0)
    real = d > EPS * arithmetic + column_norms((right * round_off).T)
    return (left, d, right.T) if real.all() else (left[:, real], d[real], right[real].T)


def tied_runs(d: Array) -> list[Array]:
    apart = d[:-1] - d[1:] > _TIE * d[:-1]
    if apart.all():
        return []
    return [run for run in np.split(np.arange(len(d)), np.flatnonzero(apart) + 1) if len(run) > 1]


def _centre(values: Array, weights: Array, centres: bool) -> tuple[Array, Array]:
    if not centres:
        return values.copy(), np.zeros(values.shape[1:])
    shift = typical_row(values)
    centred = values - shift
    offset = weights @ centred / weights.sum()
    centred -= offset
    return centred, shift + offset
