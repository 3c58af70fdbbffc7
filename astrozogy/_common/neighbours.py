"""Sums and maxima over a few neighbouring pixels, several times faster than general filters."""

import numpy as np

from astrozogy._common.arrays import Array


def binned(image: Array, side: int) -> Array:
    """Return the sums over whole squares of pixels."""
    rows, columns = (size - size % side for size in image.shape)
    strips = image[:rows].reshape(-1, side, image.shape[1]).sum(axis=1)
    total = strips[:, 0:columns:side].copy()
    for first in range(1, side):
        total += strips[:, first:columns:side]
    return total


def summed(image: Array) -> Array:
    """Return the sum of each value and its eight neighbours."""
    return _with_neighbours(np.add, image)


def dilated(image: Array, reach: int = 1) -> Array:
    """Return the greatest value in the square that reaches so far about each."""
    for _ in range(reach):
        image = _with_neighbours(np.maximum, image)
    return image


def _with_neighbours(operation: np.ufunc, image: Array) -> Array:
    rows = image.copy()
    operation(rows[1:], image[:-1], out=rows[1:])
    operation(rows[:-1], image[1:], out=rows[:-1])
    result = rows.copy()
    operation(result[:, 1:], rows[:, :-1], out=result[:, 1:])
    operation(result[:, :-1], rows[:, 1:], out=result[:, :-1])
    return result
