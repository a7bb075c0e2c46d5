"""The routes that large data take give what the plain ones, and other software, give."""

import pickle
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import KFold

from tests.support import OLS, as_frame, simulate, standardized
from wocrstats import GLMWOCR, WOCR, compare
from wocrstats._data import encoder, layout
from wocrstats._decompose import svd
from wocrstats._glm import loss
from wocrstats._sample import fold_rows
from wocrstats._sample.sparse_sample import SparseSample
from wocrstats.exceptions import DataError, FormulaError, NotAvailableError


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rho", [0.3, 0.9999, 1 - 1e-9])
def test_a_sample_of_rows_picks_a_route_that_keeps_the_digits(rho, order, monkeypatch):
    y, X = simulate(5000, 8, rho=rho)
    X, weights = np.asarray(X, order=order), np.linspace(1, 2, 5000) if order == "F" else None
    monkeypatch.setattr(svd, "_LARGE_CELLS", 0)
    monkeypatch.setattr(svd, "triangle_of", None)  # Householder's method is not needed
    results = WOCR(y, X, weights=weights).fit(fixed=OLS)
    exact = sm.WLS(y, sm.add_constant(X), 1.0 if weights is None else weights).fit()
    assert_allclose(results.params, exact.params, atol=1e-9 * np.abs(exact.params).max())
    assert_allclose(results.bse, exact.bse, rtol=1e-8 if rho > 0.99999 else 1e-10)


@pytest.mark.parametrize("flaw", ["duplicate", "outlier", "rare"])
def test_rows_unlike_their_sample_go_through_qr(flaw, monkeypatch):
    y, X = simulate(9000, 6, rho=0.99999)
    if flaw == "outlier":
        X[1, 0] = 1e7
    else:
        X[:, 0] = X[:, 1] if flaw == "duplicate" else np.arange(9000) == 1
    plain = WOCR(y, X).fit("gcv", fixed={"lambda": 1e-3})
    monkeypatch.setattr(svd, "_LARGE_CELLS", 0)
    assert_allclose(WOCR(y, X).fit("gcv", fixed={"lambda": 1e-3}).params, plain.params, rtol=1e-8)


@pytest.mark.parametrize(
    ("variant", "options", "rho"),
    [
        ("RR.d.lambda", {}, 0.5),
        ("RR.d.lambda", {"weights": np.linspace(1, 5, 400), "fit_intercept": False}, 0.5),
        ("RR.d.lambda", {"unpenalized": [2]}, 0.5),
        ("PLS.k", {}, 1 - 1e-8),
        ("PCR.gamma.c", {"rotation": "varimax"}, 0.7),
    ],
)
def test_folds_from_cross_products_are_the_folds_from_rows(variant, options, rho, monkeypatch):
    y, X = simulate(400, 6, rho=rho, noise=6.0)
    plain = WOCR(y, X, variant, **options).fit("cv", cv_folds=4)
    monkeypatch.setattr(fold_rows, "_LARGE_CELLS", 0)
    fast = WOCR(y, X, variant, **options).fit("cv", cv_folds=4)
    assert len(fast._fit.objective.rows.folds[0].rows.y) == 8
    assert fast.criterion_value == pytest.approx(plain.criterion_value, rel=1e-10)
    assert_allclose(fast.fittedvalues, plain.fittedvalues, atol=1e-7)
    assert_allclose(fast.tuning_conf_int(), plain.tuning_conf_int(), rtol=1e-4)


def test_those_folds_give_scikit_learns_held_out_error(monkeypatch):
    monkeypatch.setattr(fold_rows, "_LARGE_CELLS", 0)
    (y, X), errors = simulate(400, 6), []
    for train, test in KFold(4).split(X):
        ridge = Ridge(30 * 299 / 399).fit(X[train], y[train])
        errors.append((ridge.predict(X[test]) - y[test]) ** 2)
    results = WOCR(y, X, standardize=False).fit(cv_folds=KFold(4), fixed={"lambda": 30})
    assert results.criterion_value == pytest.approx(np.mean(errors), rel=1e-11)


