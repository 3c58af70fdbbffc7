"""Digests that change when an input or an option does, so that finished work can be trusted."""

import hashlib
import inspect
import os
import pickle
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io.fits import Header
from astropy.nddata import NDData
from astropy.wcs import WCS

from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._read.files import split_extension
from astrozogy._read.headers import quietly, readable
from astrozogy._read.sources import read_image


def fingerprint(value: Any) -> str:
    """Return a digest of a value's content. A path stands for the content of its file."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part)
        digest.update(b"\0")
    return digest.hexdigest()[:32]


def file_state(path: str | os.PathLike[str]) -> list[int]:
    """Return what any writing to a file changes, without reading it; nothing if it is missing."""
    try:
        status = split_extension(path)[0].stat()
    except (OSError, ValueError):
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def source_code(plugin: object) -> str:
    """Return the code of a plugin's module or class, if it can be found."""
    try:
        return inspect.getsource(plugin if isinstance(plugin, ModuleType) else type(plugin))
    except (OSError, TypeError):
        return ""


def _parts(value: Any) -> Iterator[Any]:
    yield type(value).__name__.encode()
    if (members := _members(value)) is not None:
        for member in members:
            yield from _parts(member)
    elif type(value) is np.ndarray and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield from (row.tobytes() for row in np.atleast_2d(value))
    elif isinstance(value, str | os.PathLike):
        yield os.fsencode(value)
        yield _file_digest(split_extension(value)[0])
    else:
        yield _pickled(value)


def _members(value: Any) -> list[Any] | None:
    """Return what decides a container's effect, without what it has merely cached."""
    if isinstance(value, Exposure):
        return [measurements_of(value).image, measurements_of(value).options]
    if isinstance(value, NDData):
        return [read_image(value)]
    if isinstance(value, Header | WCS):
        with quietly():
            header = value if isinstance(value, Header) else value.to_header(relax=True)
            return [repr(tuple(readable(card))).encode() for card in header.cards]
    if isinstance(value, u.UnitBase):
        return [str(value).encode()]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    return list(value) if isinstance(value, list | tuple) else None


def _file_digest(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except (OSError, ValueError):
        return b""


def _pickled(value: Any) -> bytes:
    try:
        return pickle.dumps(value)
    except Exception:
        # What cannot be looked into must be taken to have changed.
        return secrets.token_bytes(16)
