"""Linear hypotheses about named coefficients, as R @ params = q.

patsy's own parser takes no quoted or numeric names, and overflows before a thousand clauses.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import OptionError, _suggest
from .messages import show

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_QUOTED = re.compile(r"""`([^`]*)`|Q\("([^"]*)"\)|Q\('([^']*)'\)""")
_WORD = re.compile(r"(?:[^-+*/=,()\[\]]|\([^()]*\)|\[[^\]]*\])+")
_CLAUSE = re.compile(r"(?:`[^`]*`|\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]|[^,])+")
_EQUALS_ZERO = re.compile(r"=\s*0\s*$")
_OPERATORS = "+-*/=,()"

_Token = tuple[str, Any]  # ("name", position), ("number", value) or (operator, None)


def linear_constraints(hypotheses: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return R (r, k) and q (r,) from text, a list of texts, a dict, a matrix or a pair (R, q).

    A name that is also a number is a name on the left of "=", unless "*" follows it. Backticks
    make it a name anywhere.
    """
    names = [str(name) for name in names]
    if isinstance(hypotheses, Mapping):
        hypotheses = [f"`{name}` = {value}" for name, value in hypotheses.items()]
    if isinstance(hypotheses, str):
        hypotheses = [hypotheses]
    listed = isinstance(hypotheses, list | tuple) or np.ndim(hypotheses) == 1
    if listed and len(hypotheses) and all(isinstance(text, str) for text in hypotheses):
        parser = _HypothesisParser(names)
        rows = np.array([row for text in hypotheses for row in parser.read(text)])
        R, q = rows[:, :-1], 0.0 - rows[:, -1]
    else:
        R, q = _from_numbers(hypotheses, names)
    if not (np.isfinite(R).all() and np.isfinite(q).all()):
        raise OptionError("The hypotheses hold NaN or inf. Use finite numbers.")
    empty = ~R.any(axis=1)
    if empty.any():
        raise OptionError(
            f"Hypothesis {empty.argmax() + 1} involves no coefficient. Name one, or remove it."
        )
    return R, q


def split_terms(hypotheses: Any, find: Callable[[str], list[int] | None]) -> tuple[Any, list[int]]:
    """Return the hypotheses that do not name a whole term, and the columns of those that do."""
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts)):
        return hypotheses, []
    others, columns = [], []
    for text in texts:
        unread = []
        for piece in [text] if find(text.strip()) else _CLAUSE.findall(text):
            name = _EQUALS_ZERO.sub("", piece).strip()
            quoted = _QUOTED.fullmatch(name)
            found = find(name) or (find(quoted[quoted.lastindex or 1]) if quoted else None)
            columns += found or []
            unread += [] if found else [piece]
        others += [",".join(unread)] if unread else []
    return (others or None, list(dict.fromkeys(columns))) if columns else (hypotheses, [])


def _by_label(matrix: Any, names: list[str]) -> Any:
    """Put a labelled matrix's columns in the coefficients' order. One that is absent is zero."""
    frame = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if not isinstance(frame, pd.DataFrame):
        return matrix
    labels = [str(label) for label in frame.columns]
    if frame.columns.equals(pd.RangeIndex(len(labels))) and not set(labels) <= set(names):
        return matrix  # pandas' default labels are positions
    parser = _HypothesisParser(names)
    parser.text = "matrix"
    positions = [parser.find(label) for label in labels]
    if len(set(positions)) < len(positions):
        raise OptionError("The hypothesis matrix has two columns for one coefficient. Keep one.")
    R = np.zeros((len(frame), len(names)))
    R[:, positions] = frame.to_numpy(dtype=np.float64)
    return R


def _from_numbers(hypotheses: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    k = len(names)
    try:
        is_pair = isinstance(hypotheses, tuple) and len(hypotheses) == 2 and np.ndim(hypotheses[0])
        left, right = hypotheses if is_pair else (hypotheses, None)
        if isinstance(left, pd.DataFrame) and isinstance(right, pd.Series):
            same = left.index.is_unique and set(left.index) == set(right.index)
            right = right.reindex(left.index) if same else right
        R = np.array(_by_label(left, names), dtype=np.float64, ndmin=2)
        q = np.array(0 if right is None else right, dtype=np.float64).ravel()
    except OptionError:
        raise
    except (TypeError, ValueError):
        raise OptionError(
            f"The hypotheses {show(hypotheses)} cannot be read. Pass text such as 'x1 = 0', a "
            "matrix R, or a pair (R, q)."
        ) from None
    if R.ndim != 2 or R.shape[1] != k or not len(R):
        raise OptionError(
            f"The hypothesis matrix has the shape {R.shape}. It needs a row for each hypothesis "
            f"and {k} columns, one for each coefficient, counting any intercept."
        )
    if len(q) not in (1, len(R)):
        raise OptionError(f"q has {len(q)} values, but R has {len(R)} rows. Give one for each.")
    return R, np.broadcast_to(q, len(R)).copy()


class _HypothesisParser:
    """Parses text into vectors of k coefficients and a constant, whose sum is to be 0."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.position = {name: i for i, name in enumerate(names)}
        self.lengths = sorted(set(map(len, names)) - {0}, reverse=True)
        self.text = ""
        self.tokens: list[_Token] = []

    def read(self, text: str) -> list[np.ndarray]:
        self.text = text
        self.tokens = [("end", None), *reversed(self._tokenize(text))]
        with np.errstate(all="ignore"):
            rows = self._list()
        if not self._take("end"):
            raise self._error("it lacks an operator, or has a stray bracket")
        return rows

    def _list(self) -> list[np.ndarray]:
        rows = self._equation()
        while self._take(","):
            rows += self._equation()
        return rows

    def _equation(self) -> list[np.ndarray]:
        if self._brackets_a_list():
            self._take("(")
            rows = self._list()
            if not self._take(")"):
                raise self._error("a bracket is not closed")
            return rows
        sides = [self._sum()]
        while self._take("="):
            sides.append(self._sum())
        return [a - b for a, b in zip(sides, sides[1:], strict=False)] or sides

    def _brackets_a_list(self) -> bool:
        """Whether a bracket opens here that holds "=" or ",", and so is no part of a sum."""
        depth = 0
        for kind, _ in reversed(self.tokens):
            depth += (kind == "(") - (kind == ")")
            if depth <= 0 or kind in ("=", ","):
                return depth > 0
        return False

    def _tokenize(self, text: str) -> list[_Token]:
        tokens: list[_Token] = []
        at, on_left = 0, True
        while at < len(text):
            name, number = self._name_at(text, at), _NUMBER.match(text, at)
            if name and number and len(name) <= len(number[0]):
                scales = text[number.end() :].lstrip().startswith("*")
                scales = scales or (bool(tokens) and tokens[-1][0] == "/")
                name = name if name == number[0] and on_left and not scales else ""
            if name:
                tokens.append(("name", self.position[name]))
                at += len(name)
            elif quoted := _QUOTED.match(text, at):
                tokens.append(("name", self.find(quoted[quoted.lastindex or 1])))
                at = quoted.end()
            elif text[at].isspace():
                at += 1
            elif text[at] in _OPERATORS:
                on_left = text[at] == "," or (on_left and text[at] != "=")
                tokens.append((text[at], None))
                at += 1
            elif number and text[number.end() :].lstrip()[:1] in _OPERATORS:
                tokens.append(("number", float(number[0])))
                at = number.end()
            else:
                word = _WORD.match(text, at)
                tokens.append(("name", self.find(word[0].strip() if word else text[at:])))
                at = word.end() if word else len(text)
        return tokens

    def _name_at(self, text: str, at: int) -> str:
        """Return the longest name that starts here and is followed by an operator or the end."""
        for length in self.lengths:
            name = text[at : at + length]
            if name in self.position and text[at + length :].lstrip()[:1] in _OPERATORS:
                return name
        return ""

    def find(self, name: str) -> int:
        if name in self.position:
            return self.position[name]
        squeezed = name.replace(" ", "")
        close = [i for i, known in enumerate(self.names) if known.replace(" ", "") == squeezed]
        if len(close) == 1 and "(" in name:  # I(x**2) is labelled I(x ** 2)
            return close[0]
        if name == "const" and "Intercept" in self.position:  # as add_constant calls it
            return self.position["Intercept"]
        raise OptionError(
            f"The hypothesis {show(self.text)} names {show(name)}, which is not a coefficient. "
            + _suggest(name, self.names)
        )

    def _take(self, *kinds: str) -> str:
        return self.tokens.pop()[0] if self.tokens[-1][0] in kinds else ""

    def _sum(self) -> np.ndarray:
        total = self._product()
        while sign := self._take("+", "-"):
            total = total + self._product() if sign == "+" else total - self._product()
        return total

    def _product(self) -> np.ndarray:
        left = self._atom()
        while operator := self._take("*", "/"):
            right = self._atom()
            if operator == "*" and not left[:-1].any():
                left, right = right, left
            if right[:-1].any():
                raise self._error("it is not linear in the coefficients")
            if operator == "/" and right[-1] == 0:
                raise self._error("it divides by 0")
            left = left * right[-1] if operator == "*" else left / right[-1]
        return left

    def _atom(self) -> np.ndarray:
        if sign := self._take("+", "-"):
            return self._atom() if sign == "+" else 0.0 - self._atom()
        if self._take("("):
            inner = self._sum()
            if not self._take(")"):
                raise self._error("a bracket is not closed")
            return inner
        kind, value = self.tokens.pop()
        if kind not in ("name", "number"):
            raise self._error("a name or number is missing")
        vector = np.zeros(len(self.names) + 1)
        vector[value if kind == "name" else -1] = 1.0 if kind == "name" else value
        return vector

    def _error(self, reason: str) -> OptionError:
        return OptionError(
            f"The hypothesis {show(self.text)} cannot be read: {reason}. Write it like "
            "'x1 = 0, x2 = 2*x3'."
        )
