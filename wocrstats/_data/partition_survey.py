"""What the first pass finds in each partition, in a form that merges and stays small."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import Labels, Values, missing_rows, sort_levels
from .expressions import Expression
from .partition_probe import Witness, confront, probe
from .partition_reader import Reader, Sifted
from .rows import Losses

# The factor of this many predictors takes 200 MB, and a merge holds several.
MAX_PREDICTORS = 5_000


@dataclass
class Seen:
    """The values of one variable. Levels past the limit on predictors are not kept."""

    widths: frozenset[int] = frozenset()  # of the numbers, where it held any
    kind: str | None = None  # of the labels, where it held any
    contrast: Any = None
    levels: list[Any] = field(default_factory=list)  # in order, also those of no row in use
    used: frozenset[Any] = frozenset()
    witness: Witness | None = None

    @classmethod
    def of(cls, values: Values, keep: np.ndarray) -> "Seen":
        if missing_rows(values).all():  # the dtype of an empty column means nothing
            return cls()
        if not isinstance(values, Labels):
            return cls(frozenset([values.size // len(values)]))
        used = frozenset(values.take(keep).used().levels)
        return cls(frozenset(), values.kind, values.contrast, values.levels, used)._bounded()

    @property
    def overflows(self) -> bool:
        return len(self.used) > MAX_PREDICTORS

    def _bounded(self) -> "Seen":
        if self.overflows:
            levels = [level for level in self.levels if level in self.used][: MAX_PREDICTORS + 1]
            return replace(self, levels=levels, used=frozenset(levels))
        if self.kind in ("text", "date"):  # their order is found by sorting, so spare ones can go
            spare = {*self.levels[:MAX_PREDICTORS], *self.used}
            return replace(self, levels=[level for level in self.levels if level in spare])
        return self

    def merge(self, other: "Seen") -> "Seen":
        widths = self.widths | other.widths
        witness = confront(self.witness, other.witness)
        if self.kind is None or other.kind is None or self.overflows:
            return replace(other if self.kind is None else self, widths=widths, witness=witness)
        kind = self.kind if self.kind == other.kind else "text"
        levels = _unite(self.levels, other.levels, kind)
        return Seen(widths, kind, self.contrast, levels, self.used | other.used, witness)._bounded()

    def teach(self, source: Hashable | Expression) -> None:
        """Give a term the dtypes that its columns had, for new rows to be converted to."""
        if isinstance(source, Expression) and self.witness is not None:
            source.learn_dtypes(self.witness.columns)

    def labels(self, n: int, only_used: bool = True) -> Labels:
        """Return the levels as a column of n rows, whose codes take no memory and mean nothing."""
        levels = [level for level in self.levels if level in self.used or not only_used]
        return Labels(np.broadcast_to(0, n), levels, self.kind or "text", self.contrast)


def _unite(first: list[Any], second: list[Any], kind: str) -> list[Any]:
    """Join two lists of levels in the order that the whole column would have had in pandas."""
    both = list(dict.fromkeys(first + second))
    if kind in ("category", "declared"):
        for levels in (first, second):
            if len(levels) == len(both):
                return levels
        # Categories that each partition inferred for itself are sorted; others were chosen.
        if first != sort_levels(first) or second != sort_levels(second):
            return both
    return sort_levels(both)


@dataclass
class Extent:
    """The response and the plain numeric columns over the rows in use, the response first."""

    low: float
    high: float
    n_nonzero: int
    sums: np.ndarray
    last: np.ndarray
    last_label: Hashable

    def merge(self, other: "Extent") -> "Extent":
        with np.errstate(all="ignore"):
            sums = self.sums + other.sums
        low, high = min(self.low, other.low), max(self.high, other.high)
        n_nonzero = self.n_nonzero + other.n_nonzero
        return Extent(low, high, n_nonzero, sums, other.last, other.last_label)


@dataclass
class Survey:
    losses: Losses
    lengths: tuple[int, ...]  # of each partition
    kept: tuple[int, ...]
    seen: list[Seen]  # for each of the reader's variables
    undefined: dict[Hashable, tuple[int, Hashable]]
    ones: np.ndarray  # (2, watched) whether each watched column has a 1, and any other value
    extent: Extent | None

    @classmethod
    def of(cls, sifted: Sifted, reader: Reader, watched: list[Hashable]) -> "Survey":
        frame = sifted.piece.frame
        keep = sifted.sieve.keep
        losses = sifted.sieve.losses()
        seen = [Seen.of(values, keep) for values in sifted.values]
        for variable, values, found in zip(reader.variables, sifted.values, seen, strict=True):
            if isinstance(source := variable.source, Expression):
                found.witness = probe(source, {c: frame[c] for c in source.columns}, values)
        ones, extent = find_ones(frame[watched]), _extent(sifted)
        return cls(losses, (len(frame),), (losses.n_kept,), seen, sifted.undefined, ones, extent)

    def merge(self, other: "Survey") -> "Survey":
        a, b = self.losses, other.losses
        losses = Losses(
            a.n_given + b.n_given,
            a.n_selected + b.n_selected,
            a.n_weightless + b.n_weightless,
            a.n_missing + b.n_missing,
            dict(Counter(a.counts) + Counter(b.counts)),
        )
        undefined = dict(self.undefined)
        for term, (number, first) in other.undefined.items():
            before, first = undefined.get(term, (0, first))
            undefined[term] = before + number, first
        early, late = self.extent, other.extent
        return Survey(
            losses,
            self.lengths + other.lengths,
            self.kept + other.kept,
            [mine.merge(theirs) for mine, theirs in zip(self.seen, other.seen, strict=True)],
            undefined,
            self.ones | other.ones,
            early.merge(late) if early and late else early or late,
        )


def find_ones(frame: pd.DataFrame) -> np.ndarray:
    """Flag (2, p) the columns that have a 1, and those that have any other value."""
    present = frame.notna().to_numpy(dtype=bool)
    ones = frame.eq(1).to_numpy(dtype=bool, na_value=False)
    return np.array([ones.any(axis=0), (present & ~ones).any(axis=0)])


def _extent(sifted: Sifted) -> Extent | None:
    keep, y = sifted.sieve.keep, sifted.values[-1]
    if isinstance(y, Labels) or not keep.any():
        return None
    y, last = y[keep].ravel(), int(np.flatnonzero(keep)[-1])
    with np.errstate(all="ignore"):
        sums = np.append(y.sum(), sifted.direct.sum(axis=0, where=keep[:, None]))
    row = np.append(y[-1], sifted.direct[last])
    label = sifted.sieve.rows.label(last)
    return Extent(y.min(), y.max(), int(np.count_nonzero(y)), sums, row, label)
