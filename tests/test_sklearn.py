"""The scikit-learn wrapper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import check_estimator

from tests.support import as_frame, simulate
from wocrstats import WOCR
from wocrstats.sklearn import WOCRRegressor


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("variant", ["RR.d.lambda", "PCR.gamma.c", "PLS.k"])
def test_scikit_learns_own_checks(variant):
    outcomes = [check["status"] for check in check_estimator(WOCRRegressor(variant))]
    assert outcomes.count("passed") > 40 and "failed" not in outcomes


def test_a_pipeline_with_a_column_of_ones():
    y, X = simulate(p=3)
    pipeline = make_pipeline(PolynomialFeatures(2), WOCRRegressor()).fit(X, y)
    expected = WOCR(y, PolynomialFeatures(2, include_bias=False).fit_transform(X)).fit()
    assert_allclose(pipeline.predict(X), expected.fittedvalues)
    assert_allclose(pipeline[-1].coef_, np.append(0, expected.params[1:]))
    assert_allclose(pipeline[-1].results_.tuning_bse, expected.tuning_bse)


def test_a_grid_search_keeps_the_features_names():
    frame = as_frame(*simulate())
    search = GridSearchCV(
        WOCRRegressor(unpenalized=["x2"]), {"variant": ["RR.d.lambda", "PCR.d.c"]}, cv=3
    )
    best = search.fit(frame.drop(columns="y"), frame["y"]).best_estimator_
    assert list(best.results_.params.index[1:]) == list(frame.columns[:-1])
    assert best.results_.df_model == pytest.approx(best.results_.edf + 1)
