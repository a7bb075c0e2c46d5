"""The tuning's uncertainty over new rows, its intervals' ends, and its effect on predictions."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.reference.make_fits import FITS, figures
from tests.support import flat, real_data, reference, simulate
from wocrstats import GLMWOCR, WOCR, KernelWOCR
from wocrstats._data import frames
from wocrstats._fit.uncertainty import jackknife
from wocrstats._inference.sums import Dependence
from wocrstats._inference.tuning.regions import _PRUNING_SLACK
from wocrstats._inference.tuning.sandwich import RowInfluence, variance_by_influence
from wocrstats.exceptions import NotAvailableError, OptionError

Y, X = simulate(120, 6)
BINARY, GROUPS = (Y > 3) * 1.0, {"a": [0, 1, 2], "b": [3, 4, 5]}
MODELS = {
    "ridge": lambda: WOCR(Y, X),
    "groups": lambda: WOCR(Y, X, penalty_groups=GROUPS),
    "logistic": lambda: GLMWOCR(BINARY, X, family=sm.families.Binomial()),
    "logistic groups": lambda: GLMWOCR(
        BINARY, X, family=sm.families.Binomial(), penalty_groups=GROUPS
    ),
}


@pytest.mark.parametrize("criterion", ["gcv", "reml", "loo"])
@pytest.mark.slow
def test_the_error_is_the_jackknifes_on_real_data(criterion):
    y, X = (part[::3] for part in real_data("concrete"))
    fits = (WOCR(np.delete(y, i), np.delete(X, i, 0)).fit(criterion) for i in range(len(y)))
    logs = np.log([results.tuning_params["lambda"] for results in fits])
    found = WOCR(y, X).fit(criterion).tuning_bse_log["lambda"]
    assert found == pytest.approx(np.sqrt(len(y) - 1) * logs.std(), rel=0.05)


@pytest.mark.slow
def test_a_glms_error_under_loo_is_the_jackknifes():
    def fit(rows, **options):
        own = {"family": sm.families.Binomial(), "weights": np.linspace(1, 2, 120)[rows]}
        return GLMWOCR(BINARY[rows], X[rows], unpenalized=[0], **own).fit("loo", **options)

    results = fit(slice(None))
    near = {"lambda": results.tuning_params["lambda"] * np.array([0.5, 2])}  # a shorter search
    logs = np.log([fit(np.arange(120) != i, bounds=near).tuning_params for i in range(120)])
    assert results.tuning_bse_log["lambda"] == pytest.approx(np.sqrt(119) * logs.std(), rel=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120) % 17}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}},
    ],
)
def test_the_meat_is_statsmodels_variance_of_the_summed_influences(options, monkeypatch):
    monkeypatch.setattr(jackknife, "_MOST_CLUSTERS", 0)
    fit = WOCR(Y, X).fit(**options)._fit
    influence = fit.uncertainty._influence(fit, fit.tuned.theta)
    values = influence.of(fit.sample.block("a test"))[:, 0]
    mean = sm.OLS(values, np.ones(120)).fit(**options)
    assert fit.uncertainty.new_rows(fit).score_variance.meat[0, 0] == pytest.approx(
        (120 * mean.bse[0]) ** 2
    )


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.slow
def test_the_clustered_error_is_that_of_refits_without_each_cluster(criterion, groups):
    rng, labels = np.random.default_rng(0), np.arange(400) // 20
    X = rng.normal(size=(400, 6)) + rng.normal(size=(20, 6))[labels]
    y = X.sum(axis=1) + rng.normal(size=400) + rng.normal(size=20)[labels]

    def fit(rows, **options):
        return WOCR(y[rows], X[rows], penalty_groups=groups).fit(criterion, **options)

    logs = np.log([fit(labels != label).tuning_params for label in range(20)])
    results = fit(slice(None), cov_type="cluster", cov_kwds={"groups": labels})
    assert_allclose(results.tuning_bse_log, np.sqrt(19) * logs.std(axis=0), rtol=0.1)


def test_the_df_are_those_of_a_variance():
    fit = WOCR(*simulate(20_000, 1)).fit()._fit
    rng, one = np.random.default_rng(0), np.ones((1, 1))
    for values, share in ((rng.normal(size=20_000), 1), (rng.laplace(size=20_000), 2 / 5)):
        influence = RowInfluence.of_values(values[:, None] + 5, fit.sample.rows)
        found = variance_by_influence(influence, Dependence(), one, one)
        assert found.df[0] == pytest.approx(20_000 * share, rel=0.1)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("random_x", [None, False])
@pytest.mark.slow
def test_it_is_reported_and_survives_saving_without_the_rows(name, random_x):
    results, again = (MODELS[name]().fit(random_x=random_x) for _ in range(2))
    again.remove_data()
    loaded = pickle.loads(pickle.dumps(again))
    assert loaded.random_x == results.random_x == (random_x is None)
    assert ("over new samples of rows" in flat(results.summary())) == results.random_x
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.tuning_sensitivity(X[:3]), results.tuning_sensitivity(X[:3]))
    if name != "logistic groups":
        assert_allclose(loaded.tuning_conf_int(0.2), results.tuning_conf_int(0.2), rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_new_rows_never_narrow_an_interval(name):
    new, fixed = (MODELS[name]().fit(random_x=x).tuning_conf_int() for x in (True, False))
    assert np.all(new["lower"] <= fixed["lower"] * 1.001)
    assert np.all(new["upper"] >= fixed["upper"] * 0.999)


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (WOCR(*simulate(20, 40)), {"criterion": "aicc"}, "too few rows"),
        (WOCR(*simulate(20, 40), penalty_groups=GROUPS), {}, "too few rows"),
        (GLMWOCR(BINARY, X, "PCR.d.c", sm.families.Binomial()), {}, "in a GLM"),
        (WOCR(Y, X, "PLS.k"), {}, "this variant"),
        (WOCR(Y, X, "PCR.gamma.a.c"), {}, "this variant"),
        (KernelWOCR(Y, X), {}, "a kernel fit"),
    ],
)
@pytest.mark.slow
def test_where_it_does_not_exist_the_summary_says_so(model, options, reason):
    results = model.fit(**options)
    assert not results.random_x
    assert all(text in flat(results.summary()) for text in ("predictors fixed", reason))
    with pytest.raises(NotAvailableError, match=reason):
        model.fit(random_x=True, **options)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_fixed_predictors_give_the_released_figures(name):
    model, options = FITS[name]
    expected = np.array(reference("fixed_predictors")[name])
    if name == "RR.gamma.lambda":  # its released bound for the EDF passed the rank
        expected[4] = 6
    assert_allclose(figures(model.fit(random_x=False, **options)), expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("variant", "kind"), [("RR.gamma.lambda", "HC3"), ("PCR.gamma.c", "HC2"), ("PCR.d.a.c", "HC2")]
)
def test_three_variants_take_the_errors_as_unequal(variant, kind):
    model = WOCR(Y + 3 * X[:, 0] * np.cos(np.arange(120) ** 2), X, variant)
    results, robust = model.fit(), model.fit(cov_type=kind, random_x=False)
    assert results.random_x and results.edf_conf_int().equals(robust.edf_conf_int())
    results.remove_data()
    assert pickle.loads(pickle.dumps(results)).edf_conf_int(0.2).equals(robust.edf_conf_int(0.2))


def test_random_x_must_be_a_truth_value():
    with pytest.raises(OptionError, match="random_x"):
        WOCR(Y, X).fit(random_x="no")


def test_rows_that_were_changed_are_not_read(monkeypatch):
    monkeypatch.setattr(frames, "COPY_BELOW_CELLS", 0)
    own = X.copy()
    results, expected = WOCR(Y, own).fit(), WOCR(Y, X).fit(random_x=False)
    own *= 3
    assert_allclose(results.tuning_bse, expected.tuning_bse)
    assert "changed after the fit" in flat(results.summary())


def test_each_response_has_its_own():
    both = WOCR(np.c_[Y, Y**2], X).fit()
    alone = [WOCR(y, X).fit().tuning_bse["lambda"] for y in (Y, Y**2)]
    assert_allclose(both.tuning_bse.to_numpy().ravel(), alone)


@pytest.mark.parametrize("random_x", [None, False])
@pytest.mark.slow
def test_an_intervals_ends_are_those_of_a_dense_scan_of_its_tests(random_x):
    logs, closed = np.arange(-12, 19.995, 0.01)[:, None], 0
    for seed in range(60):
        results = WOCR(*simulate(60, 10, seed, noise=5)).fit(random_x=random_x)
        with np.errstate(divide="ignore"):
            ends = np.log(results.tuning_conf_int().loc["lambda"]).clip(logs.min(), logs.max())
        inference = results._fit.uncertainty.curve(results._fit)
        tests, critical = inference._variation, inference._critical_value(0.05)
        excess = tests.excess_z(logs, tests, results._fit.tuned.theta) / _PRUNING_SLACK
        score = tests.score_z(logs, 0)
        score[0], score[-1] = min(score[0], 0), max(score[-1], 0)  # one-sided at the ends
        inside = logs[(excess <= critical) & (np.abs(score) <= critical)]
        beyond = (ends - [inside.min(), inside.max()]) * [-1, 1]  # at most the scan's step
        assert np.all((beyond > -0.002) & (beyond < 0.012)), seed
        closed += logs.min() < ends.min() and ends.max() < logs.max()
    assert closed >= 20  # the ends that were compared are not all those of the scan


def test_an_interval_stops_at_the_largest_model_allowed():
    results = WOCR(*real_data("meats"), "PLS.k").fit("cv", max_components=12)
    assert results.tuning_conf_int().loc["k", "upper"] == 12
    path = results.criterion_path().query(f"k >= {results.tuning_conf_int().loc['k', 'lower']}")
    assert_allclose(results.edf_conf_int(), [path["edf"].min(), path["edf"].max()])


def test_an_interval_that_reaches_the_last_component_tried_is_open():
    results = WOCR(*real_data("meats"), "PLS.k").fit("cv")
    assert results.criterion_path()["k"].max() < results.rank
    assert results.tuning_conf_int().loc["k", "upper"] == np.inf


@pytest.mark.parametrize("name", ["ridge", "logistic"])
def test_a_predictions_range_is_that_of_refits_across_the_interval(name):
    model = MODELS[name]()
    results = model.fit()
    penalties = np.geomspace(*results.tuning_conf_int().loc["lambda"], 30)
    refits = np.array([model.fit(fixed={"lambda": x}).predict(X[:40]) for x in penalties])
    found, length = results.tuning_sensitivity(X[:40]), np.ptp(refits, axis=0).max()
    assert_allclose(found["predicted"], results.predict(X[:40]))
    assert_allclose(found["lower"], refits.min(axis=0), atol=0.01 * length)
    assert_allclose(found["upper"], refits.max(axis=0), atol=0.01 * length)
    moves = results.tuning_sensitivity().eval("upper - lower")
    assert f"by {moves.mean():.2g} on average and by {moves.max():.2g}" in flat(results.summary())


def test_the_range_under_groups_holds_the_refits_at_each_intervals_ends():
    model = MODELS["groups"]()
    results = model.fit()
    found = results.tuning_sensitivity()
    ends = results.tuning_conf_int().stack().items()
    refits = np.array([model.fit(fixed={name: end}).predict() for (name, _), end in ends])
    slack = 0.02 * (found["upper"] - found["lower"]).max()
    assert np.all(
        (found["lower"] - slack <= refits.min(0)) & (refits.max(0) <= found["upper"] + slack)
    )
    assert (found["upper"] - found["lower"]).mean() < 1.5 * np.ptp(refits, axis=0).mean()


def test_the_linear_kernels_range_is_ridges():
    kernel, ridge = (
        KernelWOCR(Y, X, kernel=lambda a, b: a @ b.T).fit(),
        WOCR(Y, X).fit(random_x=False),
    )
    assert_allclose(kernel.tuning_sensitivity(X + 1), ridge.tuning_sensitivity(X + 1), atol=1e-4)


def test_a_fixed_tuning_moves_nothing():
    found = WOCR(Y, X).fit(fixed={"lambda": 1}).tuning_sensitivity()
    assert found["lower"].equals(found["predicted"]) and found["upper"].equals(found["predicted"])
