"""Which rows a fit keeps, and how other per-row values are matched to them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._note import Note, ordinary, serious
from ..exceptions import DataError, OptionError, _suggest, _warn
from .columns import missing_rows, read_numbers
from .frames import as_array, locate_nonfinite
from .messages import counted, listing, show
from .misread import explain_absent

MIN_ROWS = 3
_LARGE_SHARE = 0.1  # of the rows: losing more to missing values gets a note
_SAME_INDEX = "Give it the same index, or pass .to_numpy() to match by position."


@dataclass
class RowSelection:
    """The rows as given, and the positions of those still in use (None for all)."""

    n: int
    index: pd.Index | None = None
    frame: pd.DataFrame | None = None
    positions: np.ndarray | None = None
    mask: np.ndarray | None = None  # the last `keep`, for values that match the rows before it
    excerpt: bool = False  # a Series may cover more rows than these, as beside new rows

    def __len__(self) -> int:
        return self.n if self.positions is None else len(self.positions)

    def keep(self, mask: np.ndarray) -> "RowSelection":
        used = np.flatnonzero(mask) if self.positions is None else self.positions[mask]
        return replace(self, positions=used, mask=mask)

    def labels(self) -> pd.Index | None:
        return (
            self.index
            if self.index is None or self.positions is None
            else self.index[self.positions]
        )

    def label(self, i: int) -> Hashable:
        position = i if self.positions is None else int(self.positions[i])
        return position if self.index is None else self.index[position]

    def subset(self, subset: Any) -> "RowSelection":
        """Keep the rows that a boolean mask, its column's name or a list of labels selects."""
        if isinstance(subset, str) and self.frame is not None and subset in self.frame.columns:
            column = self.frame[subset]
            subset = column if pd.api.types.infer_dtype(column) == "boolean" else subset
        by_label = pd.Series(np.arange(self.n), index=self.index)
        if isinstance(subset, set | frozenset):
            subset = by_label.index.isin(subset)
        if not isinstance(subset, slice) and not pd.api.types.is_list_like(subset):
            raise OptionError(
                f"subset={show(subset)} must be a boolean mask, such as data['x'] > 0, or a list "
                "of index labels."
            )
        if not isinstance(subset, slice) and pd.api.types.infer_dtype(subset) == "boolean":
            mask = pd.array(self.match(subset, "subset"), dtype="boolean")
            return self.keep(mask.to_numpy(dtype=bool, na_value=False))
        try:
            used = by_label.loc[list(subset) if isinstance(subset, tuple) else subset].to_numpy()
        except (KeyError, TypeError, ValueError) as error:
            raise OptionError(
                f"subset has labels that are not in the data's index ({error}). Pass labels of "
                "the index, or a boolean mask."
            ) from None
        if len(used) == self.n > 2 and not isinstance(subset, slice) and set(subset) <= {0, 1}:
            raise OptionError(
                "subset has only 0 and 1, which would be read as index labels. For a mask, "
                "convert it with .astype(bool)."
            )
        return RowSelection(self.n, self.index, self.frame, used)

    def match(self, values: Any, what: str, predicting: bool = False) -> np.ndarray:
        """Return the values of the rows in use, from a column name, a Series or an array."""
        if is_name(values):
            values = self._column(values, what)
        array, predicting = as_array(values, what), predicting or self.excerpt
        if predicting and array.shape == (1, len(self)) and len(self) > 1:
            array = array[0]
        elif isinstance(values, pd.Series | pd.DataFrame):
            found = self.locate(values.index, what, predicting)
            if found is not None:
                return array[found]
        if array.ndim and len(array) == self.n and self.positions is not None:
            return array[self.positions]
        if array.ndim and len(array) == len(self):
            return array.copy()
        if array.ndim and self.mask is not None and len(array) == len(self.mask):
            return array[self.mask]
        raise self._wrong_length(len(np.atleast_1d(array)), what)

    def _wrong_length(self, length: int, what: str) -> DataError:
        expected = f"{self.n} rows" + (f" ({len(self)} in use)" if len(self) != self.n else "")
        return DataError(
            f"{what} has {counted(length, 'value')}, but the data have {expected}. Give one value "
            "for each row."
        )

    def _column(self, name: Hashable, what: str) -> pd.Series:
        if self.frame is None:
            raise DataError(
                f"{what}={show(name)} can name a column only when the data are a DataFrame. "
                "Pass one value for each row."
            )
        if name not in self.frame.columns:
            raise DataError(
                f"{what}={show(name)} is not a column of the data. "
                + explain_absent(name, self.frame.columns.tolist())
            )
        return self.frame[name]

    def locate(self, given: pd.Index, what: str, predicting: bool = False) -> np.ndarray | None:
        """Return where the rows in use are in `given`, or None if position is to decide.

        Where labels cannot be matched and the length is right, position decides, with a warning.
        Between two unique indexes that holds only when `predicting`.
        """
        index, wanted = self.index, self.labels()
        if index is None or wanted is None or given.equals(index):
            return None
        if given.equals(wanted):
            return np.arange(len(given))
        right_length = len(given) in (self.n, len(self))
        if not given.is_unique:
            problem = f"The index of {what} repeats labels and is not the data's"
            if not right_length:
                raise DataError(f"{problem}, so their rows cannot be matched. {_SAME_INDEX}")
        elif is_default(given) and right_length:
            covered = index if len(given) == self.n else wanted
            if (_positions(given, covered) < 0).any():  # then its numbers are not labels
                return None
            if covered.is_unique:
                return _positions(given, wanted)
            # Numbers without a gap come from concat or a panel; others may be a resample.
            if covered.nunique() == covered.max() - covered.min() + 1:
                return None
            problem = f"The data's index repeats labels, and {what} has the default index"
            if self.excerpt:  # new rows may well be drawn from those that the Series describes
                _warn(f"{problem}, so it is matched by label. To go by position, pass .to_numpy().")
                return _positions(given, wanted)
        else:
            renumbered = is_default(index) or (is_default(given) and not index.is_unique)
            if len(given) > self.n and renumbered and not self.excerpt:
                raise self._wrong_length(len(given), what)
            found = _positions(given, wanted)
            if (found >= 0).all():
                return found
            if is_default(given):
                raise self._wrong_length(len(given), what)
            problem = f"The index of {what} lacks the data's row {show(wanted[found.argmin()])}"
            if not right_length or (index.is_unique and not predicting):
                raise DataError(f"{problem}. {_SAME_INDEX}")
        warn_by_position(problem)
        return None

    def align(self, values: Any, what: str, predicting: bool = False) -> np.ndarray:
        """Do what `match` does, and refuse missing values."""
        matched = self.match(values, what, predicting)
        absent = missing_rows(matched)
        if absent.any():
            raise DataError(
                f"{what} is missing in {counted(int(absent.sum()), 'row')} of the fit, first in "
                f"row {show(self.label(int(absent.argmax())))}. Fill it in or remove those rows."
            )
        return matched


