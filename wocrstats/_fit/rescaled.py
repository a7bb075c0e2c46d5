"""Fits whose penalties were learned: ridge, on predictors that are scaled to match them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._decompose.spectrum import Spectrum
from .._inference.covariance import Covariance
from .._inference.empirical import Residuals
from .._inference.estimates import Estimates
from .._inference.overall import OverallTest
from .._note import Note, ordinary
from .._numeric import Array
from .._progress import tracker
from .._sample.sample import Sample
from .._sample.splits import within_fold
from .._tuning import auto
from .._tuning.criteria import CRITERIA, Criterion
from .._tuning.folds import splits_for
from .._tuning.groups import GroupTuning, group_objective
from .._tuning.learned import STEPS, best_range, learning_df, reweighted, with_range
from .._tuning.options import FitOptions
from .._tuning.spectral import CurveObjective
from .._tuning.variants import RIDGE
from ..exceptions import NotAvailableError, OptionError
from .linear import LinearFit, objective_for, tune_by
from .uncertainty.weight_curve import NoUncertainty

_GUARD_FOLDS = 5  # half of the usual ten, since each fold repeats three tunings


def learned_uncertainty() -> NoUncertainty:
    reason = (
        "Each predictor's penalty was learned from this same response, and no interval for lambda "
        "or the EDF allows for that."
    )
    return NoUncertainty("learned", reason, "For intervals, give penalty_groups instead.")


@dataclass(kw_only=True)
class RescaledFit(LinearFit):
    """Ridge with learned penalties, held as plain ridge on predictors that are rescaled to match.

    Its coefficients are tested by `plain`, the fit without those penalties.
    """

    plain: LinearFit

    @cached_property
    def objective(self) -> CurveObjective:
        sample, options = self.sample.on(self.spectrum), self.options
        if self.is_rescaled:  # then they name other penalties than this lambda
            options = replace(options, fixed={}, bounds={})
        return objective_for(sample, self.spectrum, RIDGE, self.criterion, options)

    @property
    def df_unshrunk(self) -> int:
        return self.plain.df_unshrunk

    @cached_property
    def method(self) -> str:
        return self.plain.method

    @cached_property
    def _tested(self) -> Estimates:
        return self.estimates("mse") if self.method == "mse" else self.plain.estimates()

    @cached_property
    def overall_test(self) -> OverallTest:
        return self.plain.overall_test

    @property
    def tested(self) -> LinearFit:
        return self.plain

    def without_rows(self) -> RescaledFit:
        bare = super().without_rows()
        uncertainty = self.plain.uncertainty.without_rows()
        robust = self.plain.robust and self.plain.robust.without_rows()
        bare.plain = replace(
            self.plain,
            sample=bare.sample,
            spectrum=bare.data_spectrum,
            uncertainty=uncertainty,
            robust=robust,
        )
        return bare


@dataclass(kw_only=True)
class AdaptiveFit(RescaledFit):
    """Ridge with a penalty for each predictor, learned from earlier ridge fits."""

    penalties: list[float]  # of the fit that the learning starts from, then of each step
    start: Spectrum | None = None  # of that fit, until `known_learning_df` is
    is_rejected: bool = False  # by cross-validation, so that the fit is plain ridge
    known_learning_df: float | None = None

    @property
    def learning_df(self) -> float:
        if self.known_learning_df is None:
            added = learning_df(
                self.start or self.plain.spectrum, self.penalties, self.options.seed
            )
            unused = max(self.spectrum.rank - self.tuned.edf, 0.0)
            self.known_learning_df = min(added, unused, super().df_resid)
        return self.known_learning_df

    @property
    def edf(self) -> float:
        return self.tuned.edf + self.learning_df

    @property
    def df_resid(self) -> float:
        return super().df_resid - self.learning_df

    @property
    def scale(self) -> float:
        """Where the learning can fit the noise, the residuals do not measure it."""
        is_flattered = self.spectrum.is_crowded and not self.is_rejected
        return self.plain.pilot.variance if is_flattered else super().scale

    def precompute(self) -> None:
        self.known_learning_df, self.start = self.learning_df, None

    def own_note(self) -> Note:
        if self.is_rejected:
            text = (
                "A penalty for each predictor predicted held-out rows worse than a shared one, so "
                "this fit is plain ridge. Having been chosen that way, its tuning has no interval. "
                "Refit without penalty_factor for one."
            )
            return ordinary("not adapted", text)
        text = self.sandwich.reason
        if self.learning_df >= 0.05:
            text += f" The learning adds {self.learning_df:.1f} to the EDF."
        text += " This lambda cannot be compared with plain ridge's."
        text += " The coefficients' tests are not affected."
        return ordinary("adapted", text)

    @property
    def residuals(self) -> Residuals:
        """Plain ridge's residuals. This fit's are too small: its penalties follow the noise."""
        if self.cached_residuals is None:
            self.cached_residuals = self.plain.residuals
        return self.cached_residuals

    def covariance(self, kind: str) -> Covariance:
        if kind != "conditional":
            raise NotAvailableError(
                f"kind={kind!r} would leave out that the penalties were learned from this "
                "response. Use the default, or 'conditional' for the variance at these penalties."
            )
        return super().covariance(kind)

    def prediction_error(self, X: Array, kind: str) -> tuple[Array, float, float]:
        """Add the squared distance from plain ridge to that fit's error, which is honest."""
        if kind != "auto":
            return super().prediction_error(X, kind)
        variance, noise, df = self.plain.prediction_error(X, kind)
        distance = self.spectrum.basis.times(X, self.slopes - self.plain.slopes)
        return variance + distance**2, noise, df


