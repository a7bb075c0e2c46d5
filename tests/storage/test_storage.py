"""Saving, loading, pickling and `remove_data`."""

import copy
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.reference.make_fits import figures, reported
from tests.support import ALL, REFERENCE, TRIALS, as_frame, simulate
from wocrstats import GLMWOCR, WOCR, Curve, KernelWOCR, Parameter, Variant, WOCRResults
from wocrstats._storage import records, state
from wocrstats.exceptions import DataWarning, NotAvailableError, SavedResultsError

FRAME = as_frame(*simulate(90, 4)).assign(g=np.tile(list("abc"), 30), size=np.linspace(1, 9, 90))
FORMULA = "y ~ bs(x1, df=4) + center(x2) + np.log(size) + x3 + g"
COUNTS = FRAME.assign(y=np.abs(FRAME["y"]).round())
WIDE = as_frame(*simulate(20, 40))

FITS = {
    **{name: lambda name=name: WOCR.from_formula(FORMULA, FRAME, name).fit() for name in ALL},
    "cluster": lambda: WOCR.from_formula(FORMULA, FRAME, weights="size", unpenalized=["g"]).fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(90) // 2}
    ),
    "cv": lambda: WOCR.from_formula(FORMULA, FRAME).fit(
        "cv", bounds={"lambda": (np.float64(0.1), 99)}
    ),
    "rotated": lambda: WOCR.from_formula(FORMULA, FRAME, ALL[1], rotation="varimax").fit(),
    "screened": lambda: WOCR.from_formula(FORMULA, FRAME, screen=3).fit(),
    "glm": lambda: GLMWOCR.from_formula(
        FORMULA, COUNTS, family=sm.families.NegativeBinomial(alpha=0.2), exposure="size"
    ).fit(),
    "glm_pcr": lambda: GLMWOCR.from_formula(
        FORMULA, COUNTS, "PCR.d.c", sm.families.Tweedie(var_power=1.5)
    ).fit(),
    "kernel": lambda: KernelWOCR.from_formula(FORMULA, FRAME).fit(),
}


def assert_same(loaded, results, new=FRAME):
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.predict(new), results.predict(new), rtol=1e-10)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_every_kind_of_fit_survives(name, tmp_path):
    results, path = FITS[name](), tmp_path / "fit.pickle"
    results.save(path)
    loaded = type(results).load(path)
    for twin in (loaded, pickle.loads(pickle.dumps(loaded)), copy.deepcopy(results)):
        assert_same(twin, results)
        assert twin.fittedvalues.equals(results.fittedvalues) or np.allclose(
            twin.fittedvalues, results.fittedvalues
        )
    assert_allclose(loaded.model.fit().predict(FRAME), results.model.fit().predict(FRAME), 1e-5)
    # Only the two public classes are named, so that no private one is part of the format.
    texts = [arg for _, arg, _ in pickletools.genops(path.read_bytes()) if isinstance(arg, str)]
    assert (
        sum(
            op.name in ("STACK_GLOBAL", "GLOBAL")
            for op, _, _ in pickletools.genops(path.read_bytes())
        )
        == 2
    )
    assert type(results).__name__ in texts
    if name != "kernel":
        results.save(path, remove_data=True)
        assert_same(type(results).load(path), results)
        assert len(results.fittedvalues) == 90


@pytest.mark.parametrize("frame", [FRAME, WIDE])
def test_no_training_row_is_left_in_the_file(frame):
    results = WOCR.from_formula(FORMULA if frame is FRAME else "y ~ .", frame).fit()
    whole, model = pickle.dumps(results), results.model
    summary, intervals = str(results.summary()), results.get_prediction(frame).summary_frame()
    results.remove_data()
    bare = pickle.dumps(results)
    for column in ("y", "x3"):
        assert all(value.tobytes() in whole for value in frame[column].to_numpy())
        assert not any(value.tobytes() in bare for value in frame[column].to_numpy())
    loaded = pickle.loads(bare)
    assert str(loaded.summary()) == summary
    assert_allclose(loaded.get_prediction(frame).summary_frame(), intervals, rtol=1e-7)
    assert_allclose(loaded.tuning_conf_int(0.2), model.fit().tuning_conf_int(0.2))
    with pytest.raises(NotAvailableError, match="remove_data"):
        _ = loaded.resid


