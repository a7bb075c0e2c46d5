"""From a frame and its terms to a design: choose the rows, learn the encoding, apply it."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .columns import Labels, Values, missing_rows, read, take_rows
from .encoder import Encoder
from .expressions import Expression
from .layout import Factor, lay_out, no_predictors
from .messages import count, show, warn
from .newrows import Inputs
from .response import learn_response
from .rows import Design, Sieve
from .screening import reject_totals_row, reject_typed_numbers, screen_labels, warn_unnamed
from .syntax import Key, Term
from .tables import (
    column_sums,
    dtype_kinds,
    infinite,
    numeric_block,
    own_if_small,
    reject_infinite,
)

_PROBE_ROWS = 20


@dataclass
class Plan:
    """What to make of a frame. Integer keys are positions of its columns."""

    terms: list[Term]
    intercept: bool
    response: Factor
    binary_response: bool
    expressions: Mapping[str, Expression] = field(default_factory=dict)
    spelling: Mapping[int, str] = field(default_factory=dict)
    named: set[Key] = field(default_factory=set)  # the factors that the formula spells out
    formula: str | None = None
    number_kinds: str = "iuf"


def learn(frame: pd.DataFrame, plan: Plan, sieve: Sieve, y: Values | None = None) -> Design:
    """Build the design. `y` is the response's values, where they are not in the frame."""
    labels = frame.columns.tolist()
    terms, ones = without_ones(labels, plan.terms, lambda i: _all_ones(frame.iloc[:, i]))
    if not terms:
        raise no_predictors()
    direct, factors = sort_factors(terms, labels, dtype_kinds(frame), plan)
    order = source_positions(terms, labels, plan)

    block, shared = numeric_block(frame, list(direct))
    names = list(direct.values())
    inf_rows = sieve.drop_nan(block, column_sums(block), names)
    variables = [*factors.values(), plan.response]
    notes: list[str] = []
    *values, y = _evaluate(variables, frame, y, sieve, notes)
    keep, rows = sieve.keep, sieve.rows
    reject_infinite(block, inf_rows & keep, names, frame.index)

    sources = [labels[i] for i in order]
    warn_unnamed(sources, {labels[key] for key in plan.named if isinstance(key, int)})

    contrasts = {}
    coded = []
    for (key, factor), found in zip(factors.items(), values, strict=True):
        if isinstance(found, Labels) and not isinstance(factor.source, Expression):
            reject_typed_numbers(found, factor.source)  # the stray text may be in a dropped row
        found = found if keep.all() else take_rows(found, keep)
        if isinstance(found, Labels):
            found = found.used()
            contrasts[key] = found.contrast
            notes += adopt_levels(factor, found, key not in plan.named)
            coded.append(found.codes)
        else:
            factor.width = found.size // len(found)
            reject_infinite_values(found, factor.name, frame.index, keep)
            coded.append(found)
    response, plan.response.levels = learn_response(
        y, str(plan.response.name), plan.binary_response, rows, keep
    )

    encoder = make_encoder(plan, terms, direct, factors, contrasts, labels, order, ones)
    layout = encoder.layout
    if not keep.all():
        block, shared = block[keep], False
    reject_totals_row(response, block, frame.index[len(keep) - 1 - keep[::-1].argmax()])
    X = layout.assemble(block, coded)
    layout.reject_overflow(X, frame.index, keep)
    X, shared = own_if_small(X, shared and X is block)
    return sieve.design(response, X, shared, encoder, notes)


def adopt_levels(factor: Factor, found: Labels, implicit: bool) -> list[str]:
    """Give a factor the levels in use, and return notes on them."""
    factor.levels = found.levels
    notes = []
    if not isinstance(factor.source, Expression):
        notes += screen_labels(found, factor.source, implicit)
    if len(found.levels) == 1:
        notes.append(f"{show(factor.name)} has only one level, {show(found.levels[0])}.")
    return notes


def make_encoder(
    plan: Plan,
    terms: list[Term],
    direct: dict,
    factors: dict[Key, Factor],
    contrasts: Mapping[Key, Any],
    labels: list[Hashable],
    order: list[int],
    ones: int | None,
) -> Encoder:
    """Lay out the factors, whose levels and widths are known by now."""
    intercept = plan.intercept or ones is not None
    layout = lay_out(terms, direct, factors, contrasts, intercept)
    if plan.spelling and direct:
        for key, at in zip(direct, layout.direct_positions().tolist(), strict=True):
            layout.names[at] = plan.spelling.get(key, layout.names[at])
    ones_at = None if ones is None else sum(i < ones for i in order)
    inputs = Inputs([labels[i] for i in order], True, order == sorted(order), ones_at)
    return Encoder(layout, inputs, plan.response, intercept, plan.formula)


def _all_ones(column: pd.Series) -> bool:
    present = column.dropna()
    return bool(len(present) and (present == 1).all())


def without_ones(
    labels: list[Hashable], terms: list[Term], is_ones: Callable[[int], bool]
) -> tuple[list[Term], int | None]:
    """Take out the column that add_constant made, and return its position."""
    position = None
    for name in ("Intercept", "const"):
        if name in labels and (labels.index(name),) in terms:
            i = labels.index(name)
            if is_ones(i):
                position = i
                rest = (tuple(k for k in term if k != i) if i in term else term for term in terms)
                terms = [term for term in dict.fromkeys(rest) if term]
    return terms, position


