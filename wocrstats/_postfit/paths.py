"""The criterion, the slopes and the weight curve, traced over the tuning."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._fit.base import Fit
from .._fit.grouped import group_uncertainty
from .._glm.generalized import GLMFit
from .._numeric import Array
from .._progress import tracker
from .._tuning.spectral import CurveObjective, thin

EDF = "effective DF"
_PLANE_CELLS = 300_000
_GROUP_STEPS = 0.2 * np.sinh(np.linspace(-4.4, 4.4, 51))  # in log(lambda), dense near the estimate


class CriterionPath(NamedTuple):
    """The criterion and the fit's size at g tunings."""

    params: Array  # (g, all) on the natural scale
    edf: Array  # (g,)
    values: Array  # (g,)
    size: Array  # (g,) the sum of the final weights, which for a step curve is k


def _points(objective: CurveObjective, coarseness: float) -> Array:
    if not objective.domain.free:
        return objective.domain.lower[None]
    if objective.is_step:
        return objective.nested_fits()[1][0]
    return objective.grid(coarseness if len(objective.domain.free) == 1 else 1, _PLANE_CELLS).points


def weight_sum(objective: CurveObjective, points: Array) -> Array:
    return objective.weights(objective.curve.final(points)[None]).weight[0].sum(axis=1)


def group_paths(fit: Fit) -> list[CriterionPath]:
    """Return the criterion along each tuned penalty, the others being at their estimates."""
    objective, estimate, paths = group_uncertainty(fit).objective(fit), fit.search_point, []
    lower, upper, _ = objective.domain
    for group in tracker("criterion")(objective.domain.free or [0]):
        penalty = objective.scale.penalties(estimate)[group]
        center = np.clip(penalty, objective.scale.low, objective.scale.high)
        line = np.append(objective.scale.theta(center * np.exp(_GROUP_STEPS)), estimate[group])
        line = np.unique(np.clip(line, lower[group], upper[group]))
        points = np.where(np.arange(len(estimate)) == group, line[:, None], estimate)
        values, edf = np.transpose(
            [(objective.score(x)[0], objective.edf(x).sum()) for x in points]
        )
        params = np.where(points == estimate, fit.tuning_params, objective.scale.penalties(points))
        paths.append(CriterionPath(*(x[np.isfinite(values)] for x in (params, edf, values, edf))))
    return paths


def criterion_path(fit: Fit, also: Array | None = None) -> CriterionPath:
    """Trace the criterion over its grid, and `also` these values of a lone free parameter."""
    if fit.groups is not None:
        return CriterionPath(*map(np.concatenate, zip(*group_paths(fit), strict=True)))
    if isinstance(fit, GLMFit):
        fit.trace()
    fit, pieces = fit.linearized, []
    for setting in fit.objective.settings:
        objective = fit.objective.at_setting(setting)
        points = _points(objective, 0.25)
        if also is not None:
            which, more = objective.domain.free[-1], np.tile(points[0], (len(also), 1))
            more[:, which] = objective.curve.parameters[which]._to_search(also)
            points = np.vstack([points, more])
        if len(fit.objective.settings) == 1:
            points = np.unique(np.vstack([points, fit.tuned.theta]), axis=0)
        values = objective.values(points[None])[0]
        params = objective.reported(points, np.full(len(points), setting), fit.tuned.params)
        edf = objective.edf(points[None])[0]
        feasible = np.isfinite(values)
        pieces.append([x[feasible] for x in (params, edf, values, weight_sum(objective, points))])
    return CriterionPath(*(np.concatenate(part) for part in zip(*pieces, strict=True)))


def _freed(fit: Fit) -> CurveObjective:
    """Return the objective with only its last parameter free, over its whole default range."""
    objective = fit.objective.at_setting(fit.tuned.setting)
    last = len(fit.tuned.theta) - 1
    ends = objective.curve.default_range(last, objective.support)
    lower, upper = (objective.curve.final(fit.tuned.theta).copy() for _ in range(2))
    lower[last], upper[last] = objective.curve.parameters[last]._to_search(np.array(ends))
    return replace(objective, domain=objective.domain._replace(lower=lower, upper=upper))


def size_label(fit: Fit) -> str:
    """Name what a path is drawn against. The EDF serves only where it rises all the way."""
    if fit.variant.curve.selects:
        return "components kept, k"
    return EDF if fit.variant._ordering.linear else "sum of the weights"


def _filter_path(fit: Fit) -> tuple[Array, Array]:
    """Return the fit's size (g,) and filter factors (g, m) as the last parameter moves."""
    objective = _freed(fit)
    points = thin(_points(objective, 1.0), 150)
    points = np.unique(np.vstack([points, objective.curve.final(fit.tuned.theta)]), axis=0)[None]
    filters = objective.filters(points)[0]
    return weight_sum(objective, points[0]), filters


def slope_path(fit: Fit) -> tuple[Array, Array]:
    """Return the fit's size (g,) and slopes (g, p) as the last parameter moves."""
    if isinstance(fit, GLMFit):
        return _refitted_path(fit)
    size, filters = _filter_path(fit)
    return size, np.array([fit.spectrum.slopes(row * fit.spectrum.gamma) for row in filters])


def _refitted_path(fit: GLMFit) -> tuple[Array, Array]:
    mapping = fit.spectrum.coefficient_map[fit.spectrum.basis.has_intercept :]
    fit.trace()
    if (profile := fit.linearized.profile) is not None:
        return profile.edf, profile.coordinates @ mapping.T
    size, filters = _filter_path(fit.linearized)
    scores, likelihood = fit.scores_and_likelihood("the path")
    start, found = None, {}
    for i in np.argsort(size):
        solved = likelihood.solve(scores, filters[i], 1 - filters[i], start)
        if likelihood.is_separated(solved):
            break
        start, found[i] = solved.eta, mapping @ solved.coordinates
    return size[list(found)], np.array(list(found.values()))


def confidence_set(fit: Fit, by_count: bool) -> Array:
    """Return the pieces (pieces, 2) of the 95% set of one free parameter, or of the count k."""
    objective, which = fit.objective.at_setting(fit.tuned.setting), fit.objective.domain.free[-1]
    if not by_count and fit.intervals().pieces == 1:
        return fit.intervals().params[which - len(fit.tuned.theta)][None]
    regions = fit.uncertainty.regions(fit)
    region = next((x for x in regions if x.setting == fit.linearized.tuned.setting), regions[0])
    inside, every = region.points, _points(objective, 1.0)
    inside, every = (
        np.unique(weight_sum(objective, x) if by_count else x[:, which]) for x in (inside, every)
    )
    # A piece ends where a point of the grid between two accepted ones was rejected.
    between = np.searchsorted(every, inside[1:]) - np.searchsorted(every, inside[:-1], "right")
    pieces = np.array([x[[0, -1]] for x in np.split(inside, np.flatnonzero(between > 0) + 1)])
    if by_count:
        return pieces + [-0.4, 0.4]
    pieces = objective.curve.parameters[which]._to_natural(pieces)
    pieces[0, 0], pieces[-1, 1] = fit.intervals().params[which - len(fit.tuned.theta)]
    return pieces


def weight_curves(fit: Fit, points: Array, z: Array) -> Array:
    """Return the final weight curve (g, len(z)) at each of these tunings (g, t)."""
    objective = fit.objective
    parts = objective.at_setting(fit.tuned.setting).components
    final = objective.curve.final(points)[None]
    return objective.weights(final, parts._replace(z=z[None])).weight[0]
