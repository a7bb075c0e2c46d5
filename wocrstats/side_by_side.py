"""`summary_col`: several fits in one table for a paper."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._checks import choice, flag, level, mapping, whole_number
from ._data import smooths_of
from ._glm.families import ratio_name
from ._glm.generalized import GLMFit
from ._postfit.random_effects import shows_variances
from ._postfit.reported import COMPONENTS, EDF, reported_tuning
from ._postfit.smooth_effects import effect_pvalue
from ._postfit.terms import LARGE_FACTOR, factor_terms, large_factors, line_labels, listed_slopes
from ._report.effects import MarginalEffects
from ._report.notes import criterion_label
from ._report.text import ABSENT, significant
from ._shared_results import CoefficientResults
from .exceptions import OptionError, _suggest

__all__ = ["summary_col"]

_COLUMNS = ["estimate", "bse", "pvalue", "lower", "upper"]
_STARS = (0.1, 0.05, 0.01)
_ORDER = (
    "Estimates",
    "Smooth effect",
    "Fixed effects",
    "Other",
    "Observations",
    "Events",
    "Incomplete",
    "Weighted",
    "Covariance",
    "Inference",
    "Variant",
    "Tuned by",
)


class _Column(NamedTuple):
    """One fit, whoever made it."""

    response: str
    table: pd.DataFrame  # estimate, bse, pvalue, lower and upper, by coefficient
    by_name: dict[str, list[str]]  # the coefficients of each term or variable
    factors: dict[str, list[str]]
    large: list[str]  # the factors that are left out unless they are asked for
    facts: dict[str, Any]  # an estimate with its interval is a tuple of three
    ancillary: Sequence[str] = ()  # the rows that are no coefficients, such as a dispersion


def _table(results: Any, estimates: Any, names: list[str], alpha: float) -> pd.DataFrame:
    values = np.column_stack([estimates, results.bse, results.pvalues, results.conf_int(alpha)])
    # A mixed model does not name its variances, which it holds only as ratios to the scale.
    return pd.DataFrame(values[: len(names)], names, _COLUMNS)


def _tuning_facts(results: Any, alpha: float) -> dict[str, Any]:
    if shows_variances(results._fit):
        rows = results.variance_components(alpha).iterrows()
        return {
            f"{label}: {name}": value
            for name, row in rows
            for label, value in (("Variance", row["variance"]), ("Share", tuple(row.iloc[2:])))
            if not np.isnan(value).all()
        }
    found = reported_tuning(results._fit, alpha)
    size = found.pop(COMPONENTS if COMPONENTS in found else EDF)
    facts = {name: x[:3] for name, x in found.items()}
    return facts | {"Effective DF": tuple(np.round(size[:3], 6))}


def _of_ours(results: CoefficientResults, alpha: float, is_shrunk: bool) -> _Column:
    encoder = results._fit.sample.encoder
    first, names = int(encoder.has_intercept), list(map(str, encoder.names))
    if is_shrunk:
        table = pd.DataFrame({"estimate": results.params.to_numpy()}, ["Intercept"] * first + names)
    else:
        table = _table(results, results.debiased.params, ["Intercept"] * first + names, alpha)
    table = table.iloc[[*range(first), *(listed_slopes(encoder) + first)]]

    def named(terms: Mapping[Any, Any]) -> dict[str, list[str]]:
        return {
            str(k): [names[j] for j in at if names[j] in table.index] for k, at in terms.items()
        }

    sources = {
        x: encoder.term_positions(x) or [] for x in encoder.inputs.labels if isinstance(x, str)
    }
    by_name, large = named(sources) | named(encoder.terms()), list(map(str, large_factors(encoder)))
    lines = line_labels(encoder)
    by_name = {k: [lines.get(name, name) for name in at] for k, at in by_name.items()}
    factors = named(factor_terms(encoder))
    facts = _facts(results, is_shrunk) | _tuning_facts(results, alpha)
    return _Column(encoder.response_name, table.rename(lines), by_name, factors, large, facts)


def _facts(results: Any, is_shrunk: bool) -> dict[str, Any]:
    fit, sample = results._fit, results._fit.sample
    facts: dict[str, Any] = {}
    for smooth in smooths_of(sample.encoder):
        pvalue = effect_pvalue(fit, [smooth])
        text = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
        facts[f"Smooth effect: {smooth.name[2:-1]}"] = "yes" if np.isnan(pvalue) else text
    facts |= {"Observations": results.nobs, "Covariance": results.cov_type}
    facts["Inference"] = results.inference
    if fit.robust is not None and fit.robust.n_groups:
        facts["Covariance"] += f", {fit.robust.n_groups}"
    if isinstance(fit, GLMFit) and fit.tests is not None and fit.tests.firth:
        facts["Inference"] = "Firth"
    if isinstance(fit, GLMFit) and np.isfinite(fit.goodness.events):
        facts["Events"] = f"{fit.goodness.events:.10g}"
    if sample.n_missing:
        facts["Incomplete rows dropped"] = sample.n_missing
    if sample.weighted and not sample.is_weighted_by_trials:
        facts["Weighted"] = "yes"
    if results.slope_range:
        facts["Range of the slopes"] = f"{results.slope_range:.4g}"
    if is_shrunk:
        tuned_by = (
            "fixed" if results.tuning_status == "fixed" else criterion_label(results.criterion)
        )
        facts |= {"Variant": fit.variant.name, "Tuned by": tuned_by}
        del facts["Inference"], facts["Covariance"]
    return facts


def _model_of(results: Any) -> Any:
    """Return the model, or under MICE the last that was fitted."""
    model = getattr(results, "_source", results).model
    return model.results_list[-1].model if hasattr(model, "results_list") else model


def _by_term(names: list[str]) -> dict[str, list[str]]:
    terms: dict[str, list[str]] = {}
    for name in names:
        terms.setdefault(re.sub(r"\[.*?\](?=:|$)", "", name), []).append(name)
    return terms


def _of_statsmodels(results: Any, alpha: float) -> _Column:
    named = results if hasattr(results, "exog_names") else results.model  # MICE names them itself
    names = ["Intercept" if x == "const" else str(x) for x in named.exog_names]
    terms = _by_term(names)
    factors = {k: at for k, at in terms.items() if "[" in at[0] and not at[0].endswith("[0]")}
    sources = {x[1]: at for k, at in factors.items() if (x := re.fullmatch(r"C\((\w+)[^:]*\)", k))}
    large = [name for name, at in factors.items() if len(at) >= LARGE_FACTOR]
    errors = getattr(results, "cov_type", "")
    if errors == "cluster" and hasattr(results, "n_groups"):
        errors += f", {np.min(results.n_groups)}"
    facts: dict[str, Any] = {"Observations": len(_model_of(results).endog), "Covariance": errors}
    weights = [getattr(results.model, name, 1) for name in ("var_weights", "freq_weights")]
    if type(results.model).__name__ == "WLS" or any(np.any(x != 1) for x in weights):
        facts["Weighted"] = "yes"
    if imputed := getattr(results.model, "results_list", None):
        facts |= {"Covariance": "", "Inference": f"{len(imputed)} imputations"}
    table = _table(results, results.params, names, alpha)
    others = [] if imputed else names[np.shape(results.model.exog)[1] :]
    return _Column(str(named.endog_names), table, sources | terms, factors, large, facts, others)


def _of_effects(effects: Any, alpha: float) -> _Column:
    """Ours have statsmodels' columns."""
    frame = effects.summary_frame(alpha=alpha).rename(str)
    if frame.index.nlevels > 1:
        raise OptionError("These marginal effects are for several outcomes. Show each by itself.")
    table = frame.iloc[:, [0, 1, 3, 4, 5]].set_axis(_COLUMNS, axis=1)
    if isinstance(effects, MarginalEffects):
        response, nobs = effects._response, effects._nobs
    else:
        response, nobs = effects.results.model.endog_names, len(effects.results.model.endog)
    facts = {"Estimates": "marginal effects", "Observations": nobs}
    return _Column(response, table, _by_term(list(table.index)), {}, [], facts)


