"""Partial least squares as a projection on a Krylov space (Helland 1988), in the singular basis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numeric import TINY, Array


class KrylovPath(NamedTuple):
    """The fits with 1, ..., k components, for each of b responses."""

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
