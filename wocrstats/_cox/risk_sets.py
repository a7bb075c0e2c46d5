"""Sums over the rows at risk at each event, in linear time after one sort."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.sparse import csr_matrix

from .._numeric import Array
from .outcome import Outcome


def _indicator(rows: Array, columns: Array, shape: tuple[int, int]) -> csr_matrix:
    return csr_matrix((np.ones(len(rows)), (rows, columns)), shape)


class RiskSets:
    """The matrix C (e, n) of each row's share in the risk set of each of the e events.

    The distinct event times of each stratum are numbered in order, and row i is at risk at those
    from `first[i]` up to but not including `last[i]`. Of d tied events, Efron (1977) takes each to
    leave the later ones' risk sets by 1 / d at a time. Breslow (1974) keeps them whole.
    """

    def __init__(self, outcome: Outcome, is_efron: bool) -> None:
        n = len(outcome.time)
        times, rank = np.unique(np.append(outcome.entry, outcome.time), return_inverse=True)
        start, end = outcome.stratum * len(times) + rank.reshape(2, n)
        events = np.flatnonzero(outcome.status)
        self.events = events = events[np.argsort(end[events], kind="stable")]  # (e,) rows
        keys, begins, self.slot, self.ties = np.unique(end[events], True, True, True)
        self.stratum, self.time = keys // len(times), times[keys % len(times)]
        self.first, self.last = np.searchsorted(keys, [start, end], "right")
        self.gone = (np.arange(len(events)) - begins[self.slot]) / self.ties[self.slot] * is_efron

        # A running sum that restarts in each stratum solves a bidiagonal system.
        continues = np.append(False, np.diff(self.stratum) == 0)[: len(keys)]
        self._bands = np.asfortranarray([-1.0 * continues, np.ones(len(keys))])
        self.is_at_risk = self.last > self.first
        rows, shape = np.flatnonzero(self.is_at_risk), (len(keys), n)
        late = rows[continues[self.first[rows]]]
        self.has_late_entry = bool(len(late))
        self._changes = _indicator(self.last[rows] - 1, rows, shape)
        self._changes -= _indicator(self.first[late] - 1, late, shape)
        self._changes_by_row = self._changes.T.tocsr()
        self._by_slot = _indicator(self.slot, np.arange(len(events)), (len(keys), len(events)))

    def running(self, values: Array, forward: bool) -> Array:
        """Accumulate values (slots, ...) within each stratum, from its first time or its last."""
        if not values.size:
            return values
        columns = values.reshape(len(values), -1)
        return dtbtrs(self._bands, columns, "U", "NT"[forward], "U")[0].reshape(values.shape)

    def by_slot(self, values: Array) -> Array:
        """Sum the events' values (e, ...) at each distinct time."""
        return values if len(self.slot) == len(self.ties) else self._by_slot @ values

    def tied_mean(self, values: Array) -> Array:
        """Give each event the mean of the values (e, ...) of those that it is tied with."""
        return (self.by_slot(values).T / self.ties).T[self.slot]

    def sums(self, values: Array) -> Array:
        """Return C times the rows' values (n, ...)."""
        found = self.running(self._changes @ values, forward=False)[self.slot]
        if self.gone.any():
            found -= (self.by_slot(values[self.events])[self.slot].T * self.gone).T
        return found

    def spread(self, values: Array) -> Array:
        """Return C' times the events' values (e, ...)."""
        found = self._changes_by_row @ self.running(self.by_slot(values), forward=True)
        if self.gone.any():
            found[self.events] -= self.by_slot((values.T * self.gone).T)[self.slot]
        return found
