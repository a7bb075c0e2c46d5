"""A loss in the linear predictor, and its penalised minimum by Newton's method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._data.blocks import Block
from .._numeric import Array, Secants, lower_inverse, spans
from .._progress import heartbeat
from .._sample.sample import Sample
from .._tuning.criteria import Criterion
from ..exceptions import DataError

_MOST_STEPS = 100
_MOST_STALLS = 4  # steps that neither lower the objective nor get shorter
STALLED_MOVE = 1e-6  # relative to eta; a stalled step under it is round-off
# Scoring can overshoot for ever under a non-canonical link, so Newton's method takes over once the
# relative steps are this short. Any sooner, it can jam at the edge of the means' range.
_NEWTON_MOVE = 0.1
_COSTLY = 20_000_000  # rows * columns**2
# A costly fit keeps its information matrix, and corrects it by L-BFGS, while each step is at most
# this share of the last. With many columns, a new one costs as much as 15 steps or more.
_KEPT, _KEPT_LONGER, _MANY_COLUMNS = 0.3, 0.7, 200
_PIECE_CELLS = 1 << 16
_NONE = np.zeros(0)

SameLoss = TypeVar("SameLoss", bound="Loss")


@dataclass(eq=False)
class Solved:
    """The fit at one set of penalties. Its matrices are formed when first read."""

    coordinates: Array  # (q + m,)
    eta: Array  # (n,) the offset included
    deviance: float
    penalty: float
    converged: bool
    scores: Array  # (n, q + m)
    loss: Loss
    gain: Array  # (q + m,) the roots of the filter factors
    shrinkage: Array  # (m,) one less those of the components
    steering: Array  # the last inverse that was formed, which can steer a fit nearby

    @cached_property
    def information(self) -> Array:
        """At unit scale, (q + m, q + m)."""
        return self.loss.information(self.eta, self.scores)

    @cached_property
    def _inverse(self) -> tuple[Array, float]:
        inverse, log_det = _system_inverse(self.information, self.gain, self.shrinkage)
        self.steering = inverse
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
    def edf(self) -> float:
        """The DF of the shrunk columns alone. Taken from the total, it would have round-off."""
        q = len(self.gain) - len(self.shrinkage)
        return float(np.vdot(self.posterior[q:], self.information[q:]))

    @property
    def df(self) -> float:
        return len(self.gain) - len(self.shrinkage) + self.edf


class Loss(ABC):
    """Minus twice a log-likelihood, as a function of the linear predictor eta (n,).

    `scores` (n, k) are the columns whose coefficients make eta, beside the offset.
    """

    weights: Array  # (n,)
    offset: Array  # (n,)
    known_scale: bool

    is_binary = False  # the response is 0 or 1
    can_separate = True
    limiting: Array | None = None  # (n,) flags the rows that `in_the_limit` moved off an edge
    events = np.inf  # the count of the rarer outcome, where few of them bias maximum likelihood
    sample_size: int | None = None  # for an information criterion, if it is not the rows
    is_canonical = True  # the observed information is the expected one
    least_eta = 1e-3  # a null fit can have an eta of 0, so moves are judged against at least this
    impossible = "No coefficients were found at which the likelihood can be computed. Shrink more."

    @abstractmethod
    def take(self: SameLoss, rows: Array | slice) -> SameLoss:
        """Return the loss of some of the rows."""

    @abstractmethod
    def adapt(self, criterion: Criterion) -> Criterion:
        """Return the form that a criterion takes for this loss."""

    @abstractmethod
    def deviance(self, eta: Array) -> float:
        """Return the loss, or inf where eta is not possible."""

    @abstractmethod
    def row_deviances(self, eta: Array) -> Array:
        """Return each row's part (n,) in it."""

    @abstractmethod
    def derivative(self, eta: Array) -> Array:
        """Return the log-likelihood's gradient (n,) by eta, at unit scale."""

    @abstractmethod
    def information(self, eta: Array, scores: Array) -> Array:
        """Return the expected information (k, k) in the coefficients, at unit scale."""

    @abstractmethod
    def information_slopes(self, eta: Array, scores: Array, inner: Array) -> tuple[Array, Array]:
        """Differentiate tr(inner @ information) by each row's eta, and by its log weight."""

    @abstractmethod
    def normal_equations(self, eta: Array, scores: Array) -> tuple[Array, Array]:
        """Return the information, and it times the coefficients of one step of scoring from eta."""

    @abstractmethod
    def working_rows(self, eta: Array, sample: Sample, tilt: Array | float = 0.0) -> Block:
        """Return weighted rows with those normal equations, `tilt` being added to `derivative`."""

    @abstractmethod
    def typical_weight(self, eta: Array) -> float:
        """Return the mean information of a row of weight 1."""

    @abstractmethod
    def is_separated(self, solved: Solved) -> bool:
        """Whether the likelihood has no maximum at finite coefficients."""

    @property
    @abstractmethod
    def is_constant(self) -> bool:
        """Whether the outcome does not vary, so that nothing can be fitted."""

    @property
    def unit(self) -> float:
        """The weight of one observation: 1, unless the weights average less."""
        return min(float(self.weights.mean()), 1.0)

    @property
    def null_eta(self) -> Array:
        """The linear predictor of a fit near the null one."""
        return self.offset

    def residual_problem(self, eta: Array, sample: Sample) -> Sample | None:
        """Return the least squares whose overall test is this loss's, if not the working one."""
        return None

    def few_events_variance(self, eta: Array, scores: Array, groups: Array | None) -> Array | None:
        """Return the score's variance (k, k) at an information of I, if Firth's tests need one."""
        return None

    def firth_terms(self, eta: Array, scores: Array, moving: Array) -> tuple[Array, Array]:
        """Return the gradient (n,) of the log of Jeffreys' prior, and a curvature to step by."""
        inverse = inverse_of(self.information(eta, scores))[0]
        return self.information_slopes(eta, scores, inverse)[0] / 2, self.information(eta, moving)

    @property
    def first_eta(self) -> Array:
        """Where to start without a guess."""
        return self.null_eta

    def null_solution(self, scores: Array, gain: Array) -> Array:
        """Return a possible solution, which the first step must beat."""
        return np.zeros(len(gain))

    def curvature(self, eta: Array, scores: Array) -> Array:
        """Return the observed information (k, k), kept positive."""
        return self.information(eta, scores)

    def observed_move(self, eta: Array, scores: Array, posterior: Array, move: Array) -> Array:
        """Correct moves of the coefficients from the expected information to the observed one."""
        return move

    def nudged(self: SameLoss, eta: Array, d_eta: Array) -> list[SameLoss]:
        """Return the losses of two responses whose fits would move by d_eta and -d_eta, if any."""
        return []

    def solve(
        self,
        scores: Array,
        filters: Array = _NONE,
        shrinkage: Array = _NONE,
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

        solution, value, inverse, is_stale = None, np.inf, np.empty(0), True
        eta = self.first_eta if start is None else start
        if isinstance(eta, Solved):
            near, eta = eta, eta.eta
            if is_large and np.all((gain > near.gain / 4) & (near.gain > gain / 4)):
                solution, inverse, is_stale = near.coordinates / gain, near.steering, False
                value = self.deviance(eta) + float(ridge @ solution**2)
        converged, last_move, stalls, memory = False, np.inf, 0, Secants()
        rate = _KEPT if len(gain) < _MANY_COLUMNS else _KEPT_LONGER
        for _ in range(_MOST_STEPS):
            heartbeat()
            if is_stale and last_move < _NEWTON_MOVE and not self.is_canonical:
                inverse = _system_inverse(self.curvature(eta, scores), gain, shrinkage)[0]
                is_stale, memory = False, Secants()
            if is_stale:
                information, right = self.normal_equations(eta, scores)
                inverse, memory = _system_inverse(information, gain, shrinkage)[0], Secants()
                target = inverse @ (gain * right)
            else:
                slope = ridge * solution - gain * (self.derivative(eta) @ scores)
                target = solution + memory.step(solution, slope, inverse)
            full = scores @ (gain * target) + self.offset
            # The full step is what is judged: one that was cut short at the edge of the means'
            # range is small, and a separated fit's deviance settles while its coefficients run.
            move = np.abs(full - eta).max() / (np.abs(eta).max() + self.least_eta)
            old = (
                self._null_fit(scores, gain, ridge) if solution is None else (solution, eta, value)
            )
            converged = solution is not None and move <= 1e-9
            solution, eta, new_value = self._step(ridge, old, target, full)
            stalls += bool(value - new_value <= 1e-12 * abs(new_value) and move > 0.9 * last_move)
            is_stale = not is_large or move > rate * last_move
            value, last_move = new_value, move
            if converged or stalls == _MOST_STALLS or value < floor:
                converged = move <= STALLED_MOVE
                break
        assert solution is not None
        penalty = float(ridge @ solution**2)
        parts = scores, self, gain, shrinkage, inverse
        return Solved(gain * solution, eta, value - penalty, penalty, bool(converged), *parts)

    def unshrunk_eta(self, columns: Array) -> Array:
        """Return the linear predictor of the fit on these columns (n, q), which may be none."""
        return self.solve(columns).eta if columns.size else self.offset

    def _null_fit(self, scores: Array, gain: Array, ridge: Array) -> tuple[Array, Array, float]:
        solution = self.null_solution(scores, gain)
        eta = scores[:, 0] * gain[0] * solution[0] + self.offset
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
        raise DataError(self.impossible)


def _system_inverse(information: Array, gain: Array, shrinkage: Array) -> tuple[Array, float]:
    system, shrunk = information * gain * gain[:, None], np.arange(-len(shrinkage), 0)
    system[shrunk, shrunk] += shrinkage
    return inverse_of(system)


def inverse_of(matrix: Array) -> tuple[Array, float]:
    """Return a positive definite matrix's inverse and log determinant, however it is scaled."""
    size = np.sqrt(matrix.diagonal())
    scaled = matrix / size / size[:, None]
    scaled.flat[:: len(size) + 1] += 1e-14
    with suppress(np.linalg.LinAlgError):  # round-off can leave a separated fit's indefinite
        root = lower_inverse(np.linalg.cholesky(scaled)) / size
        return root.T @ root, -2 * np.log(root.diagonal()).sum()
    log_det = 2 * np.log(size).sum() + np.linalg.slogdet(scaled)[1]
    return np.linalg.inv(scaled) / np.outer(size, size), log_det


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
