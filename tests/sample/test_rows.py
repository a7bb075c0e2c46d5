"""Per-row arguments follow one rule: a name is a column, a Series goes by label, else position."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from wocrstats import GLMWOCR, WOCR, KernelWOCR
from wocrstats._glm.offsets import Offsets
from wocrstats.exceptions import DataError, DataWarning

N = 60
OLS = {"lambda": 0}
POISSON = sm.families.Poisson()
INDEXES = [
    pd.RangeIndex(N),
    pd.Index([f"r{i}" for i in range(N)]),
    pd.date_range("2020", periods=N),
    pd.MultiIndex.from_product([range(6), list("abcdefghij")]),
]


def make(seed=0, index=None):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(N, 3)), index, ["x", "z", "o"])
    data = data.assign(e=rng.uniform(1, 5, N), w=rng.uniform(1, 3, N), g=rng.integers(0, 12, N))
    return data.assign(y=rng.poisson(data.e * np.exp(0.5 * data.x + data.o)), use=data.z > -1)


def reloaded(results):
    return pickle.loads(pickle.dumps(results))


def clustered(model, groups):
    return model.fit(fixed=OLS, cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:The weights are not whole numbers")
@pytest.mark.slow
def test_any_order_and_any_form_give_the_same_fit(seed):
    rng, data = np.random.default_rng(seed), make(seed, INDEXES[seed % 4])
    for column in ("x", "e", "o", "w"):
        data[column] = data[column].mask(rng.random(N) < 0.04)
    frame = data.sample(frac=1, random_state=rng)
    used = frame[frame.use].dropna()

    def given(name, rows=frame):
        forms = [name, data[name], data[name].sample(frac=1, random_state=rng), rows[name].values]
        return forms[rng.integers(4)]

    def arguments(rows=frame):
        return {"offset": given("o", rows), "exposure": given("e", rows)}

    theirs = smf.glm(
        "y ~ x", used, family=POISSON, offset=used.o, exposure=used.e, var_weights=used.w
    ).fit(tol=1e-12)
    ours = GLMWOCR.from_formula(
        "y ~ x", frame, family=POISSON, subset=given("use"), weights=given("w"), **arguments()
    ).fit(fixed=OLS)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    new = used.iloc[::-3]
    assert_allclose(ours.predict(**arguments()), theirs.mu, rtol=1e-6)
    assert_allclose(ours.predict(new, **arguments(new)), theirs.mu[::-3], rtol=1e-6)
    for results in (ours, reloaded(ours)):
        assert_allclose(results.predict(exposure=2 * data.e), 2 * theirs.mu, rtol=1e-6)

    model = WOCR.from_formula("y ~ x", frame, subset=given("use"), weights=given("w"))
    used = frame[frame.use].dropna(subset=["x", "w"])
    expected = clustered(WOCR(used.y.values, used.x.values, weights=used.w.values), used.g.values)
    se_obs = expected.get_prediction().se_obs
    found, loaded = clustered(model, given("g")), clustered(reloaded(model), data.g)
    assert_allclose([found.bse, loaded.bse], [expected.bse] * 2)
    assert_allclose(found.get_prediction(weights=given("w")).se_obs, se_obs)
    assert_allclose(found.get_prediction(used, weights=given("w", used)).se_obs, se_obs)
    assert_allclose(loaded.get_prediction(weights=data.w).se_obs, se_obs)


def test_a_kernel_model_follows_the_rule():
    data = make()
    frame = data.sort_values("x")
    results = KernelWOCR.from_formula("y ~ x", frame, weights=data.w).fit()
    for weights in ("w", data.w, frame.w.values):
        found = results.get_prediction(weights=weights)
        assert_allclose(found.se_obs, results.get_prediction().se_obs)


def test_labels_that_cannot_be_matched_are_refused():
    data = make()
    for frame, weights, message in [
        (data[data.use].reset_index(), data.w, "has 60 values"),
        (data, data.w.set_axis(data.index + 1), "lacks the data's row 0"),
    ]:
        with pytest.raises(DataError, match=message):
            WOCR.from_formula("y ~ x", frame, weights=weights)
    results = WOCR.from_formula("y ~ x", data).fit()
    with pytest.raises(DataError, match="lacks the data's row 0"):
        results.get_prediction(data[:3], weights=data.w[3:7])
    with pytest.warns(DataWarning, match="position"):
        by_position = results.get_prediction(weights=data.w.set_axis(data.index + 1))
    assert_allclose(by_position.se_obs, results.get_prediction(weights=data.w).se_obs)
    with pytest.raises(DataError, match=r"Pass data\['g'\]"):
        clustered(reloaded(results.model), "g")


def test_without_labels_on_one_side_position_decides():
    data = make()
    expected = WOCR.from_formula("y ~ x", data, weights="w").fit()
    for index in (np.arange(N) % 30, np.arange(N) + 1, INDEXES[1]):
        found = WOCR.from_formula("y ~ x", data.set_axis(index), weights=data.w).fit()
        assert_allclose(found.params, expected.params)
    found = expected.get_prediction({"x": data.x.values[::-1]}, weights=data.w[::-1])
    assert_allclose(found.se_obs, expected.get_prediction().se_obs[::-1])


def test_a_missing_exposure_is_a_missing_value():
    data = make().assign(e=lambda d: d.e.astype("Float64").shift())
    with pytest.raises(DataError, match="'e', first in row 0.*missing='drop'"):
        GLMWOCR(data.y, data[["x", "e"]], family=POISSON, exposure="e")
    expected = sm.GLM(
        data.y[1:], sm.add_constant(data.x[1:]), POISSON, exposure=make().e.values[:-1]
    )
    for exog, exposure in [(data[["x", "e"]], "e"), (data.x.values, data.e.tolist())]:
        model = GLMWOCR(data.y, exog, family=POISSON, exposure=exposure, missing="drop")
        results = model.fit(fixed=OLS)
        assert_allclose(results.params, expected.fit().params, rtol=1e-6)
        assert np.isnan(results.predict(exog, exposure=exposure)).sum() == 1


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
@pytest.mark.slow
def test_a_duration_counts_in_days(unit):
    days = make().assign(e=np.r_[np.nan, np.arange(1, N) % 3 + 0.5])
    data = days.assign(e=pd.to_timedelta(days.e, unit="D").dt.as_unit(unit))
    found, expected = (
        GLMWOCR.from_formula("y ~ x", frame, family=POISSON, exposure="e").fit()
        for frame in (data, days)
    )
    assert_allclose(found.params, expected.params)
    found = reloaded(found)
    for e in (data.e.dt.as_unit("us"), data.e.astype(object), days.e):
        assert_allclose(found.predict(data.assign(e=e)), expected.predict(days))
    for day in (pd.Timedelta(hours=24), np.timedelta64(1, "D")):
        assert_allclose(found.predict(exposure=day), expected.predict(exposure=1))
    with pytest.raises(DataError, match="unit is unknown"):
        expected.predict(data)
    with pytest.raises(DataError, match="holds dates"):
        found.predict(exposure=pd.date_range("2020", periods=N - 1))


def test_a_file_without_the_unit_predicts_as_it_did():
    data = make().assign(e=np.arange(1, N + 1))
    results = GLMWOCR.from_formula("y ~ x", data, family=POISSON, exposure="e").fit()
    results.model._offsets = Offsets(columns={"exposure": "e"}, total=np.log(data.e.values))
    with pytest.warns(DataWarning, match="does not record the unit"):
        found = results.predict(data.astype({"e": "timedelta64[s]"}))
    assert_allclose(found, results.fittedvalues)


@pytest.mark.parametrize("borrowed", [False, True])
def test_editing_the_frame_does_not_reach_the_model(borrowed, monkeypatch):
    if borrowed:
        monkeypatch.setattr("wocrstats._data.frames.COPY_BELOW_CELLS", 0)
    data = make()
    model = WOCR.from_formula("y ~ x + z", data)

    def figures():
        results = clustered(model, "g")
        return np.r_[results.bse, results.get_prediction(weights="w").se_obs]

    before = figures()
    data.loc[:30, "g"], data.loc[:30, "w"] = 0, 9.0
    assert_allclose(figures(), before)


def test_losing_most_rows_is_a_warning():
    data = make().assign(
        pool=[None] * 40 + ["a", "b"] * 10, area=[np.nan] * 31 + [1.0, 2] * 14 + [3]
    )
    with pytest.warns(DataWarning, match=r"20 of the 60 .*'pool' \(40\).*keep_default_na=False"):
        WOCR.from_formula("y ~ x + pool + area", data)
    with pytest.warns(DataWarning, match=r"'area' \(31\). Fill .* columns out.$"):
        GLMWOCR(data.y, data[["x", "area"]], missing="drop")
    assert WOCR.from_formula("y ~ x + area", data[2:]).fit().nobs == 29
