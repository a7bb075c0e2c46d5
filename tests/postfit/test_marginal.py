"""Marginal effects beside weights, trials, offsets and terms that have no slope."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from tests.support import OLS, flat
from wocrstats import GLMWOCR, WOCR
from wocrstats.exceptions import DataError, OptionError

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RANDOM.normal(size=300), "t": RANDOM.uniform(1, 3, 300)})
ROWS = ROWS.assign(kids=RANDOM.poisson(1, 300), w=RANDOM.integers(1, 6, 300))
ROWS["k"] = RANDOM.poisson(ROWS["t"] * np.exp(0.3 * ROWS["x"]))
ROWS["y"] = ROWS.eval("x * t - 3 * (kids > 0)") + RANDOM.normal(size=300)
POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()


def slope(results, rows, name):
    up, down = (results.predict(rows.assign(**{name: rows[name] + h})) for h in (1e-5, -1e-5))
    return np.mean(up - down) / 2e-5


@pytest.mark.parametrize(
    "term",
    ["np.where(kids > 0, 1, 0)", "np.sqrt(kids)", "np.floor(kids / 2)", "I(kids * (kids >= 2))"],
)
def test_a_jump_or_a_root_at_a_rows_value_has_no_slope(term):
    found = WOCR.from_formula(f"y ~ {term} + x", ROWS).fit().get_margeff()
    assert found.margeff.isna().tolist() == [True, False] and "a root at 0" in flat(found)


@pytest.mark.parametrize("term", ["I(kids**2)", "np.log1p(kids)", "I(kids**1.5)"])
@pytest.mark.parametrize("at", ["overall", "zero", "mean"])
def test_a_smooth_term_keeps_its_slope_at_the_edge_of_the_data(term, at):
    results = WOCR.from_formula(f"y ~ kids + {term}", ROWS).fit(fixed=OLS)
    kids = {"overall": ROWS["kids"], "zero": [0.0], "mean": [ROWS["kids"].mean()]}[at]
    rows = pd.DataFrame({"kids": kids})
    expected = np.mean(results.predict(rows + 1e-8) - results.predict(rows)) / 1e-8
    assert results.get_margeff(at).margeff["kids"] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_grouped_counts_have_the_effects_of_their_rows(at):
    cells = ROWS[:20].assign(yes=ROWS["k"] * ROWS["w"], no=ROWS["w"] + ROWS["kids"])
    people = [cells.loc[cells.index.repeat(cells[x])].assign(e=x == "yes") for x in ("yes", "no")]
    grouped, single = (
        GLMWOCR.from_formula(f"{left} ~ x * t", rows, family=BINOMIAL).fit(fixed=OLS)
        for left, rows in [("yes + no", cells), ("e", pd.concat(people, ignore_index=True))]
    )
    expected = single.get_margeff(at).summary_frame()
    assert_allclose(grouped.get_margeff(at).summary_frame(), expected, rtol=1e-5)
    assert_allclose(grouped.get_margeff(at, data=cells).summary_frame(), expected, rtol=1e-5)


def test_the_average_is_over_the_weights():
    results = WOCR.from_formula("y ~ x * t", ROWS, weights="w").fit(fixed=OLS)
    expected = slope(results, ROWS.loc[ROWS.index.repeat(ROWS["w"])], "x")
    assert results.get_margeff().margeff["x"] == pytest.approx(expected)


@pytest.mark.parametrize("what", ["offset", "exposure"])
@pytest.mark.parametrize("term", ["t", "np.log(t)"])
def test_an_offset_moves_with_its_variable(what, term):
    model = GLMWOCR.from_formula(f"k ~ x + {term}", ROWS, family=POISSON, **{what: "t"})
    results = model.fit(fixed=OLS)
    assert results.get_margeff().margeff["t"] == pytest.approx(slope(results, ROWS, "t"))
    held = results.get_margeff(atexog={"t": 1.0}).margeff["x"]
    assert held == pytest.approx(slope(results, ROWS.assign(t=1.0), "x"))
    centre = ROWS.mean().to_frame().T
    assert results.get_margeff("mean").margeff["t"] == pytest.approx(slope(results, centre, "t"))


def test_new_rows_take_an_exposure_as_the_error_advises():
    old, new = ROWS[:200], ROWS[200:]
    named, given = (
        GLMWOCR.from_formula("k ~ x", old, family=POISSON, exposure=x).fit()
        for x in ("t", old["t"].to_numpy())
    )
    for method, part in [("validate", "metrics"), ("get_margeff", "margeff")]:
        with pytest.raises(DataError, match="Pass exposure="):
            getattr(given, method)(data=new)
        found = getattr(given, method)(data=new, exposure=new["t"])
        assert_allclose(getattr(found, part), getattr(getattr(named, method)(data=new), part))
    peer = smf.poisson("k ~ x", old, exposure=old["t"]).fit(disp=0).get_margeff()
    assert_allclose(named.get_margeff(exposure=1).margeff, peer.margeff, rtol=1e-6)
    with pytest.raises(OptionError, match="is for new data"):
        named.validate(exposure=1)
    with pytest.raises(OptionError, match="Only a GLM"):
        WOCR.from_formula("y ~ x", ROWS).fit().get_margeff(offset=0)


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_a_row_far_in_the_tail_adds_nothing(link):
    rows = ROWS.assign(e=np.random.default_rng(1).random(300) < expit(ROWS["x"]))
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    results = GLMWOCR.from_formula("e ~ x", rows, family=family).fit(fixed=OLS)
    found = results.get_margeff(data=pd.concat([rows, rows[:2].assign(x=[60.0, 5000])]))
    expected = results.get_margeff()
    assert_allclose(found.margeff * 302, expected.margeff * 300)
    assert_allclose(found.margeff_se * 302, expected.margeff_se * 300)


def test_no_rows_are_refused():
    with pytest.raises(DataError, match="no rows"):
        WOCR.from_formula("y ~ x", ROWS).fit().get_margeff(data=ROWS[:0])
