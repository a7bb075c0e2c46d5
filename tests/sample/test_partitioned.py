"""Fits to Dask data equal those in memory, on a cluster of processes and on threads."""

import copy
import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from wocrstats import WOCR, _data, compare
from wocrstats._tuning.variants import VARIANTS
from wocrstats.exceptions import DataError, DataWarning, NotAvailableError

pytestmark = pytest.mark.slow

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

N = 240
EDGES = (0, 0, 50, 51, 51, 130, 132, 200, N, N)  # empty partitions first, last and between
FORMULA = "y ~ a + b + np.log(c) + g + a:g"


def make_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 2)), columns=["a", "b"], index=np.arange(N) + 1000)
    frame["b"] += frame["a"] + 1e4
    frame["c"], frame["w"] = rng.uniform(1, 3, (2, N))
    frame["g"] = rng.choice(["m", "z", "k"], N)
    frame.loc[1220:, "g"] = "early"  # the reference level is in the last rows only
    frame["firm"] = rng.integers(0, 25, N)
    frame["y"] = frame["a"] - frame["b"] + (frame["g"] == "z") + rng.normal(size=N) * frame["c"]
    return frame


FRAME = make_frame()
X, Y = FRAME[["a", "b", "c"]].to_numpy(), FRAME["y"].to_numpy()


def split(frame, edges=EDGES, visit=lambda part: part):
    parts = [frame.iloc[i:j] for i, j in zip(edges[:-1], edges[1:], strict=True)]
    return dd.from_delayed([dask.delayed(visit)(part) for part in parts], meta=frame.iloc[:0])


def assert_same(found, expected):
    assert list(found.params.index) == list(expected.params.index)
    assert found.nobs == expected.nobs
    for name in ("params", "bse", "tuning_params", "edf", "ssr", "llf"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8, err_msg=name)


def both(formula, frame=FRAME, data=None, **options):
    data = split(frame) if data is None else data
    options.setdefault("eval_env", {"pd": pd})
    return [WOCR.from_formula(formula, table, **options) for table in (data, frame)]


@pytest.fixture(autouse=True)
def threads():
    with dask.config.set(scheduler="threads"):
        yield


@pytest.fixture(scope="module")
def local_client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(threads, local_client):
    with local_client.as_current():
        yield local_client


@pytest.mark.parametrize(
    "cov_type, keywords", [("HC3", None), ("cluster", {"groups": "firm"}), ("HAC", {"maxlags": 7})]
)
def test_a_cluster_gives_the_results_in_memory(client, cov_type, keywords):
    models = both(FORMULA, weights="w")
    assert_same(*(model.fit(cov_type=cov_type, cov_kwds=keywords) for model in models))


def test_local_functions_reach_the_workers(client):
    power = 3
    models = both("y ~ bend(a) + C(g, Sum)", eval_env={"bend": lambda x: x**power})
    found, expected = (model.fit() for model in models)
    assert_same(found, expected)
    for lazy in (found.predict(), expected.predict(split(FRAME))):
        assert_allclose(lazy.compute(), expected.fittedvalues, rtol=1e-10)


def test_a_worker_killed_part_way_changes_nothing(client, tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def die_once(part):
        # The worker ends itself, and only once it holds results that are then lost.
        if os.getpid() != parent and distributed.get_worker().state.executed_count > done + 4:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return part
            os._exit(1)
        return part

    done = min(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    before = set(client.run(os.getpid).values())
    data = split(FRAME, range(0, N + 1, 10), die_once)
    models = both("y ~ a + b + c", data=data)
    assert marker.exists()
    assert_same(*(model.fit(cov_type="HAC", cov_kwds={"maxlags": 3}) for model in models))
    client.wait_for_workers(2, timeout=30)  # closing during the restart can hang
    assert len(before & set(client.run(os.getpid).values())) == 1


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant(variant):
    found, expected = (model.fit() for model in both("y ~ a + b + c + w", variant=variant))
    assert_allclose(found.params, expected.params, rtol=1e-8)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ .", {"weights": "w", "unpenalized": ["g"]}),
        ("y ~ g * c - 1", {"penalty_factor": {"c": 3.0}}),
        ("np.abs(y) ~ C(firm) + I(a > 0) + pd.cut(c, [0, 2, 9])", {"standardize": False}),
        ("y ~ . - g", {"variant": "RR.gamma.lambda", "rotation": "varimax"}),
    ],
)
def test_formulas_and_options(formula, options):
    assert_same(*(model.fit("gcv") for model in both(formula, **options)))


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "fab"},
        {"inference": "mixed"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    ],
)
def test_the_tests_of_coefficients(options):
    models = both("y ~ a + b + g", weights="w", unpenalized=["a"])
    found, expected = (model.fit(**options) for model in models)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-6)
    assert_allclose(found.f_pvalue, expected.f_pvalue, rtol=1e-6)
    assert np.isfinite(found.bse["a"]) and np.isnan(found.bse.iloc[-1]) == ("cov_type" in options)


