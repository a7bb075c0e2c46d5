"""The posterior of a binomial model under ridge's prior, by expectation propagation (Minka 2001).

With few rows to spare, the working problem finds too little signal in a binary response (Breslow
and Lin 1995; Kuss and Rasmussen 2005), and its intervals miss the extreme risks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import log_softmax, softmax

from .._decompose.spectrum import Spectrum
from .._numeric import EPS, Array, spans
from .._progress import heartbeat
from .families import is_logistic
from .irls import Likelihood, inverse_of, mean_of, row_variances, weighted_gram

# Quadrature nodes, in a row's SDs: close at the centre, and far enough out to find any mode.
_NODES = np.sinh(np.linspace(-4.5, 4.5, 101))
_LOG_WEIGHTS = log_softmax(np.log(np.gradient(_NODES)) - _NODES**2 / 2)
_VAGUE = 100.0  # an unpenalised column's prior variance, over the latent noise's
_NEGLIGIBLE = 6.0  # a fall in the log density, to 0.25% of its peak
_FARTHEST = 30.0  # in the log of signal over noise
_SETTLED = 0.01  # of a row's SD
_MOST_STEPS = 100


class Posterior(NamedTuple):
    """A mixture of g normal laws of the r coordinates."""

    shares: Array  # (g,)
    slope_variances: Array  # (g,) the prior's, of each scaled predictor's coefficient
    means: Array  # (g, r)
    axes: Array  # (r, r) along which the laws are taken as independent
    variances: Array  # (g, r) along them

    def at(self, spectrum: Spectrum, X: Array) -> tuple[Array, Array]:
        """Return each law's mean and variance (g, k) of the linear predictor, less any offset."""
        scores, outside = spectrum.principal.scores_and_outside(X)
        unknown = outside + spectrum.basis.moments.unforeseen(X)
        variances = self.variances @ (scores @ self.axes).T ** 2
        return self.means @ scores.T, variances + np.outer(self.slope_variances, unknown)


class _Sites(NamedTuple):
    """Each row's likelihood is stood in for by exp(slope * f - precision * f**2 / 2)."""

    precisions: Array  # (n,)
    slopes: Array
    log_density: float = np.nan  # of the prior variance that they were found for


def _log_likelihood(family: Any, y: Array, eta: Array) -> Array:
    if is_logistic(family):
        return y * eta - np.logaddexp(0.0, eta)
    with np.errstate(all="ignore"):
        risk = np.clip(mean_of(family, eta), EPS, 1 - EPS)
    return y * np.log(risk) + (1 - y) * np.log1p(-risk)


def _tilted(likelihood: Likelihood, sites: _Sites, mean: Array, sd: Array) -> Array:
    """Put each row's likelihood in its site's place. Return the log mass, mean and variance (3, n).

    The last two are in the row's SDs, from its present mean.
    """
    found = []
    for at in spans(len(mean), 512):
        f = mean[at] + np.outer(_NODES, sd[at])
        logs = _log_likelihood(likelihood.family, likelihood.y[at], f + likelihood.offset[at])
        logs *= likelihood.weights[at]
        logs += _LOG_WEIGHTS[:, None] - f * (sites.slopes[at] - sites.precisions[at] * f / 2)
        mass = np.exp(logs - (top := logs.max(axis=0)))
        total, first, second = _NODES ** np.arange(3)[:, None] @ mass
        found.append([top + np.log(total), first / total, second / total - (first / total) ** 2])
    return np.hstack(found)


def _normal(scores: Array, prior: Array, sites: _Sites) -> tuple[Array, Array, float]:
    """Return the coordinates' mean and covariance, and the log mass of prior times sites."""
    covariance, log_det = inverse_of(weighted_gram(scores, sites.precisions) + np.diag(1 / prior))
    mean = covariance @ (gradient := sites.slopes @ scores)
    return mean, covariance, (gradient @ mean - log_det - np.log(prior).sum()) / 2


