"""Intervals for the mean of a GLM with few rows to spare."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, gammaln, xlogy

from tests.support import REFERENCE, reference
from wocrstats import GLMWOCR, WOCRResults
from wocrstats._glm import posterior
from wocrstats.exceptions import NotAvailableError

LINKS = sm.families.links
BINOMIAL, GAMMA = sm.families.Binomial(), sm.families.Gamma(LINKS.Log())


def sample(n, p, seed=0, trials=1, signal=2.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 10, p)) + 0.7 * rng.normal(size=(n + 10, 1))
    eta = signal * X @ rng.normal(size=p) / p**0.5
    return rng.binomial(trials, expit(eta[:n])) / trials, X[:n], X[n:]


def skewed(n, p, seed=0, shape=3.0, signal=1.0):
    """Return a gamma response, its rows, 40 new ones, and their log means."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 40, p))
    eta = signal * X @ rng.normal(size=p) / p**0.5
    return np.exp(eta[:n]) * rng.gamma(shape, 1 / shape, n), X[:n], X[n:], eta[n:]


def by_importance_sampling(y, X, new, trials, link, noise):
    """Return draws of the new rows' eta, with their weights under the prior and the likelihood."""
    rng, (n, p), count = np.random.default_rng(0), X.shape, 400_000
    Z = (np.vstack([X, new]) - X.mean(axis=0)) / X.std(axis=0)
    r2 = 1 - rng.random(count) ** 2  # its density cancels that of the intercept's draws
    slopes = rng.normal(size=(count, p)) * np.sqrt(noise * r2 / (1 - r2) / p)[:, None]
    width = np.sqrt(noise / (1 - r2))
    intercept = width * rng.uniform(-2, 2, count)
    eta = slopes @ Z.T + intercept[:, None]
    with np.errstate(all="ignore"):
        risk = link.inverse(eta[:, :n])
        logs = trials * np.sum(xlogy(y, risk) + xlogy(1 - y, 1 - risk), axis=1)
    weights = np.exp(logs - intercept**2 / (200 * noise))
    assert weights.sum() ** 2 / (weights @ weights) > 300
    return eta[:, n:], weights / weights.sum()


@pytest.mark.parametrize(
    "n, p, trials, link, noise",
    [
        (14, 3, 1, LINKS.Logit(), 3.29),
        (9, 15, 1, LINKS.Logit(), 3.29),
        (12, 3, 1, LINKS.Probit(), 1.29),
        (8, 2, 4, LINKS.Logit(), 3.29),
    ],
)
@pytest.mark.slow
def test_the_ends_cut_off_the_tails_of_the_exact_posterior(n, p, trials, link, noise):
    y, X, new = sample(n, p, 1, trials, 1.0)
    family = sm.families.Binomial(link)
    results = GLMWOCR(y, X, family=family, weights=np.full(n, trials)).fit(fixed={"lambda": 5.0})
    eta, weights = by_importance_sampling(y, X, new, trials, link, noise)
    low, high = results.get_prediction(new, which="linear").conf_int(0.1).T
    assert_allclose([weights @ (eta < low), weights @ (eta > high)], 0.05, atol=0.025)
    found = results.get_prediction(new)
    with np.errstate(over="ignore"):
        squares = weights @ (link.inverse(eta) - found.predicted_mean) ** 2
    assert_allclose(found.se_mean, squares**0.5, rtol=0.15)  # the laws are only approximate


@pytest.mark.slow
def test_a_gammas_ends_cut_off_the_tails_of_the_exact_posterior():
    (y, X, new, _), rng, count = skewed(16, 4, 2, signal=0.5), np.random.default_rng(0), 500_000
    Z = (np.vstack([X, new[:10]]) - X.mean(axis=0)) / X.std(axis=0)
    r2, shape = rng.random(count), np.exp(rng.uniform(-1, 3.5, count))
    slopes = rng.normal(size=(count, 4)) * np.sqrt(r2 / (1 - r2) / shape / 4)[:, None]
    eta = slopes @ Z.T + np.log(y.mean()) + rng.uniform(-1, 1, (count, 1))
    ratios = np.log(y) - eta[:, :16]
    logs = shape * np.sum(ratios - np.exp(np.minimum(ratios, 50)), axis=1)
    weights = np.exp(logs + 16 * (shape * np.log(shape) - gammaln(shape)))
    weights /= weights.sum()
    assert weights @ weights < 1 / 300
    results = GLMWOCR(y, X, family=GAMMA).fit()
    low, high = results.get_prediction(new[:10], which="linear").conf_int(0.1).T
    assert_allclose([weights @ (eta[:, 16:] < low), weights @ (eta[:, 16:] > high)], 0.05, 0, 0.025)


