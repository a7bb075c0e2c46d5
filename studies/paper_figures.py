"""The four figures of Su, Wonkye, Wang and Yin (arXiv:1709.04135), drawn from wocrstats."""

import time

import numpy as np
import pandas as pd
from accuracy_study import cross_validated, pcr_path
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.linear_model import RidgeCV
from study_tools import correlated, markdown, run_all, standardize
from tqdm import tqdm

from wocrstats import WOCR

STEEPNESS = [5, 10, 50, 100]
SIGNALS = {"(i)": [5, 5, 5, 5, 5], "(ii)": [0, 0, 0, 0, 5]}


def panels(rows, columns):
    figure = Figure(figsize=(5 * columns, 3.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def weight_curves():
    figure, [(ridge, threshold)] = panels(1, 2)
    d = np.linspace(0.001, 10, 400)[:, None]
    ridge.plot(d, d**2 / (d**2 + np.arange(0, 5.05, 0.1)), color="tab:blue", linewidth=0.5)
    ridge.set(xlabel="d", ylabel="weight", title="Ridge, λ from 0 to 5")
    d = np.linspace(0, 100, 2000)[:, None]
    threshold.plot(d, expit(np.geomspace(0.1, 50, 30) * (d - 50)), color="tab:blue", linewidth=0.5)
    threshold.plot(d, d >= 50, color="tab:red", linewidth=1)
    threshold.set(xlabel="d", title="A threshold at 50, and expit with a from 0.1 to 50")
    return figure


def model_a(rng, n, p, signal, n_new=0):
    """Return training and new rows whose mean has these coordinates on the training components."""
    Z, new = standardize(correlated(rng, n, p, 0.5), correlated(rng, n_new, p, 0.5))
    _, d, directions = np.linalg.svd(Z, full_matrices=False)
    slopes = (np.asarray(signal) / d[: len(signal)]) @ directions[: len(signal)]
    return [(rows @ slopes + rng.standard_normal(len(rows)), rows) for rows in (Z, new)]


def seconds(work):
    """Return the mean time of three runs, or of one if it is slow."""
    times = []
    while len(times) < 3 and sum(times) < 0.5:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return np.mean(times)


def timing(step=1):
    """Time tuned ridge beside a search over the paper's grid of 1,000 penalties."""
    sizes = [*range(10, 100, 10), *range(100, 1001, 100)]
    sweeps = {
        "p": [(100, p) for p in sizes],
        "n": [(n, 100) for n in [*sizes, *range(2000, 10_001, 1000)]],
    }
    figure, [axes], rng, ratios = *panels(1, 2), np.random.default_rng(0), []
    for ax, (varied, shapes) in zip(axes, sweeps.items(), strict=True):
        times, shapes = [], shapes[::step]
        for n, p in tqdm(shapes, f"timing by {varied}", disable=None, leave=False):
            y, X = model_a(rng, n, p, np.arange(min(n - 1, p), 0, -1) / 10)[0]
            grid = RidgeCV(np.arange(1, 1001) / 10)
            works = (lambda y=y, X=X: WOCR(y, X).fit().params, lambda y=y, X=X, g=grid: g.fit(X, y))
            times.append([seconds(work) for work in works])
        ax.loglog([shape[varied == "p"] for shape in shapes], times, "o-", markersize=3)
        ax.set(xlabel=f"{varied}, with the other at 100", ylabel="seconds")
        ax.legend(["RR.d.lambda", "RidgeCV, 1,000 penalties"])
        ratios += [theirs / ours for ours, theirs in times]
    return (
        figure,
        f"The grid search takes {np.median(ratios):.0f} times as long, at the median size.\n",
    )


def selection_run(signal, seed):
    (y, Z), (new_y, new) = model_a(np.random.default_rng(seed), 500, 50, SIGNALS[signal], 500)
    predicted = cross_validated(pcr_path, y, Z, new, cap=50)
    kept = np.abs(pcr_path(y, Z, new, 50) - predicted[:, None]).max(axis=0).argmin()
    rows = [(signal, "PCR, CV", kept, np.mean((predicted - new_y) ** 2))]
    for variant in ("PCR.d.c", "PCR.gamma.c"):
        model = WOCR(y, Z, variant)
        for a in [*STEEPNESS, None]:
            results = model.fit(fixed=a and {"a": a})
            error = np.mean((results.predict(new) - new_y) ** 2)
            rows.append((signal, f"{variant}, a = {a or 'default'}", results.n_components, error))
    return rows


def selection(runs, workers=None):
    found = run_all(
        selection_run,
        [(signal, seed) for signal in SIGNALS for seed in range(runs)],
        "Model A",
        workers,
    )
    table = pd.DataFrame(
        [row for rows in found for row in rows], columns=["signal", "method", "kept", "error"]
    )
    (figure, axes), columns = panels(2, 2), {}
    for (counts, errors), (signal, part) in zip(axes, table.groupby("signal"), strict=True):
        by_method = part.groupby("method", sort=False)
        names, at = list(by_method["kept"].mean().index), np.arange(1, by_method.ngroups + 1)
        counts.boxplot([group for _, group in by_method["kept"]])
        errors.errorbar(at, by_method["error"].mean(), by_method["error"].sem(), fmt="o")
        for ax, label in ((counts, "components kept"), (errors, "test error")):
            ax.set_xticks(at, names, rotation=45, ha="right", fontsize="x-small")
            ax.set(ylabel=label, title=f"Model A {signal}")
        columns[f"{signal} kept"] = by_method["kept"].mean().map("{:.1f}".format)
        columns[f"{signal} error"] = by_method["error"].mean().map("{:.3f}".format)
    return figure, markdown(pd.DataFrame(columns), "Figure 3: mean components kept, and test error")


def profiles(data):
    figure, axes = panels(len(data), 2)
    for (left, right), (name, (y, X)) in zip(axes, data.items(), strict=True):
        table = WOCR(y, X).fit().components
        for ax, column, label in ((left, "d", "d"), (right, "gamma", "|γ|")):
            ax.bar(np.arange(1, len(table) + 1), table[column].abs())
            ax.set(xlabel="component", ylabel=label, title=name)
            ax.xaxis.get_major_locator().set_params(integer=True)
    return figure
