"""The figures, drawn from plain tables. matplotlib is imported only when one is asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._numeric import Array
from .text import for_plot

_MAIN, _ACCENT, _QUIET = "#1f5f9e", "#c8501e", "#8a8a8a"
_MOST_LABELS = 10


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install wocrstats with its 'plot' extra."
        ) from error
    return pyplot


def _panel(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def _tall_panel(ax: Any, rows: int) -> Any:
    size = 6.4, 2.2 + 0.2 * rows
    return _pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _short(name: object) -> str:
    text = str(name)
    return for_plot(text if len(text) <= 32 else f"{text[:14]}...{text[-15:]}")


def _spans_decades(values: Array) -> bool:
    positive = values[np.isfinite(values) & (values > 0)]
    return len(positive) > 0 and positive.max() > 100 * positive.min()


def draw_components(table: pd.DataFrame, noise_sd: float, title: str) -> Any:
    figure, axes = _pyplot().subplots(3, sharex=True, figsize=(6.4, 6.4), layout="constrained")
    at, size = np.arange(1, len(table) + 1), 5 if len(table) < 40 else 3
    for ax, column, label in zip(
        axes, ("d", "gamma"), ("singular value d", r"$|\gamma|$"), strict=False
    ):
        values = table[column].abs().to_numpy()
        ax.plot(at, values, "o", color=_MAIN, markersize=size)
        if _spans_decades(values):
            ax.set_yscale("log")
        else:
            ax.vlines(at, 0, values, color=_MAIN, linewidth=0.8)
        ax.set_ylabel(label)
    axes[1].axhline(2 * noise_sd, color=_ACCENT, linestyle="--", linewidth=1, label="2 noise SDs")
    axes[1].legend(fontsize="small")
    if table["weight_lower"].notna().any():
        ends = table["weight_lower"], table["weight_upper"]
        axes[2].vlines(at, *ends, color=_QUIET, linewidth=1, label="95% interval")
        axes[2].legend(fontsize="small")
    axes[2].plot(at, table["weight"], "o", color=_MAIN, markersize=size)
    # The weights set the scale, and an interval that is far wider runs off it.
    low, high = min(table["weight"].min(), 0.0), max(table["weight"].max(), 1.0)
    reach = np.clip(axes[2].dataLim.intervaly, 1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low)
    pad = 0.05 * (high - low)
    axes[2].set_ylim(min(reach[0], low) - pad, max(reach[1], high) + pad)
    axes[2].set(xlabel="component, in order of d", ylabel="weight")
    axes[2].xaxis.get_major_locator().set_params(integer=True)
    axes[0].set_title(for_plot(title))
    return figure


def draw_weights(curve: pd.DataFrame, points: pd.DataFrame, label: str, title: str, ax: Any) -> Any:
    ax = _panel(ax)
    if "lower" in curve:
        ax.fill_between(
            curve["z"],
            curve["lower"],
            curve["upper"],
            color=_MAIN,
            alpha=0.18,
            linewidth=0,
            label="95% band",
        )
    ax.plot(curve["z"], curve["weight"], color=_MAIN, label="fitted curve")
    ax.plot(points["z"], points["weight"], "o", color=_ACCENT, markersize=4, label="components")
    if _spans_decades(curve["z"].to_numpy()):
        ax.set_xscale("log")
    ax.set(xlabel=for_plot(label), ylabel="weight", ylim=(-0.03, 1.03), title=for_plot(title))
    ax.legend(fontsize="small")
    return ax.figure


def _mark_interval(ax: Any, estimate: float, interval: Array | None) -> None:
    """Shade each piece of a confidence set and mark an estimate. Either may run off the axis."""
    left, right = ax.get_xlim()
    for i, piece in enumerate(np.reshape([] if interval is None else interval, (-1, 2))):
        style = {"color": _MAIN, "alpha": 0.15, "linewidth": 0}
        ax.axvspan(*np.clip(piece, left, right), label=None if i else "95% confidence", **style)
    label = "estimate" if left <= estimate <= right else f"estimate ({estimate:.3g}, off the axis)"
    ax.axvline(
        np.clip(estimate, left, right), color=_ACCENT, linestyle="--", label=label, clip_on=False
    )
    ax.set_xlim(left, right)


def _label_x(ax: Any, x: Array) -> None:
    """Keep the ticks few: whole numbers for a count, and plain ones on a short log scale."""
    if ax.get_xscale() == "log":
        _label_log(ax.xaxis)
    else:
        ax.xaxis.get_major_locator().set_params(integer=bool(np.all(x % 1 == 0)))


def _label_log(axis: Any) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    low, high = axis.get_view_interval()
    if high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 4 * low else MaxNLocator(6))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def draw_criterion_curve(
    x: Array,
    values: Array,
    estimate: float,
    interval: Array | None,
    labels: Sequence[str],
    log: bool,
    ax: Any,
    name: str = "",
    others: Mapping[str, tuple[Array, Array]] | None = None,
) -> Any:
    """Draw a criterion along one parameter, and behind it any `others`, at other settings."""
    ax = _panel(ax)
    marker = "o" if len(x) < 45 else None
    ax.plot(x, values, color=_MAIN, marker=marker, markersize=3, label=name or None, zorder=3)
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
        color = _pyplot().get_cmap("copper")(i / len(others or {}))
        ax.plot(*curve, color=color, linewidth=0.8, alpha=0.8, label=label)
    ax.ticklabel_format(axis="y", useOffset=False)
    _label_x(ax, x)
    _mark_interval(ax, estimate, interval)
    ax.set(xlabel=for_plot(labels[0]), ylabel=for_plot(labels[1]), title=for_plot(labels[2]))
    if others:
        _legend_beside(ax, [], [])
    else:
        ax.legend(fontsize="small")
    return ax.figure


def draw_group_criteria(
    curves: Mapping[str, tuple[Array, Array, float, Array]], label: str, title: str, ax: Any
) -> Any:
    """Draw each group's (penalties, criterion, estimate, interval), the interval as a bar."""
    ax, least = _panel(ax), min(values.min() for _, values, _, _ in curves.values())
    inside = [np.interp(np.clip(ends, x[0], x[-1]), x, y) for x, y, _, ends in curves.values()]
    top = 3 * np.max(np.subtract(inside, least)) or max(np.ptp(y) for _, y, _, _ in curves.values())
    lines, seen = [], []
    for place, (x, values, estimate, ends) in enumerate(curves.values(), 1):
        shown = (x > 0) & np.isfinite(x)
        x, excess, level = x[shown], values[shown] - least, -0.3 * top * place / (len(curves) + 1)
        lines += ax.plot(x, excess, linewidth=1.3)
        ax.plot(np.clip(ends, x[0], x[-1]), [level] * 2, color=lines[-1].get_color(), linewidth=3)
        marker = "<o>"[int(estimate >= x[0]) + int(estimate > x[-1])]  # an arrow if off the axis
        ax.plot(np.clip(estimate, x[0], x[-1]), level, marker, color="black", markersize=4)
        seen += [*x[excess <= top], *np.clip(ends, x[0], x[-1])]
    ax.set(xscale="log", xlim=(min(seen) / 2, max(seen) * 2), ylim=(-0.3 * top, top or 1.0))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.set(xlabel="lambda; the bars are 95% intervals", ylabel=f"{label},\nabove its minimum")
    ax.set_title(for_plot(title))
    _label_x(ax, x)
    _legend_beside(ax, lines[:_MOST_LABELS], list(curves)[:_MOST_LABELS])
    return ax.figure


