"""The `plot_*` methods: each gathers a figure's numbers and has `report.plots` draw it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._fit.paths import criterion_path, edf_wanders, slope_path, weight_curves
from .._inference.intervals import Intervals
from .._numeric import Array
from .._report.figures import (
    draw_components,
    draw_criterion_curve,
    draw_criterion_surface,
    draw_diagnostics,
    draw_path,
    draw_weights,
)
from .._report.notes import criterion_label
from ..exceptions import NotAvailableError
from .components import ComponentDiagnostics
from .goodness import Goodness
from .prediction import Prediction
from .tuning import Tuning


class Plots(Goodness, Tuning, ComponentDiagnostics, Prediction):
    @property
    def _plot_title(self) -> str:
        return f"{self._fit.sample.encoder.response_name}: {self._fit.variant.name}"

    @property
    def _plot_intervals(self) -> Intervals | None:
        return None if self.tuning_status in ("fixed", "screened") else self._fit.intervals()

    def plot_components(self) -> Any:
        """Plot each component's singular value, its gamma, and its weight with an interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_components(self.components, self._fit.pilot.variance**0.5, self._plot_title)

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot the fitted weight curve, with its 95% band and the components on it.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit = self._fit
        own, theta = fit.problem.support.z, fit.tuned.theta[None]
        low, high = max(own.min(), 1e-20 * own.max()), own.max()
        spread = (
            np.geomspace(low / 2, high * 2, 400)
            if high > 50 * low
            else np.linspace(low / 2, high * 1.1, 400)
        )
        z = np.union1d(spread, np.clip(own, low, None))
        curve = pd.DataFrame({"z": z, "weight": weight_curves(fit, theta, z)[0]})
        if self._plot_intervals is not None:
            region = np.vstack([region.points for region in fit.inference.region(0.05)])
            band = weight_curves(fit, region, z)
            curve = curve.assign(lower=band.min(axis=0), upper=band.max(axis=0))
        points = pd.DataFrame({"z": own, "weight": weight_curves(fit, theta, own)[0]})
        return draw_weights(
            curve, points[own >= low], fit.variant._ordering.label, self._plot_title, ax
        )

    def plot_criterion(self, ax: Any = None) -> Any:
        """Plot the criterion, with the estimate and its 95% interval.

        With two free parameters the surface is drawn over the first and the EDF, since the
        second's scale changes with the first.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit = self._fit
        path = criterion_path(self._fit)
        found = self._plot_intervals
        varying = [i for i, column in enumerate(path.params.T) if len(np.unique(column)) > 1]
        if not varying:
            raise NotAvailableError(
                "The tuning is fixed, so there is no curve. Fit without fixed=."
            )
        first = varying[0]
        x = path.params[:, first]
        estimate = fit.tuned.params[first]
        log = bool(self._logs[first])
        labels = (self._tuning_names[first], criterion_label(self.criterion), self._plot_title)
        if len(varying) > 1:
            box = None if found is None else np.array([found.params[first], found.edf])
            near = path.edf <= 1.25 * max(self.rank, self.edf)
            return draw_criterion_surface(
                x[near],
                path.edf[near],
                path.values[near],
                (estimate, self.edf),
                box,
                labels,
                log,
                ax,
            )
        interval = None if found is None else found.params[first]
        near = _near_minimum(x, path.values, interval, log)
        log = log or (not fit.variant.curve.counts and 0 < 30 * x[near].min() < x[near].max())
        return draw_criterion_curve(x[near], path.values[near], estimate, interval, labels, log, ax)

    def plot_diagnostics(self) -> Any:
        """Plot the residuals against the fit, the normal quantiles and the leverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._fit.sample.block("the diagnostic plots")  # refuses to collect Dask rows
        fitted, resid = np.asarray(self.fittedvalues), np.asarray(self.resid)
        return draw_diagnostics(
            fitted, resid, self.get_influence().summary_frame(), self._plot_title
        )


class PathPlot(Plots):
    def plot_path(self, ax: Any = None) -> Any:
        """Plot the ridge trace: the standardised slopes against the EDF, as the tuning moves.

        For smooth weights ordered by gamma the EDF rises and falls along the path, so the sum
        of the weights takes its place.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit, found = self._fit, self._plot_intervals
        size, slopes = slope_path(fit)
        own = self.edf
        label = "effective DF"
        interval = None if found is None else found.edf
        if edf_wanders(fit):
            own = float(fit.tuned.kept.sum())
            label = "sum of the weights"
            interval = None
        # Near least squares the slopes of collinear data would flatten the rest of the picture.
        here = np.abs(fit.slopes * fit.basis.columns.sd).max()
        near = (np.abs(slopes).max(axis=1) <= 5 * here) | (here == 0) | (size <= own)
        names, labels = fit.sample.encoder.names, (label, self._plot_title)
        return draw_path(size[near], slopes[near], names, own, interval, labels, ax)


def _near_minimum(x: Array, values: Array, interval: Array | None, log: bool) -> Array:
    """Choose the points (sorted by x) in which the minimum and its interval can be seen."""
    shown = np.flatnonzero(np.isfinite(x) & ((x > 0) | (not log)))
    best = x[shown][values[shown].argmin()]
    low, high = (best, best) if interval is None else interval
    if log:  # the interval and a little more, but no more than four decades from the minimum
        low = max(min(low, best) / 2.5, best / 1e4)
        high = min(max(high, best) * 2.5, best * 1e4)
        inside, margin = shown[(x[shown] >= low) & (x[shown] <= high)], 0
    else:
        inside = shown[((x[shown] >= low) & (x[shown] <= high)) | (x[shown] == best)]
        margin = max(len(inside) // 2, 8)
    return shown[(shown >= inside[0] - margin) & (shown <= inside[-1] + margin)]
