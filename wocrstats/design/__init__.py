"""Formulas, frames and arrays to a checked numeric matrix, and the same again for new rows."""

from .arrays import from_arrays
from .constraints import linear_constraints
from .encoder import Encoder
from .formula import from_formula
from .namespace import caller_namespace
from .plain import index_from_state, index_to_state
from .rows import Design

__all__ = [
    "Design",
    "Encoder",
    "caller_namespace",
    "from_arrays",
    "from_formula",
    "index_from_state",
    "index_to_state",
    "linear_constraints",
]
