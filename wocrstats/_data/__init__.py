"""Formulas, frames and arrays to a checked numeric matrix, and the same again for new rows."""

from .arrays import from_arrays
from .constraints import linear_constraints, split_terms
from .design import Design, from_formula
from .encoder import Encoder, column_precision
from .formula import caller_namespace
from .frames import MAX_CELLS, as_array, as_frame, is_dask, is_table, refuse_dask, snapshot
from .messages import counted, listing
from .misread import warn_if_rounded
from .random_terms import RandomTerm, random_columns, random_terms
from .response import with_response
from .rows import RowSelection
from .serialization import index_from_state, index_to_state
from .smooths import (
    Smooth,
    beyond_the_data,
    curve_columns,
    numbers_in,
    smooths_of,
    warn_of_far_values,
)
from .sparse import NamedSparse, fits_dense, is_sparse, row_spans, to_dense
from .variables import Variable, variables_of
