"""One column of any dtype, read as numbers or as category labels."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..exceptions import DataError
from .messages import listing, show

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_DATES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}

UNSEEN = -2  # the code of a level that no training row had


@dataclass
class AsCategorical:
    """What ``C(data, contrast, levels)`` returns inside a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass
class Labels:
    """A categorical column as positions in `levels`, with -1 where it is missing."""

    codes: np.ndarray
    levels: list[Any]
    kind: str  # "text", "date", "bool", "category", or "declared" by C(x, levels=...)
    contrast: Any = None

    def __getitem__(self, rows: np.ndarray | slice) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def used(self) -> "Labels":
        """Drop the levels that no row has, unless they were asked for."""
        seen = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        if seen.all() or self.kind in ("bool", "declared"):
            return self
        levels = [level for level, keep in zip(self.levels, seen, strict=True) if keep]
        return replace(self, codes=np.append(seen.cumsum() - 1, -1)[self.codes], levels=levels)

    def codes_in(self, levels: list[Any]) -> np.ndarray:
        """Return the codes in another list of levels, with UNSEEN where that lacks the level."""
        found = find_labels(self.levels, levels)
        if found == list(range(len(found))):
            return self.codes
        return np.array([*found, -1])[self.codes]

    def describe_unseen(self, codes: np.ndarray, name: Hashable) -> str:
        unseen = [self.levels[i] for i in np.unique(self.codes[codes == UNSEEN])]
        return f"{show(name)} has the level {listing(unseen)}"

    def recode(self, levels: list[Any], name: Hashable) -> np.ndarray:
        """Return the codes in another list of levels, which must cover every row."""
        codes = self.codes_in(levels)
        if (codes == UNSEEN).any():
            raise DataError(
                f"{self.describe_unseen(codes, name)}, which the model does not know. "
                f"Its levels are {listing(levels, 8)}. Recode those rows or leave them out."
            )
        return codes


def find_labels(wanted: Sequence[Any], known: Sequence[Any]) -> list[int]:
    """Return where each label is among the known ones, or UNSEEN.

    Reading a file can change a label's type, as from 5 to "5" or 5.0. So a label that is not there
    is matched to the one known label that says the same, unless both are text.
    """
    position = {label: i for i, label in enumerate(known)}
    found = [position.get(label, position.get(str(label), UNSEEN)) for label in wanted]
    if UNSEEN not in found or all(isinstance(label, str) for label in (*wanted, *known)):
        return found
    by_meaning = defaultdict(list)
    for i, label in enumerate(known):
        by_meaning[_meaning(label)].append(i)
    for at, label in enumerate(wanted):
        if found[at] == UNSEEN:
            twins = by_meaning[_meaning(label)]
            twins = [i for i in twins if not (isinstance(label, str) and isinstance(known[i], str))]
            found[at] = twins[0] if len(twins) == 1 else UNSEEN
    return found


def _meaning(label: Any) -> Hashable:
    text = str(label).strip()
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", text):
        return Decimal(text)
    with suppress(ValueError):
        return pd.Timestamp(text) if re.match(r"\d{4}-\d\d-\d\d", text) else text.casefold()
    return text


Values = np.ndarray | Labels  # numbers are float64, (n,) or (n, m), with NaN where missing


def missing_rows(values: Values) -> np.ndarray:
    if isinstance(values, Labels):
        return values.codes < 0
    absent = np.asarray(pd.isna(values))
    return absent if absent.ndim == 1 else np.asarray(absent.any(axis=1))


def same_values(found: Values, expected: Values, rtol: float = 1e-6, atol: float = 1e-9) -> bool:
    """Tell whether two columns agree in every row. `atol` is a share of the largest value."""
    if isinstance(found, Labels) and isinstance(expected, Labels):
        position = {level: i for i, level in enumerate(expected.levels)}
        codes = np.array([*(position.get(level, -2) for level in found.levels), -1])
        return np.array_equal(codes[found.codes], expected.codes)
    if isinstance(found, Labels) or isinstance(expected, Labels) or found.shape != expected.shape:
        return False
    if (found == expected).all():
        return True
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    return np.allclose(found, expected, rtol, atol * largest, equal_nan=True)


