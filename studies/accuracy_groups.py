"""Test error with 10 strong and 2,000 weak predictors and 200 rows, the noise's variance being 1.

python studies/accuracy_groups.py [--reps 10]

himalaya's GroupRidgeCV is included if it is installed.
"""

import argparse
import importlib.util

import numpy as np
import pandas as pd
from study_tools import correlated, markdown

from wocrstats import WOCR

STRONG = 10


def strong_and_weak(seed, n, weak=2000):
    """Return the training response and rows, a test pair, and the groups."""
    rng = np.random.default_rng(seed)
    X = correlated(rng, n + 1000, STRONG + weak, 0.5)
    slopes = rng.standard_normal(X.shape[1]) * np.repeat([0.7, weak**-0.5], [STRONG, weak])
    y = X @ slopes + rng.standard_normal(len(X))
    return y[:n], X[:n], (y[n:], X[n:]), {"strong": range(STRONG)}


def by_himalaya(y, X):
    from himalaya.ridge import GroupRidgeCV

    groups = (np.arange(X.shape[1]) >= STRONG).astype(int)
    quiet = {"progress_bar": False}
    return GroupRidgeCV(groups, solver_params=quiet, fit_intercept=True, random_state=0).fit(X, y)


def run(seed, n=200, weak=2000):
    y, X, (new_y, new_X), groups = strong_and_weak(seed, n, weak)
    fits = {
        "one penalty": WOCR(y, X).fit(),
        "`penalty_groups`": WOCR(y, X, penalty_groups=groups).fit(),
        '`"adaptive"`': WOCR(y, X, penalty_factor="adaptive").fit(),
    }
    lower, upper = fits["`penalty_groups`"].get_prediction(new_X).conf_int(obs=True).T
    if importlib.util.find_spec("himalaya") and weak >= 2000:
        fits["himalaya's `GroupRidgeCV`"] = by_himalaya(y, X)
    found = {name: np.mean((fit.predict(new_X) - new_y) ** 2) for name, fit in fits.items()}
    return found | {"the groups' coverage of new rows": np.mean((lower < new_y) & (new_y < upper))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--reps", type=int, default=10)
    table = pd.DataFrame(map(run, range(parser.parse_args().reps))).agg(["mean", "min", "max"])
    print(markdown(table.map("{:.2f}".format)))
