"""What the studies share: simulated designs, tables, and running tasks on every core."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from tqdm import tqdm

OUTPUT = Path(__file__).parent / "output"
SIX = ["RR.d.lambda", "RR.gamma.lambda", "PCR.d.c", "PCR.gamma.c", "PCR.d.a.c", "PCR.gamma.a.c"]
NINE = [*SIX, "PLS.k", "PLS.a.c", "CR.alpha.k"]


def correlated(rng, n, p, rho):
    """Return normal rows whose columns j and k have correlation rho**|j - k|."""
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X


def standardize(train, *others):
    mean, sd = train.mean(axis=0), train.std(axis=0, ddof=1)
    sd[sd < 1e-12 * np.abs(mean) + 1e-300] = np.inf
    return [(part - mean) / sd for part in (train, *others)]


def split(rng, n):
    """Return training and test rows, two to one."""
    order = rng.permutation(n)
    return order[: round(2 * n / 3)], order[round(2 * n / 3) :]


def run_all(function, tasks, label, workers=None):
    """Return function(*task) for each task, in order, one single-threaded process a core."""
    workers = workers or os.cpu_count()
    if workers == 1:
        return [function(*task) for task in tqdm(tasks, label, disable=None, leave=False)]
    before = dict(os.environ)
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    try:
        with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
            found = pool.map(function, *zip(*tasks, strict=True))
            return list(tqdm(found, label, len(tasks), disable=None, leave=False))
    finally:
        os.environ.clear()
        os.environ.update(before)


def markdown(table, title=None):
    """Return a frame of text cells as a Markdown table."""
    rows = [[table.index.name or "", *table.columns], ["---"] * (table.shape[1] + 1)]
    rows += [[name, *cells] for name, cells in zip(table.index, table.to_numpy(), strict=True)]
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([f"### {title}", "", *lines, ""] if title else [*lines, ""])


def marked(value, low=-np.inf, high=np.inf, digits=2):
    """Format a figure, in bold if it is outside its target."""
    if np.isnan(value):
        return "–"
    text = f"{value:.{digits}f}"
    return text if low <= round(value, digits) <= high else f"**{text}**"