def _legend_beside(ax: Any, lines: Sequence[Any], names: Sequence[object]) -> None:
    # Given directly, a label that begins with an underscore is not hidden.
    marks, labels = ax.get_legend_handles_labels()
    shown = [" " + _short(name) for name in names]
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    ax.legend([*lines, *marks], [*shown, *labels], fontsize="x-small", **place)


def draw_comparison(table: pd.DataFrame, label: str, ax: Any) -> Any:
    """Draw each row's `error` against its EDF. One far above the best is drawn at the top edge."""
    ax = _pyplot().subplots(figsize=(7.6, 4.2), layout="constrained")[1] if ax is None else ax
    error, reach = table["error"], ndtri(0.975) * table["cv_diff_se"].fillna(0.0)
    near = error <= error.median() + 3 * (error.median() - error.min()) + reach.median()
    low, high = (error - reach)[near].min(), (error + reach)[near].max()
    pad, lines, names = 0.1 * (high - low or abs(high) or 1.0), [], []
    for (name, row), half, is_near in zip(table.iterrows(), reach, near, strict=True):
        style = {
            "fillstyle": "full" if row["among_best"] else "none",
            "clip_on": False,
            "zorder": 3,
        }
        y = row["error"] if is_near else high + pad
        lines += ax.plot(row["edf"], y, "o" if is_near else "^", **style)
        names.append(name if is_near else f"{name} ({row['error']:.3g})")
        bars = {"color": lines[-1].get_color(), "linewidth": 1, "alpha": 0.7}
        if is_near:
            ax.plot([row["edf_lower"], row["edf_upper"]], [y, y], **bars)
            ax.plot([row["edf"]] * 2, [y - half, y + half], **bars)
    ax.axhline(error.min(), color=_QUIET, linewidth=0.8, linestyle="--", label=" the best")
    key = "Bars are 95% intervals; the error's is of its difference from the best."
    key += "\nA hollow mark is worse than another, beyond chance." * (not table["among_best"].all())
    ax.set(xlabel="effective DF", ylabel=label, ylim=(low - pad, high + pad))
    ax.set_title(key if reach.any() else "Bars are 95% intervals.", fontsize="small", pad=10)
    _legend_beside(ax, lines, names)
    return ax.figure


