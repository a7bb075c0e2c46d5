"""What the results of the least-squares models share: their life cycle."""

from __future__ import annotations

from typing import Any

from .._fit.linear import Fit
from .._storage import State, fit_from_state, fit_to_state, pack, unpack
from .base import Facet
from .saving import Saving


class Fitted(Facet, Saving):
    model: Any

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self._fit = model, fit

    def remove_data(self) -> None:
        self._fit = self._fit.without_rows()
        self.model = self.model._with_sample(self._fit.sample)

    remove_data.__doc__ = Saving.remove_data.__doc__

    def __getstate__(self) -> State:
        return {**pack(fit_to_state(self._fit)), "model": self.model}

    def __setstate__(self, packed: State) -> None:
        saved = unpack(packed)
        self.model = saved["model"]
        self._fit = fit_from_state(saved, self.model._sample, self.model._variant)

    def __repr__(self) -> str:
        fit = self._fit
        pairs = zip(fit.variant._parameters, fit.tuned.params, strict=True)
        tuning = ", ".join(f"{parameter.name}={value:.4g}" for parameter, value in pairs)
        return f"<{type(self).__name__} {fit.variant.name}: {tuning}, edf={fit.tuned.edf:.4g}>"
