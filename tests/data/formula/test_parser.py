"""Formulas give patsy's matrix, and the dot means what it means in R."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from wocrstats._data import caller_namespace, from_formula
from wocrstats.exceptions import DataError, DataWarning, FormulaError, OptionError


def build(formula, data, namespace=None, **options):
    return from_formula(formula, data, namespace=namespace or {"np": np}, **options)


def assert_like_patsy(rhs, data):
    design = build(f"y ~ {rhs}", data)
    expected = patsy.dmatrix(rhs, data, return_type="dataframe")
    names = design.encoder.names
    assert design.encoder.has_intercept == ("Intercept" in expected), rhs
    # patsy puts categorical terms first. Ours stay as written, each with its columns in order.
    info = expected.design_info
    written = [term for term in patsy.ModelDesc.from_formula(rhs).rhs_termlist if term.factors]
    assert names == [n for term in written for n in info.column_names[info.term_slices[term]]], rhs
    assert_allclose(design.X, expected[names], atol=1e-11, err_msg=rhs)
    assert_allclose(design.encoder.transform(data[5:9])[0], design.X[5:9], atol=1e-11)


@pytest.mark.parametrize(
    "rhs",
    [
        "x + g + b + k",
        "g + h - 1",
        "0 + x:g",
        "-1 + g:h + 1",
        "g*h*x",
        "g/h/x",
        "(g + h)/x",
        "(x + z + g + h)**3 - x:z",
        "np.log(x) + I(x**2) + I(x>3) + I(z*1e-3)",
        "C(k) + C(g, Treatment('b')) + C(h, levels=['v', 'u'])",
        "C(g, Sum)*C(k, Poly) - 1",
        "C(g, Helmert) + C(k, Diff) + C(h, [[1], [3]])",
        "center(x) + standardize(z, ddof=1) + scale(k, center=False)",
        "center(np.log(x)):g + I(center(z)**2)",
        "bs(x, df=6) + bs(z, knots=[0], degree=2, include_intercept=True):h",
        "cr(x, df=4) + cc(z, df=4, constraints='center')",
        "cr(x, df=3, constraints='center') + cc(z, 3) + cr(k, knots=[2.5])",
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "Q('x') + Q('g') + np.column_stack([z, k])",
        "g.map({'a': 1, 'b': 5, 'c': 2}) + x.apply(np.floor)",
    ],
)
@pytest.mark.slow
def test_matrix_and_labels_equal_patsys(rhs, data):
    assert_like_patsy(rhs, data)


@pytest.mark.slow
def test_random_formulas_equal_patsys(data):
    rng = np.random.default_rng(1)

    def grow(depth):
        if depth == 0 or rng.random() < 0.2:
            return rng.choice(["x", "z", "g", "h", "b", "C(k, Sum)"])
        return f"({grow(depth - 1)} {rng.choice(list('++*:/'))} {grow(depth - 1)})"

    for _ in range(40):
        assert_like_patsy(grow(3) + rng.choice(["", " - 1"]), data)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ .", ["x", "g[T.b]", "g[T.c]", "z"]),
        ("y ~ . - g", ["x", "z"]),
        ("y~.-g-1", ["x", "z"]),
        ("I(y / x) ~ . - g", ["z"]),
        ("np.log(y) ~ . - g + I(x**2)", ["x", "z", "I(x ** 2)"]),
        ("y ~ (. - g)**2", ["x", "z", "x:z"]),
        ("y ~ . - g + C(g)", ["x", "z", "C(g)[T.b]", "C(g)[T.c]"]),
        ("y ~ I(1.5 * z) + . - g + x", ["I(1.5 * z)", "x", "z"]),
    ],
)
def test_dot(formula, names, data):
    assert build(formula, data[["y", "x", "g", "z"]]).encoder.names == names


def test_awkward_names_stay_as_typed():
    names = ["900 nm", "Sepal.Length", "2020", "class", "größe", "C", "Q", "np", "it's", 0, "1/0"]
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (20, 11)), columns=names)
    frame["a b"], frame["y"] = list("pq") * 10, np.arange(1.0, 21)
    design = build("np.log(y) ~ .", frame)
    assert design.encoder.names == [*names, "a b[T.q]"]
    assert_array_equal(design.X[:, :11], frame[names])
    fewer = build('y ~ . - 900 nm - class - 2020 - Q(0) - `1/0` - Q("it\'s") - a b', frame)
    assert fewer.encoder.names == ["Sepal.Length", "größe", "C", "Q", "np"]
    mixed = build("y ~ np.log(np) + C(C > 1.5) + I(Q * Sepal.Length)", frame)
    expected = [np.log(frame["np"]), frame["C"] > 1.5, frame["Q"] * frame["Sepal.Length"]]
    assert_allclose(mixed.X.T, expected)


@pytest.mark.slow
def test_wide_frames_and_long_formulas():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 20_001))).add_prefix("v")
    assert_array_equal(build("v7 ~ .", frame).X, frame.drop(columns="v7"))
    assert build("v0 ~ " + " + ".join(frame.columns[1:3001]), frame).X.shape == (5, 3000)
    for rhs in ("(.)**3", ".:.", "(.)**9999"):
        with pytest.raises(FormulaError, match="limit is 100,000"):
            build(f"v0 ~ {rhs}", frame.iloc[:, :1001])


def test_the_callers_names_are_found(data):
    def fit(formula, eval_env=0):
        return from_formula(formula, data, namespace=caller_namespace(eval_env, 1))

    def double(v):
        return 2 * v

    outside, C = np.arange(60.0), 3
    design = fit("y ~ double(x) + outside + I(C * z) + C(h)")
    assert_allclose(design.X.T, [double(data.x), outside, C * data.z, data.h == "v"])
    assert_allclose(fit("y ~ double(x)", patsy.EvalEnvironment.capture()).X[:, 0], 2 * data.x)
    assert_allclose(fit("y ~ f(x)", {"f": np.sqrt}).X[:, 0], data.x**0.5)
    for wrong in ("0", -1, True, None, 10_000):
        with pytest.raises(OptionError, match="eval_env"):
            fit("y ~ x", wrong)


def test_integer_powers_do_not_overflow():
    frame = pd.DataFrame({"y": [1.0, 2, 4], "k": np.array([100, 110, 120], dtype="int8")})
    assert_allclose(build("y ~ I(k**10) + I(k + k)", frame).X[0], [1e20, 200])


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x / x.max())", "pd.qcut(x, 3)", "x.rank()"])
def test_a_function_of_the_whole_column_warns(term, data):
    with pytest.warns(DataWarning, match="whole column"):
        build(f"y ~ {term}", data, {"pd": pd})


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("x + z", FormulaError, "must have a response"),
        ("y + x ~ z", FormulaError, "one response"),
        ("np.c_[y, x] ~ z", DataError, "2 columns"),
        ("y ~ x +", FormulaError, "needs a term"),
        ("y ~ (x + z", FormulaError, r"needs '\)'"),
        ("y ~ np.log(x", FormulaError, "brackets"),
        ("y ~ x # + z", FormulaError, "comment"),
        ("y ~ " + ":".join(f"I(x > 2.{i})" for i in range(9)), FormulaError, "limit is 8"),
        ("C(k) ~ x", DataError, "must be numeric"),
        ("y ~ x z", FormulaError, "neither a column"),
        ("y ~ xx", FormulaError, "Did you mean 'x'"),
        ("y ~ . - id", FormulaError, "'id', which is not a column"),
        ("y ~ log(x)", FormulaError, r"np\.log"),
        ("y ~ I(k^2)", FormulaError, "exclusive or"),
        ("y ~ x + offset(np.log(k))", FormulaError, "offset= to GLMWOCR, or exposure="),
        ("cbind(k, 5 - k) ~ x", FormulaError, "proportions k / n, with weights=n"),
        ("k + y ~ x", FormulaError, "proportions k / n, with weights=n"),
        ("np.c_[k, 5 - k] ~ x", DataError, "proportions k / n, with weights=n"),
        ("y ~ bs(x, df=50_000_000)", FormulaError, "limit is 5,000"),
        ("y ~ bs(x, df=30, degree=25)", FormulaError, "limit is 19"),
        ("y ~ cr(x, 1e9)", FormulaError, "limit is 5,000"),
        ("y ~ cc(x, knots=np.linspace(2, 3, 10**5))", FormulaError, "limit is 5,000"),
        ("y ~ te(cr(x, 50), cr(z, 50), cr(y, 50))", FormulaError, "limit is 100,000"),
        ("y ~ C(k, levels=range(10**10))", FormulaError, "limit is 100,000"),
        ("y ~ x + 2", FormulaError, "uses no column"),
        ("y ~ x.mean()", FormulaError, "value for each"),
        ("y ~ y + x", FormulaError, "also a predictor"),
        ("y ~ C(g, Treatment('q'))", FormulaError, "'a', 'b', 'c'"),
        ("y ~ 1", DataError, "no predictors"),
        ("g ~ x", DataError, "must be numeric"),
        ("I(0 * y) ~ x", DataError, "constant"),
        ("y ~ np.log(k - 1)", DataError, r"'np.log\(k - 1\)' is -inf"),
        ("y ~ center(np.log(k - 1))", DataError, r"center.* is inf"),
        ("np.log(k - 1) ~ x", DataError, r"'np.log\(k - 1\)' is -inf"),
    ],
)
def test_errors_name_the_cause(formula, error, message, data):
    with pytest.raises(error, match=message):
        build(formula, data)
