"""Transforms that learn from the training rows, each reduced to a few plain constants.

The results equal patsy's. Its objects are not kept, since they cannot be saved.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import DataError, FormulaError, NotAvailableError
from ..frames import MAX_CELLS, MAX_COLUMNS
from .bindings import Binding
from .dtypes import in_days
from .splines import learn_spline, require_numbers, spline_basis

MAX_SPLINE_COLUMNS = 5_000  # a cubic spline solves a dense system of this size
_MAX_DEGREE = 19  # above it, FITPACK overruns a fixed buffer and ends the process

Constants = dict[str, Any]


def _center(x: np.ndarray) -> Constants:
    return {"mean": np.atleast_1d(x.mean(axis=0)), "scale": np.ones(1)}


def _standardize(
    x: np.ndarray, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Constants:
    mean = x.mean(axis=0) if center else 0.0
    scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0, ddof=ddof), 1.0) if rescale else 1.0
    return {"mean": np.atleast_1d(mean), "scale": np.atleast_1d(scale)}


def _memorize(name: str, *args: Any, **kwargs: Any) -> Any:
    """Return one of patsy's spline transforms, after it has chosen its knots and constraints."""
    spline = _patsy(name).__patsy_stateful_transform__()
    spline.memorize_chunk(*args, **kwargs)
    spline.memorize_finish()
    return spline


def _knots(spline: Any, repeats: int = 1) -> Constants:
    """Split patsy's sorted knots, in which each bound occurs `repeats` times."""
    knots = np.array(spline._all_knots, dtype=float)
    lower, upper = float(knots[0]), float(knots[-1])
    return {"knots": knots[repeats:-repeats], "lower_bound": lower, "upper_bound": upper}


def _constraints(spline: Any) -> Constants:
    found = spline._constraints
    return {"constraints": None if found is None else np.array(found, dtype=float)}


def _bs(
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Constants:
    if degree > _MAX_DEGREE:
        raise FormulaError(f"the degree is {degree:,}, and the limit is {_MAX_DEGREE}. Lower it.")
    _check_spline(len(x), df, knots)
    lower = x.min() if lower_bound is None else lower_bound
    upper = x.max() if upper_bound is None else upper_bound
    _check_range(x, lower, upper)
    spline = _memorize("bs", x, df, knots, degree, include_intercept, lower, upper)
    shape = {"degree": int(degree), "include_intercept": bool(include_intercept)}
    return _knots(spline, int(degree) + 1) | shape


def _cubic(
    kind: str, x: np.ndarray, df: Any = None, knots: Any = None, *more: Any, **options: Any
) -> Constants:
    _check_spline(len(x), df, knots)
    spline = _memorize(kind, x, df, knots, *more, **options)
    return _knots(spline) | _constraints(spline)


def _te(*bases: np.ndarray, constraints: Any = None) -> Constants:
    _check_size(len(bases[0]), prod(basis[0].size for basis in bases), MAX_COLUMNS)
    return _constraints(_memorize("te", *bases, constraints=constraints))


def _patsy(name: str) -> Any:
    import patsy

    return getattr(patsy, name)


def _check_spline(n: int, df: Any, knots: Any) -> None:
    width = max(df or 0, 0 if knots is None else len(knots))
    _check_size(n, width, MAX_SPLINE_COLUMNS)


def _check_size(n: int, width: Any, limit: int) -> None:
    if width > limit or n * int(width) > MAX_CELLS:
        raise FormulaError(
            f"the basis needs {n:,} rows by {width:,} columns or more, and the limit is {limit:,} "
            f"columns and {MAX_CELLS:,} cells. Use a smaller df, or fewer knots."
        )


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
    "cr": partial(_cubic, "cr"),
    "cc": partial(_cubic, "cc"),
    "te": _te,
    "s": learn_spline,
}


