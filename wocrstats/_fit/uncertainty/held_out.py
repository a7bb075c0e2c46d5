"""The losses that `pvalues_of_best` compares: of held-out rows, or without each group of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..._data.blocks import Block, Rows
from ..._decompose.spectrum import Spectrum
from ..._inference.sums import sum_in_clusters
from ..._inference.tuning.candidates import Candidates, pvalues_of_best
from ..._inference.tuning.regions import in_variances
from ..._inference.tuning.sandwich import RowInfluence, ScoreVariance, variance_by_influence
from ..._numeric import Array
from ..._sample.fold_rows import fold_dealer, fold_rows, hashed_folds
from ..._tuning.folds import CrossValidation
from ..._tuning.spectral import CurveObjective
from ...exceptions import NotAvailableError
from ..base import Fit
from .jackknife import without_each_cluster

_FEWEST_FOLDS_AS_UNITS = 10  # the default; Student's t is then 15% over the normal point
_HASHED_UNITS = 2000  # of rows that are not in memory; Student's t is then the normal
_GROUPS = 20  # that are deleted in turn, as in the delete-a-group jackknife of Kott (2001)
_MOST_WORK = 2e10  # the groups times the cost of a decomposition; it keeps them to a few seconds
_STEP = 1e-2  # of a central difference in log(lambda), whose error is then about 1e-5


def _row_values(fit: Fit, rows: Rows, of: Callable[[Block], Array]) -> RowInfluence:
    """Rows in memory are known by their positions, and so are read all at once."""
    if not fit.sample.in_memory:
        return RowInfluence(rows, of)
    return RowInfluence.of_values(of(rows.in_memory("the held-out errors")), rows)


def _with_nothing_else(of: Callable[[Block], Array], block: Block) -> tuple[Array, Array]:
    return of(block), np.zeros((0, 0))


def _dealer(fit: Fit, count: int) -> Callable[[Block], Array]:
    """Return a hash of rows to groups, which not even the scale of the weights can change."""
    moments = fit.spectrum.basis.moments
    return fold_dealer(fit.spectrum, count, fit.options.seed, moments.sum_weights / moments.nobs)


def _dealt(dealer: Callable[[Block], Array], of: Callable[[Block], Array], block: Block) -> Array:
    values = of(block)
    np.add.at(sums := np.zeros((_HASHED_UNITS, values.shape[1])), dealer(block), values)
    return sums


def _unit_losses(fit: Fit, objective: CurveObjective, points: Array) -> list[Array]:
    """Return `row_losses` summed over independent units, for each way in which rows depend."""
    losses = partial(objective.row_losses, points)
    if not (units := fit.uncertainty.dependent_rows(fit)):
        if not fit.sample.in_memory:
            summed = partial(_dealt, _dealer(fit, _HASHED_UNITS), losses)
            return [fit.uncertainty.rows(fit).reduce(summed, np.add)]
        is_huge = isinstance(objective, CrossValidation) and objective.rows.are_stand_ins
        if is_huge and fit.options.cv_folds >= _FEWEST_FOLDS_AS_UNITS:
            return [cast(CrossValidation, objective).fold_losses(points)]
        return [losses(fit.sample.block("the held-out errors"))]
    rows, of = _row_values(fit, units, losses)
    ways = sum_in_clusters(rows, partial(_with_nothing_else, of))[0]
    return [sums for sign, sums in ways if sign > 0]


def held_out_candidates(fit: Fit, objective: CurveObjective, points: Array) -> Candidates:
    """Test the points (g, t) at every setting. Either of two ways of clustering can keep one."""
    by_setting = [_unit_losses(fit, branch, points) for branch in objective.branches().values()]
    pvalues = np.zeros(len(by_setting) * len(points))
    for parts in zip(*by_setting, strict=True):
        sizes, losses = parts[0][:, 0], np.hstack([part[:, 1:] for part in parts])
        found = pvalues_of_best(losses[sizes > 0], sizes[sizes > 0], fit.options.seed)
        pvalues = np.maximum(pvalues, found)
    return Candidates(points, pvalues.reshape(-1, len(points)))


def _influence(objective: Any, theta: Array, block: Block) -> Array:
    """Return each row's part (k, 1) in the slope of the summed error, held out and as training.

    A row moves a fold's fit in proportion to its residual there, were it left out. Its held-out
    residual stands for that. One that is never held out keeps its residual in the first fold.
    """
    own = gains = resid = np.zeros(1)
    for k, fold in enumerate(objective.fold_effects(theta + [[-_STEP], [_STEP]], block)):
        held_out, trained = fold.times_held_out[:, None], fold.times_trained[:, None]
        own, gains = own + held_out * fold.losses, gains + trained * fold.gains
        resid = np.where(held_out, fold.resid, resid) if k else fold.resid
    return np.diff(own + resid * gains) / (2 * _STEP)


def variance_under_cv(fit: Fit, objective: Any) -> ScoreVariance:
    """Return the variance over new rows of the slope of ridge's cross-validated error."""
    theta, own = fit.tuned.theta, fit.uncertainty
    units, count = own.dependent_rows(fit), objective.held_out_errors(theta)[1].sum()
    values = _row_values(fit, units or own.rows(fit), partial(_influence, objective, theta))
    size = np.array([[fit.tuned.value**2]])
    found = variance_by_influence(
        values, own.dependence._replace(clustered=units), size, np.ones((1, 1))
    )
    return found._replace(meat=found.meat / count**2)