def test_cv_on_dask_ignores_order_units_and_partitions_and_is_cv_on_the_same_folds():
    # With more noise, the draws' seed decides whether the interval's upper end is finite.
    frame = as_frame(*simulate(300, 5, noise=4.0))
    first, second = (
        WOCR.from_formula("y ~ .", dd.from_pandas(rows, count)).fit("cv", cv_folds=3)
        for rows, count in ((frame, 2), (frame[::-1].reset_index(drop=True), 5))
    )
    assert_allclose(first.params, second.params, rtol=1e-7)
    other = dd.from_pandas(frame.iloc[:, ::-1] * np.arange(1, 7) ** 3, 2)
    assert WOCR.from_formula("y ~ .", other).fit("cv", cv_folds=3).edf == pytest.approx(first.edf)
    sample = WOCR.from_formula("y ~ .", frame)._sample
    fold = fold_rows.fold_dealer(sample.spectrum(), 3, 0)(sample.block("a test"))
    assert np.bincount(fold).min() > 80
    pairs = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(3)]
    memory = WOCR.from_formula("y ~ .", frame).fit(cv_folds=pairs)
    assert_allclose(first.params, memory.params, rtol=1e-7)
    assert_allclose(first.tuning_conf_int(), memory.tuning_conf_int(), rtol=0.15)  # both are drawn
    assert "CV" in str(pickle.loads(pickle.dumps(first)).summary())


@pytest.mark.parametrize("noise", [0.5, 40.0])
def test_loo_in_pieces_and_with_points_ruled_out_is_scikit_learns(noise):
    y, X = simulate(5000, 20, noise=noise)
    results = WOCR(y, X).fit("loo")
    alphas = results.tuning_params["lambda"] * np.array([1e-3, 0.1, 0.97, 1, 1.03, 10, 1e3])
    peer = RidgeCV(alphas).fit(standardized(X), y)
    assert peer.alpha_ == alphas[3]
    assert results.criterion_value == pytest.approx(-peer.best_score_, rel=1e-10)


def factors(n=1500):
    rng = np.random.default_rng(0)
    g, h, x = rng.integers(60, size=n), rng.integers(3, size=n), rng.normal(1e4, 1, n)
    y = rng.normal(size=60)[g] + x + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "z": x - 1e4, "g": pd.Categorical(g), "h": h, "w": 1 + h})


@pytest.mark.parametrize(
    "formula",
    ["y ~ x + g", "z ~ 0 + g + y", "y ~ g * z + C(h, Sum)", "y ~ x + C(h):g", "y ~ g + C(h) + h"],
)
@pytest.mark.slow
def test_dummies_that_stay_sparse_give_the_dense_results(formula, monkeypatch):
    frame = factors()
    dense = WOCR.from_formula(formula, frame, weights="w").fit(cov_type="HC1")
    monkeypatch.setattr(layout, "_DENSE_CELLS", 0)
    results = WOCR.from_formula(formula, frame, weights="w").fit(cov_type="HC1")
    assert isinstance(results._fit.sample, SparseSample)
    theirs = patsy.dmatrix(formula.split("~")[1], frame, return_type="dataframe")
    assert_allclose(results.model.exog, theirs[results.model.exog_names])
    assert_allclose(results.params, dense.params, rtol=1e-7, atol=1e-9)
    assert_allclose(results.bse, dense.bse, rtol=1e-7)
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_series_equal(loaded.resid, dense.resid, atol=1e-7)


@pytest.mark.slow
def test_sparse_dummies_with_rare_levels_folds_and_too_many_levels(monkeypatch):
    frame = factors().assign(
        g=lambda f: pd.Categorical(np.where(f.index < 30, -1 - f.index, f["g"]))
    )
    dense = (
        WOCR.from_formula("y ~ x + g", frame).fit(),
        compare("y ~ x + g", frame, "PCR.d.c", cv=2),
    )
    monkeypatch.setattr(layout, "_DENSE_CELLS", 0)
    results = WOCR.from_formula("y ~ x + g", frame).fit()
    assert results.criterion == dense[0].criterion == "loo"
    assert_allclose(compare("y ~ x + g", frame, "PCR.d.c", cv=2)["cv_mse"], dense[1]["cv_mse"])
    many = pd.DataFrame({"y": np.arange(100_000.0), "g": np.arange(100_000) % 9000})
    with pytest.raises(FormulaError, match="8,999 columns.*Merge the rare levels"):
        WOCR.from_formula("y ~ C(g)", many)