def test_category_dtypes():
    chosen = FRAME.astype({"g": pd.CategoricalDtype(["z", "unused", "early", "m", "k"])})
    for data in (split(chosen), split(chosen).assign(g=lambda d: d["g"].cat.as_unknown())):
        found, expected = both("y ~ a + g", chosen, data)
        assert found.exog_names == ["Intercept", "a", "g[T.early]", "g[T.m]", "g[T.k]"]
        assert_same(found.fit(), expected.fit())
    inferred = split(FRAME).astype({"g": "category"})
    assert_same(*(m.fit() for m in both("y ~ a + g", FRAME.astype({"g": "category"}), inferred)))


def test_missing_values_are_dropped_and_counted():
    frame = FRAME.astype({"firm": "Int64"})
    frame.loc[1050, "g"], frame.loc[[1130, 1131, 1003], "a"] = None, np.nan  # whole partitions
    frame.loc[1007, "firm"], frame.loc[1009, "w"], frame.loc[1100, "c"] = pd.NA, 0.0, -1.0
    frame.loc[1003, "g"] = "only in a dropped row"
    with pytest.warns(DataWarning, match="undefined .* first in row 1100") as caught:
        found, expected = (model.fit() for model in both(FORMULA + " + firm", frame, weights="w"))
    assert len(caught) == 2 and found.nobs == N - 7
    assert_same(found, expected)
    assert str(found.summary()).split("coef")[1:] == str(expected.summary()).split("coef")[1:]
    pd.testing.assert_series_equal(found.resid.compute(), expected.resid)
    with pytest.raises(DataError, match="missing values .* 'a', first in row 1003"):
        WOCR.from_formula("y ~ a", split(frame), missing="raise")


def unknown(values, edges):
    return split(pd.DataFrame(values), edges).to_dask_array()


@pytest.mark.parametrize(
    "y, exog",
    [
        (da.from_array(Y, 50), da.from_array(X, (50, 2))),
        (da.from_array(Y, 7), da.from_array(X, ((0, 100, 0, 140), 3))),
        (Y, unknown(X, EDGES)),
        (unknown(Y, (0, 9, 9, N)), unknown(X, (0, 100, 200, N))),
        (FRAME["y"], split(FRAME[["a", "b", "c"]])),
        (split(FRAME, (0, 77, N))["y"], split(FRAME[["a", "b", "c"]])),
    ],
)
def test_rows_are_matched_across_any_chunks(y, exog):
    w, firm = FRAME["w"].to_numpy(), FRAME["firm"].astype(str)
    lazy_firm = split(firm.to_frame(), (0, 30, N))["firm"]
    model = WOCR(y, exog, weights=da.from_array(w, 111))
    found = model.fit(cov_type="cluster", cov_kwds={"groups": lazy_firm})
    expected = WOCR(Y, X, weights=w).fit(cov_type="cluster", cov_kwds={"groups": firm})
    assert_allclose(found.params, expected.params, rtol=1e-8)
    assert_allclose(found.bse, expected.bse, rtol=1e-8)
    assert_allclose(found.fittedvalues.compute(), expected.fittedvalues, rtol=1e-10)


def test_parquet_files_of_which_few_columns_are_read(tmp_path):
    dd.from_pandas(FRAME, npartitions=8).to_parquet(tmp_path)
    data = dd.read_parquet(tmp_path, calculate_divisions=True)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    found, expected = (model.fit(**options) for model in both("y ~ a + np.log(c)", data=data))
    assert_same(found, expected)
    assert_allclose((data["y"] - copy.deepcopy(found).predict()).compute(), expected.resid)
    others = [WOCR(d["y"], d.drop(columns="y")).fit() for d in (data, FRAME)]
    assert_same(*others)


def test_rows_that_do_not_match_are_refused():
    with pytest.raises(DataError, match="endog has 239 rows, but the predictors have 240"):
        WOCR(Y[1:], unknown(X, EDGES))
    with pytest.raises(DataError, match="different indexes"):
        WOCR(split(FRAME.iloc[::-1])["y"], split(FRAME[["a", "b"]]))


