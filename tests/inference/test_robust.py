"""CR2, two-way clustering, the sign-flip test, and the checks of a robust test's size."""

import itertools
import pickle

import coverage_tests as study
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from tests.support import OLS, TRIALS, as_frame, flat, simulate
from wocrstats import GLMWOCR, WOCR
from wocrstats._inference import cr2
from wocrstats.exceptions import (
    DataWarning,
    NotAvailableError,
    OptionError,
)

Y, X = simulate(60, 4)
GROUPS = np.repeat(np.arange(8), [2, 3, 4, 6, 8, 10, 12, 15])
WEIGHTS = np.random.default_rng(0).uniform(0.2, 5, 60)


def by_definition(X, y, weights, groups, rows):
    """CR2 and the Wishart DF as Pustejovsky and Tipton write them, with n x n matrices."""
    bread, phi = np.linalg.inv(X.T * weights @ X), np.diag(1 / weights)
    residual = np.eye(len(y)) - X @ bread @ X.T * weights
    members, blocks = [groups == g for g in np.unique(groups)], []
    for at in members:
        root = np.sqrt(phi[np.ix_(at, at)])
        values, axes = np.linalg.eigh(root @ (residual @ phi @ residual.T)[np.ix_(at, at)] @ root)
        blocks.append(
            root @ axes * np.where(values > 1e-10, values, np.inf) ** -0.5 @ axes.T @ root
        )
    maps = bread @ X.T * weights @ block_diag(*blocks)
    parts = np.array([maps[:, at] @ residual[at] for at in members])
    errors = parts @ y
    whitened = np.linalg.inv(np.linalg.cholesky(rows @ bread @ rows.T)) @ rows @ parts
    pairs = np.einsum("gsi,hti->gsht", whitened / weights, whitened)
    total = np.einsum("gsht,gths", pairs, pairs) + np.einsum("gshs,gtht", pairs, pairs)
    return errors.T @ errors, len(rows) * (len(rows) + 1) / total


@pytest.mark.parametrize("weights", [np.ones(60), WEIGHTS])
@pytest.mark.parametrize("groups", [GROUPS, np.arange(60) // 2, None])
def test_cr2_follows_its_definition(groups, weights):
    results = WOCR(Y, X, weights=weights).fit(cov_type="CR2", cov_kwds={"groups": groups})
    setting = sm.add_constant(X), Y, weights, np.arange(60) if groups is None else groups
    rows = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, 0.0]])
    cov, df = by_definition(*setting, rows)
    assert_allclose(results.cov_params(), cov, rtol=1e-8)
    each = [by_definition(*setting, row[None])[1] for row in rows]
    assert_allclose(results.t_test(rows).df_denom, each, rtol=1e-8)
    effect = rows @ results.params_debiased
    statistic = effect @ np.linalg.solve(rows @ cov @ rows.T, effect) / 2 * (df - 1) / df
    for found in (results, pickle.loads(pickle.dumps(results))):
        joint = found.f_test(rows)
        assert_allclose([joint.fvalue, joint.df_denom], [statistic, df - 1], rtol=1e-8)


