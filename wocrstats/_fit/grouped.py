"""Ridge with a penalty for each group of predictors (Wood 2011, JRSS B 73, 3)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from .._data import listing, random_terms, smooths_of
from .._decompose.spectrum import Spectrum
from .._inference.tuning.efficient_score import GroupInference
from .._inference.tuning.influence import penalty_form
from .._inference.tuning.intervals import Intervals
from .._inference.tuning.sandwich import (
    RowInfluence,
    Sandwich,
    ScoreVariance,
    variance_by_influence,
    without_error,
)
from .._inference.tuning.score import ScoreInference
from .._numeric import Array
from .._sample.sample import Sample
from .._sample.shared_folds import SharedFolds
from .._tuning import auto
from .._tuning.criteria import CRITERIA, Criterion
from .._tuning.group_solutions import GroupFactor
from .._tuning.groups import GroupObjective, GroupTuning, PenaltyScale, group_objective
from .._tuning.leverage import Leverage
from .._tuning.noise import NoiseModel, Pilot
from .._tuning.objective import Domain
from .._tuning.options import FitOptions
from .._tuning.pilot import estimate_noise
from .._tuning.tune import user_ranges
from .._tuning.variants import RIDGE
from ..exceptions import NotAvailableError, OptionError, _suggest
from .base import Fit, Measure, NewRows, Uncertainty
from .linear import LinearFit, tune_by
from .random_fit import RandomFit
from .rescaled import RescaledFit, plain_ridge
from .uncertainty.jackknife import variance_by_clusters
from .uncertainty.weight_curve import NoUncertainty, has_residual_df

_NO_NOISE_DF = 0.05  # with fewer residual DF a fit interpolates, and only ratios of lambda matter
_WIDEST_SE = 100.0  # of log(lambda); beyond it the criterion is flat


def group_ranges(sample: Sample, options: FitOptions) -> Array:
    """Return the range (groups, 2) of each penalty. Plain "lambda" stands for all of them."""
    names = sample.penalty_names
    for option, given in (("fixed", options.fixed), ("bounds", options.bounds)):
        for name in given:
            if name not in ("lambda", *names):
                raise OptionError(
                    f"{option}[{name!r}]: there is no such penalty. {_suggest(name, names)}"
                )

    def own(name: str) -> tuple[float, float]:
        key = name if name in options.fixed or name in options.bounds else "lambda"
        fixed, bounds = (
            {"lambda": given[key]} if key in given else {}
            for given in (options.fixed, options.bounds)
        )
        found = user_ranges(RIDGE, replace(options, fixed=fixed, bounds=bounds))
        return found.get("lambda", (0.0, np.inf))

    return np.array([own(name) for name in names])


def group_choice(sample: Sample, options: FitOptions) -> auto.Choice:
    if options.criterion in ("loo", "cv"):
        raise OptionError(
            f"penalty_groups and s() cannot be tuned by criterion={options.criterion!r} here. Use "
            "'reml', 'gcv' or 'aic', or in a linear model 'cv'."
        )
    if options.max_components is not None:
        raise OptionError("max_components does not apply to penalty_groups or s(). Leave it out.")
    # A level with few rows has a high leverage, which is what a random effect is for.
    return auto.for_groups(options, Leverage if random_terms(sample.encoder) else sample.leverage)


def group_pilot(unscaled: Spectrum, own: Pilot) -> Pilot:
    """Without residuals, the noise is better told from the signal under the groups' scaling."""
    pilot = estimate_noise(unscaled)
    return pilot if pilot.from_least_squares else own._replace(from_least_squares=False)


def groups_of(fit: Fit) -> GroupTuning:
    if fit.groups is None:
        raise NotAvailableError("This fit has no groups of predictors. Give penalty_groups=.")
    return fit.groups


def fixed_groups(fit: Fit) -> Array:
    """Flag the penalties that the user fixed."""
    return np.equal(*group_ranges(fit.sample, fit.options).T)


def curve_groups(fit: Fit) -> Array:
    """Flag the penalties of the terms s()."""
    own = [smooth.penalty for smooth in smooths_of(fit.sample.encoder)]
    return np.array([name in own for name in fit.sample.recipe.penalty_groups or {}])


def named_groups(fit: Fit, flags: Array) -> str:
    names = fit.sample.group_names
    return listing([names[g] for g in np.flatnonzero(flags)], 5)


def objective_on(fit: Fit, spectrum: Spectrum, criterion: Criterion) -> GroupObjective:
    """Return the objective of a fit's groups, over the range that was searched."""
    return GroupObjective(
        spectrum,
        criterion,
        fit.options.df_offset(spectrum),
        GroupFactor.of(spectrum, fit.sample.group_columns),
        PenaltyScale(*groups_of(fit).bends),
        Domain(*groups_of(fit).domain),
    )


