"""WOCR on the components of a kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from ._checks import level, suggests_keywords
from ._data import caller_namespace
from ._fit.bandwidth import KernelSample, kernel_from_state, kernel_to_state
from ._fit.building import PredictorOptions, sample_from_arrays, sample_from_formula
from ._fit.sample import labelled
from ._report.notes import evidence_notes, fit_notes, row_notes
from ._storage import State
from ._tuning.variants import Variant, get_variant
from .facets.fitted import Fitted
from .facets.model import LeastSquaresModel
from .facets.plots import Plots
from .facets.summary import Summarizer, component_table, report, row_limit

__all__ = ["KernelWOCR", "KernelWOCRResults"]


class KernelWOCRResults(Summarizer, Plots, Fitted):
    """What `KernelWOCR.fit` returns: `WOCRResults` without the coefficients, which do not exist.

    Attributes
    ----------
    model : KernelWOCR
        The model that was fitted.
    """

    @property
    def kernel_params(self) -> dict[str, Any]:
        """The kernel's parameters, a tuned bandwidth among them."""
        return dict(self.model._sample.params)

    @property
    def dual_params(self) -> Any:
        """Each training row's coefficient in the expansion on the centred kernel, (nobs,)."""
        fit, block = self._fit, self._fit.sample.block("the dual coefficients")
        scores = fit.basis.scores(block.X)[:, fit.spectrum.n_fixed :]
        dual = scores @ (fit.tuned.kept * fit.spectrum.gamma / fit.spectrum.d**2)
        return labelled(dual * block.root_weights**2, fit.sample.index)

    def summary(
        self, alpha: float = 0.05, *, max_rows: int | None = 20, title: str | None = None
    ) -> Any:
        """Summarise the fit, the tuning and the components; see `WOCRResults.summary`."""
        sample: KernelSample = self.model._sample
        notes = [*evidence_notes(self._fit, None), *fit_notes(self._fit), *row_notes(sample)]
        if sample.tunes_bandwidth:
            end = " It is at an end of its range; set it in kernel_params to go further."
            notes.append(
                "The kernel's gamma was tuned first, for kernel ridge. The EDF, errors and "
                f"intervals take it as known.{end * sample.bandwidth_at_end}"
            )
        if sample.kernel.function is not None:
            notes.append("A kernel fit has no coefficient for each predictor. Use predict().")
        shown = [
            (f"Kernel {k}", f"{v:.4g}") for k, v in sample.params.items() if isinstance(v, Real)
        ]
        tables = [
            self._fit_table(
                title or "Kernel WOCR Regression Results", [("Kernel", sample.kernel.name), *shown]
            ),
            self._tuning_table(level(alpha)),
            component_table(self.components, row_limit(max_rows), notes),
        ]
        return report(tables, notes)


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
        sample = sample_from_arrays(
            endog, exog, PredictorOptions(self._variant, standardize, takes_dask=False), **reading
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
        sample = sample_from_formula(
            formula,
            data,
            PredictorOptions(model._variant, standardize, takes_dask=False),
            **reading,
        )
        model._sample = KernelSample.wrapping(sample, kernel, kernel_params)
        return model

    def _state(self) -> State:
        return super()._state() | {"kernel": kernel_to_state(self._sample)}

    def _restore(self, saved: State) -> None:
        super()._restore(saved)
        self._sample = kernel_from_state(saved["kernel"], self._sample)
