"""The errors and warnings of wocrstats, each kind under one base."""

from collections.abc import Iterable
from difflib import get_close_matches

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


class NotAvailableError(WOCRError):
    """The statistic or operation does not exist for this fit."""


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


def _suggest(name: object, valid: Iterable[object]) -> str:
    """Return a sentence that points from a wrong name to the nearest valid one."""
    by_text = {str(option).lower(): option for option in valid}
    nearest = get_close_matches(str(name).lower(), by_text, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_text[nearest[0]]!r}?"
    listed = ", ".join(repr(option) for option in list(by_text.values())[:12])
    return f"Choose from {listed}{', ...' if len(by_text) > 12 else '.'}"