@dataclass
class GroupUncertainty(Uncertainty):
    """The uncertainty in the penalties of several groups."""

    _inference: GroupInference | None = field(default=None, init=False)

    def _set_up(self, fit: Fit) -> GroupInference:
        plain, theta = fit.linearized.tested, fit.search_point
        objective = objective_on(fit, plain.spectrum, fit.criterion)
        model = NoiseModel.spherical if plain.robust is None else plain.robust.noise_model
        noise = model(plain.spectrum, group_pilot(plain.spectrum, fit.linearized.pilot))
        return GroupInference(objective, objective, theta, noise, np.ones(len(theta)))

    def _influence(self, fit: Fit, penalties: Array, groups: Array) -> RowInfluence:
        return RowInfluence(self.rows(fit), penalty_form(self.objective(fit), penalties, groups))

    def _at_fixed_predictors(self, fit: Fit) -> GroupInference:
        if self._inference is None:
            self._inference = self._set_up(fit)
        return self._inference

    def inference(self, fit: Fit) -> GroupInference:
        found, inference = self.new_rows(fit), self._at_fixed_predictors(fit)
        inference.score_variance = found and found.score_variance
        return inference

    def objective(self, fit: Fit) -> GroupObjective:
        return self._at_fixed_predictors(fit).objective

    def has_intervals(self, fit: Fit) -> bool:
        return not fixed_groups(fit).all()

    def _measure(self, fit: Fit) -> Measure:
        if not has_residual_df(fit):
            raise NotAvailableError("there are too few rows for this many predictors")
        return lambda fit: NewRows(ScoreInference.label, self._score_variance(fit))

    def _score_variance(self, fit: Fit) -> ScoreVariance:
        inference, count = self._at_fixed_predictors(fit), len(fit.unscaled.directions)
        if not (free := inference.objective.domain.free):
            raise NotAvailableError("no penalty was tuned")

        def score(spectrum: Spectrum) -> tuple[float, Array]:
            value, gradient = objective_on(fit, spectrum, fit.criterion).score(inference.theta)
            return value, gradient[free]

        if score_variance := variance_by_clusters(
            fit, fit.unscaled, score, inference.efficient_scores
        ):
            return score_variance
        members = np.array([np.isin(np.arange(count), x) for x in fit.sample.group_columns])
        penalties = inference.objective.scale.penalties(inference.theta) @ members
        influence = self._influence(fit, np.where(penalties > 0, penalties, 1.0), members[free])
        return variance_by_influence(
            influence, self.dependence, inference.fixed_meat, inference.efficient_scores
        )

    def _tends_to_zero(self, fit: Fit, theta: Array) -> bool:
        """Whether these penalties interpolate, so that only their ratios are determined."""
        spectrum, least = fit.unscaled, group_ranges(fit.sample, fit.options)[:, 0]
        if spectrum.df_least_squares or np.any((least > 0) & (least < np.inf)):
            return False
        return bool(spectrum.rank - self.objective(fit).edf(theta).sum() < _NO_NOISE_DF)

    def _sandwich(self, fit: Fit) -> Sandwich:
        theta, penalties, _, _, (lower, upper, _) = groups_of(fit)
        if not self.has_intervals(fit):
            return without_error("fixed", "The tuning was fixed, not estimated.", len(theta))
        cov, inside = self.inference(fit).cov.copy(), (theta > lower) & (theta < upper)
        if self._tends_to_zero(fit, theta):
            reason = "The criterion is least with no noise, where every finite lambda tends to 0."
            return without_error("boundary", reason, len(theta))
        flat = inside & ~(cov.diagonal() < _WIDEST_SE**2)
        cov[flat], cov[:, flat] = np.nan, np.nan
        at_end = ~inside & ~fixed_groups(fit)
        at_bound = at_end & (penalties > 0) & (penalties < np.inf)
        left_out, is_curve = at_end & np.isinf(penalties), curve_groups(fit)
        cases = {
            "the effects are shrunk to zero (lambda is infinite)": left_out & ~is_curve,
            "the effect is linear (lambda is infinite)": left_out & is_curve,
            "the effects are not shrunk (lambda is 0)": at_end & (penalties == 0),
            "lambda is at the bound that was given": at_bound,
            "the criterion is flat": flat,
        }
        reasons = [f"In {named_groups(fit, at)}, {it}." for it, at in cases.items() if at.any()]
        if not reasons:
            return Sandwich("interior", "The optimum is interior, with real curvature.", cov)
        return Sandwich("boundary" if at_end.any() else "plateau", " ".join(reasons), cov)

    def _intervals(self, fit: Fit, method: str, alpha: float) -> Intervals:
        status, reason, _ = self.sandwich(fit)
        if method == "bootstrap":
            fit.require_bootstrap()
        if method == "wald" and status not in ("interior", "fixed"):
            raise NotAvailableError(
                f"A Wald interval needs a standard error for every penalty. {reason} "
                "Use method='score'."
            )
        inference, groups = self.inference(fit), groups_of(fit)
        ends = inference.by_wald(alpha) if method == "wald" else inference.by_score(alpha)
        own, ranges = np.diagonal(ends, axis1=0, axis2=2).T, group_ranges(fit.sample, fit.options)
        lower, upper = (end[:, None] for end in groups.domain[:2])
        params = np.where(own <= lower, ranges[:, :1], inference.objective.scale.penalties(own))
        params = np.where(own >= upper, ranges[:, 1:], params)
        params = np.where(own == groups.theta[:, None], groups.penalties[:, None], params)
        vanishes = np.array([self._tends_to_zero(fit, theta) for theta in ends[:, 0]])
        params[vanishes, 0] = ranges[vanishes, 0]
        edf = np.column_stack([inference.edf_intervals(ends), np.append(groups.edf, fit.edf)])
        edf = np.column_stack([edf.min(axis=1), edf.max(axis=1)])
        edf[np.append(np.isinf(params[:, 0]), False)] = 0.0
        edf[np.append(np.isinf(params[:, 1]), np.isinf(params[:, 1]).all()), 0] = 0.0
        return Intervals(params, edf[-1], np.full((fit.spectrum.rank, 2), np.nan), 1, edf[:-1])

    def _alternatives(self, fit: Fit) -> Array:
        """Move each penalty to the ends of its interval, and halfway, the others being retuned."""
        theta = fit.search_point
        ends = self.inference(fit).by_score(0.05).reshape(-1, len(theta))
        points = np.unique(np.vstack([ends, (ends + theta) / 2]), axis=0)
        outcome = self.objective(fit).outcome
        return np.array([outcome(point)[1] for point in points]) - outcome(theta)[1]


