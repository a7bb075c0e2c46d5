"""The table of marginal effects that `get_margeff` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._checks import level
from .._numeric import Array
from .text import decimals, interval_header, significant


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """What ``results.get_margeff()`` returns, for r effects on the mean response.

    Attributes
    ----------
    margeff, margeff_se, pvalues : Series of shape (r,)
        The effects, their standard errors and their two-sided p-values. NaN where none exists.
    """

    margeff: pd.Series
    margeff_se: pd.Series
    pvalues: pd.Series
    _interval: Callable[[float], Array]
    _title: str
    _notes: list[str]
    _response: str = ""
    _nobs: int | str = ""

    @property
    def tvalues(self) -> pd.Series:
        """`margeff` over `margeff_se`, (r,)."""
        return self.margeff / self.margeff_se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects' confidence intervals, (r, 2)."""
        return pd.DataFrame(self._interval(level(alpha)), self.margeff.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return all of these (r, 6), under statsmodels' column names."""
        parts = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.concat(parts, axis=1).set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Any:
        """Tabulate the effects. The table has ``as_html``, ``as_latex`` and ``as_csv``."""
        from .tables import Report, Table  # statsmodels is slow to import

        rows = [
            [name, *map(significant, (effect, error)), decimals(pvalue), *map(significant, ends)]
            for name, (effect, error, _, pvalue, *ends) in self.summary_frame(alpha).iterrows()
        ]
        header = ["", "dy/dx", "std err", "p-value", *interval_header(alpha)]
        return Report([Table(rows, header, self._title, self._notes)], [])

    def __repr__(self) -> str:
        return str(self.summary())
