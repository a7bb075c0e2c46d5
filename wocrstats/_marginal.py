"""Marginal effects by variable: each moves in the data, and so through every term that uses it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ._checks import choice, flag, level, mapping
from ._data import Variable, variables_of
from ._fit.base import Fit
from ._fit.sample import as_index
from ._numeric import Array
from .exceptions import DataError, NotAvailableError, OptionError, _suggest

_STEP = 1e-5  # of a central difference, relative to the variable's size
_CENTRES: dict[str, Callable[..., Any]] = {"mean": np.mean, "median": np.median}
_PLACES = {
    "overall": "averaged equally over the rows",
    "zero": "at 0, and each factor's reference level",
}
_PLACES |= {name: f"at the variables' {name}s" for name in _CENTRES}


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """What ``results.get_margeff()`` returns, for r effects on the mean response.

    Attributes
    ----------
    margeff, margeff_se, pvalues : Series of shape (r,)
        The effects, their standard errors and their two-sided p-values. NaN where none exists.
    """

    margeff: pd.Series
    margeff_se: pd.Series
    pvalues: pd.Series
    _interval: Callable[[float], Array]
    _title: str
    _notes: list[str]

    @property
    def tvalues(self) -> pd.Series:
        """`margeff` over `margeff_se`, (r,)."""
        return self.margeff / self.margeff_se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects' confidence intervals, (r, 2)."""
        return pd.DataFrame(self._interval(level(alpha)), self.margeff.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return all of these (r, 6), under statsmodels' column names."""
        parts = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.concat(parts, axis=1).set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Any:
        """Tabulate the effects. The table has ``as_html``, ``as_latex`` and ``as_csv``."""
        from ._report.summary import effects_summary  # statsmodels is slow to import

        return effects_summary(self.summary_frame(alpha), alpha, self._title, self._notes)

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass
class _Effects:
    """Each method returns an effect, followed by its derivative (1 + p,) by the coefficients."""

    fit: Fit
    link: Any  # None in a linear model
    frame: pd.DataFrame
    offset: Array
    at: str
    base: Array = field(init=False)

    def __post_init__(self) -> None:
        spectrum = self.fit.estimates().spectrum
        self.params = spectrum.with_intercept(spectrum.slopes(spectrum.gamma))
        self.base = self.rows()
        if self.at != "overall":
            self.offset = np.atleast_1d(_CENTRES.get(self.at, np.mean)(self.offset))

    def rows(self, label: Hashable = None, values: Any = None) -> Array:
        """Return the design matrix, with one variable given other values."""
        frame, encoder = self.frame, self.fit.sample.encoder
        if values is not None:
            frame = frame.copy(deep=False)
            frame[label] = values
        X = encoder.transform(frame)[0]
        X = np.hstack([np.ones((len(X), int(encoder.has_intercept))), X])
        return X if self.at == "overall" else _CENTRES.get(self.at, np.mean)(X, axis=0)[None]

    def _mean(self, X: Array) -> Array:
        if self.link is None:
            return np.append(np.nan, X.mean(axis=0))
        eta = X @ self.params + self.offset
        return np.append(self.link.inverse(eta).mean(), self.link.inverse_deriv(eta) @ X / len(X))

    def change(self, label: Hashable, value: Any, reference: Any) -> Array:
        return self._mean(self.rows(label, value)) - self._mean(self.rows(label, reference))

    def slope(self, variable: Variable, values: Array) -> Array:
        """`values` (n,) are the variable's in the data. No step goes beyond them."""
        if variable.column is not None:
            columns = np.array([variable.column + self.fit.sample.encoder.has_intercept])
            moves = np.ones((len(self.base), 1))
        else:
            x, spread = self.frame[variable.label].to_numpy(float), values.std() or 1.0
            step = _STEP * np.where(x == 0, spread, np.clip(np.abs(x), 1e-4 * spread, spread))
            up, down = x + step, x - step
            if np.ptp(seen := np.append(values, x)) > 0:
                up, down = np.minimum(up, seen.max()), np.maximum(down, seen.min())
            moves = self.rows(variable.label, up) - self.rows(variable.label, down)
            columns = np.flatnonzero(moves.any(axis=0))
            moves = moves[:, columns] / (up - down)[: len(moves), None]
        gradient = np.zeros(len(self.params))
        if self.link is None:
            gradient[columns] = moves.mean(axis=0)
            return np.append(np.nan, gradient)
        eta, change = self.base @ self.params + self.offset, moves @ self.params[columns]
        first, second = self.link.inverse_deriv(eta), self.link.inverse_deriv2(eta)
        gradient = (second * change) @ self.base
        gradient[columns] += first @ moves
        return np.append(first @ change, gradient) / len(eta)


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
    effects: _Effects, variables: list[Variable], data: pd.DataFrame, dummy: bool
) -> Iterator[tuple[Hashable, Array]]:
    for variable in variables:
        label = variable.label
        if variable.levels is not None:
            reference, *others = variable.levels
            for value in others:
                yield f"{label}[T.{value}]", effects.change(label, value, reference)
        elif variable.has_steps:
            yield label, np.append(np.nan, np.zeros(len(effects.params)))
        elif dummy and data[label].isin([0, 1]).all():
            yield label, effects.change(label, 1, 0)
        else:
            yield label, effects.slope(variable, data[label].to_numpy(float))


def _placed(
    data: pd.DataFrame, variables: list[Variable], at: str, atexog: Mapping[Any, Any]
) -> pd.DataFrame:
    frame = data.copy()
    for variable in variables if at != "overall" else ():
        if variable.levels is None and not variable.has_steps:
            frame[variable.label] = 0.0 if at == "zero" else _CENTRES[at](data[variable.label])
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
    fit: Fit, link: Any, offset: Any, at: str, dummy: bool, atexog: Any, terms: Any, data: Any
) -> MarginalEffects:
    """`offset` gives that of the rows, and `link` is None in a linear model."""
    at, estimates = choice(at, "at", tuple(_PLACES)), fit.estimates()
    if estimates.name == "mse" or (link is not None and estimates.name == "mixed"):
        raise NotAvailableError(
            "Marginal effects need debiased estimates that belong to one fit, and those of "
            f"inference={estimates.name!r} do not here. Use fewer predictors, or coef_table()."
        )
    rows, atexog = _rows_for(fit, data), mapping(atexog, "atexog")
    variables = [_by_values(x, rows[x.label]) for x in variables_of(fit.sample.encoder)]
    frame = _placed(rows, variables, at, atexog)
    effects = _Effects(fit, link, frame, offset(data), at)
    if rows.isna().any(axis=None) or np.isnan(effects.base).any():
        raise DataError("A row has a missing value, or a term is undefined there. Drop such rows.")
    if terms is not None:
        by_label = {variable.label: variable for variable in variables}
        for term in (terms := [terms] if isinstance(terms, str) else list(terms)):
            if term not in by_label:
                raise OptionError(
                    f"terms has {term!r}, which is no variable. {_suggest(term, list(by_label))}"
                )
        variables = [by_label[term] for term in terms]
    if not (found := dict(_each(effects, variables, rows, flag(dummy, "dummy")))):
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
    if np.isnan(pvalues).any():
        notes.append("An effect is n/a if it has no test, or is that of a step or a date.")
    series = (pd.Series(x, index) for x in (values, errors, pvalues))
    title = f"Marginal effects on {fit.sample.encoder.response_name}"
    return MarginalEffects(next(series), next(series), next(series), interval, title, notes)
