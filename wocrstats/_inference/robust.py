"""Sums of squares of the rows' scores: singly, in clusters, or with kernel weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, fdtri

from .._checks import look_up
from .._decompose.blocks import Block, Rows
from .._decompose.spectrum import Spectrum
from .._numeric import Array
from .._tuning.noise import NoiseModel, Pilot
from ..exceptions import DataError, NotAvailableError, OptionError, _suggest
from .spread import Dependence
from .sums import sum_in_clusters, sum_over_lags

FEWEST_ROBUST_DF = 5  # as for any test by least squares
_FULL_LEVERAGE = 1e-8  # a leverage this near 1 is 1, but for round-off
_MOST_UNMEASURED = 0.1  # of a variance; missing this much, a 95% interval covers 0.937
_TOLERABLE_SIZE = 0.1  # how often a test at 5% may reject a true null without a warning
_MOST_SIZE = 0.2  # a joint test is refused if at 5% it would reject a true null more often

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
        if key == "df_correction" and kind.name == "cluster":
            if not keywords[key]:
                raise OptionError(
                    "df_correction=False is not offered: clustered tests always have one degree of "
                    "freedom fewer than the clusters, as more would overstate them. Leave it out."
                )
        elif key not in known:
            remedy = _suggest(key, known, option=True) if known else "It takes no cov_kwds."
            raise OptionError(f"cov_type={kind.name!r} has no option {key!r}. {remedy}")
    if kind.required and keywords.get(kind.required) is None:
        raise OptionError(f"cov_type={kind.name!r} needs cov_kwds={{{kind.required!r}: ...}}.")
    return kind


def _lag_weights(keywords: Mapping[str, Any], nobs: int) -> Array:
    lags = keywords.get("maxlags", 0)
    kernel = keywords.get("kernel", "bartlett")
    if (
        isinstance(lags, bool)
        or not isinstance(lags, Real)
        or not 0 <= float(lags) < nobs
        or float(lags) % 1
    ):
        raise OptionError(f"maxlags must be a whole number from 0 to {nobs - 1}, not {lags!r}.")
    make = kernel if callable(kernel) else look_up(kernel, _KERNELS, "kernel")
    return np.asarray(make(int(float(lags))), dtype=float)


@dataclass(frozen=True)
class RobustSums:
    """What the residuals say of the noise.

    They say nothing along a row or a cluster's mean that the model fits exactly. There `omega`
    has the pooled variance, which serves the tuning and the predictions, but no test.
    """

    omega: Array  # (q + m, q + m) the covariance of the response's coordinates
    rss0_variance: float
    n_groups: int | None
    pooled: float  # least squares' variance of the noise
    unmeasured: Array | None = None  # (q + m, k) unit vectors that the model fits exactly
    detail: str = ""  # the clusters' name, or the lags and their kernel

    @cached_property
    def measured(self) -> Array:
        """The usual sandwich estimate of `omega`."""
        if self.unmeasured is None:
            return self.omega
        return self.omega - self.pooled * self.unmeasured @ self.unmeasured.T

    def is_blind(self, rows: Array) -> Array:
        """Flag the combinations (r, q + m) of coordinates whose variance the residuals miss."""
        length = np.einsum("ij,ij->i", rows, rows)
        variance = np.einsum("ij,ij->i", rows @ self.measured, rows)
        blind = np.abs(variance) <= _FULL_LEVERAGE**1.5 * self.pooled * length
        if self.unmeasured is not None:
            blind |= np.sum((rows @ self.unmeasured) ** 2, axis=1) > _MOST_UNMEASURED * length
        return blind & (length > 0)

    def obstacle(self, rows: Array | None = None) -> str:
        """Say why some combinations have no variance: by default, for being `is_blind`."""
        if rows is not None and not self.is_blind(rows).any():
            return "This kernel gave a variance that is not positive. Use kernel='bartlett'."
        if self.n_groups is None and self.unmeasured is None:
            return (
                "The effect rests on rows whose residuals are all zero, so it has no robust "
                "variance. Use cov_type='nonrobust', or merge levels."
            )
        if self.n_groups is None:
            return (
                "The effect rests on rows that the model fits exactly, such as the only row of a "
                "level, so no residual measures its variance. Use cov_type='HC3', or merge levels."
            )
        return (
            "The effect rests on clusters or rows that the model fits exactly, as when a factor is "
            "also the cluster, so no residual measures its variance. Only effects that vary "
            "within clusters, or span many of them, can be tested."
        )

    def small_sample_pvalue(self, statistic: float, count: int) -> float:
        """Refer a clustered F statistic to Hotelling's law, which allows for few clusters."""
        assert self.n_groups is not None
        spare = self.n_groups - count
        return float(fdtrc(count, spare, statistic * spare / (self.n_groups - 1)))

    def true_size(self, count: int) -> float:
        """Return how often a joint test at 5% rejects a true null, with clusters of equal size."""
        if self.n_groups is None:
            return 0.05
        if count >= self.n_groups:
            return 1.0
        return self.small_sample_pvalue(fdtri(count, self.n_groups - 1, 0.95), count)

    def check_joint(self, count: int) -> None:
        if self.true_size(count) > _MOST_SIZE:
            most = next(k for k in range(1, count) if self.true_size(k + 1) > _MOST_SIZE)
            raise NotAvailableError(
                f"{self.n_groups} clusters cannot test {count} hypotheses jointly: the test would "
                f"often reject a true null. Test at most {most} at a time."
            )

    def joint_covariance(self, axes: Array) -> Array:
        """Return the covariance along orthonormal axes (r, q + m), or refuse to."""
        self.check_joint(len(axes))
        covariance = axes @ self.measured @ axes.T
        values, vectors = np.linalg.eigh(covariance)
        worst = vectors[:, :1].T @ axes
        if self.unmeasured is not None:
            worst = np.vstack([worst, np.linalg.svd(axes @ self.unmeasured)[0][:, 0] @ axes])
        if values[0] <= 0 or self.is_blind(worst).any():
            raise NotAvailableError(self.obstacle(worst))
        return covariance

    @cached_property
    def is_indefinite(self) -> bool:
        """Whether some combination has a negative variance, as a HAC kernel can give it."""
        values = np.linalg.eigvalsh(self.omega)
        return bool(values[0] < -1e-10 * values[-1])

    def noise_model(self, spectrum: Spectrum, pilot: Pilot) -> NoiseModel:
        omega = self.omega[spectrum.n_fixed :, spectrum.n_fixed :]
        if self.is_indefinite:
            values, vectors = np.linalg.eigh(omega)
            omega = vectors * np.maximum(values, 0.0) @ vectors.T
        df = pilot.df if self.n_groups is None else min(self.n_groups - 1, pilot.df)
        return NoiseModel(spectrum, pilot, omega, self.rss0_variance, df)

    def caution(self, statistic: float, count: int) -> str:
        """Warn of a joint test that can be made, but rejects too often."""
        if (size := self.true_size(count)) <= _TOLERABLE_SIZE:
            return ""
        return (
            f"With {self.n_groups} clusters, a joint test of {count} hypotheses at 5% rejects "
            f"about {size:.0%} of true nulls. Allowing for that, the p-value is "
            f"{self.small_sample_pvalue(statistic, count):.3g}."
        )