def test_with_little_noise_a_normal_responses_intervals_are_least_squares():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(110, 25)), rng.uniform(1, 5, 100)
    y = X[:100] @ rng.normal(size=25) + 0.01 * rng.normal(size=100) / weights**0.5
    found = GLMWOCR(y, X[:100], weights=weights).fit().get_prediction(X[100:])
    theirs = sm.WLS(y, sm.add_constant(X[:100]), weights).fit()
    assert_allclose(found.se_mean, theirs.get_prediction(sm.add_constant(X)).se_mean[100:], 0.03)


@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.WOCRWarning")
@pytest.mark.slow
def test_a_wide_gammas_strong_signal_is_not_taken_for_noise():
    covered = []
    for seed in range(10):
        y, X, new, eta = skewed(40, 200, seed)
        results = GLMWOCR(y, X, family=GAMMA).fit()
        low, high = results.get_prediction(new, which="linear").conf_int().T
        covered.append((low <= eta) & (eta <= high))
    assert np.mean(covered) > 0.9


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize(
    "family",
    [
        GAMMA,
        sm.families.Gamma(check_link=False),
        sm.families.InverseGaussian(LINKS.Log()),
        sm.families.Gaussian(LINKS.Log()),
        sm.families.Tweedie(var_power=1.5),
    ],
)
@pytest.mark.slow
def test_the_units_of_the_response_and_of_its_weights_change_no_interval(family):
    y, X, new, _ = skewed(40, 15, shape=8, signal=0.2)
    weights = 1.0 + np.arange(40) % 3
    plain, other = (
        GLMWOCR(unit * y, X, family=family, weights=weights / unit).fit() for unit in (1, 1e4)
    )
    assert plain._fit.posterior and other._fit.posterior
    expected = plain.get_prediction(new).conf_int()
    assert_allclose(other.get_prediction(new).conf_int() / 1e4, expected, rtol=1e-3)


def test_with_many_trials_the_intervals_are_maximum_likelihoods():
    y, X, new = sample(30, 10, trials=20_000, signal=1.0)
    found = GLMWOCR(y, X, family=BINOMIAL, weights=np.full(30, 20_000)).fit().get_prediction(new)
    theirs = sm.GLM(y, sm.add_constant(X), BINOMIAL, var_weights=np.full(30, 20_000)).fit()
    expected = theirs.get_prediction(sm.add_constant(new))
    assert_allclose(found.conf_int(), expected.conf_int(), atol=1e-4)
    assert_allclose(found.se_mean, expected.se_mean, rtol=0.01)


@pytest.mark.slow
def test_the_training_rows_intervals_are_narrower_than_the_mean_squared_errors():
    for seed in range(4):
        y, X, _ = sample(100, 50, seed, signal=1.5)
        results = GLMWOCR(y, X, family=BINOMIAL).fit()
        own, by_mse = (results.get_prediction(kind=kind).conf_int() for kind in ("auto", "mse"))
        assert np.diff(own).mean() < np.diff(by_mse).mean()


@pytest.mark.parametrize("family", [BINOMIAL, GAMMA])
@pytest.mark.slow
def test_removing_or_saving_the_rows_changes_no_interval(family):
    y, X, new = sample(40, 60) if family is BINOMIAL else skewed(40, 60)[:3]
    expected = GLMWOCR(y, X, family=family).fit().get_prediction(new).summary_frame()
    whole = GLMWOCR(y, X, family=family).fit()
    saved, bare = pickle.loads(pickle.dumps(whole)), copy.copy(whole)
    bare.remove_data()
    for results in (saved, bare, pickle.loads(pickle.dumps(bare))):
        assert_allclose(results.get_prediction(new).summary_frame(), expected, atol=1e-9)


def test_a_file_of_format_3_keeps_its_intervals():
    loaded = WOCRResults.load(REFERENCE / "results_v3" / "crowded_logistic_without_data.pickle")
    rows = pd.DataFrame(reference("results_v3/expected")["rows"])
    ends = [[-9.222553, 3.934942], [-5.192837, 1.107728], [-1.324184, 8.917543]]
    assert_allclose(loaded.get_prediction(rows, which="linear").conf_int(), ends, atol=1e-6)


