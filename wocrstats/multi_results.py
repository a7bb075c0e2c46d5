"""The results for several responses."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ._base_results import Saved
from ._data import is_dask
from ._fit.sample import unseen_rule
from ._storage import State, fit_from_state, fit_to_state, pack, unpack
from .exceptions import _suggest
from .results import WOCRResults
from .validation import MultiValidationResults, each_by_folds

__all__ = ["MultiWOCRResults"]


def _by_response(name: str, doc: str) -> Any:
    return property(lambda self: pd.Series(self._each(name), self.keys(), name=name), doc=doc)


def _in_columns(name: str, doc: str) -> Any:
    return property(lambda self: pd.concat(self._each(name), axis=1, keys=self.keys()), doc=doc)


def _in_rows(name: str, doc: str) -> Any:
    return property(lambda self: pd.DataFrame(self._each(name), self.keys()), doc=doc)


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
    of that response alone to the same rows: those that have every response.

    Attributes
    ----------
    model : WOCR
        The model that was fitted.
    """

    def __init__(self, model: Any, results: list[WOCRResults]) -> None:
        self.model, self._results = model, results

    def keys(self) -> list[str]:
        """Return the responses' names."""
        return [results.model.endog_names for results in self._results]

    def items(self) -> list[tuple[str, WOCRResults]]:
        """Return each response's name and results."""
        return list(zip(self.keys(), self._results, strict=True))

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, response: str | int) -> WOCRResults:
        names = self.keys()
        if str(response) in names:
            return self._results[names.index(str(response))]
        if isinstance(response, int | np.integer) and -len(names) <= response < len(names):
            return self._results[response]
        raise KeyError(f"There is no response {response!r}. {_suggest(response, names)}")

    def _each(self, name: str) -> list[Any]:
        return [getattr(results, name) for results in self._results]

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._results[0].nobs

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each response, (1 + p, r)."""
        values = np.column_stack([results._fit.coefficients for results in self._results])
        return pd.DataFrame(values, self.model._sample.coefficient_index, self.keys())

    params_debiased = _in_columns("params_debiased", "The estimates that are tested, (1 + p, r).")
    bse = _in_columns("bse", "The standard errors of `params_debiased`, (1 + p, r).")
    pvalues = _in_columns("pvalues", "Their two-sided p-values, (1 + p, r).")
    tuning_params = _in_rows("tuning_params", "A row for each response, (r, parameters).")
    tuning_bse = _in_rows("tuning_bse", "Its standard errors, (r, parameters).")
    edf = _by_response("edf", "The effective degrees of freedom, (r,).")
    notes = _by_response("notes", "Each response's list of notes, (r,).")
    rsquared = _by_response("rsquared", "R-squared, (r,).")

    def _side_by_side(self, values: Callable[[WOCRResults], Any]) -> Any:
        columns = [values(results) for results in self._results]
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
        if not isinstance(exog, pd.DataFrame):
            return self._side_by_side(lambda results: results.predict(exog, unseen=unseen))
        pieces, index = self.model._sample.encoder.read_in_pieces(exog, unseen_rule(unseen))
        fits = [results._fit for results in self._results]  # they share the one encoding
        found = [[fit.spectrum.predict(rows.X, fit.slopes) for fit in fits] for rows in pieces]
        return pd.DataFrame(np.hstack(found).T, index, self.keys())

    def validate(
        self,
        data: Any = None,
        cv_folds: Any = 10,
        cv_groups: Any = None,
        repeats: int = 1,
        seed: int = 0,
    ) -> MultiValidationResults:
        """Validate every response that varies, on the same folds; see `WOCRResults.validate`."""
        if data is None:
            procedures = [results._procedure() for results in self._results]
            return each_by_folds(
                self.model._sample,
                procedures,
                cv_folds=cv_folds,
                cv_groups=cv_groups,
                repeats=repeats,
                seed=seed,
            )
        return MultiValidationResults(
            {
                name: results.validate(_of_response(data, name, j), cv_folds, cv_groups, repeats)
                for j, (name, results) in enumerate(self.items())
            }
        )

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Any:
        """Summarise the tuning and the fit, in a line for each response.

        Parameters
        ----------
        alpha, title
            As in `WOCRResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from ._report.summary import multi_summary  # statsmodels is slow to import

        return multi_summary(self._results, alpha, title)

    def remove_data(self) -> None:
        """Drop the training rows; see `WOCRResults.remove_data`."""
        self._results = [copy.copy(results) for results in self._results]
        for results in self._results:
            results.remove_data()
        sample = self.model._sample.without_rows()
        sample.cache.by_response = [results._fit.sample for results in self._results]
        self.model = self.model._with_sample(sample)

    def __getstate__(self) -> State:
        fits = [fit_to_state(results._fit) for results in self._results]
        return {**pack({"fits": fits}), "model": self.model}

    def __setstate__(self, packed: State) -> None:
        saved = unpack(packed)
        self.model = model = saved["model"]
        self._results = [
            WOCRResults(
                model._with_sample(sample),
                fit_from_state(state | {"format": saved["format"]}, sample, model._variant),
            )
            for state, sample in zip(saved["fits"], model._sample.each_response(), strict=True)
        ]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.model.variant}: {len(self)} responses>"
