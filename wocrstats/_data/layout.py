"""From terms and levels to the columns of the matrix: their coding, order and names.

Nothing here looks at a row, so the levels may come from anywhere.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError, FormulaError
from .expressions import Expression
from .messages import listing, show
from .syntax import MAX_CELLS, Key, Term, check_size
from .tables import column_sums, locate_nonfinite, reject_infinite

_MAX_CONTRAST_LEVELS = 5_000
_MAX_CROSSED = 8  # the work of choosing codings grows eightfold with each one

# None takes numbers as they are. An integer gives a dummy to every level but that one (-1: to
# all). A matrix has a row of values for each level.
Coding = int | np.ndarray | None


@dataclass
class Factor:
    """A variable of the model: the column `source`, or an expression."""

    name: Hashable
    source: Hashable | Expression
    levels: list[Any] | None = None  # None for numbers
    width: int = 1

    @property
    def columns(self) -> list[Hashable]:
        return self.source.columns if isinstance(self.source, Expression) else [self.source]


@dataclass
class Block:
    """Adjacent columns that are all products of some factors' codings, the first going fastest."""

    term: str
    start: int
    width: int
    parts: list[tuple[int, Coding]]  # the factor's position in the encoder, and its coding


@dataclass
class Layout:
    """Where every column of the matrix comes from.

    `direct` lists the numeric columns that are copied as they are. They fill, in order, the
    positions that no block takes.
    """

    names: list[Hashable]
    direct: list[Hashable]
    factors: list[Factor]
    blocks: list[Block]

    def direct_positions(self) -> np.ndarray:
        free = np.ones(len(self.names), dtype=bool)
        for block in self.blocks:
            free[block.start : block.start + block.width] = False
        return np.flatnonzero(free)

    def assemble(self, direct: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the matrix, from the direct columns and each factor's numbers or level codes."""
        if not self.blocks:
            return direct
        n, made = len(direct), len(self.names) - len(self.direct)
        if n * made > MAX_CELLS:
            widest = max(self.blocks, key=lambda block: block.width)
            raise FormulaError(
                f"The dummies, transforms and interactions need {n:,} rows by {made:,} columns "
                f"({widest.width:,} for {show(widest.term)}), and the limit is {MAX_CELLS:,} "
                "cells. Use fewer terms, levels or rows."
            )
        X = np.empty((n, len(self.names)), order="F")
        X[:, self.direct_positions()] = direct
        with np.errstate(all="ignore"):
            for block in self.blocks:
                columns, *others = (self._coded(i, coding, values[i]) for i, coding in block.parts)
                for other in others:
                    width = other.shape[1] * columns.shape[1]
                    crossed = np.multiply(other[:, :, None], columns[:, None, :], dtype=float)
                    columns = crossed.reshape(n, width)
                X[:, block.start : block.start + block.width] = columns
        return X

    def reject_overflow(self, X: np.ndarray, index: pd.Index, rows: np.ndarray) -> None:
        """Raise if a product of finite columns is infinite. X holds the rows ``index[rows]``."""
        if any(len(block.parts) > 1 for block in self.blocks):
            overflows = locate_nonfinite(X, column_sums(X))[1]
            reject_infinite(X, overflows, self.names, index[rows])

    def _coded(self, i: int, coding: Coding, values: np.ndarray) -> np.ndarray:
        if coding is None:
            return values[:, None] if values.ndim == 1 else values
        if isinstance(coding, np.ndarray):
            return coding[values]
        levels = np.arange(len(self.factors[i].levels or ()))
        return (levels[levels != coding, None] == values).T


def lay_out(
    terms: Sequence[Term],
    direct: Mapping[Key, Hashable],
    factors: Mapping[Key, Factor],
    contrasts: Mapping[Key, Any],
    intercept: bool,
) -> Layout:
    """Give each term its columns, in the order written.

    `direct` has the label of each numeric column that is a term by itself.
    """
    labels = list(direct.values())
    if len(direct) == len(terms):
        return _checked(Layout(list(labels), labels, [], []))
    slot = {key: i for i, key in enumerate(factors)}
    chosen = _choose_codings(terms, direct, factors, intercept)
    layout = Layout([], labels, list(factors.values()), [])
    cache: dict[tuple[Key, bool], tuple[Coding, list[Hashable]]] = {}
    made = 0
    for term in terms:
        if term not in chosen:
            layout.names.append(direct[term[0]])
            continue
        title = ":".join(str(factors[key].name) for key in term)
        for full in chosen[term]:
            used = [(k, full.get(k, False)) for k in term if k in full or not factors[k].levels]
            for key, is_full in used:
                if (key, is_full) not in cache:
                    cache[key, is_full] = _code(factors[key], contrasts.get(key), is_full)
            names = [cache[part][1] for part in used]
            width = prod(map(len, names))
            made += width
            check_size(made)
            parts = [(slot[part[0]], cache[part][0]) for part in used]
            layout.blocks.append(Block(title, len(layout.names), width, parts))
            if len(names) == 1:
                layout.names += names[0]
            else:
                layout.names += [":".join(map(str, c[::-1])) for c in product(*names[::-1])]
    return _checked(layout)


def _choose_codings(
    terms: Sequence[Term],
    direct: Mapping[Key, Hashable],
    factors: Mapping[Key, Factor],
    intercept: bool,
) -> dict[Term, list[dict[Key, bool]]]:
    """Say for each block of each term which categorical factors it has, and if with every level.

    This is patsy's rule. A term spans one piece for each subset of its categorical factors, and
    supplies the pieces that no simpler term with the same numeric factors has supplied.
    """
    supplied: set[tuple[frozenset, frozenset]] = set()
    if intercept:
        supplied.add((frozenset(), frozenset()))
    chosen: dict[Term, list[dict[Key, bool]]] = {}
    for term in sorted(terms, key=len):
        if len(term) == 1 and term[0] in direct:
            supplied.add((frozenset(term), frozenset()))
            continue
        categorical = [key for key in term if factors[key].levels]
        if len(categorical) > _MAX_CROSSED:
            raise FormulaError(
                f"A term crosses {len(categorical)} categorical variables, and the limit is "
                f"{_MAX_CROSSED}. Cross fewer, or combine them into one column."
            )
        check_size(prod(len(factors[key].levels or ()) - 1 for key in categorical))
        numeric = frozenset(term).difference(categorical)
        pieces = []
        for subset in _subsets(categorical):
            if (numeric, frozenset(subset)) not in supplied:
                supplied.add((numeric, frozenset(subset)))
                pieces.append(dict.fromkeys(subset, False))
        chosen[term] = _merge(pieces)
    return chosen


def _subsets(keys: list[Key]) -> Iterator[tuple[Key, ...]]:
    for size in range(len(keys) + 1):
        yield from combinations(keys, size)


def _merge(pieces: list[dict[Key, bool]]) -> list[dict[Key, bool]]:
    """Fold each piece into a later one that has one more factor, which then gets every level."""
    i = 0
    while i < len(pieces):
        small = pieces[i]
        for large in pieces[i + 1 :]:
            if len(large) == len(small) + 1 and small.items() <= large.items():
                (extra,) = large.keys() - small.keys()
                large[extra] = True
                del pieces[i]
                i = 0
                break
        else:
            i += 1
    return pieces


def _code(factor: Factor, contrast: Any, full: bool) -> tuple[Coding, list[Hashable]]:
    """Return a factor's coding and the names of its columns."""
    name, levels = factor.name, factor.levels
    if not levels:
        return None, [name] if factor.width == 1 else [f"{name}[{i}]" for i in range(factor.width)]
    if contrast is None or len(levels) == 1:
        texts = [level if isinstance(level, str) else repr(level) for level in levels]
        if full:
            return -1, [f"{name}[{text}]" for text in texts]
        return 0, [f"{name}[T.{text}]" for text in texts[1:]]
    try:
        if len(levels) > _MAX_CONTRAST_LEVELS:  # a contrast is a dense square matrix
            raise ValueError(f"above {_MAX_CONTRAST_LEVELS:,} levels, only plain C(x) is possible")
        contrast = contrast() if callable(contrast) else contrast
        if hasattr(contrast, "code_with_intercept"):
            method = contrast.code_with_intercept if full else contrast.code_without_intercept
            contrast = method(list(levels))
        matrix = np.array(getattr(contrast, "matrix", contrast), dtype=np.float64)
        if matrix.ndim != 2 or len(matrix) != len(levels):
            raise ValueError(f"its shape is {matrix.shape}, not one row for each level")
    except Exception as error:
        raise FormulaError(
            f"The contrast in {show(name)} does not suit the levels in use, {listing(levels, 8)}: "
            f"{error}."
        ) from error
    custom = [f"[custom{i}]" for i in range(matrix.shape[1])]
    return matrix, [f"{name}{suffix}" for suffix in getattr(contrast, "column_suffixes", custom)]


def _checked(layout: Layout) -> Layout:
    if not layout.names:
        single = [f.name for f in layout.factors if f.levels and len(f.levels) == 1]
        raise no_predictors(f", as {listing(single)} has only one level" if single else "")
    distinct = set(layout.names)
    if "Intercept" in distinct:
        raise DataError(
            "The column 'Intercept' is not all ones, and that name is kept for the intercept. "
            "Rename the column."
        )
    if len(distinct) < len(layout.names):
        seen: set[Hashable] = set()
        for name in layout.names:
            if name in seen:
                raise DataError(
                    f"Two predictors would both be called {show(name)}. Rename the column or level."
                )
            seen.add(name)
    return layout


def no_predictors(reason: str = "") -> DataError:
    return DataError(f"The model has no predictors{reason}. Add at least one that varies.")
