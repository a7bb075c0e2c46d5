"""The tuning as every report shows it, so that they all agree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._fit.base import Fit

COMPONENTS, EDF = "components", "EDF"


class Reported(NamedTuple):
    """An estimate with its interval and standard error, each NaN if none is shown."""

    value: float
    lower: float
    upper: float
    bse: float = np.nan


def trades_off(fit: Fit) -> bool:
    """Whether two tuned parameters are determined only through the EDF."""
    is_pair = fit.groups is None and len(fit.tuned.theta) == 2 and not fit.variant.curve.held
    return (
        is_pair
        and not fit.options.fixed
        and fit.has_intervals
        and fit.sandwich.status != "interior"
    )


def reported_tuning(fit: Fit, alpha: float) -> dict[str, Reported]:
    """Return the parameters and the EDF, the best determined first.

    A threshold on the components is shown only as the number that it keeps, which is the EDF.
    """
    names, ends, edf_ends = fit.tuning_names, np.full(2, np.nan), np.full(2, np.nan)
    if fit.has_intervals:
        ends, edf_ends = fit.intervals("score", alpha)[:2]
    if fit.variant.curve.held:
        return {COMPONENTS: Reported(fit.tuned.n_components, *edf_ends.round(6))}
    values, errors = fit.tuning_params, np.sqrt(fit.sandwich.cov.diagonal())
    errors = np.pad(errors, (len(names) - len(errors), 0), constant_values=np.nan)
    is_shown = np.array([name not in fit.options.fixed and not trades_off(fit) for name in names])
    ends = np.where(is_shown[:, None], ends, np.nan)
    table = np.column_stack([values, ends, errors * np.where(fit.tuning_logs, values, 1.0)])
    found = dict(zip(names, map(Reported._make, table), strict=True))
    edf = {EDF: Reported(fit.edf, *edf_ends)}
    return edf | found if trades_off(fit) else found | edf