@pytest.mark.parametrize("seed", range(8))
def test_any_order_and_partitioning_give_the_fit_in_memory(seed):
    rng = np.random.default_rng(seed)
    whole = FRAME.reset_index(drop=True) if seed % 2 else FRAME
    whole = whole.assign(**{c: whole[c].mask(rng.random(N) < 0.03) for c in ("a", "y", "w")})
    frame = whole.sample(frac=1, random_state=rng)

    def cut():
        return split(frame, (0, *np.sort(rng.choice([0, 1, 2, 90, 170, N], 3)), N))

    def given(name):
        values = frame[name].to_numpy()
        forms = [data[name], whole[name], values, cut()[name], da.from_array(values, 77)]
        return forms[rng.integers(5)]

    def fit(y, exog, w, firm):
        model = WOCR(y, exog, weights=w, missing="drop")
        return model.fit(cov_type="cluster", cov_kwds={"groups": firm})

    data = cut()
    found = fit(given("y"), data[["a", "c"]], given("w"), given("firm"))
    expected = fit(whole["y"], whole[["a", "c"]], whole["w"], whole["firm"])
    assert_same(found, expected)
    rows = data.assign(fit=found.fittedvalues, resid=found.resid).compute()
    assert_allclose(rows["fit"], expected.fittedvalues.reindex(frame.index), rtol=1e-8)
    assert_allclose(rows["resid"], expected.resid.reindex(frame.index), atol=1e-8)


@pytest.mark.parametrize("step", ["sort_values", "set_index", "shuffle"])
def test_rows_that_dask_has_reordered(step):
    frame = FRAME[["y", "a", "b", "c", "w", "firm"]].reset_index(drop=True)
    data = getattr(dd.from_pandas(frame, npartitions=3), step)("c")

    def fit(model, groups):
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups})

    expected = fit(WOCR.from_formula("y ~ a + b", frame, weights="w"), "firm")
    assert_same(fit(WOCR.from_formula("y ~ a + b", data, weights="w"), "firm"), expected)
    assert_same(fit(WOCR(data["y"], data[["a", "b"]], weights=data["w"]), data["firm"]), expected)
    rows = data.assign(fit=expected.predict(data)).compute()
    assert_allclose(rows["fit"], expected.predict(rows))
    if step == "set_index":
        with pytest.raises(DataError, match="different indexes"):
            WOCR(frame["y"], data[["a", "b"]])
        with pytest.raises(DataError, match="sorted or shuffled"):
            WOCR.from_formula("y ~ a", data, weights=frame["w"])
    else:
        found = fit(WOCR(frame["y"], data[["a", "b"]], weights=frame["w"]), frame["firm"])
        assert_same(found, expected)
        assert_allclose(found.resid.compute().sort_index(), expected.resid, atol=1e-8)


def test_a_series_beside_a_dask_array_follows_the_labels_of_the_response():
    found = WOCR(FRAME["y"], da.from_array(X, 100), weights=FRAME["w"][::-1]).fit()
    assert_same(found, WOCR(FRAME["y"], X, weights=FRAME["w"]).fit())


@pytest.mark.parametrize("response", ["named", "lazy", "in memory"])
def test_lazy_rows_are_aligned_with_files_that_have_no_index(response, request, tmp_path):
    if response == "in memory":
        request.getfixturevalue("client")
    dd.from_pandas(FRAME, npartitions=4).to_parquet(tmp_path, write_index=False)
    data, expected = dd.read_parquet(tmp_path), WOCR.from_formula("y ~ a + c", FRAME).fit()
    if response == "named":
        found = WOCR.from_formula("y ~ a + c", data).fit()
    else:
        found = WOCR(data["y"] if response == "lazy" else pd.Series(Y), data[["a", "c"]]).fit()
    rows = data.assign(fit=found.fittedvalues, resid=found.resid)
    for table in (rows.compute(), rows[["fit", "resid"]].compute()):
        assert_allclose(table["fit"], expected.fittedvalues, rtol=1e-8)
        assert_allclose(table["resid"], expected.resid, atol=1e-8)
    assert_allclose((data["y"] - found.predict(data)).compute(), expected.resid, atol=1e-8)
    assert_allclose((data["y"] - found.resid).compute(), expected.fittedvalues, rtol=1e-8)


def test_lazy_rows_are_aligned_when_rows_of_files_are_dropped(tmp_path):
    frame = FRAME.assign(a=FRAME["a"].mask(FRAME["a"] > 1.5))
    dd.from_pandas(frame, npartitions=4).to_parquet(tmp_path, write_index=False)
    data = dd.read_parquet(tmp_path)
    found, expected = (model.fit() for model in both("y ~ a + c", frame, data))
    assert_allclose(found.resid.compute(), expected.resid, atol=1e-8)
    for lazy in (data["y"] - found.resid, data.assign(fit=found.fittedvalues)["fit"]):
        assert_allclose(lazy.compute(), expected.predict(frame), rtol=1e-8)


def test_losing_most_rows_is_a_warning():
    frame = FRAME.assign(g=FRAME["g"].mask(FRAME.index < 1150))
    with pytest.warns(DataWarning, match="90 of the 240 .*'g'.*keep_default_na=False"):
        WOCR.from_formula("y ~ a + g", split(frame))


