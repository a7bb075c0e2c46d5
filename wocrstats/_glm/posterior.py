"""The posterior of a GLM under ridge's prior, by expectation propagation (Minka 2001).

With few rows to spare, the working problem finds too little signal in a binary or a skewed response
(Breslow and Lin 1995; Kuss and Rasmussen 2005), and its intervals miss the extreme means.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import log_softmax, softmax

from .._decompose.spectrum import Spectrum
from .._numeric import Array, spans
from .._progress import heartbeat
from .families import is_binomial, log_likelihood
from .irls import Likelihood
from .loss import inverse_of, row_variances, weighted_gram

# Quadrature nodes, in a row's SDs: close at the centre, and far enough out to find any mode.
_NODES = np.sinh(np.linspace(-4.5, 4.5, 101))
_LOG_WEIGHTS = log_softmax(np.log(np.gradient(_NODES)) - _NODES**2 / 2)
_VAGUE = 100.0  # an unpenalised column's prior variance, over the latent noise's in the null model
_NEGLIGIBLE = 6.0  # a fall in the log density, to 0.25% of its peak
_FARTHEST = 30.0  # in the log of signal over noise
_SETTLED = 0.01  # of a row's SD, and of the scale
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
    """Each row's likelihood is stood in for by exp((slope * f - precision * f**2 / 2) / scale)."""

    precisions: Array  # (n,)
    slopes: Array
    scale: float
    log_density: float = np.nan  # of the prior variance that they were found for


class _Prior(NamedTuple):
    fixed: Array  # (q,) variances
    shrunk: Array  # (m,) variances, over the scale

    def variances(self, scale: float) -> Array:
        return np.append(self.fixed, scale * self.shrunk)


def _tilted(likelihood: Likelihood, sites: _Sites, mean: Array, sd: Array) -> Array:
    """Put each row's likelihood in its site's place, and return four figures for it (4, n).

    They are the log mass, the expected deviance, and the mean and variance. The last two are in the
    row's SDs, from its present mean.
    """
    found = []
    for at in spans(len(mean), 512):
        f = mean[at] + np.outer(_NODES, sd[at])
        deviances = likelihood.take(at).clipped_deviances(f + likelihood.offset[at])
        logs = -deviances / 2 - f * (sites.slopes[at] - sites.precisions[at] * f / 2)
        logs = logs / sites.scale + _LOG_WEIGHTS[:, None]
        mass = np.exp(logs - (top := logs.max(axis=0)))
        mass /= (total := mass.sum(axis=0))
        first, second = _NODES @ mass, _NODES**2 @ mass
        deviance = np.einsum("ij,ij->j", mass, deviances)
        found.append([top + np.log(total), deviance, first, second - first**2])
    return np.hstack(found)


def _normal(scores: Array, prior: _Prior, sites: _Sites) -> tuple[Array, Array, float]:
    """Return the coordinates' mean and covariance, and the log mass of prior times sites."""
    variances = prior.variances(sites.scale)
    information = weighted_gram(scores, sites.precisions / sites.scale)
    covariance, log_det = inverse_of(information + np.diag(1 / variances))
    mean = covariance @ (gradient := sites.slopes @ scores / sites.scale)
    return mean, covariance, (gradient @ mean - log_det - np.log(variances).sum()) / 2


def _saturated(likelihood: Likelihood, scale: float) -> tuple[float, float]:
    """Return the log-likelihood at a deviance of 0, and -2 times its slope in log(scale).

    For a normal response the second is n.
    """
    family, y, weights = likelihood.family, likelihood.y, likelihood.weights
    mean = np.where(y == likelihood.mean_range[0], y.mean(), y)
    deviance = family.deviance(y, mean, weights)
    up, down = (
        log_likelihood(family, y, weights, None, mean, near) + deviance / (2 * near)
        for near in scale * np.exp([1e-3, -1e-3])
    )
    if not np.isfinite(up + down):
        raise FloatingPointError
    return (up + down) / 2, (down - up) / 1e-3


