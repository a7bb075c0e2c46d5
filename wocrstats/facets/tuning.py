"""The tuning parameters, and their uncertainty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._checks import choice, level, whole_number
from .._fit.paths import criterion_path
from .._inference.bootstrap import percentiles
from .._inference.intervals import BOOTSTRAP_REPS, Intervals
from .._numeric import Array
from .._progress import tracker
from ..exceptions import OptionError
from .base import Facet

_ENDS = ["lower", "upper"]
_MOST_CELLS = 250_000_000  # 2 GB for each table of replicates


@dataclass(frozen=True, eq=False)
class BootstrapResults:
    """The fits to responses redrawn from the fitted model, each tuned anew.

    Attributes
    ----------
    tuning_params : DataFrame of shape (reps, parameters)
    edf : Series of shape (reps,)
    weights : DataFrame of shape (reps, components)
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


class Tuning(Facet):
    @property
    def _tuning_names(self) -> list[str]:
        return [parameter.name for parameter in self._fit.variant._parameters]

    @property
    def tuning_params(self) -> pd.Series:
        """The tuning parameters on their natural scale, fixed ones included."""
        return pd.Series(self._fit.tuned.params.copy(), self._tuning_names)

    @property
    def tuning_status(self) -> str:
        """Whether the tuning has a standard error, and if not, why.

        ``"interior"`` has one. ``"boundary"``, ``"plateau"``, ``"trade-off"``, ``"discrete"``,
        ``"fixed"`` and ``"screened"`` do not; `tuning_message` explains each.
        """
        return self._fit.sandwich.status

    @property
    def tuning_message(self) -> str:
        """`tuning_status` as a sentence about this fit."""
        return self._fit.sandwich.reason

    @property
    def cov_type(self) -> str:
        """The kind of error covariance that all the inference assumes."""
        return self._fit.cov_type

    def _search_cov(self) -> Array:
        """The sandwich for all the parameters, with those that are searched in logs left so."""
        cov = self._fit.sandwich.cov
        return np.pad(cov, (len(self._tuning_names) - len(cov), 0), constant_values=np.nan)

    @property
    def _logs(self) -> Array:
        return np.array([parameter.log for parameter in self._fit.variant._parameters])

    def cov_tuning(self) -> pd.DataFrame:
        """Return the sandwich covariance of the tuning parameters, on their natural scale.

        Returns
        -------
        DataFrame of shape (parameters, parameters)
            NaN for a fixed parameter, and throughout unless `tuning_status` is ``"interior"``.
        """
        slope = np.where(self._logs, self._fit.tuned.params, 1.0)
        names = self._tuning_names
        return pd.DataFrame(self._search_cov() * slope * slope[:, None], names, names)

    @property
    def tuning_bse(self) -> pd.Series:
        """The tuning parameters' standard errors; NaN where none exists."""
        return pd.Series(np.sqrt(self.cov_tuning().to_numpy().diagonal()), self._tuning_names)

    @property
    def tuning_bse_log(self) -> pd.Series:
        """The standard errors of log(lambda) or log(a); NaN for a parameter that has no log."""
        errors = np.sqrt(self._search_cov().diagonal())
        return pd.Series(np.where(self._logs, errors, np.nan), self._tuning_names)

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
            ``"auto"`` is ``"score"``, which exists for every fit and covers best. ``"wald"``
            needs a standard error. ``"bootstrap"`` takes percentiles of 1,000 replicates.

        Returns
        -------
        DataFrame of shape (parameters, 2)
            Columns ``lower`` and ``upper``. An end that the data do not bound is 0 or infinite.
            A fixed parameter has its value at both ends.
        """
        return pd.DataFrame(self._intervals(alpha, method).params.copy(), self._tuning_names, _ENDS)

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
        """Redraw the response from the fitted model, and retune each draw.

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
        reps, inference = whole_number(reps, "reps", 2), self._fit.inference
        if reps > (most := _MOST_CELLS // (self._fit.spectrum.rank + 50)):
            raise OptionError(
                f"reps is limited to {most:,} for this fit, since every replicate's weights are "
                "kept. A few thousand are enough for a 95% interval."
            )
        seed = None if seed is None else whole_number(seed, "seed", 0)
        found = inference.replicates(reps, seed, tracker("bootstrap"))
        return BootstrapResults(
            pd.DataFrame(inference.natural(found.theta, found.setting), columns=self._tuning_names),
            pd.Series(found.edf, name="edf"),
            pd.DataFrame(found.kept, columns=self._component_index),
        )

    def criterion_path(self) -> pd.DataFrame:
        """Return the criterion over the search's grid, and at the estimate.

        Returns
        -------
        DataFrame of shape (points, parameters + 2)
            The tuning parameters, ``edf`` and ``criterion``, for each feasible point.
        """
        path = criterion_path(self._fit)
        table = pd.DataFrame(path.params, columns=self._tuning_names)
        return table.assign(edf=path.edf, criterion=path.values)
