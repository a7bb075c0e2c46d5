"""Saving and loading, for every results class."""

from __future__ import annotations

import contextlib
import copy
import os
import pickle
import secrets
import shutil
from typing import IO, Any, TypeVar

from .._fit.paths import Path
from ..exceptions import SavedResultsError, WOCRError

Saved = TypeVar("Saved", bound="Saving")
Target = str | os.PathLike[str] | IO[bytes]


class CopiesAttributes:
    """Copies attribute by attribute. Going through the saved state would lose lambdas."""

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin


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


class Saving(CopiesAttributes):
    def remove_data(self) -> None:
        """Drop the training rows. `predict`, `summary` and the inference go on working.

        What is given row by row, such as ``resid``, no longer does. The model that was fitted
        keeps its rows; ``results.model`` becomes a copy without them.
        """
        raise NotImplementedError

    def save(self, fname: Target, remove_data: bool = False) -> None:
        """Write the results to a file, which is replaced whole or not at all.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool, default False
            Leave the training rows out of the file. These results keep them.
        """
        saved = self
        if remove_data:
            saved = copy.copy(self)
            saved.remove_data()
        contents = pickle.dumps(saved, protocol=4)
        if isinstance(fname, str | os.PathLike):
            _write_atomically(Path(fname).resolve(), contents)
        else:
            fname.write(contents)

    @classmethod
    def load(cls: type[Saved], fname: Target) -> Saved:
        """Read results that `save` or pickle wrote. Loading runs code: only load files you trust.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        results
        """
        contents = (
            Path(fname).read_bytes() if isinstance(fname, str | os.PathLike) else fname.read()
        )
        try:
            results = pickle.loads(contents)
        except WOCRError:
            raise
        except Exception as error:  # a damaged pickle can raise almost anything
            raise SavedResultsError(
                f"{fname} is truncated, damaged or not a file of results ({error!r}). "
                "Restore it from a copy, or fit and save again."
            ) from error
        if not isinstance(results, Saving):
            raise SavedResultsError(
                f"{fname} holds a {type(results).__name__}, not wocrstats results."
            )
        if not vars(getattr(results, "model", None) or Saving()):
            raise SavedResultsError(f"{fname} is damaged. Restore it, or fit and save again.")
        return results  # type: ignore[return-value]