def warn_by_position(problem: str) -> None:
    _warn(
        f"{problem}, so it is matched by position. If that is right, pass .to_numpy(); if not, "
        "give it the rows and the index of the data."
    )


def _positions(given: pd.Index, wanted: pd.Index) -> np.ndarray:
    same_depth = given.nlevels == wanted.nlevels
    return given.get_indexer(wanted) if same_depth else np.full(len(wanted), -1)


def is_default(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def is_name(value: Any) -> bool:
    return isinstance(value, str | int | np.integer)


def reserved_columns(
    weights: Any, offsets: Mapping[str, Any] | None = None, subset: Any = None
) -> list[Hashable]:
    """Return the columns that per-row arguments name, and that are therefore no predictors."""
    names = [name for name in (subset, *(offsets or {}).values()) if isinstance(name, str)]
    return [*names, weights] if is_name(weights) else [*names]


@dataclass
class RowCounts:
    """How many rows were left out, and why."""

    n_given: int = 0
    n_selected: int = 0  # by subset
    n_weightless: int = 0
    n_missing: int = 0
    missing: dict[Hashable, int] = field(default_factory=dict)  # by column or term
    # Terms that are NaN although their columns are not: the name, in how many rows, and the first.
    undefined: list[tuple[Hashable, int, Hashable]] = field(default_factory=list)
    n_without_trials: int = 0  # of a response of successes and failures

    @property
    def n_used(self) -> int:
        return self.n_selected - self.n_weightless - self.n_without_trials - self.n_missing

    def check_enough(self) -> None:
        if self.n_used >= MIN_ROWS:
            return
        self.warn_undefined()
        empty = [name for name, number in self.missing.items() if number == self.n_selected]
        if empty:
            raise DataError(
                f"No rows are left, because {listing(empty)} is empty in every row. Leave it out, "
                "for instance with data.dropna(axis=1, how='all'). If the file's lines end in a "
                "separator, read it with index_col=False."
            )
        causes = [f"The data have {counted(self.n_given, 'row')}"]
        if self.n_selected != self.n_given:
            causes.append(f"subset keeps {self.n_selected}")
        if self.n_weightless:
            causes.append(f"the weight is zero in {self.n_weightless}")
        if self.n_without_trials:
            causes.append(f"there are no trials in {self.n_without_trials}")
        if self.n_missing:
            causes.append(f"values are missing in {self.n_missing}: {self._worst_columns()}")
        raise DataError(
            f"A fit needs at least {MIN_ROWS} rows, but has {self.n_used or 'no rows left'}. "
            f"{'; '.join(causes)}. Add rows, or leave fewer out."
        )

    def warn_undefined(self) -> list[Note]:
        """Warn of each undefined term, and return a note on each."""
        notes = []
        for term, n_rows, first in self.undefined:
            text = f"{show(term)} is undefined (NaN) in {counted(n_rows, 'row')}, left out."
            notes.append(ordinary("undefined", text))
            _warn(f"{text} Check the term, first in row {show(first)}.")
        return notes

    def report(self, notes: list[Note], frame: pd.DataFrame | None = None) -> list[Note]:
        """Return the notes on the lost rows and then `notes`, in ASCII. Warn if most are lost."""
        if self.n_missing > self.n_used:
            self._warn_most_lost(frame)
        lost = []
        if self.n_missing > _LARGE_SHARE * self.n_selected:
            share = f"{self.n_missing / self.n_selected:.0%}"
            text = f"Missing values cost {share} of the rows: {self._worst_columns()}."
            lost.append(serious("rows lost", text))
        for count, kind in (
            (self.n_without_trials, "with no trials"),
            (self.n_weightless, "of weight 0"),
        ):
            if count:
                lost.append(ordinary("left out", f"Left out {counted(count, 'row')} {kind}."))
        return [
            note._replace(text=note.text.encode("ascii", "backslashreplace").decode())
            for note in lost + notes
        ]

    def _warn_most_lost(self, frame: pd.DataFrame | None) -> None:
        dtypes = {} if frame is None else frame.dtypes.to_dict()
        worst = sorted(self.missing, key=lambda name: -self.missing[name])
        if any(term == worst[0] for term, _, _ in self.undefined):
            return  # it has a warning of its own
        message = (
            f"Missing values leave only {self.n_used} of the {self.n_selected} rows. They are in "
            f"{self._worst_columns()}. Fill them in, or leave those columns out."
        )
        if text := [name for name in worst if name in dtypes and dtypes[name].kind in "OU"]:
            message += (
                f" If 'None' or 'NA' is a level of the text in {listing(text, 3)}, read the file "
                "with keep_default_na=False."
            )
        _warn(message)

    def _worst_columns(self) -> str:
        worst = sorted(self.missing.items(), key=lambda item: -item[1])
        return listing(worst, 3, lambda item: f"{show(item[0])} ({item[1]})")


class RowFilter:
    """Marks in `keep` the selected rows that have a weight and all their values."""

    def __init__(
        self,
        selection: RowSelection,
        weights: Any,
        missing: str,
        offsets: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(missing, str) or missing not in ("raise", "drop"):
            raise OptionError(
                f"missing={show(missing)} is not valid. {_suggest(missing, ['raise', 'drop'])}"
            )
        self.selection, self.missing = selection, missing
        self.keep = np.ones(len(selection), dtype=bool)
        self.counts = RowCounts(selection.n, len(self.keep))
        self.weights = None if weights is None else _read_weights(weights, selection)
        if self.weights is not None:
            self.keep = self.weights != 0
            self.counts.n_weightless = len(self.keep) - int(self.keep.sum())
            self.drop(np.isnan(self.weights), "weights")
        for what, values in (offsets or {}).items():
            if isinstance(values, str) or pd.api.types.is_list_like(values):
                try:
                    absent = missing_rows(selection.match(values, what))
                except DataError:  # they may be for the rows that stay, and are matched then
                    continue
                self.drop(absent, values if isinstance(values, str) else what)

    def drop(self, absent: np.ndarray, name: Hashable) -> None:
        """Leave out the rows in which a column or term is missing."""
        if number := int(np.count_nonzero(absent)):
            self._drop(absent, {name: number})

    def drop_nan(self, X: np.ndarray, sums: np.ndarray, names: list[Hashable]) -> np.ndarray:
        """Leave out the rows where X has NaN, and return those where it has inf."""
        nan_rows, inf_rows, counts = locate_nonfinite(X, sums)
        self._drop(nan_rows, {names[j]: int(counts[j]) for j in np.flatnonzero(counts)})
        return inf_rows

    def _drop(self, absent: np.ndarray, by_name: dict[Hashable, int]) -> None:
        lost = absent & self.keep
        if self.missing == "raise" and lost.any():
            raise DataError(
                f"There are missing values (NaN) in {listing(list(by_name))}, first in row "
                f"{show(self.selection.label(int(lost.argmax())))}. Fill them in, or pass "
                "missing='drop' to leave those rows out."
            )
        self.keep &= ~absent
        self.counts.n_missing += int(np.count_nonzero(lost))
        self.counts.missing.update(by_name)


def _read_weights(weights: Any, rows: RowSelection) -> np.ndarray:
    given = rows.match(weights, "weights")
    if given.ndim == 2 and given.shape[1] != 1:
        raise DataError(f"weights has the shape {given.shape}. Give one value for each row.")
    numbers = np.array(read_numbers(given.ravel(), "weights"))
    wrong = (numbers < 0) | np.isinf(numbers)
    if wrong.any():
        i = int(wrong.argmax())
        raise DataError(
            f"weights must be finite and not negative, but row {show(rows.label(i))} has "
            f"{numbers[i]:g}. Correct it, or use 0 to leave the row out."
        )
    return numbers
