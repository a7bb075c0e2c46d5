"""The summary's notes. Each appears only where it applies, and says what to do about it.

Advice that names Python goes last, so that `tables.without_hint` can leave it out of a report.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._data import Encoder, counted, listing, smooths_of
from .._decompose.spectrum import Spectrum
from .._fit.bandwidth import KernelSample
from .._fit.base import Fit
from .._fit.grouped import named_groups
from .._fit.linear import LinearFit
from .._fit.several import ConstantFit
from .._glm.generalized import GLMFit
from .._inference.estimates import TOO_LIBERAL, Estimates
from .._inference.overall import OverallTest
from .._inference.robust import WHITENED, RobustSums
from .._note import Note, minor, ordinary, serious
from .._numeric import Array
from .._postfit.random_effects import shows_variances
from .._postfit.terms import factor_terms, listed_slopes, nuisance_dummies
from .._sample.sample import Sample
from .._tuning.auto import UNCHECKED, safer_than
from .._tuning.orderings import DEFAULT_KRYLOV_LENGTH
from .._tuning.variants import RIDGE

_LABELS = {"aicc": "AICc", "bicc": "BICc", "mbic": "mBIC"}
_FEW_CLUSTERS = 30
_HIGH_RSQUARED = 0.2  # of what the unpenalised columns leave
_VAGUE_LOG_ERROR = 0.75  # about where, in simulation, the error of a log stops being reliable
NEAR_COPIES = (
    "Most rows have a near copy with nearly the same response, as repeated scans of one sample do. "
    "A held-out row's copies then stay in the training rows, so the fit shrinks too little, and "
    "its cross-validated error is too small. Pass cv_groups= with each row's sample."
)


def by_importance(notes: Iterable[Note]) -> list[Note]:
    return sorted(notes, key=lambda note: note.severity)


def criterion_label(name: str) -> str:
    return _LABELS.get(name, name.upper())


def _names(names: Sequence[Hashable], most: int = 5) -> str:
    return listing(names, most, text_of=str)


def _slopes(names: Sequence[Hashable], flags: Array) -> str:
    return _names([names[int(j)] for j in np.flatnonzero(flags[-len(names) :])], 3)


def _shrunk_notes(names: Sequence[Hashable], estimates: Estimates) -> Iterator[Note]:
    yield serious(
        "centred on shrunk",
        "The coefficients' intervals are centred on the shrunk estimates. They cover on average, "
        "but can miss a strong effect and flag the predictors that are correlated with it.",
    )
    if not (basis := estimates.spectrum.basis).full_rank:
        yield ordinary(
            "aliased",
            f"The data cannot tell apart the effects of {_slopes(names, basis.aliased)}. Their "
            "errors and intervals are about a blend of effects, not each predictor's own.",
        )


def _mixed_notes(names: Sequence[Hashable], estimates: Any) -> Iterator[Note]:
    strong = _names([names[j] for j in estimates.freed])
    exception = f", except for {strong}, found to be strong" if strong else ""
    yield serious(
        "mixed model",
        "The coefficients' tests are approximate. Each assumes that the other predictors' effects "
        f"are like random draws from one normal distribution{exception}. A predictor that is "
        "highly correlated with a real effect can be flagged in its place.",
    )
    if estimates.twins:
        sets = [_names([names[j] for j in each], 6) for each in estimates.twins]
        more = f" results.notes lists {len(sets) - 3} more such sets." * (len(sets) > 3)
        text = "The data cannot say which of these matters, but at least one does: "
        yield serious("twins", f"{text}{'. Likewise for '.join(sets[:3])}.{more}")
        if sets[3:]:
            yield minor("twins", f"At least one matters in each of: {'; '.join(sets[3:])}.")
    if len(estimates.treatments):
        yield serious(
            "confounding",
            f"The tests of {_names([names[j] for j in estimates.treatments], 3)} allow for "
            "confounding by the shrunk predictors, which widens them. If a treatment was "
            "randomised, say so with randomized=.",
        )
    if estimates.robust is None and estimates.confounded.any():
        yield serious(
            "aliased",
            f"No test is given for {_slopes(names, estimates.confounded)}: each is an exact "
            "combination of strong or unshrunk predictors, so their effects cannot be told apart.",
        )


def _unshrunk_notes(
    names: Sequence[Hashable], estimates: Estimates, noted: Array
) -> Iterator[Note]:
    basis = estimates.spectrum.basis
    aliased = (noted & ~basis.is_estimable())[-len(names) :] & ~basis.moments.constant
    if basis.scaling.penalty_factor is not None:
        aliased &= np.isfinite(basis.scaling.penalty_factor)
    if aliased.any():
        remedy = " Use inference='mixed' to test each, with the others' effects taken as random."
        remedy *= estimates.robust is None and bool(basis.multiplier[aliased].all())
        yield serious(
            "aliased",
            f"No test is given for {_slopes(names, aliased)}: each is an exact combination of "
            f"other predictors, so their effects cannot be told apart.{remedy}",
        )


def _gls_notes(names: Sequence[Hashable], estimates: Any) -> Iterator[Note]:
    if len(estimates.scanned):
        yield serious(
            "mixed model",
            "Each shrunk predictor is tested with the others' effects taken as random. One that is "
            "highly correlated with a real effect can be flagged in its place.",
        )
    if np.isnan(estimates.bse[[*estimates.unshrunk, *estimates.scanned + estimates.first]]).any():
        yield serious("aliased", "A predictor with n/a is an exact combination of others.")


_BY_METHOD = {"mse": _shrunk_notes, "mixed": _mixed_notes, "gls": _gls_notes}


def _size_notes(names: Sequence[Hashable], robust: RobustSums, has_error: Array) -> Iterator[Note]:
    refused, liberal = robust.untestable & has_error, robust.liberal & has_error
    if refused.any():
        which = _slopes(names, refused) or "the intercept"
        yield serious("size", f"No test is given for {which}. {TOO_LIBERAL}")
    if (liberal := liberal & ~refused).any():
        source = "effective clusters" if robust.n_groups else "rows"
        yield serious(
            "size",
            f"The errors of {_slopes(names, liberal) or 'the intercept'} rest on few {source}, so "
            "a test at 5% rejects over 10% of true nulls. Use cov_type='CR2', unless the errors "
            "are serially correlated or clustered in two ways.",
        )


def _coefficient_notes(encoder: Encoder, estimates: Estimates) -> Iterator[Note]:
    """Say what the tests assume, and why any are missing. Fixed effects' own are of no interest."""
    names, noted = encoder.names, np.ones(encoder.has_intercept + len(encoder.names), dtype=bool)
    if dummies := nuisance_dummies(encoder, estimates.spectrum.basis.scaling.unpenalized):
        noted[np.add(dummies, encoder.has_intercept)] = noted[: encoder.has_intercept] = False
    if estimates.name in _BY_METHOD:
        yield from _BY_METHOD[estimates.name](names, estimates)
    else:
        yield from _unshrunk_notes(names, estimates, noted)
    if (robust := estimates.robust) is None:
        return
    if robust.is_whitened:
        yield serious("wide", f"{WHITENED} List any other predictor to be tested in unpenalized=.")
        return
    blind = noted & robust.is_blind(estimates.spectrum.coefficient_map)
    if estimates.name == "unshrunk":
        yield from _size_notes(names, robust, noted & np.isfinite(estimates.bse))
    if blind.any() or (robust.unmeasured is not None and not dummies):
        text = (
            f"No test is given for {_slopes(names, blind) or 'the intercept or some components'}."
        )
        if robust.unmeasured is not None:
            text += " Where the errors cannot be measured, the tuning takes them as independent."
        yield serious("unmeasured", f"{text} {robust.obstacle()}")


