"""From Dask data and their terms to a design: survey the partitions, then learn the encoding."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError, NotAvailableError
from .arrays import default_names, read_endog
from .columns import Labels
from .expressions import Expression
from .formula import read_plan
from .layout import Factor, Layout, no_predictors
from .learn import (
    Plan,
    adopt_levels,
    make_encoder,
    sort_factors,
    source_positions,
    warn_undefined,
    without_ones,
)
from .messages import show
from .partition_design import PartitionedDesign, Reduction
from .partition_graph import check_portable
from .partition_reader import Reader
from .partition_survey import MAX_PREDICTORS, Seen, Survey, find_ones
from .partitions import Partitions, Piece, blank, checked, is_array
from .response import learn_response
from .rows import RowSelection, Sieve, is_name
from .scope import Scope
from .screening import like_an_identifier, reject_totals_row, reject_typed_numbers, warn_unnamed
from .tables import check_unique, dtype_kinds, is_dask

Learned = tuple[PartitionedDesign, Any]  # and the reduction of its rows


def from_dask_formula(
    formula: str,
    data: Any,
    reduction: Reduction,
    *,
    namespace: Mapping[str, Any],
    subset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    fit_intercept: bool = True,
) -> Learned:
    """Do what `from_formula` does for a Dask frame, and reduce its encoded rows."""
    if subset is not None:
        raise NotAvailableError(
            "subset= is not available for Dask data. Filter the frame instead, as in "
            "data[data['x'] > 0], which stays lazy."
        )
    table = checked(data, "data")
    if is_array(table) or table.ndim != 2:
        raise DataError(
            f"data must be a DataFrame, not a Dask {type(data).__name__}. Without column names, "
            "use WOCR(endog, exog)."
        )
    check_unique(table.columns)
    labels = table.columns.tolist()
    plan = read_plan(formula, Scope(labels, None, namespace), weights, fit_intercept)
    return _learn(Partitions(table, labels), plan, weights, missing, reduction)


def from_dask_arrays(
    endog: Any,
    exog: Any,
    reduction: Reduction,
    *,
    weights: Any = None,
    missing: str = "raise",
    fit_intercept: bool = True,
) -> Learned:
    """Do what `from_arrays` does for predictors in Dask, and reduce their encoded rows."""
    name = read_endog(blank(checked(endog, "endog")) if is_dask(endog) else endog)[1]
    table = checked(exog, "exog")
    if is_array(table):
        table = table[:, None] if table.ndim == 1 else table
        _check_width(table.shape[1])
        labels = list(default_names(table.shape[1]))
    else:
        if table.ndim == 1:
            table = table.to_frame("x1" if table.name is None else table.name)
        check_unique(table.columns)
        labels = table.columns.tolist()
    used = [i for i, label in enumerate(labels) if not (is_name(weights) and label == weights)]
    plan = Plan(list(zip(used)), bool(fit_intercept), Factor(name, name), False)
    plan.number_kinds = "biuf"
    partitions = Partitions(table, labels).with_extra("endog", endog)
    return _learn(partitions, plan, weights, missing, reduction)


def _learn(given: Partitions, plan: Plan, weights: Any, missing: str, how: Reduction) -> Learned:
    Sieve(RowSelection(0), None, missing)  # checks `missing` before any pass
    given = given if weights is None else given.with_extra("weights", weights)
    given = given.joined() if given.reordered else given
    # Only a whole pass can prove a column to be all ones. The survey goes ahead on a guess, and
    # is repeated if that was wrong.
    watched, guess = _guess_ones(given, plan)
    attempt = _Attempt(given, plan, missing, guess)
    survey, summary = attempt.survey(watched, how)
    found = [i for i, (one, other) in zip(watched, survey.ones.T, strict=True) if one and not other]
    found = found[:1] if is_array(given.table) else found
    if found != guess:
        attempt = _Attempt(given, plan, missing, found)
        survey, summary = attempt.survey([], how)
    design = attempt.design(survey)
    return design, design.reduce(how) if summary is None else summary


def _guess_ones(given: Partitions, plan: Plan) -> tuple[list[int], list[int]]:
    """Return the columns that could be add_constant's, and those that probably are."""
    if is_array(given.table):
        watched = list(range(len(given.labels)))
        first = Partitions(given.table.blocks[int(np.argmax(given.table.chunks[0]))], given.labels)
        one, other = first.map(lambda piece: find_ones(piece.frame))[0].compute()
        guess = np.flatnonzero(one & ~other)[:1].tolist()
    else:
        named = (i for i, label in enumerate(given.labels) if label in ("Intercept", "const"))
        watched = guess = [i for i in named if (i,) in plan.terms]
    return watched, guess if len(guess) < len(plan.terms) else []


