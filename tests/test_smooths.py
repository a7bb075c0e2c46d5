"""Smooth effects and smooth slopes, against mgcv and against their definitions."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from sklearn.linear_model import LogisticRegression

from tests.support import TRIALS, as_frame, flat, reference, simulate, standardized
from wocrstats import GLMWOCR, WOCR, KernelWOCR, compare, datasets
from wocrstats.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    InterpolationWarning,
    WOCRError,
)

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"a": RNG.uniform(0, 6, 200), "b": RNG.exponential(size=200)})
DATA["few"], DATA["g"] = RNG.integers(4, size=200), RNG.choice(list("uvw"), 200)
DATA["y"] = np.sin(DATA["a"]) + DATA["b"] + 0.4 * RNG.normal(size=200)


def test_the_fit_is_mgcvs():
    theirs = reference("r_smooth")
    terms = theirs["unpenalized"] + [f"s({name})" for name in theirs["smooth"]]
    results = WOCR.from_formula(
        f"{theirs['response']} ~ {' + '.join(terms)}",
        datasets.load_concrete(),
        unpenalized=theirs["unpenalized"] + theirs["smooth"],
    ).fit()
    fitted = np.array(theirs["fitted_first_50"])
    assert_allclose(results.fittedvalues[:50], fitted, atol=1e-4 * np.ptp(fitted))
    assert_allclose(results.penalty_table()["edf"] + 1, list(theirs["edf"].values()), atol=0.01)
    assert_allclose(results.scale, theirs["scale"], rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_penalty_is_the_curvature_whatever_the_weights(seed):
    rng = np.random.default_rng(seed)
    data = DATA.assign(w=rng.uniform(0.2, 5, 200), b=DATA["b"] ** rng.uniform(0.5, 2))
    knots = np.quantile(data["b"], np.linspace(0, 1, k := int(rng.integers(3, 12))))
    results = WOCR.from_formula(f"y ~ s(b, k={k})", data, weights="w", unpenalized=["b"]).fit(
        fixed={"lambda[s(b)]": 3.0}
    )
    spline, grid = CubicSpline(knots, np.eye(k), bc_type="natural"), np.linspace(0, 1, 2001)
    points = [low + grid * (high - low) for low, high in zip(knots, knots[1:], strict=False)]
    S = sum(
        spline(x, 2).T @ spline(x, 2) * (x[1] - x[0])
        for x in ((x[1:] + x[:-1]) / 2 for x in points)
    )
    B = spline(data["b"]) * data[["w"]].to_numpy() ** 0.5

    def hat(log):
        return B @ np.linalg.solve(B.T @ B + np.exp(log) * S, B.T)

    log = minimize_scalar(lambda x: (hat(x).trace() - results.edf - 2) ** 2, bounds=(-12, 9)).x
    expected = hat(log) @ (data["y"] * data["w"] ** 0.5) / data["w"] ** 0.5
    assert_allclose(results.fittedvalues, expected, atol=1e-4)


def test_the_summary_has_a_line_for_each_smooth_and_no_basis():
    results = WOCR.from_formula("y ~ s(a) + s(b, k=6) + g", DATA).fit()
    assert list(results.tuning_params.index) == ["lambda[s(a)]", "lambda[s(b)]", "lambda[linear]"]
    knots = {name: np.quantile(DATA[name], np.arange(1, k) / k) for name, k in (("a", 9), ("b", 5))}
    small, big = (
        sm.OLS(
            DATA["y"],
            patsy.dmatrix(
                f"0 + cr(a, knots=ka) + {b} + I(1 * (g == 'v')) + I(1 * (g == 'w'))",
                {**DATA, "ka": knots["a"], "kb": knots["b"]},
            ),
        ).fit()
        for b in ("b", "cr(b, knots=kb, constraints='center')")
    )
    assert_allclose(results.f_test("s(b)").pvalue, big.compare_f_test(small)[1], rtol=1e-6)
    text, pvalue = flat(results.summary()), results.wald_test_terms().table.loc["s(b)", "pvalue"]
    assert f"{pvalue:.3f}" in text and "s(a)[" not in text
    straight = WOCR.from_formula("y ~ s(a)", DATA).fit(fixed={"lambda[s(a)]": np.inf})
    assert "s(a) linear" in flat(straight.summary())


@pytest.mark.filterwarnings("ignore:Some rows lie outside")
def test_a_file_extrapolates_the_same():
    results = WOCR.from_formula("y ~ s(a) + s(np.log(b))", DATA).fit()
    new = pd.DataFrame({"a": [7, 9, np.nan], "b": 1.0})
    summary = str(results.summary())
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == summary and len(loaded.plot_smooth().axes) == 2
    assert_allclose(loaded.predict(new), results.predict(new))


@pytest.mark.slow
def test_the_dot_smooths_what_it_can_under_one_penalty():
    results = WOCR.from_formula("y ~ s(.)", DATA).fit()
    assert results.penalty_table()["size"].to_dict() == {"s(.)": 16, "linear": 5}
    plain = WOCR.from_formula("y ~ .", DATA).fit()
    ours, theirs = (x.validate().metrics.loc["rmse", "validated"] for x in (results, plain))
    assert ours < 0.8 * theirs and "s(a)" in flat(results.summary())
    for formula, groups in [("s(.) - b", ["s(.)"]), ("s(., k=5) + s(a)", ["s(a)", "s(.)"])]:
        fitted = WOCR.from_formula(f"y ~ {formula}", DATA).fit()
        assert list(fitted.penalty_table().index) == [*groups, "linear"]
        assert ("s(b)[0]" in fitted.params) == ("b" not in formula)


def test_the_plot_draws_the_effect_and_its_partial_residuals():
    results = WOCR.from_formula("y ~ s(a) + b", DATA).fit()
    ax = results.plot_smooth("a").axes[0]
    x, effect = ax.lines[0].get_data()
    predicted = results.predict(pd.DataFrame({"a": x, "b": DATA["b"].mean()}))
    assert_allclose(effect, predicted - DATA["y"].mean(), atol=1e-8)
    partial = DATA["y"] - DATA["y"].mean() - results.params["b"] * (DATA["b"] - DATA["b"].mean())
    assert_allclose(ax.collections[1].get_offsets()[:, 1], partial, atol=2e-3)


def test_a_name_s_of_the_callers_own_wins():
    results = WOCR.from_formula("y ~ s(a) + b", DATA, eval_env={"s": np.sin}).fit()
    assert list(results.params.index) == ["Intercept", "s(a)", "b"]
    assert "lambda" in results.tuning_params


@pytest.mark.parametrize(
    ("formula", "options", "match"),
    [
        ("s(few)", {}, "there are 4. Write k=4"),
        ("s(g)", {}, "Enter a factor by its name"),
        ("s(C(few))", {}, "Enter a factor by its name"),
        ("s(a, k=101)", {}, "from 3 to 100"),
        ("s(., k=2)", {}, "from 3 to 100"),
        ("s(a, b)", {}, "no tensor products"),
        ("s(a):g", {}, "interaction"),
        ("s(.) * g", {}, "interaction"),
        ("s(a) - a", {}, "straight line"),
        ("I(2 * s(a))", {}, "a term by itself"),
        ("s(.) - a - b", {}, "no numeric column"),
        ("s(a)", {"variant": "PLS.k"}, "is for ridge"),
        ("s(a) + b", {"unpenalized": ["s(a)"]}, "penalty of its own"),
        ("s(a) + b", {"penalty_factor": "smooth"}, "not both"),
        ("a + b + g", {"penalty_factor": "smooth"}, "dummies of 'g'"),
    ],
)
def test_what_is_refused(formula, options, match):
    with pytest.raises(WOCRError, match=match):
        WOCR.from_formula(f"y ~ {formula}", DATA, **options)


@pytest.mark.parametrize("formula", ["y ~ s(a)", "y ~ s(.)"])
def test_other_models_refuse_it_by_name(formula):
    for build, data in [
        (compare, DATA),
        (KernelWOCR.from_formula, DATA),
        (WOCR.from_formula, dd.from_pandas(DATA, 2)),
    ]:
        with pytest.raises(WOCRError, match=r"s\([a.]?\)"):
            build(formula, data)


def spectrum(n, p=30, seed=0):
    rng = np.random.default_rng(seed)
    axis, X = np.cumsum(rng.integers(1, 4, p)) + 900, simulate(n, p, seed)[1]
    y = standardized(X) @ np.sin(axis / 9) + 2 * rng.normal(size=n)
    return y, pd.DataFrame(X, columns=[f"{x} nm" for x in axis]), axis


@pytest.mark.parametrize("n", [25, 90])
def test_smooth_slopes_are_the_mixed_models_with_the_best_range(n):
    y, X, axis = spectrum(n)
    dose = np.random.default_rng(1).normal(size=n)
    results = WOCR(
        y + dose, X.assign(dose=dose), penalty_factor="smooth", unpenalized=["dose"]
    ).fit("reml")
    Z, fixed = standardized(X).to_numpy(), np.c_[np.ones(n), dose]
    contrasts = np.linalg.svd(fixed)[0][:, 2:].T
    z, own = contrasts @ Z, contrasts @ y

    def solve(length, penalty):
        prior = np.exp(-np.abs(np.subtract.outer(axis, axis)) / length) / penalty
        V = np.eye(n - 2) + z @ prior @ z.T
        weights = np.linalg.solve(V, own)
        return (n - 2) * np.log(own @ weights) + np.linalg.slogdet(V)[1], prior @ z.T @ weights

    value, slopes = solve(results.slope_range, results.tuning_params["lambda"])
    assert_allclose(results.params_standardized[:-1], slopes, atol=1e-8)
    assert_allclose(results.predict(X.assign(dose=dose)), results.fittedvalues)
    for length in results.slope_range * np.array([1e-6, 0.5, 1, 2]):
        least = minimize_scalar(lambda x, at=length: solve(at, np.exp(x))[0], bounds=(-9, 12)).fun
        assert value < least + 1e-6
    assert "take the range as known" in flat(results.summary())


@pytest.mark.parametrize(
    "fit", [{}, {"criterion": "cv"}, {"cov_type": "HC3"}, {"fixed": {"lambda": 5}}]
)
@pytest.mark.slow
def test_smoothing_keeps_the_tests_and_survives_saving(fit):
    y, X, _ = spectrum(200)
    results, plain = (WOCR(y, X, penalty_factor=x).fit(**fit) for x in ("smooth", None))
    assert results.slope_range > 0 == plain.slope_range and "nm" in str(results.params.index[1])
    assert_allclose(results.conf_int(), plain.conf_int())
    summary, ends = str(results.summary()), results.get_prediction(X[:3]).conf_int()
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == summary
    assert_allclose(loaded.get_prediction(X[:3]).conf_int(), ends)


def test_rough_slopes_get_plain_ridge_and_dask_agrees():
    X = simulate(300, 12)[1]
    y = standardized(X) @ np.resize([1, -1], 12) + np.random.default_rng(0).normal(size=300)
    rough, plain = (WOCR(y, X, penalty_factor=x).fit() for x in ("smooth", None))
    assert rough.slope_range == 0
    assert_allclose(rough.tuning_conf_int(), plain.tuning_conf_int())
    frame = as_frame(spectrum(200)[0], spectrum(200)[1].to_numpy())
    ours, theirs = (
        WOCR.from_formula("y ~ .", x, penalty_factor="smooth").fit()
        for x in (dd.from_pandas(frame, 3), frame)
    )
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.tuning_bse, theirs.tuning_bse, rtol=1e-5)


def test_a_logistic_fit_with_smooth_slopes_is_ridge_on_the_smoothed_columns():
    y, X, axis = spectrum(300)
    results = GLMWOCR(y > 0, X, family=sm.families.Binomial(), penalty_factor="smooth").fit()
    root = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(axis, axis)) / results.slope_range))
    theirs = LogisticRegression(
        C=1 / results.tuning_params["lambda"], solver="newton-cg", tol=1e-10
    )
    theirs.fit(standardized(X).to_numpy() @ root, y > 0)
    assert_allclose(results.params_standardized, root @ theirs.coef_[0], atol=1e-5)
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


def parabola(seed=0, n=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(-3, 2, n)})
    return frame.assign(y=frame["x"] ** 2 + 0.3 * rng.normal(size=n))


@pytest.mark.parametrize("kind", ["linear", "GLM", "several"])
def test_past_the_data_a_rising_effect_does_not_fall(kind):
    frame, new = parabola().eval("z = -y"), pd.DataFrame({"x": [-9, -4, -2.9, 1.9, 2.5, 30]})
    model = GLMWOCR if kind == "GLM" else WOCR
    results = model.from_formula("y + z ~ s(x)" if kind == "several" else "y ~ s(x)", frame).fit()
    with pytest.warns(DataWarning, match=r"outside the range.*s\(x\), -2.998 to 1.986"):
        predicted = np.asarray(results.predict(new)).reshape(6, -1)[:, 0]
        found = (results[0] if kind == "several" else results).get_prediction(new)
    assert np.all(np.diff(predicted[:3]) < 0) and np.all(np.diff(predicted[3:]) > -1e-9)
    assert_allclose(found.predicted_mean, predicted)
    low, high = found.conf_int()[4]
    assert low < 2.5**2 < high


def test_a_far_value_is_named():
    frame = parabola().rename(index=lambda i: f"r{i}")
    with pytest.warns(DataWarning, match="1e\\+09 in row 'r3'"):
        WOCR.from_formula("y ~ s(x)", frame.assign(x=frame["x"].mask(frame.index == "r3", 1e9)))
    with pytest.raises(DataError, match="1e\\+300 is so far"):
        WOCR.from_formula("y ~ s(x)", frame.assign(x=frame["x"].mask(frame.index == "r3", 1e300)))


def curve_pvalues(shape, count, **options):
    rng, found = np.random.default_rng(0), []
    for _ in range(count):
        frame = pd.DataFrame({"x": rng.uniform(-1, 1, 150), "z": rng.normal(size=150)})
        frame["y"] = shape(frame["x"]) + frame["z"] + rng.normal(size=150)
        results = WOCR.from_formula("y ~ s(x) + z", frame).fit(fixed={"lambda": 1}, **options)
        found.append(results.wald_test_terms().table.loc["s(x)", "pvalue"])
    return np.array(found)


def test_adaptive_curves_that_spend_every_row_have_no_gcv():
    frame = as_frame(*simulate(16, 24, noise=0.1))
    model = WOCR.from_formula("y ~ 0 + . + s(x1, k=4)", frame, penalty_factor="adaptive")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InterpolationWarning)
        results = model.fit("bic")
    assert np.isnan(results.gcv) and "Nothing here estimates" in flat(results.summary())


@pytest.mark.slow
def test_a_curves_test_keeps_its_size_and_spends_few_df():
    assert np.mean(curve_pvalues(lambda x: x, 300) < 0.05) <= 0.07
    # The quadratic term alone has a power of 0.82 here.
    assert np.mean(curve_pvalues(lambda x: 0.8 * x**2, 100) < 0.05) > 0.72
    assert np.all(curve_pvalues(lambda x: np.sin(9 * x), 5) < 0.005)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}, {"cov_type": "CR2"}])
def test_each_terms_statistic_gives_its_pvalue(options):
    table = WOCR.from_formula("y ~ s(x1) + x2 + g", TRIALS).fit(**options).wald_test_terms().table
    law = stats.f(table["df_constraint"], table["df_denom"])
    assert_allclose(table["pvalue"], law.sf(table["statistic"]), rtol=1e-6)


def test_a_smooth_given_twice_or_an_infinite_value_is_named():
    with pytest.raises(FormulaError, match=r"s\(x\) twice"):
        WOCR.from_formula("y ~ s(x) + s(x, k=5)", parabola())
    results = WOCR.from_formula("y ~ s(x) + s(x)", parabola()).fit()
    with pytest.raises(DataError, match="'x' is inf"):
        results.predict(pd.DataFrame({"x": [np.inf]}))


@pytest.mark.slow
def test_curves_with_adaptive_penalties_beat_each_alone():
    rng = np.random.default_rng(35)
    data = pd.DataFrame(rng.uniform(-2, 2, (1200, 12))).add_prefix("x")
    mean = np.sin(2 * data["x0"]) + 2 * data["x1"]
    train = data.assign(y=mean + rng.normal(0, 0.5, 1200))[:200]

    def error(right, factor):
        results = WOCR.from_formula(f"y ~ {right}", train, penalty_factor=factor).fit()
        assert ("P(linear)" in str(results.summary())) == (right != ".")
        return np.mean((results.predict(inside) - truth) ** 2)

    inside = data.clip(-1.8, 1.8)
    truth = np.sin(2 * inside["x0"]) + 2 * inside["x1"]
    assert error("s(.)", "adaptive") < 0.6 * min(error("s(.)", None), error(".", "adaptive"))