class _RowScores(NamedTuple):
    errors: Array  # (k, q + m + 1) each row's part in the coordinates' errors, and in rss0's
    scores: Array  # (k, q + m)
    exact: Array  # (k,) whether the row is fitted exactly, and so has no part


def _row_scores(spectrum: Spectrum, block: Block, power: float) -> _RowScores:
    scores, resid = spectrum.least_squares_rows(block)
    spare = 1 - np.einsum("ij,ij->i", scores, scores)
    pooled = spectrum.rss0 / spectrum.df_least_squares
    adjusted = resid / np.maximum(spare, _FULL_LEVERAGE) ** (power / 2)
    exact = spare <= _FULL_LEVERAGE
    if power:  # 0 / 0: the row is given the pooled variance
        adjusted[exact], exact = np.sqrt(pooled), np.zeros_like(exact)
    errors = np.column_stack([scores * adjusted[:, None], resid**2 - spare * pooled])
    return _RowScores(errors, scores, exact)


def _sum_serially(
    rows: Rows, scores_of: Callable[[Block], _RowScores], lag_weights: Array
) -> tuple[Array, Array]:
    """Return the kernel-weighted sum of squares, and the unit vectors that it does not measure."""

    def values_of(block: Block) -> tuple[Array, Array]:
        errors, scores, exact = scores_of(block)
        return errors, scores[exact]

    return sum_over_lags(rows, values_of, lag_weights)