def sort_factors(
    terms: list[Term], labels: list[Hashable], kinds: list[str], plan: Plan
) -> tuple[dict, dict[Key, Factor]]:
    """Split off the numeric columns that are terms by themselves, which move as one block."""
    numbers = plan.number_kinds
    alone = (term[0] for term in terms if len(term) == 1)
    direct = {i: labels[i] for i in alone if isinstance(i, int) and kinds[i] in numbers}
    factors: dict[Key, Factor] = {}
    for term in terms if len(direct) < len(terms) else ():
        if len(term) == 1 and term[0] in direct:
            continue
        for key in term:
            if isinstance(key, str):
                factors.setdefault(key, Factor(key, plan.expressions[key]))
            elif key not in factors:
                factors[key] = Factor(plan.spelling.get(key, labels[key]), labels[key])
    return direct, factors


def source_positions(terms: list[Term], labels: list[Hashable], plan: Plan) -> list[int]:
    """Return the columns that the terms use, in order of first use."""
    keys: dict = dict.fromkeys(chain.from_iterable(terms))
    if not any(key in keys for key in plan.expressions):
        return list(keys)
    position = {label: i for i, label in enumerate(labels)}
    groups = (
        [key] if isinstance(key, int) else [position[c] for c in plan.expressions[key].columns]
        for key in keys
    )
    return list(dict.fromkeys(chain.from_iterable(groups)))


def read_columns(
    variables: list[Factor], frame: pd.DataFrame, values: dict[int, Values], sieve: Sieve
) -> None:
    """Add the variables that are plain columns to `values`, and drop rows that lack an input."""
    for i, variable in enumerate(variables):
        if isinstance(source := variable.source, Expression):
            for label in [] if source.sees_missing else source.columns:
                drop_rows(sieve, frame[label].isna().to_numpy(), label)
        else:
            if i not in values:
                values[i] = read(frame[source], source)
            drop_rows(sieve, missing_rows(values[i]), source)


def _evaluate(
    variables: list[Factor], frame: pd.DataFrame, y: Values | None, sieve: Sieve, notes: list[str]
) -> list[Values]:
    """Return the values of each variable (the response last), and drop the rows that lack one."""
    values: dict[int, Values] = {} if y is None else {len(variables) - 1: y}
    read_columns(variables, frame, values, sieve)
    expressions = {i: v.source for i, v in enumerate(variables) if isinstance(v.source, Expression)}
    columns = {label: frame[label] for source in expressions.values() for label in source.columns}

    # A term can be undefined where its columns are not; the transforms then learn once more.
    pending = expressions
    while True:
        sieve.check_enough()
        before = sieve.keep.copy()
        for i, expression in pending.items():
            values[i] = expression.evaluate(columns, before)
            undefined = missing_rows(values[i]) & before
            if undefined.any():
                drop_rows(sieve, undefined, expression.name)
                first = frame.index[undefined][0]
                notes.append(warn_undefined(expression.name, int(undefined.sum()), first))
        if (before == sieve.keep).all():
            break
        pending = {i: e for i, e in expressions.items() if e.transforms}

    for i, expression in expressions.items():
        if i < len(variables) - 1 and _uses_other_rows(expression, columns, values[i], sieve.keep):
            notes.append(f"{show(expression.name)} depends on other rows; predictions will be off.")
            warn(
                f"The term {show(expression.name)} depends on the whole column, so new rows would "
                "be coded differently and predicted wrongly. Use center(), standardize() or fixed "
                "numbers, or compute it as a column of the data."
            )
    return [values[i] for i in range(len(variables))]


def warn_undefined(term: Hashable, n_rows: int, first: Hashable) -> str:
    note = f"{show(term)} is undefined (NaN) in {count(n_rows, 'row')}, left out."
    warn(f"{note} Check the term, first in row {show(first)}.")
    return note


def drop_rows(sieve: Sieve, absent: np.ndarray, name: Hashable) -> None:
    if absent.any():
        sieve.drop(absent, {name: int(absent.sum())})


def _uses_other_rows(
    expression: Expression, columns: dict[Hashable, pd.Series], values: Values, keep: np.ndarray
) -> bool:
    """Tell whether a few rows get other values by themselves than they got among all."""
    if expression.code in ("_c0", "_C(_c0)"):
        return False
    kept = np.flatnonzero(keep)
    size = min(len(kept) // 2, _PROBE_ROWS)
    for rows in (kept[:size], kept[-size:], kept[size : size + 1]):
        part = {label: columns[label].iloc[rows] for label in expression.columns}
        expected = take_rows(values, rows)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = expression.evaluate(part, as_labels=isinstance(expected, Labels))
        except ValueError:  # it will fail on few new rows too, but not in silence
            continue
        if isinstance(found, Labels) and isinstance(expected, Labels):
            pairs = zip(found.codes, expected.codes, strict=True)
            if any(i < 0 or found.levels[i] != expected.levels[j] for i, j in pairs):
                return True
        elif isinstance(found, Labels) or isinstance(expected, Labels):
            return True
        elif np.isfinite(expected).all():
            slack = 1e-9 * np.abs(expected).max()
            if found.shape != expected.shape or not np.allclose(found, expected, 1e-6, slack):
                return True
    return False


def reject_infinite_values(
    values: np.ndarray, name: Hashable, index: pd.Index, keep: np.ndarray
) -> None:
    cells = np.argwhere(np.isinf(values))
    if len(cells):
        raise infinite(name, values[tuple(cells[0])], index[keep][cells[0][0]])
