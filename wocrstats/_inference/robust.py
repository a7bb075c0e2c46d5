"""Robust covariances of the response's coordinates, and how far their tests can be trusted.

The estimators are MacKinnon and White's (1985) HC0 to HC3, Liang and Zeger's (1986) for clusters,
Cameron, Gelbach and Miller's (2011) for two ways of clustering, and Newey and West's (1987) HAC.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, fdtri, stdtr, stdtrit

from .._checks import look_up
from .._data.blocks import Block, Rows
from .._decompose.scaling import column_norms
from .._decompose.spectrum import Spectrum
from .._numeric import Array
from .._tuning.noise import NoiseModel, Pilot
from ..exceptions import DataError, NotAvailableError, OptionError, _suggest
from .cr2 import Adjustment, adjust
from .sign_flips import flip_test, run_length
from .sums import Dependence, sum_in_clusters, sum_over_lags

FEWEST_ROBUST_DF = 5  # as for any test by least squares
_FULL_LEVERAGE = 1e-8  # a leverage this near 1 is 1, but for round-off
_MOST_UNMEASURED = 0.1  # of a variance; missing this much, a 95% interval covers 0.937
_TOLERABLE_SIZE = 0.1  # how often a test at 5% may reject a true null without a warning
_MOST_SIZE = 0.2  # a joint test is refused if at 5% it would reject a true null more often
_MOST_CLUSTERED_SIZE = 0.3  # a clustered size is rougher; this takes about two effective clusters

WHITENED = (
    "With this many predictors, robust errors exist only for the unpenalised coefficients and the "
    "overall test."
)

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
        CovType("CR2", optional=("groups",)),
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
    """A robust covariance of the response's coordinates, with the DF and the sizes of its tests.

    The residuals cannot measure the noise along a row or a cluster's mean that the model fits
    exactly. There `omega` has the pooled variance, which serves the tuning and the predictions, but
    no test.
    """

    omega: Array  # (q + m, q + m) the covariance of the response's coordinates
    rss0_variance: float
    n_groups: int | None
    pooled: float  # least squares' variance of the noise
    unmeasured: Array | None = None  # (q + m, k) unit vectors that the model fits exactly
    detail: str = ""  # the clusters' name, or the lags and their kernel
    overall: tuple[float, float] | None = None  # the statistic and p-value of `flip_test`
    # With independent errors, omega is about `bias` times a Wishart matrix on `units` DF.
    bias: float = 1.0
    units: float | None = None  # by default the clusters less one
    df_resid: float = np.inf  # of the tests, without clusters
    sizes: Array | None = None  # (1 + p,) how often each coefficient's 5% test rejects a true null
    df: Array | None = None  # (1 + p,) each coefficient's own DF, if the tests use them
    adjustment: Adjustment | None = None  # of CR2; it holds the rows
    is_repaired: bool = False  # negative eigenvalues were set to 0
    is_whitened: bool = False  # it is of a mixed model's residuals, and serves only its tests

    def without_rows(self) -> RobustSums:
        return replace(self, adjustment=None)

    @property
    def noise(self) -> Array:
        """`omega`, as the covariance of the noise."""
        if self.is_whitened:
            raise NotAvailableError(f"{WHITENED} For anything else, use cov_type='nonrobust'.")
        return self.omega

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
        """Refer an F statistic to Hotelling's law, which allows for the noise in omega."""
        units = self.units or (self.n_groups or np.inf) - 1
        if (df := units - count + 1) <= 0:
            return 1.0
        return float(fdtrc(count, df, statistic * self.bias * df / units))

    def true_size(self, count: int) -> float:
        """Return how often a joint test at 5% rejects a true null, if all rows weigh alike."""
        if self.df is not None or (self.n_groups is None and self.units is None):
            return 0.05
        df = self.df_resid if self.n_groups is None else self.n_groups - 1
        return self.small_sample_pvalue(fdtri(count, df, 0.95), count)

    @property
    def _source(self) -> str:
        return f"{self.n_groups} clusters" if self.n_groups else "robust errors from these rows"

    def check_joint(self, count: int) -> None:
        if self.true_size(count) > _MOST_SIZE:
            most = next(k for k in range(count) if self.true_size(k + 1) > _MOST_SIZE)
            remedy = f"Test at most {most} at a time" if most else "Use fewer predictors or lags"
            raise NotAvailableError(
                f"{self._source.capitalize()} cannot test {count} hypotheses jointly: the test "
                f"would often reject a true null. {remedy}, or use cov_type='CR2'."
            )

    @cached_property
    def liberal(self) -> Array:
        """Flag (1 + p,) the coefficients whose test rejects too often."""
        return np.zeros(1, bool) if self.sizes is None else self.sizes > _TOLERABLE_SIZE

    @cached_property
    def untestable(self) -> Array:
        """Flag those of them that get no test."""
        if self.sizes is None:
            return np.zeros(1, bool)
        return self.sizes > (_MOST_CLUSTERED_SIZE if self.n_groups else _MOST_SIZE)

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
        omega = self.noise[spectrum.n_unshrunk :, spectrum.n_unshrunk :]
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
            f"With {self._source}, a joint test of {count} hypotheses at 5% rejects "
            f"about {size:.0%} of true nulls. Allowing for that, the p-value is "
            f"{self.small_sample_pvalue(statistic, count):.3g}."
        )


