"""The summaries of the linear, generalised linear, Cox and kernel models."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import flag, level, whole_number
from .._cox.cox_fit import CoxFit
from .._data import Smooth, counted, listing, random_terms, smooths_of
from .._fit.bandwidth import KernelSample
from .._fit.base import Fit
from .._fit.grouped import curve_groups, fixed_groups
from .._fit.several import ConstantFit
from .._glm.generalized import GLMFit
from .._note import SERIOUS, serious
from .._numeric import TINY, Array
from .._postfit.diagnostics import LARGE_BUT_IRRELEVANT, SMALL_BUT_RELEVANT
from .._postfit.hypotheses import term_pvalue
from .._postfit.latent import extracted_frame
from .._postfit.random_effects import shows_variances
from .._postfit.reported import COMPONENTS, EDF, reported_tuning, trades_off
from .._postfit.smooth_effects import curve_edf, effect_pvalue, linearity_pvalue
from .._postfit.terms import by_priority, channels, large_factors, listed_slopes, named_coefficients
from .._progress import clock, tracker
from .._tuning.variants import RIDGE
from ..exceptions import OptionError
from .notes import (
    by_importance,
    coefficient_key,
    criterion_label,
    data_notes,
    evidence_notes,
    gain_key,
)
from .tables import Report, Table
from .text import ABSENT, decimals, interval_header, significant

Pairs = list[tuple[str, object]]
_TITLE = "WOCR Regression Results"
_TESTS = {
    "set": " The set holds each tuning that cannot be told from the best.",
    "LR": " LR is the likelihood ratio, scaled by the jackknife.",
}
_UNTUNED = ("fixed", "screened", "one-SE", "learned", "unavailable", "constant")  # no interval
_MOST_NOTES = 4  # unless more are serious
_FULL_WEIGHT = 0.95  # a component that keeps this much is all but unshrunk, and gets no mark
_MOST_JOINT = 1500  # columns in a factor's joint test, which costs their cube
_SLIM = (
    "Dep. Variable",
    "Model",
    "Family",
    "No. ",
    "R-squared",
    "Deviance",
    "Concordance",
    "Tuned By",
    "Prob",
)
_MARKS = {SMALL_BUT_RELEVANT: "(+)", LARGE_BUT_IRRELEVANT: "(0)", "": ""}
_MARK_MEANINGS = {
    SMALL_BUT_RELEVANT: "(+) marks a low-variance component that matters to the response",
    LARGE_BUT_IRRELEVANT: "(0) marks a high-variance component that does not seem to matter",
}


@dataclass
class SummaryOptions:
    """The arguments of `summary`. They are checked on creation."""

    alpha: float
    max_rows: int | None
    title: str | None
    yname: str | None = None
    xname: Sequence[str] | None = None
    slim: bool = False
    terms: Any = None
    ratio: str = ""  # what the exponential of a slope is, if that is shown

    def __post_init__(self) -> None:
        self.slim, self.alpha = flag(self.slim, "slim"), level(self.alpha)
        if self.max_rows is not None:
            self.max_rows = whole_number(self.max_rows, "max_rows", 1)

    def coefficients(self, results: Any) -> list[Any]:
        names = results.model.exog_names
        if self.xname is None:
            return names
        if np.shape(self.xname) != (len(names),):
            raise OptionError(
                f"xname must be a list of {len(names)} names, one for each coefficient, with "
                f"{names[0]!r} first."
            )
        return list(self.xname)


def _work_out(fit: Fit, alpha: float) -> None:
    """Do the slow parts of a first summary, under one progress bar."""
    if shows_variances(fit):
        return
    for step in tracker("summary")(["error", "intervals", "tests"]):
        if step == "tests":
            fit.precompute()
        elif fit.sandwich.status not in _UNTUNED and step == "intervals":
            fit.intervals("score", alpha)


def _pvalue(value: float) -> str:
    return "<1e-300" if value < TINY else significant(value, 3)


def _model(fit: Fit) -> tuple[str, object]:
    kinds = ["adaptive ridge" if fit.sample.recipe.adaptive else "ridge"] * (fit.variant == RIDGE)
    kinds += ["weighted"] * (fit.sample.weighted and fit.sample.trials is None)
    return "Model", fit.variant.name + f" ({', '.join(kinds)})" * bool(kinds)


def _size(results: Any) -> Pairs:
    fit = results._fit
    rank = fit.sample.spectrum().rank if fit.is_rescaled else results.rank
    size = "Rank of Predictors", rank
    if fit.variant.curve.selects:
        size = "Components (kept/rank)", f"{results.n_components}/{results.rank}"
    return [size, ("Df Model", decimals(results.df_model, 2))]


def _covariance(results: Any) -> Pairs:
    robust, pairs = results._fit.robust, [("Covariance Type", results.cov_type)]
    if robust is not None and robust.n_groups is not None:
        pairs.append(("Clusters", f"{robust.n_groups}{robust.detail and ', by '}{robust.detail}"))
    elif robust is not None and robust.detail:
        pairs.append(("Lags", robust.detail))
    return pairs


def _tuned_by(results: Any) -> Pairs:
    """An information criterion is shown only on the scale of the AIC beside it."""
    if shows_variances(results._fit):
        return [("Tuned By", "REML")]
    status, label = results.tuning_status, criterion_label(results.criterion)
    pairs: Pairs = [
        ("Tuned By", f"nothing ({status})" if status in ("fixed", "constant") else label)
    ]
    if not results._fit.criterion.logarithmic:
        label = "Held-out" if results._fit.sample.recipe.adaptive else label
        is_square, value = results._fit.loss_name == "squared error", results.criterion_value
        pairs.append((f"{label} {'MSE' if is_square else 'Mean Deviance'}", significant(value, 5)))
        pairs += [(f"{label} RMSE", significant(value**0.5))] * is_square
    elif results.criterion == "aicc":
        pairs.insert(0, ("AICc", significant(results.aicc, 5)))
    return [*pairs, ("Optimum", status if status not in _UNTUNED or status == "one-SE" else ABSENT)]


def _linear_lines(results: Any) -> tuple[Pairs, Pairs]:
    """Return this kind of model's own lines in the heading, left and right. So do the next two."""
    df = results.df_resid
    left: Pairs = [
        ("No. Observations", results.nobs),
        *_size(results),
        ("Df Residuals", decimals(df, 2) if df < 1e4 else f"{df:.1f}"),
        ("Residual Std. Error", significant(results.scale**0.5)),
    ]
    right: Pairs = [
        ("R-squared", decimals(results.rsquared)),
        ("Adj. R-squared", decimals(results.rsquared_adj)),
    ]
    return left, right


