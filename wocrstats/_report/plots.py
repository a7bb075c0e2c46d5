"""The plots of the rows, the predictions and the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from .._checks import whole_number
from .._data import counted
from .._fit.base import Fit
from .._numeric import Array
from .._postfit.diagnostics import importance_in_projection
from .._postfit.hypotheses import coefficient_intervals, tested
from .._postfit.latent import latent, own_axes, t2_limit
from .._postfit.smooth_effects import curve_edf, effect_curve, named_smooth, smooths_by_name
from .._postfit.terms import by_priority, channels, large_factors, line_labels, named_coefficients
from .._tuning.pilot import predictive_prior
from ..exceptions import NotAvailableError, OptionError
from .figures import (
    ACCENT,
    MAIN,
    MOST_LABELS,
    QUIET,
    finish,
    for_plot,
    label_log,
    label_x,
    panel,
    pyplot,
    short,
    subplots,
    title_of,
)

_MOST_DOTS, _MOST_PANELS = 30, 12


def _tall_panel(ax: Any, rows: int) -> Any:
    return panel(ax, height=2.2 + 0.2 * rows)


def _dot_style(count: int) -> dict[str, Any]:
    return {"s": 10, "color": MAIN, "alpha": 0.6 if count < 2000 else 0.15, "linewidths": 0}


def _label_points(ax: Any, names: Sequence[object], points: Array) -> None:
    """Name the points (k, 2) in turn, but for those whose label would cover an earlier one."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    taken: list[tuple[float, float, float]] = []
    for name, point in zip(map(short, names), points, strict=True):
        (x, y), length = (point - low) / (high - low), 0.02 + 0.014 * len(name)
        side = 1 if x + length < 1 else -1
        left, right = sorted([x, x + side * length])
        if not any(abs(y - level) < 0.04 and left < b and a < right for a, b, level in taken):
            taken.append((left, right, y))
            style = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": "x-small"}
            ax.annotate(name, point, (4 * side, 0), textcoords="offset points", **style)


def _binned(observed: Array, predicted: Array, weights: Array, count: int) -> pd.DataFrame:
    """Return the mean prediction and response, and the size, of bins of about equal size."""
    edges = np.quantile(predicted, np.arange(1, count) / count)
    table = pd.DataFrame({"predicted": predicted, "observed": observed, "size": 1.0})
    sums = table.mul(weights, axis=0).groupby(np.searchsorted(edges, predicted)).sum()
    return sums.div(sums["size"], axis=0).assign(size=sums["size"])


