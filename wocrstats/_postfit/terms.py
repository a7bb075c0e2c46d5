"""Which coefficients a table or a plot shows."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._data import Encoder, curve_columns, numbers_in, random_columns, random_terms, smooths_of
from .._fit.base import Fit
from .._numeric import Array
from ..exceptions import OptionError

LARGE_FACTOR = 10  # columns
_MOST_OF_A_TERM = 3  # of its slopes, while other terms have some to show
_FEWEST_CHANNELS = 10


def named_coefficients(encoder: Encoder, terms: Any) -> Array:
    """Return the positions, among the coefficients, of columns, terms or "Intercept"."""
    first, found = int(encoder.has_intercept), []
    for term in terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]:
        is_intercept = first and term in ("Intercept", "const") and term not in encoder.names
        found += [0] if is_intercept else [j + first for j in encoder.positions([term], "terms")]
    if not found:
        raise OptionError("terms selects nothing. Name a predictor, or leave it out.")
    return np.array(list(dict.fromkeys(found)))


def factor_terms(encoder: Encoder) -> dict[Hashable, list[int]]:
    """Return the columns of each term that has a factor in it, but for re()."""
    coded = {x.term for x in encoder.layout.blocks if any(c is not None for _, c in x.parts)}
    coded -= {term.name for term in random_terms(encoder)}
    return {name: at for name, at in encoder.terms().items() if name in coded} if coded else {}


def large_factors(encoder: Encoder) -> dict[Hashable, list[int]]:
    return {name: at for name, at in factor_terms(encoder).items() if len(at) >= LARGE_FACTOR}


def listed_slopes(encoder: Encoder) -> Array:
    """Return the predictors that are not the basis of a curve or of a term re()."""
    return np.setdiff1d(
        np.arange(len(encoder.names)), curve_columns(encoder) + random_columns(encoder)
    )


def line_labels(encoder: Encoder) -> dict[str, str]:
    """Relabel each slope that is only the straight part of a smooth."""
    names = [str(encoder.names[smooth.linear]) for smooth in smooths_of(encoder)]
    return {name: f"{name}: its line alone" for name in names}


def by_priority(fit: Fit, size: Array, is_notable: Array | bool = False) -> Array:
    """Order the listed slopes: the unpenalised, the notable, and then the rest, each by size (p,).

    A large factor's dummies come last, and so do those of any term after its first few.
    """
    encoder, priority = fit.sample.encoder, np.zeros(len(size), dtype=int) + is_notable
    priority[fit.spectrum.basis.unpenalized.positions] = 2
    for columns in factor_terms(encoder).values():
        priority[columns] = np.minimum(priority[columns], 1 + (len(columns) <= _MOST_OF_A_TERM))
    place = np.argsort(np.lexsort((-size, -priority)))
    for columns in encoder.terms().values():
        if len(columns) > _MOST_OF_A_TERM:
            place[np.array(columns)[np.argsort(place[columns])[_MOST_OF_A_TERM:]]] += len(size)
    for columns in large_factors(encoder).values():
        place[columns] += 2 * len(size)
    listed = listed_slopes(encoder)
    return listed[np.argsort(place[listed])]


def channels(fit: Fit) -> tuple[Array, Array | None, bool]:
    """Return the shrunk columns, any wavelengths in their names, and whether they are a spectrum.

    x1, x2, ... may be any predictors. Those of a spectrum follow their neighbours closely.
    """
    names, spectrum = fit.sample.encoder.names, fit.data_spectrum
    shrunk = np.setdiff1d(np.arange(len(names)), fit.sample.recipe.scaling.unpenalized)
    axis = numbers_in([names[j] for j in shrunk]) if len(shrunk) >= _FEWEST_CHANNELS else None
    moments = spectrum.basis.moments
    share = (moments.center if moments.means is None else moments.means)[shrunk]
    squares = moments.magnitude[shrunk] ** 2 / moments.sum_weights
    if np.isclose(squares, share, 1e-9).mean() > 0.5:  # as for columns of 0 and 1
        axis = None
    if (own := spectrum.basis.scaling.axis) is not None:
        axis = own[shrunk]
    if axis is None:
        return shrunk, None, False
    rows = (spectrum.loadings * spectrum.d)[shrunk]
    lengths = np.linalg.norm(rows, axis=1)
    close = np.sum(rows[1:] * rows[:-1], axis=1) > 0.9 * lengths[1:] * lengths[:-1]
    follows = bool(2 * close.sum() > len(close))
    return shrunk, axis if follows or own is not None or axis.min() > 1 else None, follows


def is_spectrum(fit: Fit) -> bool:
    return fit.sample.is_linear and channels(fit)[2]


def nuisance_dummies(encoder: Encoder, unpenalized: Array) -> list[int]:
    """Return the columns of the large factors that are not shrunk: fixed effects."""
    return [
        j for at in large_factors(encoder).values() if np.isin(at, unpenalized).all() for j in at
    ]