def plain_ridge(sample: Sample, options: FitOptions, is_unshrunk: bool) -> LinearFit:
    """Return the fit whose tests stand for those of one with learned penalties.

    If the user asked for least squares, its tests are offered with any residual DF.
    """
    fixed = {"lambda": 0.0} if is_unshrunk else {}
    options = replace(options, fixed=fixed, bounds={}, max_components=None, one_se=False)
    return tune_by(sample, None, RIDGE, CRITERIA["gcv" if is_unshrunk else "reml"], options)


def tune_smoothly(sample: Sample, options: FitOptions) -> RescaledFit:
    """Choose the slopes' range by REML, and then tune ridge as usual."""
    spectrum = with_range(sample.spectrum(), best_range(sample.spectrum()))
    choice = auto.for_least_squares(RIDGE, options, spectrum, sample.in_memory, sample.leverage)
    own = tune_by(sample.on(spectrum), None, RIDGE, choice.criterion, options)
    plain = plain_ridge(sample, options, options.fixed.get("lambda") == 0)
    parts = own.criterion, spectrum, own.tuned, own.uncertainty
    fit = RescaledFit(sample, RIDGE, options, *parts, reason=choice.reason, plain=plain)
    fit.objective = own.objective
    return fit


def reml_tuning(sample: Sample) -> GroupTuning:
    """Return REML's penalty for each group, whatever the fit's own options."""
    groups, options = sample.group_columns, FitOptions.checked()
    shared = float(plain_ridge(sample, options, False).tuned.params[0])
    ranges = np.tile([0.0, np.inf], (len(groups), 1))
    objective = group_objective(
        sample.spectrum(), groups, CRITERIA["reml"], options, ranges, shared
    )
    return GroupTuning.at(objective, objective.minimize(objective.starts(shared))[0], ranges)


def _learn(sample: Sample, criterion: Criterion, options: FitOptions) -> list[LinearFit]:
    """Return plain ridge, any fit with the curves' own penalties, and the fit of each step."""
    fits = [tune_by(sample, None, RIDGE, criterion, options)]
    start = fits[0].spectrum
    if groups := sample.group_columns:
        start = reml_tuning(sample).as_ridge(start, groups)[0]
        fits.append(tune_by(sample.on(start), None, RIDGE, criterion, options))
    if not options.fixed:
        # A criterion cannot see the learning, and on noise it would lower lambda at every step.
        least, most = float(fits[-1].tuned.params[0]), options.bounds.get("lambda", (0, np.inf))[1]
        if least >= most:
            return fits
        options = replace(options, bounds={"lambda": (least, most)})
    for _ in range(STEPS):
        spectrum = reweighted(start, fits[-1].spectrum, float(fits[-1].tuned.params[0]))
        fits.append(tune_by(sample.on(spectrum), None, RIDGE, criterion, options))
    return fits


def _held_out_errors(sample: Sample, criterion: Criterion, options: FitOptions) -> Array:
    """Return the squared errors (2, k) of plain ridge and of the learning, redone in each fold."""
    block, errors = sample.block("the adaptive penalties"), []
    for train, held_out in tracker("cross-validation")(
        splits_for(block, replace(options, cv_folds=_GUARD_FOLDS))
    ):
        fits = _learn(sample.of_rows(block.take(train)), criterion, within_fold(options, train))
        test = sample.seen_from(block, train).take(held_out)
        fitted = [fit.spectrum.predict(test.X, fit.slopes) for fit in (fits[0], fits[-1])]
        errors.append((test.root_weights * (test.y - fitted)) ** 2)
    return np.hstack(errors)


def tune_adaptively(sample: Sample, options: FitOptions) -> AdaptiveFit:
    if options.inference == "mse" or options.max_components is not None:
        wrong = "inference='mse'" if options.inference == "mse" else "max_components"
        raise OptionError(f"{wrong} does not apply to penalty_factor='adaptive'. Leave it out.")
    criterion = auto.for_adaptive(options, sample.spectrum(), sample.in_memory)
    fits = _learn(sample, criterion, options)
    tuned, rejected = fits[-1].tuned, False
    is_checked = auto.is_checked_by_folds(sample.spectrum(), sample.in_memory)
    if is_checked and not sample.spectrum().is_exact:
        errors = _held_out_errors(sample, criterion, options)
        excess = errors[1] - errors[0]
        if rejected := bool(excess.mean() > excess.std() / np.sqrt(len(excess))):
            fits, tuned = fits[:1], fits[0].tuned
        elif not criterion.logarithmic:  # its own estimate of the error cannot see the learning
            tuned = tuned._replace(value=float(errors[1].mean()))
    steps = fits[-1 - STEPS :] if len(fits) > STEPS else fits[-1:]
    return AdaptiveFit(
        sample,
        RIDGE,
        options,
        criterion,
        fits[-1].spectrum,
        tuned,
        learned_uncertainty(),
        plain=fits[0],
        penalties=[float(fit.tuned.params[0]) for fit in steps],
        start=steps[0].spectrum,
        is_rejected=rejected,
        known_learning_df=0.0 if rejected else None,
    )
