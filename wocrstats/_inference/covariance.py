"""Covariances of the coefficients, held on the basis so that wide data need no p x p matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._decompose.spectrum import Responses, Spectrum
from .._numeric import TINY, Array
from .._tuning.pilot import RidgePrior
from ..exceptions import NotAvailableError
from .tuning.bootstrap import BOOTSTRAP_REPS, replicate
from .tuning.score import ScoreInference

KINDS = ("mse", "conditional", "sampling", "bayes")


class Covariance(NamedTuple):
    """The covariance of a fit's coordinates, and the prior variance outside the rows' span."""

    inner: Array  # (q + m,) if it is diagonal, else (q + m, q + m)
    outside: float = 0.0  # variance of the scaled slopes along each direction outside the rows
    bias: Array | None = None  # (q + m,) the fit's distance from least squares, if it counts

    def times(self, rows: Array) -> Array:
        return rows * self.inner if self.inner.ndim == 1 else rows @ self.inner

    def quadratic(self, rows: Array, guarded: Array | bool = False) -> Array:
        """Return the variance of each row's combination of the coordinates.

        `inner` adds the components' biases in squares, as if their signs were random. Where
        they line up that falls far short, so a `guarded` row gets at least its own squared bias.
        """
        variance = np.einsum("ij,ij->i", self.times(rows), rows)
        if self.inner.ndim == 2:  # a kernel estimate need not be positive
            round_off = 1e-12 * rows**2 @ np.abs(self.inner.diagonal())
            variance = np.where(variance < -round_off, np.nan, np.maximum(variance, 0.0))
        if self.bias is None:
            return variance
        return np.maximum(variance, (rows @ self.bias) ** 2 * guarded)

    def plus(self, shrunk: Array) -> Covariance:
        """Add a diagonal (m,) or a matrix (m, m) to the components' block."""
        inner, m = self.inner.copy(), len(shrunk)
        if inner.ndim == shrunk.ndim == 1:
            inner[-m:] += shrunk
        else:
            inner = _full(inner)
            inner[-m:, -m:] += _full(shrunk)
        return self._replace(inner=inner)

    def matrix(self, spectrum: Spectrum, combinations: Array | None = None) -> Array:
        """Return the covariance of the coefficients, or of some combinations (r, 1 + p) of them."""
        mapping = spectrum.coefficient_map
        rows = mapping if combinations is None else combinations @ mapping
        matrix = self.times(rows) @ rows.T
        if self.outside and not spectrum.basis.full_rank:
            unseen = spectrum.basis.beyond_span(
                np.eye(len(rows)) if combinations is None else combinations
            )
            matrix += self.outside * unseen @ unseen.T
        if self.bias is not None:
            shortfall = np.maximum((rows @ self.bias) ** 2 - matrix.diagonal(), 0.0)
            matrix[np.diag_indices_from(matrix)] += shortfall * guarded_rows(spectrum, combinations)
        return (matrix + matrix.T) / 2


def guarded_rows(spectrum: Spectrum, combinations: Array | None = None) -> Array:
    """Flag the coefficients, or combinations of them, in which the biases tend to line up.

    Those are sums of several coefficients, and unpenalised ones, which take up whatever
    shrinkage removes from the predictors that they are correlated with.
    """
    alone = np.zeros(len(spectrum.coefficient_map), dtype=bool)
    alone[spectrum.basis.unpenalized.positions + spectrum.basis.has_intercept] = True
    if combinations is None:
        return alone
    return (np.count_nonzero(combinations, axis=1) > 1) | (combinations != 0) @ alone


def _full(matrix: Array) -> Array:
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def propagate(jacobian: Array, omega: Array) -> Covariance:
    """Return J Omega J', where the unshrunk coordinates pass through unchanged."""
    q = len(omega) - len(jacobian)
    if jacobian.ndim == 1:
        gains = np.concatenate([np.ones(q), jacobian])
        return Covariance(omega * (gains**2 if omega.ndim == 1 else np.outer(gains, gains)))
    gains = np.eye(len(omega))
    gains[q:, q:] = jacobian
    return Covariance(gains @ _full(omega) @ gains.T)


