"""A GLM's errors, tests, criteria and diagnostics, against statsmodels and brute force."""

import pickle

import coverage_glm as study
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.support import OLS, as_frame, flat, simulate, standardized
from wocrstats import GLMWOCR, WOCR
from wocrstats._data.blocks import Block
from wocrstats._tuning.folds import assign_folds
from wocrstats.exceptions import ConvergenceWarning, DataWarning, NotAvailableError, OptionError

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported with var_weights")
families, links = sm.families, sm.families.links
RNG, N = np.random.default_rng(1), 160
X = standardized(simulate(N, 4)[1])
ETA = X @ [0.8, -0.5, 0, 0.2]
BINARY = 1.0 * (RNG.random(N) < expit(ETA))
CASES = {
    "logit": (BINARY, families.Binomial()),
    "probit": (BINARY, families.Binomial(links.Probit())),
    "poisson": (RNG.negative_binomial(np.exp(1 + ETA) / 3, 1 / 4), families.Poisson()),
    "gamma": (RNG.gamma(3, np.exp(ETA)), families.Gamma(links.Log())),
}


def model_for(case, variant="RR.d.lambda", **options):
    return GLMWOCR(CASES[case][0], X, variant, CASES[case][1], **options)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": "X2"},
        {"cov_type": "HC0"},
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(N) // 3}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    ],
)
@pytest.mark.slow
def test_no_penalty_is_statsmodels_under_each_covariance(case, options):
    (y, family), weights = CASES[case], 1.0 + np.arange(N) % 2
    theirs = sm.GLM(y, sm.add_constant(X), family, var_weights=weights).fit(tol=1e-13, **options)
    ours = model_for(case, var_weights=weights).fit(fixed=OLS, **options)
    for name in ("bse", "pvalues", "scale", "llf", "llnull", "mu", "resid_pearson"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=2e-5, err_msg=name)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-4)
    for kind in ("cs", "mcf"):
        assert ours.pseudo_rsquared(kind) == pytest.approx(theirs.pseudo_rsquared(kind), 1e-5)
    found, expected = (r.f_test("x2 = 0, x3 = x4") for r in (ours, theirs))
    assert_allclose([found.fvalue, found.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-4)
    se = np.sqrt(np.sum(theirs.model.exog @ theirs.cov_params() * theirs.model.exog, axis=1))
    assert_allclose(ours.get_prediction(which="linear").se_mean, se, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
@pytest.mark.parametrize("weights", [np.ones(N), 1.0 + np.arange(N) % 3])
def test_successes_and_failures_are_statsmodels(weights, options):
    trials = 2 + np.arange(N) % 5
    wins = np.random.default_rng(2).binomial(trials, expit(ETA))
    y, family = np.c_[wins, trials - wins], families.Binomial()
    ours = GLMWOCR(y, X, family=family, var_weights=weights).fit(fixed=OLS, **options)
    theirs = sm.GLM(y, sm.add_constant(X), family, var_weights=weights).fit(tol=1e-13, **options)
    for name in ("params", "bse", "llf", "deviance", "pearson_chi2", "resid_deviance"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_influence_is_statsmodels(case):
    y, family = CASES[case]
    theirs = sm.GLM(y, sm.add_constant(X), family).fit(tol=1e-13).get_influence()
    ours = model_for(case).fit(fixed=OLS).get_influence()
    for name in ("hat_matrix_diag", "resid_studentized"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5)
    assert_allclose(ours.cooks_distance[0], theirs.cooks_distance[0], rtol=1e-5)


@pytest.mark.parametrize("variant", ["RR.d.lambda", "PCR.gamma.c"])
def test_a_tuned_fit_is_tested_by_maximum_likelihood(variant):
    y, family = CASES["poisson"]
    theirs = sm.GLM(y, sm.add_constant(X), family).fit(tol=1e-13)
    ours = model_for("poisson", variant).fit(max_components=3)
    assert ours.inference == "unshrunk" and not np.allclose(ours.params, theirs.params)
    assert_allclose([ours.params_debiased, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)
    null = sm.GLM(y, np.ones(N), family).fit(tol=1e-13)
    score = null.score_test(exog_extra=X)
    assert 4 * ours.fvalue == pytest.approx(np.squeeze(score[0]), rel=1e-6)


@pytest.mark.slow
def test_few_events_get_firths_estimate():
    y, design = BINARY[:50], sm.add_constant(X[:50])

    def cost(b):
        mean = expit(design @ b)
        information = design.T * mean * (1 - mean) @ design
        return log_loss(y, mean, normalize=False) - np.linalg.slogdet(information)[1] / 2

    results = GLMWOCR(y, X[:50], family=families.Binomial()).fit()
    assert_allclose(results.params_debiased, minimize(cost, np.zeros(5), tol=1e-9).x, atol=1e-4)
    assert "Firth" in flat(results.summary())


@pytest.mark.parametrize("shape", [(120, 6), (30, 50)])
@pytest.mark.parametrize("criterion", ["auto", "loo"])
@pytest.mark.slow
def test_the_gaussian_family_has_the_linear_models_inference(shape, criterion):
    y, X = simulate(*shape, noise=6)
    options = {"cov_type": "HC2"} if shape[1] < 10 and criterion == "auto" else {}
    ours, expected = (kind(y, X).fit(criterion, **options) for kind in (GLMWOCR, WOCR))
    assert ours.tuning_status == expected.tuning_status == "interior"
    assert_allclose(ours.tuning_bse, expected.tuning_bse, rtol=2e-3)
    assert_allclose(ours.tuning_conf_int(), expected.tuning_conf_int(), rtol=2e-3)
    assert_allclose(ours.edf_conf_int(), expected.edf_conf_int(), rtol=2e-3, atol=1e-12)
    assert_allclose(ours.params_debiased, expected.params_debiased, rtol=1e-5)
    assert_allclose(ours.components["y_share"], expected.components["y_share"], rtol=1e-5)
    assert_allclose([ours.gcv, ours.aicc], [expected.gcv, expected.aicc], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.WOCRWarning")
@pytest.mark.parametrize("seed", [2, 6, 8, 14, 20])
@pytest.mark.parametrize("criterion", ["gcv", "loo"])
@pytest.mark.slow
def test_round_off_near_interpolation_makes_no_optimum_and_no_bound(seed, criterion):
    y, X = simulate(30, 50, noise=1, seed=seed)
    ours, expected = (kind(y, X).fit(criterion) for kind in (GLMWOCR, WOCR))
    assert ours.tuning_status == expected.tuning_status
    assert_allclose(ours.tuning_conf_int(), expected.tuning_conf_int(), rtol=2e-3)


def held_out_deviance(penalty, folds):
    total = 0.0
    for rows in folds:
        others = np.delete(np.arange(N), rows)
        Z = (X - X[others].mean(axis=0)) / X[others].std(axis=0, ddof=1)
        own = penalty * (len(others) - 1) / (N - 1)
        fit = LogisticRegression(C=1 / own, tol=1e-10, solver="newton-cholesky")
        mean = fit.fit(Z[others], BINARY[others]).predict_proba(Z[rows])[:, 1]
        total += 2 * log_loss(BINARY[rows], mean, normalize=False, labels=[0, 1])
    return total / N


def test_cv_minimises_the_deviance_of_stratified_folds():
    results = model_for("logit").fit("cv", cv_folds=4, seed=3)
    folds, penalty = assign_folds(Block(X, BINARY), 4, 3, True), results.tuning_params["lambda"]
    assert np.ptp([BINARY[rows].sum() for rows in folds]) <= 1
    values = [held_out_deviance(penalty * by, folds) for by in (0.9, 1, 1.1)]
    assert results.criterion_value == pytest.approx(values[1], 1e-7) and np.argmin(values) == 1


@pytest.mark.slow
def test_loo_is_near_the_exact_one():
    results = model_for("logit").fit("loo", fixed={"lambda": 5})
    exact = held_out_deviance(5, np.arange(N)[:, None])
    assert abs(results.criterion_value - exact) < 0.05 * (exact - results.deviance / N)


def test_the_criterion_path_is_that_of_real_fits():
    model = model_for("logit")
    path = model.fit().criterion_path()
    for _, point in path[path["lambda"].between(0.5, 300)][::15].iterrows():
        fit = model.fit(fixed={"lambda": point["lambda"]})
        assert_allclose(
            [point["criterion"], point["edf"]], [fit.criterion_value, fit.edf], atol=0.01
        )


@pytest.mark.slow
def test_overdispersion_is_noted_until_it_is_allowed_for():
    model = model_for("poisson")
    plain, quasi, robust = (model.fit(**o) for o in ({}, {"scale": "X2"}, {"cov_type": "HC0"}))
    assert ["overdispersed" in flat(r.summary()) for r in (plain, quasi, robust)] == [
        True,
        False,
        False,
    ]
    assert quasi.criterion == "gcv" and quasi.edf < plain.edf
    fixed = [model.fit(cov_type=kind, random_x=False).tuning_bse for kind in ("nonrobust", "HC0")]
    assert min(x["lambda"] for x in (plain.tuning_bse, fixed[1])) > 1.5 * fixed[0]["lambda"]
    errors = [r.get_prediction(which="linear").se_mean.mean() for r in (plain, quasi, robust)]
    assert min(errors[1:]) > 1.5 * errors[0]


@pytest.mark.slow
def test_ratios_are_shown_on_request():
    results = model_for("logit").fit()
    text = flat(results.summary(exponentiate=True))
    assert "odds ratio" in text and f"{np.exp(results.conf_int().loc['x1', 1]):.3f}" in text
    assert "rate ratio" in flat(model_for("poisson").fit().summary(exponentiate=True))
    with pytest.raises(OptionError, match="no ratio"):
        model_for("probit").fit().summary(exponentiate=True)


def test_rare_levels_turn_the_default_to_reml():
    levels = pd.get_dummies(np.minimum(np.arange(N), 6)).to_numpy(float)[:, :-1]
    results = GLMWOCR(CASES["gamma"][0], np.c_[X, levels], family=CASES["gamma"][1]).fit()
    assert results.criterion == "reml" and "extreme leverage" in flat(results.summary())


@pytest.mark.slow
def test_what_does_not_exist_is_refused():
    wide = GLMWOCR(BINARY[:30], RNG.normal(size=(30, 40)), family=families.Binomial())
    assert wide.fit().inference == "mixed"
    for options in ({"inference": "unshrunk"}, {"cov_type": "HC0"}):
        with pytest.raises(NotAvailableError, match="maximum likelihood"):
            wide.fit(**options)
    with pytest.raises(OptionError, match="Fix the first"):
        model_for("logit", "PCR.d.a.c").fit("cv", cv_folds=2)
    with pytest.raises(OptionError, match="'X2'"):
        model_for("logit").fit(scale="dev")
    with pytest.raises(OptionError, match="only one"):
        model_for("logit", weights=np.ones(N), var_weights=np.ones(N))


@pytest.mark.parametrize(
    ("variant", "options"),
    [
        ("RR.d.lambda", {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(N) // 3}}),
        ("RR.d.lambda", {"criterion": "loo", "inference": "mixed", "scale": "X2"}),
        ("PCR.d.c", {"criterion": "cv", "cv_folds": 2, "inference": "fab"}),
    ],
)
@pytest.mark.slow
def test_the_inference_survives_saving(variant, options):
    results = model_for("poisson", variant).fit(**options)
    text, loaded = str(results.summary()), pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.tuning_conf_int(0.2), results.tuning_conf_int(0.2), rtol=1e-6)
    assert_allclose(loaded.get_influence().summary_frame(), results.get_influence().summary_frame())
    results.remove_data()
    bare = pickle.dumps(results)
    assert str(pickle.loads(bare).summary()) == str(loaded.summary()) == text
    assert not any(value.tobytes() in bare for value in X[:, 0])


@pytest.mark.parametrize("variant", ["RR.d.lambda", "PCR.d.a.c"])
@pytest.mark.slow
def test_the_plots(variant):
    results = model_for("logit", variant).fit()
    for name in ("components", "weights", "criterion", "diagnostics"):
        assert getattr(results, f"plot_{name}")().axes[0].has_data()
    size, slope = results.plot_path().axes[0].lines[0].get_data()
    at_estimate = slope[np.abs(size - results.edf).argmin()]
    assert at_estimate == pytest.approx(results.params["x1"], rel=0.02)
    assert_allclose(results.params_standardized, results.params[1:] * X.std(axis=0, ddof=1))
    pyplot.close("all")


@pytest.mark.slow
def test_lambda_and_a_lone_effect_are_covered():
    found = study.run_tuning(study.Cell("Poisson", 100, 10, 0.5), 50)
    assert found["covers"] >= 0.86 and 0.7 < found["SE / SD"] < 1.4
    found = study.run_coefficients(study.Cell("logistic", 150, 10, 2.0, "one effect"), 60)
    assert found["real"] >= 0.87 and 0.93 < found["mean"] < 0.98


LEVELS = pd.DataFrame({"f": np.repeat(list("pqr"), 25), "a": X[:75, 0]})


@pytest.mark.parametrize(
    ("family", "scale"), [(families.Poisson(), "X2"), (families.Tweedie(var_power=1.5), None)]
)
def test_a_level_without_events_is_not_given_a_moderate_ratio(family, scale):
    y = np.random.default_rng(0).poisson(5 * np.exp(LEVELS["a"] / 2)) * (LEVELS["f"] != "q")
    results = GLMWOCR(y, LEVELS, family=family).fit(scale=scale)
    ends = pickle.loads(pickle.dumps(results)).conf_int()
    assert ends.loc["f[T.q]", 0] == -np.inf and ends.loc["f[T.q]", 1] < np.log(0.05)
    assert np.isfinite(ends.drop("f[T.q]")).all(axis=None)
    assert "one side only" in flat(results.summary(exponentiate=True))


def test_the_weak_prior_does_not_grow_with_the_trials():
    x, wins = np.arange(8.0), 50 * (np.arange(8) > 3)
    grouped = GLMWOCR(np.c_[wins, 50 - wins], x, family=families.Binomial()).fit()
    single = GLMWOCR(np.repeat(x > 3, 50), np.repeat(x, 50), family=families.Binomial()).fit()
    assert grouped.params["x1"] == pytest.approx(single.params["x1"], rel=0.1)
    assert_allclose(grouped.conf_int(), single.conf_int(), rtol=1e-4)


def test_a_frequency_table_counts_its_rows():
    y, x = np.tile([0.0, 1.0], 4), np.repeat(np.arange(4.0), 2)
    counts, family = np.array([80, 20, 60, 40, 40, 60, 20, 80]), families.Binomial()
    results = GLMWOCR(y, x, family=family, weights=counts).fit()
    null = sm.GLM(np.repeat(y, counts), np.ones(400), family).fit(tol=1e-13)
    score = null.score_test(exog_extra=np.repeat(x, counts)[:, None])
    assert_allclose([results.fvalue, results.f_pvalue], np.ravel(score[:2]), rtol=1e-5)
    assert "overdispersed" not in flat(results.summary())
    litters = GLMWOCR(10 * np.c_[BINARY, 1 - BINARY], X, family=family).fit()
    assert "overdispersed" in flat(litters.summary())
    with pytest.raises(NotAvailableError, match="overdispersed"):
        litters.bootstrap()


@pytest.mark.parametrize("fixed", [None, OLS])
def test_robust_tests_ignore_the_weights_unit(fixed):
    with pytest.warns(DataWarning, match="divide them by their mean"):
        ones, small = (
            model_for("logit", weights=np.full(N, w)).fit(fixed=fixed, cov_type="HC0")
            for w in (1, 1 / N)
        )
    assert_allclose(small.conf_int(), ones.conf_int(), rtol=1e-6)


def test_a_dispersion_needs_something_left_over():
    with pytest.raises(NotAvailableError, match="separate"):
        GLMWOCR(X[:, 0] > 0, X, family=families.Binomial()).fit(scale="X2")
    with pytest.raises(NotAvailableError, match="rows to spare"):
        GLMWOCR(np.arange(20), simulate(20, 30)[1], family=families.Poisson()).fit(scale="X2")


def test_a_perfect_predictor_is_not_called_no_signal():
    x = np.linspace(-1, 1, 40)
    with pytest.warns(ConvergenceWarning, match="separate"):
        results = GLMWOCR(x > 0, x, "PCR.d.c", families.Binomial()).fit()
    assert results.n_components == 1


def test_counts_of_trials_can_be_held_out():
    trials = 2 + np.arange(N) % 5
    wins, family = np.random.default_rng(2).binomial(trials, expit(ETA)), families.Binomial()
    models = (
        GLMWOCR(np.c_[wins, trials - wins], X, "PCR.d.c", family),
        GLMWOCR(wins / trials, X, "PCR.d.c", family, weights=trials),
    )
    assert_allclose(*(model.fit("cv", cv_folds=2).criterion_value for model in models))


@pytest.mark.slow
def test_the_error_of_log_lambda_allows_for_the_moving_weights():
    def fit(y):
        model = GLMWOCR(y, X[:15, :3], family=families.Binomial(), weights=np.full(15, 200))
        return model.fit(random_x=False)

    y = expit(2.5 * ETA[:15])
    results = fit(y)
    steps = 1e-3 * y * (1 - y)
    moved = [fit(y + step).tuning_params["lambda"] for step in np.diag(steps)]
    slopes = np.log(moved / results.tuning_params["lambda"]) / steps
    by_refits = np.sqrt(slopes**2 @ (results.mu * (1 - results.mu)) / 200)
    assert results.tuning_bse_log["lambda"] == pytest.approx(by_refits, rel=0.01)


@pytest.mark.slow
def test_wide_overdispersed_noise_is_not_taken_for_effects():
    pvalues = []
    for rng in map(np.random.default_rng, range(8)):
        X, y = rng.normal(size=(40, 80)), rng.negative_binomial(1, 1 / 31, 40)
        results = GLMWOCR(y, X, family=families.Poisson()).fit()
        assert "Held-out rows vary" in results.notes[0]
        pvalues.append(results.pvalues[1:])
    assert np.mean(np.less(pvalues, 0.05)) < 0.08 and np.sum(np.less(pvalues, 0.05 / 80)) <= 1


def test_events_with_exposures_are_not_called_overdispersed():
    rng = np.random.default_rng(0)
    times = rng.exponential(np.exp(-ETA))
    times[0] = 1e-4  # one early death, which alone multiplies Pearson's statistic
    seen = np.minimum(times, 1.0)
    results = GLMWOCR(times < 1, X, family=families.Poisson(), exposure=seen).fit()
    assert results.pearson_chi2 > 10 * results.df_resid
    assert "overdispersed" not in flat(results.summary())


@pytest.mark.parametrize("family", [families.Binomial(), families.Poisson()])
@pytest.mark.parametrize(
    ("rare", "untested"), [("z", ["g[T.z]"]), ("a", ["Intercept", "g[T.p]", "g[T.q]"])]
)
@pytest.mark.slow
def test_a_level_without_events_costs_only_its_own_test(family, rare, untested):
    frame = as_frame(BINARY, X).assign(g=np.tile(["p", "q"], N // 2))
    frame.loc[:1, ["g", "y"]] = rare, 0.0
    whole, rest = (
        GLMWOCR.from_formula("y ~ .", rows, family=family, unpenalized=["g"]).fit()
        for rows in (frame, frame[2:])
    )
    loaded, slopes = pickle.loads(pickle.dumps(whole)), ["x1", "x2", "x3", "x4"]
    assert list(loaded.pvalues.index[loaded.pvalues.isna()]) == untested
    assert_allclose(loaded.pvalues[slopes], rest.pvalues[slopes], rtol=1e-4)
    assert f"{rare}]" in loaded.notes[0] and whole.fittedvalues[0] < 1e-5
    contrast = whole.t_test("g[T.q] = g[T.p]" if rare == "a" else "g[T.q] = 0")
    assert contrast.pvalue == pytest.approx(rest.pvalues["g[T.q]"], rel=1e-4)
