"""The notes on a standard error of lambda that is too small, and the study behind them."""

import pickle

import numpy as np
import pytest
from coverage_cells import Cell
from coverage_redrawn import Fixed, Redrawn, estimand, run_cell
from numpy.testing import assert_allclose
from scipy.stats import binom

from tests.support import flat, real_data, simulate
from wocrstats import WOCR, _storage
from wocrstats._inference import signs

ANY, UNEQUAL, LEVERAGE = "understate the spread", "unequal variances", "has a leverage of"
LOPSIDED = "reaches much further"


def unequal(n=400, p=4):
    """Return data whose errors grow with the signal."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    mean = X.sum(axis=1)
    return mean + mean**2 / p * rng.normal(size=n), X


def test_concrete_has_no_note():
    assert ANY not in flat(WOCR(*real_data("concrete")).fit().summary())


@pytest.mark.parametrize("shape", [(200, 5), (120, 60), (30_000, 40)])
def test_equal_normal_errors_give_no_sign_in_the_rows(shape):
    results = WOCR(*simulate(*shape, rho=0)).fit()
    assert results.tuning_status == "interior" and "HC3" not in flat(results.summary())


@pytest.mark.parametrize("criterion", ["gcv", "reml", "loo"])
def test_unequal_errors_are_named_with_the_ratio_to_hc3(criterion):
    model = WOCR(*unequal())
    plain, robust = model.fit(criterion), model.fit(criterion, cov_type="HC3")
    ratio = (robust.tuning_bse / plain.tuning_bse).item()
    assert f"about {ratio:.1f} times as large" in flat(plain.summary())
    assert UNEQUAL not in flat(robust.summary())


def test_a_row_of_high_leverage_is_named():
    rng = np.random.default_rng(0)
    X, errors = rng.normal(size=(200, 4)), rng.normal(size=200)
    assert LEVERAGE not in flat(WOCR(X.sum(axis=1) + errors, X).fit().summary())
    X[0] = 15, -15, 0, 0
    leverage = np.sum(np.linalg.qr(np.column_stack([np.ones(200), X]))[0][0] ** 2)
    assert f"{LEVERAGE} {leverage:.2f}" in flat(WOCR(X.sum(axis=1) + errors, X).fit().summary())


def test_the_note_on_a_lopsided_interval_follows_its_longer_arm():
    seen = set()
    for seed in range(6):
        results = WOCR(*simulate(100, 10, seed, rho=0.95)).fit()
        text = flat(results.summary())
        if results.tuning_status == "interior" and not ("HC3" in text or "poorly" in text):
            score, wald = (
                np.abs(np.log(results.tuning_conf_int(method=way) / results.tuning_params.item()))
                for way in ("score", "wald")
            )
            assert (LOPSIDED in text) == (score.max(axis=None) > 1.5 * wald.max(axis=None))
            seen.add(LOPSIDED in text)
    assert seen == {True, False}


def test_an_error_that_new_predictors_would_add_to_is_called_conditional():
    rng = np.random.default_rng(0)
    X, errors = rng.normal(size=(500, 4)), rng.normal(size=500)
    strong, weak = (WOCR(slope * X.sum(axis=1) + errors, X).fit() for slope in (2, 0.2))
    assert "conditional on these predictors" in flat(strong.summary())
    assert weak.tuning_status == "interior" and ANY not in flat(weak.summary())


@pytest.mark.parametrize("weighted", [False, True])
def test_the_check_for_tall_data_agrees_with_hc3(weighted, monkeypatch):
    y, X = unequal(5000)
    options = {"weights": np.exp(X[:, 1] / 2), "unpenalized": [0]} if weighted else {}
    exact = WOCR(y + 1e6, X, **options).fit()._fit.signs
    monkeypatch.setattr(signs, "_MOST_CELLS", 0)
    monkeypatch.delattr(signs, "robust_sums")
    quick = WOCR(y + 1e6, X, **options).fit()._fit.signs
    assert exact.inflation > 1.5 and 0 < quick.leverage <= exact.leverage
    assert_allclose(quick.inflation, exact.inflation, rtol=0.02)


def test_the_note_outlives_the_rows():
    expected = str(WOCR(*unequal()).fit().summary())
    results = WOCR(*unequal()).fit()
    results.remove_data()
    assert UNEQUAL in flat(expected)
    assert str(results.summary()) == str(pickle.loads(pickle.dumps(results)).summary()) == expected


def test_a_file_without_the_signs_gets_them_from_its_rows_if_it_has_any():
    fit = WOCR(*unequal()).fit()._fit
    saved = {**_storage.fit_to_state(fit), "format": _storage.FORMAT_VERSION}
    del saved["signs"]
    assert _storage.fit_from_state(saved, fit.sample, fit.variant).signs == fit.signs is not None
    assert _storage.fit_from_state(saved, fit.sample.without_rows(), fit.variant).signs is None


def test_the_studys_truth_is_that_of_the_coverage_study():
    cell = Cell((50, 5), "strong")
    expected = cell.estimand("RR.d.lambda", 2000)[0]
    assert_allclose(estimand(Fixed(cell), "gcv", 150), expected, rtol=0.1)


@pytest.mark.parametrize(
    ("cell", "criterion", "reps"),
    [
        (Redrawn("concrete", 1030), "gcv", 20),
        (Redrawn("anes96", 94), "loo", 6),
        (Redrawn("anes96", 94), "cv", 3),
    ],
)
def test_the_interval_covers_with_redrawn_rows(cell, criterion, reps):
    found = run_cell(cell, criterion, reps)
    assert found["covered"] >= binom.ppf(0.001, reps, 0.95) / reps
    if criterion == "gcv":
        assert found["noted"] < 0.25 and np.all(np.abs(np.log(found["unnoted ratios"])) < np.log(2))
