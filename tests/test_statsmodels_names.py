"""The names that users of statsmodels reach for, against its WLS."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_breusch_godfrey

from tests.support import OLS, flat, simulate
from wocrstats import GLMWOCR, WOCR
from wocrstats.exceptions import OptionError

Y, X = simulate(60, 4)
GROUPS = np.arange(60) // 3


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 60)])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_sums_of_squares(weights, intercept):
    ours = WOCR(Y, X, weights=weights, fit_intercept=intercept).fit(fixed=OLS)
    design = sm.add_constant(X) if intercept else X
    theirs = sm.WLS(Y, design, 1.0 if weights is None else weights).fit()
    for name in ("mse_resid", "ess", "centered_tss", "resid_pearson", "k_constant"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9, err_msg=name)


@pytest.mark.filterwarnings("ignore:acorr_breusch_godfrey currently")
def test_influence_and_breusch_godfrey():
    ours, theirs = WOCR(Y, X).fit(fixed=OLS), sm.OLS(Y, sm.add_constant(X)).fit()
    found, expected = ours.get_influence(), theirs.get_influence()
    assert_allclose(found.resid_press, expected.resid_press)
    assert_allclose(np.append(*found.dffits), np.append(*expected.dffits))
    assert_allclose(acorr_breusch_godfrey(ours, 2), acorr_breusch_godfrey(theirs, 2))


def test_press_residuals_are_those_of_refits():
    weights, options = np.linspace(1, 3, 60), {"fixed": {"lambda": 9}}
    found = WOCR(Y, X, weights=weights, standardize=False).fit(**options).get_influence()
    without = WOCR(Y[:-1], X[:-1], weights=weights[:-1], standardize=False).fit(**options)
    assert found.resid_press[-1] == pytest.approx(Y[-1] - without.predict(X[-1:])[0])


@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [("HC3", {}), ("cluster", {"groups": GROUPS}), ("HAC", {"maxlags": 2})],
)
def test_get_robustcov_results(cov_type, keywords):
    model = WOCR(Y, X)
    plain, expected = model.fit(), model.fit(cov_type=cov_type, cov_kwds=keywords)
    before = str(plain.summary())
    robust = plain.get_robustcov_results(cov_type, **keywords)
    assert str(robust.summary()) == str(expected.summary())
    assert (
        str(plain.summary()) == str(robust.get_robustcov_results("nonrobust").summary()) == before
    )
    theirs = sm.OLS(Y, sm.add_constant(X)).fit().get_robustcov_results(cov_type, **keywords)
    assert_allclose(robust.bse, theirs.bse)
    with pytest.raises(OptionError, match="use_t"):
        plain.get_robustcov_results(use_t=False)


@pytest.mark.parametrize("kind", [WOCR, GLMWOCR])
def test_the_summary_takes_other_names(kind):
    results = kind(Y, X).fit()
    summary = results.summary(yname="Price", xname=["one", "<b>", "c", "d", "e"], title="Houses")
    assert all(name in flat(summary) for name in ("Price", "<b>", "Houses"))
    assert "x1" not in flat(summary) and "<b>" not in summary.as_html()
    for wrong in (["a"], "abcde"):
        with pytest.raises(OptionError, match="5 names"):
            results.summary(xname=wrong)
