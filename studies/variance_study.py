"""Whether the shares' intervals cover, and the unshrunk effects' in a model with re().

python studies/variance_study.py [shares effects] [--markers FILE.npz]

--markers adds real genotypes, from the array `markers` (lines, markers) in that file.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit
from study_tools import markdown, run_all

from wocrstats import GLMWOCR, WOCR

SHARES = 0.0, 0.2, 0.5, 0.8


def structured(rng, n=300, p=600):
    """Return genotypes of three far apart populations, each of ten families."""
    frequencies = rng.beta(0.7, 0.7, (3, p)).repeat(10, axis=0)
    parents = rng.binomial(2, frequencies, (2, 30, p)).repeat(n // 30, axis=1)
    return rng.binomial(1, parents / 2).sum(axis=0) * 1.0


def _covers(table, truth):
    low, high = table[["share_lower", "share_upper"]].to_numpy().T
    return np.mean((low <= truth) & (truth <= high)), np.mean(high - low)


def of_markers(markers, share, reps):
    rng, Z = np.random.default_rng(37), markers - markers.mean(axis=0)
    effects = Z @ rng.normal(size=(Z.shape[1], reps)) * np.sqrt(share * len(Z) / np.sum(Z**2))
    Y = effects + rng.normal(size=effects.shape) * np.sqrt(1 - share)
    fits = WOCR(Y, markers, standardize=False).fit("reml")
    return _covers(pd.concat([fits[j].variance_components()[:1] for j in range(reps)]), share)


def of_crossed(share, reps):
    """Eight levels have this share, and 30 crossed ones half of the rest."""
    rng, rows = np.random.default_rng(38), []
    data = pd.DataFrame({"a": rng.integers(8, size=120), "b": rng.integers(30, size=120)})
    for _ in range(reps):
        rest = rng.normal(size=30)[data["b"]] + rng.normal(size=120)
        y = rng.normal(size=8)[data["a"]] * share**0.5 + rest * np.sqrt((1 - share) / 2)
        fit = WOCR.from_formula("y ~ re(a) + re(b)", data.assign(y=y)).fit()
        rows.append(fit.variance_components()[:1])
    return _covers(pd.concat(rows), share)


def of_design(design, share, reps):
    return of_crossed(share, reps // 2) if design is None else of_markers(design, share, reps)


def of_effects(levels, variance, is_binary, reps):
    """Return the coverage of a strong effect within the levels, and of one between them."""
    warnings.simplefilter("ignore")
    rng, found = np.random.default_rng(39), []
    for _ in range(reps):
        g = np.repeat(np.arange(levels), rng.integers(3, 25, levels))
        data = pd.DataFrame({"g": g, "between": (g % 2) * 1.0})
        data["within"] = rng.normal(size=len(g)) + data["between"]
        eta = data["within"] - 0.5 + rng.normal(size=levels)[g] * variance**0.5
        y = 1 * (rng.random(len(g)) < expit(eta)) if is_binary else eta + rng.normal(size=len(g))
        family = {"family": sm.families.Binomial()} if is_binary else {}
        model = (GLMWOCR if is_binary else WOCR).from_formula(
            "y ~ . + re(g)", data.assign(y=y), **family
        )
        low, high = model.fit().conf_int().loc[["within", "between"]].to_numpy().T
        found.append((low <= [1, 0]) & (high >= [1, 0]))
    return np.mean(found, axis=0)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*")
    parser.add_argument("--markers")
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    designs = {"structured": structured(np.random.default_rng(0)), "crossed": None}
    if options.markers:
        designs["real"] = np.load(options.markers)["markers"] * 1.0
    if "shares" in (options.names or ["shares"]):
        cells = {
            f"{name}, {x}": (design, x, options.reps)
            for name, design in designs.items()
            for x in SHARES
        }
        rows = run_all(of_design, list(cells.values()), "cells", options.workers)
        print(markdown(pd.DataFrame(rows, list(cells), ["covers", "width"]).map("{:.3f}".format)))
    if "effects" in (options.names or ["effects"]):
        cells = [
            (6, 0.1, False),
            (6, 1.0, False),
            (30, 0.3, False),
            (8, 1.0, True),
            (30, 1.0, True),
        ]
        rows = run_all(
            of_effects, [(*x, options.reps // 2) for x in cells], "cells", options.workers
        )
        print(
            markdown(
                pd.DataFrame(rows, list(map(str, cells)), ["within", "between"]).map(
                    "{:.3f}".format
                )
            )
        )


if __name__ == "__main__":
    main()