def _column(results: Any, alpha: float, is_shrunk: bool) -> _Column:
    if hasattr(results, "margeff"):
        if is_shrunk:
            raise OptionError("Marginal effects are of the debiased fit. Leave out estimates=.")
        return _of_effects(results, alpha)
    results = getattr(results, "_source", results)  # of `debiased`
    if isinstance(results, CoefficientResults):
        return _of_ours(results, alpha, is_shrunk)
    if np.ndim(getattr(results, "params", 0)) != 1 or not hasattr(results, "conf_int"):
        raise OptionError(
            f"summary_col cannot show a {type(results).__name__}. Give linear, generalised linear "
            "or Cox results, from wocrstats or statsmodels, for one response each."
        )
    return _of_statsmodels(results, alpha)


def _without_ancillary(column: _Column) -> _Column:
    """List with the fit's facts what has no ratio."""
    moved = column.table.loc[list(column.ancillary), ["estimate", "lower", "upper"]]
    facts = column.facts | {name: tuple(row) for name, row in moved.iterrows()}
    return column._replace(table=column.table.drop(moved.index), facts=facts)


def _factors_in(name: str) -> list[str]:
    """Cut an interaction's name at the colons that lie outside any brackets."""
    return re.split(r":(?![^\[(]*[\])])(?! )", name)


