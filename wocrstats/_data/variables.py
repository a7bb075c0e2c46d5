"""The columns of the data that a model reads, and how each enters its terms."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..exceptions import NotAvailableError
from .encoder import Encoder
from .formula import Expression
from .messages import show


class Variable(NamedTuple):
    """One column of the data, and whether it is a plain number, a factor or cut into classes."""

    label: Hashable
    column: int | None = None  # of the matrix, if it enters as that alone
    levels: list[Any] | None = None  # of a factor, with the reference first
    has_steps: bool = False  # a term sorts it into classes, so it has no slope


def _reference(encoder: Encoder, factor: int) -> int:
    """Return the level that is coded as all zeros, or else the first."""
    for block in encoder.layout.blocks:
        for coding in (coding for i, coding in block.parts if i == factor):
            if isinstance(coding, np.ndarray) and not coding.any(axis=1).all():
                return int(coding.any(axis=1).argmin())
    return 0


def variables_of(encoder: Encoder) -> list[Variable]:
    layout = encoder.layout
    direct = zip(layout.direct, layout.direct_positions().tolist(), strict=True)
    found = {label: Variable(label, column) for label, column in direct}
    for i, factor in enumerate(layout.factors):
        source = factor.source
        if isinstance(source, Expression) and source.depends_on != "row":
            raise NotAvailableError(
                f"{show(factor.name)} reads other rows, so it cannot follow a change in one. Make "
                "it a column of the data."
            )
        is_itself = not isinstance(source, Expression) or source.code.startswith(
            ("_C(_c0)", "_C(_c0,")
        )
        for label in factor.columns:
            known = found.get(label, Variable(label))._replace(column=None)
            if factor.levels is not None and is_itself:
                levels = list(factor.levels)
                known = known._replace(levels=[levels.pop(_reference(encoder, i)), *levels])
            found[label] = known._replace(has_steps=known.has_steps or factor.levels is not None)
    return [found[label] for label in encoder.inputs.labels if label in found]
