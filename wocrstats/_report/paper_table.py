"""The layout of `summary_col`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .tables import ABSENT, Report, Table, significant
from .text import factors_in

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


class Style(NamedTuple):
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
        if len(parts := factors_in(name)) > 1 and parts != (labels := list(map(self.label, parts))):
            return " \u00d7 ".join(labels)
        if (level := re.fullmatch(r"(.*?)\[(?:T\.)?([^\[]*)\]", name)) and level[1] in self.labels:
            return f"{self.labels[level[1]]}: {level[2]}"
        return ": ".join(self.labels.get(part, part) for part in name.split(": "))


def _estimate(table: pd.DataFrame, name: str, style: Style) -> tuple[str, str]:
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


def _fact(value: Any, style: Style) -> tuple[str, str]:
    if not isinstance(value, tuple):
        return style.number(value) if isinstance(value, float) else str(value), ""
    if all(np.isnan(x) or (x < 1e6 and x % 1 == 0) for x in value):  # a count of components
        return f"{value[0]:g}", "" if np.isnan(value[1]) else f"[{value[1]:g}, {value[2]:g}]"
    return style.number(value[0]), style.interval(*value[1:])


def _key(facts: list[dict[str, Any]], style: Style, has_gaps: bool, has_errors: bool) -> list[str]:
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
    return [
        " ".join(key + ["* p < 0.1, ** p < 0.05, *** p < 0.01."] * (style.stars and has_errors))
    ]


def paper_table(
    tables: list[pd.DataFrame],
    shown: list[str],
    facts: list[dict[str, Any]],
    headings: list[str],
    style: Style,
    title: str,
) -> Report:
    rows = [["", *(style.label(each.pop("Response")) for each in facts)]]

    def add(name: str, cells: list[tuple[str, str]]) -> None:
        upper, lower = zip(*cells, strict=True)
        rows.extend([[style.label(name), *upper], *[["", *lower]] * any(lower)])

    is_shrunk = any("Variant" in each for each in facts)  # then the EDF is what the columns share

    def place(name: str) -> int:
        known = (i for i, start in enumerate(_ORDER) if name.startswith(start))
        return next(known, len(_ORDER) + (name != "Effective DF" and is_shrunk))

    for name in shown:
        add(name, [_estimate(table, name, style) for table in tables])
    rules, has_gaps = sorted({1, len(rows)}), any(ABSENT in row[1:] for row in rows)
    for name in sorted(dict.fromkeys(name for each in facts for name in each), key=place):
        add(name, [_fact(each.get(name, ""), style) for each in facts])
    key = _key(facts, style, has_gaps, any("bse" in table for table in tables))
    return Report([Table(rows, ["", *headings], title, key, rules)], [])
