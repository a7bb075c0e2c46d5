"""What is smooth in a model: the terms `s(x)`, and the order of the columns of a spectrum."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .encoder import Encoder
from .formula import Expression, spline_basis


class Smooth(NamedTuple):
    """A predictor's straight line and its curve."""

    name: str  # "s(x)"
    penalty: str  # the same, or "s(.)" for those that share one
    linear: int  # the matrix's column of x
    columns: list[int]  # of the curve
    knots: np.ndarray
    values: np.ndarray

    def rows(self, x: np.ndarray, center: np.ndarray) -> np.ndarray:
        """Return rows (k, p) that are `center`, but for this predictor."""
        rows = np.tile(center, (len(x), 1))
        rows[:, self.linear], rows[:, self.columns] = x, spline_basis(x, self.knots, self.values)
        return rows


def smooths_of(encoder: Encoder) -> list[Smooth]:
    sources = [x.source for x in encoder.layout.factors]
    found = [x for x in sources if isinstance(x, Expression) and x.is_smooth]
    terms, smooths = encoder.terms() if found else {}, []
    for source in found:
        inner, transform = source.name[2:-1], source.transforms[0]
        linear = terms.get(inner) or encoder.positions(source.columns, "s()")
        penalty = transform.name if transform.name == "s(.)" else source.name
        smooths.append(
            Smooth(source.name, penalty, linear[0], terms[source.name], **transform.constants)
        )
    return smooths


def curve_columns(encoder: Encoder) -> list[int]:
    return [j for smooth in smooths_of(encoder) for j in smooth.columns]


def numbers_in(names: Sequence[Hashable]) -> np.ndarray | None:
    """Return the numbers in names such as 900, "nm902.5" or "x_001", if they are in order."""
    found = [re.fullmatch(r"(\D*)(\d+\.?\d*)(\D*)", str(name)) for name in names]
    parts = [match.groups() for match in found if match]
    if len(parts) < len(names) or len({(a, z) for a, _, z in parts}) != 1:
        return None
    axis = np.array([float(number) for _, number, _ in parts])
    is_ordered = np.all(np.diff(axis) > 0) or np.all(np.diff(axis) < 0)
    return axis if is_ordered and "[" not in parts[0][0] else None  # not the levels of a factor