def _draw_calibration(ax: Any, observed: Array, predicted: Array, weights: Array) -> None:
    """The bars are Wilson's intervals."""
    bins = _binned(observed, predicted, weights, int(np.clip(weights.sum() // 25, 3, 10)))
    share, size, z = bins["observed"], bins["size"], ndtri(0.975)
    center = (share * size + z**2 / 2) / (size + z**2)
    reach = z * np.sqrt(size * share * (1 - share) + z**2 / 4) / (size + z**2)
    ax.vlines(bins["predicted"], center - reach, center + reach, color=MAIN, linewidth=1)
    ax.plot(bins["predicted"], share, "o-", color=MAIN, label="bins, with 95% intervals")
    ax.axline((0, 0), slope=1, color=QUIET, linewidth=1, label="perfect calibration")
    ax.set(xlabel="predicted probability", ylabel="observed share")
    ax.legend(fontsize="small", loc="upper left")


def _draw_binned(ax: Any, observed: Array, predicted: Array, weights: Array) -> None:
    # Gelman and Hill (2007) take the root of the rows for the number of bins.
    bins = _binned(observed, predicted, weights, round(len(predicted) ** 0.5))
    risk = bins["predicted"]
    reach = 2 * np.sqrt(risk * (1 - risk) / bins["size"])
    ax.fill_between(
        risk, -reach, reach, color=QUIET, alpha=0.2, linewidth=0, label="2 standard errors"
    )
    ax.plot(risk, bins["observed"] - risk, "o", color=MAIN, markersize=4)
    ax.set(xlabel="predicted probability", ylabel="mean residual of a bin")
    ax.margins(y=0.2)  # room for the legend
    ax.legend(fontsize="small")


def _draw_series(in_order: Any, by_lag: Any, resid: Array) -> None:
    in_order.plot(resid, color=MAIN, linewidth=0.7)
    in_order.axhline(0, color=QUIET, linewidth=1)
    in_order.set(xlabel="row, in the order given", ylabel="residual")
    centred, count = resid - resid.mean(), len(resid)
    lags = np.arange(1, min(int(10 * np.log10(count)), count - 1) + 1)
    found = [centred[lag:] @ centred[:-lag] / (centred @ centred or 1.0) for lag in lags]
    reach = 2 / count**0.5
    by_lag.axhspan(-reach, reach, color=QUIET, alpha=0.2, linewidth=0, label="if independent")
    by_lag.vlines(lags, 0, found, color=MAIN)
    by_lag.set(xlabel="lag", ylabel="autocorrelation of the residuals")
    by_lag.legend(fontsize="small")


def _is_in_time(fit: Fit) -> bool:
    splits = fit.options.splits or []
    return fit.cov_type == "HAC" or (bool(splits) and all(a.max() < b.min() for a, b in splits))


def diagnostics_figure(
    fit: Fit, fitted: Any, resid: Any, influence: pd.DataFrame, is_binary: bool = False
) -> Any:
    fitted, resid, is_in_time = np.asarray(fitted), np.asarray(resid), _is_in_time(fit)
    rows = 2 + is_in_time
    figure, axes = subplots(rows, 2, size=(8, 3.2 * rows))
    (by_fit, normal), (spread, leverage) = axes[:2]
    style, standard = _dot_style(len(fitted)), influence["standard_resid"].to_numpy()
    hat = influence["hat_diag"].to_numpy()
    if not is_binary:
        by_fit.scatter(fitted, resid, **style)
        by_fit.set(xlabel="fitted value", ylabel="residual")
        ordered = np.sort(standard[np.isfinite(standard)])
        quantiles = ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
        normal.scatter(quantiles, ordered, **style)
        normal.axline((0, 0), slope=1, color=QUIET, linewidth=1)
        normal.set(xlabel="normal quantile", ylabel="studentised residual")
        spread.scatter(fitted, np.sqrt(np.abs(standard)), **style)
        spread.set(xlabel="fitted value", ylabel="root of |studentised residual|")
    else:
        block = fit.sample.block("the diagnostic plots")
        _draw_binned(by_fit, block.y, fitted, block.root_weights**2)
        _draw_calibration(normal, block.y, fitted, block.root_weights**2)
        outcomes = [fitted[resid < 0], fitted[resid >= 0]]
        spread.hist(outcomes, 20, color=[MAIN, ACCENT], label=["observed 0", "observed 1"])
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
        ax.axhline(0, color=QUIET, linewidth=1)
    figure.suptitle(for_plot(title_of(fit)))
    return figure


def cox_diagnostics_figure(table: pd.DataFrame, status: Array, title: str) -> Any:
    figure, axes = subplots(1, 2, size=(8.6, 3.8))
    labels = {"resid": "deviance residual", "cooks_d": "Cook's distance"}
    for ax, (column, label) in zip(axes, labels.items(), strict=True):
        for code, (kind, color) in enumerate([("censored", MAIN), ("event", ACCENT)]):
            rows, style = table[status == code], _dot_style(len(table)) | {"color": color}
            ax.scatter(rows["eta"], rows[column], label=kind, **style)
        ax.axhline(0, color=QUIET, linewidth=1)
        ax.set(xlabel="log relative hazard", ylabel=label)
    worst = table.nlargest(3, "cooks_d")
    _label_points(axes[1], list(worst.index), worst[["eta", "cooks_d"]].to_numpy())
    axes[0].legend(fontsize="small")
    figure.suptitle(for_plot(title))
    return figure


def _draw_curves(ax: Any, curves: Sequence[tuple[object, pd.Series]], xlabel: str) -> None:
    lines = [ax.step([0, *x.index], [1, *x], where="post")[0] for _, x in curves]
    ax.set(xlabel=for_plot(xlabel), ylabel="chance of no event so far", ylim=(0, 1.02), xlim=0)
    ax.legend(lines, [short(name) for name, _ in curves], fontsize="small")


def survival_figure(curves: pd.DataFrame, name: str, ax: Any) -> Any:
    _draw_curves(ax := panel(ax), list(curves.iterrows()), name)
    ax.set_title("Predicted survival")
    return ax.figure


def validation_figure(
    table: pd.DataFrame, weights: Array, is_binary: bool, curves: Any, name: str
) -> Any:
    """`curves` are the observed survival by risk."""
    observed, predicted = table[["observed", "predicted"]].to_numpy().T
    count = 1 + table["spread"].notna().any()
    figure, axes = subplots(1, count, size=(1 + 3.8 * count, 4), squeeze=False)
    (first, *others), style = axes[0], _dot_style(len(table))
    if curves:
        _draw_curves(first, list(curves.items()), "time")
    elif not is_binary:
        first.scatter(predicted, observed, **style)
        first.axline([table["predicted"].mean()] * 2, slope=1, color=QUIET, linewidth=1)
        first.set(xlabel="predicted", ylabel="observed")
    else:
        _draw_calibration(first, observed, predicted, weights)
    for ax in others:
        ax.scatter(predicted, table["spread"], **style)
        ax.set(xlabel="predicted", ylabel="standard error of the prediction, over refits", ylim=0)
    figure.suptitle(for_plot(f"{name}: held-out predictions"))
    return figure


def scores_figure(fit: Fit, new: Any, components: Any, ax: Any) -> Any:
    if np.shape(components) != (2,) or components[0] == components[1]:
        raise OptionError(f"components must be two different numbers, not {components!r}.")
    at = [whole_number(number, "components", 1) - 1 for number in components]
    spectrum, shown = fit.spectrum, max(at) + 1
    trained = latent(fit, None, shown, 0.05) if new is None or fit.sample.in_memory else None
    fresh = None if new is None else latent(fit, new, shown, 0.05)
    n, df = spectrum.nobs, spectrum.nobs - spectrum.n_unshrunk
    axes = own_axes(fit, shown)
    loadings = next(x for x in (trained, fresh) if x).loadings.iloc[:, at]
    x_shares = np.sum(loadings.to_numpy() ** 2, 0) * axes.norms[at] ** 2 / np.sum(spectrum.d**2)
    y_shares = (axes.vectors[at] @ spectrum.gamma / spectrum.y_norm) ** 2
    labels = [
        f"{name}: {x:.1%} of the predictors' variance,\n{y:.1%} of the response's"
        for name, x, y in zip(loadings.columns, x_shares, y_shares, strict=True)
    ]
    sd = axes.norms[at] * np.sqrt(n / df / spectrum.basis.moments.sum_weights)
    radii = sd * np.sqrt(t2_limit(n, df, 2, 0.05, new is not None))
    response = trained and fit.sample.block("").y
    ax, turn = panel(ax), np.linspace(0, 2 * np.pi, 200)
    if trained is not None:
        dots = ax.scatter(*trained.scores.to_numpy().T[at], c=response, s=14, linewidths=0)
        ax.figure.colorbar(dots, ax=ax, label=for_plot(fit.sample.encoder.response_name))
    if fresh is not None:
        ax.plot(*fresh.scores.to_numpy().T[at], "x", color=ACCENT, markersize=5, label="new rows")
    ax.plot(radii[0] * np.cos(turn), radii[1] * np.sin(turn), color=QUIET, label="95% ellipse")
    return finish(ax, title_of(fit), xlabel=labels[0].replace("\n", " "), ylabel=labels[1])


def outliers_figure(fit: Fit, new: Any, n_components: int | None, ax: Any) -> Any:
    found = latent(fit, new, n_components, 0.05)
    title = f"{title_of(fit)}, {counted(found.scores.shape[1], 'component')}"
    trained = None
    if new is not None and fit.sample.in_memory:
        own = latent(fit, None, found.scores.shape[1], 0.05)
        trained = own.t2, own.q
    t2, q, limits = found.t2, found.q, (found.t2_limit, found.q_limit)
    ax, style = panel(ax), {"color": ACCENT, "linestyle": "--", "linewidth": 1}
    if (off := np.isinf(q)).any():
        q = q.mask(off, 1.2 * np.nanmax([*q[~off], limits[1], 0.0]))
        ax.plot(t2[off], q[off], "^", color=ACCENT, label="infinite Q")
    if trained is not None:
        ax.scatter(*trained, s=10, color=QUIET, alpha=0.5, linewidths=0, label="training rows")
    ax.scatter(t2, q, s=14, color=MAIN, alpha=0.7, linewidths=0, label=trained and "new rows")
    ax.axvline(limits[0], label="95% limits", **style)
    ax.axhline(limits[1], **style)
    excess = np.nan_to_num(np.fmax(t2 / limits[0], q / limits[1]).to_numpy())
    ax.margins(0.08)
    worst = np.argsort(-excess)[: min(MOST_LABELS, np.count_nonzero(excess > 1))]
    _label_points(ax, t2.index[worst], np.column_stack([t2, q])[worst])
    return finish(ax, title, xlabel="Hotelling's $T^2$", ylabel="Q, the squared residual")


def vip_figure(fit: Fit, ax: Any) -> Any:
    vip, (shrunk, axis, _) = importance_in_projection(fit), channels(fit)
    title, label = title_of(fit), "variable importance in projection"
    style = {"color": ACCENT, "linestyle": "--", "linewidth": 1, "label": "average importance"}
    if axis is not None:
        ax = panel(ax)
        ax.plot(vip.iloc[shrunk].set_axis(axis), color=MAIN)
        ax.axhline(1, **style)
        return finish(ax, title, xlabel="wavelength or channel", ylabel=label)
    title += f", the highest {_MOST_DOTS} of {len(shrunk)}" * (len(shrunk) > _MOST_DOTS)
    vip = vip.iloc[shrunk].sort_values(ascending=False).iloc[:_MOST_DOTS]
    ax = _tall_panel(ax, len(vip))
    ax.barh(-np.arange(len(vip)), vip, color=MAIN, tick_label=list(map(short, vip.index)))
    ax.axvline(1, **style)
    return finish(ax, title, xlabel=label)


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


def _draw_dots(table: pd.DataFrame, xlabel: str, ratio: bool, titles: list[str], ax: Any) -> Any:
    """With `ratio`, the table holds the slopes' exponentials."""
    ax, at = _tall_panel(ax, len(table)), -np.arange(len(table))
    from matplotlib.transforms import ScaledTranslation

    ax.set_xscale("log" if ratio else "linear")
    ax.plot(table["shrunk"], at, "o", color=MAIN, fillstyle="none", label="shrunk", zorder=3)
    ax.axvline(1 if ratio else 0, color="black", linewidth=0.5)
    if "least" in table:
        band, label = (table["least"], table["most"]), "its 95% range over new samples"
        ax.hlines(at, *band, color=MAIN, alpha=0.25, linewidth=6, label=label)
    if table["lower"].notna().any():
        label = "debiased, with 95% interval"
        ax.plot(table["tested"], at, "s", color=ACCENT, markersize=5, label=label, zorder=4)
        ends = table[["lower", "upper"]].to_numpy()
        ax.update_datalim([(end, 0) for end in ends[np.isfinite(ends) & (ends != 0)]])
        ax.autoscale_view()
        ax.set_xlim(limits := ax.get_xlim())  # an infinite end runs to the edge
        ax.hlines(at, *np.clip(ends, *limits).T, color=ACCENT, linewidth=1)
    if ratio:
        label_x(ax, table["shrunk"])
    ax.set_yticks(at, [short(name) for name in table.index])
    ax.set(xlabel=xlabel)
    ax.set_ylim(at[-1] - 0.7, 0.7)
    ax.set_title("\n".join(map(for_plot, titles)), loc="right", fontsize="medium")
    # Below the axis's label, whatever the figure's height, since any corner may hold a dot.
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    ax.legend(
        fontsize="small", loc="upper right", bbox_to_anchor=(1, 0), bbox_transform=below, ncols=2
    )
    return ax.figure


def coefficients_figure(fit: Fit, ax: Any, validation: Any, terms: Any, ratio: str) -> Any:
    encoder, (shrunk, axis, _) = fit.sample.encoder, channels(fit)
    slopes, p = fit.coefficients[-len(encoder.names) :], len(encoder.names)
    sd, titles = fit.data_spectrum.basis.moments.sd, [title_of(fit)]
    if axis is not None and terms is None and not ratio:
        ends, label = slope_band(fit, validation)
        ends = ends[:, -p:][:, shrunk]
        width = np.max((ends[1] - ends[0]) * sd[shrunk])
        if fit.edf < 1e-12 and width < 1e-12 * fit.scale**0.5:  # zero, but for round-off
            label = "no band, since the fit keeps no component"
        ax = panel(ax)
        if np.isfinite(ends).any():
            ax.fill_between(axis, *ends, color=MAIN, alpha=0.2, linewidth=0, label=label)
        ax.plot(axis, slopes[shrunk], color=MAIN, label="shrunk slope")
        ax.axhline(0, color="black", linewidth=0.5)
        return finish(ax, title_of(fit), xlabel="wavelength or channel", ylabel="coefficient")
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
    return _draw_dots(table, label, bool(ratio), titles, ax)


def smooth_figure(fit: Fit, terms: Any, resid: Array | None, ratio: str) -> Any:
    smooths = smooths_by_name(fit)
    title = title_of(fit)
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
    label += ",\nwith 95% band"
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = -(-len(panels) // across)
    figure = pyplot().figure(figsize=(1 + 3 * across, 0.6 + 2.6 * down), layout="constrained")
    for place, (name, (curve, points)) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(down, across, place)
        band = curve["lower"], curve["upper"]
        ax.fill_between(curve.index, *band, color=ACCENT, alpha=0.25, linewidth=0, zorder=2)
        ax.plot(curve["effect"], color=ACCENT, zorder=3)
        ax.axhline(1 if ratio else 0, color=QUIET, linewidth=0.5)
        if ratio:
            ax.set_yscale("log")
            label_log(ax.yaxis)
        if points is not None:  # a GLM's residuals can be so long that they would flatten the curve
            ends = [*ax.get_ylim(), *np.quantile(points[1], [0.02, 0.98])]
            ax.scatter(*points, **_dot_style(len(points[0])) | {"s": 5})
            ax.set_ylim(min(ends), max(ends))
        ax.set(xlabel=short(name), ylabel=label * (place % across == 1 % across))
    figure.suptitle(for_plot(title))
    return figure
