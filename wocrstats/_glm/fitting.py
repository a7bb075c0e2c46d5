"""Tune and fit a generalised linear model.

Ridge is tuned exactly, on the deviance. Any other variant is tuned on the quadratic
approximation about the ridge fit, and its weights then become a penalty on the deviance.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._checks import mapping
from .._data import random_terms
from .._decompose.spectrum import Spectrum
from .._fit.grouped import group_choice, group_ranges, groups_of
from .._fit.random_fit import check_random, with_fixed_effects
from .._inference.robust import RobustSums, check_cov_options, dependence_of
from .._numeric import Array
from .._sample.fold_rows import rows_to_refit
from .._sample.sample import Sample
from .._tuning import auto
from .._tuning.criteria import CRITERIA
from .._tuning.folds import splits_for
from .._tuning.groups import GroupTuning, group_objective
from .._tuning.learned import best_range, with_range
from .._tuning.options import FitOptions
from .._tuning.search import Optimum
from .._tuning.spectral import CurveObjective, SpectralObjective
from .._tuning.tune import Tuned, make_objective, search, tune
from .._tuning.variants import RIDGE, Variant
from ..exceptions import ConvergenceWarning, DataError, OptionError, _ConstantFoldError, _warn
from .debiased import Debiased, Robust, by_mixed_model, check_dispersion, debias, weak_penalty
from .deviance import ApproximateLeaveOneOut, DevianceObjective, HeldOutDeviance, has_no_df_left
from .families import has_known_scale
from .generalized import GLMFit, Goodness, covariances_of, goodness_of, weights_caution
from .glm_uncertainty import glm_uncertainty, unscaled_working
from .loss import Loss, Solved
from .penalties import exact_objective
from .separation import unbounded_directions
from .working import Search, inner_uncertainty, working_sample

_PATIENCE = 100  # components added without improvement before the search stops


@dataclass
class GLMTuner:
    """Tunes and fits one sample under one `Loss`. Only `_goodness` reads a family."""

    sample: Sample
    likelihood: Any

    kind = GLMFit
    robust_kind = Robust

    def fit(self, variant: Variant, options: FitOptions, cov_type: str, cov_kwds: Any) -> GLMFit:
        keywords = mapping(cov_kwds, "cov_kwds")
        kind = check_cov_options(cov_type, keywords)
        labels = keywords.get("groups")
        groups = None if labels is None else self.sample.cluster_labels(labels)
        own = kind, keywords, groups, self.sample, self.likelihood
        robust = self.robust_kind(*own) if kind.robust else None
        if not self.likelihood.known_scale and has_known_scale(self.likelihood.family):
            check_dispersion(self.sample, self.likelihood, options.fixed.get("lambda") == 0)
        check_random(self.sample, options, kind.name, 1.0 if self.likelihood.known_scale else None)
        fit = self.tune(variant, options)
        if fit.has_errors and random_terms(self.sample.encoder):
            fit.cached_tests = self._mixed_tests(fit)
        fit.cov_type = kind.name
        fit.uncertainty = glm_uncertainty(fit)
        if fit.has_errors and (kind.robust or options.inference != "auto"):
            fit.cached_tests = debias(
                self.sample, self.likelihood, options, fit.is_unshrunk, robust
            )
        if fit.has_errors and robust:
            self._make_robust(fit, robust)
        fit.uncertainty.check(fit)
        return fit

    def fit_and_warn(
        self, variant: Variant, options: FitOptions, cov_type: str, cov_kwds: Any
    ) -> GLMFit:
        """Fit for the user, who is warned of weights that are no counts, and of separation."""
        if (text := weights_caution(self.sample, self.likelihood)) is not None:
            _warn(text)
        fit = self.fit(variant, options, cov_type, cov_kwds)
        if fit.is_separated:
            _warn(fit.separation, ConvergenceWarning)
        return fit

    def _mixed_tests(self, fit: GLMFit) -> Debiased:
        """Test on the fit by REML in which only re() is shrunk, unless that is separated."""
        sample = with_fixed_effects(self.sample) or self.sample
        if sample is not self.sample or not fit.criterion.likelihood:
            with suppress(DataError):
                other = type(self)(sample, self.likelihood).tune(RIDGE, FitOptions.checked())
                fit = other if other.has_errors else fit
        return by_mixed_model(fit.sample, self.likelihood, groups_of(fit), fit.eta)

    def _make_robust(self, fit: GLMFit, robust: Robust) -> None:
        working = fit.linearized
        working.cov_type, working.robust = robust.kind.name, robust.sums(working.sample, fit.eta)
        fit.robust = working.robust
        _with_robust_score(fit, working.robust)
        rows = robust.rows(self.sample)
        fit.uncertainty.dependence = dependence_of(rows, robust.keywords, fit.spectrum.nobs)
        if fit.groups is not None:
            fit.group_robust = robust.sums(unscaled_working(fit), fit.eta)

    def _goodness(self, spectrum: Spectrum, solved: Solved, df: float) -> Goodness:
        return goodness_of(self.sample, self.likelihood, spectrum, solved, df)

    def _has_errors(self, goodness: Goodness) -> bool:
        return not goodness.separated and bool(np.isfinite(goodness.scale))

    def _described(
        self,
        objective: DevianceObjective,
        options: FitOptions,
        tuned: Tuned,
        solved: Solved,
        extra_df: float = 0.0,
    ) -> GLMFit:
        """Describe a solved fit. `extra_df` is what weights that follow the response add."""
        goodness = self._goodness(objective.spectrum, solved, solved.df + extra_df)
        value = objective.value_of(solved, extra_df) if objective.criterion.formula else tuned.value
        covariances = {}
        if self._has_errors(goodness):
            solved.information, right = self.likelihood.normal_equations(
                solved.eta, objective.scores
            )
            covariances = covariances_of(solved, right, goodness.scale)
        return self.kind(
            self.sample,
            objective.variant,
            options,
            CRITERIA[objective.criterion.name],
            objective.spectrum,
            tuned._replace(value=value if np.isfinite(value) else np.nan),
            inner_uncertainty(),
            coordinates=solved.coordinates,
            goodness=goodness,
            covariances=covariances,
            unbounded=unbounded_directions(self.likelihood, objective.spectrum, objective.scores),
            likelihood=self.likelihood,
            held_out=None if objective.criterion.formula else objective,
        )

    def tune(self, variant: Variant, options: FitOptions) -> GLMFit:
        if not variant._ordering.singular_components:
            raise OptionError(
                f"{variant.name} is only for the linear model. Use a ridge or PCR variant."
            )
        if self.sample.recipe.penalty_groups:
            return self._by_groups(options)
        if variant != RIDGE:
            return self._on_working_components(variant, options)
        if self.sample.recipe.scaling.axis is not None:
            return self._smoothly(options)
        return self._by_rule(options)

    def _smoothly(self, options: FitOptions) -> GLMFit:
        """Choose the slopes' range by REML, on the working problem of plain ridge."""
        sample, likelihood = self.sample, self.likelihood
        working = working_sample(sample, likelihood, self._by_reml(FitOptions.checked()).eta)
        found = best_range(working.spectrum(), 1.0 if likelihood.known_scale else None)
        smooth = type(self)(sample.on(with_range(sample.spectrum(), found)), likelihood)
        return replace(smooth._by_rule(options), sample=sample)

    def _by_rule(self, options: FitOptions) -> GLMFit:
        criterion, reason = self._choice(RIDGE, options, self.sample.spectrum())
        if options.criterion != "auto":
            return self._ridge(criterion.name, options)
        if not criterion.likelihood:
            fit = self._ridge(criterion.name, options)
            if options.fixed or not fit.goodness.separated:
                return fit
            reason = auto.IF_SEPARATED
        return replace(self._by_reml(options), reason=reason)

    def _choice(self, variant: Variant, options: FitOptions, spectrum: Spectrum) -> auto.Choice:
        known_scale = self.likelihood.known_scale
        return auto.for_glm(variant, options, spectrum, known_scale, self.sample.leverage)

    def _objective(
        self, spectrum: Spectrum, variant: Variant, name: str, options: FitOptions
    ) -> DevianceObjective:
        criterion, likelihood, block = CRITERIA[name], self.likelihood, self.sample.block("the fit")
        criterion.check(variant)
        make = partial(
            make_objective,
            spectrum=spectrum,
            variant=variant,
            criterion=likelihood.adapt(criterion),
            options=options,
            likelihood=likelihood,
            scores=self.sample.scores("the fit", spectrum),
        )
        if criterion.formula is not None:
            return make(DevianceObjective)
        if criterion.refits:
            splits = splits_for(block, options, stratify=likelihood.is_binary)
        else:
            splits = [x for x in rows_to_refit(self.sample, block) if np.ptp(likelihood.y[x[0]])]
        whole = cast(HeldOutDeviance, make(HeldOutDeviance, folds=[], splits=splits))
        whole.folds += [self._fold(whole, *split) for split in splits]
        if criterion.refits:
            return whole
        approximate = cast(ApproximateLeaveOneOut, make(ApproximateLeaveOneOut))
        approximate.refits = whole if splits else None
        return approximate

    def _fold(
        self, whole: DevianceObjective, others: Array, held_out: Array
    ) -> tuple[DevianceObjective, Loss, Array]:
        block, likelihood = self.sample.block("the fit"), self.likelihood.take(others)
        if likelihood.is_constant:
            raise _ConstantFoldError(
                "One fold holds out every row whose response differs from the rest, so the others "
                "cannot be fitted. Use criterion='reml'."
            )
        sample = self.sample.of_rows(block.take(others))
        if whole.variant != RIDGE:  # the components come from this fold's own ridge fit
            pilot = type(self)(sample, likelihood)._by_reml(FitOptions.checked())
            sample = working_sample(sample, likelihood, pilot.eta)
        spectrum = sample.spectrum()
        # d grows with the root of the rows. Scaled up, one tuning means the same in a fold.
        scaled = replace(spectrum, d=spectrum.d * np.sqrt((len(block.y) - 1) / (len(others) - 1)))
        scores = spectrum.scores(self.sample.seen_from(block, others).X)
        training = whole.recast(
            DevianceObjective, scaled, likelihood=likelihood, scores=scores[others]
        )
        return training, self.likelihood.take(held_out), scores[held_out]

    def _by_reml(self, options: FitOptions) -> GLMFit:
        fit = self._ridge("reml", options)
        if fit.goodness.separated and not (options.fixed or options.bounds):
            # Even the marginal likelihood can rise all the way to lambda = 0.
            return self._with_floor(partial(self._ridge, "reml"), options)
        return fit

    def _with_floor(self, fitter: Callable[[FitOptions], GLMFit], options: FitOptions) -> GLMFit:
        least = weak_penalty(self.sample, self.likelihood)
        fit = fitter(replace(options, bounds={"lambda": (least, np.inf)}))
        fit.restriction = f"To keep the slopes finite, lambda was held at {least:.3g} or more."
        return fit

    def _by_groups(self, options: FitOptions) -> GLMFit:
        sample, likelihood = self.sample, self.likelihood
        criterion, ranges = group_choice(sample, options).criterion, group_ranges(sample, options)
        pilot = self._by_reml(FitOptions.checked())
        shared, eta = float(pilot.tuned.params[0]), pilot.eta
        used = likelihood.adapt(criterion)
        working = working_sample(sample, likelihood, eta).spectrum()
        quadratic = group_objective(working, sample.group_columns, used, options, ranges, shared)
        exact = exact_objective(quadratic, sample, likelihood, eta)
        theta, value = exact.minimize(quadratic.starts(shared))
        groups = GroupTuning.at(exact, theta, ranges)
        spectrum, common = groups.as_ridge(sample.spectrum(), sample.group_columns)
        held = replace(options, fixed={"lambda": common}, bounds={})
        ridge = type(self)(sample.on(spectrum), likelihood)._ridge(criterion.name, held)
        is_free = not (options.fixed or options.bounds)
        if ridge.goodness.separated and criterion.likelihood and is_free:
            return self._with_floor(self._by_groups, options)
        if ridge.goodness.separated:  # each part would depend on where the iterations stopped
            groups = groups._replace(edf=np.where(np.isinf(groups.penalties), 0.0, np.nan))
        tuned = ridge.tuned._replace(value=value)
        return replace(ridge, sample=sample, options=options, tuned=tuned, groups=groups)

    def _ridge(self, name: str, options: FitOptions) -> GLMFit:
        objective = self._objective(self.sample.spectrum(), RIDGE, name, options)
        optimum = exact = objective.nearby_minimum()
        if optimum is None or exact is None:
            optimum = exact = search(objective, options)
            if objective.is_tuned:  # at lambda = 0 itself the fit may not exist
                lowest, spectrum = objective.grid().points[:1], objective.spectrum
                theta = np.maximum(exact.theta, lowest)
                if has_no_df_left(spectrum, objective.solve(theta[0]).edf):
                    theta, exact = lowest, exact._replace(theta=objective.domain.lower[None])
                optimum = exact._replace(theta=theta)
        solved = objective.solve(optimum.theta[0])
        fit = self._described(objective, options, tune(objective, options, optimum), solved)
        if not fit.goodness.separated:
            fit.search = Search(self.sample, options, objective, exact)
        return fit

    def _best_count(self, objective: DevianceObjective) -> tuple[Optimum, str]:
        """Judge each number of components by its own deviance.

        A fit with few of them is too far from the ridge fit for the quadratic to hold.
        """
        points, q = objective.nested_fits()[1], objective.spectrum.n_unshrunk
        values: list[float] = []
        start, remark = None, ""
        for filters in objective.filters(points)[0]:
            columns = np.concatenate([np.arange(q), q + np.flatnonzero(filters)])
            if len(columns) == 0:
                columns, filters = np.array([0]), np.zeros(1)
            else:
                filters = filters[filters > 0]
            solved = self.likelihood.solve(
                objective.scores[:, columns], filters, 1 - filters, start
            )
            if values and self.likelihood.is_separated(solved):
                if np.argmin(values) == 0 and objective.value_of(solved) < values[0]:
                    # The empty fit would say that there is no signal. This one warns instead.
                    values.append(objective.value_of(solved))
                    break
                count = len(filters)
                remark = f"Fits with {count} or more components are separated, and were not tried."
                break
            if values and len(values) - np.argmin(values) > _PATIENCE:
                break
            values.append(objective.value_of(solved))
            start = solved.eta
        best = points[:, np.argmin(values)]
        return Optimum(best, np.array([min(values)]), np.array([np.nan])), remark

    def _on_working_components(self, variant: Variant, options: FitOptions) -> GLMFit:
        """Fit any other variant, on the components of the working problem at ridge's fit."""
        likelihood, eta = self.likelihood, self._by_reml(FitOptions.checked()).eta
        working = working_sample(self.sample, likelihood, eta)
        spectrum, restriction = working.spectrum(), ""
        criterion, reason = self._choice(variant, options, spectrum)
        name = criterion.name
        exact = self._objective(spectrum, variant, name, options)
        if exact.criterion.formula is None:
            if exact.domain.free not in ([], [len(exact.domain.lower) - 1]):
                raise OptionError(
                    f"Here criterion={name!r} refits at every point, so it can tune only the "
                    f"last parameter of {variant.name}. Fix the first, or use criterion='aic'."
                )
            tuner: CurveObjective = exact
        else:
            tuner = make_objective(SpectralObjective, spectrum, variant, exact.criterion, options)
        if tuner is not exact and exact.is_step and exact.is_tuned:
            optimum, restriction = self._best_count(exact)
        else:
            optimum = search(tuner, options)
        tuned = tune(tuner, options, optimum)
        solved = likelihood.solve(exact.scores, tuned.filters, 1 - tuned.filters, eta)
        extra = tuned.edf - float(tuned.filters.sum())  # from weights that follow the response
        if variant.curve.selects:  # the trace is this count, but for round-off
            extra = tuned.n_components + spectrum.n_unshrunk - solved.df
        fit = self._described(exact, options, tuned, solved, extra)
        if not fit.goodness.separated:
            fit.cached_working = Search(self.sample, options, exact, optimum).working_fit(working)
        return replace(fit, reason=reason, restriction=restriction)


def _with_robust_score(fit: GLMFit, robust: RobustSums) -> None:
    """Put the robust variance of the score into the shrunk fit's covariances."""
    block, found = fit.linearized.sample.block("robust errors"), fit.covariances
    scores = fit.spectrum.scores(block.X) * block.root_weights[:, None] ** 2
    gain = found["bayes"] / fit.scale @ scores.T @ fit.linearized.spectrum.scores(block.X)
    change = gain @ robust.omega @ gain.T - found["conditional"]
    fit.covariances = found | {
        kind: found[kind] + change for kind in ("conditional", "mse", "bayes")
    }
