"""The results of a generalised linear WOCR fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ._checks import choice, level
from ._data import Encoder
from ._decompose.basis import Basis
from ._fit.sample import labelled
from ._glm.families import mean_range
from ._glm.irls import mean_of
from ._glm.offsets import new_rows_aligner
from ._glm.record import GLMRecord
from ._inference.estimates import Estimates, Shrunk
from ._numeric import Array
from ._storage import State, pack, unpack
from .exceptions import NotAvailableError, _warn
from .facets.coefficients import Coefficients
from .facets.glm_summary import summarize_glm
from .facets.saving import Saving

__all__ = ["GLMWOCRResults"]

_NO_TUNING_INFERENCE = (
    "The sandwich and its intervals rest on a criterion that is a function of normal "
    "coordinates, which a deviance is not."
)


@dataclass(frozen=True, eq=False)
class GLMPredictionResults:
    """Predicted means for k rows, with intervals that are built on the scale of the link.

    Attributes
    ----------
    predicted_mean : ndarray of shape (k,)
    se_mean : ndarray of shape (k,)
        By the delta method.
    row_labels : Index or None
    """

    predicted_mean: Array
    se_mean: Array
    row_labels: pd.Index | None
    _eta: Array
    _se_eta: Array
    _link: Any
    _limits: tuple[float, float]

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return intervals (k, 2) for the mean."""
        reach = ndtri(1 - level(alpha) / 2) * np.outer(self._se_eta, [-1, 1])
        ends = self._eta[:, None] + reach
        if getattr(self._link, "power", 1) != 1:  # a power link stops at zero, or has a pole there
            side = np.sign(self._eta)[:, None]
            ends = side * np.maximum(side * ends, 0.0)
        with np.errstate(all="ignore"):
            means = np.clip(np.sort(self._link.inverse(ends), axis=1), *self._limits)
        return np.where(np.isnan(self.predicted_mean)[:, None], np.nan, means)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means and their intervals (k, 4), under statsmodels' column names."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(
            values, self.row_labels, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )


def _recorded(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._record, name), doc=doc)


