"""The overall test under unequal or dependent errors: the score test, with signs flipped.

Under the null, each row's or cluster's part s_g of the score is as likely to have either sign
(Hemerik, Goeman and Finos 2020). The law of |sum(sign_g s_g)|**2 is enumerated for few clusters,
and is otherwise the gamma law with its exact first three moments. So nothing is simulated.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc

from .._data.blocks import Block, Rows
from .._decompose.spectrum import Spectrum
from .._numeric import Array
from .sums import sum_in_clusters

_MOST_ENUMERATED = 15  # clusters, which have 16,384 distinct flips
_MOST_PAIRED = 1000  # clusters; with more, their pairs are costly and centring hardly matters


class Flipped(NamedTuple):
    statistic: float  # over its mean under the flips
    pvalue: float


def run_length(nobs: int, lags: int) -> int:
    """Return how many consecutive rows of a series are flipped together, in at least 8 runs."""
    return 1 if lags == 0 else max(min(max(round(nobs**0.5), lags), nobs // 8), 1)


def _power_sums(parts: Array) -> Array:
    """Return S'S and S' diag(|s|**2) S, and as a last row the sums of |s|**4 and |s|**6."""
    squares, k = np.einsum("ij,ij->i", parts, parts), parts.shape[1]
    last = np.repeat([squares @ squares, squares**2 @ squares], k)
    return np.vstack([parts.T @ np.hstack([parts, parts * squares[:, None]]), last])


def _traces(sums: Array) -> tuple[float, float]:
    """Return tr A**2 and tr A**3, where A is the parts' Gram matrix less its diagonal."""
    (gram, weighted), (fourth, sixth) = np.hsplit(sums[:-1], 2), sums[-1, [0, -1]]
    second = np.sum(gram**2) - fourth
    third = np.sum(gram @ gram * gram) - 3 * np.sum(weighted * gram) + 2 * sixth
    return second * (second > 1e-12 * fourth), third


def _tail(second: float, third: float, count: int, excess: float) -> float:
    """Return P(s'As >= excess), whose cumulants are 0, 2 tr A**2 and 8 tr A**3."""
    if not second > 0:
        return np.nan
    skew, z = 8 * third / (2 * second) ** 1.5, excess / (2 * second) ** 0.5
    shape, tail = 4 / max(skew**2, 1e-8), gammaincc if skew >= 0 else gammainc
    pvalue = tail(shape, max(shape + np.copysign(shape**0.5, skew) * z, 0.0))
    return float(max(pvalue, 0.5 ** (count - 1)))


class _Pairs(NamedTuple):
    """The statistic of one way of clustering, parted into dependent and independent pairs."""

    dependent: float
    excess: float  # the sum of A, which has the mean 0 under the null
    tail: Callable[[float], float]


def _enumerated(pairs: Array, tie: float, excess: float) -> float:
    signs = 1 - 2 * (np.arange(2 ** (len(pairs) - 1))[:, None] >> np.arange(len(pairs)) & 1)
    values = np.sum(signs @ pairs * signs, axis=1)
    return float(max(np.mean(values >= excess - tie), 1 / len(values)))


def _pairs_of(sums: Array, reach: int, is_centred: bool) -> _Pairs:
    """The products of clusters that are within `reach` of each other are left out of A.

    Centring ties the clusters together. So A is U-centred (Szekely and Rizzo 2014), after which a
    shift in the response's mean adds nothing to any cluster's row of it.
    """
    (parts, along), (resid, weight), count = np.hsplit(sums[:, :-2], 2), sums[:, -2:].T, len(sums)
    whole = float(np.sum(parts.sum(axis=0) ** 2))
    if count > _MOST_PAIRED and not reach:
        dependent = float(np.sum(parts**2))
        return _Pairs(
            dependent, whole - dependent, partial(_tail, *_traces(_power_sums(parts)), count)
        )
    apart = np.abs(np.subtract.outer(*[np.arange(count)] * 2)) > reach
    pairs = parts @ parts.T * apart
    if is_centred and count > 3:
        system = np.diag(apart @ weight) + weight[:, None] * apart
        shift = np.linalg.lstsq(system, np.sum(along @ along.T * apart, axis=1), rcond=None)[0]
        term = np.outer(resid, shift * resid / weight) * apart
        pairs -= term + term.T
    tail = partial(_enumerated, pairs, 1e-9 * float(np.sum(parts**2)))
    if count > _MOST_ENUMERATED:
        tail = partial(_tail, np.sum(pairs**2), np.sum(pairs @ pairs * pairs), count)
    return _Pairs(whole - pairs.sum(), pairs.sum(), tail)


def flip_test(spectrum: Spectrum, rows: Rows, reach: int | None, is_wide: bool) -> Flipped:
    """Test what the F test does, or if `is_wide` what the score test does, by the same ratio.

    `reach` is None for independent rows, 0 for clusters, and 1 for the runs of a series.
    """
    first, q = int(spectrum.basis.has_intercept), spectrum.n_unshrunk
    size = q + spectrum.rank
    null, weights = np.eye(size, q if is_wide else first), np.ones(size)
    if is_wide:
        weights[q:] = spectrum.d / spectrum.d[0]
    elif spectrum.implicit_constant is not None:
        null = spectrum.implicit_constant[:, None]
    gamma = np.pad(spectrum.coordinates, (first, 0))
    gamma = gamma - null @ (gamma @ null)
    total = spectrum.rss0 + gamma @ gamma
    observed = float(np.sum((weights * gamma) ** 2) / total) if total > 0 else 0.0
    if observed == 0:
        return Flipped(np.nan, np.nan)
    # Clusters allow for the loss of their mean in another way; see `_pairs_of`.
    is_centred = reach is not None and null.size > 0 and (first or not is_wide)
    tested_axes = null[:, int(is_centred) :]

    def scaled_rows(block: Block) -> tuple[Array, Array]:
        scores, resid = spectrum.least_squares_rows(block)
        # A flip leaves a part on the null's own columns, which the ratio's divisor loses.
        scaled = (
            scores - scores @ null @ null.T
        ) * weights + scores @ tested_axes @ tested_axes.T * observed**0.5
        return scaled, (resid + scores @ gamma) / total**0.5

    def parts_of(block: Block) -> Array:
        scaled, resid = scaled_rows(block)
        return scaled * resid[:, None]

    def values_of(block: Block) -> tuple[Array, Array]:
        (scaled, resid), root = scaled_rows(block), block.root_weights
        columns = [scaled * resid[:, None], scaled * root[:, None], resid * root, root**2]
        return np.column_stack(columns), np.zeros((0, 1))

    if reach is None:
        sums = rows.reduce(lambda block: _power_sums(parts_of(block)), add)
        mean = float(sums[:size, :size].trace())
        return Flipped(observed / mean, _tail(*_traces(sums), spectrum.nobs, observed - mean))
    ways = sum_in_clusters(rows, values_of)[0]
    found = [_pairs_of(sums, reach, bool(is_centred)) for _, sums in ways]
    excess = sum(sign * each.excess for (sign, _), each in zip(ways, found, strict=True))
    # With two ways, the flips of each are scaled to their joint mean, and the p-values averaged.
    mean = max(observed - excess, *(each.dependent for each in found[:2]))
    if len(found) == 1 or not mean > 0:
        return Flipped(observed / mean if mean > 0 else np.nan, found[0].tail(excess))
    pvalues = [each.tail(excess * max(each.dependent, 0.0) / mean) for each in found[:2]]
    return Flipped(1 + excess / mean, float(np.mean(pvalues)))
