"""Rank several procedures by their losses on the same held-out rows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._inference.tuning.candidates import pvalues_of_best
from ..._numeric import Array
from .procedures import Procedure
from .refits import Folds, fold_samples


def _units(folds: Folds, rows: Array) -> Array:
    """Label the held-out rows (k,) by units whose losses are taken as independent.

    The caller's own folds may follow time, so their rows go in runs of root k, as batch means do.
    """
    if folds.groups is not None:
        return folds.groups[rows]
    if folds.are_random:
        return rows
    distinct, rank = np.unique(rows, return_inverse=True)
    return rank * int(np.ceil(len(distinct) ** 0.5)) // len(distinct)


def ranking(procedures: Mapping[str, Procedure], folds: Folds, seed: int) -> pd.DataFrame:
    """Tabulate each one's mean loss, its excess over the best, and whether that is beyond chance.

    The excess's variance allows for the rows that the folds share (Nadeau and Bengio 2003). Folds
    that only look ahead need no such allowance, and the test is then Diebold and Mariano's (1995).
    """
    sample, found = next(iter(procedures.values())).fit.sample, []
    for inner, train, test in fold_samples(sample, folds):
        losses = {}
        for name, own in procedures.items():
            means = own.seen_from(train).means(own.refit(inner, train))
            losses[name] = own.losses(own.scored(test, means[test]))
        found.append(pd.DataFrame(losses, test))
    errors = pd.concat(found, keys=range(len(found)))
    mean, rows = errors.mean(skipna=False), errors.index.get_level_values(1).to_numpy()
    se = errors.groupby(rows).mean().sem()
    if not folds.are_random:  # the rows within a fold may depend on each other
        spread = ((errors.groupby(level=0).transform("mean") - mean) ** 2).mean()
        se = np.sqrt(spread / (len(folds.repeats[0]) - 1 or np.nan))
    units = errors.groupby(_units(folds, rows))
    sums, sizes, excess = units.sum(), units.size(), mean - mean.min()
    looks_ahead = all(train.max() < test.min() for train, test in folds.splits)
    inflation = 1.0 if looks_ahead else folds.inflation
    with np.errstate(all="ignore"):
        centred = sums.sub(sums[mean.idxmin()], axis=0) - np.outer(sizes, excess)
        variance = inflation * (centred**2).sum() * len(sums) / (len(sums) - 1 or np.nan)
    pvalues = pvalues_of_best((sums + 0 * mean).to_numpy(), sizes.to_numpy(), seed, inflation)
    columns = {"cv_se": se, "cv_diff": excess, "cv_diff_se": variance**0.5 / sizes.sum()}
    return pd.DataFrame({"cv": mean, **columns, "among_best": pvalues > 0.05})
