"""A sample whose rows are in Dask: a factor stands in for them, and passes do the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._data import Encoder
from .._data.dask import (
    Chunk,
    PartitionedDesign,
    Reduction,
    from_dask_arrays,
    from_dask_formula,
    map_new_rows,
)
from .._decompose.basis import Basis
from .._decompose.blocks import Block, Rows, Summary
from .._decompose.qr import Triangle, factorize, merge_factors
from .._decompose.recipe import Recipe
from .._decompose.svd import decompose_factor
from .._numeric import Array
from ..exceptions import NotAvailableError
from .sample import Sample


def _as_block(function: Callable[[Block], Any], chunk: Chunk) -> Any:
    return function(Block(*chunk))


_FACTORING = Reduction(partial(_as_block, factorize), merge_factors)


def _refusal(purpose: str) -> NotAvailableError:
    return NotAvailableError(
        f"All rows are needed in memory for {purpose}, and the rows of Dask data are never "
        "collected. Do without it, or fit a sample in memory, such as "
        "data.sample(frac=0.01).compute()."
    )


@dataclass
class PartitionedRows:
    design: PartitionedDesign

    def reduce(
        self, summarize: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        return self.design.reduce(Reduction(partial(_as_block, summarize), merge))

    def in_memory(self, purpose: str) -> Block:
        raise _refusal(purpose)


@dataclass
class PartitionedSample(Sample):
    factor: Triangle | None = None

    def _design(self, purpose: str) -> PartitionedDesign:
        rows = self.live_rows(purpose)
        assert isinstance(rows, PartitionedRows)
        return rows.design

    def _decompose(self, form: Any) -> Basis:
        assert self.factor is not None
        return self.recipe.finish(decompose_factor(self.factor, self.recipe.scaling))

    def grouped(self, groups: Any) -> Rows:
        return PartitionedRows(self._design("clustering").grouped(groups))

    def lazy_fit(self, form: Any, slopes: Array, residuals: bool = False) -> Any:
        line = _Line.of(self.basis(form), slopes)
        design = self._design("fitted values and residuals")
        if not residuals and (frame := design.whole_frame) is not None:
            return map_new_rows(self.encoder, frame, line.at)
        return design.per_row(line.residuals if residuals else line.fitted)


@dataclass
class _Line:
    """As much of a fit as prediction needs, which spares the workers the p x m basis."""

    center: Array
    y_center: float
    slopes: Array

    @classmethod
    def of(cls, basis: Basis, slopes: Array) -> _Line:
        return cls(basis.columns.center, basis.columns.y_center, slopes)

    def at(self, X: Array) -> Array:
        return self.y_center + (X - self.center) @ self.slopes

    def fitted(self, chunk: Chunk) -> Array:
        return self.at(chunk.X)

    def residuals(self, chunk: Chunk) -> Array:
        return chunk.y - self.at(chunk.X)


def predict_lazily(encoder: Encoder, new: Any, basis: Basis, slopes: Array) -> Any:
    return map_new_rows(encoder, new, _Line.of(basis, slopes).at)


def partitioned_sample(
    first: Any,
    table: Any,
    recipe_for: Callable[[Encoder], Recipe],
    screen: int | str | None,
    *,
    is_formula: bool,
    **reading: Any,
) -> Sample:
    """Read a formula and its data, or a response and its predictors, and reduce the rows."""
    if screen is not None:
        raise _refusal(f"screen={screen!r}")
    read: Callable[..., Any] = from_dask_formula if is_formula else from_dask_arrays
    design, factor = read(first, table, _FACTORING, **reading)
    return PartitionedSample(
        encoder=design.encoder,
        recipe=recipe_for(design.encoder),
        rows=PartitionedRows(design),
        n_missing=design.n_missing,
        notes=design.notes,
        weighted=design.weighted,
        factor=factor,
    )
