"""What every facet starts from."""

from __future__ import annotations

from collections.abc import Hashable
from functools import lru_cache

import pandas as pd

from .._data import Encoder
from .._fit.linear import Fit


def coefficient_names(encoder: Encoder) -> list[Hashable]:
    return ["Intercept", *encoder.names] if encoder.has_intercept else list(encoder.names)


def as_index(names: list[Hashable]) -> pd.Index:
    if len(names) <= 256 and all(type(name) is str for name in names):
        return _text_index(tuple(names)).view()
    return pd.Index(names, tupleize_cols=False)


@lru_cache(maxsize=8)
def _text_index(names: tuple[Hashable, ...]) -> pd.Index:
    """Building an index of text takes a tenth of a small fit, and loops of fits repeat it."""
    return pd.Index(list(names))


class Facet:
    _fit: Fit

    @property
    def _predictor_index(self) -> pd.Index:
        return as_index(self._fit.sample.encoder.names)

    @property
    def _component_index(self) -> pd.Index:
        turn = self._fit.basis.rotation
        rotated = 0 if turn is None else len(turn)
        numbers = range(1, self._fit.spectrum.rank + 1)
        return pd.Index([f"{'RC' if j <= rotated else 'PC'}{j}" for j in numbers])
