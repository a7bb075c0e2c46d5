"""Varimax rotation of the leading components (Kaiser 1958, Psychometrika 23, 187)."""

from __future__ import annotations

import numpy as np

from .._numeric import TINY, Array
from ..exceptions import ConvergenceWarning, OptionError, _warn
from .spectrum import Spectrum

_MOST_STEPS = 2000


def varimax(loadings: Array) -> Array:
    """Return the orthogonal (k, k) that maximises the varimax criterion of loadings (p, k).

    Rows are scaled to unit length first (Kaiser's normalisation), as in R's `varimax`.
    """
    length = np.linalg.norm(loadings, axis=1)
    used = length > 1e-8 * length.max()
    rows = loadings[used] / (length[used, None] + TINY)
    turn = np.eye(loadings.shape[1])
    for _ in range(_MOST_STEPS):
        turned = rows @ turn
        ascent = rows.T @ (turned**3 - turned * np.mean(turned**2, axis=0))
        # Adding a little of the current rotation keeps the iteration from cycling.
        left, _, right = np.linalg.svd(ascent + 0.05 * len(rows) / len(turn) ** 2 * turn)
        previous, turn = turn, left @ right
        if np.abs(turn - previous).max() < 1e-11:
            return turn
    _warn(
        f"The varimax rotation had not settled after {_MOST_STEPS} steps. The fit is valid, but "
        "its components may not be the simplest ones. Rotate fewer, with n_rotated.",
        ConvergenceWarning,
    )
    return turn


def rotate(spectrum: Spectrum, count: int | None) -> Spectrum:
    """Rotate the leading components: by default those of more than average variance."""
    d, gamma = spectrum.d, spectrum.gamma
    if count is None:
        count = max(int(np.sum(d**2 > np.mean(d**2))), 2)
    count = min(count, len(d))
    if count < 2:
        raise OptionError(
            "rotation='varimax' needs two components, but the predictors have rank 1."
        )
    turn = varimax(spectrum.directions[:, :count] * d[:count])
    turn = turn[:, np.argsort(-(d[:count] ** 2) @ turn**2, kind="stable")]
    return spectrum.rotated(turn * np.where(gamma[:count] @ turn < 0, -1.0, 1.0))
