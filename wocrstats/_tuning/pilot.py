"""A first estimate of the noise, which sets the unit of gamma**2 and drives the inference."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtri

from .._decompose.spectrum import Spectrum
from .criteria import CRITERIA
from .curves import Support
from .noise import Pilot
from .objective import Domain
from .search import minimize
from .spectral import CurveObjective, SpectralObjective
from .variants import RIDGE

ENOUGH_DF = 10  # for the least-squares residuals to estimate the noise by themselves
FEWEST_DF = 3  # for a fit's own residuals to do so, when least squares leaves none
_RULED_OUT = 6.0  # in units of -2 log likelihood


class RidgePrior(NamedTuple):
    """The random-coefficient model behind ridge, fitted by REML."""

    noise_variance: float
    slope_variance: float  # of each scaled predictor's coefficient
    df_resid: float
    likelihood_ratio: float  # -2 log, of slopes that are all 0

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


def _fit_prior(spectrum: Spectrum) -> RidgePrior:
    z, contrasts = spectrum.d**2, spectrum.nobs - spectrum.n_fixed
    objective = SpectralObjective(
        spectrum=spectrum,
        variant=RIDGE,
        criterion=CRITERIA["reml"],
        domain=Domain(np.array([-np.inf]), np.array([np.inf]), np.array([False])),
        support=Support(z, lambda: 1.0, spectrum.df_least_squares == 0),
        df_offset=spectrum.n_fixed,
        limit=None,
        settings=(np.nan,),
        responses=spectrum.observed,
    )
    best = minimize(objective)
    log_penalty, ratio = best.theta[0, 0], objective.values(np.full((1, 1, 1), np.inf)) - best.value
    penalty = np.exp(np.clip(log_penalty, np.log(z[-1]) - 36, np.log(z[0]) + 36))
    if spectrum.df_least_squares == 0:
        penalty = _off_the_boundary(objective, penalty)
    rest = penalty / (z + penalty)
    variance = float(spectrum.rss0 + rest @ spectrum.gamma**2) / contrasts
    return RidgePrior(
        variance, variance / penalty, spectrum.df_least_squares + rest.sum(), ratio.item()
    )


def _off_the_boundary(objective: CurveObjective, penalty: float) -> float:
    """Where the data cannot rule out a noise of zero, take a posterior mean, not the mode.

    The prior is even in the residual DF. The mode is often at zero on scant evidence.
    """
    points = objective.grid(0.5).points
    values = objective.values(points[None])[0]
    if values[0] - values.min() > _RULED_OUT:
        return penalty
    spare = np.sum(1 / (1 + objective.support.z / np.exp(points)), axis=1)
    mass = np.exp((values.min() - values) / 2) * np.gradient(spare)
    return float(np.exp(np.interp(mass @ spare / mass.sum(), spare, points[:, 0])))


def estimate_noise(spectrum: Spectrum) -> Pilot:
    df = spectrum.df_least_squares - spectrum.repeats
    if df >= ENOUGH_DF:
        return Pilot(spectrum.rss0 / df, df, True)
    prior = ridge_prior(spectrum)
    return Pilot(prior.noise_variance, max(prior.df_resid, FEWEST_DF), False)
