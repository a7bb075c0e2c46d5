"""From Dask data to a design: one pass to learn the encoding, one to apply it."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import DataError, NotAvailableError
from ..arrays import all_columns, default_names
from ..columns import Labels, Values
from ..design import INTERCEPT_NAMES, Variables
from ..formula import Expression, Factor, ModelSpec, Scope, parse_formula
from ..frames import check_unique, is_dask
from ..messages import show
from ..misread import like_an_identifier, reject_totals_row, reject_typed_numbers
from ..response import learn_response, read_endog
from ..rows import RowFilter, RowSelection, reserved_columns
from .first_pass import MAX_PREDICTORS, FirstPass, VariableSummary, find_ones
from .graph import check_portable
from .partitions import Partitions, blank, checked, is_array
from .passes import PartitionedDesign, PartitionEncoder, Reduction

_EXAMPLE_ROWS = 8  # enough for the check for a row of totals to apply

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
    several: bool = False,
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
    scope = Scope(labels, None, namespace)
    spec = parse_formula(formula, scope, reserved_columns(weights), fit_intercept, several=several)
    return _learn(Partitions(table, labels), spec, weights, missing, reduction)


def from_dask_arrays(
    endog: Any,
    exog: Any,
    reduction: Reduction,
    *,
    weights: Any = None,
    missing: str = "raise",
    fit_intercept: bool = True,
    several: bool = False,
) -> Learned:
    """Do what `from_arrays` does for predictors in Dask, and reduce their encoded rows."""
    given = blank(checked(endog, "endog")) if is_dask(endog) else endog
    response = read_endog(given, several=several)[1]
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
    spec = all_columns(labels, reserved_columns(weights), response, fit_intercept, False)
    spec.labelled = not is_array(table)
    partitions = Partitions(table, labels).with_extra("endog", endog)
    return _learn(partitions, spec, weights, missing, reduction)


def _learn(
    given: Partitions, spec: ModelSpec, weights: Any, missing: str, how: Reduction
) -> Learned:
    RowFilter(RowSelection(0), None, missing)  # checks `missing` before any pass
    given = given if weights is None else given.with_extra("weights", weights)
    given = given.joined() if given.reordered else given
    # Only a whole pass can prove a column to be all ones. The first goes ahead on a guess, and is
    # repeated if that was wrong.
    watched, guess = _guess_ones(given, spec)
    variables, partitions, first = _first_pass(given, spec, missing, how, guess, watched)
    found = [i for i, (one, other) in zip(watched, first.ones.T, strict=True) if one and not other]
    found = found[:1] if is_array(given.table) else found
    if found != guess:
        variables, partitions, first = _first_pass(given, spec, missing, how, found, [])

    counts = first.counts
    counts.check_enough()
    notes = counts.warn_undefined()
    for i, (key, factor) in enumerate(variables.factors.items()):
        _check_levels(factor, first.summaries[i], counts.n_used, key not in spec.named)
        if isinstance(factor.source, Expression) and (trial := first.trials[i]):
            factor.source.learn_dtypes(trial.columns)
    encoder = variables.learn([s.example() for s in first.summaries[:-1]], counts.n_used, notes)
    for factor, seen in zip(variables.factors.values(), first.summaries, strict=False):
        factor.counts = factor.levels and [seen.used[level] for level in factor.levels]
    _check_response(spec.response, first)
    _check_width(len(encoder.names))
    notes = counts.report(notes, blank(given.table) if spec.labelled else None)
    worker = PartitionEncoder(variables, missing, encoder.layout, first.n_used)
    design = PartitionedDesign(partitions, worker, encoder, counts.n_missing, notes)
    return design, design.reduce(how) if first.reduced is None else first.reduced


def _guess_ones(given: Partitions, spec: ModelSpec) -> tuple[list[int], list[int]]:
    """Return the columns that could be add_constant's, and those that probably are."""
    if is_array(given.table):
        watched = list(range(len(given.labels)))
        first = Partitions(given.table.blocks[int(np.argmax(given.table.chunks[0]))], given.labels)
        one, other = first.map(lambda part: find_ones(part.frame))[0].compute()
        guess = np.flatnonzero(one & ~other)[:1].tolist()
    else:
        named = (i for i, label in enumerate(given.labels) if label in INTERCEPT_NAMES)
        watched = guess = [i for i in named if (i,) in spec.terms]
    return watched, guess if len(guess) < len(spec.terms) else []


