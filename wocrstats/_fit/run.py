"""Carry out a fit: choose the criterion and the form, tune, and estimate the noise's law."""

from __future__ import annotations

from functools import cache
from typing import Any

from .._checks import mapping
from .._decompose.blocks import ArrayRows
from .._inference.robust import check_cov_options, robust_sums
from .._progress import tracker
from .._tuning.auto import (
    UNCHECKED,
    choose_criterion,
    count_extreme_rows,
    leverage_reason,
    leverage_remedies,
)
from .._tuning.criteria import CRITERIA, Criterion
from .._tuning.tune import tune
from .._tuning.variants import Variant
from ..exceptions import InterpolationWarning, OptionError, _warn
from .linear import Fit
from .options import FitOptions
from .posing import pose_problem, request_for
from .sample import Sample


def tune_form(
    sample: Sample, form: Any, variant: Variant, criterion: Criterion, options: FitOptions
) -> Fit:
    problem = pose_problem(sample, form, variant, criterion, options)
    tuned = tune(problem, request_for(sample.basis(form), options))
    fit = Fit(sample, variant, options, criterion, form, tuned)
    fit.__dict__["problem"] = problem  # fills the cache, which for folds is costly
    return fit


def _tune_screened(sample: Sample, variant: Variant, options: FitOptions) -> Fit:
    """Only folds that repeat the screening can judge it, so they choose the size."""
    by_folds, forms = CRITERIA["cv"], sample.forms()
    wanted = by_folds if options.criterion == "auto" else CRITERIA[options.criterion]
    wanted.check(variant)
    if len(forms) == 1:
        return tune_form(sample, forms[0], variant, wanted, options)
    best, refusal, earlier = None, None, dict(sample.bases)
    for form in tracker("screening")(forms):
        try:
            fit = tune_form(sample, form, variant, by_folds, options)
        except OptionError as error:  # such as more components asked for than predictors kept
            refusal = error
            continue
        best = fit if best is None or fit.tuned.value < best.tuned.value else best
    if best is None:
        raise refusal or AssertionError
    sample.bases = earlier | {best.form: best.basis}  # earlier results still use theirs
    return best if wanted is by_folds else tune_form(sample, best.form, variant, wanted, options)


def tune_model(sample: Sample, variant: Variant, options: FitOptions) -> Fit:
    if sample.screen is not None:
        return _tune_screened(sample, variant, options)
    has_rows = isinstance(sample.rows, ArrayRows)
    choice = choose_criterion(options.criterion, variant, sample.basis().principal, has_rows)
    fit = tune_form(sample, None, variant, choice.criterion, options)
    fit.criterion_reason = choice.reason
    return _allow_for_leverage(fit, has_rows)


def _allow_for_leverage(fit: Fit, has_rows: bool) -> Fit:
    """Where leverage is uneven, replace a formula that "auto" chose, or flag one that was named."""
    sample, criterion, is_auto = fit.sample, fit.criterion, fit.options.criterion == "auto"
    remedies = leverage_remedies(fit.variant, fit.basis.principal, has_rows)
    if (
        remedies is None
        or criterion.formula is None
        or criterion is (remedies.full if is_auto else remedies.extreme)
        or not fit.problem.is_tuned
        or fit.basis.method == "kernel"  # its last components fit single rows on any data
    ):
        return fit
    retune = cache(lambda remedy: tune_form(sample, None, fit.variant, remedy, fit.options))
    # A pass over large data is not worth making for under half a component.
    if remedies.full.formula and abs(retune(remedies.full).tuned.kept - fit.tuned.kept).sum() < 0.5:
        return fit
    found = count_extreme_rows(fit.basis, sample.rows)
    if found is None:
        fit.criterion_reason = fit.criterion_reason or UNCHECKED
        return fit
    remedy = remedies.full if found.full else remedies.extreme
    if found.extreme and remedy is not criterion:
        fit = retune(remedy) if is_auto else fit
        fit.criterion_reason = leverage_reason(found.extreme)
    return fit


def fit_model(
    sample: Sample, variant: Variant, options: FitOptions, cov_type: str, cov_kwds: Any
) -> Fit:
    keywords = mapping(cov_kwds, "cov_kwds")
    kind = check_cov_options(cov_type, keywords)
    fit = tune_model(sample, variant, options)
    fit.cov_type = kind.name
    if kind.robust:
        fit.require_inference(f"{kind.name} covariance")
        rows = (
            sample.grouped(keywords["groups"])
            if "groups" in keywords
            else sample.live_rows(kind.name)
        )
        fit.robust = robust_sums(fit.basis, rows, kind, keywords)
    if options.inference != "auto":
        _ = fit.method  # refuses now, and not at the summary
    _warn_if_interpolating(fit)
    return fit


def safer_criterion(fit: Fit) -> str:
    """Name a criterion that resists interpolation."""
    usual = "cv" if fit.basis.principal.repeats else fit.variant.crowded_criterion
    return usual if usual != fit.criterion.name else "aicc" if usual != "aicc" else "cv"


def _warn_if_interpolating(fit: Fit) -> None:
    if fit.options.criterion != "auto" and fit.interpolates and fit.problem.is_tuned:
        _warn(
            f"criterion={fit.criterion.name!r} ended in a fit that all but interpolates: it "
            f"leaves {max(fit.df_resid, 0):.2g} of {fit.spectrum.nobs} degrees of freedom. Unless "
            f"the response is nearly free of noise, use criterion={safer_criterion(fit)!r}.",
            InterpolationWarning,
        )