def _glm_lines(results: Any) -> tuple[Pairs, Pairs]:
    family, events = results.model.family, results._fit.goodness.events
    left: Pairs = [
        ("Family", type(family).__name__),
        ("Link", type(family.link).__name__),
        ("No. Observations", results.nobs),
        *[("No. Events", f"{events:.10g}")] * bool(np.isfinite(events)),
        *_size(results),
        ("Df Residuals", f"{results.df_resid:.2f}"),
        ("Scale", significant(results.scale)),
    ]
    right: Pairs = [
        ("Deviance", significant(results.deviance, 5)),
        ("Null Deviance", significant(results.null_deviance, 5)),
        ("Pearson chi2", significant(results.pearson_chi2, 5)),
    ]
    return left, right


def _cox_lines(results: Any) -> tuple[Pairs, Pairs]:
    levels = results.model._follow_up.levels
    left: Pairs = [
        ("Ties", results.model.ties.capitalize()),
        ("No. Observations", results.nobs),
        ("No. Events", results.n_events),
        *([] if levels is None else [("No. Strata", len(levels))]),
        *_size(results),
    ]
    return left, [("Concordance", decimals(results.concordance))]


def _overall_test(fit: Fit) -> Pairs:
    test = fit.overall_test
    f_name, per_df = ("Wald statistic", " / DF") if isinstance(fit, GLMFit) else ("F-statistic", "")
    name = f_name if test.kind == "F" else "Score statistic"
    return [(name + per_df, significant(test.statistic)), (f"Prob ({name})", _pvalue(test.pvalue))]