def draw_path(
    edf: Array,
    slopes: Array,
    names: Sequence[object],
    estimate: float,
    interval: Array | None,
    labels: Sequence[str],
    ax: Any,
) -> Any:
    """Draw the slopes (g, p), naming the first few."""
    ax = _panel(ax)
    if len(names) > _MOST_LABELS:
        ax.plot(edf, slopes[:, _MOST_LABELS:500], color=_QUIET, linewidth=0.4, alpha=0.4)
    lines = ax.plot(edf, slopes[:, :_MOST_LABELS], linewidth=1.3)
    ax.axhline(0, color="black", linewidth=0.5)
    _label_x(ax, edf)
    _mark_interval(ax, estimate, interval)
    _legend_beside(ax, lines, names[:_MOST_LABELS])
    ax.set(xlabel=labels[0], ylabel="standardised coefficient", title=for_plot(labels[1]))
    return ax.figure


def _dot_style(count: int) -> dict[str, Any]:
    return {"s": 10, "color": _MAIN, "alpha": 0.6 if count < 2000 else 0.15, "linewidths": 0}


def _draw_calibration(ax: Any, bins: pd.DataFrame) -> None:
    """The bars are Wilson's intervals."""
    share, size, z = bins["observed"], bins["size"], ndtri(0.975)
    center = (share * size + z**2 / 2) / (size + z**2)
    reach = z * np.sqrt(size * share * (1 - share) + z**2 / 4) / (size + z**2)
    ax.vlines(bins["predicted"], center - reach, center + reach, color=_MAIN, linewidth=1)
    ax.plot(bins["predicted"], share, "o-", color=_MAIN, label="bins, with 95% intervals")
    ax.axline((0, 0), slope=1, color=_QUIET, linewidth=1, label="perfect calibration")
    ax.set(xlabel="predicted probability", ylabel="observed share")
    ax.legend(fontsize="small", loc="upper left")


def _draw_binned(ax: Any, bins: pd.DataFrame) -> None:
    risk = bins["predicted"]
    reach = 2 * np.sqrt(risk * (1 - risk) / bins["size"])
    ax.fill_between(
        risk, -reach, reach, color=_QUIET, alpha=0.2, linewidth=0, label="2 standard errors"
    )
    ax.plot(risk, bins["observed"] - risk, "o", color=_MAIN, markersize=4)
    ax.set(xlabel="predicted probability", ylabel="mean residual of a bin")
    ax.margins(y=0.2)  # room for the legend
    ax.legend(fontsize="small")


def _draw_series(in_order: Any, by_lag: Any, resid: Array) -> None:
    in_order.plot(resid, color=_MAIN, linewidth=0.7)
    in_order.axhline(0, color=_QUIET, linewidth=1)
    in_order.set(xlabel="row, in the order given", ylabel="residual")
    centred, count = resid - resid.mean(), len(resid)
    lags = np.arange(1, min(int(10 * np.log10(count)), count - 1) + 1)
    found = [centred[lag:] @ centred[:-lag] / (centred @ centred or 1.0) for lag in lags]
    by_lag.axhspan(
        -2 / count**0.5,
        2 / count**0.5,
        color=_QUIET,
        alpha=0.2,
        linewidth=0,
        label="if independent",
    )
    by_lag.vlines(lags, 0, found, color=_MAIN)
    by_lag.set(xlabel="lag", ylabel="autocorrelation of the residuals")
    by_lag.legend(fontsize="small")


