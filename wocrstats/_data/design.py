"""From a frame and its terms to a design: choose the rows, learn the encoding, apply it.

A Dask table goes through the same `Variables`: `read` on each partition, and `learn` once.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._note import Note, minor, ordinary
from .._numeric import checksums
from ..exceptions import DataError
from .columns import UNSEEN, Labels, Values, as_zero_one, missing_rows, read
from .encoder import Encoder
from .formula import (
    Columns,
    Evaluated,
    Expression,
    Factor,
    Key,
    ModelSpec,
    Scope,
    check_count,
    learn_dependence,
    parse_formula,
    report_dependence,
)
from .frames import (
    as_frame,
    check_unique,
    locate_nonfinite,
    numeric_block,
    own_if_small,
    positions_of,
    reject_infinite,
    snapshot,
)
from .layout import Layout, lay_out, no_predictors
from .messages import listing, show
from .misread import check_levels, reject_totals_row, reject_typed_numbers, warn_dates, warn_unnamed
from .new_rows import InputColumns
from .response import (
    drop_without_trials,
    is_counts,
    learn_response,
    several_responses,
    stack_counts,
)
from .rows import MIN_ROWS, RowFilter, RowSelection, reserved_columns

INTERCEPT_NAMES = ("Intercept", "const")


@dataclass
class Design:
    """A response and a matrix that are ready to fit.

    `y` (n,), or (n, r) for several responses, and `X` (n, p) are finite float64. `X` has no
    intercept column, and is sparse if it is tall and mostly zeros. It may be a view of the
    caller's data if it has `checksums`, and must never be written to. For successes and failures,
    `y` is the proportion, and `weights` are the `trials` (n,) times any weights that were given.
    """

    y: np.ndarray
    X: np.ndarray
    checksums: np.ndarray | None  # (p,) of X, if it is borrowed
    weights: np.ndarray | None
    index: pd.Index | None
    n_missing: int
    notes: list[Note]
    encoder: Encoder
    # Its shallow copy of the frame also makes pandas copy before it writes to borrowed memory.
    rows: RowSelection = field(repr=False)
    trials: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        X: np.ndarray,
        sums: np.ndarray | None,
        encoder: Encoder,
        rows: RowFilter,
        notes: list[Note],
        trials: np.ndarray | None,
    ) -> "Design":
        """Complete the response and matrix of the rows in use. A caller's `X` has its `sums`."""
        X, borrowed = own_if_small(X, sums is not None)
        used, weights, counts = rows.selection, rows.weights, rows.counts
        if len(y) < len(used):
            used = used.keep(rows.keep)
            weights = None if weights is None else weights[rows.keep]
        if trials is not None:
            weights = trials if weights is None else trials * weights
        notes = counts.report(notes, used.frame)
        if used.frame is not None:
            viewed = encoder.layout.direct if borrowed else []
            used = replace(used, frame=snapshot(used.frame, viewed))
        index, sums = used.labels(), sums if borrowed else None
        return cls(y, X, sums, weights, index, counts.n_missing, notes, encoder, used, trials)


def from_formula(
    formula: str,
    data: Any,
    *,
    namespace: Mapping[str, Any],
    subset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    fit_intercept: bool = True,
    binary_response: bool = False,
    several: bool = False,
    takes_sparse: bool = False,
    offsets: Mapping[str, Any] | None = None,
) -> Design:
    """Evaluate a formula on a table. Names that are not columns are sought in `namespace`.

    A row needs a value of each of the `offsets`. The dot leaves out columns that they name.
    """
    frame = as_frame(data, "data")
    check_unique(frame.columns)
    scope = Scope(frame.columns.tolist(), frame, namespace)
    reserved = reserved_columns(weights, offsets, subset)
    spec = parse_formula(formula, scope, reserved, fit_intercept, binary_response, several)
    selection = RowSelection(len(frame), frame.index, frame)
    # As columns, the caller's vectors lose the same rows, and new rows must bring them too.
    for name, values in scope.vectors.items():
        frame[name] = selection.match(values, name)
    if subset is not None:
        selection = selection.subset(subset)
        frame = frame.iloc[selection.positions]
    return from_frame(
        frame, spec, RowFilter(selection, weights, missing, offsets), None, takes_sparse
    )


