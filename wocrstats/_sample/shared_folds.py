"""Folds that are decomposed once for all the responses, and ridge tuned on them at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block
from .._decompose.spectrum import Responses, Spectra
from .._decompose.svd import decompose
from .._numeric import Array
from .._progress import tracker
from .._tuning.criteria import CRITERIA
from .._tuning.folds import FoldRows, HeldOut, splits_for
from .._tuning.options import FitOptions, Split
from .._tuning.search import THOROUGH, Optimum, minimize
from .._tuning.spectral import CurveObjective
from .._tuning.tune import make_objective
from .._tuning.variants import RIDGE
from .sample import Sample

# A held-out error is smooth over a unit of log(lambda), so a grid of that step finds its basins.
_EFFORT = THOROUGH._replace(coarseness=3.0, basins=3)
_LOG_RATIOS = np.append(np.linspace(-7.5, 7.5, 13), [-11.0, 11.0])  # of two groups' penalties
_DESIGN_POINTS, _MOST_POINTS = 24, 96  # for each further group, and in all


class _Quadratic(NamedTuple):
    """One fold's held-out error at the coordinates u: total - 2 cross . u + u' gram u."""

    z: Array  # (m,)
    gram: Array  # (m, m)
    gamma: Array  # (b, m)
    cross: Array  # (b, m)
    total: Array  # (b,)


@dataclass
class _RidgeFolds(CurveObjective):
    """`CrossValidation` for many responses, at one product for a value and its slope."""

    folds: list[_Quadratic]
    n_held_out: int

    exact_gradient = True

    def take(self, which: Array | slice) -> _RidgeFolds:
        part = super().take(which)
        part.folds = [_Quadratic(*x[:2], *(each[which] for each in x[2:])) for x in self.folds]
        return part

    def worth_scanning(self, points: Array) -> Array:
        low, high = np.log(self.support.z[[-1, 0]])
        is_near = (low - 10 < points[:, 0]) & (points[:, 0] < high + 10)
        is_near[[0, -1]] = True
        return points[is_near]

    def _gradient(self, theta: Array, which: list[int]) -> tuple[Array, Array]:
        values = slopes = np.zeros(1)
        for z, gram, gamma, cross, total in self.folds:
            weight = 1 / (1 + np.exp(theta) / z)
            fit = weight * gamma[:, None]
            pull = (fit.reshape(-1, len(z)) @ gram).reshape(fit.shape) - cross[:, None]
            explained = (fit @ cross[..., None])[..., 0]
            pull *= fit
            values = values + total[:, None] + pull.sum(axis=-1) - explained
            slopes = slopes + 2 * np.einsum("...m,...m->...", pull, weight - 1)
        return values / self.n_held_out, slopes[..., None] / self.n_held_out


@dataclass
class SharedFolds:
    """The folds of several responses. Random ones are assigned from the first response."""

    sample: Sample
    options: FitOptions

    @cached_property
    def _block(self) -> Block:
        return self.sample.block("criterion='cv'")

    @cached_property
    def _splits(self) -> list[Split]:
        return splits_for(self._block._replace(y=self._block.Y[:, 0]), self.options)

    @cached_property
    def _folds(self) -> list[tuple[Spectra, Block]]:
        block, scaling = self._block, self.sample.recipe.scaling
        splits = tracker("cross-validation")(self._splits)
        return [
            (decompose(block.take(train), scaling), self.sample.seen_from(block, train).take(test))
            for train, test in splits
        ]

    def of_response(self, j: int) -> FoldRows:
        folds = [
            HeldOut(
                self.sample.rotate(spectra[j]), rows._replace(y=rows.y[:, j]), len(rows.y), True
            )
            for spectra, rows in self._folds
        ]
        trains, tests = map(list, zip(*self._splits, strict=True))
        return FoldRows(folds, self._block._replace(y=self._block.y[:, j]), tests, trains)

    def ridge(self, whole: Spectra, at: Array) -> Optimum:
        """Tune ridge for the responses at these positions."""
        folds = []
        for spectra, rows in self._folds:
            basis, root = spectra.basis, rows.root_weights[:, None]
            fixed, design = np.hsplit(basis.scores(rows.X) * root, [basis.n_unshrunk])
            target = (rows.Y[:, at] - spectra.center[at]) * root
            if spectra.gamma_fixed.size:
                target -= fixed[:, basis.has_intercept :] @ spectra.gamma_fixed[at].T
            # d grows with the root of the rows. Scaled up, one tuning means the same in a fold.
            z = basis.d**2 * (len(self._block.y) - 1) / (basis.moments.nobs - 1)
            sums = spectra.gamma[at], target.T @ design, np.einsum("ij,ij->j", target, target)
            folds.append(_Quadratic(z, design.T @ design, *sums))
        count = sum(len(rows.y) for _, rows in self._folds)
        objective = make_objective(
            _RidgeFolds,
            whole.unturned(at[0]),
            RIDGE,
            CRITERIA["cv"],
            self.options,
            folds=folds,
            n_held_out=count,
        )
        return minimize(
            objective.for_responses(Responses(whole.gamma[at], whole.rss0[at])), _EFFORT
        )

    @cached_property
    def group_penalties(self) -> tuple[Array, Array]:
        """Each response's penalties (r, groups) and held-out error (r,).

        Their ratios come from a fixed design, as in himalaya, and their level is tuned exactly.
        """
        sample, groups = self.sample, self.sample.group_columns
        scaling, count, p = sample.recipe.scaling, self._block.Y.shape[1], self._block.X.shape[1]
        penalties, least = np.zeros((count, len(groups))), np.full(count, np.inf)
        for ratios in tracker("penalties")(list(np.exp(_log_ratios(len(groups))))):
            factors = scaling.factors(p)
            for columns, ratio in zip(groups, ratios, strict=True):
                factors[columns] *= ratio
            recipe = replace(sample.recipe, scaling=replace(scaling, penalty_factor=factors))
            scaled = SharedFolds(replace(sample, recipe=recipe), self.options)
            scaled._splits = self._splits
            # A fold's spectra stand in for the whole's, of which only the range of d is read.
            found = scaled.ridge(scaled._folds[0][0], np.arange(count))
            is_better = found.value < least * (1 - 1e-9)
            penalties[is_better] = (np.exp(found.theta) * ratios)[is_better]
            least[is_better] = found.value[is_better]
        return penalties, least


def _log_ratios(count: int) -> Array:
    """Return points (g, count) whose mean is 0. The first is that of one shared penalty."""
    from scipy.stats import qmc

    if count == 2:
        return np.outer(_LOG_RATIOS[np.argsort(np.abs(_LOG_RATIOS), kind="stable")], [0.5, -0.5])
    size = min(_DESIGN_POINTS * (count - 1), _MOST_POINTS) + 1
    points = _LOG_RATIOS.max() * qmc.Halton(count, scramble=False).random(size)
    return points - points.mean(axis=1, keepdims=True)
