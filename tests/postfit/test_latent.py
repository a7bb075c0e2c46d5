"""The fit's own components and their plots, against scikit-learn and simulation."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA

from tests.support import ALL, flat, real_data, simulate, standardized
from wocrstats import GLMWOCR, WOCR
from wocrstats.exceptions import NotAvailableError, OptionError

matplotlib.use("Agg")


@pytest.mark.parametrize("shape", [(90, 7), (40, 60)])
@pytest.mark.parametrize("variant", ["PLS.k", "PCR.d.c"])
@pytest.mark.slow
def test_scores_loadings_t2_and_q_are_scikit_learns(variant, shape):
    y, X = simulate(*shape)
    (y, _), (X, new) = np.split(y, [-10]), np.split(X, [-10])
    results, Z = WOCR(y, X, variant).fit(fixed={"k": 3}), standardized(X)
    theirs = (PLSRegression(3) if variant == "PLS.k" else PCA(3)).fit(Z, y)
    loadings = theirs.x_loadings_ if variant == "PLS.k" else theirs.components_.T
    for rows in (None, new):
        found = results.get_latent(rows)
        scaled = Z if rows is None else (new - X.mean(axis=0)) / X.std(axis=0, ddof=1)
        scores, signs = theirs.transform(scaled), np.sign(np.sum(found.loadings * loadings, axis=0))
        assert_allclose(found.scores * signs, scores, atol=1e-8)
        assert_allclose(found.loadings * signs, loadings, atol=1e-8)
        assert_allclose(found.t2, np.sum(scores**2 / theirs.transform(Z).var(0, ddof=1), axis=1))
        assert_allclose(found.q, np.sum((scaled - scores @ loadings.T) ** 2, axis=1))
    results.remove_data()
    assert_allclose(results.get_latent(new).q, found.q)
    with pytest.raises(NotAvailableError, match="remove_data"):
        results.get_latent()


@pytest.mark.parametrize(("n", "p"), [(40, 12), (40, 80)])
@pytest.mark.parametrize("variant", ["PLS.k", "PCR.d.c"])
@pytest.mark.slow
def test_about_one_normal_row_in_twenty_passes_each_limit(variant, n, p):
    rng, shares = np.random.default_rng(0), []
    loadings = rng.normal(size=(3, p))
    for _ in range(25):
        factors = rng.normal(size=(n + 200, 3))
        X = factors @ loadings + 0.5 * rng.normal(size=(n + 200, p))
        y = factors[:n] @ [1, -1, 2] + 0.3 * rng.normal(size=n)
        results = WOCR(y, X[:n], variant).fit(fixed={"k": 3})
        both = results.get_latent(), results.get_latent(X[n:])
        shares.append([[np.mean(r.t2 > r.t2_limit), np.mean(r.q > r.q_limit)] for r in both])
    assert np.all((np.mean(shares, axis=0) > 0.01) & (np.mean(shares, axis=0) < 0.08))


@pytest.mark.parametrize(
    "options", [*({"variant": name} for name in ALL), {"variant": ALL[3], "rotation": "varimax"}]
)
def test_the_components_and_q_add_up_to_the_predictors(options):
    y, X = simulate(60, 5)
    results = WOCR(y, X, **options).fit()
    found, whole = results.get_latent(n_components=2), results.get_latent(n_components=5)
    resid = standardized(X) - found.scores.to_numpy() @ found.loadings.T.to_numpy()
    assert_allclose(found.q, np.sum(resid**2, axis=1))
    assert found.t2.sum() == pytest.approx(2 * 59)
    assert not whole.q.any() and np.isnan(whole.q_limit)


@pytest.mark.parametrize(("standardize", "added"), [(False, 9.0), (True, np.inf)])
def test_q_sees_a_dead_channel_come_alive(standardize, added):
    y, X = simulate(60, 5)
    results = WOCR(y, np.c_[X, np.full(60, 0.1)], standardize=standardize).fit()
    new = np.c_[X[[0, 0]], [0.1, 3.1]]
    assert np.diff(results.get_latent(new, n_components=2).q) == pytest.approx(added)
    assert np.isfinite(results.plot_outliers(new).axes[0].collections[0].get_offsets()).all()


def test_a_pls_summary_lists_its_own_components():
    y, X = simulate(60, 5)
    text = flat(WOCR(y, X, "PLS.k").fit(fixed={"k": 2}).summary())
    explained = PLSRegression(2).fit(X, y).score(X, y)
    row = text[text.index("PLS2") : text.index("PLS3")].split()
    assert (row[1], row[-1]) == ("1.000", f"{explained:.3f}") and "PC1" not in text


def test_the_plots_show_the_numbers():
    y, X = simulate(60, 12)
    results = WOCR(y, X, "PLS.k").fit(fixed={"k": 3})
    found = results.get_latent()
    dots = results.plot_scores(X[:5], (1, 3)).axes[0].collections[0].get_offsets()
    assert_allclose(dots, found.scores.iloc[:, [0, 2]])
    assert_allclose(results.plot_outliers().axes[0].collections[0].get_offsets()[:, 1], found.q)
    for fit in (results, GLMWOCR(y, X).fit(), WOCR(y, X, screen=3).fit()):
        shown = fit.plot_coefficients().axes[0].lines[0].get_xdata()
        assert_allclose(np.sort(shown), np.sort(fit.params_standardized))
    named = WOCR(y, pd.DataFrame(X, columns=[f"{900 + 2 * j} nm" for j in range(12)])).fit()
    for fit, first in ((named, 900), (WOCR(*real_data("meats")).fit(), 1)):
        axis, slopes = fit.plot_coefficients().axes[0].lines[0].get_data()
        assert axis[0] == first and np.array_equal(slopes, fit.params[1:])
    for wrong in ((1, 1), (0, 1), (1, 13), 2):
        with pytest.raises(OptionError, match="components"):
            results.plot_scores(components=wrong)
    pyplot.close("all")


@pytest.mark.parametrize(("variant", "k"), [("PCR.d.c", 3), ("PLS.k", 8)])
@pytest.mark.slow
def test_the_limit_of_q_holds_on_wide_data(variant, k):
    shares = []
    for rng in map(np.random.default_rng, range(8)):
        X = rng.normal(size=(340, 3)) @ rng.normal(size=(3, 200)) + rng.normal(size=(340, 200))
        results = WOCR(X[:40, 0] + rng.normal(size=40), X[:40], variant).fit(fixed={"k": k})
        shares.append([np.mean(x.q > x.q_limit) for x in map(results.get_latent, (None, X[40:]))])
    assert_allclose(np.mean(shares, axis=0), 0.05, atol=0.03)


@pytest.mark.parametrize("criterion", ["gcv", "cv"])
def test_vip_needs_no_rows(criterion):
    results = WOCR(*simulate(), "PLS.k").fit(criterion)
    expected = results.vip
    results.remove_data()
    assert results.vip.equals(expected)