def test_columns_of_ones():
    step = np.arange(N) < 150  # all ones in the first chunk only
    for matrix in (np.column_stack([step, np.ones(N), X]), np.column_stack([step, X])):
        lazy = da.from_array(matrix, (100, 2))
        found, expected = (WOCR(Y, m, fit_intercept=False).fit() for m in (lazy, matrix))
        assert_same(found, expected)
        assert_allclose(found.predict(lazy).compute(), expected.fittedvalues, rtol=1e-10)
    for const in (1.0, step * 1.0):
        assert_same(*(m.fit() for m in both("y ~ const + a + g - 1", FRAME.assign(const=const))))


def test_the_number_of_passes():
    reads = []
    data = split(FRAME, (0, 100, N), lambda part: reads.append(1) or part)
    model = WOCR.from_formula("y ~ a + b", data)
    assert len(reads) == 2
    results = model.fit()  # with under 400 rows a component, their leverage is checked, once
    del reads[2:4]
    results.predict(), results.predict(data), results.resid
    model.fit(random_x=False).tuning_conf_int()
    assert len(reads) == 2
    results.tuning_conf_int(), results.tuning_bse  # the rows' influences
    assert len(reads) == 4
    results.summary(), results.summary()  # how far the fitted values move
    assert len(reads) == 6
    del reads[2:]
    model.fit(cov_type="cluster", cov_kwds={"groups": "g"})  # the sums, and the overall test
    assert len(reads) == 6
    compare(FORMULA, data, ["RR.d.lambda"])  # the levels, the factors, the leverage, the influences
    assert len(reads) == 14


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    ],
)
def test_the_tunings_error_over_new_rows(options):
    found, expected = (model.fit(**options) for model in both(FORMULA, weights="w"))
    assert found.random_x and str(found.summary()) == str(expected.summary())
    assert_allclose(found.tuning_bse, expected.tuning_bse, rtol=1e-6)
    assert_allclose(found.tuning_sensitivity(FRAME), expected.tuning_sensitivity(), 1e-6)


def test_compare():
    tables = [compare(FORMULA, d, ["RR.d.lambda", "PCR.d.c"]) for d in (split(FRAME), FRAME)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-8)


def test_saved_results_predict_lazily():
    found, expected = (model.fit(cov_type="HC1") for model in both(FORMULA))
    loaded = pickle.loads(pickle.dumps(found))
    assert_same(loaded, expected)
    new = FRAME.drop(columns="y").assign(a=FRAME["a"].mask(FRAME["a"] > 1))
    lazy = loaded.predict(split(new))
    assert isinstance(lazy, dd.Series)
    pd.testing.assert_series_equal(lazy.compute(), expected.predict(new))
    with pytest.raises(DataError, match="lack the column 'g'"):
        loaded.predict(split(new.drop(columns="g")))
    with pytest.raises(NotAvailableError, match="in Dask"):
        loaded.predict()


def test_what_needs_the_rows_is_refused_by_name():
    data, lock = split(FRAME, (0, N)), threading.Lock()
    model = WOCR.from_formula("y ~ a + b", data)
    results, wide = model.fit(), da.zeros((N, 5001))
    names = {"held": lambda x: lock and x, "outer": data["c"]}
    refusals = {
        "subset=": lambda: WOCR.from_formula("y ~ a", data, subset=data["a"] > 0),
        "screen=1": lambda: WOCR.from_formula("y ~ a + b", data, screen=1),
        "'loo'": lambda: model.fit("loo"),
        "cross-validation": lambda: compare("y ~ a + b", data, "RR.d.lambda", cv=3),
        "scores": lambda: results.scores,
        "influence": results.get_influence,
        "diagnostic plots": results.plot_diagnostics,
        "values at the training rows": results.get_prediction,
        "new data is a Dask": lambda: results.get_prediction(data),
        "5,001 predictors": lambda: WOCR(Y, wide),
        "cannot be sent": lambda: WOCR.from_formula("y ~ held(a)", data, eval_env=names),
        "'outer' from outside": lambda: WOCR.from_formula("y ~ outer", data, eval_env=names),
        "data is a Dask": lambda: _data.from_formula("y ~ a", data, namespace={}),
        "exog is a Dask": lambda: _data.from_arrays(Y, da.from_array(X)),
        "endog is a Dask": lambda: WOCR(data["y"], X),
        "weights is a Dask": lambda: WOCR(Y, X, weights=da.ones(N)),
    }
    for name, attempt in refusals.items():
        with pytest.raises(NotAvailableError, match=name):
            attempt()


def test_work_in_memory_does_not_import_dask():
    code = (
        "import sys, wocrstats; wocrstats.WOCR([1, 3, 2, 5], [1, 2, 3, 4]).fit().predict([2]);"
        "sys.exit('dask' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
