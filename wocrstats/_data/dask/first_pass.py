"""What the first pass finds in each partition, in a form that merges and stays small."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..columns import Labels, Values, missing_rows, sort_levels
from ..design import Variables
from ..formula import Expression, TrialRows, check_partition
from ..layout import Layout
from ..rows import RowCounts
from .partitions import Partition
from .passes import Reduction, chunks, read_partition

# The triangular factor of this many predictors takes 200 MB, and a merge holds several.
MAX_PREDICTORS = 5_000


@dataclass
class VariableSummary:
    """The values of one variable. Levels past the limit on predictors are not kept."""

    width: int = 0  # of the numbers, where it held any
    kind: str | None = None  # of the labels, where it held any
    contrast: Any = None
    levels: list[Any] = field(default_factory=list)  # in order, also those of no row in use
    used: Counter[Any] = field(default_factory=Counter)  # the rows in use of each level

    @classmethod
    def of(cls, values: Values, keep: np.ndarray) -> "VariableSummary":
        if missing_rows(values).all():  # the dtype of an empty column means nothing
            return cls()
        if not isinstance(values, Labels):
            return cls(values.size // len(values))
        kept = values[keep].used()
        counts = np.bincount(kept.codes, minlength=len(kept.levels)).tolist()
        used = Counter(dict(zip(kept.levels, counts, strict=True)))
        return cls(0, values.kind, values.contrast, values.levels, used)._bounded()

    @property
    def overflows(self) -> bool:
        return len(self.used) > MAX_PREDICTORS

    def _bounded(self) -> "VariableSummary":
        if self.overflows:
            levels = [level for level in self.levels if level in self.used][: MAX_PREDICTORS + 1]
            return replace(self, levels=levels, used=Counter(levels))
        if self.kind in ("text", "date"):  # their order is found by sorting, so unused ones can go
            wanted = {*self.levels[:MAX_PREDICTORS], *self.used}
            return replace(self, levels=[level for level in self.levels if level in wanted])
        return self

    def merge(self, other: "VariableSummary") -> "VariableSummary":
        width = max(self.width, other.width)
        if self.kind is None or other.kind is None or self.overflows:
            return replace(other if self.kind is None else self, width=width)
        kind = self.kind if self.kind == other.kind else "text"
        levels, used = _unite(self.levels, other.levels, kind), self.used.copy()
        used.update(other.used)  # unlike +, it keeps a declared level that has no rows
        return VariableSummary(width, kind, self.contrast, levels, used)._bounded()

    def example(self) -> Values:
        """Return a short column with the same width, or with one row for each level in use."""
        if self.kind is None:
            return np.zeros((1, self.width))
        codes = np.flatnonzero([level in self.used for level in self.levels])
        return Labels(codes, self.levels, self.kind, self.contrast)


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
class NumericSummary:
    """What the checks for a constant response and for a row of totals need."""

    low: np.ndarray  # of each response
    high: np.ndarray
    n_nonzero: int  # in the first response
    sums: np.ndarray  # of that response and then the direct columns
    last: np.ndarray  # the last row of the same
    last_label: Hashable

    def merge(self, other: "NumericSummary") -> "NumericSummary":
        with np.errstate(all="ignore"):
            sums = self.sums + other.sums
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        n_nonzero = self.n_nonzero + other.n_nonzero
        return NumericSummary(low, high, n_nonzero, sums, other.last, other.last_label)


@dataclass
class FirstPass:
    """The findings in one partition, or in several consecutive ones."""

    counts: RowCounts
    lengths: tuple[int, ...]  # of each partition
    n_used: tuple[int, ...]
    summaries: list[VariableSummary]  # of each factor, and last of the response
    trials: list[TrialRows | None]  # the same
    ones: np.ndarray  # (2, watched) whether each watched column has a 1, and any other value
    numbers: NumericSummary | None = None
    reduced: Any = None  # the encoded rows, if there are no factors and so nothing to learn

    @classmethod
    def of(
        cls, variables: Variables, missing: str, watched: list[Any], how: Reduction, part: Partition
    ) -> "FirstPass":
        data, frame = read_partition(variables, missing, part), part.frame
        keep, counts, values = data.rows.keep, data.rows.counts, [*data.values, data.y]
        summaries = [VariableSummary.of(found, keep) for found in values]
        if variables.spec.left and isinstance(data.y, np.ndarray):
            values = [*data.values, *data.y.T]
        trials = [
            check_partition(v.source, frame, found) if isinstance(v.source, Expression) else None
            for v, found in zip(variables.with_response, values, strict=True)
        ]
        ones = find_ones(frame[watched])
        first = cls(counts, (len(frame),), (counts.n_used,), summaries, trials, ones)
        if counts.n_used and not isinstance(data.y, Labels):
            Y = data.y[keep].reshape(counts.n_used, -1)
            y, i = Y[:, 0], int(np.flatnonzero(keep)[-1])
            with np.errstate(all="ignore"):
                sums = np.append(y.sum(), data.direct.sum(axis=0, where=keep[:, None]))
            last, nonzero = np.append(y[-1], data.direct[i]), int(np.count_nonzero(y))
            first.numbers = NumericSummary(Y.min(0), Y.max(0), nonzero, sums, last, frame.index[i])
            if not variables.factors:
                names = list(variables.direct.values())
                first.reduced = how.of(chunks(data, Layout(names, names, [], [])))
        return first

    def merge(self, other: "FirstPass", how: Reduction) -> "FirstPass":
        return FirstPass(
            _add_counts(self.counts, other.counts),
            self.lengths + other.lengths,
            self.n_used + other.n_used,
            list(map(_merge, self.summaries, other.summaries)),
            list(map(_merge, self.trials, other.trials)),
            self.ones | other.ones,
            _merge(self.numbers, other.numbers),
            _merge(self.reduced, other.reduced, how.merge),
        )


def find_ones(frame: pd.DataFrame) -> np.ndarray:
    """Flag (2, p) the columns that have a 1, and those that have any other value."""
    present = frame.notna().to_numpy(dtype=bool)
    ones = frame.eq(1).to_numpy(dtype=bool, na_value=False)
    return np.array([ones.any(axis=0), (present & ~ones).any(axis=0)])


def _merge(a: Any, b: Any, merge: Any = None) -> Any:
    if a is None or b is None:
        return b if a is None else a
    return (merge or type(a).merge)(a, b)


def _add_counts(a: RowCounts, b: RowCounts) -> RowCounts:
    undefined: dict[Hashable, tuple[Hashable, int, Hashable]] = {}
    for term, number, first in a.undefined + b.undefined:
        _, before, first = undefined.get(term, (term, 0, first))
        undefined[term] = term, before + number, first
    return RowCounts(
        a.n_given + b.n_given,
        a.n_selected + b.n_selected,
        a.n_weightless + b.n_weightless,
        a.n_missing + b.n_missing,
        dict(Counter(a.missing) + Counter(b.missing)),
        list(undefined.values()),
    )
