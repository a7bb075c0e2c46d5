"""The criterion, the slopes and the weight curve, traced over the tuning."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numeric import Array
from .._tuning.grid import build_grid, nested_fits, thin
from .._tuning.problem import Problem
from .linear import Fit

_PLANE_CELLS = 300_000


class Path(NamedTuple):
    params: Array  # (g, all) on the natural scale
    edf: Array  # (g,)
    values: Array  # (g,)


def _points(problem: Problem, coarseness: float) -> Array:
    if not problem.domain.free:
        return problem.domain.lower[None]
    if problem.is_step:
        return nested_fits(problem, problem.spectrum.observed)[1][0]
    return build_grid(
        problem, coarseness if len(problem.domain.free) == 1 else 1, _PLANE_CELLS
    ).points


def criterion_path(fit: Fit) -> Path:
    pieces = []
    for setting in fit.problem.settings:
        problem = fit.problem.at_setting(setting)
        points = _points(problem, 0.25)
        if len(fit.problem.settings) == 1:
            points = np.unique(np.vstack([points, fit.tuned.theta]), axis=0)
        surface = problem.surface()
        values = surface.values(points[None])[0]
        params = problem.reported(points, np.full(len(points), setting), fit.tuned.params)
        edf = problem.edf(surface.components, points[None])[0]
        feasible = np.isfinite(values)
        pieces.append((params[feasible], edf[feasible], values[feasible]))
    return Path(*(np.concatenate(part) for part in zip(*pieces, strict=True)))


def _freed(fit: Fit) -> Problem:
    """Return the problem with only its last parameter free, over its whole default range."""
    problem = fit.problem.at_setting(fit.tuned.setting)
    last = len(fit.tuned.theta) - 1
    ends = problem.curve.default_range(last, problem.support)
    lower, upper = (problem.curve.final(fit.tuned.theta).copy() for _ in range(2))
    lower[last], upper[last] = problem.curve.parameters[last]._to_search(np.array(ends))
    return replace(problem, domain=problem.domain._replace(lower=lower, upper=upper))


def edf_wanders(fit: Fit) -> bool:
    return fit.variant._ordering.z_is_energy and not fit.variant.curve.selects


def slope_path(fit: Fit) -> tuple[Array, Array]:
    """Return the fit's size (g,) and standardised slopes (g, p) as the last parameter moves."""
    problem, basis = _freed(fit), fit.basis
    points = thin(_points(problem, 1.0), 150)
    points = np.unique(np.vstack([points, problem.curve.final(fit.tuned.theta)]), axis=0)[None]
    parts = problem.observed_components
    kept = problem.kept(parts, points)[0]
    slopes = np.array([basis.slopes(row * fit.spectrum.gamma) for row in kept])
    size = kept.sum(axis=1) if edf_wanders(fit) else problem.edf(parts, points)[0]
    return size, slopes * basis.columns.sd


def weight_curves(fit: Fit, points: Array, z: Array) -> Array:
    """Return the final weight curve (g, len(z)) at each of these tunings (g, t)."""
    problem = fit.problem
    parts = problem.at_setting(fit.tuned.setting).observed_components
    return problem.shape(parts._replace(z=z[None]), problem.curve.final(points)[None]).weight[0]
