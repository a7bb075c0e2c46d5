"""Progress bars for long work: shown at a terminal or in a notebook, and nowhere else."""

from __future__ import annotations

import shutil
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_DELAY = 0.2  # seconds; quicker work shows no bar
_SILENCE = 1.0  # seconds before a clock is shown
_FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}]"
_OPEN = threading.local()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _bar(label: str, **options: Any) -> Any:
    from tqdm import tqdm

    # Some terminals report a size of zero, at which tqdm would draw nothing.
    width = min(shutil.get_terminal_size().columns or 80, 80)
    style = {"leave": False, "miniters": 0, "ncols": width - 1, "nrows": 20, "position": 0}
    file = sys.stdout if _in_notebook() else sys.stderr  # a notebook shows stderr as a red band
    return tqdm(desc=label, file=file, **style, **options)


@contextmanager
def clock(label: str) -> Iterator[None]:
    """Show from a thread that work goes on, since one factorisation can take many seconds."""
    opened = vars(_OPEN)
    if opened.get("bar") is not None or "clock" in opened or not _is_watched():
        yield
        return
    done = opened["clock"] = threading.Event()

    def tick() -> None:
        if not done.wait(_SILENCE):
            with _bar(label, bar_format="{desc} [{elapsed}]") as own:
                while not done.wait(_SILENCE / 2):
                    (own if (inner := opened.get("bar")) is None else inner).refresh()

    (thread := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        opened.pop("clock").set()
        thread.join()


def _with_bar(steps: Sequence[Any], label: str) -> Iterator[Any]:
    with _bar(label, total=len(steps), delay=_DELAY, bar_format=_FORMAT) as bar:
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
