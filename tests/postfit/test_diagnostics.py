"""The components table, influence, variance inflation and `compare`."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from statsmodels.stats.outliers_influence import variance_inflation_factor

from tests.support import CONCRETE, OLS, SIX, as_frame, real_data, simulate, standardized
from wocrstats import WOCR, compare, datasets


@pytest.mark.parametrize("shape", [(80, 5), (12, 30)])
def test_the_components_are_scikit_learns_pca(shape):
    y, X = simulate(*shape)
    results = WOCR(y, X).fit()
    pca, table = PCA(results.rank).fit(standardized(X)), results.components
    assert_allclose(table["d"], pca.singular_values_)
    assert_allclose(table["x_share"], pca.explained_variance_ratio_)
    assert_allclose(results.loadings.abs(), np.abs(pca.components_.T), atol=1e-9)
    assert_allclose(results.scores, standardized(X) @ results.loadings.to_numpy(), atol=1e-9)
    assert results.condition_number == pytest.approx(
        pca.singular_values_[0] / pca.singular_values_[-1]
    )
    assert table["df"].sum() == pytest.approx(results.edf)


def test_the_components_t_values_shares_and_flags():
    y, X = real_data("concrete")
    results = WOCR(y, X).fit()
    on_scores, table = sm.OLS(y, sm.add_constant(results.scores)).fit(), results.components
    assert_allclose(table["tvalue"], on_scores.tvalues[1:], rtol=1e-7)
    assert table["y_share"].sum() == pytest.approx(on_scores.rsquared)
    assert list(table["flag"]) == [""] * 3 + ["large but irrelevant"] + ["small but relevant"] * 4


def test_variance_inflation():
    y, X = simulate(rho=0.9)
    table, Z = WOCR(y, X).fit(fixed={"lambda": 10}).vif, standardized(X)
    assert_allclose(
        table["before"], [variance_inflation_factor(sm.add_constant(X), j) for j in range(1, 7)]
    )
    inverse = np.linalg.inv(Z.T @ Z + 10 * np.eye(6))
    assert_allclose(table["after"], 119 * np.diag(inverse @ Z.T @ Z @ inverse))
    doubled = WOCR(y, np.column_stack([X, X[:, 0]])).fit().vif
    assert np.isinf(doubled["before"]).tolist() == [True] + [False] * 5 + [True]


def test_influence_is_statsmodels():
    y, X = simulate()
    ours = WOCR(y, X).fit(fixed=OLS).get_influence()
    theirs = sm.OLS(y, sm.add_constant(X)).fit().get_influence()
    table = ours.summary_frame()
    assert_allclose(table, theirs.summary_frame()[table.columns], rtol=1e-8)
    assert_allclose(ours.cooks_distance, theirs.cooks_distance, rtol=1e-8)


def test_compare_repeats_the_single_fits_from_one_decomposition(monkeypatch):
    from wocrstats._sample import sample

    calls, decompose, frame = [], sample.decompose, datasets.load_concrete()
    monkeypatch.setattr(sample, "decompose", lambda x, y: calls.append(len(x.y)) or decompose(x, y))
    table = compare(CONCRETE, frame)  # the interval of PCR's count also leaves out some rows
    assert (list(table.index), calls.count(len(frame))) == ([*SIX, "OLS", "null"], 1)
    for variant in SIX:
        single = WOCR.from_formula(CONCRETE, frame, variant).fit()
        assert_allclose(table.loc[variant, ["edf", "aic"]].astype(float), [single.edf, single.aic])
        assert ("flatter" in table.loc[variant, "note"]) == ("gamma" in variant)
    assert table.loc["OLS", "aic"] == pytest.approx(
        sm.OLS(frame.iloc[:, 8], sm.add_constant(frame.iloc[:, :8])).fit().aic
    )


def test_compares_cross_validation_retunes_in_each_fold():
    y, X = simulate(25, 3)
    table = compare("y ~ .", as_frame(y, X), ["RR.d.lambda"], cv=25)
    held_out = cross_val_predict(LinearRegression(), X, y, cv=LeaveOneOut())
    assert table.loc["OLS", "cv_mse"] == pytest.approx(np.mean((y - held_out) ** 2))
    refits = [WOCR(np.delete(y, i), np.delete(X, i, 0)).fit().predict(X[i])[0] for i in range(25)]
    assert table.loc["RR.d.lambda", "cv_mse"] == pytest.approx(np.mean((y - refits) ** 2))
