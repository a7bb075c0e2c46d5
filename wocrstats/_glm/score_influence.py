"""Each row's influence on a GLM's criterion's gradient, the movement of the weights included.

The method is that of `_inference/influence.py`. The work is done on axes where the penalty is the
identity, and a row of `axes` (p, q + m) times the coordinates is a slope times its root penalty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._decompose.blocks import Block
from .._inference.tuning.influence import (
    STEP,
    centred_rows,
    criterion_at,
    residual_inflation,
    through_scaling,
)
from .._numeric import Array
from .._tuning.groups import GroupObjective
from .._tuning.spectral import CurveObjective
from .deviance import can_be_left_out
from .irls import Likelihood
from .loss import inverse_of, row_variances
from .penalties import solve_penalized


class _Moving(NamedTuple):
    """A fit whose every part is complex, and so carries its derivative by one log(lambda)."""

    X: Array  # (n, k), real
    eta: Array  # (n,)
    derivative: Array  # (n,) of each row's log-likelihood
    observed: Array  # (n,) weights of the observed information
    weights: Array  # (n,) working weights
    weight_slopes: Array  # (n,)
    coordinates: Array  # (k,)
    penalty: Array  # (k, k)
    posterior: Array  # (k, k)
    axes: Array  # (p, k)
    prior_variances: Array  # (p,) of each axis


class _Slopes(NamedTuple):
    """A criterion's derivatives, each with the other quantities held fixed."""

    by_weight: Array  # (n,) each row's log weight, through its own term in the loss
    by_coordinates: Array  # (k,)
    by_information: Array  # (k, k)
    by_penalty: Array  # (p,) each column's log penalty


def _row_deviances(likelihood: Likelihood, eta: Array, inflation: Array | float = 1.0) -> Array:
    slopes = -2 * inflation * likelihood.derivative(eta.real)
    return likelihood.row_deviances(eta.real) * inflation**2 + 1j * slopes * eta.imag


def _formula_slopes(
    objective: CurveObjective | GroupObjective,
    likelihood: Likelihood,
    at: _Moving,
    inflation: Array,
) -> _Slopes:
    score, shrinkage = at.penalty @ at.coordinates, at.posterior @ at.penalty
    loss, edf = (
        _row_deviances(likelihood, at.eta).sum(),
        objective.spectrum.rank - shrinkage.trace(),
    )
    own = _row_deviances(likelihood, at.eta, inflation)
    if objective.criterion.likelihood:
        by_loss = criterion_at(objective, loss + at.coordinates @ score, edf).by_loss
        by_penalty = by_loss * (at.axes @ at.coordinates) ** 2 - at.prior_variances
        by_penalty += row_variances(at.axes, at.posterior)
        return _Slopes(by_loss * own, 0 * score, at.posterior, by_penalty)
    _, by_loss, by_size = criterion_at(objective, loss, edf)
    by_information = by_size * shrinkage @ at.posterior
    by_penalty = row_variances(at.axes, by_information - by_size * at.posterior)
    return _Slopes(by_loss * own, -2 * by_loss * score, by_information, by_penalty)


def _leave_one_out_slopes(likelihood: Likelihood, at: _Moving, usable: Array) -> _Slopes:
    variance = row_variances(at.X, at.posterior) * usable
    one_minus_h, share = 1 - variance * at.weights, usable / np.count_nonzero(usable)
    left_out = at.eta - variance * at.derivative / one_minus_h
    observed = likelihood.weight_slopes(left_out.real)[0]
    by_left_out = (
        -2 * share * (likelihood.derivative(left_out.real) - 1j * observed * left_out.imag)
    )
    by_variance = -by_left_out * at.derivative / one_minus_h**2
    by_eta = by_left_out * (1 + variance * at.observed / one_minus_h)
    by_eta += by_variance * variance**2 * at.weight_slopes
    by_information = -at.posterior @ (at.X.T * by_variance @ at.X) @ at.posterior
    by_weight = share * _row_deviances(likelihood, left_out) + by_variance * variance
    return _Slopes(by_weight, by_eta @ at.X, by_information, row_variances(at.axes, by_information))


