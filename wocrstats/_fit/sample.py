"""A model's data: the rows, how they were encoded, and their decomposition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._data import Design, Encoder, RowSelection, is_dask
from .._decompose.basis import Basis
from .._decompose.blocks import ArrayRows, Block, Rows
from .._decompose.recipe import Recipe
from .._numeric import Array
from ..exceptions import DataError, NotAvailableError


@dataclass
class Sample:
    encoder: Encoder
    recipe: Recipe
    rows: Rows | None  # None once the data have been removed
    index: pd.Index | None = None
    n_missing: int = 0
    notes: list[str] = field(default_factory=list)
    weighted: bool = False
    screen: int | str | None = None
    # Matches per-row values, or a column's name, to the rows in use. It is not saved.
    aligner: Callable[[Any, str], Array] | None = None
    bases: dict[Any, Basis] = field(default_factory=dict)

    predicts_lazily: ClassVar[bool] = True

    @classmethod
    def from_design(cls, design: Design, recipe: Recipe, screen: int | str | None = None) -> Sample:
        return cls(
            encoder=design.encoder,
            recipe=recipe,
            rows=ArrayRows(Block(design.X, design.y, design.weights), design.borrowed),
            index=design.index,
            n_missing=design.n_missing,
            notes=design.notes,
            weighted=design.weights is not None,
            screen=screen,
            aligner=design.align,
        )

    def live_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise NotAvailableError(
                f"The training rows are needed for {purpose}, and remove_data() has dropped "
                "them, or they were in Dask and so were not saved. Fit the model again, or save "
                "one that was fitted in memory with its data."
            )
        return self.rows

    def block(self, purpose: str) -> Block:
        return self.live_rows(purpose).in_memory(purpose)

    def without_rows(self) -> Sample:
        bases = {key: basis.without_rows() for key, basis in self.bases.items()}
        return replace(self, rows=None, index=None, aligner=None, bases=bases)

    def align(self, values: Any, what: str) -> Array:
        """Return the values for the rows in use: by a column's name, by label or by position."""
        if self.aligner is not None:
            return self.aligner(values, what)
        nobs, index = len(self.block(what).y), self.index
        if isinstance(values, str):
            raise DataError(
                f"{what}={values!r} names a column, but a loaded model does not have the data's "
                f"other columns. Pass data[{values!r}]."
            )
        # Only the rows in use were saved.
        return RowSelection(nobs, index, excerpt=index is not None and index.is_unique).align(
            values, what
        )

    def grouped(self, groups: Any) -> Rows:
        """Return the rows with their cluster labels."""
        labels = self.align(groups, "cov_kwds['groups']")
        if labels.ndim == 2 and labels.shape[1] == 1:
            labels = labels[:, 0]
        if labels.ndim != 1:
            raise NotAvailableError(
                f"cov_kwds['groups'] has the shape {labels.shape}, but clustering is one-way "
                "only. Give one label for each row."
            )
        return ArrayRows(self.block("clustering")._replace(groups=pd.factorize(labels)[0]))

    # A "form" is a choice that changes the decomposition itself: here, how many predictors pass
    # the screen. None is the whole model.

    def forms(self) -> list[Any]:
        """Return the forms among which a fit must choose."""
        p = len(self.encoder.names) - len(self.recipe.scaling.unpenalized)
        if self.screen != "cv":
            return [self.screen if isinstance(self.screen, int) and self.screen < p else None]
        sizes = np.unique(np.round(np.geomspace(1, max(p, 1), 16)).astype(int))
        return [*(int(size) for size in sizes if size < p), None]

    def decomposer(self, form: Any) -> Callable[[Block], Basis]:
        return replace(self.recipe, screen=form)

    def basis(self, form: Any = None) -> Basis:
        if form not in self.bases:
            self.bases[form] = self._decompose(form)
        return self.bases[form]

    def _decompose(self, form: Any) -> Basis:
        rows = self.live_rows("a decomposition")
        return self.decomposer(form)(rows.in_memory("the decomposition"))

    def lazy_fit(self, form: Any, slopes: Array, residuals: bool = False) -> Any:
        """Return the fitted values or residuals as a Dask collection, if the rows are in one."""
        return None

    def predict(self, new: Any, form: Any, slopes: Array) -> Any:
        """Return the fit at new rows, or with None at the training rows."""
        if is_dask(new) and self.predicts_lazily:
            from .partitioned import predict_lazily  # it imports Dask

            return predict_lazily(self.encoder, new, self.basis(form), slopes)
        if new is None:
            if (lazy := self.lazy_fit(form, slopes)) is not None:
                return lazy
            X, index = self.block("fitted values").X, self.index
        else:
            X, index = self.encoder.transform(new)
        return labelled(self.basis(form).predict(X, slopes), index)


def labelled(values: Array, index: pd.Index | None) -> Any:
    """Give per-row values the rows' labels, if the rows had any."""
    return values if index is None else pd.Series(values, index=index)
