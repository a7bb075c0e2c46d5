"""The saved form of an encoder and of an index."""

import copy
import datetime as dt
import pickle
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import wocrstats
from wocrstats._data import Encoder, from_formula, index_from_state, index_to_state
from wocrstats.exceptions import NotAvailableError, SavedResultsError

FORMULA = (
    "np.log(y) ~ bs(x, df=df) + cr(z, df=3, constraints='center') + center(k) + standardize(z)"
    " + C(g, Treatment('b')):np.log(x) + expit(z) + h"
)
NAMESPACE = {"np": np, "df": 5, "expit": expit}


def assert_plain(value):
    if type(value) is dict:
        assert_plain(list(value.items()))
    elif type(value) in (list, tuple):
        for item in value:
            assert_plain(item)
    elif type(value) is np.ndarray:
        assert value.dtype.kind in "biuf"
    else:
        assert type(value) in (str, int, float, bool, type(None))


@pytest.mark.slow
def test_a_new_process_gives_the_same_matrix(data, tmp_path):
    design = from_formula(FORMULA, data, namespace=NAMESPACE)
    assert_plain(design.encoder.to_state())
    path = tmp_path / "saved"
    path.write_bytes(pickle.dumps((design.encoder, data, design.X)))
    script = (
        "import pickle, sys; encoder, data, X = pickle.load(open(sys.argv[1], 'rb'));"
        "assert 'patsy' not in sys.modules; assert (encoder.transform(data)[0] == X).all()"
    )
    root = Path(wocrstats.__file__).parents[1]
    subprocess.run([sys.executable, "-c", script, path], check=True, cwd=root)


def test_the_state_does_not_grow_with_the_rows(data):
    tables = data, pd.concat([data] * 20)
    encoders = [from_formula(FORMULA, table, namespace=NAMESPACE).encoder for table in tables]
    for few, many in zip(*(encoder.layout.factors for encoder in encoders), strict=True):
        assert many.counts == (few.counts and [20 * count for count in few.counts])
        many.counts = few.counts  # a larger number takes another byte
    assert len(pickle.dumps(encoders[0])) == len(pickle.dumps(encoders[1]))


def test_the_first_format_stays_readable():
    expression = {
        "name": "center(np.log(x))",
        "code": "_t0(np.log(_c0))",
        "columns": ["x"],
        "transforms": [
            {
                "kind": "center",
                "name": "center",
                "constants": {"mean": np.array([0.25]), "scale": np.array([1.0])},
            }
        ],
        "bindings": {"np": {"kind": "module", "module": "numpy"}},
        "sees_missing": False,
        "as_float": False,
    }
    state = {
        "version": 1,
        "formula": "y ~ g + z + center(np.log(x))",
        "has_intercept": True,
        "response": {"name": "y", "levels": None, "width": 1, "column": "y"},
        "factors": [
            {"name": "g", "levels": ["a", "b"], "width": 1, "column": "g"},
            {"name": "center(np.log(x))", "levels": None, "width": 1, "expression": expression},
        ],
        "blocks": [
            {"term": "g", "start": 0, "width": 1, "parts": [(0, 0)]},
            {"term": "center(np.log(x))", "start": 2, "width": 1, "parts": [(1, None)]},
        ],
        "names": ["g[T.b]", "z", "center(np.log(x))"],
        "direct": ["z"],
        "inputs": {"labels": ["g", "z", "x"], "named": True, "ordered": True, "ones_at": None},
    }
    X, _ = Encoder.from_state(state).transform({"g": "b", "z": 4, "x": np.e})
    assert_allclose(X, [[1, 4, 0.75]])
    with pytest.raises(SavedResultsError, match="Upgrade"):
        Encoder.from_state(state | {"version": 2})
    with pytest.raises(SavedResultsError, match="damaged"):
        Encoder.from_state({"version": 1})


class Shift:
    def memorize_chunk(self, x):
        self.low = x.min()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.low


def local_transform():
    class Local(Shift):
        pass

    return patsy.stateful_transform(Local)


@pytest.mark.parametrize("function", [lambda v: v + 1, local_transform()])
def test_a_function_that_cannot_be_saved_fails_late(function, data):
    design = from_formula("y ~ mine(x)", data, namespace={"mine": function})
    assert_array_equal(copy.deepcopy(design.encoder).transform(data[:2])[0], design.X[:2])
    restored = Encoder.from_state(design.encoder.to_state())
    assert restored.names == ["mine(x)"]
    with pytest.raises(NotAvailableError, match="'mine'.*top level of a module"):
        restored.transform(data)


class Closure(Shift):
    def memorize_finish(self):
        self.unsaved = lambda: None


