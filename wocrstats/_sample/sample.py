"""A model's data: the rows, how they were encoded, and their decomposition."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._checks import choice
from .._data import (
    Encoder,
    RowSelection,
    as_array,
    as_frame,
    beyond_the_data,
    is_dask,
    is_table,
    warn_if_rounded,
)
from .._data.blocks import ArrayRows, Block, Rows, SomeRows
from .._decompose.rotation import rotate
from .._decompose.scaling import Scaling
from .._decompose.spectrum import Spectra, Spectrum
from .._decompose.svd import centre_rows, decompose
from .._note import Note, ordinary
from .._numeric import Array
from .._tuning.leverage import Leverage, count_leverage, is_worth_checking
from ..exceptions import DataError, NotAvailableError

Align = Callable[[Any, str], Any]

_FEWEST_ROWS = 6  # that could be clustered
_SHARED_ROWS = ordinary(
    "shared rows", "A row that lacks any one of the responses is left out for them all."
)


class RowValues(NamedTuple):
    values: Array  # (..., k)
    labels: pd.Index | None
    # For each row with an unseen level: its position, its values at each level, and their shares.
    alternatives: list[tuple[int, Array, Array]]


@dataclass(frozen=True)
class Recipe:
    """The model's options for its predictors: scaling, rotation, screening and groups."""

    scaling: Scaling = Scaling()
    screen: int | str | None = None
    rotated: bool = False
    n_rotated: int | None = None
    penalty_groups: dict[str, Array] | None = None  # each group's columns
    adaptive: bool = False  # a penalty is learned for each predictor


@dataclass
class Cache:
    """The decompositions of a sample, kept so that later fits reuse them."""

    # By the number of predictors that pass the screen. None is the whole model.
    spectra: dict[int | None, Spectrum] = field(default_factory=dict)
    leverage: Leverage | None = None
    together: Spectra | None = None  # of several responses
    by_response: dict[int, Sample] = field(default_factory=dict)  # those fitted one by one
    scores: Callable[[], Array | None] = lambda: None  # a weak reference


class Source(NamedTuple):
    """The predictors as they were given, and how to read them again once their gaps are filled."""

    table: Any
    read: Callable[[Any], Sample]
    per_row: Mapping[str, Any]  # the arguments that give the rows' offsets, or their status