def _heading(results: Any, options: SummaryOptions) -> Table:
    fit, title = results._fit, _TITLE
    if isinstance(fit, CoxFit):
        title, (left, right) = f"Cox {title}", _cox_lines(results)
    elif isinstance(fit, GLMFit):
        title, (left, right) = f"GLM {title}", _glm_lines(results)
    else:
        left, right = _linear_lines(results)
    response = results.model.endog_names if options.yname is None else str(options.yname)
    left = [("Dep. Variable", response), _model(fit), *left, *_covariance(results)]
    if isinstance(fit.sample, KernelSample):
        title, settings = f"Kernel {title}", fit.sample.params.items()
        left.append(("Kernel", fit.sample.kernel.name))
        left += [(f"Kernel {k}", f"{v:.4g}") for k, v in settings if isinstance(v, Real)]
    else:
        left.append(("Coef. Inference", results.inference or ABSENT))
        right += _overall_test(fit)
    if not isinstance(fit, GLMFit):
        left.append(("Condition No.", significant(results.condition_number, 3)))
    right += [
        ("Log-Likelihood", significant(results.llf, 5)),
        ("AIC", significant(results.aic, 5)),
        ("BIC", significant(results.bic, 5)),
        *_tuned_by(results),
    ]
    return _pair_table(left, right, options.title or title, options.slim)


@clock("summary")
def fit_summary(results: Any, options: SummaryOptions) -> Report:
    fit, alpha, max_rows = results._fit, options.alpha, options.max_rows
    _work_out(fit, alpha)
    tables = [_heading(results, options), _tuning_table(results, alpha)]
    if not (is_kernel := isinstance(fit.sample, KernelSample)):
        tables += _smooth_tables(results, alpha, max_rows) + _coefficient_tables(results, options)
    is_bare = fit.working is None if isinstance(fit, GLMFit) else isinstance(fit, ConstantFit)
    if not (options.slim or shows_variances(fit) or is_bare):
        tables.append(
            _component_table(results.components, max_rows)
            if is_kernel or fit.variant._ordering.singular_components
            else _extracted_table(extracted_frame(fit), max_rows)
        )
    notes = results._notes()
    count = max(sum(note.severity == SERIOUS for note in notes), _MOST_NOTES)
    closing = f"Not shown: {counted(len(notes) - count, 'lesser note')}. See results.notes."
    return Report(tables, [note.text for note in notes[:count]], closing * (len(notes) > count))


def _response_row(results: Any, name: str | None, alpha: float, slim: bool) -> list[str]:
    """One parameter is shown with its interval. Of two, only the EDF is well determined."""
    fit, ends = results._fit, np.full(2, np.nan)
    if not slim and fit.has_intervals:
        found = fit.intervals("score", alpha)
        ends = found.params[0] if name else found.edf
    show: Any = significant if name else partial(decimals, places=2)
    if name and fit.variant.curve.counts:
        show = _whole
    edf = decimals(results.edf, 2) if not fit.spectrum.is_constant else ABSENT
    cells = [show(results.tuning_params[name]) if name else edf, *map(show, [] if slim else ends)]
    tuned_by = criterion_label(results.criterion)
    if fit.spectrum.is_constant or results.tuning_params.index.isin(fit.options.fixed).all():
        tuned_by = "constant" if fit.spectrum.is_constant else "fixed"
    cells += [edf] * bool(name)
    return [results.model.endog_names, tuned_by, *cells, decimals(results.rsquared)]


def _whole(number: float) -> str:
    return f"{round(number, 2):g}".replace("nan", ABSENT)


