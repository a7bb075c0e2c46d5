"""Formulas, frames and arrays to a checked numeric matrix, and the same again for new rows."""

from .arrays import from_arrays
from .constraints import linear_constraints, split_terms
from .encoder import Encoder
from .formula import from_formula
from .messages import counted, listing
from .namespace import caller_namespace
from .plain import index_from_state, index_to_state
from .precision import column_precision
from .rows import Design, RowSelection
from .tables import as_array, as_frame, is_dask, is_table

__all__ = [
    "Design",
    "Encoder",
    "RowSelection",
    "as_array",
    "as_frame",
    "caller_namespace",
    "column_precision",
    "counted",
    "from_arrays",
    "from_formula",
    "index_from_state",
    "index_to_state",
    "is_dask",
    "is_table",
    "linear_constraints",
    "listing",
    "split_terms",
]
