"""The base class of all results: the tuning, its intervals, the components and the plots."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ._checks import choice, level, whole_number
from ._fit.base import Fit
from ._inference.tuning.bootstrap import BOOTSTRAP_REPS, percentiles
from ._inference.tuning.intervals import Intervals
from ._note import Note
from ._numeric import Array
from ._postfit.diagnostics import component_frame, component_index, component_scores
from ._postfit.paths import criterion_path
from ._postfit.validate.procedures import Procedure
from ._postfit.validate.refits import folds_for
from ._report.methods import methods_paragraph
from ._report.tuning_plots import components_figure, criterion_figure, weights_figure
from ._storage.files import Target, read_file, write_file
from ._storage.records import State, pack, unpack
from ._storage.state import CopiesAttributes, fit_from_state, fit_to_state
from .exceptions import OptionError, SavedResultsError
from .validation import ValidationResults, by_folds, on_new_data, wants_imputing

_ENDS = ["lower", "upper"]
_MOST_CELLS = 250_000_000  # 2 GB for each table of replicates

Loaded = TypeVar("Loaded", bound="Saved")


@dataclass(frozen=True, eq=False)
class BootstrapResults:
    """The fits to responses redrawn from the fitted model, each tuned anew.

    Attributes
    ----------
    tuning_params : DataFrame of shape (reps, parameters)
    edf : Series of shape (reps,)
    weights : DataFrame of shape (reps, m)
        For each of the m components.
    """

    tuning_params: pd.DataFrame
    edf: pd.Series
    weights: pd.DataFrame

    @property
    def kept(self) -> pd.Series:
        """The share of replicates in which each component has a weight over one half, (rank,)."""
        return (self.weights > 0.5).mean().rename("kept")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the tuning parameters, the EDF and each weight.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame of shape (parameters + 1 + rank, 2)
        """
        table = pd.concat([self.tuning_params, self.edf, self.weights], axis=1)
        return pd.DataFrame(percentiles(table.to_numpy(), level(alpha)), table.columns, _ENDS)

    def __repr__(self) -> str:
        intervals = self.conf_int().iloc[: self.tuning_params.shape[1] + 1]
        return f"Bootstrap of {len(self.edf)} replicates, 95% percentile intervals:\n{intervals}"


class Saved(CopiesAttributes):
    """Gives results their `save`, `load` and `remove_data`."""

    remove_data: Callable[..., None]

    def save(self, fname: Target, remove_data: bool = False) -> None:
        """Write the results to a file, which is replaced whole or not at all.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool, default False
            Leave the training rows out of the file. These results keep them.
        """
        write_file(self._without_rows() if remove_data else self, fname)

    def _without_rows(self) -> Saved:
        bare = copy.copy(self)
        bare.remove_data()
        return bare

    @classmethod
    def load(cls: type[Loaded], fname: Target) -> Loaded:
        """Read results that `save` or pickle wrote. Loading runs code: only load files you trust.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        results
        """
        results = read_file(fname)
        if not isinstance(results, Saved):
            raise SavedResultsError(
                f"{fname} holds a {type(results).__name__}, not wocrstats results."
            )
        if not vars(results):
            raise SavedResultsError(f"{fname} is damaged. Restore it, or fit and save again.")
        return results  # type: ignore[return-value]


