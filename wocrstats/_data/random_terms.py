"""The terms `re(g)` of a model: which columns they have, and what those are for each level."""

from typing import Any, NamedTuple

import numpy as np

from .encoder import Encoder


class RandomTerm(NamedTuple):
    """A factor whose effects are `root` times slopes of one variance."""

    name: str  # "re(g)"
    columns: list[int]
    levels: list[Any]
    root: np.ndarray | None  # (levels, columns); None for the identity, when there is no K

    def by_level(self, values: np.ndarray) -> np.ndarray:
        """Map values (columns, ...) to the levels."""
        return values if self.root is None else self.root @ values

    @property
    def diagonal(self) -> np.ndarray:
        """K's, (levels,)."""
        return np.ones(len(self.levels)) if self.root is None else np.sum(self.root**2, axis=1)


def random_terms(encoder: Encoder) -> list[RandomTerm]:
    found = []
    for block in encoder.layout.blocks:
        i, coding = block.parts[0]
        if (factor := encoder.layout.factors[i]).is_random:
            columns = list(range(block.start, block.start + block.width))
            root = coding if isinstance(coding, np.ndarray) else None
            found.append(RandomTerm(block.term, columns, factor.levels or [], root))
    return found


def random_columns(encoder: Encoder) -> list[int]:
    return [j for term in random_terms(encoder) for j in term.columns]
