"""The error of a GLM's linear predictor under ridge's prior, for data with few rows to spare."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._decompose.spectrum import Spectrum
from .._numeric import Array
from .._tuning.pilot import Reml
from .generalized import GLMFit

_LEVELS = (np.arange(12) + 0.5) / 12  # of lambda's posterior
_LEAST_ATTENUATION = 0.1  # that of an unexplained SD of 5 in the log odds


def prior_error(fit: GLMFit, family: Any, X: Array, eta: Array) -> Array:
    """Return the expected squared error (k,) of these predictions, on the working problem.

    A family's own scale leads to too large a lambda (Breslow and Lin 1995), and an estimated one
    to too little noise in a fit that nearly separates. So the larger error counts.
    """
    flattening = 0.0
    if fit.goodness.binary:  # a variance v in eta flattens the mean by 1 / sqrt(1 + flattening v)
        flattening = 2 * np.pi / float(family.link.deriv(np.array([0.5]))[0]) ** 2
    found = _averaged(fit.linearized.spectrum, None, flattening, X, eta)
    if fit.linearized.known_scale:
        found = np.maximum(found, _averaged(fit.linearized.spectrum, 1.0, 0.0, X, eta))
    return found


def _averaged(
    spectrum: Spectrum, scale: float | None, flattening: float, X: Array, eta: Array
) -> Array:
    """Average over lambda's posterior. Its prior is even in the EDF, as in the linear model."""
    reml, z = Reml(spectrum, np.zeros((spectrum.rank, 0)), scale), spectrum.d**2
    points = reml.grid(0.5).points
    values, edf = reml.values(points[None])[0], np.sum(z / (z + np.exp(points)), axis=1)
    mass = np.exp((values.min() - values) / 2) * -np.gradient(edf)
    logs = np.interp(_LEVELS * mass.sum(), np.cumsum(mass) - mass / 2, points[:, 0])
    fixed, shrunk = np.hsplit(spectrum.scores(X), [spectrum.n_fixed])
    outside, total = spectrum.basis.outside(X), np.zeros(len(X))
    for penalty in np.exp(logs):
        weights, noise = z / (z + penalty), reml.at(penalty)[1]
        variance = noise * (np.sum(fixed**2, axis=1) + shrunk**2 @ weights + outside / penalty)
        # The working problem sees the effects flattened by what it leaves of a held-out row's eta.
        df = weights.sum() + spectrum.n_fixed
        left = noise * df / max(1 - df / spectrum.nobs, 1e-9) / spectrum.basis.moments.sum_weights
        variance /= max(1 - flattening * left, _LEAST_ATTENUATION)
        mean = spectrum.predict(X, spectrum.slopes(weights * spectrum.gamma))
        total += variance + (mean - eta) ** 2
    return total / len(logs)
