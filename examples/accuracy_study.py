"""Test error on real data, beside scikit-learn, and the coverage of new observations.

python examples/accuracy_study.py [--splits 200] [--csv PATH:RESPONSE[:DROP,DROP]] ...

Each split trains on two thirds of the rows. A figure outside its target is printed in bold.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn import datasets as bundled
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from study_tools import NINE, markdown, marked, run_all, split, standardize

from wocrstats import WOCR, datasets

PENALTIES = np.logspace(-8, 5, 100)
MOST_COMPONENTS = 40


def built_in():
    """Return {name: (y, X)}."""
    concrete, meats = datasets.load_concrete(), datasets.load_meats()
    cancer, wine = bundled.load_breast_cancer().data, bundled.load_wine().data
    found = {
        "concrete": (concrete.iloc[:, 8], concrete.iloc[:, :8]),
        "meats": (meats["fat"], meats.iloc[:, :100]),
        "meats, first 135": (meats["fat"][:135], meats.iloc[:135, :100]),
        "diabetes": bundled.load_diabetes(return_X_y=True)[::-1],
        "breast cancer (texture)": (cancer[:, 1], np.delete(cancer, 1, axis=1)),
        "wine (alcohol)": (wine[:, 0], wine[:, 1:]),
    }
    for name in ("longley", "scotland", "statecrime", "ccard"):
        data = getattr(sm.datasets, name).load_pandas()
        found[name] = (data.endog, data.exog)
    schools = sm.datasets.star98.load_pandas()
    found["star98"] = (schools.endog.iloc[:, 0] / schools.endog.sum(axis=1), schools.exog)
    return {name: (np.asarray(y, float), np.asarray(X, float)) for name, (y, X) in found.items()}


def read_csv(argument):
    path, response, *dropped = argument.split(":")
    frame = pd.read_csv(path).drop(columns=dropped[0].split(",") if dropped else [])
    return Path(path).stem, (frame.pop(response).to_numpy(float), frame.to_numpy(float))


def pcr_path(y, Z, new, most):
    """Return the predictions (rows, most + 1) with 0, 1, ... components."""
    pca = PCA(most, svd_solver="full").fit(Z)
    steps = pca.transform(new) * (y @ pca.transform(Z)) / pca.singular_values_**2
    return y.mean() + np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1)


def pls_path(y, Z, new, most):
    pls = PLSRegression(most, scale=False).fit(Z, y)
    steps = pls.transform(new) * pls.y_loadings_[0]
    return y.mean() + np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1)


def cross_validated(path, y, Z, new, cap=MOST_COMPONENTS):
    """Predict with the number of components that has the least ten-fold error."""
    folds = list(KFold(min(10, len(y)), shuffle=True, random_state=0).split(Z))
    most = min(cap, *(np.linalg.matrix_rank(Z[a] - Z[a].mean(axis=0)) for a, _ in folds))
    errors = sum(np.sum((path(y[a], Z[a], Z[b], most) - y[b, None]) ** 2, axis=0) for a, b in folds)
    return path(y, Z, new, most)[:, errors.argmin()]


def run_split(y, X, seed, variants=NINE):
    train, test = split(np.random.default_rng(seed), len(y))
    Z, new = standardize(X[train], X[test])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn's, where PLS has fitted everything
        predictions = {
            "RidgeCV": RidgeCV(PENALTIES).fit(Z, y[train]).predict(new),
            "PCR, CV": cross_validated(pcr_path, y[train], Z, new, cap=100),
            "PLS, CV": cross_validated(pls_path, y[train], Z, new),
        }
    covered = {}
    for variant in variants:
        forecast = WOCR(y[train], X[train], variant).fit().get_prediction(X[test])
        lower, upper = forecast.conf_int(obs=True).T
        predictions[variant] = forecast.predicted_mean
        covered[variant] = np.mean((lower <= y[test]) & (y[test] <= upper))
    return {name: np.mean((found - y[test]) ** 2) for name, found in predictions.items()}, covered


def study(data, splits, variants=NINE, workers=None):
    """Return the mean errors over RidgeCV's, and the coverages, one row a data set."""
    tasks = [(*pair, seed, variants) for pair in data.values() for seed in range(splits)]
    names = [f"{name}, {round(2 * len(y) / 3)} × {X.shape[1]}" for name, (y, X) in data.items()]
    errors, covered = (
        pd.DataFrame(part, np.repeat(names, splits))
        .groupby(level=0, sort=False)
        .mean()
        .rename_axis("training data")
        for part in zip(*run_all(run_split, tasks, "splits", workers), strict=True)
    )
    return errors.div(errors.pop("RidgeCV"), axis=0), covered


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--splits", type=int, default=200)
    parser.add_argument("--csv", action="append", default=[], help="numeric columns only")
    arguments = parser.parse_args()
    data = built_in() | dict(map(read_csv, arguments.csv))
    ratios, covered = study(data, arguments.splits)
    ratios, text = ratios[[*NINE, "PCR, CV", "PLS, CV"]], {}
    for (name, row), (y, X) in zip(ratios.iterrows(), data.values(), strict=True):
        limit = 2 if X.shape[1] >= 2 * len(y) / 3 else np.inf
        text[name] = [
            marked(v, high=1.15 if k == NINE[0] else limit if k in NINE else np.inf)
            for k, v in row.items()
        ]
    means = np.exp(np.log(ratios).mean())
    text["geometric mean"] = [
        marked(v, high=1 if k == NINE[0] else np.inf, digits=3) for k, v in means.items()
    ]
    table = pd.DataFrame(text, ratios.columns).T.rename_axis("training data")
    print(markdown(table, "Test error over RidgeCV's"))
    print(
        markdown(
            covered.map(lambda value: marked(value, 0.9, 0.98)), "Coverage of new observations"
        )
    )


if __name__ == "__main__":
    main()
