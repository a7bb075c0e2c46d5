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

from .._decompose.blocks import Block
from .._glm.loss import Loss, Solved, row_variances, weighted_gram
from .._numeric import Array
from .._sample.sample import Sample
from .._tuning.criteria import Criterion, at_unit_scale
from .outcome import Outcome
from .risk_sets import RiskSets

_LEAST_TOTAL = 1e-280  # of a risk set, where the largest risk is 1
_CANCELLED = 1e-12  # with late entry a total is a difference, and this share of it is round-off
_ABSURD_VARIANCE = 50.0**2  # of a log hazard ratio, as for a GLM's log odds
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

    def information_slopes(self, eta: Array, scores: Array, inner: Array) -> tuple[Array, Array]:
        """Differentiate tr(inner @ information) by each row's eta, and by its log weight."""
        at, sets = self.risks(eta), self.sets
        means, jumps = self.means(at, scores), self.event_weights / at.totals
        turned = scores @ inner
        lengths, of_means = np.einsum("ij,ij->i", turned, scores), row_variances(means, inner)
        traces = sets.sums(at.risk * lengths) / at.totals - of_means
        cross = np.einsum("ij,ij->i", turned, sets.spread(means * jumps[:, None]))
        by_eta = self.expected(at) * lengths + self.expected(at, of_means - traces)
        by_eta -= 2 * at.risk * cross
        by_weight = by_eta.copy()
        by_weight[sets.events] += self.weights[sets.events] * sets.tied_mean(traces)
        return by_eta, by_weight

    def information_slope(self, eta: Array, scores: Array, inner: Array) -> Array:
        return self.information_slopes(eta, scores, inner)[0]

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

    def centred(self, values: Array, eta: Array) -> tuple[Array, Array]:
        """Return rows (n, k) less their stratum's mean by expected events, and those (n,)."""
        stratum, expected = self.outcome.stratum, np.maximum(self.expected(self.risks(eta)), 1e-300)
        shares = expected / np.bincount(stratum, expected)[stratum]
        return values - (csr_matrix((shares, (stratum, np.arange(len(eta))))) @ values)[
            stratum
        ], expected

    def leverage(self, eta: Array, scores: Array, posterior: Array) -> Array:
        """Return the leverages (n,) in the Poisson model that takes the baseline as known."""
        centred, expected = self.centred(scores, eta)
        return np.minimum(expected * row_variances(centred, posterior), 1.0)

    def working_rows(self, eta: Array, sample: Sample, tilt: Array | float = 0.0) -> Block:
        """Those of that Poisson model, contracted until they have the information of this one."""
        spectrum, X = sample.spectrum(), sample.block("the fit").X
        scores, weights = self.centred(spectrum.scores(X), eta)
        values, axes = np.linalg.eigh(weighted_gram(scores, weights))
        real = values > _NO_INFORMATION * values[-1]
        scores = scores @ (axes[:, real] / np.sqrt(values[real]))
        kept, axes = np.linalg.eigh(self.information(eta, scores))
        scores, root = scores @ axes, np.sqrt(kept * (kept > _NO_INFORMATION))
        center, slope = spectrum.basis.moments.center, self.derivative(eta) + tilt
        both = self.centred(np.column_stack([X - center, eta]), eta)[0]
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