def test_a_large_weighted_cluster_gets_the_adjustment_of_its_whitened_rows(monkeypatch):
    monkeypatch.setattr(cr2, "_MOST_WEIGHTED_ROWS", 0)
    options, root = {"cov_type": "CR2", "cov_kwds": {"groups": np.arange(60) // 10}}, WEIGHTS**0.5
    whitened = WOCR(Y * root, np.c_[root, X * root[:, None]], fit_intercept=False).fit(**options)
    assert_allclose(WOCR(Y, X, weights=WEIGHTS).fit(**options).pvalues, whitened.pvalues, 1e-7)


def test_cr2_without_the_rows_keeps_each_coefficients_test():
    results = WOCR(Y, X).fit(cov_type="CR2", cov_kwds={"groups": GROUPS})
    before = str(results.summary())
    results.remove_data()
    assert str(results.summary()) == before and results._fit.robust.adjustment is None
    with pytest.raises(NotAvailableError, match="need the rows"):
        results.f_test("x1 = x2")


def test_a_gaussian_glm_has_the_linear_models_cr2():
    options = {"cov_type": "CR2", "cov_kwds": {"groups": GROUPS}}
    assert_allclose(GLMWOCR(Y, X).fit(**options).conf_int(), WOCR(Y, X).fit(**options).conf_int())


@pytest.mark.parametrize("count", [6, 0])
@pytest.mark.slow
def test_cr2_covers_where_the_usual_errors_do_not(count):
    found = study.worst_of_slopes(study.run_cell(study.clusters, (count,), 150).to_frame().T)
    assert found["CR2"][0] > 0.89 > found["`cluster` or `HC3`"][0]


PANEL = as_frame(*simulate(600, 3)).assign(firm=np.arange(600) // 20, year=np.arange(600) % 25)
PANEL[["y", "x1"]] += np.sin(PANEL[["firm"]].to_numpy() ** 2) + np.cos(
    PANEL[["year"]].to_numpy() ** 2
)


def test_two_way_clustering_is_statsmodels():
    both, formula = PANEL[["firm", "year"]], "y ~ x1"
    theirs = sm.OLS.from_formula(formula, PANEL)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": both.to_numpy()}, use_t=True)
    for groups in (["firm", "year"], both, both.to_numpy(), (both["firm"], both["year"])):
        ours = WOCR.from_formula(formula, PANEL).fit(
            cov_type="cluster", cov_kwds={"groups": groups}
        )
        assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-9)
    assert ours.random_x and np.isfinite(ours.tuning_bse).all()
    with pytest.raises(OptionError, match="one column of groups"):
        ours.get_robustcov_results("CR2", groups=both)


def test_a_two_way_covariance_that_is_not_positive_is_repaired():
    y, X = simulate(40, 12)
    options = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": np.c_[np.arange(40) // 8, np.arange(40) % 4]},
    }
    theirs, ours = sm.OLS(y, sm.add_constant(X)).fit(**options), WOCR(y, X).fit(**options)
    assert np.linalg.eigvalsh(theirs.cov_params())[0] < 0 and "not positive" in flat(ours.summary())
    assert np.linalg.eigvalsh(ours.cov_params() - theirs.cov_params())[0] > -1e-9


@pytest.mark.parametrize("p", [4, 90])
def test_the_overall_test_is_that_of_flipping_the_rows_signs(p):
    rng = np.random.default_rng(p)
    X, y = rng.normal(size=(60, p)), rng.normal(size=60) * WEIGHTS
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    Z = np.linalg.qr(Z)[0] if p < 60 else Z
    flipped = (y - y.mean()) * np.vstack([np.ones(60), rng.choice([-1, 1], (20_000, 60))])
    ratios = np.sum((flipped @ Z) ** 2, axis=1) / flipped.var(axis=1)
    found = WOCR(y, X).fit(cov_type="HC1").f_pvalue
    assert found == pytest.approx(np.mean(ratios >= ratios[0]), abs=0.025)


def test_few_clusters_signs_are_enumerated():
    parts = (
        pd.DataFrame(np.linalg.qr(X)[0] * (y := np.sin(np.arange(60) ** 2))[:, None])
        .groupby(GROUPS)
        .sum()
    )
    values = np.sum(
        (np.array([*itertools.product([1, -1], repeat=8)]) @ parts.to_numpy()) ** 2, axis=1
    )
    results = WOCR(y, X, fit_intercept=False).fit(cov_type="cluster", cov_kwds={"groups": GROUPS})
    assert results.f_pvalue == np.mean(values >= values[0] - 1e-12)


@pytest.mark.parametrize("errors", ["HC1", "HAC", "cluster of 10"])
@pytest.mark.slow
def test_the_overall_test_holds_its_size_and_finds_a_signal(errors):
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        X, noise, options = study.dependent(rng, errors, 76, 40)
        found.append(WOCR(noise, X).fit(fixed={"lambda": 1}, **options).f_pvalue)
    assert 0.38 < np.mean(found) < 0.62 and np.mean(np.less(found, 0.05)) < 0.13
    assert WOCR(noise + X[:, :10].sum(axis=1), X).fit(**options).f_pvalue < 0.05


def test_a_joint_robust_test_is_warned_of_and_then_refused():
    results = WOCR(*simulate(200, 40)).fit(cov_type="HC1")
    results.f_test(np.eye(41)[1:6])
    with pytest.warns(DataWarning, match="rejects about 1"):
        results.f_test(np.eye(41)[1:21])
    with pytest.raises(NotAvailableError, match="cannot test 40 hypotheses"):
        results.f_test(np.eye(41)[1:])


def test_a_level_of_two_rows_has_no_hc1_test():
    model = WOCR(Y, np.c_[X, np.arange(60) < 2])
    results = model.fit(fixed=OLS, cov_type="HC1")
    assert list(results.pvalues.isna()) == [False] * 5 + [True] and results.bse.notna().all()
    assert "No test is given for x5" in flat(results.summary())
    assert "x5" in results.wald_test_terms().reasons
    assert model.fit(cov_type="CR2").t_test("x5").df_denom < 1.2


def test_few_effective_clusters_point_to_cr2():
    groups = np.maximum(np.arange(600) // 6, 59)  # 41 clusters, of which one has most of the rows
    results = WOCR.from_formula("y ~ x1", PANEL).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    assert "few effective clusters" in flat(results.summary()) and "CR2" in flat(results.summary())


def test_wide_robust_errors_are_for_the_unpenalised_columns():
    y, X = simulate(50, 90)
    results = WOCR(y, X, unpenalized=[0, 1]).fit(cov_type="HC3", random_x=False)
    assert list(results.pvalues.notna()) == [True] * 3 + [False] * 88
    assert results.tuning_status == "unavailable" and 0 < results.f_test("x1, x2").pvalue < 1
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())
    for attempt in (results.tuning_conf_int, lambda: results.cov_params("mse")):
        with pytest.raises(NotAvailableError, match="only for the unpenalised"):
            attempt()
    plain = results.get_robustcov_results("nonrobust")
    assert_allclose(plain.tuning_conf_int(), results.model.fit(random_x=False).tuning_conf_int())


@pytest.mark.slow
def test_wide_robust_errors_cover_under_unequal_variances():
    rng, hits = np.random.default_rng(0), []
    for _ in range(200):
        X = rng.normal(size=(60, 80))
        model = WOCR(rng.normal(size=60) * X[:, 0] ** 2, X, unpenalized=[0])
        fits = (
            model.fit(fixed={"lambda": 1}, cov_type=x, randomized=[0]) for x in ("HC3", "nonrobust")
        )
        hits.append([study.covers(results, "x1") for results in fits])
    assert np.mean(hits, axis=0)[0] > 0.87 > 0.75 > np.mean(hits, axis=0)[1]


def test_wide_robust_errors_refuse_the_shrunk_tests_at_the_fit():
    with pytest.raises(NotAvailableError, match="inference='mse'"):
        WOCR(*simulate(20, 30)).fit(cov_type="HC3", inference="mse")


def test_wide_data_stay_wide_when_a_group_is_left_out():
    model = WOCR(*simulate(20, 30), penalty_groups={"few": [0, 1]})
    results = model.fit(cov_type="HC3", fixed={"lambda[other]": np.inf})
    assert results.tuning_status == "unavailable" and "lambda" in str(results.summary())


@pytest.mark.parametrize("kind", [WOCR, GLMWOCR])
@pytest.mark.parametrize(("treated", "has_test"), [(1, False), (2, False), (10, True)])
@pytest.mark.slow
def test_one_or_two_treated_clusters_give_no_clustered_test(kind, treated, has_test):
    state, frame = np.arange(400) // 10, as_frame(*simulate(400, 1))
    frame["law"] = 1 * (state < treated) * (np.arange(400) % 10 >= 5)
    model = kind.from_formula("y ~ law + x1", frame)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": state})
    assert results.pvalues.notna().tolist() == [True, has_test, True]
    assert results.get_margeff().pvalues.notna().tolist() == [has_test, True]
    assert ("No test is given for law" in flat(results.summary())) != has_test
    corrected = model.fit(cov_type="CR2", cov_kwds={"groups": state})
    assert corrected.pvalues.notna().all() == (treated > 1)


@pytest.mark.parametrize(
    "form", [list, lambda x: TRIALS[x], lambda x: list(TRIALS[x].T.to_numpy())]
)
def test_three_ways_of_clustering_are_too_many(form):
    with pytest.raises(NotAvailableError, match="3 ways of clustering, and two is the most"):
        WOCR.from_formula("y ~ x1", TRIALS).fit(
            cov_type="cluster", cov_kwds={"groups": form(["g", "n", "wins"])}
        )


def test_a_cluster_of_all_but_one_row_gives_no_numpy_warning():
    results = WOCR(*simulate()).fit(cov_type="CR2", cov_kwds={"groups": np.arange(120) == 0})
    assert "2 clusters" in flat(results.summary())
