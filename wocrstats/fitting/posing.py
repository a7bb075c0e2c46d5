"""The tuning problem of a model's data under one fit's options."""

from __future__ import annotations

from typing import Any

from ..core.basis import Basis
from ..core.criteria import Criterion
from ..core.problem import Problem
from ..core.spectral import spectral_surface
from ..core.tuning import Request, pose
from ..core.validation import CrossValidation, LeaveOneOut, assign_folds
from ..core.variants import Variant
from ..report.progress import tracker
from .options import FitOptions
from .source import Source


def request_for(basis: Basis, options: FitOptions) -> Request:
    charged = basis.columns.layout.has_intercept * options.intercept_df + len(basis.unshrunk.gamma)
    return Request(options.fixed, options.bounds, options.max_components, charged)


def pose_problem(
    source: Source, form: Any, variant: Variant, criterion: Criterion, options: FitOptions
) -> Problem:
    basis = source.basis(form)
    surface: Any = spectral_surface
    if criterion.formula is None:
        block = source.block(f"criterion={criterion.name!r}")
        if criterion.refits:
            folds = assign_folds(block, options.cv_folds, options.seed)
            surface = CrossValidation(
                basis, block, folds, source.decomposer(form), tracker("cross-validation")
            )
        else:
            surface = LeaveOneOut(basis, block)
    return pose(
        basis.spectrum, variant, criterion, request_for(basis, options), basis.principal, surface
    )
