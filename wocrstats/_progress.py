"""Progress bars for long work: shown at a terminal or in a notebook, and nowhere else."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and sys.stderr.isatty()


def tracker(label: str) -> Callable[[Sequence[Any]], Iterable[Any]]:
    """Return a wrapper for the steps of a loop."""

    def track(steps: Sequence[Any]) -> Iterable[Any]:
        if len(steps) < 2 or not _is_watched():
            return steps
        from tqdm import tqdm

        # Some terminals report a size of zero, at which tqdm would draw nothing.
        width = min(shutil.get_terminal_size().columns or 80, 80)
        return tqdm(steps, desc=label, leave=False, delay=0.2, ncols=width - 1, nrows=20)

    return track
