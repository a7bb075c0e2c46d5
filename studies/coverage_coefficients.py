"""How often each coefficient's 95% interval covers, and how often pure noise is called significant.

python studies/coverage_coefficients.py [--reps 2000]

Wide cells use half as many samples. The tests do not depend on the variant, so one stands for all.
"""

import argparse
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from study_tools import correlated, markdown, marked, run_all

from wocrstats import WOCR, datasets

REAL_EFFECTS = {"one effect": 1, "three effects": 3, "noise": 0}


@dataclass(frozen=True)
class Cell:
    """A population. Its errors have variance 1 on average."""

    n: int
    p: int
    design: float | str  # the correlation of neighbours, or a data set
    truth: str  # a key of REAL_EFFECTS, or "dense" (R-squared 0.6)
    errors: str = "normal"
    redrawn: bool = False  # each sample has new rows of predictors

    @property
    def name(self):
        design = self.design if isinstance(self.design, str) else f"ρ = {self.design}"
        parts = [f"{self.n} × {self.p}", design, self.truth, self.errors, "new X" * self.redrawn]
        return ", ".join(part for part in parts if part not in ("", "normal"))

    @cached_property
    def table(self):
        frame = datasets.load_meats() if self.design == "meats" else datasets.load_concrete()
        frame = frame.drop_duplicates(list(frame.columns[: self.p]))
        X = frame.iloc[:, : self.p].to_numpy(dtype=float)
        return (X - X.mean(axis=0)) / X.std(axis=0)

    def predictors(self, rng):
        if isinstance(self.design, str):
            return self.table[rng.choice(len(self.table), self.n, replace=False)]
        X = correlated(rng, self.n, self.p, self.design)
        if self.errors == "rare levels":  # the dummies of levels with 1, 2 and 5 rows
            X[:, -3:] = np.repeat([0, 1, 2, 3], [1, 2, 5, self.n - 8])[:, None] == np.arange(3)
        if "clusters" in self.errors:
            X += correlated(rng, self.groups.max() + 1, self.p, self.design)[self.groups]
        return X

    @property
    def groups(self):
        return np.arange(self.n) % int(self.errors.split()[0])

    @cached_property
    def population(self):
        rng = np.random.default_rng([10, self.n, self.p])
        X, slopes = self.predictors(rng), np.zeros(self.p)
        if self.truth in REAL_EFFECTS:
            count = REAL_EFFECTS[self.truth]
            slopes[np.linspace(0, self.p, count + 2).astype(int)[1:-1]] = [1.0, -0.8, 0.6][:count]
        else:
            slopes = rng.standard_normal(self.p)
            slopes *= 1.5**0.5 / np.std(X @ slopes)
        return X, slopes

    def sample(self, rng):
        """Return a model, and the options of its fit."""
        X, slopes = self.population
        X = self.predictors(rng) if self.redrawn else X
        errors, options = rng.standard_normal(self.n), {}
        if self.errors in ("unequal", "rare levels"):
            errors *= (0.4 + np.abs(X[:, 0])) / 1.34
            options = {"cov_type": "HC3"}
        if "clusters" in self.errors:
            errors = 0.7**0.5 * errors + 0.3**0.5 * rng.standard_normal(self.n)[self.groups]
            options = {"cov_type": "cluster", "cov_kwds": {"groups": self.groups}}
        return WOCR(X @ slopes + errors, X), options


