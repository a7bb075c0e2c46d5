"""A first estimate of the noise, which sets the unit of gamma**2 and drives the inference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtri

from .._decompose.spectrum import Spectrum
from .._numeric import EPS, TINY, Array
from .curves import Support
from .noise import Pilot
from .objective import Domain, Grid, Objective
from .search import THOROUGH, Effort, minimize
from .variants import RIDGE

ENOUGH_DF = 10  # for the least-squares residuals to estimate the noise by themselves
FEWEST_DF = 3  # for a fit's own residuals to do so, when least squares leaves none
_RULED_OUT = 6.0  # of -2 log likelihood: a likelihood ratio of 20, which is strong evidence


class RidgePrior(NamedTuple):
    """The random-coefficient model behind ridge, fitted by REML."""

    noise_variance: float
    slope_variance: float  # of each scaled predictor's coefficient
    df_resid: float
    likelihood_ratio: float  # -2 log, of slopes that are all 0

    def weights(self, d: Array) -> Array:
        """Return the share (m,) of each component's gamma that is expected to be signal."""
        signal = self.slope_variance * d**2
        return signal / (signal + self.noise_variance)

    @property
    def is_significant(self) -> bool:
        """At 5%, by the law of a variance at its boundary: chi-squared half of the time."""
        return self.likelihood_ratio > chdtri(1, 2 * 0.05)


_PRIORS: WeakKeyDictionary[Spectrum, RidgePrior] = WeakKeyDictionary()


def ridge_prior(spectrum: Spectrum) -> RidgePrior:
    """Return the prior, fitted once, since the choice of criterion and the inference share it."""
    spectrum = spectrum.principal
    if spectrum not in _PRIORS:
        _PRIORS[spectrum] = _fit_prior(spectrum.without_repeats())
    return _PRIORS[spectrum]


