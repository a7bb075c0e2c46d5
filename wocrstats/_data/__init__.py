"""Formulas, frames and arrays to a checked numeric matrix, and the same again for new rows."""

from .arrays import from_arrays
from .constraints import linear_constraints, split_terms
from .encoder import Encoder
from .formula import from_formula
from .namespace import caller_namespace
from .plain import index_from_state, index_to_state
from .rows import Design, Rows
from .tables import is_dask

__all__ = [
    "Design",
    "Encoder",
    "Rows",
    "caller_namespace",
    "from_arrays",
    "from_formula",
    "index_from_state",
    "index_to_state",
    "is_dask",
    "linear_constraints",
    "split_terms",
]
