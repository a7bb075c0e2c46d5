"""Criteria computed from the rows: exact leave-one-out error, and v-fold error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block
from .._decompose.spectrum import Responses, Spectrum
from .._numeric import Array, spans
from .._progress import heartbeat
from .options import FitOptions, Split
from .orderings import Components
from .search import Optimum
from .spectral import CurveObjective

FULL_LEVERAGE = 1e-9  # a leverage this near 1 is 1, but for round-off
_BISECTIONS = 24  # of a grid step, which leaves an error under 1e-7
_PIECE_CELLS = 1 << 16  # fits in cache
_MANY_ROWS, _FINE_STEP = 100_000, 0.02


class LeastSquaresRows(NamedTuple):
    """What leaving one row out needs of the least-squares fit."""

    scores: Array  # (n, m)
    resid: Array  # (n,)
    one_minus_h: Array  # (n,) one less the leverage
    usable: Array  # (n,) a row that the unshrunk columns fit by themselves cannot be left out
    refits: FoldRows | None = None  # of rows that are left out by refitting, and so not `usable`

    @classmethod
    def of(cls, spectrum: Spectrum, block: Block) -> LeastSquaresRows:
        n, q = len(block.y), spectrum.n_unshrunk
        scores, (resid, fixed, shrunk) = np.empty((n, spectrum.rank)), np.empty((3, n))
        for span in spans(n, max(_PIECE_CELLS // block.X.shape[1], 256)):
            own, resid[span] = spectrum.least_squares_rows(block.take(span))
            scores[span] = own[:, q:]
            fixed[span], shrunk[span] = (np.einsum("ij,ij->i", x, x) for x in np.hsplit(own, [q]))
        one_minus_h = 1 - fixed - shrunk
        one_minus_h[one_minus_h <= FULL_LEVERAGE] = 0.0
        return cls(scores, resid, one_minus_h, one_minus_h + shrunk > FULL_LEVERAGE)


@dataclass
class LeaveOneOut(CurveObjective):
    """The mean squared leave-one-out error. The scaling is held fixed, but in `rows.refits`."""

    rows: LeastSquaresRows

    @cached_property
    def refits(self) -> CrossValidation | None:
        if self.rows.refits is None:
            return None
        found = self.recast(CrossValidation, self.spectrum, rows=self.rows.refits)
        return found.for_responses(self.responses)

    def take(self, which: Array | slice) -> LeaveOneOut:
        part = super().take(which)
        part.refits = self.refits and self.refits.take(which)
        return part

    @property
    def chunk_cells(self) -> int:
        return int(np.clip(len(self.rows.resid) // 16, 1, 256))  # large chunks suit the products

    def _pieces(self, theta: Array, which: list[int]) -> Iterator[tuple[Array, Array]]:
        """Yield some rows' errors (b, g, k), and their derivatives (len(which), b, g, k)."""
        rows, (gamma, _, resid), weights = self.rows, self.responses, self.weights(theta)
        z, natural = self.components.z[:, None], self.natural(theta)
        shrinkage = np.zeros((1 + len(which), *weights.shrinkage.shape[:2], gamma.shape[1]))
        shrinkage[0] = 1.0
        shrinkage[..., : z.shape[-1]] = [
            weights.shrinkage,
            *(-self.curve.derivative(z, natural, weights, i)[0] for i in which),
        ]
        resid_gamma = shrinkage * gamma[:, None]
        for span in spans(
            len(rows.resid), max(_PIECE_CELLS // max(resid_gamma[..., 0].size, 16), 1024)
        ):
            scores, one_minus_h = rows.scores[span], rows.one_minus_h[span]
            errors, left = (
                (part.reshape(-1, gamma.shape[1]) @ by.T).reshape(*part.shape[:-1], -1)
                for part, by in ((resid_gamma, scores), (shrinkage, scores**2))
            )
            errors[0] += (rows.resid[span] if resid is None else resid[:, None, span]) * (
                one_minus_h > 0
            )
            left[0] += one_minus_h
            errors /= left[0]
            errors[1:] -= errors[0] * (left[1:] / left[0])
            errors = errors if rows.usable[span].all() else errors[..., rows.usable[span]]
            yield errors[0], errors[1:]

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        values = slopes = np.zeros(1)
        for errors, changes in self._pieces(theta, which):
            values = values + np.einsum("bgn,bgn->bg", errors, errors)
            slopes = slopes + 2 * np.einsum("bgn,tbgn->bgt", errors, changes)
        count = int(np.count_nonzero(self.rows.usable))
        if (own := self.refits) is not None:
            value, slope = own._gradient(theta, which) if which else (own._values(theta), 0.0)
            values, slopes = values + len(own.folds) * value, slopes + len(own.folds) * slope
            count += len(own.folds)
        return values / count, slopes / count

    def worth_scanning(self, points: Array) -> Array:
        """No row's error is under its residual, so least squares' error rules out the worst."""
        rows, parts = self.rows, self.components
        if (
            self.count > 1
            or self.responses.resid is not None
            or self.refits
            or not rows.one_minus_h.all()
        ):
            return points
        shrinkage = self.weights(points[None]).shrinkage[0]
        if self.limit is not None or shrinkage.max(axis=1).min() > 1e-12:
            return points
        sse = parts.leftover[0] + shrinkage**2 @ parts.energy[0]
        hopeful = sse <= (1 + 1e-9) * np.sum((rows.resid / rows.one_minus_h) ** 2)
        kept = np.convolve(hopeful, np.ones(5), "full")[2:-2] > 0
        kept[[0, -1]] = True
        if len(rows.resid) < _MANY_ROWS or points.shape[1] > 1 or not self.is_log(0):
            return points[kept]
        # One more point costs far less than one more pass, so close in on GCV's minimum.
        fine = np.arange(points[0, 0], points[-1, 0], _FINE_STEP)[None, :, None]
        weight, shrinkage, _ = self.weights(fine)
        df_resid = len(rows.resid) - self.df_offset - weight[0].sum(axis=1)
        best = np.argmin((parts.leftover[0] + shrinkage[0] ** 2 @ parts.energy[0]) / df_resid**2)
        return np.union1d(points[kept], fine[0, max(best - 2, 1) : best + 3])[:, None]

    def row_losses(self, points: Array, block: Block | None = None) -> Array:
        found = np.zeros((len(self.rows.resid), 1 + len(points)))
        with np.errstate(all="ignore"):
            errors = np.hstack([x[0] for x, _ in self._pieces(points[None], [])])
            found[self.rows.usable, 0], found[self.rows.usable, 1:] = 1.0, errors.T**2
        if (own := self.refits) is not None:
            found[np.concatenate(own.rows.tests)] = own.fold_losses(points)
        return found


def assign_folds(block: Block, count: int, seed: int, stratify: bool = False) -> list[Array]:
    """Return the rows that each fold holds out: the same rows, however the data are ordered."""
    order = np.argsort(block.y)
    if np.any(np.diff(block.y[order]) == 0):
        # Ties go by the row's distance from the centre, which has no units or column order.
        center, spread = block.X.mean(axis=0), np.ptp(block.X, axis=0)
        spread[spread == 0] = np.inf
        parts = [np.abs((part.X - center) / spread).mean(axis=1) for part in block.split()]
        order = np.lexsort((np.concatenate(parts), block.y))
    order = np.random.default_rng(seed).permutation(order)
    count = min(count, len(order))
    if stratify:  # deal out the rows of each value of y in turn
        order = order[np.argsort(block.y[order], kind="stable")]
        return [np.sort(order[first::count]) for first in range(count)]
    return [np.sort(rows) for rows in np.array_split(order, count)]


def splits_for(block: Block, options: FitOptions, stratify: bool = False) -> list[Split]:
    """Return the caller's folds, or else random ones."""
    return options.splits or [
        (np.delete(np.arange(len(block.y)), rows), rows)
        for rows in assign_folds(block, options.cv_folds, options.seed, stratify)
    ]


def simplest_within_one_se(objective: CurveObjective, best: Optimum) -> Optimum:
    """Move the last free parameter toward less weight, while the error is within one SE."""
    if not np.isfinite(best.value[0]):
        return best
    objective, which = objective.at_setting(float(best.setting[0])), objective.domain.free[-1]
    start = objective.curve.final(best.theta[0])
    sums, counts = objective.held_out_errors(start)
    mean = sums.sum() / counts.sum()
    limit = mean + np.sqrt(
        np.average((sums / counts - mean) ** 2, weights=counts) / (len(sums) - 1)
    )
    lower, upper = start.copy(), start.copy()
    lower[which], upper[which] = objective.domain.lower[which], objective.domain.upper[which]
    line = replace(objective, domain=objective.domain._replace(lower=lower, upper=upper))
    points = line.nested_fits()[1][0] if line.is_step else line.grid().points
    if not line.is_step and line.is_log(which) and np.isinf(upper[which]):
        points = np.vstack([points, upper])
    points = np.vstack([points, start])
    # The sizes of the last points round to the same number, and the later is the simpler.
    sizes = objective.weights(points[None]).weight[0].sum(axis=1)
    points = points[np.lexsort((-np.arange(len(points)), sizes))]
    first = int(np.argmax(objective.values(points[None])[0] <= limit))
    inside, outside = points[first].copy(), points[max(first - 1, 0)].copy()
    if first and not line.is_step and np.isfinite(inside[which] + outside[which]):
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            passes = objective.values(middle[None, None])[0, 0] <= limit
            inside, outside = (middle, outside) if passes else (inside, middle)
    return best._replace(theta=inside[None], value=objective.values(inside[None, None])[0])


class _Fold(NamedTuple):
    """One fold for b responses, its held-out rows reduced to about m."""

    components: Components
    gamma: Array  # (b, m)
    design: Array  # (r, m)
    target: Array  # (b, r)
    unreachable: Array  # (b,) the held-out error that no weights can change


class HeldOut(NamedTuple):
    """One fold: the spectrum of its training rows, and the rows that it holds out."""

    spectrum: Spectrum  # of the training rows
    rows: Block  # the held-out ones, or a few that have their cross-products
    nobs: int
    is_recoded: bool = False  # `rows` are the real ones, with any unseen level averaged


class FoldRows(NamedTuple):
    """All the folds, with the positions of their rows."""

    folds: list[HeldOut]
    # The rows on which responses are redrawn, and each fold's positions among them.
    block: Block
    tests: list[Array]
    trains: list[Array] | None  # None if each fold trains on all its other rows
    # If `block` stands in for the data: the folds' positions there, or a map from rows to folds.
    dealt: list[Array] | Callable[[Block], Array] | None = None

    @property
    def are_stand_ins(self) -> bool:
        return self.dealt is not None

    def held_out(self, block: Block) -> list[Array]:
        """Return each fold's positions among all the data's rows, or in any block of Dask's."""
        if not callable(self.dealt):
            return self.dealt or self.tests
        fold = self.dealt(block)
        return [np.flatnonzero(fold == k) for k in range(len(self.folds))]


class FoldEffects(NamedTuple):
    """One fold's fit at g points, row by row. Each array is (k, g)."""

    times_held_out: Array  # (k,)
    times_trained: Array  # (k,)
    losses: Array
    resid: Array  # half of the loss's derivative by the fitted value, with its sign changed
    gains: Array  # the change in the fold's held-out loss, for a unit of the row's `resid`


@dataclass
class CrossValidation(CurveObjective):
    """The mean squared v-fold error, with one decomposition a fold."""

    rows: FoldRows

    def _by_fold(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the training gamma (b, m), and the held-out scores and responses (b, k).

        What the unshrunk columns predict of those responses is taken out.
        """
        (folds, block, tests, trains, _), (gamma, _, resid) = self.rows, self.responses
        if resid is None:
            for spectrum, rows, *_ in folds:
                scores = spectrum.scores(rows.X) * rows.root_weights[:, None]
                q = spectrum.n_unshrunk
                fixed = scores[:, spectrum.basis.has_intercept : q] @ spectrum.gamma_fixed
                target = (rows.y - spectrum.y_center) * rows.root_weights - fixed
                yield spectrum.gamma[None], scores[:, q:], target[None]
            return
        whole = self.spectrum.least_squares_rows(block)[0]
        responses = gamma @ whole[:, self.spectrum.n_unshrunk :].T + resid
        for k, (spectrum, *_) in enumerate(folds):
            heartbeat()
            scores, q = spectrum.scores(block.X) * block.root_weights[:, None], spectrum.n_unshrunk
            test = scores[tests[k]]
            if trains is None:
                scores[tests[k]] = 0.0
            else:
                scores *= np.bincount(trains[k], minlength=len(scores))[:, None]
            coordinates = responses @ scores
            target = responses[:, tests[k]] - coordinates[:, :q] @ test[:, :q].T
            yield coordinates[:, q:], test[:, q:], target

    @cached_property
    def folds(self) -> list[_Fold]:
        folds, nobs = [], self.spectrum.nobs
        for fold, (gamma, design, target) in zip(self.rows.folds, self._by_fold(), strict=True):
            missed = np.zeros(len(target))
            if len(design) > 1.25 * design.shape[1]:
                span, design = np.linalg.qr(design)
                missed = np.sum((target - target @ span @ span.T) ** 2, axis=1)
                target = target @ span
            # d grows with the root of the rows. Scaled up, one tuning means the same in a fold.
            d = fold.spectrum.d * np.sqrt((nobs - 1) / (fold.spectrum.nobs - 1))
            inner = Responses(gamma, np.zeros(len(gamma)))
            parts = self.ordering.components(d, inner, self.limit, self.settings[0])
            folds.append(_Fold(parts, gamma, design, target, missed))
        return folds

    def take(self, which: Array | slice) -> CrossValidation:
        part = super().take(which)
        part.folds = [
            _Fold(parts.take(which), gamma[which], design, target[which], missed[which])
            for parts, gamma, design, target, missed in self.folds
        ]
        return part

    def _coordinates(self, fold: _Fold, theta: Array) -> Array:
        weight = self.weights(theta, fold.components).weight
        filters = self.ordering.filters(fold.components, weight, fold.gamma.shape[1])
        return filters * fold.gamma[:, None]

    def fold_slopes(self, theta: Array) -> Iterator[Array]:
        """Yield the slopes (p,) of each fold's fit at one point."""
        for held_out, fold in zip(self.rows.folds, self.folds, strict=True):
            yield held_out.spectrum.slopes(self._coordinates(fold, theta[None, None])[0, 0])

    def _residuals(self, spectrum: Spectrum, shrunk: Array, rows: Block) -> Array:
        """Return the unweighted residuals (k, g) of a fold's fits with these coordinates (g, m)."""
        fixed = np.append([0.0] * spectrum.basis.has_intercept, spectrum.gamma_fixed)
        coordinates = np.hstack([np.tile(fixed, (len(shrunk), 1)), shrunk])
        return (rows.y - spectrum.y_center)[:, None] - spectrum.scores_times(rows.X, coordinates.T)

    def row_losses(self, points: Array, block: Block) -> Array:
        found, tests = np.zeros((len(block.y), 1 + len(points))), self.rows.held_out(block)
        for own, fold, test in zip(self.rows.folds, self.folds, tests, strict=True):
            heartbeat()
            rows = own.rows if own.is_recoded else block.take(test)
            errors = self._residuals(own.spectrum, self._coordinates(fold, points[None])[0], rows)
            errors *= rows.root_weights[:, None]
            found[test] += np.column_stack([np.ones(len(test)), errors**2])
        return found

    def fold_effects(self, points: Array, block: Block) -> Iterator[FoldEffects]:
        weights, n = block.root_weights[:, None] ** 2, len(block.y)
        for k, test in enumerate(self.rows.held_out(block)):
            (spectrum, rows, _, is_recoded), parts = self.rows.folds[k], self.folds[k].components
            filters = self.weights(points[None], parts).weight[0]
            own = self._residuals(spectrum, filters * spectrum.gamma, rows)
            slopes = -2 * (own.T * rows.root_weights**2) @ spectrum.scores(rows.X)
            slopes[:, spectrum.n_unshrunk :] *= filters
            resid = self._residuals(spectrum, filters * spectrum.gamma, block)
            resid[test] = own if is_recoded else resid[test]
            held_out, trains = np.bincount(test, minlength=n), self.rows.trains
            trained = 1 - held_out if trains is None else np.bincount(trains[k], minlength=n)
            gains = spectrum.scores_times(block.X, slopes.T)
            yield FoldEffects(held_out, trained, weights * resid**2, weights * resid, gains)

    def _sums(self, theta: Array) -> Iterator[Array]:
        for fold in self.folds:
            errors = fold.target[:, None] - self._coordinates(fold, theta) @ fold.design.T
            yield fold.unreachable[:, None] + np.einsum("bgr,bgr->bg", errors, errors)

    @cached_property
    def _counts(self) -> Array:
        return np.array([fold.nobs for fold in self.rows.folds])

    def _values(self, theta: Array) -> Array:
        return sum(self._sums(theta), np.zeros(1)) / self._counts.sum()

    def held_out_errors(self, theta: Array) -> tuple[Array, Array]:
        return np.ravel(list(self._sums(theta[None, None]))), self._counts

    def fold_losses(self, points: Array) -> Array:
        """Return `row_losses` summed over each fold, which needs no pass over the rows."""
        return np.column_stack([self._counts, np.vstack(list(self._sums(points[None])))])
