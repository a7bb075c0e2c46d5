"""A remark on a fit or its data. Code reads its code and its severity, and only users its text."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

# Every serious note is shown: it could change a conclusion, or says why a test is missing.
SERIOUS, ORDINARY, MINOR = 0, 1, 2


class Note(NamedTuple):
    """It is saved as a tuple, so the order of its fields is part of the saved format."""

    severity: int
    code: str
    text: str


serious, ordinary, minor = (partial(Note, level) for level in (SERIOUS, ORDINARY, MINOR))
