"""Users' text, made safe to show. The plots need it without statsmodels, which is slow to load."""

import re
import unicodedata


def printable(text: object) -> str:
    """Spell out line breaks and other control characters, which would break a table."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Zl", "Zp")
        else character
        for character in str(text)
    )


def for_plot(text: object) -> str:
    """Keep matplotlib from reading text as mathematics."""
    return printable(text).replace("$", r"\$")


def factors_in(name: str) -> list[str]:
    """Cut an interaction's name at the colons that lie outside any brackets."""
    return re.split(r":(?![^\[(]*[\])])(?! )", name)
