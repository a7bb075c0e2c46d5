"""The steps from rows to a basis, which cross-validation repeats in each fold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .basis import Basis
from .columns import Layout
from .decompose import centre_rows, decompose
from .rotation import rotate
from .rows import Block
from .spectrum import Array


@dataclass(frozen=True)
class Recipe:
    layout: Layout
    rotated: bool = False
    n_rotated: int | None = None
    screen: int | None = None  # how many shrunk predictors to keep

    def __call__(self, block: Block) -> Basis:
        layout = self.layout
        if self.screen is not None:
            layout = replace(layout, penalty_factor=_screened_factors(block, layout, self.screen))
        return self.finish(decompose(block, layout))

    def finish(self, basis: Basis) -> Basis:
        return rotate(basis, self.n_rotated) if self.rotated else basis


def _screened_factors(block: Block, layout: Layout, keep: int) -> Array:
    """Leave out all but the `keep` shrunk predictors that correlate most with the response."""
    columns, X, y = centre_rows(block, layout)
    p = X.shape[1]
    factors = np.ones(p) if layout.penalty_factor is None else layout.penalty_factor.copy()
    candidates = np.flatnonzero(columns.multiplier())
    strength = np.abs(y @ X)[candidates] / columns.norm[candidates]
    factors[candidates[np.argsort(-strength, kind="stable")[keep:]]] = np.inf
    return factors
