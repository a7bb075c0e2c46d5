"""What the results of the least-squares models share: their life cycle."""

from __future__ import annotations

from typing import Any

from ..fitting import state
from ..fitting.fit import Fit
from .base import Facet
from .saving import Saving


class Fitted(Facet, Saving):
    model: Any

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self._fit = model, fit

    def remove_data(self) -> None:
        self._fit = self._fit.without_rows()
        self.model = self.model._with_source(self._fit.source)

    remove_data.__doc__ = Saving.remove_data.__doc__

    def __getstate__(self) -> state.State:
        return {**state.pack(state.fit_to_state(self._fit)), "model": self.model}

    def __setstate__(self, packed: state.State) -> None:
        saved = state.unpack(packed)
        self.model = saved["model"]
        self._fit = state.fit_from_state(saved, self.model._source, self.model._variant)

    def __repr__(self) -> str:
        fit = self._fit
        pairs = zip(fit.variant._parameters, fit.tuned.params, strict=True)
        tuning = ", ".join(f"{parameter.name}={value:.4g}" for parameter, value in pairs)
        return f"<{type(self).__name__} {fit.variant.name}: {tuning}, edf={fit.tuned.edf:.4g}>"
