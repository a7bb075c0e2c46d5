"""A term sees all the rows, in order, with the training dtypes, and with no overflow."""

import pickle
import unicodedata

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from wocrstats import GLMWOCR, WOCR, KernelWOCR
from wocrstats._data import from_formula
from wocrstats.exceptions import DataError, DataWarning, NotAvailableError

NAMESPACE = {
    "np": np,
    "pd": pd,
    "lag": lambda v, by=1: v.shift(by),
    "cube": lambda v: v**3,
    "positive": lambda v: 1.0 * (v > 0),
    "last_digit": lambda v: v % 10,
    "table": np.array([0.5, 1, 3, 7, 9]),
}
OLS = {"fixed": {"lambda": 0}}


def build(formula, data, **options):
    return from_formula(formula, data, namespace=NAMESPACE, **options)


def reloaded(design):
    return pickle.loads(pickle.dumps(design.encoder))


def with_gaps(data, seed=0, columns="yxzgk"):
    rng = np.random.default_rng(seed)
    return data.assign(**{c: data[c].mask(rng.random(len(data)) < 0.05) for c in columns})


# Each passes NaN on or fills it, so that patsy's rows are the right ones.
FACTORS = """x z g h b C(k) np.log(x) I(x*z) I(k**2) z.fillna(0) x.shift(1) z.shift(-2) x.diff()
    z.rolling(3).mean() x.rolling(4,min_periods=1).max() z.ewm(span=4).mean() x.ffill() lag(z)
    np.log(lag(x,2)) x.pipe(lag) z.groupby(h).shift(1) I(x.shift(1)*z) z.interpolate() h.shift(1)
    np.where(x.isna(),z,x) x.diff().fillna(0) I(z.fillna(0)*x) x.add(z,fill_value=0)"""


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_random_formulas_over_gaps_equal_patsys(seed, data):
    rng = np.random.default_rng(seed)
    frame = with_gaps(data, seed).set_axis(rng.permutation(60))
    rhs = "".join(
        f"{rng.choice(list('++*:'))} {f} " for f in rng.choice(FACTORS.split(), 4, False)
    )[2:]
    formula = f"{rng.choice(['y', 'np.log(y)', 'y.diff()'])} ~ {rhs}"
    y, X = patsy.dmatrices(formula, frame, patsy.EvalEnvironment([NAMESPACE]), "drop", "dataframe")
    design = build(formula, frame)
    assert design.index.equals(X.index), formula
    assert design.n_missing == 60 - len(X)
    assert_allclose(design.y, y.iloc[:, 0], err_msg=formula)
    assert_allclose(design.X, X[design.encoder.names], atol=1e-12, err_msg=formula)
    again = pd.DataFrame(design.encoder.transform(frame)[0], frame.index)
    assert_allclose(again.loc[X.index], design.X, atol=1e-12, err_msg=formula)


@pytest.mark.parametrize("model", [WOCR, KernelWOCR, GLMWOCR])
def test_lags_fit_as_columns_do_with_one_note(model, data):
    frame = with_gaps(data)
    ready = frame.assign(a=frame.x.shift(1), c=frame.z.diff())
    found = model.from_formula("y ~ x.shift(1) + z.diff()", frame).fit()
    expected = model.from_formula("y ~ a + c", ready).fit()
    pd.testing.assert_series_equal(found.fittedvalues, expected.fittedvalues)
    assert_allclose(found.predict(frame), expected.predict(ready))
    assert str(found.summary()).count("Neighbouring rows") == 1


@pytest.mark.parametrize("term", ["x.shift(1)", "lag(x)"])
def test_a_lag_reads_rows_that_the_fit_leaves_out(term, data):
    design = build(f"y ~ {term}", data, subset=data.b, weights=1.0 * (data.k > 1))
    assert_array_equal(design.X[:, 0], data.x.shift(1)[data.b & (data.k > 1)].dropna())
    assert design.encoder.transform({"x": [2, None]})[0][1] == 2


def test_a_lag_of_the_callers_variable_beside_a_subset(data):
    design = from_formula("y ~ v.shift(1)", data, namespace={"v": data.x}, subset=data.b)
    assert_array_equal(design.X[:, 0], data.x.shift(1)[data.b].dropna())
    assert "v" not in data