def multi_summary(each: list[Any], held_out: Array, options: SummaryOptions) -> Report:
    """`each` has the first responses, and `held_out` the R-squared of them all."""
    varying = [results for results in each if not results._fit.spectrum.is_constant]
    first, title = (varying or each)[0], options.title or _TITLE
    alpha, slim = options.alpha, options.slim
    fit = first._fit
    name = fit.tuning_names[0] if len(fit.tuning_names) == 1 else None
    rows = [
        [*_response_row(results, name, alpha, slim), decimals(score)]
        for results, score in zip(tracker("summary")(each), held_out, strict=False)
    ]
    header = ["Response", "by", name or "EDF", *([] if slim else interval_header(alpha))]
    header += [*["EDF"] * bool(name), "R-squared", "held out"]
    key = [
        "Each response is tuned for itself. EDF is the effective number of parameters. Held out is "
        "R-squared on rows that were left out of the fit. For one response's tests and cautions, "
        "read its own summary."
    ]
    if len(each) < len(held_out):
        key.append(f"Showing {len(each)} of {len(held_out)} responses. Use max_rows=None for all.")
    notes = []
    if exact := [r.model.endog_names for r in varying if r._fit.spectrum.is_exact]:
        text = f"The predictors give {listing(exact)} exactly, but for round-off."
        notes.append(serious("exact", text))
    doubtful = (
        r.model.endog_names for r in varying if any(evidence_notes(r._fit, r._fit.overall_test))
    )
    if flattered := [name for name in doubtful if name not in exact]:
        text = f"R-squared is no evidence of an effect for {listing(flattered)}."
        notes.append(serious("no evidence", text))
    tables = [Table(rows, header, title * slim, key)]
    if not slim:
        left: Pairs = [_model(fit), ("No. Observations", first.nobs)]
        right: Pairs = [("Responses", len(held_out)), *_covariance(first)]
        tables.insert(0, _pair_table(left, right, title))
    notes += data_notes(fit.sample, fit.spectrum)
    return Report(tables, [note.text for note in by_importance(notes)])


def _pair_table(left: Pairs, right: Pairs, title: str, slim: bool = False) -> Table:
    if slim:
        left, right = (
            [pair for pair in side if pair[0].startswith(_SLIM)] for side in (left, right)
        )
    sides = ([(f"{k}:", v) for k, v in side] for side in (left, right))
    return Table([(*a, *b) for a, b in zip_longest(*sides, fillvalue=("", ""))], title=title)


def _top(importance: Array, count: int | None) -> Array:
    return np.sort(np.argsort(-importance, kind="stable")[:count])


def _tuning_key(fit: Fit) -> list[str]:
    """Say what the tuning's intervals are about, and whether they matter."""
    scaling, smooth = fit.spectrum.basis.scaling, []
    if scaling.axis is not None:
        smooth.append(
            "Slopes that lie one range apart are correlated 0.37, and a range of 0 is plain ridge. "
            "The errors and intervals take the range as known."
        )
    if not fit.has_intervals:
        return smooth
    own = fit.uncertainty
    if (found := own.new_rows(fit)) is not None:
        key = f"The tuning's uncertainty is over new samples of rows.{_TESTS.get(found.label, '')}"
        if found.score_variance is None and fit.sandwich.status == "interior":
            key += " The standard error holds the predictors fixed, and can be far too small."
    elif own.cached.why_fixed:
        key = f"The tuning's uncertainty holds the predictors fixed, since {own.cached.why_fixed}."
    else:
        key = "The tuning's uncertainty holds the predictors fixed."
    if (moves := own.moves(fit)) is not None:
        key += (
            f" Across its 95% interval, a fitted value moves by {significant(moves.mean, 2)} on "
            f"average and by {significant(moves.largest, 2)} at most."
        )
    return [key, *smooth]