def coefficient_key(estimates: Estimates, ratio: str) -> str:
    """Say what the table's columns are."""
    if estimates.name == "mse":
        return ""
    subject = f"{ratio} is per unit, and" if ratio else "coef is"
    key = f"The {subject} shrunk for prediction. "
    key += f"Tests and intervals are for the debiased {ratio or 'estimate'}, by {estimates.label}."
    if estimates.name == "fab":
        key += (
            " The FAB intervals lean toward what the other coefficients predict, and are as valid."
        )
    if estimates.robust is not None and estimates.robust.df is not None:
        df = np.asarray(estimates.df_of())[np.isfinite(estimates.bse)]
        key += f" They have {df.min():.1f} to {df.max():.1f} DF." if len(df) else ""
    return key


def gain_key(fit: Fit) -> str:
    """Say whether shrinking helped, by the estimated error on new rows."""
    name, (own, unshrunk, null) = fit.prediction_errors()
    is_linear = isinstance(fit, LinearFit)
    is_plain = fit.sample.is_linear and not (fit.is_rescaled or fit.is_screened)
    can_compare = is_plain and fit.spectrum.basis.scaling.axis is None
    check = "compare(cv=10)" if can_compare else "validate()"
    if isinstance(fit, ConstantFit) or fit.data_spectrum.is_exact:
        return ""
    if not np.isfinite(own + null) or (name == "gcv" and fit.interpolates):  # type: ignore[attr-defined]
        return f"Nothing here estimates the error on new rows. Use {check} for that."
    is_mean = fit.spectrum.n_unshrunk == fit.spectrum.basis.has_intercept == 1 or not is_linear
    others = {"least squares'" if is_linear else "maximum likelihood's": unshrunk}
    others["the mean's" if is_mean else "the null model's"] = null
    shares = [f"{own / x:#.3g} of {k}" for k, x in others.items() if 0 < x < np.inf]
    text = f"By {criterion_label(name)}, new rows' {fit.loss_name} is {' and '.join(shares)}."
    is_selected = not fit.variant._ordering.linear or fit.is_screened or fit.sample.recipe.adaptive
    is_misjudged = (
        fit.reason.code in ("leverage", "repeats") or fit.options.splits or fit.spectrum.repeats
    )
    if name in ("gcv", "aic") and (is_selected or is_misjudged):
        text += f" That can flatter this fit. Use {check} to check it."
    return text