class Transform:
    """One call of a stateful transform in a formula.

    `kind` is a key of `LEARNERS`, or "custom" for the caller's own `patsy.stateful_transform`.
    """

    def __init__(self, kind: str, name: str, custom: Any = None) -> None:
        self.kind, self.name = kind, name
        self.constants: Constants = {}
        self._days = True  # in format 1, dates were counted in the ticks of their dtype
        self._class = Binding({"kind": "unsaved"}) if custom is None else Binding.capture(custom)
        self._attributes = Binding({"kind": "unsaved"})  # of the custom object, once it has learned
        self._learned: Any = None

    def to_state(self) -> dict[str, Any]:
        state = {"kind": self.kind, "name": self.name, "constants": dict(self.constants)}
        if self.kind == "custom":
            state |= {"class": self._class.to_state(), "attributes": self._attributes.to_state()}
        return state | {"days": self._days}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Transform":
        transform = cls(state["kind"], state["name"])
        transform.constants, transform._days = state["constants"], state.get("days", False)
        if "class" in state:
            transform._class = Binding(state["class"])
            transform._attributes = Binding(state["attributes"])
        return transform

    def call(self, term: str, learn_from: np.ndarray | None, /, *args: Any, **kwargs: Any) -> Any:
        """Apply the transform, after learning from the rows marked in `learn_from`, if any."""
        if self.kind == "custom":
            return self._call_custom(term, learn_from, args, kwargs)
        if not args:
            args = (kwargs.pop("x", None),)
        if self.kind == "s" and learn_from is not None:
            require_numbers(args[0])
        n_data = len(args) if self.kind == "te" else 1
        index = args[0].index if isinstance(args[0], pd.Series) else None
        if self._days:
            args = tuple(map(in_days, args))
            kwargs = {key: in_days(value) for key, value in kwargs.items()}
        data = [np.asarray(arg, dtype=float) for arg in args[:n_data]]
        flat = np.column_stack(data)
        usable = np.isfinite(flat).all(axis=1)
        chosen = usable if learn_from is None else usable & learn_from
        if not chosen.any():
            return np.where(np.isinf(flat).any(axis=1), np.inf, np.nan)
        if learn_from is not None:
            learned = (values[chosen] for values in data)
            self.constants = LEARNERS[self.kind](*learned, *args[n_data:], **kwargs)
            if self.kind == "bs":  # a row that is left out may lie outside the range
                low, high = self.constants["lower_bound"], self.constants["upper_bound"]
                usable &= (low <= flat[:, 0]) & (flat[:, 0] <= high)
        found = self._apply([values[usable] for values in data])
        # NaN and inf pass through in their own rows, for the caller to drop or report.
        result = np.full((len(flat), *found.shape[1:]), np.nan)
        result[np.isinf(flat).any(axis=1)] = np.inf
        result[usable] = found
        return result if result.ndim > 1 or index is None else pd.Series(result, index=index)

    def _apply(self, data: list[np.ndarray]) -> np.ndarray:
        constants = self.constants
        if self.kind in ("center", "standardize"):
            return (data[0] - constants["mean"]) / constants["scale"]
        if self.kind == "s":
            return spline_basis(data[0], **constants)
        if self.kind == "bs":
            _check_range(data[0], constants["lower_bound"], constants["upper_bound"])
        return np.asarray(_patsy(self.kind)(*data, **constants))

    def _call_custom(
        self, term: str, learn_from: np.ndarray | None, args: tuple, kwargs: dict[str, Any]
    ) -> Any:
        if learn_from is not None:
            by_row = [getattr(arg, "shape", ())[:1] == learn_from.shape for arg in args]
            for arg in compress(args, by_row):
                learn_from = learn_from & np.asarray(pd.notna(arg)).reshape(len(arg), -1).all(1)
            kept = [a[learn_from] if cut else a for a, cut in zip(args, by_row, strict=True)]
            self._learned = self._class.resolve(self.name, term)()
            self._learned.memorize_chunk(*kept, **kwargs)
            self._learned.memorize_finish()
            if not hasattr(self._learned, "__slots__"):
                self._attributes = Binding.capture(vars(self._learned))
        if self._learned is None:
            learned = self._class.resolve(self.name, term)()
            try:
                for name, value in self._attributes.resolve(self.name, term).items():
                    setattr(learned, name, value)
            except (NotAvailableError, AttributeError):
                raise NotAvailableError(
                    f"The term {term!r} needs what {self.name!r} learned, which could not be saved "
                    "with the model. Keep it in ordinary attributes, as numbers, text, arrays, "
                    "lists or dicts, or compute the term as a column; then fit and save again."
                ) from None
            self._learned = learned
        return self._learned.transform(*args, **kwargs)
