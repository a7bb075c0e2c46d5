"""The sandwich covariance of the tuning parameters as M-estimates (Huber 1967).

Over samples of new rows, its meat is the sum of squares of each row's influence on the criterion's
gradient. Its ratio to the variance at fixed predictors is a design effect, by which the tests of
the tuning are corrected (Rao and Scott 1981).
"""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..._data.blocks import ArrayRows, Block, Rows
from ..._numeric import TINY, Array
from ..._tuning.noise import NoiseModel
from ..._tuning.objective import DRAWS, Objective
from ...exceptions import NotAvailableError
from ..sums import Dependence, sum_in_clusters, sum_over_lags

# Errors in natural steps. Two steps of either parameter take a logistic weight from 0.5 to 0.88,
# past where a quadratic describes a pair. A lone parameter is refused only where it is flat.
_WIDEST_JOINT_SE = 2.0
_WIDEST_LONE_SE = 100.0


class Sandwich(NamedTuple):
    """That covariance, or why none exists. Its field names are part of the saved format."""

    status: str
    reason: str
    cov: Array  # (t, t) on the search scale; NaN where it does not exist


def _has_curvature(hessian: Array) -> bool:
    if not np.isfinite(hessian).all():
        return False
    curvature = np.linalg.eigvalsh(hessian)
    return bool(curvature[0] > 1e-8 * abs(curvature[-1]))


def without_error(status: str, reason: str, count: int) -> Sandwich:
    return Sandwich(status, reason, np.full((count, count), np.nan))


def joint_covariance(hessian: Array, meat: Array) -> Array | None:
    """Return H^-1 B H^-1, or None if H is not positive, whatever each parameter's scale."""
    size = np.sqrt(np.abs(hessian.diagonal())) + TINY
    if not _has_curvature(scaled := hessian / size / size[:, None]):
        return None
    inverse = np.linalg.inv(scaled) / size / size[:, None]
    found = inverse @ meat @ inverse
    return (found + found.T) / 2


def sandwich(
    objective: Objective,
    theta: Array,
    noise: NoiseModel | None = None,
    seed: int = 0,
    smooth: bool = False,
    meat: Array | None = None,
) -> Array | None:
    """Return H^-1 B H^-1 at an interior minimum, or None if the criterion is too flat for one.

    With `smooth`, H is averaged over redrawn responses, if that average has any curvature.
    B is `meat`, or by default the gradient's covariance under `noise`.
    """
    free = objective.domain.free
    steps = objective.natural_steps(theta)[free]
    scale = np.outer(steps, steps)
    sources = (
        [objective.redrawn(noise, DRAWS, seed), objective] if noise and smooth else [objective]
    )
    hessian = next(filter(_has_curvature, (each.hessian(theta) * scale for each in sources)), None)
    if hessian is None:
        return None
    if meat is None:
        assert noise is not None
        meat = objective.gradient_covariance(theta, noise, seed)
    found = joint_covariance(hessian, meat * scale)
    widest = _WIDEST_JOINT_SE if len(free) > 1 else _WIDEST_LONE_SE
    if found is None or not np.all((found.diagonal() > 0) & (found.diagonal() < widest**2)):
        return None
    cov = np.full((len(theta), len(theta)), np.nan)
    cov[np.ix_(free, free)] = found * scale
    return cov


class RowInfluence(NamedTuple):
    """Some rows, and the function that gives their influences on the criterion's gradient."""

    rows: Rows
    of: Callable[[Block], Array]  # (k, t) the gradient's derivative by each row's log weight

    @classmethod
    def of_values(cls, values: Array, rows: Rows) -> RowInfluence:
        """Wrap influences (n, t) that were worked out for all the rows at once."""
        groups = rows.in_memory("the rows' influence").groups
        return cls(ArrayRows(Block(values, values[:, 0], None, groups)), attrgetter("X"))