@pytest.mark.parametrize("term", ["center(x).shift(1)", "center(x.shift(1))"])
def test_a_lag_and_a_transform_together(term, data):
    frame = with_gaps(data)
    expected = frame.x.shift(1)[frame.y.notna()].dropna()
    design = build(f"y ~ {term}", frame)
    assert design.index.equals(expected.index)
    assert_allclose(np.diff(design.X[:, 0]), np.diff(expected))


def test_lags_are_matched_to_rows_by_label(data):
    expected = data.x.groupby(data.g).transform(lambda v: v.rolling(2).sum()).dropna()
    assert_allclose(build("y ~ x.groupby(g).rolling(2).sum()", data).X[:, 0], expected)
    with pytest.raises(DataError, match="reset_index"):
        build("y ~ x.groupby(g).rolling(2).sum()", data.set_axis([0, 1] * 30))
    daily = data.set_axis(pd.date_range("2020", periods=60)).drop(index=pd.Timestamp("2020-01-09"))
    expected = daily.x.asfreq("D").shift(1).reindex(daily.index).dropna()
    assert_allclose(build("y ~ x.shift(1, freq='D')", daily).X[:, 0], expected)


@pytest.mark.parametrize(
    ("term", "needs"),
    [
        ("I(x * (z > 0))", "x + z"),
        ("I(x.fillna(0) * (z > 0))", "z"),
        ("I((x * (z > 0)).fillna(0))", "z"),
        ("I(np.nan_to_num(x) * positive(z))", "z"),
        ("np.where(x.isna() | (z > 0), 0, x)", "z"),
        ("I(x.fillna(0) * z.astype(int))", "z"),
        ("I(x.shift(1) > 3)", "x.shift(1)"),
        ("I(x.shift(1) * (x > 3))", "x + x.shift(1)"),
        ("I(lag(x) * positive(z))", "z + x.shift(1)"),
        ("np.where(z > 0, lag(x), 0)", "z + x.shift(1)"),
        ("x.map(lambda v: 0 if pd.isna(v) else v)", "1"),
        ("g.map(lambda s: s.upper())", "g"),
    ],
)
def test_a_comparison_does_not_hide_a_gap(term, needs, data):
    frame = with_gaps(data, columns="xzg")
    rows = patsy.dmatrix(needs, frame, return_type="dataframe").index
    design = build(f"y ~ {term}", frame)
    assert design.index.equals(rows)
    assert frame.index[~np.isnan(design.encoder.transform(frame)[0][:, 0])].equals(rows)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x - z.mean())", lambda d: d.x - d.z.mean()),
        ("I(x - np.median(x))", lambda d: d.x - d.x.median()),
        ("x.cumsum()", lambda d: d.x.cumsum()),
        ("I(x.shift(1) - x.mean())", lambda d: d.x.shift(1) - d.x.mean()),
        ("I(pd.factorize(h)[0])", lambda d: 1.0 * (d.h != d.h[0])),
    ],
)
def test_statistics_of_a_column_see_all_of_it_and_warn(term, expected, data):
    frame = with_gaps(data, columns="xz")
    with pytest.warns(DataWarning, match="whole column"):
        assert_allclose(build(f"y ~ {term}", frame).X[:, 0], expected(frame).dropna())


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("cube(i)", lambda i, k, year: i**3),
        ("i.mul(i).mul(i)", lambda i, k, year: i**3),
        ("np.log(cube(i))", lambda i, k, year: 3 * np.log(i)),
        ("I(cube(i) > 10**20)", lambda i, k, year: i**3 > 10**20),
        ("I(table[k] * cube(i))", lambda i, k, year: NAMESPACE["table"][k] * i**3),
        ("I(i**3 // 7)", lambda i, k, year: i**3 // 7),
        ("I(i * i * i)", lambda i, k, year: i**3),
        ("I(k**-1)", lambda i, k, year: 1 / k),
        ("I(t.dt.year**3)", lambda i, k, year: year**3),
        ("last_digit(i + 2**60)", lambda i, k, year: (i + 2**60) % 10),
        ("I(i * 2654435761 % 1024)", lambda i, k, year: i * 2654435761 % 1024),
    ],
)
def test_integers_do_not_overflow(term, exact, data):
    data["i"] = np.random.default_rng(0).integers(10**5, 9 * 10**6, 60, dtype="int32")
    data["t"] = pd.date_range("1970", periods=60, freq="YS")
    expected = np.array(list(map(exact, data.i, data.k, data.t.dt.year)), dtype=float)
    design = build(f"y ~ {term}", data)
    assert_allclose(design.X[:, 0], expected, rtol=1e-12)
    assert_allclose(design.encoder.transform(data[:1])[0][0], expected[0], rtol=1e-12)