def _overall_notes(test: OverallTest, robust: RobustSums | None) -> Iterator[Note]:
    if test.obstacle:
        yield ordinary("no overall test", f"There is no overall test. {test.obstacle}")
    elif robust and test.kind == "F" and (caution := robust.caution(test.statistic, test.df_num)):
        yield serious("liberal test", f"The F test is too liberal. {caution}")


def _linear_test_notes(fit: LinearFit) -> Iterator[Note]:
    test = fit.overall_test
    yield from _overall_notes(test, fit.robust)
    if test.kind == "score" and test.pvalue > 0.05 and fit.prior.is_significant:
        yield ordinary(
            "small components",
            "The score test sees signal mainly in the large components. Ridge's likelihood ratio, "
            "which sees it in the small ones too, is significant at 5%.",
        )
    if test.kind == "score" and len(fit.spectrum.gamma_fixed):
        yield minor(
            "score test",
            "The score test is of the shrunk predictors, given those that are not shrunk.",
        )
    if test.kind == "sign-flip" and len(fit.spectrum.gamma_fixed) and fit.robust is not None:
        tested = "every predictor, shrunk or not"
        if fit.robust.is_whitened:
            tested = "the shrunk predictors, given those that are not shrunk"
        yield minor("sign-flip test", f"The overall test is of {tested}.")
    if (repeats := fit.spectrum.repeats) and not fit.is_screened:
        counted = fit.df_unshrunk == fit.spectrum.df_least_squares
        yield serious(
            "repeats",
            f"{repeats} rows repeat others exactly, and the tests "
            f"{'count' if counted else 'do not count'} them as evidence about the noise. If they "
            "are copies, remove them.",
        )


def evidence_notes(fit: LinearFit, test: OverallTest | None) -> Iterator[Note]:
    """Warn, before anything else, where a high R-squared means nothing."""
    if fit.spectrum.is_exact:
        yield serious(
            "exact",
            "The response is an exact linear function of the predictors, so the errors and "
            "criteria reflect only round-off. Check that it was not computed from them.",
        )
        return
    by_chance = ""
    # The score test can miss signal in the small components, which the likelihood ratio sees.
    if test and test.pvalue > 0.05 and not (test.kind == "score" and fit.prior.is_significant):
        by_chance = f" The overall test is not significant (p = {test.pvalue:.2f})."
    if fit.interpolates:
        advice = "Judge it on held-out rows."
        if fit.options.criterion != "auto":
            safer = safer_than(fit.criterion, fit.variant, fit.spectrum)
            advice = f"Use criterion={safer!r}, unless there is almost no noise."
        yield serious(
            "interpolates",
            "R-squared is no evidence here, nor are the information criteria: this fit all but "
            f"interpolates the response, and its prediction intervals run wide.{by_chance} "
            + advice,
        )
    elif by_chance and fit.ssr < (1 - _HIGH_RSQUARED) * fit.spectrum.total:
        yield serious(
            "no evidence",
            "R-squared is no evidence here: this many predictors can fit pure noise as well."
            f"{by_chance} Judge the fit on held-out rows.",
        )


