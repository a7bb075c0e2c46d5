"""The numbers behind each plot, which `figures` draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._checks import whole_number
from .._data import counted
from .._fit.base import Fit
from .._fit.grouped import group_uncertainty
from .._inference.tuning.intervals import Intervals
from .._numeric import Array
from .._postfit.diagnostics import component_frame, importance_in_projection
from .._postfit.hypotheses import coefficient_intervals, standardized, tested
from .._postfit.latent import latent, own_axes, t2_limit
from .._postfit.paths import (
    EDF,
    CriterionPath,
    confidence_set,
    criterion_path,
    group_paths,
    size_label,
    weight_curves,
    weight_sum,
)
from .._postfit.smooth_effects import curve_edf, effect_curve, named_smooth, smooths_by_name
from .._postfit.terms import by_priority, channels, large_factors, line_labels, named_coefficients
from .._tuning.pilot import predictive_prior
from ..exceptions import NotAvailableError, OptionError
from . import figures
from .notes import PLAIN_NAMES, criterion_label

_FIXED = "The tuning is fixed, so there is no curve. Fit without fixed=."
_MOST_DOTS, _MOST_PANELS = 30, 12
_CURVE_POINTS, _EDF_BINS = 80, 20


def _title(fit: Fit) -> str:
    name = fit.variant.name
    return f"{fit.sample.encoder.response_name}: {PLAIN_NAMES.get(name, name)}"


def _criterion_axis(fit: Fit) -> str:
    """Name the criterion, and say what it measures."""
    loss = fit.loss_name
    meanings = {
        "gcv": f"estimated mean {loss} of new rows",
        "loo": f"mean {loss} of each row left out",
        "cv": f"mean {loss} of the held-out rows",
        "reml": "-2 log restricted likelihood",
    }
    meaning = meanings.get(fit.criterion.name, "-2 log-likelihood plus a price on the DF")
    return f"{criterion_label(fit.criterion.name)}: {meaning}"


def _intervals(fit: Fit) -> Intervals | None:
    return fit.intervals() if fit.has_intervals and fit.groups is None else None


def components_figure(fit: Fit) -> Any:
    return figures.draw_components(component_frame(fit), fit.pilot.variance**0.5, _title(fit))


def weights_figure(fit: Fit, ax: Any) -> Any:
    own, theta = fit.objective.support.z, fit.linearized.tuned.theta[None]
    low, high = max(own.min(), 1e-20 * own.max()), own.max()
    spread = (
        np.geomspace(low / 2, high * 2, 400)
        if high > 50 * low
        else np.linspace(low / 2, high * 1.1, 400)
    )
    z = np.union1d(spread, np.clip(own, low, None))
    curve = pd.DataFrame({"z": z, "weight": weight_curves(fit, theta, z)[0]})
    if _intervals(fit) is not None:
        region = np.vstack([region.points for region in fit.uncertainty.regions(fit)])
        band = weight_curves(fit, region, z)
        curve = curve.assign(lower=band.min(axis=0), upper=band.max(axis=0))
    points = pd.DataFrame({"z": own, "weight": weight_curves(fit, theta, own)[0]})
    return figures.draw_weights(
        curve, points[own >= low], fit.variant._ordering.label, _title(fit), ax
    )


def _groups_figure(fit: Fit, ax: Any) -> Any:
    if not (free := group_uncertainty(fit).objective(fit).domain.free):
        raise NotAvailableError(_FIXED)
    ends, names, curves = fit.intervals().params, fit.sample.group_names, {}
    for group, path in zip(free, group_paths(fit), strict=True):
        curves[names[group]] = (
            path.params[:, group],
            path.values,
            fit.tuning_params[group],
            ends[group],
        )
    return figures.draw_group_criteria(curves, _criterion_axis(fit), _title(fit), ax)


def _counts_figure(fit: Fit, path: CriterionPath, has_interval: bool, label: str, ax: Any) -> Any:
    """Draw the criterion against k, with a curve for each setting of the ordering."""
    estimate, labels = fit.tuned.n_components, (size_label(fit), label, _title(fit))
    pieces = confidence_set(fit, by_count=True) if has_interval else None
    has_setting = len(fit.objective.settings) > 1
    settings = path.params[:, 0] if has_setting else np.zeros(len(path.size))
    curves = {}
    for setting in np.unique(settings):
        k, first = np.unique(path.size[settings == setting], return_index=True)
        curves[setting] = k, path.values[settings == setting][first]
    k, values = curves.pop(fit.tuned.setting if has_setting else 0.0)
    near = _near_minimum(k, values, pieces, False)
    others = {f"alpha = {setting:g}": curve for setting, curve in curves.items()}
    own = f"alpha = {fit.tuned.setting:g}, chosen" if has_setting else ""
    return figures.draw_criterion_curve(
        k[near], values[near], estimate, pieces, labels, False, ax, own, others
    )


def _profile_figure(fit: Fit, path: CriterionPath, label: str, ax: Any) -> Any:
    """Draw the least criterion of two parameters against the EDF, which is what they determine."""
    found, order = _intervals(fit), np.argsort(path.values)
    order = order[path.edf[order] <= max(fit.spectrum.rank, fit.edf) + 1e-9]
    reach = max(fit.edf if found is None else found.edf[1], 1.0)
    bins = np.floor(path.edf[order] / reach * _EDF_BINS)
    best = order[np.unique(bins, return_index=True)[1]]
    around = np.pad(path.values[best], 1, constant_values=np.inf)
    best = best[around[1:-1] <= np.maximum(around[:-2], around[2:])]  # a peak is a gap in the grid
    interval = None if found is None else found.edf
    best = best[_near_minimum(path.edf[best], path.values[best], interval, False)]
    labels = f"{EDF}, at the best {' and '.join(fit.tuning_names)} for each", label, _title(fit)
    return figures.draw_criterion_curve(
        path.edf[best], path.values[best], fit.edf, interval, labels, False, ax
    )


def criterion_figure(fit: Fit, shift: float, ax: Any) -> Any:
    """`shift` is the constant by which the criterion differs from the one in the summary."""

    def shifted(also: Array | None = None) -> CriterionPath:
        return (path := criterion_path(fit, also))._replace(values=path.values + shift)

    if fit.groups is not None:
        return _groups_figure(fit, ax)
    path = shifted()
    found = _intervals(fit)
    varying = [i for i, column in enumerate(path.params.T) if len(np.unique(column)) > 1]
    if not varying:
        raise NotAvailableError(_FIXED)
    first = varying[0]
    x = path.params[:, first]
    estimate = fit.linearized.tuned.params[first]
    log = bool(fit.variant._parameters[first].log)
    labels = (fit.tuning_names[first], _criterion_axis(fit), _title(fit))
    if fit.objective.is_step and fit.objective.domain.free:
        return _counts_figure(fit, path, found is not None, labels[1], ax)
    if len(varying) > 1:
        return _profile_figure(fit, path, labels[1], ax)
    interval = None if found is None else found.params[first]
    if interval is not None and fit.objective.domain.free:
        interval = confidence_set(fit, by_count=False)
    near = _near_minimum(x, path.values, interval, log)
    if log and len(fit.objective.settings) == 1:  # the grid is too coarse for a narrow interval
        path = shifted(np.geomspace(x[near[0]], x[near[-1]], _CURVE_POINTS))
        x = path.params[:, first]
        near = _near_minimum(x, path.values, interval, log)
    log = log or (not fit.variant.curve.counts and 0 < 30 * x[near].min() < x[near].max())
    return figures.draw_criterion_curve(
        x[near], path.values[near], estimate, interval, labels, log, ax
    )


def path_figure(fit: Fit, size: Array, slopes: Array, ax: Any) -> Any:
    found = _intervals(fit)
    slopes = slopes * fit.data_spectrum.basis.moments.sd
    own, label, interval = fit.tuned.edf if fit.is_rescaled else fit.edf, size_label(fit), None
    if label != EDF:
        own = float(
            weight_sum(fit.objective.at_setting(fit.tuned.setting), fit.tuned.theta[None])[0]
        )
    if found is not None and label == EDF:
        interval = found.edf
    elif found is not None and fit.variant.curve.selects and fit.objective.domain.free:
        interval = confidence_set(fit, by_count=True)
    order = np.argsort(size, kind="stable")
    size, slopes = size[order], slopes[order]
    # Near least squares the slopes of collinear data would flatten the rest of the picture.
    here = np.abs(standardized(fit).to_numpy()).max()
    near = (np.abs(slopes).max(axis=1) <= 5 * here) | (size <= own)
    near |= near.sum() < 2  # as when the fit is empty
    order = by_priority(fit, np.abs(standardized(fit).to_numpy()))
    names, labels = [fit.sample.encoder.names[j] for j in order], (label, _title(fit))
    return figures.draw_path(size[near], slopes[near][:, order], names, own, interval, labels, ax)


def _is_in_time(fit: Fit) -> bool:
    splits = fit.options.splits or []
    return fit.cov_type == "HAC" or (bool(splits) and all(a.max() < b.min() for a, b in splits))


def _binned(observed: Array, predicted: Array, weights: Array, count: int) -> pd.DataFrame:
    """Return the mean prediction and response, and the size, of bins of about equal size."""
    edges = np.quantile(predicted, np.arange(1, count) / count)
    table = pd.DataFrame({"predicted": predicted, "observed": observed, "size": 1.0})
    sums = table.mul(weights, axis=0).groupby(np.searchsorted(edges, predicted)).sum()
    return sums.div(sums["size"], axis=0).assign(size=sums["size"])


def _calibration_bins(observed: Array, predicted: Array, weights: Array) -> pd.DataFrame:
    return _binned(observed, predicted, weights, int(np.clip(weights.sum() // 25, 3, 10)))


def diagnostics_figure(
    fit: Fit, fitted: Any, resid: Any, influence: pd.DataFrame, is_binary: bool = False
) -> Any:
    fitted, bins = np.asarray(fitted), None
    if is_binary:
        block = fit.sample.block("the diagnostic plots")
        rows = block.y, fitted, block.root_weights**2
        # Gelman and Hill (2007) take the root of the rows for the number of bins.
        bins = _binned(*rows, round(len(fitted) ** 0.5)), _calibration_bins(*rows)
    return figures.draw_diagnostics(
        fitted, np.asarray(resid), influence, _title(fit), bins, _is_in_time(fit)
    )


def validation_figure(
    table: pd.DataFrame, weights: Array, is_binary: bool, curves: Any, name: str
) -> Any:
    observed, predicted = table[["observed", "predicted"]].to_numpy().T
    bins = _calibration_bins(observed, predicted, weights) if is_binary else None
    return figures.draw_validation(table, bins, curves, f"{name}: held-out predictions")


def scores_figure(fit: Fit, new: Any, components: Any, ax: Any) -> Any:
    if np.shape(components) != (2,) or components[0] == components[1]:
        raise OptionError(f"components must be two different numbers, not {components!r}.")
    at = [whole_number(number, "components", 1) - 1 for number in components]
    spectrum, shown = fit.spectrum, max(at) + 1
    trained = (
        None if new is not None and not fit.sample.in_memory else latent(fit, None, shown, 0.05)
    )
    tables = trained, None if new is None else latent(fit, new, shown, 0.05)
    n, df = spectrum.nobs, spectrum.nobs - spectrum.n_unshrunk
    axes, loadings = own_axes(fit, shown), next(x for x in tables if x).loadings.iloc[:, at]
    x_shares = np.sum(loadings.to_numpy() ** 2, 0) * axes.norms[at] ** 2 / np.sum(spectrum.d**2)
    y_shares = (axes.vectors[at] @ spectrum.gamma / spectrum.y_norm) ** 2
    labels = [
        f"{name}: {x:.1%} of the predictors' variance,\n{y:.1%} of the response's"
        for name, x, y in zip(loadings.columns, x_shares, y_shares, strict=True)
    ]
    sd = axes.norms[at] * np.sqrt(n / df / spectrum.basis.moments.sum_weights)
    radii = sd * np.sqrt(t2_limit(n, df, 2, 0.05, new is not None))
    response = trained and pd.Series(fit.sample.block("").y, name=fit.sample.encoder.response_name)
    old, fresh = (found and found.scores.iloc[:, at] for found in tables)
    return figures.draw_scores(old, fresh, response, radii, [*labels, _title(fit)], ax)


def outliers_figure(fit: Fit, new: Any, n_components: int | None, ax: Any) -> Any:
    found = latent(fit, new, n_components, 0.05)
    title = f"{_title(fit)}, {counted(found.scores.shape[1], 'component')}"
    trained = None
    if new is not None and fit.sample.in_memory:
        own = latent(fit, None, found.scores.shape[1], 0.05)
        trained = own.t2, own.q
    limits = found.t2_limit, found.q_limit
    return figures.draw_outliers(found.t2, found.q, trained, limits, title, ax)


def vip_figure(fit: Fit, ax: Any) -> Any:
    vip, (shrunk, axis, _) = importance_in_projection(fit), channels(fit)
    if axis is not None:
        return figures.draw_vip(vip.iloc[shrunk].set_axis(axis), True, _title(fit), ax)
    title = _title(fit) + f", the highest {_MOST_DOTS} of {len(shrunk)}" * (
        len(shrunk) > _MOST_DOTS
    )
    highest = vip.iloc[shrunk].sort_values(ascending=False).iloc[:_MOST_DOTS]
    return figures.draw_vip(highest, False, title, ax)


def slope_band(fit: Fit, validation: Any) -> tuple[Array, str]:
    """Return the ends (2, 1 + p) of the shrunk coefficients' band, and what it is."""
    errors = fit.estimates("conditional").bse if fit.has_errors else fit.coefficients * np.nan
    if validation is None:
        label = "2 standard errors, with the spectra and the tuning held fixed"
        return fit.coefficients + np.outer([-2, 2], errors), label
    own = getattr(validation, "params_se", None)
    if own is None or own.ndim != 1 or not own.index.equals(fit.sample.coefficient_index):
        raise OptionError("validation must be what validate() gave for these results, by folds.")
    # Every fold may choose the same tuning where another sample would not. So the slopes' moves
    # over the tuning's 95% set are added in squares, on each side. Only a move's signal counts,
    # since its noise averages out over samples. Under ridge's prior, with weights w, the signal has
    # the mean w * move, and a variance of about w * (1 - w) * move**2.
    moves, variance = np.zeros((2, 2, len(own)))
    label = "95% band for the median over new calibration sets"
    try:
        changes, spectrum = fit.uncertainty.alternatives(fit), fit.unscaled
        w = np.append(np.ones(spectrum.n_unshrunk), predictive_prior(spectrum).weights(spectrum.d))
        signal = changes * w @ spectrum.coefficient_map.T
        moves = np.max([-signal, signal], axis=1, initial=0.0)
        variance = changes**2 * (w * (1 - w)) @ spectrum.coefficient_map.T**2
    except NotAvailableError:
        label += ", by the jackknife alone"
    # New predictors can only add to the variance that there is when they are held fixed.
    reach = np.fmax(stdtrit(validation.n_folds - 1, 0.975) * own.to_numpy(), 2 * errors)
    # With no components the refits have no spread, so the signal's own error stands in for it.
    missing = 2 * max(1 - fit.edf, 0.0) * np.sqrt(variance.max(axis=0, initial=0.0))
    return fit.coefficients + [[-1], [1]] * (np.hypot(reach, moves) + missing), label


