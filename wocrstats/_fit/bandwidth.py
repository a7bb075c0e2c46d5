"""Kernel regression: decompose the kernel matrix, and tune the kernel's bandwidth."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from .._checks import look_up, mapping, whole_number
from .._data.blocks import ArrayRows, Block
from .._decompose.kernels import KERNELS, Kernel, decompose_kernel
from .._decompose.spectrum import Spectrum
from .._numeric import EPS, Array
from .._progress import tracker
from .._sample.sample import Cache, Sample
from .._tuning import auto
from .._tuning.leverage import Leverage
from .._tuning.options import FitOptions
from .._tuning.variants import RIDGE
from ..exceptions import DataError, NotAvailableError, OptionError, _suggest
from .linear import tune_by

_MOST_ROWS = 5000  # their kernel matrix takes 200 MB
_BANDWIDTH_STEPS = np.log(4.0) * np.arange(-5, 3)  # about the default, on the log scale


@dataclass
class KernelSample(Sample):
    """A sample whose components are the eigenvectors of its centred kernel matrix."""

    kernel: Kernel = KERNELS["rbf"]
    params: dict[str, Any] = field(default_factory=dict)
    tunes_bandwidth: bool = False
    bandwidth_at_end: bool = False
    is_linear = False

    @classmethod
    def wrapping(cls, sample: Sample, kernel: Any, given: Any) -> KernelSample:
        given = deepcopy(mapping(given, "kernel_params"))
        X = sample.block("a kernel").X
        n, p = len(X), max(_varying(X).shape[1], 1)
        if isinstance(kernel, str) and kernel.lower() == "precomputed":
            raise OptionError(
                "For a matrix K that you have computed, label it by the rows' ids and fit "
                "WOCR.from_formula('y ~ re(id, K)', data)."
            )
        found = Kernel("custom", kernel) if callable(kernel) else look_up(kernel, KERNELS, "kernel")
        if n > _MOST_ROWS and found.function is not None:
            raise DataError(
                f"KernelWOCR takes at most {_MOST_ROWS:,} rows, and has {n:,}: its time grows as "
                "n**3 and its memory as n**2. Fit a sample, or give WOCR a basis expansion."
            )
        defaults = found.defaults(p)
        for name, value in {} if callable(kernel) else given.items():
            _check_param(found, name, value, list(defaults))
        tuned = found.bandwidth is not None and found.bandwidth not in given
        return cls(**sample.fields(), kernel=found, params=defaults | given, tunes_bandwidth=tuned)

    def of_rows(self, block: Block) -> Sample:
        return replace(self, rows=ArrayRows(block), cache=Cache(), imputer=None)

    def decompose(self, block: Block, n_screened: int | None) -> Spectrum:
        if self.kernel.function is None:
            return super().decompose(block, n_screened)
        return decompose_kernel(block, self.recipe.scaling, self.kernel.function, self.params)

    def _decompose_each(self) -> Sequence[Spectrum]:
        if self.tunes_bandwidth:
            return [self._tune_bandwidth()]
        return [self.decompose(self.block("the decomposition"), None)]

    def leverage(self) -> Leverage | None:
        """A kernel's last components fit single rows on any data, so they tell nothing."""
        return super().leverage() if self.kernel.function is None else Leverage()

    def _tune_bandwidth(self) -> Spectrum:
        """Maximise the restricted likelihood of kernel ridge, whichever variant is to be fitted."""
        from scipy.optimize import minimize_scalar

        name = str(self.kernel.bandwidth)
        block = self.block("tuning the bandwidth")
        X = _varying(block.X)
        spread = 1.0 if self.recipe.scaling.standardize or not X.size else X.var(axis=0).mean()
        start = np.log(self.kernel.defaults(max(X.shape[1], 1))[name] / spread)
        best: list[Any] = [np.inf, None]

        def at(log_value: float) -> KernelSample:
            params = self.params | {name: float(np.exp(log_value))}
            return replace(self, params=params, tunes_bandwidth=False, cache=Cache())

        default = at(start)
        criterion = auto.for_bandwidth(default.spectrum())

        def cost(log_value: float) -> float:
            trial = default if log_value == start else at(log_value)
            value = tune_by(trial, None, RIDGE, criterion, FitOptions.checked()).tuned.value
            if value < best[0]:
                best[:] = value, trial
            return value

        grid = start + _BANDWIDTH_STEPS
        lowest = int(np.argmin([cost(point) for point in tracker("bandwidth")(list(grid))]))
        self.bandwidth_at_end = lowest in (0, len(grid) - 1)
        if not self.bandwidth_at_end:
            minimize_scalar(cost, bounds=grid[[lowest - 1, lowest + 1]], options={"xatol": 0.05})
        self.params = best[1].params
        return best[1].spectrum()

    def without_rows(self) -> Sample:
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
        whole_number(value, "degree", 1, 100)
    elif (
        not isinstance(value, Real)
        or not 0 <= float(value) < np.inf
        or (value == 0 and name != "coef0")
    ):
        raise OptionError(f"kernel_params[{name!r}] must be a positive number, not {value!r}.")
