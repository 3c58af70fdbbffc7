"""Checks of where results will go, made before any work is spent on them."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from astrozogy._common.errors import FileError, InputError
from astrozogy._read.files import split_extension
from astrozogy._write.files import check_writable

#: A file names its creator within so many bytes of its start.
_HEADER_BYTES = 2**16


def make_folder(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a folder, which is created if need be."""
    folder = Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111  It never raises.
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{path} cannot be a folder: {error.strerror}. Name another.") from None
    return folder


def check_outputs(
    outputs: Iterable[Any], inputs: Iterable[Any], overwrite: bool, creator: str | None = None
) -> None:
    """Refuse outputs that cannot be written, or would replace an input or each other.

    A file that exists needs `overwrite`, unless it says that `creator` wrote it.
    """
    paths = (split_extension(each)[0] for each in inputs if isinstance(each, str | os.PathLike))
    taken = dict.fromkeys(map(_identity, paths), "an input")
    for output in filter(lambda output: output is not None, outputs):
        path = check_writable(output, overwrite=True)
        if role := taken.get(_identity(path)):
            raise InputError(f"{output} is already {role}. Name another file for this output.")
        taken[_identity(path)] = "an output"
        check_writable(path, overwrite or _was_written_by(path, creator))
        if not os.access(path.resolve().parent, os.W_OK):
            raise FileError(f"The folder of {output} cannot be written to. Name another.")


def _identity(path: Path) -> object:
    """Return what all the names of one file share."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _was_written_by(path: Path, creator: str | None) -> bool:
    try:
        with path.open("rb") as file:
            return creator is not None and creator.encode() in file.read(_HEADER_BYTES)
    except OSError:
        return False
