"""The workflows in examples/ run to the end, and show what they set out to."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Poisson

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    found = runpy.run_path(str(EXAMPLES / f"workflow_{name}.py"))
    assert pyplot.get_fignums()
    pyplot.close("all")
    return found


def test_factors():
    found = run("factors")
    assert not found["known"].all() and found["forecast"].notna().all(axis=None)
    assert found["rmse"] < found["test"]["PID"].std() and found["covered"] > 0.9


def test_time_series():
    found = run("time_series")
    assert found["simplest"].edf < found["best"].edf
    errors = found["errors"].drop("null")
    assert (errors["new firms"] > 2 * errors["random rows"]).all()


def test_spectra():
    found = run("spectra")
    assert (found["rmse"] < 0.25 * found["test"][found["rmse"].index].std()).all()
    assert 0 < found["unusual"].mean() < 0.25


def test_pipeline():
    found = run("pipeline")
    assert found["scores"].min() > 0.5 and found["pipeline"][-1].alpha_.shape == (2,)


def test_ratios():
    found = run("ratios")
    voters, schools = found["voters"], found["schools"]
    logit = smf.logit(found["vote"].model.formula, voters).fit(disp=0)
    expected = np.exp([logit.params["selfLR"], *logit.conf_int().loc["selfLR"]])
    assert_allclose(found["odds"], expected, rtol=1e-5)
    quasi = smf.glm(found["formula"], schools, family=Poisson(), exposure=schools["tested"])
    assert_allclose(found["rates"].conf_int(), quasi.fit(scale="X2").conf_int(), rtol=1e-5)


def test_wide():
    found = run("wide")
    assert found["low"] < -25 < found["high"]
    assert found["rmse"]["two penalties"] < found["rmse"]["one penalty"]
