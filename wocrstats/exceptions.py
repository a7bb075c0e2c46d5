"""The errors and warnings of wocrstats, each kind under one base."""

import sys
import warnings
from collections.abc import Iterable
from difflib import SequenceMatcher, get_close_matches
from types import FrameType

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InterpolationWarning",
    "NotAvailableError",
    "OptionError",
    "SavedResultsError",
    "WOCRError",
    "WOCRWarning",
]


class WOCRError(ValueError):
    """Base of every error that wocrstats raises."""


class DataError(WOCRError):
    """The data cannot be fitted, or predicted from, as they stand."""


class FormulaError(WOCRError):
    """The formula cannot be read, or names something that is not there."""


class OptionError(WOCRError):
    """An option is unknown, out of range, or at odds with another."""


class _ConstantFoldError(OptionError):
    """A fold would train on one value of the response."""


class NotAvailableError(WOCRError):
    """The statistic or operation does not exist for this fit."""


class _OutOfMemoryError(NotAvailableError, MemoryError):
    """The machine refused the memory that a model needs."""


class SavedResultsError(WOCRError):
    """Results cannot be written to a file, or read from one."""


class WOCRWarning(UserWarning):
    """Base of every warning that wocrstats gives."""


class DataWarning(WOCRWarning):
    """The data were fitted, but look like a mistake."""


class InterpolationWarning(WOCRWarning):
    """The chosen criterion ended in a fit that reproduces the response."""


class ConvergenceWarning(WOCRWarning):
    """An iterative fit stopped before it settled."""


def _warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Give a warning that points at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("wocrstats."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_typo(typed: str, option: str) -> bool:
    if option.startswith(typed) and len(typed) > 2:
        return True
    shared = sum(block.size for block in SequenceMatcher(None, typed, option).get_matching_blocks())
    same_digits = [*filter(str.isdigit, typed)] == [*filter(str.isdigit, option)]
    return same_digits and max(len(typed), len(option)) - shared <= 1 + (len(option) > 5)


def _suggest(name: object, valid: Iterable[object], *, option: bool = False) -> str:
    """Return a sentence that points from a wrong name to the nearest valid one.

    An `option` is suggested only for a typo. Another library's may look alike and mean otherwise.
    """
    by_text, typed = {str(item).lower(): item for item in valid}, str(name).lower()
    nearest = get_close_matches(typed, by_text, n=1, cutoff=0.5)
    if nearest and (not option or _is_typo(typed, nearest[0])):
        return f"Did you mean {by_text[nearest[0]]!r}?"
    most = len(by_text) if option else 12
    listed = ", ".join(repr(item) for item in list(by_text.values())[:most])
    return f"Choose from {listed}{', ...' if len(by_text) > most else '.'}"
