"""Cox's (1972) partial likelihood as a loss.

At event t, row i has the share p[t, i] = C[t, i] w[i] exp(eta[i]) / total[t] of the risk set. With
m[t] the mean weight of the events tied at t, the information is the sum of m[t] times the
covariance of the predictors under p[t].
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .._data.blocks import ArrayRows, Block
from .._decompose.svd import decompose
from .._glm.loss import Loss, Solved, row_variances, weighted_gram
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.criteria import Criterion, at_unit_scale
from .outcome import Outcome
from .risk_sets import RiskSets

_LEAST_TOTAL = 1e-280  # of a risk set, where the largest risk is 1
_CANCELLED = 1e-12  # with late entry a total is a difference, and this share of it is round-off
_ABSURD_VARIANCE = 50.0**2  # of a log hazard ratio, as for a GLM's log odds
_MOST_LEVERAGE = 0.75  # Fay and Graubard's (2001) bound, for the inflation of a residual
_NO_INFORMATION = 1e-11  # relative; an eigenvalue under it is round-off


class Risks(NamedTuple):
    """The risks at one linear predictor, which is shifted so that its largest value is 0."""

    eta: Array  # (n,)
    risk: Array  # (n,) w exp(eta)
    totals: Array  # (e,) of each event's risk set


@dataclass(frozen=True)
class PartialLikelihood(Loss):
    """Minus twice the log partial likelihood, less the least value that it can approach."""

    outcome: Outcome
    weights: Array
    is_efron: bool

    known_scale = True

    @cached_property
    def offset(self) -> Array:  # type: ignore[override]
        return np.zeros(len(self.weights))

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.outcome, self.is_efron)

    @cached_property
    def event_weights(self) -> Array:
        """The m (e,) of the module's formula."""
        return self.sets.tied_mean(self.weights[self.sets.events])

    @cached_property
    def _least_totals(self) -> Array:
        """The totals (e,) if only the tied events had any risk, and that were 1."""
        return self.event_weights * self.sets.ties[self.sets.slot] * (1 - self.sets.gone)

    @property
    def saturated(self) -> float:
        """The log partial likelihood at which the loss is 0."""
        return -float(self.event_weights @ np.log(self._least_totals))

    @property
    def observed(self) -> Array:
        return self.outcome.status

    @property
    def events(self) -> float:  # type: ignore[override]
        return float(self.weights @ self.outcome.status) / self.unit

    @property
    def sample_size(self) -> int:  # type: ignore[override]
        """What BIC and AICc count (Volinsky and Raftery 2000)."""
        return len(self.sets.events)

    @property
    def is_constant(self) -> bool:
        return not self.deviance(self.offset) > 1e-9 * self.unit

    def take(self, rows: Array | slice) -> PartialLikelihood:
        return replace(self, outcome=self.outcome.take(rows), weights=self.weights[rows])

    def adapt(self, criterion: Criterion) -> Criterion:
        return at_unit_scale(criterion, self.sample_size)

    def risks(self, eta: Array) -> Risks:
        sets = self.sets
        eta = np.minimum(eta - eta.max(where=sets.is_at_risk, initial=eta.min()), 0.0)
        risk = self.weights * np.exp(eta)
        least = _CANCELLED * risk.sum() if sets.has_late_entry else _LEAST_TOTAL
        return Risks(eta, risk, np.where((totals := sets.sums(risk)) > least, totals, np.inf))

    def expected(self, at: Risks, factors: Array | float = 1.0) -> Array:
        """Return each row's expected events (n,), each event counting by its factor (e,)."""
        return at.risk * self.sets.spread(factors * self.event_weights / at.totals)

    def means(self, at: Risks, scores: Array) -> Array:
        """Return the mean scores (e, k) of each risk set."""
        return self.sets.sums(scores * at.risk[:, None]) / at.totals[:, None]

    def _event_deviances(self, at: Risks) -> Array:
        rows, surprise = self.sets.events, np.log(at.totals / self._least_totals)
        return 2 * self.weights[rows] * (self.sets.tied_mean(surprise) - at.eta[rows])

    def deviance(self, eta: Array) -> float:
        return float(self._event_deviances(self.risks(eta)).sum())

    def row_deviances(self, eta: Array) -> Array:
        """The martingale residuals, which sum to 0, give a row its part in the others' terms."""
        found = -2 * self.derivative(eta)
        found[self.sets.events] += self._event_deviances(self.risks(eta))
        return found

    def derivative(self, eta: Array) -> Array:
        return self.weights * self.outcome.status - self.expected(self.risks(eta))

    def information(self, eta: Array, scores: Array) -> Array:
        at = self.risks(eta)
        between = weighted_gram(self.means(at, scores), self.event_weights)
        return weighted_gram(scores, np.maximum(self.expected(at), 0.0)) - between

    def _distances(self, at: Risks, scores: Array, inner: Array) -> tuple[Array, Array]:
        """Part tr(inner @ information) among the rows (n,), and give it for each risk set (e,)."""
        sets, means, turned = self.sets, self.means(at, scores), scores @ inner
        lengths, of_means = np.einsum("ij,ij->i", turned, scores), row_variances(means, inner)
        toward = sets.spread(means * (self.event_weights / at.totals)[:, None])
        by_row = self.expected(at) * lengths + self.expected(at, of_means)
        by_row -= 2 * at.risk * np.einsum("ij,ij->i", turned, toward)
        return by_row, sets.sums(at.risk * lengths) / at.totals - of_means

    def information_slopes(self, eta: Array, scores: Array, inner: Array) -> tuple[Array, Array]:
        at, rows = self.risks(eta), self.sets.events
        by_row, by_event = self._distances(at, scores, inner)
        by_eta = by_row - self.expected(at, by_event)
        by_weight = by_eta.copy()
        by_weight[rows] += self.weights[rows] * self.sets.tied_mean(by_event)
        return by_eta, by_weight

    def score_residuals(self, eta: Array, scores: Array) -> Array:
        """They are Lin and Wei's (1989), times the weights."""
        at, sets = self.risks(eta), self.sets
        means = self.means(at, scores)
        found = sets.spread(means * (self.event_weights / at.totals)[:, None]) * at.risk[:, None]
        found[sets.events] -= self.weights[sets.events, None] * sets.tied_mean(means)
        return found + scores * self.derivative(eta)[:, None]

    def normal_equations(self, eta: Array, scores: Array) -> tuple[Array, Array]:
        both = self.information(eta, np.column_stack([scores, eta - eta.mean()]))
        return both[:-1, :-1], both[:-1, -1] + self.derivative(eta) @ scores

    def typical_weight(self, eta: Array) -> float:
        return float(self.weights @ self.outcome.status / self.weights.sum())

    def centred(self, values: Array, weights: Array) -> Array:
        """Return rows (n, k) less the weighted mean of their stratum."""
        stratum = self.outcome.stratum
        shares = weights / np.bincount(stratum, weights)[stratum]
        return values - (csr_matrix((shares, (stratum, np.arange(len(shares))))) @ values)[stratum]

    def residual_problem(self, eta: Array, sample: Sample) -> Sample:
        """Regress the martingale residuals, as Peto and Peto's (1972) permutation test does.

        With few events for the predictors, the score's chi-squared rejects far too often.
        """
        center, X = sample.spectrum().basis.moments.center, sample.block("the overall test").X
        X, resid = self.centred(X - center, self.weights), self.derivative(eta) / self.weights
        spectrum = decompose(block := Block(X + center, resid, self.weights), sample.recipe.scaling)
        nobs = len(X) + 1 - len(np.unique(self.outcome.stratum))
        found = sample.on(replace(spectrum[0], nobs=nobs, repeats=0))
        return replace(found, rows=ArrayRows(block))

    def leverage(self, eta: Array, scores: Array, posterior: Array) -> Array:
        """Return each row's part (n,) in the DF, up to a bound."""
        return np.clip(self._distances(self.risks(eta), scores, posterior)[0], 0.0, _MOST_LEVERAGE)

    def score_parts(self, eta: Array, scores: Array, groups: Array | None, power: float) -> Array:
        """Return each row's or cluster's part (units, k) in the score, for an information of I.

        A row's is divided by one less its leverage, to half this power: 0 for HC0, and 2 for HC3.
        """
        parts = self.score_residuals(eta, scores)
        if power:
            parts /= (1 - self.leverage(eta, scores, np.eye(parts.shape[1])))[:, None] ** (
                power / 2
            )
        if groups is None:
            return parts
        np.add.at(sums := np.zeros((groups.max() + 1, parts.shape[1])), groups, parts)
        return sums

    def few_events_variance(self, eta: Array, scores: Array, groups: Array | None) -> Array:
        """The jackknife's (Mancl and DeRouen 2001), but in no direction less than the model's."""
        parts = self.score_parts(eta, scores, groups, 2.0)
        values, axes = np.linalg.eigh(parts.T @ parts)
        return axes * np.maximum(values, 1.0) @ axes.T

    def working_rows(self, eta: Array, sample: Sample, tilt: Array | float = 0.0) -> Block:
        """Those of the Poisson model at this baseline, contracted to have this information."""
        spectrum, X = sample.spectrum(), sample.block("the fit").X
        weights = np.maximum(self.expected(self.risks(eta)), 1e-300)
        scores = self.centred(spectrum.scores(X), weights)
        values, axes = np.linalg.eigh(weighted_gram(scores, weights))
        real = values > _NO_INFORMATION * values[-1]
        scores = scores @ (axes[:, real] / np.sqrt(values[real]))
        kept, axes = np.linalg.eigh(self.information(eta, scores))
        scores, root = scores @ axes, np.sqrt(kept * (kept > _NO_INFORMATION))
        center, slope = spectrum.basis.moments.center, self.derivative(eta) + tilt
        both = self.centred(np.column_stack([X - center, eta]), weights)
        both = scores @ (root[:, None] * ((scores.T * weights) @ both))
        stretch = np.divide(1.0, root, out=np.zeros_like(root), where=root > 0) - 1
        resid = slope / weights + scores @ (stretch * (slope @ scores))
        return Block(both[:, :-1] + center, both[:, -1] + resid, weights)

    def is_separated(self, solved: Solved) -> bool:
        """Whether the likelihood keeps rising as some coefficients grow."""
        if not solved.converged or solved.deviance < 1e-3 * self.unit:
            return True
        variances = row_variances(solved.scores[self.sets.is_at_risk], solved.posterior)
        return not np.abs(variances).max() * self.unit < _ABSURD_VARIANCE
