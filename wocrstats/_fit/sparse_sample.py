"""A sample whose predictors are a tall sparse matrix, of which only a piece is ever dense."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .._data import fits_dense, row_spans, to_dense
from .._decompose.blocks import Block, Rows, Summary
from .._decompose.qr import merge_triangles, triangle_of
from .._decompose.spectrum import Spectrum
from .._decompose.svd import decompose_triangle
from .._numeric import Array
from .sample import Sample, labelled


@dataclass
class SparseRows:
    block: Block  # its X is in compressed rows

    def pieces(self) -> Iterator[Block]:
        for span in row_spans(self.block.X):
            piece = self.block.take(span)
            yield piece._replace(X=to_dense(piece.X, "one piece"))

    def reduce(
        self, summarize: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        return reduce(merge, map(summarize, self.pieces()))

    def in_memory(self, purpose: str) -> Block:
        return self.block._replace(X=to_dense(self.block.X, purpose))

    def of_response(self, column: int) -> SparseRows:
        return SparseRows(self.block._replace(y=self.block.y[:, column]))


@dataclass
class SparseSample(Sample):
    def _rows(self, purpose: str) -> SparseRows:
        rows = self.live_rows(purpose)
        assert isinstance(rows, SparseRows)
        return rows

    @property
    def in_memory(self) -> bool:
        return self.rows is not None and fits_dense(self._rows("").block.X)

    def _decompose_each(self) -> list[Spectrum]:
        triangle = self._rows("the decomposition").reduce(triangle_of, merge_triangles)
        return decompose_triangle(triangle, self.scaling)

    def grouped(self, groups: Any) -> Rows:
        block = self._rows("clustering").block
        return SparseRows(block._replace(groups=self.cluster_labels(groups)))

    def at_training_rows(self, spectrum: Spectrum, slopes: Array, residuals: bool = False) -> Any:
        rows = self._rows("fitted values and residuals")
        fitted = np.concatenate([spectrum.predict(piece.X, slopes) for piece in rows.pieces()])
        return labelled(rows.block.y - fitted if residuals else fitted, self.index)
