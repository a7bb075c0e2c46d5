"""The paragraph for a paper's methods section. Every statement is read from the fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data import counted, listing, random_terms, smooths_of
from .._fit.base import Fit
from .._postfit.random_effects import shows_variances, variance_table
from .._postfit.reported import COMPONENTS, EDF, Reported, reported_tuning
from .._postfit.terms import listed_slopes
from .._version import __version__
from .notes import criterion_label

# A work is listed if the paragraph cites it by this key.
_REFERENCES = {
    "Akaike, 1974": "Akaike, H. (1974). IEEE Transactions on Automatic Control 19, 716-723.",
    "Chen and Chen, 2008": "Chen, J. and Chen, Z. (2008). Biometrika 95, 759-771.",
    "Cox, 1972": "Cox, D. R. (1972). Journal of the Royal Statistical Society B 34, 187-220.",
    "Firth, 1993": "Firth, D. (1993). Biometrika 80, 27-38.",
    "Golub et al., 1979": "Golub, G., Heath, M. and Wahba, G. (1979). Technometrics 21, 215-223.",
    "Hoerl and Kennard, 1970": "Hoerl, A. and Kennard, R. (1970). Technometrics 12, 55-67.",
    "Hoff and Yu, 2019": "Hoff, P. and Yu, C. (2019). Electronic Journal of Statistics 13, 94-119.",
    "Hurvich and Tsai, 1989": "Hurvich, C. and Tsai, C.-L. (1989). Biometrika 76, 297-307.",
    "Kang et al., 2010": "Kang, H. M. et al. (2010). Nature Genetics 42, 348-354.",
    "Lei, 2020": "Lei, J. (2020). Journal of the American Statistical Association 115, 1978-1997.",
    "Schwarz, 1978": "Schwarz, G. (1978). Annals of Statistics 6, 461-464.",
    "Su et al., 2017": "Su, X., Wonkye, Y., Wang, P. and Yin, X. (2017). arXiv:1709.04135.",
    "Wood, 2011": "Wood, S. (2011). Journal of the Royal Statistical Society B 73, 3-36.",
}
_VARIANTS = {
    "RR.d.lambda": "ridge regression (Hoerl and Kennard, 1970)",
    "RR.gamma.lambda": "ridge weights on each component's fit to the response",
    "PCR.d.c": "keeping the principal components of most variance",
    "PCR.gamma.c": "keeping the principal components that best fit the response",
    "PCR.d.a.c": "logistic weights on the principal components' singular values",
    "PCR.gamma.a.c": "logistic weights on each component's fit to the response",
    "PLS.k": "partial least squares",
    "PLS.a.c": "logistic weights on the components of partial least squares",
    "CR.alpha.k": "continuum regression",
}
_CRITERIA = {
    "gcv": "generalised cross-validation (Golub et al., 1979)",
    "aic": "AIC (Akaike, 1974)",
    "bic": "BIC (Schwarz, 1978)",
    "aicc": "AICc (Hurvich and Tsai, 1989)",
    "ebic": "the extended BIC (Chen and Chen, 2008)",
    "reml": "restricted maximum likelihood (Wood, 2011)",
    "loo": "leave-one-out cross-validation",
}
_TESTS = {
    "score": "invert a score test of the criterion",
    "set": "hold the tunings that cannot be told from the best (Lei, 2020)",
    "LR": "invert the likelihood ratio, scaled by the jackknife",
}


def _names(names: Any) -> str:
    return listing(list(names), 8, text_of=str)


def _data(fit: Fit, kind: str) -> Iterator[str]:
    sample, scaling = fit.sample, fit.sample.recipe.scaling
    encoder, nobs = sample.encoder, fit.spectrum.nobs
    rows = f"{nobs:,} {'weighted ' * (sample.weighted and not sample.is_weighted_by_trials)}rows"
    if sample.n_missing:
        rows += f", after dropping {sample.n_missing:,} with missing values"
    if sample.n_given and (others := sample.n_given - nobs - sample.n_missing):
        rows += f", leaving out {others:,} outside the subset or without weight"
    count = len(listed_slopes(encoder))
    on = f" on {counted(count, 'predictor')}" * bool(count)
    yield f"We fitted {kind} of {encoder.response_name}{on}, using {rows}."
    scaled = "scaled to unit variance" if scaling.standardize else "left in their own units"
    level = "the intercept was not shrunk" if scaling.has_intercept else "there was no intercept"
    yield from [f"The predictors were {scaled}, and {level}."] * bool(count)
    if len(scaling.unpenalized):
        terms = (k for k, at in encoder.terms().items() if np.isin(at, scaling.unpenalized).any())
        yield f"We left {_names(terms)} unshrunk."
    if smooths := smooths_of(encoder):
        yield f"We gave {_names(x.name[2:-1] for x in smooths)} a penalised cubic spline."
    for term in random_terms(encoder):
        how = "independent" if term.root is None else "correlated by a given matrix"
        yield f"The {len(term.levels):,} levels of {term.name[3:-1]} had random effects, {how}."
    if fit.is_screened:
        yield f"Only the {fit.n_screened} predictors most correlated with the response were kept."
    if fit.spectrum.rotation is not None:
        yield f"The first {len(fit.spectrum.rotation)} components were rotated by varimax."


def _shrinkage(fit: Fit) -> Iterator[str]:
    recipe, options, name = fit.sample.recipe, fit.options, fit.variant.name
    how, factors = _VARIANTS.get(name, "weights of our own"), recipe.scaling.penalty_factor
    yield (
        f"The fit was shrunk by {how}, as the variant {name} of weighted orthogonal components "
        "regression (Su et al., 2017)."
    )
    if factors is not None and not np.isin(factors, (0, 1, np.inf)).all():
        yield "Some predictors' penalties were multiplied by factors that we set."
    if factors is not None and len(omitted := np.flatnonzero(np.isinf(factors))):
        yield f"No effect was estimated for {_names(fit.sample.encoder.names[j] for j in omitted)}."
    if recipe.adaptive:
        text = "Each predictor's penalty was learned from earlier ridge fits"
        yield text + ", but held-out rows favoured a shared one" * fit.is_rejected + "."  # type: ignore[attr-defined]
    elif recipe.penalty_groups and len(recipe.penalty_groups) > 1:
        yield f"There was a separate penalty for each of {_names(recipe.penalty_groups)}."
    if recipe.scaling.axis is not None:
        found = fit.spectrum.basis.scaling.slope_range
        yield f"The slopes were smoothed over a range of {found:.3g}, chosen by REML."
    limits = [f"{k} was fixed at {x:g}" for k, x in options.fixed.items()]
    limits += [f"{k} lay between {a:g} and {b:g}" for k, (a, b) in options.bounds.items()]
    if options.max_components:
        limits.append(f"at most {options.max_components} components had weight")
    if limits:
        yield f"By our choice, {' and '.join(limits)}."
    if options.fixed and fit.sandwich.status == "fixed":
        return
    by = _CRITERIA.get(fit.criterion.name, criterion_label(fit.criterion.name))
    if fit.criterion.refits:
        folds = "that kept groups whole" if options.cv_groups is not None else "that we specified"
        folds = folds if options.splits else f"drawn at random (seed {options.seed})"
        by = f"cross-validation over {options.cv_folds} folds {folds}"
    if fit.criterion.name == "loo" and fit.loss_name != "squared error":
        by = f"approximate {by}"
    by += f", charging {options.intercept_df:g} DF for the intercept" * (options.intercept_df != 1)
    yield f"The tuning was chosen by {by}{', with the one-standard-error rule' * options.one_se}."


def _estimate(name: str, found: Reported) -> str:
    parts = [f"sandwich standard error {found.bse:.4g}"] * bool(np.isfinite(found.bse))
    show = "{:.2f}".format if name == EDF else "{:.4g}".format
    if not np.isnan(found.lower):
        parts.append(f"95% interval {show(found.lower)} to {show(found.upper)}")
    value = {EDF: "{} effective degrees of freedom", COMPONENTS: "{} components"}.get(name)
    text = value.format(show(found.value)) if value else f"{name} = {show(found.value)}"
    return text + f" ({'; '.join(parts)})" * bool(parts)


def _variances(fit: Fit) -> Iterator[str]:
    for name, (variance, _, share, low, high) in variance_table(fit, 0.05).iterrows():
        kind = "that remained" if name == "residual" else f"of {name}"
        if not np.isnan(share):
            ends = f"(95% interval {low:.3f} to {high:.3f})"
            yield f"The variance {kind} was {variance:.4g}, a share of {share:.3f} {ends}."
        elif name != "residual":
            yield f"The variance {kind} was {variance:.4g}, on the link's scale."
    if fit.linearized is fit:
        yield "The intervals are for the population's shares, by the profile of that likelihood."


def _tuning(fit: Fit) -> Iterator[str]:
    *first, last = (_estimate(*pair) for pair in reported_tuning(fit, 0.05).items())
    yield f"This gave {', '.join(first)}{' and ' * bool(first)}{last}."
    if not fit.has_intervals:
        yield from [fit.sandwich.reason] * (fit.sandwich.status != "fixed")
        return
    found = fit.uncertainty.new_rows(fit)
    over = "new samples of rows" if found else "new responses at these same predictors"
    yield (
        f"The intervals are for the tuning that minimises the expected criterion over {over}, and "
        f"{_TESTS[found.label if found else 'score']}."
    )
    if found and found.score_variance is None and fit.sandwich.status == "interior":
        yield "The standard error holds the predictors fixed."


def _tests(fit: Fit) -> Iterator[str]:
    if not fit.sample.is_linear:
        return
    if not fit.has_errors:
        yield "The coefficients have no valid tests."
        return
    estimates, robust = fit.estimates(), fit.robust
    how = {
        "mse": "at their shrunk values, by an estimate of their mean squared error",
        "gls": "by generalised least squares, at REML's variances",
        "mixed": "in a mixed model that takes the other effects as random (Kang et al., 2010)",
    }.get(estimates.name, f"without shrinkage, by {estimates.label}")
    how += " (Firth, 1993)" * ("Firth" in how)
    how += ", with FAB intervals (Hoff and Yu, 2019)" * (estimates.name == "fab")
    yield f"The coefficients were tested {how}."
    if robust is not None:
        over = f" over {robust.n_groups} clusters" * bool(robust.n_groups)
        detail = f" ({'' if robust.n_groups else 'lags: '}{robust.detail})" * bool(robust.detail)
        yield f"Their standard errors are robust, of the type {fit.cov_type}{over}{detail}."
    if fit.loss_name != "squared error" and fit.scale != 1:
        yield f"The dispersion was estimated from Pearson's statistic, as {fit.scale:.3g}."
    if randomized := [fit.sample.encoder.names[j] for j in fit.options.randomized]:
        yield f"We took {_names(randomized)} as randomised."


def methods_paragraph(fit: Fit, kind: str) -> str:
    """`kind` names the model, as in "a linear model"."""
    sentences = [
        *_data(fit, kind),
        *_shrinkage(fit),
        *(_variances if shows_variances(fit) else _tuning)(fit),
        *_tests(fit),
    ]
    text = " ".join([*sentences, f"We used wocrstats {__version__}."])
    return "\n".join([text, "", *(work for key, work in _REFERENCES.items() if key in text)])