def test_the_callers_transform_is_saved_with_what_it_learned(data):
    namespace = {"mine": patsy.stateful_transform(Shift), "odd": patsy.stateful_transform(Closure)}
    encoder = from_formula("y ~ mine(x)", data, namespace=namespace).encoder
    assert_plain(encoder.to_state())
    for _ in range(2):
        encoder = pickle.loads(pickle.dumps(encoder))
    assert_allclose(encoder.transform(data[:2])[0][:, 0], data.x[:2] - data.x.min())
    encoder = from_formula("y ~ odd(x)", data, namespace=namespace).encoder
    with pytest.raises(NotAvailableError, match="what 'odd' learned.*ordinary attributes"):
        pickle.loads(pickle.dumps(encoder)).transform(data)


def test_functions_travel_to_workers_but_not_into_files(data):
    cloudpickle = pytest.importorskip("cloudpickle")
    namespace = {"square": lambda v: v**2, "mine": local_transform()}
    encoder = from_formula("y ~ square(z) + mine(x)", data, namespace=namespace).encoder
    for _ in range(2):
        encoder = pickle.loads(cloudpickle.dumps(encoder))
    assert_allclose(encoder.transform(data[:2])[0], np.c_[data.z**2, data.x - data.x.min()][:2])
    assert_plain(encoder.to_state())


def test_the_first_format_counts_dates_in_ticks():
    frame = pd.DataFrame({"y": [1.0, 2, 4], "t": pd.date_range("2020", periods=3, unit="s")})
    state = from_formula("y ~ center(t)", frame, namespace={}).encoder.to_state()
    expression = state["factors"][0]["expression"]
    del expression["dtypes"], expression["transforms"][0]["days"]
    expression["transforms"][0]["constants"]["mean"] = np.array([frame.t[1].timestamp()])
    assert Encoder.from_state(state).transform(frame)[0][:, 0].tolist() == [-86400, 0, 86400]


def test_a_function_that_is_gone_fails_late(data, monkeypatch):
    state = from_formula("y ~ f(x)", data, namespace={"f": np.cbrt}).encoder.to_state()
    monkeypatch.delattr(np, "cbrt")
    restored = Encoder.from_state(state)
    with pytest.raises(NotAvailableError, match="'f'.*numpy.cbrt"):
        restored.transform(data)


def test_unusual_column_labels(data):
    labels = [0, (1, "a"), pd.Timestamp("2020"), 1.5]
    frame = pd.DataFrame({"y": data.y} | dict.fromkeys(labels, data.x))
    restored = Encoder.from_state(from_formula("y ~ .", frame, namespace={}).encoder.to_state())
    assert restored.names == labels
    assert_array_equal(restored.transform(frame)[0], frame.iloc[:, 1:])


def test_constants_are_taken_by_value(data):
    score = {"a": 1, "b": 5, "c": 2}
    design = from_formula("y ~ g.map(score)", data, namespace={"score": score})
    score.clear()
    for encoder in (design.encoder, pickle.loads(pickle.dumps(design.encoder))):
        assert encoder.transform({"g": "b"})[0].tolist() == [[5]]


@pytest.mark.parametrize(
    "levels",
    [
        pd.date_range("2020", periods=3, tz="Europe/Paris"),
        pd.interval_range(0, 3),
        pd.period_range("2020", periods=3, freq="M"),
        [(1, "a"), (1, "b"), (2, "a")],
        [dt.date(2020, 1, day) for day in (1, 2, 3)],
        [Path("a"), Path("b"), Path("c")],
    ],
)
def test_unusual_levels(levels, data):
    frame = pd.DataFrame({"y": data.y, "t": list(levels) * 20})
    design = from_formula("y ~ C(t)", frame, namespace={})
    state = design.encoder.to_state()
    assert_plain(state)
    assert Encoder.from_state(state).transform(frame[:3])[0].tolist() == [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 9, 3, name="row"),
        pd.Index([3, 1], dtype="int32", name=("a", 1)),
        pd.Index(["a", None]),
        pd.Index([1, None], dtype="Int64"),
        pd.Index(["a", None], dtype="string"),
        pd.Index([1, "a", (2, 3), Decimal("1.5"), b"x", dt.time(3), pd.Timestamp("2020")]),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris", name="when"),
        pd.DatetimeIndex(["2020-01-01 00:00+05:30", None]).as_unit("s"),
        pd.date_range("2020", periods=2, tz="UTC"),
        pd.timedelta_range("1D", periods=2),
        pd.period_range("2020", periods=2, freq="Q"),
        pd.interval_range(0.0, 2.0, closed="left"),
        pd.CategoricalIndex(["b", "a"], categories=["b", "c", "a"], ordered=True),
        pd.MultiIndex.from_product([["a", None], pd.date_range("2020", periods=2)], names=["g", 0]),
    ],
)
def test_indexes_come_back_the_same(index):
    state = index_to_state(index)
    assert_plain(state)
    restored = index_from_state(state)
    pd.testing.assert_index_equal(restored, index, exact=True)
    assert getattr(restored, "freq", None) == getattr(index, "freq", None)
