"""What every facet starts from."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from ..design import Encoder
from ..fitting.fit import Fit


def coefficient_names(encoder: Encoder) -> list[Hashable]:
    return ["Intercept", *encoder.names] if encoder.has_intercept else list(encoder.names)


def as_index(names: list[Hashable]) -> pd.Index:
    return pd.Index(names, tupleize_cols=False)


class Facet:
    _fit: Fit

    @property
    def _predictor_index(self) -> pd.Index:
        return as_index(self._fit.source.encoder.names)

    @property
    def _component_index(self) -> pd.Index:
        turn = self._fit.basis.rotation
        rotated = 0 if turn is None else len(turn)
        numbers = range(1, self._fit.spectrum.rank + 1)
        return pd.Index([f"{'RC' if j <= rotated else 'PC'}{j}" for j in numbers])
