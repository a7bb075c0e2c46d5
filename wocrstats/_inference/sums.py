"""One pass over the rows that sums their values in clusters, or their products over lags."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block, Rows
from .._numeric import Array

# Gives a block's values (k, c), and a few rows of other numbers that are passed through.
BlockValues = Callable[[Block], tuple[Array, Array]]


class Dependence(NamedTuple):
    """Which rows `cov_type` takes to be dependent."""

    clustered: Rows | None = None  # the rows, with their cluster labels
    lag_weights: Array = np.ones(1)  # for lags 0, 1, ...


class _Serial(NamedTuple):
    """The kernel-weighted sum of a run of rows, and the rows at its ends that lags can reach."""

    total: Array
    head: Array
    tail: Array
    passed: Array


class _Clustered(NamedTuple):
    labels: Array
    sums: Array


def _lagged(rows: Array, lag_weights: Array) -> Array:
    earlier = np.zeros_like(rows)
    for lag, weight in enumerate(lag_weights[1 : len(rows)], start=1):
        earlier[lag:] += weight * rows[:-lag]
    product = rows.T @ earlier
    return product + product.T


def sum_over_lags(rows: Rows, values_of: BlockValues, lag_weights: Array) -> tuple[Array, Array]:
    """Return the sum (c, c) of the values' products, with these weights for lags 0, 1, ..."""
    lags = len(lag_weights) - 1

    def last(part: Array) -> Array:
        return part[max(len(part) - lags, 0) :]

    def summarize(block: Block) -> _Serial:
        values, passed = values_of(block)
        total = lag_weights[0] * (values.T @ values)
        if lags:
            total += _lagged(values, lag_weights)
        return _Serial(total, values[:lags].copy(), last(values).copy(), passed)

    def merge(a: _Serial, b: _Serial) -> _Serial:
        total = a.total + b.total
        if lags:  # add the pairs that have one row on each side of the join
            total += _lagged(np.vstack([a.tail, b.head]), lag_weights)
            total -= _lagged(a.tail, lag_weights) + _lagged(b.head, lag_weights)
        head, tail = np.vstack([a.head, b.head])[:lags], last(np.vstack([a.tail, b.tail]))
        return _Serial(total, head, tail, np.vstack([a.passed, b.passed]))

    found = rows.reduce(summarize, merge)
    return found.total, found.passed


def _sum_by_label(labels: Array, values: Array) -> _Clustered:
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return _Clustered(distinct, np.add.reduceat(values[order], starts) if len(order) else values)


def sum_in_clusters(rows: Rows, values_of: BlockValues) -> tuple[list[tuple[int, Array]], Array]:
    """Return each way of clustering: its sign in the covariance, and its sums (clusters, c).

    Two ways add, and their intersection is subtracted (Cameron, Gelbach and Miller 2011).
    """
    Parts = tuple[list[_Clustered], Array]

    def summarize(block: Block) -> Parts:
        assert block.groups is not None
        values, passed = values_of(block)
        return [_sum_by_label(block.groups, values)], passed

    def collapse(parts: list[_Clustered]) -> _Clustered:
        parts = [part for part in parts if len(part.labels)] or parts
        return _sum_by_label(*(np.concatenate(item) for item in zip(*parts, strict=True)))

    def merge(a: Parts, b: Parts) -> Parts:
        # Collapsing only when the pile has doubled keeps many small clusters from costing n**2.
        parts = a[0] + b[0]
        sizes = [len(part.labels) for part in parts]
        return [collapse(parts)] if sum(sizes) >= 2 * sizes[0] else parts, np.vstack([a[1], b[1]])

    parts, passed = rows.reduce(summarize, merge)
    labels, sums = collapse(parts)
    if not np.iscomplexobj(labels):
        return [(1, sums)], passed
    ways = [(1, _sum_by_label(codes, sums).sums) for codes in (labels.real, labels.imag)]
    return [*ways, (-1, sums)], passed
