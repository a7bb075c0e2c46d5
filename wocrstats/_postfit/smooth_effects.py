"""The effects of the terms `s(x)`: their size, their tests of linearity, and their curves."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._data import Smooth, smooths_of
from .._fit.base import Fit
from .._numeric import Array
from ..exceptions import NotAvailableError, OptionError, _suggest
from .hypotheses import term_pvalue
from .prediction import tuning_shifts

_POINTS = 80


def smooths_by_name(fit: Fit) -> dict[str, Smooth]:
    if not (smooths := {smooth.name: smooth for smooth in smooths_of(fit.sample.encoder)}):
        raise NotAvailableError("This model has no smooth term. Write s(x) in its formula.")
    return smooths


def named_smooth(fit: Fit, term: object) -> Smooth:
    smooths = smooths_by_name(fit)
    if (found := smooths.get(str(term)) or smooths.get(f"s({term})")) is None:
        raise OptionError(f"There is no smooth {str(term)!r}. {_suggest(term, list(smooths))}")
    return found


def curve_edf(fit: Fit, smooth: Smooth) -> float:
    """Return the curve's EDF, which does not count the straight line."""
    with suppress(NotAvailableError):
        linear = fit.linearized
        return float(np.sum(linear.spectrum.directions[smooth.columns] ** 2 @ linear.tuned.filters))
    return np.nan


def linearity_pvalue(fit: Fit, smooths: list[Smooth]) -> float:
    return term_pvalue(fit, [j for smooth in smooths for j in smooth.columns], [])


def effect_pvalue(fit: Fit, smooths: list[Smooth]) -> float:
    """Test the lines and the curves together."""
    curves = [j for smooth in smooths for j in smooth.columns]
    return term_pvalue(fit, curves, [smooth.linear for smooth in smooths])


def effect_curve(fit: Fit, smooth: Smooth, x: Array | None = None) -> pd.DataFrame:
    """Return the effect at x, about its mean, and a 95% band that covers on average along it.

    It is the posterior's, with the error of the mean level (Marra and Wood 2012), plus the effect's
    move over the tuning's interval. Without that, a fit that is linear would have a line's band.
    """
    if x is None:
        x = np.union1d(np.linspace(smooth.knots[0], smooth.knots[-1], _POINTS), smooth.knots)
    basis = fit.data_spectrum.basis
    center = basis.moments.center
    X, errors = smooth.rows(x, center), np.full(len(x), np.nan)
    effect = (X - center) @ fit.coefficients[-len(center) :]
    with suppress(NotAvailableError):
        rows = np.column_stack([np.ones(len(x)), X]) if basis.has_intercept else X - center
        errors = _level_errors(fit, rows)
    reach = ndtri(0.975) * errors
    if fit.has_intervals:
        reach = np.hypot(reach, np.abs(tuning_shifts(fit)(X)).max(axis=0))
    return pd.DataFrame({"effect": effect, "lower": effect - reach, "upper": effect + reach}, x)


def _level_errors(fit: Fit, rows: Array) -> Array:
    try:
        return fit.estimates("bayes").errors(rows)
    except NotAvailableError:  # a GLM whose predictors lack full rank
        return fit.estimates("mse").errors(rows)
