"""Each row's influence on the slope of a criterion in a `Loss`, as in a GLM or Cox's model.

The criterion's derivative by a row's log weight has a closed form, which includes the movement of
the working weights. It is differenced in each log(lambda), along the tangent of the fit's path. The
work is done on axes where the penalty is the identity.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._data.blocks import Block
from .._inference.tuning.influence import centred_rows, residual_inflation, through_scaling
from .._numeric import Array
from .._tuning.criteria import OnSpectrum
from .deviance import can_be_left_out
from .irls import Likelihood
from .loss import Loss, inverse_of, row_variances
from .penalties import solve_penalized

_STEP = 1e-3  # of a central difference in log(lambda), whose error is then about 1e-7


class _Moved(NamedTuple):
    """The fit after a small step in one log(lambda)."""

    X: Array  # (n, k)
    eta: Array  # (n,)
    coordinates: Array  # (k,)
    penalty: Array  # (k, k)
    posterior: Array  # (k, k)
    axes: Array  # (p, k) a row times the coordinates is a slope times its root penalty
    prior_variances: Array  # (p,) of each axis


class _Slopes(NamedTuple):
    """A criterion's derivatives, each with the other quantities held fixed."""

    by_weight: Array  # (n,) each row's log weight, through its own term in the loss
    by_coordinates: Array  # (k,)
    by_information: Array  # (k, k)
    by_penalty: Array  # (p,) each column's log penalty


def _formula_slopes(objective: OnSpectrum, likelihood: Loss, at: _Moved, own: Array) -> _Slopes:
    """`own` (n,) has each row's deviance."""
    score, loss = at.penalty @ at.coordinates, likelihood.deviance(at.eta)
    edf = objective.spectrum.rank - np.vdot(at.posterior, at.penalty)
    if objective.criterion.likelihood:
        by_loss = objective.criterion_at(loss + at.coordinates @ score, edf).by_loss
        by_penalty = by_loss * (at.axes @ at.coordinates) ** 2 - at.prior_variances
        by_penalty += row_variances(at.axes, at.posterior)
        return _Slopes(by_loss * own, 0 * score, at.posterior, by_penalty)
    _, by_loss, by_size = objective.criterion_at(loss, edf)
    by_information = by_size * at.posterior @ at.penalty @ at.posterior
    by_penalty = row_variances(at.axes, by_information - by_size * at.posterior)
    return _Slopes(by_loss * own, -2 * by_loss * score, by_information, by_penalty)


def _leave_one_out_slopes(likelihood: Likelihood, at: _Moved, usable: Array) -> _Slopes:
    derivative, weights = likelihood.derivative(at.eta), likelihood.working(at.eta)[1]
    observed, weight_slopes = likelihood.weight_slopes(at.eta)
    variance = row_variances(at.X, at.posterior) * usable
    one_minus_h, share = 1 - variance * weights, usable / np.count_nonzero(usable)
    left_out = at.eta - variance * derivative / one_minus_h
    by_left_out = -2 * share * likelihood.derivative(left_out)
    by_variance = -by_left_out * derivative / one_minus_h**2
    by_eta = by_left_out * (1 + variance * observed / one_minus_h)
    by_eta += by_variance * variance**2 * weight_slopes
    by_information = -at.posterior @ (at.X.T * by_variance @ at.X) @ at.posterior
    by_weight = share * likelihood.row_deviances(left_out) + by_variance * variance
    return _Slopes(by_weight, by_eta @ at.X, by_information, row_variances(at.axes, by_information))


def _as_by_jackknife(likelihood: Likelihood, at: _Moved, usable: Array, by_weight: Array) -> Array:
    """Turn derivatives (n,) into the effects of whole rows, as `leave_one_out_influence` does."""
    variance, weights = row_variances(at.X, at.posterior) * usable, likelihood.working(at.eta)[1]
    one_minus_h, share = 1 - variance * weights, usable / np.count_nonzero(usable)
    resid, bends = likelihood.derivative(at.eta) / one_minus_h, share * weights / one_minus_h**2
    own = share * likelihood.row_deviances(at.eta - variance * resid)
    second = row_variances(at.X @ at.posterior, at.X.T * bends @ at.X) - bends * variance**2
    return own + (by_weight - own) / one_minus_h - usable * resid**2 * second