def _without_each_group(fit: Fit) -> Iterable[Spectrum]:
    spectrum, sample = fit.spectrum, fit.sample
    if _GROUPS * min(spectrum.nobs, p := len(spectrum.directions)) ** 2 * p > _MOST_WORK:
        raise NotAvailableError(f"{_GROUPS} more decompositions of this size would be slow")
    if units := fit.uncertainty.dependent_rows(fit):
        if (found := without_each_cluster(fit, units, spectrum)) is None:
            raise NotAvailableError("these clusters cannot be left out one at a time")
        return found
    dealer = _dealer(fit, _GROUPS)
    if not sample.in_memory:
        return [fold.spectrum for fold in hashed_folds(sample, dealer, _GROUPS).folds]
    group = np.concatenate([dealer(piece) for piece in sample.block("the groups").split()])
    masks = (group == label for label in np.unique(group))
    options = replace(fit.options, splits=[(np.flatnonzero(~x), np.flatnonzero(x)) for x in masks])
    return [fold.spectrum for fold in fold_rows(sample, None, options).folds]


def deleted_group_candidates(fit: Fit, points: Array) -> Candidates:
    """Test each number of principal components under a formula, which has no loss by row.

    Such a criterion is n log(mean square) plus a price on the count. The jackknife's changes in
    the first term stand in for the units' centred losses.
    """
    objective, nobs, curves = fit.objective, fit.spectrum.nobs, []
    counts = objective.edf(points[None])[0].round().astype(int)
    with np.errstate(all="ignore"):
        for reduced in _without_each_group(fit):
            left = reduced.rss0 + np.append(np.cumsum(reduced.gamma[::-1] ** 2)[::-1], 0.0)
            df = reduced.nobs - reduced.n_unshrunk - counts
            curves.append(nobs * np.log(left[np.minimum(counts, reduced.rank)] / df))
        values, units = in_variances(objective, points[None])[0], len(curves)
        values = values - values.min() + nobs  # a level that no units can change
        losses = values / units + (curves - np.mean(curves, axis=0)) * (units - 1) / units
    if not np.isfinite(losses[:, values.argmin()]).all():
        raise NotAvailableError("the fit leaves too few rows to do without a group of them")
    return Candidates(points, pvalues_of_best(losses, seed=fit.options.seed)[None])
