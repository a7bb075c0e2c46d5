"""Checks of the options that users pass."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .exceptions import OptionError, _OutOfMemoryError, _suggest

Entry = TypeVar("Entry")
Function = TypeVar("Function", bound=Callable[..., Any])


def look_up(name: object, table: Mapping[str, Entry], what: str) -> Entry:
    """Find an entry by name, ignoring case."""
    for key, entry in table.items():
        if isinstance(name, str) and key.lower() == name.lower():
            return entry
    raise OptionError(f"Unknown {what} {name!r}. {_suggest(name, table, option=True)}")


def choice(value: object, name: str, options: tuple[str, ...]) -> str:
    return look_up(value, {option: option for option in options}, name)


def whole_number(value: object, name: str, least: int, most: float = np.inf) -> int:
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if int(value) > most:
        raise OptionError(f"{name} is limited to {most:,}, and is {int(value):,}. Give fewer.")
    return int(value)


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def level(alpha: object) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(
            f"alpha must lie between 0 and 1, not {alpha!r}. For a 95% interval it is 0.05."
        )
    return float(alpha)


def mapping(value: Any, name: str) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping | pd.Series):
        raise OptionError(f"{name} must be a dict, not {value!r}.")
    return {} if value is None else dict(value.items())


def suggests_keywords(function: Function) -> Function:
    """Have a misspelt keyword's TypeError name the nearest valid one, and a MemoryError a remedy.

    It adds one stack frame.
    """
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"{function.__qualname__}() got an unexpected keyword argument {name!r}. "
                    + _suggest(name, known, option=True)
                )
        try:
            return function(*args, **keywords)
        except MemoryError as error:
            raise _OutOfMemoryError(
                f"This model does not fit in the memory that is free. {error}. Use fewer terms, "
                "levels or rows. WOCR needs far less for tall data that are sparse or in Dask."
            ) from None

    return checked  # type: ignore[return-value]
