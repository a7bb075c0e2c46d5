"""Test deviance of the default logistic fit on real data, beside LogisticRegressionCV.

python studies/accuracy_binary.py [--splits 12]

Each split trains on two thirds of the rows. Deviances are geometric means over the splits.
Only `CHOOSING` may guide the rule of criterion="auto". `REPORTED` is its test.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from accuracy_study import geometric_mean
from accuracy_tasks import _arrays, _from_r
from sklearn import datasets as bundled
from sklearn.linear_model import LogisticRegressionCV
from study_tools import markdown, run_all, split, standardize

from wocrstats import GLMWOCR

# "package/item": (the response; the class that is modelled; the other columns to leave out)
CHOOSING = {
    "MASS/Pima.te": ("type", "Yes", ""),
    "MASS/birthwt": ("low", 1, "bwt"),
    "MASS/Cars93": ("Man.trans.avail", "Yes", "Model Make Luggage.room Rear.seat.room"),
    "MASS/crabs": ("sex", "M", "index"),
    "ISLR/OJ": ("Purchase", "MM", ""),
    "ISLR/College": ("Private", "Yes", ""),
    "AER/HMDA": ("deny", "yes", ""),
    "modeldata/attrition": ("Attrition", "Yes", ""),
    "modeldata/lending_club": ("Class", "bad", ""),
    "modeldata/ad_data": ("Class", "Impaired", ""),
    "dslabs/tissue_gene_expression": ("y", "kidney", ""),
    "openintro/email": ("spam", 1, "time"),
}
REPORTED = {
    "carData/Mroz": ("lfp", "yes", ""),
    "boot/urine": ("r", 1, ""),
    "DAAG/frogs": ("pres.abs", 1, ""),
    "DAAG/ais": ("sex", "m", ""),
    "MASS/biopsy": ("class", "malignant", "ID"),
    "vcdExtra/ICU": ("died", "Yes", ""),
    "openintro/bdims": ("sex", 1, ""),
    "ggplot2/midwest": ("inmetro", 1, "PID county category"),
    "ISLR/Caravan": ("Purchase", "Yes", ""),
    "modeldata/credit_data": ("Status", "bad", ""),
    "modeldata/mlc_churn": ("churn", "yes", ""),
    "modeldata/cells": ("class", "WS", "case"),
    "modeldata/scat": ("Species", "bobcat", ""),
    "modeldata/pd_speech": ("class", "PD", ""),
}
SCORINGS = {"by log loss": "neg_log_loss", "by accuracy": "accuracy"}


def from_r(tasks):
    found = {}
    for key, (response, event, dropped) in tasks.items():
        name, (y, X) = _from_r(key, response, dropped)
        found[name] = (y == event, X)
    return _arrays(found)


def built_in():
    """Return the tasks that come with scikit-learn and statsmodels."""
    X, y = bundled.load_breast_cancer(return_X_y=True)
    votes = sm.datasets.anes96.load_pandas().data
    found = {
        "breast cancer": (y, X),
        "breast cancer, every ninth": (y[::9], X[::9]),
        "anes96": (votes["vote"], votes.drop(columns="vote")),
    }
    return _arrays(found)


def choosing():
    return built_in() | from_r(CHOOSING)


def reported():
    X, y = bundled.load_digits(return_X_y=True)
    rows = np.flatnonzero((y == 3) | (y == 8))[:100]
    return from_r(REPORTED) | _arrays({"digits, 3 or 8": (y[rows] == 8, X[rows])})


def deviance(y, log_odds):
    return 2 * np.mean(np.logaddexp(0, (1 - 2 * y) * log_odds))


def run_split(y, X, seed):
    """Return each method's log test deviance."""
    train, test = split(np.random.default_rng(seed), len(y))
    X = X[:, np.ptp(X[train], axis=0) > 0]  # without the levels that the training rows lack
    Z, new = standardize(X[train], X[test])
    results = GLMWOCR(y[train], X[train], family=sm.families.Binomial()).fit()
    log_odds = {"ridge": results.predict(X[test], which="linear")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # scikit-learn's, about its defaults
        for name, scoring in SCORINGS.items():
            theirs = LogisticRegressionCV(scoring=scoring, max_iter=5000).fit(Z, y[train])
            log_odds[name] = theirs.decision_function(new)
    return {name: np.log(deviance(y[test], found)) for name, found in log_odds.items()}


def study(data, splits, workers=None):
    """Return ridge's deviance over that of LogisticRegressionCV by each scoring, one row a task."""
    tasks = [(*pair, seed) for pair in data.values() for seed in range(splits)]
    names = [f"{name}, {round(2 * len(y) / 3)} × {X.shape[1]}" for name, (y, X) in data.items()]
    logs = pd.DataFrame(run_all(run_split, tasks, "splits", workers), np.repeat(names, splits))
    logs = logs.groupby(level=0, sort=False).mean().rename_axis("training data")
    return np.exp(logs.rsub(logs.pop("ridge"), axis=0))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--splits", type=int, default=12)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for title, tasks in [("Tasks held out", reported), ("Tasks that guided the rule", choosing)]:
        ratios = study(tasks(), arguments.splits, arguments.workers)
        text = ratios.map("{:.2f}".format)
        text.loc["geometric mean"] = geometric_mean(ratios).map("{:.3f}".format)
        print(markdown(text, title), flush=True)


if __name__ == "__main__":
    main()
