"""From the text of a formula to its response and terms, with patsy's operators and R's dot.

patsy's own parser knows no dot and overflows at a few hundred terms.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, combinations
from math import comb
from typing import Any

import numpy as np

from ...exceptions import FormulaError, NotAvailableError
from ..frames import check_size
from ..messages import PROPORTIONS, show
from .expressions import Expression
from .scope import Key, Scope
from .splines import DEFAULT_KNOTS, check_knots

Term = tuple[Key, ...]

_OPERATORS = {"**", "~", "+", "-", "*", "/", ":", "(", ")"}
_SMOOTH_DOT = re.compile(r"s *\( *\. *(?:, *k *= *(\d+) *)?\)")
_PIECE = re.compile(
    r"""\s+ | "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' | `[^`]*` | \*\*
    | \d+\.?\d*[eE][-+]\d+ | \w+ | .""",
    re.VERBOSE | re.DOTALL,
)


@dataclass
class Factor:
    """A variable of the model: the column `source`, or an expression."""

    name: Hashable
    source: Hashable | Expression
    levels: list[Any] | None = None  # None for numbers
    width: int = 1
    counts: list[int] | None = None  # the training rows of each level
    parts: "Sequence[Factor]" = ()  # the responses, if this stands for several

    @classmethod
    def joint(cls, parts: "Sequence[Factor]", several: bool) -> "Factor":
        """Return the one variable for `several` responses, or else for successes and failures."""
        name = " + ".join(str(part.name) for part in parts)
        return cls(name, name, parts=parts if several else ())

    @property
    def columns(self) -> list[Hashable]:
        return self.source.columns if isinstance(self.source, Expression) else [self.source]

    @property
    def is_random(self) -> bool:
        return isinstance(self.source, Expression) and self.source.is_random

    @property
    def shares(self) -> np.ndarray:
        """Each level's share of the training rows."""
        if self.counts is None:
            raise NotAvailableError(
                "unseen='average' needs the number of training rows of each level, which results "
                "saved in format 1 lack. Fit the model again, or use unseen='nan'."
            )
        return np.array(self.counts) / sum(self.counts)

    @property
    def required(self) -> list[Hashable]:
        """The columns without which a row has no value."""
        return self.source.required if isinstance(self.source, Expression) else [self.source]


@dataclass
class ModelSpec:
    """The response and the terms of a model, before any row has been read."""

    terms: list[Term]
    intercept: bool
    response: Factor
    binary_response: bool
    expressions: Mapping[str, Expression] = field(default_factory=dict)
    spelling: Mapping[int, str] = field(default_factory=dict)  # of columns written as Q("...")
    named: set[Key] = field(default_factory=set)  # the factors that the formula spells out
    formula: str | None = None
    numeric_kinds: str = "iuf"  # the kinds of dtype that enter the matrix as they are
    labelled: bool = True  # False for an array, whose columns have no names of their own
    left: Sequence[Factor] = ()  # several responses, or the successes and the failures


