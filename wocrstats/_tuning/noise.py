"""The sampling distribution of (gamma, rss0), which `cov_type` sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from .._decompose.spectrum import Responses, Spectrum
from .._numeric import TINY, Array


class Pilot(NamedTuple):
    """A first estimate of the noise, which does not depend on the tuning."""

    variance: float
    df: float
    from_least_squares: bool


@dataclass(frozen=True)
class NoiseModel:
    """The normal law of gamma, and the law of rss0, from which responses can be redrawn."""

    spectrum: Spectrum
    pilot: Pilot
    omega: Array  # the covariance of gamma: its diagonal (m,) if that is all of it, else (m, m)
    rss0_variance: float
    df: float  # with which the model itself is known
    # Gives the rows' scores and residuals, for criteria that need a whole redrawn response.
    least_squares_rows: Callable[[], tuple[Array, Array]] | None = None

    @classmethod
    def spherical(cls, spectrum: Spectrum, pilot: Pilot) -> NoiseModel:
        """Return the model of independent normal errors with one variance."""
        rss0_variance = 2 * pilot.variance**2 * spectrum.df_least_squares
        return cls(spectrum, pilot, np.full(spectrum.rank, pilot.variance), rss0_variance, pilot.df)

    @property
    def is_robust(self) -> bool:
        return self.omega.ndim == 2

    @property
    def variances(self) -> Array:
        return self.omega if self.omega.ndim == 1 else self.omega.diagonal()

    @property
    def level_uncertainty(self) -> float:
        """The squared coefficient of variation of the noise level, where rss0 alone sets it."""
        is_estimated = self.pilot.from_least_squares and np.isfinite(self.pilot.df)
        return self.rss0_variance / self.spectrum.rss0**2 if is_estimated else 0.0

    def critical_value(self, alpha: float) -> float:
        return float(stdtrit(self.df, 1 - alpha / 2))

    def times_omega(self, vectors: Array) -> Array:
        return vectors * self.omega if self.omega.ndim == 1 else vectors @ self.omega

    def times_omega_squared(self, vectors: Array) -> Array:
        """Multiply by Omega squared elementwise, which gives tr(A Omega B Omega) for diagonals."""
        return vectors * self.omega**2 if self.omega.ndim == 1 else vectors @ self.omega**2

    def covariance_of_forms(self, linear: Array, floor: Array, last: Array) -> Array:
        """Estimate the covariance (t, t) of the forms gamma' A gamma + a0 rss0.

        `linear` (t, m) is A gamma, `floor` (t, t) is 2 tr(A Omega B Omega), and `last` (t,) is a0.
        """
        # The signal's part, estimated without bias, may not be negative in any direction.
        size = np.outer(*[np.sqrt(floor.diagonal())] * 2) + TINY
        values, axes = np.linalg.eigh((4 * self.times_omega(linear) @ linear.T - 2 * floor) / size)
        signal = axes * np.maximum(values, 0.0) @ axes.T * size
        return signal + floor + np.outer(last, last) * self.rss0_variance

    @cached_property
    def _root(self) -> Array:
        values, vectors = np.linalg.eigh(self.omega)
        return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T

    def denoised(self, by_size: bool) -> Array:
        """Return gamma with the noise's energy taken out, as the truth of a bootstrap world.

        Redrawing about gamma itself would count the noise twice, and every replicate would
        shrink too little. So the squared t-ratios are lowered by 1 on average, and none below 0.
        `by_size` lowers them all by one threshold. Otherwise a ratio under 1 passes its shortfall
        to its neighbours in the order of d.
        """
        ratios = self.spectrum.gamma**2 / (self.variances + 1e-300)
        m = self.spectrum.rank
        if by_size:
            rising = np.sort(ratios)
            cuts = (m - np.concatenate([[0.0], np.cumsum(rising[:-1])])) / np.arange(m, 0, -1)
            lowered = np.minimum(ratios, np.append(cuts[cuts <= rising], np.inf)[0])
        else:
            # The cap keeps a huge ratio from swamping the running sums.
            capped = np.minimum(ratios, 4.0 * m)
            running = np.concatenate([[0.0], np.cumsum(capped - 1)])
            rising = np.maximum.accumulate(running) + np.minimum.accumulate(running[::-1])[::-1]
            lowered = capped - np.diff(rising) / 2
        return np.sqrt(np.maximum(self.spectrum.gamma**2 - lowered * self.variances, 0.0))

    def draw(
        self, center: Array, count: int, rng: np.random.Generator, even: bool = False
    ) -> Responses:
        """Redraw responses about `center`. Even draws are stratified, for steadier variances."""
        m, rss0 = self.spectrum.rank, self.spectrum.rss0
        shape = rss0**2 / self.rss0_variance if self.rss0_variance > 0 else None
        if even:
            levels = (np.arange(count) + 0.5) / count
            normal = rng.permuted(np.tile(ndtri(levels), (m, 1)), axis=1).T / ndtri(levels).std()
            ratio = rng.permutation(gammaincinv(shape, levels)) / shape if shape else 1.0
        else:
            normal = rng.standard_normal((count, m))
            ratio = rng.gamma(shape, size=count) / shape if shape else 1.0
        noise = normal * np.sqrt(self.omega) if self.omega.ndim == 1 else normal @ self._root
        return Responses(center + noise, np.full(count, rss0) * ratio, self._draw_resid(count, rng))

    def _draw_resid(self, count: int, rng: np.random.Generator) -> Array | None:
        if self.least_squares_rows is None:
            return None
        scores, resid = self.least_squares_rows()
        spread: Array | float = np.sqrt(self.pilot.variance)
        if self.is_robust:
            spread = np.abs(resid) * np.sqrt(len(resid) / self.spectrum.df_least_squares)
        # The draws are dealt out by a function of each row's values, so that order cannot matter.
        d, shrunk = self.spectrum.d, scores[:, self.spectrum.n_unshrunk :]
        rank = np.argsort(np.argsort(resid + shrunk @ (self.spectrum.gamma * (1 + d / d[0]))))
        noise = rng.standard_normal((count, len(resid)))[:, rank] * spread
        return noise - noise @ scores @ scores.T


@dataclass(frozen=True)
class SharedNoise(NoiseModel):
    """Errors of which a part is shared by the rows of a group."""

    effects: Any = field(kw_only=True)  # sparse (n, groups): the rows' errors from unit normals
    on_gamma: Array = field(kw_only=True)  # (groups, m) what those add to gamma

    @classmethod
    def added_to(cls, noise: NoiseModel, effects: Any, df: float, moves_gamma: bool) -> SharedNoise:
        """Add the groups' effects. A clustered `omega` already has their part in gamma."""
        assert noise.least_squares_rows is not None
        scores = noise.least_squares_rows()[0][:, noise.spectrum.n_unshrunk :]
        own = {item.name: getattr(noise, item.name) for item in fields(noise)}
        own["df"] = max(noise.df, df) if not noise.pilot.from_least_squares else noise.df
        return cls(**own, effects=effects, on_gamma=effects.T @ scores * moves_gamma)

    @property
    def variances(self) -> Array:
        return super().variances + np.sum(self.on_gamma**2, axis=0)

    def draw(
        self, center: Array, count: int, rng: np.random.Generator, even: bool = False
    ) -> Responses:
        gamma, rss0, resid = super().draw(center, count, rng, even)
        assert self.least_squares_rows is not None
        normal = rng.standard_normal((len(self.on_gamma), count))
        scores = self.least_squares_rows()[0]
        shared = (self.effects @ normal).T
        shared -= shared @ scores @ scores.T
        return Responses(gamma + normal.T @ self.on_gamma, rss0, resid + shared)