@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.DataWarning")
@pytest.mark.parametrize("left", ["y", "y + w"])
@pytest.mark.slow
def test_new_rows_are_predicted_in_pieces_as_they_are_whole(left, monkeypatch):
    frame = factors()
    results = WOCR.from_formula(f"{left} ~ g * x + I(x.shift(1))", frame).fit()
    new = frame.set_axis(frame.index[::-1]).astype({"g": object})
    new.loc[5, "g"], new.loc[9, "g"], new.loc[11, "x"] = "unknown", None, np.nan
    whole = results.predict(new, unseen="average")
    monkeypatch.setattr(encoder, "_PIECE_CELLS", 500)
    pieces = results.predict(new, unseen="average")
    assert pieces.index.equals(new.index) and pieces.ndim == whole.ndim
    assert_allclose(pieces, whole, rtol=1e-12)
    new.loc[3, "x"] = np.inf
    with pytest.raises(DataError, match="row 3"):
        results.predict(new, unseen="average")


def test_responses_of_any_scale_share_one_search():
    y, X = simulate(200, 8)
    Y = np.column_stack([y, 1e-20 * y[::-1], 1e20 * (y + X[:, 0] ** 2), X @ np.ones(8)])
    for own, results in zip(Y.T, (r for _, r in WOCR(Y, X).fit().items()), strict=True):
        assert_allclose(results.fittedvalues, WOCR(own, X).fit().fittedvalues, rtol=1e-8)


@pytest.mark.parametrize(
    ("family", "criterion", "signal"),
    [
        (sm.families.Binomial(), "auto", 0.3),
        (sm.families.Binomial(), "reml", 2.0),
        (sm.families.Binomial(), "auto", 0.0),
        (sm.families.Binomial(sm.families.links.Probit()), "auto", 0.3),
        (sm.families.Poisson(), "bic", 0.3),
    ],
)
@pytest.mark.slow
def test_a_large_glms_few_fits_find_the_grids_optimum(family, criterion, signal, monkeypatch):
    rng, Z = np.random.default_rng(0), standardized(simulate(600, 8)[1])
    y = rng.random(600) < expit(signal * Z @ rng.normal(size=8))
    plain = GLMWOCR(y, Z, family=family).fit(criterion)
    monkeypatch.setattr(loss, "_COSTLY", 0)
    fast = GLMWOCR(y, Z, family=family).fit(criterion)
    assert_allclose(fast.params, plain.params, atol=1e-8)
    assert_allclose(fast.tuning_conf_int(), plain.tuning_conf_int(), rtol=1e-4)
    if signal and type(family.link).__name__ == "Logit":
        peer = LogisticRegression(C=1 / fast.tuning_params["lambda"], tol=1e-12).fit(Z, y)
        assert_allclose(fast.params[1:], peer.coef_[0], atol=1e-6)


def test_a_null_fit_to_balanced_classes_converges():
    X = np.random.default_rng(5).normal(size=(30, 40))
    model = GLMWOCR(np.arange(30) % 2, X, family=sm.families.Binomial())
    assert all(model.fit(fixed={"lambda": x}).converged for x in np.geomspace(1e10, 1e19, 10))


