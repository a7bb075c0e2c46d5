"""Awkward numbers have the right result, in every variant."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.support import ALL, OLS, as_frame, flat, orthonormal, simulate
from wocrstats import WOCR
from wocrstats.exceptions import DataError, OptionError

every_variant = pytest.mark.parametrize("variant", ALL)


@every_variant
@pytest.mark.parametrize("shape", [(90, 6), (40, 20), (24, 40)])
@pytest.mark.slow
def test_units_and_order_do_not_matter(variant, shape):
    y, X = simulate(*shape, seed=3)
    rng, (n, p) = np.random.default_rng(1), shape
    base = WOCR(y, X, variant).fit()
    slopes, units = base.params.to_numpy()[1:], 10.0 ** rng.integers(-8, 8, p)
    rows, columns = rng.permutation(n), rng.permutation(p)
    changes = [
        (y + 1000, X, lambda b: b),
        (y * 1e-6, X, lambda b: b * 1e6),
        (y, X * units, lambda b: b * units),
        (y[rows], X[rows][:, columns], lambda b: b[np.argsort(columns)]),
    ]
    for new_y, new_X, undo in changes:
        other = WOCR(new_y, new_X, variant).fit()
        assert_allclose(undo(other.params.to_numpy()[1:]), slopes, atol=1e-6 * np.abs(slopes).max())
        assert other.edf == pytest.approx(base.edf, abs=1e-5)


@pytest.mark.parametrize("variant", ALL[:2] + ALL[3:4])
def test_the_interval_follows_the_units_of_y(variant):
    y, X = simulate()
    small, base = WOCR(y * 1e-6, X, variant).fit(), WOCR(y, X, variant).fit()
    factor = 1e-12 if "gamma" in variant else 1
    assert_allclose(
        small.tuning_conf_int().iloc[-1], base.tuning_conf_int().iloc[-1] * factor, 1e-4
    )


@every_variant
def test_tied_singular_values_do_not_make_order_matter(variant):
    rng = np.random.default_rng(0)
    X = orthonormal(60, 6)
    y = X @ [9, 0, 5, 0, 1, 14] + rng.normal(size=60)
    rows, columns = rng.permutation(60), rng.permutation(6)
    base, other = WOCR(y, X, variant).fit(), WOCR(y[rows], X[rows][:, columns], variant).fit()
    assert_allclose(other.fittedvalues, base.fittedvalues[rows], atol=1e-6)


@every_variant
@pytest.mark.parametrize("n", [1000, 6])
@pytest.mark.slow
def test_a_constant_column_gets_a_zero_slope_and_a_note(variant, n):
    y, X = simulate(n, 5)
    wobbling = np.where(np.arange(n) % 2, 0.1 + 0.2, 0.3)
    results = WOCR(y, np.column_stack([X, np.full(n, 14.62), wobbling]), variant).fit()
    assert list(results.params[-2:]) == [0, 0]
    assert results.bse[-2:].isna().all()
    assert_allclose(results.params[:-2], WOCR(y, X, variant).fit().params, rtol=1e-5, atol=1e-9)
    assert "slope of 0: x6, x7" in " ".join(results.notes)


@every_variant
def test_tiny_and_offset_columns_are_not_constant(variant):
    y, X = simulate()
    X[:, 1] = np.sign(X[:, 1])
    moved = X * [1e-12, 1, 1e-170, 1e170, 1, 1] + [0, 1e9, 0, 0, 0, 0]
    base, other = WOCR(y, X, variant).fit(), WOCR(y, moved, variant).fit()
    assert_allclose(other.params_standardized, base.params_standardized, atol=1e-6)
    assert_allclose(other.fittedvalues, base.fittedvalues, atol=1e-6)
    assert_allclose(other.tvalues[1:], base.tvalues[1:], atol=1e-5)


@every_variant
def test_add_constant_is_the_intercept(variant):
    y, X = simulate()
    results = WOCR(y, sm.add_constant(X), variant).fit()
    assert_allclose(results.params, WOCR(y, X, variant).fit().params, rtol=1e-6)
    assert_allclose(results.predict(sm.add_constant(X)), results.fittedvalues)


@every_variant
@pytest.mark.slow
def test_the_rank_is_found(variant):
    y, X = simulate()
    X[:, 0] += 1e6  # the sum below is then collinear only to 1e-10
    collinear = np.column_stack([X, X[:, 2], X[:, 0] + X[:, 1]])
    for response, matrix, rank in [(y, collinear, 6), (*simulate(15, 40), 14), (y, X[:, 1], 1)]:
        results = WOCR(response, matrix, variant).fit()
        assert results.rank == rank
        assert np.isfinite(results.params).all()
        text = flat(results.summary())
        assert ("cannot be told apart" in text, "mixed model" in text) == (rank == 6, rank == 14)


@every_variant
@pytest.mark.parametrize("shape", [(80, 4), (20, 8), (12, 8)])
@pytest.mark.slow
def test_an_exactly_linear_response(variant, shape):
    _, X = simulate(*shape)
    truth = np.arange(shape[1]) - 2.0
    results = WOCR(7 + X @ truth, X, variant).fit()
    assert_allclose(results.params, [7, *truth], atol=1e-7)
    assert "exact linear function" in flat(results.summary())


@every_variant
@pytest.mark.slow
def test_a_response_unrelated_to_the_predictors(variant):
    table = orthonormal(100, 6)
    X = table[:, :5] @ np.random.default_rng(0).normal(size=(5, 5))
    results = WOCR(4 + table[:, 5] + 1e-3 * X[:, 0], X, variant).fit()
    assert_allclose(results.params, [4, 0, 0, 0, 0, 0], atol=1e-12)
    assert (results.tuning_status, results.n_components) == ("boundary", 0)
    assert results.tuning_bse.isna().all()
    assert results.edf_conf_int()["lower"] == pytest.approx(0, abs=1e-9)
    assert "no component worth keeping" in flat(results.summary())


@every_variant
@pytest.mark.parametrize("shape", [(3, 1), (3, 5), (4, 2), (5, 4)])
@pytest.mark.slow
def test_the_smallest_data(variant, shape):
    results = WOCR(*simulate(*shape), variant).fit()
    assert np.isfinite(results.params).all()
    assert "nan" not in str(results.summary())


@pytest.mark.parametrize(
    ("y", "X", "message"),
    [
        (np.full(9, 2.5), np.eye(9)[:, :2], "constant"),
        (np.arange(9.0), np.empty((9, 0)), "predictor"),
        (np.arange(9.0), np.full((9, 2), 3.0), "nothing to shrink"),
        ([1.0, 2.0], [[1.0], [3.0]], "3 rows"),
        (np.arange(4.0), [1, 2, np.inf, 4], "x1"),
        (1e80 * np.arange(4.0), [1, 5, 3, 4], "Rescale"),
    ],
)
def test_data_that_cannot_be_fitted(y, X, message):
    with pytest.raises(DataError, match=message):
        WOCR(y, X).fit()


def test_misspellings_name_the_nearest():
    y, X = simulate()
    with pytest.raises(TypeError, match="'standardize'"):
        WOCR(y, X, standardise=False)
    with pytest.raises(TypeError, match="'criterion'"):
        WOCR(y, X).fit(criteria="aic")
    with pytest.raises(TypeError, match="'weights'"):
        WOCR.from_formula("y ~ .", as_frame(y, X), weight=y)
    with pytest.raises(OptionError, match=r"'RR\.d\.lambda'"):
        WOCR(y, X, "RR.d.lamda")
    assert WOCR(y, X, "rr.D.LAMBDA").fit("GCV", fixed=OLS).criterion == "gcv"


@pytest.mark.parametrize(
    ("variant", "options", "message"),
    [
        ("RR.d.lambda", {"criterion": "gvc"}, "'gcv'"),
        ("RR.gamma.lambda", {"criterion": "reml"}, "ordered by d"),
        ("PCR.d.c", {"criterion": "reml"}, "smooth"),
        ("PCR.gamma.c", {"criterion": "loo"}, "ordered by d"),
        ("RR.d.lambda", {"criterion": "ebic"}, "threshold"),
        ("PLS.k", {"criterion": "ebic"}, "threshold"),
        ("RR.d.lambda", {"fixed": {"lamda": 1}}, "'lambda'"),
        ("RR.d.lambda", {"fixed": {"lambda": -1}}, "-1"),
        ("RR.d.lambda", {"fixed": {"lambda": "2"}}, "number"),
        ("RR.d.lambda", {"fixed": {"lambda": np.nan}}, "number"),
        ("RR.d.lambda", {"fixed": 2}, "dict"),
        ("RR.d.lambda", {"bounds": {"lambda": (3, 1)}}, "smaller end first"),
        ("RR.d.lambda", {"bounds": {"lambda": 3}}, "pair"),
        ("RR.d.lambda", {"bounds": {"lambda": (1, 3)}, "fixed": {"lambda": 2}}, "both"),
        ("PCR.d.c", {"bounds": {"a": (1, 2)}}, "does not tune"),
        ("PCR.d.a.c", {"fixed": {"a": 0}}, "positive"),
        ("PLS.k", {"fixed": {"k": 1.5}}, "whole"),
        ("PLS.k", {"fixed": {"k": 7}}, "at most 6"),
        ("CR.alpha.k", {"fixed": {"alpha": 2}}, "between 0 and 1"),
        ("RR.d.lambda", {"max_components": 0}, "max_components"),
        ("RR.d.lambda", {"intercept_df": -1}, "intercept_df"),
        ("RR.d.lambda", {"intercept_df": 500}, "cannot be computed"),
        ("RR.d.lambda", {"cov_type": "HC5"}, "HC"),
        ("RR.d.lambda", {"cov_type": "cluster"}, "groups"),
        ("RR.d.lambda", {"cov_type": "HAC", "cov_kwds": {"maxlag": 2}}, "'maxlags'"),
        ("RR.d.lambda", {"cov_type": "HAC", "cov_kwds": {"maxlags": -2}}, "whole number"),
        ("RR.d.lambda", {"cov_kwds": {"groups": "g"}}, "no cov_kwds"),
    ],
)
def test_bad_options_say_what_is_wrong(variant, options, message):
    with pytest.raises(OptionError, match=message):
        WOCR(*simulate(), variant).fit(**options)
