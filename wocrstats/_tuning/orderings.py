"""Orderings: which components there are, and the value z that a curve turns into a weight."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._decompose.spectrum import Responses, Spectrum
from .._numeric import TINY, Array
from .curves import Parameter

DEFAULT_KRYLOV_LENGTH = 40  # PLS components; a fit that reaches it gets a note
_DEEPEST_DIP = 1.0  # the most that one more PLS component is believed to lower the DF


class KrylovPath(NamedTuple):
    """The PLS fits with 1, ..., k components of b responses, as projections (Helland 1988)."""

    gamma: Array  # (b, m), moved off exact zeros
    vectors: Array  # (b, k, m) orthonormal; zero once the space is exhausted
    resid: Array  # (b, k, m) what each fit leaves of gamma

    @property
    def energy(self) -> Array:
        """The sum of squares (b, k) that each component explains."""
        return np.einsum("bkm,bm->bk", self.vectors, self.gamma) ** 2

    @property
    def filters(self) -> Array:
        """The share (b, k, m) of each gamma that each fit keeps."""
        return 1 - self.resid / self.gamma[:, None]

    @property
    def df(self) -> Array:
        """Trace (b, k) of each fit's Jacobian, diag(filters) + 2 P diag(1 - filters)."""
        filters = self.filters
        return np.sum(filters + 2 * np.cumsum(self.vectors**2, axis=1) * (1 - filters), axis=-1)

    def predictor_weights(self, d: Array) -> Array:
        """Return the first response's weight vectors (k, m), on the right singular vectors.

        They are the orthonormal ones whose first k span the predictors' side of the first k
        components, which for PLS are its usual weights.
        """
        return np.linalg.qr((self.vectors[0] / d).T)[0].T

    def jacobian(self, mixture: Array) -> Array:
        """Jacobian (m, m), for the first response, of the fits mixed in these shares (k,)."""
        filters, vectors = self.filters[0], self.vectors[0]
        later = np.cumsum((mixture[:, None] * (1 - filters))[::-1], axis=0)[::-1]
        return np.diag(mixture @ filters) + 2 * vectors.T @ (vectors * later)


def krylov_path(d: Array, gamma: Array, power: float, length: int) -> KrylovPath:
    """Project each gamma (b, m) on the Krylov spaces of diag(d**power), started at d**power*gamma.

    A power of 2 is partial least squares, 0 least squares and inf principal components.
    """
    size = np.linalg.norm(gamma, axis=1, keepdims=True) + TINY
    gamma = np.where(np.abs(gamma) < 1e-9 * size, 1e-9 * size, gamma)  # `filters` divides by it
    vectors = np.zeros((len(gamma), length, len(d)))
    resids = np.zeros_like(vectors)
    resid, captured = gamma.copy(), np.zeros_like(gamma)
    for k in range(length):
        # Directions already inside the space are set aside. Left in, their round-off would
        # swamp the rest when d**power spans many orders of magnitude.
        live = np.where(captured < 1 - 1e-14, d, 0.0)
        with np.errstate(under="ignore"):
            stretch = (live / (live.max(axis=1, keepdims=True) + TINY)) ** power
            new = np.where(live > 0, stretch, 0.0) * resid
            for _ in range(2):
                new -= _project(vectors[:, :k], new)
            new /= np.linalg.norm(new, axis=1, keepdims=True) + TINY
        new *= np.linalg.norm(resid, axis=1, keepdims=True) > 1e-13 * size
        resid -= new * np.sum(new * resid, axis=1, keepdims=True)
        captured += new**2
        vectors[:, k], resids[:, k] = new, resid
    return KrylovPath(gamma, vectors, resids)


def _project(vectors: Array, new: Array) -> Array:
    return (np.swapaxes(vectors @ new[:, :, None], 1, 2) @ vectors)[:, 0]


class Components(NamedTuple):
    """The k components open to weighting, most important first, for each of b responses.

    An array that is the same for every response has 1 in place of b.
    """

    z: Array  # (b, k)
    energy: Array  # (b, k) the sum of squares that each explains at weight 1
    leftover: Array  # (b,) the residual sum of squares with every weight at 1
    cost: Array | None = None  # (b, k) the DF that each is charged at weight 1, if not 1
    directions: Array | None = None  # (b, k) which singular directions they are
    path: KrylovPath | None = None

    def take(self, which: Array | slice) -> Components:
        def pick(values: Array | None) -> Array | None:
            return values if values is None or len(values) == 1 else values[which]

        z = self.z if len(self.z) == 1 else self.z[which]
        path = None if self.path is None else KrylovPath(*(part[which] for part in self.path))
        energy, leftover = self.energy[which], self.leftover[which]
        return Components(z, energy, leftover, pick(self.cost), pick(self.directions), path)


