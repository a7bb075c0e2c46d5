"""A tuning parameter, and the scale on which it is searched."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .spectrum import Array

Range = tuple[float, float]


@dataclass(frozen=True)
class Parameter:
    """A tuning parameter of a weight curve.

    Parameters
    ----------
    name : str
        Its name in ``fixed``, ``bounds`` and ``tuning_params``.
    search : (float, float) or callable
        The range to search, or a function from the components' ``z``, of shape (m,), to that
        range. A function can keep the range free of the data's units.
    log : bool, default False
        Whether the parameter is positive, and best searched on the log scale.
    """

    name: str
    search: Range | Callable[[Array], Range]
    log: bool = False

    def _range(self, z: Array) -> Range:
        return self.search(z) if callable(self.search) else self.search

    def _to_search(self, natural: float | Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(natural) if self.log else np.asarray(natural, dtype=float)

    def _to_natural(self, searched: float | Array) -> Array:
        return np.exp(searched) if self.log else np.asarray(searched, dtype=float)