def _row_notes(sample: Sample) -> list[Note]:
    if not sample.n_missing:
        return sample.notes
    dropped = f"Dropped {counted(sample.n_missing, 'row')} with missing values."
    costly = [note.text for note in sample.notes if note.code == "rows lost"]
    first = (
        serious("rows lost", f"{dropped} {costly[0]}") if costly else ordinary("dropped", dropped)
    )
    return [first, *(note for note in sample.notes if note.code != "rows lost")]


def data_notes(sample: Sample, spectrum: Spectrum) -> Iterator[Note]:
    names, columns = sample.encoder.names, spectrum.basis.moments
    yield from _row_notes(sample)
    listed = listed_slopes(sample.encoder)
    if constant := [names[j] for j in listed[columns.constant[listed]]]:
        yield ordinary(
            "constant columns", f"Constant, and so given a slope of 0: {_names(constant)}."
        )
    if free := set(spectrum.basis.unpenalized.positions):
        aliased = len(spectrum.gamma_fixed) < len(free)
        whole = {k: at for k, at in factor_terms(sample.encoder).items() if at and free >= set(at)}
        unpenalized = [*(names[j] for j in sorted(free.difference(*whole.values()))), *whole]
        warning = " Some are combinations of the others, so their effects cannot be told apart."
        yield ordinary("not shrunk", f"Not shrunk: {_names(unpenalized)}.{warning * aliased}")
    if spectrum.rotation is not None:
        yield minor(
            "rotated", f"The first {len(spectrum.rotation)} components (RC) are rotated by varimax."
        )


def _criterion_notes(fit: Fit) -> Iterator[Note]:
    (code, reason), label = fit.reason, criterion_label(fit.criterion.name)
    if not code or fit.sandwich.status == "fixed":
        return
    if fit.groups is not None:
        yield serious(
            code,
            f"Here {reason}. {label} can then shrink too little, and one penalty tuned by "
            "leave-one-out may predict better, whatever R-squared and AIC say. Compare them on "
            "held-out rows.",
        )
    elif code == UNCHECKED.code:
        yield ordinary(
            code,
            f"{label} assumes even leverage, and {reason}. Fit the model with its data to check.",
        )
    elif fit.options.criterion != "auto":
        yield serious(
            code,
            f"{label} assumes even leverage, but {reason}. The fit may shrink too little and "
            "predict new rows badly, whatever its intervals say. Use criterion='auto'.",
        )
    else:
        usual = fit.variant.criterion
        yield minor(code, f"{label} replaces {criterion_label(usual)} because {reason}.")


def _poorly_determined(fit: Fit) -> Array:
    """Flag the parameters whose standard error exists, but should not be reported."""
    ends, variances = fit.intervals().params, fit.sandwich.cov.diagonal()
    ends, logs = ends[-len(variances) :], fit.tuning_logs[-len(variances) :]
    is_open = np.any(np.isinf(ends) | (ends == 0), axis=1)
    return np.isfinite(variances) & (is_open | (logs & (variances > _VAGUE_LOG_ERROR**2)))


def _group_notes(fit: Fit) -> Iterator[Note]:
    status, reason, _ = fit.sandwich
    if status == "unavailable":
        yield ordinary(status, reason)
    if not fit.has_intervals:
        return
    if status != "interior":
        yield ordinary(status, f"{reason} Such a lambda has an interval, but no standard error.")
    if (vague := _poorly_determined(fit)).any():
        yield ordinary(
            "vague tuning",
            f"In {named_groups(fit, vague)}, lambda is poorly determined, and its standard error "
            "can understate the spread. Report the interval.",
        )


