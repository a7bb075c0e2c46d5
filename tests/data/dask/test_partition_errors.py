"""Bad data and whole-column terms are caught, however the rows are partitioned."""

import numpy as np
import pandas as pd
import pytest

from wocrstats import WOCR
from wocrstats.exceptions import DataError, NotAvailableError, WOCRError

dd = pytest.importorskip("dask.dataframe")

N = 240
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(N, 4)), np.arange(N) + 1000, ["y", "a", "b", "c"]).assign(
    g=RNG.choice(["m", "z", "k"], N), firm=RNG.integers(0, 25, N)
)


def split(frame, edges=(0, 0, 50, 51, 51, 200, N)):
    spans = [slice(i, j) for i, j in zip(edges[:-1], edges[1:], strict=True)]
    return dd.from_map(lambda span: frame.iloc[span], spans, meta=frame.iloc[:0])


@pytest.mark.parametrize(
    "term",
    [
        "center(a)",
        "bs(a, df=4)",
        "I(a - a.mean())",
        "a.rank()",
        "np.cumsum(a)",
        "pd.qcut(a, 2)",
        "I(a > a.median())",
        "gappy.fillna(gappy.median())",
        "I(year / year.max())",
    ],
)
def test_terms_that_need_the_whole_column_are_refused(term):
    year = np.repeat([2000, 2001], N // 2)  # constant within each partition
    frame = FRAME.assign(year=year, gappy=(FRAME["firm"] % 3).mask(FRAME.index == 1033))
    with pytest.raises(NotAvailableError, match="whole column") as caught:
        WOCR.from_formula(f"y ~ b + {term}", split(frame, (0, N // 2, N)))
    assert term in str(caught.value)


@pytest.mark.parametrize(
    "formula, frame",
    [
        ("y ~ a", FRAME.assign(y=14.62)),
        ("y ~ a", FRAME.iloc[:2]),
        ("y ~ a", FRAME.iloc[:0]),
        ("y ~ a + g", FRAME.assign(a=np.nan)),
        ("g ~ a", FRAME),
        ("y ~ nope", FRAME),
        ("y ~ a", FRAME.assign(a=FRAME["a"].mask(FRAME.index == 1140, np.inf))),
        ("y ~ a + np.log(firm)", FRAME),
        ("y ~ .", FRAME.assign(id=[f"row{i}x" for i in range(N)])),
        ("y ~ .", FRAME.assign(price=[f"{i},5" for i in range(N)])),
        ("y ~ a + c", pd.concat([FRAME[:-1], FRAME[["y", "a", "c"]][:-1].sum().to_frame().T])),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_the_error_that_it_gets_in_memory(formula, frame):
    with pytest.raises(WOCRError) as expected:
        WOCR.from_formula(formula, frame)
    with pytest.raises(expected.type) as found:
        WOCR.from_formula(formula, split(frame))
    assert str(found.value).startswith(str(expected.value))


def test_an_identifier_is_not_gathered():
    frame = pd.DataFrame({"y": np.arange(12_000.0), "id": [f"row{i}x" for i in range(12_000)]})
    data = dd.from_pandas(frame, npartitions=3)
    with pytest.raises(DataError, match="over 5000 different values .* '- id'"):
        WOCR.from_formula("y ~ .", data)
    with pytest.raises(NotAvailableError, match="over 5,000 levels"):
        WOCR.from_formula("y ~ C(id)", data)


@pytest.mark.parametrize("term", ["block.cat.codes", "I(pd.factorize(block)[0])"])
def test_codes_that_each_partition_would_number_for_itself_are_refused(term):
    frame = FRAME.assign(block=np.repeat(["p", "q"], N // 2))
    data = split(frame, (0, N // 2, N)).astype({"block": "category"})
    with pytest.raises(NotAvailableError, match="whole column"):
        WOCR.from_formula(f"y ~ b + {term}", data)
