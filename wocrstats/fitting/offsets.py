"""Values that go with each row: offsets and exposures, for training rows and for new ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.spectrum import Array
from ..exceptions import DataError


def matched_to(new: Any, values: Any) -> Any:
    """Look a name up in the new rows, giving None if it is absent, or match a Series to them."""
    if isinstance(values, str):
        return (
            new[values]
            if values in getattr(new, "columns", getattr(new, "keys", tuple)())
            else None
        )
    if isinstance(values, pd.Series) and isinstance(new, pd.DataFrame) and values.index.is_unique:
        return values.reindex(new.index) if new.index.isin(values.index).all() else values
    return values


def _on_link_scale(values: Any, what: str, count: int) -> Array:
    try:
        numbers = np.broadcast_to(np.asarray(values, dtype=float).squeeze(), (count,))
    except (TypeError, ValueError):
        raise DataError(f"{what} must be a number, or one for each of the {count} rows.") from None
    wrong = np.isinf(numbers) | ((numbers <= 0) & (what == "exposure"))
    if wrong.any():
        wanted = "positive and finite" if what == "exposure" else "finite"
        raise DataError(f"{what} must be {wanted}, but has the value {numbers[wrong][0]:g}.")
    return np.log(numbers) if what == "exposure" else numbers


@dataclass(frozen=True)
class Offsets:
    # For each of "offset" and "exposure" that was given: its column's name, or None.
    columns: dict[str, str | None]
    total: Array | None  # (n,) None once the data have been removed

    @classmethod
    def learn(
        cls, given: Mapping[str, Any], align: Callable[[Any, str], Array], nobs: int
    ) -> Offsets:
        columns, total = {}, np.zeros(nobs)
        for what, values in given.items():
            if values is not None:
                columns[what] = values if isinstance(values, str) else None
                constant = np.ndim(values) == 0 and not isinstance(values, str)
                total = total + _on_link_scale(
                    values if constant else align(values, what), what, nobs
                )
        return cls(columns, total)

    def for_new_rows(self, given: Mapping[str, Any], new: Any, count: int) -> Array:
        total = np.zeros(count)
        for what, values in given.items():
            values = self.columns.get(what) if values is None else values
            values = matched_to(new, values)
            if values is not None:
                total = total + _on_link_scale(values, what, count)
            elif what in self.columns or given[what] is not None:
                neutral = 1 if what == "exposure" else 0
                raise DataError(
                    f"The model has an {what}, and the new rows have none. Pass {what}= with "
                    f"their values, or {what}={neutral} to predict without it."
                )
        return total
