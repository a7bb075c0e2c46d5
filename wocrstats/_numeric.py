"""The type of an array, and the limits of double precision."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
EPS = float(np.finfo(float).eps)
TINY = 1e-300