class Results(Saved):
    """The size of a fit, its tuning, its components, its plots, and saving."""

    _fit: Fit
    _notes: Callable[..., list[Note]]
    _procedure: Callable[..., Procedure]
    _forecast: Callable[..., tuple[Array, Array | None, Array | None]]

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self._fit = model, fit

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._fit.spectrum.nobs

    @property
    def rank(self) -> int:
        """The number of components: the numerical rank of the shrunk predictors."""
        return self._fit.spectrum.rank

    @property
    def n_components(self) -> int:
        """The number of components whose weight is not zero."""
        return self._fit.tuned.n_components

    @property
    def edf(self) -> float:
        """Effective degrees of freedom of the components, without the intercept."""
        return self._fit.edf

    @property
    def k_constant(self) -> int:
        """1 if there is an intercept or the predictors span a constant, else 0."""
        return int(self._fit.spectrum.has_constant)

    @property
    def df_model(self) -> float:
        """`edf` plus the rank of any unpenalised columns. A constant is not counted."""
        return max(self._fit.df - self._fit.spectrum.has_constant, 0.0)

    @property
    def df_resid(self) -> float:
        """`nobs` less `df_model` and the intercept."""
        return self._fit.df_resid

    @property
    def scale(self) -> float:
        """The residual variance or dispersion; NaN if no residual DF remain.

        It is ``ssr / df_resid``. In a GLM it is ``pearson_chi2 / df_resid``, or 1 where the
        family fixes it.
        """
        return self._fit.scale

    @property
    def llf(self) -> float:
        """The log-likelihood, as in statsmodels. NaN if no residual DF remain."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """``-2 llf + 2 df``, where df counts the intercept, as in statsmodels."""
        return -2 * self.llf + 2 * self._fit.df

    @property
    def bic(self) -> float:
        """``-2 llf + log(nobs) df``."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._fit.df

    @property
    def criterion(self) -> str:
        """The name of the criterion that was minimised."""
        return self._fit.criterion.name

    @property
    def criterion_value(self) -> float:
        """That criterion, for the final fit and the given ``intercept_df``."""
        return self._fit.tuned.value

    @property
    def tuning_params(self) -> pd.Series:
        """The tuning parameters on their natural scale, fixed ones included."""
        return pd.Series(self._fit.tuning_params.copy(), self._fit.tuning_names)

    @property
    def tuning_status(self) -> str:
        """Whether the tuning has a standard error, and if not, why.

        ``"interior"`` has one. ``"boundary"``, ``"plateau"``, ``"trade-off"``, ``"discrete"``,
        ``"interval only"``, ``"fixed"``, ``"screened"``, ``"one-SE"``, ``"learned"`` and
        ``"unavailable"`` do not; `tuning_message` explains each. Of several groups' penalties,
        only those that it names lack one.
        """
        return self._fit.sandwich.status

    @property
    def tuning_message(self) -> str:
        """`tuning_status` as a sentence about this fit."""
        return self._fit.sandwich.reason

    @property
    def random_x(self) -> bool:
        """Whether the tuning's error and interval are over samples of new rows.

        If not, they hold the predictors fixed, or the tuning has none.
        """
        fit = self._fit
        return fit.has_intervals and fit.uncertainty.new_rows(fit) is not None

    @property
    def cov_type(self) -> str:
        """The kind of error covariance that all the inference assumes."""
        return self._fit.cov_type

    @property
    def notes(self) -> list[str]:
        """Every caution and remark on this fit, the gravest first. `summary` shows a few."""
        return [note.text for note in self._notes()]

    def _kind(self) -> str:
        return "a linear model"

    def methods(self) -> str:
        """Write the paragraph for a paper's methods section, from this fit's own options.

        Returns
        -------
        str
            The paragraph, and after a blank line the works that it cites.
        """
        return methods_paragraph(self._fit, self._kind())

    def _search_cov(self) -> Array:
        """The sandwich for all the parameters, with those that are searched in logs left so."""
        cov = self._fit.sandwich.cov
        return np.pad(cov, (len(self._fit.tuning_names) - len(cov), 0), constant_values=np.nan)

    def cov_tuning(self) -> pd.DataFrame:
        """Return the sandwich covariance of the tuning parameters, on their natural scale.

        Returns
        -------
        DataFrame of shape (parameters, parameters)
            NaN for a parameter that is fixed, or has no standard error; see `tuning_status`.
        """
        slope = np.where(self._fit.tuning_logs, self._fit.tuning_params, 1.0)
        names = self._fit.tuning_names
        return pd.DataFrame(self._search_cov() * slope * slope[:, None], names, names)

    @property
    def tuning_bse(self) -> pd.Series:
        """The tuning parameters' standard errors; NaN where none exists."""
        return pd.Series(np.sqrt(self.cov_tuning().to_numpy().diagonal()), self._fit.tuning_names)

    @property
    def tuning_bse_log(self) -> pd.Series:
        """The standard errors of log(lambda) or log(a); NaN for a parameter that has no log."""
        errors = np.sqrt(self._search_cov().diagonal())
        return pd.Series(np.where(self._fit.tuning_logs, errors, np.nan), self._fit.tuning_names)

    def _intervals(self, alpha: float, method: str) -> Intervals:
        method = choice(method, "method", ("auto", "score", "wald", "bootstrap"))
        return self._fit.intervals("score" if method == "auto" else method, level(alpha))

    def tuning_conf_int(self, alpha: float = 0.05, method: str = "auto") -> pd.DataFrame:
        """Return intervals for the tuning that minimises the expected criterion.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : {"auto", "score", "wald", "bootstrap"}
            ``"auto"`` is ``"score"``, which inverts the test that the summary names. It exists for
            every fit, and covers best. ``"wald"`` needs a standard error. ``"bootstrap"`` takes
            percentiles of 1,000 replicates, and always holds the predictors fixed.

        Returns
        -------
        DataFrame of shape (parameters, 2)
            Columns ``lower`` and ``upper``. An end that the data do not bound is 0 or infinite.
            A fixed parameter has its value at both ends.
        """
        return pd.DataFrame(
            self._intervals(alpha, method).params.copy(), self._fit.tuning_names, _ENDS
        )

    def edf_conf_int(self, alpha: float = 0.05, method: str = "auto") -> pd.Series:
        """Return an interval for the effective DF at the best tuning.

        Parameters
        ----------
        alpha, method
            As in `tuning_conf_int`.

        Returns
        -------
        Series of shape (2,)
            ``lower`` and ``upper``.
        """
        return pd.Series(self._intervals(alpha, method).edf.copy(), _ENDS, name="edf")

    def bootstrap(self, reps: int = BOOTSTRAP_REPS, seed: int | None = None) -> BootstrapResults:
        """Redraw the response from the fitted model, at the same predictors, and retune each draw.

        Parameters
        ----------
        reps : int, default 1000
            The number of replicates.
        seed : int, optional
            By default the ``seed`` that was given to ``fit``.

        Returns
        -------
        BootstrapResults
        """
        self._fit.require_bootstrap()
        reps, inference = whole_number(reps, "reps", 2), self._fit.uncertainty.curve(self._fit)
        if reps > (most := _MOST_CELLS // (self._fit.spectrum.rank + 50)):
            raise OptionError(
                f"reps is limited to {most:,} for this fit, since every replicate's weights are "
                "kept. A few thousand are enough for a 95% interval."
            )
        seed = None if seed is None else whole_number(seed, "seed", 0)
        found = inference.replicates(reps, seed)
        return BootstrapResults(
            pd.DataFrame(
                inference.natural(found.theta, found.setting), columns=self._fit.tuning_names
            ),
            pd.Series(found.edf, name="edf"),
            pd.DataFrame(found.filters, columns=component_index(self._fit.linearized)),
        )

    def _offset_options(self, offset: Any, exposure: Any) -> dict[str, Any]:
        """Return those that were given, which only a GLM takes."""
        given = {k: x for k, x in (("offset", offset), ("exposure", exposure)) if x is not None}
        if given and not hasattr(self.model, "family"):
            raise OptionError(f"Only a GLM has an {next(iter(given))}. Leave it out.")
        return given

    def validate(
        self,
        data: Any = None,
        cv_folds: Any = 10,
        cv_groups: Any = None,
        repeats: int = 1,
        seed: int = 0,
        *,
        offset: Any = None,
        exposure: Any = None,
        impute: str | None = None,
    ) -> ValidationResults:
        """Measure how well the model predicts rows that it did not see.

        Each fold repeats the whole procedure: the scaling, any screening, and the tuning.

        Parameters
        ----------
        data : DataFrame or tuple, optional
            New rows with their response, or a pair ``(endog, exog)``, to score in place of folds.
        cv_folds, cv_groups
            As in `WOCR.fit`. A fit that was tuned on folds of your own is validated on those,
            unless you give others. Random folds of a binary response are stratified.
        repeats : int, default 1
            How many times to draw the folds.
        seed : int, default 0
        offset, exposure : float, array_like of shape (k,) or column name, optional
            In a GLM, those of the new rows, as in its ``predict``.
        impute : {"median"}, optional
            Keep the rows that were dropped for a missing predictor. Each fold fills the gaps with
            its training rows' medians, or commonest levels. What is validated is then the model
            that you would fit after filling the gaps so.

        Returns
        -------
        ValidationResults

        References
        ----------
        The AUC's interval is from DeLong, DeLong and Clarke-Pearson (1988), Biometrics 44, 837,
        and the jackknife from Shao and Wu (1989), Ann. Statist. 17, 1176.
        """
        given = self._offset_options(offset, exposure)
        if given and data is None:
            raise OptionError(f"{next(iter(given))} is for new data. Give data=, or leave it out.")
        imputes = wants_imputing(impute, data, self._fit.sample)
        if data is not None:
            if cv_groups is not None or repeats != 1:
                raise OptionError(
                    "New data are scored without folds. Leave out cv_groups and repeats."
                )
            return on_new_data(self._procedure(), data, partial(self._forecast, **given))
        procedure = (self._with_gaps_filled() if imputes else self)._procedure()
        folds = folds_for(procedure, cv_folds, cv_groups, repeats, seed)
        return by_folds(procedure, folds, self._fit)

    def _with_gaps_filled(self) -> Results:
        fit = self._fit
        return self.model._with_gaps_filled(fit.options)._fitted(fit.variant, fit.options)

    def criterion_path(self) -> pd.DataFrame:
        """Return the criterion over the search's grid, and at the estimate.

        With `penalty_groups`, each penalty moves in turn while the others stay at their estimates.

        Returns
        -------
        DataFrame of shape (points, parameters + 2)
            The tuning parameters, ``edf`` and ``criterion``, for each feasible point.
        """
        path = criterion_path(self._fit)
        table = pd.DataFrame(path.params, columns=self._fit.tuning_names)
        return table.assign(edf=path.edf, criterion=path.values)

    @property
    def components(self) -> pd.DataFrame:
        """One row a component, in order of d, (rank, 10).

        ``d`` is the singular value and ``gamma`` the response's coordinate, with the sign that
        makes it positive. ``weight`` is the share of gamma that the fit keeps, with its 95%
        interval in ``weight_lower`` and ``weight_upper``, and ``df`` its part in `edf`.
        ``x_share`` and ``y_share`` are its shares of the predictors' and the response's sums of
        squares, and ``tvalue`` is gamma over its standard error.

        ``flag`` is ``"small but relevant"`` for a component of below-average variance that is
        significant at 5% after a Bonferroni correction, and ``"large but irrelevant"`` for one
        of above-average variance that is not significant even without it.
        """
        return component_frame(self._fit)

    @property
    def scores(self) -> Any:
        """The training rows' component scores, U times d, (nobs, rank)."""
        return component_scores(self._fit.linearized)

    @property
    def condition_number(self) -> float:
        """The largest singular value of the scaled predictors over the smallest that is not 0."""
        d = self._fit.unscaled.basis.d
        return float(d[0] / d[-1])

    def plot_components(self) -> Any:
        """Plot each component's singular value, its gamma, and its weight with an interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return components_figure(self._fit)

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot the fitted weight curve, with its 95% band and the components on it.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return weights_figure(self._fit, ax)

    def plot_criterion(self, ax: Any = None) -> Any:
        """Plot the criterion, with the estimate and its 95% interval.

        With two free parameters, its least value is drawn against the EDF. AIC, AICc and BIC are
        on the summary's scale, which differs from `criterion_path`'s by a constant.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shown = (
            getattr(self, self.criterion) if self.criterion in ("aic", "aicc", "bic") else np.nan
        )
        return criterion_figure(self._fit, float(np.nan_to_num(shown - self.criterion_value)), ax)

    def remove_data(self) -> None:
        """Drop the training rows. `predict`, `summary` and the inference go on working.

        What is given row by row, such as ``resid``, no longer does. The model that was fitted
        keeps its rows; ``results.model`` becomes a copy without them.
        """
        self._fit = self._fit.without_rows()
        self.model = self.model._with_sample(self._fit.sample)

    def _with_names(self, names: list[Any]) -> Results:
        sample = self._fit.sample.with_names(names)
        return type(self)(self.model._with_sample(sample), replace(self._fit, sample=sample))

    def __getstate__(self) -> State:
        return {**pack(fit_to_state(self._fit)), "model": self.model}

    def __setstate__(self, packed: State) -> None:
        saved = unpack(packed)
        self.model = saved["model"]
        self._fit = fit_from_state(saved, self.model._sample, self.model._variant)

    def __repr__(self) -> str:
        fit = self._fit
        pairs = zip(fit.tuning_names, fit.tuning_params, strict=True)
        tuning = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
        return f"<{type(self).__name__} {fit.variant.name}: {tuning}, edf={fit.edf:.4g}>"
