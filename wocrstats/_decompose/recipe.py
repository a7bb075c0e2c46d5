"""The steps from rows to a basis, which cross-validation repeats in each fold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._numeric import Array
from .basis import Basis
from .blocks import Block
from .rotation import rotate
from .scaling import Scaling
from .svd import centre_rows, decompose


@dataclass(frozen=True)
class Recipe:
    scaling: Scaling
    rotated: bool = False
    n_rotated: int | None = None
    screen: int | None = None  # how many shrunk predictors to keep

    def __call__(self, block: Block) -> Basis:
        scaling = self.scaling
        if self.screen is not None:
            scaling = replace(
                scaling, penalty_factor=_screened_factors(block, scaling, self.screen)
            )
        return self.finish(decompose(block, scaling))

    def finish(self, basis: Basis) -> Basis:
        return rotate(basis, self.n_rotated) if self.rotated else basis


def _screened_factors(block: Block, scaling: Scaling, keep: int) -> Array:
    """Leave out all but the `keep` shrunk predictors that correlate most with the response."""
    columns, X, y = centre_rows(block, scaling)
    p = X.shape[1]
    factors = np.ones(p) if scaling.penalty_factor is None else scaling.penalty_factor.copy()
    candidates = np.flatnonzero(columns.multiplier())
    strength = np.abs(y @ X)[candidates] / columns.norm[candidates]
    factors[candidates[np.argsort(-strength, kind="stable")[keep:]]] = np.inf
    return factors