@dataclass
class Sample:
    """A model's data. All its fits share this, and so share its decomposition."""

    encoder: Encoder
    rows: Rows | None  # None once the data have been removed
    index: pd.Index | None = None
    n_given: int | None = None  # the rows of the data, before any were left out
    n_missing: int = 0
    notes: list[Note] = field(default_factory=list)
    weighted: bool = False
    is_weighted_by_trials: bool = False  # and by nothing else
    trials: Array | None = None  # (n,) of a response of successes and failures
    # Matches per-row values, or a column's name, to the rows in use. It is not saved.
    aligner: Callable[[Any, str, bool], Array] | None = None
    recipe: Recipe = Recipe()
    cache: Cache = field(default_factory=Cache)
    source: Source | None = None  # if rows were dropped for missing values. It is not saved.
    imputer: Callable[[Array], Array] | None = None  # X, its gaps filled from some of the rows

    is_linear = True  # the fit is, in the encoded predictors

    @property
    def coefficient_names(self) -> list[Hashable]:
        return ["Intercept"] * self.encoder.has_intercept + list(self.encoder.names)

    @cached_property
    def coefficient_index(self) -> pd.Index:
        return as_index(self.coefficient_names)

    @property
    def group_columns(self) -> list[Array]:
        return list((self.recipe.penalty_groups or {}).values())

    @property
    def group_names(self) -> list[str]:
        return list(self.recipe.penalty_groups or {})

    @property
    def penalty_names(self) -> list[str]:
        return [f"lambda[{name}]" for name in self.group_names]

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Sample.__dataclass_fields__}

    @property
    def in_memory(self) -> bool:
        return isinstance(self.rows, ArrayRows)

    def live_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise NotAvailableError(
                f"The training rows are needed for {purpose}, and remove_data() has dropped "
                "them, or they were in Dask or sparse and so were not saved. Fit the model again, "
                "or save one that was fitted in memory with its data."
            )
        return self.rows

    def block(self, purpose: str) -> Block:
        return self.live_rows(purpose).in_memory(purpose)

    def without_rows(self) -> Sample:
        cache = Cache({size: found.without_rows() for size, found in self.cache.spectra.items()})
        if (together := self.cache.together) is not None:
            cache.together = replace(together, basis=together.basis.without_rows())
        bare = replace(self, rows=None, index=None, aligner=None, trials=None, cache=cache)
        bare.source = None
        return bare

    def with_names(self, names: list[Hashable]) -> Sample:
        """Return it with other names for the predictors. New rows keep their old columns."""
        encoder = replace(self.encoder, layout=replace(self.encoder.layout, names=names))
        each = {j: x.with_names(names) for j, x in self.cache.by_response.items()}
        return replace(self, encoder=encoder, cache=replace(self.cache, by_response=each))

    def on(self, spectrum: Spectrum) -> Sample:
        """Return the same rows under the scaling of this spectrum."""
        recipe = replace(self.recipe, scaling=spectrum.basis.scaling)
        return replace(self, recipe=recipe, cache=Cache({None: spectrum}))

    def of_rows(self, block: Block) -> Sample:
        """Return a sample of some of the rows, in memory, that is yet to be decomposed."""
        plain = Sample(**self.fields())
        return replace(plain, rows=ArrayRows(block), trials=None, cache=Cache(), imputer=None)

    def of_some_rows(self, block: Block, which: Array, spectrum: Spectrum | None) -> Sample:
        """Do the same for some of a block's rows, whose spectrum may be known."""
        cache = Cache({} if spectrum is None else {None: spectrum})
        return replace(self.of_rows(block), rows=SomeRows(block, which), cache=cache)

    def seen_from(self, block: Block, train: Array) -> Block:
        """Return the rows as a fit to some of them would read them: an unseen level is averaged."""
        X = block.X if self.imputer is None else self.imputer(train)
        X = self.encoder.layout.as_learned_from(X, train)
        return block if X is block.X else block._replace(X=X)

    def align(self, values: Any, what: str, predicting: bool = False) -> Array:
        """Return the values for the rows in use: by a column's name, by label or by position."""
        if self.aligner is not None:
            return self.aligner(values, what, predicting)
        nobs, index = len(self.block(what).y), self.index
        if isinstance(values, str):
            raise DataError(
                f"{what}={values!r} names a column, but a loaded model does not have the data's "
                f"other columns. Pass data[{values!r}]."
            )
        # Only the rows in use were saved.
        return RowSelection(nobs, index, excerpt=index is not None and index.is_unique).align(
            values, what, predicting
        )

    def grouped(self, groups: Any) -> Rows:
        """Return the rows with their cluster labels."""
        return self._labelled(self.cluster_labels(groups))

    def in_runs(self, length: int) -> Rows:
        """Return the rows, labelled as clusters of so many consecutive ones."""
        return self._labelled(np.arange(self.spectrum().nobs) // length)

    def _labelled(self, labels: Array) -> Rows:
        return ArrayRows(self.block("clustering")._replace(groups=labels))

    def cluster_labels(self, groups: Any) -> Array:
        """Return a code (n,) for each row's cluster; see `Block.groups`."""
        codes = [
            pd.factorize(self.group_labels(x, "cov_kwds['groups']"))[0] for x in ways_of(groups)
        ]
        return codes[0] if len(codes) == 1 else codes[0] + 1j * codes[1]

    def group_labels(self, groups: Any, what: str) -> Array:
        """Return the caller's own label (n,) for each row in use."""
        labels = self.align(groups, what)
        if labels.ndim == 2 and labels.shape[1] == 1:
            labels = labels[:, 0]
        if labels.ndim != 1:
            raise NotAvailableError(
                f"{what} has the shape {labels.shape}. Give one label for each row. Only "
                "cov_type='cluster' also takes two columns."
            )
        warn_if_rounded(labels, what)
        return labels

    def screen_sizes(self) -> list[int | None]:
        """Return the numbers of screened predictors among which a fit must choose."""
        p = len(self.encoder.names) - len(self.recipe.scaling.unpenalized)
        if (screen := self.recipe.screen) != "cv":
            return [screen if isinstance(screen, int) and screen < p else None]
        sizes = np.unique(np.round(np.geomspace(1, max(p, 1), 16)).astype(int))
        return [*(int(size) for size in sizes if size < p), None]

    def spectrum(self, n_screened: int | None = None) -> Spectrum:
        if n_screened in self.cache.spectra:
            return self.cache.spectra[n_screened]
        if n_screened is not None:
            found = self.decompose(self.block("screening"), n_screened)
        elif self.encoder.response.parts:
            found = self.rotate(self.spectra()[0])
        else:
            found = self.rotate(self._decompose_each()[0])
        return self.cache.spectra.setdefault(n_screened, found)

    def scores(self, purpose: str, spectrum: Spectrum | None = None) -> Array:
        """Return the rows' scores (n, q + m). Its own spectrum's are shared while they are held."""
        X = self.block(purpose).X
        if spectrum is not None and spectrum is not self.spectrum():
            return spectrum.scores(X)
        if (found := self.cache.scores()) is None:
            self.cache.scores = weakref.ref(found := self.spectrum().scores(X))
        return found

    def _decompose_each(self) -> Sequence[Spectrum]:
        return decompose(self.block("the decomposition"), self.recipe.scaling)

    def leverage(self) -> Leverage | None:
        """Count the rows of high leverage, where that is worth a pass. None if they are gone."""
        if not is_worth_checking(self.spectrum()):
            return Leverage()
        if self.cache.leverage is None and self.rows is not None:
            self.cache.leverage = count_leverage(self.spectrum(), self._rows_of_high_leverage())
        return self.cache.leverage

    def _rows_of_high_leverage(self) -> Rows:
        """Return at least those."""
        return self.live_rows("the leverage")

    def spectra(self) -> Spectra:
        """Return those of several responses. One decomposition serves them all."""
        if self.cache.together is None:
            self.cache.together = cast(Spectra, self._decompose_each())
        return self.cache.together

    def response(self, j: int) -> Sample:
        """Return the sample of one of several responses."""
        if j in self.cache.by_response:
            return self.cache.by_response[j]
        return self.of_response(
            j, {} if self.recipe.screen else {None: self.rotate(self.spectra()[j])}
        )

    def of_response(self, column: int, spectra: dict[int | None, Spectrum]) -> Sample:
        encoder = replace(self.encoder, response=self.encoder.response.parts[column])
        rows = self.rows and self.rows.of_response(column)
        notes = [_SHARED_ROWS, *self.notes] if self.n_missing else self.notes
        return replace(
            self, encoder=encoder, rows=rows, notes=notes, cache=Cache(spectra, self.cache.leverage)
        )

    def decompose(self, block: Block, n_screened: int | None) -> Spectrum:
        """Screen, decompose and rotate some rows: all of them, or a fold's."""
        scaling = self.recipe.scaling
        if n_screened is not None:
            scaling = screened(block, scaling, n_screened)
        return self.rotate(decompose(block, scaling)[0])

    def rotate(self, spectrum: Spectrum) -> Spectrum:
        return rotate(spectrum, self.recipe.n_rotated) if self.recipe.rotated else spectrum

    def at_training_rows(self, spectrum: Spectrum, slopes: Array, residuals: bool = False) -> Any:
        """Return the fitted values or the residuals, with the rows' labels."""
        parts = []
        for piece in self.pieces("fitted values and residuals"):
            fitted = spectrum.predict(piece.X, slopes)
            parts.append(piece.y - fitted if residuals else fitted)
        return labelled(np.concatenate(parts), self.index)

    def predict(self, new: Any, spectrum: Spectrum, slopes: Array, unseen: str) -> Any:
        """Return the fit at new rows, or with None at the training rows."""
        unseen = unseen_rule(unseen)
        if new is None:
            return self.at_training_rows(spectrum, slopes)
        if is_dask(new) and self.is_linear:
            from .._data.dask import map_new_rows

            return map_new_rows(self.encoder, new, predictor(spectrum, slopes), unseen)
        # In a linear fit, the mean coding of an unseen level gives the mean prediction.
        found = self.evaluate(
            lambda X: spectrum.predict(X, slopes) + beyond_the_data(self.encoder, X, slopes)[0],
            new,
            unseen,
            not self.is_linear,
        )
        for row, each, shares in found.alternatives:
            found.values[row] = shares @ each
        return labelled(found.values, found.labels)

    def pieces(self, purpose: str) -> Iterable[Block]:
        """Return the training rows in dense pieces, unless they would have to be collected."""
        return self.block(purpose).split()

    def evaluate(
        self, function: Callable[[Array], Array], new: Any, unseen: str, averages: bool = True
    ) -> RowValues:
        """Apply a function of rows (k, p), with values (..., k), to a piece of them at a time.

        With None they are the training rows.
        """
        if new is None:
            parts = [function(piece.X) for piece in self.pieces("values at the training rows")]
            return RowValues(np.concatenate(parts, axis=-1), self.index, [])
        pieces, index = self.encoder.read_in_pieces(new, unseen_rule(unseen))
        parts, alternatives, start = [], [], 0
        for rows in pieces:
            parts.append(function(rows.X))
            for row, X, shares in rows.alternatives() if averages else ():
                alternatives.append((start + row, function(X), shares))
            start += len(rows.X)
        return RowValues(np.concatenate(parts, axis=-1), index, alternatives)


def ways_of(groups: Any) -> list[Any]:
    """Part two columns of labels, or a pair of names or of columns."""
    count = 1
    if isinstance(groups, list | tuple):
        if len(groups) == 2 and all(isinstance(x, str) or np.ndim(x) == 1 for x in groups):
            return list(groups)
        # A list that is too short to label the rows, or is of longer columns, lists the ways.
        is_names = len(groups) < _FEWEST_ROWS and all(isinstance(x, str) for x in groups)
        if groups and (is_names or np.size(groups[0]) > len(groups)):
            count = len(groups)
        groups = (
            pd.DataFrame(groups).to_numpy() if np.ndim(groups[:1]) == 2 and count == 1 else groups
        )
    if (count := groups.shape[1] if getattr(groups, "ndim", 1) == 2 else count) > 2:
        raise NotAvailableError(
            f"cov_kwds['groups'] gives {count} ways of clustering, and two is the most. Keep the "
            "two with the fewest clusters; one that is nested in another adds nothing."
        )
    if getattr(groups, "ndim", 1) != 2 or groups.shape[1] != 2:
        return [groups]
    return [groups.iloc[:, j] if hasattr(groups, "iloc") else groups[:, j] for j in (0, 1)]


def unseen_rule(unseen: str) -> str:
    return choice(unseen, "unseen", ("raise", "nan", "average"))


def mixture(shares: Array, means: Array, variances: Array) -> tuple[float, float]:
    """Return the mean and variance of a prediction whose level is drawn with these shares."""
    mean = float(shares @ means)
    return mean, float(shares @ (variances + (means - mean) ** 2))


def predictor(spectrum: Spectrum, slopes: Array) -> Callable[[Array], Array]:
    """Return the fit as a function of rows, which spares Dask's workers the p x m basis."""
    return partial(_linear, spectrum.basis.moments.center, spectrum.y_center, slopes)


def _linear(center: Array, y_center: float, slopes: Array, X: Array) -> Array:
    return y_center + (X - center) @ slopes


def labelled(values: Array, index: pd.Index | None) -> Any:
    """Give per-row values the rows' labels, if the rows had any."""
    return values if index is None else pd.Series(values, index=index)


def per_row(values: Any, what: str, align: Align) -> Any:
    """Return one value for all the rows as it is, and match anything else to them."""
    labelled = isinstance(values, str | pd.Series | pd.DataFrame)
    return align(values, what) if labelled or as_array(values, what).size != 1 else values


def new_rows_aligner(new: Any, index: pd.Index | None, count: int) -> Align:
    """Return what matches values to new rows. A name that they lack gives None."""
    unlabelled = not isinstance(new, pd.DataFrame | pd.Series) and isinstance(index, pd.RangeIndex)
    rows = RowSelection(count, None if unlabelled else index, excerpt=True)

    def align(values: Any, what: str) -> Any:
        if not isinstance(values, str):
            return rows.match(values, what)
        if isinstance(new, pd.Series):
            return new.get(values)
        return as_frame(new, "The new data").get(values) if is_table(new) else None

    return align


def as_index(names: list[Hashable]) -> pd.Index:
    if len(names) <= 256 and all(type(name) is str for name in names):
        return _text_index(tuple(names)).view()
    return pd.Index(names, tupleize_cols=False)


@lru_cache(maxsize=8)
def _text_index(names: tuple[Hashable, ...]) -> pd.Index:
    """Building an index of text takes a tenth of a small fit, and loops of fits repeat it."""
    return pd.Index(list(names))


def screened(block: Block, scaling: Scaling, keep: int) -> Scaling:
    """Return the scaling that leaves out all but `keep` of the shrunk predictors.

    Those correlate most with the response (Fan and Lv 2008, JRSS B 70, 849).
    """
    moments, X, Y, _ = centre_rows(block, scaling)
    factors = scaling.factors(X.shape[1])
    candidates = np.flatnonzero(moments.multiplier())
    strength = np.abs(Y[:, 0] @ X)[candidates] / moments.norm[candidates]
    factors[candidates[np.argsort(-strength, kind="stable")[keep:]]] = np.inf
    return replace(scaling, penalty_factor=factors)


def _filled(table: Any, encoder: Encoder, rows: Array | slice) -> Any:
    """Give each gap its column's median over these rows, or its commonest level."""
    frame = as_frame(table, "data").copy() if is_table(table) else pd.DataFrame(table, copy=True)
    coded = {label for x in encoder.layout.factors if x.levels is not None for label in x.columns}
    used = {*encoder.inputs.labels} - {*encoder.response.columns} if is_table(table) else {*frame}
    for label in frame.columns[frame.isna().any() & frame.columns.isin(used)]:
        if (known := (column := frame[label]).iloc[rows].dropna()).empty:
            raise DataError(f"{label!r} is missing in all of a fold's training rows. Leave it out.")
        if pd.api.types.infer_dtype(known) not in ("floating", "integer", "mixed-integer-float"):
            value = known.value_counts().idxmax()
        elif label in coded:  # a mean of the middle two would be no level
            value = known.sort_values().iloc[(len(known) - 1) // 2]
        else:
            column, value = column.astype("Float64").astype(float), known.median()
        frame[label] = column.where(column.notna(), value)
    return frame if is_table(table) else frame.to_numpy().reshape(np.shape(table))


def with_gaps_filled(sample: Sample) -> Sample:
    """Read the data again with their incomplete rows, whose gaps each fold then fills anew."""
    if (source := sample.source) is None:
        raise NotAvailableError(
            "impute needs the rows that were dropped, which are not kept of loaded results, or of "
            "Dask or sparse data. Build the model again, from a DataFrame."
        )
    found = source.read(_filled(source.table, sample.encoder, slice(None)))
    used = found.align(np.arange(len(source.table)), "impute")
    if len(used) < len(source.table):  # a row that is not in use has no part in the medians
        found = source.read(_filled(source.table, sample.encoder, used))

    def imputer(train: Array) -> Array:
        table = _filled(source.table, sample.encoder, used[train])
        return found.encoder.transform(table, "nan")[0][used]

    found.imputer, found.source = imputer, source
    return found
