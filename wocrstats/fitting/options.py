"""Checks of the options that users pass."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..core.criteria import get_criterion
from ..core.variants import look_up
from ..exceptions import OptionError
from ..inference.estimates import METHODS


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def level(alpha: object) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(
            f"alpha must lie between 0 and 1, not {alpha!r}. For a 95% interval it is 0.05."
        )
    return float(alpha)


def choice(value: object, name: str, options: tuple[str, ...]) -> str:
    return look_up(value, {option: option for option in options}, name)


def mapping(value: Any, name: str) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping | pd.Series):
        raise OptionError(f"{name} must be a dict, not {value!r}.")
    return {} if value is None else dict(value.items())


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, but for the covariance's."""

    criterion: str
    fixed: dict[str, Any]
    bounds: dict[str, Any]
    max_components: int | None
    intercept_df: float
    cv_folds: int
    seed: int
    inference: str = "auto"

    @classmethod
    def checked(
        cls,
        criterion: str = "auto",
        fixed: Any = None,
        bounds: Any = None,
        max_components: int | None = None,
        intercept_df: float = 1,
        cv_folds: int = 10,
        seed: int = 0,
        inference: str = "auto",
    ) -> FitOptions:
        found = get_criterion(criterion)
        if not isinstance(intercept_df, Real) or not 0 <= intercept_df < np.inf:
            raise OptionError(f"intercept_df must be a number, 0 or more, not {intercept_df!r}.")
        if max_components is not None:
            max_components = whole_number(max_components, "max_components", 1)
        return cls(
            criterion="auto" if found is None else found.name,
            fixed=mapping(fixed, "fixed"),
            bounds=deepcopy(mapping(bounds, "bounds")),
            max_components=max_components,
            intercept_df=float(intercept_df),
            cv_folds=whole_number(cv_folds, "cv_folds", 2),
            seed=whole_number(seed, "seed", 0),
            inference=choice(inference, "inference", METHODS),
        )
