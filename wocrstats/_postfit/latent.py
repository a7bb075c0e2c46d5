"""The fit's own components, and how far each row lies within them (T2) and from them (Q)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, chdtri, fdtri

from .._checks import level, whole_number
from .._data.blocks import Block
from .._decompose.scaling import Scaling
from .._decompose.svd import decompose
from .._fit.base import Fit
from .._inference.overall import chi_square_mixture_tail
from .._numeric import Array, spans
from .._sample.sample import as_index
from .._tuning.orderings import DEFAULT_KRYLOV_LENGTH
from ..exceptions import NotAvailableError, OptionError
from .diagnostics import component_index

_HELD_OUT, _FOLDS = 200, 30  # enough rows to put their variance within 10%, and few enough refits


@dataclass(frozen=True, eq=False)
class LatentResults:
    """The scores of n rows on k components of the scaled predictors.

    Attributes
    ----------
    scores : DataFrame of shape (n, k)
    loadings : DataFrame of shape (p, k)
        Scores times loadings rebuild the scaled predictors, but for the residuals of `q`.
    t2 : Series of shape (n,)
        Hotelling's statistic: the sum of a row's squared scores, each over its variance.
    q : Series of shape (n,)
        The squared length of what the components leave of a scaled row. It is infinite for a new
        row that departs from a standardised column that was constant.
    t2_limit, q_limit : float
        What a share `alpha` of normal rows would exceed. New rows have wider limits than the
        training rows. NaN where there is none, as when the components leave nothing over.
    """

    scores: pd.DataFrame
    loadings: pd.DataFrame
    t2: pd.Series
    q: pd.Series
    t2_limit: float
    q_limit: float


class Axes(NamedTuple):
    """The k components in the fit's own order, on the spectrum's m coordinates."""

    vectors: Array  # (k, m) orthonormal
    norms: Array  # (k,) of the training rows' scores
    weights: Array  # (k,)
    df: Array  # (k,)
    names: pd.Index


def own_axes(fit: Fit, count: int = 0) -> Axes:
    """Return the components that the fit had to choose among, and at least `count` of them."""
    spectrum, tuned, ordering = fit.spectrum, fit.tuned, fit.variant._ordering
    limit = None if ordering.singular_components else DEFAULT_KRYLOV_LENGTH
    limit = limit and max(limit, tuned.n_components, count)
    parts = ordering.components(spectrum.d, spectrum.observed, limit, tuned.setting)
    if parts.path is None or parts.cost is None:
        assert parts.directions is not None
        at = parts.directions[0]
        each = spectrum.d[at], tuned.filters[at], tuned.component_df[at]
        return Axes(np.eye(spectrum.rank)[at], *each, component_index(fit)[at])
    real = parts.path.vectors[0].any(axis=1)
    vectors, gamma = parts.path.vectors[0, real], parts.path.gamma[0]
    # As in NIPALS, each score is the deflated predictors times a weight vector of length 1.
    norms = np.abs(np.sum(vectors * spectrum.d * parts.path.predictor_weights(spectrum.d)[real], 1))
    weights = np.clip(vectors @ (tuned.filters * gamma) / (vectors @ gamma), 0.0, 1.0)
    weights[tuned.n_components :] = 0.0
    prefix = "PLS" if ordering.setting is None else "CR"
    names = pd.Index([f"{prefix}{j}" for j in range(1, len(vectors) + 1)])
    return Axes(vectors, norms, weights, weights * parts.cost[0, real], names)


def extracted_frame(fit: Fit) -> pd.DataFrame:
    """Describe each component that PLS or continuum regression extracted."""
    axes, spectrum = own_axes(fit), fit.spectrum
    columns = {
        "weight": axes.weights,
        "df": axes.df,
        "x_share": axes.vectors**2 @ spectrum.d**2 / np.sum(spectrum.d**2),
        "y_share": (axes.vectors @ spectrum.gamma / spectrum.y_norm) ** 2,
    }
    return pd.DataFrame(columns, axes.names)


def latent(fit: Fit, new: Any, n_components: int | None, alpha: float) -> LatentResults:
    spectrum, sample, alpha = fit.spectrum, fit.sample, level(alpha)
    if spectrum.basis.scaling.axis is not None:
        raise NotAvailableError(
            "Smooth slopes have components of the smoothed spectra, on which an outlier can hide. "
            "For scores and outliers, fit without penalty_factor='smooth'."
        )
    asked = 0 if n_components is None else whole_number(n_components, "n_components", 1)
    axes = own_axes(fit, asked)
    count = asked or max(int(np.sum(axes.weights >= 0.5)), 1)
    if count > len(axes.names):
        raise OptionError(f"{count} components were asked for, but {len(axes.names)} exist here.")
    vectors, norms, names = axes.vectors[:count], axes.norms[:count], axes.names[:count]
    if new is None:
        X, index = sample.block("the training rows' scores").X, sample.index
    else:
        X, index = sample.encoder.transform(new)

    # The scaled predictors are U @ spread.T. `root` (m, m) has the same cross-products as spread.
    spread = spectrum.loadings * spectrum.d
    root = np.diag(spectrum.d) if spectrum.rotation is None else np.linalg.qr(spread)[1].T
    leftover = root - vectors.T @ (vectors @ root) if count < spectrum.rank else 0 * root
    coordinates = spectrum.scores(X)[:, spectrum.n_unshrunk :]
    unit_scores = coordinates @ vectors.T
    n, df = spectrum.nobs, spectrum.nobs - spectrum.n_unshrunk
    precision = spectrum.basis.moments.sum_weights * df / n  # of a row's unit score
    q = np.sum((coordinates @ leftover) ** 2, axis=1)
    if new is not None:
        # A column that was constant has no SD, so on that scale any departure is infinite.
        beyond = np.sum(spectrum.basis.moments.departures(X) ** 2, axis=1)
        q += spectrum.basis.outside(X)
        q += np.where(beyond > 0, np.inf, 0.0) if sample.recipe.scaling.standardize else beyond
    variances = np.linalg.svd(leftover, compute_uv=False) ** 2 / precision
    if not variances.any() or df - count < 2:
        limit = np.nan
    elif new is None:
        limit = _training_q_limit(variances, df, alpha) * df / n
    elif spectrum.is_crowded:
        held_out = _held_out_q(fit, spread, count) * (2 * n - df) / n * df / precision
        shape = 2 * held_out.mean() ** 2 / held_out.var(ddof=1)  # Box's scaled chi-square
        limit = held_out.mean() * chdtri(shape, alpha) / shape
    else:
        limit = _new_q_limit(variances, len(spread), n, df, count, alpha)
    return LatentResults(
        pd.DataFrame(unit_scores * norms, index, names),
        pd.DataFrame(spread @ vectors.T / norms, as_index(sample.encoder.names), names),
        pd.Series(precision * np.sum(unit_scores**2, axis=1), index, name="t2"),
        pd.Series(q, index, name="q"),
        t2_limit(n, df, count, alpha, new is not None),
        float(limit),
    )


def t2_limit(n: int, df: int, k: int, alpha: float, is_new: bool) -> float:
    """A training row's T2 has a beta law, and a new row's an F."""
    if is_new:
        return float(k * df * (2 * n - df) / (n * (df - k + 1)) * fdtri(k, df - k + 1, 1 - alpha))
    return float(df**2 / n * betaincinv(k / 2, (df - k) / 2, 1 - alpha)) if df > k else np.nan


def _training_q_limit(variances: Array, df: int, alpha: float) -> float:
    """Invert the exact law: given the components, a normal row's scores lie evenly on a sphere."""
    from scipy.optimize import brentq

    z = variances[variances > 1e-14 * variances[0]] / variances[0]
    counts = np.append(np.ones(len(z)), df - len(z))

    def excess(share: float) -> float:
        return chi_square_mixture_tail(np.append(z - share, -share), counts) - alpha

    return float(brentq(excess, 0, 1, xtol=1e-14, rtol=1e-8) * variances[0] * df)


