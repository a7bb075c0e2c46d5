"""PLS, continuum regression, weights of one's own, rotation and screening."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.cross_decomposition import PLSRegression

from tests.support import (
    OLS,
    flat,
    orthonormal,
    real_data,
    reference,
    simulate,
    spectrum,
    standardized,
)
from wocrstats import WOCR, Curve, Parameter, Variant
from wocrstats._decompose import rotation
from wocrstats.exceptions import ConvergenceWarning, NotAvailableError, OptionError


@pytest.mark.parametrize("name", ["concrete", "boston", "meats", "gasoline"])
def test_the_df_of_pls_is_plsdofs(name):
    entry = reference()[name]
    if name == "gasoline":
        U = orthonormal(60, 59)
        model = WOCR(U @ entry["gamma"], U * entry["d"], "PLS.k", standardize=False)
    else:
        model = WOCR(*real_data(name), "PLS.k")
    fits = [model.fit(fixed={"k": k}) for k in range(6)]
    found = [min(fit.edf, fit.rank) + 1 for fit in fits]
    assert_allclose(found, entry["plsdof"]["dof_with_intercept_k0_to_k5"], rtol=1e-7)


@pytest.mark.parametrize(
    ("shape", "k"), [((80, 7), 1), ((80, 7), 4), ((25, 60), 6), ((200, 60), 45)]
)
def test_pls_and_its_vip_are_scikit_learns(shape, k):
    y, X = simulate(*shape, rho=0.97)
    ours, theirs = WOCR(y, X, "PLS.k").fit(fixed={"k": k}), PLSRegression(k).fit(X, y)
    assert_allclose(ours.fittedvalues, theirs.predict(X).ravel(), atol=1e-7)
    explained = np.sum(theirs.x_scores_**2, axis=0) * theirs.y_loadings_[0] ** 2
    expected = np.sqrt(X.shape[1] * theirs.x_weights_**2 @ explained / explained.sum())
    assert_allclose(ours.vip, expected, rtol=1e-6)


def test_smooth_pls_weights_its_successive_components():
    y, X = simulate()
    steps = [np.full(len(y), y.mean())] + [
        PLSRegression(k).fit(X, y).predict(X).ravel() for k in range(1, 7)
    ]
    expected = y.mean() + expit(0.8 * (2.5 - np.arange(1, 7))) @ np.diff(steps, axis=0)
    assert_allclose(WOCR(y, X, "PLS.a.c").fit(fixed={"a": 0.8, "c": 2.5}).fittedvalues, expected)
    with pytest.raises(NotAvailableError, match=r"PLS\.k"):
        _ = WOCR(y, X).fit().vip


@pytest.mark.parametrize("seed", range(10))
def test_tuning_never_settles_on_an_erratic_df(seed):
    y, X = real_data("concrete")
    rows = np.random.default_rng(seed).permutation(len(y))[:300]
    for variant in ("PLS.k", "CR.alpha.k"):
        results = WOCR(y[rows], X[rows], variant).fit()
        assert results.edf >= results.n_components - 0.5


@pytest.mark.parametrize("name", ["concrete", "meats"])
def test_continuum_regressions_three_limits(name):
    y, X = real_data(name)

    def fitted(variant, **options):
        return WOCR(y, X, variant).fit(**options).fittedvalues

    limits = {0: fitted("RR.d.lambda", fixed=OLS), 0.5: fitted("PLS.k", fixed={"k": 4})}
    limits[1] = limits[0.9999] = fitted("PCR.d.c", fixed={"c": 0}, max_components=4)
    for alpha, expected in limits.items():
        assert_allclose(fitted("CR.alpha.k", fixed={"alpha": alpha, "k": 4}), expected, atol=1e-6)


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.8])
@pytest.mark.slow
def test_continuum_regression_on_meats_against_exact_arithmetic(alpha):
    y, X = real_data("meats")
    d, gamma, rss0 = spectrum(y, X)
    with mpmath.workdps(900):
        powers = [mpmath.mpf(float(value)) ** (2 * alpha / (1 - alpha)) for value in d]
        krylov = mpmath.matrix(
            [[float(g) * z**k for k in range(1, 11)] for g, z in zip(gamma, powers, strict=True)]
        )
        target = mpmath.matrix(gamma.tolist())
        left = target - krylov * mpmath.lu_solve(krylov.T * krylov, krylov.T * target)
    found = WOCR(y, X, "CR.alpha.k").fit(fixed={"alpha": alpha, "k": 10}).ssr
    assert found == pytest.approx(rss0 + float(mpmath.norm(left)) ** 2, rel=1e-6)


@pytest.mark.parametrize(
    ("ordering", "builtin"), [("d^2", "RR.d.lambda"), ("gamma^2", "RR.gamma.lambda")]
)
def test_a_rebuilt_variant_gives_the_same_fit_and_error(ordering, builtin):
    search = Parameter("lambda", lambda z: (z.min() * 1e-4, z.max() * 1e4), log=True)
    rebuilt = Variant("mine", ordering, Curve(lambda z, penalty: z / (z + penalty), [search]))
    y, X = real_data("boston")
    ours = WOCR(y, X, rebuilt).fit()
    assert ours.random_x == (ordering == "d^2")
    expected = WOCR(y, X, builtin).fit(random_x=ours.random_x)
    for name in ("tuning_params", "tuning_bse", "params", "bse", "edf"):
        assert_allclose(getattr(ours, name), getattr(expected, name), rtol=1e-4, err_msg=name)
    assert_allclose(ours.tuning_conf_int()["upper"], expected.tuning_conf_int()["upper"], 1e-2)


def test_gexpit_is_expit_with_c_moved():
    def gexpit(z, a, c):
        return 1 / (1 + 3 * np.exp(-a * (z - c)))

    curve = Curve(gexpit, [Parameter("a", (0.01, 10), log=True), Parameter("c", (-60, 60))])
    y, X = real_data("boston")
    ours, plain = WOCR(y, X, Variant("gexpit", "d", curve)).fit(), WOCR(y, X, "PCR.d.a.c").fit()
    a, c = plain.tuning_params
    assert_allclose(ours.tuning_params, [a, c - np.log(3) / a], rtol=1e-4)
    assert_allclose(ours.params, plain.params, rtol=1e-5)
    assert "gexpit" in str(ours.summary())


def test_mistakes_in_a_variant_of_ones_own():
    search = Parameter("s", (1, 2))
    with pytest.raises(OptionError, match="between 0 and 1"):
        WOCR(*simulate(), Variant("v", "d", Curve(lambda z, s: z * s, [search]))).fit()
    with pytest.raises(OptionError, match="'gamma\\^2'"):
        Variant("v", "gamma2", Curve(np.minimum, [search]))
    with pytest.raises(OptionError, match="different names"):
        Curve(np.minimum, [search, search])
    with pytest.raises(OptionError, match="Curve"):
        Variant("v", "d", np.minimum)
    with pytest.raises(OptionError, match="finite"):
        WOCR(*simulate(), Variant("v", "d", Curve(np.minimum, [Parameter("s", (0, np.inf))]))).fit()


def test_varimax_is_rs():
    y, X = real_data("concrete")
    model = WOCR(y, X, "RR.gamma.lambda", rotation="varimax", n_rotated=4)
    results = model.fit(fixed={"lambda": 3000})
    expected = np.array(reference("r_made")["varimax_loadings_4"])
    found = (results.loadings * results.components["d"]).iloc[:, :4]
    assert list(found.columns) == ["RC1", "RC2", "RC3", "RC4"]
    assert_allclose(
        found.abs(), np.abs(expected[:, np.argsort(-np.sum(expected**2, 0))]), atol=1e-4
    )
    U = results.scores / results.components["d"].to_numpy()
    assert_allclose(U.T @ U, np.eye(8), atol=1e-10)
    gamma = y @ U
    assert_allclose(results.fittedvalues, y.mean() + U @ (gamma**3 / (gamma**2 + 3000)))
    for name in ("params", "bse"):
        assert_allclose(
            getattr(model.fit(fixed=OLS), name), getattr(WOCR(y, X).fit(fixed=OLS), name)
        )
    with pytest.raises(OptionError, match="ordered by gamma"):
        WOCR(y, X, rotation="varimax")


def test_screening_keeps_the_most_correlated_and_refuses_inference():
    y, X = simulate(100, 20)
    results = WOCR(y, X, screen=5).fit("gcv")
    best = np.sort(np.argsort(-np.abs(y @ standardized(X)))[:5])
    assert list(np.flatnonzero(results.params[1:])) == list(best)
    assert_allclose(results.fittedvalues, WOCR(y, X[:, best]).fit("gcv").fittedvalues)
    assert results.bse.isna().all() and results.tuning_status == "screened"
    assert "no standard error or interval is valid" in flat(results.summary())
    for refused in (
        results.tuning_conf_int,
        results.cov_params,
        results.bootstrap,
        results.get_prediction,
    ):
        with pytest.raises(NotAvailableError, match="after screening"):
            refused()


@pytest.mark.parametrize("screen", [10, "cv"])
@pytest.mark.slow
def test_screening_pure_noise_shows_no_gain(screen):
    shares = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        y, X = rng.normal(size=60), rng.normal(size=(60, 300))
        shares.append(WOCR(y, X, screen=screen).fit(cv_folds=5).criterion_value / y.var())
    assert np.mean(shares) > 0.93


@pytest.mark.slow
def test_screening_helps_when_few_predictors_matter():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(2300, 50))
    y = X[:, :3] @ [4, 3, 2] + rng.normal(size=2300)
    errors = [
        np.mean((WOCR(y[:300], X[:300], screen=s).fit().predict(X[300:]) - y[300:]) ** 2)
        for s in (None, "cv")
    ]
    assert errors[1] < 0.92 * errors[0]


def test_varimax_says_when_it_has_not_settled(monkeypatch):
    monkeypatch.setattr(rotation, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="n_rotated"):
        WOCR(*simulate(), "PCR.gamma.c", rotation="varimax", n_rotated=4).fit()