def _propagate(likelihood: Likelihood, scores: Array, prior: _Prior, sites: _Sites) -> _Sites:
    """Match every row's tilted moments at once, and move any unknown scale toward its best value.

    The log density is the marginal likelihood's.
    """
    damping, last, q, growth, constant = 0.8, np.inf, len(prior.fixed), 0.0, 0.0
    for step in range(_MOST_STEPS):
        heartbeat()
        scale, (coordinates, covariance, log_mass) = sites.scale, _normal(scores, prior, sites)
        mean = scores @ coordinates
        unit = row_variances(scores, covariance) / scale
        unit = np.maximum(unit, 1e-12 * unit.max())  # with no intercept, a row of zeros has none
        sd = np.sqrt(scale * unit)
        log_masses, deviances, shift, ratio = _tilted(likelihood, sites, mean, sd)
        if not likelihood.known_scale:
            # The likelihood's slope in the scale is 0 where the ratio is 1. For a normal response,
            # that is REML's estimate: the penalised deviance over n - q.
            constant, count = _saturated(likelihood, scale)
            penalty = np.sum((coordinates**2 + covariance.diagonal())[q:] / prior.shrunk)
            excess = (deviances.sum() + penalty) / scale - len(coordinates)
            growth = np.log(np.clip(excess / max(count - q, 1.0), 0.5, 2.0))
        # A site's precision stays positive, and cuts the variance by at most 4 in one step.
        change = np.maximum(1 / np.maximum(ratio, 0.25) - 1, -sites.precisions * unit)
        move = max(np.abs(shift).max(), np.abs(change).max() / 2, abs(growth))
        if move < _SETTLED * max(1, step / 10):  # the quadrature is rough on a very steep curve
            return sites._replace(log_density=log_mass + log_masses.sum() + constant)
        damping, last = max(damping / 2, 0.1) if move > last else min(1.2 * damping, 0.8), move
        sites = _Sites(
            sites.precisions + damping * change / unit,
            sites.slopes + damping * (change * mean + (1 + change) * shift * sd) / unit,
            scale * np.exp(damping * growth),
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


def _null_noise(likelihood: Likelihood) -> tuple[float, float]:
    """Return the noise's variance on the link's scale, over the scale, and the null model's scale.

    For a binomial response it is the logistic law's variance, matched to the link at even odds.
    """
    if is_binomial(family := likelihood.family):
        return np.pi**2 / 3 * (float(family.link.deriv(np.array([0.5]))[0]) / 4) ** 2, 1.0
    null = likelihood.solve(np.ones((len(likelihood.y), 1)))
    return len(null.eta) / null.information.item(), null.deviance / len(null.eta)


def posterior_of(
    likelihood: Likelihood, spectrum: Spectrum, X: Array, eta: Array
) -> Posterior | None:
    """Return it, from a fit's linear predictor (n,), or None if the iterations do not settle.

    The prior is even in the latent R-squared, signal / (signal + noise), where the signal is the
    variance of the shrunk part of eta (Zhang, Naughton, Bondell and Reich 2022).
    """
    scores, q, z = spectrum.principal.scores(X), spectrum.n_unshrunk, spectrum.principal.d**2
    (noise, null_scale), squares = _null_noise(likelihood), np.mean(scores**2, axis=0)
    unit = noise / (squares[q:] @ z)
    # The unpenalised columns' vague prior is centred on the fit, which allows for any offset.
    center = np.zeros(scores.shape[1])
    center[:q] = np.linalg.lstsq(scores[:, :q], eta - likelihood.offset, rcond=None)[0]
    offset = likelihood.offset + scores @ center
    likelihood = replace(likelihood, y=likelihood.observed, offset=offset, limiting=None)

    def prior(log_odds: float) -> _Prior:
        return _Prior(_VAGUE * noise * null_scale / squares[:q], unit * np.exp(log_odds) * z)

    def solve(log_odds: float, start: _Sites) -> _Sites:
        sites = _propagate(likelihood, scores, prior(log_odds), start)
        return sites._replace(log_density=sites.log_density - 2 * np.log(np.cosh(log_odds / 2)))

    response, weights = likelihood.working(eta)
    try:
        found = _grid(solve, _Sites(weights, weights * response, null_scale))
    except (FloatingPointError, np.linalg.LinAlgError):
        return None
    shares = softmax([sites.log_density for sites in found.values()])
    scales = np.array([sites.scale for sites in found.values()])
    # If the sites were the same at every point, these axes would make every covariance diagonal.
    scale = np.exp(shares @ np.log(scales))
    middle = prior(shares @ np.array(list(found))).variances(scale)
    precisions = shares @ np.array([sites.precisions for sites in found.values()])
    precision = weighted_gram(scores, precisions / scale) + np.diag(1 / middle)
    axes = eigh(np.diag((np.arange(len(middle)) >= q) / middle), precision)[1]
    onto, means, variances = axes.T @ precision, [], []
    for point, sites in found.items():
        mean, covariance, _ = _normal(scores, prior(point), sites)
        means.append(center + mean)
        variances.append(row_variances(onto, covariance))
    # An estimated scale makes each law Student's t, which has this much more variance.
    more = 1.0 if likelihood.known_scale else 1 + 2 / max(len(eta) - q - 2, 1)
    slope_variances = more * scales * unit * np.exp(list(found))
    return Posterior(shares, slope_variances, np.array(means), axes, more * np.array(variances))