def coefficients_figure(fit: Fit, ax: Any, validation: Any, terms: Any, ratio: str) -> Any:
    encoder, (shrunk, axis, _) = fit.sample.encoder, channels(fit)
    slopes, p = fit.coefficients[-len(encoder.names) :], len(encoder.names)
    sd, titles = fit.data_spectrum.basis.moments.sd, [_title(fit)]
    if axis is not None and terms is None and not ratio:
        ends, label = slope_band(fit, validation)
        ends = ends[:, -p:][:, shrunk]
        width = np.max((ends[1] - ends[0]) * sd[shrunk])
        if fit.edf < 1e-12 and width < 1e-12 * fit.scale**0.5:  # zero, but for round-off
            label = "no band, since the fit keeps no component"
        return figures.draw_coefficient_curve(axis, slopes[shrunk], ends, label, _title(fit), ax)
    table = coefficient_intervals(fit, 0.05).iloc[-p:].set_axis(["lower", "upper"], axis=1)
    table = table.assign(shrunk=slopes, tested=tested(fit, lambda found: found.values()).iloc[-p:])
    if validation is not None:
        table["least"], table["most"] = slope_band(fit, validation)[0][:, -p:]
    shown = by_priority(fit, np.abs(slopes * sd))
    if terms is None and not len(shown):
        raise NotAvailableError("This model has no slopes to draw. See get_random_effects().")
    if terms is not None:
        shown = named_coefficients(encoder, terms) - encoder.has_intercept
        if shown.min() < 0:
            raise OptionError("The intercept is no slope, and is not drawn. Leave it out of terms.")
    elif len(shown) > _MOST_DOTS:
        count, folded = len(shown), sum(map(len, large_factors(encoder).values()))
        shown = shown[: min(count - folded or count, _MOST_DOTS)]
        if len(shown) == count - folded:
            titles.append(f"without the {folded} dummies of large factors")
        else:
            titles.append(f"the largest {len(shown)} of {count}: selection overstates them")
    with np.errstate(over="ignore"):
        table = np.exp(table) if ratio else table
    label = f"{ratio or 'coefficient'} per unit"
    if terms is None and ratio:
        shown = np.sort(shown)  # sizes per unit cannot be compared
    elif terms is None:
        table, label = table.mul(sd, axis=0), "coefficient per standard deviation"
    table = table.iloc[shown].rename(line_labels(encoder))
    return figures.draw_coefficient_dots(table, label, bool(ratio), titles, ax)


