"""The plots of the components and the tuning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._fit.base import Fit
from .._fit.grouped import group_uncertainty
from .._inference.tuning.intervals import Intervals
from .._numeric import Array
from .._postfit.diagnostics import component_frame
from .._postfit.hypotheses import standardized
from .._postfit.paths import (
    EDF,
    CriterionPath,
    confidence_set,
    criterion_path,
    group_paths,
    size_label,
    slope_path,
    weight_curves,
    weight_sum,
)
from .._postfit.terms import by_priority
from ..exceptions import NotAvailableError
from .figures import (
    ACCENT,
    MAIN,
    MOST_LABELS,
    QUIET,
    finish,
    for_plot,
    label_x,
    panel,
    pyplot,
    short,
    subplots,
    title_of,
)
from .notes import criterion_label

_FIXED = "The tuning is fixed, so there is no curve. Fit without fixed=."
_CURVE_POINTS, _EDF_BINS = 80, 20


def _intervals(fit: Fit) -> Intervals | None:
    return fit.intervals() if fit.has_intervals and fit.groups is None else None


def _spans_decades(values: Array) -> bool:
    positive = values[np.isfinite(values) & (values > 0)]
    return len(positive) > 0 and positive.max() > 100 * positive.min()


def _mark_interval(ax: Any, estimate: float, interval: Array | None) -> None:
    """Shade each piece of a confidence set and mark an estimate. Either may run off the axis."""
    left, right = ax.get_xlim()
    for i, piece in enumerate(np.reshape([] if interval is None else interval, (-1, 2))):
        style = {"color": MAIN, "alpha": 0.15, "linewidth": 0}
        ax.axvspan(*np.clip(piece, left, right), label=None if i else "95% confidence", **style)
    label = "estimate" if left <= estimate <= right else f"estimate ({estimate:.3g}, off the axis)"
    ax.axvline(
        np.clip(estimate, left, right), color=ACCENT, linestyle="--", label=label, clip_on=False
    )
    ax.set_xlim(left, right)


def _legend_beside(ax: Any, lines: Sequence[Any], names: Sequence[object]) -> None:
    # Given directly, a label that begins with an underscore is not hidden.
    marks, labels = ax.get_legend_handles_labels()
    shown = [" " + short(name) for name in names]
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    ax.legend([*lines, *marks], [*shown, *labels], fontsize="x-small", **place)


def components_figure(fit: Fit) -> Any:
    table, noise_sd = component_frame(fit), fit.pilot.variance**0.5
    figure, axes = subplots(3, size=(6.4, 6.4), sharex=True)
    at, size = np.arange(1, len(table) + 1), 5 if len(table) < 40 else 3
    for ax, column, label in (axes[0], "d", "singular value d"), (axes[1], "gamma", r"$|\gamma|$"):
        values = table[column].abs().to_numpy()
        ax.plot(at, values, "o", color=MAIN, markersize=size)
        if _spans_decades(values):
            ax.set_yscale("log")
        else:
            ax.vlines(at, 0, values, color=MAIN, linewidth=0.8)
        ax.set_ylabel(label)
    axes[1].axhline(2 * noise_sd, color=ACCENT, linestyle="--", linewidth=1, label="2 noise SDs")
    axes[1].legend(fontsize="small")
    if table["weight_lower"].notna().any():
        ends = table["weight_lower"], table["weight_upper"]
        axes[2].vlines(at, *ends, color=QUIET, linewidth=1, label="95% interval")
        axes[2].legend(fontsize="small")
    axes[2].plot(at, table["weight"], "o", color=MAIN, markersize=size)
    # The weights set the scale, and an interval that is far wider runs off it.
    low, high = min(table["weight"].min(), 0.0), max(table["weight"].max(), 1.0)
    reach = np.clip(axes[2].dataLim.intervaly, 1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low)
    pad = 0.05 * (high - low)
    axes[2].set_ylim(min(reach[0], low) - pad, max(reach[1], high) + pad)
    axes[2].set(xlabel="component, in order of d", ylabel="weight")
    axes[2].xaxis.get_major_locator().set_params(integer=True)
    axes[0].set_title(for_plot(title_of(fit)))
    return figure


def weights_figure(fit: Fit, ax: Any) -> Any:
    own, theta = fit.objective.support.z, fit.linearized.tuned.theta[None]
    low, high = max(own.min(), 1e-20 * own.max()), own.max()
    if high > 50 * low:
        spread = np.geomspace(low / 2, high * 2, 400)
    else:
        spread = np.linspace(low / 2, high * 1.1, 400)
    z, shown = np.union1d(spread, np.clip(own, low, None)), own >= low
    curve, points = weight_curves(fit, theta, z)[0], weight_curves(fit, theta, own)[0]
    ends = None
    if _intervals(fit) is not None:
        region = np.vstack([region.points for region in fit.uncertainty.regions(fit)])
        band = weight_curves(fit, region, z)
        ends = band.min(axis=0), band.max(axis=0)
    ax = panel(ax)
    if ends is not None:
        ax.fill_between(z, *ends, color=MAIN, alpha=0.18, linewidth=0, label="95% band")
    ax.plot(z, curve, color=MAIN, label="fitted curve")
    ax.plot(own[shown], points[shown], "o", color=ACCENT, markersize=4, label="components")
    if _spans_decades(z):
        ax.set_xscale("log")
    label = for_plot(fit.variant._ordering.label)
    return finish(ax, title_of(fit), xlabel=label, ylabel="weight", ylim=(-0.03, 1.03))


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


def _draw_criterion(
    fit: Fit,
    x: Array,
    values: Array,
    estimate: float,
    interval: Array | None,
    xlabel: str,
    log: bool,
    ax: Any,
    name: str = "",
    others: Mapping[str, tuple[Array, Array]] | None = None,
) -> Any:
    """Draw a criterion along one parameter, and behind it any `others`, at other settings."""
    ax = panel(ax)
    marker = "o" if len(x) < 45 else None
    ax.plot(x, values, color=MAIN, marker=marker, markersize=3, label=name or None, zorder=3)
    if log:
        ax.set_xscale("log")
    # The worst fits can be so bad that they would flatten the minimum.
    ends = np.reshape([] if interval is None else interval, (-1, 2, 1))
    inside = np.any((ends[:, 0] <= x) & (x <= ends[:, 1]), axis=0)
    least = values.min()
    usual = max(np.quantile(values, 0.75), (least + values[inside].max(initial=least)) / 2)
    if values.max() - least > 5 * (usual - least) > 0:
        ax.set_ylim(least - 0.15 * (usual - least), least + 3 * (usual - least))
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for i, (label, curve) in enumerate((others or {}).items()):
        color = pyplot().get_cmap("copper")(i / len(others or {}))
        ax.plot(*curve, color=color, linewidth=0.8, alpha=0.8, label=label)
    ax.ticklabel_format(axis="y", useOffset=False)
    label_x(ax, x)
    _mark_interval(ax, estimate, interval)
    ax.set(xlabel=for_plot(xlabel), ylabel=_criterion_axis(fit), title=for_plot(title_of(fit)))
    if others:
        _legend_beside(ax, [], [])
    else:
        ax.legend(fontsize="small")
    return ax.figure


def _groups_figure(fit: Fit, ax: Any) -> Any:
    """Draw the criterion along each group's penalty, and the penalty's interval as a bar."""
    if not (free := group_uncertainty(fit).objective(fit).domain.free):
        raise NotAvailableError(_FIXED)
    intervals, curves = fit.intervals().params, []
    for j, path in zip(free, group_paths(fit), strict=True):
        curves.append((path.params[:, j], path.values, fit.tuning_params[j], intervals[j]))
    ax, least = panel(ax), min(values.min() for _, values, _, _ in curves)
    inside = [np.interp(np.clip(ends, x[0], x[-1]), x, y) for x, y, _, ends in curves]
    top = 3 * np.max(np.subtract(inside, least)) or max(np.ptp(y) for _, y, _, _ in curves)
    lines, seen = [], []
    for place, (x, values, estimate, ends) in enumerate(curves, 1):
        shown = (x > 0) & np.isfinite(x)
        x, excess, level = x[shown], values[shown] - least, -0.3 * top * place / (len(curves) + 1)
        lines += ax.plot(x, excess, linewidth=1.3)
        ax.plot(np.clip(ends, x[0], x[-1]), [level] * 2, color=lines[-1].get_color(), linewidth=3)
        marker = "<o>"[int(estimate >= x[0]) + int(estimate > x[-1])]  # an arrow if off the axis
        ax.plot(np.clip(estimate, x[0], x[-1]), level, marker, color="black", markersize=4)
        seen += [*x[excess <= top], *np.clip(ends, x[0], x[-1])]
    ax.set(xscale="log", xlim=(min(seen) / 2, max(seen) * 2), ylim=(-0.3 * top, top or 1.0))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.set(xlabel="lambda; the bars are 95% intervals", title=for_plot(title_of(fit)))
    ax.set_ylabel(f"{_criterion_axis(fit)},\nabove its minimum")
    label_x(ax, x)
    _legend_beside(ax, lines[:MOST_LABELS], [fit.sample.group_names[j] for j in free[:MOST_LABELS]])
    return ax.figure


def _counts_figure(fit: Fit, path: CriterionPath, ax: Any) -> Any:
    """Draw the criterion against k, with a curve for each setting of the ordering."""
    estimate, label = fit.tuned.n_components, size_label(fit)
    pieces = None if _intervals(fit) is None else confidence_set(fit, by_count=True)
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
    return _draw_criterion(
        fit, k[near], values[near], estimate, pieces, label, False, ax, own, others
    )


def _profile_figure(fit: Fit, path: CriterionPath, ax: Any) -> Any:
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
    label = f"{EDF}, at the best {' and '.join(fit.tuning_names)} for each"
    return _draw_criterion(
        fit, path.edf[best], path.values[best], fit.edf, interval, label, False, ax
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
    estimate, label = fit.linearized.tuned.params[first], fit.tuning_names[first]
    log = bool(fit.variant._parameters[first].log)
    if fit.objective.is_step and fit.objective.domain.free:
        return _counts_figure(fit, path, ax)
    if len(varying) > 1:
        return _profile_figure(fit, path, ax)
    interval = None if found is None else found.params[first]
    if interval is not None and fit.objective.domain.free:
        interval = confidence_set(fit, by_count=False)
    near = _near_minimum(x, path.values, interval, log)
    if log and len(fit.objective.settings) == 1:  # the grid is too coarse for a narrow interval
        path = shifted(np.geomspace(x[near[0]], x[near[-1]], _CURVE_POINTS))
        x = path.params[:, first]
        near = _near_minimum(x, path.values, interval, log)
    log = log or (not fit.variant.curve.counts and 0 < 30 * x[near].min() < x[near].max())
    return _draw_criterion(fit, x[near], path.values[near], estimate, interval, label, log, ax)


def path_figure(fit: Fit, ax: Any) -> Any:
    """Draw the slopes along the path, naming the first few."""
    size, slopes = slope_path(fit)
    found = _intervals(fit)
    slopes = slopes * fit.data_spectrum.basis.moments.sd
    own, label, interval = fit.tuned.edf if fit.is_rescaled else fit.edf, size_label(fit), None
    if label != EDF:
        objective = fit.objective.at_setting(fit.tuned.setting)
        own = float(weight_sum(objective, fit.tuned.theta[None])[0])
    if found is not None and label == EDF:
        interval = found.edf
    elif found is not None and fit.variant.curve.selects and fit.objective.domain.free:
        interval = confidence_set(fit, by_count=True)
    order = np.argsort(size, kind="stable")
    size, slopes = size[order], slopes[order]
    # Near least squares the slopes of collinear data would flatten the rest of the picture.
    here = np.abs(standardized(fit).to_numpy())
    near = (np.abs(slopes).max(axis=1) <= 5 * here.max()) | (size <= own)
    near |= near.sum() < 2  # as when the fit is empty
    order = by_priority(fit, here)
    ax, size, slopes = panel(ax), size[near], slopes[near][:, order]
    if len(order) > MOST_LABELS:
        ax.plot(size, slopes[:, MOST_LABELS:500], color=QUIET, linewidth=0.4, alpha=0.4)
    lines = ax.plot(size, slopes[:, :MOST_LABELS], linewidth=1.3)
    ax.axhline(0, color="black", linewidth=0.5)
    label_x(ax, size)
    _mark_interval(ax, own, interval)
    _legend_beside(ax, lines, [fit.sample.encoder.names[j] for j in order[:MOST_LABELS]])
    ax.set(xlabel=label, ylabel="standardised coefficient", title=for_plot(title_of(fit)))
    return ax.figure


def comparison_figure(table: pd.DataFrame, label: str, ax: Any) -> Any:
    """Draw each row's `error` against its EDF. One far above the best is drawn at the top edge."""
    ax = panel(ax, width=7.6)
    error, reach = table["error"], ndtri(0.975) * table["cv_diff_se"].fillna(0.0)
    near = error <= error.median() + 3 * (error.median() - error.min()) + reach.median()
    low, high = (error - reach)[near].min(), (error + reach)[near].max()
    pad, lines, names = 0.1 * (high - low or abs(high) or 1.0), [], []
    for (name, row), half, is_near in zip(table.iterrows(), reach, near, strict=True):
        fill = "full" if row["among_best"] else "none"
        y, marker = (row["error"], "o") if is_near else (high + pad, "^")
        lines += ax.plot(row["edf"], y, marker, fillstyle=fill, clip_on=False, zorder=3)
        names.append(name if is_near else f"{name} ({row['error']:.3g})")
        bars = {"color": lines[-1].get_color(), "linewidth": 1, "alpha": 0.7}
        if is_near:
            ax.plot([row["edf_lower"], row["edf_upper"]], [y, y], **bars)
            ax.plot([row["edf"]] * 2, [y - half, y + half], **bars)
    ax.axhline(error.min(), color=QUIET, linewidth=0.8, linestyle="--", label=" the best")
    key = "Bars are 95% intervals; the error's is of its difference from the best."
    key += "\nA hollow mark is worse than another, beyond chance." * (not table["among_best"].all())
    ax.set(xlabel="effective DF", ylabel=label, ylim=(low - pad, high + pad))
    ax.set_title(key if reach.any() else "Bars are 95% intervals.", fontsize="small", pad=10)
    _legend_beside(ax, lines, names)
    return ax.figure