def _held_out_q(fit: Fit, spread: Array, count: int) -> Array:
    """Return the Q of rows that had no part in finding the components.

    The rows are turned at random, which keeps their cross-products and the law of normal ones.
    """
    spectrum, ordering, rng = fit.spectrum, fit.variant._ordering, np.random.default_rng(0)
    df, spread = spectrum.nobs - spectrum.n_unshrunk, spread[spread.any(axis=1)]
    size, scaling = -(-df // _FOLDS), Scaling(has_intercept=False, standardize=False)
    found: list[float] = []
    while len(found) < _HELD_OUT:
        turn = np.linalg.qr(rng.standard_normal((df, min(spectrum.rank + 1, df))))[0]
        X = turn[:, : spectrum.rank] @ spread.T
        y = turn @ np.append(spectrum.gamma, np.sqrt(spectrum.rss0))[: turn.shape[1]]
        for test in islice(spans(df, size), -(-(_HELD_OUT - len(found)) // size)):
            train, scale = np.delete(X, test, axis=0), 1.0
            if fit.sample.recipe.scaling.standardize:
                scale = np.sqrt(np.mean(X**2, axis=0) / np.mean(train**2, axis=0))
            own = decompose(Block(train * scale, np.delete(y, test)), scaling)[0]
            parts = ordering.components(own.d, own.observed, count, fit.tuned.setting)
            vectors = (
                np.eye(own.rank)[parts.directions] if parts.path is None else parts.path.vectors
            )
            rebuilt = own.scores(X[test] * scale) @ vectors[0].T @ vectors[0] * own.d
            found += np.sum((X[test] * scale - rebuilt @ own.directions.T) ** 2, axis=1).tolist()
    return np.array(found)


def _new_q_limit(variances: Array, p: int, n: int, df: int, k: int, alpha: float) -> float:
    """Match three moments of sum(variances * chi2(1)) with a shifted chi-square."""
    first, second, third = (np.sum((variances / variances[0]) ** power) for power in (1, 2, 3))
    # The noise of a sample covariance inflates the higher sums.
    noise = first / (df - k)
    third -= 3 * second * noise - 2 * first * noise**2
    second = max(second - first * noise, first**2 / p)
    third = np.clip(third, second**2 / first, second**1.5)
    shape = second**3 / third**2
    quantile = variances[0] * (first + (chdtri(shape, alpha) - shape) * third / second)
    # The residuals are those of a regression on k scores, which fits its own rows too well.
    return float(quantile * df / (df - k) * (1 + (n - df + k) / (df - k - 1)))
