"""The caller's own folds: from groups, a scikit-learn splitter, or pairs of positions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._checks import flag, whole_number
from .._data.blocks import Block
from .._numeric import Array
from .._tuning import auto
from .._tuning.options import FitOptions, Split
from .._tuning.variants import RIDGE
from ..exceptions import OptionError
from .sample import Sample

_FEWEST_ROWS = 3  # to train on
_MANY_FOLDS, _MOST_POSITIONS = 1_000, 100_000_000  # each fold lists its rows: 800 MB in all


def with_folds(
    options: FitOptions, sample: Sample, cv_folds: Any, cv_groups: Any, one_se: bool
) -> FitOptions:
    """Complete the options. The caller's folds, or the one-SE rule, make "auto" mean "cv"."""
    splits, name = read_splits(sample, cv_folds, cv_groups, options.seed), options.criterion
    one_se = flag(one_se, "one_se")
    if name == "auto" and (one_se or splits):
        name = auto.for_folds(RIDGE, options).name
    if one_se and name not in ("cv", "loo"):
        raise OptionError(
            f"one_se needs held-out errors, and criterion={name!r} has none. Use 'cv' or 'loo'."
        )
    if splits and name != "cv" and sample.recipe.screen != "cv":
        raise OptionError(f"criterion={name!r} does not use your folds. Use criterion='cv'.")
    if one_se and splits and len(splits) < 2:
        raise OptionError("one_se needs at least two folds, to estimate the error's spread.")
    count = len(splits) if splits else int(cv_folds)
    options = replace(options, criterion=name, cv_folds=count, splits=splits, one_se=one_se)
    if cv_groups is None:
        return options
    return replace(options, cv_groups=_codes(sample.group_labels(cv_groups, "cv_groups")))


def _codes(labels: Array) -> Array:
    return pd.factorize(labels, sort=True)[0]


def _check_count(count: int, n: int, what: str) -> None:
    if count > _MANY_FOLDS and count * n > _MOST_POSITIONS:
        raise OptionError(
            f"{what} has {count:,} folds or more of {n:,} rows, and over {_MANY_FOLDS:,} folds the "
            f"limit is {_MOST_POSITIONS:,} folds times rows. Use fewer, or criterion='loo', which "
            "leaves out each row without refitting."
        )


def read_splits(
    sample: Sample, folds: Any, groups: Any, seed: int, what: str = "cv_folds"
) -> list[Split] | None:
    """Return positions among the rows in use, or None if the folds are to be drawn at random."""
    is_splitter = hasattr(folds, "split") and not isinstance(folds, str | bytes)
    is_count = not is_splitter and (isinstance(folds, str) or not isinstance(folds, Iterable))
    if is_count:
        folds = whole_number(folds, what, 2)
        if groups is None:
            if folds > _MANY_FOLDS and sample.in_memory:
                n = sample.spectrum().nobs
                _check_count(min(folds, n), n, what)
            return None
    block = sample.block("cross-validation")
    given = None if groups is None else sample.group_labels(groups, "cv_groups")
    labels = None if given is None else _codes(given)
    if is_splitter:
        splits = _from_splitter(sample, folds, block, given, what)
    elif labels is None:
        splits = _among_rows_in_use(sample, folds, what)
    elif is_count:
        splits = _by_group(labels, folds, seed, what)
    else:
        raise OptionError(f"{what} already lists each fold's rows. Leave out cv_groups.")
    for number, (train, test) in enumerate(splits, 1):
        if len(train) < _FEWEST_ROWS or len(test) == 0:
            raise OptionError(
                f"Fold {number} trains on {len(train)} rows in use and holds out {len(test)}. "
                f"It needs at least {_FEWEST_ROWS} and 1."
            )
        if labels is not None and np.isin(labels[test], labels[train]).any():
            raise OptionError(
                f"Fold {number} of {what} has one of cv_groups on both sides. Use a splitter that "
                "keeps groups whole, such as GroupKFold, or a number of folds."
            )
    return splits


