"""Standard errors, intervals and the bootstrap for the tuning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from tests.support import ALL, OLS, flat, orthonormal, real_data, simulate, spectrum
from wocrstats import WOCR
from wocrstats._inference.tuning.sandwich import sandwich
from wocrstats.exceptions import NotAvailableError, OptionError


def test_the_ridge_sandwich_at_fixed_predictors_is_the_textbook_one():
    y, X = real_data("concrete")
    results, (d, gamma, rss0), n = WOCR(y, X).fit(random_x=False), spectrum(y, X), len(y)
    theta, df = np.log(results.tuning_params["lambda"]), n - 1 - len(d)

    def form(at):  # GCV as coefficients on (gamma**2, rss0)
        weight = d**2 / (d**2 + np.exp(at))
        return n * np.append((1 - weight) ** 2, 1) / (n - 1 - weight.sum()) ** 2

    *A, a0 = (form(theta + 1e-3) - form(theta - 1e-3)) / 2e-3
    second = (form(theta + 1e-2) - 2 * form(theta) + form(theta - 1e-2)) / 1e-4
    A, variance = np.array(A), rss0 / df
    t = 2 * variance**2 * A @ A
    meat = max(4 * variance * np.sum((A * gamma) ** 2) - t, t) + a0**2 * 2 * variance**2 * df
    expected = np.sqrt(meat) / (second @ np.append(gamma**2, rss0))
    assert results.tuning_bse_log["lambda"] == pytest.approx(expected, rel=1e-4)
    assert results.tuning_bse["lambda"] == pytest.approx(expected * np.exp(theta), rel=1e-4)
    assert results.cov_tuning().iloc[0, 0] == pytest.approx(results.tuning_bse.iloc[0] ** 2)


@pytest.mark.parametrize(
    ("variant", "options"),
    [
        ("RR.d.lambda", {"criterion": "gcv"}),
        ("RR.d.lambda", {"criterion": "reml"}),
        ("RR.d.lambda", {"criterion": "bicc"}),
        ("RR.d.lambda", {"criterion": "loo"}),
        ("RR.d.lambda", {"criterion": "cv", "cv_folds": 4}),
        ("PCR.d.a.c", {"criterion": "gcv", "fixed": {"a": 0.2}}),
    ],
)
@pytest.mark.slow
def test_the_standard_error_is_the_spread_over_samples(variant, options):
    mean, X = simulate(150, 20, noise=0)
    rng, estimates, errors = np.random.default_rng(1), [], []
    for i in range(100):
        results = WOCR(mean + 2 * rng.normal(size=150), X, variant).fit(random_x=False, **options)
        estimates.append(results._fit.tuned.theta[-1])
        if i < 15:
            errors.append(results._fit.sandwich.cov[-1, -1] ** 0.5)
    spread = np.ptp(np.sort(estimates)[[15, 84]]) / 2  # an SD that an estimate of 0 cannot spoil
    assert 0.7 < np.nanmedian(errors) / spread < 1.4


def well_determined_pair():
    rng, d = np.random.default_rng(0), np.linspace(20, 1, 600)
    X = orthonormal(3100, 600) * d
    odds = expit(0.6 * (d - 9)) / expit(-0.6 * (d - 9))
    return X @ (np.sqrt(odds) * rng.choice([-1, 1], 600) / d) + rng.normal(size=3100), X


@pytest.mark.slow
def test_a_and_c_have_errors_when_the_data_pin_both_down():
    results = WOCR(*well_determined_pair(), "PCR.d.a.c", standardize=False).fit()
    assert results.tuning_status == "interior"
    assert np.all(np.abs(results.tuning_params - [0.6, 9]) < 3 * results.tuning_bse)
    assert np.all(results.tuning_bse < [0.15, 1])


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC2"}, {"criterion": "cv", "cv_folds": 3}])
@pytest.mark.slow
def test_every_fit_has_nested_intervals_and_no_invented_error(variant, options):
    results = WOCR(*simulate(80, 6, seed=2), variant).fit(**options)
    wide, narrow = results.tuning_conf_int(), results.tuning_conf_int(0.3)
    assert list(wide.columns) == ["lower", "upper"]
    assert (wide["lower"] <= narrow["lower"]).all() and (narrow["upper"] <= wide["upper"]).all()
    lower, upper = np.transpose([results.edf_conf_int(alpha) for alpha in (0.3, 0.05, 0.001)])
    assert np.all(np.diff(lower) <= 1e-9) and np.all(np.diff(upper) >= -1e-9)
    # R-squared is far from 0, but 80 rows cannot settle the EDF.
    assert lower[1] > 0.4 and upper[2] - lower[2] > 0.1
    assert results.tuning_bse.notna().any() == (results.tuning_status == "interior")


def two_plain_components():
    """Return y and X in which two of eight components carry a plain signal, and the rest none."""
    X = orthonormal(400, 8) * np.array([30.0, 27, 8, 7, 6, 5, 4, 3])
    return X[:, 0] - X[:, 1] + np.random.default_rng(0).normal(size=400), X


@pytest.mark.parametrize("variant", ["PCR.d.c", "PCR.gamma.c", "PCR.d.a.c", "PCR.gamma.a.c"])
def test_the_intervals_tell_signal_from_noise(variant):
    results = WOCR(*two_plain_components(), variant, standardize=False).fit("bic")
    low, high = results.edf_conf_int()
    assert 1.4 < low < 2.01 and 1.99 < high < 5
    table = results.components
    assert (table["weight_lower"][:2] > 0.9).all() and (table["weight_lower"][2:] < 0.1).all()


def test_a_mean_count_has_room_between_whole_numbers():
    results = WOCR(*simulate(300, 3, noise=0.1, rho=0), "PCR.gamma.c").fit()
    assert results.edf_conf_int().tolist() == [2.5, 3]


@pytest.mark.parametrize("variant", ["PCR.d.a.c", "PCR.gamma.a.c", "PLS.a.c", "CR.alpha.k"])
@pytest.mark.slow
def test_a_calibrated_interval_is_seeded_and_keeps_to_the_search_range(variant):
    model = WOCR(*simulate(80, 6, noise=4), variant)
    first, again = (model.fit().edf_conf_int() for _ in range(2))
    assert first.equals(again)
    if variant.startswith("PCR"):
        assert model.fit(max_components=2).edf_conf_int()["upper"] < 0.7 * first["upper"]
    if variant.endswith("a.c"):
        low, high = model.fit(bounds={"a": (0.1, 0.3)}).tuning_conf_int().loc["a"]
        assert 0.1 - 1e-9 <= low < high <= 0.3 + 1e-9


def test_the_calibrated_point_is_that_of_chi_squared_where_theory_gives_one():
    # Under REML with coefficients drawn from the model, the excess is a likelihood ratio.
    rng, d = np.random.default_rng(0), np.linspace(20, 1, 300)
    X = orthonormal(1500, 300) * d
    y = X @ (np.exp(0.15 * (d - 9)) * rng.normal(size=300) / d) + rng.normal(size=1500)
    fit = WOCR(y, X, "PCR.d.a.c", standardize=False).fit("reml")._fit
    tuning, edf = np.quantile(fit.uncertainty.curve(fit)._calibration.excesses, 0.95, axis=1)
    # Fixed coefficients vary less than random ones, so the points are under 5.99 and 3.84.
    assert 2.5 < tuning < 5.99 and 1.2 < edf < 3.84


@pytest.mark.parametrize("vague", [0, 1])
@pytest.mark.slow
def test_a_pair_has_no_errors_if_either_is_vague(vague, monkeypatch):
    fit = WOCR(*well_determined_pair(), "PCR.d.a.c", standardize=False).fit()._fit
    objective, theta = fit.objective, fit.tuned.theta
    hessian = objective.hessian(theta)
    for size, exists in ((1.5, True), (3.0, False)):
        errors = objective.natural_steps(theta) * np.where(np.arange(2) == vague, size, 0.5)
        meat = hessian * errors**2 @ hessian
        monkeypatch.setattr(objective, "gradient_covariance", lambda *_, meat=meat: meat)
        assert (sandwich(objective, theta, fit.noise, 0) is not None) == exists


def test_the_three_methods_agree_where_the_problem_is_regular():
    results = WOCR(*simulate(2000, 40, noise=1.5)).fit()
    score = results.tuning_conf_int(method="score")
    for method in ("wald", "bootstrap"):
        assert_allclose(results.tuning_conf_int(method=method), score, rtol=0.08)
    with pytest.raises(OptionError, match="'score'"):
        results.tuning_conf_int(method="scor")
    with pytest.raises(OptionError, match="between 0 and 1"):
        results.tuning_conf_int(95)


def test_a_boundary_is_a_note_and_a_one_sided_interval():
    results = WOCR(*simulate(300, 3, noise=0.3, rho=0), "RR.gamma.lambda").fit()
    assert (results.tuning_params["lambda"], results.tuning_status) == (0, "boundary")
    low, high = results.tuning_conf_int().loc["lambda"]
    assert low == 0 < high < np.inf
    assert "no shrinkage at all" in flat(results.summary())
    with pytest.raises(NotAvailableError, match="method='score'"):
        results.tuning_conf_int(method="wald")


@pytest.mark.parametrize("method", ["score", "bootstrap"])
@pytest.mark.parametrize("fixed", [None, {"a": 50}])
def test_a_plateaus_interval_holds_all_of_it(method, fixed):
    y, X = real_data("boston")
    results, d = WOCR(y, X, "PCR.d.c").fit(fixed=fixed), spectrum(y, X)[0]
    low, high = results.tuning_conf_int(method=method).loc["c"]
    assert results.tuning_status == "plateau"
    assert low <= d[results.n_components] + 1e-9 and high >= d[results.n_components - 1] - 1e-9


def test_a_wide_fit_at_zero_penalty_does_not_claim_certainty():
    results = WOCR(*simulate(30, 90, seed=1, rho=0, noise=0.1)).fit()
    assert results.tuning_params["lambda"] == 0
    assert "all but interpolates" in flat(results.summary())
    assert results.tuning_conf_int().loc["lambda", "upper"] > 0.01
    assert (results.bse > 0).all()


def test_a_weak_signal_is_named_in_the_summary():
    weak, strong = (WOCR(*simulate(50, 5, seed=2, noise=noise)).fit() for noise in (4, 0.5))
    assert weak.tuning_status == strong.tuning_status == "interior"
    assert "poorly determined" in flat(weak.summary())
    assert "poorly determined" not in flat(strong.summary())


def test_a_fixed_tuning_has_no_uncertainty():
    results = WOCR(*simulate()).fit(fixed={"lambda": 2.0})
    assert results.tuning_status == "fixed"
    assert results.tuning_bse.isna().all()
    assert results.tuning_conf_int().to_numpy().tolist() == [[2.0, 2.0]]


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.slow
def test_the_bootstrap_is_seeded_and_consistent(variant):
    results = WOCR(*simulate(), variant).fit()
    first = results.bootstrap(60)
    again = results.bootstrap(60)
    other = results.bootstrap(60, seed=1)
    assert first.weights.equals(again.weights) and not first.weights.equals(other.weights)
    assert first.tuning_params.shape == (60, len(results.tuning_params))
    assert (
        first.kept.between(0, 1).all()
        and first.kept.iloc[results.components["gamma"].argmax()] == 1
    )
    if ".d." in variant:
        assert_allclose(first.edf, first.weights.sum(axis=1))
    assert first.conf_int().shape == (len(results.tuning_params) + 1 + 6, 2)


@pytest.mark.parametrize(
    "variant", ["RR.d.lambda", "RR.gamma.lambda", "PCR.gamma.c", "PCR.d.a.c", "PCR.gamma.a.c"]
)
@pytest.mark.slow
def test_replicates_are_tuned_nearly_as_well_as_single_fits(variant):
    from wocrstats._tuning.search import BRISK, minimize

    fit = WOCR(*simulate(200, 12, noise=5), variant).fit()._fit
    draws = fit.noise.draw(fit.spectrum.gamma, 30, np.random.default_rng(0))
    together = minimize(fit.objective.for_responses(draws), BRISK).value
    singly = np.array(
        [
            minimize(fit.objective.for_responses(draws.take(slice(i, i + 1)))).value[0]
            for i in range(30)
        ]
    )
    # In units of the noise variance, which is about the criterion over n.
    shortfall = (together / singly - 1) * 200
    assert np.median(shortfall) < 1e-3 and shortfall.mean() < 0.1


def test_the_criterion_path_has_its_minimum_at_the_estimate():
    for variant in ALL:
        results = WOCR(*simulate(), variant).fit()
        path = results.criterion_path()
        assert list(path.columns) == [*results.tuning_params.index, "edf", "criterion"]
        assert path["criterion"].min() == pytest.approx(results.criterion_value, rel=1e-9)
    assert len(WOCR(*simulate()).fit(fixed=OLS).criterion_path()) == 1


def test_on_many_even_rows_loo_has_the_interval_of_gcv():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 20)) + rng.normal(size=(8000, 1))
    model = WOCR(X[:, :3].sum(axis=1) + 2 * rng.normal(size=8000), X)
    loo, gcv = (model.fit(name, random_x=False).tuning_conf_int() for name in ("loo", "gcv"))
    assert_allclose(loo, gcv, rtol=0.02)
