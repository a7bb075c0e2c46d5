"""Decompose the training rows of each fold of cross-validation.

Tall data are read once. A fold then trains on the cross-products of all the others, and its own
rows are replaced by a few with the same cross-products, called stand-ins.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import TypeVar

import numpy as np

from .._data.blocks import Block
from .._decompose.gram import Gram, gram_of, shift_of, stand_ins
from .._decompose.qr import Triangle, merge_triangles, triangle_of
from .._decompose.spectrum import Spectrum
from .._decompose.svd import decompose_gram, decompose_triangle
from .._numeric import TINY, Array, spans
from .._progress import tracker
from .._tuning.folds import FoldRows, HeldOut, LeastSquaresRows, assign_folds, splits_for
from .._tuning.options import FitOptions, Split
from ..exceptions import OptionError
from .sample import Sample

Part = TypeVar("Part")

_TALL = 10  # rows for each column
_LARGE_CELLS = 200_000  # from here cross-products are quicker than the rows
_HUGE_CELLS = 2_000_000  # from here the inference too redraws the stand-ins, and not the rows
_FEWEST_ROWS_TO_REFIT = 10  # with fewer, half of a sum of squares is an ordinary share for a row
_MOST_REFITS, _REFIT_WORK = (10, 50), 2e9  # as many as cv's, or more if they take under a second
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)


def fold_rows(sample: Sample, n_screened: int | None, options: FitOptions) -> FoldRows:
    if not sample.in_memory and options.splits is None and n_screened is None:
        dealer = fold_dealer(sample.spectrum(), options.cv_folds, options.seed)
        return hashed_folds(sample, dealer, options.cv_folds)
    block = sample.block("criterion='cv'")
    found = _in_memory(sample, block, n_screened, options)
    if not any(factor.levels for factor in sample.encoder.layout.factors):
        return found
    for k, test in enumerate(found.held_out(block)):
        train = found.trains[k] if found.trains else np.delete(np.arange(len(block.y)), test)
        if (seen := sample.seen_from(block, train)) is not block:
            found.folds[k] = found.folds[k]._replace(rows=seen.take(test), is_recoded=True)
    return found


def _in_memory(
    sample: Sample, block: Block, n_screened: int | None, options: FitOptions
) -> FoldRows:
    n, p = block.X.shape
    if n_screened is None and _is_tall(sample, block):
        if options.splits is None:
            tests = assign_folds(block, options.cv_folds, options.seed)
        else:
            tests = _partition(options.splits, n)
        if _stay_tall(tests, block):
            if n * p >= _HUGE_CELLS and n >= 3 * len(tests) * p:
                folds = _tall_folds(sample, block, tests, _units(sample.spectrum()))
                return _on_stand_ins(folds, tests)
            return FoldRows(_tall_folds(sample, block, tests), block, tests, None)
    return refitted(sample, block, n_screened, splits_for(block, options))


def refitted(sample: Sample, block: Block, n_screened: int | None, splits: list[Split]) -> FoldRows:
    """Return folds that are each decomposed from their own rows."""
    folds = [
        HeldOut(sample.decompose(block.take(train), n_screened), block.take(test), len(test))
        for train, test in tracker("cross-validation")(splits)
    ]
    return FoldRows(folds, block, [test for _, test in splits], [train for train, _ in splits])


def rows_to_refit(sample: Sample, block: Block) -> list[Split]:
    """Return a fold for each row that holds over half of a standardised column's sum of squares.

    Without it the column's scale, and so its penalty, is quite another, which no closed form for
    leaving it out allows for. A column that is constant without the row has no slope either way.
    """
    scaling, (n, p), weights = sample.recipe.scaling, block.X.shape, block.root_weights**2
    if not scaling.standardize or n < _FEWEST_ROWS_TO_REFIT:
        return []
    center = weights @ block.X / weights.sum() * scaling.centres
    sums, top, at = np.zeros(p), np.zeros(p), np.zeros(p, dtype=int)
    for span in spans(n, _LARGE_CELLS // p + 1):
        parts = (block.X[span] - center) ** 2 * weights[span, None]
        is_larger = (largest := parts.max(axis=0)) > top
        at[is_larger] = span.start + parts[:, is_larger].argmax(axis=0)
        sums, top = sums + parts.sum(axis=0), np.maximum(top, largest)
    shares = top / (1 - scaling.centres * weights[at] / weights.sum()) / (sums + TINY)
    factors = scaling.factors(p)
    counts = (factors > 0) & np.isfinite(factors) & (shares > 0.5) & (shares < 1 - 1e-12)
    if scaling.known_sd is not None:
        counts &= np.isnan(scaling.known_sd)
    harm = np.bincount(at[counts], 1 / (1 - shares[counts]), n)
    most = int(np.clip(_REFIT_WORK / (min(n, p) * n * p), *_MOST_REFITS))
    rows = np.argsort(-harm)[: min(np.count_nonzero(harm), most)]
    return [(np.delete(np.arange(n), i), np.array([i])) for i in np.sort(rows)]


def left_out_rows(
    sample: Sample, spectrum: Spectrum, block: Block, n_screened: int | None = None
) -> LeastSquaresRows:
    rows = LeastSquaresRows.of(spectrum, block)
    if not (splits := [x for x in rows_to_refit(sample, block) if rows.usable[x[1][0]]]):
        return rows
    rows.usable[[test[0] for _, test in splits]] = False
    return rows._replace(refits=refitted(sample, block, n_screened, splits))


def _is_tall(sample: Sample, block: Block) -> bool:
    n, p = block.X.shape
    return sample.is_linear and n >= _TALL * p and n * p >= _LARGE_CELLS


def _stay_tall(tests: list[Array], block: Block) -> bool:
    n, p = block.X.shape
    return bool(tests) and n - max(map(len, tests)) >= _TALL / 2 * p and n >= len(tests) * p


def tall_spectra(sample: Sample, splits: list[Split]) -> Sequence[Spectrum | None]:
    """Return each fold's spectrum from one pass over the rows, or None if that is no quicker."""
    block = sample.block("cross-validation")
    is_refitted = block.y.ndim > 1 or sample.recipe.screen is not None or sample.imputer
    if is_refitted or not _is_tall(sample, block):
        return [None] * len(splits)
    if not _stay_tall(tests := _partition(splits, len(block.y)), block):
        return [None] * len(splits)
    return [fold.spectrum for fold in _tall_folds(sample, block, tests)]


