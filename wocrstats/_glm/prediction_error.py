"""How far a GLM's true linear predictor may lie from its prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._decompose.spectrum import Spectrum
from .._inference.covariance import Covariance
from .._numeric import Array
from .._tuning.pilot import Reml
from ..exceptions import NotAvailableError
from .generalized import GLMFit
from .working import WorkingFit

_LEVELS = (np.arange(12) + 0.5) / 12  # of lambda's posterior

# From rows (k, p) and their predictions (k,), the means and variances (g, k) of an `ErrorLaw`.
Normals = Callable[[Array, Array], tuple[Array, Array]]


class ErrorLaw(NamedTuple):
    """The truth less the prediction, at each of k rows, as a mixture of g normal laws."""

    shares: Array  # (g,)
    means: Array  # (g, k)
    sds: Array  # (g, k)

    def reach(self, alpha: float) -> Array:
        """Return the central intervals (k, 2), stretched if need be to hold the prediction."""
        below = self._lower_end(self.means, alpha / 2)
        return np.column_stack([below, -self._lower_end(-self.means, alpha / 2)])

    def root_mean_square(self, error: Callable[[Array], Array]) -> Array:
        """Return that (k,) of a function of the differences (g, k)."""
        nodes = np.linspace(-6, 6, 121)
        weights = np.exp(-(nodes**2) / 2)
        squares = [self.shares @ error(self.means + node * self.sds) ** 2 for node in nodes]
        return np.sqrt(np.average(squares, axis=0, weights=weights))

    def _lower_end(self, means: Array, tail: float) -> Array:
        each = means + ndtri(tail) * self.sds
        low, high = each.min(axis=0), each.max(axis=0)
        for _ in range(45 * (len(each) > 1)):
            middle = (low + high) / 2
            with np.errstate(invalid="ignore"):  # with no intercept, a row of zeros has no error
                is_below = self.shares @ ndtr((middle - means) / self.sds) < tail
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.minimum(low, 0.0)


def error_law(fit: GLMFit, kind: str, are_new: bool) -> tuple[Array, Normals]:
    """Return the shares (g,) of the normal laws, and the function that gives them."""
    if kind == "auto" and (posterior := fit.posterior):

        def by_posterior(X: Array, eta: Array) -> tuple[Array, Array]:
            means, variances = posterior.at(fit.spectrum, X)
            return means - eta, variances

        return posterior.shares, by_posterior

    def by_squared_error(X: Array, eta: Array) -> tuple[Array, Array]:
        if kind == "auto" and fit.predicts_by_prior and not fit.goodness.binary:
            return np.zeros((1, len(X))), _prior_error(fit.linearized, X, eta)[None]
        return np.zeros((1, len(X))), _own_error(fit, X, kind, are_new)[None]

    return np.ones(1), by_squared_error


def _own_error(fit: GLMFit, X: Array, kind: str, are_new: bool) -> Array:
    tests = fit.cached_tests
    if kind == "auto" and fit.is_unshrunk and tests and tests.spectrum and tests.robust:
        variance = Covariance(tests.robust.omega).quadratic(tests.spectrum.scores(X))
    else:
        covariance = fit.covariance("mse" if kind == "auto" else kind)
        variance = covariance.quadratic(fit.spectrum.scores(X), guarded=True)
    if are_new and np.any(fit.spectrum.basis.outside(X) > 1e-8):
        raise NotAvailableError(
            "Some of these rows lie outside the span of the training rows, where this kind of "
            "error is not estimated. Use predict()."
        )
    if kind != "conditional" and fit.spectrum.basis.moments.constant.any() and fit.working:
        variance += fit.working.spectrum.unforeseen_variance(X)
    return variance


def _prior_error(working: WorkingFit, X: Array, eta: Array) -> Array:
    """Return the expected squared error (k,) of these predictions.

    A family's own scale leads to too large a lambda (Breslow and Lin 1995), and an estimated one
    to too little noise in a fit that nearly interpolates. So the larger error counts.
    """
    spectrum, scales = working.spectrum, (None, 1.0) if working.known_scale else (None,)
    scores, outside = spectrum.scores_and_outside(X)
    unknown = outside + spectrum.basis.moments.unforeseen(X)
    return np.max([_averaged(spectrum, scale, scores, unknown, eta) for scale in scales], axis=0)


def _averaged(
    spectrum: Spectrum, scale: float | None, scores: Array, unknown: Array, eta: Array
) -> Array:
    """Average over lambda's posterior. Its prior is even in the EDF, as in the linear model."""
    reml, z = Reml(spectrum, np.zeros((spectrum.rank, 0)), scale), spectrum.d**2
    points, values = reml.scan()
    edf = np.sum(z / (z + np.exp(points)[:, None]), axis=1)
    mass = np.exp((values.min() - values) / 2) * -np.gradient(edf)
    logs = np.interp(_LEVELS * mass.sum(), np.cumsum(mass) - mass / 2, points)
    fixed, shrunk = np.hsplit(scores, [spectrum.n_unshrunk])
    level = spectrum.y_center + fixed[:, spectrum.basis.has_intercept :] @ spectrum.gamma_fixed
    total = np.zeros(len(scores))
    for penalty in np.exp(logs):
        weights, noise = z / (z + penalty), reml.at(penalty)[1]
        variance = noise * (np.sum(fixed**2, axis=1) + shrunk**2 @ weights + unknown / penalty)
        total += variance + (level + shrunk @ (weights * spectrum.gamma) - eta) ** 2
    return total / len(logs)
