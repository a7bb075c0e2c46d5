"""Average marginal effects: a variable is changed in the data, and so in all of its terms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from .._checks import choice, flag, mapping
from .._data import Variable, variables_of, with_response
from .._fit.base import Fit
from .._glm.irls import mean_of
from .._glm.offsets import on_link_scale
from .._numeric import Array
from .._sample.sample import as_index
from ..exceptions import DataError, NotAvailableError, OptionError, _suggest

_STEP = 1e-5  # of a central difference, relative to the variable's size
_ROUGH = 0.01  # a quotient that changes by this share, at four times the step, is no derivative
_PLACES = {
    "overall": "averaged over the rows",
    "mean": "at the variables' means",
    "median": "at the variables' medians",
    "zero": "at 0, and each factor's reference level",
}


class RowOffsets(NamedTuple):
    """What is added to the rows' linear predictors."""

    total: Array = np.zeros(1)  # (n,)
    columns: Mapping[str, str] = {}  # the names of the "offset" and the "exposure", if any

    def moved(self, before: pd.DataFrame, after: pd.DataFrame) -> Array:
        """Return the total (n,), once any variable that is a part of it has other values."""
        total = self.total + np.zeros(len(after))
        for what, name in self.columns.items():
            if name in after and not after[name].equals(before[name]):
                old, new = (
                    on_link_scale(x[name].to_numpy(), what, len(x)) for x in (before, after)
                )
                total += new - old
        return total


def _centre(at: str, values: Array, weights: Array) -> Array:
    """Return the columns' means or medians, as if each row stood as often as its weight."""
    if at != "median":
        return np.average(values, axis=0, weights=weights)
    order = np.argsort(values, axis=0)
    shares, ordered = np.cumsum(weights[order], axis=0), np.take_along_axis(values, order, 0)
    middle = (np.argmax(shares > shares[-1] * half, axis=0) for half in (0.5 - 1e-12, 0.5 + 1e-12))
    return np.take_along_axis(ordered, np.array([*middle]), 0).mean(axis=0)


@dataclass
class _Effects:
    """Each method returns an effect, followed by its derivative (1 + p,) by the coefficients."""

    fit: Fit
    link: Any  # None in a linear model
    data: pd.DataFrame  # the rows as they are
    frame: pd.DataFrame  # and as `at` and `atexog` place them
    weights: Array  # (n,)
    offsets: RowOffsets
    at: str

    def __post_init__(self) -> None:
        spectrum = self.fit.estimates().spectrum
        # The offset is the last column of `rows`, and its coefficient is 1.
        self.params = np.append(spectrum.with_intercept(spectrum.slopes(spectrum.gamma)), 1.0)
        self.shares = self.weights / self.weights.sum() if self.at == "overall" else np.ones(1)
        self.base = self.rows()

    def rows(self, label: Hashable = None, values: Any = None) -> Array:
        """Return the design matrix and the offset, with one variable given other values."""
        frame, encoder = self.frame, self.fit.sample.encoder
        if values is not None:
            frame = frame.copy(deep=False)
            frame[label] = values
        ones, X = np.ones((len(frame), int(encoder.has_intercept))), encoder.transform(frame)[0]
        X = np.column_stack([ones, X, self.offsets.moved(self.data, frame)])
        return X if self.at == "overall" else _centre(self.at, X, self.weights)[None]

    def _bends(self, eta: Array) -> tuple[Array, Array]:
        """Return the mean's two derivatives by eta. Far in a link's tail statsmodels has 0 / 0."""
        if self.link is None:
            return np.ones(len(eta)), np.zeros(len(eta))
        with np.errstate(all="ignore"):
            first, second = self.link.inverse_deriv(eta), self.link.inverse_deriv2(eta)
        is_flat = np.isfinite(mean_of(self, eta)) & ~np.isfinite(first + second)
        return np.where(is_flat, 0.0, first), np.where(is_flat, 0.0, second)

    def _mean(self, X: Array) -> Array:
        eta = X @ self.params
        mean = eta if self.link is None else mean_of(self, eta)
        return np.append(self.shares @ mean, self.shares * self._bends(eta)[0] @ X[:, :-1])

    def change(self, label: Hashable, value: Any, reference: Any) -> Array:
        return self._mean(self.rows(label, value)) - self._mean(self.rows(label, reference))

    def _quotients(self, label: Hashable, size: float) -> Array:
        """Return the rows' central differences by a variable. No step goes beyond its values."""
        x, values = (rows[label].to_numpy(float) for rows in (self.frame, self.data))
        spread = values.std() or 1.0
        step = size * np.where(x == 0, spread, np.clip(np.abs(x), 1e-4 * spread, spread))
        up, down = x + step, x - step
        if np.ptp(seen := np.append(values, x)) > 0:
            up, down = np.minimum(up, seen.max()), np.maximum(down, seen.min())
        moves = self.rows(label, up) - self.rows(label, down)
        return moves / (up - down)[: len(moves), None]

    def slope(self, variable: Variable) -> Array:
        """It is NaN if a term jumps, or is infinitely steep, at a value that a row holds."""
        label, first = variable.label, int(self.fit.sample.encoder.has_intercept)
        if variable.column is not None and label not in self.offsets.columns.values():
            columns, moves = np.array([variable.column + first]), np.ones((len(self.base), 1))
        else:
            moves, longer = (self._quotients(label, size) for size in (_STEP, 4 * _STEP))
            # A column's usual slope is its SD over the variable's.
            usual = np.pad(self.fit.data_spectrum.basis.moments.sd, (first, 1))
            usual = usual / (self.data[label].to_numpy(float).std() or np.inf)
            if np.any(
                self.shares @ np.abs(moves - longer)
                > _ROUGH * (self.shares @ np.abs(moves) + usual)
            ):
                return np.append(np.nan, np.zeros(len(self.params) - 1))
            columns = np.flatnonzero(moves.any(axis=0))
            moves = moves[:, columns]
        rate, bend = (self.shares * x for x in self._bends(self.base @ self.params))
        change = moves @ self.params[columns]
        gradient = (bend * change) @ self.base
        gradient[columns] += rate @ moves
        return np.append(rate @ change, gradient[:-1])


