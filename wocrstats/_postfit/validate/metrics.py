"""Measures of prediction, each with the rows' influences, from which its interval follows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtrit, xlogy

from ..._numeric import EPS, TINY, Array, is_constant

_POOLING = 0.02  # the most that the refits' levels may change a pooled AUC or correlation by
_LEAST_RANKED = 0.9  # a row's own trials tie, which then takes up to a tenth off the AUC less 0.5


class Scored(NamedTuple):
    """Observed and predicted values to be scored. Repeated folds give a row several entries."""

    observed: Array  # (k,)
    predicted: Array
    weights: Array
    covered: Array | None = None  # by the 95% interval for a new observation
    fold: Array | None = None
    handicap: float = 0.0  # the refits' mean squared error on all the rows, less the whole fit's
    refits: Array | None = None  # (folds, 2) the mean and SD of each one's means or log odds
    details: Array | None = None  # (k, c) the rest of the outcome, such as whether it is censored


class Metric(NamedTuple):
    """A measure of prediction, with a normal interval on the scale of `center`.

    `back` takes that scale to the one that is reported.
    """

    center: float
    influence: Array  # (k,) they sum to 0, and their squares to the variance
    back: Callable[[Any], Any] = np.positive
    level: Array | None = None  # (k,) the influences on the mean response, in its SDs: see `_ratio`
    correction: float = 0.0  # the interval also spans that about center + correction
    note: str = ""  # why the value is absent, or is not found in the usual way

    @property
    def value(self) -> float:
        return float(self.back(self.center))

    def interval(self, clusters: Array, inflation: float) -> Array:
        """Return the 95% interval, for independent clusters (k,) and a factor on the variance."""
        sums = np.bincount(clusters, self.influence)
        count = np.count_nonzero(np.bincount(clusters))
        if count < 2 or not np.isfinite(self.center + sums.sum()) or not sums.any():
            return np.full(2, np.nan)
        variance = sums @ sums * count / (count - 1)
        if self.level is not None:
            of_mean = np.sum(np.bincount(clusters, self.level) ** 2) * count / (count - 1)
            variance += 2 * np.maximum(of_mean, self.level @ self.level) ** 2
        reach = stdtrit(count - 1, 0.975) * np.sqrt(inflation * variance)
        ends = np.sort([0.0, self.correction]) + [-reach, reach]
        return np.sort(self.back(self.center + ends))


Metrics = dict[str, Metric]
_UNLIKE = (
    "The refits differ too much to pool their predictions, as with few rows or a weak signal. "
    "So the AUC is that within folds, and the calibration is n/a."
)


def _mean(values: Array, weights: Array) -> Metric:
    shares = weights / weights.sum()
    mean = float(shares @ values)
    mean *= abs(mean) > 1e-11 * (shares @ np.abs(values))  # round-off, as in a fit's own bias
    return Metric(mean, shares * (values - mean))


def _log_mean(values: Array, weights: Array) -> Metric:
    mean, influence, *_ = _mean(values, weights)
    return Metric(np.log(mean), influence / (mean + TINY), np.exp)


def as_share(found: Metric) -> Metric:
    share = float(np.clip(round(found.center, 14), 0.0, 1.0))  # 0 and 1 have no interval
    influence = found.influence * (np.abs(found.influence).sum() > 1e-14)  # nor have ties alone
    influence = influence / (share * (1 - share) + TINY)
    return found._replace(center=logit(share), influence=influence, back=expit)


def _ratio(top: Metric, bottom: Metric, level: Array, back: Any, correction: float) -> Metric:
    """Compare the error with the total, whose log is off by chi2(1) times its mean's variance.

    On noise the two influences cancel, and that term's variance is what is left.
    """
    return Metric(
        top.center - bottom.center, top.influence - bottom.influence, back, level, correction
    )


def absent(rows: Scored, why: str) -> Metric:
    return Metric(np.nan, np.zeros(len(rows.observed)), note=why)


def _pearson(x: Array, y: Array, weights: Array) -> Metric:
    """Return the correlation on Fisher's scale."""
    shares = weights / weights.sum()
    x, y = ((x - shares @ x) / np.sqrt(shares @ (x - shares @ x) ** 2) for x in (x, y))
    r = float(np.clip(shares @ (x * y), -1 + EPS, 1 - EPS))
    return Metric(np.arctanh(r), shares * (x * y - r * (x**2 + y**2) / 2) / (1 - r**2), np.tanh)


