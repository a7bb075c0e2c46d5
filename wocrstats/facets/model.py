"""What the model classes share."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from ..core.spectrum import Array
from ..core.variants import Variant
from ..exceptions import OptionError, _suggest
from ..fitting import run, state
from ..fitting.options import FitOptions
from ..fitting.source import Source
from .base import coefficient_names
from .saving import CopiesAttributes

Function = TypeVar("Function", bound=Callable[..., Any])
Results = TypeVar("Results")


def suggests_keywords(function: Function) -> Function:
    """Have a misspelt keyword's TypeError name the nearest valid one. It adds one stack frame."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"{function.__qualname__}() got an unexpected keyword argument {name!r}. "
                    + _suggest(name, known, option=True)
                )
        return function(*args, **keywords)

    return checked  # type: ignore[return-value]


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


class Model(CopiesAttributes):
    _source: Source
    _variant: Variant

    @property
    def variant(self) -> str:
        """The variant's name."""
        return self._variant.name

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._source.encoder.formula

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._source.encoder.response_name

    @property
    def exog_names(self) -> list[Hashable]:
        """The coefficients' names, ``Intercept`` first."""
        return coefficient_names(self._source.encoder)

    @property
    def endog(self) -> Array:
        """The response of the rows in use, (nobs,), read-only."""
        return _read_only(self._source.block("endog").y)

    @property
    def exog(self) -> Array:
        """A copy of the design matrix, (nobs, 1 + p), with columns as in `exog_names`."""
        X = self._source.block("exog").X
        return np.hstack([np.ones((len(X), int(self._source.encoder.has_intercept))), X])

    def _with_source(self, source: Source) -> Any:
        twin = copy.copy(self)
        twin._source = source
        return twin

    def _state(self) -> state.State:
        return {
            "source": state.source_to_state(self._source),
            "variant": state.variant_to_state(self._variant),
        }

    def _restore(self, saved: state.State) -> None:
        self._source = state.source_from_state(saved["source"])
        self._variant = state.variant_from_state(saved["variant"])

    def __getstate__(self) -> state.State:
        return state.pack(self._state())

    def __setstate__(self, packed: state.State) -> None:
        self._restore(state.unpack(packed))

    def __repr__(self) -> str:
        terms = (
            self.formula or f"{self.endog_names} on {len(self._source.encoder.names)} predictors"
        )
        return f"<{type(self).__name__} {self.variant}: {terms}>"


class LeastSquaresModel(Model, Generic[Results]):
    _results: Callable[..., Results]

    @suggests_keywords
    def fit(
        self,
        criterion: str = "auto",
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        max_components: int | None = None,
        intercept_df: float = 1,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        cv_folds: int = 10,
        seed: int = 0,
        inference: str = "auto",
    ) -> Results:
        """Tune the weights by minimising a criterion. Refitting reuses the decomposition.

        Parameters
        ----------
        criterion : str, default "auto"
            ``"gcv"``, ``"aic"``, ``"bic"``, ``"aicc"``, ``"bicc"``, ``"mbic"``, ``"ebic"``,
            ``"reml"``, ``"loo"`` or ``"cv"``. ``"auto"`` is GCV, or BIC for the threshold
            variants. If the rank passes a fifth of the rows, or some rows have extreme leverage
            (rare factor levels, outliers), it is a safer one, and the summary says which and why.
        fixed : dict, optional
            Parameters to pin, such as ``{"lambda": 2.0}``. The rest are tuned.
        bounds : dict, optional
            Ranges that replace the default ones, such as ``{"a": (0.001, 200)}``.
        max_components : int, optional
            Give weight only to this many components, the first in the variant's ordering.
        intercept_df : float, default 1
            The DF that the criterion charges for the intercept. The paper charges 0.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}
            The errors' covariance, for the inference on both tuning and coefficients.
        cov_kwds : dict, optional
            ``groups`` (values or a column name) for ``"cluster"``; ``maxlags`` and optionally
            ``kernel`` for ``"HAC"``; optionally ``use_correction`` for either.
        cv_folds : int, default 10
            The number of folds, for ``criterion="cv"`` and for screening.
        seed : int, default 0
            Seeds the folds and every simulated quantity.
        inference : {"auto", "unshrunk", "fab", "mixed", "mse"}
            How the coefficients are tested; it does not change the fit. ``"unshrunk"`` is least
            squares, which is exact. ``"fab"`` is as exact, with narrower intervals. ``"mixed"``
            works with more predictors than rows, by treating the other effects as random.
            ``"auto"`` is ``"unshrunk"`` where that exists, and else ``"mixed"``. ``"mse"`` is
            centred on the shrunk coefficients, and can miss a real effect. A kernel fit has no
            coefficients, and takes only ``"auto"``.

        Returns
        -------
        WOCRResults or KernelWOCRResults
        """
        options = FitOptions.checked(
            criterion, fixed, bounds, max_components, intercept_df, cv_folds, seed, inference
        )
        if options.inference != "auto" and not hasattr(self._results, "params"):
            raise OptionError("A kernel fit has no coefficients to test. Leave out inference=.")
        return self._results(
            self, run.fit_model(self._source, self._variant, options, cov_type, cov_kwds)
        )
