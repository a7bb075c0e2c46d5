"""The M-estimation sandwich for the tuning parameters, where it exists."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numeric import Array
from .._tuning.objective import Surface
from .._tuning.problem import Problem
from .._tuning.tune import Tuned
from .regions import Variation

_SATURATED = 1e-7
_STEP = 1e-3
# Errors in natural steps. Two steps of either parameter take a logistic weight from 0.5 to 0.88,
# past where a quadratic describes a pair. A lone parameter is refused only where it is flat.
_WIDEST_JOINT_SE = 2.0
_WIDEST_LONE_SE = 100.0


class Sandwich(NamedTuple):
    status: str
    reason: str
    cov: Array  # (t, t) on the search scale; NaN where it does not exist


def bread(surface: Surface, theta: Array) -> Array:
    """Return the Hessian in the free parameters, by differencing the analytic gradient."""
    problem, free = surface.problem, surface.problem.domain.free
    steps = _STEP * problem.natural_steps(theta)
    moves = np.diag(steps)[free]
    points = np.vstack([theta + moves, theta - moves])
    gradients = surface.gradient(points[None], free)[1]
    feasible = np.isfinite(gradients).all(axis=(1, 2))
    up, down = np.split(gradients[feasible].sum(axis=0) / max(feasible.sum(), 1), 2)
    hessian = (up - down) / (2 * steps[free, None])
    return (hessian + hessian.T) / 2


def _without_error(problem: Problem, tuned: Tuned) -> tuple[str, str] | None:
    """Return the status and its reason, if the optimum is not a smooth interior one."""
    curve, (lower, upper, chosen) = problem.curve, problem.domain
    if not problem.is_tuned:
        return "fixed", "The tuning was fixed, not estimated."
    parts = problem.observed_components
    shape = problem.shape(parts, curve.final(tuned.theta)[None, None])
    at_end = [i for i in problem.domain.free if not lower[i] < tuned.theta[i] < upper[i]]
    for i in at_end:
        if chosen[i] and np.isfinite(tuned.theta[i]):
            return "boundary", f"The optimum is at the bound given for {curve.parameters[i].name}."
    # A ridge penalty can be minute and still be a true interior minimum.
    tolerance = (
        0.0
        if curve.parameters[problem.domain.free[-1] if problem.domain.free else -1].log
        else _SATURATED
    )
    if shape.rest.max() <= tolerance:
        if parts.z.shape[1] < problem.spectrum.rank:
            return "boundary", "The optimum keeps every component that max_components allows."
        return "boundary", "The optimum is no shrinkage at all, which is least squares."
    if shape.weight.max() <= max(tolerance, 1e-80):
        return "boundary", "The optimum gives every component weight 0: no signal was found."
    if curve.counts:
        return "discrete", "The number of components is a whole number."
    if curve.selects:
        return "plateau", "Any c between the same two components gives this same fit."
    if at_end:
        name = curve.parameters[at_end[0]].name
        return "boundary", f"The optimum is at an end of the search range of {name}."
    return None


def _has_curvature(hessian: Array) -> bool:
    if not np.isfinite(hessian).all():
        return False
    curvature = np.linalg.eigvalsh(hessian)
    return bool(curvature[0] > 1e-8 * abs(curvature[-1]))


def trade_off(problem: Problem) -> Sandwich:
    names = [parameter.name for parameter in problem.curve.parameters]
    reason = f"{' and '.join(names)} trade off: quite different pairs fit about equally well."
    return Sandwich("trade-off", reason, np.full((len(names),) * 2, np.nan))


def sandwich(problem: Problem, tuned: Tuned, variation: Variation) -> Sandwich:
    """Return bread^-1 meat bread^-1, or say why there is none."""
    cov = np.full((len(tuned.theta),) * 2, np.nan)
    free = problem.domain.free
    if verdict := _without_error(problem, tuned):
        return Sandwich(*verdict, cov)
    flat = Sandwich("plateau", "The criterion is too flat at its optimum.", cov)
    if len(free) > 1:
        flat = trade_off(problem)
    steps = problem.natural_steps(tuned.theta)[free]
    scale = np.outer(steps, steps)
    hessians = (bread(surface, tuned.theta) * scale for surface in variation.surfaces_for_bread())
    hessian = next(filter(_has_curvature, hessians), None)
    if hessian is None:
        return flat
    inverse = np.linalg.inv(hessian)
    found = inverse @ (variation.meat(tuned.theta, free) * scale) @ inverse
    widest = _WIDEST_JOINT_SE if len(free) > 1 else _WIDEST_LONE_SE
    if not np.all((found.diagonal() > 0) & (found.diagonal() < widest**2)):
        return flat
    cov[np.ix_(free, free)] = (found + found.T) / 2 * scale
    return Sandwich("interior", "The optimum is interior, with real curvature.", cov)