class Whitened(NamedTuple):
    """A mixed model's residuals, which stand in where least squares leaves too few."""

    resid: Array  # (m,) on the components
    axes: Array  # (m, s) of its fixed effects


class _RowScores(NamedTuple):
    errors: Array  # (k, q + m + 1) each row's part in the coordinates' errors, and in rss0's
    scores: Array  # (k, q + m) whose squares sum to the leverage
    exact: Array  # (k,) whether the row is fitted exactly, and so has no part
    shares: Array  # (k, r) each row's share in the variance of each tested estimate


@dataclass(frozen=True)
class _Residuals:
    spectrum: Spectrum
    power: float  # as in `CovType`
    tested: Array  # (r, q + m) unit vectors
    whitened: Whitened | None = None

    @property
    def df(self) -> int:
        df = self.spectrum.df_least_squares
        return df + (0 if self.whitened is None else np.subtract(*self.whitened.axes.shape))

    @property
    def pooled(self) -> float:
        more = 0.0 if self.whitened is None else float(np.sum(self.whitened.resid**2))
        return (self.spectrum.rss0 + more) / self.df

    def of(self, block: Block) -> _RowScores:
        scores, resid = self.spectrum.least_squares_rows(block)
        fitted, q = scores, self.spectrum.n_unshrunk
        if self.whitened is not None:
            resid, axes = resid + scores[:, q:] @ self.whitened.resid, self.whitened.axes
            fitted = np.hstack([scores[:, :q], scores[:, q:] @ axes @ axes.T])
        one_minus_h = 1 - np.einsum("ij,ij->i", fitted, fitted)
        adjusted = resid / np.maximum(one_minus_h, _FULL_LEVERAGE) ** (self.power / 2)
        exact = one_minus_h <= _FULL_LEVERAGE
        expected = np.where(exact, 1.0, one_minus_h) ** (1 - self.power)
        if self.power:  # 0 / 0: the row is given the pooled variance
            adjusted[exact], exact = np.sqrt(self.pooled), np.zeros_like(exact)
        errors = np.column_stack([scores * adjusted[:, None], resid**2 - one_minus_h * self.pooled])
        return _RowScores(errors, fitted, exact, (scores @ self.tested.T) ** 2 * expected[:, None])


class _Total(NamedTuple):
    omega: Array  # (q + m + 1, q + m + 1) with rss0 last
    exact: Array  # (j, q + m) the unit vectors that it does not measure
    bias: Array  # (r,) each tested variance's mean over the truth, under independent errors
    df: Array  # (r,) and its DF, by Satterthwaite's rule
    n_groups: int | None = None


def _lag_noise(lag_weights: Array, nobs: int) -> float:
    """Return what the lags' products add to one over the DF of a variance."""
    return 2 * float(np.sum(lag_weights[1:] ** 2)) / nobs


