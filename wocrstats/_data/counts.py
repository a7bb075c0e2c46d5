"""A response of several columns: several responses, or a binomial's successes and failures."""

from collections.abc import Hashable, Sequence
from typing import TypeGuard

import numpy as np

from ..exceptions import DataError
from .columns import Labels, Values, as_zero_one
from .messages import listing, several_responses, show
from .misread import reject_typed_numbers
from .rows import RowFilter


def is_counts(y: Values) -> TypeGuard[np.ndarray]:
    return not isinstance(y, Labels) and y.shape[1:] == (2,)


def counts_name(names: Sequence[Hashable]) -> str:
    return " + ".join(map(str, names))


def stack_counts(
    columns: Sequence[Values], names: Sequence[Hashable], binary: bool = True
) -> np.ndarray:
    """Return the columns side by side. They are the successes and the failures if `binary`."""
    numbers = []
    for values, name in zip(map(as_zero_one, columns), names, strict=True):
        if isinstance(values, Labels):
            reject_typed_numbers(values, name)
            what = "Successes and failures" if binary else "The responses"
            remedy = "Give two counts, or one column of two labels" if binary else "Code it as such"
            raise DataError(
                f"{what} must be numbers, but {show(name)} has the {values.kind} values "
                f"{listing(values.levels)}. {remedy}."
            )
        if values.size != len(values):
            raise several_responses(str(name), values.shape[1])
        numbers.append(values.ravel())
    return np.array(numbers).T  # each column is contiguous


def drop_without_trials(counts: np.ndarray, rows: RowFilter) -> None:
    empty = rows.keep & (counts == 0).all(axis=1)
    rows.keep &= ~empty
    rows.counts.n_without_trials += int(empty.sum())


def proportions(counts: np.ndarray, name: str, rows: RowFilter) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of successes and the number of trials, in the rows in use."""
    counts = counts[rows.keep]
    if (wrong := (counts < 0) | np.isinf(counts)).any():
        i, j = np.argwhere(wrong)[0]
        raise DataError(
            f"The counts in {show(name)} must be finite and not negative, but row "
            f"{show(rows.selection.keep(rows.keep).label(i))} has {counts[i, j]:g} "
            f"{('successes', 'failures')[j]}. Correct it, or leave the row out."
        )
    trials = counts.sum(axis=1)
    return counts[:, 0] / trials, trials