def as_zero_one(values: Values) -> Values:
    """Return False and True as 0 and 1, and anything else as it is."""
    if isinstance(values, Labels) and values.kind == "bool":
        return np.where(values.codes < 0, np.nan, values.codes)
    return values


def read(column: Any, name: Hashable) -> Values:
    """Read a column as what its contents are."""
    if isinstance(column, AsCategorical):
        return read_labels(column, name)
    if np.ndim(column) == 2:
        return read_numbers(column, name)
    series = _series(column)
    return read_numbers(series, name) if holds_numbers(series) else read_labels(series, name)


def holds_numbers(series: pd.Series) -> bool:
    if series.dtype.kind != "O":
        return series.dtype.kind in "iufc"
    if isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype):
        return False
    present = series.dropna().to_numpy(dtype=object)
    kind = infer_dtype(present)
    if kind in ("mixed", "mixed-integer"):
        return all(isinstance(value, Real | Decimal) for value in present)
    return kind in _NUMBERS or kind == "complex"


def read_numbers(column: Any, name: Hashable) -> np.ndarray:
    """Read a column that has to be numeric."""
    if np.ndim(column) == 2:
        return np.column_stack([read_numbers(c, name) for c in np.asarray(column).T])
    series = _series(column)
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    present = series.notna().to_numpy()
    values = series.to_numpy(dtype=object)[present]
    if infer_dtype(values) not in _NUMBERS:
        wrong = [v for v in values if not isinstance(v, Real | Decimal | np.bool_)]
        if wrong and isinstance(wrong[0], complex | np.complexfloating):
            raise DataError(
                f"{show(name)} holds complex numbers, such as {show(wrong[0])}. Use the real and "
                "imaginary parts as separate columns."
            )
        if wrong:
            numeric = pd.to_numeric(pd.Series(map(str, wrong)), errors="coerce").notna()
            raise DataError(
                f"{show(name)} must hold numbers, but has {show(wrong[numeric.argmin()])}. "
                "Convert it first, for instance with pd.to_numeric."
            )
    numbers = np.full(len(series), np.nan)
    numbers[present] = values
    return numbers


def read_labels(column: Any, name: Hashable) -> Labels:
    """Read a column as categories, in the order of its dtype or else sorted."""
    if isinstance(column, AsCategorical):
        labels = replace(read_labels(column.data, name), contrast=column.contrast)
        if column.levels is None:
            return labels
        levels = _natives(column.levels)
        if len(set(levels)) < len(levels):
            raise DataError(
                f"The levels of {show(name)} repeat: {listing(levels)}. Give each once."
            )
        return Labels(labels.recode(levels, name), levels, "declared", column.contrast)
    if np.ndim(column) != 1:
        raise DataError(f"{show(name)} must be a single column to be used as categories.")
    series = _series(column)
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy(dtype=np.intp)
        return Labels(codes, _natives(series.cat.categories), "category")
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{show(name)} holds values such as {show(series.dropna().iloc[0])}, which are neither "
            "numbers nor labels. Put one value in each cell, or leave the column out."
        ) from None
    found = Labels(codes, _natives(uniques), "text")
    contents = infer_dtype(found.levels)
    if contents == "boolean":
        return Labels(found.recode([False, True], name), [False, True], "bool")
    levels = sort_levels(found.levels)
    return Labels(found.recode(levels, name), levels, "date" if contents in _DATES else "text")


def sort_levels(levels: Collection[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def _series(column: Any) -> pd.Series:
    return column if isinstance(column, pd.Series) else pd.Series(column)


def _natives(values: Any) -> list[Any]:
    return [v.item() if isinstance(v, np.number | np.bool_ | np.str_) else v for v in values]