def _weights_for(fit: Fit, data: Any, count: int) -> Array:
    if data is None:
        return np.concatenate([piece.root_weights**2 for piece in fit.sample.pieces("the weights")])
    with suppress(DataError):  # new rows need not hold the response
        if (trials := with_response(fit.sample.encoder.response, data, True)[1]) is not None:
            return np.nan_to_num(trials)
    return np.ones(count)


def _rows_for(fit: Fit, data: Any) -> pd.DataFrame:
    encoder, sample = fit.sample.encoder, fit.sample
    labels = encoder.inputs.labels
    if data is not None:
        return encoder.inputs.as_frame(encoder.inputs.table(data)[0])[labels].reset_index(drop=True)
    if sample.in_memory and not encoder.layout.blocks:
        return pd.DataFrame(sample.block("marginal effects").X, columns=as_index(encoder.names))
    if sample.aligner is None:
        raise NotAvailableError(
            "Marginal effects need the data's own columns, which a loaded or Dask fit lacks. "
            "Pass the rows to average over as data=."
        )
    return pd.DataFrame(
        {label: sample.align(label, str(label)) for label in labels}
    ).infer_objects()


def _by_values(variable: Variable, values: pd.Series) -> Variable:
    """Text is a factor, whatever its terms make of it. A date has no slope."""
    if variable.levels is not None or values.dtype.kind in "iuf":
        return variable
    if values.dtype.kind in "mM":
        return variable._replace(has_steps=True)
    return variable._replace(levels=sorted(values.dropna().unique(), key=str))


def _each(
    effects: _Effects, variables: list[Variable], dummy: bool
) -> Iterator[tuple[Hashable, Array]]:
    for variable in variables:
        label = variable.label
        if variable.levels is not None:
            reference, *others = variable.levels
            for value in others:
                yield f"{label}[T.{value}]", effects.change(label, value, reference)
        elif variable.has_steps:
            yield label, np.append(np.nan, np.zeros(len(effects.params) - 1))
        elif dummy and effects.data[label].isin([0, 1]).all():
            yield label, effects.change(label, 1, 0)
        else:
            yield label, effects.slope(variable)


