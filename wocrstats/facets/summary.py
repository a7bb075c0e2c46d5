"""What goes into the summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import level, whole_number
from .._numeric import Array
from .._report.notes import (
    coefficient_notes,
    criterion_label,
    data_notes,
    evidence_notes,
    fit_notes,
    overall_notes,
)
from .._report.text import ABSENT, decimals, significant
from .coefficients import Coefficients
from .components import LARGE_BUT_IRRELEVANT, SMALL_BUT_RELEVANT, ComponentDiagnostics
from .goodness import Goodness
from .tuning import Tuning

if TYPE_CHECKING:
    from .._report.tables import Table

Pairs = list[tuple[str, object]]

_MARKS = {SMALL_BUT_RELEVANT: "(+)", LARGE_BUT_IRRELEVANT: "(0)", "": ""}
_MARK_MEANINGS = {
    SMALL_BUT_RELEVANT: "(+) marks a low-variance component that matters to the response",
    LARGE_BUT_IRRELEVANT: "(0) marks a high-variance component that does not seem to matter",
}


def table(
    rows: Sequence[Sequence[object]], header: Sequence[str] | None = None, title: str = ""
) -> Table:
    from .._report.tables import Table  # statsmodels is slow to import

    return Table(rows, header, title)


def report(tables: list[Table], notes: Sequence[str]) -> Any:
    from .._report.tables import Report

    return Report(tables, notes)


def pair_table(left: Pairs, right: Pairs, title: str) -> Table:
    length = max(len(left), len(right))
    sides = [
        [(f"{k}:", v) for k, v in side] + [("", "")] * (length - len(side))
        for side in (left, right)
    ]
    return table([(*a, *b) for a, b in zip(*sides, strict=True)], title=title)


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"]


def row_limit(max_rows: int | None) -> int | None:
    return None if max_rows is None else whole_number(max_rows, "max_rows", 1)


def _top(importance: Array, count: int | None) -> Array:
    return np.sort(np.argsort(-importance, kind="stable")[:count])


def coefficient_table(
    results: Coefficients, alpha: float, max_rows: int | None, notes: list[str]
) -> Table:
    size, first = results.params_standardized.abs().to_numpy(), int(results._encoder.has_intercept)
    pvalues = results.pvalues
    priority = (pvalues.to_numpy()[first:] < 0.05 / len(size)).astype(int)
    priority[results._basis.unshrunk.positions] = 2
    shown = np.sort(np.lexsort((-size, -priority))[:max_rows])
    letter = "t"
    if results._has_errors:
        notes += coefficient_notes(results._encoder.names, results._estimates())
        letter = "t" if np.isfinite(results._estimates().df) else "z"
    if len(shown) < len(size):
        notes.append(
            f"Showing {len(shown)} of {len(size)} slopes: the clearly significant, then the "
            "largest per standard deviation. For all, use summary(max_rows=None)."
        )
    columns: dict[str, tuple[Any, Any]] = {"coef": (results.params, significant)}
    if results.inference in ("mse", None):
        columns |= {"std err": (results.bse, significant), letter: (results.tvalues, decimals)}
    else:
        columns["debiased"] = results.params_debiased, significant
        columns["std err"] = results.bse, significant
    columns[f"P>|{letter}|"] = pvalues, decimals
    ends = results.conf_int(alpha)
    columns |= {name: (ends[i], significant) for i, name in enumerate(interval_header(alpha))}
    rows = [
        [results._coefficient_index[i], *(show(cells.iloc[i]) for cells, show in columns.values())]
        for i in [*range(first), *(shown + first)]
    ]
    return table(rows, ["", *columns])


def component_table(frame: pd.DataFrame, max_rows: int | None, notes: list[str]) -> Table:
    flags = frame["flag"].to_numpy()
    # A component matters for what it adds to the fit, or for being large among the predictors.
    explained = frame["y_share"] * np.maximum(1 - (1 - frame["weight"]) ** 2, 0.5)
    importance = (explained + 0.1 * frame["x_share"] * explained.sum()).to_numpy()
    shown = _top(importance, None if max_rows is None else max(max_rows // 2, 1))
    if len(shown) < len(frame):
        notes.append(
            f"Showing {len(shown)} of the {len(frame)} components. For all, use components."
        )
    if meanings := [text for flag, text in _MARK_MEANINGS.items() if flag in flags[shown]]:
        notes.append("; ".join(meanings) + ".")
    rows = [
        [
            f"{row.Index} {_MARKS[row.flag]}".strip(),
            *map(significant, (row.d, row.gamma)),
            *map(decimals, (row.weight, row.df, row.x_share, row.y_share)),
            decimals(row.tvalue, 2),
        ]
        for row in frame.iloc[shown].itertuples()
    ]
    return table(rows, ["Component", "d", "gamma", "weight", "df", "x share", "y share", "t"])


class Summarizer(Goodness, Tuning, ComponentDiagnostics):
    """The parts of the summary that do not concern coefficients."""

    def _fit_table(self, title: str, extra: Pairs, test: Pairs | None = None) -> Table:
        fit, status = self._fit, self.tuning_status
        tuned = status not in ("fixed", "screened")
        left: Pairs = [
            ("Dep. Variable", fit.sample.encoder.response_name),
            ("Model", fit.variant.name + (" (weighted)" if fit.sample.weighted else "")),
            ("No. Observations", self.nobs),
            ("Components (used/rank)", f"{self.n_components}/{self.rank}"),
            ("Df Model", decimals(self.df_model, 2)),
            (
                "Df Residuals",
                decimals(self.df_resid, 2) if self.df_resid < 1e4 else f"{self.df_resid:.1f}",
            ),
            ("Residual Std. Error", significant(self.scale**0.5)),
            ("Covariance Type", self.cov_type),
            *extra,
            ("Condition No.", significant(self.condition_number, 3)),
        ]
        right: Pairs = [
            ("R-squared", decimals(self.rsquared)),
            ("Adj. R-squared", decimals(self.rsquared_adj)),
            *(test or []),
            ("Log-Likelihood", significant(self.llf, 5)),
            ("AIC", significant(self.aic, 5)),
            ("BIC", significant(self.bic, 5)),
            (
                "Tuned By",
                "nothing (fixed)" if status == "fixed" else criterion_label(self.criterion),
            ),
            (
                f"Criterion ({criterion_label(self.criterion)})",
                significant(self.criterion_value, 5),
            ),
            ("Optimum", status if tuned else ABSENT),
        ]
        return pair_table(left, right, title)

    def _tuning_table(self, alpha: float) -> Table:
        fit, status = self._fit, self.tuning_status
        ends = np.full((len(fit.tuned.params), 2), np.nan)
        edf_ends = np.full(2, np.nan)
        if status not in ("fixed", "screened"):
            ends, edf_ends = fit.intervals("score", alpha)[:2]
        method = (
            "sandwich, score"
            if status == "interior"
            else "score"
            if np.isfinite(edf_ends[0])
            else ABSENT
        )
        # Where two parameters trade off, only their joint effect on the EDF is determined.
        trade_off = status != "interior" and len(fit.tuned.theta) == 2 and not fit.options.fixed
        trade_off &= not fit.variant.curve.held and status != "screened"
        rows: list[list[object]] = []
        for i, (name, value) in enumerate(self.tuning_params.items()):
            if name in fit.options.fixed or name in fit.variant.curve.held:
                rows.append(
                    [
                        name,
                        f"{value:.6g}" if name in fit.options.fixed else significant(value),
                        "",
                        "",
                        "",
                        "fixed" if name in fit.options.fixed else "not tuned",
                    ]
                )
                continue
            if trade_off:
                rows.append([name, significant(value), ABSENT, ABSENT, ABSENT, "see EDF"])
                continue
            whole = fit.variant.curve.counts and i == len(ends) - 1
            show: Any = (
                (lambda number: f"{number:g}".replace("nan", ABSENT)) if whole else significant
            )
            rows.append(
                [name, show(value), significant(self.tuning_bse[name]), *map(show, ends[i]), method]
            )
            if np.isfinite(error := self.tuning_bse_log[name]):
                with np.errstate(divide="ignore"):
                    logs = np.log([value, *ends[i]])
                rows.append(
                    [
                        f"log({name})",
                        significant(logs[0]),
                        significant(error),
                        *map(significant, logs[1:]),
                        method,
                    ]
                )
        shown = [decimals(end, 2) if np.isfinite(end) else "" for end in edf_ends]
        edf_row: list[object] = ["EDF", decimals(self.edf, 2), "", *shown, shown[0] and "score"]
        rows.insert(0 if trade_off else len(rows), edf_row)
        return table(rows, ["Tuning", "estimate", "std err", *interval_header(alpha), "method"])


class LinearSummarizer(Summarizer, Coefficients):
    @property
    def fvalue(self) -> float:
        """The statistic for no predictor having any effect. On pure noise it is near 1.

        It is least squares' F where that exists. Otherwise it is the score statistic for the
        shrunk predictors, whose law is not an F. NaN if there is no test; the summary says why.
        """
        return self._fit.overall_test.statistic

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`. It does not depend on the variant or its tuning."""
        return self._fit.overall_test.pvalue

    def summary(
        self, alpha: float = 0.05, *, max_rows: int | None = 20, title: str | None = None
    ) -> Any:
        """Summarise the fit, the tuning, the coefficients and the components.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' confidence level.
        max_rows : int or None, default 20
            The most slopes to show; half as many components are shown. None shows all.
        title : str, optional
            Replaces the heading.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints in 80 columns, renders in a notebook, and has ``as_html``, ``as_latex``
            and ``as_csv``.
        """
        fit, alpha, max_rows = self._fit, level(alpha), row_limit(max_rows)
        test = fit.overall_test
        notes = [*evidence_notes(fit, test), *fit_notes(fit), *overall_notes(fit)]
        notes += data_notes(fit.sample, fit.basis)
        label = "F-statistic" if test.kind == "F" else "Score statistic"
        overall: Pairs = [
            (label, significant(test.statistic)),
            (f"Prob ({label})", significant(test.pvalue, 3)),
        ]
        method: Pairs = [("Coef. Inference", self.inference or ABSENT)]
        tables = [
            self._fit_table(title or "WOCR Regression Results", method, overall),
            self._tuning_table(alpha),
            coefficient_table(self, alpha, max_rows, notes),
            component_table(self.components, max_rows, notes),
        ]
        return report(tables, notes)
