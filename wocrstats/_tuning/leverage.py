"""Count the rows of extreme leverage, which GCV misjudges by giving every row the mean."""

from __future__ import annotations

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block, Rows
from .._decompose.spectrum import Spectrum
from .._numeric import Array, spans
from .pilot import ENOUGH_DF

_MOST_ROWS_A_COMPONENT = 400  # with more, a pass over the rows would cost as much as the fit
_SKETCH_SIZE = 16  # see `may_be_high`
_ROUND_OFF = 1e-6
_ROWS_AT_ONCE = 512


class Leverage(NamedTuple):
    high: int = 0  # rows whose 1 - h is under half of the average
    full: int = 0  # those of them with h = 1, which least squares fits whatever their response


def is_worth_checking(spectrum: Spectrum) -> bool:
    """With few residual DF every leverage is near 1, and none stands out."""
    has_room = spectrum.df_least_squares >= ENOUGH_DF
    return has_room and spectrum.nobs < _MOST_ROWS_A_COMPONENT * spectrum.rank


def count_leverage(spectrum: Spectrum, rows: Rows) -> Leverage:
    counts = rows.reduce(partial(_count_in_block, spectrum, _sketch(spectrum)), add)
    return Leverage(*map(int, counts))


def _sketch(spectrum: Spectrum) -> Array:
    """Return a map (p, k) under which a centred row's squared length is h * chi2(k) / k."""
    mixture = np.random.default_rng(0).standard_normal((spectrum.rank, _SKETCH_SIZE))
    scaled = spectrum.directions @ (mixture / spectrum.basis.d[:, None])
    return spectrum.basis.from_scaled_slopes(scaled)[-len(scaled) :] / np.sqrt(_SKETCH_SIZE)


def may_be_high(spectrum: Spectrum, block: Block, sketch: Array | None = None) -> Array:
    """Flag (n,) the rows, dense or sparse, whose exact leverage is worth its cost."""
    # Exact leverages cost p * m a row, and the sketch p * k. It puts a leverage of 1/2 under
    # 1/8 with probability 0.001, and one of 1 with probability 1e-5.
    sketch = _sketch(spectrum) if sketch is None else sketch
    rough = block.X @ sketch - spectrum.basis.moments.center @ sketch
    return np.einsum("ij,ij->i", rough, rough) * block.root_weights**2 > 1 / 8


def _count_in_block(spectrum: Spectrum, sketch: Array, block: Block) -> Array:
    suspects, counts = np.flatnonzero(may_be_high(spectrum, block, sketch)), np.zeros(2, dtype=int)
    for span in spans(len(suspects), _ROWS_AT_ONCE):
        counts += _count_among(spectrum, block.take(suspects[span]))
    return counts


def _count_among(spectrum: Spectrum, suspects: Block) -> Array:
    squares = (spectrum.scores(suspects.X) * suspects.root_weights[:, None]) ** 2
    # Leverage on the unshrunk columns is the same at every tuning, so it does not count.
    one_minus_h = 1 - squares[:, spectrum.n_unshrunk :].sum(axis=1)
    high = one_minus_h < (1 - spectrum.rank / spectrum.nobs) / 2 - _ROUND_OFF
    return np.array([high.sum(), np.sum(squares[high].sum(axis=1) > 1 - _ROUND_OFF)])
