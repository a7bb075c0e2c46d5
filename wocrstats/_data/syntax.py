"""The formula language: patsy's operators, and R's dot.

patsy's own parser knows no dot and overflows at a few hundred terms.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, combinations
from math import comb

from ..exceptions import FormulaError
from .messages import show

MAX_COLUMNS = 100_000
MAX_CELLS = 1_000_000_000
PROPORTIONS = (
    "For k successes in n trials, give a binomial GLMWOCR the proportions k / n, with weights=n."
)

Key = int | str  # a factor: the position of a column, or the text of an expression
Term = tuple[Key, ...]

_OPERATORS = {"**", "~", "+", "-", "*", "/", ":", "(", ")"}
_PIECE = re.compile(
    r"""\s+ | "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' | `[^`]*` | \*\*
    | \d+\.?\d*[eE][-+]\d+ | \w+ | .""",
    re.VERBOSE | re.DOTALL,
)


def split(formula: str) -> tuple[str, list[str]]:
    """Return the text of the response and the tokens of the right-hand side."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string like 'y ~ x1 + x2', not {show(formula)}.")
    tokens = _tokenize(formula)
    if tokens.count("~") != 1 or tokens[0] == "~":
        raise FormulaError(
            f"The formula {show(formula)} must have a response, one '~' and the predictors, "
            "as in 'y ~ x1 + x2' or 'y ~ .'."
        )
    tilde = tokens.index("~")
    left = tokens[:tilde]
    while len(left) > 2 and left[0] == "(" and left[-1] == ")":
        left = left[1:-1]
    if len(left) != 1 or left[0] in _OPERATORS or left[0] == ".":
        raise FormulaError(
            f"The left of the formula, {show(' '.join(left))}, must be one response. Fit one model "
            "for each response, put arithmetic inside I(...), and an awkward name in Q('...')."
            + (f" {PROPORTIONS}" if left.count("+") == 1 else "")
        )
    return left[0], tokens[tilde + 1 :]


def _tokenize(formula: str) -> list[str]:
    """Cut at the operators outside brackets and strings. What lies between is Python."""
    tokens: list[str] = []
    pieces: list[str] = []
    depth = 0
    for piece in _PIECE.findall(formula):
        if piece in ("'", '"', "`"):
            raise FormulaError(
                f"The formula {show(formula)} has an unclosed {piece}. Close it, or write a name "
                'that holds one as Q("it\'s").'
            )
        if piece == "#":
            raise FormulaError(
                f"The formula {show(formula)} has a '#'. Remove the comment, or write a name that "
                "holds one as Q('item #')."
            )
        if depth == 0 and piece in _OPERATORS and not (piece == "(" and pieces):
            tokens += ["".join(pieces).strip(), piece] if pieces else [piece]
            pieces = []
        elif piece.isspace():
            if pieces:
                pieces.append(piece if piece.strip(" ") == "" else " ")
        else:
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            pieces.append(f"Q({piece[1:-1]!r})" if piece[0] == "`" else piece)
    if depth:
        raise FormulaError(f"The brackets in {show(''.join(pieces))} do not match. Close each one.")
    return [*tokens, "".join(pieces).strip()] if pieces else tokens


@dataclass
class _Sum:
    """Terms in order, under keys that make a:b and b:a the same."""

    terms: dict[object, Term] = field(default_factory=dict)
    intercept: bool | None = None  # None where the formula does not say

    def add(self, terms: Iterable[Term]) -> "_Sum":
        for term in terms:
            self.terms.setdefault(term[0] if len(term) == 1 else frozenset(term), term)
        return self