def test_integers_stay_integers(data):
    data["k"] = data.k.astype("Int64").mask(data.index == 3)
    assert build("y ~ C(k * 2 // 4)", data).encoder.names[0] == "C(k * 2 // 4)[T.1]"
    assert build("y ~ k.astype(str)", data).encoder.names[0] == "k.astype(str)[T.2]"


@pytest.mark.parametrize(
    ("term", "new", "expected"),
    [
        ("I(o > 'low')", {"o": ["high", "low", None]}, [1, 0, np.nan]),
        ("I(o > 'low')", {"o": pd.Categorical(["high", "low"], ordered=True)}, [1, 0]),
        ("o.cat.codes", {"o": ["high"]}, [2]),
        ("I(u == 'low')", {"u": ["new", "low"]}, [0, 1]),
        ("I(g > 'a')", {"g": pd.Categorical(["b", "a"], ["b", "a"], ordered=True)}, [1, 0]),
        ("I(table[k])", {"k": [2.0, None]}, [3, np.nan]),
        ("I(k // 2 + k)", {"k": [2.5]}, [3.5]),
        ("I(~b)", {"b": [0, 1, None]}, [1, 0, np.nan]),
        ("I(x + x)", {"x": [True]}, [2]),
    ],
)
def test_new_rows_get_the_training_dtypes(term, new, expected, data):
    levels = ["low", "mid", "high"]
    data["o"], data["u"] = (pd.Categorical(levels * 20, levels, o) for o in (True, False))
    assert_array_equal(reloaded(build(f"y ~ {term}", data)).transform(new)[0][:, 0], expected)


def test_new_rows_that_cannot_get_them(data):
    data["o"] = pd.Categorical(data.g, ordered=True)
    data["t"] = pd.date_range("2020", periods=60)
    encoder = build("y ~ I(o > 'a') + I(k == 1) + center(t)", data).encoder
    for change, message in [
        ({"o": "q"}, "level 'q'"),
        ({"k": "1"}, "must hold numbers"),
        ({"t": 18262}, "pd.to_datetime"),
        ({"t": "01/02/2020"}, "pd.to_datetime"),
    ]:
        with pytest.raises(DataError, match=message):
            encoder.transform(data.assign(**change))
    with pytest.warns(DataWarning, match="no time zone in the fit"):
        encoder.transform(data.assign(t=data.t.dt.tz_localize("Asia/Tokyo")))


@pytest.mark.parametrize("rhs", ["center({})", "standardize({})", "cr({}, df=4)", "bs({}, df=4)"])
@pytest.mark.parametrize("start", [pd.Timestamp("2020", tz="Europe/Paris"), pd.Timedelta(0)])
def test_times_are_days_in_any_unit_or_zone(rhs, start, data):
    days = np.arange(60) * 0.75
    data["t"] = start + pd.to_timedelta(days, unit="D")
    expected = patsy.dmatrix(rhs.format("days"), {"days": days})[:, 1:]
    forms = [data.t.dt.as_unit(unit) for unit in ("s", "ms", "ns")] + [data.t.astype(object)]
    if isinstance(start, pd.Timestamp):
        forms.append(data.t.dt.tz_convert("Asia/Tokyo"))
    for i, form in enumerate(forms):
        design = build("y ~ " + rhs.format("t"), data.assign(t=form))
        assert_allclose(design.X, expected, atol=1e-9)
        new = data.assign(t=forms[i - 1].mask(data.index == 0))
        assert_allclose(reloaded(design).transform(new)[0][1:], expected[1:], atol=1e-9)


@pytest.mark.parametrize("term", ["t.dt.hour", "t.astype('int64')"])
def test_new_dates_get_the_training_unit_and_zone(term, data):
    data["t"] = pd.date_range("2020", periods=60, freq="5h", tz="Europe/Paris", unit="s")
    design = build(f"y ~ {term}", data)
    for form in (data.t.dt.tz_convert("UTC").dt.as_unit("ns"), data.t.astype(str)):
        assert_array_equal(reloaded(design).transform({"t": form})[0], design.X)


