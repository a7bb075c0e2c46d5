"""Signs that a file was not read as its author meant, each with its remedy."""

import datetime as dt
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from .._note import Note, ordinary
from ..exceptions import DataError, _suggest, _warn
from .columns import Labels
from .messages import listing, show, spell

_SIGN = r"[-+\u2212\u2013]?"
_CURRENCY = r"(?:[$\u00a3\u00a5\u20ac\u20b9]|R\$|USD|EUR|GBP|CHF)?"
_DIGITS = r"(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"['(]?{_SIGN}{_CURRENCY}\s*{_SIGN}{_DIGITS}\s*{_CURRENCY}%?[-)]?")
_MEASURE = re.compile(rf"[<>~]?=?\s*{_SIGN}{_DIGITS}(?P<unit>[^\d]{{0,8}}(?:(?<=[ms^])[23])?)")
_DATE = re.compile(r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}\b.*")
_NO_VALUE = re.compile(
    r"[-?.*_\u2013\u2014]*|#.*|n\.?/?[ad]\.?|<na>|nan|null|none|nil|missing|unknown|-?inf", re.I
)
_MANY_LEVELS = 100  # a text column with more gets a note
_IDENTIFIER_SHARE = 0.9  # of the rows: with as many distinct values, a column is an identifier
_SAMPLED_LEVELS = 500
_FEW_LEVELS = 20  # up to here, values with units such as "5 mg" may well be categories
_FEWEST_MEASURES = 7  # a trial seldom has more doses, so from here such values get a warning
_TOTAL_TOLERANCE = 1e-6
_MIN_ROWS_WITH_TOTAL = 6  # with fewer nonzero responses, the last can be their sum by chance


def explain_absent(name: Hashable, labels: Sequence[Hashable]) -> str:
    """Return a sentence on why a column may be absent."""
    texts = [str(label) for label in labels]
    if not texts:
        return "The data have no columns."
    for label, text in zip(labels, texts, strict=True):
        if text == str(name):
            return f"There is {show(label)}, of another type. Write {spell(label)}, or rename it."
        if re.sub(r"^(\ufeff|\u00ef\u00bb\u00bf)", "", text).strip().strip('"') == str(name):
            return (
                f"There is {label!r}, with spaces, quotes or a byte-order mark around the name. "
                "Read the file with encoding='utf-8-sig' and skipinitialspace=True, or use "
                "data.rename(columns=str.strip)."
            )
    if texts[0].startswith("sep="):
        return f"The file starts with {show(texts[0])}: read it with that sep and skiprows=1."
    for separator in ";\t|,":
        if any(separator in t and (len(texts) == 1 or str(name) in t) for t in texts[:3]):
            return (
                f"The header {show(texts[0])} was not split into columns: "
                f"read the file with sep={separator!r}."
            )
    if len(texts) == 1 or 2 * sum(t.startswith("Unnamed: ") for t in texts) >= len(texts):
        return (
            f"The columns are {listing(labels, 3)}. If the file has a title or empty rows above "
            "its header, read it with skiprows=; if it has another separator, with sep=."
        )
    if 2 * sum(isinstance(t, str) and bool(_NUMBER.fullmatch(t)) for t in labels) > len(texts):
        return (
            f"{_suggest(name, labels)} The names are mostly numbers: if the file has no header "
            "row, read it with header=None and names=."
        )
    return _suggest(name, labels)


def _are_labels(texts: list[str]) -> bool:
    """Whether these are a number and a letter, as classes, seats and flats are: 10A, 10B."""
    letters = [text[-1].upper() for text in texts if re.fullmatch(r"\d+[A-Za-z]", text)]
    return 2 * len(letters) > len(texts) and ("A" in letters or len(set(letters)) > 3)


def reject_typed_numbers(column: Labels, name: Hashable) -> None:
    """Stop at a text column that was meant to hold numbers."""
    if column.kind != "text" or not any(isinstance(level, str) for level in column.levels):
        return
    # An even sample decides for a long list; the stray values are then sought in all of it.
    texts = [str(level).strip() for level in column.levels]
    sample = texts[:: len(texts) // _SAMPLED_LEVELS + 1]
    pattern = _MEASURE if len(texts) > _FEW_LEVELS and not _are_labels(sample) else _NUMBER
    if not any(_NUMBER.fullmatch(t) or pattern.fullmatch(t) for t in sample):
        return
    numbers = [t for t in texts if _NUMBER.fullmatch(t) or pattern.fullmatch(t)]
    numbers = [t for t in numbers if not _DATE.fullmatch(t)]
    strays = sorted(set(texts).difference(numbers))
    words = [t for t in strays if not _NO_VALUE.fullmatch(t) and t != str(name)]
    if not numbers or (words and len(numbers) < max(5, 3 * len(words))):
        return
    typed = [t for t in numbers if not re.fullmatch(r"[-+]?\d*\.?\d*([eE][-+]?\d+)?", t)]
    if str(name) in strays:
        cause = f"its own name {show(str(name))} as a value. Remove the repeated header rows"
    elif commas := [t for t in typed if "," in t]:
        cause = (
            f"numbers with commas, such as {show(commas[0])}. Read the file with decimal=',' or "
            "thousands=',', and remove any units"
        )
    elif typed:
        cause = (
            f"numbers written as {listing(typed, 2)}. Remove the symbols, units and spaces, then "
            "convert it with pd.to_numeric"
        )
    elif strays:
        cause = (
            f"numbers mixed with {listing(strays, 3)}. If that means missing, read the file with "
            f"na_values={strays[:3]!r}; if it is a row of units, notes or totals, remove the row"
        )
    else:
        cause = f"numbers such as {show(numbers[0])}. Convert it with pd.to_numeric"
    raise DataError(
        f"The column {show(name)} is text, but holds {cause}. If the values are categories, "
        f"write C({spell(name)}) in a formula or give the column the category dtype."
    )


def check_levels(column: Labels, name: Hashable, n: int, implicit: bool) -> list[Note]:
    """Check a column of n rows that is about to become dummies, and return notes on it.

    `implicit` says that nobody named the column: it came through the dot or with exog.
    """
    reject_typed_numbers(column, name)
    k = len(column.levels)
    if implicit and k >= max(_IDENTIFIER_SHARE * n, 4):
        raise like_an_identifier(name, str(k), n, column.levels[0])
    _warn_if_measures(column, name)
    seen: dict[str, str] = {}
    for level in column.levels:
        if isinstance(level, str):
            twin = seen.setdefault(_as_read(level), level)
            if twin != level:
                _warn(
                    f"The column {show(name)} has the levels {twin!a} and {level!a}, which differ "
                    "only by case, spaces, a final stop or Unicode form. If they are the same, "
                    "merge them with .str.normalize('NFKC').str.strip().str.lower() or .replace()."
                )
                break
    if column.kind == "date":
        warn_dates(column, name, spell(name))
        text = f"{show(name)} holds dates or times; each of its {k} values is a category."
        return [ordinary("dates", text)]
    if column.kind == "text" and k > _MANY_LEVELS:
        text = f"{show(name)} is text with {k} levels; each is a category."
        return [ordinary("many levels", text)]
    return []


def _warn_if_measures(column: Labels, name: Hashable) -> None:
    """Warn of numbers with one unit of which `reject_typed_numbers` cannot be sure."""
    if column.kind != "text" or len(column.levels) < _FEWEST_MEASURES:
        return
    found = [match for level in column.levels if (match := _MEASURE.fullmatch(str(level).strip()))]
    measures, units = [x[0] for x in found], Counter(x["unit"].strip() for x in found)
    if max(units.values(), default=0) >= 0.75 * len(column.levels):
        _warn(
            f"The column {show(name)} is text, but holds numbers written as "
            f"{listing(measures, 2)}, so each value gets a dummy. Remove the units and convert it "
            f"with pd.to_numeric. If the values are categories, write C({spell(name)}) or give it "
            "the category dtype."
        )


def _as_read(level: str) -> str:
    """Return a text without the differences that a reader would overlook."""
    if not level.isascii():
        letters = unicodedata.normalize("NFKC", level)
        level = "".join(c for c in letters if unicodedata.category(c) != "Cf")  # zero-width
    level = " ".join(level.split()).casefold()
    return level.rstrip(". ") or level


def warn_dates(column: Labels, name: Hashable, term: str) -> None:
    """Warn that dates or durations, which the formula writes as `term`, become dummies."""
    example = column.levels[0]
    if isinstance(example, dt.time):
        number = f"{term}.map(lambda t: t.hour + t.minute / 60) in a formula for hours"
    elif isinstance(example, dt.timedelta | np.timedelta64):
        number = f"center({term}) or {term}.dt.total_seconds() in a formula for days or seconds"
    else:
        number = f"center({term}) in a formula for a trend in days"
    _warn(
        f"{show(name)} holds dates or times, so each of its {len(column.levels)} values gets a "
        f"dummy. To make it a number, write {number}. If it is categories, write C({term}) or "
        "give the column the category dtype."
    )


def like_an_identifier(name: Hashable, how_many: str, n: int, example: object) -> DataError:
    return DataError(
        f"The column {show(name)} has {how_many} different values in {n} rows, such as "
        f"{show(example)}, so it looks like an identifier or a date. Leave it out "
        f"with '- {spell(name)}' in a formula, or convert it to numbers; "
        f"C({spell(name)}) asks for a dummy for each value."
    )


def warn_unnamed(labels: Sequence[Hashable], asked_for: set[Hashable]) -> None:
    unnamed = [s for s in labels if type(s) is str and "Unnamed: " in s and s not in asked_for]
    if unnamed:
        _warn(
            f"The predictors include {listing(unnamed)}, which is usually a saved row index. Read "
            f"the file with index_col=0, or leave it out with '- {spell(unnamed[0])}'."
        )


def reject_totals_row(
    y: np.ndarray, X: np.ndarray, rows: np.ndarray | slice, label: Hashable
) -> None:
    """Stop if the last row is the sum of those above it, in y and most columns of ``X[rows]``."""
    is_total = abs(y[:-1].sum() - y[-1]) < _TOTAL_TOLERANCE * abs(y[-1])
    if not is_total or np.count_nonzero(y) < _MIN_ROWS_WITH_TOTAL:
        return
    X = X[rows]
    totals = np.isclose(X[:-1].sum(axis=0), X[-1], rtol=_TOTAL_TOLERANCE, atol=0) & (X[-1] != 0)
    if 2 * totals.sum() > np.count_nonzero(X[-1]):
        raise DataError(
            f"The last row ({show(label)}) is the sum of the rows above it, with {y[-1]:g} as its "
            "response, so it looks like a row of totals. Remove it, for instance with "
            "data.iloc[:-1]."
        )


def warn_if_rounded(labels: np.ndarray, what: str) -> None:
    """Warn of labels that are floats too large to hold every whole number."""
    if labels.dtype.kind == "f" and np.any(np.spacing(np.abs(labels)) > 1):
        _warn(
            f"{what} holds floats as large as {np.abs(labels).max():.3g}, so different identifiers "
            "may have been rounded to the same one. Read them as text, or with dtype='Int64'."
        )
