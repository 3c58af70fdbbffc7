"""What is printed: tables, and errors and warnings as one plain line each."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_TEXT_COLUMNS = {"target", "image", "type", "kind", "flags", "name", "package", "summary", "reason"}


def print_message(level: str, message: str) -> str:
    """Print a message to standard error, and return it as it was printed."""
    message = " ".join(printable(message).split())
    # On a terminal it takes the place of the progress line, which is then drawn again.
    start = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{start}astrozogy: {level}: {message}", file=sys.stderr)
    return message


def aligned(columns: dict[str, list[str]]) -> str:
    """Return cells aligned beneath their headings."""
    padded = []
    for heading, cells in columns.items():
        cells = [heading, *(printable(cell) for cell in cells)]
        align = str.ljust if heading in _TEXT_COLUMNS else str.rjust
        width = max(map(len, cells))
        padded.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def printable(text: str) -> str:
    """Return text on one line, without the characters that a terminal would obey."""
    return "".join(each if each.isprintable() else " " for each in text)


@contextmanager
def plain_warnings(wording: Callable[[str], str]) -> Iterator[list[str]]:
    """Print each different warning once, and keep them for a report."""
    from astrozogy._common.errors import AstrozogyWarning

    seen: set[str] = set()
    worded: list[str] = []

    def show(message: Warning | str, *where: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            worded.append(print_message("warning", wording(str(message))))

    with warnings.catch_warnings():
        warnings.simplefilter("always", AstrozogyWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield worded


@contextmanager
def compilation_notice() -> Iterator[None]:
    """Say on a terminal why a run waits, if it has to compile loops that are not yet on disk."""
    if not sys.stderr.isatty():
        yield
        return
    from numba.core import event

    class Notice(event.Listener):
        is_given = False

        def on_start(self, compilation: Any) -> None:
            if not self.is_given:
                self.is_given = True
                print_message("note", "Compiling for this machine. Later runs reuse the result.")

        def on_end(self, compilation: Any) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield
