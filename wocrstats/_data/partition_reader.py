"""What every pass does to one partition: evaluate the terms, choose the rows, and encode them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import DataError, NotAvailableError
from .arrays import read_endog
from .columns import Labels, Values, missing_rows, read_labels, read_numbers, take_rows
from .expressions import Expression
from .layout import Factor, Layout
from .learn import drop_rows, read_columns, reject_infinite_values
from .messages import show
from .partitions import Piece
from .response import several_responses
from .rows import RowSelection, Sieve
from .tables import column_sums, dtype_kinds, numeric_block, reject_infinite

GROUPS = "cov_kwds['groups']"
_CHUNK_CELLS = 1 << 18


class Chunk(NamedTuple):
    """Consecutive rows in use, encoded."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None


@dataclass
class Sifted:
    """All the rows of a partition; `sieve.keep` marks those in use."""

    piece: Piece
    sieve: Sieve
    direct: np.ndarray
    values: list[Values]  # of each factor, and last of the response
    undefined: dict[Hashable, tuple[int, Hashable]]  # by term: how many rows, and the first

    def chunks(self, layout: Layout) -> Iterator[Chunk]:
        """Encode the rows in use a few at a time, since dummies can outgrow the partition."""
        kept = np.flatnonzero(self.sieve.keep)
        p = len(layout.names)
        weights = self.sieve.weights
        grouped = GROUPS in self.piece.extras
        if not len(kept):
            none = np.zeros(0)
            yield Chunk(np.zeros((0, p)), none, None, none if grouped else None)
            return
        groups = self._groups(kept) if grouped else None
        *values, y = (take_rows(found, kept) for found in self.values)
        assert not isinstance(y, Labels)
        coded = [
            found.recode(factor.levels or [], factor.name) if isinstance(found, Labels) else found
            for factor, found in zip(layout.factors, values, strict=True)
        ]
        size = max(_CHUNK_CELLS // p, 4 * p)
        for start in range(0, len(kept), size):
            span = slice(start, start + size)
            rows = kept[span]
            direct = self.direct[span if len(kept) == len(self.direct) else rows]
            X = layout.assemble(direct, [column[span] for column in coded])
            layout.reject_overflow(X, self.piece.frame.index, rows)
            yield Chunk(
                X,
                y[span].ravel(),
                None if weights is None else weights[rows],
                None if groups is None else groups[span],
            )

    def _groups(self, kept: np.ndarray) -> np.ndarray:
        """Return cluster labels that can be sorted and mean the same in every partition."""
        given = self.piece.extras[GROUPS]
        if given.ndim == 2 and given.shape[1] != 1:
            raise NotAvailableError(
                f"{GROUPS} has {given.shape[1]} columns, but clustering is one-way only. Give one "
                "label for each row."
            )
        column = pd.DataFrame(given).iloc[kept, 0]
        absent = column.isna().to_numpy()
        if absent.any():
            raise DataError(
                f"{GROUPS} is missing in row {show(self.sieve.rows.label(kept[absent][0]))} of "
                "the fit. Fill it in or remove those rows."
            )
        labels = np.asarray(column)
        if labels.dtype.kind != "O":
            return labels
        found = read_labels(labels, GROUPS)
        whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in found.levels)
        return np.array([repr(level) for level in whole])[found.codes]


@dataclass
class Reader:
    """The part of a model that a worker needs to choose the rows. It learns nothing from them."""

    direct: list[Hashable]
    variables: list[Factor]  # the factors, and last the response
    missing: str

    def sift(self, piece: Piece) -> Sifted:
        frame = piece.frame
        sieve = Sieve(
            RowSelection(len(frame), frame.index), piece.extras.get("weights"), self.missing
        )
        direct = self._direct(frame)
        inf_rows = sieve.drop_nan(direct, column_sums(direct), self.direct)
        sifted = Sifted(piece, sieve, direct, [], {})
        sifted.values = self._evaluate(sifted)
        reject_infinite(direct, inf_rows & sieve.keep, self.direct, frame.index)
        for variable, found in zip(self.variables, sifted.values, strict=True):
            if not isinstance(found, Labels):
                reject_infinite_values(found[sieve.keep], variable.name, frame.index, sieve.keep)
        y = sifted.values[-1]
        if not isinstance(y, Labels) and y.ndim == 2 and y.shape[1] != 1:
            raise several_responses(str(self.variables[-1].name), y.shape[1])
        return sifted

    def _direct(self, frame: pd.DataFrame) -> np.ndarray:
        position = {label: i for i, label in enumerate(frame.columns.tolist())}
        wanted = [position[label] for label in self.direct]
        kinds = dtype_kinds(frame)
        if all(kinds[i] in "biuf" for i in wanted):
            return numeric_block(frame, wanted)[0]
        # Dask only guesses the dtypes, and a partition can differ.
        return np.column_stack([read_numbers(frame[label], label) for label in self.direct])

    def _evaluate(self, sifted: Sifted) -> list[Values]:
        (frame, extras, _), sieve = sifted.piece, sifted.sieve
        values: dict[int, Values] = {}
        if "endog" in extras:
            values[len(self.variables) - 1] = read_endog(extras["endog"])[0]
        read_columns(self.variables, frame, values, sieve)
        complete = sieve.keep.copy()
        for i, variable in enumerate(self.variables):
            if isinstance(source := variable.source, Expression):
                values[i] = source.evaluate({label: frame[label] for label in source.columns})
                undefined = missing_rows(values[i]) & complete
                if undefined.any():
                    drop_rows(sieve, undefined, source.name)
                    first = frame.index[undefined.argmax()]
                    sifted.undefined[source.name] = int(undefined.sum()), first
        return [values[i] for i in range(len(self.variables))]
