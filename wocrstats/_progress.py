"""Progress bars for long work: shown at a terminal or in a notebook, and nowhere else."""

from __future__ import annotations

import shutil
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

_DELAY = 0.2  # seconds; quicker work shows no bar
_FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}]"
_OPEN = threading.local()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _with_bar(steps: Sequence[Any], label: str) -> Iterator[Any]:
    from tqdm import tqdm

    # Some terminals report a size of zero, at which tqdm would draw nothing.
    width = min(shutil.get_terminal_size().columns or 80, 80)
    style = {"leave": False, "delay": _DELAY, "miniters": 0, "ncols": width - 1, "nrows": 20}
    file = sys.stdout if _in_notebook() else sys.stderr  # a notebook shows stderr as a red band
    with tqdm(total=len(steps), desc=label, file=file, bar_format=_FORMAT, **style) as bar:
        _OPEN.bar = bar
        try:
            for step in steps:
                yield step
                bar.update()
        finally:
            _OPEN.bar = None


def heartbeat() -> None:
    """Let the open bar appear, and its clock run, in the middle of a long step."""
    if (bar := getattr(_OPEN, "bar", None)) is not None:
        bar.update(0)


def _inner(steps: Sequence[Any]) -> Iterator[Any]:
    for step in steps:
        heartbeat()
        yield step


def tracker(label: str) -> Callable[[Sequence[Any]], Iterable[Any]]:
    """Return a wrapper for the steps of a loop. Only the outermost loop gets a bar."""

    def track(steps: Sequence[Any]) -> Iterable[Any]:
        if getattr(_OPEN, "bar", None) is not None:
            return _inner(steps)
        return _with_bar(steps, label) if len(steps) > 1 and _is_watched() else steps

    return track
