"""A least-squares fit whose formula has re(), and the mixed model that tests its coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data import listing, random_columns, random_terms
from .._decompose.svd import under
from .._inference.estimates import Estimates
from .._inference.gls import GLS
from .._inference.variances import MixedModel
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.options import FitOptions
from ..exceptions import DataError, NotAvailableError
from .base import Fit
from .rescaled import RescaledFit, reml_tuning

_MOST_FIXED = 0.5  # of the rows; with more predictors, each is tested with the others as random


def check_random(sample: Sample, options: FitOptions, cov_type: str, scale: float | None) -> None:
    """Refuse what a model with re() cannot have, and variances that the data cannot tell apart."""
    if not random_terms(sample.encoder):
        return
    if cov_type != "nonrobust" or options.inference != "auto":
        option = "inference" if cov_type == "nonrobust" else "cov_type"
        raise NotAvailableError(
            f"With re() the coefficients have the mixed model's own errors. Leave out {option}=, "
            "or replace re(g) by C(g)."
        )
    spectrum, groups, names = sample.spectrum(), sample.group_columns, sample.group_names
    norms = spectrum.basis.moments.norm * spectrum.basis.multiplier
    model = MixedModel(spectrum, groups, np.full(len(groups), np.median(spectrum.d**2)), scale)
    is_random = np.array([name.startswith("re(") for name in names])
    left = [
        np.vdot(x, x) > 1e-16 * norms[at] @ norms[at]
        for x, at in zip(model.factor.parts, groups, strict=True)
    ]
    if len(empty := np.flatnonzero(is_random & ~np.array(left))):
        raise DataError(
            f"{names[empty[0]]} has only one level, or the unpenalised terms already give each of "
            "its levels an effect. Leave out one of the two."
        )
    flags = model.confounded & np.append(left, True)[: len(model.confounded)]
    if not options.fixed and np.any(flags[: len(names)] & is_random):
        which = listing([[*names, "the residual"][g] for g in np.flatnonzero(flags)], 5, str)
        raise DataError(
            f"The variances of {which} cannot be told apart, as when two terms group the rows "
            "alike, or each level has one row and there is no K. Leave one out."
        )


def with_fixed_effects(sample: Sample) -> Sample | None:
    """Return the sample with only its terms re() shrunk, if it has others and rows to spare."""
    spectrum, terms, recipe = sample.spectrum(), random_terms(sample.encoder), sample.recipe
    others = np.setdiff1d(np.flatnonzero(spectrum.basis.multiplier), random_columns(sample.encoder))
    if not 0 < len(others) <= _MOST_FIXED * spectrum.nobs - spectrum.n_unshrunk:
        return None
    factors = recipe.scaling.factors(len(sample.encoder.names))
    factors[others] = 0.0
    try:
        found = sample.on(under(spectrum, replace(recipe.scaling, penalty_factor=factors)))
    except DataError:  # they leave nothing of the terms
        return None
    return replace(
        found,
        recipe=replace(found.recipe, penalty_groups={x.name: np.array(x.columns) for x in terms}),
    )


@dataclass(kw_only=True)
class RandomFit(RescaledFit):
    """Its tests and its predictions' errors are the mixed model's."""

    method = "gls"

    @cached_property
    def _tested(self) -> Estimates:
        sample, tuning = with_fixed_effects(self.sample) or self.sample, self.groups
        if tuning is None or sample is not self.sample or not self.criterion.likelihood:
            tuning = reml_tuning(sample)
        model = MixedModel(sample.spectrum(), sample.group_columns, tuning.finite_penalties)
        return GLS(model, np.array(random_columns(sample.encoder)))

    def prediction_error(self, X: Array, kind: str) -> tuple[Array, float, float]:
        variance, noise, df = super().prediction_error(X, "bayes" if kind == "auto" else kind)
        return variance + unseen_variance(self, X, noise) * (kind != "conditional"), noise, df


def prior_unit(fit: Fit) -> float:
    """Return a slope's variance over sigma**2 / lambda. Standardising takes out the mean weight."""
    moments = fit.data_spectrum.basis.moments
    return moments.nobs / moments.sum_weights if moments.scaling.standardize else 1.0


def unseen_variance(fit: Fit, X: Array, scale: float) -> Array:
    """Return what rows' random effects (k,) vary by, in ways that no training row showed."""
    found, moments = np.zeros(len(X)), fit.data_spectrum.basis.moments
    for term in random_terms(fit.sample.encoder):
        assert fit.groups is not None
        group = fit.tuning_names.index(f"lambda[{term.name}]")
        variance = scale * prior_unit(fit) / fit.groups.finite_penalties[group]
        still = np.compress(moments.constant[term.columns], term.columns)
        is_new = ~X[:, term.columns].any(axis=1)
        found += variance * (
            np.sum((X[:, still] - moments.center[still]) ** 2, axis=1)
            + is_new * term.diagonal.mean()
        )
    return found
