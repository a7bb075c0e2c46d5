"""A GLM's loss: its family's deviance, with the working response and weights of IRLS."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlogy

from .._data.blocks import Block
from .._numeric import EPS, Array
from .._sample.sample import Sample
from .._tuning.criteria import Criterion, at_unit_scale
from .families import has_known_scale, is_logistic
from .loss import STALLED_MOVE, Loss, Solved, row_variances, weighted_gram

NUDGE = 2e-4  # of a finite difference in the response
_ETA_STEP = 1e-5  # of a finite difference
_LOGISTIC_REACH = 25.0  # an eta this large has a probability within 1e-10 of its edge


def mean_of(family: Any, eta: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):  # on the inverse's way to 0, or past a pole
        return family.link.inverse(eta)


@dataclass(frozen=True)
class Likelihood(Loss):
    """A response and its family, which has the methods of statsmodels' families."""

    family: Any
    y: Array
    weights: Array
    offset: Array
    mean_range: tuple[float, float]
    known_scale: bool
    limiting: Array | None = None

    def take(self, rows: Array | slice) -> Likelihood:
        limiting = None if self.limiting is None else self.limiting[rows]
        y, weights, offset = self.y[rows], self.weights[rows], self.offset[rows]
        return replace(self, y=y, weights=weights, offset=offset, limiting=limiting)

    @property
    def observed(self) -> Array:
        """The response (n,) as it was given."""
        return self.y if self.limiting is None else np.where(self.limiting, self.y.round(), self.y)

    def adapt(self, criterion: Criterion) -> Criterion:
        formula = criterion.formula
        if self.known_scale:
            return at_unit_scale(criterion)
        if not (formula and criterion.likelihood) or has_known_scale(self.family):
            return criterion
        # The chance of a Tweedie zero is exp(-deviance / 2 scale), without the 1 / root(scale) of
        # a density. Counting such rows would reward a scale of 0, and so interpolation.
        zeros = int(np.count_nonzero(self.observed == self.mean_range[0]))
        return replace(
            criterion,
            formula=lambda t: formula(t._replace(nobs=max(t.nobs - zeros, t.n_unshrunk + 1))),
        )

    @property
    def is_binary(self) -> bool:  # type: ignore[override]
        return self.mean_range == (0.0, 1.0) and bool(np.isin(self.observed, (0, 1)).all())

    @property
    def can_separate(self) -> bool:  # type: ignore[override]
        return self.known_scale or bool(np.isin(self.y, self.mean_range).any())

    @property
    def events(self) -> float:  # type: ignore[override]
        rarer = min(self.weights @ self.y, self.weights @ (1 - self.y))
        return float(rarer) / self.unit if self.mean_range == (0.0, 1.0) else np.inf

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.y) == 0)

    @property
    def least_eta(self) -> float:  # type: ignore[override]
        return 1e-30 if hasattr(self.family.link, "power") else 1e-3  # only then has eta units

    @property
    def first_eta(self) -> Array:
        return self.family.link(self.family.starting_mu(self.y))

    @cached_property
    def _null_level(self) -> float:
        return self.family.link(np.average(self.y, weights=self.weights)) - self.offset.mean()

    @property
    def null_eta(self) -> Array:
        return self._null_level + self.offset

    @cached_property
    def _saturated(self) -> Array:
        return xlogy(self.y, self.y) + xlogy(1 - self.y, 1 - self.y)

    def _logistic(self, eta: Array) -> tuple[Array, Array] | None:
        """Return the mean and one less it, for a logistic fit that is far from statsmodels' clips.

        The family's own general methods take five times as long.
        """
        if not is_logistic(self.family) or not np.abs(eta).max() < _LOGISTIC_REACH:
            return None
        odds = np.exp(eta)
        complement = 1 / (1 + odds)
        return odds * complement, complement

    def derivative(self, eta: Array) -> Array:
        """Return each row's derivative by eta of its log-likelihood at unit scale."""
        if (terms := self._logistic(eta)) is not None:
            return self.weights * (self.y * terms[1] - (1 - self.y) * terms[0])
        z, weights = self.working(eta)
        return weights * (z + self.offset - eta)

    def deviance(self, eta: Array) -> float:
        """Return the deviance, or inf where the means are not possible ones."""
        if (terms := self._logistic(eta)) is not None:
            return 2 * float(self.weights @ (self._saturated - self.y * eta - np.log(terms[1])))
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(eta)
            variance = self.family.variance(mean)
            value = float(self.family.deviance(self.y, mean, self.weights))
        low, high = self.mean_range
        possible = np.all(variance > 0) and low <= mean.min() and mean.max() <= high
        return value if possible and np.isfinite(value) else np.inf

    def working(self, eta: Array) -> tuple[Array, Array]:
        """Return the working response, without the offset, and the working weights."""
        if (terms := self._logistic(eta)) is not None:
            variance = terms[0] * terms[1]
            return eta - self.offset + (self.y - terms[0]) / variance, self.weights * variance
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(eta)
            slope = self.family.link.deriv(mean)
            weights = self.weights / (slope**2 * self.family.variance(mean))
        return eta - self.offset + (self.y - mean) * slope, np.maximum(weights, 1e-300)

    def weight_slopes(self, eta: Array) -> tuple[Array, Array]:
        """Return the observed information's weights, and the working weights' derivative by eta."""
        if (terms := self._logistic(eta)) is not None:
            weights = self.weights * terms[0] * terms[1]
            return weights, weights * (terms[1] - terms[0])
        step: Array | float = _ETA_STEP
        if hasattr(link := self.family.link, "power"):  # only then has eta units
            step *= np.abs(eta).mean() if link.power == 1 else np.abs(eta)
        observed = self.derivative(eta - step) - self.derivative(eta + step)
        slopes = self.working(eta + step)[1] - self.working(eta - step)[1]
        return observed / (2 * step), slopes / (2 * step)

    @cached_property
    def is_canonical(self) -> bool:  # type: ignore[override]
        means = np.array([0.2, 0.7])
        first, second = self.family.link.deriv(means) * self.family.variance(means)
        return bool(abs(first - second) <= 1e-9 * abs(first))

    def information(self, eta: Array, scores: Array) -> Array:
        return weighted_gram(scores, self.working(eta)[1])

    def information_slopes(self, eta: Array, scores: Array, inner: Array) -> tuple[Array, Array]:
        variances = row_variances(scores, inner)
        return self.weight_slopes(eta)[1] * variances, self.working(eta)[1] * variances

    def leverage(self, eta: Array, scores: Array, posterior: Array) -> Array:
        return self.information_slopes(eta, scores, posterior)[1]

    def score_residuals(self, eta: Array, scores: Array) -> Array:
        return scores * self.derivative(eta)[:, None]

    def normal_equations(self, eta: Array, scores: Array) -> tuple[Array, Array]:
        z, weights = self.working(eta)
        return weighted_gram(scores, weights), weights * z @ scores

    def working_rows(self, eta: Array, sample: Sample, tilt: Array | float = 0.0) -> Block:
        z, weights = self.working(eta)
        return Block(sample.block("the fit").X, z + tilt / weights, weights)

    def firth_terms(self, eta: Array, scores: Array, moving: Array) -> tuple[Array, Array]:
        weights = self.working(eta)[1]
        leverage = np.sum(np.linalg.qr(scores * np.sqrt(weights)[:, None])[0] ** 2, axis=1)
        # The penalty acts as h / 2 more events and non-events, and so adds to the curvature.
        curvature = (moving.T * weights * (1 + leverage)) @ moving
        return leverage * self.weight_slopes(eta)[1] / (2 * weights), curvature

    def typical_weight(self, eta: Array) -> float:
        return float(np.mean(self.working(eta)[1] / self.weights))

    def curvature(self, eta: Array, scores: Array) -> Array:
        with np.errstate(all="ignore"):
            weights = np.fmax(self.weight_slopes(eta)[0], self.working(eta)[1] / 10)
        return weighted_gram(scores, weights)

    def observed_move(self, eta: Array, scores: Array, posterior: Array, move: Array) -> Array:
        if self.is_canonical:
            return move
        weights, observed = self.working(eta)[1], self.weight_slopes(eta)[0]
        excess = posterior @ (scores.T * (observed - weights)) @ scores
        return np.linalg.solve(np.eye(len(posterior)) + excess, move)

    def nudged(self, eta: Array, d_eta: Array) -> list[Likelihood]:
        with np.errstate(all="ignore"):
            # Drawn a little toward its mean, a response of 0 or 1 can move either way.
            center = self.y + NUDGE * (mean_of(self.family, eta) - self.y)
            d_y = d_eta * self.family.link.inverse_deriv(eta)
        return [replace(self, y=center + sign * d_y) for sign in (1, -1) if np.isfinite(d_y).all()]

    def row_deviances(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.family.resid_dev(self.y, mean_of(self.family, eta), self.weights) ** 2

    def clipped_deviances(self, eta: Array) -> Array:
        """Return finite ones (..., n) at any eta. A mean out of range is put at the edge."""
        if is_logistic(self.family):
            return 2 * self.weights * (self._saturated - self.y * eta + np.logaddexp(0.0, eta))
        (low, high), least = self.mean_range, EPS * np.abs(self.y).mean()
        with np.errstate(all="ignore"):
            mean = np.clip(mean_of(self.family, eta), low + least, high - EPS)
            return np.fmin(self.family.resid_dev(self.y, mean, self.weights) ** 2, 1e100)

    def is_separated(self, solved: Solved) -> bool:
        """Whether the fit runs away, stops at an edge, or reproduces a binary response."""
        saturated = solved.deviance < self.unit and np.isin(self.observed, (0, 1)).all()
        if saturated or not solved.converged:
            return True
        return self._touches_edge(solved.eta) or self._runs_away(solved)

    def _touches_edge(self, eta: Array) -> bool:
        """Whether some mean is at the edge of its range. No canonical link can reach one."""
        if self.is_canonical:
            return False
        on_edge = np.isin(self.y, self.mean_range)
        with np.errstate(divide="ignore"):
            gaps = np.abs(eta[on_edge] - self.family.link(self.y[on_edge]))
        return bool(np.any(gaps < STALLED_MOVE * np.abs(eta).max()))

    def _runs_away(self, solved: Solved) -> bool:
        """Whether some row's linear predictor has lost nearly all its information."""
        if not self.known_scale:
            return False
        eta, scores = solved.eta, solved.scores
        # On a log or logit scale an error of 50 is absurd, however large eta is.
        reach = eta**2 if hasattr(self.family.link, "power") else np.minimum(eta**2, 25.0)
        limit, largest = 100 * (1 + reach) / self.unit, np.abs(solved.posterior).sum(axis=0).max()
        doubtful = largest * np.einsum("ij,ij->i", scores, scores) > limit
        doubtful &= True if self.limiting is None else ~self.limiting
        return bool(np.any(row_variances(scores[doubtful], solved.posterior) > limit[doubtful]))

    def null_solution(self, scores: Array, gain: Array) -> Array:
        first, solution = scores[:, 0] * gain[0], np.zeros(len(gain))
        solution[0] = self._null_level * first.sum() / (first @ first) if first.any() else 0.0
        return solution

    @property
    def impossible(self) -> str:  # type: ignore[override]
        return (
            "No coefficients were found that give every row a possible mean under the "
            f"{type(self.family.link).__name__} link. Shrink more, or use another link."
        )
