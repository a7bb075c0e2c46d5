"""The tuning problem of a model's data under one fit's options."""

from __future__ import annotations

from typing import Any

from .._decompose.basis import Basis
from .._progress import tracker
from .._tuning.criteria import Criterion
from .._tuning.folds import CrossValidation, LeaveOneOut, assign_folds
from .._tuning.problem import Problem
from .._tuning.spectral import spectral_surface
from .._tuning.tune import Request, pose
from .._tuning.variants import Variant
from .options import FitOptions
from .sample import Sample


def request_for(basis: Basis, options: FitOptions) -> Request:
    charged = basis.columns.scaling.has_intercept * options.intercept_df + len(basis.unshrunk.gamma)
    return Request(options.fixed, options.bounds, options.max_components, charged)


def pose_problem(
    sample: Sample, form: Any, variant: Variant, criterion: Criterion, options: FitOptions
) -> Problem:
    basis = sample.basis(form)
    surface: Any = spectral_surface
    if criterion.formula is None:
        block = sample.block(f"criterion={criterion.name!r}")
        if criterion.refits:
            folds = assign_folds(block, options.cv_folds, options.seed)
            surface = CrossValidation(
                basis, block, folds, sample.decomposer(form), tracker("cross-validation")
            )
        else:
            surface = LeaveOneOut(basis, block)
    return pose(
        basis.spectrum, variant, criterion, request_for(basis, options), basis.principal, surface
    )
