"""Fits whose figures a release has promised to keep, and the script that freezes them.

python -m tests.reference.make_fits fixed     writes fixed_predictors.json
python -m tests.reference.make_fits saved     writes results_v*/tuning for a new format
"""

import json
import sys

import numpy as np
import statsmodels.api as sm

from tests.support import ALL, REFERENCE, as_frame, simulate
from wocrstats import GLMWOCR, WOCR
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
    return (folder / "expected.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
