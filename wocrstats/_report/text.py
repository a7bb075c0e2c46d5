"""Numbers as text, and users' text made safe for each output."""

from __future__ import annotations

import math
import re
import unicodedata

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After a line break these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NUMBER = re.compile(r"[-+]?(inf|\d+\.?\d*(e[-+]?\d+)?)")

ABSENT = "n/a"


def significant(value: float, digits: int = 4) -> str:
    """Format with at least this many significant digits, in at most digits + 6 characters."""
    if math.isnan(value):
        return ABSENT
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    size = math.floor(math.log10(abs(float(f"{value:.{digits - 1}e}"))))
    if -3 <= size < digits + 3:
        return f"{value:.{max(digits - 1 - size, 0)}f}"
    return f"{value:.{digits - 1}e}"


def decimals(value: float, places: int = 3) -> str:
    if math.isnan(value):
        return ABSENT
    if abs(value) >= 10 ** (7 - places):
        return significant(value, 3)
    text = f"{value:.{places}f}"
    return text.lstrip("-") if float(text) == 0 else text


def printable(text: object) -> str:
    """Spell out line breaks and other control characters, which would break a table."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Zl", "Zp")
        else character
        for character in str(text)
    )


def for_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text).replace("--", "-{}-")


def for_csv(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


def for_plot(text: object) -> str:
    """Keep matplotlib from reading text as mathematics."""
    return printable(text).replace("$", r"\$")
