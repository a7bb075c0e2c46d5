"""The summary, and its exports."""

import csv
import io
import pickle
import re
import threading
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from tests.support import ALL, CONCRETE, as_frame, flat, simulate
from wocrstats import GLMWOCR, WOCR, _progress, datasets
from wocrstats._glm.irls import Likelihood
from wocrstats._report.text import significant

NAMES = ["<b>x</b>", "a_b^2%", "=1+1", "[0] & $5 $6", 'line\nbreak, "q"', "long" * 30]


@pytest.fixture(scope="module")
def awkward():
    frame = as_frame(*simulate())
    frame.columns = [*NAMES, "@y_<i>" * 9]
    return WOCR(frame.iloc[:, -1], frame.iloc[:, :-1], unpenalized=[NAMES[0]]).fit().summary()


def test_the_headline_summary_shows_the_tuning_and_its_uncertainty():
    results = WOCR.from_formula(CONCRETE, datasets.load_concrete()).fit()
    summary = results.summary()
    assert isinstance(summary, Summary)
    low, high = results.tuning_conf_int().loc["lambda"]
    assert (
        f"lambda 0.9756 {results.tuning_bse['lambda']:.4f} {low:.4f} {high:.3f} sandwich, score"
        in flat(summary)
    )
    assert f"cement {results.params['cement']:.4f}" in flat(summary)
    assert "[0.05 0.95]" in flat(results.summary(alpha=0.1))
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


@pytest.mark.parametrize("variant", ALL)
@pytest.mark.parametrize("units", [1e-30, 1.0, 1e30])
@pytest.mark.slow
def test_it_fits_eighty_columns(variant, units):
    y, X = simulate(200, 25, noise=4)
    text = str(WOCR(y * units, X, variant).fit().summary())
    assert max(map(len, text.splitlines())) <= 80
    assert text.isascii() and "nan" not in text


def test_long_tables_say_how_to_get_the_rest():
    results = WOCR.from_formula("fat ~ . - water - protein", datasets.load_meats()).fit()
    short, full = flat(results.summary()), flat(results.summary(max_rows=None))
    assert (len(re.findall(r"x_\d{3}", short)), len(re.findall(r"x_\d{3}", full))) == (0, 100)
    named = WOCR(
        results.model.endog, pd.DataFrame(results.model.exog[:, 1:]).rename(columns=hex)
    ).fit()
    assert f"{named.params_standardized.abs().idxmax()} " in flat(named.summary())
    assert "Showing 20 of 100 slopes" in flat(named.summary())
    assert "max_rows=None" in short and "max_rows" not in full
    assert "LOO replaces GCV" in short


def test_names_stay_whole_in_text(awkward):
    assert max(map(len, str(awkward).splitlines())) <= 80
    assert NAMES[-1] in str(awkward).replace("\n", "")


def test_names_stay_text_in_html(awkward):
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.handle_data = text.append
    parser.feed(awkward._repr_html_() + awkward.tables[2].as_html())
    assert tags == {"table", "caption", "tr", "th", "td", "p", "span"}
    assert all(name in "".join(text) for name in NAMES[:4])


def test_names_stay_text_in_latex(awkward):
    latex = awkward.as_latex()
    assert r"a\_b\textasciicircum{}2\%" in latex and r"{[}0{]} \& \$5 \$6" in latex
    assert not re.search(r"(?<!\\)[_%^<>#]", latex)


