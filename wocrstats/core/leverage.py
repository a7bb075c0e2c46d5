"""Find rows of extreme leverage, which criteria that charge every row alike do not allow for."""

from __future__ import annotations

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from .basis import Basis
from .pilot import ENOUGH_DF
from .rows import Block, Rows
from .spectrum import Array, Spectrum

_ODDS_RATIO = 16  # of a row's h / (1 - h) to that of a row of average leverage
_FEWEST_SHARE = 1 / 200  # of the rows
_SKETCH_SIZE = 16
_ROUND_OFF = 1e-6


class Extremes(NamedTuple):
    """Counts of rows, each 0 if they are too few to matter."""

    extreme: int
    full: int  # those of them with leverage 1, which least squares fits whatever their response


def may_be_uneven(spectrum: Spectrum) -> bool:
    """Tell, without the rows, whether enough of them can have extreme leverage.

    The leverages sum to the rank, so under 2 * rank of them exceed 1/2. With few residual DF
    they are all near 1, and none stands out.
    """
    has_room = spectrum.df_least_squares >= ENOUGH_DF
    return has_room and 2 * spectrum.rank > _FEWEST_SHARE * spectrum.nobs


def count_extreme_rows(basis: Basis, rows: Rows | None) -> Extremes | None:
    """Count in one pass, or return None if the rows are gone."""
    cache = vars(basis)  # as for a cached property, so that a refit needs no pass
    if "extremes" not in cache and rows is not None:
        counts = rows.reduce(partial(_count_in_block, basis, _sketch(basis)), add)
        counts[counts < _FEWEST_SHARE * basis.spectrum.nobs] = 0
        cache["extremes"] = Extremes(*map(int, counts))
    return cache.get("extremes")


def _sketch(basis: Basis) -> Array:
    """Return a map (p, k) under which a centred row's squared length is h * chi2(k) / k."""
    mixture = np.random.default_rng(0).standard_normal((basis.principal.rank, _SKETCH_SIZE))
    scaled = basis.directions @ (mixture / basis.principal.d[:, None])
    return basis.from_scaled_slopes(scaled)[-len(scaled) :] / np.sqrt(_SKETCH_SIZE)


def _count_in_block(basis: Basis, sketch: Array, block: Block) -> Array:
    # Exact leverages cost p * m a row, and the sketch p * k. It puts a leverage of 1/2 under
    # 1/8 with probability 0.001, and one of 1 with probability 1e-5.
    rough = block.X @ sketch - basis.columns.center @ sketch
    suspects = block.take(np.einsum("ij,ij->i", rough, rough) * block.root_weights**2 > 1 / 8)
    spectrum = basis.spectrum
    squares = (basis.scores(suspects.X) * suspects.root_weights[:, None]) ** 2
    # Leverage on the unshrunk columns is the same at every tuning, so it does not count.
    shrunk, spare = squares[:, spectrum.n_fixed :].sum(axis=1), 1 - squares.sum(axis=1)
    odds = _ODDS_RATIO * spectrum.rank / spectrum.df_least_squares
    # Balanced designs have leverages of exactly 1/2, which round-off must not decide.
    extreme = shrunk > np.maximum(odds * spare, 0.5) + _ROUND_OFF
    return np.array([extreme.sum(), np.sum(spare[extreme] < _ROUND_OFF)])