def deviance_influence(
    objective: OnSpectrum,
    likelihood: Any,
    block: Block,
    scores: Array,
    start: Array,
    penalties: Array,
    groups: Array,
) -> Array:
    """Return the influences (n, t) on the slope by each group's log(lambda).

    `scores` (n, q + m) are the rows' on the objective's spectrum, `start` (n,) is a guess at the
    linear predictor, and `penalties` (p,) are the columns'. Each row of `groups` (t, p) flags one
    group's columns.
    """
    spectrum, formula = objective.spectrum, objective.criterion.formula
    q = spectrum.n_unshrunk
    spread = spectrum.directions * spectrum.d / np.sqrt(penalties)[:, None]
    point = solve_penalized(likelihood, scores, spread, start)
    (X, coordinates, posterior), eta = point.whitened(), point.solved.eta
    axes, usable = np.pad(point.left, [(0, 0), (q, 0)]), can_be_left_out(scores[:, :q])
    one_minus_h = 1 - likelihood.leverage(eta, X, posterior)
    one_minus_h[one_minus_h < 1e-10] = 0.0
    inflation = residual_inflation(one_minus_h, one_minus_h.mean()) if formula else 1.0 * usable
    added_deviances = (inflation - 1) * likelihood.row_deviances(eta)

    def moved(group: Array, change: Array, move: Array, step: float) -> _Moved:
        penalty = np.diag(1.0 * (np.arange(len(change)) >= q)) + step * change
        scaled, moved_eta = axes * (1 - step / 2 * group[:, None]), eta + X @ move * step
        inverse = inverse_of(likelihood.information(moved_eta, X) + penalty)[0]
        turned, own = scaled @ penalty, coordinates + step * move
        return _Moved(X, moved_eta, own, penalty, inverse, turned, np.sum(turned * scaled, axis=1))

    def by_weights(at: _Moved) -> Array:
        """Return the derivatives by the rows' log weights (n,), then the columns' penalties (p,).

        Each residual at the estimate is inflated, and its change with lambda is not.
        """
        if formula is None:
            slopes = _leave_one_out_slopes(likelihood, at, usable)
        else:
            own = likelihood.row_deviances(at.eta) + added_deviances
            slopes = _formula_slopes(objective, likelihood, at, inflation * own)
        by_eta, by_weight = likelihood.information_slopes(at.eta, X, slopes.by_information)
        # A row's score moves the coordinates by the inverse of the observed information.
        by_score = at.posterior @ (slopes.by_coordinates + by_eta @ X)
        by_score = likelihood.observed_move(at.eta, X, at.posterior, by_score)
        here, first = (likelihood.score_residuals(x, X @ by_score[:, None]) for x in (at.eta, eta))
        whole = slopes.by_weight + by_weight + here[:, 0] + (inflation - 1) * first[:, 0]
        by_penalty = slopes.by_penalty - (at.axes @ by_score) * (at.axes @ at.coordinates)
        whole = whole if formula else _as_by_jackknife(likelihood, at, usable, whole)
        return np.append(whole, by_penalty)

    found = []
    for group in groups:
        change = axes[group].T @ axes[group]
        move = likelihood.observed_move(eta, X, posterior, -posterior @ (change @ coordinates))
        up, down = (by_weights(moved(group, change, move, step)) for step in (_STEP, -_STEP))
        found.append((up - down) / (2 * _STEP))
    by_row, by_penalty = np.split(np.transpose(found), [len(X)])
    return by_row + through_scaling(spectrum.basis, centred_rows(spectrum.basis, block), by_penalty)
