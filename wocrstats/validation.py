"""How well a fitted model predicts: by cross-validation of the whole procedure, or on new data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._checks import choice
from ._data import counted, with_response
from ._fit.base import Fit
from ._numeric import Array
from ._postfit.terms import is_spectrum
from ._postfit.validate.metrics import Scored
from ._postfit.validate.procedures import Procedure
from ._postfit.validate.refits import Folds, Tally, fold_samples
from ._report.notes import NEAR_COPIES
from ._report.plots import validation_figure
from ._report.text import decimals, significant
from ._sample.sample import Sample
from .exceptions import DataError, NotAvailableError, OptionError, _suggest

__all__ = ["MultiValidationResults", "ValidationResults"]

_LABELS = {
    "rmse": "RMSE",
    "r2": "R-squared",
    "mae": "Mean absolute error",
    "bias": "Bias",
    "rpd": "RPD",
    "coverage": "95% intervals cover",
    "correlation": "Correlation",
    "auc": "AUC",
    "auc_within_folds": "AUC, within folds",
    "concordance": "Concordance",
    "brier": "Brier score",
    "log_loss": "Log loss",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
    "deviance": "Mean deviance",
}
_IN_UNITS = ("rmse", "mae", "bias", "deviance")


@dataclass(frozen=True, eq=False, repr=False)
class ValidationResults:
    """What ``results.validate()`` returns.

    Attributes
    ----------
    metrics : DataFrame of shape (metrics, 5)
        The columns are ``apparent``, on the training rows; ``validated``, on the held-out ones;
        ``lower`` and ``upper``, its 95% interval; and ``null``, the validated value of a model
        with only an intercept and any offset. ``auc`` pools the held-out predictions, unless a note
        says that the refits differ too much. It then equals ``auc_within_folds``, the folds' mean.
    predictions : DataFrame of shape (k, 3) or (k, 4)
        ``observed``; ``predicted``, without that row, averaged over the repeats; and ``spread``,
        the jackknife's standard error of the row's prediction. ``fold`` first held the row out.
    params_se : Series of shape (1 + p,) or None
        The jackknife's standard errors of the shrunk coefficients. None for new data or a kernel.
    n_folds : int
        In each repeat, or 0 for new data.
    notes : list of str
        Any cautions, and the reason for each validated figure that is NaN.
    """

    metrics: pd.DataFrame
    predictions: pd.DataFrame
    params_se: pd.Series | None
    n_folds: int
    notes: list[str]
    _name: str
    _method: str
    _weights: Array
    _is_of_spectra: bool = False
    _curves: dict[str, pd.Series] | None = None

    def summary(self) -> Any:
        """Tabulate the metrics.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from ._report.tables import Report, Table  # statsmodels is slow to import

        rows = [
            [_LABELS[name], *map(significant if name in _IN_UNITS else decimals, values)]
            for name, values in self.metrics.iterrows()
            if name != "rpd" or self._is_of_spectra
        ]
        text, metrics = "Apparent is on the training rows.", self.metrics.index
        if self.n_folds:
            text += " Validated is on held-out rows, with the tuning done anew in each fold."
        text += " Null is a model without the predictors."
        key = [text + " Bias is predicted less observed." * ("bias" in metrics)]
        if "rmse" in metrics and self._is_of_spectra:
            name = "RMSECV" if self.n_folds else "RMSEP"
            key.insert(0, f"RMSEC is {rows[0][1]}, and {name} is {rows[0][2]}.")
        if "auc_within_folds" in metrics:
            key.append(
                "The AUC within folds is the mean of each fold's own. With few rows, prefer it."
            )
        header = ["", "apparent", "validated", "[0.025", "0.975]", "null"]
        title = f"Validation of {self._name}, {self._method}"
        return Report([Table(rows, header, title, key)], self.notes)

    def plot(self) -> Any:
        """Plot the observed values against the predictions, and each prediction's instability.

        A binary response gets a calibration curve. Cox's model gets Kaplan and Meier's curves of
        the rows at low, middle and high predicted risk.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return validation_figure(
            self.predictions, self._weights, "auc" in self.metrics.index, self._curves, self._name
        )

    def __repr__(self) -> str:
        return f"Validation of {self._name}, {self._method}\n{self.metrics}"


class MultiValidationResults(Mapping[str, ValidationResults]):
    """The `ValidationResults` of several responses, by name, on the same folds."""

    def __init__(self, each: dict[str, ValidationResults]) -> None:
        self._each = each

    def __getitem__(self, response: str) -> ValidationResults:
        if response not in self._each:
            raise KeyError(f"There is no response {response!r}. {_suggest(response, list(self))}")
        return self._each[response]

    def __iter__(self) -> Iterator[str]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    @property
    def metrics(self) -> pd.DataFrame:
        """Every response's metrics, under an index of (response, metric)."""
        return pd.concat({name: found.metrics for name, found in self.items()})

    @property
    def predictions(self) -> pd.DataFrame:
        """Every response's predictions, under columns of (response, quantity)."""
        return pd.concat({name: found.predictions for name, found in self.items()}, axis=1)

    @property
    def params_se(self) -> pd.DataFrame | None:
        """The jackknife's standard errors, (1 + p, r), or None for new data."""
        found = {name: each.params_se for name, each in self.items()}
        return None if any(each is None for each in found.values()) else pd.DataFrame(found)

    def summary(self) -> Any:
        """Tabulate the main metrics, in a line for each response."""
        from ._report.tables import Report, Table  # statsmodels is slow to import

        rows, first = [], next(iter(self.values()))
        for name, found in self.items():
            errors = map(significant, found.metrics.loc["rmse"])
            shares = map(decimals, found.metrics.loc[["r2", "coverage"], "validated"])
            rows.append([name, *errors, *shares])
        names = ["RMSEC", "RMSECV" if first.n_folds else "RMSEP"]
        names = names if first._is_of_spectra else ["apparent", "RMSE"]
        header = ["Response", *names, "[0.025", "0.975]", "null", "R-squared", "cover"]
        key = (
            f"The column {names[0]} is on the training rows, and the rest on held-out ones. Null "
            "has no predictors."
        )
        notes = dict.fromkeys(note for found in self.values() for note in found.notes)
        return Report([Table(rows, header, f"Validation {first._method}", [key])], [*notes])

    def __repr__(self) -> str:
        return repr(self.metrics)


