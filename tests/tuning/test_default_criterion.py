"""criterion="auto" where leverage is uneven."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from wocrstats import WOCR, compare, datasets
from wocrstats._tuning import auto, leverage


def rare_levels(seed=0, n=300):
    """Ten levels have one row each, and so a leverage of 1."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    frame["g"] = [*(f"rare{i}" for i in range(10)), *rng.choice(list("uvw"), n - 10)]
    frame["y"] = frame["a"] - frame["b"] + 3 * rng.normal(size=n)
    return frame


def fit(frame, criterion="auto", **options):
    return WOCR.from_formula("y ~ .", frame, **options).fit(criterion)


def text(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_count_is_that_of_exact_leverages(seed, weighted):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(1.5, (300, 40)) @ rng.normal(size=(40, 40)) + 1e6
    y, weights = rng.normal(size=300), rng.uniform(0.1, 9, 300) if weighted else np.ones(300)
    root = np.sqrt(weights)
    hat = sm.OLS(y, sm.add_constant(X - 1e6) * root[:, None]).fit().get_influence().hat_matrix_diag
    own = hat - weights / weights.sum()
    expected = np.sum(1 - own < (1 - 40 / 300) / 2)
    found = WOCR(y, X, weights=weights).fit()._fit
    assert expected > 5 and found.reason.text.startswith(f"{expected} rows have")


def test_rare_levels_get_the_penalty_of_ridgecv():
    linear_model = pytest.importorskip("sklearn.linear_model")
    frame = rare_levels()
    X = pd.get_dummies(frame.drop(columns="y"), drop_first=True).astype(float)
    reference = linear_model.RidgeCV(np.geomspace(1, 1e4, 400)).fit(X / X.std(), frame["y"])
    results = WOCR(frame["y"], X).fit()
    assert_allclose(results.tuning_params, reference.alpha_, rtol=0.02)
    assert "LOO replaces GCV because 10 rows have extreme leverage" in text(results)


def test_the_choice_ignores_order_and_units():
    frame = rare_levels()
    other = frame.sample(frac=1, random_state=0).iloc[:, ::-1]
    other = other.assign(a=other["a"] * 1e-9, b=other["b"] + 1e7)
    first, second = fit(frame), fit(other)
    assert first._fit.reason == second._fit.reason and first._fit.reason.code == "leverage"
    assert_allclose(first.tuning_params, second.tuning_params, rtol=1e-4)


def test_every_variant_in_compare_is_guarded():
    table = compare("y ~ .", rare_levels(), ["RR.d.lambda", "PCR.d.c", "RR.gamma.lambda", "PLS.k"])
    assert list(table["criterion"]) == ["loo", "cv", "cv", "cv", "", ""]


def test_pls_on_the_meats_benchmark():
    meats = datasets.load_meats()
    y, X = meats["fat"], meats.iloc[:, :100]
    results = WOCR(y[:172], X[:172], "PLS.k").fit()
    assert np.sqrt(np.mean((results.predict(X[172:]) - y[172:]) ** 2)) < 2.1


def test_reml_gives_way_to_a_leverage_of_one_or_to_high_leverage_in_crowded_data():
    outlying = rare_levels(n=100).drop(columns="g")
    outlying.loc[0, "a"] = 40.0
    assert "REML replaces GCV because 1 row has extreme leverage" in text(fit(outlying))
    meats = datasets.load_meats()
    assert WOCR(meats["fat"], meats.iloc[:, :100]).fit().criterion == "loo"
    assert fit(rare_levels(n=60)).criterion == "loo"


def test_even_data_keep_gcv():
    concrete = datasets.load_concrete()
    results = WOCR(concrete.iloc[:, 8], concrete.iloc[:, :8]).fit()
    assert results.criterion == "gcv" and "leverage" not in text(results)
    assert_allclose(results.tuning_params, 0.9756, atol=5e-5)
    rng = np.random.default_rng(0)
    for n, p in [(30, 5), (60, 12), (500, 50)] * 5:
        assert WOCR(rng.normal(size=n), rng.normal(size=(n, p))).fit().criterion == "gcv"


def test_leverage_that_no_tuning_changes_is_ignored():
    frame = rare_levels()
    assert fit(frame, unpenalized=["g"]).criterion == "gcv"
    exact = fit(frame.assign(y=frame["a"] + (frame["g"] == "rare3")))
    assert exact.ssr < 1e-12


def test_tall_data_need_no_pass(monkeypatch):
    monkeypatch.delattr(leverage, "_count_in_block")
    rng = np.random.default_rng(0)
    assert WOCR(rng.normal(size=2000), rng.normal(size=(2000, 5))).fit().criterion == "gcv"


@pytest.mark.parametrize("name", ["gcv", "aic", "bic"])
def test_a_named_formula_is_kept_with_a_note(name):
    results = fit(rare_levels(), name)
    note = f"{name.upper()} assumes even leverage, but 10 rows have extreme leverage"
    assert results.criterion == name and note in text(results)
    results.remove_data()
    assert note in text(results) and note in text(pickle.loads(pickle.dumps(results)))


def test_a_refit_without_the_rows_says_what_it_could_not_check():
    results = fit(rare_levels(), "reml")
    assert "even leverage" not in text(results)
    results.remove_data()
    assert "leverage could not be checked" in text(results.model.fit("bic"))


@pytest.mark.parametrize(("variant", "remedy"), [("RR.d.lambda", "reml"), ("PLS.a.c", "bicc")])
def test_dask_agrees_with_large_data_in_memory(variant, remedy, monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(auto, "_MOST_CELLS_TO_LEAVE_OUT", 0)
    frame = rare_levels()
    wave = np.sin(np.arange(len(frame)))  # a small component that matters parts the criteria
    frame = frame.assign(e=frame["a"] + 0.05 * wave, y=frame["y"] + 1.5 * wave)
    lazy, eager = (fit(data, variant=variant) for data in (dd.from_pandas(frame, 3), frame))
    assert lazy.criterion == eager.criterion == remedy
    assert lazy._fit.reason == eager._fit.reason
    assert_allclose(lazy.params, eager.params, rtol=1e-5, atol=1e-8)
