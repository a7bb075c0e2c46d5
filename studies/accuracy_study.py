"""Test error on real data, beside scikit-learn, and the coverage of new observations.

python studies/accuracy_study.py [--splits 24] [--variant-splits 3] [--csv PATH:RESPONSE] ...
python studies/accuracy_study.py --adaptive

Each split trains on two thirds of the rows. Errors are geometric means over the splits, which
one outlying test row cannot dominate.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from accuracy_tasks import built_in, choosing, read_csv, reported
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import ElasticNetCV, RidgeCV
from sklearn.model_selection import KFold
from study_tools import NINE, markdown, run_all, split, standardize

from wocrstats import WOCR

__all__ = ["built_in", "cross_validated", "pcr_path", "study"]

PENALTIES = np.logspace(-8, 5, 100)
MOST_COMPONENTS = 40
RIDGE, PLS = "RR.d.lambda", "PLS.k"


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
    """Return each method's log test error, and each variant's coverage."""
    train, test = split(np.random.default_rng(seed), len(y))
    X = X[:, np.ptp(X[train], axis=0) > 0]  # without the levels that the training rows lack
    Z, new = standardize(X[train], X[test])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn's, where PLS has fitted everything
        predictions = {
            "RidgeCV": RidgeCV(PENALTIES).fit(Z, y[train]).predict(new),
            "PLS, CV": cross_validated(pls_path, y[train], Z, new),
        }
        if "PCR.d.c" in variants:
            predictions["PCR, CV"] = cross_validated(pcr_path, y[train], Z, new, cap=100)
    covered = {}
    for variant in variants:
        forecast = WOCR(y[train], X[train], variant).fit().get_prediction(X[test])
        lower, upper = forecast.conf_int(obs=True).T
        predictions[variant] = forecast.predicted_mean
        covered[variant] = np.mean((lower <= y[test]) & (y[test] <= upper))
    errors = {name: np.log(np.mean((found - y[test]) ** 2)) for name, found in predictions.items()}
    return errors, covered


def adaptive_split(y, X, seed, _):
    """Do the same for a penalty on each predictor, beside the elastic net."""
    train, test = split(np.random.default_rng(seed), len(y))
    X = X[:, np.ptp(X[train], axis=0) > 0]
    Z, new = standardize(X[train], X[test])
    forecast = WOCR(y[train], X[train], penalty_factor="adaptive").fit().get_prediction(X[test])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the elastic net's, of convergence
        predictions = {
            "RidgeCV": RidgeCV(PENALTIES).fit(Z, y[train]).predict(new),
            "adaptive": forecast.predicted_mean,
            "`ElasticNetCV`": ElasticNetCV().fit(Z, y[train]).predict(new),
        }
    lower, upper = forecast.conf_int(obs=True).T
    errors = {name: np.log(np.mean((found - y[test]) ** 2)) for name, found in predictions.items()}
    return errors, {"adaptive's coverage": np.mean((lower <= y[test]) & (y[test] <= upper))}


def study(data, splits, variants=NINE, workers=None, run=run_split):
    """Return the errors over RidgeCV's, and the coverages, one row a task."""
    tasks = [(*pair, seed, variants) for pair in data.values() for seed in range(splits)]
    names = [f"{name}, {round(2 * len(y) / 3)} × {X.shape[1]}" for name, (y, X) in data.items()]
    errors, covered = (
        pd.DataFrame(part, np.repeat(names, splits))
        .groupby(level=0, sort=False)
        .mean()
        .rename_axis("training data")
        for part in zip(*run_all(run, tasks, "splits", workers), strict=True)
    )
    return np.exp(errors.sub(errors.pop("RidgeCV"), axis=0)), covered


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean())


def by_task(ratios, covered):
    """Return the table of default ridge and PLS, each beside its counterpart."""
    table = pd.DataFrame(
        {"ridge / `RidgeCV`": ratios[RIDGE], "`PLS.k` / PLS by CV": ratios[PLS] / ratios["PLS, CV"]}
    )
    text = table.assign(**{"ridge's coverage": covered[RIDGE]}).map("{:.2f}".format)
    text.loc["geometric mean"] = [*geometric_mean(table).map("{:.3f}".format), ""]
    return text


def by_variant(ratios, covered):
    table = pd.DataFrame(
        {
            "error / `RidgeCV`": geometric_mean(ratios),
            "worst task": ratios.max(),
            "median coverage": covered.median(),
            "lowest": covered.min(),
        }
    )
    table = table.loc[[*NINE, "PCR, CV", "PLS, CV"]].rename_axis("variant")
    return table.map("{:.2f}".format).replace("nan", "")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--splits", type=int, default=24)
    parser.add_argument("--variant-splits", type=int, default=3, help="for all nine variants")
    parser.add_argument("--csv", action="append", default=[], help="numeric columns only")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--adaptive", action="store_true", help="only penalty_factor='adaptive'")
    arguments = parser.parse_args()
    if arguments.adaptive:
        ratios, covered = study(reported(), arguments.splits, (), arguments.workers, adaptive_split)
        text = ratios.join(covered).map("{:.2f}".format)
        text.loc["geometric mean"] = [*geometric_mean(ratios).map("{:.3f}".format), ""]
        return print(markdown(text, "Test error over `RidgeCV`'s, on the tasks held out"))
    held_out, guides = reported(), choosing() | dict(map(read_csv, arguments.csv))
    for title, data, splits, variants, tabulate in [
        ("Tasks held out", held_out, arguments.splits, [RIDGE, PLS], by_task),
        ("Tasks that guided the rules", guides, arguments.splits, [RIDGE, PLS], by_task),
        ("Every variant", held_out, arguments.variant_splits, NINE, by_variant),
    ]:
        found = study(data, splits, variants, arguments.workers)
        print(markdown(tabulate(*found), title), flush=True)


if __name__ == "__main__":
    main()
