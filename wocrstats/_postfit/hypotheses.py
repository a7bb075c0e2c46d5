"""Labelled coefficients, and tests of linear hypotheses about them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc, fdtrc

from .._checks import choice, flag, level
from .._data import linear_constraints, random_terms, smooths_of, split_terms
from .._fit.base import Fit
from .._fit.grouped import equality_test, groups_of
from .._inference.covariance import KINDS
from .._inference.estimates import Estimates, combine
from .._numeric import Array
from .._progress import clock
from .._sample.sample import as_index
from ..exceptions import NotAvailableError, _OutOfMemoryError, _warn
from .terms import listed_slopes, named_coefficients

_DECISIVE = 0.005  # by Bonferroni's bound, a test at 5% then has a size of at most 5.5%
_MOST_COEFFICIENTS = 25_000  # their covariance matrix takes 5 GB


def by_coefficient(fit: Fit, values: Array) -> pd.Series:
    return pd.Series(values, fit.sample.coefficient_index, copy=True)


def standardized(fit: Fit) -> pd.Series:
    basis = fit.data_spectrum.basis
    return by_coefficient(fit, fit.coefficients).iloc[int(basis.has_intercept) :] * basis.moments.sd


@clock("tests")
def tested(fit: Fit, statistic: Callable[[Estimates], Array]) -> pd.Series:
    """Return a statistic of each coefficient, or NaN if the fit has no errors."""
    missing = np.full(len(fit.coefficients), np.nan)
    return by_coefficient(fit, statistic(fit.estimates()) if fit.has_errors else missing)


@clock("tests")
def coefficient_intervals(fit: Fit, alpha: float) -> pd.DataFrame:
    alpha, index = level(alpha), fit.sample.coefficient_index
    ends = fit.estimates().interval(alpha) if fit.has_errors else np.full((len(index), 2), np.nan)
    return pd.DataFrame(ends, index)


def coefficient_frame(fit: Fit, adjust: str | None, terms: Any, alpha: float) -> pd.DataFrame:
    encoder, first = fit.sample.encoder, int(fit.sample.encoder.has_intercept)
    values, bse = tested(fit, lambda x: x.values()), tested(fit, lambda x: x.bse)
    parts = [by_coefficient(fit, fit.coefficients), values, bse, values / bse]
    parts += [tested(fit, lambda x: x.pvalues()), coefficient_intervals(fit, alpha)]
    names = ["coef", "debiased", "bse", "tvalue", "pvalue", "lower", "upper"]
    shown = np.append(np.arange(first), listed_slopes(encoder) + first)
    shown = shown if terms is None else named_coefficients(encoder, terms)
    table = pd.DataFrame(np.column_stack(parts)[shown], values.index[shown], names)
    if adjust is None:
        return table
    from statsmodels.stats.multitest import multipletests, multitest_alias

    method = choice(adjust, "adjust", tuple(multitest_alias))
    pvalues, adjusted = table["pvalue"].to_numpy(), np.full(len(table), np.nan)
    if (counted := np.isfinite(pvalues) & (shown >= first)).any():
        with np.errstate(divide="ignore"):  # at a p-value of 1
            adjusted[counted] = multipletests(pvalues[counted], alpha, method)[1]
    return table.assign(adjusted=adjusted)


def under(fit: Fit, kind: str | None) -> Estimates:
    return fit.estimates(None if kind is None else choice(kind, "kind", KINDS))


def coefficient_covariance(fit: Fit, kind: str | None) -> pd.DataFrame:
    index = fit.sample.coefficient_index
    if len(index) > _MOST_COEFFICIENTS:
        raise NotAvailableError(
            f"cov_params() is limited to {_MOST_COEFFICIENTS:,} coefficients, and there are "
            f"{len(index):,}. Use bse, conf_int() or t_test(), which build no such matrix."
        )
    estimates = under(fit, kind)
    try:
        matrix = estimates.covariance()
    except MemoryError:
        raise _OutOfMemoryError(
            f"The covariance of {len(index):,} coefficients does not fit in the memory that is "
            "free. Use bse, conf_int() or t_test(), which build no such matrix."
        ) from None
    if kind is None:
        untested = np.isnan(estimates.bse)
        matrix[untested], matrix[:, untested] = np.nan, np.nan
    return pd.DataFrame(matrix, index, index)


def _interval(estimates: Estimates, rows: Array, alpha: float) -> Array:
    return estimates.interval(level(alpha), rows)


def _term_rows(fit: Fit, columns: list[int]) -> Array:
    return fit.spectrum.basis.selector(
        np.array(columns, dtype=int) + fit.sample.encoder.has_intercept
    )


def _hypotheses(fit: Fit, r_matrix: Any, estimates: Estimates, joint: bool) -> tuple[Array, Array]:
    """Return R and q. In a joint test, a term stands for as much of it as can be tested."""
    others, columns = split_terms(r_matrix, fit.sample.encoder.term_positions)
    rows = _term_rows(fit, columns)
    if joint and columns and len(part := estimates.testable_part(rows)):
        rows = part
    nulls = np.zeros(len(rows))
    if others is not None or not columns:
        stated = linear_constraints(others, [str(name) for name in fit.sample.coefficient_index])
        rows, nulls = np.vstack([stated[0], rows]), np.concatenate([stated[1], nulls])
    if estimates.is_projected:
        used = rows[:, fit.spectrum.coefficient_map.any(axis=1)].any(axis=1)
        if not fit.spectrum.basis.is_estimable(rows[used]).all():
            _warn(
                "The predictors are linearly dependent, so the data cannot tell this "
                "combination of coefficients from others. The test is about its projection "
                "on the rows' span."
            )
    return rows, nulls


def t_tests(fit: Fit, r_matrix: Any, kind: str | None) -> Any:
    from .contrasts import TTestResults  # statsmodels is slow to import

    estimates = under(fit, kind)
    rows, nulls = _hypotheses(fit, r_matrix, estimates, joint=False)
    effect, sd = estimates.values(rows), estimates.errors(rows)
    df = estimates.df_of(rows)
    if (untested := np.isnan(sd) | np.isnan(df)).any() and estimates.name != "mse":
        _warn(estimates.obstacle(rows[untested]))
    t = (effect - nulls) / sd
    if len(t) == 1:  # statsmodels gives a lone hypothesis these shapes
        t, sd = t[None], sd[None]
    law: dict[str, Any] = {"t": t, "df_denom": np.squeeze(df)[()]}
    if not np.isfinite(df).any() and np.isinf(estimates.df):
        law = {"statistic": t, "distribution": "norm"}
    interval = partial(_interval, estimates, rows)
    return TTestResults(estimates.pvalues(rows, nulls), interval, effect=effect, sd=sd, **law)


@clock("tests")
def joint_test(fit: Fit, r_matrix: Any, kind: str | None, use_f: bool | None, scalar: bool) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    estimates = under(fit, kind)
    rows, nulls = _hypotheses(fit, r_matrix, estimates, joint=True)
    value, count = estimates.wald(rows, nulls)
    if estimates.robust and (caution := estimates.robust.caution(value / count, count)):
        _warn(caution)
    statistic = np.float64(value) if scalar else np.array([[value]])
    if law := estimates.joint_law(rows, count):  # chi-squared would not allow for its few DF
        return ContrastResults(F=statistic * law[0] / count, df_denom=law[1], df_num=count)
    has_df = np.isfinite(estimates.df)
    if has_df if use_f is None else use_f:
        df = estimates.df if has_df else estimates.df_denom or fit.df_resid
        found = ContrastResults(F=statistic / count, df_denom=df, df_num=count)
        if count == 1 and has_df:  # it is then the t test, whose tails may be unequal
            pvalue = estimates.pvalues(rows[:1], nulls[:1])
            found.pvalue = pvalue[0] if scalar else pvalue.reshape(np.shape(found.pvalue))
        return found
    return ContrastResults(
        statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,)
    )


class TermTest(NamedTuple):
    """The test of one term: its statistic, its reference law, and any warning of its size."""

    statistic: float  # chi-squared, or `df_num` times F
    df_num: float
    df_denom: float
    caution: str = ""

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df_denom):
            return float(chdtrc(self.df_num, self.statistic))
        return float(fdtrc(self.df_num, self.df_denom, self.statistic / self.df_num))


def _term_test(fit: Fit, columns: list[int]) -> TermTest:
    """Test as much of a term as can be, by Wald's statistic."""
    estimates, rows = fit.estimates(), _term_rows(fit, columns)
    if len(part := estimates.testable_part(rows)) == 0:
        raise NotAvailableError(estimates.obstacle(rows))
    value, count = estimates.wald(part, np.zeros(len(part)))
    factor, df_denom = estimates.joint_law(part, count) or (1.0, estimates.df)
    caution = estimates.robust and estimates.robust.caution(factor * value / count, count)
    return TermTest(factor * value, count, df_denom, caution or "")


