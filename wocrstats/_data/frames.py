"""Tables of any kind as pandas frames or float64 matrices, copied no more than they must be."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from .._numeric import spans
from ..exceptions import DataError, FormulaError, NotAvailableError
from .columns import read_numbers
from .messages import listing, show
from .sparse import is_sparse, to_dense

MAX_COLUMNS = 100_000
MAX_CELLS = 1_000_000_000
COPY_BELOW_CELLS = 4_000_000  # a larger matrix stays a view of the caller's data
_CHUNK_CELLS = 1_000_000
# The machine epsilon of the narrow floats, as NumPy, pandas, Arrow and polars spell them.
_EPSILON = dict.fromkeys(["float32", "float[pyarrow]"], float(np.finfo(np.float32).eps))
_EPSILON |= dict.fromkeys(["float16", "halffloat[pyarrow]"], float(np.finfo(np.float16).eps))


def is_dask(data: Any) -> bool:
    """Tell a Dask collection by its type's module, so that Dask need not be imported."""
    return type(data).__module__.startswith(("dask.", "dask_expr."))


def refuse_dask(data: Any, what: str) -> None:
    if is_dask(data):
        raise NotAvailableError(
            f"{what} is a Dask {type(data).__name__}, whose rows would have to be collected here. "
            "Only WOCR, WOCRRegressor and compare work by partition, with the predictors in Dask. "
            "If the rows fit in memory, call .compute() on them first."
        )


def is_table(data: Any) -> bool:
    """Tell whether the data have named columns."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if isinstance(data, list):
        return bool(data) and isinstance(data[0], Mapping)
    return (isinstance(data, Mapping) and not is_sparse(data)) or hasattr(type(data), "columns")


def as_frame(data: Any, what: str) -> pd.DataFrame:
    """Return a frame of our own, which shares its values with the caller's."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    refuse_dask(data, what)
    if hasattr(type(data), "collect") or hasattr(type(data), "compute"):
        raise DataError(f"{what} is a lazy {type(data).__name__}. Collect or compute it first.")
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(type(data), "to_pandas") and is_table(data):
        return data.to_pandas()
    if not is_table(data):
        raise DataError(
            f"{what} must be a DataFrame or a dict of columns, not the {type(data).__name__} "
            f"{show(data)}."
        )
    for name, column in data.items() if isinstance(data, Mapping) else ():
        refuse_dask(column, f"The column {show(name)}")
    try:
        if isinstance(data, Mapping):
            data = dict(data)
            if data and all(np.ndim(value) == 0 for value in data.values()):
                data = {name: [value] for name, value in data.items()}
        return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{what} must have one-dimensional columns of the same length ({error})."
        ) from error


def snapshot(frame: pd.DataFrame, borrowed: Sequence[Hashable]) -> pd.DataFrame:
    """Return a frame that the caller's edits cannot reach, except in the `borrowed` columns."""
    if not pd.__version__.startswith("2.") or pd.options.mode.copy_on_write is True:
        return frame  # pandas copies before it writes
    if not borrowed:
        return frame.copy()
    frame = frame.copy(deep=False)
    for i in np.flatnonzero(~frame.columns.isin(borrowed)).tolist():
        frame.isetitem(i, frame.iloc[:, i].copy())
    return frame