def _sum_clusters(rows: Rows, scores_of: Callable[[Block], _RowScores]) -> tuple[Array, Array]:
    """Return each cluster's sum, and the unit vectors that their squares do not measure."""

    def values_of(block: Block) -> tuple[Array, Array]:
        errors, scores, exact = scores_of(block)
        root = block.root_weights[:, None]
        return np.hstack([errors, scores * root, root**2]), scores[exact]

    totals, exact = sum_in_clusters(rows, values_of)
    sums, means = np.split(totals, 2, axis=1)
    means = means[:, :-1] / np.sqrt(means[:, -1:])  # of length 1 if the mean is fitted exactly
    return sums, np.vstack([exact, means[1 - np.sum(means**2, axis=1) <= _FULL_LEVERAGE]])


def dependence_of(rows: Rows, keywords: Mapping[str, Any], nobs: int) -> Dependence:
    return Dependence(rows if "groups" in keywords else None, _lag_weights(keywords, nobs))


def _detail(keywords: Mapping[str, Any]) -> str:
    if "maxlags" in keywords:
        kernel = keywords.get("kernel", "bartlett")
        return f"{int(keywords['maxlags'])}, {kernel if isinstance(kernel, str) else 'own'} kernel"
    name = keywords.get("groups")
    if not isinstance(name, str) and hasattr(name, "index"):  # a Dask array's name is a hash
        name = getattr(name, "name", None)
    return name if isinstance(name, str) else ""


def robust_sums(
    spectrum: Spectrum, rows: Rows, kind: CovType, keywords: Mapping[str, Any]
) -> RobustSums:
    """Estimate the covariance of (gamma, rss0) in one pass over the rows."""
    nobs, df = spectrum.nobs, spectrum.df_least_squares
    if df < FEWEST_ROBUST_DF:
        raise NotAvailableError(
            f"cov_type={kind.name!r} is built from least-squares residuals, and here they have "
            f"too few degrees of freedom ({df}; it needs {FEWEST_ROBUST_DF}). The shrunken fit's "
            "residuals cannot stand in, as they hold its bias. Use cov_type='nonrobust', or "
            "fewer predictors."
        )

    def scores_of(block: Block) -> _RowScores:
        return _row_scores(spectrum, block, kind.leverage_power)

    n_groups, correction = None, nobs / df
    if kind.required == "groups":
        sums, exact = _sum_clusters(rows, scores_of)
        total, n_groups = sums.T @ sums, len(sums)
        if n_groups < 2:
            raise DataError("cov_kwds['groups'] holds a single cluster. Give at least two.")
        correction = n_groups / (n_groups - 1) * (nobs - 1) / df
    else:
        total, exact = _sum_serially(rows, scores_of, _lag_weights(keywords, nobs))
    if not keywords.get("use_correction", kind.corrected):
        correction = 1.0
    omega, pooled, unmeasured = correction * total[:-1, :-1], spectrum.rss0 / df, None
    if len(exact):
        axes, sizes, _ = np.linalg.svd(exact.T, full_matrices=False)
        unmeasured = axes[:, sizes > _FULL_LEVERAGE**0.5]
        omega += pooled * unmeasured @ unmeasured.T
    rss0_variance = max(total[-1, -1], 0.0) * nobs / df
    return RobustSums(omega, rss0_variance, n_groups, pooled, unmeasured, _detail(keywords))