def _first_pass(
    given: Partitions,
    spec: ModelSpec,
    missing: str,
    how: Reduction,
    ones: list[int],
    watched: list[int],
) -> tuple[Variables, Partitions, FirstPass]:
    """Read the data as if the columns `ones` were all ones, and find if those `watched` are."""
    table, labels = blank(given.table), given.labels
    if not spec.labelled:
        if ones:  # the other columns are numbered without it
            labels = list(default_names(len(labels) - 1))
            labels.insert(ones[0], "const")
        table = pd.DataFrame(table, columns=labels)
    variables = Variables(spec, table, ones.__contains__)
    _check_width(len(variables.direct))
    for variable in variables.with_response:
        _check_expression(variable.source)
    read = labels
    if spec.labelled:
        read = [labels[i] for i in (*variables.used, *ones)]
        if "endog" not in given.extras:
            read += [label for part in spec.left or [spec.response] for label in part.columns]
    partitions = replace(given, labels=read)
    summarize = partial(FirstPass.of, variables, missing, [labels[i] for i in watched], how)
    first = partitions.reduce(summarize, partial(FirstPass.merge, how=how))
    partitions.lengths = first.lengths
    return variables, partitions, first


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
    if source.is_smooth:
        raise NotAvailableError(
            f"{source.name} learns from the whole column, which is not available for Dask data. "
            "Fit a sample in memory."
        )
    if source.transforms:
        raise NotAvailableError(
            f"{source.transforms[0].name}() in the term {show(source.name)} learns from the whole "
            "column, which is not available for Dask data. Write it with fixed numbers, as in "
            "I((x - 3.2) / 1.5), or compute it as a column of the Dask frame. The model centres "
            "and scales its predictors by itself."
        )
    check_portable(source, source.name)


def _check_levels(factor: Factor, seen: VariableSummary, n: int, implicit: bool) -> None:
    labels = seen.example()
    if not isinstance(labels, Labels) or not (seen.width or seen.overflows):
        return
    if not isinstance(factor.source, Expression):
        reject_typed_numbers(labels, factor.source)
    if seen.width:
        raise DataError(
            f"{show(factor.name)} holds numbers in some partitions and labels, such as "
            f"{show(seen.levels[0])}, in others. Give it one dtype with .astype()."
        )
    if implicit:
        raise like_an_identifier(factor.name, f"over {MAX_PREDICTORS}", n, seen.levels[0])
    raise NotAvailableError(
        f"{show(factor.name)} has over {MAX_PREDICTORS:,} levels, which is the limit on "
        "predictors with Dask. Merge its rare levels, or leave it out."
    )


def _check_response(response: Factor, first: FirstPass) -> None:
    """Make the checks of a fit in memory, on short columns with the same levels, range or sum."""
    seen, numbers = first.summaries[-1], first.numbers
    y: Values = Labels(np.arange(len(seen.levels)), seen.levels, seen.kind or "text")
    if seen.kind is None and numbers is not None:
        y = np.array([numbers.low, numbers.high])
    n = len(seen.levels) or 2
    learn_response(response, y, False, RowFilter(RowSelection(n), None, "drop"))
    assert numbers is not None
    above = min(numbers.n_nonzero - 1, _EXAMPLE_ROWS)
    if above > 0 and np.isfinite(numbers.sums).all():
        rows = np.vstack([*[(numbers.sums - numbers.last) / above] * above, numbers.last])
        reject_totals_row(rows[:, 0], rows[:, 1:], slice(None), numbers.last_label)
