"""The learned encoding: applied to new rows, searched by name, and saved."""

import copy
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._numeric import checksums, spans
from ..exceptions import DataError, OptionError, SavedResultsError, _suggest, _warn
from .columns import UNSEEN, Labels, Values, read_labels, read_numbers
from .formula import Expression, Factor
from .frames import (
    locate_nonfinite,
    narrow_columns,
    numeric_block,
    own_if_small,
    positions_of,
    reject_infinite,
)
from .layout import Layout, TermColumns
from .messages import counted, listing, show
from .new_rows import InputColumns
from .serialization import from_plain, to_plain
from .sparse import by_rows, is_sparse, row_spans, to_dense

STATE_VERSION = 1
_MOST_ALTERNATIVE_CELLS = 50_000_000
_PIECE_CELLS = 2_000_000


class Encoded(NamedTuple):
    """New rows. One with an unseen level has the mean coding of the training rows."""

    X: np.ndarray  # (k, p)
    layout: Layout
    values: list[np.ndarray]  # of each factor

    def alternatives(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each such row's position, its matrix under each known level, and their shares."""
        layout = self.layout
        coded = [
            i for i, factor in enumerate(layout.factors) if factor.levels and not factor.is_random
        ]
        if not coded:
            return
        unseen = np.array([self.values[i] == UNSEEN for i in coded]) & ~np.isnan(self.X[:, 0])
        for row in np.flatnonzero(unseen.any(axis=0)).tolist():
            which = list(compress(coded, unseen[:, row]))
            shares = [layout.factors[i].shares for i in which]
            if (count := prod(map(len, shares))) * len(layout.names) > _MOST_ALTERNATIVE_CELLS:
                raise DataError(
                    f"One row has unseen levels of {len(which)} factors, and their {count:,} "
                    "combinations are too many to average over. Use unseen='nan'."
                )
            values = [found[np.full(count, row)] for found in self.values]
            for i, codes in zip(which, np.indices(list(map(len, shares))), strict=True):
                values[i] = codes.ravel()
            direct = np.tile(self.X[row, layout.direct_positions()], (count, 1))
            yield row, layout.assemble(direct, values), reduce(np.multiply.outer, shares).ravel()


@dataclass(eq=False, repr=False)
class Encoder:
    """Turns rows into the model's matrix. It holds what was learned, but no training row."""

    layout: Layout
    inputs: InputColumns
    response: Factor
    has_intercept: bool
    formula: str | None = None

    @property
    def names(self) -> list[Hashable]:
        return self.layout.names

    @property
    def response_name(self) -> str:
        return str(self.response.name)

    @property
    def response_levels(self) -> tuple[str, str] | None:
        levels = self.response.levels
        return None if levels is None else (str(levels[0]), str(levels[1]))

    def transform(self, new: Any, unseen: str = "raise") -> tuple[np.ndarray, pd.Index | None]:
        """Return the (k, p) matrix of new rows, NaN where a row lacks a value, and its index."""
        table, index = self.inputs.table(new)
        return self.encode(table, index, unseen).X, index

    def read_in_pieces(self, new: Any, unseen: str) -> tuple[Iterator["Encoded"], pd.Index | None]:
        """Return `transform`'s matrix with the alternatives of rows that have an unseen level.

        It never holds the dummies of all the rows. Each term still sees them all.
        """
        if is_sparse(new) and new.ndim == 2:
            new = by_rows(new)
            dense = (to_dense(new[span], "prediction") for span in row_spans(new))
            return (self.encode(*self.inputs.table(X), unseen) for X in dense), None
        table, index = self.inputs.table(new)
        direct, shared, values = self._variables(table, unseen)
        n, labels = len(table), pd.RangeIndex(len(table)) if index is None else index
        size = max(_PIECE_CELLS // len(self.names) if self.layout.blocks else n, 1)
        return (
            self._assemble(direct[span], shared, [found[span] for found in values], labels[span])
            for span in spans(max(n, 1), size)
        ), index

    def encode(
        self, table: pd.DataFrame | np.ndarray, index: pd.Index | None, unseen: str
    ) -> "Encoded":
        """Encode new rows whose columns `inputs.table` has matched."""
        return self._assemble(*self._variables(table, unseen), index)

    def _variables(self, table: Any, unseen: str) -> tuple[np.ndarray, bool, list[np.ndarray]]:
        """Return the direct columns, whether they are the caller's memory, and the factors."""
        layout = self.layout
        if isinstance(table, np.ndarray) and table.dtype.kind in "biuf" and not layout.blocks:
            return table.astype(np.float64, copy=False), True, []
        table = self.inputs.as_frame(table)
        direct, shared = numeric_block(table, positions_of(table, layout.direct))
        return direct, shared, self._factor_values(table, unseen) if layout.blocks else []

    def _assemble(
        self, X: np.ndarray, shared: bool, values: list[np.ndarray], index: pd.Index | None
    ) -> "Encoded":
        layout, absent = self.layout, np.zeros(len(X), dtype=bool)
        if layout.blocks:
            for factor, found in zip(layout.factors, values, strict=True):
                if factor.levels is not None:
                    absent |= found == -1
            X, shared = layout.assemble(X, values), False
        X, shared = own_if_small(X, shared)
        nan_rows, inf_rows, _ = locate_nonfinite(X, checksums(X))
        reject_infinite(X, inf_rows & ~absent, self.names, index)
        absent |= nan_rows
        if absent.any():
            X = X.copy() if shared else np.require(X, requirements="W")
            X[absent] = np.nan
        return Encoded(X, layout, values)

    def _factor_values(self, frame: pd.DataFrame, unseen: str) -> list[np.ndarray]:
        """Return each factor's numbers, or its codes in the learned levels."""
        factors = self.layout.factors
        used = list({label for factor in factors for label in factor.columns})
        at = zip(used, positions_of(frame, used), strict=True)
        columns = {label: frame.iloc[:, i] for label, i in at}
        values, problems, affected = [], [], np.zeros(len(frame), dtype=bool)
        for factor in factors:
            found = _evaluate(factor, columns)
            if isinstance(found, Labels):
                labels, found = found, found.codes_in(factor.levels or [])
                if not factor.is_random and (new := found == UNSEEN).any():
                    name = factor.name if isinstance(factor.source, Expression) else factor.source
                    problems.append((labels.describe_unseen(found, name), factor.levels or []))
                    affected |= new
                    found = np.where(new, -1, found) if unseen == "nan" else found
            values.append(found)
        if problems and unseen == "raise":
            known = f" Its levels are {listing(problems[0][1], 8)}." * (len(problems) == 1)
            raise DataError(
                f"{'; '.join(text for text, _ in problems)}, which the model does not know.{known} "
                f"That concerns {counted(int(affected.sum()), 'row')}. Recode them, or predict "
                "with unseen='average' or unseen='nan'."
            )
        return values

    def positions(self, wanted: Any, what: str) -> list[int]:
        """Return the columns of the matrix for labels, terms, source columns or positions."""
        label_at = {name: i for i, name in enumerate(self.names)}
        one = isinstance(wanted, str) or not isinstance(wanted, Iterable)
        one = one or (isinstance(wanted, tuple) and wanted in self.names + self.inputs.labels)
        found: list[int] = []
        groups: dict[Hashable, list[int]] | None = None
        for item in [wanted] if one else wanted:
            if isinstance(item, bool | np.bool_) or not isinstance(item, Hashable):
                raise OptionError(f"{what} takes column names or positions, not {show(item)}.")
            if item in label_at:
                found.append(label_at[item])
                continue
            groups = self._groups() if groups is None else groups
            key = item if item in groups else _without_spaces(item)
            if key in groups:
                found += groups[key]
            elif isinstance(item, int | np.integer):
                if not -len(label_at) <= item < len(label_at):
                    raise OptionError(
                        f"{what} has the position {item}, but the predictors are numbered 0 to "
                        f"{len(label_at) - 1}."
                    )
                found.append(int(item) % len(label_at))
                self._warn_if_shifted(int(item), what)
            else:
                raise OptionError(
                    f"{what} names {show(item)}, which is not a predictor. "
                    + (
                        "It is the response. Leave it out."
                        if item in self.response.columns
                        else _suggest(item, [*self.inputs.labels, *self.names])
                    )
                )
        return list(dict.fromkeys(found))

    def _warn_if_shifted(self, position: int, what: str) -> None:
        """Warn if a position among the predictors is another column of exog as it was given."""
        given = list(self.inputs.labels)
        if self.inputs.ones_at is not None:
            given.insert(self.inputs.ones_at, "the constant")
        taken = self.names[position]
        if (
            self.formula is None
            and -len(given) <= position < len(given)
            and given[position] != taken
        ):
            _warn(
                f"{what} has the position {position}, which is taken as {show(taken)}: positions "
                "count the predictors from 0, with each dummy and without a constant. Give the "
                "column's name to be sure."
            )

    def terms(self) -> dict[Hashable, list[int]]:
        """Return each term's columns of the matrix, in order."""
        found: dict[Hashable, list[int]] = {}
        for block in self.layout.blocks:
            found.setdefault(block.term, []).extend(range(block.start, block.start + block.width))
        found |= {self.names[i]: [i] for i in self.layout.direct_positions().tolist()}
        return dict(sorted(found.items(), key=lambda item: item[1][:1]))

    def reference_levels(self, flags: np.ndarray) -> list[str]:
        """Name the level without a dummy, of each factor whose dummies (p,) are all flagged."""
        found = []
        for block in self.layout.blocks:
            (i, omitted), *others = block.parts
            whole = block.width > 1 and flags[block.span].all()
            if whole and not others and isinstance(omitted, int) and omitted >= 0:
                found.append(f"{block.term}[{(self.layout.factors[i].levels or [])[omitted]}]")
        return found

    def term_positions(self, name: str) -> list[int] | None:
        """Return the columns of a term, or of a source column, that is not itself a coefficient."""
        groups = self._groups() if self.layout.blocks else {}
        found = groups.get(name, groups.get(_without_spaces(name)))
        return None if name in self.names else found

    def _groups(self) -> dict[Hashable, list[int]]:
        """Map terms and source columns to positions. A column means its main effects, if any."""
        layout = self.layout
        terms: dict[Hashable, list[int]] = {}
        alone: dict[Hashable, list[int]] = {}
        anywhere: dict[Hashable, list[int]] = {}
        for block in layout.blocks:
            span = range(block.start, block.start + block.width)
            terms.setdefault(_without_spaces(block.term), []).extend(span)
            factors = [layout.factors[i] for i, _ in block.parts]
            if isinstance(source := factors[0].source, Expression) and source.is_smooth:
                continue
            for label in {label for factor in factors for label in factor.columns}:
                (alone if len(factors) == 1 else anywhere).setdefault(label, []).extend(span)
        direct = zip(layout.direct, layout.direct_positions().tolist(), strict=True)
        return anywhere | terms | alone | {label: [i] for label, i in direct}

    def to_state(self) -> dict[str, Any]:
        """Return plain values that `from_state` of this and every later release can read."""
        layout, inputs = self.layout, self.inputs
        state = {
            "version": STATE_VERSION,
            "formula": self.formula,
            "has_intercept": self.has_intercept,
            "response": _factor_to_state(self.response),
            "factors": [_factor_to_state(factor) for factor in layout.factors],
            "blocks": [vars(block) for block in layout.blocks],
        }
        return copy.deepcopy(state) | {
            "names": to_plain(layout.names),
            "direct": to_plain(layout.direct),
            "inputs": vars(inputs) | {"labels": to_plain(inputs.labels)},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Encoder":
        """Rebuild an encoder. Nothing is imported or evaluated until `transform`."""
        try:
            if state["version"] > STATE_VERSION:
                raise SavedResultsError(
                    f"The model's encoding has the format {state['version']}, and this release "
                    f"reads up to {STATE_VERSION}. Upgrade wocrstats."
                )
            blocks = [
                TermColumns(
                    b["term"], b["start"], b["width"], [(i, coding) for i, coding in b["parts"]]
                )
                for b in state["blocks"]
            ]
            factors = [_factor_from_state(factor) for factor in state["factors"]]
            given = state["inputs"]
            return cls(
                Layout(from_plain(state["names"]), from_plain(state["direct"]), factors, blocks),
                InputColumns(
                    from_plain(given["labels"]), given["named"], given["ordered"], given["ones_at"]
                ),
                _factor_from_state(state["response"]),
                state["has_intercept"],
                state["formula"],
            )
        except (KeyError, TypeError) as error:
            raise SavedResultsError(
                f"The model's saved encoding is damaged ({error!r}). Fit and save it again."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_state, (self.to_state(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Encoder":
        # Factors never change once learned, and may hold functions that the state would lose.
        old = self.layout
        layout = Layout(list(old.names), list(old.direct), list(old.factors), list(old.blocks))
        return replace(self, layout=layout, inputs=copy.copy(self.inputs))


def column_precision(encoder: Encoder, table: Any) -> np.ndarray | None:
    """Return the relative round-off (p,) of the matrix's columns beyond double precision's, if any.

    Several functions of one column, such as its powers, are computed from the same stored values.
    Rounding those cannot hide a dependency among them, so they count as exact.
    """
    layout = encoder.layout
    if not (narrow := narrow_columns(table, encoder.inputs.labels)):
        return None
    uses = Counter(layout.direct)
    for factor in layout.factors:
        already_counted = factor.columns == [factor.source] and uses[factor.source]
        if factor.levels is None and not already_counted:
            uses.update(dict.fromkeys(factor.columns, factor.width))
    narrow = {label: eps for label, eps in narrow.items() if uses[label] == 1}
    precision = np.zeros(len(layout.names))
    precision[layout.direct_positions()] = [narrow.get(label, 0.0) for label in layout.direct]
    for block in layout.blocks:
        numeric = (layout.factors[i] for i, coding in block.parts if coding is None)
        found = (narrow.get(label, 0.0) for factor in numeric for label in factor.columns)
        precision[block.span] = max(found, default=0.0)
    return precision if precision.any() else None


def _evaluate(factor: Factor, columns: dict[Hashable, pd.Series]) -> Values:
    source, name, levels = factor.source, factor.name, factor.levels
    if not isinstance(source, Expression):
        if levels is None:
            return read_numbers(columns[source], source)
        return read_labels(columns[source], source)
    values = source.evaluate(columns, as_labels=levels is not None).values
    if isinstance(values, Labels):
        if levels is not None:
            return values
        values = read_numbers(np.array([*values.levels, None], dtype=object)[values.codes], name)
    if values.size == len(values) * factor.width:
        return values
    if values.ndim == 1 and not np.isfinite(values).any():  # no row gave the term its width
        return np.tile(values[:, None], factor.width)
    raise DataError(
        f"The term {show(name)} had {factor.width} columns in the fit, but has the shape "
        f"{values.shape} for the new rows. Make it give the same columns for any rows."
    )


def _without_spaces(name: Hashable) -> Hashable:
    return name.replace(" ", "") if isinstance(name, str) else name


def _factor_to_state(factor: Factor) -> dict[str, Any]:
    state = {
        "name": to_plain(factor.name),
        "levels": to_plain(factor.levels),
        "width": factor.width,
        "counts": factor.counts,
        "parts": [_factor_to_state(part) for part in factor.parts],
    }
    if isinstance(factor.source, Expression):
        return state | {"expression": factor.source.to_state()}
    return state | {"column": to_plain(factor.source)}


def _factor_from_state(state: dict[str, Any]) -> Factor:
    if "expression" in state:
        source = Expression.from_state(state["expression"])
    else:
        source = from_plain(state["column"])
    name, levels = from_plain(state["name"]), from_plain(state["levels"])
    parts = [_factor_from_state(part) for part in state.get("parts", ())]
    return Factor(name, source, levels, state["width"], state.get("counts"), parts)
