"""The test that no predictor has any effect: F, or the score test of Goeman and others (2006)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from .._decompose.spectrum import Spectrum
from .._numeric import Array
from ..exceptions import NotAvailableError
from .estimates import LeastSquares


class OverallTest(NamedTuple):
    """That test's outcome. Its field names are part of the saved format."""

    kind: str  # "F", "score" or "sign-flip"
    statistic: float = np.nan
    pvalue: float = np.nan
    df_num: int = 0  # of an F test
    obstacle: str = ""  # why there is no test


def by_flips(statistic: float, pvalue: float) -> OverallTest:
    if np.isnan(pvalue):
        return OverallTest("sign-flip", obstacle="No flip of signs changes its statistic.")
    return OverallTest("sign-flip", statistic, pvalue)


def f_test(estimates: LeastSquares) -> OverallTest:
    """Test that every coordinate of the response but its level has the mean zero."""
    spectrum = estimates.spectrum
    gamma = np.concatenate([spectrum.gamma_fixed, spectrum.gamma])
    unit = spectrum.implicit_constant
    count = len(gamma) - (unit is not None)
    if count == 0:
        return OverallTest("F", obstacle="The predictors amount to a constant.")
    if estimates.robust is None and unit is None:
        statistic = float(gamma @ gamma / estimates.variance) / count
    else:
        axes = np.eye(spectrum.n_unshrunk + spectrum.rank)[-len(gamma) :]
        if unit is not None:
            axes = np.linalg.qr(unit[:, None], mode="complete")[0][:, 1:].T
        try:
            statistic = estimates.wald_along(axes, axes[:, -len(gamma) :] @ gamma) / count
        except NotAvailableError as error:
            return OverallTest("F", obstacle=str(error))
    if np.isinf(estimates.df):
        return OverallTest("F", statistic, float(chdtrc(count, count * statistic)), count)
    return OverallTest("F", statistic, float(fdtrc(count, estimates.df, statistic)), count)


def score_test(spectrum: Spectrum) -> OverallTest:
    """Test lambda = infinity by sum(d**2 gamma**2) / total, scaled to have the mean 1 on noise."""
    spectrum = spectrum.without_repeats()
    z, df = (spectrum.d / spectrum.d[0]) ** 2, spectrum.df_least_squares
    if not spectrum.total > 0 or (df == 0 and z[-1] > 1 - 1e-9):
        reason = "The rows are all equally far apart, so signal cannot be told from noise."
        return OverallTest("score", obstacle=reason)
    ratio = float(z @ spectrum.gamma**2) / spectrum.total
    weights, counts = np.append(z - ratio, -ratio), np.append(np.ones(len(z)), df)
    pvalue = chi_square_mixture_tail(weights[counts > 0], counts[counts > 0])
    return OverallTest("score", ratio * counts.sum() / z.sum(), pvalue)


def chi_square_mixture_tail(weights: Array, counts: Array) -> float:
    """Return P(sum(weights * chi2(counts)) > 0), with full relative precision in the tail.

    It inverts the moment generating function M along the vertical line through the saddle point
    of M(s) / s, where the integrand is a smooth peak.
    """
    from scipy.integrate import quad
    from scipy.optimize import brentq

    if weights.max() <= 0 or weights.min() >= 0:
        return float(weights.max() > 0)
    weights = weights / (2 * weights.max())  # M has its pole at 1

    def slope(s: float) -> float:
        return float(counts @ (weights / (1 - 2 * s * weights)) - 1 / s)

    saddle = brentq(slope, 1e-300, 1 - 1e-12, xtol=1e-300, rtol=1e-8, maxiter=2000)
    tilted = 2 * weights / (1 - 2 * saddle * weights)
    width = (counts @ tilted**2 / 2 + saddle**-2) ** -0.5

    def height(u: float) -> float:
        step = 1j * u * width
        return float((np.exp(-counts @ np.log1p(-step * tilted) / 2) / (1 + step / saddle)).real)

    area = quad(height, 0, np.inf, epsabs=1e-9, limit=200, full_output=True)[0]
    peak = np.exp(-counts @ np.log1p(-2 * saddle * weights) / 2)
    return float(np.clip(peak * width / saddle * area / np.pi, 0.0, 1.0))