def from_frame(
    frame: pd.DataFrame,
    spec: ModelSpec,
    rows: RowFilter,
    y: Values | None,
    takes_sparse: bool,
) -> Design:
    """Build the design. `y` is the response's values, where they are not in the frame."""
    variables = Variables(spec, frame, lambda i: _all_ones(frame.iloc[:, i]))
    data = variables.read(frame, rows, y)
    expressions = [f.source for f in variables.factors.values() if isinstance(f.source, Expression)]
    notes = rows.counts.warn_undefined() + report_dependence(expressions)
    variables.check(data)
    used = slice(None) if rows.keep.all() else rows.keep
    values = [found[used] for found in data.values]
    encoder = variables.learn(values, rows.counts.n_used, notes)
    y, trials = learn_response(spec.response, data.y, spec.binary_response, rows)
    last = frame.index[-1 - rows.keep[::-1].argmax()]
    first = y if y.ndim == 1 else y[:, 0]
    reject_totals_row(first if trials is None else y * trials, data.direct, used, last)
    X = data.matrix(encoder.layout, used, encoder.layout.is_sparse(len(y)) and takes_sparse)
    shared = data.shared and isinstance(used, slice) and not encoder.layout.blocks
    return Design.of(y, X, data.sums if shared else None, encoder, rows, notes, trials)


@dataclass
class ModelFrame:
    """The values of a model's variables in every row. `rows.keep` marks those in use."""

    index: pd.Index
    rows: RowFilter
    direct: np.ndarray  # (n, k) the numeric columns that are terms by themselves
    shared: bool  # `direct` is a view of the frame
    sums: np.ndarray  # the checksums of `direct`
    inf_rows: np.ndarray  # where `direct` has an infinite value
    values: list[Values]  # of each factor
    y: Values

    def matrix(self, layout: Layout, rows: np.ndarray | slice, sparse: bool = False) -> Any:
        """Return the encoded predictors of some rows in use."""
        values = (found[rows] for found in self.values)
        coded = [
            found.recode(factor.levels or [], factor.name) if isinstance(found, Labels) else found
            for factor, found in zip(layout.factors, values, strict=True)
        ]
        if (
            sparse
            and np.isfinite((X := layout.assemble_sparse(self.direct[rows], coded)).data).all()
        ):
            return X
        X = layout.assemble(self.direct[rows], coded)
        if any(len(block.parts) > 1 for block in layout.blocks):  # a product may have overflowed
            overflows = locate_nonfinite(X, checksums(X))[1]
            reject_infinite(X, overflows, layout.names, self.index[rows])
        return X