def _parts(name: str) -> tuple[str, ...]:
    """Return what an interaction's name keeps in any order of its factors, and any spacing."""
    return tuple(sorted(_factors_in(name.replace(" ", ""))))


def _with_one_spelling(columns: list[_Column]) -> list[_Column]:
    """Name a:b and b:a as the first model that has either does."""
    first: dict[tuple[str, ...], str] = {}

    def spelt(name: str) -> str:
        return first.setdefault(tuple(sorted(_factors_in(name))), name)

    def respelt(terms: dict[str, list[str]]) -> dict[str, list[str]]:
        return {spelt(term): list(map(spelt, names)) for term, names in terms.items()}

    return [
        x._replace(
            table=x.table.rename(spelt),
            by_name=respelt(x.by_name),
            factors=respelt(x.factors),
            large=list(map(spelt, x.large)),
        )
        for x in columns
    ]


def _coefficients(column: _Column, term: str) -> list[str]:
    known = column.by_name | {name: [name] for name in column.table.index}
    alike = (at for name, at in known.items() if _parts(name) == _parts(term))
    return known.get(term) or next(alike, [])


def _shown(columns: list[_Column], terms: Any) -> list[str]:
    found: list[str] = []
    if terms is None:
        for column in columns:
            folded = {name for term in column.large for name in column.factors[term]}
            found += [name for name in column.table.index if name not in folded]
        terms = []
    for term in [terms] if isinstance(terms, str) else map(str, terms):
        own = [_coefficients(column, term) for column in columns]
        if not any(own):
            known = [name for column in columns for name in (*column.by_name, *column.table.index)]
            raise OptionError(f"terms names {term!r}, which no model has. {_suggest(term, known)}")
        found += [name for names in own for name in names]
    return list(dict.fromkeys(found))


def _respelled(columns: list[_Column], labels: Mapping[Any, Any]) -> dict[str, str]:
    """Let a label's key be spelled in any way that `terms` accepts."""
    given, found = {str(name): str(label) for name, label in labels.items()}, {}
    for column, (name, label) in product(columns, given.items()):
        rows = _coefficients(column, name)
        factors = [term for term, own in column.factors.items() if rows and own == rows]
        if factors or len(rows) == 1:
            found[(factors or rows)[0]] = label
    return found | given


def _omitted(column: _Column, shown: set[str]) -> dict[str, Any]:
    """Say what else the model holds."""
    folded = {k: at for k, at in column.factors.items() if len(at) > 1 and shown.isdisjoint(at)}
    others = (
        set(column.table.index) - shown - {"Intercept"} - {x for at in folded.values() for x in at}
    )
    facts: dict[str, Any] = {f"Fixed effects: {name}": "yes" for name in folded}
    return facts | ({"Other coefficients": len(others)} if others else {})


