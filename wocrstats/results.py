"""The results of a WOCR fit."""

from __future__ import annotations

from ._data import Encoder
from ._decompose.basis import Basis
from ._inference.estimates import Estimates
from ._numeric import Array
from .facets.components import PredictorDiagnostics
from .facets.fitted import Fitted
from .facets.plots import PathPlot
from .facets.summary import LinearSummarizer

__all__ = ["WOCRResults"]


class WOCRResults(LinearSummarizer, PathPlot, PredictorDiagnostics, Fitted):
    """What `WOCR.fit` returns. Each statistic is worked out when it is first read.

    In the shapes below, p counts the predictors and "1 + p" means p without an intercept.

    Attributes
    ----------
    model : WOCR
        The model that was fitted.
    """

    @property
    def _encoder(self) -> Encoder:
        return self._fit.sample.encoder

    @property
    def _basis(self) -> Basis:
        return self._fit.basis

    @property
    def _coefficients(self) -> Array:
        return self._fit.coefficients

    @property
    def _has_errors(self) -> bool:
        return not self._fit.is_screened

    def _estimates(self, kind: str | None = None) -> Estimates:
        return self._fit.estimates if kind is None else self._fit.shrunk(kind)