class GLMWOCRResults(Coefficients, Saving):
    """What `GLMWOCR.fit` returns.

    The coefficients' errors are large-sample ones. The tuning has no standard error.

    Attributes
    ----------
    model : GLMWOCR
        The model that was fitted.
    """

    def __init__(self, model: Any, record: GLMRecord) -> None:
        self.model, self._record = model, record

    edf = _recorded("edf", "Effective degrees of freedom of the components.")
    deviance = _recorded("deviance", "The deviance, without the penalty.")
    null_deviance = _recorded("null_deviance", "The deviance of an intercept and the offset alone.")
    pearson_chi2 = _recorded("pearson_chi2", "The sum of the squared Pearson residuals.")
    scale = _recorded("scale", "1 where the family fixes it, else ``pearson_chi2 / df_resid``.")
    llf = _recorded("llf", "The log-likelihood, as in statsmodels.")
    converged = _recorded("converged", "Whether the iterations settled.")
    criterion = _recorded("criterion", "The name of the criterion that was minimised.")
    criterion_value = _recorded(
        "value", "That criterion at the final fit, with the deviance as its loss."
    )

    @property
    def _encoder(self) -> Encoder:
        return self.model._sample.encoder

    @property
    def _basis(self) -> Basis:
        return self._record.basis

    @property
    def _coefficients(self) -> Array:
        return self._basis.coefficient_map @ self._record.coordinates

    @property
    def _has_errors(self) -> bool:
        return bool(self._record.covariances)

    def _estimates(self, kind: str | None = None) -> Estimates:
        covariance = self._record.covariance(kind or "mse")
        return Shrunk(self._basis, self._coefficients, covariance, np.inf)

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._basis.spectrum.nobs

    @property
    def rank(self) -> int:
        """The number of components."""
        return self._basis.spectrum.rank

    @property
    def n_components(self) -> int:
        """The number of components whose weight is not zero."""
        return int(np.count_nonzero(self._record.kept > 1e-12))

    @property
    def df_model(self) -> float:
        """`edf` plus the rank of any unpenalised columns. A constant is not counted."""
        return self._basis.df_model(self.edf)

    @property
    def df_resid(self) -> float:
        """`nobs` less `df_model` and the intercept."""
        return self.nobs - self.edf - self._basis.spectrum.n_fixed

    @property
    def aic(self) -> float:
        """``-2 llf + 2 df``, where df counts the intercept."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """``-2 llf + log(nobs) df``, which is statsmodels' ``bic_llf``."""
        return -2 * self.llf + float(np.log(self.nobs)) * (self.nobs - self.df_resid)

    @property
    def tuning_params(self) -> pd.Series:
        """The tuning parameters on their natural scale, fixed ones included."""
        names = [parameter.name for parameter in self.model._variant._parameters]
        return pd.Series(self._record.params.copy(), names)

    @property
    def tuning_bse(self) -> pd.Series:
        """NaN: the tuning of a GLM has no standard error."""
        return pd.Series(np.nan, self.tuning_params.index)

    @property
    def tuning_status(self) -> str:
        """``"fixed"``, ``"boundary"``, or else ``"unavailable"``: why `tuning_bse` is NaN."""
        return self._record.status

    def tuning_conf_int(self, alpha: float = 0.05, method: str = "auto") -> pd.DataFrame:
        """Raise `NotAvailableError`: the tuning of a GLM has no interval."""
        raise NotAvailableError(
            f"The tuning of a GLM has no interval. {_NO_TUNING_INFERENCE} To gauge it, refit "
            "on resampled rows."
        )

    def _rows(self, exog: Any, given: dict[str, Any]) -> tuple[Array, Array, pd.Index | None]:
        """Return the rows' encoded predictors, total offset and labels."""
        sample, offsets = self.model._sample, self.model._offsets
        if exog is None:
            X, index = sample.block("fitted values").X, sample.index
        else:
            X, index = sample.encoder.transform(exog)
        align = sample.align if exog is None else new_rows_aligner(exog, index, len(X))
        return X, offsets.at(given, align, len(X), training=exog is None), index

    def predict(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> Any:
        """Predict the mean, or the linear predictor.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array of shape (k, p), optional
            New rows. By default the training rows.
        offset, exposure : float, array_like of shape (k,) or column name, optional
            A Series is matched by label. New rows need them if the model had them, unless they
            were given by a column's name. The training rows have their own.
        which : {"mean", "linear"}

        Returns
        -------
        Series or ndarray of shape (k,)
        """
        X, shift, index = self._rows(exog, {"offset": offset, "exposure": exposure})
        eta = self._basis.scores(X) @ self._record.coordinates + shift
        linear = choice(which, "which", ("mean", "linear")) == "linear"
        return labelled(eta if linear else self._mean(eta), index)

    def _mean(self, eta: Array) -> Array:
        family = self.model.family
        mean, (low, high) = mean_of(family, eta), mean_range(family)
        if not (outside := (mean < low) | (mean > high)).any():
            return mean
        past_pole = getattr(family.link, "power", 1) < 0
        _warn(
            f"Under the {type(family.link).__name__} link, {outside.sum()} rows have a mean "
            f"outside the range of the family, and are given {'NaN' if past_pole else 'its edge'}. "
            "The model does not extend to them. Use a link that keeps the mean in range."
        )
        return np.where(outside, np.nan, mean) if past_pole else np.clip(mean, low, high)

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> GLMPredictionResults:
        """Predict the mean with an interval. The arguments are those of `predict`."""
        X, shift, index = self._rows(exog, {"offset": offset, "exposure": exposure})
        if exog is not None and np.any(self._basis.outside(X) > 1e-8):
            raise NotAvailableError(
                "Some of these rows lie outside the span of the training rows, where a GLM's "
                "error is not estimated. Use predict()."
            )
        scores = self._basis.scores(X)
        eta = scores @ self._record.coordinates + shift
        se = np.sqrt(self._record.covariance("mse").quadratic(scores, guarded=True))
        family = self.model.family
        se_mean = se * np.abs(family.link.inverse_deriv(eta))
        return GLMPredictionResults(
            self._mean(eta), se_mean, index, eta, se, family.link, mean_range(family)
        )

    @property
    def fittedvalues(self) -> Any:
        """The fitted means, (nobs,)."""
        return self.predict()

    @property
    def resid_response(self) -> Any:
        """The response less `fittedvalues`, (nobs,)."""
        return self.model.endog - self.fittedvalues

    @property
    def resid_deviance(self) -> Any:
        """The deviance residuals, (nobs,)."""
        sample = self.model._sample
        block = sample.block("residuals")
        values = self.model.family.resid_dev(
            block.y, np.asarray(self.fittedvalues), block.root_weights**2
        )
        return labelled(values, sample.index)

    def summary(
        self, alpha: float = 0.05, *, max_rows: int | None = 20, title: str | None = None
    ) -> Any:
        """Summarise the fit, the tuning and the coefficients; see `WOCRResults.summary`."""
        return summarize_glm(self, level(alpha), max_rows, title or "GLM WOCR Regression Results")

    def remove_data(self) -> None:
        self.model = self.model._with_sample(self.model._sample.without_rows())
        self.model._offsets = self.model._offsets.without_rows()
        self._record = replace(self._record, basis=self._basis.without_rows())

    remove_data.__doc__ = Saving.remove_data.__doc__

    def __getstate__(self) -> State:
        return {**pack({"record": self._record.to_state()}), "model": self.model}

    def __setstate__(self, packed: State) -> None:
        saved = unpack(packed)
        self.model = saved["model"]
        self._record = GLMRecord.from_state(saved["record"])

    def __repr__(self) -> str:
        return f"<GLMWOCRResults {self.model.variant}: edf={self.edf:.4g}>"
