"""Labels, constants and indexes as the plain values that a saved file holds.

None, bool, int, float, str and lists stand for themselves. Anything else is a dict whose "type"
says how to read it. Saved files depend on these layouts: add to them, but change none.
"""

import datetime as dt
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import SavedResultsError

_SCALARS = {type(None), bool, int, float, str}
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}


def to_plain(value: Any, strict: bool = False) -> Any:
    """Encode a value. One of an unknown type becomes its text, or a TypeError if strict."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, list):
        return [v if type(v) in _SCALARS else to_plain(v, strict) for v in value]
    if value is pd.NA or value is pd.NaT:
        return {"type": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, dt.datetime | np.datetime64):
        return {"type": "timestamp", "index": index_to_state(pd.DatetimeIndex([value]))}
    if isinstance(value, dt.timedelta | np.timedelta64):
        return {"type": "timedelta", "index": index_to_state(pd.TimedeltaIndex([value]))}
    if isinstance(value, pd.Period):
        return {"type": "period", "index": index_to_state(pd.PeriodIndex([value]))}
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.integer | np.bool_ | np.str_):
        return value.item()
    for name, kind in _COLLECTIONS.items():
        if isinstance(value, kind) and (type(value) is kind or not strict):
            return {"type": name, "items": to_plain(list(value), strict)}
    if type(value) is dict:
        keys = to_plain(list(value), strict)
        values = to_plain(list(value.values()), strict)
        return {"type": "dict", "keys": keys, "values": values}
    if isinstance(value, range):
        return {"type": "range", "bounds": [value.start, value.stop, value.step]}
    if isinstance(value, pd.Interval):
        ends = to_plain([value.left, value.right])
        return {"type": "interval", "ends": ends, "closed": value.closed}
    if isinstance(value, dt.date | dt.time):
        return {"type": "date" if isinstance(value, dt.date) else "time", "iso": value.isoformat()}
    if isinstance(value, Decimal):
        return {"type": "decimal", "text": str(value)}
    if isinstance(value, bytes):
        return {"type": "bytes", "hex": value.hex()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"type": "array", "values": np.array(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return {"type": "objects", "items": to_plain(value.tolist(), strict)}
    if isinstance(value, pd.Index):
        return {"type": "index", "index": index_to_state(value)}
    if isinstance(value, pd.Series):
        values = index_to_state(pd.Index(value.array, tupleize_cols=False))
        return {"type": "series", "index": index_to_state(value.index), "values": values}
    if strict:
        raise TypeError(f"a {type(value).__name__} has no plain form")
    return str.__str__(value)[:] if isinstance(value, str) else str(value)


def from_plain(state: Any) -> Any:
    """Undo `to_plain`."""
    if isinstance(state, list):
        return [v if type(v) in _SCALARS else from_plain(v) for v in state]
    if not isinstance(state, dict):
        return state
    match state["type"]:
        case "NA":
            return pd.NA
        case "NaT":
            return pd.NaT
        case "timestamp" | "timedelta" | "period":
            return index_from_state(state["index"])[0]
        case "tuple" | "set" | "frozenset":
            return _COLLECTIONS[state["type"]](from_plain(state["items"]))
        case "dict":
            return dict(zip(from_plain(state["keys"]), from_plain(state["values"]), strict=True))
        case "range":
            return range(*state["bounds"])
        case "interval":
            return pd.Interval(*from_plain(state["ends"]), closed=state["closed"])
        case "date":
            return dt.date.fromisoformat(state["iso"])
        case "time":
            return dt.time.fromisoformat(state["iso"])
        case "decimal":
            return Decimal(state["text"])
        case "bytes":
            return bytes.fromhex(state["hex"])
        case "array":
            return np.array(state["values"])
        case "objects":
            return np.array(from_plain(state["items"]), dtype=object)
        case "index":
            return index_from_state(state["index"])
        case "series":
            values = index_from_state(state["values"]).array
            return pd.Series(values, index=index_from_state(state["index"]))
    raise _unknown(state["type"])


def index_to_state(index: pd.Index) -> dict[str, Any]:
    """Encode an index with its dtype, time zone, frequency and names."""
    state: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        levels = [index_to_state(level) for level in index.levels]
        state = {"type": "multi", "levels": levels, "codes": [np.array(c) for c in index.codes]}
    elif isinstance(index, pd.RangeIndex):
        state = {"type": "range", "bounds": [int(index.start), int(index.stop), int(index.step)]}
    elif isinstance(index, pd.CategoricalIndex):
        state = {"type": "categorical", "categories": index_to_state(index.categories)}
        state.update(codes=np.array(index.codes), ordered=bool(index.ordered))
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        state = {"type": "datetime" if index.dtype.kind == "M" else "timedelta"}
        state.update(ticks=np.array(index.asi8), unit=index.unit, freq=index.freqstr)
        state["tz"] = _zone_to_plain(index)
    elif isinstance(index, pd.PeriodIndex):
        state = {"type": "period", "ordinals": np.array(index.asi8), "freq": index.freqstr}
    elif isinstance(index, pd.IntervalIndex):
        ends = [index_to_state(index.left), index_to_state(index.right)]
        state = {"type": "interval", "ends": ends, "closed": index.closed}
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufc":
        state = {"type": "numeric", "values": np.array(index)}
    else:
        state = {"type": "objects", "values": to_plain(index.tolist()), "dtype": str(index.dtype)}
    return {**state, "names": to_plain(list(index.names))}


def index_from_state(state: dict[str, Any]) -> pd.Index:
    """Undo `index_to_state`."""
    match state["type"]:
        case "multi":
            levels = [index_from_state(level) for level in state["levels"]]
            index = pd.MultiIndex(levels=levels, codes=state["codes"])
        case "range":
            index = pd.RangeIndex(*state["bounds"])
        case "categorical":
            dtype = pd.CategoricalDtype(index_from_state(state["categories"]), state["ordered"])
            index = pd.CategoricalIndex(pd.Categorical.from_codes(state["codes"], dtype=dtype))
        case "datetime" | "timedelta":
            index = _times_from_state(state)
        case "period":
            index = pd.PeriodIndex.from_ordinals(state["ordinals"], freq=state["freq"])
        case "interval":
            left, right = map(index_from_state, state["ends"])
            index = pd.IntervalIndex.from_arrays(left, right, closed=state["closed"])
        case "numeric":
            index = pd.Index(np.array(state["values"]))
        case "objects":
            index = pd.Index(from_plain(state["values"]), dtype=object, tupleize_cols=False)
            # Another pandas, or one without pyarrow, may lack the dtype; the labels still hold.
            with suppress(TypeError, ValueError, ImportError, NotImplementedError):
                index = index.astype(state["dtype"])
        case other:
            raise _unknown(other)
    return index.set_names(from_plain(state["names"]))


def _zone_to_plain(index: pd.Index) -> str | float | None:
    """Return a zone's name or, where it has none, its offset in seconds."""
    zone = getattr(index, "tz", None)
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return str(name)
    if "zoneinfo/" in repr(zone):  # dateutil knows a zone only by its file
        return "dateutil/" + repr(zone).split("zoneinfo/")[-1].rstrip("')")
    offset = zone.utcoffset(None)
    return offset.total_seconds() if offset else "UTC"


def _times_from_state(state: dict[str, Any]) -> pd.Index:
    code = "M8" if state["type"] == "datetime" else "m8"
    index = pd.Index(np.asarray(state["ticks"]).astype(f"{code}[{state['unit']}]"))
    zone = state["tz"]
    if zone is not None:
        zone = zone if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(zone)
    if state["freq"] is not None:
        with suppress(ValueError):  # pandas renames frequencies, and custom ones have no name
            index = type(index)(index, freq=state["freq"])
    return index


def _unknown(kind: Any) -> SavedResultsError:
    return SavedResultsError(
        f"The saved results hold a value of the unknown type {kind!r}. Upgrade wocrstats."
    )
