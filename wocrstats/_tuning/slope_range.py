"""The range of smooth slopes: those at a distance t have the prior correlation exp(-t / range)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._decompose.spectrum import Spectrum
from .._decompose.svd import under
from .._progress import tracker
from .pilot import Reml


def _candidates(spectrum: Spectrum) -> list[float]:
    """Return 0, and ranges that double from one column's spacing to over twice their span."""
    axis = spectrum.basis.scaling.axis
    assert axis is not None
    if len(axis := axis[spectrum.basis.multiplier > 0]) < 2:
        return [0.0]
    spacing = np.median(np.abs(np.diff(axis)))
    return [0.0, *spacing * 2.0 ** np.arange(np.log2(np.ptp(axis) / spacing) + 2)]


def with_range(plain: Spectrum, slope_range: float) -> Spectrum:
    """The predictors' SDs are then taken as known, since a row no longer acts on one penalty."""
    if slope_range == 0:
        return plain
    moments = plain.basis.moments
    known = moments.sd if moments.scaling.standardize else None
    return under(plain, replace(moments.scaling, slope_range=slope_range, known_sd=known))


def best_range(plain: Spectrum, scale: float | None = None) -> float:
    """Choose it by REML. `scale` is the noise variance, if that is known."""
    ranges, values = _candidates(plain), []
    for each in tracker("range")(ranges):
        spectrum = with_range(plain, each).without_repeats()
        reml = Reml(spectrum, np.zeros((spectrum.rank, 0)), scale)
        values.append(reml.at(reml.penalty())[0] + (spectrum.rss0 / scale if scale else 0.0))
    # With no signal all tie, but for round-off, and plain ridge is kept.
    return float(ranges[int(np.argmax(np.less_equal(values, min(values) + 1e-6)))])
