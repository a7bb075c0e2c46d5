"""Carry out a least-squares fit: choose the criterion, tune, and sum the robust errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from .._checks import mapping
from .._data.blocks import Rows
from .._inference.mixed import Mixed
from .._inference.robust import (
    FEWEST_ROBUST_DF,
    CovType,
    RobustSums,
    check_cov_options,
    dependence_of,
    flipped,
    robust_sums,
)
from .._inference.sums import Dependence
from .._progress import tracker
from .._sample.sample import Sample
from .._sample.shared_folds import SharedFolds
from .._tuning import auto
from .._tuning.criteria import CRITERIA
from .._tuning.folds import FoldRows
from .._tuning.options import FitOptions
from .._tuning.variants import Variant
from ..exceptions import InterpolationWarning, OptionError, _warn
from .grouped import tune_groups, tune_groups_by_folds
from .linear import LinearFit, tune_by
from .random_fit import check_random
from .rescaled import RescaledFit, tune_adaptively, tune_smoothly
from .uncertainty.weight_curve import withheld_if_whitened


class Shared(NamedTuple):
    """One response's view of cross-validation folds that several responses share."""

    folds: SharedFolds
    response: int

    def rows(self) -> FoldRows:
        return self.folds.of_response(self.response)


def _tune_screened(sample: Sample, variant: Variant, options: FitOptions) -> LinearFit:
    """Only folds that repeat the screening can judge it, so they choose the size."""
    by_folds, sizes = CRITERIA["cv"], sample.screen_sizes()
    wanted = auto.for_folds(variant, options)
    if len(sizes) == 1:
        return tune_by(sample, sizes[0], variant, wanted, options)
    best, refusal = None, None
    for size in tracker("screening")(sizes):
        try:
            fit = tune_by(sample, size, variant, by_folds, replace(options, one_se=False))
        except OptionError as error:  # such as more components asked for than predictors kept
            refusal = error
            continue
        best = fit if best is None or fit.tuned.value < best.tuned.value else best
    if best is None:
        raise refusal or AssertionError
    # A fit keeps its own spectrum, so the other sizes' can go.
    sample.cache.spectra = {
        k: x for k, x in sample.cache.spectra.items() if k in (None, best.n_screened)
    }
    if wanted is by_folds and not options.one_se:
        return best
    return tune_by(sample, best.n_screened, variant, wanted, options)


def tune_model(
    sample: Sample, variant: Variant, options: FitOptions, shared: Shared | None = None
) -> LinearFit:
    if sample.recipe.screen is not None:
        return _tune_screened(sample, variant, options)
    if sample.recipe.adaptive:
        return tune_adaptively(sample, options)
    if sample.recipe.penalty_groups:
        if options.criterion == "cv":
            return tune_groups_by_folds(
                sample, options, *(shared or (SharedFolds(sample, options), 0))
            )
        return tune_groups(sample, options)
    if sample.recipe.scaling.axis is not None:
        return tune_smoothly(sample, options)
    choice = auto.for_least_squares(
        variant, options, sample.spectrum(), sample.in_memory, sample.leverage
    )
    fit = tune_by(sample, None, variant, choice.criterion, options, shared.rows if shared else None)
    fit.reason = choice.reason
    return fit


def fit_model(
    sample: Sample,
    variant: Variant,
    options: FitOptions,
    cov_type: str,
    cov_kwds: Any,
    shared: Shared | None = None,
) -> LinearFit:
    keywords = mapping(cov_kwds, "cov_kwds")
    kind = check_cov_options(cov_type, keywords)
    check_random(sample, options, kind.name, None)
    fit = tune_model(sample, variant, options, shared)
    _set_covariance(fit, kind, keywords)
    fit.uncertainty.check(fit)
    _warn_if_interpolating(fit)
    return fit


def with_covariance(fit: LinearFit, cov_type: str, keywords: dict[str, Any]) -> LinearFit:
    """Return a copy with the same tuning, whose inference is worked out anew."""
    check_random(fit.sample, fit.options, cov_type, None)
    twin = replace(fit, robust=None)
    _set_covariance(twin, check_cov_options(cov_type, keywords), keywords)
    return twin


def _set_covariance(fit: LinearFit, kind: CovType, keywords: dict[str, Any]) -> None:
    sample, fit.cov_type, dependence = fit.sample, kind.name, Dependence()
    if isinstance(fit, RescaledFit):
        fit.plain = replace(fit.plain, robust=None)
        _set_covariance(fit.plain, kind, keywords)
    if kind.robust:
        fit.require_inference(f"{kind.name} covariance")
        groups = keywords.get("groups")
        rows = sample.live_rows(kind.name) if groups is None else sample.grouped(groups)
        fit.robust = _robust_sums(fit, rows, kind, keywords)
        dependence = dependence_of(rows, keywords, fit.spectrum.nobs)
    fit.uncertainty = fit.uncertainty.under(dependence)
    fit.uncertainty = withheld_if_whitened(fit)
    if fit.options.inference != "auto":
        _ = fit.method  # refuses now, and not at the summary


def _robust_sums(fit: LinearFit, rows: Rows, kind: CovType, keywords: dict[str, Any]) -> RobustSums:
    # A fit that leaves a group out may have rows to spare, but its inference reads every group.
    spectrum, is_wide = fit.spectrum, fit.tested.spectrum.df_least_squares < FEWEST_ROBUST_DF
    if fit.tested is not fit:
        return fit.tested.robust if is_wide else robust_sums(spectrum, rows, kind, keywords)
    if not fit.sample.is_linear:
        return robust_sums(spectrum, rows, kind, keywords)
    if is_wide:
        mixed = Mixed(spectrum, None, fit.options.randomized)
        tested, whitened = mixed.unshrunk_loadings, mixed.whitened
        sums = robust_sums(spectrum.principal, rows, kind, keywords, tested, whitened)
    else:
        sums = robust_sums(spectrum, rows, kind, keywords, spectrum.coefficient_map)
    return replace(sums, overall=flipped(spectrum, rows, fit.sample.in_runs, keywords))


def _warn_if_interpolating(fit: LinearFit) -> None:
    if fit.options.criterion != "auto" and fit.interpolates and fit.objective.is_tuned:
        safer = auto.safer_than(fit.criterion, fit.variant, fit.spectrum)
        _warn(
            f"criterion={fit.criterion.name!r} ended in a fit that all but interpolates: it "
            f"leaves {max(fit.df_resid, 0):.2g} of {fit.spectrum.nobs} degrees of freedom. Unless "
            f"the response is nearly free of noise, use criterion={safer!r}.",
            InterpolationWarning,
        )