def expand(
    tokens: list[str], factor: Callable[[str], Key], dot: Sequence[int]
) -> tuple[list[Term], bool]:
    """Return the terms of a right-hand side, and whether it has an intercept."""
    parser = _Parser(tokens, factor, dot)
    try:
        total = parser.sum()
    except RecursionError:
        raise FormulaError("The formula's brackets nest too deeply. Remove some.") from None
    if parser.peek():
        raise parser.unexpected("an operator such as '+'")
    return list(total.terms.values()), total.intercept is not False


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, tokens: list[str], factor: Callable[[str], Key], dot: Sequence[int]) -> None:
        self.tokens, self.factor, self.dot = [*tokens, ""], factor, dot
        self.at = 0

    def peek(self) -> str:
        return self.tokens[self.at]

    def take(self, *wanted: str) -> str:
        token = self.peek()
        if token not in wanted:
            return ""
        self.at += 1
        return token

    def unexpected(self, wanted: str) -> FormulaError:
        before = " ".join(["~", *self.tokens][max(self.at - 3, 0) : self.at + 1])
        found = show(self.peek()) if self.peek() else "its end"
        return FormulaError(f"The formula needs {wanted} after {show(before)}, but has {found}.")

    def sum(self) -> _Sum:
        total = _Sum()
        sign = self.take("+", "-") or "+"
        while sign:
            while another := self.take("+", "-"):
                sign = "+" if another == sign else "-"
            part = self.product()
            if part.intercept is not None:
                total.intercept = part.intercept == (sign == "+")
            if sign == "-":
                for key in part.terms:
                    total.terms.pop(key, None)
            elif total.terms:
                total.add(part.terms.values())
            else:
                total.terms = part.terms
            sign = self.take("+", "-")
        return total

    def product(self) -> _Sum:
        left = self.interaction()
        while operator := self.take("*", "/"):
            right = self.interaction()
            if operator == "*":
                crossed = _cross(left, right)
                left.add(right.terms.values())
            else:
                crossed = _cross(_Sum(intercept=left.intercept).add([_join(_terms(left))]), right)
            left.add(crossed.terms.values())
        return left

    def interaction(self) -> _Sum:
        left = self.power()
        while self.take(":"):
            left = _cross(left, self.power())
        return left

    def power(self) -> _Sum:
        base = self.atom()
        while self.take("**"):
            if not self.peek().isdecimal() or int(self.peek()) < 1:
                raise self.unexpected("a positive whole number (for arithmetic, use I(...))")
            terms = _terms(base)
            orders = range(2, min(int(self.take(self.peek())), len(terms)) + 1)
            size = len(terms)
            for order in orders:
                size += comb(len(terms), order)
                check_size(size)
            for order in orders:
                base.add(map(_join, combinations(terms, order)))
        return base

    def atom(self) -> _Sum:
        if self.take("("):
            inner = self.sum()
            if not self.take(")"):
                raise self.unexpected("')'")
            return inner
        if not self.peek() or self.peek() in _OPERATORS:
            raise self.unexpected("a term")
        token = self.take(self.peek())
        if token == ".":
            return _Sum(dict(zip(self.dot, zip(self.dot), strict=True)))
        if token in ("0", "1"):
            return _Sum(intercept=token == "1")
        return _Sum().add([(self.factor(token),)])


def check_size(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise FormulaError(
            f"The formula expands to {columns:,} columns or more, and the limit is "
            f"{MAX_COLUMNS:,}. Use fewer interactions or levels, or build the matrix yourself "
            "and pass it as exog."
        )


def _terms(operand: _Sum) -> list[Term]:
    if operand.intercept is not None:
        raise FormulaError(
            "0 and 1 stand for the intercept and cannot be part of an interaction. Move them out "
            "of it; for a column with such a name, write Q(0) or Q('0')."
        )
    return list(operand.terms.values())


def _join(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(chain.from_iterable(terms)))


def _cross(left: _Sum, right: _Sum) -> _Sum:
    firsts, seconds = _terms(left), _terms(right)
    shared = len(left.terms.keys() & right.terms.keys())
    check_size(len(firsts) * len(seconds) - comb(shared, 2))
    return _Sum().add(_join((a, b)) for a in firsts for b in seconds)
