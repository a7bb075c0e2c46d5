"""A sample whose predictors are a tall sparse matrix, of which only a piece is ever dense."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .._data import MAX_CELLS, fits_dense, row_spans, to_dense
from .._data.blocks import Block, Rows, Summary
from .._decompose.gram import sparse_gram
from .._decompose.qr import merge_triangles, triangle_of
from .._decompose.spectrum import Spectra
from .._decompose.svd import decompose_gram, decompose_triangle
from .._numeric import Array
from .._progress import tracker
from .._tuning.leverage import may_be_high
from .sample import Sample


@dataclass
class SparseRows:
    """Sparse rows, of which one block at a time is made dense."""

    block: Block  # its X is in compressed rows
    is_encoded: bool = False  # it is made of dummies, and so may be as large dense as a formula's

    @property
    def limit(self) -> int | None:
        return MAX_CELLS if self.is_encoded else None

    def pieces(self) -> Iterator[Block]:
        for span in tracker("rows")(list(row_spans(self.block.X))):
            piece = self.block.take(span)
            yield piece._replace(X=to_dense(piece.X, "one piece"))

    def reduce(
        self, summarize: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        return reduce(merge, map(summarize, self.pieces()))

    def in_memory(self, purpose: str) -> Block:
        return self.block._replace(X=to_dense(self.block.X, purpose, self.limit))

    def of_response(self, column: int) -> SparseRows:
        return replace(self, block=self.block._replace(y=self.block.y[:, column]))


@dataclass
class SparseSample(Sample):
    @classmethod
    def wrapping(cls, sample: Sample, rows: SparseRows) -> SparseSample:
        return replace(cls(**sample.fields()), rows=rows)

    def _rows(self, purpose: str) -> SparseRows:
        rows = self.live_rows(purpose)
        assert isinstance(rows, SparseRows)
        return rows

    @property
    def in_memory(self) -> bool:
        return self.rows is not None and fits_dense(self._rows("").block.X, self._rows("").limit)

    def _decompose_each(self) -> Spectra:
        rows, scaling = self._rows("the decomposition"), self.recipe.scaling
        sizes = np.abs(rows.block.X.data)
        if not len(scaling.unpenalized) and not np.any((sizes < 1e-120) & (sizes > 0)):
            gram = sparse_gram(rows.block, scaling.has_intercept)
            if spectra := decompose_gram(gram, scaling):
                return spectra
        return decompose_triangle(rows.reduce(triangle_of, merge_triangles), scaling)

    def _rows_of_high_leverage(self) -> Rows:
        block = self._rows("the leverage").block
        return SparseRows(block.take(may_be_high(self.spectrum(), block)))

    def _labelled(self, labels: Array) -> Rows:
        return SparseRows(self._rows("clustering").block._replace(groups=labels))

    def pieces(self, purpose: str) -> Iterator[Block]:
        return self._rows(purpose).pieces()
