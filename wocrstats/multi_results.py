"""The results for several responses."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._base_results import Saved
from ._checks import level
from ._data import beyond_the_data, is_dask
from ._fit.several import ResponseFits
from ._numeric import Array
from ._postfit.prediction import PredictionResults
from ._postfit.validate.refits import folds_for
from ._progress import tracker
from ._storage.records import State, pack, unpack
from ._storage.state import several_from_state, several_to_state
from .exceptions import NotAvailableError, _suggest
from .results import WOCRResults
from .validation import MultiValidationResults, each_by_folds, wants_imputing

__all__ = ["MultiWOCRResults"]


def _in_columns(name: str, doc: str) -> Any:
    return property(lambda self: pd.concat(self._each(name), axis=1, keys=self.keys()), doc=doc)


class MultiPredictionResults(dict[str, PredictionResults]):
    """Each response's `PredictionResults` by name, and their arrays side by side."""

    def _stacked(self, values: Callable[[PredictionResults], Array]) -> Array:
        return np.stack([values(each) for each in self.values()], axis=1)

    @property
    def predicted_mean(self) -> Array:
        """The predictions, (k, r)."""
        return self._stacked(lambda each: each.predicted_mean)

    @property
    def se_mean(self) -> Array:
        """Their errors as estimates of the mean, (k, r)."""
        return self._stacked(lambda each: each.se_mean)

    @property
    def se_obs(self) -> Array:
        """Their errors as forecasts of one new observation, (k, r)."""
        return self._stacked(lambda each: each.se_obs)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return intervals (k, r, 2) for the means, or with ``obs=True`` for new observations."""
        return self._stacked(lambda each: each.conf_int(obs, alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both intervals, under columns of (response, quantity)."""
        return pd.concat({name: each.summary_frame(alpha) for name, each in self.items()}, axis=1)


def _of_response(data: Any, name: str, position: int) -> Any:
    """Leave one response in a pair (endog, exog): by its name, if the columns have it."""
    if not isinstance(data, tuple):
        return data
    table = pd.DataFrame(data[0]).rename(columns=str)
    column = table[name] if name in table else table.iloc[:, position]
    return column if isinstance(data[0], pd.DataFrame) else column.to_numpy(), *data[1:]


