"""Fit several responses on one decomposition of the predictors.

Ridge is tuned for all of them at once, and a response's own `Fit` is made when it is asked for.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._decompose.spectrum import Responses, Spectra
from .._inference.empirical import Residuals
from .._inference.overall import OverallTest
from .._inference.sums import Dependence
from .._inference.tuning.influence import ridge_influence
from .._inference.tuning.sandwich import RowInfluence, variance_by_influence
from .._note import Note, serious
from .._numeric import Array, is_constant, spans
from .._progress import tracker
from .._sample.fold_rows import left_out_rows
from .._sample.sample import Sample
from .._sample.shared_folds import SharedFolds
from .._tuning import auto
from .._tuning.criteria import CRITERIA
from .._tuning.folds import LeaveOneOut
from .._tuning.options import FitOptions
from .._tuning.search import Optimum, minimize
from .._tuning.spectral import CurveObjective, SpectralObjective
from .._tuning.tune import Tuned, make_objective, tune, weights_of
from .._tuning.variants import RIDGE, Variant
from ..exceptions import DataError, NotAvailableError, OptionError, _suggest
from .base import NewRows, TuningCache
from .linear import LinearFit, interpolates, objective_for
from .run import Shared, fit_model
from .uncertainty.weight_curve import CurveUncertainty, NoUncertainty

# Random folds are dealt by a response's values. Up to this many responses each keep their own.
_MOST_WITH_OWN_FOLDS = 10
_LEAST_RESIDUAL = 1e-6  # of the total. A closer fit needs the care for round-off of a single one.
_BATCH_CELLS = 1 << 21
CONSTANT = "The response is constant, so its slopes are 0, and there is nothing to tune or test."


@dataclass
class ConstantFit(LinearFit):
    """The fit to a response that does not vary. Its slopes are 0, and it refuses all inference."""

    has_errors = False
    rsquared = rsquared_adj = llf = scale = y_norm = np.nan

    @classmethod
    def of(cls, sample: Sample, variant: Variant, options: FitOptions) -> ConstantFit:
        spectrum, zeros = sample.spectrum(), np.zeros(sample.spectrum().rank)
        theta, params = (
            np.full(len(x), np.nan) for x in (variant.curve.parameters, variant._parameters)
        )
        tuned = Tuned(theta, variant._ordering.settings[0], params, np.nan, zeros, zeros, 0, zeros)
        criterion = CRITERIA.get(options.criterion, CRITERIA["gcv"])
        uncertainty = NoUncertainty("constant", CONSTANT)
        return cls(sample, variant, options, criterion, spectrum, tuned, uncertainty)

    def own_note(self) -> Note:
        return serious("constant", CONSTANT)

    def require_inference(self, what: str) -> None:
        raise NotAvailableError(f"There is no {what}. {CONSTANT}")

    @cached_property
    def objective(self) -> CurveObjective:
        raise NotAvailableError(CONSTANT)

    @cached_property
    def overall_test(self) -> OverallTest:
        return OverallTest("F")


class Ridges(NamedTuple):
    """The responses that were tuned together. Its field names are part of the saved format."""

    at: Array  # (b,) rising
    criterion: str
    reason: tuple[str, str]
    theta: Array  # (b, 1)
    value: Array  # (b,)


class Arrays(NamedTuple):
    coefficients: Array  # (r, 1 + p)
    tuning_params: Array  # (r, t)
    edf: Array
    rsquared: Array
    tss: Array


@dataclass
class ResponseFits:
    """The fits to all the responses, indexed by the response's position."""

    sample: Sample
    variant: Variant
    options: FitOptions
    own: dict[int, LinearFit] = field(default_factory=dict)  # the responses fitted one by one
    ridges: Ridges | None = None
    # What has been worked out for those of `ridges`, whose fits are not kept.
    cached: dict[int, TuningCache] = field(default_factory=dict)
    from_rows: dict[int, tuple[bool | None, Residuals | None]] = field(default_factory=dict)
    cached_held_out: Array | None = None

    def __len__(self) -> int:
        return len(self.sample.encoder.response.parts)

    def __getitem__(self, j: int) -> LinearFit:
        if j in self.own:
            return self.own[j]
        assert self.ridges is not None
        at, name, reason, theta, value = self.ridges
        sample, i = self.sample.response(j), np.searchsorted(at, [j])
        objective = weights_of(sample.spectrum(), RIDGE, self.options)
        tuned = tune(objective, self.options, Optimum(theta[i], value[i], np.array([np.nan])))
        uncertainty = CurveUncertainty(cached=self.cached.setdefault(j, TuningCache()))
        fit = LinearFit(
            sample, RIDGE, self.options, CRITERIA[name], sample.spectrum(), tuned, uncertainty
        )
        fit.reason = auto.Reason(*reason)
        fit.cached_near_copies, fit.cached_residuals = self.from_rows.get(j, (None, None))
        return fit

    def each(self, label: str) -> Iterator[LinearFit]:
        return map(self.__getitem__, tracker(label)(range(len(self))))

    @cached_property
    def arrays(self) -> Arrays:
        fits, count = list(self.own.values()), len(self)
        names = "coefficients", "tuning_params", "edf", "rsquared"
        columns = [np.array([getattr(fit, name) for fit in fits]) for name in names]
        columns.append(np.array([fit.spectrum.tss for fit in fits]))
        if self.ridges is None:
            return Arrays(*columns)
        arrays = Arrays(*(np.zeros((count, *x.shape[1:])) for x in self._ridge_arrays))
        for whole, together, own in zip(arrays, self._ridge_arrays, columns, strict=True):
            whole[self.ridges.at] = together
            if fits:
                whole[list(self.own)] = own
        return arrays

    @cached_property
    def _ridge_arrays(self) -> Arrays:
        assert self.ridges is not None
        spectra, at = self.sample.spectra(), self.ridges.at
        first, gamma = int(spectra.basis.has_intercept), spectra.gamma[at]
        penalties = np.exp(self.ridges.theta)
        penalties[:] = self.options.fixed.get("lambda", penalties)  # exactly as typed
        filters = 1 / (1 + penalties / spectra.basis.d**2)
        coordinates = np.hstack([spectra.gamma_fixed[at], filters * gamma])
        coefficients = coordinates @ spectra.basis.coefficient_map()[:, first:].T
        coefficients[:, :first] += spectra.center[at, None]
        ssr = spectra.rss0[at] + np.sum(((1 - filters) * gamma) ** 2, axis=1)
        tss = spectra.norm[at] ** 2
        return Arrays(coefficients, penalties, filters.sum(axis=1), 1 - ssr / tss, tss)

    @property
    def centers(self) -> Array:
        """Each response's fit (r,) at the predictors' centre."""
        if self.ridges is not None:
            return self.sample.spectra().center
        return np.array([fit.spectrum.y_center for fit in self.own.values()])

    @property
    def held_out(self) -> Array:
        """Each response's mean squared error (r,) on held-out rows, or NaN if that is costly."""
        if self.cached_held_out is None:
            found = np.full(len(self), np.nan)
            for j, fit in self.own.items():
                found[j] = _held_out_error(fit)
            if self.ridges is not None and not CRITERIA[self.ridges.criterion].formula:
                found[self.ridges.at] = self.ridges.value
            elif self.ridges is not None and self.sample.in_memory:
                at, _, _, theta, _ = self.ridges
                objective = _leaving_out(self.sample, self.options, at)
                found[at] = objective.values(theta[:, None])[:, 0]
            self.cached_held_out = np.where(np.isfinite(found), found, np.nan)
        return self.cached_held_out

    def measure_together(self) -> None:
        """Work out how the ridges' criteria vary over new rows, in products that serve many."""
        ridges, sample = self.ridges, self.sample
        if ridges is None or not sample.in_memory:
            return
        left = [j for j in ridges.at if j not in self.cached or self.cached[j].why_fixed is None]
        if not left or not CRITERIA[ridges.criterion].formula:
            return
        spectra, rows, first = sample.spectra(), sample.live_rows(""), self[left[0]]
        # Where these fail, each fit says why for itself.
        with suppress(NotAvailableError, DataError):
            kind = cast(CurveUncertainty, first.uncertainty)
            if kind.measure(first) != kind.by_influence:
                return
            block = sample.block("the rows' influence")
            batches = list(spans(len(left), _BATCH_CELLS // len(block.y) + 1))
            for span in tracker("influence")(batches):
                at, fits = left[span], [self[j] for j in left[span]]
                curves = [fit.uncertainty.curve(fit) for fit in fits]
                penalties = np.exp([curve.score_point[0] for curve in curves])
                influence = ridge_influence(first.objective, spectra.take(at), penalties)
                values = np.vstack(
                    [influence(x._replace(y=x.y[:, at])) for x in block.split()]
                ).T.copy()
                for j, curve, column in zip(at, curves, values, strict=True):
                    with suppress(NotAvailableError):
                        own = RowInfluence.of_values(column[:, None], rows)
                        score_variance = variance_by_influence(
                            own, Dependence(), curve.fixed_meat, np.ones((1, 1))
                        )
                        self.cached[j].new_rows = NewRows(curve.label, score_variance)
                        self.cached[j].why_fixed = ""

    def precompute_from_rows(self) -> None:
        """Work out all that the ridges need of the rows, before those are dropped."""
        _ = self.held_out
        self.measure_together()
        for j in tracker("inference")([] if self.ridges is None else self.ridges.at.tolist()):
            if j not in self.from_rows:
                (fit := self[j]).precompute_from_rows()
                self.from_rows[j] = fit.cached_near_copies, fit.cached_residuals

    def without_rows(self) -> ResponseFits:
        self.precompute_from_rows()
        own = {j: self.own[j].without_rows() for j in tracker("inference")(list(self.own))}
        sample = self.sample.without_rows()
        sample.cache.by_response = {j: fit.sample for j, fit in own.items()}
        cached = {j: replace(x, intervals=dict(x.intervals)) for j, x in self.cached.items()}
        return replace(self, sample=sample, own=own, cached=cached)


def _held_out_error(fit: LinearFit) -> float:
    if not fit.criterion.formula:
        return fit.tuned.value
    is_linear = fit.variant._ordering.linear and not (fit.is_screened or fit.sample.recipe.adaptive)
    if not (is_linear and fit.has_errors and fit.sample.in_memory):
        return np.nan
    options = replace(fit.options, fixed={}, bounds={})
    objective = objective_for(fit.sample, fit.spectrum, fit.variant, CRITERIA["loo"], options)
    return objective.values(fit.variant.curve.final(fit.tuned.theta)[None, None]).item()


def _leaving_out(sample: Sample, options: FitOptions, at: Array) -> CurveObjective:
    spectra, block = sample.spectra().take(at), sample.block("criterion='loo'")
    spectrum, first = spectra.unturned(0), int(spectra.basis.has_intercept)
    rows = left_out_rows(sample, spectrum, block._replace(y=block.y[:, at[0]]))
    fitted = spectra.coordinates @ spectrum.scores(block.X)[:, first:].T
    resid = (block.y[:, at].T - spectra.center[:, None] - fitted) * block.root_weights
    objective = make_objective(LeaveOneOut, spectrum, RIDGE, CRITERIA["loo"], options, rows=rows)
    return objective.for_responses(Responses(spectra.gamma, spectra.rss0, resid))


def _ordinary(spectra: Spectra) -> Array:
    """Return the positions of the responses that need no special care."""
    basis, norm = spectra.basis, spectra.norm
    flags = (spectra.repeats == 0) & (norm > 1e-50) & (norm < 1e50)
    flags &= norm > 1e-6 * np.abs(spectra.center) * basis.moments.sum_weights**0.5
    total = spectra.rss0 + np.einsum("ij,ij->i", spectra.gamma, spectra.gamma)
    flags &= total > _LEAST_RESIDUAL * norm**2
    if basis.moments.nobs > basis.n_unshrunk + len(basis.d):
        flags &= spectra.rss0 > _LEAST_RESIDUAL * total
    return np.flatnonzero(flags)


def _tune_ridges(sample: Sample, options: FitOptions, folds: SharedFolds | None) -> Ridges | None:
    spectra = sample.spectra()
    if not len(at := _ordinary(spectra)):
        return None
    smallest = spectra.unturned(at[spectra.norm[at].argmin()])  # it sets the loss's floor
    if smallest.implicit_constant is not None:
        return None
    criterion, reason = auto.for_least_squares(
        RIDGE, options, smallest, sample.in_memory, sample.leverage
    )
    if criterion.formula:
        objective = make_objective(SpectralObjective, smallest, RIDGE, criterion, options)
        found = minimize(objective.for_responses(Responses(spectra.gamma[at], spectra.rss0[at])))
    elif not criterion.refits:
        found = minimize(_leaving_out(sample, options, at))
    elif folds is not None:
        found = folds.ridge(spectra, at)
    else:
        return None
    theta = np.broadcast_to(found.theta, (len(at), 1))
    kept = np.isfinite(found.value)
    if options.criterion != "auto":  # those get a warning from a fit of their own
        df_shrunk = len(smallest.d) - np.sum(1 / (1 + np.exp(theta) / smallest.d**2), axis=1)
        kept &= ~interpolates(smallest, smallest.df_least_squares + df_shrunk)
    if not kept.any():
        return None
    code, text = reason
    return Ridges(at[kept], criterion.name, (code, text), theta[kept], found.value[kept])


def _fixed_by_response(sample: Sample, fixed: dict[str, Any]) -> list[dict[str, Any]] | None:
    """Return each response's own `fixed`, if any parameter has a list or a dict of values."""
    if not any(isinstance(x, Mapping) or np.ndim(x) == 1 for x in fixed.values()):
        return None
    names = [str(part.name) for part in sample.encoder.response.parts]
    found: dict[str, dict[str, Any]] = {name: {} for name in names}
    for parameter, given in fixed.items():
        if not isinstance(given, Mapping | pd.Series):
            values = list(given) if np.ndim(given) == 1 else [given] * len(names)
            if len(values) != len(names):
                raise OptionError(
                    f"fixed[{parameter!r}] has {len(values)} values for {len(names)} responses. "
                    "Give one for each, or a dict by name."
                )
            given = dict(zip(names, values, strict=True))
        for name, value in given.items():
            if str(name) not in found:
                raise OptionError(
                    f"fixed[{parameter!r}] names {name!r}, which is no response. "
                    f"{_suggest(name, names)}"
                )
            found[str(name)][parameter] = value
    return list(found.values())


def _is_constant(sample: Sample) -> bool:
    may_be = sample.recipe.screen is None or is_constant(sample.block("screening").y)
    return may_be and sample.spectrum().is_constant


def fit_each_response(
    sample: Sample, variant: Variant, options: FitOptions, cov_type: str, cov_kwds: Any
) -> ResponseFits:
    recipe, each_fixed = sample.recipe, _fixed_by_response(sample, options.fixed)
    fits = ResponseFits(sample, variant, replace(options, fixed={}) if each_fixed else options)
    has_one_split = bool(options.splits) or len(fits) > _MOST_WITH_OWN_FOLDS
    folds = None
    if sample.in_memory and recipe.screen is None and has_one_split:
        folds = SharedFolds(sample, options)
    is_plain = variant == RIDGE and not (recipe.screen or recipe.penalty_groups or recipe.adaptive)
    has_extras = each_fixed or options.one_se or options.max_components or cov_kwds
    if is_plain and recipe.scaling.axis is None and cov_type == "nonrobust" and not has_extras:
        fits.ridges = _tune_ridges(sample, options, folds)
    together = np.zeros(0, dtype=int) if fits.ridges is None else fits.ridges.at
    for j in tracker("fits")(np.setdiff1d(np.arange(len(fits)), together).tolist()):
        own = sample.cache.by_response[j] = sample.response(j)
        chosen = replace(options, fixed=each_fixed[j]) if each_fixed else options
        if _is_constant(own):
            fits.own[j] = ConstantFit.of(own, variant, chosen)
        else:
            shared = None if folds is None else Shared(folds, j)
            fits.own[j] = fit_model(own, variant, chosen, cov_type, cov_kwds, shared)
        sample.cache.leverage = sample.cache.leverage or own.cache.leverage  # the same for them all
    if len(together):  # what would be refused for one would be for all
        (first := fits[int(together[0])]).uncertainty.check(first)
        _ = first.method
    return fits
