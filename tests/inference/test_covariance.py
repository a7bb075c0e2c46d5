"""Covariances, tests and prediction intervals for the coefficients."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from tests.support import OLS, as_frame, flat, real_data, simulate, standardized
from wocrstats import WOCR
from wocrstats._data import blocks
from wocrstats.exceptions import DataWarning, NotAvailableError

GROUPS = np.arange(120) % 17
COVARIANCES = [
    *((kind, {}) for kind in ("HC0", "HC1", "HC2", "HC3")),
    ("cluster", {"groups": GROUPS}),
    ("cluster", {"groups": GROUPS, "use_correction": False}),
    ("HAC", {"maxlags": 0}),
    ("HAC", {"maxlags": 4}),
    ("HAC", {"maxlags": 40, "kernel": "uniform", "use_correction": True}),
]


@pytest.mark.parametrize(("kind", "keywords"), COVARIANCES)
@pytest.mark.parametrize("weighted", [False, True])
def test_robust_covariances_are_statsmodels(kind, keywords, weighted, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 1)  # so that blocks of 24 rows must be merged
    y, X = simulate()
    weights = np.linspace(0.5, 3, 120) if weighted else np.ones(120)
    theirs = sm.WLS(y, sm.add_constant(X), weights).fit(
        cov_type=kind, cov_kwds=keywords, use_t=True
    )
    model = WOCR(y, X, weights=weights if weighted else None, unpenalized=[1] if weighted else None)
    ours = model.fit(fixed=OLS, cov_type=kind.lower(), cov_kwds=keywords)
    assert ours.cov_type == kind
    assert_allclose(ours.cov_params("conditional"), theirs.cov_params(), rtol=1e-7)
    if "kernel" not in keywords:  # the uniform kernel's matrix need not be positive
        assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-7)


def test_robust_covariances_need_residual_df():
    with pytest.raises(NotAvailableError, match="too few degrees of freedom"):
        WOCR(*simulate(5, 40)).fit(cov_type="HC1")


def test_a_row_of_leverage_one_does_not_spoil_hc3():
    y, X = simulate()
    results = WOCR(y, np.column_stack([X, np.arange(120) == 5])).fit(cov_type="HC3")
    others = np.arange(120) != 5  # the dummy takes that row out of the other coefficients
    expected = sm.OLS(y[others], sm.add_constant(X[others])).fit(cov_type="HC3")
    assert_allclose(results.bse[:-1], expected.bse, rtol=1e-7)
    assert results.bse.iloc[-1] == pytest.approx(expected.scale**0.5, rel=0.15)
    assert np.isfinite(results.tuning_bse).all()


def test_cluster_labels_stay_with_their_rows():
    frame = as_frame(*simulate()).assign(g=[f"site {g}" for g in GROUPS])
    frame.loc[[3, 50], "x2"] = np.nan
    clean = frame.dropna()
    expected = WOCR.from_formula("y ~ . - g", clean).fit(
        cov_type="cluster", cov_kwds={"groups": "g"}
    )
    for groups in ("g", frame["g"][::-1], frame["g"].to_numpy()):
        found = WOCR.from_formula("y ~ . - g", frame).fit(
            cov_type="cluster", cov_kwds={"groups": groups}
        )
        assert_allclose(found.bse, expected.bse)
        assert_allclose(found.tuning_bse, expected.tuning_bse)


def test_the_kinds_have_their_closed_forms_for_wide_ridge():
    y, X = simulate(20, 30)
    results, Z, sd = WOCR(y, X).fit(fixed={"lambda": 40}), standardized(X), X.std(axis=0, ddof=1)
    inverse = np.linalg.inv(Z.T @ Z + 40 * np.eye(30))
    U, d, Vt = np.linalg.svd(Z, full_matrices=False)
    lost = 40 / (d[:19] ** 2 + 40) * np.maximum(np.abs(y @ U[:, :19]), results.scale**0.5)
    bias = Vt[:19].T * lost / d[:19]
    variance = results.scale * inverse @ Z.T @ Z @ inverse
    for kind, expected in (
        ("bayes", results.scale * inverse),
        ("conditional", variance),
        ("mse", variance + bias @ bias.T),
    ):
        assert_allclose(
            results.cov_params(kind).iloc[1:, 1:] * np.outer(sd, sd), expected, atol=1e-10
        )


@pytest.mark.parametrize("criterion", ["gcv", "reml", "loo"])
@pytest.mark.slow
def test_sampling_carries_the_tunings_response(criterion):
    y, X = simulate(60, 5, noise=5)

    def params(response):
        return WOCR(response, X).fit(criterion).params.to_numpy()

    jacobian = np.array([(params(y + s) - params(y - s)) / 2e-3 for s in 1e-3 * np.eye(60)]).T
    results = WOCR(y, X).fit(criterion)
    within = jacobian @ np.linalg.qr(sm.add_constant(X))[0]
    through_gamma = results.scale * np.sum(within**2, axis=1)
    # rss0 is a sum of squares, whose variance is half of what linearising it would give.
    least_squares = sm.OLS(y, sm.add_constant(X)).fit()
    through_rss0 = least_squares.scale * np.sum(jacobian**2, axis=1) / 2
    through_rss0 -= least_squares.scale * np.sum(within**2, axis=1) / 2
    found = np.diag(results.cov_params("sampling"))
    assert_allclose(found, through_gamma + through_rss0, rtol=0.03 if criterion == "loo" else 1e-3)
    assert found[1:].sum() > 1.02 * np.diag(results.cov_params("conditional"))[1:].sum()


def test_sampling_on_a_plateau_counts_the_selection():
    results = WOCR(*real_data("boston"), "PCR.d.c").fit()
    assert results.tuning_status == "plateau"
    assert np.trace(results.cov_params("sampling")) > np.trace(results.cov_params("conditional"))


@pytest.mark.parametrize("hypotheses", ["x1 = 0", "x1 = 2 * x2, x3 + Intercept = 1", np.eye(4)[1:]])
def test_hypothesis_tests_are_statsmodels(hypotheses):
    frame = as_frame(*simulate(p=3))
    ours = WOCR.from_formula("y ~ .", frame).fit(fixed=OLS)
    theirs = smf.ols("y ~ x1 + x2 + x3", frame).fit()
    assert_allclose(
        ours.t_test(hypotheses).summary_frame(), theirs.t_test(hypotheses).summary_frame()
    )
    assert "P>|t|" in str(ours.t_test(hypotheses))
    for found, expected in [
        (ours.f_test(hypotheses), theirs.f_test(hypotheses)),
        (
            ours.wald_test(hypotheses, use_f=False),
            theirs.wald_test(hypotheses, use_f=False, scalar=True),
        ),
    ]:
        assert_allclose(
            [found.statistic, found.pvalue], [expected.statistic, expected.pvalue], 1e-7
        )


def test_a_hypothesis_outside_the_rows_span_warns():
    y, X = simulate()
    results = WOCR(y, np.column_stack([X, X[:, 0]])).fit(inference="mse")
    assert results.t_test("x2 = 0").tvalue.item() == pytest.approx(results.tvalues["x2"])
    assert results.t_test("x1 + x7 = 0").tvalue.item() == pytest.approx(results.tvalues["x1"])
    with pytest.warns(DataWarning, match="projection"):
        results.t_test("x1 = 0")


@pytest.mark.parametrize("weighted", [False, True])
def test_prediction_intervals_are_statsmodels(weighted):
    frame = as_frame(*simulate(p=3))
    weights = np.linspace(1, 2, 120) if weighted else np.ones(120)
    ours = WOCR.from_formula("y ~ .", frame, weights=weights).fit(fixed=OLS)
    theirs = smf.wls("y ~ x1 + x2 + x3", frame, weights=weights).fit()
    new = frame.iloc[:7] * 1.5
    for args, keywords in [((), {}), ((new,), {"weights": np.full(7, 4.0)})]:
        found, expected = (
            r.get_prediction(*args, **keywords).summary_frame(0.1) for r in (ours, theirs)
        )
        assert list(found.columns) == list(expected.columns)
        assert_allclose(found, expected, rtol=1e-8)
    new.iloc[2, 0] = np.nan
    assert ours.get_prediction(new).summary_frame().isna().all(axis=1).tolist() == [
        i == 2 for i in range(7)
    ]


@pytest.mark.parametrize("variant", ["RR.d.lambda", "PCR.d.c", "PLS.k"])
@pytest.mark.slow
def test_a_sum_whose_biases_line_up_is_still_covered(variant):
    rejected = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 30))
        results = WOCR(0.05 * X.sum(axis=1) + rng.normal(size=200), X, variant).fit()
        low, high = results.get_prediction(np.ones((1, 30))).conf_int()[0]
        test = results.t_test((np.append(0, np.ones(30))[None], [1.5]))
        rejected.append([test.pvalue < 0.05, not low < 1.5 < high])
    assert np.mean(rejected, axis=0).max() < 0.12


def test_a_weak_signal_in_wide_data_is_not_taken_for_none():
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        X = rng.normal(size=(140, 150))
        mean = 0.5 * X @ rng.normal(size=150) / 150**0.5
        results = WOCR(mean[:100] + rng.normal(size=100), X[:100]).fit()
        low, high = results.get_prediction(X).conf_int().T
        covered.append((low <= mean) & (mean <= high))
    assert min(np.mean(part) for part in np.hsplit(np.array(covered), [100])) > 0.92


@pytest.mark.parametrize("p, noise", [(15, 1e-5), (15, 0.1), (15, 30.0), (60, 1.0), (60, 30.0)])
def test_a_crowded_predictions_noise_is_that_at_the_posterior_mean_of_the_edf(p, noise):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(40, p))
    y = X @ rng.normal(size=p) + noise * rng.normal(size=40)
    contrasts = null_space(np.ones((1, 40)))
    axes, d, _ = np.linalg.svd(contrasts.T @ X / X.std(axis=0, ddof=1))
    z, squares = np.append(d**2, np.zeros(39 - len(d))), (y @ contrasts @ axes) ** 2
    rest = 1 / (1 + z / np.exp(np.linspace(-35, 20, 20_000))[:, None])
    logs = (np.log(rest).sum(axis=1) - 39 * np.log(rest @ squares)) / 2
    spare = rest[:, : len(d)].sum(axis=1)
    mean = np.average(spare, weights=np.exp(logs - logs.max()) * np.gradient(spare))
    found = WOCR(y, X).fit().get_prediction()
    expected = np.interp(mean, spare, rest @ squares / 39)
    assert_allclose(found.se_obs**2 - found.se_mean**2, expected, rtol=0.01)


def confounded(seed, n, p):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    cause = X[:, :5].sum(axis=1)
    return cause + rng.normal(size=n), np.column_stack([cause / 2 + rng.normal(size=n), X])


@pytest.mark.slow
def test_a_null_effect_does_not_borrow_significance_from_shrinkage():
    for options, method in [({"unpenalized": [0]}, "mse"), ({}, "auto")]:
        fits = [WOCR(*confounded(s, 100, 60), **options).fit(inference=method) for s in range(60)]
        assert np.mean([results.pvalues["x1"] < 0.05 for results in fits]) < 0.1


def test_a_negative_kernel_variance_is_missing_and_not_zero():
    rng = np.random.default_rng(57)
    X = rng.normal(size=(40, 3))
    keywords = {"maxlags": 8, "kernel": "uniform"}
    results = WOCR(X @ [1, 1, 0] + rng.normal(size=40), X).fit(cov_type="HAC", cov_kwds=keywords)
    assert results.bse.isna().any() and not (results.bse == 0).any()
    assert "kernel='bartlett'" in flat(results.summary())


def test_the_weights_of_new_rows_are_matched_by_label():
    frame = as_frame(*simulate()).assign(w=np.linspace(1, 9, 120))
    results = WOCR.from_formula("y ~ .", frame, weights="w").fit()
    for weights in ("w", frame["w"]):
        found = results.get_prediction(frame[::-1], weights=weights).se_obs
        assert_allclose(found[::-1], results.get_prediction().se_obs)