@pytest.mark.slow
def test_intervals_from_the_folds_stand_ins_are_those_from_their_rows(monkeypatch):
    y, X = simulate(600, 20, noise=6.0)  # enough predictors to bound lambda on both sides
    plain = [WOCR(y, X).fit("cv", cv_folds=4, seed=seed) for seed in range(12)]
    for name in ("_LARGE_CELLS", "_HUGE_CELLS"):
        monkeypatch.setattr(fold_rows, name, 0)
    fast = [WOCR(y, X).fit("cv", cv_folds=4, seed=seed) for seed in range(12)]
    assert fast[0]._fit.objective.rows.are_stand_ins
    # Both are drawn, so they agree only on average.
    ends = (np.mean([x.tuning_conf_int() for x in fits], axis=0) for fits in (fast, plain))
    assert_allclose(*ends, rtol=0.1)


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
@pytest.mark.slow
def test_intervals_for_many_new_rows_never_hold_all_their_dummies(family, monkeypatch):
    monkeypatch.setattr("wocrstats._data.encoder._PIECE_CELLS", 10_000)
    frame = pd.DataFrame({"g": pd.Categorical(np.arange(20_000) % 100), "y": np.arange(20_000) % 7})
    model = WOCR if family is None else GLMWOCR
    results = model.from_formula("y ~ g", frame[:700], **{"family": family} if family else {}).fit()
    expected = results.get_prediction(frame[:100]).summary_frame()
    tracemalloc.start()
    found, _ = results.get_prediction(frame), results.predict(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 100 / 4
    assert_allclose(found.summary_frame()[-100:], expected)


def test_a_want_of_memory_is_our_own_error(monkeypatch):
    monkeypatch.setattr("wocrstats._sample.sample.decompose", lambda *_: np.empty(2**50))
    with pytest.raises(NotAvailableError, match="does not fit in the memory") as refusal:
        WOCR(*simulate()).fit()
    assert isinstance(refusal.value, MemoryError)


@pytest.mark.parametrize("size", [1, 65, 131])
def test_the_inverse_by_cholesky_is_numpys(size):
    rows = np.random.default_rng(size).normal(size=(2 * size, size)) * np.geomspace(1, 1e6, size)
    matrix, size = rows.T @ rows, np.linalg.norm(rows, axis=0)
    inverse, log_det = loss.inverse_of(matrix)
    assert_allclose(inverse @ matrix * size[:, None] / size, np.eye(len(size)), atol=1e-9)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_groups_by_cholesky_are_those_by_qr(criterion, monkeypatch):
    model = WOCR(*simulate(200, 70, noise=3), penalty_groups={"first": list(range(20))})
    fast = model.fit(criterion)
    found = [fast.tuning_params, fast.tuning_bse, *fast.tuning_conf_int().to_numpy()]
    monkeypatch.setattr("wocrstats._tuning.group_solutions._LARGEST_FOR_CHOLESKY", 0)
    plain = model.fit(criterion)
    expected = [plain.tuning_params, plain.tuning_bse, *plain.tuning_conf_int().to_numpy()]
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("signal", [0.1, 0.3, 1.0])
def test_a_nearly_square_glms_few_fits_find_the_grids_optimum(signal, monkeypatch):
    rng, Z = np.random.default_rng(0), standardized(simulate(160, 70)[1])
    model = GLMWOCR(
        rng.random(160) < expit(signal * Z @ rng.normal(size=70)), Z, family=sm.families.Binomial()
    )
    plain = model.fit()
    ends = plain.tuning_conf_int()
    monkeypatch.setattr(loss, "_COSTLY", 0)
    monkeypatch.setattr(loss, "_MANY_COLUMNS", 0)
    fast = model.fit()
    assert_allclose(fast.params, plain.params, atol=1e-7)
    assert_allclose(fast.params_debiased, plain.params_debiased, atol=1e-5)
    assert_allclose(fast.tuning_conf_int(), ends, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_large_glms_figures_do_not_depend_on_how_far_it_has_been_traced(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(300, 5)), rng.integers(1, 4, 300)
    eta, offset = X @ rng.normal(size=5) * [0.07, 0.5][seed % 2], rng.normal(size=300) / 4
    y, family = rng.random(300) < expit(eta + offset), sm.families.Binomial()
    model = GLMWOCR(y, X, family=family, weights=weights, offset=offset, unpenalized=[0])
    figures = [
        lambda x: x.tuning_conf_int(),
        lambda x: x.tuning_conf_int(0.001),
        lambda x: x.tuning_sensitivity(),
        lambda x: x.bootstrap(20).edf,
        lambda x: x.criterion_path().criterion.max(),
        lambda x: pickle.loads(pickle.dumps(x)).tuning_conf_int(0.01),
    ]
    plain = model.fit()
    expected = [figure(plain) for figure in figures]
    monkeypatch.setattr(loss, "_COSTLY", 0)
    for figure, value in zip(figures, expected, strict=True):
        assert_allclose(figure(model.fit()), value, rtol=1e-3)