class _Style(NamedTuple):
    """The options of `summary_col` that say how a cell is printed."""

    intervals: bool
    stars: bool
    ratio: str  # what the exponential of an estimate is, if that is shown
    alpha: float
    digits: int
    labels: Mapping[str, str]

    def number(self, value: float) -> str:
        return significant(value, self.digits)

    def interval(self, low: float, high: float) -> str:
        return "" if np.isnan(low) else f"[{self.number(low)}, {self.number(high)}]"

    def label(self, name: str) -> str:
        """A term's label also stands in its levels, and in the rows that name it."""
        if name in self.labels:
            return self.labels[name]
        if len(parts := _factors_in(name)) > 1 and parts != (
            labels := list(map(self.label, parts))
        ):
            return " \u00d7 ".join(labels)
        if (level := re.fullmatch(r"(.*?)\[(?:T\.)?([^\[]*)\]", name)) and level[1] in self.labels:
            return f"{self.labels[level[1]]}: {level[2]}"
        return ": ".join(self.labels.get(part, part) for part in name.split(": "))


def _estimate_cells(table: pd.DataFrame, name: str, style: _Style) -> tuple[str, str]:
    if name not in table.index:
        return "", ""
    estimate, bse, pvalue, low, high = [*table.loc[name], *[np.nan] * 4][:5]
    if style.ratio:
        with np.errstate(over="ignore"):
            estimate, low, high = np.exp([estimate, low, high])
    if "bse" not in table:  # a shrunk estimate
        return style.number(estimate), ""
    stars = "*" * sum(pvalue < level for level in _STARS) * style.stars
    below = style.interval(low, high) if style.intervals else f"({style.number(bse)})"
    return style.number(estimate) + stars, ABSENT if np.isnan(pvalue) else below


def _fact_cells(value: Any, style: _Style) -> tuple[str, str]:
    if not isinstance(value, tuple):
        return style.number(value) if isinstance(value, float) else str(value), ""
    if all(np.isnan(x) or (x < 1e6 and x % 1 == 0) for x in value):  # a count of components
        return f"{value[0]:g}", "" if np.isnan(value[1]) else f"[{value[1]:g}, {value[2]:g}]"
    return style.number(value[0]), style.interval(*value[1:])


def _key(facts: list[dict[str, Any]], style: _Style, has_gaps: bool, has_errors: bool) -> str:
    below = f"{100 * (1 - style.alpha):.4g}% intervals are in brackets."
    key = [f"Each estimate is the {style.ratio} per unit."] * bool(style.ratio)
    is_tuned = any("Effective DF" in each for each in facts)
    key += ["Standard errors are in parentheses."] * (has_errors and not style.intervals)
    key += [below] * (style.intervals or is_tuned)
    if any("Tuned by" in each for each in facts):
        key.append("A tuned fit's estimates are shrunk, and so have no errors or tests.")
    elif is_tuned:
        key.append(
            "The estimates are debiased. The tuning and the effective DF describe the shrunk fit."
        )
    if any(each.get("Inference") == "mixed" for each in facts):
        key.append("Mixed inference is approximate: it takes the other shrunk effects as random.")
    key += ["The number after a covariance counts its clusters."] * any(
        "," in x.get("Covariance", "") for x in facts
    )
    if any(name.startswith("Smooth effect") for each in facts for name in each):
        key.append("A smooth effect is a line plus a curve, and its p-value tests both.")
    key += ["An estimate with n/a has no valid test."] * has_gaps
    key += ["* p < 0.1, ** p < 0.05, *** p < 0.01."] * (style.stars and has_errors)
    return " ".join(key)


def _rows(name: str, cells: list[tuple[str, str]], style: _Style) -> list[list[str]]:
    """Return a row of values, and below it one of their errors or intervals, if any has one."""
    upper, lower = zip(*cells, strict=True)
    return [[style.label(name), *upper], *[["", *lower]] * any(lower)]


def _in_order(facts: list[dict[str, Any]]) -> list[str]:
    is_shrunk = any("Variant" in each for each in facts)  # then the EDF is what the columns share

    def place(name: str) -> int:
        known = (i for i, start in enumerate(_ORDER) if name.startswith(start))
        return next(known, len(_ORDER) + (name != "Effective DF" and is_shrunk))

    return sorted(dict.fromkeys(name for each in facts for name in each), key=place)


