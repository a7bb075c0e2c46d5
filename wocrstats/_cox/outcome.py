"""Read and check a survival outcome: each row's time, status, entry and stratum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data import counted, listing
from .._numeric import Array
from .._sample.sample import Align
from ..exceptions import DataError, OptionError

_NUMERIC = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")


class Outcome(NamedTuple):
    """Row i is at risk in its stratum after `entry`, up to and including `time`. All are (n,)."""

    time: Array
    status: Array  # 1 for an event, 0 if censored
    entry: Array  # -inf without late entry
    stratum: Array  # codes from 0

    def take(self, rows: Array | slice) -> Outcome:
        return Outcome(*(values[rows] for values in self))


def per_row_arguments(table: Any, **given: Any) -> dict[str, Any]:
    """Give a Series that is one of the table's columns as its name, which keeps it out of the dot.

    The column from which a status was computed is named too, since it gives the outcome away.
    """
    for what, values in list(given.items()):
        name = values.name if isinstance(values, pd.Series) else None
        if isinstance(name, str) and isinstance(table, pd.DataFrame) and name in table:
            if values.equals(table[name]):
                given[what] = name
            elif what == "status":
                given["the status's column"] = name
    return given


def _column(values: Any, what: str, align: Align) -> np.ndarray:
    if not isinstance(values, str) and not pd.api.types.is_list_like(values):
        raise OptionError(f"{what} must be a column's name, or have a value for each row.")
    if (found := align(values, what)) is None:
        raise DataError(f"The new rows lack the column {values!r}, which is their {what}. Add it.")
    if (found := np.atleast_1d(found)).size != len(found):
        raise DataError(f"{what} has the shape {found.shape}. Give one value for each row.")
    return found.ravel()


def _numbers(values: np.ndarray, what: str) -> Array:
    if pd.api.types.infer_dtype(values[~pd.isna(values)]) not in _NUMERIC:
        remedy = "data['outcome'] == 'dead'" if what == "status" else "a number of days"
        raise DataError(f"{what} must be numeric, but has {values[0]!r}. Give it as {remedy}.")
    return np.where(pd.isna(values), np.nan, values).astype(float)


def _check(time: Array, status: Array, entry: Array) -> None:
    if (time < 0).any():
        raise DataError(
            f"The time is negative in {counted(int(np.sum(time < 0)), 'row')}, as low as "
            f"{np.nanmin(time):g}. Count it from the start of follow-up."
        )
    if not set(seen := np.unique(status[~np.isnan(status)]).tolist()) <= {0, 1}:
        remedy = "Give a boolean that marks the event of interest, such as data['status'] == 2."
        if seen == [1, 2]:
            remedy = "If that is R's coding, where 2 is the event, pass data['status'] == 2."
        raise DataError(
            "status must be 1 or True for an event, and 0 or False if censored, but has "
            f"{listing([f'{x:g}' for x in seen], text_of=str)}. {remedy}"
        )
    if (late := entry >= time).any():
        raise DataError(
            f"entry is not before the time in {counted(int(late.sum()), 'row')}, first "
            f"{entry[late][0]:g} against {time[late][0]:g}. Correct those rows, or leave them out."
        )


@dataclass(frozen=True)
class FollowUp:
    """The training rows' outcome, and the columns from which new rows get theirs."""

    # For each of "status", "entry" and "strata" that was given: its column's name, or None.
    columns: dict[str, str | None]
    levels: pd.Index | None  # of the strata
    outcome: Outcome | None = None  # None once the data have been removed

    @classmethod
    def learn(cls, time: Array, given: Mapping[str, Any], align: Align) -> FollowUp:
        given = {x: given[x] for x in ("status", "entry", "strata") if given[x] is not None}
        names = {what: x if isinstance(x, str) else None for what, x in given.items()}
        levels = None
        if "strata" in given:
            levels = pd.Index(pd.unique(_column(given["strata"], "strata", align)))
        outcome = cls(names, levels).read(time, given, align)
        if not outcome.status.any():
            raise DataError(
                "There are no events: status is 0 in every row used. Check that it marks the "
                "events, and not the censoring."
            )
        return cls(names, levels, outcome)

    def without_rows(self) -> FollowUp:
        return replace(self, outcome=None)

    def _values(self, what: str, given: Any, align: Align) -> np.ndarray | None:
        if given is None and what not in self.columns:
            return None
        if given is None and (given := self.columns[what]) is None:
            raise DataError(
                f"The model has {what}=, and the new rows have none. Build the model with the "
                f"name of a column as {what}=, and give the new rows that column."
            )
        return _column(given, what, align)

    def strata(self, given: Any, align: Align, count: int) -> Array:
        """Return the rows' codes (count,), which are -1 where the stratum is missing."""
        if self.levels is None:
            if given is not None:
                raise OptionError("The model has no strata. Leave out strata=.")
            return np.zeros(count, dtype=int)
        labels = pd.Index(self._values("strata", given, align))
        codes = self.levels.get_indexer(labels)
        if len(unseen := labels[(codes < 0) & ~labels.isna()]):
            raise DataError(
                f"The stratum {listing(unseen.unique().tolist())} was never seen, and has no "
                f"baseline hazard. The model's strata are {listing(self.levels.tolist(), 8)}."
            )
        return codes

    def read(self, time: Array, given: Mapping[str, Any], align: Align) -> Outcome:
        """Return some rows' outcome. The status is NaN in a row that lacks any part of it."""
        status, entry = (
            np.full(len(time), default)
            if (found := self._values(what, given.get(what), align)) is None
            else _numbers(found, what)
            for what, default in (("status", 1.0), ("entry", -np.inf))
        )
        _check(time, status, entry)
        stratum = self.strata(given.get("strata"), align, len(time))
        return Outcome(
            time, np.where(np.isnan(time + entry) | (stratum < 0), np.nan, status), entry, stratum
        )
