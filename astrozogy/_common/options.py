"""Checks of the options that several public functions take."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from astrozogy._common.errors import InputError


def is_count(value: Any) -> bool:
    """Return whether a value is a whole number, 1 or more."""
    return isinstance(value, Integral) and int(value) >= 1


def check_workers(workers: int | None) -> None:
    """Refuse a ``workers`` option that is not a count."""
    if workers is not None and not is_count(workers):
        raise InputError(f"workers={workers!r} is not a count of threads. Pass 1 or more, or None.")


def check_tile_size(tile_size: int | None) -> None:
    """Refuse a ``tile_size`` that is not a count."""
    if tile_size is not None and not is_count(tile_size):
        raise InputError(
            f"tile_size={tile_size!r} is not a number of pixels. Pass an integer, or None."
        )


def positive(name: str, value: Any) -> float:
    """Return an argument that must be a positive number."""
    number = np.asarray(value)[()] if np.ndim(value) == 0 else None
    if not isinstance(number, Real) or not 0 < float(number) < np.inf:
        raise InputError(f"{name}={value!r} cannot be used. Pass a positive, finite number.")
    return float(number)
