"""A held-out row tells its fold nothing: neither a column's scale, nor a level's effect."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.support import flat, simulate
from wocrstats import GLMWOCR, WOCR, KernelWOCR, compare
from wocrstats._sample import fold_rows

Y, X = simulate(40, 6, noise=3)
X[3, 0], X[7, 1] = 200, -90  # each holds nearly all of its column's sum of squares
WEIGHTS = np.linspace(1, 3, 40)


def refitted(make, fixed):
    fits = (make(np.arange(40) != i).fit(fixed=fixed) for i in range(40))
    return np.array([results.predict(X[[i]])[0] for i, results in enumerate(fits)])


@pytest.mark.parametrize(
    "make",
    [
        lambda rows: WOCR(Y[rows], X[rows], weights=WEIGHTS[rows]),
        lambda rows: WOCR(Y[rows], X[rows], weights=WEIGHTS[rows], fit_intercept=False),
        lambda rows: WOCR(Y[rows], X[rows], weights=WEIGHTS[rows], unpenalized=[1]),
        lambda rows: GLMWOCR(Y[rows], X[rows], weights=WEIGHTS[rows]),
        lambda rows: KernelWOCR(
            Y[rows], X[rows], kernel=lambda a, b: a @ b.T, weights=WEIGHTS[rows]
        ),
    ],
)
@pytest.mark.slow
def test_leaving_a_row_out_is_refitting_without_it(make):
    results = make(slice(None)).fit("loo")
    errors = Y - refitted(make, results.tuning_params.to_dict())
    assert results.criterion_value == pytest.approx(np.mean(WEIGHTS * errors**2), rel=0.05)
    assert results.criterion_value <= results.criterion_path()["criterion"].min() * (1 + 1e-6)
    assert "cannot be told from the best" in flat(results.summary())


def test_the_closed_form_alone_would_miss_it(monkeypatch):
    exact = WOCR(Y, X).fit("loo", fixed={"lambda": 30}).criterion_value
    monkeypatch.setattr(fold_rows, "_FEWEST_ROWS_TO_REFIT", 99)
    assert WOCR(Y, X).fit("loo", fixed={"lambda": 30}).criterion_value < 0.5 * exact


def test_several_responses_are_left_out_as_each_is_alone():
    both = WOCR(np.c_[Y, Y**2], X).fit("loo")
    alone = [WOCR(y, X).fit("loo").tuning_params["lambda"] for y in (Y, Y**2)]
    assert_allclose(both.tuning_params["lambda"], alone, rtol=1e-4)


def panel(reference, size=8):
    rng, unit = np.random.default_rng(0), np.arange(12).repeat(size)
    frame = pd.DataFrame(rng.normal(size=(len(unit), 3))).add_prefix("x").assign(unit=unit)
    frame["y"] = unit / 3 + frame["x0"] * (1 + unit / 6) + rng.normal(size=len(unit))
    frame["id"] = pd.Categorical(unit, np.roll(np.arange(12), -reference))
    return frame.assign(k=rng.poisson(np.exp(unit / 6)))


@pytest.mark.parametrize(
    "term", ["id", "C(id, Sum)", "C(id, Helmert)", "id * x0", "x0:id + id + x0"]
)
@pytest.mark.slow
def test_a_held_out_unit_gets_the_average_of_the_others(term):
    frame, formula, errors = panel(4), f"y ~ {term} + x1 + x2", []
    for unit in range(12):
        train, test = frame[frame["unit"] != unit], frame[frame["unit"] == unit]
        results = WOCR.from_formula(formula, train).fit(fixed={"lambda": 0})
        errors += list(test["y"] - results.predict(test, unseen="average"))
    model, folds = WOCR.from_formula(formula, frame), {"cv_folds": 12, "cv_groups": "unit"}
    results = model.fit(fixed={"lambda": 0}, **folds)
    assert results.criterion_value == pytest.approx(np.mean(np.square(errors)))
    validated = results.validate(**folds).metrics.loc["rmse", "validated"]
    assert validated**2 == pytest.approx(results.criterion_value)


def held_out_errors(frame):
    options = {"unpenalized": ["id"]}
    counts = GLMWOCR.from_formula(
        "k ~ id + x0 + x1", frame, family=sm.families.Poisson(), **options
    )
    both = WOCR.from_formula("y + k ~ id + x0 + x1", frame, **options).fit(cv_groups="unit")
    table = compare("y ~ id + x0 + x1", frame, "PLS.k", cv=3, cv_groups="unit", **options)
    by_folds = counts.fit(cv_groups="unit", cv_folds=3)
    found = [by_folds.criterion_value, by_folds.validate().metrics.iloc[0, 1], *table["cv_mse"]]
    return [*found, both[0].criterion_value, *both[0].edf_conf_int()]


@pytest.mark.slow
def test_the_reference_level_changes_no_held_out_error():
    assert_allclose(held_out_errors(panel(0)), held_out_errors(panel(7)), rtol=1e-4)


def test_nor_does_it_where_folds_come_from_cross_products(monkeypatch):
    def fit(reference):
        model = WOCR.from_formula("y ~ id + x0 + x1", panel(reference, 80), unpenalized=["id"])
        return model.fit(cv_groups="unit", cv_folds=4).criterion_value

    expected = fit(0)
    monkeypatch.setattr(fold_rows, "_LARGE_CELLS", 0)
    assert fit(5) == pytest.approx(expected)
    monkeypatch.setattr(fold_rows, "_HUGE_CELLS", 0)
    assert fit(9) == pytest.approx(expected)