def _score_test(fit: Fit, curves: list[int], lines: list[int]) -> TermTest | None:
    """Test that the curves' variance component is 0 (Zhang and Lin 2003), and with it any lines.

    The smoothest shapes weigh most, and each line as much as the smoothest. The statistic's law is
    Satterthwaite's. There is none unless every column has a test.
    """
    estimates, rows = fit.estimates(), _term_rows(fit, curves + lines)
    values, covariance, k = estimates.values(rows), estimates.covariance(rows), len(curves)
    if not np.isfinite(covariance + values).all() or estimates.name == "mse":
        return None
    # A robust covariance is too noisy to choose the shapes, so the design chooses them.
    design = covariance
    if estimates.robust is not None:
        loadings = combine(rows, estimates.spectrum.coefficient_map)
        design = loadings @ loadings.T
    variances, axes = np.linalg.eigh(design[:k, :k])
    variances = np.maximum(variances, 1e-14 * variances[-1])  # round-off
    shapes = np.pad(axes.T * (variances[0] ** 0.5 / variances[:, None]), [(0, 0), (0, len(lines))])
    # The lines' estimates under the null, in units of their errors.
    alone = np.hstack([-design[k:, :k] @ axes / variances @ axes.T, np.eye(len(lines))])
    alone /= np.sqrt(np.sum(alone @ design * alone, axis=1))[:, None]
    tested = np.vstack([shapes, alone])
    if design is covariance:  # then these combinations are uncorrelated, but for the lines
        law = block_diag(np.diag(variances[0] / variances), alone @ design @ alone.T)
    else:
        law = tested @ covariance @ tested.T
    df = law.trace() ** 2 / np.sum(law**2)
    df_denom = np.min(estimates.df_of(tested[[0, *range(k, len(tested))]] @ rows))
    return TermTest(df * np.sum((tested @ values) ** 2) / law.trace(), df, df_denom)