def mean_squared_error(
    conditional: Covariance, filters: Array, gamma: Array, omega: Array
) -> Covariance:
    """Add the squared bias. A gamma is taken to be no smaller than its own standard error."""
    variances = (omega if omega.ndim == 1 else omega.diagonal())[-len(filters) :]
    bias = np.concatenate([np.zeros(len(omega) - len(filters)), (1 - filters) * gamma])
    squared_bias = (1 - filters) ** 2 * np.maximum(gamma**2, variances)
    return conditional.plus(squared_bias)._replace(bias=bias)


def expected_error(
    filters: Array, omega: Array, spectrum: Spectrum, prior: RidgePrior
) -> Covariance:
    """Return the fit's squared error as it is expected if the slopes come from ridge's prior.

    It is right on average over the rows, which is what prediction needs. Guarding every
    direction, as `mean_squared_error` does, is dominated by those that the rows barely span.
    """
    trust = prior.weights(spectrum.d)
    about_truth = posterior(trust, omega, prior.noise_variance, prior.slope_variance)
    return about_truth.plus(((filters - trust) * spectrum.gamma) ** 2)


def posterior(filters: Array, omega: Array, scale: float, slope_variance: float) -> Covariance:
    """Return scale * W, in a form that also holds when the noise is not spherical."""
    if filters.min() < 0 or filters.max() > 1 + 1e-9:
        raise NotAvailableError(
            "kind='bayes' reads each weight as a posterior shrinkage factor, but this fit has "
            f"weights from {filters.min():.3g} to {filters.max():.3g}. Use kind='mse'."
        )
    within = propagate(filters, omega).plus(scale * filters * (1 - filters))
    return within._replace(outside=slope_variance)


def with_tuning_response(inference: ScoreInference, status: str, omega: Array) -> Covariance:
    """Return the sampling covariance, the tuning's own response to y included."""
    objective, noise, tuned = inference.branch, inference.noise, inference.tuned
    gamma = objective.spectrum.gamma
    if status == "fixed":
        return propagate(tuned.jacobian, omega)
    if status != "interior":  # the tuning has no derivative, so retune redrawn responses
        found = replicate(inference.objective, noise, gamma, BOOTSTRAP_REPS, inference.seed)
        fits = np.atleast_2d(np.cov((found.filters * found.gamma).T))
        return propagate(np.zeros_like(gamma), omega).plus(fits)

    free = objective.domain.free
    theta = tuned.theta
    steps = 1e-4 * objective.natural_steps(theta)
    moves = np.diag(steps)[free]
    up, down = np.split(objective.filters(np.vstack([theta + moves, theta - moves])[None])[0], 2)
    by_theta = ((up - down) * gamma / (2 * steps[free, None])).T
    by_gradient = -by_theta @ np.linalg.inv(objective.hessian(theta))

    def gradients(draws: Responses) -> Array:
        return objective.for_responses(draws).gradient(theta[None, None], free)[1][:, 0]

    nudges = 1e-4 * np.sqrt(noise.variances)
    nudged = np.vstack([gamma + np.diag(nudges), gamma - np.diag(nudges)])
    rows = noise.least_squares_rows
    resid = (
        None if rows is None else np.broadcast_to(rows()[1], (len(nudged), objective.spectrum.nobs))
    )
    up, down = np.split(
        gradients(Responses(nudged, np.full(len(nudged), objective.spectrum.rss0), resid)), 2
    )
    by_gamma = ((up - down) / (2 * nudges[:, None])).T

    if rows is None:
        rss0 = objective.spectrum.rss0 * np.array([1 + 1e-4, 1 - 1e-4])
        up, down = gradients(Responses(np.tile(gamma, (2, 1)), rss0))
        by_rss0 = (up - down) / (np.ptp(rss0) + TINY)
        from_residuals = np.outer(by_rss0, by_rss0) * noise.rss0_variance
    else:
        draws = noise.draw(gamma, 200, np.random.default_rng(inference.seed))
        redrawn = gradients(draws._replace(gamma=np.tile(gamma, (200, 1))))
        from_residuals = np.atleast_2d(np.cov(redrawn.T))
    total = propagate(_full(tuned.jacobian) + by_gradient @ by_gamma, omega)
    return total.plus(by_gradient @ from_residuals @ by_gradient.T)
