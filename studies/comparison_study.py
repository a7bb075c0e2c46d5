"""How often compare's set of the best holds the truly best candidate, and how large the set is.

python studies/comparison_study.py [--reps 150]

The truly best has the least mean cross-validated error over all the samples of a cell.
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.model_selection import TimeSeriesSplit
from study_tools import correlated, markdown, run_all

from wocrstats import compare, datasets

CELLS = ["noise", "clear signal", "concrete's rows", "series, noise", "series, signal"]


def sample(cell, rng):
    """Return the data and the folds. A series has errors and predictors correlated 0.7 in time."""
    if cell == "concrete's rows":
        frame = datasets.load_concrete().sample(100, random_state=rng)
        return frame.rename(columns={"compressive_strength": "y"}), 5
    X, errors, folds = correlated(rng, 100, 12, 0.7), rng.normal(size=100), 5
    if "series" in cell:
        X, errors = (lfilter([0.51**0.5], [1, -0.7], x, axis=0) for x in (X, errors))
        folds = TimeSeriesSplit(4)
    mean = 0.25 * X.sum(axis=1) * ("signal" in cell)
    return pd.DataFrame(X).add_prefix("x").assign(y=mean + errors), folds


def run_cell(cell, reps, variants=None):
    warnings.simplefilter("ignore")
    rng, tables = np.random.default_rng(36), []
    with mock.patch("wocrstats.comparison._row", return_value={"note": ""}):  # no EDF's interval
        for _ in range(reps):
            data, folds = sample(cell, rng)
            tables.append(compare("y ~ .", data, variants, cv=folds))
    mean = pd.concat(tables).groupby(level=0)[["cv_mse", "among_best"]].mean()
    best, kept = mean["cv_mse"].idxmin(), mean["among_best"]
    return {
        "truly best": best,
        "is in the set": round(kept[best], 2),
        "size of the set": round(kept.sum(), 1),
        "null is in it": round(kept["null"], 2),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=150)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    rows = run_all(run_cell, [(cell, options.reps) for cell in CELLS], "cells", options.workers)
    print(markdown(pd.DataFrame(rows, CELLS).astype(str)))