def _from_splitter(
    sample: Sample, splitter: Any, block: Block, labels: Array | None, what: str
) -> list[Split]:
    n = len(block.y)
    if labels is not None and infer_dtype(labels) == "mixed-integer":  # NumPy cannot sort these
        labels = _codes(labels)
    try:
        pairs = _listed(splitter.split(block.X, block.y, labels), n, what)
    except OptionError:
        raise
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"{what} could not split the {n} rows in use: {error} "
            "Give it an instance of a splitter, and any groups as cv_groups."
        ) from error
    try:
        return _checked(pairs, n, what)
    except OptionError:  # one such as PredefinedSplit holds positions in the data as given
        if _rows_given(sample) == n:
            raise
    return _among_rows_in_use(sample, pairs, what)


def _listed(pairs: Iterable[Any], n: int, what: str) -> list[Any]:
    found = []
    for pair in pairs:
        found.append(pair)
        _check_count(len(found), n, what)
    return found


def _rows_given(sample: Sample) -> int:
    return sample.n_given or len(sample.block("cross-validation").y) + sample.n_missing


def _by_group(labels: Array, count: int, seed: int, what: str) -> list[Split]:
    """Deal out whole groups, the largest first, each to the fold with the fewest rows so far."""
    sizes = np.bincount(labels)
    if len(sizes) < 2:
        raise OptionError("cv_groups has only one group, so none can be held out. Check it.")
    _check_count(min(count, len(sizes)), len(labels), what)
    order = np.random.default_rng(seed).permutation(len(sizes))
    filled, fold = np.zeros(min(count, len(sizes))), np.zeros(len(sizes), dtype=int)
    for group in order[np.argsort(-sizes[order], kind="stable")]:
        fold[group] = filled.argmin()
        filled[fold[group]] += sizes[group]
    held_out = (fold[labels] == i for i in range(len(filled)))
    return [(np.flatnonzero(~rows), np.flatnonzero(rows)) for rows in held_out]


def _checked(pairs: Iterable[Any], n: int, what: str) -> list[Split]:
    splits = []
    for number, pair in enumerate(pairs, 1):
        try:
            train, test = map(np.array, pair)
        except (TypeError, ValueError):
            train = test = np.zeros(())
        for rows in (train, test):
            if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
                raise OptionError(
                    f"Fold {number} of {what} must be a pair (train, test) of lists of positions. "
                    "For a mask use np.flatnonzero, and for a label for each row use cv_groups."
                )
            if (outside := rows[(rows < 0) | (rows >= n)]).size:
                raise OptionError(
                    f"Fold {number} of {what} has the position {outside[0]}, but the rows are "
                    f"numbered 0 to {n - 1}. Give positions, not index labels."
                )
        if (both := np.intersect1d(train, test)).size:
            raise OptionError(
                f"Fold {number} of {what} trains on row {both[0]} and also holds it out. Put "
                "each row on one side at most."
            )
        splits.append((train.astype(int), test.astype(int)))
    if not splits:
        raise OptionError(f"{what} has no folds. A generator can be used only once: make a list.")
    return splits


def _among_rows_in_use(sample: Sample, pairs: Iterable[Any], what: str) -> list[Split]:
    """The caller counts every row that was given, also those that were then left out."""
    nobs, given = len(sample.block("cross-validation").y), _rows_given(sample)
    if sample.aligner is None and given != nobs:
        raise OptionError(
            f"A loaded model does not know where its dropped rows were, so {what} cannot be "
            "positions. Use a splitter, or build the model again."
        )
    used = sample.align(np.arange(given), what)
    return restricted(_checked(_listed(pairs, given, what), given, what), used)


def restricted(splits: list[Split], rows: Array) -> list[Split]:
    """Keep only these rows in each fold, as often as it lists them, numbered as they stand."""

    def kept(listed: Array) -> Array:
        return np.repeat(np.arange(len(rows)), np.bincount(listed, minlength=rows.max() + 1)[rows])

    return [(kept(train), kept(test)) for train, test in splits]


def within_fold(options: FitOptions, train: Array) -> FitOptions:
    """Return the options for one fold's training rows, with those of the folds that remain."""
    inner = restricted(options.splits or [], train)
    inner = [(a, b) for a, b in inner if len(a) >= _FEWEST_ROWS and len(b)]
    one_se = options.one_se and len(inner) != 1  # one fold has no spread
    return replace(options, splits=inner or None, one_se=one_se, cv_groups=None)