def _sum_serially(rows: Rows, residuals: _Residuals, lag_weights: Array) -> _Total:
    size, count = residuals.tested.shape[::-1]

    def values_of(block: Block) -> tuple[Array, Array]:
        """The rows that are passed through are the exact ones, and then the shares' sums."""
        errors, scores, exact, shares = residuals.of(block)
        passed = np.pad(scores[exact], [(0, 1), (0, 2 * count)])
        passed[-1, size:] = np.append(shares.sum(axis=0), np.einsum("ij,ij->j", shares, shares))
        return errors, passed

    total, passed = sum_over_lags(rows, values_of, lag_weights)
    exact, (bias, squares) = passed[:, :size], passed[:, size:].sum(axis=0).reshape(2, count)
    df = 1 / (squares / bias**2 + _lag_noise(lag_weights, residuals.spectrum.nobs))
    return _Total(total, exact[exact.any(axis=1)], bias, df)


def _sum_clusters(rows: Rows, residuals: _Residuals, is_corrected: bool) -> _Total:
    size = residuals.tested.shape[1]

    def values_of(block: Block) -> tuple[Array, Array]:
        errors, scores, exact, shares = residuals.of(block)
        root = block.root_weights[:, None]
        return np.hstack([errors, scores * root, root**2, shares]), scores[exact]

    ways, exact = sum_in_clusters(rows, values_of)
    total, df = np.zeros((size + 1, size + 1)), np.full(len(residuals.tested), np.inf)
    for sign, totals in ways:
        if len(totals) < 2:
            raise DataError("cov_kwds['groups'] holds a single cluster. Give at least two.")
        sums, means, shares = np.hsplit(totals, [size + 1, 2 * size + 2])
        if is_corrected:
            correction = len(sums) / (len(sums) - 1) * (residuals.spectrum.nobs - 1) / residuals.df
            sums = sums * np.append(np.full(size, correction**0.5), 1.0)
        total += sign * sums.T @ sums
        means = means[:, :-1] / np.sqrt(means[:, -1:])  # of length 1 if the mean is fitted exactly
        exact = np.vstack([exact, means[1 - np.sum(means**2, axis=1) <= _FULL_LEVERAGE]])
        # The effective number of clusters of Carter, Schnepel and Steigerwald (2017).
        df = np.minimum(df, shares.sum(axis=0) ** 2 / np.sum(shares**2, axis=0))
    count, df = min(len(totals) for _, totals in ways), np.maximum(df - 1, 1.0)
    return _Total(total, exact, df / (df + 1) * (count / (count - 1)) ** is_corrected, df, count)


def dependence_of(rows: Rows, keywords: Mapping[str, Any], nobs: int) -> Dependence:
    return Dependence(
        None if keywords.get("groups") is None else rows, _lag_weights(keywords, nobs)
    )


def _detail(keywords: Mapping[str, Any]) -> str:
    if "maxlags" in keywords:
        kernel = keywords.get("kernel", "bartlett")
        return f"{int(keywords['maxlags'])}, {kernel if isinstance(kernel, str) else 'own'} kernel"
    name = keywords.get("groups")
    if isinstance(name, list | tuple) and len(name) == 2:
        return " and ".join(name) if all(isinstance(each, str) for each in name) else ""
    if not isinstance(name, str) and hasattr(name, "index"):  # a Dask array's name is a hash
        name = getattr(name, "name", None)
    return name if isinstance(name, str) else ""


def _sum_adjusted(rows: Rows, residuals: _Residuals) -> tuple[_Total, Adjustment]:
    block, spectrum = rows.in_memory("cov_type='CR2'"), residuals.spectrum
    labels = np.arange(spectrum.nobs) if block.groups is None else block.groups
    if np.iscomplexobj(labels) or not np.ptp(labels):
        raise OptionError(
            "cov_type='CR2' takes one column of groups, with at least two clusters. For two "
            "columns, use cov_type='cluster'."
        )
    scores, resid = spectrum.least_squares_rows(block)
    found, order, exact = adjust(scores, block.root_weights, labels)
    in_rss0 = resid**2 - (1 - np.sum(scores**2, axis=1)) * residuals.pooled
    sums = found.sums(np.column_stack([found.adjusted * resid[order, None], in_rss0[order]]))
    is_unmeasured = np.sum((residuals.tested @ exact.T) ** 2, axis=1) > 1 - _MOST_UNMEASURED
    df = np.full(len(is_unmeasured), np.nan)
    df[~is_unmeasured] = found.each_df(residuals.tested[~is_unmeasured])
    count = None if block.groups is None else len(sums)
    return _Total(sums.T @ sums, exact, np.ones(len(df)), df, count), found