def _draw_curves(ax: Any, curves: Sequence[tuple[object, pd.Series]], xlabel: str) -> None:
    lines = [ax.step([0, *x.index], [1, *x], where="post")[0] for _, x in curves]
    ax.set(xlabel=for_plot(xlabel), ylabel="chance of no event so far", ylim=(0, 1.02), xlim=0)
    ax.legend(lines, [_short(name) for name, _ in curves], fontsize="small")


def draw_survival(curves: pd.DataFrame, name: str, ax: Any) -> Any:
    _draw_curves(ax := _panel(ax), list(curves.iterrows()), name)
    ax.set_title("Predicted survival")
    return ax.figure


def draw_cox_diagnostics(table: pd.DataFrame, status: Array, title: str) -> Any:
    figure, axes = _pyplot().subplots(1, 2, figsize=(8.6, 3.8), layout="constrained")
    labels = {"resid": "deviance residual", "cooks_d": "Cook's distance"}
    for ax, (column, label) in zip(axes, labels.items(), strict=True):
        for code, (kind, color) in enumerate([("censored", _MAIN), ("event", _ACCENT)]):
            rows, style = table[status == code], _dot_style(len(table)) | {"color": color}
            ax.scatter(rows["eta"], rows[column], label=kind, **style)
        ax.axhline(0, color=_QUIET, linewidth=1)
        ax.set(xlabel="log relative hazard", ylabel=label)
    worst = table.nlargest(3, "cooks_d")
    _label_points(axes[1], list(worst.index), worst[["eta", "cooks_d"]].to_numpy())
    axes[0].legend(fontsize="small")
    figure.suptitle(for_plot(title))
    return figure


def draw_validation(
    table: pd.DataFrame, bins: pd.DataFrame | None, curves: Mapping[str, pd.Series], title: str
) -> Any:
    """`bins` are a binary response's calibration, and `curves` the observed survival by risk."""
    count = 1 + table["spread"].notna().any()
    figure, axes = _pyplot().subplots(
        1, count, figsize=(1 + 3.8 * count, 4), layout="constrained", squeeze=False
    )
    (first, *others), style = axes[0], _dot_style(len(table))
    if curves:
        _draw_curves(first, list(curves.items()), "time")
    elif bins is None:
        first.scatter(table["predicted"], table["observed"], **style)
        first.axline([table["predicted"].mean()] * 2, slope=1, color=_QUIET, linewidth=1)
        first.set(xlabel="predicted", ylabel="observed")
    else:
        _draw_calibration(first, bins)
    for ax in others:
        ax.scatter(table["predicted"], table["spread"], **style)
        ax.set(xlabel="predicted", ylabel="standard error of the prediction, over refits", ylim=0)
    figure.suptitle(for_plot(title))
    return figure


def draw_diagnostics(
    fitted: Array,
    resid: Array,
    influence: pd.DataFrame,
    title: str,
    bins: tuple[pd.DataFrame, pd.DataFrame] | None,
    is_in_time: bool,
) -> Any:
    """`bins` are those of a binary response's residuals, and of its calibration."""
    rows = 2 + is_in_time
    figure, axes = _pyplot().subplots(rows, 2, figsize=(8, 3.2 * rows), layout="constrained")
    (by_fit, normal), (spread, leverage) = axes[:2]
    style, standard = _dot_style(len(fitted)), influence["standard_resid"].to_numpy()
    hat = influence["hat_diag"].to_numpy()
    if bins is None:
        by_fit.scatter(fitted, resid, **style)
        by_fit.set(xlabel="fitted value", ylabel="residual")
        ordered = np.sort(standard[np.isfinite(standard)])
        normal.scatter(
            ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)), ordered, **style
        )
        normal.axline((0, 0), slope=1, color=_QUIET, linewidth=1)
        normal.set(xlabel="normal quantile", ylabel="studentised residual")
        spread.scatter(fitted, np.sqrt(np.abs(standard)), **style)
        spread.set(xlabel="fitted value", ylabel="root of |studentised residual|")
    else:
        _draw_binned(by_fit, bins[0])
        _draw_calibration(normal, bins[1])
        outcomes = [fitted[resid < 0], fitted[resid >= 0]]
        spread.hist(outcomes, 20, color=[_MAIN, _ACCENT], label=["observed 0", "observed 1"])
        spread.set(xlabel="predicted probability", ylabel="rows")
        spread.legend(fontsize="small")
    if is_in_time:
        _draw_series(axes[2, 0], axes[2, 1], resid)
    leverage.scatter(hat, standard, **style)
    leverage.set(xlabel="leverage", ylabel="studentised residual")
    cooks = np.nan_to_num(influence["cooks_d"].to_numpy())
    worst = np.argsort(-cooks)[: min(3, np.count_nonzero(cooks))]
    _label_points(leverage, influence.index[worst], np.column_stack([hat, standard])[worst])
    for ax in (by_fit, leverage):
        ax.axhline(0, color=_QUIET, linewidth=1)
    figure.suptitle(for_plot(title))
    return figure