def _from_polars(column: Any) -> Any:
    """Convert a polars column without pyarrow, which its own to_pandas needs."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list())
    values = column.to_numpy()
    return values if values.ndim == 1 else column.to_list()


def as_array(data: Any, what: str) -> np.ndarray:
    """Return an array of at most two dimensions, with NaN for masked values."""
    if type(data) is np.ndarray:
        array = data
    elif is_sparse(data):
        array = to_dense(data, "this use")
    elif isinstance(data, pd.Series | pd.DataFrame | ExtensionArray) and _has_integer_gaps(data):
        array = data.to_numpy(dtype=object)  # as floats, long identifiers would merge
    elif isinstance(data, np.ma.MaskedArray):
        filler: Any = float if data.dtype.kind in "biuf" else object
        array = np.asarray(np.ma.filled(data.astype(filler), np.nan))
    else:
        refuse_dask(data, what)
        try:
            array = np.asarray(data)
        except ValueError as error:
            raise DataError(f"The rows of {what} differ in length. Make them equal.") from error
        if array.dtype.kind in "US":  # NumPy turns numbers beside text into text
            array = np.asarray(data, dtype=object)
    if array.ndim > 2:
        raise DataError(
            f"{what} has the shape {array.shape}, but can have two dimensions at most. Reshape it "
            "to one row for each observation."
        )
    return array


def _has_integer_gaps(data: Any) -> bool:
    dtypes = data.dtypes if data.ndim == 2 else [data.dtype]
    return any(dtype.kind in "iu" for dtype in dtypes) and bool(np.asarray(data.isna()).any())


def check_unique(columns: pd.Index) -> None:
    if not columns.is_unique:
        repeated = columns[columns.duplicated()].unique().tolist()
        raise DataError(
            f"The data have duplicate column names: {listing(repeated)}. Rename or drop the copies."
        )


def check_size(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise FormulaError(
            f"The formula expands to {columns:,} columns or more, and the limit is "
            f"{MAX_COLUMNS:,}. Use fewer interactions or levels, or build the matrix yourself "
            "and pass it as exog."
        )


def positions_of(frame: pd.DataFrame, labels: Iterable[Hashable]) -> list[int]:
    position = {label: i for i, label in enumerate(frame.columns.tolist())}
    return [position[label] for label in labels]


def narrow_columns(table: Any, labels: list[Hashable]) -> dict[Hashable, float]:
    """Return the machine epsilon of each column that is stored in less than double precision."""
    if hasattr(table, "columns") and hasattr(table, "dtypes"):
        labels, dtypes = table.columns, list(table.dtypes)
    elif isinstance(table, Mapping) and not is_sparse(table):
        labels, dtypes = list(table), [getattr(column, "dtype", None) for column in table.values()]
    else:
        eps = _EPSILON.get(str(getattr(table, "dtype", None)).lower())
        return dict.fromkeys(labels, eps) if eps else {}
    narrow = {dtype: eps for dtype in set(dtypes) if (eps := _EPSILON.get(str(dtype).lower()))}
    pairs = zip(labels, dtypes, strict=True) if narrow else ()
    return {label: narrow[dtype] for label, dtype in pairs if dtype in narrow}


def numeric_block(frame: pd.DataFrame, positions: Sequence[int]) -> tuple[np.ndarray, bool]:
    """Return columns of numbers as (n, p) float64, and whether that is a view of the frame."""
    if not len(positions) or not len(frame):
        return np.empty((len(frame), len(positions))), False
    wanted = np.asarray(positions)
    adjacent = bool((np.diff(wanted) == 1).all())
    first, last = (np.asarray(frame.iloc[:, i]) for i in (positions[0], positions[-1]))
    viewable = adjacent and first.base is not None and first.base is last.base
    # Selecting from a frame costs a step for each of its blocks, and there may be one a column.
    # If it is wide and must be copied anyway, it is cheaper to convert it all and select in NumPy.
    wide = len(wanted) > max(len(frame) // 10, 0.99 * frame.shape[1])
    if wide and not viewable and set(frame.dtypes.tolist()) == {np.dtype(np.float64)}:
        part = frame
    else:
        part = frame.iloc[:, slice(positions[0], positions[-1] + 1) if adjacent else wanted]
        wanted, adjacent = np.arange(len(wanted)), True
    dtypes = set(part.dtypes.tolist())
    if any(dtype.kind not in "biuf" for dtype in dtypes):  # in new rows, or in a Dask partition
        block = np.array([read_numbers(column, label) for label, column in part.items()]).T
    elif all(isinstance(dtype, np.dtype) for dtype in dtypes):
        block = part.to_numpy(dtype=np.float64)
    else:
        block = part.to_numpy(dtype=np.float64, na_value=np.nan)
    if not adjacent:
        return block.T[wanted].T, False
    block = block[:, wanted[0] : wanted[-1] + 1]
    return block, np.may_share_memory(block, first)


def own_if_small(X: np.ndarray, shared: bool) -> tuple[np.ndarray, bool]:
    if shared and X.size < COPY_BELOW_CELLS:
        return X.copy(order="K"), False
    return X, shared


def locate_nonfinite(X: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows with NaN (n,), the rows with inf (n,) and each column's count of NaN (p,)."""
    nan_rows, inf_rows = np.zeros((2, len(X)), dtype=bool)
    counts = np.zeros(X.shape[1], dtype=np.intp)
    suspects = np.flatnonzero(~np.isfinite(sums))
    if suspects.size:
        for rows in spans(len(X), max(_CHUNK_CELLS // suspects.size, 1)):
            chunk = X[rows, suspects]
            nan = np.isnan(chunk)
            nan_rows[rows] = nan.any(axis=1)
            inf_rows[rows] = np.isinf(chunk).any(axis=1)
            counts[suspects] += nan.sum(axis=0)
    return nan_rows, inf_rows, counts


def infinite(name: Hashable, value: float, row: Hashable) -> DataError:
    return DataError(
        f"{show(name)} is {value} in row {show(row)}. Correct or remove that row, or set the value "
        "to NaN; if it comes from a logarithm of 0 or a division by 0, change the term."
    )


def reject_infinite(
    X: np.ndarray, rows: np.ndarray, names: Sequence[Hashable], index: pd.Index | None
) -> None:
    """Raise for the first of the marked rows, which have an infinite value."""
    if rows.any():
        i = int(rows.argmax())
        j = int(np.isinf(X[i]).argmax())
        raise infinite(names[j], X[i, j], i if index is None else index[i])
