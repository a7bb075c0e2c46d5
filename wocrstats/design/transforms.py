"""Transforms that learn from the training rows, each reduced to a few plain constants.

The results equal patsy's. Its objects are not kept, since they cannot be saved.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from .namespace import unsaved

Constants = dict[str, Any]


def _center(x: np.ndarray) -> Constants:
    return {"mean": np.atleast_1d(x.mean(axis=0)), "scale": np.ones(1)}


def _standardize(
    x: np.ndarray, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Constants:
    mean = x.mean(axis=0) if center else 0.0
    scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0, ddof=ddof), 1.0) if rescale else 1.0
    return {"mean": np.atleast_1d(mean), "scale": np.atleast_1d(scale)}


def _knots(inner: Any, lower: float, upper: float) -> Constants:
    knots = np.array(inner, dtype=float)
    return {"knots": knots, "lower_bound": float(lower), "upper_bound": float(upper)}


def _bs(
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Constants:
    lower = x.min() if lower_bound is None else lower_bound
    upper = x.max() if upper_bound is None else upper_bound
    _check_range(x, lower, upper)
    width = _patsy("bs")(x, df, knots, degree, include_intercept, lower, upper).shape[1]
    if knots is None:
        n_inner = width - int(degree) - bool(include_intercept)
        knots = np.percentile(x, 100 * np.linspace(0, 1, n_inner + 2)[1:-1])
    shape = {"degree": int(degree), "include_intercept": bool(include_intercept)}
    return _knots(knots, lower, upper) | shape


def _cubic(kind: str) -> Callable[..., Constants]:
    def learn(
        x: np.ndarray,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> Constants:
        lower = x.min() if lower_bound is None else lower_bound
        upper = x.max() if upper_bound is None else upper_bound
        width = _patsy(kind)(x, df, knots, lower, upper, constraints).shape[1]
        if knots is None:
            n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
            n_knots = width + n_constraints + (kind == "cc")
            inside = np.unique(x[(lower <= x) & (x <= upper)])
            knots = np.percentile(inside, np.linspace(0, 100, n_knots)[1:-1])
        free = _knots(knots, lower, upper)
        return free | _constraints(constraints, lambda: _patsy(kind)(x, **free))

    return learn


def _te(*bases: np.ndarray, constraints: Any = None) -> Constants:
    return _constraints(constraints, lambda: _patsy("te")(*bases))


def _constraints(given: Any, basis: Callable[[], np.ndarray]) -> Constants:
    if isinstance(given, str) and given == "center":
        given = basis().mean(axis=0)
    return {"constraints": None if given is None else np.array(given, dtype=float, ndmin=2)}


def _patsy(name: str) -> Any:
    import patsy

    return getattr(patsy, name)


def _check_range(x: np.ndarray, lower: float, upper: float) -> None:
    outside = x[(x < lower) | (x > upper)]
    if outside.size:
        raise DataError(
            f"the value {outside[0]:g} is outside the spline's range, {lower:g} to {upper:g}. Fit "
            "with a wider lower_bound= and upper_bound=, or use cr(), which extrapolates."
        )


LEARNERS: dict[str, Callable[..., Constants]] = {
    "center": _center,
    "standardize": _standardize,
    "bs": _bs,
    "cr": _cubic("cr"),
    "cc": _cubic("cc"),
    "te": _te,
}


class Transform:
    """One call of a stateful transform in a formula.

    `kind` is a key of `LEARNERS`, or "custom" for the caller's own `patsy.stateful_transform`.
    """

    def __init__(
        self, kind: str, name: str, constants: Constants | None = None, custom: Any = None
    ) -> None:
        self.kind, self.name, self.constants = kind, name, constants or {}
        self._custom = custom
        self._learned: Any = None

    def to_state(self) -> dict[str, Any]:
        return {"kind": self.kind, "name": self.name, "constants": dict(self.constants)}

    def call(self, term: str, learn_from: np.ndarray | None, /, *args: Any, **kwargs: Any) -> Any:
        """Apply the transform, after learning from the rows marked in `learn_from`, if any."""
        if self.kind == "custom":
            return self._call_custom(term, learn_from, args, kwargs)
        if not args:
            args = (kwargs.pop("x", None),)
        n_data = len(args) if self.kind == "te" else 1
        data = [np.asarray(arg, dtype=float) for arg in args[:n_data]]
        flat = np.column_stack(data)
        usable = np.isfinite(flat).all(axis=1)
        if learn_from is not None:
            usable &= learn_from
        if not usable.any():
            return np.where(np.isinf(flat).any(axis=1), np.inf, np.nan)
        data = [values[usable] for values in data]
        if learn_from is not None:
            self.constants = LEARNERS[self.kind](*data, *args[n_data:], **kwargs)
        found = self._apply(data)
        # NaN and inf pass through in their own rows, for the caller to drop or report.
        result = np.full((len(flat), *found.shape[1:]), np.nan)
        result[np.isinf(flat).any(axis=1)] = np.inf
        result[usable] = found
        if result.ndim == 1 and isinstance(args[0], pd.Series):
            return pd.Series(result, index=args[0].index)
        return result

    def _apply(self, data: list[np.ndarray]) -> np.ndarray:
        constants = self.constants
        if self.kind in ("center", "standardize"):
            return (data[0] - constants["mean"]) / constants["scale"]
        if self.kind == "bs":
            _check_range(data[0], constants["lower_bound"], constants["upper_bound"])
        return np.asarray(_patsy(self.kind)(*data, **constants))

    def _call_custom(
        self, term: str, learn_from: np.ndarray | None, args: tuple, kwargs: dict[str, Any]
    ) -> Any:
        if learn_from is not None:
            rows = learn_from.shape
            kept = [a[learn_from] if getattr(a, "shape", ())[:1] == rows else a for a in args]
            self._learned = self._custom()
            self._learned.memorize_chunk(*kept, **kwargs)
            self._learned.memorize_finish()
        if self._learned is None:
            raise unsaved(self.name, term)
        return self._learned.transform(*args, **kwargs)
