"""Penalised iteratively reweighted least squares, on a basis's scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._numeric import Array
from ..exceptions import DataError

_MOST_STEPS = 100
_ETA_STEP = 1e-5
_MOST_STALLS = 4  # steps that neither lower the objective nor get shorter
_STALLED_MOVE = 1e-6  # relative to eta; a stalled step under it is round-off


class Solved(NamedTuple):
    coordinates: Array  # (q + m,)
    eta: Array  # (n,) the offset included
    deviance: float
    penalty: float
    information: Array  # (q + m, q + m) at unit scale
    posterior: Array  # (q + m, q + m) the inverse of information + penalty
    log_det: float  # of that sum, over the penalty's own
    converged: bool
    runs_away: bool  # some row's linear predictor has lost nearly all its information

    @property
    def df(self) -> float:
        return float(np.sum(self.posterior * self.information))


def mean_of(family: Any, eta: Array) -> Array:
    with np.errstate(over="ignore"):  # a link's inverse overflows on its way to 0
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

    def take(self, rows: Array) -> Likelihood:
        return replace(self, y=self.y[rows], weights=self.weights[rows], offset=self.offset[rows])

    @property
    def is_binary(self) -> bool:
        return self.mean_range == (0.0, 1.0) and bool(np.isin(self.y, (0, 1)).all())

    @property
    def unit(self) -> float:
        """The weight of one observation: 1, unless the weights average less."""
        return min(float(self.weights.mean()), 1.0)

    def derivative(self, eta: Array) -> Array:
        """Return each row's derivative by eta of its log-likelihood at unit scale."""
        z, weights = self.working(eta)
        return weights * (z + self.offset - eta)

    def deviance(self, eta: Array) -> float:
        """Return the deviance, or inf where the means are not possible ones."""
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(eta)
            variance = self.family.variance(mean)
            value = float(self.family.deviance(self.y, mean, self.weights))
        low, high = self.mean_range
        possible = np.all(variance > 0) and low <= mean.min() and mean.max() <= high
        return value if possible and np.isfinite(value) else np.inf

    def working(self, eta: Array) -> tuple[Array, Array]:
        """Return the working response, without the offset, and the working weights."""
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(eta)
            slope = self.family.link.deriv(mean)
            weights = self.weights / (slope**2 * self.family.variance(mean))
        return eta - self.offset + (self.y - mean) * slope, np.maximum(weights, 1e-300)

    def weight_slopes(self, eta: Array) -> tuple[Array, Array]:
        """Return the observed information's weights, and the working weights' derivative by eta."""
        has_pole = getattr(self.family.link, "power", 1) != 1
        is_linear = getattr(self.family.link, "power", 0) == 1
        step = _ETA_STEP * (np.abs(eta) if has_pole else np.abs(eta).mean() if is_linear else 1.0)
        observed = self.derivative(eta - step) - self.derivative(eta + step)
        slopes = self.working(eta + step)[1] - self.working(eta - step)[1]
        return observed / (2 * step), slopes / (2 * step)

    def solve(
        self, scores: Array, filters: Array, rest: Array, start: Array | None = None
    ) -> Solved:
        """Minimise deviance + sum(rest / filters * coordinate**2), from a guess at eta.

        `filters` and `rest` (m,) belong to the last m columns. Solving for coordinate /
        sqrt(filters) makes a weight of 0 as ordinary as any other.
        """
        q = scores.shape[1] - len(filters)
        gain = np.sqrt(np.concatenate([np.ones(q), filters]))
        ridge = np.concatenate([np.zeros(q), rest])
        design = scores * gain
        eta = self.family.link(self.family.starting_mu(self.y)) if start is None else start
        solution, value, converged, last_move, stalls = None, np.inf, False, np.inf, 0
        for _ in range(_MOST_STEPS):
            z, weights = self.working(eta)
            weighted = design.T * weights
            target = _inverse(weighted @ design + np.diag(ridge))[0] @ (weighted @ z)
            new, new_value = self._step(design, ridge, solution, target, value)
            # The full step is what is judged: one that was cut short at the edge of the means'
            # range is small, and a separated fit's deviance settles while its coefficients run.
            move = np.abs(design @ target + self.offset - eta).max() / (np.abs(eta).max() + 1e-30)
            converged = solution is not None and move <= 1e-9
            stalls += bool(value - new_value <= 1e-12 * abs(new_value) and move > 0.9 * last_move)
            solution, value, eta, last_move = new, new_value, design @ new + self.offset, move
            if converged or stalls == _MOST_STALLS:
                converged = move <= _STALLED_MOVE
                break
        assert solution is not None
        information = (scores.T * self.working(eta)[1]) @ scores
        inverse, log_det = _inverse(information * gain * gain[:, None] + np.diag(ridge))
        with np.errstate(divide="ignore"):
            log_det -= float(np.log(rest).sum())
        posterior = inverse * gain * gain[:, None]
        penalty = float(ridge @ solution**2)
        # On a log or logit scale an error of 50 is absurd, however large eta is.
        reach = eta**2 if hasattr(self.family.link, "power") else np.minimum(eta**2, 25.0)
        return Solved(
            gain * solution,
            eta,
            value - penalty,
            penalty,
            information,
            posterior,
            log_det,
            bool(converged),
            bool(
                np.any(np.sum(scores @ posterior * scores, axis=1) > 100 * (1 + reach) / self.unit)
            ),
        )

    def is_separated(self, solved: Solved) -> bool:
        """Whether the fit runs away, or reproduces a binary response."""
        saturated = solved.deviance < self.unit and np.isin(self.y, (0, 1)).all()
        return bool(saturated) or not solved.converged or (self.known_scale and solved.runs_away)

    def _step(
        self, design: Array, ridge: Array, old: Array | None, new: Array, value: float
    ) -> tuple[Array, float]:
        """Halve the step until it is possible and no worse."""
        if old is None:  # the first step must beat a fit near the mean
            level = self.family.link(np.average(self.y, weights=self.weights)) - self.offset.mean()
            old = np.linalg.lstsq(design[:, :1], np.full(len(design), level), rcond=None)[0]
            old = np.concatenate([old, np.zeros(len(new) - 1)])
            value = self.deviance(design @ old + self.offset) + float(ridge @ old**2)
        for _ in range(60):
            found = self.deviance(design @ new + self.offset) + float(ridge @ new**2)
            if np.isfinite(found) and found <= value + 1e-11 * abs(value):
                return new, found
            new = (new + old) / 2
        if np.isfinite(value):
            return old, value
        raise DataError(
            "No coefficients were found that give every row a possible mean under the "
            f"{type(self.family.link).__name__} link. Shrink more, or use another link."
        )


def _inverse(matrix: Array) -> tuple[Array, float]:
    """Return a positive definite matrix's inverse and log determinant, however it is scaled."""
    size = np.sqrt(matrix.diagonal())
    scaled = matrix / size / size[:, None] + 1e-14 * np.eye(len(size))
    return np.linalg.inv(scaled) / size / size[:, None], np.linalg.slogdet(scaled)[1] + 2 * np.log(
        size
    ).sum()
