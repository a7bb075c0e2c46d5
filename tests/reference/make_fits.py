"""Fits whose figures a release has promised to keep, and the script that freezes them.

python -m tests.reference.make_fits fixed     writes fixed_predictors.json
python -m tests.reference.make_fits saved     writes results_v*/ for a new format
"""

import json
import sys
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

from tests.support import ALL, REFERENCE, as_frame, simulate
from wocrstats import GLMWOCR, WOCR, CoxWOCR
from wocrstats._storage.records import FORMAT_VERSION

TALL, WIDE = (as_frame(*simulate(n, p, noise=5)) for n, p in [(60, 6), (24, 30)])


def linear(frame, variant="RR.d.lambda", response="y"):
    return WOCR.from_formula(f"{response} ~ .", frame, variant)


def logistic(frame):
    return GLMWOCR.from_formula("I(y > 3) ~ .", frame, family=sm.families.Binomial())


def several(frame):
    return linear(frame.assign(z=frame["y"] + frame["x1"] ** 2), response="y + z")


FITS = {
    **{name: (linear(TALL, name), {}) for name in ALL[1:5]},
    **{f"{name}_by_cv": (linear(TALL, name), {"criterion": "cv"}) for name in ALL[::2]},
    "cv_groups": (linear(TALL, "PLS.k"), {"cv_groups": np.arange(60) // 3}),
    "wide": (linear(WIDE), {}),
    "wide_by_loo": (linear(WIDE), {"criterion": "loo"}),
    "wide_logistic": (logistic(WIDE), {}),
    "logistic_by_cv": (logistic(TALL), {"criterion": "cv", "cv_folds": 3}),
    "wide_responses": (several(WIDE), {}),
    "responses_by_folds": (several(TALL), {"cv_groups": np.arange(60) // 3}),
}


def newer_fits():
    """Return those of the models that format 5 was the first to hold."""
    rows = pd.read_csv(REFERENCE / "r_cox.csv")[:80].eval("band = x1 // 1")
    names = {"K": pd.DataFrame(0.5 ** np.abs(np.subtract.outer(*[np.arange(50)] * 2)))}
    cox = partial(CoxWOCR.from_formula, data=rows, status="event")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "family"}}
    return {
        "cox": (cox("time ~ x1 + x2 + x5", entry="start", strata="site", weights="w"), clustered),
        "cox_without_rows": (cox("time ~ x1 + x2 + x5", strata="site", ties="breslow"), {}),
        "cox_pcr": (cox("time ~ x1 + x2 + x3 + x4", variant="PCR.d.c"), {}),
        "cox_frailty": (cox("time ~ s(x2, k=4) + re(band)"), {}),
        "related": (
            WOCR.from_formula("x2 ~ x3 + re(family, K) + re(band)", rows, eval_env=names),
            {},
        ),
        "random": (WOCR.from_formula("x2 ~ x3 + re(band)", rows, unpenalized=["x3"]), {}),
        "adaptive_curves": (
            WOCR.from_formula("x2 ~ s(x1) + x3", rows, penalty_factor="adaptive"),
            {},
        ),
        "random_logistic": (
            GLMWOCR.from_formula("x5 ~ x3 + re(band)", rows, family=sm.families.Binomial()),
            {},
        ),
    }


def reported(results):
    """Return the figures of one of those, at the rows of r_cox.csv that it did not see."""
    new = pd.read_csv(REFERENCE / "r_cox.csv")[80:85].eval("band = x1 // 1")
    found = [results.tuning_params, results.params, results.conf_int(), results.predict(new)]
    if hasattr(results, "concordance"):
        found += [results.concordance, results.predict_survival(new, [2, 9])]
    if "re(" in results.model.formula:
        found += [results.variance_components(), results.get_random_effects("band")]
    return np.concatenate([np.ravel(x) for x in found]).tolist()


def figures(results):
    results = results[0] if hasattr(results, "items") else results
    found = [results.tuning_bse, results.tuning_conf_int(), results.edf_conf_int(), results.params]
    return np.concatenate([np.ravel(x) for x in found]).tolist()


def main(what):
    if what == "fixed":
        found = {k: figures(model.fit(random_x=False, **x)) for k, (model, x) in FITS.items()}
        return (REFERENCE / "fixed_predictors.json").write_text(json.dumps(found) + "\n")
    (folder := REFERENCE / f"results_v{FORMAT_VERSION}" / "tuning").mkdir(parents=True)
    found = {}
    for i, (name, (model, options)) in enumerate(FITS.items()):
        has_rows = "responses" in name or i % 2 == 0
        model.fit(**options).save(folder / f"{name}.pickle", remove_data=not has_rows)
        found[name] = figures(model.fit(**options))
    (folder / "expected.json").write_text(json.dumps(found) + "\n")
    (folder := folder.with_name("models")).mkdir()
    found = {}
    for i, (name, (model, options)) in enumerate(newer_fits().items()):
        model.fit(**options).save(folder / f"{name}.pickle", remove_data=i % 2 == 1)
        found[name] = reported(model.fit(**options))
    return (folder / "expected.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
