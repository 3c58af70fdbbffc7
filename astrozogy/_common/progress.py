"""A progress bar for long work."""

import sys
import threading
from typing import Any


class Progress:
    """Counts finished steps on a terminal or in a notebook, and is quiet in a pipe."""

    def __init__(self, label: str, total: int | None, *, shown: bool) -> None:
        self._label, self._total = label, total or None
        self._shown = shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> "Progress":
        if self._shown:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._label, total=self._total, unit="", leave=False)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self) -> None:
        """Count one step, from any thread."""
        if self._bar is not None:
            with self._lock:
                self._bar.update()
