"""A Python expression of a formula, bound to its columns and ready to evaluate on any rows."""

import ast
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import DataError, FormulaError, NotAvailableError, WOCRError
from ..columns import (
    AsCategorical,
    Labels,
    Values,
    as_zero_one,
    missing_rows,
    read,
    read_labels,
    same_values,
)
from ..frames import check_size
from ..messages import show
from ..misread import reject_typed_numbers
from ..serialization import from_plain, to_plain
from .bindings import Binding
from .dtypes import EXACT_IN_FLOAT, OPERATORS, conform, template, with_plain_dtype
from .inspection import Inspection, inspect_code, is_elementwise
from .relationships import Relationship
from .transforms import Transform

# A sum, a shift, or a call that is not the formula's own. OPERATORS guards `*` and `**`.
_MAY_OVERFLOW = re.compile(r"[-+@]|<<|(?<!\b_[CI])(?<!\b_t\d)\(")


class Evaluated(NamedTuple):
    """An expression's values in some rows, and the rows in which an input is missing."""

    values: Values
    gaps: np.ndarray  # the rows that lack an input. At any other NaN the term is undefined


def C(data: Any, contrast: Any = None, levels: Any = None) -> AsCategorical:
    if isinstance(levels, range | np.ndarray):
        check_size(len(levels) - 1)
    if isinstance(data, AsCategorical):
        contrast = data.contrast if contrast is None else contrast
        return AsCategorical(data.data, contrast, data.levels if levels is None else levels)
    return AsCategorical(data, contrast, levels)


