"""The precision in which each predictor was stored, which bounds what its digits can show."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .encoder import Encoder

_SINGLE, _HALF = float(np.finfo(np.float32).eps), float(np.finfo(np.float16).eps)
# As NumPy, pandas, Arrow and polars spell them.
_EPSILON = dict.fromkeys(["float32", "float[pyarrow]"], _SINGLE)
_EPSILON |= dict.fromkeys(["float16", "halffloat[pyarrow]"], _HALF)


def _epsilon(dtype: Any) -> float:
    return _EPSILON.get(str(dtype).lower(), 0.0)


def _by_label(table: Any, labels: list[Hashable]) -> dict[Hashable, float]:
    """Return the machine epsilon of each column that is stored in less than double precision."""
    if hasattr(table, "columns") and hasattr(table, "dtypes"):
        dtypes = list(table.dtypes)
        narrow = {dtype: eps for dtype in set(dtypes) if (eps := _epsilon(dtype))}
        pairs = zip(table.columns, dtypes, strict=True) if narrow else ()
        return {label: narrow[dtype] for label, dtype in pairs if dtype in narrow}
    if isinstance(table, Mapping):
        found = {label: _epsilon(getattr(table[label], "dtype", None)) for label in table}
        return {label: eps for label, eps in found.items() if eps}
    eps = _epsilon(getattr(table, "dtype", None))
    return dict.fromkeys(labels, eps) if eps else {}


def column_precision(encoder: Encoder, table: Any) -> np.ndarray | None:
    """Return the relative round-off (p,) of the matrix's columns beyond double precision's, if any.

    Several functions of one column, such as its powers, are computed from the same stored values.
    Rounding those cannot hide a dependency among them, so they count as exact.
    """
    layout = encoder.layout
    if not (narrow := _by_label(table, encoder.inputs.labels)):
        return None
    uses = Counter(layout.direct)
    for factor in layout.factors:
        if factor.levels is None and not (
            factor.columns == [factor.source] and uses[factor.source]
        ):
            uses.update(dict.fromkeys(factor.columns, factor.width))
    narrow = {label: eps for label, eps in narrow.items() if uses[label] == 1}
    precision = np.zeros(len(layout.names))
    precision[layout.direct_positions()] = [narrow.get(label, 0.0) for label in layout.direct]
    for block in layout.blocks:
        labels = [
            label
            for i, coding in block.parts
            if coding is None
            for label in layout.factors[i].columns
        ]
        precision[block.start : block.start + block.width] = max(
            [0.0, *(narrow.get(label, 0.0) for label in labels)]
        )
    return precision if precision.any() else None
