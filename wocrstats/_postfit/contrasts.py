"""statsmodels' results of tests, with lopsided intervals and with reasons for what is n/a."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._numeric import Array


class TTestResults(ContrastResults):
    """`ContrastResults` whose p-values and intervals come from the estimates' own method."""

    def __init__(self, pvalue: Array, interval: Callable[..., Array], **fields: Any) -> None:
        super().__init__(**fields)
        self.pvalue, self._interval = pvalue.squeeze(), interval

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the combinations' confidence intervals, (r, 2)."""
        return self._interval(alpha)


class TermTestResults(WaldTestResults):
    """`WaldTestResults` that say why a term has no test."""

    def __init__(self, table: pd.DataFrame, use_f: bool, reasons: Mapping[Hashable, str]) -> None:
        super().__init__(None, "F" if use_f else "chi2", None, table=table)
        self.reasons = dict(reasons)

    def __str__(self) -> str:
        lines = [self.summary_frame().to_string(na_rep="n/a")]
        for reason in dict.fromkeys(self.reasons.values()):
            terms = [str(term) for term, text in self.reasons.items() if text == reason]
            more = f" and {len(terms) - 5} more" * (len(terms) > 5)
            lines.append(textwrap.fill(f"n/a for {', '.join(terms[:5])}{more}: {reason}", 78))
        return "\n".join(lines)
