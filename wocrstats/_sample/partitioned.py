"""A sample whose rows are in Dask. It is fitted from the triangular factor of their QR."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._data.blocks import Block, Rows, Summary
from .._data.dask import (
    PartitionedDesign,
    Reduction,
    from_dask_arrays,
    from_dask_formula,
    map_new_rows,
)
from .._decompose.qr import Triangle, merge_triangles, triangle_of
from .._decompose.spectrum import Spectra, Spectrum
from .._decompose.svd import decompose_triangle
from .._numeric import Array
from ..exceptions import NotAvailableError
from .sample import Sample, predictor, ways_of


def _refusal(purpose: str) -> NotAvailableError:
    return NotAvailableError(
        f"All rows are needed in memory for {purpose}, and the rows of Dask data are never "
        "collected. Do without it, or fit a sample in memory, such as "
        "data.sample(frac=0.01).compute()."
    )


@dataclass
class PartitionedRows:
    """Rows that are summarised partition by partition."""

    design: PartitionedDesign

    def reduce(
        self, summarize: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        return self.design.reduce(Reduction(summarize, merge))

    def in_memory(self, purpose: str) -> Block:
        raise _refusal(purpose)

    def of_response(self, column: int) -> PartitionedRows:
        return PartitionedRows(self.design.of_response(column))


@dataclass
class PartitionedSample(Sample):
    triangle: Triangle = field(kw_only=True)

    def _design(self, purpose: str) -> PartitionedDesign:
        rows = self.live_rows(purpose)
        assert isinstance(rows, PartitionedRows)
        return rows.design

    def _decompose_each(self) -> Spectra:
        return decompose_triangle(self.triangle, self.recipe.scaling)

    def grouped(self, groups: Any) -> Rows:
        if len(ways_of(groups)) > 1:
            raise _refusal("two-way clustering")
        return PartitionedRows(self._design("clustering").grouped(groups))

    def in_runs(self, length: int) -> Rows:
        return PartitionedRows(self._design("the overall test").in_runs(length))

    def at_training_rows(self, spectrum: Spectrum, slopes: Array, residuals: bool = False) -> Any:
        design, fit = self._design("fitted values and residuals"), predictor(spectrum, slopes)
        if not residuals and (frame := design.whole_frame) is not None:
            return map_new_rows(self.encoder, frame, fit)
        return design.per_row(partial(_at_chunk, fit, residuals))


def _at_chunk(fit: Callable[[Array], Array], residuals: bool, chunk: Block) -> Array:
    return chunk.y - fit(chunk.X) if residuals else fit(chunk.X)


def read_partitions(
    first: Any, table: Any, is_formula: bool, screen: int | str | None, **reading: Any
) -> PartitionedSample:
    """Read a formula and its data, or a response and its predictors, and reduce the rows."""
    if screen is not None:
        raise _refusal(f"screen={screen!r}")
    read: Callable[..., Any] = from_dask_formula if is_formula else from_dask_arrays
    design, triangle = read(first, table, Reduction(triangle_of, merge_triangles), **reading)
    return PartitionedSample(
        design.encoder,
        PartitionedRows(design),
        n_missing=design.n_missing,
        notes=design.notes,
        weighted=design.weighted,
        triangle=triangle,
    )