def robust_sums(
    spectrum: Spectrum,
    rows: Rows,
    kind: CovType,
    keywords: Mapping[str, Any],
    tested: Array | None = None,
    whitened: Whitened | None = None,
) -> RobustSums:
    """Estimate the covariance of (gamma, rss0) in one pass over the rows.

    `tested` (1 + p, q + m) has the estimates whose tests' sizes or DF are wanted, and zeros.
    """
    nobs, size = spectrum.nobs, spectrum.n_unshrunk + spectrum.rank
    tested = np.zeros((0, size)) if tested is None else tested
    lengths, lag_weights = column_norms(tested.T), _lag_weights(keywords, nobs)
    units = tested[lengths > 0] / lengths[lengths > 0, None]
    residuals = _Residuals(spectrum, 1.0 if whitened else kind.leverage_power, units, whitened)
    if (df := residuals.df) < FEWEST_ROBUST_DF:
        raise NotAvailableError(
            f"cov_type={kind.name!r} is built from residuals, and here they have too few degrees "
            f"of freedom ({df}; it needs {FEWEST_ROBUST_DF}). Use cov_type='nonrobust', or "
            "fewer predictors."
        )
    is_corrected = bool(keywords.get("use_correction", kind.corrected)) and not whitened
    adjustment, correction = None, 1.0
    if kind.name == "CR2" and not whitened:
        total, adjustment = _sum_adjusted(rows, residuals)
    elif keywords.get("groups") is not None:
        total = _sum_clusters(rows, residuals, is_corrected)
    else:
        total, correction = _sum_serially(rows, residuals, lag_weights), (nobs / df) ** is_corrected
    omega, pooled, unmeasured = correction * total.omega[:-1, :-1], residuals.pooled, None
    is_repaired = False
    if total.n_groups and adjustment is None:  # only two ways can give a negative variance
        values, vectors = np.linalg.eigh(omega)
        if is_repaired := bool(values[0] < -1e-10 * values[-1]):
            omega = vectors * np.maximum(values, 0.0) @ vectors.T
    if len(total.exact):
        axes, sizes, _ = np.linalg.svd(total.exact.T, full_matrices=False)
        unmeasured = axes[:, sizes > _FULL_LEVERAGE**0.5]
        omega += pooled * unmeasured @ unmeasured.T
    rss0_variance = max(total.omega[-1, -1], 0.0) * nobs / df
    found = RobustSums(omega, rss0_variance, total.n_groups, pooled, unmeasured, _detail(keywords))
    bias, own_df = np.full((2, len(tested)), np.nan)
    bias[lengths > 0], own_df[lengths > 0] = correction * total.bias, total.df
    if adjustment or whitened:
        kept = adjustment if len(tested) else None
        return replace(found, df=own_df, adjustment=kept, is_whitened=bool(whitened))
    critical = stdtrit(total.n_groups - 1 if total.n_groups else df, 0.975)
    sizes = 2 * stdtr(own_df, -critical * np.sqrt(bias))
    if kind.leverage_power:  # the DF are too rough there for a refusal
        sizes = np.minimum(sizes, _MOST_SIZE)
    found = replace(found, sizes=sizes if len(tested) else None, is_repaired=is_repaired)
    if total.n_groups:
        return found
    # A sum of n squares with normal predictors has n / 2 DF, and more as the leverage rises.
    # studies/coverage_tests.py checks the sizes that this predicts.
    noise = 2 * df / nobs**2 + _lag_noise(lag_weights, nobs)
    mean_bias = correction * (df / nobs) ** (1 - kind.leverage_power)
    return replace(found, bias=mean_bias, units=1 / noise, df_resid=df)


def flipped(
    spectrum: Spectrum, rows: Rows, runs: Callable[[int], Rows], keywords: Mapping[str, Any]
) -> tuple[float, float]:
    """Return the overall test. `runs` gives the rows, labelled in runs of some length."""
    length = run_length(spectrum.nobs, int(keywords.get("maxlags", 0)))
    reach = None if keywords.get("groups") is None else 0
    if length > 1:
        rows, reach = runs(length), 1
    return flip_test(spectrum.principal, rows, reach, spectrum.df_least_squares < FEWEST_ROBUST_DF)
