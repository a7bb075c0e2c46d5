"""Signs that the standard error of log(lambda) understates its spread over samples of rows.

The sandwich takes the criterion to be quadratic and the predictors to be fixed, and under
"nonrobust" the error variances to be equal. There is a sign for the failure of each.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._decompose.blocks import Block, Rows
from .._decompose.spectrum import Spectrum
from .._numeric import TINY, Array
from .._tuning.noise import NoiseModel
from .._tuning.variants import Variant
from .robust import COV_TYPES, FEWEST_ROBUST_DF, RobustSums, robust_sums

# The first three were chosen with rows redrawn from 14 data sets; docs/uncertainty.md has others.
_LONGEST_REACH = 1.5  # of the interval's longer arm, over the Wald interval's
_MOST_INFLATION = 1.2  # of the HC3 error over the nonrobust one, beyond what equal variances give
_HIGH_LEVERAGE = 0.5  # past it, a row's own response outweighs all the others in its fit
_USUAL_LEVERAGE = 3.0  # times the mean: the customary cut, which spares crowded designs
# Redrawing the predictors adds up to 4 / n to Var log(lambda). A third more covers 0.91.
_LEAST_VARIANCE = 12.0  # times 1 / n
_MOST_CELLS = 1_000_000  # past it, the O(n m p) pass of HC3 would be most of a summary's time


class RowSigns(NamedTuple):
    """What the rows show of a nonrobust standard error, and the spectrum cannot."""

    inflation: float  # the HC3 error over the nonrobust one; NaN if there is none
    leverage: float  # the greatest of any row

    def has_unequal_errors(self, spectrum: Spectrum) -> bool:
        # With equal variances and equal leverages h, HC3 still divides the variance by 1 - h.
        usual = np.sqrt(spectrum.nobs / spectrum.df_least_squares)
        return bool(self.inflation > _MOST_INFLATION * usual)

    def has_high_leverage(self, spectrum: Spectrum) -> bool:
        mean = 1 - spectrum.df_least_squares / spectrum.nobs
        return self.leverage > max(_HIGH_LEVERAGE, _USUAL_LEVERAGE * mean)


def tunes_one_log(variant: Variant) -> bool:
    """Whether the tuning is a single parameter on the log scale, as a ridge penalty is."""
    parameters = variant._parameters
    return len(parameters) == 1 and parameters[0].log


def is_lopsided(estimate: float, ends: Array, error: float, critical: float) -> bool:
    """Whether a positive interval reaches much further than `error`, that of the log, implies."""
    return bool(np.abs(np.log(ends / estimate)).max() > _LONGEST_REACH * critical * error)


def rests_on_fixed_predictors(error: float, nobs: int) -> bool:
    """Whether the error of the log is so small that the predictors' own variation would show."""
    return error**2 < _LEAST_VARIANCE / nobs


def _by_hc3(spectrum: Spectrum, rows: Rows) -> tuple[RobustSums, float]:
    def leverage(block: Block) -> float:
        scores, _ = spectrum.least_squares_rows(block)
        return float(np.einsum("ij,ij->i", scores, scores).max(initial=0.0))

    return robust_sums(spectrum, rows, COV_TYPES["HC3"], {}), rows.reduce(leverage, max)


def _along_gradient(spectrum: Spectrum, rows: Rows, filters: Array) -> tuple[RobustSums, float]:
    """Approximate HC3 in O(n p), in the one direction of gamma that moves the tuning.

    That is the gradient of dSSE/dlog(lambda), a = w (1 - w)**2 gamma. With v = U a / |a|, its
    variance is sum(v**2 e**2), and v**2 is a lower bound on the leverage.
    """
    direction = filters * (1 - filters) ** 2 * spectrum.gamma
    # At the response's own length, it is not lost in the subtraction below.
    direction *= np.sqrt(spectrum.total) / (np.linalg.norm(direction) + TINY)
    moved = spectrum.slopes(direction) - spectrum.slopes(np.zeros(spectrum.rank))
    least_squares, pooled = (
        spectrum.slopes(spectrum.gamma),
        spectrum.rss0 / spectrum.df_least_squares,
    )

    def summarize(block: Block) -> Array:
        root = block.root_weights
        v_squared = (root * (spectrum.predict(block.X, moved) - spectrum.y_center)) ** 2
        v_squared /= spectrum.total
        e_squared = (root * (block.y - spectrum.predict(block.X, least_squares))) ** 2
        spread = np.sum((e_squared - spectrum.rss0 / spectrum.nobs) ** 2)
        return np.array([v_squared @ e_squared, spread, v_squared.max(initial=0.0)])

    def merge(a: Array, b: Array) -> Array:
        return np.append(a[:2] + b[:2], max(a[2], b[2]))

    variance, spread, leverage = rows.reduce(summarize, merge)
    correction = spectrum.nobs / spectrum.df_least_squares  # 1 / (1 - h) at the mean leverage
    omega = np.eye(spectrum.n_fixed + spectrum.rank) * variance * correction**2
    return RobustSums(omega, float(spread * correction), None, pooled), float(leverage)


def row_signs(
    rows: Rows,
    noise: NoiseModel,
    filters: Array,
    cov: Array,
    cov_under: Callable[[NoiseModel], Array],
) -> RowSigns | None:
    """Check a nonrobust sandwich `cov` against the rows, if least squares leaves residuals."""
    spectrum = noise.spectrum
    if spectrum.df_least_squares - spectrum.repeats < FEWEST_ROBUST_DF:
        return None
    if spectrum.nobs * max(len(spectrum.basis.moments.center), spectrum.rank) <= _MOST_CELLS:
        sums, leverage = _by_hc3(spectrum, rows)
    else:
        sums, leverage = _along_gradient(spectrum, rows, filters)
    robust = replace(
        sums.noise_model(spectrum, noise.pilot), least_squares_rows=noise.least_squares_rows
    )
    ratio = np.fmax.reduce(cov_under(robust).diagonal() / cov.diagonal())
    return RowSigns(float(np.sqrt(ratio)), leverage)
