"""Large-sample covariances of a penalised generalised linear model's coefficients."""

from __future__ import annotations

import numpy as np

from .._numeric import Array
from .irls import Solved


def glm_covariances(solved: Solved, gradient: Array, scale: float) -> dict[str, Array]:
    """Return each kind of covariance of the coordinates, and their estimated bias.

    `gradient` (q + m,) is the scores' weighted product with the working response.
    """
    variance = scale * solved.posterior @ solved.information @ solved.posterior
    # In these coordinates the noise is white and the fit is a weight on each, as in the linear
    # model. The faint slope only settles the directions among equal weights.
    information = solved.information
    root = np.linalg.cholesky(information + 1e-14 * np.trace(information) * np.eye(len(gradient)))
    smoother = root.T @ solved.posterior @ root
    kept, axes = np.linalg.eigh(smoother + 1e-9 * np.diag(np.linspace(0, 1, len(root))))
    back = np.linalg.solve(root.T, axes)
    bias = (1 - kept) ** 2 * np.maximum((gradient @ back) ** 2, scale)
    mse = variance + back * bias @ back.T
    shift = back @ ((1 - kept) * (gradient @ back))
    return {"bias": shift, "mse": mse, "conditional": variance, "bayes": scale * solved.posterior}
