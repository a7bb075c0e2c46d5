"""The caller's functions and constants in a formula, and how a saved file refers to them."""

import importlib
import pickle
import sys
from collections.abc import Sized
from contextlib import suppress
from functools import reduce
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from ...exceptions import NotAvailableError
from ..serialization import from_plain, to_plain

MAX_CONSTANT_ITEMS = 10_000


class Binding:
    """One outside name of a formula: its live value, and the plain record that finds it again."""

    def __init__(self, record: dict[str, Any], live: Any = None) -> None:
        self.record = record
        self._live = live

    @classmethod
    def capture(cls, value: Any) -> "Binding":
        if isinstance(value, ModuleType):
            return cls({"kind": "module", "module": value.__name__}, value)
        if callable(value):
            return cls(_import_path(value) or {"kind": "unsaved"}, value)
        if isinstance(value, np.ndarray):
            size = value.size
        else:
            size = len(value) if isinstance(value, Sized) else 1
        with suppress(TypeError):
            if size <= MAX_CONSTANT_ITEMS:
                # No live value: rebinding or editing the variable must not change predictions.
                return cls({"kind": "constant", "value": to_plain(value, strict=True)})
        return cls({"kind": "unsaved"}, value)

    def to_state(self) -> dict[str, Any]:
        """Return the record. On its way to a worker it also holds what cannot be imported there."""
        record = dict(self.record)
        if record["kind"] == "unsaved" or record.get("module") == "__main__":
            cloudpickle = _active_cloudpickle()
            if cloudpickle is None:
                record.pop("pickled", None)
            elif self._live is not None:
                with suppress(Exception):  # then only what needs the value fails, and says why
                    record["pickled"] = cloudpickle.dumps(self._live)
        return record

    def resolve(self, name: str, term: str) -> Any:
        """Return the value. Imports wait until here, so that loading a file never fails on one."""
        record = self.record
        if self._live is not None:
            return self._live
        if "pickled" in record:
            self._live = pickle.loads(record["pickled"])
            return self._live
        if record["kind"] == "constant":
            return from_plain(record["value"])
        if record["kind"] == "unsaved":
            raise NotAvailableError(
                f"The term {term!r} needs {name!r}, which could not be saved with the model, as it "
                "is neither importable nor a small constant. Define it at the top level of a "
                "module, or compute the term as a column of the data; then fit and save again."
            )

        try:
            return _load(record["module"], record.get("name", ""))
        except (ImportError, AttributeError) as error:
            path = ".".join(filter(None, [record["module"], record.get("name")]))
            raise NotAvailableError(
                f"The term {term!r} needs {name!r}, which was saved as {path} and cannot be found "
                f"here ({error}). Install or define it under that name, then predict again."
            ) from error


def _active_cloudpickle() -> ModuleType | None:
    """Return cloudpickle if it is what is pickling now, as it is for joblib's workers.

    An object is not told which pickler asks for its state, so the call stack has to say.
    """
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        package, _, module = frame.f_globals.get("__name__", "").rpartition(".")
        if module.startswith("cloudpickle") and frame.f_code.co_name == "dump":
            return sys.modules.get(package)
        frame = frame.f_back
    return None


def _load(module: str, name: str) -> Any:
    return reduce(getattr, name.split(".") if name else [], importlib.import_module(module))


def _import_path(function: Any) -> dict[str, Any] | None:
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", None)
    if not isinstance(name, str):
        return None
    # The shortest path is the public one, which outlives a library's private layout.
    parts = (getattr(function, "__module__", None) or "").split(".")
    homes = [".".join(parts[: i + 1]) for i in range(len(parts))]
    for module in [*homes, "numpy", "scipy.special"]:  # older ufuncs do not know their module
        with suppress(AttributeError):
            if module in sys.modules and _load(module, name) is function:
                return {"kind": "import", "module": module, "name": name}
    return None
