"""Penalised iteratively reweighted least squares, on a basis's scores."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlogy

from .._numeric import EPS, SMALL_MATRIX, Array, lower_inverse, spans
from .._progress import heartbeat
from .._tuning.criteria import Criterion, at_unit_scale
from ..exceptions import DataError
from .families import has_known_scale, is_logistic

_MOST_STEPS = 100
_ETA_STEP = 1e-5  # of a finite difference
_MOST_STALLS = 4  # steps that neither lower the objective nor get shorter
_STALLED_MOVE = 1e-6  # relative to eta; a stalled step under it is round-off
# Scoring can overshoot for ever under a non-canonical link, so Newton's method takes over once the
# relative steps are this short. Any sooner, it can jam at the edge of the means' range.
_NEWTON_MOVE = 0.1
_COSTLY = 20_000_000  # rows * columns**2
# In a costly fit the information matrix is reused, while eta moves by less than this and each step
# is at most this share of the last. With many columns, a new one costs as much as 15 steps or more.
_KEPT, _KEPT_LONGER, _MANY_COLUMNS = (0.05, 0.2), (0.25, 0.4), 200
_PIECE_CELLS = 1 << 16
_LOGISTIC_REACH = 25.0  # an eta this large has a probability within 1e-10 of its edge


@dataclass(eq=False)
class Solved:
    """The outcome of IRLS at one set of penalties. Its matrices are formed when first read."""

    coordinates: Array  # (q + m,)
    eta: Array  # (n,) the offset included
    deviance: float
    penalty: float
    converged: bool
    scores: Array  # (n, q + m)
    weights: Array  # (n,) the working ones
    gain: Array  # (q + m,) the roots of the filter factors
    shrinkage: Array  # (m,) one less those of the components
    near_information: Array  # the last that was formed, which can steer a fit nearby

    @cached_property
    def information(self) -> Array:
        """At unit scale, (q + m, q + m)."""
        self.near_information = weighted_gram(self.scores, self.weights)
        return self.near_information

    @cached_property
    def _inverse(self) -> tuple[Array, float]:
        inverse, log_det = _system_inverse(self.information, self.gain, self.shrinkage)
        with np.errstate(divide="ignore"):
            return inverse * self.gain * self.gain[:, None], log_det - np.log(self.shrinkage).sum()

    @property
    def posterior(self) -> Array:
        """The inverse of the information plus the penalty."""
        return self._inverse[0]

    @property
    def log_det(self) -> float:
        """The log determinant of that sum, over the penalty's own."""
        return float(self._inverse[1])

    @property
    def df(self) -> float:
        return float(np.sum(self.posterior * self.information))


def mean_of(family: Any, eta: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):  # on the inverse's way to 0, or past a pole
        return family.link.inverse(eta)


