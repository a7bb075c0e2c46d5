"""Kernel WOCR, against scikit-learn and against the linear model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import pairwise_kernels, polynomial_kernel
from sklearn.preprocessing import KernelCenterer

from tests.support import ALL, as_frame, flat, real_data, simulate, standardized
from wocrstats import WOCR, KernelWOCR
from wocrstats.exceptions import (
    DataError,
    NotAvailableError,
    OptionError,
)


@pytest.mark.parametrize(
    ("kernel", "params"),
    [
        ("rbf", {"gamma": 0.3}),
        ("polynomial", {"gamma": 0.5, "degree": 2, "coef0": 1.5}),
        ("linear", {}),
    ],
)
def test_kernel_ridge_is_scikit_learns(kernel, params):
    y, X = simulate(70, 4)
    new = X[:9] * 1.2
    Z, new_Z = standardized(X), (new - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    matrix, cross = (pairwise_kernels(rows, Z, kernel, **params) for rows in (Z, new_Z))
    centre = KernelCenterer().fit(matrix)
    theirs = KernelRidge(0.7, kernel="precomputed").fit(centre.transform(matrix), y - y.mean())
    ours = KernelWOCR(y, X, kernel=kernel, kernel_params=params).fit(fixed={"lambda": 0.7})
    assert_allclose(ours.predict(new), y.mean() + theirs.predict(centre.transform(cross)), 1e-7)
    eigenvalues = np.linalg.eigvalsh(centre.transform(matrix))[::-1]
    assert_allclose(ours.components["d"] ** 2, eigenvalues[: ours.rank], rtol=1e-6)
    assert_allclose(centre.transform(matrix) @ ours.dual_params, ours.fittedvalues - y.mean(), 1e-6)


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.parametrize("kernel", ["linear", lambda a, b: a @ b.T])
@pytest.mark.slow
def test_the_linear_kernel_is_wocr(variant, kernel):
    y, X = simulate()
    ours, expected = (
        KernelWOCR(y, X, variant, kernel).fit(random_x=False),
        WOCR(y, X, variant).fit(random_x=False),
    )
    assert_allclose(ours.predict(X + 1), expected.predict(X + 1), rtol=1e-6)
    assert_allclose(ours.tuning_bse, expected.tuning_bse, rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False}, {"weights": np.linspace(1, 3, 30)}]
)
def test_a_callables_intervals_are_those_of_its_features(options):
    y, X = simulate(30, 50, noise=12)
    kernel = KernelWOCR(y, X, kernel=lambda a, b: a @ b.T, standardize=False, **options)
    for criterion in ("reml", "cv"):
        ours, expected = (
            m.fit(criterion, fixed={"lambda": 90})
            for m in (kernel, WOCR(y, X, standardize=False, **options))
        )
        assert ours.criterion_value == pytest.approx(expected.criterion_value)
        assert_allclose(
            *(r.get_prediction(X[:4] + 2).summary_frame() for r in (ours, expected)), 1e-6
        )


@pytest.mark.slow
def test_a_tuned_rbf_halves_the_error_on_a_curved_surface():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(900, 5))
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + X[:, 4]
    frame = as_frame(y + rng.normal(size=900), X)
    train, test = frame[:300], frame[300:].copy()
    fits = [kind.from_formula("y ~ .", train).fit() for kind in (KernelWOCR, WOCR)]
    curved, straight = (np.mean((fit.predict(test) - test["y"]) ** 2) for fit in fits)
    assert curved < 0.35 * straight
    gamma = fits[0].kernel_params["gamma"]
    for other in (gamma / 1.5, gamma * 1.5):
        rival = KernelWOCR.from_formula("y ~ .", train, kernel_params={"gamma": other}).fit("reml")
        assert rival.criterion_value > fits[0].model.fit("reml").criterion_value
    assert "take it as known" in flat(fits[0].summary())
    bounds = fits[0].get_prediction(test).conf_int(obs=True)
    assert 0.9 < test["y"].between(*bounds.T).mean() < 0.99
    test.iloc[1, 0] = np.nan
    assert fits[0].predict(test).isna().sum() == 1


def test_what_a_kernel_refuses():
    y, X = simulate(40, 3)
    with pytest.raises(DataError, match="at most 5,000 rows"):
        KernelWOCR(*simulate(5001, 2))
    with pytest.raises(OptionError, match="'gamma'"):
        KernelWOCR(y, X, kernel_params={"gama": 1})
    with pytest.raises(OptionError, match="positive"):
        KernelWOCR(y, X, kernel_params={"gamma": -1})
    with pytest.raises(OptionError, match="semi-definite"):
        KernelWOCR(y, X, kernel=lambda a, b: np.tanh(a @ b.T)).fit()
    with pytest.raises(OptionError, match="each pair of rows"):
        KernelWOCR(y, X, kernel=lambda a, b: 1.0).fit()
    with pytest.raises(NotAvailableError, match="each training row"):
        KernelWOCR(y, X).fit().remove_data()


@pytest.mark.slow
def test_round_off_at_the_estimate_does_not_split_its_interval():
    y, X = real_data("concrete")
    assert "separate pieces" not in flat(KernelWOCR(y[:400], X[:400]).fit().summary())


@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"kernel": "polynomial"}])
def test_constant_columns_do_not_move_a_kernel(options):
    y, X = simulate(40, 3)
    plain, padded = (
        KernelWOCR(y, Z, **options).fit() for Z in (X, np.c_[X, np.full((40, 2), 0.7)])
    )
    assert_allclose(padded.fittedvalues, plain.fittedvalues, rtol=1e-6)


def test_without_standardising_a_kernel_gets_the_columns_as_they_are():
    y, X = simulate(60, 20)
    gram, rows = X @ X.T, np.arange(60.0)[:, None]

    def look_up(a, b):
        return gram[np.ix_(a[:, 0].astype(int), b[:, 0].astype(int))]

    found = KernelWOCR(y, rows, kernel=look_up, standardize=False).fit("reml")
    assert_allclose(
        found.predict(rows[:5]), WOCR(y, X, standardize=False).fit("reml").predict(X[:5])
    )
    gram = polynomial_kernel(X)
    named, looked_up = (
        KernelWOCR(y, x, kernel=k, standardize=False).fit()
        for x, k in [(X, "poly"), (rows, look_up)]
    )
    assert_allclose(named.fittedvalues, looked_up.fittedvalues, rtol=1e-6)
