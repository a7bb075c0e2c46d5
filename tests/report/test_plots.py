"""The plots draw, and draw the fit's own numbers."""

import matplotlib
import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose

from tests.support import ALL, as_frame, real_data, simulate
from wocrstats import GLMWOCR, WOCR, KernelWOCR
from wocrstats._postfit.paths import confidence_set
from wocrstats.exceptions import NotAvailableError

matplotlib.use("Agg")
ONE_PANEL = ["plot_weights", "plot_criterion", "plot_path"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.slow
def test_each_variant_draws_on_the_axes_given(variant):
    results, (figure, axes) = WOCR(*simulate(), variant).fit(), pyplot.subplots(3)
    for name, ax in zip(ONE_PANEL, axes, strict=True):
        assert getattr(results, name)(ax=ax) is figure
        assert ax.has_data() and ax.get_xlabel()
    figure.canvas.draw()


def test_the_numbers_drawn_are_the_fits():
    results = WOCR(*simulate()).fit()
    table = results.components
    assert_allclose(results.plot_components().axes[2].lines[0].get_ydata(), table["weight"])
    assert_allclose(
        results.plot_weights().axes[0].lines[1].get_data(), [table["d"] ** 2, table["weight"]]
    )
    x, values = results.plot_criterion().axes[0].lines[0].get_data()
    assert x[values.argmin()] == pytest.approx(results.tuning_params["lambda"])
    edf, slope = results.plot_path().axes[0].lines[0].get_data()
    assert abs(slope[np.abs(edf - results.edf).argmin()]) == pytest.approx(
        results.params_standardized.abs().max()
    )
    points = results.plot_diagnostics().axes[0].collections[0].get_offsets()
    assert_allclose(points.T, [results.fittedvalues, results.resid])


@pytest.mark.slow
def test_names_are_not_read_as_mathematics():
    frame = as_frame(*simulate(p=2))
    frame.columns = [r"$\broken{$", "_hidden", r"$y^$"]
    results = WOCR(frame.iloc[:, 2], frame.iloc[:, :2]).fit()
    figure = results.plot_path()
    figure.canvas.draw()
    assert " _hidden" in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    results.plot_diagnostics().canvas.draw()


@pytest.mark.parametrize(
    "make",
    [
        lambda: WOCR(*simulate(300, 3, noise=0.3, rho=0), "RR.gamma.lambda").fit(),
        lambda: WOCR(*simulate(50, 1, noise=500)).fit(),
        lambda: WOCR(*simulate(20, 60, noise=0.01, rho=0.9)).fit(),
        lambda: WOCR(*simulate(), screen=3).fit(),
        lambda: KernelWOCR(*simulate(50, 2)).fit(),
    ],
)
@pytest.mark.slow
def test_boundaries_and_extensions_draw(make):
    results = make()
    for name in ["plot_components", "plot_diagnostics", *ONE_PANEL]:
        if hasattr(results, name):
            (figure := getattr(results, name)()).canvas.draw()
            assert figure.axes[0].has_data() and np.isfinite(figure.axes[0].axis()).all()
    weights = results.plot_components().axes[2].lines[0].get_ydata()
    assert_allclose(weights, results.components["weight"][: len(weights)])
    drawn = results.plot_criterion().axes[0].lines[0].get_ydata()
    assert drawn.min() == pytest.approx(results.criterion_value, rel=1e-4)
    points = results.plot_diagnostics().axes[0].collections[0].get_offsets()
    assert_allclose(points.T, [results.fittedvalues, results.resid])


def test_a_fixed_tuning_has_no_criterion_curve():
    with pytest.raises(NotAvailableError, match="fixed"):
        WOCR(*simulate()).fit(fixed={"lambda": 1}).plot_criterion()


@pytest.mark.parametrize("variant", ["PCR.d.c", "PLS.k", "CR.alpha.k"])
@pytest.mark.slow
def test_counts_are_drawn_against_k(variant):
    results = WOCR(*simulate(60, 8), variant).fit()
    for ax in (results.plot_criterion().axes[0], results.plot_path().axes[0]):
        k = ax.lines[0].get_xdata()
        assert "k" in ax.get_xlabel() and np.all(k % 1 == 0) and np.all(np.diff(k) >= 0)
        assert ax.lines[-1].get_xdata()[0] == results.n_components


def test_each_piece_of_a_confidence_set_is_shaded():
    results = WOCR(*real_data("meats"), "PCR.d.c").fit("cv", cv_folds=3)
    pieces = results._fit.intervals().pieces
    assert pieces > 1 and len(results.plot_criterion().axes[0].patches) == pieces


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_the_criterion_is_seen_over_the_whole_confidence_set(seed):
    y, X = simulate(*[(40, 25), (3000, 30)][seed % 2], seed, rho=0.95, noise=8)
    results = WOCR(y, X).fit("gcv")
    ax, path = results.plot_criterion().axes[0], results.criterion_path()
    (left, right), (x, values) = ax.get_xlim(), ax.lines[0].get_data()
    pieces = confidence_set(results._fit, by_count=False)
    closed = pieces[(pieces > path["lambda"].min()) & (pieces < np.inf)]
    assert np.all((2 * left < closed) & (closed < right / 2))
    for lower, upper in pieces:
        assert values[(x >= lower) & (x <= upper)].max() < ax.get_ylim()[1]
    assert len(x) > 60 and "mean squared error" in ax.get_ylabel()


def test_the_path_of_an_empty_glm_without_an_intercept():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(80, 5)), rng.random(80) < 0.5
    results = GLMWOCR(y, X, family=sm.families.Binomial(), fit_intercept=False).fit()
    assert results.edf < 1e-9 and len(results.plot_path().axes[0].lines[0].get_xdata()) > 10
