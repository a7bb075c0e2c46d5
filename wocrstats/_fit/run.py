"""Carry out a least-squares fit: choose the criterion, tune, and sum the robust errors."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

from .._checks import mapping
from .._inference.robust import CovType, check_cov_options, dependence_of, robust_sums
from .._inference.spread import Dependence
from .._numeric import is_constant
from .._progress import tracker
from .._tuning.auto import (
    UNCHECKED,
    choose_criterion,
    leverage_reason,
    leverage_remedies,
    may_be_uneven,
)
from .._tuning.criteria import CRITERIA
from .._tuning.options import FitOptions
from .._tuning.tune import Batch
from .._tuning.variants import Variant
from ..exceptions import InterpolationWarning, OptionError, _warn
from .constant import ConstantFit
from .grouped import tune_groups
from .linear import LinearFit, tune_by
from .rescaled import RescaledFit, tune_adaptively
from .sample import Sample
from .uncertainty import require_random_x


def _tune_screened(sample: Sample, variant: Variant, options: FitOptions) -> LinearFit:
    """Only folds that repeat the screening can judge it, so they choose the size."""
    by_folds, sizes = CRITERIA["cv"], sample.screen_sizes()
    wanted = by_folds if options.criterion == "auto" else CRITERIA[options.criterion]
    wanted.check(variant)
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
    sample.spectra = {k: x for k, x in sample.spectra.items() if k in (None, best.n_screened)}
    if wanted is by_folds and not options.one_se:
        return best
    return tune_by(sample, best.n_screened, variant, wanted, options)


def tune_model(
    sample: Sample, variant: Variant, options: FitOptions, batch: Batch | None = None
) -> LinearFit:
    if sample.screen is not None:
        return _tune_screened(sample, variant, options)
    if sample.penalty_groups or sample.adaptive:
        return (tune_adaptively if sample.adaptive else tune_groups)(sample, options)
    has_rows = sample.in_memory
    choice = choose_criterion(options.criterion, variant, sample.spectrum(), has_rows)
    fit = tune_by(sample, None, variant, choice.criterion, options, batch)
    fit.criterion_reason = choice.reason
    return _allow_for_leverage(fit, has_rows, batch)


def _allow_for_leverage(fit: LinearFit, has_rows: bool, batch: Batch | None) -> LinearFit:
    """Where leverage is uneven, replace a formula that "auto" chose, or flag one that was named."""
    sample, criterion, is_auto = fit.sample, fit.criterion, fit.options.criterion == "auto"
    remedies = leverage_remedies(fit.variant, fit.spectrum, has_rows)
    if (
        remedies is None
        or (sample.extremes is not None and not sample.extremes.extreme)
        or criterion.formula is None
        or criterion is (remedies.full if is_auto else remedies.extreme)
        or not fit.objective.is_tuned
        or fit.spectrum.basis.method == "kernel"  # its last components fit single rows on any data
    ):
        return fit
    retune = cache(lambda remedy: tune_by(sample, None, fit.variant, remedy, fit.options, batch))
    # Skip a pass over large data if the remedy changes the filter factors by under 0.5 in all.
    if (
        remedies.full.formula
        and abs(retune(remedies.full).tuned.filters - fit.tuned.filters).sum() < 0.5
    ):
        return fit
    if sample.extremes is None and sample.rows is not None:
        sample.extremes = sample.count_extremes(fit.spectrum)
    if (found := sample.extremes) is None:
        fit.criterion_reason = fit.criterion_reason or UNCHECKED
        return fit
    remedy = remedies.full if found.full else remedies.extreme
    if found.extreme and remedy is not criterion:
        fit = retune(remedy) if is_auto else fit
        fit.criterion_reason = leverage_reason(found.extreme)
    return fit


def fit_model(
    sample: Sample,
    variant: Variant,
    options: FitOptions,
    cov_type: str,
    cov_kwds: Any,
    batch: Batch | None = None,
) -> LinearFit:
    keywords = mapping(cov_kwds, "cov_kwds")
    kind = check_cov_options(cov_type, keywords)
    fit = tune_model(sample, variant, options, batch)
    _set_covariance(fit, kind, keywords)
    require_random_x(fit)
    _warn_if_interpolating(fit)
    return fit


def with_covariance(fit: LinearFit, cov_type: str, keywords: dict[str, Any]) -> LinearFit:
    """Return a copy with the same tuning, whose inference is worked out anew."""
    twin = replace(fit, robust=None)
    _set_covariance(twin, check_cov_options(cov_type, keywords), keywords)
    return twin


def _set_covariance(fit: LinearFit, kind: CovType, keywords: dict[str, Any]) -> None:
    sample, fit.cov_type, dependence = fit.sample, kind.name, Dependence()
    if isinstance(fit, RescaledFit):
        fit.plain = with_covariance(fit.plain, kind.name, keywords)
    if kind.robust:
        fit.require_inference(f"{kind.name} covariance")
        rows = (
            sample.grouped(keywords["groups"])
            if "groups" in keywords
            else sample.live_rows(kind.name)
        )
        fit.robust = robust_sums(fit.spectrum, rows, kind, keywords)
        dependence = dependence_of(rows, keywords, fit.spectrum.nobs)
    fit.uncertainty = fit.uncertainty.under(dependence)
    if fit.options.inference != "auto":
        _ = fit.method  # refuses now, and not at the summary


def safer_criterion(fit: LinearFit) -> str:
    """Name a criterion that resists interpolation."""
    usual = "cv" if fit.spectrum.repeats else fit.variant.crowded_criterion
    return usual if usual != fit.criterion.name else "aicc" if usual != "aicc" else "cv"


def _warn_if_interpolating(fit: LinearFit) -> None:
    if fit.options.criterion != "auto" and fit.interpolates and fit.objective.is_tuned:
        _warn(
            f"criterion={fit.criterion.name!r} ended in a fit that all but interpolates: it "
            f"leaves {max(fit.df_resid, 0):.2g} of {fit.spectrum.nobs} degrees of freedom. Unless "
            f"the response is nearly free of noise, use criterion={safer_criterion(fit)!r}.",
            InterpolationWarning,
        )


def fit_each_response(
    sample: Sample, variant: Variant, options: FitOptions, cov_type: str, cov_kwds: Any
) -> list[LinearFit]:
    samples = sample.each_response()
    fits: list[LinearFit] = []
    batch = None if sample.screen else Batch([x.spectrum() for x in samples if not _is_constant(x)])
    if (
        batch
        and sample.extremes is None
        and sample.in_memory
        and may_be_uneven(samples[0].spectrum())
    ):
        sample.extremes = samples[0].count_extremes(samples[0].spectrum())
    for own in tracker("fits")(samples):
        own.extremes = sample.extremes or own.extremes  # leverage is the same for them all
        if _is_constant(own):
            fits.append(ConstantFit.of(own, variant, options))
            continue
        fits.append(fit_model(own, variant, options, cov_type, cov_kwds, batch))
        sample.extremes = own.extremes
    return fits


def _is_constant(sample: Sample) -> bool:
    may_be = sample.screen is None or is_constant(sample.block("screening").y)
    return may_be and sample.spectrum().is_constant
