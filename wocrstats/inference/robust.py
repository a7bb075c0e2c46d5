"""Sums of squares of the rows' scores: singly, in clusters, or with kernel weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..core.basis import Basis
from ..core.rows import Block, Rows
from ..core.spectrum import Array
from ..core.variants import look_up
from ..exceptions import DataError, NotAvailableError, OptionError, _suggest

FEWEST_DF = 5
_FULL_LEVERAGE = 1e-8

_KERNELS: dict[str, Callable[[int], Array]] = {
    "bartlett": lambda lags: 1 - np.arange(lags + 1) / (lags + 1),
    "uniform": lambda lags: np.ones(lags + 1),
}


@dataclass(frozen=True)
class CovType:
    """A way to estimate the covariance of the response, spelt as in statsmodels."""

    name: str
    leverage_power: float = 0.0  # each squared residual is divided by (1 - h) to this power
    corrected: bool = False  # scaled by n / (n - rank), unless cov_kwds says otherwise
    required: str | None = None
    optional: tuple[str, ...] = ()

    @property
    def robust(self) -> bool:
        return self.name != "nonrobust"


COV_TYPES = {
    kind.name: kind
    for kind in (
        CovType("nonrobust"),
        CovType("HC0"),
        CovType("HC1", corrected=True),
        CovType("HC2", leverage_power=1.0),
        CovType("HC3", leverage_power=2.0),
        CovType("cluster", corrected=True, required="groups", optional=("use_correction",)),
        CovType("HAC", required="maxlags", optional=("kernel", "use_correction")),
    )
}


def check_cov_options(name: str, keywords: Mapping[str, Any]) -> CovType:
    kind = look_up(name, COV_TYPES, "cov_type")
    known = [*([kind.required] if kind.required else []), *kind.optional]
    for key in keywords:
        if key not in known:
            remedy = _suggest(key, known) if known else "It takes no cov_kwds."
            raise OptionError(f"cov_type={kind.name!r} has no option {key!r}. {remedy}")
    if kind.required and keywords.get(kind.required) is None:
        raise OptionError(f"cov_type={kind.name!r} needs cov_kwds={{{kind.required!r}: ...}}.")
    return kind


def _lag_weights(keywords: Mapping[str, Any], nobs: int) -> Array:
    lags = keywords.get("maxlags", 0)
    kernel = keywords.get("kernel", "bartlett")
    if isinstance(lags, bool) or not isinstance(lags, Integral) or not 0 <= int(lags) < nobs:
        raise OptionError(f"maxlags must be a whole number from 0 to {nobs - 1}, not {lags!r}.")
    make = kernel if callable(kernel) else look_up(kernel, _KERNELS, "kernel")
    return np.asarray(make(int(lags)), dtype=float)[1:]


class RobustSums(NamedTuple):
    omega: Array  # (q + m, q + m) the covariance of the response's coordinates
    rss0_variance: float
    n_groups: int | None

    @property
    def is_indefinite(self) -> bool:
        """Whether some combination has a negative variance, as a HAC kernel can give it."""
        values = np.linalg.eigvalsh(self.omega)
        return bool(values[0] < -1e-10 * values[-1])


class _Serial(NamedTuple):
    """The kernel-weighted sum of a run of rows, and the rows at its ends that lags can reach."""

    total: Array
    head: Array
    tail: Array


class _Clustered(NamedTuple):
    labels: Array
    sums: Array


def _row_scores(basis: Basis, block: Block, power: float) -> Array:
    """Return each row's part in the coordinates' errors, and last in the error of rss0."""
    scores, resid = basis.least_squares_rows(block)
    spare = 1 - np.einsum("ij,ij->i", scores, scores)
    pooled = basis.spectrum.rss0 / basis.spectrum.df_least_squares
    adjusted = resid / np.maximum(spare, _FULL_LEVERAGE) ** (power / 2)
    if power:  # a row that is fitted exactly says nothing of its own variance
        adjusted[spare <= _FULL_LEVERAGE] = np.sqrt(pooled)
    return np.column_stack([scores * adjusted[:, None], resid**2 - spare * pooled])


def _lagged(rows: Array, lag_weights: Array) -> Array:
    earlier = np.zeros_like(rows)
    for lag, weight in enumerate(lag_weights[: len(rows)], start=1):
        earlier[lag:] += weight * rows[:-lag]
    product = rows.T @ earlier
    return product + product.T


def _sum_serially(rows: Rows, scores_of: Callable[[Block], Array], lag_weights: Array) -> Array:
    lags = len(lag_weights)

    def last(part: Array) -> Array:
        return part[max(len(part) - lags, 0) :]

    def summarize(block: Block) -> _Serial:
        scores = scores_of(block)
        total = scores.T @ scores + (_lagged(scores, lag_weights) if lags else 0.0)
        return _Serial(total, scores[:lags].copy(), last(scores).copy())

    def merge(a: _Serial, b: _Serial) -> _Serial:
        total = a.total + b.total
        if lags:  # add the pairs that have one row on each side of the join
            total += _lagged(np.vstack([a.tail, b.head]), lag_weights)
            total -= _lagged(a.tail, lag_weights) + _lagged(b.head, lag_weights)
        return _Serial(total, np.vstack([a.head, b.head])[:lags], last(np.vstack([a.tail, b.tail])))

    return rows.reduce(summarize, merge).total


def _sum_by_label(labels: Array, values: Array) -> _Clustered:
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return _Clustered(distinct, np.add.reduceat(values[order], starts) if len(order) else values)


def _sum_clusters(rows: Rows, scores_of: Callable[[Block], Array]) -> Array:
    def summarize(block: Block) -> list[_Clustered]:
        assert block.groups is not None
        return [_sum_by_label(block.groups, scores_of(block))]

    def collapse(parts: list[_Clustered]) -> _Clustered:
        parts = [part for part in parts if len(part.labels)] or parts
        return _sum_by_label(*(np.concatenate(item) for item in zip(*parts, strict=True)))

    def merge(a: list[_Clustered], b: list[_Clustered]) -> list[_Clustered]:
        # Collapsing only when the pile has doubled keeps many small clusters from costing n**2.
        sizes = [len(part.labels) for part in a + b]
        return [collapse(a + b)] if sum(sizes) >= 2 * sizes[0] else a + b

    return collapse(rows.reduce(summarize, merge)).sums


def robust_sums(basis: Basis, rows: Rows, kind: CovType, keywords: Mapping[str, Any]) -> RobustSums:
    """Estimate the covariance of (gamma, rss0) in one pass over the rows."""
    nobs, df = basis.spectrum.nobs, basis.spectrum.df_least_squares
    if df < FEWEST_DF:
        raise NotAvailableError(
            f"cov_type={kind.name!r} is built from least-squares residuals, and here they have "
            f"too few degrees of freedom ({df}; it needs {FEWEST_DF}). The shrunken fit's "
            "residuals cannot stand in, as they hold its bias. Use cov_type='nonrobust', or "
            "fewer predictors."
        )

    def scores_of(block: Block) -> Array:
        return _row_scores(basis, block, kind.leverage_power)

    n_groups, correction = None, nobs / df
    if kind.required == "groups":
        sums = _sum_clusters(rows, scores_of)
        total, n_groups = sums.T @ sums, len(sums)
        if n_groups < 2:
            raise DataError("cov_kwds['groups'] holds a single cluster. Give at least two.")
        correction = n_groups / (n_groups - 1) * (nobs - 1) / df
    else:
        total = _sum_serially(rows, scores_of, _lag_weights(keywords, nobs))
    if not keywords.get("use_correction", kind.corrected):
        correction = 1.0
    return RobustSums(correction * total[:-1, :-1], max(total[-1, -1], 0.0) * nobs / df, n_groups)
