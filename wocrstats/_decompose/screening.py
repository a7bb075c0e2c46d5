"""Keep the predictors that correlate most with the response (Fan and Lv 2008, JRSS B 70, 849)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .blocks import Block
from .scaling import Scaling
from .svd import centre_rows


def screened(block: Block, scaling: Scaling, keep: int) -> Scaling:
    """Return the scaling that leaves out all but `keep` of the shrunk predictors."""
    moments, X, Y, _ = centre_rows(block, scaling)
    factors = (
        np.ones(X.shape[1]) if scaling.penalty_factor is None else scaling.penalty_factor.copy()
    )
    candidates = np.flatnonzero(moments.multiplier())
    strength = np.abs(Y[:, 0] @ X)[candidates] / moments.norm[candidates]
    factors[candidates[np.argsort(-strength, kind="stable")[keep:]]] = np.inf
    return replace(scaling, penalty_factor=factors)