def test_units_order_coding_and_a_constant_offset_change_no_interval():
    y, X, new = sample(40, 25)
    expected = GLMWOCR(y, X, family=BINOMIAL).fit().get_prediction(new).conf_int()
    units = np.geomspace(1e-4, 1e4, 25)
    other = GLMWOCR(1 - y[::-1], (X * units + 3)[::-1], family=BINOMIAL, offset=np.full(40, 50.0))
    found = other.fit().get_prediction(new * units + 3, offset=50.0).conf_int()
    assert_allclose(1 - found[:, ::-1], expected, atol=2e-3)


@pytest.mark.filterwarnings("ignore::wocrstats.exceptions.WOCRWarning")
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_random_designs_give_nested_intervals_that_hold_the_prediction(seed):
    rng = np.random.default_rng(seed)
    n, trials = rng.integers(15, 60), rng.choice([1, 1, 3, 500])
    y, X, new = sample(n, rng.integers(n // 3, 2 * n), seed, trials, rng.choice([0, 2, 6]))
    link = rng.choice([LINKS.Logit, LINKS.Probit, LINKS.CLogLog, LINKS.Cauchy])()
    model = GLMWOCR(
        y,
        X,
        rng.choice(["RR.d.lambda", "RR.d.lambda", "PCR.d.c"]),
        family=sm.families.Binomial(link),
        weights=np.full(n, trials),
        offset=rng.normal(size=n),
    )
    results = model.fit()
    if not results._fit.has_errors:
        with pytest.raises(NotAvailableError, match="no standard errors"):
            results.get_prediction(new, offset=0.0)
        return
    found = results.get_prediction(new, offset=0.0)
    (low, high), (lower, higher) = found.conf_int(0.5).T, found.conf_int(0.01).T
    assert np.all(np.diff([lower, low, found.predicted_mean, high, higher], axis=0) >= -1e-12)
    assert np.all(lower < higher)


def test_a_level_with_no_events_leaves_the_other_rows_their_intervals():
    y, X, new = sample(60, 20)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, site=np.arange(60) < 4)
    frame.loc[:3, "y"] = 0
    whole = GLMWOCR.from_formula("y ~ .", frame, family=BINOMIAL, unpenalized=["site"]).fit()
    rest = GLMWOCR.from_formula("y ~ . - site", frame[4:], family=BINOMIAL).fit()
    found, expected = (x.get_prediction(frame[4:]).conf_int() for x in (whole, rest))
    assert_allclose(found, expected, atol=0.05)
    assert np.all(whole.get_prediction(frame[:4]).conf_int()[:, 0] < 1e-6)


def test_an_unseen_levels_interval_spans_those_of_the_known_levels():
    y, X, _ = sample(60, 20)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, site=np.where(y + X[:, 0] > 0.5, "a", "b"))
    results = GLMWOCR.from_formula("y ~ .", frame, family=BINOMIAL).fit()
    rows = frame.iloc[[0, 0, 0]].assign(site=["a", "b", "new"])
    ends = results.get_prediction(rows, unseen="average", which="linear").conf_int()
    assert np.diff(ends[2]) > np.diff(ends[:2]).min()
    assert ends[:2, 0].min() - 0.5 < ends[2, 0] and ends[2, 1] < ends[:2, 1].max() + 0.5
    assert np.isnan(results.get_prediction(rows, unseen="nan").summary_frame().iloc[2]).all()


def test_with_no_intercept_a_row_of_zeros_has_even_odds_for_certain():
    y, X, _ = sample(40, 15)
    results = GLMWOCR(y, X, family=BINOMIAL, fit_intercept=False).fit()
    assert_allclose(results.get_prediction(np.zeros((1, 15))).conf_int(), 0.5)


def test_iterations_that_do_not_settle_leave_the_mean_squared_error(monkeypatch):
    monkeypatch.setattr(posterior, "_MOST_STEPS", 1)
    y, X, new = sample(40, 15)
    results = GLMWOCR(y, X, family=BINOMIAL).fit()
    expected = results.get_prediction(new, kind="mse").conf_int()
    assert_allclose(results.get_prediction(new).conf_int(), expected)
