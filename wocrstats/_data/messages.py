"""Wording that several errors, warnings and notes share."""

import json
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

PROPORTIONS = (
    "For k successes in n trials, give a binomial GLMWOCR 'k + I(n - k) ~ ...', or the "
    "proportions k / n, with weights=n."
)


def show(value: Any) -> str:
    """Return a short repr, without NumPy's wrapping of scalars."""
    text = repr(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)
    return text if len(text) <= 70 else text[:67] + "..."


def listing(values: Sequence[Any], most: int = 5, text_of: Callable[[Any], str] = show) -> str:
    """Return the first few values, and how many more there are."""
    text = ", ".join(text_of(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most} more"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def spell(label: Hashable) -> str:
    """Return the way to write a column's name in a formula."""
    if isinstance(label, str) and label.isidentifier():
        return label
    return f"Q({json.dumps(label, ensure_ascii=False) if isinstance(label, str) else show(label)})"