def _folds_note(fit: Fit) -> str:
    note = (
        f"The criterion pools the held-out rows of the {fit.options.cv_folds} folds that were "
        "specified."
    )
    if fit.cov_type in ("cluster", "HAC"):
        return note
    if fit.options.cv_groups is None or not fit.has_intervals:
        return f"{note} The intervals still take the rows as independent. See cov_type."
    return (
        f"{note} The tuning's intervals allow for errors that are shared within their groups, but "
        "the other tests and intervals take the rows as independent."
    )


def _tuning_notes(fit: Fit) -> Iterator[Note]:
    if shows_variances(fit):
        return
    if fit.sandwich.status != "constant" and fit.is_flattered_by_copies:
        yield serious("near copies", NEAR_COPIES)
    if note := fit.own_note():
        yield note
        return
    if fit.groups is not None:
        yield from _group_notes(fit)
        return
    status, reason, _ = fit.sandwich
    if status == "screened":
        kept = np.count_nonzero(fit.spectrum.basis.multiplier)
        yield serious(
            "screened",
            f"Screening kept the {kept} predictors that correlate most with this same response. "
            "So no standard error or interval is valid, and R-squared and the information "
            "criteria flatter the fit. Use criterion='cv', which screens anew in each fold.",
        )
        return
    if status == "fixed":
        return
    if fit.options.splits:
        yield ordinary("own folds", _folds_note(fit))
    if status in ("one-SE", "unavailable"):
        yield ordinary(status, reason)
        return
    intervals = fit.intervals()
    if fit.variant.curve.held:
        text = "A number of components has no standard error. Report its interval."
        yield minor(status, text) if status == "discrete" else ordinary(status, f"{reason} {text}")
    elif status != "interior":
        advice = "Report the interval instead."
        if len(fit.tuned.params) > 1:
            advice = "Report the EDF and its interval instead."
        yield ordinary(status, f"{reason} So the tuning has no standard error. {advice}")
    elif _poorly_determined(fit).any():
        yield ordinary(
            "vague tuning",
            "The tuning is poorly determined, and its standard error can understate the spread. "
            "Report the interval.",
        )
    is_by_folds = not fit.criterion.formula and fit.uncertainty.new_rows(fit) is not None
    if is_by_folds and fit.spectrum.is_crowded:
        yield minor(
            "few rows",
            "With so few rows for the predictors, a tuning's interval by held-out error can cover "
            "too seldom. That is most so if the population has rare extreme rows.",
        )
    elif not fit.variant._ordering.linear or len(fit.tuned.params) > 1:
        yield minor(
            "wide interval",
            "This variant's tuning interval errs on the wide side, and its EDF interval may too.",
        )
    if intervals.pieces > 1:
        yield ordinary(
            "pieces",
            f"The tuning's confidence set has {intervals.pieces} separate pieces, and the interval "
            "spans them all. See plot_criterion().",
        )
    linear = fit.linearized
    is_by_noise = fit.uncertainty.new_rows(fit) is None
    if is_by_noise and not linear.pilot.from_least_squares and not linear.spectrum.is_exact:
        df_resid = linear.spectrum.df_least_squares - linear.spectrum.repeats
        yield minor(
            "ridge pilot",
            f"Least squares leaves {df_resid} residual degrees of freedom, so the tuning's "
            "intervals use the noise level of a ridge fit.",
        )


