"""A Python expression of a formula, bound to its columns and ready to evaluate on any rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError, FormulaError, NotAvailableError, WOCRError
from .columns import Labels, Marked, Values, holds_numbers, read, read_labels, read_numbers
from .messages import show
from .namespace import Binding
from .plain import from_plain, to_plain
from .screening import reject_typed_numbers
from .transforms import Transform


def C(data: Any, contrast: Any = None, levels: Any = None) -> Marked:
    if isinstance(data, Marked):
        contrast = data.contrast if contrast is None else contrast
        return Marked(data.data, contrast, data.levels if levels is None else levels)
    return Marked(data, contrast, levels)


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
    sees_missing: bool  # it deals with NaN itself, as x.fillna(0) does
    as_float: bool  # integer columns would overflow in it

    def evaluate(
        self,
        columns: Mapping[Hashable, pd.Series],
        learn_from: np.ndarray | None = None,
        as_labels: bool = False,
    ) -> Values:
        """Return a value for each row; the transforms first learn from `learn_from`, if given."""
        inputs = [columns[label] for label in self.columns]
        n = len(inputs[0])
        present = np.ones(n, dtype=bool)
        if not self.sees_missing:
            for series in inputs:
                present &= series.notna().to_numpy()
        if not present.any():
            return Labels(np.full(n, -1), [], "text") if as_labels else np.full(n, np.nan)
        if not present.all():
            inputs = [series[present] for series in inputs]
            learn_from = None if learn_from is None else learn_from[present]
        result = self._run(inputs, learn_from)
        values = read_labels(result, self.name) if as_labels else read(result, self.name)
        return values if present.all() else _spread(values, present)

    def _run(self, inputs: list[pd.Series], learn_from: np.ndarray | None) -> Any:
        scope = {name: bound.resolve(name, self.name) for name, bound in self.bindings.items()}
        scope.update(_C=C, _I=lambda x: x)
        for i, series in enumerate(inputs):
            scope[f"_c{i}"] = _with_plain_dtype(series, self.as_float)
        for i, transform in enumerate(self.transforms):
            scope[f"_t{i}"] = partial(transform.call, self.name, learn_from)
        try:
            with np.errstate(all="ignore"):  # NaN and inf are reported later, with the term's name
                result = eval(self.code, scope)
        except NotAvailableError:
            raise
        except WOCRError as error:
            raise DataError(f"In the term {show(self.name)}, {error}") from None
        except Exception as error:
            for label, series in zip(self.columns, inputs, strict=True):
                if isinstance(values := read(series, label), Labels) and self.code[:3] != "_C(":
                    reject_typed_numbers(values, label)
            raise FormulaError(
                f"The term {show(self.name)} cannot be computed: {type(error).__name__}: {error}"
            ) from error
        shape = np.shape(result.data if isinstance(result, Marked) else result)
        if len(shape) not in (1, 2) or shape[0] != len(inputs[0]) or 0 in shape:
            raise FormulaError(
                f"The term {show(self.name)} must give a value for each of the {len(inputs[0])} "
                f"rows, but its result has the shape {shape}."
            )
        return _in_row_order(result, inputs[0].index)

    def to_state(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "code": self.code,
            "columns": to_plain(self.columns),
            "transforms": [transform.to_state() for transform in self.transforms],
            "bindings": {name: dict(bound.record) for name, bound in self.bindings.items()},
            "sees_missing": self.sees_missing,
            "as_float": self.as_float,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Expression":
        return cls(
            state["name"],
            state["code"],
            from_plain(state["columns"]),
            [Transform(t["kind"], t["name"], t["constants"]) for t in state["transforms"]],
            {name: Binding(record) for name, record in state["bindings"].items()},
            state["sees_missing"],
            state["as_float"],
        )


def _with_plain_dtype(series: pd.Series, as_float: bool) -> pd.Series:
    """Return a copy in a full-width NumPy dtype, so that storage never changes a result."""
    kind = series.dtype.kind
    if kind == "b" and not series.hasnans:
        return series.astype(bool).copy()
    if kind in "iu" and not (as_float or series.hasnans) and series.max() < 2**63:
        return series.astype(np.int64).copy()
    if holds_numbers(series):
        numbers = read_numbers(series, series.name)
        return pd.Series(numbers, index=series.index, name=series.name, copy=True)
    return series.copy()


def _in_row_order(result: Any, index: pd.Index) -> Any:
    """Undo a reordering by a function that sorts or groups its rows."""
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(index):
        fresh = isinstance(result.index, pd.RangeIndex) and result.index.step == 1
        if not fresh and result.index.is_unique and index.isin(result.index).all():
            return result.reindex(index)
    return result


def _spread(values: Values, present: np.ndarray) -> Values:
    if isinstance(values, Labels):
        codes = np.full(len(present), -1)
        codes[present] = values.codes
        return Labels(codes, values.levels, values.kind, values.contrast)
    numbers = np.full((len(present), *values.shape[1:]), np.nan)
    numbers[present] = values
    return numbers