def _placed(
    data: pd.DataFrame,
    weights: Array,
    variables: list[Variable],
    at: str,
    atexog: Mapping[Any, Any],
) -> pd.DataFrame:
    frame = data.copy()
    for variable in variables if at != "overall" else ():
        if variable.levels is None and not variable.has_steps:
            values = data[variable.label].to_numpy(float)
            frame[variable.label] = 0.0 if at == "zero" else _centre(at, values, weights)
        elif variable.levels is not None and at == "zero":
            frame[variable.label] = variable.levels[0]
    for label, value in atexog.items():
        if label not in frame.columns:
            raise OptionError(
                f"atexog has {label!r}, which is no variable. {_suggest(label, list(frame))}"
            )
        if np.ndim(value):
            raise OptionError(f"atexog[{label!r}] must be one value. Call it again for each.")
        frame[label] = value
    return frame


def _delta_interval(values: Array, errors: Array, df: Array | float, alpha: float) -> Array:
    return values[:, None] + np.outer(stdtrit(df, 1 - alpha / 2) * errors, [-1, 1])


def marginal_effects(
    fit: Fit,
    link: Any,
    offsets: RowOffsets,
    at: str,
    dummy: bool,
    atexog: Any,
    terms: Any,
    data: Any,
) -> tuple[pd.Series, pd.Series, pd.Series, Callable[[float], Array], str, list[str]]:
    """Return the effects, their errors, p-values and intervals, and the table's title and notes.

    `link` is None in a linear model.
    """
    at, estimates = choice(at, "at", tuple(_PLACES)), fit.estimates()
    if estimates.name in ("mse", "gls") or (link is not None and estimates.name == "mixed"):
        raise NotAvailableError(
            "Marginal effects need debiased estimates that belong to one fit, and those of "
            f"inference={estimates.name!r} do not here. Use fewer predictors, or coef_table()."
        )
    rows, atexog = _rows_for(fit, data), mapping(atexog, "atexog")
    variables = [_by_values(x, rows[x.label]) for x in variables_of(fit.sample.encoder)]
    if not (weights := _weights_for(fit, data, len(rows))).any():
        raise DataError("data has no rows, or no trials, to average over. Give some.")
    effects = None
    if not rows.isna().any(axis=None):
        frame = _placed(rows, weights, variables, at, atexog)
        effects = _Effects(fit, link, rows, frame, weights, offsets, at)
    if effects is None or np.isnan(effects.base).any():
        raise DataError("A row has a missing value, or a term is undefined there. Drop such rows.")
    if terms is not None:
        by_label = {variable.label: variable for variable in variables}
        for term in (terms := [terms] if isinstance(terms, str) else list(terms)):
            if term not in by_label:
                raise OptionError(
                    f"terms has {term!r}, which is no variable. {_suggest(term, list(by_label))}"
                )
        variables = [by_label[term] for term in terms]
    if not (found := dict(_each(effects, variables, flag(dummy, "dummy")))):
        raise OptionError("terms selects nothing. Name a variable, or leave it out.")
    table = np.array(list(found.values()))
    gradient = table[:, 1:] * estimates.spectrum.coefficient_map.any(axis=1)
    errors, df = estimates.errors(gradient), estimates.df_of(gradient)
    if link is None:
        values, pvalues = estimates.values(gradient), estimates.pvalues(gradient)
        interval = partial(estimates.interval, rows=gradient)
    else:
        values = table[:, 0] + 0 * estimates.values(gradient)
        pvalues = 2 * stdtr(df, -np.abs(values / errors))
        interval = partial(_delta_interval, values, errors, df)
    values, index = np.where(gradient.any(axis=1), values, np.nan), as_index(list(found))
    held = "".join(f", with {label} = {value}" for label, value in atexog.items())
    notes = [
        f"The effects are {_PLACES[at]}{held}. They are of the debiased estimate, by "
        f"{estimates.label}. A level's effect is the change from the reference level."
    ]
    if np.ptp(weights) and at != "zero":
        notes.append("Each row counts by its weight, or its trials.")
    if np.isnan(pvalues).any():
        notes.append(
            "An effect is n/a if it has no test or no slope: that of a date, a step, or a root at "
            "0. Compare predictions at two values instead."
        )
    series = (pd.Series(x, index) for x in (values, errors, pvalues))
    title = f"Marginal effects on {fit.sample.encoder.response_name}"
    return next(series), next(series), next(series), interval, title, notes
