"""Covariances of the coefficients, held on the basis so that wide data need no p x p matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._decompose.basis import Basis
from .._decompose.spectrum import Responses, Spectrum
from .._numeric import TINY, Array
from .._tuning.pilot import RidgePrior
from ..exceptions import NotAvailableError
from .bootstrap import replicate
from .intervals import BOOTSTRAP_REPS, TuningInference
from .sandwich import bread

KINDS = ("mse", "conditional", "sampling", "bayes")


class Covariance(NamedTuple):
    """The covariance of a fit's coordinates, and of what the rows say nothing about."""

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

    def matrix(self, basis: Basis, combinations: Array | None = None) -> Array:
        """Return the covariance of the coefficients, or of some combinations (r, 1 + p) of them."""
        rows = (
            basis.coefficient_map if combinations is None else combinations @ basis.coefficient_map
        )
        matrix = self.times(rows) @ rows.T
        if self.outside and not basis.estimable:
            unseen = basis.beyond_span(np.eye(len(rows)) if combinations is None else combinations)
            matrix += self.outside * unseen @ unseen.T
        if self.bias is not None:
            shortfall = np.maximum((rows @ self.bias) ** 2 - matrix.diagonal(), 0.0)
            matrix[np.diag_indices_from(matrix)] += shortfall * guarded_rows(basis, combinations)
        return (matrix + matrix.T) / 2


def guarded_rows(basis: Basis, combinations: Array | None = None) -> Array:
    """Flag the coefficients, or combinations of them, in which the biases tend to line up.

    Those are sums of several coefficients, and unpenalised ones, which take up whatever
    shrinkage removes from the predictors that they are correlated with.
    """
    alone = np.zeros(len(basis.coefficient_map), dtype=bool)
    alone[basis.unshrunk.positions + basis.columns.scaling.has_intercept] = True
    if combinations is None:
        return alone
    return (np.count_nonzero(combinations, axis=1) > 1) | (combinations != 0) @ alone


def _full(matrix: Array) -> Array:
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def propagate(jacobian: Array, noise: Array) -> Covariance:
    """Return J Omega J', where the unshrunk coordinates pass through unchanged."""
    q = len(noise) - len(jacobian)
    if jacobian.ndim == 1:
        gains = np.concatenate([np.ones(q), jacobian])
        return Covariance(noise * (gains**2 if noise.ndim == 1 else np.outer(gains, gains)))
    gains = np.eye(len(noise))
    gains[q:, q:] = jacobian
    return Covariance(gains @ _full(noise) @ gains.T)


def mean_squared_error(
    conditional: Covariance, kept: Array, gamma: Array, noise: Array
) -> Covariance:
    """Add the squared bias. A gamma is taken to be no smaller than its own standard error."""
    variances = (noise if noise.ndim == 1 else noise.diagonal())[-len(kept) :]
    bias = np.concatenate([np.zeros(len(noise) - len(kept)), (1 - kept) * gamma])
    return conditional.plus((1 - kept) ** 2 * np.maximum(gamma**2, variances))._replace(bias=bias)


def expected_error(kept: Array, noise: Array, spectrum: Spectrum, prior: RidgePrior) -> Covariance:
    """Return the fit's squared error as it is expected if the slopes come from ridge's prior.

    It is right on average over the rows, which is what prediction needs. Guarding every
    direction, as `mean_squared_error` does, is dominated by those that the rows barely span.
    """
    signal = prior.slope_variance * spectrum.d**2
    trust = signal / (signal + prior.noise_variance)
    about_truth = posterior(trust, noise, prior.noise_variance, prior.slope_variance)
    return about_truth.plus(((kept - trust) * spectrum.gamma) ** 2)


def posterior(kept: Array, noise: Array, scale: float, slope_variance: float) -> Covariance:
    """Return scale * W, in a form that also holds when the noise is not spherical."""
    if kept.min() < 0 or kept.max() > 1 + 1e-9:
        raise NotAvailableError(
            "kind='bayes' reads each weight as a posterior shrinkage factor, but this fit has "
            f"weights from {kept.min():.3g} to {kept.max():.3g}. Use kind='mse'."
        )
    return propagate(kept, noise).plus(scale * kept * (1 - kept))._replace(outside=slope_variance)


def with_tuning_response(inference: TuningInference, noise: Array) -> Covariance:
    """Return the sampling covariance, the tuning's own response to y included."""
    problem, law, tuned = inference.branch, inference.law, inference.tuned
    gamma, status = problem.spectrum.gamma, inference.sandwich.status
    if status == "fixed":
        return propagate(tuned.jacobian, noise)
    if status != "interior":  # the tuning has no derivative, so retune redrawn responses
        found = replicate(inference.problem, law, gamma, BOOTSTRAP_REPS, inference.seed)
        fits = np.atleast_2d(np.cov((found.kept * found.gamma).T))
        return propagate(np.zeros_like(gamma), noise).plus(fits)

    free = problem.domain.free
    theta = tuned.theta
    parts = problem.observed_components
    steps = 1e-4 * problem.natural_steps(theta)
    moves = np.diag(steps)[free]
    up, down = np.split(problem.kept(parts, np.vstack([theta + moves, theta - moves])[None])[0], 2)
    by_theta = ((up - down) * gamma / (2 * steps[free, None])).T
    by_gradient = -by_theta @ np.linalg.inv(bread(problem.surface(), theta))

    def gradients(draws: Responses) -> Array:
        return problem.surface(draws).gradient(theta[None, None], free)[1][:, 0]

    nudges = 1e-4 * np.sqrt(law.variances)
    nudged = np.vstack([gamma + np.diag(nudges), gamma - np.diag(nudges)])
    rows = law.least_squares_rows
    resid = (
        None if rows is None else np.broadcast_to(rows()[1], (len(nudged), problem.spectrum.nobs))
    )
    up, down = np.split(
        gradients(Responses(nudged, np.full(len(nudged), problem.spectrum.rss0), resid)), 2
    )
    by_gamma = ((up - down) / (2 * nudges[:, None])).T

    if rows is None:
        rss0 = problem.spectrum.rss0 * np.array([1 + 1e-4, 1 - 1e-4])
        up, down = gradients(Responses(np.tile(gamma, (2, 1)), rss0))
        by_rss0 = (up - down) / (np.ptp(rss0) + TINY)
        from_residuals = np.outer(by_rss0, by_rss0) * law.rss0_variance
    else:
        draws = law.draw(gamma, 200, np.random.default_rng(inference.seed))
        redrawn = gradients(draws._replace(gamma=np.tile(gamma, (200, 1))))
        from_residuals = np.atleast_2d(np.cov(redrawn.T))
    total = propagate(_full(tuned.jacobian) + by_gradient @ by_gamma, noise)
    return total.plus(by_gradient @ from_residuals @ by_gradient.T)
