"""The response, of a fit or of new rows: one column, several, or successes and failures."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from .._numeric import is_constant
from ..exceptions import DataError
from .columns import UNSEEN, Labels, Values, as_zero_one, read
from .formula import Expression, Factor
from .frames import as_array, as_frame, check_unique, infinite, is_table
from .messages import PROPORTIONS, listing, show
from .misread import reject_typed_numbers
from .rows import RowFilter


def read_endog(
    endog: Any, binary: bool = False, several: bool = False
) -> tuple[Values, Factor, pd.Index | None]:
    """Return the response's values, variable and index. A `binary` one may be two counts."""
    if isinstance(endog, str):
        raise DataError(
            f"endog must hold the response's values, not the text {show(endog)}. For a formula, "
            "use from_formula."
        )
    index = endog.index if isinstance(endog, pd.Series | pd.DataFrame) else None
    if is_table(endog):
        endog = as_frame(endog, "endog")
    elif not isinstance(endog, pd.Series | pd.Categorical):
        endog = as_array(endog, "endog")
    if endog.ndim == 0:
        raise DataError(f"endog must have a value for each row, but is {show(endog)}.")
    width = endog.shape[1] if endog.ndim == 2 else 1
    if (several and width > 1) or (binary and width == 2):
        if not isinstance(endog, pd.DataFrame):
            endog = pd.DataFrame(endog, columns=[f"y{j + 1}" for j in range(width)])
        names = list(map(str, endog.columns))
        check_unique(pd.Index(names if several else []))
        values = stack_counts([read(found, label) for label, found in endog.items()], names, binary)
        return values, Factor.joint([Factor(name, name) for name in names], several), index
    if width != 1:
        raise several_responses("endog", width)
    name = "y"
    if isinstance(endog, pd.DataFrame):
        name, endog = str(endog.columns[0]), endog.iloc[:, 0]
    elif isinstance(endog, pd.Series) and endog.name is not None:
        name = str(endog.name)
    elif endog.ndim == 2:
        endog = endog[:, 0]
    if isinstance(endog, np.ndarray) and endog.dtype.kind in "iuf":
        return endog.astype(np.float64, copy=False), Factor(name, name), None
    return read(endog, name), Factor(name, name), index


def match_indexes(endog: pd.Index, exog: pd.Index) -> np.ndarray:
    """Return where each row of exog is in endog."""
    if endog.is_unique and exog.is_unique and endog.nlevels == exog.nlevels:
        found = endog.get_indexer(exog)
        if (found >= 0).all():
            return found
    raise DataError(
        f"endog and exog have different indexes ({listing(endog, 3)} against {listing(exog, 3)}), "
        "so their rows cannot be matched. Give them the same index, or pass endog.to_numpy() to "
        "match by position."
    )


def learn_response(
    response: Factor, values: Values, binary: bool, rows: RowFilter, must_vary: bool = True
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a private copy of the response in the rows in use, and any trials. Record levels."""
    if response.parts:
        assert isinstance(values, np.ndarray)
        pairs = zip(response.parts, values.T, strict=True)
        return np.array([learn_response(*pair, False, rows, False)[0] for pair in pairs]).T, None
    name, values, trials = str(response.name), values if binary else as_zero_one(values), None
    if isinstance(values, Labels):
        labels = values[rows.keep].used()
        if not binary or len(labels.levels) > 2:
            reject_typed_numbers(labels, name)
            need = "have two levels or be numeric" if binary else "be numeric"
            model = "wocrstats.sklearn.WOCRClassifier"
            model = model if len(labels.levels) > 2 else "GLMWOCR with the Binomial family"
            remedy = f"If they are classes, use {model}."
            if labels.kind == "date":
                remedy = "Give a duration as a number, such as (end - start).dt.days."
            raise DataError(
                f"The response {show(name)} must {need}, but has the {labels.kind} values "
                f"{listing(labels.levels)}. {remedy}"
            )
        response.levels, y = labels.levels, labels.codes.astype(np.float64)
    elif is_counts(values):
        y, trials = _proportions(values, name, rows)
    else:
        y = values[rows.keep].ravel()
    if (wrong := np.isinf(y)).any():
        i = int(wrong.argmax())
        raise infinite(name, y[i], rows.selection.keep(rows.keep).label(i))
    if must_vary and is_constant(y):
        value = float(y[0]) if response.levels is None else response.levels[int(y[0])]
        raise DataError(
            f"The response {show(name)} is constant: it is {show(value)} in every row used, so "
            "there is nothing to fit. Check the column and the choice of rows."
        )
    return y, trials


def _in_frame(response: Factor, frame: pd.DataFrame) -> Values:
    names = response.columns
    if names[0] not in frame and len(pair := str(response.name).split(" + ")) == 2:
        names = list(pair)  # successes and failures
    if absent := [name for name in names if name not in frame]:
        raise DataError(
            f"The new data lack the response's column {listing(absent)}. Add it, or pass a pair "
            "(endog, exog)."
        )
    check_unique(frame.columns[frame.columns.isin(names)])
    if isinstance(response.source, Expression):
        return response.source.evaluate({name: frame[name] for name in names}).values
    columns = [read(frame[name], name) for name in names]
    return columns[0] if len(columns) == 1 else stack_counts(columns, names)


def with_response(
    response: Factor, data: Any, is_binomial: bool
) -> tuple[np.ndarray, np.ndarray | None, Any]:
    """Return the response (k,), NaN where it is missing, any trials (k,), and the predictors.

    `data` is a table that holds them all, or a pair (endog, exog). Only a binomial response may be
    two columns, of successes and failures.
    """
    if isinstance(data, tuple) and len(data) == 2:
        (values, _, index), exog = read_endog(data[0], is_binomial), data[1]
        if index is not None and isinstance(exog, pd.DataFrame) and not index.equals(exog.index):
            values = values[match_indexes(index, exog.index)]
    elif is_table(data):
        values = _in_frame(response, exog := as_frame(data, "data"))
    else:
        raise DataError(
            "data must be a DataFrame with the response, or a pair (endog, exog). "
            "To choose the folds, pass cv_folds= by name."
        )
    if response.levels is not None and isinstance(values, Labels):
        if UNSEEN in (codes := values.codes_in(response.levels)):
            raise DataError(f"The new response has other values than {listing(response.levels)}.")
        return np.where(codes < 0, np.nan, codes), None, exog
    if isinstance(values := as_zero_one(values), Labels):
        raise DataError(f"The response {show(response.name)} must be numeric in the new data too.")
    if not (is_binomial and is_counts(values)):
        if values.size != len(values):
            raise several_responses(str(response.name), values.shape[1])
        return values.ravel(), None, exog
    trials = values.sum(axis=1)
    return values[:, 0] / np.where(trials > 0, trials, np.nan), trials, exog


def several_responses(name: str, width: int) -> DataError:
    return DataError(
        f"The response {show(name)} has {width} columns, but must have one. "
        + (f"{PROPORTIONS} Otherwise fit" if width == 2 else "Fit")
        + " several responses with WOCR, and check that the response comes before the predictors."
    )


def is_counts(y: Values) -> TypeGuard[np.ndarray]:
    return not isinstance(y, Labels) and y.shape[1:] == (2,)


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


def _proportions(counts: np.ndarray, name: str, rows: RowFilter) -> tuple[np.ndarray, np.ndarray]:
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
