"""From a model's arguments to its sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choice, flag, whole_number
from .._data import Encoder, column_precision, from_arrays, from_formula, is_dask
from .._decompose.recipe import Recipe
from .._decompose.scaling import Scaling
from .._tuning.variants import Variant
from ..exceptions import OptionError
from .sample import Sample


@dataclass
class PredictorOptions:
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
        scaling = Scaling(
            encoder.has_intercept, self.standardize, factors, column_precision(encoder, table)
        )
        return Recipe(scaling, self.rotation is not None, self.n_rotated)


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


def _from_dask(first: Any, table: Any, predictors: PredictorOptions, **reading: Any) -> Sample:
    from .partitioned import partitioned_sample  # it imports Dask

    return partitioned_sample(
        first, table, partial(predictors.recipe, table), predictors.screen, **reading
    )


def sample_from_arrays(
    endog: Any, exog: Any, predictors: PredictorOptions, **reading: Any
) -> Sample:
    """`reading` holds the arguments of `from_arrays`."""
    flag(reading["fit_intercept"], "fit_intercept")
    if predictors.takes_dask and is_dask(exog):
        return _from_dask(endog, exog, predictors, is_formula=False, **reading)
    found = from_arrays(endog, exog, **reading)
    return Sample.from_design(found, predictors.recipe(exog, found.encoder), predictors.screen)


def sample_from_formula(
    formula: str, data: Any, predictors: PredictorOptions, **reading: Any
) -> Sample:
    """`reading` holds the arguments of `from_formula`."""
    flag(reading["fit_intercept"], "fit_intercept")
    if predictors.takes_dask and is_dask(data):
        return _from_dask(formula, data, predictors, is_formula=True, **reading)
    found = from_formula(formula, data, **reading)
    return Sample.from_design(found, predictors.recipe(data, found.encoder), predictors.screen)