@dataclass(frozen=True)
class Likelihood:
    """A response and its family, which has the methods of statsmodels' families."""

    family: Any
    y: Array
    weights: Array
    offset: Array
    mean_range: tuple[float, float]
    known_scale: bool
    limiting: Array | None = None  # (n,) flags the rows that `in_the_limit` moved off an edge

    def take(self, rows: Array | slice) -> Likelihood:
        limiting = None if self.limiting is None else self.limiting[rows]
        y, weights, offset = self.y[rows], self.weights[rows], self.offset[rows]
        return replace(self, y=y, weights=weights, offset=offset, limiting=limiting)

    @property
    def observed(self) -> Array:
        """The response (n,) as it was given."""
        return self.y if self.limiting is None else np.where(self.limiting, self.y.round(), self.y)

    def adapt(self, criterion: Criterion) -> Criterion:
        """Return the form that a criterion takes for this family's deviance."""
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
    def is_binary(self) -> bool:
        return self.mean_range == (0.0, 1.0) and bool(np.isin(self.observed, (0, 1)).all())

    @property
    def unit(self) -> float:
        """The weight of one observation: 1, unless the weights average less."""
        return min(float(self.weights.mean()), 1.0)

    @property
    def null_eta(self) -> Array:
        """The linear predictor of a fit near the mean."""
        return (
            self.family.link(np.average(self.y, weights=self.weights))
            + self.offset
            - self.offset.mean()
        )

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
        step = _ETA_STEP * self._eta_unit(eta)
        observed = self.derivative(eta - step) - self.derivative(eta + step)
        slopes = self.working(eta + step)[1] - self.working(eta - step)[1]
        return observed / (2 * step), slopes / (2 * step)

    @cached_property
    def _is_canonical(self) -> bool:
        """Whether the link makes the observed information the expected one."""
        means = np.array([0.2, 0.7])
        first, second = self.family.link.deriv(means) * self.family.variance(means)
        return bool(abs(first - second) <= 1e-9 * abs(first))

    def _curvatures(self, eta: Array) -> Array:
        """Return the observed information's weights (n,), kept positive."""
        with np.errstate(all="ignore"):
            return np.fmax(self.weight_slopes(eta)[0], self.working(eta)[1] / 10)

    def weight_bends(self, eta: Array, move: Array) -> tuple[Array, Array]:
        """Differentiate both results of `weight_slopes` along a move (n,) of eta."""
        step = np.sqrt(_ETA_STEP) * self._eta_unit(eta)
        up, down = self.weight_slopes(eta + step), self.weight_slopes(eta - step)
        return (up[0] - down[0]) * move / (2 * step), (up[1] - down[1]) * move / (2 * step)

    def _eta_unit(self, eta: Array) -> Array | float:
        """Return the size of an appreciable change in eta. Only under a power link has it units."""
        if not hasattr(self.family.link, "power"):
            return 1.0
        return np.abs(eta).mean() if self.family.link.power == 1 else np.abs(eta)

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

    def solve(
        self,
        scores: Array,
        filters: Array,
        shrinkage: Array,
        start: Array | Solved | None = None,
        floor: float = -np.inf,
    ) -> Solved:
        """Minimise deviance + sum(shrinkage / filters * coordinate**2), from an eta or a fit.

        `filters` and `shrinkage` (m,) belong to the last m columns. Solving for coordinate /
        sqrt(filters) makes a weight of 0 as ordinary as any other. Where the information is
        costly, it is kept for as long as the steps shrink fast. It stops early at a value of
        `floor`, for a caller to whom any such fit is separated.
        """
        q, is_large = scores.shape[1] - len(filters), is_costly(scores)
        gain = np.sqrt(np.concatenate([np.ones(q), filters]))
        ridge = np.concatenate([np.zeros(q), shrinkage])

        solution, value, inverse, information = None, np.inf, None, np.empty(0)
        eta = self.family.link(self.family.starting_mu(self.y)) if start is None else start
        if isinstance(eta, Solved):
            near, eta = eta, eta.eta
            if is_large and gain.all():
                solution, information = near.coordinates / gain, near.near_information
                inverse = _system_inverse(information, gain, shrinkage)[0]
                value = near.deviance + float(ridge @ solution**2)
        # A null fit to balanced classes has an eta of 0. Only under a power link has it units.
        least_eta = 1e-30 if hasattr(self.family.link, "power") else 1e-3
        converged, last_move, stalls = False, np.inf, 0
        most_move, rate = _KEPT if len(gain) < _MANY_COLUMNS else _KEPT_LONGER
        for _ in range(_MOST_STEPS):
            heartbeat()
            if inverse is None and last_move < _NEWTON_MOVE and not self._is_canonical:
                information = weighted_gram(scores, self._curvatures(eta))
                inverse = _system_inverse(information, gain, shrinkage)[0]
            if inverse is None:
                z, weights = self.working(eta)
                information = weighted_gram(scores, weights)
                inverse = _system_inverse(information, gain, shrinkage)[0]
                target = inverse @ (gain * (weights * z @ scores))
            else:
                slope = gain * (self.derivative(eta) @ scores) - ridge * solution
                target = solution + inverse @ slope
            full = scores @ (gain * target) + self.offset
            # The full step is what is judged: one that was cut short at the edge of the means'
            # range is small, and a separated fit's deviance settles while its coefficients run.
            move = np.abs(full - eta).max() / (np.abs(eta).max() + least_eta)
            old = (
                self._near_mean(scores, gain, ridge) if solution is None else (solution, eta, value)
            )
            converged = solution is not None and move <= 1e-9
            solution, eta, new_value = self._step(ridge, old, target, full)
            stalls += bool(value - new_value <= 1e-12 * abs(new_value) and move > 0.9 * last_move)
            if not is_large or move > min(most_move, rate * last_move):
                inverse = None
            value, last_move = new_value, move
            if converged or stalls == _MOST_STALLS or value < floor:
                converged = move <= _STALLED_MOVE
                break
        assert solution is not None
        penalty = float(ridge @ solution**2)
        parts = scores, self.working(eta)[1], gain, shrinkage, information
        return Solved(gain * solution, eta, value - penalty, penalty, bool(converged), *parts)

    def is_separated(self, solved: Solved) -> bool:
        """Whether the fit runs away, stops at an edge, or reproduces a binary response."""
        saturated = solved.deviance < self.unit and np.isin(self.observed, (0, 1)).all()
        if saturated or not solved.converged:
            return True
        return self._touches_edge(solved.eta) or self._runs_away(solved)

    def _touches_edge(self, eta: Array) -> bool:
        """Whether some mean is at the edge of its range. No canonical link can reach one."""
        if self._is_canonical:
            return False
        on_edge = np.isin(self.y, self.mean_range)
        with np.errstate(divide="ignore"):
            gaps = np.abs(eta[on_edge] - self.family.link(self.y[on_edge]))
        return bool(np.any(gaps < _STALLED_MOVE * np.abs(eta).max()))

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

    def _near_mean(self, scores: Array, gain: Array, ridge: Array) -> tuple[Array, Array, float]:
        """Return a fit that the first step must beat: its solution, eta and value."""
        level = self.family.link(np.average(self.y, weights=self.weights)) - self.offset.mean()
        first, solution = scores[:, 0] * gain[0], np.zeros(len(gain))
        solution[0] = level * first.sum() / (first @ first) if first.any() else 0.0
        eta = first * solution[0] + self.offset
        return solution, eta, self.deviance(eta) + float(ridge @ solution**2)

    def _step(
        self, ridge: Array, old: tuple[Array, Array, float], new: Array, eta: Array
    ) -> tuple[Array, Array, float]:
        """Halve the step until it is possible and no worse."""
        for _ in range(60):
            found = self.deviance(eta) + float(ridge @ new**2)
            if np.isfinite(found) and found <= old[2] + 1e-11 * abs(old[2]):
                return new, eta, found
            new, eta = (new + old[0]) / 2, (eta + old[1]) / 2
        if np.isfinite(old[2]):
            return old
        raise DataError(
            "No coefficients were found that give every row a possible mean under the "
            f"{type(self.family.link).__name__} link. Shrink more, or use another link."
        )