@pytest.mark.parametrize(
    "values",
    [
        pd.date_range("2020", periods=3),
        pd.date_range("2020", periods=3).date,
        pd.period_range("2020", periods=3, freq="D"),
        pd.to_timedelta([1, 2, 3], unit="D"),
    ],
)
def test_dates_as_dummies_warn_with_a_remedy_that_works(values, data):
    data["t"] = list(values) * 20
    for fit in (lambda: build("y ~ t", data), lambda: WOCR(data.y, data[["t"]])):
        with pytest.warns(DataWarning, match=r"center\(t\).*C\(t\)"):
            fit()
    assert build("y ~ C(t)", data).X.shape == (60, 2)
    assert_allclose(build("y ~ center(t)", data).X[:3, 0], [-1, 0, 1])


def test_a_difference_of_dates_warns_too(data):
    data["s"] = pd.Timestamp("2020")
    data["t"] = data.s + pd.to_timedelta(data.k, unit="D")
    with pytest.warns(DataWarning, match="gets a dummy"):
        build("y ~ I(t - s)", data)
    assert_allclose(build("y ~ center(I(t - s))", data).X[:, 0], data.k - data.k.mean())


@pytest.mark.parametrize(
    "twin", [unicodedata.normalize("NFD", "Café"), "\uff23afé", "Café.", "Caf\u200bé"]
)
def test_levels_that_read_alike_warn(twin, data):
    with pytest.warns(DataWarning, match="Unicode form"):
        build("y ~ t", data.assign(t=["Café", "Mill", twin] * 20))
    assert build("y ~ t", data.assign(t=["A+", "A-", "A"] * 20)).X.shape == (60, 2)


def test_a_boolean_response_is_zero_or_one(data):
    expected = sm.OLS(1.0 * data.b, sm.add_constant(data.x)).fit().params
    for model in (
        WOCR(data.b, data.x),
        WOCR(data.b.to_numpy(), data.x.to_numpy()),
        WOCR.from_formula("b ~ x", data.astype({"b": "boolean"})),
        WOCR.from_formula("I(b == 1) ~ x", data),
    ):
        assert_allclose(model.fit(**OLS).params, expected)


def test_binomial_counts_of_another_family_are_refused_with_the_remedy(data):
    with pytest.raises(DataError, match="proportions k / n, with weights=n"):
        GLMWOCR(np.c_[data.k, 5 - data.k], data.x, family=sm.families.Poisson())


@pytest.fixture
def split():
    dd = pytest.importorskip("dask.dataframe")
    return lambda frame: dd.from_pandas(frame, npartitions=3)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(x.fillna(0) * (z > 0)) + np.where(x.isna(), z, x)",
        "y ~ cube(i) + I(table[k] * x)",
        "b ~ x + I(o > 'b')",
        "I(y > 4) ~ x",
    ],
)
@pytest.mark.slow
def test_dask_gives_the_answer_in_memory(formula, data, split):
    frame = with_gaps(data, columns="yxz").assign(
        i=data.k * 2 * 10**6, o=pd.Categorical(data.g, ["c", "b", "a"], ordered=True)
    )
    found, expected = (
        WOCR.from_formula(formula, table, eval_env=NAMESPACE).fit(**OLS)
        for table in (split(frame), frame)
    )
    assert_allclose(found.params, expected.params)
    text = frame.astype({"o": object})
    assert_allclose(found.predict(text), expected.predict(frame))
    assert_allclose(expected.predict(split(text)).compute(), expected.predict(frame))


@pytest.mark.parametrize("term", ["x.shift(1)", "lag(x)", "x.ffill()", "x.ewm(span=3).mean()"])
def test_dask_refuses_lags(term, data, split):
    with pytest.raises(NotAvailableError, match="other rows"):
        WOCR.from_formula(f"y ~ {term}", split(data), eval_env=NAMESPACE)
    results = WOCR.from_formula(f"y ~ {term}", data, eval_env=NAMESPACE).fit()
    with pytest.raises(NotAvailableError, match="other rows"):
        results.predict(split(data)).compute()