@pytest.mark.slow
def test_a_new_process_needs_no_imports_of_its_own(tmp_path):
    results = FITS["RR.d.lambda"]()
    results.save(tmp_path / "a", remove_data=True)
    joblib.dump(results, tmp_path / "b")
    FRAME.to_pickle(tmp_path / "rows")
    code = (
        "import pickle, joblib\n"
        "rows = pickle.load(open('rows', 'rb'))\n"
        "for r in pickle.load(open('a', 'rb')), joblib.load('b'):\n"
        "    print(r.summary(), r.predict(rows).round(8).tolist())"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert printed.stdout == f"{results.summary()} {results.predict(FRAME).round(8).tolist()}\n" * 2


def shrink(z, penalty):
    return z / (z + penalty)


def test_a_curve_of_ones_own_is_saved_if_it_can_be_imported():
    search = [Parameter("s", (0.01, 1e4), log=True)]
    named, anonymous = (
        WOCR.from_formula(FORMULA, FRAME, Variant("v", "d^2", Curve(f, search))).fit()
        for f in (shrink, lambda z, s: z / (z + s))
    )
    assert pickle.loads(pickle.dumps(named)).bootstrap(20).edf.equals(named.bootstrap(20).edf)
    loaded = pickle.loads(pickle.dumps(anonymous))
    assert_same(loaded, anonymous)
    with pytest.raises(NotAvailableError, match="top level of a module"):
        loaded.bootstrap(20)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    results, path = FITS["RR.d.lambda"](), tmp_path / "fit"
    path.write_bytes(b"precious")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space left"):
        results.save(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"precious", ["fit"])


def test_files_that_cannot_be_read(monkeypatch):
    results = FITS["RR.d.lambda"]()
    contents = pickle.dumps(results)
    for damaged in (contents[: len(contents) // 2], b"", b"a,b\n1,2\n", pickle.dumps([1])):
        with pytest.raises(SavedResultsError, match=r"truncated|holds a list"):
            WOCRResults.load(io.BytesIO(damaged))
    with monkeypatch.context() as patch:
        patch.setattr(records, "FORMAT_VERSION", 99)
        newer = pickle.dumps(results)
    with pytest.raises(SavedResultsError, match="newer format 99"):
        WOCRResults.load(io.BytesIO(newer))


@pytest.mark.parametrize(
    "path", sorted((REFERENCE / "results_v1").glob("*.pickle")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_files_of_format_1_still_open_whole(path):
    expected = json.loads((path.parent / "expected.json").read_text())
    loaded = WOCRResults.load(path)
    rows = pd.DataFrame(expected["rows"])
    expected = expected[path.stem]
    assert_allclose(loaded.predict(rows), expected.pop("predict"), rtol=1e-9)
    for name, values in expected.items():
        found = getattr(loaded, name)
        if name == "bse" and loaded.inference:  # in format 1 it was the error under "mse"
            found = np.diag(loaded.cov_params("mse")) ** 0.5
        assert_allclose(found() if callable(found) else found, values, rtol=1e-9, err_msg=name)
    assert loaded.model.variant in str(loaded.summary())


@pytest.mark.parametrize(
    "path", sorted((REFERENCE / "results_v2").glob("*.pickle")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_files_of_format_2_still_open_whole(path):
    expected = json.loads((path.parent / "expected.json").read_text())
    loaded, rows = WOCRResults.load(path), pd.DataFrame(expected["rows"])
    expected, rows["day"] = expected[path.stem], pd.to_datetime(rows["day"])
    assert_allclose(loaded.predict(rows), expected.pop("predict"), rtol=1e-9)
    assert_allclose(loaded.predict(rows.assign(g="z"), unseen="average"), expected.pop("unseen"))
    for name, values in expected.items():
        found = getattr(loaded, name)  # the tests are worked out again, with a search for REML
        assert_allclose(found() if callable(found) else found, values, rtol=1e-6, err_msg=name)
    assert loaded.model.variant in str(loaded.summary())


@pytest.mark.parametrize(
    "path", sorted((REFERENCE / "results_v3").glob("*.pickle")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_files_of_format_3_still_open_whole(path):
    expected = json.loads((path.parent / "expected.json").read_text())
    loaded, rows = WOCRResults.load(path), pd.DataFrame(expected["rows"])
    for name, values in expected[path.stem].items():
        found, takes_rows = getattr(loaded, name), name in ("predict", "tuning_sensitivity")
        found = found(*[rows] * takes_rows) if callable(found) else found
        assert_allclose(found, values, rtol=1e-6, err_msg=name)
    assert loaded.model.variant in str(loaded.summary())


@pytest.mark.parametrize(
    "path",
    sorted(REFERENCE.glob("results_v*/tuning/*.pickle")),
    ids=lambda x: "/".join(x.parts[-3::2]),
)
@pytest.mark.slow
def test_a_saved_tuning_keeps_the_errors_and_intervals_of_its_release(path):
    loaded, expected = (
        WOCRResults.load(path),
        json.loads((path.parent / "expected.json").read_text()),
    )
    assert_allclose(figures(loaded), expected[path.stem], rtol=1e-5, atol=1e-12)
    first = loaded[0] if hasattr(loaded, "items") else loaded
    assert first.random_x == ("results_v3" not in path.parts) and str(loaded.summary())


@pytest.mark.parametrize(
    "path", sorted(REFERENCE.glob("results_v*/models/*.pickle")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_saved_survival_and_mixed_models_still_open_whole(path):
    loaded = WOCRResults.load(path)
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    found, expected = np.array(reported(loaded)), np.array(expected)
    # A share's interval is not saved. It is solved again, to a thousandth of a standard error.
    ends = loaded.variance_components().iloc[:, 3:] if "re(" in loaded.model.formula else []
    is_end = np.isin(found, ends)
    assert_allclose(found[~is_end], expected[~is_end], rtol=1e-5, atol=1e-12)
    assert_allclose(found[is_end], expected[is_end], atol=1e-4)
    assert loaded.model.variant in str(loaded.summary()) and "We fitted" in loaded.methods()


def test_a_damaged_memo_index_does_not_exhaust_the_memory():
    contents = pickle.EMPTY_LIST + pickle.LONG_BINPUT + (2**27).to_bytes(4, "little") + pickle.STOP
    tracemalloc.start()
    with pytest.raises(SavedResultsError, match="holds a list"):
        WOCRResults.load(io.BytesIO(contents))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.slow
def test_a_flipped_bit_is_noticed_or_harmless():
    results = WOCR.from_formula("y ~ x1 + g", TRIALS[:12]).fit()
    contents, noticed = pickle.dumps(results, protocol=4), 0
    expected = [results.params, results.resid, results.tuning_conf_int()]
    for bit in np.random.default_rng(0).integers(8 * len(contents), size=400):
        damaged = bytearray(contents)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            loaded = WOCRResults.load(io.BytesIO(damaged))
        except SavedResultsError:
            noticed += 1
            continue
        found = [loaded.params, loaded.resid, loaded.tuning_conf_int()]
        assert all(a.equals(b) for a, b in zip(found, expected, strict=True))
    assert noticed > 380


def test_a_later_fit_leaves_an_earlier_result_whole():
    y, X = simulate(60, 12, noise=6)
    model = WOCR(y, X, screen="cv")
    first, second = model.fit(), model.fit(fixed={"lambda": 3000})
    assert np.count_nonzero(first.params) != np.count_nonzero(second.params)
    first.save(file := io.BytesIO(), remove_data=True)
    assert_allclose(WOCRResults.load(io.BytesIO(file.getvalue())).predict(X), first.predict(X))


def test_a_local_family_or_kernel_fails_only_where_it_is_needed():
    class Counts(sm.families.Poisson):
        pass

    results = GLMWOCR.from_formula("n ~ x1", TRIALS, family=Counts()).fit()
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(results))))
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.predict(TRIALS), results.predict(TRIALS))
    with pytest.raises(NotAvailableError, match="Counts.*top level of a module"):
        _ = loaded.resid_deviance
    y, X = simulate(30, 2)
    curved = KernelWOCR(y, X, kernel=lambda A, B, c: (A @ B.T + c) ** 2, kernel_params={"c": 1})
    with pytest.raises(NotAvailableError, match="top level of a module"):
        pickle.loads(pickle.dumps(curved.fit())).predict(X)


@pytest.mark.parametrize("name", ["NegativeBinomial", "nbinom"])
def test_a_link_keeps_its_arguments(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels deprecates the name
        family = sm.families.NegativeBinomial(
            getattr(sm.families.links, name)(alpha=0.3), alpha=0.2
        )
    results = GLMWOCR.from_formula("n ~ x1", TRIALS, family=family).fit()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(TRIALS), results.predict(TRIALS))
    earlier = state.family_to_state(family) | {"link": "nbinom", "link_arguments": {}}
    with pytest.warns(DataWarning, match="lacks its link's alpha"):
        assert state.family_from_state(earlier).link.alpha == 0.2


@pytest.mark.slow
def test_threads_that_read_one_fit_get_one_text():
    model = GLMWOCR.from_formula("I(y > 3) ~ x1 + x2", TRIALS, family=sm.families.Binomial())
    expected, results = str(model.fit("cv", cv_folds=3).summary()), model.fit("cv", cv_folds=3)
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(lambda _: str(results.summary()), range(4))) == {expected}
    finally:
        sys.setswitchinterval(before)


def test_pickles_of_a_fits_tables_and_predictions_find_their_classes():
    """These are the names in such pickles, from the release that wrote format 3."""
    for name in json.loads((REFERENCE / "pickled_names.json").read_text()):
        found = pickle.loads(f"c{name}\n.".replace(":", "\n").encode())
        assert found.__name__ == name.split(":")[1]