def draw_scores(
    old: pd.DataFrame | None,
    new: pd.DataFrame | None,
    response: pd.Series | None,
    radii: Array,
    labels: Sequence[str],
    ax: Any,
) -> Any:
    ax, turn = _panel(ax), np.linspace(0, 2 * np.pi, 200)
    if old is not None and response is not None:
        dots = ax.scatter(*old.to_numpy().T, c=response, s=14, linewidths=0)
        ax.figure.colorbar(dots, ax=ax, label=for_plot(response.name))
    if new is not None:
        ax.plot(*new.to_numpy().T, "x", color=_ACCENT, markersize=5, label="new rows")
    ax.plot(radii[0] * np.cos(turn), radii[1] * np.sin(turn), color=_QUIET, label="95% ellipse")
    ax.set(xlabel=labels[0].replace("\n", " "), ylabel=labels[1], title=for_plot(labels[2]))
    ax.legend(fontsize="small")
    return ax.figure


def _label_points(ax: Any, names: Sequence[object], points: Array) -> None:
    """Name the points (k, 2) in turn, but for those whose label would cover an earlier one."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    taken: list[tuple[float, float, float]] = []
    for name, point in zip(map(_short, names), points, strict=True):
        (x, y), length = (point - low) / (high - low), 0.02 + 0.014 * len(name)
        side = 1 if x + length < 1 else -1
        left, right = sorted([x, x + side * length])
        if not any(abs(y - level) < 0.04 and left < b and a < right for a, b, level in taken):
            taken.append((left, right, y))
            style = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": "x-small"}
            ax.annotate(name, point, (4 * side, 0), textcoords="offset points", **style)


def draw_vip(vip: pd.Series, is_curve: bool, title: str, ax: Any) -> Any:
    style = {"color": _ACCENT, "linestyle": "--", "linewidth": 1, "label": "average importance"}
    if is_curve:
        ax = _panel(ax)
        ax.plot(vip, color=_MAIN)
        ax.axhline(1, **style)
        ax.set(xlabel="wavelength or channel", ylabel="variable importance in projection")
    else:
        ax = _tall_panel(ax, len(vip))
        ax.barh(-np.arange(len(vip)), vip, color=_MAIN, tick_label=list(map(_short, vip.index)))
        ax.axvline(1, **style)
        ax.set(xlabel="variable importance in projection")
    ax.set_title(for_plot(title))
    ax.legend(fontsize="small")
    return ax.figure


def draw_outliers(
    t2: pd.Series, q: pd.Series, trained: Any, limits: Sequence[float], title: str, ax: Any
) -> Any:
    ax, style = _panel(ax), {"color": _ACCENT, "linestyle": "--", "linewidth": 1}
    if (off := np.isinf(q)).any():
        q = q.mask(off, 1.2 * np.nanmax([*q[~off], limits[1], 0.0]))
        ax.plot(t2[off], q[off], "^", color=_ACCENT, label="infinite Q")
    if trained is not None:
        ax.scatter(*trained, s=10, color=_QUIET, alpha=0.5, linewidths=0, label="training rows")
    ax.scatter(t2, q, s=14, color=_MAIN, alpha=0.7, linewidths=0, label=trained and "new rows")
    ax.axvline(limits[0], label="95% limits", **style)
    ax.axhline(limits[1], **style)
    excess = np.nan_to_num(np.fmax(t2 / limits[0], q / limits[1]).to_numpy())
    ax.margins(0.08)
    worst = np.argsort(-excess)[: min(_MOST_LABELS, np.count_nonzero(excess > 1))]
    _label_points(ax, t2.index[worst], np.column_stack([t2, q])[worst])
    ax.set(xlabel="Hotelling's $T^2$", ylabel="Q, the squared residual", title=for_plot(title))
    ax.legend(fontsize="small")
    return ax.figure


def draw_coefficient_curve(
    axis: Array, slopes: Array, band: Array, label: str, title: str, ax: Any
) -> Any:
    ax = _panel(ax)
    if np.isfinite(band).any():
        ax.fill_between(axis, *band, color=_MAIN, alpha=0.2, linewidth=0, label=label)
    ax.plot(axis, slopes, color=_MAIN, label="shrunk slope")
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set(xlabel="wavelength or channel", ylabel="coefficient", title=for_plot(title))
    ax.legend(fontsize="small")
    return ax.figure


def draw_coefficient_dots(
    table: pd.DataFrame, xlabel: str, ratio: bool, titles: list[str], ax: Any
) -> Any:
    """With `ratio`, the table holds the slopes' exponentials."""
    ax, at = _tall_panel(ax, len(table)), -np.arange(len(table))
    from matplotlib.transforms import ScaledTranslation

    ax.set_xscale("log" if ratio else "linear")
    ax.plot(table["shrunk"], at, "o", color=_MAIN, fillstyle="none", label="shrunk", zorder=3)
    ax.axvline(1 if ratio else 0, color="black", linewidth=0.5)
    if "least" in table:
        band = table["least"], table["most"]
        ax.hlines(
            at, *band, color=_MAIN, alpha=0.25, linewidth=6, label="its 95% range over new samples"
        )
    if table["lower"].notna().any():
        label = "debiased, with 95% interval"
        ax.plot(table["tested"], at, "s", color=_ACCENT, markersize=5, label=label, zorder=4)
        ends = table[["lower", "upper"]].to_numpy()
        ax.update_datalim([(end, 0) for end in ends[np.isfinite(ends) & (ends != 0)]])
        ax.autoscale_view()
        ax.set_xlim(limits := ax.get_xlim())  # an infinite end runs to the edge
        ax.hlines(at, *np.clip(ends, *limits).T, color=_ACCENT, linewidth=1)
    if ratio:
        _label_x(ax, table["shrunk"])
    ax.set_yticks(at, [_short(name) for name in table.index])
    ax.set(xlabel=xlabel)
    ax.set_ylim(at[-1] - 0.7, 0.7)
    ax.set_title("\n".join(map(for_plot, titles)), loc="right", fontsize="medium")
    # Below the axis's label, whatever the figure's height, since any corner may hold a dot.
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    ax.legend(
        fontsize="small", loc="upper right", bbox_to_anchor=(1, 0), bbox_transform=below, ncols=2
    )
    return ax.figure