def _group_table(results: Any, alpha: float) -> Table:
    fit, rows = results._fit, []
    table, tuned = results.penalty_table(alpha), results.tuning_status not in _UNTUNED
    others = ~curve_groups(fit)
    for (name, row), is_fixed in zip(
        table[others].iterrows(), fixed_groups(fit)[others], strict=True
    ):
        cells = [significant(row[key]) for key in ("lambda", "bse", "lower", "upper")]
        if np.isinf(row["lambda"]):
            cells[1] = "left out"
        if is_fixed:
            cells[1:] = "fixed", "", ""
        edf = [decimals(row[key], 2) if tuned else "" for key in ("edf_lower", "edf_upper")]
        rows.append([f"{name} ({row['size']:.0f})", *cells, decimals(row["edf"], 2), *edf])
    ends = [decimals(end, 2) for end in results.edf_conf_int(alpha)] if tuned else ["", ""]
    rows.append(["all", "", "", "", "", decimals(results.edf, 2), *ends])
    interval = interval_header(alpha)
    key = "Sandwich errors and score intervals. EDF is effective degrees of freedom."
    header = ["Group (size)", "lambda", "std err", *interval, "EDF", *interval]
    return Table(rows, header, key=[key, *_tuning_key(fit), gain_key(fit)])


def _variance_table(results: Any, alpha: float) -> Table:
    fit, table, rows = results._fit, results.variance_components(alpha), []
    sizes = {term.name: len(term.levels) for term in random_terms(fit.sample.encoder)}
    sizes = {name: len(at) for name, at in fit.sample.recipe.penalty_groups.items()} | sizes
    edf, has_shares = [*map(partial(decimals, places=2), fit.groups.edf), ""], fit.linearized is fit
    for (name, row), own in zip(table.iterrows(), edf, strict=True):
        shares = [decimals(x) for x in row.iloc[2:] if has_shares]
        label = f"{name} ({sizes[name]})" if own else name
        rows.append([label, *map(significant, row.iloc[:2]), *shares, own])
    of_shares = ["share", *interval_header(alpha)] if has_shares else []
    header = ["Component (size)", "variance", "std err", *of_shares, "EDF"]
    key = "Each variance is that of one effect, on the link's scale, by Laplace's approximation."
    if has_shares:
        key = (
            "Each variance is that of one effect, and its share is of the response's variance. The "
            "intervals are profiles of the restricted likelihood, for the population's shares."
        )
    key += " A variance of 0 has no standard error." * bool((table["variance"] == 0).any())
    key += " See penalty_table() for each lambda."
    return Table(
        rows[: len(rows) - (fit.scale == 1 and not has_shares)], header, key=[key, gain_key(fit)]
    )


def _smooth_tables(results: Any, alpha: float, max_rows: int | None) -> list[Table]:
    """Give each s(x) a line. Those of s(.) follow the line of the penalty that they share."""
    fit, rows = results._fit, list[list[str]]()
    if not (smooths := smooths_of(fit.sample.encoder)):
        return []
    key = [
        "Each effect is a straight line, whose slope is below, plus a curve. EDF is the curve's. "
        "P(linear) tests that there is no curve, and P(flat) that there is no effect at all."
    ]

    def tests(some: list[Smooth]) -> list[str]:
        return [decimals(test(fit, some)) for test in (linearity_pvalue, effect_pvalue)]

    def most_curved(some: list[Smooth], indent: str) -> list[list[str]]:
        if len(some) > (max_rows or np.inf):
            key.append(f"Showing the {max_rows} most curved of {len(some)}.")
        sizes = np.array([curve_edf(fit, smooth) for smooth in some])
        return [
            [indent + some[i].name, decimals(sizes[i], 2), *tests([some[i]])]
            for i in _top(sizes, max_rows)
        ]

    if fit.groups is None:  # each column has a penalty of its own
        return [Table(most_curved(smooths, ""), ["Smooth", "EDF", "P(linear)", "P(flat)"], key=key)]
    for name, row in results.penalty_table(alpha)[curve_groups(fit)].iterrows():
        own = [smooth for smooth in smooths if smooth.penalty == name]
        cells = [significant(row[x]).replace("inf", "linear") for x in ("lambda", "lower", "upper")]
        cells += [decimals(row[x], 2) for x in ("edf", "edf_lower", "edf_upper")]
        rows.append([name, *cells, *tests(own)])
        if name != own[0].name:
            rows += [[x, "", "", "", edf, "", "", *p] for x, edf, *p in most_curved(own, "  ")]
    interval = interval_header(alpha)
    header = ["Smooth", "lambda", *interval, "EDF", *interval, "P(linear)", "P(flat)"]
    return [Table(rows, header, key=key)]


