"""Polynomials in position, for whatever varies smoothly over a field, and cubic interpolation."""

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array


def term_count(degree: int) -> int:
    """Return the number of terms of a polynomial in x and y."""
    return (degree + 1) * (degree + 2) // 2


def field_terms(x: ArrayLike, y: ArrayLike, shape: tuple[int, ...], degree: int) -> Array:
    """Return the terms 1, u, v, u^2, uv, v^2, ... at positions, along a new last axis.

    The coordinates u and v run from -1 to 1 over a frame of the given shape.
    """
    u = (2 * np.asarray(x, float)[..., None] + 1) / shape[1] - 1
    v = (2 * np.asarray(y, float)[..., None] + 1) / shape[0] - 1
    terms = np.ones((*np.broadcast(u, v).shape[:-1], term_count(degree)))
    for total in range(1, degree + 1):
        first = term_count(total - 1)
        lower = terms[..., first - total : first]
        terms[..., first : first + total] = u * lower
        terms[..., first + total :][..., :1] = v * lower[..., -1:]
    return terms


def cubic_interpolation(values: Array, positions: Array) -> Array:
    """Interpolate the last axis at fractional indices, through the four nearest (Lagrange)."""
    first = np.clip(np.floor(positions).astype(int) - 1, 0, values.shape[-1] - 4)
    t = positions - first
    return (
        values[..., first] * ((1 - t) * (t - 2) * (t - 3) / 6)
        + values[..., first + 1] * (t * (t - 2) * (t - 3) / 2)
        + values[..., first + 2] * (t * (1 - t) * (t - 3) / 2)
        + values[..., first + 3] * (t * (t - 1) * (t - 2) / 6)
    )