def _as_by_jackknife(likelihood: Likelihood, at: _Moving, usable: Array, by_weight: Array) -> Array:
    """Turn derivatives (n,) into the effects of whole rows, as `leave_one_out_influence` does."""
    variance = row_variances(at.X, at.posterior) * usable
    one_minus_h, share = 1 - variance * at.weights, usable / np.count_nonzero(usable)
    own = share * _row_deviances(likelihood, at.eta - variance * at.derivative / one_minus_h)
    bends = share * at.weights / one_minus_h**2
    second = row_variances(at.X @ at.posterior, at.X.T * bends @ at.X) - bends * variance**2
    return (
        own + (by_weight - own) / one_minus_h - usable * (at.derivative / one_minus_h) ** 2 * second
    )


def deviance_influence(
    objective: CurveObjective | GroupObjective,
    likelihood: Likelihood,
    block: Block,
    start: Array,
    penalties: Array,
    groups: Array,
) -> Array:
    """Return the influences (n, t) on the slope by each group's log(lambda).

    `penalties` (p,) are the columns', each row of `groups` (t, p) flags one group's columns, and
    `start` (n,) is a guess at the linear predictor.
    """
    spectrum, q = objective.spectrum, objective.spectrum.n_unshrunk
    scores = spectrum.scores(block.X)
    spread = spectrum.directions * spectrum.d / np.sqrt(penalties)[:, None]
    point = solve_penalized(likelihood, scores, spread, start)
    (X, coordinates, posterior), eta = point.whitened(), point.solved.eta
    axes = np.pad(point.left, [(0, 0), (q, 0)])
    penalty = np.diag(np.append(np.zeros(q), np.ones(spectrum.rank)))
    derivative, weights = likelihood.derivative(eta), likelihood.working(eta)[1]
    observed, weight_slopes = likelihood.weight_slopes(eta)
    newton = inverse_of(X.T * observed @ X + penalty)[0]
    one_minus_h = 1 - row_variances(X, posterior) * weights
    formula, usable = objective.criterion.formula, can_be_left_out(scores[:, :q])
    one_minus_h[one_minus_h < 1e-10] = 0.0
    inflation = residual_inflation(one_minus_h, one_minus_h.mean()) if formula else 1.0 * usable

    def moving(inverse: Array, d_weights: Array, d_penalty: Array) -> Array:
        return inverse - 1j * STEP * inverse @ (X.T * d_weights @ X + d_penalty) @ inverse

    found, by_penalty = [], []
    for group in groups:
        d_penalty = axes[group].T @ axes[group]
        d_coordinates = -newton @ d_penalty @ coordinates
        d_eta = X @ d_coordinates
        d_observed, d_slopes = likelihood.weight_bends(eta, d_eta)
        moved_penalty = penalty + 1j * STEP * d_penalty
        scaled = axes * (1 - 0.5j * STEP * group[:, None])
        at = _Moving(
            X,
            eta + 1j * STEP * d_eta,
            derivative - 1j * STEP * observed * d_eta,
            observed + 1j * STEP * d_observed,
            weights + 1j * STEP * weight_slopes * d_eta,
            weight_slopes + 1j * STEP * d_slopes,
            coordinates + 1j * STEP * d_coordinates,
            moved_penalty,
            moving(posterior, weight_slopes * d_eta, d_penalty),
            scaled @ moved_penalty,
            row_variances(scaled, moved_penalty),
        )
        if formula is None:
            slopes = _leave_one_out_slopes(likelihood, at, usable)
        else:
            slopes = _formula_slopes(objective, likelihood, at, inflation)
        by_working_weight = row_variances(X, slopes.by_information)
        # A row's score moves the coordinates by the inverse of the observed information.
        by_score = moving(newton, d_observed, d_penalty) @ (
            slopes.by_coordinates + (by_working_weight * at.weight_slopes) @ X
        )
        inflated = at.derivative + (inflation - 1) * derivative
        whole = slopes.by_weight + at.weights * by_working_weight + inflated * (X @ by_score)
        found.append(whole if formula else _as_by_jackknife(likelihood, at, usable, whole))
        by_penalty.append(slopes.by_penalty - (at.axes @ by_score) * (at.axes @ at.coordinates))
    centred = centred_rows(spectrum.basis, block)
    return (
        np.imag(found).T + through_scaling(spectrum.basis, centred, np.imag(by_penalty).T)
    ) / STEP