def draw_smooths(
    panels: Mapping[str, tuple[pd.DataFrame, Any]], label: str, title: str, ratio: bool
) -> Any:
    """Each panel has a curve, and any partial residuals as a pair of arrays."""
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = -(-len(panels) // across)
    figure = _pyplot().figure(figsize=(1 + 3 * across, 0.6 + 2.6 * down), layout="constrained")
    for place, (name, (curve, points)) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(down, across, place)
        band = curve["lower"], curve["upper"]
        ax.fill_between(curve.index, *band, color=_ACCENT, alpha=0.25, linewidth=0, zorder=2)
        ax.plot(curve["effect"], color=_ACCENT, zorder=3)
        ax.axhline(int(ratio), color=_QUIET, linewidth=0.5)
        if ratio:
            ax.set_yscale("log")
            _label_log(ax.yaxis)
        if points is not None:  # a GLM's residuals can be so long that they would flatten the curve
            ends = [*ax.get_ylim(), *np.quantile(points[1], [0.02, 0.98])]
            ax.scatter(*points, **_dot_style(len(points[0])) | {"s": 5})
            ax.set_ylim(min(ends), max(ends))
        ax.set(xlabel=_short(name), ylabel=label * (place % across == 1 % across))
    figure.suptitle(for_plot(title))
    return figure
