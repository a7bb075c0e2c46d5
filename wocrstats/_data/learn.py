"""From a frame and its terms to a design: choose the rows, learn the encoding, apply it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .columns import Labels, Values, as_zero_one, missing_rows, read, take_rows
from .encoder import Encoder
from .expressions import Expression, Outcome
from .layout import Factor, lay_out, no_predictors
from .messages import counted, listing, show, warn
from .newrows import Inputs
from .reach import Columns, find_reach
from .response import learn_response
from .rows import MIN_ROWS, Design, RowSelection, Sieve
from .screening import (
    reject_totals_row,
    reject_typed_numbers,
    screen_labels,
    warn_dates,
    warn_unnamed,
)
from .syntax import Key, Term
from .tables import (
    column_sums,
    dtype_kinds,
    infinite,
    numeric_block,
    own_if_small,
    reject_infinite,
)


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

    def __post_init__(self) -> None:
        if isinstance(self.response.source, Expression) and not self.binary_response:
            self.response.source = replace(self.response.source, zero_one=True)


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
    *values, y = _evaluate(variables, frame, y, sieve, notes, plan.binary_response)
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
    elif found.kind == "date" and not _meant_as_categories(factor.source, found):
        warn_dates(found, factor.name, str(factor.name))
    if len(found.levels) == 1:
        notes.append(f"{show(factor.name)} has only one level, {show(found.levels[0])}.")
    return notes


def _meant_as_categories(expression: Expression, found: Labels) -> bool:
    return expression.code.startswith("_C(") or isinstance(found.levels[0], pd.Period)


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
    variables: list[Factor],
    frame: pd.DataFrame,
    values: dict[int, Values],
    sieve: Sieve,
    binary: bool = False,
) -> None:
    """Add the variables that are plain columns to `values`, and drop rows that lack an input."""
    for i, variable in enumerate(variables):
        if isinstance(source := variable.source, Expression):
            for label in source.required:
                drop_rows(sieve, frame[label].isna().to_numpy(), label)
        else:
            if i not in values:
                values[i] = read(frame[source], source)
            if i == len(variables) - 1 and not binary:
                values[i] = as_zero_one(values[i])
            drop_rows(sieve, missing_rows(values[i]), source)


def _evaluate(
    variables: list[Factor],
    frame: pd.DataFrame,
    y: Values | None,
    sieve: Sieve,
    notes: list[str],
    binary: bool,
) -> list[Values]:
    """Return the values of each variable (the response last), and drop the rows that lack one."""
    last = len(variables) - 1
    values: dict[int, Values] = {} if y is None else {last: y}
    expressions = {i: v.source for i, v in enumerate(variables) if isinstance(v.source, Expression)}
    columns = {label: frame[label] for source in expressions.values() for label in source.columns}
    tried_on = sieve.keep.copy()
    for variable in variables if expressions else ():
        source = variable.source
        for label in source.required if isinstance(source, Expression) else [source]:
            tried_on &= frame[label].notna().to_numpy()
    tried = {i: _try_out(expression, columns, tried_on) for i, expression in expressions.items()}
    read_columns(variables, frame, values, sieve, binary)

    # A term can be undefined where its columns are not; the transforms then learn once more.
    pending = expressions
    while True:
        sieve.check_enough()
        before = sieve.keep.copy()
        for i, expression in pending.items():
            found = tried.pop(i, None)
            if found is None or (expression.transforms and (before != tried_on).any()):
                found = _in_place(expression, columns, before, sieve.rows)
            values[i] = found.values
            absent = missing_rows(found.values) & before
            drop_rows(sieve, absent, expression.name)
            if (undefined := absent & ~found.gaps).any():
                first = frame.index[undefined][0]
                notes.append(warn_undefined(expression.name, int(undefined.sum()), first))
        if (before == sieve.keep).all():
            break
        pending = {i: e for i, e in expressions.items() if e.transforms}

    notes += _notes_on_reach([expression for i, expression in expressions.items() if i < last])
    return [values[i] for i in range(len(variables))]


def _try_out(expression: Expression, columns: Columns, keep: np.ndarray) -> Outcome | None:
    """Learn a term's dtypes and reach. Return its values, if it reads no other rows."""
    expression.learn_dtypes(columns)
    if expression.ordered or np.count_nonzero(keep) < MIN_ROWS:
        return None
    found = expression.outcome(columns, keep)
    find_reach(expression, columns, found.values, keep)
    return found if expression.reach == "row" else None


def _in_place(
    expression: Expression, columns: Columns, keep: np.ndarray, rows: RowSelection
) -> Outcome:
    """Compute a term. A lag reads the data as they were given, before any subset was taken."""
    whole = rows.frame
    if not expression.ordered or rows.kept is None or whole is None:
        return expression.outcome(columns, keep)
    learn_from = np.zeros(len(whole), dtype=bool)
    learn_from[rows.kept[keep]] = True
    values, gaps = expression.outcome({c: whole[c] for c in expression.columns}, learn_from)
    return Outcome(take_rows(values, rows.kept), gaps[rows.kept])


def _notes_on_reach(expressions: list[Expression]) -> list[str]:
    notes = []
    if lags := [expression.name for expression in expressions if expression.reach == "nearby"]:
        notes.append(
            f"Neighbouring rows enter {listing(lags, 3)}: to predict, pass the new rows in order, "
            "together with the rows next to them."
        )
    for name in [e.name for e in expressions if e.reach in ("column", "order")]:
        notes.append(f"{show(name)} depends on other rows; predictions will be off.")
        warn(
            f"The term {show(name)} depends on the whole column, so new rows would be coded "
            "differently and predicted wrongly. Use center(), standardize() or fixed numbers, or "
            "compute it as a column of the data."
        )
    return notes


def warn_undefined(term: Hashable, n_rows: int, first: Hashable) -> str:
    note = f"{show(term)} is undefined (NaN) in {counted(n_rows, 'row')}, left out."
    warn(f"{note} Check the term, first in row {show(first)}.")
    return note


def drop_rows(sieve: Sieve, absent: np.ndarray, name: Hashable) -> None:
    if absent.any():
        sieve.drop(absent, {name: int(absent.sum())})


def reject_infinite_values(
    values: np.ndarray, name: Hashable, index: pd.Index, keep: np.ndarray
) -> None:
    cells = np.argwhere(np.isinf(values))
    if len(cells):
        raise infinite(name, values[tuple(cells[0])], index[keep][cells[0][0]])