class Ordering(ABC):
    """Builds the components, and carries their weights back to the singular basis."""

    label: str  # what z is, in words
    linear = False  # at a given tuning, the fit is linear in y
    z_is_energy = False  # z is gamma**2, so that moving y moves the weights
    singular_components = True  # the components are the singular directions themselves
    setting: Parameter | None = None  # a parameter of the ordering itself
    settings: tuple[float, ...] = (np.nan,)  # the values of it that are tried

    @abstractmethod
    def components(
        self, d: Array, draws: Responses, limit: int | None, setting: float
    ) -> Components:
        """Return at most `limit` components."""

    def z(self, spectrum: Spectrum, limit: int | None) -> Array:
        """Return the observed response's z, (k,)."""
        return self.components(spectrum.d, spectrum.observed, limit, self.settings[0]).z[0]

    def filters(self, components: Components, weights: Array, rank: int) -> Array:
        """Turn weights (b, g, k) into the share (b, g, m) of each gamma that the fit keeps."""
        assert components.directions is not None
        count = max(len(weights), len(components.directions))
        filters = np.zeros((count, weights.shape[1], rank))
        np.put_along_axis(filters, components.directions[:, None], weights, axis=-1)
        return filters

    def jacobian(self, components: Components, weights: Array, slope: Array, rank: int) -> Array:
        """Return d(fit)/d(gamma) for one response: its diagonal (m,), if that is all of it.

        `slope` (k,) is z times the derivative of the weight by z.
        """
        df = weights + 2 * slope if self.z_is_energy else weights
        return self.filters(components, df[None, None], rank)[0, 0]


@dataclass(frozen=True)
class ByVariance(Ordering):
    """z is a power of the singular value."""

    power: int
    label: str
    linear = True

    def components(
        self, d: Array, draws: Responses, limit: int | None, setting: float
    ) -> Components:
        energy, k = draws.gamma**2, min(limit or len(d), len(d))
        leftover = draws.rss0 + energy[:, k:].sum(axis=1)
        first = np.arange(k)[None]
        return Components(d[None, :k] ** self.power, energy[:, :k], leftover, None, first)


@dataclass(frozen=True)
class ByResponse(Ordering):
    """z is gamma**2, the sum of squares that a component explains."""

    label = "gamma^2"
    z_is_energy = True

    def components(
        self, d: Array, draws: Responses, limit: int | None, setting: float
    ) -> Components:
        energy, k = draws.gamma**2, min(limit or len(d), len(d))
        index = np.argsort(-energy, axis=1, kind="stable")
        energy = np.take_along_axis(energy, index, axis=1)
        leftover = draws.rss0 + energy[:, k:].sum(axis=1)
        # A z of exactly zero has no logarithm.
        z = np.maximum(energy[:, :k], 1e-40 * energy[:, :1] + TINY**0.5)
        return Components(z, energy[:, :k], leftover, None, index[:, :k])


@dataclass(frozen=True)
class ByExtraction(Ordering):
    """z is 1, 2, ...: the order in which PLS, or continuum regression, extracts components."""

    setting: Parameter | None = None
    settings: tuple[float, ...] = (0.5,)
    label = "order of extraction"
    singular_components = False

    def z(self, spectrum: Spectrum, limit: int | None) -> Array:
        return np.arange(1.0, min(limit or DEFAULT_KRYLOV_LENGTH, spectrum.rank) + 1)

    def components(
        self, d: Array, draws: Responses, limit: int | None, setting: float
    ) -> Components:
        k = min(limit or DEFAULT_KRYLOV_LENGTH, len(d))
        power = np.inf if setting == 1 else 2 * setting / (1 - setting)
        path = krylov_path(d, draws.gamma, power, k)
        order = np.arange(1.0, k + 1)
        # The trace can dip, even below zero, and a criterion would dive into the dip. So a deep dip
        # is filled in, and a trace under the count of components is charged in full.
        df = path.df
        clipped = np.clip(df, order, len(d))
        highest = np.maximum.accumulate(clipped, axis=1)
        charged = np.where(highest - clipped > _DEEPEST_DIP, highest, clipped)
        charged[df < order - 0.5] = len(d)
        leftover = draws.rss0 + np.sum(path.resid[:, -1] ** 2, axis=1)
        return Components(
            order[None], path.energy, leftover, np.diff(charged, prepend=0), None, path
        )

    def filters(self, components: Components, weights: Array, rank: int) -> Array:
        assert components.path is not None
        return _mixture(weights) @ components.path.filters

    def jacobian(self, components: Components, weights: Array, slope: Array, rank: int) -> Array:
        assert components.path is not None
        return components.path.jacobian(_mixture(weights))


def _mixture(weights: Array) -> Array:
    """Weights on successive components are a mixture of the fits that stop at each."""
    return -np.diff(weights, append=0.0)


BY_D = ByVariance(1, "d")
BY_D_SQUARED = ByVariance(2, "d^2")
BY_GAMMA_SQUARED = ByResponse()
BY_PLS = ByExtraction()
BY_CONTINUUM = ByExtraction(Parameter("alpha", (0.0, 1.0)), tuple(k / 10 for k in range(11)))

NAMED_ORDERINGS: dict[str, Ordering] = {
    "d": BY_D,
    "d^2": BY_D_SQUARED,
    "gamma^2": BY_GAMMA_SQUARED,
    "pls": BY_PLS,
}
