"""Dtypes, missing values, row alignment, and files that were read wrongly."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import as_frame, simulate
from wocrstats import WOCR
from wocrstats._data import from_formula
from wocrstats.exceptions import DataError, DataWarning, OptionError, WOCRError


def build(formula, data, **options):
    return from_formula(formula, data, namespace={}, **options)


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ center(x) + I(k**2):b + C(g)"])
@pytest.mark.parametrize("kind", ["nullable", "arrow", "object", "category", "polars"])
def test_dtypes_give_the_same_matrix(kind, formula, data):
    expected = build(formula, data.drop(index=[1, 2, 3, 4]))
    other = data.convert_dtypes()
    for row, name in enumerate("xgkb", start=1):
        other.loc[row, name] = pd.NA
    if kind == "arrow":
        pytest.importorskip("pyarrow")
        other = other.convert_dtypes(dtype_backend="pyarrow")
    elif kind == "category":
        other["g"] = pd.Categorical(other["g"], categories=["unused", "a", "b", "c"])
    elif kind in ("object", "polars"):
        other = other.astype(object).where(other.notna(), None)
    if kind == "polars":
        other = pytest.importorskip("polars").DataFrame(other.to_dict("list"))
    design = build(formula, other)
    assert (design.encoder.names, design.n_missing) == (expected.encoder.names, 4)
    assert_allclose(design.X, expected.X)
    again = design.encoder.transform(other)[0]
    assert np.isnan(again[1:5]).all()
    assert_allclose(again[5:], expected.X[1:])


def test_decimals_are_numbers(data):
    data["x"] = [Decimal("1.5"), 2, None] * 20
    assert build("y ~ x", data).X[:2, 0].tolist() == [1.5, 2]


def texts(design):
    return [note.text for note in design.notes]


def test_transforms_learn_from_the_kept_rows(data):
    data.loc[0, "x"] = data.loc[1, "y"] = data.loc[2, "k"] = np.nan
    data.loc[[1, 3, 4], "x"] = 1000
    data["w"] = (data.index != 3) * 2.0
    rhs = "center(x) + bs(x, df=4)"
    design = build(f"y ~ {rhs}", data, weights="w", subset=data.index != 4)
    kept = data.drop(index=[0, 1, 3, 4])
    assert_allclose(design.X, patsy.dmatrix(rhs, kept)[:, 1:], atol=1e-12)
    assert design.index.equals(kept.index)
    assert (design.n_missing, texts(design)) == (2, ["Left out 1 row of weight 0."])


def test_a_term_that_is_undefined_drops_its_rows(data):
    with pytest.warns(DataWarning, match="undefined"):
        design = build("y ~ center(x) + center(np.sqrt(z))", data)
    assert design.n_missing == (data.z < 0).sum()
    assert_allclose(design.X.mean(axis=0), 0, atol=1e-14)


def test_missing_values(data):
    data.loc[:19, "x"] = np.nan
    assert texts(build("y ~ I(x > 3)", data)) == ["Missing values cost 33% of the rows: 'x' (20)."]
    assert_array_equal(build("y ~ x.fillna(0)", data).X[:, 0], data.x.fillna(0))
    with pytest.raises(DataError, match="'x', first in row 0"):
        build("y ~ x", data, missing="raise")
    with pytest.raises(OptionError, match="Did you mean 'drop'"):
        build("y ~ x", data, missing="dorp")
    with pytest.raises(DataError, match="at least 3 rows.*subset keeps 22.*'x'"):
        build("y ~ x", data, subset=range(22))


def test_levels_that_no_kept_row_has_get_no_dummy(data):
    assert build("y ~ g", data, subset=data.g != "a").encoder.names == ["g[T.c]"]
    design = build("y ~ x*g", data, subset=data.g == "a")
    assert (design.encoder.names, texts(design)) == (["x"], ["'g' has only one level, 'a'."])
    with pytest.raises(DataError, match="level 'b'"):
        design.encoder.transform(data[data.g == "b"])


@pytest.mark.parametrize("duplicated", [False, True])
def test_rows_stay_aligned(duplicated, data):
    data["w"] = data.y
    data.loc[[3, 8], "x"] = np.nan
    data.index = np.arange(60) // 2 if duplicated else np.random.default_rng(0).permutation(60)
    design = build("y ~ .", data, weights="w", subset=data.z > -1)
    assert "w" not in design.encoder.names
    assert_array_equal(design.weights, design.y)
    reordered = data.w if duplicated else data.w.sort_index()
    for given in ("w", data.w, reordered, data.w.to_numpy(), list(design.y)):
        assert_array_equal(design.rows.align(given, "groups"), design.y)
    with pytest.raises(DataError, match="groups has 5 values"):
        design.rows.align(np.arange(5), "groups")
    with pytest.raises(DataError, match="groups is missing"):
        design.rows.align([None] * 60, "groups")
    with pytest.raises(DataError, match="groups='ww'.*Did you mean 'w'"):
        design.rows.align("ww", "groups")


def test_subset_by_label(data):
    data.index = [f"r{i}" for i in range(60)]
    design = build("y ~ x", data, subset=["r9", "r2", "r5"], weights=data.k)
    assert_array_equal(design.weights, data.k.iloc[[9, 2, 5]])
    assert_array_equal(design.y, data.y.iloc[[9, 2, 5]])
    with pytest.raises(OptionError, match="nowhere"):
        build("y ~ x", data, subset=["nowhere"])


def test_a_mask_of_integers_is_not_taken_for_labels(data):
    with pytest.raises(OptionError, match="astype"):
        build("y ~ x", data, subset=data.b.astype(int))


def test_the_frame_is_neither_changed_nor_shared(data):
    def spoil(v):
        v.iloc[:] = 0
        return v

    before = data.copy()
    from_formula("y ~ spoil(x) + z", data, namespace={"spoil": spoil})
    design = build("y ~ x", data)
    design.encoder.transform(data.astype(object))
    pd.testing.assert_frame_equal(data, before)
    data.iloc[:, :2] = 0.0
    assert_array_equal(np.c_[design.y, design.X], before[["y", "x"]])


def test_binary_response(data):
    design = build("h ~ x", data, binary_response=True)
    assert design.encoder.response_levels == ("u", "v")
    assert_array_equal(design.y, data.h == "v")
    data["h"] = pd.Categorical(data.h, categories=["v", "none", "u"])
    assert_array_equal(build("h ~ x", data, binary_response=True).y, data.h == "u")
    with pytest.raises(DataError, match="two levels"):
        build("g ~ x", data, binary_response=True)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["3,14", "2,5", "1"], "decimal=','"),
        (["1 234", "2 345", "12"], "'1 234'"),
        (["12%", "5%", "1%"], "'1%'"),
        (["$5", "$6.50", "-$1"], r"\$5"),
        (["1.5", "2", "n/a"], r"na_values=\['n/a'\]"),
        ([1.5, 2, "?"], r"'\?'"),
        (["1", "2", "-"], "'-'"),
    ],
)
def test_numbers_as_text(values, message, data):
    data["t"] = values * 20
    with pytest.raises(DataError, match=f"'t' is text.*{message}.*C\\(t\\)"):
        build("y ~ .", data)
    assert build("y ~ C(t)", data).X.shape == (60, 2)


@pytest.mark.parametrize("values", [["2", "4", "more"], ["1st", "2nd", "3rd"], ["<5", "5-9", "9+"]])
def test_categories_with_digits_are_let_in(values, data):
    assert build("y ~ t", data.assign(t=values * 20)).X.shape == (60, 2)


def test_identifiers_and_dates_under_the_dot(data):
    dates = pd.date_range("2020", periods=60)
    for values in ([f"id{i}" for i in range(60)], dates, dates.strftime("%d.%m.%Y")):
        with pytest.raises(DataError, match="'- name'"):
            build("y ~ .", data.assign(name=values))


def test_warnings_point_at_the_caller(data):
    with pytest.warns(DataWarning, match="index_col=0") as caught:
        build("y ~ .", pd.read_csv(io.StringIO(data.to_csv())))
    assert caught[0].filename == __file__
    with pytest.warns(DataWarning, match="'A ' and 'a'"):
        build("y ~ g", data.replace({"g": {"c": "A "}}))


def test_bad_columns(data):
    with pytest.raises(DataError, match="duplicate column names: 'x'"):
        build("y ~ .", data.rename(columns={"z": "x"}))
    with pytest.raises(DataError, match="'Intercept' is not all ones"):
        build("y ~ .", data.rename(columns={"z": "Intercept"}))
    with pytest.raises(DataError, match=r"both be called 'h\[T.v\]'"):
        build("y ~ .", data.rename(columns={"z": "h[T.v]"}))
    with pytest.raises(DataError, match="neither numbers nor labels"):
        build("y ~ .", data.assign(z=[[1]] * 60))


ROWS = "1,2.5,7\n2,1.5,3\n4,3.5,1\n3,0.5,8\n6,4.5,2\n5,2.5,9\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (("y,a,b\n" + ROWS).replace(",", ";"), "sep=';'"),
        ("Report,,\ny,a,b\n" + ROWS, "skiprows"),
        ("Report\ny,a,b\n" + ROWS, "skiprows"),
        ("y ,a,b\n" + ROWS, "'y ', with spaces"),
        ("\u00ef\u00bb\u00bfy,a,b\n" + ROWS, "byte-order mark"),
        (ROWS, "header=None"),
        ("y,a,b\n" + ROWS + "y,a,b\n" + ROWS, "repeated header"),
        ("y,a,b\n,cm,kg\n" + ROWS, "'cm'.*units"),
        ("y,a,b,c\n" + ROWS, "'c' is empty"),
        (("y,a,b\n" + ROWS).replace("\n", ",\n"), "'Unnamed: 3' is empty"),
        ("y,a,b\n" + ROWS + "21,15,30\n", "totals"),
        ("y,a,b\n" + ROWS + "Total,15,30\n", "'Total'"),
    ],
)
def test_misread_files(text, message):
    with pytest.raises(WOCRError, match=message):
        build("y ~ .", pd.read_csv(io.StringIO(text)))


def test_numbers_with_one_unit_get_a_warning():
    kilos = np.arange(60) % 20 + 50
    frame = pd.DataFrame({"weight": [f"{x}kg" for x in kilos], "y": kilos / 2})
    with pytest.warns(DataWarning, match="'50kg'.*pd.to_numeric"):
        WOCR.from_formula("y ~ .", frame)
    assert len(WOCR.from_formula("y ~ C(weight)", frame).exog_names) == 20
    assert len(WOCR.from_formula("y ~ .", frame[kilos < 54]).exog_names) == 4  # as doses may be


def test_column_names_are_matched_by_what_they_say():
    y, X = simulate(30, 3)
    frame = pd.DataFrame(X, columns=[850.0, 852.0, 854.5])
    results = WOCR(y, frame).fit()
    assert_allclose(
        results.predict(frame.set_axis(["850", "852.0", "854.5"], axis=1).iloc[:, ::-1]),
        results.fittedvalues,
    )


def test_long_identifiers_stay_apart():
    frame = as_frame(*simulate(300, 1)).assign(id=pd.array(10**18 + np.arange(300) // 5, "Int64"))
    frame.loc[0, ["y", "id"]] = None
    model = WOCR.from_formula("y ~ x1", frame)
    assert model.fit(cov_type="cluster", cov_kwds={"groups": "id"}).t_test("x1").df_denom == 59
    with pytest.warns(DataWarning, match="rounded"):
        model.fit(cv_groups=frame["id"].fillna(0).astype(float) + frame.index * 1e3)


def test_a_position_that_is_not_exogs_own_gets_a_warning():
    y, X = simulate(30, 3)
    with pytest.warns(DataWarning, match="position 1, which is taken as 'x2'"):
        model = WOCR(y, sm.add_constant(X), unpenalized=[1])
    assert model.fit().penalty_factors.tolist() == [1, 0, 1]
    assert (
        WOCR(y, sm.add_constant(X, prepend=False), unpenalized=[1]).fit().penalty_factors["x2"] == 0
    )
