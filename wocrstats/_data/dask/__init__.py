"""Designs whose rows stay in Dask. Importing this package imports Dask."""

from .lazy_predict import map_new_rows, side_by_side
from .passes import PartitionedDesign, Reduction
from .reading import from_dask_arrays, from_dask_formula
