"""Numbers and users' text, made fit to show. It needs no statsmodels, which is slow to load."""

import math
import unicodedata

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


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"]


def printable(text: object) -> str:
    """Spell out line breaks and other control characters, which would break a table."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Zl", "Zp")
        else character
        for character in str(text)
    )
