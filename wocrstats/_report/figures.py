"""The parts that the figures share. matplotlib is imported only when one is asked for."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._fit.base import Fit
from .._numeric import Array
from .text import printable

MAIN, ACCENT, QUIET = "#1f5f9e", "#c8501e", "#8a8a8a"
MOST_LABELS = 10
_PLAIN_NAMES = {
    "RR.d.lambda": "ridge",
    "RR.gamma.lambda": "ridge, ordered by gamma",
    "PCR.d.c": "PCR",
    "PCR.gamma.c": "PCR, ordered by gamma",
    "PCR.d.a.c": "weighted PCR",
    "PCR.gamma.a.c": "weighted PCR, ordered by gamma",
    "PLS.k": "PLS",
    "PLS.a.c": "weighted PLS",
    "CR.alpha.k": "continuum regression",
}


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install wocrstats with its 'plot' extra."
        ) from error
    return matplotlib.pyplot


def subplots(*shape: int, size: tuple[float, float], **options: Any) -> Any:
    return pyplot().subplots(*shape, figsize=size, layout="constrained", **options)


def panel(ax: Any, width: float = 6.4, height: float = 4.2) -> Any:
    return subplots(size=(width, height))[1] if ax is None else ax


def finish(ax: Any, title: str, **settings: Any) -> Any:
    """Give a panel its title, its other settings and its legend, and return its figure."""
    ax.set(title=for_plot(title), **settings)
    ax.legend(fontsize="small")
    return ax.figure


def title_of(fit: Fit) -> str:
    name = fit.variant.name
    return f"{fit.sample.encoder.response_name}: {_PLAIN_NAMES.get(name, name)}"


def for_plot(text: object) -> str:
    """Keep matplotlib from reading text as mathematics."""
    return printable(text).replace("$", r"\$")


def short(name: object) -> str:
    text = str(name)
    return for_plot(text if len(text) <= 32 else f"{text[:14]}...{text[-15:]}")


def label_x(ax: Any, x: Array) -> None:
    """Keep the ticks few: whole numbers for a count, and plain ones on a short log scale."""
    if ax.get_xscale() == "log":
        label_log(ax.xaxis)
    else:
        ax.xaxis.get_major_locator().set_params(integer=bool(np.all(x % 1 == 0)))


def label_log(axis: Any) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    low, high = axis.get_view_interval()
    if high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 4 * low else MaxNLocator(6))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
