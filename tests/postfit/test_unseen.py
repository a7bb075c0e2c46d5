"""Predictions for levels that no training row had, against brute-force averages."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.support import REFERENCE
from wocrstats import GLMWOCR, WOCR, KernelWOCR, WOCRResults
from wocrstats.exceptions import DataError, NotAvailableError, OptionError

RNG, N = np.random.default_rng(4), 70
DATA = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "g": RNG.choice(list("abc"), N, p=[0.6, 0.3, 0.1]),
        "h": pd.Categorical(RNG.choice(["low", "high"], N), ["low", "high"], ordered=True),
    }
)
DATA["y"] = RNG.poisson(np.exp(1 + DATA["x"] / 2 + (DATA["g"] == "b") - (DATA["h"] == "low")))
NEW = pd.DataFrame(
    {"x": [0.3, 1, -1, np.nan], "g": ["a", "z", "z", "z"], "h": ["low", "low", "new", "low"]},
    index=list("pqrs"),
)
MODELS = {
    "additive": lambda: WOCR.from_formula("y ~ .", DATA),
    "crossed": lambda: WOCR.from_formula("y ~ x * C(g, Sum) * C(h)", DATA),
    "nested": lambda: WOCR.from_formula("y ~ 0 + x:g + h", DATA),
    "glm": lambda: GLMWOCR.from_formula("y ~ x * g + h", DATA, family=sm.families.Poisson()),
    "kernel": lambda: KernelWOCR.from_formula("y ~ .", DATA),
}
# The second and third rows of NEW, with each training row's level in turn.
AS_TRAINED = [
    DATA[["g"]].assign(x=1.0, h="low"),
    DATA[["g"]].merge(DATA[["h"]], how="cross").assign(x=-1.0),
]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_average_is_over_the_training_rows_levels(name):
    results = pickle.loads(pickle.dumps(MODELS[name]().fit()))
    known = results.predict(NEW[:1]).iloc[0]
    expected = [known, *(results.predict(rows).mean() for rows in AS_TRAINED), np.nan]
    assert_allclose(results.predict(NEW, unseen="average"), expected, rtol=1e-9)
    assert_allclose(results.get_prediction(NEW, unseen="average").predicted_mean, expected)
    assert_allclose(results.predict(NEW, unseen="nan"), [known, *[np.nan] * 3])
    table = results.get_prediction(NEW, unseen="nan").summary_frame()
    assert table.iloc[0].notna().all() and table.iloc[1:].isna().all(axis=None)

    options = {"which": "linear"} if name == "glm" else {}
    found = results.get_prediction(NEW, unseen="average", **options)
    for row, rows in enumerate(AS_TRAINED, 1):
        each = results.get_prediction(rows, **options)
        variance = np.mean(each.se_mean**2) + each.predicted_mean.var()
        assert found.se_mean[row] ** 2 == pytest.approx(variance)


def test_the_error_lists_every_column_and_the_option():
    results = MODELS["additive"]().fit()
    for method in (results.predict, results.get_prediction):
        with pytest.raises(DataError, match=r"'g' has.*'z'; 'h' has.*'new'.*3 rows.*unseen="):
            method(NEW)
        with pytest.raises(OptionError, match="'average'"):
            method(NEW, unseen="mean")


def test_dask_counts_the_levels_and_predicts_lazily():
    data = DATA.astype({"h": str})
    expected = WOCR.from_formula("y ~ x * g + h", data).fit("gcv").predict(NEW, unseen="average")
    results = WOCR.from_formula("y ~ x * g + h", dd.from_pandas(data, 3)).fit("gcv")
    assert_allclose(results.predict(dd.from_pandas(NEW, 2), unseen="average").compute(), expected)


def test_format_1_has_no_counts():
    results = WOCRResults.load(REFERENCE / "results_v1" / "ridge.pickle")
    names = ["cement", "slag", "fly ash", "water", "plasticizer", "coarse", "fine", "age"]
    row = dict.fromkeys(names, [150.0]) | {"g": ["?"]}
    assert results.predict(row, unseen="nan").isna().all()
    with pytest.raises(NotAvailableError, match="format 1"):
        results.predict(row, unseen="average")


@pytest.mark.parametrize(
    ("known", "typed"),
    [
        ([1, 5, 7], ["1", "5", "X9"]),
        ([1.0, 5.0, 7.5], ["1", "5.0", "X9"]),
        (["01", "05", "07"], [1.0, 5.0, 9.5]),
        (
            pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"]),
            ["2020-01-01", "2020-02-01", "?"],
        ),
    ],
)
def test_a_known_level_is_known_in_another_type(known, typed):
    frame = pd.DataFrame({"g": pd.Series(known).repeat(10), "y": np.arange(30.0)})
    results = WOCR.from_formula("y ~ C(g)", frame).fit()
    expected = [*results.predict(pd.DataFrame({"g": known[:2]})), 14.5]
    assert_allclose(results.predict(pd.DataFrame({"g": typed}), unseen="average"), expected)


def test_two_texts_are_never_the_same_level():
    frame = pd.DataFrame({"g": ["01", "05"] * 10, "y": np.arange(20.0)})
    with pytest.raises(DataError, match="does not know"):
        WOCR.from_formula("y ~ C(g)", frame).fit().predict({"g": ["1"]})
