"""The four workflows in examples/ run to the end, and show what they set out to."""

import runpy
from pathlib import Path

import matplotlib
from matplotlib import pyplot

matplotlib.use("Agg")
EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"workflow_{name}.py"))


def test_factors():
    found = run("factors")
    assert not found["known"].all() and found["forecast"].notna().all(axis=None)
    assert found["rmse"] < found["test"]["PID"].std() and found["covered"] > 0.9


def test_time_series():
    found = run("time_series")
    assert found["simplest"].edf < found["best"].edf
    assert (found["errors"]["new firms"] > 2 * found["errors"]["random rows"]).all()


def test_spectra(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run("spectra")
    pyplot.close("all")
    assert (found["rmse"] < 0.25 * found["test"][found["rmse"].index].std()).all()
    assert 0 < found["unusual"].mean() < 0.25 and len(list(tmp_path.glob("*.png"))) == 3


def test_pipeline():
    found = run("pipeline")
    assert found["scores"].min() > 0.5 and found["pipeline"][-1].alpha_.shape == (2,)
