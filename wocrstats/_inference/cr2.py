"""Bell and McCaffrey's (2002) clustered covariance, with its degrees of freedom.

Cluster g adds P_g' e_g to the coordinates' error, where P_g makes the covariance unbiased under
independent errors. Joint tests are Pustejovsky and Tipton's (doi:10.1080/07350015.2016.1247004).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numeric import Array, spans
from .._progress import tracker

_FITTED_EXACTLY = 1e-8  # an eigenvalue of I - H this small is 0, but for round-off
_MOST_WEIGHTED_ROWS = 1500  # of a cluster; the weighted adjustment costs their cube
_BATCH_CELLS = 1 << 22


class Adjustment(NamedTuple):
    """The rows' scores before and after CR2's adjustment, sorted by cluster.

    Its field names are part of the saved format.
    """

    scores: Array  # (n, k) U, which is orthonormal
    adjusted: Array  # (n, k) P
    starts: Array  # (clusters,)

    def sums(self, values: Array) -> Array:
        return values if len(self.starts) == len(values) else np.add.reduceat(values, self.starts)

    def degrees_of_freedom(self, axes: Array) -> float:
        """Return those of the Wishart law that matches the covariance along axes (r, k).

        The axes are orthonormal. For one, this is Satterthwaite's DF.
        """
        r, k = axes.shape
        parts = self.adjusted @ axes.T
        # Between clusters g and h, hypotheses s and t have the covariance -q[g, s] . q[h, t].
        q = np.stack([self.sums(self.scores * column[:, None]) for column in parts.T], axis=1)
        shared = q @ q.swapaxes(1, 2)
        own = self.sums(parts[:, :, None] * parts[:, None]) - shared
        if len(q) <= k:
            pairs = np.tensordot(q, q, (2, 2))
            total = np.einsum("gsht,gths", pairs, pairs) + np.sum(pairs.trace(0, 1, 3) ** 2)
        else:
            pairs = np.tensordot(q, q, (0, 0))
            total = np.einsum("satb,sbta", pairs, pairs) + np.sum(pairs**2)
        for sign, block in ((1, own), (-1, shared)):
            total += sign * (np.sum(block**2) + np.sum(block.trace(0, 1, 2) ** 2))
        return float((r + 1) / r * own.trace(0, 1, 2).sum() ** 2 / total)

    def each_df(self, units: Array) -> Array:
        """Return the DF of each of many combinations (r, k) of length 1."""
        n, k = self.scores.shape
        if len(self.starts) < n or n > k * len(units):
            rows = tracker("degrees of freedom")(list(units))
            return np.array([self.degrees_of_freedom(unit[None]) for unit in rows])
        squares, total = (self.adjusted @ units.T) ** 2, np.zeros(len(units))
        for span in spans(n, max(_BATCH_CELLS // n, 1)):  # each row is a cluster
            residual = (
                np.eye(n, len(squares[span]), -span.start).T - self.scores[span] @ self.scores.T
            )
            total += np.sum(residual**2 @ squares * squares[span], axis=0)
        return ((1 - np.sum(self.scores**2, axis=1)) @ squares) ** 2 / total


def _inverse_root(values: Array) -> Array:
    return np.where(values > _FITTED_EXACTLY, values, np.inf) ** -0.5


def _adjust_by_columns(U: Array) -> tuple[Array, Array]:
    """Return (I - U U')**(-1/2) U for clusters (c, rows, k), and the directions that it loses."""
    values, axes = np.linalg.eigh(U.swapaxes(1, 2) @ U)
    adjusted = U @ (axes * _inverse_root(1 - values)[:, None] @ axes.swapaxes(1, 2))
    return adjusted, axes.swapaxes(1, 2)[1 - values <= _FITTED_EXACTLY]


def _adjust_by_rows(U: Array, variances: Array) -> tuple[Array, Array]:
    """The same for the rows' variances F, as clubSandwich does it: F (F (I - U U') F)**(-1/2) U."""
    annihilator, F = np.eye(U.shape[1]) - U @ U.swapaxes(1, 2), variances[..., None]
    values, axes = np.linalg.eigh(annihilator)
    exact = values <= _FITTED_EXACTLY
    directions, roots = (axes.swapaxes(1, 2) @ U)[exact], _inverse_root(values)
    if np.ptp(variances, axis=1).any():  # by an SVD, since squaring F would lose small weights
        axes, sizes, _ = np.linalg.svd(F * axes * np.sqrt(np.where(exact, 0.0, values))[:, None])
        roots = 1 / np.where(exact[:, ::-1] | (sizes == 0), np.inf, sizes)
        return F * (axes * roots[:, None] @ (axes.swapaxes(1, 2) @ U)), directions
    return axes * roots[:, None] @ (axes.swapaxes(1, 2) @ U), directions


def adjust(scores: Array, root_weights: Array, labels: Array) -> tuple[Adjustment, Array, Array]:
    """Return it, the rows' order in it, and the unit vectors (j, k) that no residual measures."""
    order = np.argsort(labels, kind="stable")
    _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    scores, variances, k = scores[order], root_weights[order] ** -2, scores.shape[1]
    adjusted, exact, is_weighted = np.empty_like(scores), [], np.ptp(variances) > 0
    batches = []
    for size in np.unique(sizes):
        every = starts[sizes == size, None] + np.arange(size)
        batches += [every[x] for x in spans(len(every), _BATCH_CELLS // (size * max(size, k)) or 1)]
    for at in tracker("CR2")(batches):
        if at.shape[1] <= k or (is_weighted and at.shape[1] <= _MOST_WEIGHTED_ROWS):
            adjusted[at], directions = _adjust_by_rows(scores[at], variances[at])
        else:  # with weights this is another solution, which is as unbiased
            adjusted[at], directions = _adjust_by_columns(scores[at])
        exact.append(directions)
    return Adjustment(scores, adjusted, starts), order, np.vstack(exact)
