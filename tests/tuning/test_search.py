"""The search and the criteria, against brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import comb
from sklearn.linear_model import RidgeCV

from tests.support import (
    plain_criterion,
    plain_weights,
    real_data,
    simulate,
    spectrum,
    standardized,
)
from wocrstats import WOCR
from wocrstats._data.blocks import Block
from wocrstats._tuning.folds import assign_folds
from wocrstats.exceptions import InterpolationWarning


def random_problem(seed):
    rng = np.random.default_rng(seed)
    p = int(rng.choice([1, 3, 8, 20, 45]))
    y, X = simulate(
        p + int(rng.choice([15, 60, 300])),
        p,
        seed,
        rng.uniform(0, 0.99),
        10 ** rng.uniform(-1, 1.3),
    )
    return y, X, str(rng.choice(["gcv", "aic", "bic", "aicc", "bicc", "mbic"]))


def brute_force(variant, criterion, y, X, *params):
    d, gamma, rss0 = spectrum(y, X)
    weight, df = plain_weights(variant, d, gamma, *(np.asarray(p)[..., None] for p in params))
    lost = 1 - weight if variant in ("PCR.d.c", "PCR.gamma.c") else (1 - weight) ** 2
    return plain_criterion(criterion, rss0 + lost @ gamma**2, df + 1, len(y), len(d))


def not_above(ours, best):
    return ours <= best + 1e-9 * abs(best)


@pytest.mark.parametrize("variant", ["RR.d.lambda", "RR.gamma.lambda"])
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.slow
def test_lambda_is_the_global_minimum(variant, seed):
    y, X, criterion = random_problem(seed)
    results = WOCR(y, X, variant).fit(criterion)
    grid = brute_force(variant, criterion, y, X, np.geomspace(1e-14, 1e14, 6000))
    assert not_above(results.criterion_value, grid.min())
    at_estimate = brute_force(variant, criterion, y, X, min(results.tuning_params.iloc[0], 1e30))
    assert results.criterion_value == pytest.approx(at_estimate, rel=1e-8)


@pytest.mark.parametrize("variant", ["PCR.d.a.c", "PCR.gamma.a.c"])
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.slow
def test_a_and_c_are_the_global_minimum(variant, seed):
    y, X, criterion = random_problem(seed)
    d, gamma, rss0 = spectrum(y, X)
    z, top, bounds = d, 200, None
    if "gamma" in variant:
        z, top = gamma**2, (len(y) - 1 - len(d)) / rss0
    low = min(0.05 / z.max(), top / 10)
    if seed % 3 == 0:
        low, top = 0.001, 200
        bounds = {"a": (low, top)}
    results = WOCR(y, X, variant).fit(criterion, bounds=bounds)
    for a in np.geomspace(low, top, 40):
        c = np.append(z[:, None] + np.linspace(-9, 9, 37) / a, np.linspace(0, z.max(), 200))
        assert not_above(results.criterion_value, brute_force(variant, criterion, y, X, a, c).min())
    at_estimate = brute_force(variant, criterion, y, X, *results.tuning_params)
    assert results.criterion_value == pytest.approx(at_estimate, rel=1e-8)


@pytest.mark.parametrize("variant", ["PCR.d.c", "PCR.gamma.c"])
@pytest.mark.parametrize("seed", range(12))
def test_a_threshold_keeps_the_best_leading_subset(variant, seed):
    y, X, criterion = random_problem(seed)
    d, gamma, rss0 = spectrum(y, X)
    z = gamma**2 if "gamma" in variant else d
    sse = rss0 + np.append(np.cumsum(gamma[np.argsort(z)] ** 2)[::-1], 0)
    kept, model = np.arange(len(d) + 1), WOCR(y, X, variant)
    values = plain_criterion(criterion, sse, kept + 1, len(y), len(d))
    results = model.fit(criterion)
    assert results.n_components == results.edf == values.argmin()
    assert results.criterion_value == pytest.approx(values.min())
    assert results.n_components == np.sum(z >= results.tuning_params["c"])
    extended = plain_criterion("bic", sse, kept + 1, len(y), len(d)) + 2 * np.log(
        comb(len(d), kept)
    )
    assert model.fit("ebic").criterion_value == pytest.approx(extended.min())
    # The default a is steep enough that searching with it changes nothing.
    again = model.fit(criterion, fixed={"a": results.tuning_params["a"]})
    assert again.n_components == results.n_components


@pytest.mark.parametrize("variant", ["PCR.d.c", "PCR.gamma.c"])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("a", [0.5, 50])
@pytest.mark.slow
def test_a_smoothed_threshold_is_the_global_minimum(variant, seed, a):
    y, X, criterion = random_problem(seed)
    d, gamma, _ = spectrum(y, X)
    z = gamma**2 if "gamma" in variant else d
    c = WOCR(y, X, variant).fit(criterion, fixed={"a": a}).tuning_params["c"]
    grid = brute_force(variant, criterion, y, X, a, (z[:, None] + np.linspace(-30, 30, 301) / a))
    assert not_above(brute_force(variant, criterion, y, X, a, c), grid.min())


def test_the_default_threshold_separates_the_small_components_of_meats():
    model = WOCR(*real_data("meats"), "PCR.d.c")
    default, shallow = model.fit("bic"), model.fit("bic", fixed={"a": 50})
    assert (default.n_components, shallow.n_components) == (26, 10)


def test_bounds_and_max_components_are_kept():
    y, X = simulate()
    bounded = WOCR(y, X).fit(bounds={"lambda": (50, 80)})
    assert bounded.tuning_params["lambda"] == pytest.approx(50)
    assert bounded.tuning_status == "boundary"
    assert bounded.tuning_conf_int().loc["lambda", "lower"] == pytest.approx(50)
    d, gamma, _ = spectrum(y, X)
    for variant, z in (("RR.d.lambda", d), ("PCR.gamma.c", gamma**2), ("PCR.gamma.a.c", gamma**2)):
        weights = WOCR(y, X, variant).fit(max_components=2).components["weight"]
        assert set(np.flatnonzero(weights)) == set(np.argsort(-z)[:2])
    for variant in ("PCR.d.c", "PCR.d.a.c"):
        c = WOCR(y, X, variant).fit(bounds={"c": (d[2] + 0.1, d[1])}).tuning_params["c"]
        assert d[2] + 0.1 <= c <= d[1]


@pytest.mark.parametrize("shape", [(60, 5), (25, 60)])
def test_leave_one_out_is_ridge_cvs(shape):
    y, X = simulate(*shape, seed=1, rho=0.9, noise=5)
    alphas = np.geomspace(1e-3, 1e4, 300)
    outside = RidgeCV(alphas).fit(standardized(X), y)
    model = WOCR(y, X)
    at_theirs = model.fit("loo", fixed={"lambda": outside.alpha_}).criterion_value
    assert at_theirs == pytest.approx(-outside.best_score_, rel=1e-8)
    assert not_above(model.fit("loo").criterion_value, at_theirs)


@pytest.mark.parametrize(
    ("variant", "fixed"),
    [("RR.d.lambda", {"lambda": 9.0}), ("RR.gamma.lambda", {"lambda": 9.0}), ("PLS.k", {"k": 2})],
)
def test_cv_is_the_error_of_refits(variant, fixed):
    y, X = simulate(63, 5)
    weights, errors = np.random.default_rng(0).uniform(0.5, 2, 63), np.empty(63)
    for rows in assign_folds(Block(X, y), 4, seed=5):
        train, inner = np.delete(np.arange(63), rows), dict(fixed)
        if variant == "RR.d.lambda":  # the penalty is held constant per row
            inner["lambda"] *= (len(train) - 1) / 62
        fit = WOCR(y[train], X[train], variant, weights=weights[train]).fit(fixed=inner)
        errors[rows] = weights[rows] * (y[rows] - fit.predict(X[rows])) ** 2
    model = WOCR(y, X, variant, weights=weights)
    assert_allclose(model.fit("cv", fixed=fixed, cv_folds=4, seed=5).criterion_value, errors.mean())
    assert not_above(model.fit("cv", cv_folds=4, seed=5).criterion_value, errors.mean())


def test_a_chosen_criterion_that_interpolates_warns():
    y, X = simulate(25, 60)
    with pytest.warns(InterpolationWarning, match="criterion='bicc'") as caught:
        results = WOCR(y, X, "PCR.d.c").fit("bic")
    assert caught[0].filename == __file__
    assert np.isnan([results.scale, results.llf, results.gcv]).all()


@pytest.mark.slow
def test_auto_follows_the_regime():
    def chosen(y, X):
        return [
            WOCR(y, X, variant).fit().criterion
            for variant in ("RR.d.lambda", "PCR.d.c", "PCR.d.a.c")
        ]

    assert chosen(*simulate(100, 20)) == ["gcv", "bic", "gcv"]
    assert chosen(*simulate(100, 21)) == ["reml", "bicc", "aicc"]
    assert chosen(*simulate(20, 60, noise=0.01, rho=0.9)) == ["reml", "cv", "cv"]
    y, X = real_data("meats")
    assert chosen(y[:90], X[:90]) == ["loo", "cv", "cv"]  # these rows hold exact repeats
