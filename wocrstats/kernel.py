"""WOCR on the components of a kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ._base_model import LeastSquaresModel, PredictorOptions
from ._base_results import Results
from ._checks import suggests_keywords
from ._data import caller_namespace
from ._fit.bandwidth import KernelSample
from ._fit.diagnostics import Influence, influence
from ._fit.linear import LinearFit
from ._fit.prediction import PredictionResults, predict_with_errors, sensitivity
from ._fit.sample import labelled
from ._report.plots import diagnostics_figure
from ._storage import State, kernel_from_state, kernel_to_state
from ._tuning.variants import Variant, get_variant

__all__ = ["KernelWOCR", "KernelWOCRResults"]


class KernelWOCRResults(Results):
    """What `KernelWOCR.fit` returns: `WOCRResults` without the coefficients, which do not exist.

    Attributes
    ----------
    model : KernelWOCR
        The model that was fitted.
    """

    _fit: LinearFit

    @property
    def kernel_params(self) -> dict[str, Any]:
        """The kernel's parameters, a tuned bandwidth among them."""
        return dict(self.model._sample.params)

    @property
    def dual_params(self) -> Any:
        """Each training row's coefficient in the expansion on the centred kernel, (n,)."""
        fit, block = self._fit, self._fit.sample.block("the dual coefficients")
        scores = fit.spectrum.scores(block.X)[:, fit.spectrum.n_fixed :]
        dual = scores @ (fit.tuned.filters * fit.spectrum.gamma / fit.spectrum.d**2)
        return labelled(dual * block.root_weights**2, fit.sample.index)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        max_rows: int | None = 20,
        title: str | None = None,
        yname: str | None = None,
    ) -> Any:
        """Summarise the fit, the tuning and the components; see `WOCRResults.summary`."""
        from ._report.summary import Captions, kernel_summary  # statsmodels is slow to import

        return kernel_summary(self, alpha, max_rows, Captions(title, yname))

    @property
    def ssr(self) -> float:
        """The residual sum of squares, weighted if the fit is."""
        return self._fit.ssr

    @property
    def rsquared(self) -> float:
        """One less `ssr` over the total sum of squares, which is uncentred with no constant."""
        return self._fit.rsquared

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the effective DF."""
        return self._fit.rsquared_adj

    @property
    def aicc(self) -> float:
        """``-2 llf + 2 (df + 1) nobs / (nobs - df - 2)``. NaN unless that divisor is positive."""
        return self._fit.aicc

    @property
    def gcv(self) -> float:
        """Generalised cross-validation, ``nobs * ssr / df_resid**2``."""
        return self._fit.gcv

    @property
    def jacobian_trace(self) -> float:
        """As `WOCRResults.jacobian_trace`."""
        return self._fit.tuned.jacobian_trace

    @property
    def fittedvalues(self) -> Any:
        """The fit at each training row, (n,): a Series, or an array for array input."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`, (n,)."""
        return self._fit.sample.at_training_rows(self._fit.spectrum, self._fit.slopes, True)

    def predict(self, exog: Any = None, *, unseen: str = "raise") -> Any:
        """Predict the response; see `WOCRResults`."""
        return self._fit.sample.predict(exog, self._fit.spectrum, self._fit.slopes, unseen)

    def get_prediction(
        self, exog: Any = None, *, weights: Any = None, kind: str = "auto", unseen: str = "raise"
    ) -> PredictionResults:
        """Predict, with intervals for the mean and for a new observation; see `WOCRResults`."""
        return predict_with_errors(self._fit, exog, weights, kind, unseen)

    def tuning_sensitivity(self, exog: Any = None) -> pd.DataFrame:
        """Return each prediction's range over the tuning's 95% set; see `WOCRResults`."""
        return sensitivity(self._fit, exog)

    def get_influence(self) -> Influence:
        """Return leverages, studentised residuals and Cook's distances; see `WOCRResults`."""
        return influence(self._fit)

    def plot_diagnostics(self) -> Any:
        """As `WOCRResults.plot_diagnostics`."""
        self._fit.sample.block("the diagnostic plots")  # refuses to collect Dask rows
        table = self.get_influence().summary_frame()
        return diagnostics_figure(self._fit, self.fittedvalues, self.resid, table)


class KernelWOCR(LeastSquaresModel[KernelWOCRResults]):
    """WOCR on a kernel of the standardised predictors, for at most 5,000 rows.

    The d**2 are the eigenvalues of the centred kernel matrix, so ``"RR.d.lambda"`` is kernel
    ridge regression with an intercept.

    Parameters
    ----------
    endog, exog, variant
        As for `WOCR`.
    kernel : {"rbf", "polynomial", "linear"} or callable, default "rbf"
        ``exp(-gamma |a - b|**2)``, ``(gamma a.b + coef0)**degree`` or ``a.b``. A callable
        ``kernel(A, B, **kernel_params)`` maps arrays (j, p) and (k, p) to a matrix (j, k).
    kernel_params : dict, optional
        The RBF's ``gamma`` is tuned unless it is given, by the restricted likelihood of kernel
        ridge. The polynomial's defaults are ``gamma=1/p``, ``degree=3`` and ``coef0=1``.
    weights, missing, standardize, fit_intercept
        As for `WOCR`.
    """

    _sample: KernelSample
    _results = KernelWOCRResults

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        variant: str | Variant = "RR.d.lambda",
        kernel: str | Callable[..., Any] = "rbf",
        kernel_params: Mapping[str, Any] | None = None,
        *,
        weights: Any = None,
        missing: str = "raise",
        standardize: bool = True,
        fit_intercept: bool = True,
    ) -> None:
        self._variant = get_variant(variant)
        reading = {"weights": weights, "missing": missing, "fit_intercept": fit_intercept}
        sample = PredictorOptions(self._variant, standardize, takes_dask=False).read(
            endog, exog, is_formula=False, **reading
        )
        self._sample = KernelSample.wrapping(sample, kernel, kernel_params)

    @classmethod
    @suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        variant: str | Variant = "RR.d.lambda",
        kernel: str | Callable[..., Any] = "rbf",
        kernel_params: Mapping[str, Any] | None = None,
        *,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        weights: Any = None,
        standardize: bool = True,
        fit_intercept: bool = True,
    ) -> KernelWOCR:
        """Build a model from a formula; see `WOCR.from_formula` and `KernelWOCR`."""
        model = cls.__new__(cls)
        model._variant = get_variant(variant)
        reading = {"weights": weights, "missing": missing, "fit_intercept": fit_intercept}
        reading |= {"subset": subset, "namespace": caller_namespace(eval_env, depth=2)}
        sample = PredictorOptions(model._variant, standardize, takes_dask=False).read(
            formula,
            data,
            is_formula=True,
            **reading,
        )
        model._sample = KernelSample.wrapping(sample, kernel, kernel_params)
        return model

    def _state(self) -> State:
        return super()._state() | {"kernel": kernel_to_state(self._sample)}

    def _restore(self, saved: State) -> None:
        super()._restore(saved)
        self._sample = kernel_from_state(saved["kernel"], self._sample)
