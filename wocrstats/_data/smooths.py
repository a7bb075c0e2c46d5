"""What is smooth in a model: the terms `s(x)`, and the order of the columns of a spectrum."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..exceptions import _warn
from .encoder import Encoder
from .formula import far_ratio, spline_basis
from .messages import listing, show

_FAR = 1e6  # times the range of the other values. At 1e8 a curve has been lost to round-off.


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
    found = [x for x in encoder.layout.expressions if x.is_smooth]
    terms, smooths = encoder.terms() if found else {}, []
    for source in found:
        inner, transform = source.name[2:-1], source.transforms[0]
        linear = terms.get(inner) or encoder.positions(source.columns, "s()")
        penalty = transform.name if transform.name == "s(.)" else source.name
        smooths.append(
            Smooth(source.name, penalty, linear[0], terms[source.name], **transform.constants)
        )
    return smooths


def beyond_the_data(
    encoder: Encoder, X: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what to add (k,) to rows' predictions outside a smooth's range, and to their variance.

    There the curve is level and the line goes on, unless it would reverse the effect's direction at
    the edge. Then the effect stays level. The variance is its squared distance from the tangent.
    """
    shift, variance, outside = np.zeros(len(X)), np.zeros(len(X)), []
    for smooth in smooths_of(encoder):
        x, (low, high), line = X[:, smooth.linear], smooth.knots[[0, -1]], slopes[smooth.linear]
        past = np.nan_to_num(x - np.clip(x, low, high))
        if np.abs(past).max(initial=0.0) > 1e-9 * (high - low):
            bend = spline_basis(x, smooth.knots, smooth.values @ slopes[smooth.columns], slope=True)
            held = line * past * np.less((line + bend) * line, 0)
            shift, variance = shift - held, variance + (bend * past + held) ** 2
            outside.append(f"{smooth.name}, {low:.4g} to {high:.4g}")
    if outside:
        _warn(
            f"Some rows lie outside the range that was fitted: {listing(outside, 3, str)}. The "
            "curve is unknown there, so their predictions only follow its straight line, or stay "
            "level. Fit to rows that span these values."
        )
    return shift, variance


def warn_of_far_values(encoder: Encoder, X: np.ndarray, labels: Sequence[Hashable] | None) -> None:
    for smooth in smooths_of(encoder):
        if far_ratio(smooth.knots) > _FAR:
            x = np.ravel(X[:, [smooth.linear]] @ np.ones(1))  # X may be sparse
            row = int(np.abs(x - np.median(smooth.knots)).argmax())
            _warn(
                f"In {smooth.name}, the value {x[row]:.4g} in row "
                f"{show(row if labels is None else labels[row])} is so far from the rest that "
                "their curve may be lost. Correct or drop it, or take logs."
            )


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