def _metric_table(
    procedure: Procedure,
    held_out: Scored,
    null: Scored | None,
    clusterings: list[Array],
    inflation: float = 1.0,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and the reasons for what it lacks.

    An interval is the widest under these ways of taking the rows to be dependent.
    """
    apparent = None
    with suppress(NotAvailableError):
        fitted = procedure.means(procedure.fit)
        covered = procedure.covered(procedure.fit, slice(None), fitted)
        apparent = procedure.scored(slice(None), fitted)._replace(covered=covered)
    with np.errstate(all="ignore"):
        found, own, bare = (procedure.metrics(x) if x else {} for x in (held_out, apparent, null))
        if held_out.fold is None:
            found.pop("auc_within_folds", None)
        rows, notes = {}, [metric.note for metric in found.values() if metric.note]
        for name, metric in found.items():
            ends = np.array([metric.interval(clusters, inflation) for clusters in clusterings])
            in_sample, without = (x[name].value if x else np.nan for x in (own, bare))
            low, high = np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])
            rows[name] = in_sample, metric.value, low, high, without
            if np.isnan(low) and not metric.note:
                notes.append("An interval is n/a where the rows give no measure of its error.")
    if apparent is None:
        notes.append("The apparent figures are n/a, since the training rows are not in memory.")
    if null is None:
        notes.append("The null figures are n/a, since these results do not hold that model.")
    columns = ["apparent", "validated", "lower", "upper", "null"]
    return pd.DataFrame([*rows.values()], [*rows], columns), [*dict.fromkeys(notes)]


def wants_imputing(impute: str | None, data: Any, sample: Sample) -> bool:
    """Check the option, and say whether there is any row for it to keep."""
    if impute is not None and choice(impute, "impute", ("median",)) and data is not None:
        raise OptionError("impute is for folds. Fill new rows' gaps with the training medians.")
    return impute is not None and sample.n_missing > 0


def _fold_notes(fit: Fit, folds: Folds) -> list[str]:
    if not folds.are_random:
        return []
    if fit.has_near_copies:
        return [NEAR_COPIES]
    if fit.cov_type == "HAC" or (fit.robust is not None and fit.robust.n_groups):
        return [
            f"The folds are random, but cov_type={fit.cov_type!r} takes the rows as dependent. "
            "So these figures can flatter the model. Pass cv_groups= or cv_folds=."
        ]
    return []


def _from_tally(tally: Tally, folds: Folds, fit: Fit) -> ValidationResults:
    """`fit` is the caller's, which lacks any rows whose gaps the folds fill."""
    procedure, rows, (held_out, null) = tally.procedure, tally.rows, tally.scored()
    sample, count, spread = procedure.fit.sample, len(tally.fitted), tally.spread
    clusterings = [rows if folds.groups is None else folds.groups[rows]]
    if not folds.are_random and folds.groups is None:
        clusterings.append(np.asarray(held_out.fold))
    at, first, times = np.unique(rows, return_index=True, return_counts=True)
    columns = {
        "observed": procedure.observed[at],
        "predicted": np.bincount(rows, held_out.predicted)[at] / times,
        "spread": spread[at],
        "fold": np.asarray(held_out.fold)[first],
    }
    n_folds, repeats = len(folds.repeats[0]), len(folds.repeats)
    method = f"by {n_folds} {'random' if folds.are_random else 'given'} folds"
    if folds.groups is not None:
        method = f"by {n_folds} folds that keep {len(np.unique(folds.groups))} groups whole"
    table, reasons = _metric_table(procedure, held_out, null, clusterings, folds.inflation)
    if added := count - fit.spectrum.nobs:
        reasons.insert(
            0,
            f"These figures are of the model with its {counted(added, 'incomplete row')} too. Each "
            "fold fills the gaps with its training rows' medians, or commonest levels.",
        )
    return ValidationResults(
        table,
        pd.DataFrame(columns, at if sample.index is None else sample.index[at]),
        pd.Series(spread[count:], sample.coefficient_index) if sample.is_linear else None,
        n_folds,
        _fold_notes(fit, folds) + reasons,
        sample.encoder.response_name,
        method + f", repeated {repeats} times" * (repeats > 1),
        held_out.weights[first],
        is_spectrum(procedure.fit),
        procedure.curves(held_out),
    )


def by_folds(procedure: Procedure, folds: Folds, fit: Fit) -> ValidationResults:
    tally = Tally(procedure)
    for fold in fold_samples(procedure.fit.sample, folds):
        tally.add(*fold)
    return _from_tally(tally, folds, fit)


def each_by_folds(
    whole: Any, procedures: list[Procedure], folds: Folds, fits: Any
) -> MultiValidationResults:
    """One decomposition of each fold of the `whole` sample serves every response."""
    tallies = {
        j: Tally(own) for j, own in enumerate(procedures) if not own.fit.spectrum.is_constant
    }
    for sample, train, test in fold_samples(whole, folds):
        for j, tally in tallies.items():
            tally.add(sample.response(j), train, test)
    found = [_from_tally(tally, folds, fits[j]) for j, tally in tallies.items()]
    return MultiValidationResults({each._name: each for each in found})


def _complete(
    procedure: Procedure, observed: Array, predicted: Array, exog: Any
) -> tuple[Array, Array | None]:
    """Flag the new rows that lack nothing, and return their `Scored.details`."""
    kept = ~np.isnan(observed + predicted)
    if (details := procedure.new_details(observed, exog)) is None:
        return kept, None
    kept &= ~np.isnan(details).any(axis=1)
    return kept, details[kept]


def on_new_data(
    procedure: Procedure,
    data: Any,
    forecast: Callable[[Any, str], tuple[Array, Array | None, Array | None]],
) -> ValidationResults:
    """`forecast` gives new rows' predictions, the null model's, and intervals (k, 2), or None."""
    sample = procedure.fit.sample
    observed, trials, exog = with_response(sample.encoder.response, data, procedure.is_binary)
    procedure.check(observed, sample.encoder.response_name)
    predicted, null, ends = forecast(exog, "average")
    if len(predicted) != len(observed):
        raise DataError(
            f"The new response has {len(observed)} rows, and exog has {len(predicted)}."
        )
    (kept, details), notes = _complete(procedure, observed, predicted, exog), []
    if kept.sum() < 2:
        raise DataError("Under two of the new rows are complete. Give more.")
    if not kept.all():
        notes.append(f"Left out {counted(int(np.sum(~kept)), 'new row')} with missing values.")
    if any(factor.levels for factor in sample.encoder.layout.factors):
        unseen = np.isnan(sample.evaluate(lambda X: X[:, 0], exog, "nan").values) & kept
        text = (
            f"{counted(int(unseen.sum()), 'row')} with an unseen level got the average prediction."
        )
        notes += [text] * bool(unseen.any())
    if sample.weighted and trials is None:
        notes.append("The model has weights, but the new rows count equally.")
        ends = None
    covered = None if ends is None else ((ends[:, 0] <= observed) & (observed <= ends[:, 1]))[kept]
    weights = np.ones(kept.sum()) if trials is None else trials[kept]
    held_out = Scored(observed[kept], predicted[kept], weights, covered, details=details)
    bare = None if null is None else held_out._replace(predicted=null[kept], covered=None)
    index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(len(kept))
    columns = {"observed": held_out.observed, "predicted": held_out.predicted, "spread": np.nan}
    table, reasons = _metric_table(procedure, held_out, bare, [np.arange(len(weights))])
    return ValidationResults(
        table,
        pd.DataFrame(columns, index[kept]),
        None,
        0,
        notes + reasons,
        sample.encoder.response_name,
        f"on {len(weights)} new rows",
        weights,
        is_spectrum(procedure.fit),
        procedure.curves(held_out),
    )


def mean_loss(results: Any, data: Any, weights: Any) -> float:
    """Return the mean squared error or deviance of new rows, under any column of weights."""
    procedure, encoder = results._procedure(), results._fit.sample.encoder
    observed, trials, exog = with_response(encoder.response, data, procedure.is_binary)
    procedure.check(observed, encoder.response_name)
    if isinstance(weights, str) and weights not in exog:
        raise DataError(f"The test rows lack the weights {weights!r}. Add that column.")
    weights = exog[weights].to_numpy(float) if isinstance(weights, str) else 1.0
    predicted = np.asarray(results.predict(exog, unseen="average"))
    weights = weights * (np.ones(len(observed)) if trials is None else trials)
    kept, details = _complete(procedure, np.where(weights > 0, observed, np.nan), predicted, exog)
    if not kept.any():
        raise DataError("No test row is complete. Fill their gaps.")
    rows = Scored(observed[kept], predicted[kept], weights[kept], details=details)
    return float(np.mean(procedure.losses(rows)))
