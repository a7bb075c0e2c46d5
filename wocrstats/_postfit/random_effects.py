"""The variance components of a fit by REML, and the effects of the levels of re()."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._checks import level
from .._data import random_columns, random_terms
from .._fit.base import Fit
from .._fit.random_fit import prior_unit
from .._inference.variances import MixedModel
from .._numeric import Array
from .._tuning.variants import RIDGE
from ..exceptions import NotAvailableError, OptionError, _suggest

_FAR = 1e6  # times the largest d**2, or under the least: a lone lambda there stands for its limit


def why_no_variances(fit: Fit) -> str:
    """Say why the penalties are no REML estimates of variance ratios, if they are not."""
    options = fit.options
    if fit.variant != RIDGE or fit.sample.recipe.adaptive or fit.is_screened:
        return "They are ridge's. Use the default variant, without screening or adaptive penalties."
    if not fit.criterion.likelihood or options.fixed or options.bounds or options.max_components:
        return "Use criterion='reml', without fixed=, bounds= or max_components=."
    if fit.spectrum.is_exact or fit.spectrum.is_constant or not fit.has_errors:
        return "This fit is exact or separated, which leaves nothing to estimate them from."
    return ""


def shows_variances(fit: Fit) -> bool:
    """Whether a report gives the variance components in place of the tuning."""
    return bool(random_terms(fit.sample.encoder)) and not why_no_variances(fit)


def mixed_model(fit: Fit) -> tuple[MixedModel, Array]:
    """Return the fit as a mixed model, and which of its groups that has.

    A GLM's is its working problem, on columns rescaled to one penalty. It lacks a group left out.
    """
    spectrum, penalties = fit.linearized.spectrum, fit.tuning_params
    groups = fit.sample.group_columns or [np.flatnonzero(spectrum.basis.multiplier)]
    shared = np.clip(fit.tuned.params, spectrum.d[-1] ** 2 / _FAR, spectrum.d[0] ** 2 * _FAR)
    if fit.linearized is fit:
        found = shared if fit.groups is None else fit.groups.finite_penalties
        return MixedModel(fit.unscaled, groups, found), np.arange(len(groups))
    kept = np.flatnonzero(np.isfinite(penalties) | np.isinf(penalties).all())
    scale = 1.0 if fit.scale == 1 else None
    return MixedModel(spectrum, [groups[g] for g in kept], shared.repeat(len(kept)), scale), kept


def _mean_diagonals(fit: Fit, model: MixedModel) -> Array:
    """Return that of Z Z' for each group. Only a term re() is not centred, so that K is its own."""
    basis = model.spectrum.basis
    if basis.scaling.axis is not None:
        return np.array([np.sum(basis.d**2) / basis.moments.nobs])
    lengths, random = basis.moments.norm * basis.multiplier, random_columns(fit.sample.encoder)
    lengths[random] = basis.moments.magnitude[random] * prior_unit(fit) ** 0.5
    return np.array([lengths[at] @ lengths[at] for at in model.groups]) / basis.moments.nobs


def variance_table(fit: Fit, alpha: float) -> pd.DataFrame:
    if reason := why_no_variances(fit):
        raise NotAvailableError(f"This fit has no variance components. {reason}")
    (model, kept), penalties, alpha = mixed_model(fit), fit.tuning_params, level(alpha)
    if model.confounded.any() and np.isfinite(penalties[kept]).all():
        raise NotAvailableError(
            "The data cannot tell these variances apart. Merge the groups that are alike."
        )
    is_linear, count = fit.linearized is fit, len(penalties)
    table = np.full((count + 1, 5), np.nan)
    with np.errstate(divide="ignore"):
        variances = model.noise * prior_unit(fit) / (model.penalties if is_linear else penalties)
    table[:, 0] = *variances, model.noise
    errors = np.sqrt(model.cov.diagonal())
    table[np.append(kept, count)[: len(errors)], 1] = errors
    table[:, 1] *= table[:, 0]
    if is_linear:
        sizes = _mean_diagonals(fit, model)
        table[:, 2], table[:, 3:] = model.shares(sizes), model.share_intervals(sizes, alpha)
    # A variance of 0 is on the boundary, where no standard error describes its estimate.
    at_zero = np.append(np.isinf(penalties), is_linear and np.any(penalties == 0))
    table[at_zero, :4] *= [0.0, np.nan, 0.0, 0.0]
    table[:, 2] /= table[:, 2].sum()
    table[:, 3] = np.minimum(table[:, 2], table[:, 3])
    table[:, 4] = np.maximum(table[:, 2], table[:, 4])
    names = [*(fit.sample.group_names or ["linear"]), "residual"]
    return pd.DataFrame(table, names, ["variance", "bse", "share", "share_lower", "share_upper"])


def effect_table(fit: Fit, name: str) -> pd.DataFrame:
    """The prediction error variance is the prior's, less the variance of the prediction."""
    terms = {term.name: term for term in random_terms(fit.sample.encoder)}
    if not terms:
        raise NotAvailableError("This model has no random effect. Write re(g) in its formula.")
    if (term := terms.get(name) or terms.get(f"re({name})")) is None:
        raise OptionError(f"There is no term {name!r}. {_suggest(name, list(terms))}")
    group = fit.tuning_names.index(f"lambda[{term.name}]")
    effect = term.by_level(fit.coefficients[np.add(term.columns, fit.sample.encoder.has_intercept)])
    se = reliability = np.full(len(effect), np.nan)
    if fit.has_errors and np.isfinite(fit.tuning_params[group]):
        model, kept = mixed_model(fit)
        own = kept.tolist().index(group)
        rows = term.by_level(model.factor.parts[own])
        explained = np.einsum("ij,ij->i", model.solution.times_q(rows), rows) / model.penalties[own]
        with np.errstate(invalid="ignore"):  # a level whose diagonal of K is 0
            reliability = np.clip(explained / term.diagonal, 0.0, 1.0)
        variance = (
            model.noise
            * model.spectrum.basis.multiplier[term.columns].max() ** 2
            / model.penalties[own]
        )
        se = np.sqrt(variance * np.maximum(term.diagonal - explained, 0.0))
    index = pd.Index(term.levels, name=term.name[3:-1], tupleize_cols=False)
    return pd.DataFrame({"effect": effect, "se": se, "reliability": reliability}, index)