def test_names_stay_text_in_csv(awkward):
    cells = [cell for row in csv.reader(io.StringIO(awkward.as_csv())) for cell in row]
    assert "'=1+1" in cells and 'line\\nbreak, "q"' in cells
    signed = [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert signed and all(float(cell) < 0 for cell in signed)


def test_summary_col_takes_our_results_beside_ols():
    frame = as_frame(*simulate())
    ours = WOCR.from_formula("y ~ .", frame).fit()
    ols = sm.OLS.from_formula("y ~ x1 + x2", frame).fit()
    text = str(summary_col([ols, ours], stars=True))
    assert f"{ours.params['x5']:.4f}" in text and f"({ols.bse['x1']:.4f})" in text


@pytest.mark.parametrize("seed", range(3))
def test_numbers_keep_four_digits_in_ten_columns(seed):
    rng = np.random.default_rng(seed)
    for value in [*rng.normal(size=200) * 10.0 ** rng.integers(-20, 20, 200), 9.9996, -0.00099996]:
        assert len(significant(value)) <= 10
        assert float(significant(value)) == pytest.approx(value, rel=5.1e-4)


def test_progress_is_shown_only_at_a_terminal(monkeypatch, capsys):
    WOCR(*simulate()).fit("cv").bootstrap(20)
    assert capsys.readouterr() == ("", "")
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(_progress, "_DELAY", 0)
    assert list(_progress.tracker("bootstrap")([1, 2, 3])) == [1, 2, 3]
    WOCR(*simulate(), "PLS.k").fit().summary()
    assert "bootstrap" in terminal.getvalue() and "summary" in terminal.getvalue()


@pytest.mark.parametrize("work", [lambda x: x.summary(), lambda x: x.tuning_bse, lambda x: x.bse])
def test_one_clock_runs_during_a_long_step(work, monkeypatch):
    results = GLMWOCR(*simulate()).fit()
    shown, terminal, information = threading.Event(), io.StringIO(), Likelihood.normal_equations
    terminal.isatty, terminal.flush, threads = lambda: True, shown.set, []

    def slow(*args):
        threads.append(threading.active_count())
        assert shown.wait(30)
        return information(*args)

    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr("tqdm.tqdm.monitor_interval", 0)  # it would start a thread of its own
    monkeypatch.setattr(_progress, "_SILENCE", 0.01)
    monkeypatch.setattr(Likelihood, "normal_equations", slow)
    before = threading.active_count()
    work(results)
    assert "[00:0" in terminal.getvalue()
    assert set(threads) == {before + 1} and threading.active_count() == before


def test_grave_notes_lead_and_the_rest_are_kept():
    frame = as_frame(*simulate(25, 40)).assign(
        a="k", b="k", c=1.0, x1=lambda f: f.x1.where(f.index > 5)
    )
    results = WOCR.from_formula("y ~ .", frame, "PCR.d.c").fit()
    shown = re.findall(r"^\[\d\] (.*)", results.summary().extra_txt, re.M)
    assert len(results.notes) > len(shown) == 4 and shown == results.notes[:4]
    assert "Dropped 6 rows with missing values. Missing values cost" in " ".join(shown[:3])
    assert any(note.startswith("Each of 'a'") for note in results.notes)
    assert "See results.notes" in flat(results.summary())


@pytest.mark.parametrize("variant", ["RR.d.lambda", "PCR.gamma.c"])
@pytest.mark.parametrize("shape", [(200, 30), (30, 50)])
def test_exports_have_no_python(variant, shape):
    summary = WOCR(*simulate(*shape), variant).fit().summary()
    assert "max_rows=None" in str(summary) and "max_rows=None" in summary._repr_html_()
    for text in (re.sub("<.*?>", "", summary.as_html()), summary.as_latex(), summary.as_csv()):
        assert "Showing 20 of" in text and not re.search(r"\w=|\w\(\)|results\.", text)


def test_the_heading_names_the_clusters_and_lags_and_one_scale_of_criteria():
    frame = as_frame(*simulate()).assign(firm=np.arange(120) // 3)
    model = WOCR.from_formula("y ~ . - firm", frame, "PCR.d.c")
    assert "Clusters: 40, by firm" in flat(
        model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}).summary()
    )
    results = model.fit("aicc", cov_type="HAC", cov_kwds={"maxlags": 3})
    text = flat(results.summary())
    assert "Lags: 3, bartlett kernel" in text and f"AICc: {results.aicc:.2f}" in text
    assert "not tuned" not in text and "Components (kept/rank)" in text


def test_one_factor_does_not_fill_the_table():
    frame = as_frame(*simulate(300, 20)).assign(g=np.arange(300) % 9)
    frame["y"] += 40 * np.sin(frame["g"])
    assert str(WOCR.from_formula("y ~ . - g + C(g)", frame).fit().summary()).count("C(g)[") == 3


def test_signal_in_the_small_components_is_evidence():
    rng = np.random.default_rng(0)
    y = rng.normal(size=40)
    X = 30 * rng.normal(size=(40, 3)) @ rng.normal(size=(3, 80)) + 0.1 * rng.normal(size=(40, 80))
    results = WOCR(y + 0.2 * rng.normal(size=40), X + np.outer(y, rng.normal(size=80))).fit()
    assert results.f_pvalue > 0.05 and "no evidence" not in flat(results.summary())
    assert any("likelihood ratio" in note for note in results.notes)
