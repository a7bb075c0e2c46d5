"""Files of results: written whole or not at all, and read with a clear error if damaged."""

from __future__ import annotations

import contextlib
import io
import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import IO, Any

from ..exceptions import SavedResultsError, WOCRError

Target = str | os.PathLike[str] | IO[bytes]


def write_file(results: Any, target: Target) -> None:
    contents = pickle.dumps(results, protocol=4)
    if isinstance(target, str | os.PathLike):
        _write_atomically(Path(target).resolve(), contents)
    else:
        target.write(contents)


def _write_atomically(path: Path, contents: bytes) -> None:
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(
            error.errno, f"Cannot save the results ({error.strerror or error})", str(path)
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read_file(target: Target) -> Any:
    contents = Path(target).read_bytes() if isinstance(target, str | os.PathLike) else target.read()
    try:
        # In the unpickler that is written in C, one damaged byte can ask for a memo of 64 GB.
        return pickle._Unpickler(io.BytesIO(contents)).load()
    except WOCRError:
        raise
    except Exception as error:  # a damaged pickle can raise almost anything
        raise SavedResultsError(
            f"{target} is truncated, damaged or not a file of results ({error!r}). "
            "Restore it from a copy, or fit and save again."
        ) from error
