"""Intervals for new observations from the residuals' own quantiles, under a fitted scale.

It is the locally weighted form of the jackknife interval (Lei and others 2018, JASA 113, 1094).
"""

from __future__ import annotations

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block, Rows
from .._decompose.spectrum import Spectrum
from .._numeric import Array
from ..exceptions import NotAvailableError

_MOST_ROWS = 500_000  # about so many are used, which gives a 2.5% point to within 0.02%
_MOST_KEPT = 101  # of the ordered residuals
_KNOTS = np.linspace(0, 1, 65)
_SCALE_STEPS = 25


class Residuals(NamedTuple):
    """The law of a residual over its scale. Its field names are part of the saved format."""

    knots: Array  # the held-out fits' quantiles
    curve: Array  # (3,) the log scale, as a quadratic in the rank of the fit
    levels: Array  # rank / (n + 1)
    ordered: Array
    sd: float

    def scale(self, predicted: Array) -> Array:
        return np.exp(_quadratic(predicted, self.knots) @ self.curve)

    def has_level(self, alpha: float) -> bool:
        return alpha / 2 >= self.levels[0] * (1 - 1e-9)

    def quantiles(self, alpha: float) -> Array:
        if not self.has_level(alpha):
            raise NotAvailableError(
                f"Empirical {1 - alpha:.4g} intervals need {np.ceil(2 / alpha - 1):.0f} "
                f"rows, and there are {round(1 / self.levels[0]) - 1}. Use a larger alpha, or "
                "errors='normal'."
            )
        return np.interp([alpha / 2, 1 - alpha / 2], self.levels, self.ordered)


def _quadratic(values: Array, knots: Array) -> Array:
    """Return 1, u and u**2 (k, 3) for the rank u, from -1 to 1. Tied knots share their ranks."""
    distinct, which = np.unique(knots, return_inverse=True)
    ranks = np.bincount(which, 2 * _KNOTS - 1) / np.bincount(which)
    return np.interp(values, distinct, ranks)[:, None] ** np.arange(3)


def _held_out(
    spectrum: Spectrum, filters: Array, shares: Array, stride: int, block: Block
) -> list[Array]:
    """Return the standardised residuals and the held-out fits, (2, k)."""
    block, q = block.take(slice(None, None, stride)), spectrum.n_unshrunk
    (scores, resid), first = spectrum.least_squares_rows(block), int(spectrum.basis.has_intercept)
    resid = resid + scores[:, q:] @ ((1 - filters) * spectrum.gamma)
    squares = scores**2
    level, one_minus_h = squares[:, :first].sum(axis=1), np.maximum(1 - squares.sum(axis=1), 0.0)
    one_minus_h = one_minus_h * (spectrum.df_least_squares > 0) + squares[:, q:] @ (1 - shares)
    kept = one_minus_h > 1e-12
    # The row stays in the intercept. Otherwise a fit with no signal would be a mirror of its y.
    pulled = resid * (1 - one_minus_h - level) / np.where(kept, one_minus_h, 1.0)
    fitted = scores[:, first:] @ np.append(spectrum.gamma_fixed, filters * spectrum.gamma)
    means = spectrum.y_center + (fitted - pulled) / block.root_weights
    return [np.array([resid[kept] / np.sqrt(one_minus_h[kept]), means[kept]])]


def residuals_of(spectrum: Spectrum, rows: Rows, filters: Array, shares: Array) -> Residuals:
    """`shares` (m,) are the components' parts in the leverage."""
    each = partial(_held_out, spectrum, filters, shares, max(spectrum.nobs // _MOST_ROWS, 1))
    resid, means = np.hstack(rows.reduce(each, add))
    if len(resid) < 3 or not resid.any():
        raise NotAvailableError("This fit leaves no residuals to learn from. Use errors='normal'.")
    knots, sizes = np.quantile(means, _KNOTS), np.abs(resid)
    if np.ptp(knots) < 1e-9 * spectrum.y_norm / spectrum.basis.moments.sum_weights**0.5:
        knots = np.full(len(knots), knots.mean())
    design = _quadratic(means, knots)
    inverse, curve = np.linalg.pinv(design, 1e-6), np.array([np.log(sizes.mean()), 0.0, 0.0])
    for _ in range(_SCALE_STEPS):  # a Gamma model with the log link, whose weights are constant
        step = inverse @ (sizes / np.exp(design @ curve) - 1)
        curve += step / max(np.abs(step).sum(), 1.0)
    ordered, count = np.sort(resid / np.exp(design @ curve)), len(resid)
    # Spaced like a cosine's values, those that are kept are densest in the tails.
    kept = np.arange(count)
    if count > _MOST_KEPT:
        kept = np.unique(
            np.round((count - 1) * np.sin(np.linspace(0, np.pi / 2, _MOST_KEPT)) ** 2)
        ).astype(int)
    return Residuals(
        knots, curve, (kept + 1) / (count + 1), ordered[kept], float(np.mean(ordered**2)) ** 0.5
    )
