"""The parametric bootstrap: redraw (gamma, rss0) and retune, with no new decomposition."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._decompose.spectrum import Responses
from ..._numeric import Array
from ..._tuning.noise import NoiseModel
from ..._tuning.search import BRISK, minimize
from ..._tuning.spectral import CurveObjective

Tracker = Callable[[Sequence[int]], Iterable[int]]

BOOTSTRAP_REPS = 1000
_BATCH_CELLS = 100_000


class Replicates(NamedTuple):
    """The retuned fits of a parametric bootstrap."""

    theta: Array  # (reps, t)
    setting: Array  # (reps,)
    edf: Array  # (reps,)
    filters: Array  # (reps, m)
    gamma: Array  # (reps, m)


def retune(objective: CurveObjective, draws: Responses) -> Replicates:
    theta, _, setting = minimize(objective.for_responses(draws), BRISK)
    edf, filters = np.empty(len(theta)), np.empty(draws.gamma.shape)
    for value in objective.settings:
        own = np.flatnonzero((setting == value) | (len(objective.settings) == 1))
        if len(own):
            branch = objective.at_setting(value).for_responses(draws.take(own))
            at = theta[own, None]
            edf[own], filters[own] = branch.edf(at)[:, 0], branch.filters(at)[:, 0]
    return Replicates(theta, setting, edf, filters, draws.gamma)


def replicate(
    objective: CurveObjective,
    noise: NoiseModel,
    center: Array,
    reps: int,
    seed: int,
    track: Tracker = iter,
) -> Replicates:
    """Retune `reps` responses drawn about `center`, a batch at a time."""
    rng, spectrum = np.random.default_rng(seed), objective.spectrum
    cells = spectrum.rank * (1 if objective.ordering.singular_components else 4)
    if noise.least_squares_rows is not None:
        cells = max(4 * cells, spectrum.nobs // 16)
    size = max(_BATCH_CELLS // cells, 8)
    batches = [
        retune(objective, noise.draw(center, min(size, reps - start), rng))
        for start in track(range(0, reps, size))
    ]
    return Replicates(*(np.concatenate(part) for part in zip(*batches, strict=True)))


def percentiles(values: Array, alpha: float) -> Array:
    """Return the interval (..., 2) along the first axis, with no arithmetic on infinite ends."""
    ordered = np.sort(values, axis=0)
    cut = int(alpha / 2 * (len(values) - 1))
    return np.stack([ordered[cut], ordered[-1 - cut]], axis=-1)
