"""A source that is decomposed through a kernel, whose bandwidth it can tune."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from ..core.basis import Basis
from ..core.criteria import CRITERIA
from ..core.kernels import KERNELS, Features, Kernel, KernelBasis, decompose_kernel
from ..core.rows import Block
from ..core.spectrum import EPS, Array
from ..core.variants import RIDGE, look_up
from ..exceptions import DataError, NotAvailableError, OptionError, _suggest
from ..report.progress import tracker
from . import state
from .options import FitOptions, mapping, whole_number
from .run import tune_form
from .source import Source

MOST_ROWS = 5000
_BANDWIDTH_STEPS = np.log(4.0) * np.arange(-5, 3)  # about the default, on the log scale


@dataclass
class KernelSource(Source):
    kernel: Kernel = KERNELS["rbf"]
    params: dict[str, Any] = field(default_factory=dict)
    tunes_bandwidth: bool = False
    bandwidth_at_end: bool = False
    predicts_lazily = False

    @classmethod
    def wrapping(cls, source: Source, kernel: Any, given: Any) -> KernelSource:
        given = deepcopy(mapping(given, "kernel_params"))
        X = source.block("a kernel").X
        n, p = len(X), max(_varying(X).shape[1], 1)
        found = Kernel("custom", kernel) if callable(kernel) else look_up(kernel, KERNELS, "kernel")
        if n > MOST_ROWS and found.function is not None:
            raise DataError(
                f"KernelWOCR takes at most {MOST_ROWS:,} rows, and has {n:,}: its time grows as "
                "n**3 and its memory as n**2. Fit a sample, or give WOCR a basis expansion."
            )
        defaults = found.defaults(p)
        for name, value in {} if callable(kernel) else given.items():
            _check_param(found, name, value, list(defaults))
        tuned = found.bandwidth is not None and found.bandwidth not in given
        return cls(**vars(source), kernel=found, params=defaults | given, tunes_bandwidth=tuned)

    def decomposer(self, form: Any) -> Callable[[Block], Basis]:
        function, params = self.kernel.function, self.params
        if function is None:
            return self.recipe
        return lambda block: decompose_kernel(block, self.recipe.layout, function, params)

    def _decompose(self, form: Any) -> Basis:
        return self._tune_bandwidth() if self.tunes_bandwidth else super()._decompose(form)

    def _tune_bandwidth(self) -> Basis:
        """Maximise the restricted likelihood of kernel ridge, whichever variant is to be fitted."""
        from scipy.optimize import minimize_scalar

        name = str(self.kernel.bandwidth)
        block = self.block("tuning the bandwidth")
        X = _varying(block.X)
        spread = 1.0 if self.recipe.layout.standardize or not X.size else X.var(axis=0).mean()
        start = np.log(self.kernel.defaults(max(X.shape[1], 1))[name] / spread)
        best: list[Any] = [np.inf, None]

        def at(log_value: float) -> KernelSource:
            params = self.params | {name: float(np.exp(log_value))}
            return replace(self, params=params, tunes_bandwidth=False, bases={})

        # Repeated rows would let the likelihood grow without bound.
        default = at(start)
        criterion = CRITERIA["loo" if default.basis().principal.repeats else "reml"]

        def cost(log_value: float) -> float:
            trial = default if log_value == start else at(log_value)
            value = tune_form(trial, None, RIDGE, criterion, FitOptions.checked()).tuned.value
            if value < best[0]:
                best[:] = value, trial
            return value

        grid = start + _BANDWIDTH_STEPS
        lowest = int(np.argmin([cost(point) for point in tracker("bandwidth")(list(grid))]))
        self.bandwidth_at_end = lowest in (0, len(grid) - 1)
        if not self.bandwidth_at_end:
            minimize_scalar(cost, bounds=grid[[lowest - 1, lowest + 1]], options={"xatol": 0.05})
        self.params = best[1].params
        return best[1].basis()

    def without_rows(self) -> Source:
        if self.kernel.function is None:
            return super().without_rows()
        raise NotAvailableError(
            "remove_data() cannot work with a kernel, because every prediction compares the new "
            "row with each training row. Save the results with their data."
        )


def _varying(X: Array) -> Array:
    return X[:, np.ptp(X, axis=0) > 8 * EPS * np.abs(X).max(axis=0)]


def _check_param(kernel: Kernel, name: str, value: Any, known: list[str]) -> None:
    if name not in known:
        remedy = _suggest(name, known, option=True) if known else "It takes none."
        raise OptionError(f"The {kernel.name} kernel has no parameter {name!r}. {remedy}")
    if name == "degree":
        whole_number(value, "degree", 1)
    elif (
        not isinstance(value, Real)
        or not 0 <= float(value) < np.inf
        or (value == 0 and name != "coef0")
    ):
        raise OptionError(f"kernel_params[{name!r}] must be a positive number, not {value!r}.")


_FEATURE_FIELDS = ("center", "multiplier", "landmarks", "grand_mean")


def kernel_to_state(source: KernelSource) -> state.State:
    kernel, basis = source.kernel, source.bases.get(None)
    saved: state.State = {
        "kernel": kernel.name
        if kernel.name in KERNELS
        else state.function_to_state(kernel.function),
        "params": source.params,
        "tunes_bandwidth": source.tunes_bandwidth,
        "bandwidth_at_end": source.bandwidth_at_end,
    }
    if isinstance(basis, KernelBasis):
        saved["features"] = {name: getattr(basis.features, name) for name in _FEATURE_FIELDS}
        saved["row_weights"] = basis.row_weights
    return saved


def kernel_from_state(saved: state.State, source: Source) -> KernelSource:
    named = saved["kernel"]
    kernel = (
        KERNELS[named]
        if isinstance(named, str)
        else Kernel("custom", state.function_from_state(named))
    )
    if "features" in saved and kernel.function is not None:
        features = Features(kernel.function, saved["params"], **saved["features"])
        source.bases[None] = KernelBasis(
            **vars(source.bases[None]), features=features, row_weights=saved["row_weights"]
        )
    flags = {name: saved[name] for name in ("params", "tunes_bandwidth", "bandwidth_at_end")}
    return KernelSource(**vars(source), kernel=kernel, **flags)
