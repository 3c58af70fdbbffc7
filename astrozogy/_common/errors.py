"""Errors and warnings. Each message names the image, the cause and the remedy."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from astropy.utils.exceptions import AstropyUserWarning

_PACKAGE = str(Path(__file__).parent.parent / "_")
_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)


class AstrozogyError(Exception):
    """Base of every error that the package raises.

    Each one also derives from the fitting builtin, such as `ValueError` or `FileNotFoundError`.
    """


class AstrozogyWarning(AstropyUserWarning):
    """A result was produced, but something about it deserves a look."""


class InputError(AstrozogyError, ValueError):
    """An image or an option has a value that cannot be used."""


class InputTypeError(AstrozogyError, TypeError):
    """An image or an option is of a kind that is not accepted."""


class NoStarsError(InputError):
    """An image has no stars from which to measure its PSF."""


class FileError(AstrozogyError, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file or folder does not exist."""


class ExistingFileError(FileError, FileExistsError):
    """Writing would replace a file."""


class MissingExtraError(AstrozogyError, ImportError):
    """An optional dependency is not installed."""


class PluginError(AstrozogyError, ValueError):
    """A plugin is malformed, raised, or returned something unusable."""


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Collect this job's warnings instead of issuing them; other threads are not affected."""
    messages: list[str] = []
    token = _kept.set(messages)
    try:
        yield messages
    finally:
        _kept.reset(token)


def warn(message: str) -> None:
    """Issue an `AstrozogyWarning` that points at the caller's own line."""
    if (kept := _kept.get()) is not None:
        kept.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AstrozogyWarning, stacklevel=level)