def _tuning_table(results: Any, alpha: float) -> Table:
    if shows_variances(fit := results._fit):
        return _variance_table(results, alpha)
    if fit.groups is not None:
        return _group_table(results, alpha)
    status = results.tuning_status
    found, rows = fit.uncertainty.cached.new_rows, list[list[object]]()
    test, logs = "score" if found is None else found.label, results.tuning_bse_log
    for name, (value, *ends, error) in reported_tuning(fit, alpha).items():
        is_count = name == COMPONENTS or (fit.variant.curve.counts and name == fit.tuning_names[-1])
        show: Any = (
            _whole if is_count else partial(decimals, places=2) if name == EDF else significant
        )
        if name in fit.options.fixed or (name == COMPONENTS and status == "fixed"):
            rows.append([name, f"{value:.6g}", "", "", "", "fixed"])
        elif np.isnan(ends[0]):
            remark = "" if name == EDF else "see EDF" if trades_off(fit) else "no interval"
            rows.append([name, show(value), "", "", "", remark])
        elif np.isnan(error):
            rows.append(
                [name, show(value), ABSENT * (name != EDF and not is_count), *map(show, ends), test]
            )
        else:
            rows.append([name, *map(show, (value, error, *ends)), f"sandwich, {test}"])
            if np.isfinite(logs[name]):
                with np.errstate(divide="ignore"):
                    cells = np.log(value), logs[name], *np.log(ends)
                rows.append([f"log({name})", *map(significant, cells), rows[-1][-1]])
    if fit.spectrum.basis.scaling.axis is not None:
        rows.insert(-1, ["range", f"{results.slope_range:.4g}", "", "", "", "REML"])
    header = ["Tuning", "estimate", "std err", *interval_header(alpha), "method"]
    return Table(rows, header, key=[*_tuning_key(fit), gain_key(fit)])


