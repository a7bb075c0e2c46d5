"""A remark on a fit or its data. Code reads its code and its severity, and only users its text."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

# Every serious note is shown: it could change a conclusion, or says why a test is missing.
SERIOUS, ORDINARY, MINOR = 0, 1, 2


class Note(NamedTuple):
    """One note of a summary. It is saved as a tuple, so its fields must keep their order."""

    severity: int
    code: str
    text: str


serious, ordinary, minor = (partial(Note, level) for level in (SERIOUS, ORDINARY, MINOR))
