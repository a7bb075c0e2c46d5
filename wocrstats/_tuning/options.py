"""The options of one fit."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._checks import choice, flag, mapping, whole_number
from .._decompose.spectrum import Spectrum
from .._numeric import Array
from ..exceptions import OptionError
from .criteria import get_criterion

Split = tuple[Array, Array]  # the positions of the training rows, and of the held-out ones

_INFERENCE = ("auto", "unshrunk", "fab", "mixed", "mse")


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
    splits: list[Split] | None = None  # the caller's own folds
    one_se: bool = False
    cv_groups: Array | None = None  # (n,) the codes of the groups that those folds keep whole
    random_x: bool | None = None
    randomized: tuple[int, ...] = ()  # unpenalised columns that are independent of the others

    def df_offset(self, spectrum: Spectrum) -> float:
        """Return the DF that a criterion charges for the intercept and the unpenalised columns."""
        return spectrum.n_unshrunk + spectrum.basis.has_intercept * (self.intercept_df - 1)

    @classmethod
    def checked(
        cls,
        criterion: str = "auto",
        fixed: Any = None,
        bounds: Any = None,
        max_components: int | None = None,
        intercept_df: float = 1,
        seed: int = 0,
        inference: str = "auto",
        random_x: bool | None = None,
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
            cv_folds=10,
            seed=whole_number(seed, "seed", 0),
            inference=choice(inference, "inference", _INFERENCE),
            random_x=None if random_x is None else flag(random_x, "random_x"),
        )