@dataclass
class Expression:
    """An expression in which only stand-ins appear, so that no column's name is ever code.

    In `code`, ``_c0`` is ``columns[0]``, ``_t0`` is ``transforms[0]``, ``_C`` and ``_I`` are the
    formula's C and I, and every other name is in `bindings` or is built into Python.
    """

    name: str
    code: str
    columns: list[Hashable]
    transforms: list[Transform]
    bindings: dict[str, Binding]
    dtypes: list[pd.Index | None] | None = None  # of the columns in the fit, as empty indexes
    # What a row's value depends on: its own "row", the "column" in any order, "nearby" rows as
    # with a lag, or the column in its "order" as with a running total.
    depends_on: str = "row"
    lags: tuple[str, ...] = ()  # the functions in it that were found to read rows by position
    as_float: bool = False  # fitted by a release that gave it integer columns as floats
    zero_one: bool = False  # a boolean result is a number
    is_random: bool = False  # it is re(g), whose every level has a column and a shared variance
    relationship: Relationship | None = None  # of re(g, K), until its root is in the layout

    def __post_init__(self) -> None:
        if self.depends_on == "row" and self._inspection.ordered:
            self.depends_on = "order" if self._inspection.pooled else "nearby"

    @property
    def _inspection(self) -> Inspection:
        return inspect_code(self.code, self.lags)

    @property
    def ordered(self) -> bool:
        return self.depends_on in ("nearby", "order")

    @property
    def is_smooth(self) -> bool:
        return any(transform.kind == "s" for transform in self.transforms)

    @property
    def required(self) -> list[Hashable]:
        """The columns without which a row has no value."""
        return [self.columns[i] for i in sorted(self._inspection.required)]

    @property
    def is_elementwise(self) -> bool:
        """Whether the code alone proves that each row's value comes from that row."""

        def is_ufunc(module: str, name: str) -> bool:
            bound = self.bindings.get(module)
            found = bound and getattr(bound.resolve(module, self.name), name, None)
            return isinstance(found, np.ufunc) and found.signature is None

        custom = any(transform.kind == "custom" for transform in self.transforms)
        return not custom and is_elementwise(ast.parse(self.code, mode="eval").body, is_ufunc)

    def learn_dtypes(self, columns: Mapping[Hashable, pd.Series]) -> None:
        if self.code != "_C(_c0)":  # its levels are matched by value
            self.dtypes = [template(columns[label]) for label in self.columns]

    def evaluate(
        self,
        columns: Mapping[Hashable, pd.Series],
        learn_from: np.ndarray | None = None,
        as_labels: bool = False,
    ) -> Evaluated:
        """Return a value for each row. The transforms first learn from `learn_from`, if given."""
        inputs = [columns[label] for label in self.columns]
        n = len(inputs[0])
        present = np.ones(n, dtype=bool)
        for label in self.required:
            present &= columns[label].notna().to_numpy()
        if not present.any():
            nothing = Labels(np.full(n, -1), [], "text") if as_labels else np.full(n, np.nan)
            return Evaluated(nothing, ~present)
        if self.dtypes is not None:
            inputs = [conform(*pair, self.code) for pair in zip(inputs, self.dtypes, strict=True)]
        learn_from = None if learn_from is None else learn_from & present
        # A row-wise term is computed on the complete rows only, as `astype(int)` fails on NaN.
        # So is a statistic of the column that fails on NaN, such as np.median.
        seen = np.ones(n, dtype=bool)
        found = None
        if self.ordered or present.all():
            found = self._without_overflow(inputs, learn_from, as_labels)
        elif self.depends_on == "column":
            with suppress(FormulaError):
                found = self._without_overflow(inputs, learn_from, as_labels)
                found = None if missing_rows(found.values)[present].all() else found
        if found is None:
            seen = present
            learn_from = None if learn_from is None else learn_from[seen]
            found = self._without_overflow([s[seen] for s in inputs], learn_from, as_labels)
        present = present.copy()
        present[seen] &= ~found.gaps
        values = as_zero_one(found.values) if self.zero_one else found.values
        return Evaluated(values if present.all() else _to_all_rows(values, seen, present), ~present)

    def _without_overflow(
        self, inputs: list[pd.Series], learn_from: np.ndarray | None, as_labels: bool
    ) -> Evaluated:
        """Compute with integers as they are, unless floats show that a function overflowed."""
        inputs = [with_plain_dtype(series) for series in inputs]
        integers = [i for i, series in enumerate(inputs) if series.dtype.kind in "iu"]
        if not integers or not (self.as_float or _MAY_OVERFLOW.search(self.code)):
            return self._run(inputs, learn_from, as_labels)

        def run(dtype: type, which: list[int]) -> Evaluated:
            copies = [s.astype(dtype) if i in which else s.copy() for i, s in enumerate(inputs)]
            return self._run(copies, learn_from, as_labels)

        def attempt(dtype: type, which: list[int]) -> Evaluated | None:
            with suppress(WOCRError):
                return run(dtype, which)
            return None

        if self.as_float:
            return run(float, integers)
        in_floats = attempt(float, integers)
        if in_floats is None and len(integers) > 1:  # one that is an index must stay an integer
            integers = [i for i in integers if attempt(float, [i])]
            in_floats = attempt(float, integers)
        if in_floats is None:
            return run(int, [])
        in_integers = attempt(int, [])
        if in_integers and same_values(in_integers.values, in_floats.values):
            return in_integers
        # Either the integers overflowed or the floats were rounded. Python's integers do neither.
        if in_integers and (
            isinstance(in_floats.values, Labels) or not np.isinf(in_floats.values).any()
        ):
            if exact := attempt(object, integers):
                return exact
            if "%" in self.code and any(inputs[i].abs().max() > EXACT_IN_FLOAT for i in integers):
                return run(int, [])
        return run(float, integers)  # again, since the transforms keep what they learned last

    def _run(
        self, inputs: list[pd.Series], learn_from: np.ndarray | None, as_labels: bool
    ) -> Evaluated:
        index = inputs[0].index
        gaps = np.zeros(len(index), dtype=bool)

        def watch(part: Any) -> Any:
            if getattr(part, "shape", ())[:1] == gaps.shape:
                absent = np.asarray(pd.isna(_in_row_order(part, index)))
                gaps[absent.reshape(len(gaps), -1).any(axis=1)] = True
            return part

        scope = {name: bound.resolve(name, self.name) for name, bound in self.bindings.items()}
        scope.update(OPERATORS, _C=C, _I=lambda x: x, _watch=watch)
        scope.update({f"_c{i}": series for i, series in enumerate(inputs)})
        for i, transform in enumerate(self.transforms):
            scope[f"_t{i}"] = partial(transform.call, self.name, learn_from)
        try:
            with np.errstate(all="ignore"):  # NaN and inf are reported later, with the term's name
                result = _in_row_order(eval(self._inspection.code, scope), index)
        except NotAvailableError:
            raise
        except WOCRError as error:
            raise type(error)(f"In the term {show(self.name)}, {error}") from None
        except Exception as error:
            for label, series in zip(self.columns, inputs, strict=True):
                if isinstance(values := read(series, label), Labels) and self.code[:3] != "_C(":
                    reject_typed_numbers(values, label)
            raise FormulaError(
                f"The term {show(self.name)} cannot be computed: {type(error).__name__}: {error}"
            ) from error
        shape = np.shape(result.data if isinstance(result, AsCategorical) else result)
        if len(shape) not in (1, 2) or shape[0] != len(index) or 0 in shape:
            raise FormulaError(
                f"The term {show(self.name)} must give a value for each of the {len(index)} "
                f"rows, but its result has the shape {shape}."
            )
        return Evaluated((read_labels if as_labels else read)(result, self.name), gaps)

    def to_state(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "code": self.code,
            "columns": to_plain(self.columns),
            "transforms": [transform.to_state() for transform in self.transforms],
            "bindings": {name: bound.to_state() for name, bound in self.bindings.items()},
            "dtypes": to_plain(self.dtypes),
            "reach": self.depends_on,
            "lags": list(self.lags),
            "as_float": self.as_float,
            "random": self.is_random,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Expression":
        return cls(
            state["name"],
            state["code"],
            from_plain(state["columns"]),
            [Transform.from_state(transform) for transform in state["transforms"]],
            {name: Binding(record) for name, record in state["bindings"].items()},
            from_plain(state.get("dtypes")),
            state.get("reach", "row"),
            tuple(state.get("lags", ())),
            state["as_float"],
            is_random=state.get("random", False),
        )


def _in_row_order(result: Any, index: pd.Index) -> Any:
    """Undo a reordering by a function that sorts or groups its rows, or shifts their dates."""
    if isinstance(result, AsCategorical):
        return AsCategorical(_in_row_order(result.data, index), result.contrast, result.levels)
    if not isinstance(result, pd.Series | pd.DataFrame) or len(result) != len(index):
        return result
    if (extra := result.index.nlevels - index.nlevels) > 0:  # groupby puts its keys in front
        result = result.droplevel(list(range(extra)))
        if not index.is_unique and not result.index.equals(index):
            raise DataError(
                "the grouped rows cannot be put back in order, as the data's index has "
                "duplicates. Use data.reset_index(drop=True)."
            )
    found = result.index
    fresh = isinstance(found, pd.RangeIndex) and found.step == 1
    if fresh or found.equals(index) or not found.is_unique:
        return result
    dated = isinstance(found, pd.DatetimeIndex | pd.PeriodIndex) and found.dtype == index.dtype
    return result.reindex(index) if dated or index.isin(found).all() else result


def _to_all_rows(values: Values, seen: np.ndarray, present: np.ndarray) -> Values:
    """Put the values in the rows `seen`, and leave those missing that are not `present`."""
    if isinstance(values, Labels):
        codes = np.full(len(present), -1)
        codes[present] = values.codes[present[seen]]
        return Labels(codes, values.levels, values.kind, values.contrast)
    numbers = np.full((len(present), *values.shape[1:]), np.nan)
    numbers[present] = values[present[seen]]
    return numbers