def _partition(splits: list[Split], n: int) -> list[Array]:
    """Return the held-out rows, if each row is held out once and trained on in every other fold."""
    tests = [test for _, test in splits]
    wholes = [tests, *splits]
    is_whole = (np.all(np.bincount(np.concatenate(parts), minlength=n) == 1) for parts in wholes)
    return tests if all(is_whole) else []


def all_but_each(parts: list[Part], merge: Callable[[Part, Part], Part]) -> Iterator[Part]:
    """Merge what lies before and after each part. Subtracting it from the total would cancel."""
    after, before = list(accumulate(parts[:0:-1], merge))[::-1], parts[0]
    yield after[0]
    for part, remaining in zip(parts[1:-1], after[1:], strict=True):
        yield merge(before, remaining)
        before = merge(before, part)
    yield before


def _tall_folds(
    sample: Sample, block: Block, tests: list[Array], units: Array | None = None
) -> list[HeldOut]:
    if sample.spectrum().basis.method == "gram":
        shift, folds = shift_of(block) * sample.recipe.scaling.centres, []
        grams = [gram_of(block, shift, test) for test in tests]
        others = all_but_each(grams, Gram.plus)
        for own in tracker("cross-validation")(grams):
            if not (spectra := decompose_gram(next(others), sample.recipe.scaling)):
                break
            rows = stand_ins(own.root(), shift, own.n_predictors)
            folds.append(HeldOut(sample.rotate(spectra[0]), rows, own.nobs))
        else:
            return folds
    pieces = (block.take(test).split() for test in tests)
    triangles = [reduce(merge_triangles, map(triangle_of, x)) for x in pieces]
    return _from_triangles(sample, triangles, units)


def _units(spectrum: Spectrum) -> Array:
    """Return the norms (p + 1,) of the predictors and the response, infinite for a constant."""
    moments = spectrum.basis.moments
    is_constant = np.append(moments.constant, spectrum.is_constant)
    return np.where(is_constant, np.inf, np.append(moments.norm, spectrum.y_norm))


