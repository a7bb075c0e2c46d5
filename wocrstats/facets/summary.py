"""What goes into the summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.spectrum import Array
from ..fitting.options import level, whole_number
from ..report.text import ABSENT, decimals, significant
from .coefficients import Coefficients
from .components import LARGE_BUT_IRRELEVANT, SMALL_BUT_RELEVANT, ComponentDiagnostics
from .goodness import Goodness
from .notes import criterion_label, data_notes, fit_notes, listing
from .tuning import Tuning

if TYPE_CHECKING:
    from ..report.tables import Table

Pairs = list[tuple[str, object]]

_MARKS = {SMALL_BUT_RELEVANT: "(+)", LARGE_BUT_IRRELEVANT: "(0)", "": ""}
_MARK_MEANINGS = {
    SMALL_BUT_RELEVANT: "(+) marks a low-variance component that matters to the response",
    LARGE_BUT_IRRELEVANT: "(0) marks a high-variance component that does not seem to matter",
}


def table(
    rows: Sequence[Sequence[object]], header: Sequence[str] | None = None, title: str = ""
) -> Table:
    from ..report.tables import Table  # statsmodels is slow to import

    return Table(rows, header, title)


def report(tables: list[Table], notes: Sequence[str]) -> Any:
    from ..report.tables import Report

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
    size = results.params_standardized.abs().to_numpy(copy=True)
    basis = results._basis
    size[basis.unshrunk.positions] = np.inf
    shown, first = _top(size, max_rows), int(results._encoder.has_intercept)
    if suspects := results._made_by_shrinkage():
        notes.append(
            f"Shrinkage has pushed these slopes away from zero by more than their errors: "
            f"{listing(suspects)}. They may be standing in for correlated predictors. Before "
            "reading one as an effect, list it in unpenalized=."
        )
    if len(shown) < len(size):
        notes.append(
            f"Showing the {len(shown)} of {len(size)} slopes that are largest per standard "
            "deviation. For all, use params and conf_int(), or summary(max_rows=None)."
        )
    columns = [
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        results.conf_int(alpha),
    ]
    values, names = np.column_stack(columns), results._coefficient_index
    formats = (significant, significant, decimals, decimals, significant, significant)
    rows = [
        [names[i], *(show(value) for show, value in zip(formats, values[i], strict=True))]
        for i in [*range(first), *(shown + first)]
    ]
    letter = "t" if np.isfinite(results._df_inference) else "z"
    return table(rows, ["", "coef", "std err", letter, f"P>|{letter}|", *interval_header(alpha)])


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

    def _fit_table(self, title: str, extra: Pairs) -> Table:
        fit, status = self._fit, self.tuning_status
        tuned = status not in ("fixed", "screened")
        left: Pairs = [
            ("Dep. Variable", fit.source.encoder.response_name),
            ("Model", fit.variant.name + (" (weighted)" if fit.source.weighted else "")),
            ("No. Observations", self.nobs),
            ("Components (used/rank)", f"{self.n_components}/{self.rank}"),
            ("Df Model", decimals(self.df_model, 2)),
            (
                "Df Residuals",
                decimals(self.df_resid, 2) if self.df_resid < 1e4 else f"{self.df_resid:.1f}",
            ),
            ("Covariance Type", self.cov_type),
            *extra,
            ("Condition No.", significant(self.condition_number, 3)),
        ]
        right: Pairs = [
            ("R-squared", decimals(self.rsquared)),
            ("Adj. R-squared", decimals(self.rsquared_adj)),
            ("Residual Std. Error", significant(self.scale**0.5)),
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
        rows.append(["EDF", decimals(self.edf, 2), "", *shown, "score" if shown[0] else ""])
        return table(rows, ["Tuning", "estimate", "std err", *interval_header(alpha), "method"])


class LinearSummarizer(Summarizer, Coefficients):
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
        notes = [*fit_notes(fit), *data_notes(fit.source, fit.basis)]
        errors: Pairs = [("Coef. Errors", "variance + bias" if self._has_errors else ABSENT)]
        tables = [
            self._fit_table(title or "WOCR Regression Results", errors),
            self._tuning_table(alpha),
            coefficient_table(self, alpha, max_rows, notes),
            component_table(self.components, max_rows, notes),
        ]
        return report(tables, notes)
