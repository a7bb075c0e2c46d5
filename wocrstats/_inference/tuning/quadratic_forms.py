"""Tests that a quadratic form, gamma' A gamma + a0 rss0, has the mean zero.

A diagonal form is held as the m + 1 numbers (A, a0). Its moments are in closed form.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numeric import TINY, Array
from ..._tuning.noise import NoiseModel

# A score's variance is a mix of its plug-in estimate, which under-covers on one side, and its value
# under the null, which does on the other. studies/constants_study.py measures its worth.
_NULL_SHARE = 0.25
_NULL_SHARE_AT_KNOWN_SCALE = 0.6  # of a GLM; with 0.25 its misses all fall on one side
_LANCZOS_STEPS = 24  # the quadrature is then exact for polynomials of degree 47


def standardize(
    noise: NoiseModel,
    forms: Array,
    observed: Array | None = None,
    unseen: tuple[float, float] = (0, 0),
) -> Array:
    """Divide each statistic by its SD. It is the form, plus a constant if it is `observed`.

    One that is not finite is rejected outright. `unseen` has tr(A Omega) and tr(A Omega A Omega) on
    any further axes, where gamma is 0.
    """
    gamma, rss0 = noise.spectrum.gamma, noise.spectrum.rss0
    data = np.append(gamma**2, rss0)
    valid = np.isfinite(forms.sum(axis=1) + (0.0 if observed is None else observed))
    forms = np.where(valid[:, None], forms, 0.0)
    constant = 0.0 if observed is None else np.where(valid, observed - forms @ data, 0.0)
    size = np.maximum(np.abs(forms).max(axis=1), 1e-100 * np.abs(constant)) + TINY
    forms, constant = forms / size[:, None], constant / size
    diagonal, last = forms[:, :-1], forms[:, -1]
    floor = 2 * np.sum(noise.times_omega_squared(diagonal) * diagonal, axis=1)
    floor += 2 * unseen[1] / size / size

    def signal(means: Array) -> Array:
        return 4 * np.sum(noise.times_omega(diagonal * means) * diagonal * means, axis=1)

    quadratic = floor + last**2 * noise.rss0_variance
    plug_in = np.maximum(signal(gamma) - 2 * floor, 0.0) + quadratic
    means, inflation = _nearest_null(noise, diagonal, last * rss0 + constant + unseen[0] / size)
    under_null = inflation * signal(means) + inflation**2 * quadratic
    share = _NULL_SHARE if np.isfinite(noise.pilot.df) else _NULL_SHARE_AT_KNOWN_SCALE
    variance = plug_in + share * (under_null - plug_in)
    with np.errstate(over="ignore"):
        z = (forms @ data + constant) / (np.sqrt(variance) + TINY)
    return np.where(valid, z, np.inf)


def standardize_matrix(noise: NoiseModel, matrix: Array, last: float, observed: float) -> float:
    """Do the same for a symmetric A (m, m), on its eigenvectors. Omega is robust or spherical."""
    gamma, omega, unseen = noise.spectrum.gamma, noise.omega, (0.0, 0.0)
    if noise.is_robust or len(matrix) <= 4 * _LANCZOS_STEPS:
        diagonal, axes = np.linalg.eigh(matrix)
        omega = axes.T @ omega @ axes if noise.is_robust else omega
    else:
        diagonal, axes = _ritz_pairs(matrix, gamma)
        omega, squares = omega[: len(diagonal)], np.vdot(matrix, matrix) - diagonal @ diagonal
        unseen = omega[0] * (matrix.trace() - diagonal.sum()), omega[0] ** 2 * squares
    turned = replace(noise, spectrum=replace(noise.spectrum, gamma=gamma @ axes), omega=omega)
    forms = np.append(diagonal, last)[None]
    return float(standardize(turned, forms, np.array([observed]), unseen)[0])


def _ritz_pairs(matrix: Array, start: Array) -> tuple[Array, Array]:
    """Return Lanczos's values (k,) and axes (m, k), on which start' f(A) start is a quadrature."""
    (basis, images), new, k = np.zeros((2, _LANCZOS_STEPS, len(start))), start, 0
    while k < _LANCZOS_STEPS:
        before = new @ new
        for _ in range(2):
            new = new - basis @ new @ basis
        if not (square := new @ new) > 1e-20 * before:
            break
        basis[k] = new / square**0.5
        images[k] = new = matrix @ basis[k]
        k += 1
    values, turn = np.linalg.eigh(images[:k] @ basis[:k].T)
    return values, basis[:k].T @ turn


def _nearest_null(noise: NoiseModel, diagonal: Array, of_rss0: Array) -> tuple[Array, Array]:
    """Return the nearest means (g, m), and multiple (g,) of the noise, with a mean of 0.

    Each mean is gamma / (1 + kappa A var). The noise level moves as one more such term.
    """
    gamma, spread = noise.spectrum.gamma, diagonal * noise.variances
    of_noise = spread.sum(axis=1) + of_rss0
    terms = np.column_stack([diagonal * gamma**2, of_noise])
    spread = np.column_stack([spread, of_noise * noise.level_uncertainty / 4])
    sign = np.where(terms.sum(axis=1) > 0, 1.0, -1.0)[:, None]
    terms = sign * terms
    spread = sign * spread / (np.abs(spread).max(axis=1)[:, None] + TINY)
    # The expectation falls as kappa rises from zero toward a pole, or toward infinity.
    pole = np.maximum(-spread.min(axis=1), 0.0)
    position = np.zeros(len(spread))
    for step in 12.0 / 2 ** np.arange(14):
        divisor = 1 + spread / (pole + np.exp(-position))[:, None]
        position += np.where(np.sum(terms / divisor**2, axis=1) > 0, step, -step)
    return gamma / divisor[:, :-1], divisor[:, -1] ** -2