class Variables:
    """What a model reads from a table, as far as the names and dtypes of its columns tell.

    Numeric columns that are terms by themselves are `direct`: they move as one block. Everything
    else is one of the `factors`. Both are keyed as the terms are.
    """

    def __init__(
        self, spec: ModelSpec, table: pd.DataFrame, is_ones: Callable[[int], bool]
    ) -> None:
        labels, terms = table.columns.tolist(), spec.terms
        self.ones: int | None = None  # the column that add_constant made, which is no predictor
        for i in (labels.index(name) for name in INTERCEPT_NAMES if name in labels):
            if (i,) in terms and is_ones(i):
                self.ones = i
                remaining = (
                    tuple(k for k in term if k != i) if i in term else term for term in terms
                )
                terms = [term for term in dict.fromkeys(remaining) if term]
        if not terms:
            raise no_predictors()
        self.spec, self.labels, self.terms = spec, labels, terms

        dtypes, numeric = table.dtypes.tolist(), spec.numeric_kinds
        alone = (term[0] for term in terms if len(term) == 1)
        self.direct: dict[Any, Hashable] = {
            i: labels[i] for i in alone if isinstance(i, int) and dtypes[i].kind in numeric
        }
        self.factors: dict[Key, Factor] = {}
        self.used: list[int] = list(self.direct)  # the table's columns, in order of first use
        if len(self.direct) == len(terms):
            return
        others = (term for term in terms if len(term) > 1 or term[0] not in self.direct)
        for key in dict.fromkeys(chain.from_iterable(others)):
            if isinstance(key, str):
                self.factors[key] = Factor(key, spec.expressions[key])
            else:
                self.factors[key] = Factor(spec.spelling.get(key, labels[key]), labels[key])
        keys = dict.fromkeys(chain.from_iterable(terms))
        read = ([labels[k]] if isinstance(k, int) else self.factors[k].columns for k in keys)
        self.used = positions_of(table, dict.fromkeys(chain.from_iterable(read)))

    @property
    def with_response(self) -> list[Factor]:
        return [*self.factors.values(), *(self.spec.left or [self.spec.response])]

    def read(
        self, frame: pd.DataFrame, rows: RowFilter, y: Values | None = None, whole: bool = True
    ) -> ModelFrame:
        """Compute the variables, and leave out the rows that lack one.

        Expressions learn from the frame only if it is the `whole` table, and not a partition.
        """
        names = list(self.direct.values())
        at = list(self.direct) if whole else positions_of(frame, names)
        direct, shared = numeric_block(frame, at)
        sums = checksums(direct)
        inf_rows = rows.drop_nan(direct, sums, names)

        variables, last = self.with_response, len(self.factors)
        terms = {i: v.source for i, v in enumerate(variables) if isinstance(v.source, Expression)}
        columns = {label: frame[label] for term in terms.values() for label in term.columns}
        complete = rows.keep.copy()
        for variable in variables if terms and whole else ():
            for label in variable.required:
                complete &= frame[label].notna().to_numpy()
        tried = {i: _try_out(term, columns, complete) for i, term in terms.items() if whole}

        values: dict[int, Values] = {}
        for i, variable in enumerate(variables):
            if i in terms:
                for label in variable.required:
                    rows.drop(columns[label].isna().to_numpy(), label)
                continue
            label = variable.source
            values[i] = y if i == last and y is not None else read(frame[label], label)
            if i == last and not self.spec.binary_response:
                values[i] = as_zero_one(values[i])
            rows.drop(missing_rows(values[i]), label)

        # A term can be undefined where its columns are not. The transforms then learn once more.
        while True:
            if whole:
                rows.counts.check_enough()
            before = rows.keep.copy()
            for i, term in terms.items():
                found = tried.pop(i, None)
                if found is None or (term.transforms and (before != complete).any()):
                    found = _evaluate(term, columns, before, rows.selection)
                values[i], absent = found.values, missing_rows(found.values) & before
                rows.drop(absent, term.name)
                if (undefined := absent & ~found.gaps).any():
                    first = frame.index[undefined.argmax()]
                    rows.counts.undefined.append((term.name, int(undefined.sum()), first))
            y = values[last]
            if left := self.spec.left:
                parts = [values[i] for i in range(last, len(variables))]
                y = stack_counts(parts, [part.name for part in left], self.spec.binary_response)
            if self.spec.binary_response and is_counts(y):
                drop_without_trials(y, rows)
            if (before == rows.keep).all():
                break
            terms = {i: term for i, term in terms.items() if term.transforms}
        predictors = [values[i] for i in range(last)]
        return ModelFrame(frame.index, rows, direct, shared, sums, inf_rows, predictors, y)

    def check(self, data: ModelFrame) -> None:
        """Refuse a response of several columns, and infinite values in the rows in use."""
        keep = data.rows.keep
        reject_infinite(data.direct, data.inf_rows & keep, list(self.direct.values()), data.index)
        response, widths = self.spec.response, (1, 2) if self.spec.binary_response else (1,)
        width = 1 if isinstance(data.y, Labels) or data.y.ndim == 1 else data.y.shape[1]
        if width not in widths and not response.parts:
            raise several_responses(str(response.name), width)
        variables = [*self.factors.values(), response]
        for variable, found in zip(variables, [*data.values, data.y], strict=True):
            if not isinstance(found, Labels) and np.isinf(found).any():
                found = found.reshape(len(keep), -1)
                inf_rows = np.isinf(found).any(axis=1) & keep
                names = [part.name for part in variable.parts] or [variable.name] * found.shape[1]
                reject_infinite(found, inf_rows, names, data.index)

    def learn(self, values: list[Values], n: int, notes: list[Note]) -> Encoder:
        """Give each factor its levels or its width, lay out the matrix, and add to `notes`.

        `values` has each factor in the n rows in use, or in any rows with the same levels.
        """
        spec, inputs = self.spec, [self.labels[i] for i in self.used]
        warn_unnamed(inputs, {self.labels[key] for key in spec.named if isinstance(key, int)})
        contrasts = {}
        for (key, factor), found in zip(self.factors.items(), values, strict=True):
            if isinstance(found, Labels) and factor.is_random:
                contrasts[key] = _learn_random(factor, found.used())
            elif isinstance(found, Labels):
                contrasts[key] = found.contrast
                notes += _learn_levels(factor, found, n, key not in spec.named)
            else:
                factor.width = found.size // len(found)
        notes += _single_levels(self.factors.values())
        intercept = spec.intercept or self.ones is not None
        layout = lay_out(self.terms, self.direct, self.factors, contrasts, intercept)
        if spec.spelling and self.direct:
            for key, at in zip(self.direct, layout.direct_positions().tolist(), strict=True):
                layout.names[at] = spec.spelling.get(key, layout.names[at])
        ones_at = None if self.ones is None else sum(i < self.ones for i in self.used)
        columns = InputColumns(inputs, spec.labelled, self.used == sorted(self.used), ones_at)
        return Encoder(layout, columns, spec.response, intercept, spec.formula)


