"""Firth's (1993) penalised likelihood, and its profile intervals (Heinze and Schemper 2002)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from .._inference.estimates import LeastSquares
from .._numeric import Array
from .._progress import tracker
from .loss import Loss

_MOST_STEPS = 200
_LONGEST_STEP = 5.0  # in any row's eta; a longer one can land where the penalty is flat
_ROOT_STEP, _POINTS = 0.5, 9  # a profile is traced to about 4.5 standard errors on either side


def _penalised(likelihood: Loss, scores: Array, eta: Array) -> float:
    if np.isinf(deviance := likelihood.deviance(eta)):
        return deviance
    return deviance - float(np.linalg.slogdet(likelihood.information(eta, scores))[1])


def firth_fit(
    likelihood: Loss,
    scores: Array,
    eta: Array,
    free: Array | None = None,
    tolerance: float = 1e-7,
) -> tuple[Array, Array] | None:
    """Maximise the likelihood times Jeffreys' prior. Return eta, and the log prior's gradient.

    With `free` (k, j), the coordinates move only along those directions.
    """
    value, moving = _penalised(likelihood, scores, eta), scores if free is None else scores @ free
    for _ in range(_MOST_STEPS):
        tilt, curvature = likelihood.firth_terms(eta, scores, moving)
        slope = (likelihood.derivative(eta) + tilt) @ moving
        step = moving @ np.linalg.lstsq(curvature, slope, rcond=None)[0]
        if (longest := np.abs(step).max(initial=0.0)) < tolerance:
            return eta, tilt
        step /= max(longest / _LONGEST_STEP, 1.0)
        while not (lower := _penalised(likelihood, scores, eta + step)) <= value + 1e-9:
            if np.abs(step := step / 2).max() < 1e-9:
                return None
        eta, value = eta + step, lower
    return None


class Profiles(NamedTuple):
    """Some coefficients' profile likelihoods. Its field names are part of the saved format."""

    positions: Array  # (r,) among the coefficients
    values: list[Array]  # rising
    roots: list[Array]  # the signed root of the likelihood ratio at each


def profiles_of(
    likelihood: Loss, scores: Array, eta: Array, mapping: Array, positions: Array
) -> Profiles:
    """Trace each coefficient outward from Firth's fit `eta`. `mapping` is the coefficient map."""
    least, found = _penalised(likelihood, scores, eta), Profiles(positions, [], [])
    coordinates = np.linalg.lstsq(scores, eta - likelihood.offset, rcond=None)[0]
    inverse = np.linalg.pinv(likelihood.information(eta, scores), hermitian=True)
    for row in tracker("profiles")(list(mapping[positions])):
        length = np.abs(row).max()
        unit, free = row / length, null_space(row[None] / length)
        points = [(unit @ coordinates, 0.0)]
        for side in (-1, 1):
            here, (value, root) = eta, points[0]
            step, slope = side * _ROOT_STEP * (unit @ inverse @ unit) ** 0.5, inverse @ unit
            along = scores @ slope / (unit @ slope)
            for _ in range(_POINTS):
                fit = firth_fit(likelihood, scores, here + step * along, free, 1e-3)
                ratio = np.nan if fit is None else _penalised(likelihood, scores, fit[0]) - least
                if fit is None or not root**2 < ratio < np.inf:
                    break
                rise, along, here = ratio**0.5 - abs(root), (fit[0] - here) / step, fit[0]
                value, root = value + step, side * ratio**0.5
                points.append((value, root))
                step *= min(_ROOT_STEP / rise, 2.0)
        values, roots = np.array(sorted(points)).T
        found.values.append(values * length)
        found.roots.append(roots)
    return found


class Profiled(LeastSquares):
    """Firth's estimates, with profile tests for the coefficients that separation affects."""

    label = "Firth's penalised likelihood"

    def __init__(self, wald: LeastSquares, profiles: Profiles) -> None:
        vars(self).update(vars(wald))
        self.profiles = profiles

    def _traced(self, rows: Array | None) -> list[tuple[int, Array, Array]]:
        """Return the place, values and roots of each row that is a multiple of a traced one."""
        found = []
        for j, values, roots in zip(*self.profiles, strict=True):
            if rows is None:
                found.append((j, values, roots))
                continue
            for i in np.flatnonzero((rows[:, j] != 0) & (np.count_nonzero(rows, axis=1) == 1)):
                way = int(np.sign(rows[i, j]))
                found.append((i, rows[i, j] * values[::way], way * roots[::way]))
        return found

    def pvalues(self, rows: Array | None = None, nulls: Array | float = 0.0) -> Array:
        found = super().pvalues(rows, nulls)
        for i, values, roots in self._traced(rows):
            null, (dense, reached) = np.broadcast_to(nulls, found.shape)[i], _filled(values, roots)
            found[i] = 2 * ndtr(-abs(np.interp(null, dense, reached)))
        return found

    def interval(self, alpha: float, rows: Array | None = None) -> Array:
        ends, z = super().interval(alpha, rows), ndtri([alpha / 2, 1 - alpha / 2])
        for i, values, roots in self._traced(rows):
            dense, reached = _filled(values, roots)
            ends[i] = np.interp(z, reached, dense, -np.inf, np.inf)
        return ends

    def wald(self, rows: Array, nulls: Array) -> tuple[float, int]:
        if len(rows) == 1 and self._traced(rows):
            return float(ndtri(self.pvalues(rows, nulls)[0] / 2) ** 2), 1
        return super().wald(rows, nulls)


def _filled(values: Array, roots: Array) -> tuple[Array, Array]:
    """Interpolate a profile finely. Beyond its ends the log-likelihood is taken to be linear."""
    from scipy.interpolate import PchipInterpolator

    if len(roots) < 3:
        return values, roots
    inside = np.linspace(roots[0], roots[-1], 2000)
    parts = [(PchipInterpolator(roots, values)(inside), inside)]
    for end, before in ((0, 1), (-1, -2)):
        if abs(roots[end]) > _ROOT_STEP * _POINTS / 2:  # else it was cut short, and stays open
            beyond = roots[end] * np.geomspace(1.01, 20, 200)
            slope = (values[end] - values[before]) / (roots[end] ** 2 - roots[before] ** 2)
            parts.append((values[end] + slope * (beyond**2 - roots[end] ** 2), beyond))
    dense, reached = np.hstack(parts)
    return np.sort(dense), np.sort(reached)
