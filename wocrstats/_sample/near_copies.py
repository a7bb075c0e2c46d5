"""Find whether most rows have a near copy, as repeated scans of one sample are."""

from __future__ import annotations

import numpy as np

from .._data.blocks import Block

_PROBES = 100
_FAR = 12  # the neighbour that stands for other samples, so that up to 12 copies are found
_MOST_ROWS = 5000  # with more, the search would cost more than the fit
# In squares, how much nearer the nearest row must be. studies/validation_study.py prints the
# ratios for real data, with and without repeated scans.
_IN_X, _IN_Y = 0.25, 0.02


def nearness(block: Block) -> tuple[float, float]:
    """Return the nearest row's squared distance over a farther one's: in X, and then in y."""
    n, y = len(block.y), block.y
    if not 2 * _FAR <= n <= _MOST_ROWS:
        return 1.0, 1.0
    Z = block.X - block.X.mean(axis=0)
    if np.count_nonzero(spread := np.sqrt(np.einsum("ij,ij->j", Z, Z) / n)) < 5:
        return 1.0, 1.0
    Z /= np.where(spread > 0, spread, 1.0)
    lengths = np.einsum("ij,ij->i", Z, Z)
    probes = np.argsort(lengths)[np.unique(np.linspace(0, n - 1, _PROBES).astype(int))]
    distances = np.maximum(lengths[probes, None] + lengths - 2 * (Z[probes] @ Z.T), 0.0)
    distances[np.arange(len(probes)), probes] = np.inf
    near, far = np.argpartition(distances, [0, _FAR], axis=1)[:, [0, _FAR]].T
    in_x = [np.median(distances[np.arange(len(probes)), at]) for at in (near, far)]
    in_y = [np.quantile((y[probes] - y[at]) ** 2, 0.75) for at in (near, far)]
    return in_x[0] / in_x[1] if in_x[1] else 1.0, in_y[0] / in_y[1] if in_y[1] else 1.0


def has_near_copies(block: Block) -> bool:
    in_x, in_y = nearness(block)  # a response of two values is copied by chance
    return bool(in_x < _IN_X and in_y < _IN_Y and len(np.unique(block.y)) > 2)
