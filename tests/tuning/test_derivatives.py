"""Analytic derivatives and degrees of freedom, against finite differences."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.support import real_data, reference, simulate
from wocrstats import GLMWOCR, WOCR
from wocrstats._glm import fitting
from wocrstats._tuning.criteria import CRITERIA, Candidate
from wocrstats._tuning.variants import VARIANTS

POINTS = {
    "RR.d.lambda": {"lambda": 20.0},
    "RR.gamma.lambda": {"lambda": 8.0},
    "PCR.d.c": {"a": 0.7, "c": 4.0},
    "PCR.gamma.c": {"a": 0.1, "c": 12.0},
    "PCR.d.a.c": {"a": 0.7, "c": 4.0},
    "PCR.gamma.a.c": {"a": 0.1, "c": 12.0},
    "PLS.k": {"k": 3},
    "PLS.a.c": {"a": 1.3, "c": 2.2},
    "CR.alpha.k": {"alpha": 0.7, "k": 2},
}


@pytest.mark.parametrize("variant", POINTS)
@pytest.mark.parametrize("shape", [(30, 6), (12, 20)])
@pytest.mark.slow
def test_the_edf_and_leverage_are_the_derivative_of_the_fit(variant, shape):
    y, X = simulate(*shape)

    def fit(response):
        return WOCR(response, X, variant).fit("aic", fixed=POINTS[variant])

    steps = 1e-5 * np.eye(len(y))
    slopes = [(fit(y + s).fittedvalues - fit(y - s).fittedvalues) @ s / 2e-10 for s in steps]
    results = fit(y)
    hat = results.get_influence().hat_matrix_diag
    assert results.jacobian_trace + 1 == pytest.approx(sum(slopes), abs=1e-6)
    assert hat.sum() == pytest.approx(results.edf + 1) and hat.min() >= 0 and hat.max() <= 1
    is_guarded = variant == "PLS.a.c"  # it mixes in fits whose trace passes the rank
    assert (results.edf == pytest.approx(results.jacobian_trace)) != is_guarded
    if max(slopes) < 1 and not is_guarded:
        assert_allclose(hat, slopes, atol=1e-6)


SMOOTH = [
    (variant, name)
    for variant in POINTS
    for name, criterion in CRITERIA.items()
    if "k" not in POINTS[variant]
    and criterion.formula
    and not criterion.objection(VARIANTS[variant])
]


@pytest.mark.parametrize(("variant", "criterion"), SMOOTH)
def test_the_gradient_is_the_derivative_of_the_criterion(variant, criterion):
    fit = WOCR(*simulate(40, 6), variant).fit(criterion, fixed=POINTS[variant])._fit
    objective, theta = fit.objective, fit.tuned.theta
    steps = 1e-5 * np.eye(len(theta))
    expected = (
        objective.values((theta + steps)[None]) - objective.values((theta - steps)[None])
    ) / 2e-5
    found = objective.gradient(theta[None, None], list(range(len(theta))))[1]
    assert_allclose(found[0, 0], expected[0], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", ["concrete", "boston", "meats"])
def test_the_bread_is_mgcvs_reml_hessian(name):
    fit = WOCR(*real_data(name)).fit("reml")._fit
    curvature = fit.objective.hessian(fit.tuned.theta)[0, 0] / 2  # the criterion is -2 log L
    assert curvature**-0.5 == pytest.approx(
        reference()[name]["mgcv"]["REML"]["se_log_lambda"], rel=1e-4
    )


@pytest.mark.parametrize("criterion", ["aic", "gcv", "reml"])
@pytest.mark.parametrize("link", ["Logit", "Probit", "Log"])
@pytest.mark.slow
def test_a_glms_gradient_is_the_derivative_of_its_criterion(link, criterion, monkeypatch):
    y, X = simulate(80, 5)
    link = getattr(sm.families.links, link)()
    is_gamma = type(link).__name__ == "Log"
    family = (sm.families.Gamma if is_gamma else sm.families.Binomial)(link)
    seen, search = [], fitting.search
    monkeypatch.setattr(
        fitting,
        "search",
        lambda objective, options: search(seen.append(objective) or objective, options),
    )
    GLMWOCR(np.exp(y / 4) if is_gamma else y > 3, X, family=family, unpenalized=[0]).fit(criterion)
    points = np.array([[[-1.0], [2.0], [5.0]]])
    expected = (seen[0].values(points + 1e-3) - seen[0].values(points - 1e-3)) / 2e-3
    assert_allclose(seen[0].gradient(points, [0])[1][..., 0], expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    "name", [name for name, criterion in CRITERIA.items() if criterion.formula]
)
def test_a_criterion_has_the_form_that_it_declares(name):
    losses = Candidate(np.array([1.0, 2, 4]), np.array(3.0), np.array(46.0), 50, 1, 8)
    values = CRITERIA[name].formula(losses).value
    steps = np.diff(values if CRITERIA[name].logarithmic else np.log(values))
    assert steps[0] == pytest.approx(steps[1] if CRITERIA[name].logarithmic else np.log(2))
