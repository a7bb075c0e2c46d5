"""How Cox's model is refitted to a fold, and how its predictions are scored.

Each refit has a baseline of its own, so held-out rows are compared only within their fold.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._cox.concordance import concordance_of
from ..._cox.cox_fit import CoxFit, CoxTuner
from ..._cox.hazards import kaplan_meier
from ..._cox.outcome import FollowUp, Outcome
from ..._cox.partial_likelihood import PartialLikelihood
from ..._fit.base import Fit
from ..._numeric import Array
from ..._sample.sample import Sample, new_rows_aligner
from .metrics import Metric, Metrics, Scored, absent, as_share
from .procedures import PURPOSE, Procedure, retuned


def _likelihood(rows: Scored, is_efron: bool) -> PartialLikelihood:
    assert rows.details is not None
    status, entry, stratum = rows.details.T
    if rows.fold is not None:
        stratum = stratum * (rows.fold.max() + 1) + rows.fold
    outcome = Outcome(rows.observed, status, entry, stratum.astype(int))
    return PartialLikelihood(outcome, rows.weights, is_efron)


def _calibration_slope(rows: Scored, likelihood: PartialLikelihood) -> Metric:
    """Return the coefficient of the predictions in Cox's model (van Houwelingen 2000)."""
    scores = likelihood.centred(rows.predicted[:, None], likelihood.weights)
    if not likelihood.information(likelihood.offset, scores).item() > 1e-16 * likelihood.unit:
        return absent(rows, "The calibration is n/a, since the predictions do not vary.")
    solved = likelihood.solve(scores)
    if likelihood.is_separated(solved):
        return absent(rows, "The calibration is n/a, since the predictions separate the events.")
    influence = likelihood.score_residuals(solved.eta, scores) @ solved.posterior
    return Metric(float(solved.coordinates[0]), influence[:, 0])


@dataclass
class CoxProcedure(Procedure):
    fit: CoxFit
    follow_up: FollowUp
    is_efron: bool

    def refit(self, sample: Sample, train: Array) -> Fit:
        likelihood = self.fit.live_likelihood(PURPOSE).take(train)
        return retuned(self.fit, CoxTuner(sample, likelihood), train)

    def means(self, fit: CoxFit) -> Array:
        return fit.spectrum.basis.times(self.block.X, fit.coefficients)

    def details(self, rows: Array | slice) -> Array:
        return np.column_stack(self.fit.live_likelihood(PURPOSE).outcome.take(rows)[1:])

    def new_details(self, observed: Array, exog: Any) -> Array:
        align = new_rows_aligner(exog, getattr(exog, "index", None), len(observed))
        return np.column_stack(self.follow_up.read(observed, {}, align)[1:])

    def losses(self, rows: Scored) -> Array:
        return _likelihood(rows, self.is_efron).row_deviances(rows.predicted)

    def metrics(self, rows: Scored) -> Metrics:
        likelihood = _likelihood(rows, self.is_efron)
        found = Metric(*concordance_of(likelihood, rows.predicted))
        if np.isnan(found.center):
            why = (
                "No held-out event has a later row to be compared with. Use fewer folds or strata."
            )
            return dict.fromkeys(["concordance", "calibration_slope"], absent(rows, why))
        return {
            "concordance": as_share(found),
            "calibration_slope": _calibration_slope(rows, likelihood),
        }

    def curves(self, rows: Scored) -> dict[str, pd.Series]:
        """Return Kaplan and Meier's curves of the rows at low, middle and high predicted risk."""
        whole = _likelihood(rows._replace(fold=None), self.is_efron)
        third = np.searchsorted(np.quantile(rows.predicted, [1 / 3, 2 / 3]), rows.predicted)
        names = ["lowest third of risk", "middle third", "highest third"]
        found = {names[i]: kaplan_meier(whole.take(third == i)) for i in np.unique(third)}
        return {name: pd.Series(survival, times) for name, (times, survival) in found.items()}
