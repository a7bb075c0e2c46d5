"""Analytic derivatives and degrees of freedom, against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import real_data, reference, simulate
from wocrstats import WOCR
from wocrstats._inference.sandwich import bread
from wocrstats._tuning.criteria import CRITERIA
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
def test_the_edf_and_leverage_are_the_derivative_of_the_fit(variant, shape):
    y, X = simulate(*shape)

    def fit(response):
        return WOCR(response, X, variant).fit("aic", fixed=POINTS[variant])

    steps = 1e-5 * np.eye(len(y))
    slopes = [(fit(y + s).fittedvalues - fit(y - s).fittedvalues) @ s / 2e-10 for s in steps]
    assert fit(y).edf + 1 == pytest.approx(sum(slopes), abs=1e-6)
    assert_allclose(fit(y).get_influence().hat_matrix_diag, slopes, atol=1e-6)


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
    surface, theta = fit.problem.surface(), fit.tuned.theta
    steps = 1e-5 * np.eye(len(theta))
    expected = (
        surface.values((theta + steps)[None]) - surface.values((theta - steps)[None])
    ) / 2e-5
    found = surface.gradient(theta[None, None], list(range(len(theta))))[1]
    assert_allclose(found[0, 0], expected[0], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", ["concrete", "boston", "meats"])
def test_the_bread_is_mgcvs_reml_hessian(name):
    fit = WOCR(*real_data(name)).fit("reml")._fit
    curvature = bread(fit.problem.surface(), fit.tuned.theta)[0, 0] / 2  # the criterion is -2 log L
    assert curvature**-0.5 == pytest.approx(
        reference()[name]["mgcv"]["REML"]["se_log_lambda"], rel=1e-4
    )
