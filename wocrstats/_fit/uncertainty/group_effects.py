"""The errors that rows share within `cv_groups`, as repeated scans of one sample do.

A fit to all the rows can absorb them, and then shows no noise at all. Held-out residuals cannot.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_matrix

from ..._data.blocks import Block
from ..._numeric import Array
from ..._tuning.folds import CrossValidation
from ..._tuning.noise import NoiseModel, SharedNoise
from ..base import Fit


def variance_components(resid: Array, labels: Array) -> tuple[float, float]:
    """Return the variances within and between groups, by one-way analysis of variance about 0."""
    labels = np.unique(labels, return_inverse=True)[1]
    sizes, sums = np.bincount(labels), np.bincount(labels, resid)
    if len(sizes) == len(resid):
        return float(np.mean(resid**2)), 0.0
    between = np.sum(sums**2 / sizes)
    within = max(resid @ resid - between, 0.0) / (len(resid) - len(sizes))
    return float(within), float(max(between - len(sizes) * within, 0.0) / len(resid))


def _held_out_residuals(fit: Fit, objective: CrossValidation, block: Block) -> tuple[Array, Array]:
    """Return the weighted residuals at the tuning, and the rows that they belong to."""
    tests, found = [test for _, test in fit.options.splits or []], []
    fits = objective.fold_slopes(objective.curve.final(fit.tuned.theta))
    for fold, slopes, test in zip(objective.rows.folds, fits, tests, strict=True):
        own = block.take(test)
        found.append(own.root_weights * (own.y - fold.spectrum.predict(own.X, slopes)))
    rows, first = np.unique(np.concatenate(tests), return_index=True)
    return np.concatenate(found)[first], rows


def _on_stand_ins(fit: Fit, objective: CrossValidation, block: Block, members: Array) -> Array:
    """Return effects on each fold's stand-ins whose cross-products vary as its groups' do."""
    parts = []
    for fold, (_, test) in zip(objective.rows.folds, fit.options.splits or [], strict=True):
        totals = members[test].T @ fit.spectrum.least_squares_rows(block.take(test))[0]
        scores = fit.spectrum.least_squares_rows(fold.rows)[0]
        parts.append(np.linalg.pinv(scores.T) @ np.transpose(np.linalg.qr(totals, "r")))
    return block_diag(parts, "csr")


def with_group_effects(fit: Fit) -> NoiseModel:
    """Return the fit's noise, with a random effect for each of the groups that its folds keep."""
    labels, noise = fit.options.cv_groups, fit.noise
    if labels is None or not isinstance(fit.objective, CrossValidation):
        return noise
    objective = fit.objective.at_setting(fit.tuned.setting)
    block = fit.sample.block("criterion='cv'")
    resid, rows = _held_out_residuals(fit, objective, block)
    within, between = variance_components(resid, labels[rows])
    if not between > 0:
        return noise
    members = csr_matrix((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    if objective.rows.are_stand_ins:
        members = _on_stand_ins(fit, objective, block, members)
    if not noise.is_robust:  # the pilot's variance may hold the groups' part, or none of it
        own = min(max(noise.pilot.variance - between, within), noise.pilot.variance)
        alone = NoiseModel.spherical(noise.spectrum, noise.pilot._replace(variance=own))
        noise = replace(alone, df=noise.df, least_squares_rows=noise.least_squares_rows)
    is_clustered = fit.robust is not None and fit.robust.n_groups is not None
    return SharedNoise.added_to(noise, np.sqrt(between) * members, labels.max(), not is_clustered)
