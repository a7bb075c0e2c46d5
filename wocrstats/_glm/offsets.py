"""A GLM's offsets and exposures, for training rows and for new ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._numeric import Array
from .._sample.sample import Align, per_row
from ..exceptions import DataError, _warn


def _is_duration(values: np.ndarray) -> bool:
    return pd.api.types.infer_dtype(values[~pd.isna(values)]).startswith("timedelta")


def on_link_scale(values: np.ndarray, what: str, count: int) -> Array:
    try:
        if _is_duration(values):
            values = np.asarray(pd.to_timedelta(values) / pd.Timedelta(days=1))
        elif values.dtype.kind == "M":
            raise DataError(f"{what} holds dates. Subtract the start, to give a duration.")
        numbers = np.where(pd.isna(values), np.nan, values).astype(float)
        numbers = np.broadcast_to(numbers, (count,))
    except DataError:
        raise
    except (TypeError, ValueError):
        raise DataError(f"{what} must be a number, or one for each of the {count} rows.") from None
    wrong = np.isinf(numbers) | ((numbers <= 0) & (what == "exposure"))
    if wrong.any():
        wanted = "positive and finite" if what == "exposure" else "finite"
        raise DataError(f"{what} must be {wanted}, but has the value {numbers[wrong][0]:g}.")
    return np.log(numbers) if what == "exposure" else numbers


@dataclass(frozen=True)
class Offsets:
    """The training rows' offset and exposure, and the columns from which new rows get theirs."""

    # For each of "offset" and "exposure" that was given: its column's name, or None.
    columns: dict[str, str | None]
    total: Array | None  # (n,) None once the data have been removed
    parts: dict[str, Array] = field(default_factory=dict)  # the terms of `total`, if it has two
    in_days: list[str] | None = None  # those given as durations; None in a file that does not say

    @classmethod
    def learn(cls, given: Mapping[str, Any], align: Align, nobs: int) -> Offsets:
        columns, parts, in_days = {}, {}, []
        for what, values in given.items():
            if values is not None:
                columns[what] = values if isinstance(values, str) else None
                found = np.ravel(per_row(values, what, align))
                if pd.isna(found).any():
                    raise DataError(f"{what} is missing (NaN). Give a number, or leave it out.")
                parts[what] = on_link_scale(found, what, nobs)
                in_days += [what] * _is_duration(found)
        total = sum(parts.values(), np.zeros(nobs))
        return cls(columns, total, parts if len(parts) > 1 else {}, in_days)

    def without_rows(self) -> Offsets:
        return Offsets(self.columns, None, {}, self.in_days)

    def at(self, given: Mapping[str, Any], align: Align, count: int, training: bool) -> Array:
        """Return the total for some rows. What is not given is the model's own, or its column."""
        own = dict.fromkeys(self.columns, self.total) if len(self.columns) == 1 else self.parts
        if training and self.total is not None and all(v is None for v in given.values()):
            return self.total
        total = np.zeros(count)
        for what, values in given.items():
            name = self.columns.get(what)
            is_own = values is None or (isinstance(values, str) and values == name)
            if training and is_own and (part := own.get(what)) is not None:
                total = total + part
                continue
            values = name if is_own else values
            found = None if values is None else per_row(values, what, align)
            if found is not None:
                total = total + on_link_scale(self._as_fitted(np.ravel(found), what), what, count)
            elif not is_own:
                raise DataError(f"{what}={values!r} is not a column of the new rows. Add it.")
            elif what in self.columns:
                neutral = 1 if what == "exposure" else 0
                raise DataError(
                    f"The model has an {what}, and the new rows have none. Pass {what}= with "
                    f"their values, or {what}={neutral} to predict without it."
                )
        return total

    def _as_fitted(self, values: np.ndarray, what: str) -> np.ndarray:
        """Check that durations can be put in the unit of the fit."""
        if not _is_duration(values) or what in (self.in_days or ()):
            return values
        if self.in_days is None and values.dtype.kind == "m":
            _warn(
                f"The saved model does not record the unit of its {what}, so {values.dtype} is "
                "taken to be that of the fit. Fit the model again to use any unit."
            )
            return np.where(pd.isna(values), np.nan, values.astype(float))
        raise DataError(
            f"{what} holds durations, but the model was not fitted to any, so their unit is "
            "unknown. Divide by the unit of the fit, such as pd.Timedelta(days=1)."
        )