class MultiWOCRResults(Saved):
    """What `WOCR.fit` returns for r responses. Each is tuned for itself, on one decomposition.

    ``results["fat"]`` or ``results[0]`` is one response's whole `WOCRResults`. It equals the fit
    of that response alone to the same rows: those that have every response. With over 10
    responses, random folds are those of the first.

    Attributes
    ----------
    model : WOCR
        The model that was fitted.
    """

    def __init__(self, model: Any, fits: ResponseFits) -> None:
        self.model, self._fits = model, fits
        self._asked_for: dict[int, WOCRResults] = {}

    def keys(self) -> list[str]:
        """Return the responses' names."""
        return [str(part.name) for part in self.model._sample.encoder.response.parts]

    def items(self) -> list[tuple[str, WOCRResults]]:
        """Return each response's name and results."""
        return [(name, self._kept(j)) for j, name in enumerate(self.keys())]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, response: str | int) -> WOCRResults:
        names = self.keys()
        if str(response) in names:
            return self._kept(names.index(str(response)))
        if isinstance(response, int | np.integer) and -len(names) <= response < len(names):
            return self._kept(int(response) % len(names))
        raise KeyError(f"There is no response {response!r}. {_suggest(response, names)}")

    def _kept(self, j: int) -> WOCRResults:
        return self._asked_for.get(j) or self._asked_for.setdefault(j, self._made(j))

    def _made(self, j: int) -> WOCRResults:
        fit = self._fits[j]
        return WOCRResults(self.model._with_sample(fit.sample), fit)

    def _in_turn(self, label: str) -> Iterator[WOCRResults]:
        """Yield each response's results without keeping them, since each can grow large."""
        return map(self._made, tracker(label)(range(len(self))))

    def _each(self, name: str) -> list[Any]:
        return [getattr(results, name) for results in self._in_turn(name)]

    def _by_response(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self.keys(), name=name, copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._fits[0].spectrum.nobs

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each response, (1 + p, r)."""
        values = self._fits.arrays.coefficients.T
        return pd.DataFrame(values, self.model._sample.coefficient_index, self.keys(), copy=True)

    params_debiased = _in_columns("params_debiased", "The estimates that are tested, (1 + p, r).")
    bse = _in_columns("bse", "The standard errors of `params_debiased`, (1 + p, r).")
    pvalues = _in_columns("pvalues", "Their two-sided p-values, (1 + p, r).")

    @property
    def tuning_params(self) -> pd.DataFrame:
        """A row for each response, (r, parameters)."""
        names = self._fits[0].tuning_names
        return pd.DataFrame(self._fits.arrays.tuning_params, self.keys(), names, copy=True)

    @property
    def tuning_bse(self) -> pd.DataFrame:
        """Its standard errors, (r, parameters)."""
        self._fits.measure_together()
        return pd.DataFrame(self._each("tuning_bse"), self.keys())

    def tuning_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each response's intervals for its tuning; see `WOCRResults.tuning_conf_int`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame of shape (r, 2 * parameters)
            The columns are ``lower`` and ``upper``, under each parameter's name if there are
            several. NaN for a response whose tuning has no interval.
        """
        alpha, names = level(alpha), self._fits[0].tuning_names
        self._fits.measure_together()
        ends = np.full((len(self), len(names), 2), np.nan)
        for j, fit in enumerate(self._fits.each("intervals")):
            with suppress(NotAvailableError):
                ends[j] = fit.intervals("score", alpha).params
        columns = pd.MultiIndex.from_product([names, ["lower", "upper"]])
        columns = columns.droplevel(0) if len(names) == 1 else columns
        return pd.DataFrame(ends.reshape(len(self), -1), self.keys(), columns)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom, (r,)."""
        return self._by_response(self._fits.arrays.edf, "edf")

    @property
    def notes(self) -> pd.Series:
        """Each response's list of notes, (r,)."""
        self._fits.measure_together()
        return self._by_response(self._each("notes"), "notes")

    @property
    def rsquared(self) -> pd.Series:
        """R-squared, (r,)."""
        return self._by_response(self._fits.arrays.rsquared, "rsquared")

    @property
    def rsquared_held_out(self) -> pd.Series:
        """R-squared on held-out rows at the chosen tuning, (r,).

        They are those of the folds under ``criterion="cv"``, and otherwise each row in turn. NaN
        where that needs refits, as for PLS by a formula. It flatters a little, since the tuning
        saw those rows; `validate` does not.
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            found = 1 - self._fits.held_out * self.nobs / self._fits.arrays.tss
        return self._by_response(found, "rsquared_held_out")

    def _side_by_side(self, values: Callable[[WOCRResults], Any]) -> Any:
        columns = [values(results) for results in self._in_turn("predictions")]
        if is_dask(columns[0]):
            from ._data.dask import side_by_side

            return side_by_side(columns, self.keys())
        table = np.column_stack(columns)
        if not isinstance(columns[0], pd.Series):
            return table
        return pd.DataFrame(table, columns[0].index, self.keys())

    @property
    def fittedvalues(self) -> Any:
        """The fit at each training row, (nobs, r)."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The responses less `fittedvalues`, (nobs, r)."""
        return self._side_by_side(lambda results: results.resid)

    def predict(self, exog: Any = None, *, unseen: str = "raise") -> Any:
        """Predict every response.

        Parameters
        ----------
        exog, unseen
            As in `WOCRResults.predict`.

        Returns
        -------
        DataFrame or ndarray of shape (k, r)
            Dask input gives a lazy Dask collection.
        """
        sample, coefficients = self.model._sample, self._fits.arrays.coefficients
        if is_dask(exog) or (exog is None and not sample.in_memory):
            return self._side_by_side(lambda results: results.predict(exog, unseen=unseen))
        basis, levels = self._fits[0].spectrum.basis, self._fits.centers
        slopes = coefficients[:, -len(sample.encoder.names) :].T

        def means(X: Array) -> Array:
            found = (levels + basis.times(X, slopes)).T
            for own, row in zip(slopes.T, found, strict=True) if sample.group_columns else ():
                row += beyond_the_data(sample.encoder, X, own)[0]
            return found

        values, labels, _ = sample.evaluate(means, exog, unseen, False)
        return values.T if labels is None else pd.DataFrame(values.T, labels, self.keys())

    def get_prediction(
        self,
        exog: Any = None,
        *,
        weights: Any = None,
        kind: str = "auto",
        unseen: str = "raise",
        errors: str = "auto",
    ) -> MultiPredictionResults:
        """Predict every response that varies, with intervals; see `WOCRResults.get_prediction`."""
        options = {"weights": weights, "kind": kind, "unseen": unseen, "errors": errors}
        return MultiPredictionResults(
            (results.model.endog_names, results.get_prediction(exog, **options))
            for results in self._in_turn("predictions")
            if not results._fit.spectrum.is_constant
        )

    def validate(
        self,
        data: Any = None,
        cv_folds: Any = 10,
        cv_groups: Any = None,
        repeats: int = 1,
        seed: int = 0,
        *,
        impute: str | None = None,
    ) -> MultiValidationResults:
        """Validate every response that varies, on the same folds; see `WOCRResults.validate`."""
        whole, options = self, self._fits.options
        if wants_imputing(impute, data, self.model._sample):
            whole = self.model._with_gaps_filled(options)._fit_with(options, "nonrobust", None)
        if data is None:
            procedures = [results._procedure() for results in whole._in_turn("fits")]
            folds = folds_for(procedures[0], cv_folds, cv_groups, repeats, seed)
            return each_by_folds(whole.model._sample, procedures, folds, self._fits)
        return MultiValidationResults(
            {
                name: results.validate(_of_response(data, name, j), cv_folds, cv_groups, repeats)
                for j, (name, results) in enumerate(self.items())
            }
        )

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        slim: bool = False,
        max_rows: int | None = 50,
    ) -> Any:
        """Summarise the tuning and the fit, in a line for each response.

        Parameters
        ----------
        alpha, title
            As in `WOCRResults.summary`.
        slim : bool, default False
            Leave out the heading, and the intervals, which take most of the time.
        max_rows : int or None, default 50
            The most responses to show, from the first. None shows all.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from ._report.summary import SummaryOptions, multi_summary  # statsmodels is slow to import

        options = SummaryOptions(alpha, max_rows, title, slim=slim)
        shown = [self._made(j) for j in range(len(self))[: options.max_rows]]
        return multi_summary(shown, self.rsquared_held_out.to_numpy(), options)

    def remove_data(self) -> None:
        """Drop the training rows; see `WOCRResults.remove_data`."""
        self._fits, self._asked_for = self._fits.without_rows(), {}
        self.model = self.model._with_sample(self._fits.sample)

    def _with_names(self, names: list[Any]) -> MultiWOCRResults:
        sample = self._fits.sample.with_names(names)
        own = {j: replace(fit, sample=sample.response(j)) for j, fit in self._fits.own.items()}
        return MultiWOCRResults(
            self.model._with_sample(sample), replace(self._fits, sample=sample, own=own)
        )

    def __getstate__(self) -> State:
        return {**pack(several_to_state(self._fits)), "model": self.model}

    def __setstate__(self, packed: State) -> None:
        saved = unpack(packed)
        self.model, self._asked_for = saved["model"], {}
        self._fits = several_from_state(saved, self.model._sample, self.model._variant)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.model.variant}: {len(self)} responses>"
