"""The parametric bootstrap: redraw (gamma, rss0) and retune, with no new decomposition."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._decompose.spectrum import Responses
from .._numeric import Array
from .._tuning.noise import NoiseModel
from .._tuning.problem import Problem
from .._tuning.search import BRISK, minimize

Tracker = Callable[[Sequence[int]], Iterable[int]]

_BATCH_CELLS = 100_000


class Replicates(NamedTuple):
    theta: Array  # (reps, t)
    setting: Array  # (reps,)
    edf: Array  # (reps,)
    kept: Array  # (reps, m)
    gamma: Array  # (reps, m)


def retune(problem: Problem, draws: Responses) -> Replicates:
    theta, _, setting = minimize(problem, draws, BRISK)
    edf, kept = np.empty(len(theta)), np.empty(draws.gamma.shape)
    for value in problem.settings:
        own = np.flatnonzero((setting == value) | (len(problem.settings) == 1))
        if len(own):
            branch = problem.at_setting(value)
            parts, at = branch.components(draws.take(own)), theta[own, None]
            edf[own] = branch.edf(parts, at)[:, 0]
            kept[own] = branch.kept(parts, at)[:, 0]
    return Replicates(theta, setting, edf, kept, draws.gamma)


def replicate(
    problem: Problem, law: NoiseModel, center: Array, reps: int, seed: int, track: Tracker = iter
) -> Replicates:
    """Retune `reps` responses drawn about `center`, a batch at a time."""
    rng, spectrum = np.random.default_rng(seed), problem.spectrum
    cells = spectrum.rank * (1 if problem.ordering.singular_components else 4)
    if law.least_squares_rows is not None:
        cells = max(4 * cells, spectrum.nobs // 16)
    size = max(_BATCH_CELLS // cells, 8)
    batches = [
        retune(problem, law.draw(center, min(size, reps - start), rng))
        for start in track(range(0, reps, size))
    ]
    return Replicates(*(np.concatenate(part) for part in zip(*batches, strict=True)))


def percentiles(values: Array, alpha: float) -> Array:
    """Return the interval (..., 2) along the first axis, with no arithmetic on infinite ends."""
    ordered = np.sort(values, axis=0)
    cut = int(alpha / 2 * (len(values) - 1))
    return np.stack([ordered[cut], ordered[-1 - cut]], axis=-1)
