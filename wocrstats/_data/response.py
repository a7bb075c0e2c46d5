"""The response as a checked vector of numbers."""

import numpy as np

from ..exceptions import DataError
from .columns import Labels, Values, as_zero_one
from .messages import listing, show
from .rows import RowSelection
from .screening import reject_typed_numbers
from .syntax import PROPORTIONS
from .tables import infinite

_ROUND_OFF = 2 * np.finfo(np.float64).eps


def learn_response(
    values: Values, name: str, binary: bool, rows: RowSelection, keep: np.ndarray
) -> tuple[np.ndarray, list | None]:
    """Return a private copy of the response in the kept rows, and its two levels if it has any."""
    values = values if binary else as_zero_one(values)
    if isinstance(values, Labels):
        return _from_labels(values.take(keep).used(), name, binary)
    if values.ndim == 2:
        if values.shape[1] != 1:
            raise several_responses(name, values.shape[1])
        values = values[:, 0]
    y = values[keep]
    low, high = float(y[y.argmin()]), float(y[y.argmax()])  # quicker than min and max
    if low == -np.inf or high == np.inf:
        i = int((np.isinf(values) & keep).argmax())
        raise infinite(name, values[i], rows.label(i))
    if high - low <= _ROUND_OFF * abs(high):
        raise _constant(name, high)
    return y, None


def several_responses(name: str, width: int) -> DataError:
    return DataError(
        f"The response {show(name)} has {width} columns, but must have one. "
        + (f"{PROPORTIONS} Otherwise fit" if width == 2 else "Fit")
        + " one model for each response, and check that the response comes before the predictors."
    )


def _from_labels(labels: Labels, name: str, binary: bool) -> tuple[np.ndarray, list]:
    if not (binary and len(labels.levels) <= 2):
        reject_typed_numbers(labels, name)
        need = "have two levels or be numeric" if binary else "be numeric"
        raise DataError(
            f"The response {show(name)} must {need}, but has the {labels.kind} values "
            f"{listing(labels.levels)}. Code it as numbers."
        )
    if labels.codes.min() == labels.codes.max():
        raise _constant(name, labels.levels[labels.codes[0]])
    return labels.codes.astype(np.float64), labels.levels


def _constant(name: str, value: object) -> DataError:
    return DataError(
        f"The response {show(name)} is constant: it is {show(value)} in every row used, so there "
        "is nothing to fit. Check the column and the choice of rows."
    )
