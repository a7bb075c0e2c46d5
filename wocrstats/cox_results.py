"""The results of a Cox model's fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._checks import choice, flag
from ._cox.cox_fit import FEWEST_EVENTS, CoxFit
from ._cox.hazards import proportionality_tests
from ._data import counted, listing
from ._glm.prediction_error import ErrorLaw, error_law
from ._inference.covariance import KINDS
from ._note import Note, serious
from ._numeric import Array
from ._postfit.diagnostics import Influence, influence_of
from ._postfit.prediction import range_frame, tuning_shifts, watching_constants
from ._postfit.terms import listed_slopes
from ._postfit.validate.procedures import Procedure
from ._postfit.validate.survival import CoxProcedure
from ._report.notes import by_importance, glm_notes
from ._report.plots import cox_diagnostics_figure, survival_figure
from ._sample.sample import labelled, new_rows_aligner
from ._shared_results import DevianceResults
from ._storage.records import State
from .exceptions import NotAvailableError, OptionError, _warn
from .glm_results import GLMPredictionResults

__all__ = ["CoxWOCRResults"]

_MOST_CURVES = 20
_EVENTS_FOR_GLOBAL_TEST = 5  # a predictor; at half as many, a 5% test rejected up to 29% of nulls


class CoxWOCRResults(DevianceResults):
    """What `CoxWOCR.fit` returns.

    Its errors and tests are large-sample ones. `llf` is the log partial likelihood, and `deviance`
    twice its distance from the most that it could be.

    Attributes
    ----------
    model : CoxWOCR
        The model that was fitted.
    """

    _fit: CoxFit

    def _notes(self) -> list[Note]:
        fit, notes = self._fit, glm_notes(self._fit)
        if fit.separating and not fit.is_separated:
            text = (
                f"The events are separated by {listing(fit.separating)}, as they are by a level "
                "that has none. The data bound such an effect on one side only."
            )
            notes.insert(0, serious("separated", text))
        if not (fit.has_errors or fit.is_separated):
            text = (
                f"With {counted(self.n_events, 'event')}, the coefficients have no valid errors or "
                f"tests. They need at least {FEWEST_EVENTS}."
            )
            notes.insert(0, serious("few events", text))
        return by_importance(notes)

    def _kind(self) -> str:
        own, parts = self.model._follow_up, [f"{self.n_events:,} events"]
        parts += [] if own.levels is None else [f"{len(own.levels):,} strata"]
        parts += ["late entry"] * ("entry" in own.columns)
        ties = f"{self.model.ties.capitalize()}'s method for ties"
        return f"a proportional hazards model (Cox, 1972; {', '.join([*parts, ties])})"

    def _ratio(self, exponentiate: bool) -> str:
        return "hazard ratio" * flag(exponentiate, "exponentiate")

    def _link_and_offsets(self, data: Any, given: dict[str, Any]) -> Any:
        raise NotAvailableError(
            "Cox's model has no mean response, and so no marginal effects. Compare "
            "predict_survival() at two values of the predictor."
        )

    def _procedure(self) -> Procedure:
        return CoxProcedure(self._fit, self.model._follow_up, self.model.ties == "efron")

    def _forecast(self, exog: Any, unseen: str) -> tuple[Array, Array, None]:
        eta = np.asarray(self.predict(exog, unseen=unseen))
        return eta, np.zeros(len(eta)), None

    @property
    def n_events(self) -> int:
        """The number of rows with an event."""
        return int(self._fit.goodness.events)

    @property
    def concordance(self) -> float:
        """Harrell's C on the training rows, within strata. `validate` gives that of new rows."""
        return self._fit.concordance

    @property
    def bic(self) -> float:
        """``-2 llf + log(n_events) df``."""
        return -2 * self.llf + float(np.log(self.n_events)) * self._fit.df

    @property
    def aicc(self) -> float:
        """``-2 llf + 2 df n_events / (n_events - df - 1)``. NaN unless that divisor is positive."""
        df, count = self._fit.df, self.n_events
        return -2 * self.llf + 2 * df * count / (count - df - 1) if count > df + 1 else np.nan

    def predict(self, exog: Any = None, *, unseen: str = "raise") -> Any:
        """Predict the log of the hazard, relative to that of the mean training row.

        Parameters
        ----------
        exog, unseen
            As in `WOCRResults.predict`.

        Returns
        -------
        Series or ndarray of shape (k,)
        """
        return labelled(*self._fit.sample.evaluate(self._eta, exog, unseen, averages=False)[:2])

    def get_prediction(
        self, exog: Any = None, *, unseen: str = "raise", kind: str = "auto"
    ) -> GLMPredictionResults:
        """Return `predict`'s values with intervals; see `GLMWOCRResults.get_prediction`."""
        shares, normals = error_law(
            self._fit, choice(kind, "kind", ("auto", *KINDS)), exog is not None
        )

        def eta_and_variance(X: Array) -> Array:
            eta, doubt = self._eta_and_doubt(X)
            return np.vstack([eta, normals(X, eta)[1] + doubt])

        with watching_constants(self._fit, eta_and_variance) as watched:
            (eta, variance), labels, _ = self._fit.sample.evaluate(watched, exog, unseen, False)
        se = np.sqrt(variance)
        law = ErrorLaw(shares, np.zeros((1, len(se))), se[None])
        return GLMPredictionResults(eta, se, labels, eta, law, None, (-np.inf, np.inf))

    def tuning_sensitivity(self, exog: Any = None) -> pd.DataFrame:
        """Return each prediction's range over the tuning's 95% set; see `WOCRResults`."""
        shifts = tuning_shifts(self._fit)
        found = self._fit.sample.evaluate(lambda X: self._eta(X) + shifts(X), exog, "raise")
        return range_frame(found.values, found.labels)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, strata: Any = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Predict the chance of having no event up to each time.

        With late entry it is the chance of a row that was at risk from the first entry.

        Parameters
        ----------
        exog, unseen
            As in `WOCRResults.predict`.
        times : float or array_like of shape (t,), optional
            By default those of the events. After the end of the follow-up the chance is NaN.
        strata : label or array_like of shape (k,), optional
            The rows' strata. By default they are read from the column that the model's were.

        Returns
        -------
        DataFrame of shape (k, t)

        References
        ----------
        Breslow (1972), JRSS B 34, 216.
        """
        baseline, own = self._fit.baseline, self.model._follow_up
        eta, labels, averaged = self._fit.sample.evaluate(self._eta, exog, unseen)
        if exog is None and strata is None:
            codes = own.outcome.stratum
        else:
            is_one = strata is not None and not pd.api.types.is_list_like(strata)
            align = new_rows_aligner(exog, labels, len(eta))
            codes = own.strata([strata] * len(eta) if is_one else strata, align, len(eta))
        at = np.unique(baseline.time) if times is None else _checked_times(times)
        found = baseline.survival(eta, codes, at)
        for row, each, shares in averaged:
            found[row] = shares @ baseline.survival(each, np.full(len(each), codes[row]), at)
        end = baseline.ends[codes[codes >= 0]].min(initial=np.inf)
        if times is not None and at.max(initial=0.0) > end:
            _warn(
                f"The follow-up ends at {end:g}{' in one stratum' * (own.levels is not None)}, and "
                "survival after that is NaN. Ask for earlier times."
            )
        return pd.DataFrame(found, labels, at if times is None else np.ravel(times))

    def plot_survival(self, exog: Any = None, ax: Any = None, *, strata: Any = None) -> Any:
        """Plot survival curves: of some rows, or of the training rows at low, median and high risk.

        Parameters
        ----------
        exog, strata
            As in `predict_survival`, for at most 20 rows. The index labels the curves.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        baseline, levels = self._fit.baseline, self.model._follow_up.levels
        if exog is None:
            eta = np.quantile(self._fit.eta, [0.1, 0.5, 0.9])
            names = ["10th percentile of risk", "median risk", "90th percentile of risk"]
            if levels is not None:
                eta, names = eta[[1] * len(levels)], [f"stratum {x}, median risk" for x in levels]
            codes, times = np.arange(len(eta)) * (levels is not None), np.unique(baseline.time)
            curves = pd.DataFrame(baseline.survival(eta, codes, times), names, times)
        else:
            curves = self.predict_survival(exog, strata=strata)
        if len(curves) > _MOST_CURVES:
            raise OptionError(f"That makes {len(curves)} curves. Give exog, of at most 20 rows.")
        return survival_figure(curves, self.model.endog_names, ax)

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test whether each term's effect changes with time, as R's ``cox.zph`` does by default.

        The tests are at the unshrunk fit, or at this one where that does not exist or the model has
        ``s()`` or ``re()``. They take the rows as independent, whatever the ``cov_type``.

        Returns
        -------
        DataFrame of shape (terms + 1, 3)
            The chi-squared ``statistic``, ``df`` and ``pvalue``. The last row is ``global``.

        References
        ----------
        Grambsch and Therneau (1994), Biometrika 81, 515.
        """
        fit, X = self._fit, self._fit.sample.block("the test").X
        listed, likelihood = listed_slopes(fit.sample.encoder), fit.live_likelihood("the test")
        if not fit.has_errors or self.n_events <= 2 * len(listed):
            raise NotAvailableError(
                f"{counted(self.n_events, 'event')} cannot test {len(listed)} effects and their "
                "changes, and nor can a separated fit. Test a model with fewer predictors."
            )
        scores, filters = fit.spectrum.scores(X), fit.tuned.filters
        solved = likelihood.solve(scores, filters, 1 - filters, fit.eta)
        if len(listed) == X.shape[1]:
            ones = np.ones(fit.data_spectrum.rank)
            unshrunk = likelihood.solve(fit.data_spectrum.scores(X), ones, 0 * ones, fit.eta)
            solved = solved if likelihood.is_separated(unshrunk) else unshrunk
        place = {j: i for i, j in enumerate(listed)}
        terms = {
            k: [place[j] for j in at if j in place] for k, at in fit.sample.encoder.terms().items()
        }
        terms = {name: at for name, at in terms.items() if at}
        table = proportionality_tests(likelihood, solved, X[:, listed], terms)
        if self.n_events < _EVENTS_FOR_GLOBAL_TEST * len(listed):
            table.loc["global", "pvalue"] = np.nan
            _warn(
                f"With under {_EVENTS_FOR_GLOBAL_TEST} events for each predictor the global test "
                "rejects far too often, so its p-value is NaN. Test a model with fewer predictors."
            )
        return table

    @property
    def fittedvalues(self) -> Any:
        """`predict` at the training rows, (nobs,)."""
        return self.predict()

    def _events_and_expected(self) -> tuple[Array, Array]:
        own = self._fit.live_likelihood("the residuals")
        return own.observed, np.maximum(own.expected(own.risks(self._fit.eta)), 0.0) / own.weights

    @property
    def resid_martingale(self) -> Any:
        """Each row's status less its expected number of events, (nobs,)."""
        return labelled(np.subtract(*self._events_and_expected()), self._fit.sample.index)

    @property
    def resid_deviance(self) -> Any:
        """The martingale residuals, transformed to be more symmetric, (nobs,)."""
        status, expected = self._events_and_expected()
        squares = 2 * (expected - status - np.log(np.where(status, expected, 1.0)))
        return np.sign(self.resid_martingale) * np.sqrt(np.maximum(squares, 0.0))

    def _working_resid(self) -> None:
        """A row with a tiny expected count has a huge one, which would swamp a plot."""

    def get_influence(self) -> Influence:
        """Return the leverages, and Cook's distances from the martingale residuals."""
        status, expected = self._events_and_expected()
        root = self._fit.sample.block("the influence measures").root_weights
        resid = root * (status - expected) / np.sqrt(np.maximum(expected, 1e-300))
        return influence_of(self._fit, self._fit.leverage(), resid)

    def plot_diagnostics(self) -> Any:
        """Plot the deviance residuals and Cook's distances against the log relative hazard."""
        table = self.get_influence().summary_frame()
        table["eta"], table["resid"] = self._fit.eta, np.asarray(self.resid_deviance)
        return cox_diagnostics_figure(table, self._events_and_expected()[0], self.model.endog_names)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        max_rows: int | None = 20,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        slim: bool = False,
        exponentiate: bool = True,
        terms: Any = None,
    ) -> Any:
        """Summarise the fit, the tuning, the hazard ratios and the components.

        Parameters
        ----------
        alpha, max_rows, title, yname, xname, slim, terms
            As for `WOCRResults.summary`.
        exponentiate : bool, default True
            If false, show the coefficients with their standard errors.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from ._report.summary import SummaryOptions, fit_summary  # statsmodels is slow to import

        options = SummaryOptions(
            alpha, max_rows, title, yname, xname, slim, terms, self._ratio(exponentiate)
        )
        return fit_summary(self, options)

    def remove_data(self) -> None:
        """Drop the training rows, but not the events' times; see `WOCRResults.remove_data`."""
        super().remove_data()
        self.model._follow_up = self.model._follow_up.without_rows()

    def __setstate__(self, packed: State) -> None:
        super().__setstate__(packed)
        if self.model._sample.rows is not None:
            self._fit.likelihood = self.model._likelihood()


def _checked_times(times: Any) -> Array:
    found = np.ravel(times)
    if found.dtype.kind not in "iuf" or not np.all(found >= 0):
        raise OptionError(f"times must be numbers of at least 0, in the fit's unit, not {times!r}.")
    return found.astype(float)
