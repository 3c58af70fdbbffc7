"""A progress line for long work."""

import sys
import threading


class Progress:
    """Counts finished steps on a terminal or in a notebook, and is quiet in a pipe."""

    def __init__(self, label: str, total: int | None, *, shown: bool) -> None:
        self._label, self._total, self._done = label, total, 0
        self._shown = shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._lock = threading.Lock()

    def __enter__(self) -> "Progress":
        self._draw()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._shown:
            print(file=sys.stderr)

    def advance(self) -> None:
        """Count one step, from any thread."""
        with self._lock:
            self._done += 1
            self._draw()

    def _draw(self) -> None:
        if self._shown:
            total = f" of {self._total}" if self._total else ""
            print(f"\r{self._label}: {self._done}{total}", end="", file=sys.stderr, flush=True)
