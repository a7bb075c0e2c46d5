"""How far predictions move over the tuning's confidence set."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._data.blocks import Block, Rows
from ..._decompose.basis import Basis
from ..._decompose.spectrum import Spectrum
from ..._numeric import Array

Shifts = Callable[[Array], Array]


class Moves(NamedTuple):
    """The lengths of the fitted values' ranges. Its field names are part of the saved format."""

    mean: float
    largest: float


def shifter(spectrum: Spectrum, changes: Array) -> Shifts:
    """Return the function that gives rows' shifts (1 + g, k) as the coordinates (g, q + m) change.

    The first shift is 0, for the estimate itself.
    """
    basis, changes = spectrum.basis, np.pad(changes, [(1, 0), (0, 0)])
    levels = changes[:, :1] * basis.has_intercept / np.sqrt(basis.moments.sum_weights)
    slopes = spectrum.coefficient_map[int(basis.has_intercept) :] @ changes.T
    return partial(_shifts, basis, levels, slopes)


def _shifts(basis: Basis, levels: Array, slopes: Array, X: Array) -> Array:
    return np.add(levels, basis.times(X, slopes).T, order="C")


def moves_of(rows: Rows, shifts: Shifts) -> Moves:
    def summarize(block: Block) -> Array:
        lengths = np.ptp(shifts(block.X), axis=0)
        return np.array([len(lengths), lengths.sum(), lengths.max(initial=0.0)])

    count, total, largest = rows.reduce(summarize, _merge)
    return Moves(float(total / count), float(largest))


def _merge(a: Array, b: Array) -> Array:
    return np.append(a[:2] + b[:2], max(a[2], b[2]))