def _smooth_test(fit: Fit, curves: list[int], lines: list[int]) -> TermTest:
    """The score test can miss a rapid wiggle, so a decisive Wald test overrules it."""
    every = _term_test(fit, lines + curves)
    if (score := _score_test(fit, curves, lines)) is None or np.isnan(score.pvalue):
        return every
    return every if not every.caution and every.pvalue < min(_DECISIVE, score.pvalue) else score


def term_pvalue(fit: Fit, columns: list[int], lines: list[int] | None = None) -> float:
    """Given `lines`, the columns are curves. NaN if there is no test, or it rejects too often."""
    with suppress(NotAvailableError):
        test = _term_test(fit, columns) if lines is None else _smooth_test(fit, columns, lines)
        return np.nan if test.caution else test.pvalue
    return np.nan


@clock("tests")
def term_tests(fit: Fit, skip_single: bool, scalar: bool) -> Any:
    from .contrasts import TermTestResults  # statsmodels is slow to import

    estimates, first = fit.estimates(), int(fit.sample.encoder.has_intercept)
    t, pvalues = estimates.values() / estimates.bse, estimates.pvalues()
    df = np.broadcast_to(estimates.df_of(), t.shape)
    use_f = bool(np.isfinite(estimates.df) or np.isfinite(df).any())
    terms: dict[Hashable, list[int]] = {"Intercept": [-1]} if first else {}
    found: dict[Hashable, tuple[float, float, float, float]] = {}
    curves = [smooth.name for smooth in smooths_of(fit.sample.encoder)]
    random = [term.name for term in random_terms(fit.sample.encoder)]
    reasons: dict[Hashable, str] = {}
    skip_single = flag(skip_single, "skip_single")
    for name, columns in (terms | fit.sample.encoder.terms()).items():
        if len(columns) <= skip_single or name in random:
            continue
        if len(columns) == 1 and np.isfinite(pvalues[at := columns[0] + first]):
            found[name] = t[at] ** 2, pvalues[at], 1, df[at]
            continue
        try:
            test = _smooth_test(fit, columns, []) if name in curves else _term_test(fit, columns)
        except NotAvailableError as error:
            found[name], reasons[name] = (np.nan, np.nan, 0, estimates.df), str(error)
            continue
        value, count, df_denom, caution = test
        found[name] = value / (count if use_f else 1), test.pvalue, count, df_denom
        if caution:
            _warn(f"{name}: {caution}")
    names = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(list(found.values()), as_index(list(found)), names)
    if not flag(scalar, "scalar"):
        table["statistic"] = [np.array([[value]]) for value in table["statistic"]]
    return TermTestResults(table if use_f else table[names[:-1]], use_f, reasons)


def group_table(fit: Fit, alpha: float) -> pd.DataFrame:
    tuning, alpha = groups_of(fit), level(alpha)
    groups, penalties = fit.sample.recipe.penalty_groups or {}, tuning.penalties
    ends = edf_ends = np.full((len(groups), 2), np.nan)
    if fit.has_intervals:
        found = fit.intervals("score", alpha)
        ends, edf_ends = found.params, np.asarray(found.group_edf)
    values = [penalties, np.sqrt(fit.sandwich.cov.diagonal()) * penalties, ends, tuning.edf]
    names = ["lambda", "bse", "lower", "upper", "edf", "edf_lower", "edf_upper"]
    table = pd.DataFrame(np.column_stack([*values, edf_ends]), list(groups), names)
    table.insert(0, "size", [len(columns) for columns in groups.values()])
    return table


def equal_penalties(fit: Fit, first: Any, second: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    z, df = equality_test(fit, first, second)
    if np.isfinite(df):
        return ContrastResults(F=z**2, df_denom=df, df_num=1)
    return ContrastResults(statistic=z**2, df_denom=1, distribution="chi2", dist_args=(1,))
