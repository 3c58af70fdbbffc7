"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from astrozogy._common.errors import AstrozogyError, ExistingFileError, FileError, MissingFileError

#: Keeps the temporary name within what file systems allow, and still ends as the real one does.
_KEPT_CHARACTERS = 40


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
