"""How each categorical factor of each term is coded, by patsy's rule and with its contrasts."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from ...exceptions import FormulaError
from ..frames import check_size
from ..messages import listing, show
from .parser import Factor, Term
from .relationships import Relationship
from .scope import Key

_MAX_CONTRAST_LEVELS = 5_000
_MAX_CROSSED = 8  # the work of choosing codings grows eightfold with each one

# None takes numbers as they are. An integer gives a dummy to every level but that one (-1: to
# all). A matrix has a row of values for each level.
Coding = int | np.ndarray | None


def choose_codings(
    terms: Sequence[Term], direct: Collection[Key], factors: Mapping[Key, Factor], intercept: bool
) -> dict[Term, list[dict[Key, bool]]]:
    """Say for each block of each term which categorical factors it has, and if with every level.

    A term leaves out what simpler terms with the same numeric factors already span.
    """
    coded = [term for term in terms if len(term) > 1 or term[0] not in direct]
    chosen: dict[Term, list[dict[Key, bool]]] = {term: [{}] for term in coded}
    chosen |= {(key,): [{key: True}] for key, factor in factors.items() if factor.is_random}
    categorical = {key for key, x in factors.items() if x.levels and not x.is_random}
    if not categorical:
        return chosen
    import patsy
    from patsy.redundancy import pick_contrasts_for_term

    present = {*map(frozenset, terms), *([frozenset()] if intercept else [])}
    spanned: dict[frozenset, set] = {}
    for term in sorted((term for term in coded if categorical.intersection(term)), key=len):
        numeric = frozenset(term) - categorical
        sizes = [len(factors[key].levels or ()) - 1 for key in term if key in categorical]
        if len(sizes) > _MAX_CROSSED:
            raise FormulaError(
                f"A term crosses {len(sizes)} categorical variables, and the limit is "
                f"{_MAX_CROSSED}. Cross fewer, or combine them into one column."
            )
        check_size(prod(sizes))
        so_far = spanned.setdefault(numeric, set())
        if not so_far and numeric in present:
            pick_contrasts_for_term(patsy.INTERCEPT, numeric, so_far)
        chosen[term] = pick_contrasts_for_term(patsy.Term(term), numeric, so_far)
    return chosen


def code_factor(factor: Factor, contrast: Any, full: bool) -> tuple[Coding, list[Hashable]]:
    """Return a factor's coding and the names of its columns."""
    name, levels = factor.name, factor.levels
    if not levels:
        return None, [name] if factor.width == 1 else [f"{name}[{i}]" for i in range(factor.width)]
    if isinstance(contrast, Relationship):
        return contrast.root, [f"{name}[axis {j}]" for j in range(contrast.root.shape[1])]
    if contrast is None or len(levels) == 1:
        texts = [level if isinstance(level, str) else repr(level) for level in levels]
        if full:
            return -1, [f"{name}[{text}]" for text in texts]
        return 0, [f"{name}[T.{text}]" for text in texts[1:]]
    try:
        if len(levels) > _MAX_CONTRAST_LEVELS:  # a contrast is a dense square matrix
            raise ValueError(f"above {_MAX_CONTRAST_LEVELS:,} levels, only plain C(x) is possible")
        contrast = contrast() if callable(contrast) else contrast
        if hasattr(contrast, "code_with_intercept"):
            method = contrast.code_with_intercept if full else contrast.code_without_intercept
            contrast = method(list(levels))
        matrix = np.array(getattr(contrast, "matrix", contrast), dtype=np.float64)
        if matrix.ndim != 2 or len(matrix) != len(levels):
            raise ValueError(f"its shape is {matrix.shape}, not one row for each level")
    except Exception as error:
        raise FormulaError(
            f"The contrast in {show(name)} does not suit the levels in use, {listing(levels, 8)}: "
            f"{error}."
        ) from error
    custom = [f"[custom{i}]" for i in range(matrix.shape[1])]
    return matrix, [f"{name}{suffix}" for suffix in getattr(contrast, "column_suffixes", custom)]