@dataclass
class Reml(Objective):
    """-2 log of ridge's restricted likelihood, in log(lambda), beside any more fixed effects."""

    spectrum: Spectrum
    fixed: Array  # (m, s) on the components
    scale: float | None = None  # the noise variance, if it is known
    round_off: float = 0.0  # in the response's sum of squares, which no fit can explain

    domain = Domain(np.array([-np.inf]), np.array([np.inf]), np.array([False]))
    exact_gradient = True

    @property
    def cells(self) -> int:
        return self.fixed.size + len(self.fixed)

    @property
    def df(self) -> int:
        return self.spectrum.nobs - self.spectrum.n_unshrunk - self.fixed.shape[1]

    def grid(self, coarseness: float = 1.0, cells: int | None = None) -> Grid:
        support = Support(self.spectrum.d**2, lambda: 1.0, self.spectrum.df_least_squares == 0)
        points = RIDGE.curve.axis(0, support, np.zeros(0), (-np.inf, np.inf), coarseness)
        return Grid(points[:, None], np.zeros(len(points), dtype=int))

    def _terms(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the criterion, its slope, and the noise variance, each (b, g)."""
        spectrum, ratio = self.spectrum, self.spectrum.d**2 * np.exp(-theta)
        # The weight is d log(1 - w) / d theta.
        shrinkage, weight = 1 / (1 + ratio), ratio / (1 + ratio)
        resid = np.sqrt(shrinkage) * spectrum.gamma
        log_det = np.log1p(ratio).sum(axis=-1)
        one_minus_h = 1.0
        if self.fixed.size:
            axes, triangle = np.linalg.qr(np.sqrt(shrinkage)[..., None] * self.fixed)
            resid -= (axes @ (resid[..., None, :] @ axes).swapaxes(-1, -2))[..., 0]
            log_det += np.log(triangle.diagonal(0, -2, -1) ** 2).sum(axis=-1)
            one_minus_h -= np.sum(axes**2, axis=-1)
        squares = resid**2
        squares[..., 0] += self.round_off * shrinkage[..., 0]
        loss = np.maximum(spectrum.rss0 + squares.sum(axis=-1), EPS**2 * spectrum.total + TINY)
        variance = loss / self.df if self.scale is None else np.full_like(loss, self.scale)
        slope = np.sum(weight * (squares / variance[..., None] - one_minus_h), axis=-1)
        misfit = self.df * np.log(loss) if self.scale is None else (loss - spectrum.rss0) / variance
        return misfit + log_det, slope, variance

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        value, slope, _ = self._terms(theta)
        return value, slope[..., None]

    def at(self, penalty: float) -> tuple[float, float]:
        """Return the criterion and the noise variance."""
        value, _, variance = self._terms(np.log([penalty]))
        return float(value), float(variance)

    def scan(self) -> tuple[Array, Array]:
        """Return rising values (g,) of log(lambda), and the criterion at each."""
        points = self.grid(0.5).points
        return points[:, 0], self.values(points[None])[0]

    def variances(self, penalty: float) -> tuple[float, float, float]:
        """Return the noise's variance, a scaled slope's, and the residual DF."""
        noise, shrinkage = self.at(penalty)[1], penalty / (self.spectrum.d**2 + penalty)
        return noise, noise / penalty, self.spectrum.df_least_squares + shrinkage.sum()

    def penalty(self, effort: Effort = THOROUGH) -> float:
        """Return the estimate. Its ends, exp(30) beyond the d**2, stand for 0 and infinity."""
        ends = np.log(self.spectrum.d[[-1, 0]] ** 2) + [-30, 30]
        return float(np.exp(np.clip(minimize(self, effort).theta[0, 0], *ends)))


def _fit_prior(spectrum: Spectrum) -> RidgePrior:
    """Where the data cannot rule out a noise of zero, the mode is often there on scant evidence."""
    reml = Reml(spectrum, np.zeros((spectrum.rank, 0)))
    penalty = reml.penalty()
    ratio = reml.at(np.inf)[0] - reml.at(penalty)[0]
    if spectrum.df_least_squares == 0:
        points, values = reml.scan()
        if values[0] - values.min() <= _RULED_OUT:
            penalty = _posterior_mean(spectrum, points, values)
    return RidgePrior(*reml.variances(penalty), ratio)


def predictive_prior(spectrum: Spectrum) -> RidgePrior:
    """Return the prior at lambda's posterior mean.

    With a weak signal the mode is often at no signal, and a mean would then seem to be known.
    """
    spectrum = spectrum.principal.without_repeats()
    reml = Reml(spectrum, np.zeros((spectrum.rank, 0)))
    points, values = reml.scan()
    # A sharp peak can lie between two points.
    low, high = points[np.clip(np.argmin(values) + np.array([-1, 1]), 0, len(points) - 1)]
    near = np.linspace(low, high, 40)[1:-1]
    points, order = np.unique(np.append(points, near), return_index=True)
    values = np.append(values, reml.values(near[None, :, None]))[order]
    penalty = _posterior_mean(spectrum, points, values)
    return RidgePrior(*reml.variances(penalty), values[-1] - values.min())


def _posterior_mean(spectrum: Spectrum, points: Array, values: Array) -> float:
    """Return lambda at the mean of the residual DF, under a prior that is even in them."""
    df_resid = np.sum(1 / (1 + spectrum.d**2 / np.exp(points)[:, None]), axis=1)
    mass = np.exp((values.min() - values) / 2) * np.gradient(df_resid)
    return float(np.exp(np.interp(mass @ df_resid / mass.sum(), df_resid, points)))


def estimate_noise(spectrum: Spectrum) -> Pilot:
    df = spectrum.df_least_squares - spectrum.repeats
    if df >= ENOUGH_DF:
        return Pilot(spectrum.rss0 / df, df, True)
    prior = ridge_prior(spectrum)
    return Pilot(prior.noise_variance, max(prior.df_resid, FEWEST_DF), False)