class _Attempt:
    """The model's terms, given which columns are all ones."""

    def __init__(self, given: Partitions, plan: Plan, missing: str, ones: list[int]) -> None:
        self.plan = plan
        self.labels = given.labels
        self.named = not is_array(given.table)
        if ones and not self.named:  # the other columns are numbered without it
            self.labels = list(default_names(len(given.labels) - 1))
            self.labels.insert(ones[0], "const")
        self.terms, self.ones = without_ones(self.labels, plan.terms, ones.__contains__)
        if not self.terms:
            raise no_predictors()
        kinds = dtype_kinds(pd.DataFrame(blank(given.table)))
        self.direct, self.factors = sort_factors(self.terms, self.labels, kinds, plan)
        _check_width(len(self.direct))
        self.order = source_positions(self.terms, self.labels, plan)
        variables = [*self.factors.values(), plan.response]
        for variable in variables:
            _check_expression(variable.source)
        self.reader = Reader(list(self.direct.values()), variables, missing)
        read = self.labels
        if self.named:
            read = [self.labels[i] for i in (*self.order, *ones)]
            read += [] if "endog" in given.extras else plan.response.columns
        self.partitions = replace(given, labels=read)

    def survey(self, watched: list[int], how: Reduction) -> tuple[Survey, Any]:
        """Make the first pass. Plain numeric columns have nothing to learn, and are reduced too."""
        names = self.reader.direct
        layout = None if self.factors else Layout(names, names, [], [])
        look = partial(_look, self.reader, [self.labels[i] for i in watched], layout, how)
        survey, summary = self.partitions.reduce(look, partial(_merge_looks, how.merge))
        self.partitions.lengths = survey.lengths
        return survey, summary

    def design(self, survey: Survey) -> PartitionedDesign:
        plan, n = self.plan, survey.losses.n_kept
        notes = [warn_undefined(term, *where) for term, where in survey.undefined.items()]
        survey.losses.check_enough()
        spelt = {self.labels[key] for key in plan.named if isinstance(key, int)}
        warn_unnamed([self.labels[i] for i in self.order], spelt)
        contrasts = {}
        for (key, factor), seen in zip(self.factors.items(), survey.seen[:-1], strict=True):
            seen.teach(factor.source)
            if seen.kind is None:
                factor.width = max(seen.widths)
            else:
                _check_levels(factor, seen, n, key not in plan.named)
                contrasts[key] = seen.contrast
                notes += adopt_levels(factor, seen.labels(n), key not in plan.named)
        _check_response(survey, str(plan.response.name))
        encoder = make_encoder(
            plan,
            self.terms,
            self.direct,
            self.factors,
            contrasts,
            self.labels,
            self.order,
            self.ones,
        )
        encoder.inputs.named = self.named
        _check_width(len(encoder.names))
        table = blank(self.partitions.table) if self.named else None
        notes, n_missing = survey.losses.before(notes, table), survey.losses.n_missing
        return PartitionedDesign(
            self.partitions, self.reader, encoder, survey.kept, n_missing, notes
        )


def _look(
    reader: Reader, watched: list[Hashable], layout: Layout | None, how: Reduction, piece: Piece
) -> tuple[Survey, Any]:
    sifted = reader.sift(piece)
    survey = Survey.of(sifted, reader, watched)
    if layout is None or survey.extent is None:
        return survey, None
    return survey, how.of(sifted.chunks(layout))


def _merge_looks(merge: Callable[[Any, Any], Any], first: tuple, second: tuple) -> tuple:
    (survey, a), (later, b) = first, second
    return survey.merge(later), b if a is None else a if b is None else merge(a, b)


def _check_width(p: int) -> None:
    if p > MAX_PREDICTORS:
        raise NotAvailableError(
            f"The model has {p:,} predictors, and with Dask the limit is {MAX_PREDICTORS:,}: each "
            f"partition would be reduced to a square factor of {8 * p * p / 1e6:,.0f} MB. Use "
            "fewer predictors, or .compute() the data and fit them in memory."
        )


def _check_expression(source: Hashable | Expression) -> None:
    if not isinstance(source, Expression):
        return
    if source.transforms:
        raise NotAvailableError(
            f"{source.transforms[0].name}() in the term {show(source.name)} learns from the whole "
            "column, which is not available for Dask data. Write it with fixed numbers, as in "
            "I((x - 3.2) / 1.5), or compute it as a column of the Dask frame. The model centres "
            "and scales its predictors by itself."
        )
    check_portable(source, source.name)


def _check_levels(factor: Factor, seen: Seen, n: int, implicit: bool) -> None:
    if not isinstance(factor.source, Expression):
        reject_typed_numbers(seen.labels(n, only_used=False), factor.source)
    if seen.widths:
        raise DataError(
            f"{show(factor.name)} holds numbers in some partitions and labels, such as "
            f"{show(seen.levels[0])}, in others. Give it one dtype with .astype()."
        )
    if seen.overflows and implicit:
        raise like_an_identifier(factor.name, f"over {MAX_PREDICTORS}", n, seen.levels[0])
    if seen.overflows:
        raise NotAvailableError(
            f"{show(factor.name)} has over {MAX_PREDICTORS:,} levels, which is the limit on "
            "predictors with Dask. Merge its rare levels, or leave it out."
        )


def _check_response(survey: Survey, name: str) -> None:
    """Put stand-ins for the response, with its levels, range or sum, to the usual checks."""
    seen = survey.seen[-1]
    extent = survey.extent
    both = np.ones(2, dtype=bool)
    if seen.kind is not None or extent is None:
        levels = Labels(np.arange(len(seen.levels)), seen.levels, seen.kind or "text")
        learn_response(levels, name, False, RowSelection(0), np.ones(len(seen.levels), dtype=bool))
        return
    learn_response(np.array([extent.low, extent.high]), name, False, RowSelection(2), both)
    above = min(extent.n_nonzero - 1, 8)
    if above > 0 and np.isfinite(extent.sums).all():
        rows = np.vstack([*[(extent.sums - extent.last) / above] * above, extent.last])
        reject_totals_row(rows[:, 0], rows[:, 1:], extent.last_label)