def _system_inverse(information: Array, gain: Array, shrinkage: Array) -> tuple[Array, float]:
    system, shrunk = information * gain * gain[:, None], np.arange(-len(shrinkage), 0)
    system[shrunk, shrunk] += shrinkage
    return inverse_of(system)


def inverse_of(matrix: Array) -> tuple[Array, float]:
    """Return a positive definite matrix's inverse and log determinant, however it is scaled."""
    size = np.sqrt(matrix.diagonal())
    scaled = matrix / size / size[:, None] + 1e-14 * np.eye(len(size))
    unit, log_unit = np.outer(size, size), 2 * np.log(size).sum()
    if len(size) > SMALL_MATRIX:
        with suppress(np.linalg.LinAlgError):  # round-off can leave a separated fit's indefinite
            root = lower_inverse(np.linalg.cholesky(scaled))
            return root.T @ root / unit, log_unit - 2 * np.log(root.diagonal()).sum()
    return np.linalg.inv(scaled) / unit, log_unit + np.linalg.slogdet(scaled)[1]


def is_costly(scores: Array) -> bool:
    """Whether forming the information is most of a step's work."""
    return len(scores) * scores.shape[1] ** 2 >= _COSTLY


def _pieces(scores: Array) -> Iterator[slice]:
    size = max(_PIECE_CELLS // max(scores.shape[1], 1), 1024)
    return spans(max(len(scores), 1), size)


def weighted_gram(scores: Array, weights: Array) -> Array:
    """Return X' diag(weights) X for positive weights, a cache-full of rows at a time."""
    pieces = (scores[at] * np.sqrt(weights[at])[:, None] for at in _pieces(scores))
    return sum((rows.T @ rows for rows in pieces), np.zeros(1))


def row_variances(scores: Array, covariance: Array) -> Array:
    """Return the diagonal (n,) of X covariance X'."""
    pieces = (scores[at] for at in _pieces(scores))
    return np.concatenate([np.einsum("ij,ij->i", rows @ covariance, rows) for rows in pieces])
