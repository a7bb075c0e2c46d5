"""Repeat a procedure in each fold, and gather what it predicts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..._checks import whole_number
from ..._fit.base import Fit
from ..._numeric import Array, is_constant
from ..._progress import tracker
from ..._sample.fold_rows import tall_spectra
from ..._sample.sample import Sample
from ..._sample.splits import read_splits
from ..._tuning.folds import splits_for
from ..._tuning.options import Split
from ...exceptions import DataError, OptionError
from .metrics import Scored, log_odds_of
from .procedures import PURPOSE, Procedure

DEFAULT_FOLDS = 10
_MOST_REPEATS = 1000  # the folds of them all are held at once


class Folds(NamedTuple):
    """The splits into training and held-out rows, for each repeat."""

    repeats: list[list[Split]]
    groups: Array | None  # (n,) codes
    are_random: bool  # by row

    @property
    def splits(self) -> list[Split]:
        return [split for splits in self.repeats for split in splits]

    @property
    def inflation(self) -> float:
        """The factor on a figure's variance for the folds' shared rows (Nadeau and Bengio 2003)."""
        scored = np.count_nonzero(np.bincount(np.concatenate([test for _, test in self.splits])))
        return 1 + int(scored) / float(np.mean([len(train) for train, _ in self.splits]))


def folds_for(
    procedure: Procedure,
    cv_folds: Any,
    cv_groups: Any,
    repeats: int,
    seed: int,
    what: str = "cv_folds",
) -> Folds:
    """A fit that was tuned on the caller's folds is validated on them, unless others are given."""
    sample, options, block = procedure.fit.sample, procedure.fit.options, procedure.block
    repeats = whole_number(repeats, "repeats", 1, _MOST_REPEATS)
    seed = whole_number(seed, "seed", 0)
    is_count = isinstance(cv_folds, Integral)
    is_inherited = is_count and cv_folds == DEFAULT_FOLDS and cv_groups is None and options.splits
    if repeats > 1 and (is_inherited or not is_count):
        raise OptionError(
            f"repeats draws new folds, so give {what} as a number, with any cv_groups."
        )
    if is_inherited:
        return Folds([options.splits], options.cv_groups, False)
    found = []
    for each in range(seed, seed + repeats):
        own = read_splits(sample, cv_folds, cv_groups, each, what)
        drawn = replace(options, splits=own, cv_folds=int(cv_folds) if is_count else 0, seed=each)
        found.append(splits_for(block, drawn, stratify=procedure.is_binary))
    if min(len(train) for train, _ in found[0]) < 3:
        raise OptionError("A fold would train on under 3 rows. Use more folds, or more rows.")
    groups = None if cv_groups is None else sample.cluster_labels(cv_groups)
    # scikit-learn's splitters that shuffle have a random_state, and the others a false `shuffle`.
    shuffles = getattr(cv_folds, "shuffle", hasattr(cv_folds, "random_state"))
    return Folds(found, groups, own is None or (shuffles is True and groups is None))


def fold_samples(sample: Sample, folds: Folds) -> Iterator[tuple[Sample, Array, Array]]:
    """Yield each fold's training sample, its rows, and the held-out ones."""
    block = sample.block(PURPOSE)
    spectra = [x for splits in folds.repeats for x in tall_spectra(sample, splits)]
    for (train, test), spectrum in tracker("validation")(
        list(zip(folds.splits, spectra, strict=True))
    ):
        filled = block if sample.imputer is None else sample.seen_from(block, train)
        yield sample.of_some_rows(filled, train, spectrum), train, test


@dataclass
class Tally:
    """One response's held-out predictions, and the sums behind its jackknife."""

    procedure: Procedure
    parts: list[tuple[Array, Array, Array, Array | None]] = field(default_factory=list)
    changes: list[Any] = field(default_factory=lambda: [0.0] * 3)
    factors: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)  # each refit's, on all the rows
    moments: list[Array] = field(default_factory=list)  # see `Scored.refits`; then the null's

    def __post_init__(self) -> None:
        self.fitted = self.procedure.means(self.procedure.fit)

    def _estimates(self, fit: Fit, means: Array) -> Array:
        return np.append(means, fit.coefficients if fit.sample.is_linear else [])

    def _squared_error(self, means: Array) -> float:
        own = self.procedure
        return float(np.average((means - own.observed) ** 2, weights=own.block.weights))

    def add(self, sample: Sample, train: Array, test: Array) -> None:
        own, count = self.procedure.seen_from(train), len(self.fitted)
        if is_constant(own.observed[train]):
            raise DataError(
                "One fold holds out every row whose response differs from the rest, so the others "
                "cannot be fitted. Use other folds, or validate on new data."
            )
        try:
            fit = own.refit(sample, train)
        except DataError as error:  # it concerns one fold's training rows, and not all the data
            raise DataError(
                f"Fold {len(self.parts) + 1} cannot be fitted without its held-out rows, so use "
                f"other folds or new data. In its training rows: {error}"
            ) from None
        means, null = own.means(fit), own.null_means(own.null_level(train))
        self.parts.append((test, means[test], null[test], own.covered(fit, test, means[test])))
        self.errors.append(self._squared_error(means))
        both = log_odds_of(np.array([means, null])) if own.is_binary else np.array([means, null])
        self.moments.append(np.column_stack([both.mean(axis=1), both.std(axis=1)]))
        # The delete-d jackknife (Shao and Wu 1989). For K equal folds the factor is K - 1.
        self.factors.append(factor := len(train) / max(count - len(train), 1))
        change = self._estimates(fit, means) - self._estimates(own.fit, self.fitted)
        for i, term in enumerate((change, factor * change, factor * change**2)):
            self.changes[i] = self.changes[i] + term

    @property
    def spread(self) -> Array:
        """The jackknife's errors: of each row's prediction, and then of any coefficients."""
        mean, first, second = (total / len(self.parts) for total in self.changes)
        variance = second - 2 * mean * first + np.mean(self.factors) * mean**2
        return np.sqrt(np.maximum(variance, 0.0)) if len(self.parts) > 1 else mean * np.nan

    @property
    def rows(self) -> Array:
        return np.concatenate([test for test, *_ in self.parts])

    def scored(self) -> tuple[Scored, Scored]:
        """Return the held-out predictions of the procedure, and of the null model."""
        tests, means, null, covered = zip(*self.parts, strict=True)
        own, fold = self.procedure, np.repeat(np.arange(len(tests)), list(map(len, tests)))
        hits = None if any(x is None for x in covered) else np.concatenate(covered)
        handicap = float(np.mean(self.errors)) - self._squared_error(self.fitted)
        refits, nulls = np.stack(self.moments, axis=1)
        found = own.scored(self.rows, np.concatenate(means))
        found = found._replace(covered=hits, fold=fold, handicap=handicap, refits=refits)
        return found, found._replace(predicted=np.concatenate(null), covered=None, refits=nulls)
