"""What is printed: tables, and errors and warnings as one plain line each."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: How the remedies that messages give for Python are spelt on the command line.
_SPELLINGS = {
    r"overwrite=True \(--overwrite on the command line\)": "--overwrite",
    r"\bpsf=": "--psf or --reference-psf",
    r"\bhdu=(?=\W)": "FILE[HDU]",
    r"\b(registration|grid)='(\w+)'": r"--\1 \2",
    r"\b(registration|grid|gain|saturation|background|threshold|workers)=(?=[\w-])": r"--\1 ",
    r"\b(registration|grid|gain|saturation|background|threshold|workers)=": r"--\1",
    r"\b(flux|read|tile|astrometric)_(ratio|noise|size|rms)=(?=[\w-])": r"--\1-\2 ",
    r"\b(flux|read|tile|astrometric)_(ratio|noise|size|rms)=": r"--\1-\2",
    r",? or None\b": "",
}
_TEXT_COLUMNS = {"target", "image", "kind", "flags", "name", "package", "summary", "reason"}


def say(level: str, message: str) -> str:
    """Print a message to standard error, and return it as it was worded."""
    for python, command_line in _SPELLINGS.items():
        message = re.sub(python, command_line, message)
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
def plain_warnings() -> Iterator[list[str]]:
    """Print each different warning once, and keep them for a report."""
    from astrozogy._common.errors import AstrozogyWarning

    seen: set[str] = set()
    worded: list[str] = []

    def show(message: Warning | str, *where: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            worded.append(say("warning", str(message)))

    with warnings.catch_warnings():
        warnings.simplefilter("always", AstrozogyWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield worded
