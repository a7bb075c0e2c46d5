"""re(), the variance components and the levels' effects, against MixedLM and dense algebra."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import variance_study
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from tests.support import as_frame, simulate
from wocrstats import GLMWOCR, WOCR, KernelWOCR, WOCRResults, compare, summary_col
from wocrstats.exceptions import WOCRError

RNG, N = np.random.default_rng(37), 120
DATA = pd.DataFrame({"g": RNG.integers(10, size=N), "h": RNG.choice(list("abcdefg"), N)})
DATA = DATA.assign(x=RNG.normal(size=N), z=RNG.normal(size=10)[DATA["g"]], w=RNG.uniform(1, 9, N))
DATA["y"] = DATA["x"] + RNG.normal(size=10)[DATA["g"]] + RNG.normal(size=N)
DATA["y"] += RNG.normal(size=7)[pd.factorize(DATA["h"])[0]]
ROOT = RNG.normal(size=(13, 20))
K = pd.DataFrame(ROOT @ ROOT.T / 20)  # its levels 10 to 12 have no rows
SINGULAR = pd.DataFrame(ROOT[:, :6] @ ROOT[:, :6].T / 6)
G, H = (pd.get_dummies(DATA[name]).to_numpy(float) for name in "gh")
FIXED = sm.add_constant(DATA[["x", "z"]]).to_numpy()


def fit(right, data=DATA, **options):
    return WOCR.from_formula(f"y ~ {right}", data, **options).fit()


def projection(V, X):
    inverse = np.linalg.inv(V)
    return inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)


def restricted(V, X=FIXED, y=DATA["y"].to_numpy()):  # noqa: B008
    """-2 log restricted likelihood, with the scale profiled out."""
    logs = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ np.linalg.solve(V, X))[1]
    return logs + (len(y) - X.shape[1]) * np.log(y @ projection(V, X) @ y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("terms", ["g", "gh"])
def test_it_is_mixedlm(terms):
    right = "x + z + " + " + ".join(f"re({name})" for name in terms)
    parts = {name: f"0 + C({name})" for name in terms}
    peer = smf.mixedlm("y ~ x + z", DATA, groups=np.ones(N), vc_formula=parts, re_formula="0")
    peer, results = (
        peer.fit(method="powell", xtol=1e-9, ftol=1e-14),
        fit(right, unpenalized=["x", "z"]),
    )
    assert results.criterion == "reml"
    assert_allclose(results.variance_components()["variance"], [*peer.vcomp, peer.scale], 1e-4)
    assert_allclose(results.params[:3], peer.fe_params, 1e-4)
    assert_allclose(
        results.get_random_effects("re(g)")["effect"], peer.random_effects[1][:10], 1e-3
    )
    # MixedLM's errors are from the observed information of the variances too.
    assert_allclose(results.bse[:3], peer.bse_fe, 0.02)
    tested = results.coef_table().iloc[:, 1:]
    assert_allclose(fit(right).coef_table().iloc[:, 1:], tested, 1e-5, 1e-9)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kinship", [K, SINGULAR])
def test_it_is_hendersons_algebra(kinship, weights):
    results = fit(
        "x + z + re(g, kinship) + re(h)", unpenalized=["x", "z"], weights=weights, eval_env=locals()
    )
    table, Z = results.variance_components(), np.pad(G, [(0, 0), (0, 3)])
    parts = Z @ kinship.to_numpy() @ Z.T, H @ H.T, np.diag(1 / DATA["w"]) if weights else np.eye(N)
    V, y = np.tensordot(table["variance"], parts, 1), DATA["y"].to_numpy()
    P = projection(V, FIXED)
    assert_allclose([y @ P @ x @ P @ y for x in parts], [np.trace(P @ x) for x in parts], 1e-5)
    information = [[np.trace(P @ a @ P @ b) / 2 for a in parts] for b in parts]
    assert_allclose(table["bse"], np.diag(cov := np.linalg.inv(information)) ** 0.5, 1e-5)
    fixed = np.linalg.inv(FIXED.T @ np.linalg.solve(V, FIXED))
    assert_allclose(results.cov_params().iloc[:3, :3], fixed, 1e-5, 1e-10)
    prior = table["variance"].iloc[0] * kinship.to_numpy()
    pev = np.diag(prior - prior @ Z.T @ P @ Z @ prior)
    expected = [prior @ Z.T @ P @ y, pev**0.5, 1 - pev / np.diag(prior)]
    assert_allclose(results.get_random_effects("g").T, expected, 1e-5)
    a = np.linalg.solve(V, FIXED @ fixed[2])
    slopes = np.array([a @ x @ a for x in parts])
    assert_allclose(
        results.t_test("z = 0").df_denom, 2 * fixed[2, 2] ** 2 / (slopes @ cov @ slopes), 1e-5
    )


@pytest.mark.slow
def test_a_shares_ends_are_the_profiles():
    table = fit("x + z + re(g) + re(h)", unpenalized=["x", "z"]).variance_components()
    parts = np.array([G @ G.T, H @ H.T, np.eye(N)])
    least = restricted(np.tensordot(table["share"], parts, 1))
    for k, ends in enumerate(table[["share_lower", "share_upper"]].to_numpy()):
        for end in ends:

            def value(t, k=k, end=end):
                shares = np.insert((1 - end) * np.array([t, 1 - t]), k, end)
                return restricted(np.tensordot(shares, parts, 1))

            found = minimize_scalar(value, bounds=(1e-6, 1 - 1e-6))
            assert_allclose(found.fun - least, 3.8415, atol=0.02)


@pytest.mark.slow
def test_markers_are_their_relationship_matrix_and_their_tests_are_emmax():
    rng = np.random.default_rng(0)
    markers = variance_study.structured(rng, 90, 200)
    Z = markers - markers.mean(axis=0)
    y, herd = Z @ rng.normal(0, 0.15, 200) + rng.normal(size=90), np.arange(90) % 9
    data, kinship = (
        pd.DataFrame({"y": y + rng.normal(size=9)[herd], "herd": herd}),
        pd.DataFrame(Z @ Z.T),
    )
    by_markers = fit(
        ". + re(herd)", data.join(pd.DataFrame(markers).add_prefix("m")), standardize=False
    )
    table = fit(
        "re(herd) + re(id, kinship)", data.assign(id=range(90)), eval_env=locals()
    ).variance_components()
    assert_allclose(by_markers.variance_components(), table, 2e-3, 1e-4)
    variances, j = table["variance"].to_numpy(), Z.std(axis=0).argmax()
    parts = herd == herd[:, None], Z @ Z.T - np.outer(Z[:, j], Z[:, j]), np.eye(90)
    X, inverse = (
        np.column_stack([np.ones(90), Z[:, j]]),
        np.linalg.inv(np.tensordot(variances, parts, 1)),
    )
    cov = np.linalg.inv(X.T @ inverse @ X)
    found = by_markers.coef_table().loc[f"m{j}", ["debiased", "bse"]]
    assert_allclose(found, [(cov @ X.T @ inverse @ data["y"])[1], cov[1, 1] ** 0.5], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.0, 0.5])
def test_the_shares_interval_covers(share):
    markers = variance_study.structured(np.random.default_rng(1), 90, 150)
    covered, width = variance_study.of_markers(markers, share, 60)
    assert covered >= 0.9 and width < 0.7


def test_the_order_of_the_levels_does_not_matter():
    g = np.repeat(list("abcdefgh"), 6)
    y = np.repeat([3, 0, 0.3, -0.4, 0.2, -0.5, 0.1, -0.2], 6) + np.random.default_rng(0).normal(
        size=48
    )
    for order in "abcdefgh", "bcdefgha":
        results = fit("re(g)", pd.DataFrame({"y": y, "g": pd.Categorical(g, list(order))}))
        assert_allclose(results.tuning_params["lambda[re(g)]"], 0.504, atol=1e-3)


def test_a_logistic_fit_is_mgcvs():
    """gam(I(y > 0) ~ x + z + s(g, bs = "re"), binomial, method = "REML") in mgcv 1.9-4."""
    model = GLMWOCR.from_formula(
        "I(y > 0) ~ x + z + re(g)", DATA, family=sm.families.Binomial(), unpenalized=["x", "z"]
    )
    results = model.fit()
    assert_allclose(
        [results.variance_components().iloc[0, 0], *results.params[:3], *results.bse[:3]],
        [0.5460639, -0.2989429, 1.042104, 0.09290877, 0.3380118, 0.2668741, 0.2733961],
        1e-4,
    )
    assert results.variance_components()["share"].isna().all()
    assert "re(g) (10)" in str(results.summary())


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_predicts_levels_without_rows_and_new_ones(remove_data):
    results = fit("x + re(g, K)", unpenalized="x")
    results.save(file := io.BytesIO(), remove_data=remove_data)
    loaded, new = (
        WOCRResults.load(io.BytesIO(file.getvalue())),
        pd.DataFrame({"x": 0.0, "g": [3, 11, 99]}),
    )
    effects = results.get_random_effects("g")["effect"]
    assert_allclose(
        loaded.predict(new) - results.params["Intercept"],
        [effects[3], effects[11], 0.0],
        atol=1e-12,
    )
    assert str(loaded.summary()) == str(results.summary())
    variances = results.variance_components()["variance"].to_numpy()
    Z, X = np.pad(G, [(0, 0), (0, 3)]), FIXED[:, :2]
    prior = variances[0] * K.to_numpy()
    equations = np.block([X, Z]).T @ np.block([X, Z]) / variances[1]
    equations[2:, 2:] += np.linalg.inv(prior)
    rows = np.column_stack([np.ones(3), np.zeros(3), new[["g"]].to_numpy() == np.arange(13)])
    expected = np.sum(rows @ np.linalg.inv(equations) * rows, axis=1) + [
        0,
        0,
        np.diag(prior).mean(),
    ]
    assert_allclose(loaded.get_prediction(new).se_mean ** 2, expected, 1e-5)


def test_a_variance_of_zero_has_an_interval_but_no_error():
    noise = DATA["x"] - DATA.groupby("g")["x"].transform("mean")
    results = fit("re(g)", DATA.assign(y=noise))
    row = results.variance_components().iloc[0]
    assert row["variance"] == row["share"] == row["share_lower"] == 0 < row["share_upper"] < 0.2
    assert np.isnan(row["bse"]) and results.get_random_effects("g")["se"].isna().all()
    assert_allclose(results.bse["Intercept"], noise.sem(), 1e-4)
    assert "Share: re(g)" in str(summary_col(results)) and "random effects" in results.methods()


def test_the_dot_leaves_out_the_factor_and_the_callers_function_wins():
    assert list(fit(". - z - w - h + re(g)").coef_table().index) == ["Intercept", "x"]
    assert list(fit("re(x)", eval_env={"re": np.sin}).params.index) == ["Intercept", "re(x)"]
    assert fit("re(h)", eval_env={"re": __import__("re")}).tuning_params.index == ["lambda[re(h)]"]


def test_the_validated_correlation_is_numpys_and_is_not_biased_on_noise():
    found = fit("x + re(g)").validate(cv_folds=3)
    expected = found.predictions[["observed", "predicted"]].corr().iloc[0, 1]
    assert_allclose(found.metrics.loc["correlation", "validated"], expected)
    noise = WOCR.from_formula("y ~ .", as_frame(*simulate(30, 3))).fit(fixed={"lambda": 1e5})
    found = noise.validate(cv_folds=30)
    assert found.predictions[["observed", "predicted"]].corr().iloc[0, 1] < -0.9
    assert found.metrics.loc["correlation", "validated"] > -0.5


def changed(i, j, value):
    found = K.copy()
    found.iloc[i, j] = value
    return found


@pytest.mark.parametrize(
    ("kinship", "message"),
    [
        (K.to_numpy(), "must be a DataFrame"),
        (changed(0, 1, 5.0), "not symmetric: see the pair 0, 1"),
        (changed(2, 2, -0.1), "has the eigenvalue -"),
        (changed(2, 2, np.nan), "finite numbers"),
        (K.iloc[1:, 1:], "has the level 0, which its K lacks"),
        (K.iloc[:, 1:], "same labels on its rows and its columns"),
        (K.rename(index={1: 0}), "missing or repeated labels: 0"),
    ],
)
def test_a_bad_k(kinship, message):
    with pytest.raises(WOCRError, match=message):
        fit("re(g, kinship)", eval_env=locals())


def test_a_k_from_a_file_and_in_any_order():
    read = pd.read_csv(io.StringIO(K.iloc[::-1].to_csv()), index_col=0)
    effects = fit("re(g, K=read)", eval_env={"read": read}).get_random_effects("g")
    assert_allclose(
        effects.sort_index(),
        pickle.loads(pickle.dumps(fit("re(g, K)"))).get_random_effects("g"),
        1e-5,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: fit("re(g) + re(c)", DATA.assign(c=-DATA["g"])),
            r"re\(g\), re\(c\) cannot be told",
        ),
        (lambda: fit("re(x)"), "the residual cannot be told apart"),
        (lambda: fit("x + C(g) + re(g)", unpenalized="C(g)"), "already give each of its levels"),
        (lambda: fit("re(g) + re(g, K)"), "twice, in different ways"),
        (lambda: fit("x:re(g)"), "no random slopes"),
        (lambda: fit("I(re(g))"), "a term by itself"),
        (lambda: fit("re(g, K, K)"), "must be written as"),
        (lambda: fit("re(g, absent)"), "Define it before"),
        (lambda: fit("x + (1 | g)"), r"write re\(g\)"),
        (lambda: fit("x + re(g)", unpenalized="re(g)"), "a penalty of its own"),
        (lambda: fit("re(g)", variant="PCR.d.c"), "is for ridge"),
        (lambda: fit("x + re(g)", penalty_factor="adaptive"), "not both"),
        (
            lambda: fit("re(g)", pd.DataFrame({"y": range(5001), "g": range(5001)})),
            "limit is 5,000",
        ),
        (lambda: fit("re(g)").model.fit(cov_type="HC1"), "Leave out cov_type="),
        (lambda: fit("re(g)").get_robustcov_results(), "Leave out cov_type="),
        (lambda: fit("re(g)").model.fit("gcv").variance_components(), "Use criterion='reml'"),
        (lambda: fit("re(g)").get_random_effects("h"), "There is no term 'h'"),
        (lambda: fit("x + z").get_random_effects("g"), r"Write re\(g\)"),
        (lambda: compare("y ~ re(g)", DATA), r"re\(\) is for WOCR"),
        (lambda: KernelWOCR(DATA["y"], G, kernel="precomputed"), r"re\(id, K\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(WOCRError, match=message):
        call()