class ScoreVariance(NamedTuple):
    """The gradient's covariance over new rows. Its field names are part of the saved format."""

    meat: Array  # (t, t) the covariance of the gradient in the t free parameters
    df: Array  # (t,) Satterthwaite's, for the score that tests each parameter

    def widening(self, tested: Array, fixed_meat: Array) -> float:
        """Return how many times as much a combination (t,) varies as at fixed predictors."""
        return float(np.sqrt((tested @ self.meat @ tested) / (tested @ fixed_meat @ tested)))

    def critical_value(self, which: int, alpha: float) -> float:
        return float(stdtrit(self.df[which], 1 - alpha / 2))


def variance_by_influence(
    influence: RowInfluence, dependence: Dependence, fixed_meat: Array, tested: Array
) -> ScoreVariance:
    """Sum the influences in one pass. Each row of `tested` (t, t) is one parameter's score."""
    count, units = len(tested), np.sqrt(fixed_meat.diagonal())
    test_units = np.sqrt(np.sum(tested @ fixed_meat * tested, axis=1))
    if not np.all((units > 0) & (test_units > 0) & np.isfinite(units)):
        raise NotAvailableError("the criterion is flat at the estimate")
    # In these units the fourth powers cannot overflow.
    columns = np.hstack([np.diag(1 / units), tested.T / test_units])

    def values_of(block: Block) -> tuple[Array, Array]:
        values = influence.of(block) @ columns
        scores = values[:, count:]
        squares = scores * scores
        powers = [x.sum(axis=0) for x in (scores, squares, squares * scores, squares * squares)]
        sums = np.concatenate([[len(values)], values[:, :count].sum(axis=0), *powers])
        return np.column_stack([values, np.ones(len(values))]), sums[None]

    def centring(sums: Array) -> Array:
        """Return the map from (values, 1) to the values less their means."""
        return np.vstack([np.eye(2 * count), -sums[1 : 1 + 2 * count] / sums[0]])

    if dependence.clustered is not None:
        ways, sums = sum_in_clusters(influence.rows, values_of)
        meat, df = np.zeros((2 * count, 2 * count)), np.full(count, np.inf)
        for sign, totals in ways:
            totals = totals @ centring(sums.sum(axis=0))
            size, squares = len(totals), totals[:, count:] ** 2
            meat += sign * totals.T @ totals * size / (size - 1)
            own = _satterthwaite(squares.sum(axis=0), np.sum(squares**2, 0), size)
            df = np.minimum(df, np.minimum(own, size - 1))
    else:
        total, sums = sum_over_lags(influence.rows, values_of, dependence.lag_weights)
        sums = sums.sum(axis=0)
        size, (first, second, third, fourth) = sums[0], sums[1 + count :].reshape(4, count)
        meat, mean = centring(sums).T @ total @ centring(sums), first / size
        fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * size * mean**4
        df = np.minimum(_satterthwaite(second - size * mean**2, fourth, size), size - 1)
        # Each lag's product adds its own noise to the sum.
        df = 1 / (1 / df + 2 * np.sum(dependence.lag_weights[1:] ** 2) / size)
    if not np.all(meat.diagonal() > 0) or not np.isfinite(meat).all():
        raise NotAvailableError("the rows' influences give no positive variance")
    return ScoreVariance(meat[:count, :count] * units * units[:, None], df)


def variance_by_jackknife(gradients: Array, tested: Array) -> ScoreVariance | None:
    """Return the spread of the gradients (clusters, t) that each leave one cluster out."""
    size, changes = len(gradients), gradients - gradients.mean(axis=0)
    scores = changes @ tested.T
    if not (np.isfinite(changes).all() and changes.any(axis=0).all() and scores.any(axis=0).all()):
        return None
    squares = (scores / np.abs(scores).max(axis=0)) ** 2
    df = _satterthwaite(squares.sum(axis=0), np.sum(squares**2, axis=0), size)
    return ScoreVariance(changes.T @ changes * (size - 1) / size, np.minimum(df, size - 1))


def _satterthwaite(second: Array, fourth: Array, size: float) -> Array:
    """Return the DF of a sum of squares B, 2 B**2 / Var B, from the sums of powers of its terms."""
    return 2 * second**2 / np.maximum(fourth - second**2 / size, 1e-12 * second**2 + TINY)