def _all_ones(column: pd.Series) -> bool:
    present = column.dropna()
    return bool(len(present) and (present == 1).all())


def _try_out(expression: Expression, columns: Columns, keep: np.ndarray) -> Evaluated | None:
    """Learn a term's dtypes and which rows it reads. Return its values, if it reads no others."""
    expression.learn_dtypes(columns)
    if expression.ordered or np.count_nonzero(keep) < MIN_ROWS:
        return None
    found = expression.evaluate(columns, keep)
    learn_dependence(expression, columns, found.values, keep)
    return found if expression.depends_on == "row" else None


def _evaluate(
    expression: Expression, columns: Columns, keep: np.ndarray, selection: RowSelection
) -> Evaluated:
    """Compute a term. A lag reads the data as they were given, before any subset was taken."""
    given, subset = selection.frame, selection.positions
    if not expression.ordered or subset is None or given is None:
        return expression.evaluate(columns, keep)
    learn_from = np.zeros(len(given), dtype=bool)
    learn_from[subset[keep]] = True
    values, gaps = expression.evaluate({c: given[c] for c in expression.columns}, learn_from)
    return Evaluated(values[subset], gaps[subset])


def _learn_levels(factor: Factor, found: Labels, n: int, implicit: bool) -> list[Note]:
    """Give a factor the levels in use, and return notes on them."""
    source, used, notes = factor.source, found.used(), []
    factor.levels = used.levels
    factor.counts = np.bincount(used.codes, minlength=len(used.levels)).tolist()
    if not isinstance(source, Expression):
        if used is not found:  # the stray text may be in a row that was left out
            reject_typed_numbers(found, source)
        notes = check_levels(used, source, n, implicit)
    elif used.kind == "date" and not (
        source.code.startswith("_C(") or isinstance(used.levels[0], pd.Period)
    ):
        warn_dates(used, factor.name, str(factor.name))
    return notes


def _learn_random(factor: Factor, found: Labels) -> Any:
    """Give a term re() its levels, which with a K are K's. Return that K, if any."""
    assert isinstance(source := factor.source, Expression)
    K, source.relationship = source.relationship, None
    factor.levels = found.levels if K is None else K.levels
    check_count(source.name, len(factor.levels))
    if UNSEEN in (codes := found.codes_in(factor.levels)):
        raise DataError(
            f"{found.describe_unseen(codes, source.name)}, which its K lacks. Add every level to "
            "K, or leave those rows out."
        )
    factor.counts = np.bincount(codes, minlength=len(factor.levels)).tolist()
    return K


def _single_levels(factors: Iterable[Factor]) -> Iterator[Note]:
    single = {x.name: x.levels[0] for x in factors if x.levels and len(x.levels) == 1}
    if len(single) > 1:
        yield minor(
            "one level", f"Each of {listing(list(single), 5)} has only one level, and so no effect."
        )
    elif single:
        name, level = single.popitem()
        yield ordinary("one level", f"{show(name)} has only one level, {show(level)}.")