def summary_col(
    results: Any,
    terms: Any = None,
    *,
    model_names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    extra: Mapping[str, Sequence[Any]] | None = None,
    intervals: bool = False,
    stars: bool = False,
    exponentiate: bool = False,
    alpha: float = 0.05,
    digits: int = 3,
    title: str = "",
    estimates: str = "debiased",
) -> Any:
    """Set several fits side by side, with one estimate in a cell.

    By default a fit of ours is shown by its debiased estimates, to which the errors and tests
    belong. Its tuning and effective DF follow, with their intervals.

    Parameters
    ----------
    results : list
        Linear, generalised linear or Cox results, from wocrstats or statsmodels, with ``MICE``'s.
        Or what their ``get_margeff()`` returns.
    terms : list of str, optional
        The coefficients, terms or factors to show, in order. By default all but the factors of
        over ten levels. A factor that is left out gets a row of ``Fixed effects``.
    model_names : list of str, optional
        The columns' headings. By default they are numbered.
    labels : dict, optional
        Other names for the rows, the factors and the responses.
    extra : dict, optional
        More rows, each with a number or a text for every fit, such as ``{"RMSEP": [0.29, 0.25]}``.
    intervals : bool, default False
        Show confidence intervals in place of standard errors.
    stars : bool, default False
        Mark p-values under 0.1, 0.05 and 0.01.
    exponentiate : bool, default False
        Show odds, rate or hazard ratios, with intervals. A GLM needs the logit or the log link.
    alpha : float, default 0.05
        One less the intervals' confidence level.
    digits : int, default 3
        The significant digits.
    title : str, optional
    estimates : {"debiased", "shrunk"}
        The debiased ones are the same for every variant. The shrunk ones show what each does to
        the coefficients, and have no errors, intervals or stars.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
    """
    from ._report.tables import Report, Table  # statsmodels is slow to import

    results = list(results) if isinstance(results, list | tuple) else [results]
    alpha, ratio = level(alpha), ""
    is_shrunk = choice(estimates, "estimates", ("debiased", "shrunk")) == "shrunk"
    columns = [_column(each, alpha, is_shrunk) for each in results]
    headings = [f"({i + 1})" for i in range(len(columns))] if model_names is None else model_names
    if not columns or isinstance(headings, str) or len(headings) != len(columns):
        raise OptionError("Give a list of at least one fit, and as many model_names, if any.")
    if flag(exponentiate, "exponentiate"):
        ratio = " or ".join(dict.fromkeys(map(_ratio_of, results)))
        columns = list(map(_without_ancillary, columns))
    columns = _with_one_spelling(columns)
    shown = _shown(columns, terms)
    style = _Style(
        bool(ratio) or flag(intervals, "intervals"),
        flag(stars, "stars"),
        ratio,
        alpha,
        whole_number(digits, "digits", 1, 17),
        _respelled(columns, mapping(labels, "labels")),
    )
    facts = [{"Response": x.response} | _omitted(x, set(shown)) | x.facts for x in columns]
    for name, values in mapping(extra, "extra").items():
        if np.shape(values) != (len(facts),):
            raise OptionError(f"extra[{name!r}] must be a list with a value for each fit.")
        for own, value in zip(facts, values, strict=True):
            own[str(name)] = value
    rows = [["", *(style.label(each.pop("Response")) for each in facts)]]
    for name in shown:
        rows += _rows(name, [_estimate_cells(x.table, name, style) for x in columns], style)
    rules, has_gaps = sorted({1, len(rows)}), any(ABSENT in row[1:] for row in rows)
    for name in _in_order(facts):
        rows += _rows(name, [_fact_cells(each.get(name, ""), style) for each in facts], style)
    key = _key(facts, style, has_gaps, any("bse" in x.table for x in columns))
    return Report([Table(rows, ["", *headings], title, [key], rules)], [])


def _ratio_of(results: Any) -> str:
    if hasattr(results, "margeff"):
        raise OptionError("A marginal effect is no log ratio. Leave out exponentiate.")
    if isinstance(results := getattr(results, "_source", results), CoefficientResults):
        return results._ratio(True)
    model = _model_of(results)
    if hasattr(model, "family"):
        return ratio_name(model.family)
    known = {
        "Logit": "odds ratio",
        "Poisson": "rate ratio",
        "NegativeBinomial": "rate ratio",
        "PHReg": "hazard ratio",
    }
    if type(model).__name__ not in known:
        raise OptionError(
            f"A slope of {type(model).__name__} is no log ratio. Leave out exponentiate."
        )
    return known[type(model).__name__]