def _fit_notes(fit: LinearFit) -> Iterator[Note]:
    ordering, tuned, spectrum = fit.variant._ordering, fit.tuned, fit.spectrum
    yield from _criterion_notes(fit)
    yield from _tuning_notes(fit)
    selects_by_fit = ordering.z_is_energy and fit.variant.curve.selects
    if selects_by_fit and 0 < tuned.n_components < spectrum.rank:
        yield ordinary(
            "selection",
            "The EDF counts the components kept, but not the cost of choosing them, so AIC, BIC "
            "and adjusted R-squared flatter this fit. Use compare(cv=10) to rank it.",
        )
    if abs(tuned.jacobian_trace - tuned.edf) > 0.5:
        yield minor(
            "unstable df",
            "The usual formula for this fit's degrees of freedom is unstable here, and gives "
            f"{tuned.jacobian_trace:.2f}. The EDF shown is a more cautious value.",
        )
    if not ordering.singular_components:
        at_cap = tuned.n_components == DEFAULT_KRYLOV_LENGTH < spectrum.rank
        if at_cap and fit.options.max_components is None and not fit.options.fixed:
            yield ordinary(
                "at the cap",
                f"Extraction stopped at {tuned.n_components} components. Raise max_components.",
            )
    most = fit.options.max_components
    is_capped = most and fit.variant.curve.counts and fit.has_intervals
    if is_capped and tuned.n_components < fit.intervals().params[-1, 1] == most:
        yield ordinary("at the cap", "The interval for k stops at max_components, and could go on.")
    if not 0.5 < (mean := spectrum.basis.moments.sum_weights / spectrum.nobs) < 2:
        text = "The residual error and any MSE are those of a row of weight 1."
        yield ordinary("weights", f"{text} The mean weight is {mean:.3g}.")
    if fit.spectrum.implicit_constant is not None:
        yield ordinary(
            "no intercept",
            "There is no intercept, but the predictors span a constant, so R-squared is centred. "
            "That constant may be shrunk toward zero. Pass its columns as unpenalized= to keep it.",
        )
    elif not fit.sample.encoder.has_intercept:
        yield ordinary(
            "no intercept", "There is no intercept, so nothing is centred, R-squared included."
        )
    yield from _robust_notes(fit.robust)


def _robust_notes(robust: RobustSums | None) -> Iterator[Note]:
    if robust is not None and robust.is_indefinite:
        yield serious(
            "indefinite",
            "This kernel gave a covariance matrix that is not positive, so some errors are "
            "missing or too small. Use kernel='bartlett'.",
        )
    if robust is not None and robust.is_repaired:
        yield serious(
            "repaired",
            "Clustering in two ways gave a covariance matrix that is not positive. Its negative "
            "eigenvalues were set to 0, which raises the errors above statsmodels'.",
        )
    if robust is None or (groups := robust.n_groups or _FEW_CLUSTERS) >= _FEW_CLUSTERS:
        return
    if robust.df is None:
        yield serious(
            "few clusters",
            f"With only {groups} clusters the intervals may cover less often than they claim. "
            "Use cov_type='CR2'.",
        )
    if groups < 6:
        text = (
            f"With {groups} clusters the overall test's p-value is at least {0.5 ** (groups - 1)}."
        )
        yield ordinary("few clusters", text)


def _overdispersion_note(fit: GLMFit, has_ml: bool) -> Note:
    if fit.is_wide:
        return serious(
            "overdispersed",
            f"Held-out rows vary about {fit.dispersion:.1f} times as much as this family assumes, "
            "from overdispersion or from effects that the fit misses. The default tests allow for "
            "that, but the fit may shrink too little. Compare it with criterion='cv'.",
        )
    remedy = "scale='X2'" + ", or with cov_type='HC0'" * has_ml
    return serious(
        "overdispersed",
        f"The response is overdispersed: it varies about {fit.dispersion:.1f} times as much as "
        "this family assumes. So every error shown is too small, and the fit shrinks too little. "
        f"Refit with {remedy}.",
    )


def _infinite_note(encoder: Encoder, infinite: Array) -> Note:
    remedy = "Merge that level with another, or let it be shrunk."
    if references := encoder.reference_levels(infinite[-len(encoder.names) :]):
        remedy = f"Here it is the reference level, {_names(references)}. Choose another."
    return serious(
        "infinite",
        f"No test is given for {_slopes(encoder.names, infinite)}, whose size in the table is "
        "arbitrary. Unpenalised predictors fit some rows perfectly, as a level with no events "
        f"does. The other tests are those of the remaining rows. {remedy}",
    )


def _profiles_note(sample: Sample, positions: Array) -> Note:
    names, encoder, cause = sample.coefficient_names, sample.encoder, ""
    flags = np.isin(np.arange(len(names)), positions)[-len(encoder.names) :]
    if references := encoder.reference_levels(flags):
        cause = f" The reference level, {_names(references)}, may be the cause. Try another."
    return serious(
        "separated",
        "The predictors separate the response, wholly or in part, so maximum likelihood does "
        "not exist. The tests are of Firth's estimate, with profile-likelihood intervals for "
        f"{_names([names[j] for j in positions], 3) or 'none'}.{cause}",
    )


