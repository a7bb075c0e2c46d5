"""Designs whose rows stay in Dask. Importing this package imports Dask."""

from ..partition_design import PartitionedDesign, Reduction
from ..partition_learn import from_dask_arrays, from_dask_formula
from ..partition_newrows import map_new_rows
from ..partition_reader import Chunk

__all__ = [
    "Chunk",
    "PartitionedDesign",
    "Reduction",
    "from_dask_arrays",
    "from_dask_formula",
    "map_new_rows",
]
