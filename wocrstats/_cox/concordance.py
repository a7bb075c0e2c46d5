"""Harrell's concordance: how often the row with the higher risk has its event first."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numeric import Array
from .partial_likelihood import PartialLikelihood


class Concordance(NamedTuple):
    """The share of the comparable pairs that are in order. Equal risks count as a half."""

    value: float  # NaN if there are no such pairs
    influence: Array  # (n,) its derivative by each row's log weight


def _lower_less_higher(rank: Array, weights: Array) -> Array:
    """For each item, sum the weights of earlier items of lower rank, less those of higher rank.

    Each pair is counted at the first binary digit in which its ranks differ.
    """
    found = np.zeros(len(rank))
    for digit in range(int(rank.max(initial=0)).bit_length()):
        order = np.argsort(rank >> digit + 1, kind="stable")
        prefix, is_high = np.divmod(rank[order] >> digit, 2)
        starts = np.searchsorted(prefix, prefix)
        low, high = (np.append(0.0, np.cumsum(weights[order] * (is_high == x))) for x in (0, 1))
        found[order] += np.where(is_high, low[:-1] - low[starts], high[starts] - high[:-1])
    return found


def concordance_of(likelihood: PartialLikelihood, eta: Array) -> Concordance:
    """Compare each event with the rows of its risk set that do not have an event at that time."""
    sets, weights, n = likelihood.sets, likelihood.weights, len(eta)
    rank = np.unique(np.round(eta / (np.abs(eta).max() or 1.0), 11), return_inverse=True)[1]
    # Going back in time, a row joins the risk sets, has the events that it outlives, and leaves.
    rows = np.concatenate([sets.events, np.arange(n), np.arange(n)])
    slots = np.concatenate([sets.slot, sets.last - likelihood.outcome.status, sets.first])
    signs = np.repeat([0, 1, -1], [len(sets.events), n, n])
    order = np.argsort(-slots, kind="stable")
    rows, signs = rows[order], signs[order]
    at_risk, events = weights[rows] * signs, weights[rows] * (signs == 0)
    ahead = events * _lower_less_higher(rank[rows], at_risk)
    ahead -= at_risk * _lower_less_higher(rank[rows][::-1], events[::-1])[::-1]
    pairs = events * np.cumsum(at_risk) + at_risk * np.cumsum(events[::-1])[::-1]
    ahead, pairs = np.bincount(rows, ahead), np.bincount(rows, pairs)
    if not pairs.sum() > 1e-9 * weights.min() ** 2:
        return Concordance(np.nan, np.zeros(n))
    somers = ahead.sum() / pairs.sum()
    return Concordance(float(1 + somers) / 2, (ahead - somers * pairs) / pairs.sum())


def separating_columns(likelihood: PartialLikelihood, X: Array) -> list[int]:
    """Return the columns in which no row at risk is above the event, or none is below it."""
    X, found = X - X[0], []
    signs = np.sign(likelihood.derivative(likelihood.offset) @ X)
    for j in np.flatnonzero(signs):
        # Equal values are put in the order of their times, so that only a true reversal counts.
        order = np.lexsort(
            (likelihood.outcome.status, -likelihood.outcome.time, signs[j] * X[:, j])
        )
        if concordance_of(likelihood, np.argsort(order).astype(float)).value > 1 - 1e-12:
            found.append(int(j))
    return found
