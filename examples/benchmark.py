"""Time and memory, as ratios within one run. Run it on an otherwise idle machine.

python examples/benchmark.py           about five minutes, most of it spent in RidgeCV
python examples/benchmark.py --quick   leaves out RidgeCV with 100 penalties on tall data

`RidgeEM` is timed if the fastridge package is installed.
"""

import argparse
import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV
from study_tools import NINE, SIX, correlated, markdown

from wocrstats import WOCR, compare

TALL = [(200_000, 100), (1_000_000, 50), (20_000, 1000)]
WIDE, SMALL = (500, 20_000), (500, 50)


def make(n, p):
    rng = np.random.default_rng(0)
    X = correlated(rng, n, p, 0.5) + 3
    return X @ rng.standard_normal(p) / np.sqrt(p) + rng.standard_normal(n), X


def best_time(work, budget=2.0):
    """Return the least of as many runs as fit in the budget, and at least two unless very slow."""
    time.sleep(0.2)  # lets the last library's BLAS threads stop spinning
    times = []
    while sum(times) < budget or (len(times) < 2 and sum(times) < 5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def ridge_cv(y, X, count):
    return best_time(lambda: RidgeCV(np.logspace(-3, 3, count)).fit(X, y))


def ridge_em(y, X):
    try:
        from fastridge import RidgeEM
    except ImportError:
        return np.nan
    return best_time(lambda: RidgeEM().fit(X, y))


def as_frame(y, X):
    return pd.DataFrame(X, columns=[f"x{j}" for j in range(X.shape[1])]).assign(y=y)


class Sheet(list):
    def add(self, case, measure, ratio, at_most=None, at_least=None):
        if np.isnan(ratio):
            return
        target = f"≤ {at_most}" if at_most else f"≥ {at_least}" if at_least else ""
        met = ratio <= (at_most or np.inf) and ratio >= (at_least or 0)
        text = f"{ratio:.0f}" if ratio >= 20 else f"{ratio:.2f}"
        self.append((case, measure, text if met else f"**{text}**", target))
        print(*self[-1], file=sys.stderr)


def large_case(sheet, n, p, quick):
    (y, X), case = make(n, p), f"{n:,} × {p:,}"
    frame, tall = as_frame(y, X), n > p
    ours = best_time(lambda: WOCR(y, X).fit().params)
    floor = best_time(lambda: np.linalg.eigh(X.T @ X if tall else X @ X.T))
    by_formula = best_time(lambda: WOCR.from_formula("y ~ .", frame).fit().params)
    sheet.add(
        case,
        f"fit ({ours * 1e3:.0f} ms) / floor",
        ours / floor,
        3 if p <= 100 else 2 if tall else 2.5,
    )
    sheet.add(case, "`y ~ .` / arrays", by_formula / ours, 1.5)
    if not (quick and tall):
        sheet.add(
            case,
            "`RidgeCV`, 100 penalties / fit",
            ridge_cv(y, X, 100) / ours,
            None,
            40 if tall else 2,
        )
    if not tall:
        return
    sheet.add(case, "`RidgeCV`, 3 penalties / fit", ridge_cv(y, X, 3) / ours, None, 2.5)
    sheet.add(case, "`RidgeEM` / fit", ridge_em(y, X) / ours, None, 5)
    sheet.add(
        case, "`compare` / one fit", best_time(lambda: compare("y ~ .", frame)) / by_formula, 1.5
    )
    tracemalloc.start()
    _ = WOCR(y, X).fit().params
    sheet.add(case, "peak memory / X", tracemalloc.get_traced_memory()[1] / X.nbytes, 0.3)
    tracemalloc.stop()


def small_case(sheet):
    (y, X), case = make(*SMALL), "500 × 50"
    em, hundred = ridge_em(y, X), ridge_cv(y, X, 100)
    for variant in NINE:
        ours = best_time(lambda v=variant: WOCR(y, X, v).fit().params, 0.5)
        results, paper = WOCR(y, X, variant).fit(), variant in SIX
        if variant.startswith("RR"):
            sheet.add(case, f"`{variant}` / `RidgeEM`", ours / em, 1)
        sheet.add(
            case,
            f"`{variant}` ({ours * 1e3:.1f} ms) / `RidgeCV`, 100",
            ours / hundred,
            1 if paper else None,
        )
        replicates = best_time(lambda r=results: r.bootstrap(1000), 0.5)
        sheet.add(
            case, f"`{variant}`: 1,000 replicates / fit", replicates / ours, 100 if paper else None
        )
    search = GridSearchCV(PLSRegression(), {"n_components": range(1, 21)})
    ours = best_time(lambda: WOCR(y, X, "PLS.k").fit().params, 0.5)
    sheet.add(
        case,
        "5-fold grid search over 20 k / `PLS.k`",
        best_time(lambda: search.fit(X, y)) / ours,
        None,
        5,
    )


def other_cases(sheet):
    frame = as_frame(*make(*TALL[0]))
    spelt = "y ~ " + " + ".join(frame.columns[:-1])
    ours = best_time(lambda: str(WOCR.from_formula("y ~ .", frame).fit().summary()))
    theirs = best_time(lambda: str(smf.ols(spelt, frame).fit().summary()))
    sheet.add("200,000 × 100", "`smf.ols` / ours, formula to summary", theirs / ours, None, 4)

    y, X = make(*TALL[0])
    by_arrays = best_time(lambda: WOCR(y, X).fit().params)
    separate = pd.concat([frame[name].copy() for name in frame], axis=1)  # as read_csv can give
    by_formula = best_time(lambda: WOCR.from_formula("y ~ .", separate).fit().params)
    sheet.add(
        "200,000 × 100", "`y ~ .` / arrays, each column stored apart", by_formula / by_arrays, 1.5
    )
    X[:, 1] = X[:, 0]
    by_qr = best_time(lambda: WOCR(y, X).fit().params)
    sheet.add("200,000 × 100", "fit with a duplicated column (by QR) / fit", by_qr / by_arrays)

    y, X = make(4_000_000, 50)
    times = [best_time(lambda n=n: WOCR(y[:n], X[:n]).fit().params) for n in (400_000, 4_000_000)]
    sheet.add("4,000,000 × 50", "fit / fit of a tenth of the rows", times[1] / times[0], 12)

    model = WOCR(*make(12_000, 2000), "PCR.d.a.c")
    start = time.perf_counter()
    model.fit()
    whole, search = time.perf_counter() - start, best_time(model.fit)
    sheet.add(
        "12,000 × 2,000", f"search for a and c ({search * 1e3:.0f} ms) / whole fit", search / whole
    )

    def importing(name):
        return best_time(
            lambda: subprocess.run([sys.executable, "-c", f"import {name}"], check=True)
        )

    sheet.add(
        "import",
        "`wocrstats` / `statsmodels.api`",
        importing("wocrstats") / importing("statsmodels.api"),
        1,
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true")
    quick, sheet = parser.parse_args().quick, Sheet()
    warnings.simplefilter("ignore")
    for n, p in [*TALL, WIDE]:
        large_case(sheet, n, p, quick)
    small_case(sheet)
    other_cases(sheet)
    print(
        markdown(
            pd.DataFrame(sheet, columns=["case", "ratio", "measured", "target"]).set_index("case")
        )
    )


if __name__ == "__main__":
    main()
