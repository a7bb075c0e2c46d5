"""The dtypes that a term sees, so that the way a column is stored never changes a result."""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ...exceptions import DataError, _warn
from ..columns import holds_numbers, read_labels, read_numbers
from ..messages import show

_MOST_CATEGORIES = 1_000  # an unordered column with more is an identifier, and is not saved
EXACT_IN_FLOAT = 2**53  # float64 holds every integer up to here
_SAFE_IN_INT64 = 2**62  # half the limit, as the size of a product is estimated in floats


def with_plain_dtype(series: pd.Series) -> pd.Series:
    """Return a copy in a full-width NumPy dtype."""
    kind = series.dtype.kind
    if series.dtype in (np.float64, np.int64):
        return series.copy()
    if kind == "b" and not series.hasnans:
        return series.astype(bool).copy()
    if kind in "iu" and not series.hasnans:
        return series.astype(np.int64 if series.max() < 2**63 else np.uint64).copy()
    if kind in "Mm" and isinstance(series.dtype, pd.ArrowDtype):
        return pd.Series(_times(series, kind), series.index, name=series.name)
    if holds_numbers(series):
        numbers = read_numbers(series, series.name)
        return pd.Series(numbers, index=series.index, name=series.name, copy=True)
    return series.copy()


def template(series: pd.Series) -> pd.Index | None:
    """Return an empty index with a training column's dtype, if new rows can be given it."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        small = dtype.ordered or len(dtype.categories) <= _MOST_CATEGORIES
        return pd.CategoricalIndex([], dtype=dtype) if small else None
    if dtype.kind in "Mm":
        return _times(series.dropna().iloc[:1], dtype.kind)[:0].copy(deep=True)
    if dtype.kind in "biu":
        return pd.Index([], dtype=bool if dtype.kind == "b" else np.int64)
    if series.isna().to_numpy().all():
        return None
    return pd.Index([], dtype=float if holds_numbers(series) else object)


def conform(series: pd.Series, like: pd.Index | None, code: str) -> pd.Series:
    """Give new rows the dtype that the column had in the fit, where no value changes by it."""
    if like is None or (series.dtype == like.dtype and like.dtype.name != "category"):
        return series
    if isinstance(like, pd.CategoricalIndex):
        labels, levels = read_labels(series, series.name).used(), like.categories
        unordered = not like.ordered or (code.startswith("_C(") and not set(code) & set("<>"))
        if unordered and ".cat." not in code:  # then a new level needs no place among them
            known = set(levels)
            if unseen := [level for level in labels.levels if level not in known]:
                levels = levels.append(pd.Index(unseen, tupleize_cols=False))
        codes = labels.recode(levels.tolist(), series.name)
        values = pd.Categorical.from_codes(codes, levels, like.ordered)
        return pd.Series(values, series.index, name=series.name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    kind = like.dtype.kind
    if kind in "Mm":
        return pd.Series(_conform_times(series, like, code), series.index, name=series.name)
    if kind == "O" or (kind == "i" and series.dtype.kind in "iu"):
        return series
    if kind == "i" and infer_dtype(series) == "integer":  # floats would round the large ones
        with suppress(OverflowError):
            return series.astype("Int64")
    numbers = pd.Series(read_numbers(series, series.name), series.index, name=series.name)
    present = numbers.dropna()
    if kind == "b" and present.isin([0, 1]).all():
        return numbers.astype("boolean")
    if kind == "i" and ((present % 1 == 0) & (present.abs() < EXACT_IN_FLOAT)).all():
        return numbers.astype("Int64")
    return numbers


def _times(values: Any, kind: str) -> pd.Index:
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        values = values.array.__arrow_array__().to_pandas(date_as_object=False)
    return pd.DatetimeIndex(values) if kind == "M" else pd.TimedeltaIndex(values)


def _conform_times(series: pd.Series, like: pd.Index, code: str) -> pd.Index:
    kind, zone, name = like.dtype.kind, getattr(like, "tz", None), show(series.name)
    if series.isna().all():
        return pd.Index([pd.NaT] * len(series), dtype=like.dtype)
    try:
        if holds_numbers(series):
            raise TypeError("a number has no unit")
        if kind == "M" and infer_dtype(series) == "string":  # 01/02/2020 could mean two days
            series = pd.to_datetime(series, format="ISO8601")
        times = _times(series, kind)
        given = getattr(times, "tz", None)
        if zone is not None:
            times = times.tz_localize(zone) if given is None else times.tz_convert(zone)
    except Exception as error:  # pytz's errors have no other base
        raise DataError(
            f"{name} was {like.dtype} in the fit, but now has {show(series.dropna().iloc[0])}. "
            f"Convert it with pd.to_{'datetime' if kind == 'M' else 'timedelta'}."
        ) from error
    if zone is None and given is not None:
        if str(given) != "UTC":
            _warn(
                f"{name} had no time zone in the fit, so its times in {given} are read by the "
                "local clock. Convert them to the fit's zone, then use .dt.tz_localize(None)."
            )
        times = times.tz_localize(None)
    converted = times.as_unit(like.unit)
    counts_ticks = any(word in code for word in ("astype(", "view(", "to_numeric("))
    return converted if counts_ticks or ((converted == times) | times.isna()).all() else times


def in_days(values: Any) -> Any:
    """Return durations as days, and dates as days since 1970 in UTC. Other values pass through."""
    flat = values if np.ndim(values) else [values]
    contents = infer_dtype(flat) if np.ndim(flat) == 1 else ""
    if contents == "period":
        span = pd.PeriodIndex(flat).to_timestamp() - pd.Timestamp(0, unit="s")
    elif contents in ("datetime64", "datetime", "date"):
        span = pd.to_datetime(pd.Index(flat), utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    elif contents in ("timedelta64", "timedelta"):
        span = pd.TimedeltaIndex(flat)
    else:
        return values
    # Whole days and the rest are divided apart, so that every unit rounds alike.
    ticks, day = span.to_numpy(), np.timedelta64(1, "D")
    with np.errstate(invalid="ignore"):
        days = ticks // day + (ticks % day) / day
    return days if np.ndim(values) else float(days[0])


def _widening(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wrap an operator so that integer arrays go to 64 bits, or to floats if they need more."""

    def apply(a: Any, b: Any) -> Any:
        dtypes = [getattr(v, "dtype", np.dtype(int if type(v) is int else object)) for v in (a, b)]
        kinds = {dtype.kind for dtype in dtypes}
        if not kinds <= set("biu") or kinds == {"b"} or type(a) is type(b) is int:
            return operation(a, b)
        rough = operation(a * 1.0, b * 1.0)
        size = np.abs(np.asarray(rough))
        if not ((size < _SAFE_IN_INT64) & (size % 1 == 0)).all():
            return rough
        try:
            return operation(*(v if type(v) is int else v.astype(np.int64) for v in (a, b)))
        except (ValueError, OverflowError):  # a negative power, or a constant beyond 64 bits
            return rough

    return apply


OPERATORS = {"_multiply": _widening(operator.mul), "_power": _widening(operator.pow)}
