"""What the model classes share."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..core.spectrum import Array
from ..core.variants import Variant
from ..exceptions import _suggest
from ..fitting import state
from ..fitting.source import Source
from .base import coefficient_names
from .saving import CopiesAttributes

Function = TypeVar("Function", bound=Callable[..., Any])


def suggests_keywords(function: Function) -> Function:
    """Have a misspelt keyword's TypeError name the nearest valid one. It adds one stack frame."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"{function.__qualname__}() got an unexpected keyword argument {name!r}. "
                    + _suggest(name, known)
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