def _slopes_shown(
    results: Any, max_rows: int | None
) -> tuple[Array, dict[Hashable, list[int]], str]:
    """Return the slopes to list, the factors that get one line each, and what was left out."""
    fit, listed = results._fit, listed_slopes(results._fit.sample.encoder)
    if max_rows is None or len(listed) <= max_rows:
        return listed, {}, ""
    shrunk, _, is_spectrum = channels(fit)
    if is_spectrum:
        key = (
            "The slopes along the spectrum are not listed, since neighbouring channels cannot be "
            "told apart. See plot_coefficients(), or use max_rows=None."
        )
        return np.setdiff1d(listed, shrunk), {}, key
    size, folded = results.params_standardized.abs().to_numpy(), large_factors(fit.sample.encoder)
    is_notable = results.pvalues.to_numpy()[-len(size) :] < 0.05 / len(size)
    is_notable[np.argsort(-size)[: (max_rows + 3) // 4]] = True
    order = by_priority(fit, size, is_notable)
    order = order[~np.isin(order, [j for columns in folded.values() for j in columns])]
    key = f"Showing {max_rows} of {len(order)} slopes, the clearest and largest. "
    key += "Use max_rows=None for all."
    return np.sort(order[:max_rows]), folded, key * (len(order) > max_rows)


def _factor_table(fit: Fit, folded: dict[Hashable, list[int]]) -> Table:
    pvalues = [term_pvalue(fit, x) if len(x) <= _MOST_JOINT else np.nan for x in folded.values()]
    rows = [[k, len(at), decimals(p)] for (k, at), p in zip(folded.items(), pvalues, strict=True)]
    key = "Each large factor is tested as a whole. "
    if np.isnan(pvalues).any():
        key += "One with n/a has too many levels for that, or no valid errors. "
    key += "Use terms= to list its levels."
    return Table(rows, ["Factor", "columns", "P(no effect)"], key=[key])


def _coefficient_tables(results: Any, options: SummaryOptions) -> list[Table]:
    fit, first = results._fit, int(results._fit.sample.encoder.has_intercept)
    if options.terms is not None:
        shown = named_coefficients(fit.sample.encoder, options.terms)
        return [_coefficient_table(results, options, shown, "")]
    slopes, folded, remark = _slopes_shown(results, options.max_rows)
    if not len(slopes) and not folded and remark:  # the intercept alone would say nothing
        return [
            Table([["channels", len(results.params) - first]], ["Slopes", "number"], key=[remark])
        ]
    shown = np.append(np.arange(first), slopes + first)
    table = _coefficient_table(results, options, shown, remark)
    return [table, _factor_table(fit, folded)] if folded else [table]


def _coefficient_table(results: Any, options: SummaryOptions, shown: Array, remark: str) -> Table:
    alpha, ratio = options.alpha, options.ratio
    fit, pvalues, letter, key = results._fit, results.pvalues, "t", []
    if fit.has_errors:
        estimates = fit.estimates()
        key.append(coefficient_key(estimates, ratio))
        letter = "t" if np.any(np.isfinite(estimates.df_of()) | np.isfinite(estimates.df)) else "z"
    columns: dict[str, tuple[Any, Any]] = {"coef": (results.params, significant)}
    if results.inference in ("mse", None):
        columns |= {"std err": (results.bse, significant), letter: (results.tvalues, decimals)}
    else:
        columns["debiased"] = results.params_debiased, significant
        columns["std err"] = results.bse, significant
    columns[f"P>|{letter}|"] = pvalues, decimals
    ends, names = results.conf_int(alpha), options.coefficients(results)
    columns |= {name: (ends[i], significant) for i, name in enumerate(interval_header(alpha))}
    if ratio:  # a standard error has no place on this scale
        with np.errstate(over="ignore"):
            columns = {
                ratio if name == "coef" else name: (cells if "P>" in name else np.exp(cells), show)
                for name, (cells, show) in columns.items()
                if name not in ("std err", letter)
            }
    rows = [[names[i], *(show(cells.iloc[i]) for cells, show in columns.values())] for i in shown]
    return Table(rows, ["", *columns], key=[*key, remark])


def _component_table(frame: pd.DataFrame, max_rows: int | None) -> Table:
    frame = frame.assign(flag=frame["flag"].where(frame["weight"] < _FULL_WEIGHT, ""))
    flags = frame["flag"].to_numpy()
    # A component matters for what it adds to the fit, or for being large among the predictors.
    explained = frame["y_share"] * np.maximum(1 - (1 - frame["weight"]) ** 2, 0.5)
    importance = (explained + 0.1 * frame["x_share"] * explained.sum()).to_numpy()
    shown = _top(importance, None if max_rows is None else max(max_rows // 2, 1))
    key = [f"{text}." for mark, text in _MARK_MEANINGS.items() if mark in flags[shown]]
    if len(shown) < len(frame):
        key.append(f"Showing {len(shown)} of {len(frame)} components. See results.components.")
    rows = [
        [
            f"{row.Index} {_MARKS[row.flag]}".strip(),
            *map(significant, (row.d, row.gamma)),
            *map(decimals, (row.weight, row.df, row.x_share, row.y_share)),
            decimals(row.tvalue, 2),
        ]
        for row in frame.iloc[shown].itertuples()
    ]
    header = ["Component", "d", "gamma", "weight", "df", "x share", "y share", "t"]
    width = len(header) - bool(frame["tvalue"].isna().all())
    return Table([row[:width] for row in rows], header[:width], key=key)


def _extracted_table(frame: pd.DataFrame, max_rows: int | None) -> Table:
    """List the components that have weight, and the next."""
    wanted = int(np.sum(frame["weight"] >= 0.0005)) + 1
    key = []
    if max_rows is not None and wanted - 1 > max_rows:
        key.append(f"Showing the first {max_rows} of the {wanted - 1} components with weight.")
    frame = frame.assign(x=frame["x_share"].cumsum(), y=frame["y_share"].cumsum())
    rows = [[name, *map(decimals, row)] for name, row in frame[:wanted][:max_rows].iterrows()]
    return Table(
        rows, ["Component", "weight", "df", "x share", "y share", "x so far", "y so far"], key=key
    )
