"""Data and plain NumPy versions of the method, shared by the tests."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from wocrstats import datasets

REFERENCE = Path(__file__).parent / "reference"
SIX = ["RR.d.lambda", "RR.gamma.lambda", "PCR.d.c", "PCR.gamma.c", "PCR.d.a.c", "PCR.gamma.a.c"]
ALL = [*SIX, "PLS.k", "PLS.a.c", "CR.alpha.k"]
CONCRETE = "compressive_strength ~ ."
OLS = {"lambda": 0}


@cache
def reference(name="r_packages"):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def orthonormal(n, k, seed=0):
    """Return k orthonormal columns that are each centred."""
    noise = np.random.default_rng(seed).normal(size=(n, k))
    return np.linalg.qr(noise - noise.mean(axis=0))[0]


def real_data(name):
    """Return (y, X), or for Boston a stand-in with the same covariance matrix."""
    if name == "concrete":
        frame = datasets.load_concrete()
        return frame.iloc[:, 8].to_numpy(), frame.iloc[:, :8].to_numpy(dtype=float)
    if name == "meats":
        frame = datasets.load_meats()
        return frame["fat"].to_numpy(), frame.iloc[:, :100].to_numpy()
    entry = reference()[name]
    root = np.linalg.cholesky(np.array(entry["covariance"]) * (entry["n"] - 1))
    table = orthonormal(entry["n"], len(root)) @ root.T
    return table[:, -1], table[:, :-1]


def simulate(n=120, p=6, seed=0, rho=0.6, noise=2.0):
    rng = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    X = rng.normal(size=(n, p)) @ np.linalg.cholesky(rho**lags).T
    y = 3 + X @ rng.normal(size=p) + noise * rng.normal(size=n)
    return y, X * rng.uniform(0.5, 4, p) + rng.normal(size=p)


def as_frame(y, X):
    return pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(X.shape[1])]).assign(y=y)


def standardized(X):
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)


def spectrum(y, X):
    """Return d, gamma and rss0 by a plain SVD."""
    U, d, _ = np.linalg.svd(standardized(X), full_matrices=False)
    U, d = U[:, d > 1e-10 * d[0]], d[d > 1e-10 * d[0]]
    gamma = (y - y.mean()) @ U
    return d, gamma, np.sum((y - y.mean() - U @ gamma) ** 2)


def plain_weights(variant, d, gamma, *params):
    """Return a paper variant's weights and DF. The parameters broadcast on a last axis."""
    by_gamma = ".gamma." in variant
    if variant.startswith("RR"):
        z = gamma**2 if by_gamma else d**2
        weight, slope = z / (z + params[0]), params[0] / (z + params[0]) ** 2
    else:
        z = gamma**2 if by_gamma else d
        weight = expit(params[0] * (z - params[1]))
        slope = params[0] * weight * (1 - weight)
    return weight, np.sum(weight + by_gamma * 2 * z * slope, axis=-1)


def plain_criterion(name, sse, df, n, m):
    with np.errstate(all="ignore"):
        if name == "gcv":
            return np.where(df < n, n * sse / (n - df) ** 2, np.inf)
        k = 2 if name.startswith("aic") else np.log(n)
        k *= max(1, np.log(np.log(max(m, 3)))) if name == "mbic" else 1
        if name in ("aicc", "bicc"):
            df = np.where(df < n - 2, (df + 1) * n / (n - df - 2), np.inf)
        return n * np.log(sse / n) + k * df


def flat(summary):
    """Return a summary's text on one line, so that wrapping cannot split a phrase."""
    return " ".join(str(summary).split())


def _trials():
    rng = np.random.default_rng(0)
    frame = as_frame(*simulate(p=3)).assign(g=np.tile(list("abc"), 40), n=rng.integers(5, 30, 120))
    return frame.assign(wins=rng.binomial(frame["n"], expit(frame["x1"] / 3)))


TRIALS = _trials()  # y, x1 to x3, a factor g, and wins out of n
