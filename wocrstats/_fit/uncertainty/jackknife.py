"""The criterion's gradient without each cluster in turn.

Summing the rows' influences in a cluster ignores the cluster's own leverage, and so understates the
variance where a few clusters dominate. The jackknife does not (MacKinnon, Nielsen and Webb 2023).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator

import numpy as np

from ..._data.blocks import Block, Rows
from ..._decompose.qr import Triangle, merge_triangles, triangle_of
from ..._decompose.spectrum import Spectrum
from ..._decompose.svd import decompose_triangle
from ..._inference.tuning.sandwich import ScoreVariance, variance_by_jackknife
from ..._numeric import Array
from ..._sample.fold_rows import all_but_each
from ..base import Fit

# Each cluster costs a decomposition. These limits keep their total to a few seconds.
_MOST_CLUSTERS = 500
_MOST_WORK = 3e8  # the clusters times the predictors cubed
_FEWEST_ROWS = 3  # that any fit needs

Triangles = dict[Hashable, Triangle]  # by the cluster's label


def without_each_cluster(fit: Fit, rows: Rows, whole: Spectrum) -> Iterator[Spectrum] | None:
    """Return the spectra in turn, or None if the clusters are too many, too large, or overlap."""
    most = min(_MOST_CLUSTERS, _MOST_WORK / len(whole.directions) ** 3)
    if fit.robust is None or (fit.robust.n_groups or 0) > most:
        return None
    if not 2 <= len(triangles := rows.reduce(_by_cluster, _merged)) <= most:
        return None
    if whole.nobs - max(x.nobs for x in triangles.values()) < _FEWEST_ROWS:
        return None
    others, scaling = all_but_each(list(triangles.values()), merge_triangles), whole.basis.scaling
    return (fit.sample.rotate(decompose_triangle(triangle, scaling)[0]) for triangle in others)


def variance_by_clusters(
    fit: Fit, spectrum: Spectrum, score: Callable[[Spectrum], tuple[float, Array]], tested: Array
) -> ScoreVariance | None:
    """Return the jackknife's spread, or None if the rows' influences must serve.

    `score` gives the criterion and its gradient (t,) on any spectrum, at the estimate. Each row of
    `tested` (t, t) is one parameter's score.
    """
    rows = fit.uncertainty.dependence.clustered
    if rows is None or fit.linearized is not fit or not fit.criterion.formula:
        return None
    if (spectra := without_each_cluster(fit, rows, spectrum)) is None:
        return None
    whole, gradients = score(spectrum)[0], []
    for reduced in spectra:
        if not reduced.rank or reduced.df_least_squares < 1 or reduced.is_exact:
            return None
        value, gradient = score(reduced)
        if not fit.criterion.logarithmic:  # the slope of n log(criterion), in the whole's units
            gradient = gradient * (whole / value) * (reduced.nobs / spectrum.nobs)
        gradients.append(gradient)
    return variance_by_jackknife(np.array(gradients), tested)


def _by_cluster(block: Block) -> Triangles:
    """Two-way clusters overlap, and give none."""
    assert block.groups is not None
    if np.iscomplexobj(block.groups) or not len(block.groups):
        return {}
    order = np.argsort(block.groups, kind="stable")
    labels, starts = np.unique(block.groups[order], return_index=True)
    members = zip(labels.tolist(), np.split(order, starts[1:]), strict=True)
    return {label: triangle_of(block.take(at)) for label, at in members}


def _merged(first: Triangles, second: Triangles) -> Triangles:
    shared = {x: merge_triangles(first[x], second[x]) for x in first if x in second}
    return first | second | shared