def parse_formula(
    formula: str,
    scope: Scope,
    reserved: Sequence[Hashable],
    intercept: bool,
    binary: bool = False,
    several: bool = False,
) -> ModelSpec:
    """Work out the response and the terms. The dot leaves out the `reserved` columns."""
    left, right = _split(formula, np.inf if several else 1 + binary)
    labels, targets = scope.labels, [scope.factor(text) for text in left]
    responses = [
        Factor(key, replace(scope.expressions[key], zero_one=not binary))
        if isinstance(key, str)
        else Factor(scope.spelling.get(key, labels[key]), labels[key])
        for key in targets
    ]
    if scope.smoothed or scope.random:
        raise FormulaError("s() and re() are for predictors. Take them off the response.")
    if len(set(targets)) < len(targets):
        if several:
            raise FormulaError("The formula has the same response twice. Give each once.")
        raise FormulaError(f"The successes and the failures are the same column. {PROPORTIONS}")
    taken = {scope.position.get(label) for part in responses for label in part.columns}
    taken |= {scope.position.get(label) for label in reserved}
    for token in (token for token in right if token[:2] == "re" and re.match(r"re *\(", token)):
        if (key := scope.factor(token)) in scope.random:
            taken |= set(map(scope.position.get, scope.expressions[str(key)].columns))
    has_dot = any(token == "." or _SMOOTH_DOT.fullmatch(token) for token in right)
    dot = [i for i in range(len(labels)) if i not in taken] if has_dot else []
    parser = _Parser(right, scope, dot)
    try:
        total = parser.sum()
    except RecursionError:
        raise FormulaError("The formula's brackets nest too deeply. Remove some.") from None
    if parser.peek():
        raise parser.unexpected("an operator such as '+'")
    terms = _with_smooths(list(total.terms.values()), scope, parser)
    products = (term for term in terms if len(term) > 1) if scope.random else ()
    if crossed := [key for term in products for key in term if key in scope.random]:
        raise FormulaError(
            f"{crossed[0]} cannot be in an interaction, since there are no random slopes. For a "
            "nested or crossed factor, join the labels in a new column, and give that a re()."
        )
    for target, response in zip(targets, responses, strict=True):
        if target in parser.named and (target,) in terms:
            raise FormulaError(
                f"The response {show(response.name)} is also a predictor. Remove it from the "
                "right of the formula."
            )
    used = set(chain.from_iterable(terms)) if scope.expressions else ()
    expressions = {key: found for key, found in scope.expressions.items() if key in used}
    spelling = {i: text for i, text in scope.spelling.items() if not dot or i in taken}
    intercept = bool(intercept) and total.intercept is not False
    spec = ModelSpec(
        terms, intercept, responses[0], binary, expressions, spelling, parser.named, str(formula)
    )
    if len(responses) > 1:
        spec.left = responses
        spec.response = Factor.joint(responses, several)
    return spec


def _with_smooths(terms: list[Term], scope: Scope, parser: "_Parser") -> list[Term]:
    """Check the terms s(x), and add those of s(.) for the columns that are still in the model."""
    alone = {term[0] for term in terms if len(term) == 1}
    for term in terms if scope.smoothed else ():
        for key in scope.smoothed.keys() & term:
            if len(term) > 1 or scope.smoothed[key] not in alone:
                raise FormulaError(
                    f"{key} cannot be in an interaction, or lose its straight line. Write it as a "
                    "term by itself. For a curve in each level of a factor, use cr() or bs()."
                )
    if parser.knots is None:
        return terms
    done = {scope.smoothed[key] for key in scope.smoothed.keys() & alone}
    keys = [
        scope.shared_smooth(i, parser.knots) for i in parser.dot if i in alone and i not in done
    ]
    if not done and not any(keys):
        raise FormulaError(
            f"s(.) finds no numeric column with {parser.knots} distinct values. Lower its k, or "
            "write the dot alone."
        )
    return terms + [(key,) for key in keys if key]


def _split(formula: str, most: float) -> tuple[list[str], list[str]]:
    """Return the text of each of at most `most` responses, and the tokens on the right."""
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
    parts = left[::2] if len(left) < 2 * most and set(left[1::2]) == {"+"} else left[:1]
    if len(left) != 2 * len(parts) - 1 or any(p in _OPERATORS or p == "." for p in parts):
        raise FormulaError(
            f"The left of the formula, {show(' '.join(left))}, must be one response, or in WOCR "
            "several joined by '+'. Put arithmetic inside I(...), and an awkward name in Q('...')."
            + (f" {PROPORTIONS}" if left.count("+") == 1 else "")
        )
    return parts, tokens[tilde + 1 :]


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


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, tokens: list[str], scope: Scope, dot: Sequence[int]) -> None:
        self.tokens, self.scope, self.dot = [*tokens, ""], scope, dot
        self.named: set[Key] = set()
        self.at = 0
        self.knots: int | None = None  # of s(.)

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
        smooth = _SMOOTH_DOT.fullmatch(token)
        if smooth:
            if {self.tokens[self.at - 2], self.peek()} & {"*", ":", "/", "**"}:
                raise FormulaError("s(.) cannot be in an interaction. Add it as a term by itself.")
            self.knots = check_knots(int(smooth[1] or DEFAULT_KNOTS))
        if token == "." or smooth:
            return _Sum(dict(zip(self.dot, zip(self.dot), strict=True)))
        if token in ("0", "1"):
            return _Sum(intercept=token == "1")
        key = self.scope.factor(token)
        keys = [self.scope.smoothed[key], key] if key in self.scope.smoothed else [key]
        self.named.update(keys)
        return _Sum().add(zip(keys, strict=True))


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