def group_uncertainty(fit: Fit) -> GroupUncertainty:
    groups_of(fit)
    fit.uncertainty.require(fit)
    return cast(GroupUncertainty, fit.uncertainty)


def equality_test(fit: Fit, first: Any, second: Any) -> tuple[float, float]:
    """Return the statistic for two groups' penalties being equal, and its DF."""
    lower, upper, chosen = groups_of(fit).domain
    pair = [_position(fit, first), _position(fit, second)]
    if pair[0] == pair[1]:
        raise OptionError(f"Give two different groups, not {first!r} twice.")
    if chosen[pair].any() or np.any(lower[pair] == upper[pair]):
        raise NotAvailableError(
            "Only penalties that were freely tuned can be compared, and one of these is fixed "
            "or bounded, or its predictors are constant. Fit without fixed= and bounds=."
        )
    return group_uncertainty(fit).inference(fit).equality_z(pair)


def _position(fit: Fit, group: Any) -> int:
    names = fit.sample.group_names
    for known in (names, fit.tuning_names):
        if str(group) in known:
            return known.index(str(group))
    raise OptionError(f"There is no group {group!r}. {_suggest(group, names)}")


def tune_groups(sample: Sample, options: FitOptions) -> RescaledFit:
    (criterion, reason), ranges = group_choice(sample, options), group_ranges(sample, options)
    plain = plain_ridge(sample, options, not ranges.any())
    shared = float(plain.tuned.params[0])
    objective = group_objective(
        plain.spectrum, sample.group_columns, criterion, options, ranges, shared
    )
    theta, value = objective.minimize(objective.starts(shared))
    tuning = GroupTuning.at(objective, theta, ranges)
    del objective  # its factors are as large as the decomposition that follows
    return replace(_as_ridge(plain, options, criterion, tuning, value), reason=reason)


def tune_groups_by_folds(
    sample: Sample, options: FitOptions, folds: SharedFolds, response: int
) -> RescaledFit:
    if options.fixed or options.bounds or options.one_se or options.max_components:
        raise OptionError(
            "With penalty_groups or s(), criterion='cv' takes no fixed, bounds, one_se or "
            "max_components. Leave them out, or use criterion='reml'."
        )
    penalties, value = (part[response] for part in folds.group_penalties)
    plain, ranges = plain_ridge(sample, options, False), group_ranges(sample, options)
    objective = group_objective(
        plain.spectrum, sample.group_columns, plain.criterion, options, ranges, penalties.min()
    )
    theta = np.clip(objective.scale.theta(penalties), *objective.domain[:2])
    return _as_ridge(
        plain, options, CRITERIA["cv"], GroupTuning.at(objective, theta, ranges), value
    )


def uncertainty_of_groups(criterion: Criterion) -> Uncertainty:
    if criterion.formula:
        return GroupUncertainty()
    reason = (
        "The penalties' ratios were picked from a grid by held-out error, and have no interval."
    )
    return NoUncertainty("unavailable", reason, "For intervals, use criterion='reml'.")


def _as_ridge(
    plain: LinearFit, options: FitOptions, criterion: Criterion, groups: GroupTuning, value: float
) -> RescaledFit:
    sample = plain.sample
    spectrum, common = groups.as_ridge(plain.spectrum, sample.group_columns)
    held = replace(plain.options, fixed={"lambda": common})
    tuned = tune_by(sample.on(spectrum), None, RIDGE, CRITERIA["reml"], held).tuned
    return (RandomFit if random_terms(sample.encoder) else RescaledFit)(
        sample=sample,
        variant=RIDGE,
        options=options,
        criterion=criterion,
        spectrum=spectrum,
        tuned=tuned._replace(value=value),
        uncertainty=uncertainty_of_groups(criterion),
        groups=groups,
        plain=plain,
    )
