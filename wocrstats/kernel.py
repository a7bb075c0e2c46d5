"""WOCR on the components of a kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from ._base_model import LeastSquaresModel, PredictorOptions, refuse_own_penalties
from ._checks import suggests_keywords
from ._data import caller_namespace
from ._fit.bandwidth import KernelSample
from ._note import Note
from ._report.notes import kernel_notes
from ._sample.sample import Sample, labelled
from ._shared_results import LeastSquaresResults
from ._storage.records import State
from ._storage.state import kernel_from_state, kernel_to_state
from ._tuning.variants import Variant, get_variant

__all__ = ["KernelWOCR", "KernelWOCRResults"]


class KernelWOCRResults(LeastSquaresResults):
    """What `KernelWOCR.fit` returns: `WOCRResults` without the coefficients, which do not exist.

    Attributes
    ----------
    model : KernelWOCR
        The model that was fitted.
    """

    def _notes(self) -> list[Note]:
        return kernel_notes(self._fit, self.model._sample)

    def _kind(self) -> str:
        settings = "".join(
            f", {k} = {v:.4g}" for k, v in self.kernel_params.items() if isinstance(v, Real)
        )
        return f"a kernel regression ({self.model._sample.kernel.name} kernel{settings})"

    @property
    def kernel_params(self) -> dict[str, Any]:
        """The kernel's parameters, a tuned bandwidth among them."""
        return dict(self.model._sample.params)

    @property
    def dual_params(self) -> Any:
        """Each training row's coefficient in the expansion on the centred kernel, (n,)."""
        fit, block = self._fit, self._fit.sample.block("the dual coefficients")
        scores = fit.spectrum.scores(block.X)[:, fit.spectrum.n_unshrunk :]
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
        from ._report.summary import SummaryOptions, fit_summary  # statsmodels is slow to import

        return fit_summary(self, SummaryOptions(alpha, max_rows, title, yname))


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
    standardize : bool, default True
        If false, the kernel gets the columns as they are, neither centred nor scaled.
    weights, missing, fit_intercept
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
        sample = PredictorOptions(self._variant, standardize).read(endog, exog, **reading)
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
        sample = PredictorOptions(model._variant, standardize).read(formula, data, **reading)
        refuse_own_penalties(sample, "a kernel")
        model._sample = KernelSample.wrapping(sample, kernel, kernel_params)
        return model

    def _adopt(self, sample: Sample, per_row: Mapping[str, Any]) -> None:
        self._sample = replace(self._sample, **sample.fields())

    def _state(self) -> State:
        return super()._state() | {"kernel": kernel_to_state(self._sample)}

    def _restore(self, saved: State) -> None:
        super()._restore(saved)
        self._sample = kernel_from_state(saved["kernel"], self._sample)