def _correlation(rows: Scored) -> Metric:
    """A refit's level falls as its held-out responses rise, which biases a pooled one downwards."""
    levels = 0.0 if rows.refits is None else rows.refits[rows.fold, 0]
    varies = np.ptp(rows.predicted - levels) > 1e-9 * np.abs(rows.predicted).max()
    if is_constant(rows.observed) or not varies:
        return absent(
            rows, "The correlation is n/a, since the predictions or the responses do not vary."
        )
    pooled, levelled = (
        _pearson(x, rows.observed, rows.weights) for x in (rows.predicted, rows.predicted - levels)
    )
    note = "The correlation is of each prediction less its refit's mean, since those means differ."
    return (
        pooled if abs(pooled.value - levelled.value) <= _POOLING else levelled._replace(note=note)
    )


def least_squares_metrics(rows: Scored) -> Metrics:
    errors, weights = rows.predicted - rows.observed, rows.weights
    squared = _log_mean(errors**2, weights)
    mean = _mean(rows.observed, weights)
    total = _log_mean((rows.observed - mean.center) ** 2, weights)
    level = mean.influence / (total.value + TINY) ** 0.5
    # Burman's (1989) correction for the refits' fewer rows. A ratio's narrow interval needs it.
    gain = float(np.log1p(max(rows.handicap, 0.0) / (squared.value + TINY)))
    found = {
        "rmse": squared._replace(back=lambda x: np.exp(x / 2)),
        "r2": _ratio(squared, total, level, lambda x: -np.expm1(x), -gain),
        "mae": _log_mean(np.abs(errors), weights),
        "bias": _mean(errors, weights),
        "rpd": _ratio(total, squared, level, lambda x: np.exp(x / 2), gain),
        "coverage": absent(rows, "The coverage is n/a, since these rows have no intervals."),
    }
    found["correlation"] = _correlation(rows)
    if rows.covered is not None:
        found["coverage"] = as_share(_mean(rows.covered, np.ones(len(errors))))
    if is_constant(rows.observed):
        found["r2"] = found["rpd"] = absent(
            rows, "R-squared and RPD are n/a, since the response does not vary."
        )
    return found


def _auc(y: Array, predicted: Array, weights: Array) -> Metric:
    """The influences are the placements of DeLong, DeLong and Clarke-Pearson (1988)."""
    events, others = (x / x.sum() for x in (weights * y, weights * (1 - y)))
    rank = np.unique(predicted, return_inverse=True)[1]
    at_events, at_others = np.bincount(rank, events), np.bincount(rank, others)
    above = (1 - np.cumsum(at_events) + at_events / 2)[rank]
    below = (np.cumsum(at_others) - at_others / 2)[rank]
    value = float(events @ below)
    return Metric(value, events * (below - value) + others * (above - value))


def _between_rows(y: Array, weights: Array) -> float:
    """Return the share of the pairs of an event and a non-event that lie in different rows."""
    return float(1 - (weights * y) @ (weights * (1 - y)) / (weights @ y) / (weights @ (1 - y)))


def _auc_within_folds(rows: Scored) -> Metric:
    """Average the folds' own AUCs (Forman and Scholz 2010; Airola and others 2011)."""
    fold = np.zeros(len(rows.observed)) if rows.fold is None else rows.fold
    order, influence = np.argsort(fold, kind="stable"), np.zeros(len(fold))
    folds = np.split(order, np.flatnonzero(np.diff(fold[order])) + 1)
    folds = [at for at in folds if len(at) > 1 and 0 < rows.observed[at].mean() < 1]
    if not folds:
        return absent(rows, "The AUC within folds is n/a, since no fold has two outcomes to rank.")
    ranked = np.mean([_between_rows(rows.observed[at], rows.weights[at]) for at in folds])
    if ranked < _LEAST_RANKED * _between_rows(rows.observed, rows.weights):
        return absent(rows, "The AUC within folds is n/a: too few rows of counts. Use fewer folds.")
    each = [_auc(rows.observed[at], rows.predicted[at], rows.weights[at]) for at in folds]
    mean = float(np.mean([own.center for own in each]))
    for at, own in zip(folds, each, strict=True):
        # A fold's influences sum to 0, so its rows also share its distance from the mean.
        # The rarer outcome takes the larger part, as it does of an AUC's variance.
        y, weights = rows.observed[at], rows.weights[at]
        rate = weights @ y / weights.sum()
        shares = weights * (y * (1 - rate) / rate + (1 - y) * rate / (1 - rate)) / weights.sum()
        influence[at] = own.influence + shares * (own.center - mean)
    return Metric(mean, influence / len(folds))


