"""Output paths that are checked before the work, and files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from astrozogy._common.errors import (
    AstrozogyError,
    ExistingFileError,
    FileError,
    InputError,
    MissingFileError,
)
from astrozogy._read.files import split_extension

#: Keeps the temporary name within what file systems allow, and still ends as the real one does.
_KEPT_CHARACTERS = 40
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


def check_writable(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that cannot or may not be written, before any work is spent on it."""
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            raise FileError(f"{path} is a folder. Name a file in it.")
        if path.exists() and not overwrite:
            raise ExistingFileError(
                f"{path} exists. Pass overwrite=True (--overwrite on the command line) to "
                "replace it."
            )
        if path.exists() and not path.is_file():
            raise FileError(f"{path} is not an ordinary file. Name another.")
        if not path.parent.is_dir():
            raise MissingFileError(f"The folder {path.parent} does not exist. Create it first.")
    except AstrozogyError:
        raise
    except OSError as error:
        raise _unwritable(path, error) from error
    return path


@contextmanager
def whole_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Give a hidden path, with the same suffix, that takes the real name if all goes well."""
    path = check_writable(path, overwrite)
    target = path.resolve()
    partial = target.with_name(f".partial-{secrets.token_hex(4)}-{path.name[-_KEPT_CHARACTERS:]}")
    try:
        yield partial
        # Another process may have taken the name meanwhile.
        check_writable(path, overwrite)
        partial.replace(target)
    except AstrozogyError:
        raise
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _unwritable(path: Path, error: OSError) -> FileError:
    return FileError(
        f"{path} cannot be written: {error.strerror or error}. Check the folder's permissions and "
        "free space."
    )
