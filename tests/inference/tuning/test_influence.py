"""Each row's influence on the criterion's slope, against finite differences in the row's weight."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.genmod import families

from tests.support import plain_weights, simulate
from wocrstats import GLMWOCR, WOCR
from wocrstats._fit import grouped
from wocrstats._fit.uncertainty import weight_curve as uncertainty
from wocrstats._glm import score_influence
from wocrstats._inference.tuning import influence

N, P, ROWS = 60, 6, range(0, 60, 9)
Y, X = simulate(N, P, seed=3)
GROUPS = {"a": [0, 1, 2], "b": [3, 4, 5]}


@pytest.fixture
def influences(monkeypatch):
    """Return the function that gives a fit's influences (n, t), with residuals as they are."""
    found = []

    def record(each, *args, spread=uncertainty.variance_by_influence):
        found.append(each.of(each.rows.in_memory("a test")))
        return spread(each, *args)

    for module in (influence, score_influence):
        monkeypatch.setattr(module, "residual_inflation", lambda spare, _: np.ones_like(spare))
    for module in (uncertainty, grouped):
        monkeypatch.setattr(module, "variance_by_influence", record)
    return lambda results: results.random_x and found[-1]


def by_differences(criterion, logs):
    """Return the mixed derivative of criterion(weights, logs), for each of ROWS and each log."""
    rows, units, h = np.eye(N)[ROWS], np.eye(len(logs)), 2e-3
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array(
        [
            [
                sum(a * b * criterion(np.exp(a * h * row), logs + b * h * unit) for a, b in signs)
                for unit in units
            ]
            for row in rows
        ]
    ) / (4 * h * h)


def assert_close(found, expected):
    assert_allclose(found[ROWS], expected, atol=1e-4 * np.abs(expected).max())


def variances(X, w, intercept=True):
    return w @ (X - intercept * np.average(X, axis=0, weights=w)) ** 2 / (N - 1)


def linear_criterion(name, w, penalties, intercept=True):
    design = np.sqrt(w)[:, None] * np.c_[np.ones((N, int(intercept))), X]
    y, penalties = np.sqrt(w) * Y, np.append(np.zeros(int(intercept)), penalties)
    information = design.T @ design + np.diag(penalties)
    hat = design @ np.linalg.solve(information, design.T)
    resid, df, shrunk = y - hat @ y, hat.trace(), penalties > 0
    if name == "reml":
        size = np.linalg.slogdet(information)[1] - np.log(penalties[shrunk]).sum()
        return (N - np.sum(~shrunk)) * np.log(y @ resid) + size
    return {
        "gcv": N * resid @ resid / (N - df) ** 2,
        "bic": N * np.log(resid @ resid) + np.log(N) * df,
        "aicc": N * np.log(resid @ resid) + 2 * (df + 1) * N / (N - df - 2),
    }[name]


@pytest.mark.parametrize("name", ["gcv", "reml", "bic", "aicc"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"standardize": False},
        {"fit_intercept": False},
        {"weights": np.linspace(0.5, 1.5, N)},
        {"penalty_factor": np.array([0, 1, 1, 2, 0.5, 1])},
    ],
)
@pytest.mark.slow
def test_ridge(influences, name, options):
    results, intercept = WOCR(Y, X, **options).fit(name), options.get("fit_intercept", True)

    def criterion(w, logs):
        w = w * options.get("weights", 1)
        scale = variances(X, w, intercept) if options.get("standardize", True) else np.ones(P)
        penalties = np.exp(logs) * scale * options.get("penalty_factor", 1)
        return linear_criterion(name, w, penalties, intercept)

    logs = np.log(results.tuning_params.to_numpy())
    assert_close(influences(results), by_differences(criterion, logs))


@pytest.mark.parametrize("name", ["gcv", "reml"])
def test_groups(influences, name):
    results = WOCR(Y, X, penalty_groups=GROUPS).fit(name)
    expected = by_differences(
        lambda w, logs: linear_criterion(name, w, np.exp(logs).repeat(3) * variances(X, w)),
        np.log(results.tuning_params.to_numpy()),
    )
    assert_close(influences(results), expected)


def test_another_curve(influences):
    results = WOCR(Y, X, "PCR.d.a.c").fit("gcv", fixed={"a": 0.5})

    def criterion(w, point):
        Z, y = (np.sqrt(w) * (v - np.average(v, axis=0, weights=w)).T for v in (X, Y))
        U, d, _ = np.linalg.svd(Z.T / np.sqrt(variances(X, w)), full_matrices=False)
        weight, df = plain_weights("PCR.d.a.c", d, y @ U, 0.5, point[0])
        return N * np.sum((y - U @ (weight * (y @ U))) ** 2) / (N - 1 - df) ** 2

    point = results._fit.uncertainty.curve(results._fit).score_point[-1:]
    assert_close(influences(results), by_differences(criterion, point))


ETA = (Y - Y.mean()) / Y.std()
RANDOM = np.random.default_rng(0)
BINARY, COUNTS = RANDOM.binomial(1, expit(2 * ETA)), RANDOM.poisson(np.exp(0.5 + 0.5 * ETA))
POSITIVE = RANDOM.gamma(3, np.exp(0.5 * ETA))


def glm_criterion(name, y, family, w, penalties):
    design, penalty, link = np.c_[np.ones(N), X], np.diag(np.append(0, penalties)), family.link
    mu = family.starting_mu(y.astype(float))
    eta = link(mu)
    for _ in range(40):
        working = w * family.weights(mu)
        information = design.T * working @ design + penalty
        beta = np.linalg.solve(information, design.T * working @ (eta + (y - mu) * link.deriv(mu)))
        eta = design @ beta
        mu = link.inverse(eta)
    leverage = working * np.sum(design * np.linalg.solve(information, design.T).T, axis=1)
    deviance = family.deviance(y, mu, var_weights=w)
    size = np.linalg.slogdet(information)[1] - np.log(penalties).sum()
    return {
        "aic": deviance + 2 * leverage.sum(),
        "gcv": N * deviance / (N - leverage.sum()) ** 2,
        "reml": deviance + beta @ penalty @ beta + size,
    }[name]


@pytest.mark.parametrize(
    ("y", "family", "name", "groups"),
    [
        (BINARY, families.Binomial(), "aic", None),
        (BINARY, families.Binomial(), "reml", None),
        (BINARY, families.Binomial(families.links.Probit()), "aic", None),
        (COUNTS, families.Poisson(), "aic", GROUPS),
        (COUNTS, families.Poisson(), "reml", GROUPS),
        (POSITIVE, families.Gamma(families.links.Log()), "gcv", None),
    ],
)
@pytest.mark.slow
def test_glms(influences, y, family, name, groups):
    results = GLMWOCR(y, X, family=family, penalty_groups=groups).fit(name)
    logs = np.log(results.tuning_params.to_numpy())

    def criterion(w, logs):
        penalties = np.exp(logs).repeat(P // len(logs)) * variances(X, w)
        return glm_criterion(name, y, family, w, penalties)

    assert_close(influences(results), by_differences(criterion, logs))
