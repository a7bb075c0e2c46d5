"""Penalties that are learned from the response: one for each predictor, or smooth slopes.

Adaptive penalties read a prior variance for every slope off the last ridge fit. With h the slope's
share of the EDF, it is (slope**2 + kappa * mean(slope**2)) / (h + kappa * mean(h)).
Smooth slopes at a distance t have the prior correlation exp(-t / range).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._decompose.spectrum import Spectrum
from .._decompose.svd import rescaled, under
from .._numeric import Array
from .._progress import tracker
from .pilot import Reml

# Both were chosen on the accuracy study's guiding tasks.
STEPS = 2  # of reweighting; chosen with _KAPPA on the guiding tasks of the accuracy study
_KAPPA = 0.1  # how far each variance is shrunk toward the common one of plain ridge
_PROBES = 32  # random directions for the trace
_NUDGE = 1e-5  # of a finite difference


def _filters(spectrum: Spectrum, penalty: float) -> Array:
    return 1 / (1 + penalty / spectrum.d**2)


def _prior_sd(plain: Spectrum, latest: Spectrum) -> Array:
    """Return the prior SD (p,) of each slope in `latest`, on the scale of `plain`."""
    own = plain.basis.multiplier
    return latest.basis.multiplier / np.where(own > 0, own, 1.0)


def reweighted(plain: Spectrum, latest: Spectrum, penalty: float) -> Spectrum:
    """Return the next spectrum. Its prior variances average 1, as those of `plain` do."""
    filters, shrunk = _filters(latest, penalty), plain.basis.multiplier > 0
    slopes = latest.directions @ (filters * latest.gamma / latest.d) * _prior_sd(plain, latest)
    if not slopes.any():
        return latest
    squares = (slopes[shrunk] / np.abs(slopes).max()) ** 2
    shares = (latest.directions**2 @ (filters / filters[0]))[shrunk]
    variances = (squares + _KAPPA * squares.mean()) / (shares + _KAPPA * shares.mean())
    factors = np.ones(len(slopes))
    factors[shrunk] = variances.mean() / variances
    return rescaled(plain, factors)


def learning_df(plain: Spectrum, penalties: Sequence[float], seed: int) -> float:
    """Return what the learning adds to Stein's DF, each step's penalty being held fixed.

    It is a trace of derivatives by the response, taken along random directions past a rank of 32.
    """

    def smoother(gamma: Array) -> Array:
        latest = start = replace(plain, gamma=gamma)
        for penalty in penalties[:-1]:
            latest = reweighted(start, latest, penalty)
        turn = (
            (plain.directions * plain.d).T * _prior_sd(plain, latest) @ latest.directions / latest.d
        )
        return turn * _filters(latest, penalties[-1]) @ turn.T

    probes = np.eye(plain.rank)
    if plain.rank > _PROBES:
        probes = np.random.default_rng(seed).choice([-1, 1], (_PROBES, plain.rank)) / _PROBES**0.5
    step, held, total = _NUDGE * np.linalg.norm(plain.gamma) / plain.rank, smoother(plain.gamma), 0
    for probe in tracker("degrees of freedom")(list(probes)) if step else ():
        gamma = plain.gamma + step * probe
        total += probe @ (smoother(gamma) - held) @ gamma / step
    return max(float(total), 0.0)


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