def smooth_figure(fit: Fit, terms: Any, resid: Array | None, ratio: str) -> Any:
    smooths = smooths_by_name(fit)
    title = _title(fit)
    if terms is None:
        most = sorted(smooths, key=lambda name: -curve_edf(fit, smooths[name]))[:_MOST_PANELS]
        terms = [name for name in smooths if name in most]
        title += f", the {len(terms)} most curved of {len(smooths)}" * (len(terms) < len(smooths))
    panels = {}
    for term in np.ravel(terms):
        smooth = named_smooth(fit, term)
        curve, points = effect_curve(fit, smooth), None
        if resid is not None and not ratio:
            observed = fit.sample.block("partial residuals").X[:, smooth.linear]
            points = observed, np.interp(observed, curve.index, curve["effect"]) + resid
        panels[smooth.name[2:-1]] = np.exp(curve) if ratio else curve, points
    if not panels:
        raise OptionError("terms is empty. Name a smooth, or leave it out.")
    scale = "" if fit.loss_name == "squared error" else " on the link's scale"
    label = f"{ratio} to the average" if ratio else f"effect{scale}"
    return figures.draw_smooths(panels, f"{label},\nwith 95% band", title, bool(ratio))


def _near_minimum(x: Array, values: Array, pieces: Array | None, log: bool) -> Array:
    """Choose the points (sorted by x) that show the minimum and the whole set, with a margin."""
    shown = np.flatnonzero(np.isfinite(x) & ((x > 0) | (not log)))
    ends = np.append([] if pieces is None else pieces, x[shown][values[shown].argmin()])
    low, high, margin = ends.min(), ends.max(), 1
    if log:  # an open piece is shown for three decades
        closed = np.clip(ends[(ends > 0) & (ends < np.inf)], *x[shown[[0, -1]]])
        low, high = max(low / 2.5, closed.min() / 1e3), min(high * 2.5, closed.max() * 1e3)
    first, last = np.searchsorted(x[shown], low), np.searchsorted(x[shown], high, "right")
    if not log:
        margin = max((last - first) // 2, 8)
    return shown[max(first - margin, 0) : last + margin]
