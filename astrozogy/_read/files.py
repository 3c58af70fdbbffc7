"""Opening FITS files, after checking that they are whole and of a size that can be handled."""

import bz2
import gzip
import lzma
import math
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from astropy.io import fits

from astrozogy._common.errors import AstrozogyError, FileError, InputError, MissingFileError
from astrozogy._read.headers import as_number, quietly, value_of

#: 100,000 pixels on a side, several times the largest mosaics.
MAX_PIXELS = 10**10
#: The bytes in a FITS block, and in one card of a header.
BLOCK, CARD = 2880, 80
#: A header that has not ended after 360,000 cards never will.
_MAX_HEADER_BLOCKS = 10_000
_END_CARD = re.compile(rb"(?:.{80})*?END[ \0]{8}", re.DOTALL)
#: The cards that give the size of an HDU. Parsing all the others here would double the work.
_SIZE_CARD = re.compile(rb" *(SIMPLE|XTENSION|BITPIX|Z?NAXIS|[PG]COUNT|GROUPS|ZIMAGE)", re.I)
_EXTENSION_SUFFIX = re.compile(r"(.+)\[\s*([^\[\],:]+?)\s*(?:,\s*(\d+)\s*)?\]")

#: An HDU's index, its name, or its name and version.
HDUKey = int | str | tuple[str, int]


def _open_zip(stream: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    if len(archive.namelist()) != 1:
        raise ValueError("the archive must hold exactly one file")
    return archive.open(archive.namelist()[0])


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
    b"PK": _open_zip,
}


def is_path(source: Any) -> bool:
    """Return whether an input names a file or a folder."""
    return isinstance(source, str | bytes | os.PathLike)


def split_extension(source: str | bytes | os.PathLike[Any]) -> tuple[Path, HDUKey | None]:
    """Split ``file.fits[2]`` or ``file.fits[SCI,2]``, unless a file has that very name."""
    path = os.path.expanduser(os.fsdecode(source))  # noqa: PTH111  This one never raises.
    match = _EXTENSION_SUFFIX.fullmatch(path)
    if not match or os.path.exists(path):  # noqa: PTH110  Nor does this.
        return Path(path), None
    stem, key, version = match.groups()
    return Path(stem), (key, int(version)) if version else int(key) if key.isdecimal() else key


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a damaged file makes the libraries raise into one clear error."""
    try:
        with quietly():
            yield
    except (AstrozogyError, MemoryError, Warning):
        raise
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise FileError(f"{name} is truncated or corrupt. Copy or download it again.") from error
    except Exception as error:
        raise FileError(
            f"{name} cannot be read as FITS ({error}). Check that the file is whole and open."
        ) from error


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a FITS file, compressed or not, with its pixels as stored. Nothing stays mapped."""
    with _open_file(path) as stream, reading(path.name), ExitStack() as stack:
        decompress = _DECOMPRESSORS.get(stream.read(2))
        stream.seek(0)
        if decompress:
            # Reading by bands seeks, which a compressed stream can do only by starting again.
            plain = Path(stack.enter_context(tempfile.TemporaryDirectory()), "plain.fits")
            with decompress(stream) as source, plain.open("wb") as copy:
                _check_hdus(source, path.name, copy)
            stream = stack.enter_context(plain.open("rb"))
        else:
            _check_hdus(stream, path.name, None)
            stream.seek(0)
        with fits.open(
            stream, memmap=False, do_not_scale_image_data=True, ignore_missing_simple=True
        ) as hdus:
            yield hdus


def _open_file(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise MissingFileError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise FileError(f"{path} is a folder. Name a FITS file in it.") from None
    except OSError as error:
        raise FileError(f"{path} cannot be opened: {error.strerror}. Check the file.") from None


def _check_hdus(stream: IO[bytes], name: str, copy: IO[bytes] | None) -> None:
    """Go through the HDUs, refusing one that is too large or cut short, and perhaps copy it."""
    block = stream.read(BLOCK)
    if not block.startswith(b"SIMPLE"):
        cause = "is not a FITS file" if block else "is empty"
        raise FileError(f"{name} {cause}. Pass a FITS image, or its pixels as an array.")
    while block and (block.startswith(b"SIMPLE") or b"XTENSION".startswith(block[:8])):
        cards = _rest_of_header(stream, block)
        starts = (at for at in range(0, len(cards), CARD) if _SIZE_CARD.match(cards, at, at + CARD))
        header = fits.Header.fromstring(b"".join(cards[at : at + CARD] for at in starts))
        check_size(header, name)
        if copy:
            copy.write(cards)
        _skip_data(stream, header.data_size, copy)
        # Some programs leave out the last padding, which loses nothing.
        padding = stream.read(-header.data_size % BLOCK)
        if copy:
            copy.write(padding)
        block = stream.read(BLOCK)


def _rest_of_header(stream: IO[bytes], first: bytes) -> bytes:
    blocks = [first]
    while not _END_CARD.match(blocks[-1]):
        if len(blocks[-1]) < BLOCK or len(blocks) > _MAX_HEADER_BLOCKS:
            raise EOFError
        blocks.append(stream.read(BLOCK))
    return b"".join(blocks)


def _skip_data(stream: IO[bytes], size: int, copy: IO[bytes] | None) -> None:
    if size < 0:
        raise ValueError("a header gives a negative size")
    if copy is None and size:
        stream.seek(size - 1, os.SEEK_CUR)
        size = 1
    while size:
        if not (chunk := stream.read(min(size, 2**22))):
            raise EOFError
        if copy:
            copy.write(chunk)
        size -= len(chunk)


def check_size(header: fits.Header, name: str) -> None:
    """Refuse a header that claims more than `MAX_PIXELS`, before any memory is taken."""
    prefix = "ZNAXIS" if "ZIMAGE" in header else "NAXIS"
    axes = range(1, min(int(as_number(value_of(header, prefix)) or 0), 999) + 1)
    sides = [int(as_number(value_of(header, f"{prefix}{axis}")) or 0) for axis in axes]
    if math.prod(sides) > MAX_PIXELS:
        raise InputError(
            f"{name} claims {' x '.join(map(str, sides))} pixels, and the limit is "
            f"{MAX_PIXELS:,}. If its header is right, cut the image into parts."
        )
