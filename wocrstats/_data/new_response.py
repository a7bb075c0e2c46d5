"""The response of new rows, read as the model read its own."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from .arrays import match_indexes, read_endog
from .columns import UNSEEN, Labels, Values, as_zero_one, read, take_rows
from .counts import is_counts, stack_counts
from .formula import Expression, Factor
from .frames import as_frame, check_unique, is_table
from .messages import listing, several_responses, show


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
            values = take_rows(values, match_indexes(index, exog.index))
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
