"""The curve of `s(x)`: a natural cubic spline, in a basis where its curvature penalty is ridge's.

It spans mgcv's "cr" basis (Wood 2017, section 5.3.1), less the straight line.
"""

from typing import Any

import numpy as np

from ...exceptions import DataError, FormulaError

DEFAULT_KNOTS, _MOST_KNOTS = 10, 100
_FARTHEST = 1e14  # see `far_ratio`; beyond it the inner knots differ only by round-off


def check_knots(k: Any) -> int:
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 3 <= k <= _MOST_KNOTS:
        raise FormulaError(
            f"k, the number of knots of s(), must be a whole number from 3 to {_MOST_KNOTS}, not "
            f"{k!r}. The penalty sets the smoothness, so {DEFAULT_KNOTS} are usually enough."
        )
    return int(k)


def require_numbers(x: Any) -> None:
    dtype = getattr(x, "dtype", np.dtype(object))
    if dtype.kind not in "iuf" or np.ndim(x) != 1:
        raise DataError(
            f"s() takes one numeric column, and this has the type {dtype}. Enter a factor by its "
            "name alone, and turn a date into a number first."
        )


def learn_spline(x: np.ndarray, k: int = DEFAULT_KNOTS, or_fewer: bool = False) -> dict[str, Any]:
    """Return the knots (k,), and each basis function's values (k, k - 2) at them."""
    from scipy.interpolate import make_interp_spline

    distinct, counts = np.unique(x, return_counts=True)
    k = max(min(check_knots(k), len(distinct)), 3) if or_fewer else check_knots(k)
    if len(distinct) < k:
        remedy = f"Write k={len(distinct)}, or enter" if len(distinct) >= 3 else "Enter"
        raise DataError(
            f"{k} knots need as many distinct values, and there are {len(distinct)}. {remedy} "
            "the column without s()."
        )
    knots = np.quantile(distinct, np.linspace(0, 1, k))
    if far_ratio(knots) > _FARTHEST:
        far = knots[np.abs(knots - np.median(knots)).argmax()]
        raise DataError(
            f"the value {far:.4g} is so far from the rest that they cannot be told apart. Correct "
            "or drop it, or take logs."
        )
    unit, at = ((values - knots[0]) / np.ptp(knots) for values in (knots, distinct))
    # The second derivative is piecewise linear, and this is the Gram matrix of its hat functions.
    gaps = np.diff(unit)
    gram = np.diag(gaps[:-1] + gaps[1:]) / 3 + np.diag(gaps[1:-1], -1) / 6
    second = np.pad(np.linalg.inv(np.linalg.cholesky(gram)).T, [(1, 1), (0, 0)])
    curves, root = make_interp_spline(unit, second, k=1).antiderivative(2), counts[:, None] ** 0.5
    rows, line = curves(at) * root, np.vander(at, 2) * root
    slopes = np.linalg.lstsq(line, rows, rcond=None)[0]
    # Every curve's columns have a total variance of 1, so that curves can share a penalty.
    size = np.linalg.norm(rows - line @ slopes) / np.sqrt(len(x) - 1)
    return {"knots": knots, "values": (curves(unit) - np.vander(unit, 2) @ slopes) / size}


def far_ratio(knots: np.ndarray) -> float:
    """Return the knots' range over that of the inner ones."""
    inner = np.ptp(knots[1:-1]) or np.diff(knots).min()
    return float(np.ptp(knots) / inner)


def spline_basis(
    x: np.ndarray, knots: np.ndarray, values: np.ndarray, slope: bool = False
) -> np.ndarray:
    """Return (n, k - 2), or its `slope`. Beyond the knots it is that of the nearest."""
    from scipy.interpolate import CubicSpline

    unit, at = ((each - knots[0]) / np.ptp(knots) for each in (knots, x))
    found = CubicSpline(unit, values, bc_type="natural")(np.clip(at, 0.0, 1.0), int(slope))
    return np.asarray(found / np.ptp(knots) ** slope)