def _principal_rows(R: Array, units: Array) -> Array:
    """Rotate a factor to its principal axes, which no order of rows or columns can change.

    Any rotation has the same cross-products, but seeded draws on its rows would differ.
    """
    remaining = np.linalg.svd(R[1:, 1:] / units, full_matrices=False)[0].T @ R[1:]
    signs = np.copysign(1.0, np.append(R[0, 0], remaining[:, -1]))
    return np.vstack([R[:1], remaining]) * signs[:, None]


def _from_triangles(
    sample: Sample, triangles: list[Triangle], units: Array | None
) -> list[HeldOut]:
    """Give `units` if responses will be drawn on the stand-ins. It costs an SVD for each fold."""
    others, folds = all_but_each(triangles, merge_triangles), []
    for own in tracker("cross-validation")(triangles):
        spectrum = sample.rotate(decompose_triangle(next(others), sample.recipe.scaling)[0])
        factor = own.R if units is None else _principal_rows(own.R, units)
        folds.append(HeldOut(spectrum, stand_ins(factor, own.shift, own.n_predictors), own.nobs))
    return folds


def fold_dealer(
    spectrum: Spectrum, count: int, seed: int, mean_weight: float = 1.0
) -> Callable[[Block], Array]:
    """Return a hash of rows to folds, which no order, partitioning or units can change.

    A column is known by its correlation with the response. Rounding hides the data's round-off.
    """
    basis, units = spectrum.basis, _units(spectrum)
    products = spectrum.directions @ (spectrum.principal.d * spectrum.principal.gamma)
    correlations = products / np.where(basis.multiplier > 0, basis.multiplier, np.inf) / units[:-1]
    names = np.round(1e6 * (2 + np.append(correlations / units[-1], 2))).astype(np.uint64)
    salt = np.random.default_rng(seed).integers(0, 2**63, dtype=np.uint64)
    return partial(_hash, units / mean_weight**0.5, _mixed(names + salt), count)


def _mixed(bits: Array) -> Array:
    for mixer in _MIXERS:
        bits ^= bits >> np.uint64(31)
        bits *= mixer
    return bits


def _hash(units: Array, salts: Array, count: int, block: Block) -> Array:
    rows = (np.column_stack([block.X, block.y]) / units).astype(np.float32) + np.float32(0)
    return (_mixed(rows.view(np.uint32) + salts).sum(axis=1) >> np.uint64(32)).astype(int) % count


def _hashed_triangles(dealer: Callable[[Block], Array], count: int, block: Block) -> list[Triangle]:
    fold = dealer(block)
    return [triangle_of(block.take(fold == k)) for k in range(count)]


def _merge_each(first: list[Triangle], second: list[Triangle]) -> list[Triangle]:
    return list(map(merge_triangles, first, second))


def hashed_folds(sample: Sample, dealer: Callable[[Block], Array], count: int) -> FoldRows:
    """Return the folds that a `fold_dealer` makes, in one pass over rows that may be anywhere."""
    deal = partial(_hashed_triangles, dealer, count)
    triangles = sample.live_rows("criterion='cv'").reduce(deal, _merge_each)
    dealt = partial(_renumbered, dealer, np.cumsum([x.nobs > 0 for x in triangles]) - 1)
    triangles = [x for x in triangles if x.nobs]
    sizes = [triangle.nobs for triangle in triangles]
    if sum(sizes) - max(sizes) < 3:
        raise OptionError("There are too few distinct rows for criterion='cv'. Use 'gcv'.")
    return _on_stand_ins(_from_triangles(sample, triangles, _units(sample.spectrum())), dealt)


def _renumbered(dealer: Callable[[Block], Array], numbers: Array, block: Block) -> Array:
    return numbers[dealer(block)]


def _on_stand_ins(folds: list[HeldOut], dealt: list[Array] | Callable[[Block], Array]) -> FoldRows:
    X, y, weights = (np.concatenate([fold.rows[i] for fold in folds]) for i in range(3))
    tests = np.split(np.arange(len(y)), np.cumsum([len(fold.rows.y) for fold in folds])[:-1])
    return FoldRows(folds, Block(X, y, weights), tests, None, dealt)
