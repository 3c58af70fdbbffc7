"""Polynomials in position, for whatever varies smoothly over a field."""

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array


def term_count(degree: int) -> int:
    """Return the number of terms of a polynomial in x and y."""
    return (degree + 1) * (degree + 2) // 2


def field_terms(x: ArrayLike, y: ArrayLike, shape: tuple[int, ...], degree: int) -> Array:
    """Return the terms at positions, along a new last axis, lowest degree first.

    Coordinates run from -1 to 1 over a frame of the given shape.
    """
    u = (2 * np.asarray(x, float) + 1) / shape[1] - 1
    v = (2 * np.asarray(y, float) + 1) / shape[0] - 1
    terms = [u ** (total - k) * v**k for total in range(degree + 1) for k in range(total + 1)]
    return np.stack(terms, axis=-1)
