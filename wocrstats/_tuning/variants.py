"""The variants: each is an ordering, a weight curve and a default criterion."""

from __future__ import annotations

from dataclasses import dataclass

from .._checks import look_up
from ..exceptions import OptionError
from .curves import (
    Count,
    Expit,
    Parameter,
    Ridge,
    Threshold,
    WeightCurve,
    steepness_for_d,
    steepness_for_gamma,
    steepness_for_order,
)
from .orderings import (
    BY_CONTINUUM,
    BY_D,
    BY_D_SQUARED,
    BY_GAMMA_SQUARED,
    BY_PLS,
    NAMED_ORDERINGS,
    Ordering,
)


@dataclass(frozen=True)
class Variant:
    """A rule for weighting components. Pass one as ``variant=`` to use weights of your own.

    Parameters
    ----------
    name : str
        Shown in the summary.
    ordering : {"d", "d^2", "gamma^2", "pls"}
        The ``z`` that the curve receives: the singular value, its square, the sum of squares
        that the component explains, or 1, 2, ... for the components of partial least squares.
    curve : Curve
        The weights as a function of ``z`` and the tuning parameters.
    criterion : str, default "gcv"
        What ``criterion="auto"`` means while the rank is at most a fifth of the rows.
    crowded_criterion : str, default "aicc"
        What it means beyond that. Rows of extreme leverage overrule both.
    """

    name: str
    ordering: str | Ordering
    curve: WeightCurve
    criterion: str = "gcv"
    crowded_criterion: str = "aicc"

    def __post_init__(self) -> None:
        if not isinstance(self.curve, WeightCurve):
            raise OptionError(f"curve must be a wocrstats.Curve, not {self.curve!r}.")
        if not isinstance(self.ordering, Ordering):
            look_up(self.ordering, NAMED_ORDERINGS, "ordering")

    def __deepcopy__(self, memo: dict[int, object]) -> Variant:
        return self  # it is immutable, and the built-in ones are compared by identity

    @property
    def _ordering(self) -> Ordering:
        if isinstance(self.ordering, Ordering):
            return self.ordering
        return look_up(self.ordering, NAMED_ORDERINGS, "ordering")

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        """Every tuning parameter: the ordering's, if it has one, then the curve's."""
        setting = self._ordering.setting
        return self.curve.parameters if setting is None else (setting, *self.curve.parameters)


RIDGE = Variant("RR.d.lambda", BY_D_SQUARED, Ridge(), "gcv", "reml")

PAPER_VARIANTS = (
    RIDGE,
    Variant("RR.gamma.lambda", BY_GAMMA_SQUARED, Ridge()),
    Variant("PCR.d.c", BY_D, Threshold(), "bic", "bicc"),
    Variant("PCR.gamma.c", BY_GAMMA_SQUARED, Threshold(), "bic", "bicc"),
    Variant("PCR.d.a.c", BY_D, Expit(steepness_for_d)),
    Variant("PCR.gamma.a.c", BY_GAMMA_SQUARED, Expit(steepness_for_gamma)),
)

VARIANTS = {
    variant.name: variant
    for variant in (
        *PAPER_VARIANTS,
        Variant("PLS.k", BY_PLS, Count()),
        Variant("PLS.a.c", BY_PLS, Expit(steepness_for_order, sign=-1.0)),
        Variant("CR.alpha.k", BY_CONTINUUM, Count()),
    )
}


def get_variant(variant: str | Variant) -> Variant:
    return variant if isinstance(variant, Variant) else look_up(variant, VARIANTS, "variant")
