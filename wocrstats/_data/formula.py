"""A design from a formula and a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..exceptions import FormulaError
from .layout import Factor
from .learn import Plan, learn
from .messages import show
from .rows import Design, RowSelection, Sieve, is_name
from .scope import Scope
from .syntax import Key, expand, split
from .tables import as_frame, check_unique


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
    offsets: Mapping[str, Any] | None = None,
) -> Design:
    """Evaluate a formula on a table. Names that are not columns are sought in `namespace`.

    A row needs a value of each of the `offsets`. The dot leaves out columns that they name.
    """
    frame = as_frame(data, "data")
    check_unique(frame.columns)
    scope = Scope(frame.columns.tolist(), len(frame), namespace)
    reserved = [name for name in (subset, *(offsets or {}).values()) if isinstance(name, str)]
    plan = read_plan(formula, scope, weights, fit_intercept, binary_response, reserved)
    rows = RowSelection(len(frame), frame.index, frame)
    if scope.vectors:  # as columns they lose the same rows, and new rows must bring them too
        for name, values in scope.vectors.items():
            frame[name] = rows.match(values, name)
    if subset is not None:
        rows = rows.subset(subset)
        frame = frame.iloc[rows.kept]
    return learn(frame, plan, Sieve(rows, weights, missing, offsets))


def read_plan(
    formula: str,
    scope: Scope,
    weights: Any,
    fit_intercept: bool,
    binary_response: bool = False,
    reserved: Sequence[str] = (),
) -> Plan:
    """Work out the response and the terms, from the columns' names alone."""
    left, right = split(formula)
    labels = scope.labels
    target = scope.factor(left)
    if isinstance(target, str):
        response = Factor(target, scope.expressions[target])
    else:
        response = Factor(scope.spelling.get(target, labels[target]), labels[target])
    others = [*response.columns, *reserved, *([weights] if is_name(weights) else [])]
    taken = {scope.position.get(label) for label in others}
    dot = [i for i in range(len(labels)) if i not in taken] if "." in right else []
    named: set[Key] = set()

    def factor(text: str) -> Key:
        key = scope.factor(text)
        named.add(key)
        return key

    terms, intercept = expand(right, factor, dot)
    if target in named and (target,) in terms:
        raise FormulaError(
            f"The response {show(response.name)} is also a predictor. Remove it from the right "
            "of the formula."
        )

    spelling = {i: text for i, text in scope.spelling.items() if not dot or i in taken}
    return Plan(
        terms,
        intercept and bool(fit_intercept),
        response,
        binary_response,
        expressions=scope.expressions,
        spelling=spelling,
        named=named,
        formula=str(formula),
    )