TALL = [
    Cell(200, 40, 0.8, "one effect"),
    Cell(100, 50, 0.5, "one effect"),
    Cell(100, 50, 0.5, "three effects"),
    Cell(100, 50, 0.5, "dense"),
    Cell(30, 20, 0.7, "dense"),
    Cell(50, 5, 0.7, "one effect"),
    Cell(200, 40, 0.8, "noise"),
    Cell(30, 20, 0.7, "noise"),
    Cell(150, 100, "meats", "three effects"),
    Cell(100, 8, "concrete", "dense", redrawn=True),
]
ROBUST = [
    Cell(200, 10, 0.7, "one effect", "unequal"),
    Cell(200, 10, 0.7, "noise", "unequal"),
    Cell(200, 40, 0.7, "noise", "unequal"),
    Cell(200, 10, 0.7, "one effect", "rare levels"),
    Cell(500, 5, 0.7, "noise", "50 clusters"),
    Cell(200, 5, 0.7, "noise", "10 clusters"),
]
WIDE = [
    *(
        Cell(n, p, 0.5, truth, redrawn=True)
        for n, p in ((60, 200), (100, 5000))
        for truth in ("one effect", "three effects", "dense", "noise")
    ),
    Cell(100, 500, 0.8, "three effects", redrawn=True),
    Cell(60, 200, 0.5, "dense"),
    Cell(52, 50, 0.5, "noise"),
    Cell(60, 100, "meats", "one effect", redrawn=True),
    Cell(60, 100, "meats", "noise", redrawn=True),
]


def run_cell(cell, methods, reps, seed=11):
    """Return a row of figures for each method. A missing interval is left out of its coverage."""
    rng, slopes = np.random.default_rng(seed), cell.population[1]
    real = np.flatnonzero(slopes)
    hits, figures = ({method: [] for method in methods} for _ in range(2))
    for _ in range(reps):
        model, options = cell.sample(rng)
        widths = []
        for method in methods:
            results = model.fit(inference=method, **options)
            lower, upper = results.conf_int().to_numpy()[1:].T
            widths.append(upper - lower)
            hit = (lower <= slopes) & (slopes <= upper)
            hits[method].append(np.where(np.isnan(lower), np.nan, hit))
            false = results.pvalues.to_numpy()[1:][slopes == 0] < 0.05 / cell.p
            overall = np.nan if np.isnan(results.f_pvalue) else results.f_pvalue < 0.05
            figures[method].append([np.nanmean(widths[-1] / widths[0]), false.any(), overall])
    rows = {}
    for method in methods:
        each = pd.DataFrame(hits[method]).mean()
        width, false, overall = pd.DataFrame(figures[method], dtype=float).mean()
        rows[method] = {
            "mean": each.mean(),
            "worst": each.min(),
            "real": np.nan if cell.truth == "dense" else each[real].min(),
            "width": width,
            "false": false if (slopes == 0).any() else np.nan,
            "overall": overall if cell.truth == "noise" else np.nan,
        }
    return rows


def table(title, cells, found, columns):
    rows = {
        cell.name: {
            name: marked(found[cell][m][key], digits=3) for name, (m, key) in columns.items()
        }
        for cell in cells
    }
    return markdown(pd.DataFrame(rows).T.rename_axis("rows × predictors, truth"), title)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    tasks = [(cell, ["mixed"], arguments.reps // 2) for cell in WIDE]
    tasks += [(cell, ["unshrunk", "fab", "mse"], arguments.reps) for cell in TALL]
    tasks += [(cell, ["unshrunk"], arguments.reps) for cell in ROBUST]
    rows = run_all(run_cell, tasks, "cells", arguments.workers)
    found = {cell: row for (cell, _, _), row in zip(tasks, rows, strict=True)}

    def of(method, *keys):
        return {key: (method, key) for key in keys}

    usual = of("unshrunk", "mean", "worst", "false", "overall")
    fab = {
        f"`fab` {key}": pair for key, pair in of("fab", "mean", "worst", "width", "false").items()
    }
    columns = usual | fab | {"`mse` worst": ("mse", "worst")}
    print(table("`unshrunk`, beside `fab` and `mse`", TALL, found, columns))
    print(table("`unshrunk` with robust errors", ROBUST, found, usual))
    print(table("`mixed`", WIDE, found, of("mixed", "mean", "worst", "real", "false", "overall")))


if __name__ == "__main__":
    main()
