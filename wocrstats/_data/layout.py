"""From terms and levels to the columns of the matrix: their order, names and values.

The layout is made without looking at a row, so the levels may come from anywhere.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ..exceptions import DataError, FormulaError
from .columns import UNSEEN
from .formula import Coding, Expression, Factor, Key, Term, choose_codings, code_factor
from .frames import MAX_CELLS, check_size
from .messages import listing, show
from .sparse import MAX_SPARSE_COLUMNS, TALL

_DENSE_CELLS = 5_000_000


@dataclass
class TermColumns:
    """Adjacent columns that are all products of some factors' codings, the first going fastest."""

    term: str
    start: int
    width: int
    parts: list[tuple[int, Coding]]  # the factor's position in the encoder, and its coding

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.width)


@dataclass
class Layout:
    """Where every column of the matrix comes from.

    `direct` lists the numeric columns that are copied as they are. They fill, in order, the
    positions that no block takes.
    """

    names: list[Hashable]
    direct: list[Hashable]
    factors: list[Factor]
    blocks: list[TermColumns]

    @property
    def expressions(self) -> list[Expression]:
        return [x.source for x in self.factors if isinstance(x.source, Expression)]

    def direct_positions(self) -> np.ndarray:
        free = np.ones(len(self.names), dtype=bool)
        for block in self.blocks:
            free[block.span] = False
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
        for block in self.blocks:
            X[:, block.span] = self._columns(block, values)
        return X

    def _columns(self, block: TermColumns, values: Any) -> np.ndarray:
        columns, *others = (self._coded(i, coding, values[i]) for i, coding in block.parts)
        for other in others:
            with np.errstate(all="ignore"):
                crossed = np.multiply(other[:, :, None], columns[:, None, :], dtype=float)
            columns = crossed.reshape(len(columns), other.shape[1] * columns.shape[1])
        return columns

    def _decoded(self, X: np.ndarray) -> dict[int, np.ndarray]:
        """Return the numbers or level codes of each factor that is also a term by itself."""
        at = dict(zip(self.direct, self.direct_positions().tolist(), strict=True))
        plain = (
            (i, x.source) for i, x in enumerate(self.factors) if isinstance(x.source, Hashable)
        )
        values = {i: X[:, at[label]] for i, label in plain if label in at}
        for block in (x for x in self.blocks if len(x.parts) == 1 and x.width):
            (i, coding), columns = block.parts[0], X[:, block.span]
            if self.factors[i].is_random:  # a level without rows gets its prediction as it is
                continue
            if isinstance(coding, int):  # the level without a dummy, or -1
                own = columns.argmax(axis=1)
                columns = np.where(
                    columns.any(axis=1), own + (coding >= 0) * (own >= coding), coding
                )
            elif coding is not None:  # the nearest row of the contrasts
                columns = np.argmin(np.sum(coding**2, axis=1) - 2 * columns @ coding.T, axis=1)
            values[i] = columns
        return values

    def as_learned_from(self, X: np.ndarray, train: np.ndarray) -> np.ndarray:
        """Return X, or a copy in which a level that the rows `train` lack has their mean coding."""
        if not any(factor.levels and not factor.is_random for factor in self.factors):
            return X
        values, factors, rows = self._decoded(X), list(self.factors), np.zeros(len(X), dtype=bool)
        for i in (i for i in values if factors[i].levels):
            counts = np.bincount(values[i][train], minlength=len(factors[i].levels or ()))
            rows |= (unseen := counts[values[i]] == 0)
            factors[i] = replace(factors[i], counts=counts.tolist())
            values[i] = np.where(unseen, UNSEEN, values[i])
        if not rows.any():
            return X
        X, values = X.copy(), {i: found[rows] for i, found in values.items()}
        for block in self.blocks:
            if all(i in values for i, _ in block.parts):
                X[rows, block.span] = replace(self, factors=factors)._columns(block, values)
        return X

    def is_sparse(self, n: int) -> bool:
        """Whether n rows are large, tall and mostly the zeros of dummies."""
        p, stored = len(self.names), len(self.direct)
        for block in self.blocks:
            dummies = (
                len(self.factors[i].levels or ()) - (c != -1)
                for i, c in block.parts
                if isinstance(c, int)
            )
            stored += block.width // max(prod(dummies), 1)
        is_sparse = n * p > _DENSE_CELLS and n >= TALL * p and stored < p / 10
        if is_sparse and p > MAX_SPARSE_COLUMNS and n * p > MAX_CELLS / 2:
            widest = max(self.blocks, key=lambda block: block.width)
            raise FormulaError(
                f"The model has {p:,} columns ({widest.width:,} for {show(widest.term)}), and with "
                f"{n:,} rows the limit is {MAX_SPARSE_COLUMNS:,}. Merge the rare levels, or leave "
                "that term out."
            )
        return is_sparse

    def assemble_sparse(self, direct: np.ndarray, values: Sequence[np.ndarray]) -> Any:
        """Return the training rows' matrix in compressed rows, with no dummy ever dense."""
        from scipy.sparse import csr_matrix

        n = len(direct)
        entries, places = [direct], [np.broadcast_to(self.direct_positions(), direct.shape)]
        for block in self.blocks:
            entry, place, width = np.ones((n, 1)), np.zeros((n, 1), dtype=np.int32), 1
            for i, coding in block.parts:
                codes = values[i].reshape(n, -1)
                if isinstance(coding, int):
                    own, size = codes != coding, len(self.factors[i].levels or ()) - (coding != -1)
                    at = np.maximum(codes - ((codes >= coding) & (coding != -1)), 0)
                else:
                    own = self._coded(i, coding, values[i])
                    at, size = np.arange(own.shape[1])[None], own.shape[1]
                with np.errstate(all="ignore"):
                    entry = (own[:, :, None] * entry[:, None]).reshape(n, -1)
                place = (at[:, :, None] * width + place[:, None]).reshape(n, -1)
                width = width * size
            if block.width:
                entries.append(entry)
                places.append(place + block.start)
        data, columns = np.hstack(entries), np.hstack(places, dtype=np.int32, casting="same_kind")
        starts = np.arange(n + 1) * data.shape[1]
        matrix = csr_matrix((data.ravel(), columns.ravel(), starts), (n, len(self.names)))
        matrix.eliminate_zeros()
        return matrix

    def _coded(self, i: int, coding: Coding, values: np.ndarray) -> np.ndarray:
        if coding is None:
            return values[:, None] if values.ndim == 1 else values
        if (unseen := values == UNSEEN).any():  # it gets the mean coding, or under re() none
            coded = self._coded(i, coding, np.where(unseen, 0, values)).astype(float)
            coded[unseen] = 0.0
            if not self.factors[i].is_random:
                shares = self.factors[i].shares
                coded[unseen] = shares @ self._coded(i, coding, np.arange(len(shares)))
            return coded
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
    chosen = choose_codings(terms, direct, factors, intercept)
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
                    cache[key, is_full] = code_factor(factors[key], contrasts.get(key), is_full)
            names = [cache[part][1] for part in used]
            width = prod(map(len, names))
            made += width
            check_size(made)
            parts = [(slot[part[0]], cache[part][0]) for part in used]
            layout.blocks.append(TermColumns(title, len(layout.names), width, parts))
            if len(names) == 1:
                layout.names += names[0]
            else:
                layout.names += [":".join(map(str, c[::-1])) for c in product(*names[::-1])]
    return _checked(layout)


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
        name = next(name for name, times in Counter(layout.names).items() if times > 1)
        raise DataError(
            f"Two predictors would both be called {show(name)}. Rename the column or level."
        )
    return layout


def no_predictors(reason: str = "") -> DataError:
    return DataError(f"The model has no predictors{reason}. Add at least one that varies.")