def _propagate(likelihood: Likelihood, scores: Array, prior: Array, sites: _Sites) -> _Sites:
    """Match every row's tilted moments at once. The log density is the marginal likelihood's."""
    damping, last = 0.8, np.inf
    for step in range(_MOST_STEPS):
        heartbeat()
        coordinates, covariance, log_mass = _normal(scores, prior, sites)
        mean, variance = scores @ coordinates, np.maximum(row_variances(scores, covariance), 1e-10)
        log_masses, shift, ratio = _tilted(likelihood, sites, mean, sd := np.sqrt(variance))
        # A site's precision stays positive, and cuts the variance by at most 4 in one step.
        change = np.maximum(1 / np.maximum(ratio, 0.25) - 1, -sites.precisions * variance)
        move = max(np.abs(shift).max(), np.abs(change).max() / 2)
        if move < _SETTLED * max(1, step / 10):  # the quadrature is rough on a very steep curve
            return sites._replace(log_density=log_mass + log_masses.sum())
        damping, last = max(damping / 2, 0.1) if move > last else min(1.2 * damping, 0.8), move
        sites = _Sites(
            sites.precisions + damping * change / variance,
            sites.slopes + damping * (change * mean / variance + (1 + change) * shift / sd),
        )
    raise FloatingPointError


def _grid(solve: Callable[[float, _Sites], _Sites], start: _Sites) -> dict[float, _Sites]:
    """Return evenly spaced points that hold the density, at least four of them."""
    found = {0.0: solve(0.0, start)}

    def matters(point: float) -> bool:
        return found[point].log_density > max(x.log_density for x in found.values()) - _NEGLIGIBLE

    for step in 0.5 ** np.arange(12):
        points = [max(found, key=lambda point: found[point].log_density)]
        for sign in (-1, 1):
            near = points[0]
            while matters(near) and abs(point := near + sign * step) <= _FARTHEST:
                if point not in found:
                    found[point] = solve(point, found[near])
                points.append(near := point)
        if len(points := [point for point in points if matters(point)]) >= 4:
            break
    return {point: found[point] for point in points}


def posterior_of(
    likelihood: Likelihood, spectrum: Spectrum, X: Array, eta: Array
) -> Posterior | None:
    """Return it, from a fit's linear predictor (n,), or None if the iterations do not settle.

    The prior is even in the latent R-squared, signal / (signal + noise), where the signal is the
    variance of the shrunk part of eta (Zhang, Naughton, Bondell and Reich 2022).
    """
    scores, q, z = spectrum.principal.scores(X), spectrum.n_fixed, spectrum.principal.d**2
    noise = np.pi**2 / 3 * (float(likelihood.family.link.deriv(np.array([0.5]))[0]) / 4) ** 2
    squares = np.mean(scores**2, axis=0)
    unit = noise / (squares[q:] @ z)
    # The unpenalised columns' vague prior is centred on the fit, which allows for any offset.
    center = np.zeros(scores.shape[1])
    center[:q] = np.linalg.lstsq(scores[:, :q], eta - likelihood.offset, rcond=None)[0]
    offset = likelihood.offset + scores @ center
    likelihood = replace(likelihood, y=likelihood.observed, offset=offset, limiting=None)

    def prior(log_odds: float) -> Array:
        return np.append(_VAGUE * noise / squares[:q], unit * np.exp(log_odds) * z)

    def solve(log_odds: float, start: _Sites) -> _Sites:
        sites = _propagate(likelihood, scores, prior(log_odds), start)
        return sites._replace(log_density=sites.log_density - 2 * np.log(np.cosh(log_odds / 2)))

    response, weights = likelihood.working(eta)
    try:
        found = _grid(solve, _Sites(weights, weights * response))
    except (FloatingPointError, np.linalg.LinAlgError):
        return None
    shares = softmax([sites.log_density for sites in found.values()])
    # If the sites were the same at every point, these axes would make every covariance diagonal.
    middle = prior(shares @ np.array(list(found)))
    precisions = shares @ np.array([sites.precisions for sites in found.values()])
    precision = weighted_gram(scores, precisions) + np.diag(1 / middle)
    axes = eigh(np.diag((np.arange(len(middle)) >= q) / middle), precision)[1]
    onto, means, variances = axes.T @ precision, [], []
    for point, sites in found.items():
        mean, covariance, _ = _normal(scores, prior(point), sites)
        means.append(center + mean)
        variances.append(row_variances(onto, covariance))
    return Posterior(shares, unit * np.exp(list(found)), np.array(means), axes, np.array(variances))
