"""validate(impute="median"), against scikit-learn's imputer in each fold."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.impute import SimpleImputer
from sklearn.model_selection import KFold

from tests.support import as_frame, flat, simulate
from wocrstats import GLMWOCR, WOCR, CoxWOCR, KernelWOCR
from wocrstats.exceptions import NotAvailableError, OptionError

RNG, FOLDS = np.random.default_rng(0), KFold(3)
WHOLE = as_frame(*simulate(90, 3)).assign(g=RNG.choice([*"aaabc"], 90), w=RNG.uniform(1, 2, 90))
DATA = WHOLE.assign(**{x: WHOLE[x].mask(RNG.random(90) < 0.15) for x in ("x1", "x3", "g")})
DATA = DATA.assign(
    count=RNG.poisson(3, 90), time=np.exp(-DATA["y"] / 5), event=RNG.random(90) < 0.8
)
RIGHT = "~ x1 * x2 + I(x3**2) + g"
MODELS = {
    "linear": lambda x: WOCR.from_formula(f"y {RIGHT}", x, weights="w").fit(),
    "PLS": lambda x: WOCR.from_formula(f"y {RIGHT}", x, "PLS.k").fit("cv", cv_folds=3),
    "arrays": lambda x: WOCR(x["y"], x[["x1", "x2", "x3"]].to_numpy(), missing="drop").fit(),
    "kernel": lambda x: KernelWOCR.from_formula(f"y {RIGHT}", x).fit(),
    "Cox": lambda x: CoxWOCR.from_formula(f"time {RIGHT}", x, status="event").fit(),
    "Poisson": lambda x: GLMWOCR.from_formula(
        f"count {RIGHT}", x, family=sm.families.Poisson(), exposure="w"
    ).fit(scale="X2"),
}


def filled(train):
    frame, numeric = DATA.copy(), ["x1", "x3"]
    frame[numeric] = SimpleImputer(strategy="median").fit(train[numeric]).transform(DATA[numeric])
    return frame.fillna({"g": train["g"].mode()[0]})


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_each_fold_fills_the_gaps_from_its_own_training_rows(name):
    expected = np.zeros(90)
    for train, test in FOLDS.split(DATA):
        frame = filled(DATA.iloc[train])
        new = frame[["x1", "x2", "x3"]].to_numpy() if name == "arrays" else frame
        expected[test] = np.asarray(MODELS[name](frame.iloc[train]).predict(new))[test]
    results = MODELS[name](DATA)
    found = results.validate(cv_folds=FOLDS, impute="median")
    assert_allclose(found.predictions["predicted"], expected, 1e-4, 1e-6)
    assert f"its {90 - results.nobs} incomplete rows" in flat(found.summary())


def test_several_responses_and_a_subset_keep_their_rows_but_not_a_missing_response():
    frame, subset = DATA.assign(y=DATA["y"].mask(DATA.index == 3)), DATA.index < 70
    both = WOCR.from_formula("y + w ~ x1 + x3", frame, subset=subset).fit()
    alone = WOCR.from_formula("y ~ x1 + x3", frame[subset].drop(3)).fit()
    found, expected = (x.validate(cv_folds=FOLDS, impute="median") for x in (both, alone))
    pd.testing.assert_frame_equal(found["y"].predictions, expected.predictions)
    assert_allclose(found["y"].metrics, expected.metrics, 1e-6)


def test_it_changes_nothing_without_gaps_and_says_where_it_cannot_be_had():
    complete, results = MODELS["linear"](WHOLE), MODELS["linear"](DATA)
    assert complete.validate(impute="median").metrics.equals(complete.validate().metrics)
    with pytest.raises(OptionError, match="median"):
        results.validate(impute="mean")
    with pytest.raises(OptionError, match="impute is for folds"):
        results.validate(DATA, impute="median")
    with pytest.raises(OptionError, match="folds of your own"):
        results.model.fit(cv_folds=FOLDS).validate(impute="median")
    with pytest.raises(NotAvailableError, match="Build the model again"):
        pickle.loads(pickle.dumps(results)).validate(impute="median")