def _family_notes(fit: GLMFit) -> Iterator[Note]:
    status, reason = ("", "") if shows_variances(fit) else fit.sandwich[:2]
    if fit.goodness.separated:
        yield serious("separated", fit.separation)
    elif np.isnan(fit.scale):
        yield serious(
            "interpolates",
            "This fit all but interpolates the response, which leaves nothing to estimate the "
            "dispersion from. So it has no errors or tests. Use criterion='cv'.",
        )
    has_ml = fit.tests is None or fit.tests.method != "mixed"
    if fit.tests is not None and fit.tests.profiles is not None:
        yield _profiles_note(fit.sample, fit.tests.profiles.positions)
    if fit.tests is not None and fit.tests.runaway is not None:
        yield serious(
            "separated",
            "The predictors separate the response, wholly or in part, so maximum likelihood does "
            "not exist. A weak prior keeps the estimates finite. An effect that the data bound on "
            "one side only has an infinite end to its interval.",
        )
    if fit.is_overdispersed:
        yield _overdispersion_note(fit, has_ml)
    if fit.reason.code and status != "fixed":
        label = criterion_label(fit.criterion.name)
        yield minor(fit.reason.code, f"The criterion is {label} because {fit.reason.text}.")
    if fit.restriction and status != "fixed":
        yield ordinary("restricted", fit.restriction)
    if fit.working is not None:
        yield from _tuning_notes(fit)
        yield from _robust_notes(fit.robust)
    elif status != "fixed" and not fit.goodness.separated:
        yield ordinary(status, f"The tuning has no standard error or interval. {reason}")
    if status != "fixed" and fit.variant != RIDGE:
        yield ordinary(
            "working components",
            "The components come from a quadratic approximation about the ridge fit. The tuning's "
            "intervals take them as fixed, and can be too narrow.",
        )
    yield from _overall_notes(fit.overall_test, fit.cached_tests and fit.cached_tests.robust)
    if levels := fit.sample.encoder.response_levels:
        yield serious(
            "event level", f"The model is for the probability of {levels[1]}, against {levels[0]}."
        )
    yield from data_notes(fit.sample, fit.spectrum)


def _bandwidth_notes(sample: KernelSample) -> Iterator[Note]:
    yield from _row_notes(sample)
    if sample.tunes_bandwidth:
        end = " It is at an end of its range. Set it in kernel_params to go further."
        yield ordinary(
            "bandwidth",
            "The kernel's gamma was tuned first, for kernel ridge. The EDF, errors and "
            f"intervals take it as known.{end * sample.bandwidth_at_end}",
        )
    if sample.kernel.function is not None:
        yield minor(
            "no coefficients", "A kernel fit has no coefficient for each predictor. Use predict()."
        )


def linear_notes(fit: LinearFit) -> list[Note]:
    """Return every note on a fit, those that matter most first. So do the next two."""
    sample = fit.sample
    if isinstance(fit, ConstantFit):
        return [*_tuning_notes(fit), *_row_notes(sample)]
    notes = [*evidence_notes(fit, fit.overall_test), *_fit_notes(fit)]
    notes += [*_linear_test_notes(fit.tested), *data_notes(sample, fit.spectrum)]
    if fit.has_errors:
        notes += _coefficient_notes(sample.encoder, fit.estimates())
    return by_importance(notes)


def kernel_notes(fit: LinearFit, sample: KernelSample) -> list[Note]:
    return by_importance([*evidence_notes(fit, None), *_fit_notes(fit), *_bandwidth_notes(sample)])


def glm_notes(fit: GLMFit) -> list[Note]:
    notes, encoder = list(_family_notes(fit)), fit.sample.encoder
    if smooths_of(encoder) and any(note.code == "separated" for note in notes):
        text = "A curve can cause such separation where x is sparse. If so, give s() a smaller k."
        notes.append(ordinary("separated curve", text))
    if fit.has_errors:
        estimates: Any = fit.estimates()
        if fit.unbounded is not None:
            notes.append(_infinite_note(encoder, estimates.is_infinite()))
            estimates = estimates.inner
        notes += _coefficient_notes(encoder, estimates)
    return by_importance(notes)
