"""The baseline hazard, and the test that the hazards are proportional."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._glm.loss import Solved, weighted_gram
from .._numeric import Array
from .partial_likelihood import PartialLikelihood
from .risk_sets import RiskSets


class Baseline(NamedTuple):
    """The cumulative hazard at a linear predictor of 0. Its fields are part of the saved format."""

    stratum: Array  # (slots,) rising
    time: Array  # (slots,) the event times, rising in each stratum
    log_hazard: Array  # (slots,)
    ends: Array  # (strata,) the last time at which any row was followed

    def survival(self, eta: Array, strata: Array, times: Array) -> Array:
        """Return the chance (k, t) of outliving each time. It is NaN after the follow-up."""
        found = np.full((len(eta), len(times)), np.nan)
        for code in np.unique(strata[strata >= 0]):
            own = slice(*np.searchsorted(self.stratum, [code, code + 1]))
            steps = np.append(-np.inf, self.log_hazard[own])
            logs = steps[np.searchsorted(self.time[own], times, "right")]
            logs[times > self.ends[code]] = np.nan
            with np.errstate(over="ignore"):
                found[strata == code] = np.exp(-np.exp(eta[strata == code, None] + logs))
        return found


def baseline_of(likelihood: PartialLikelihood, eta: Array) -> Baseline:
    """Return Breslow's estimate, whose steps at tied events follow the likelihood's own rule."""
    sets, at, (time, _, _, stratum) = likelihood.sets, likelihood.risks(eta), likelihood.outcome
    hazard = sets.running(sets.by_slot(likelihood.event_weights / at.totals), forward=True)
    np.maximum.at(ends := np.zeros(stratum.max() + 1), stratum, time)
    shift = (eta - at.eta)[sets.events[0]]
    return Baseline(sets.stratum, sets.time, np.log(hazard) - shift, ends)


def kaplan_meier(likelihood: PartialLikelihood) -> tuple[Array, Array]:
    """Return the event times (slots,) of all the strata together, and the survival after each."""
    sets = RiskSets(likelihood.outcome._replace(stratum=0 * likelihood.outcome.stratum), False)
    at_risk = sets.by_slot(sets.sums(likelihood.weights)) / sets.ties
    return sets.time, np.cumprod(1 - sets.by_slot(likelihood.weights[sets.events]) / at_risk)


def proportionality_tests(
    likelihood: PartialLikelihood, solved: Solved, X: Array, terms: Mapping[Hashable, list[int]]
) -> pd.DataFrame:
    """Test, by the score, for adding each term's columns of X times a function of time.

    The function is Kaplan and Meier's curve just before each event (Grambsch and Therneau 1994).
    """
    sets, at, weights = likelihood.sets, likelihood.risks(solved.eta), likelihood.event_weights
    times, survival = kaplan_meier(likelihood)
    trend = np.append(1.0, survival)[np.searchsorted(times, likelihood.outcome.time[sets.events])]
    trend -= trend.mean()
    spread = X.std(axis=0)
    X = (X - X.mean(axis=0)) / np.where(spread > 1e-12 * np.abs(X).max(axis=0), spread, np.inf)
    means, of_fit = likelihood.means(at, X), likelihood.means(at, solved.scores)
    score = (trend * likelihood.weights[sets.events]) @ X[sets.events] - (trend * weights) @ means
    cross = X.T * likelihood.expected(at, trend) @ solved.scores
    cross -= means.T * (trend * weights) @ of_fit
    own = weighted_gram(X, np.maximum(likelihood.expected(at, trend**2), 0.0))
    variance = own - weighted_gram(means, trend**2 * weights) - cross @ solved.posterior @ cross.T
    rows = []
    for columns in [*terms.values(), list(range(len(score)))]:
        values, axes = np.linalg.eigh(variance[np.ix_(columns, columns)])
        real = values > 1e-10 * own.diagonal().max()
        statistic = np.sum((score[columns] @ axes)[real] ** 2 / values[real])
        df = int(real.sum())
        rows.append((statistic, df, chdtrc(df, statistic)) if df else (np.nan, 0, np.nan))
    names = pd.Index([*terms, "global"], tupleize_cols=False)
    return pd.DataFrame(rows, names, ["statistic", "df", "pvalue"])
