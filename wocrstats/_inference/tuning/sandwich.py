"""The sandwich covariance of the tuning parameters as M-estimates (Huber 1967)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numeric import TINY, Array
from ..._tuning.noise import NoiseModel
from ..._tuning.objective import DRAWS, Objective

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