def _calibration(rows: Scored, log_odds: Array) -> tuple[Metric, Metric]:
    """Return the intercept and slope of a logistic fit on the predicted log odds, if it exists."""
    if np.ptp(log_odds) <= 1e-8:
        return (absent(rows, "The calibration is n/a, since the predictions do not vary."),) * 2
    design, line = np.column_stack([np.ones(len(log_odds)), log_odds]), np.zeros(2)
    for _ in range(30):
        mean = expit(design @ line)
        information = design.T * (rows.weights * mean * (1 - mean)) @ design
        parts = design * (rows.weights * (rows.observed - mean))[:, None]
        if not np.linalg.cond(information) < 1e14:
            break
        influence = parts @ np.linalg.inv(information)
        line += (step := influence.sum(axis=0))
        if np.abs(design @ step).max() < 1e-8:
            return Metric(line[0], influence[:, 0]), Metric(line[1], influence[:, 1])
    return (
        absent(rows, "The calibration is n/a, since the predictions separate the outcomes."),
    ) * 2


def log_odds_of(risk: Array) -> Array:
    return logit(np.clip(risk, EPS, 1 - EPS))


def _can_pool(rows: Scored) -> bool:
    """Tell whether one refit's predictions can be compared with another's.

    A refit is lower for each event that it lacks (Parker, Günter and Bedo 2007), and stronger for
    each contrary row that it lacks. Both bias a pooled AUC and slope downwards. The limits are
    checked by `studies/validation_study.py pooling`.
    """
    if rows.refits is None or rows.fold is None or len(rows.refits) < 2:
        return True
    (level, sd), log_odds = rows.refits.T, log_odds_of(rows.predicted)
    weakest, strongest = np.quantile(sd, [0.05, 0.95])
    pooled, levelled = (
        _auc(rows.observed, x, rows.weights).center for x in (log_odds, log_odds - level[rows.fold])
    )
    return bool(1e-8 < strongest < 2 * weakest and abs(pooled - levelled) <= _POOLING)


def binary_metrics(rows: Scored) -> Metrics:
    """A proportion stands for its trials, which are its weight."""
    y, weights, risk = rows.observed, rows.weights, np.clip(rows.predicted, EPS, 1 - EPS)
    within = as_share(_auc_within_folds(rows))
    if not 0 < y.mean() < 1:
        why = "The AUC and the calibration are n/a, since only one outcome occurs."
        auc = within = intercept = slope = absent(rows, why)
    elif _can_pool(rows):
        auc = as_share(_auc(y, rows.predicted, weights))
        intercept, slope = _calibration(rows, log_odds_of(rows.predicted))
    else:
        auc = within
        intercept = slope = absent(rows, _UNLIKE)
    return {
        "auc": auc,
        "auc_within_folds": within,
        "brier": _log_mean(y * (1 - risk) ** 2 + (1 - y) * risk**2, weights),
        "log_loss": _log_mean(-xlogy(y, risk) - xlogy(1 - y, 1 - risk), weights),
        "calibration_slope": slope,
        "calibration_intercept": intercept,
        "bias": _mean(risk - y, weights),
    }


def deviance_metrics(family: Any, rows: Scored) -> Metrics:
    return {
        "deviance": _log_mean(family.resid_dev(rows.observed, rows.predicted) ** 2, rows.weights),
        "bias": _mean(rows.predicted - rows.observed, rows.weights),
    }
