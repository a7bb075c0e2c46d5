"""From a model's arguments to its source."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .. import _data
from .._data import Encoder, column_precision
from ..core.columns import Layout
from ..core.recipe import Recipe
from ..core.variants import Variant
from ..exceptions import OptionError
from .options import choice, flag, whole_number
from .source import Source


@dataclass
class Treatment:
    """The arguments that say what is done to the predictors. They are checked on creation."""

    variant: Variant
    standardize: bool = True
    unpenalized: Any = None
    penalty_factor: Any = None
    rotation: str | None = None
    n_rotated: int | None = None
    screen: int | str | None = None
    takes_dask: bool = True

    def __post_init__(self) -> None:
        self.standardize = flag(self.standardize, "standardize")
        if self.rotation is not None:
            choice(self.rotation, "rotation", ("varimax",))
            if not self.variant._ordering.z_is_energy:
                raise OptionError(
                    f"rotation={self.rotation!r} does not apply to {self.variant.name}: rotated "
                    "components have no singular values. Use a variant that is ordered by gamma."
                )
        if self.n_rotated is not None:
            self.n_rotated = whole_number(self.n_rotated, "n_rotated", 2)
            if self.rotation is None:
                raise OptionError("n_rotated has no effect without rotation='varimax'. Give both.")
        if isinstance(self.screen, str) and self.screen.lower() == "cv":
            self.screen = "cv"
        elif isinstance(self.screen, Real):
            self.screen = whole_number(self.screen, "screen", 1)
        elif self.screen is not None:
            raise OptionError(
                f"screen must be a number of predictors, or 'cv', not {self.screen!r}."
            )

    def recipe(self, table: Any, encoder: Encoder) -> Recipe:
        factors = _penalty_factors(encoder, self.penalty_factor, self.unpenalized)
        layout = Layout(
            encoder.has_intercept, self.standardize, factors, column_precision(encoder, table)
        )
        return Recipe(layout, self.rotation is not None, self.n_rotated)


def _penalty_factors(encoder: Encoder, given: Any, unpenalized: Any) -> np.ndarray | None:
    if given is None and unpenalized is None:
        return None
    p = len(encoder.names)
    factors = np.ones(p)
    try:
        if isinstance(given, Mapping | pd.Series):
            for name, value in given.items():
                factors[encoder.positions([name], "penalty_factor")] = value
        elif given is not None:
            factors = np.array(given, dtype=float)
    except OptionError:
        raise
    except (TypeError, ValueError) as error:
        raise OptionError(f"penalty_factor must hold numbers: {error}.") from None
    if factors.shape != (p,):
        raise OptionError(
            f"penalty_factor has the shape {factors.shape}, but there are {p} predictors, not "
            "counting the intercept. Give one number for each, or a dict by name."
        )
    if (wrong := np.flatnonzero(~(factors >= 0))).size:
        raise OptionError(
            f"penalty_factor is {factors[wrong[0]]} for {encoder.names[wrong[0]]!r}. Use a "
            "positive number, 0 to leave the predictor unshrunk, or inf to leave it out."
        )
    if unpenalized is not None:
        factors[encoder.positions(unpenalized, "unpenalized")] = 0.0
    return factors


def _from_dask(first: Any, table: Any, treatment: Treatment, **reading: Any) -> Source:
    from .partitioned import partitioned_source  # it imports Dask

    return partitioned_source(
        first, table, partial(treatment.recipe, table), treatment.screen, **reading
    )


def source_from_arrays(endog: Any, exog: Any, treatment: Treatment, **reading: Any) -> Source:
    """`reading` holds the arguments of `_data.from_arrays`."""
    flag(reading["fit_intercept"], "fit_intercept")
    if treatment.takes_dask and _data.is_dask(exog):
        return _from_dask(endog, exog, treatment, is_formula=False, **reading)
    found = _data.from_arrays(endog, exog, **reading)
    return Source.from_design(found, treatment.recipe(exog, found.encoder), treatment.screen)


def source_from_formula(formula: str, data: Any, treatment: Treatment, **reading: Any) -> Source:
    """`reading` holds the arguments of `_data.from_formula`."""
    flag(reading["fit_intercept"], "fit_intercept")
    if treatment.takes_dask and _data.is_dask(data):
        return _from_dask(formula, data, treatment, is_formula=True, **reading)
    found = _data.from_formula(formula, data, **reading)
    return Source.from_design(found, treatment.recipe(data, found.encoder), treatment.screen)
