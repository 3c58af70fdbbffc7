"""Smooth maps over a frame, kept as one value per cell."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from astrozogy._common.arrays import Array, Box, Shape
from astrozogy._common.polynomials import field_terms, term_count

#: The standard deviation of a normal distribution over its median absolute deviation.
MAD_TO_SIGMA = 1.4826
#: A trend of this degree follows vignetting.
TREND_DEGREE = 4
#: Fewer cells than this for each term, and a trend would follow galaxies.
CELLS_PER_TERM = 5


@dataclass(frozen=True, eq=False)
class Mesh:
    """Values at the centres of equal cells, joined by cubics and extended linearly."""

    values: Array
    shape: Shape

    @classmethod
    def constant(cls, value: float, shape: Shape) -> "Mesh":
        """Return a map with one value everywhere."""
        return cls(np.full((1, 1), float(value)), shape)

    @cached_property
    def _row_weights(self) -> Array:
        return _weights(self.shape[0], self.values.shape[0])

    @cached_property
    def _rows(self) -> Array:
        """Each row of cells at every column of pixels."""
        return self.values @ _weights(self.shape[1], self.values.shape[1]).T

    def on(self, box: Box, dtype: type = np.float64) -> Array:
        """Return the map on a box inside the frame."""
        weights, rows = self._row_weights[box[0]], self._rows[:, box[1]]
        if self.values.size == 1:
            return np.broadcast_to(self.values.astype(dtype), (len(weights), rows.shape[1]))
        near = weights.any(axis=0)
        return weights[:, near].astype(dtype) @ rows[near].astype(dtype)

    def at(self, rows: Array, columns: Array) -> Array:
        """Return the map where these rows and columns of pixels cross."""
        return self._row_weights[rows] @ self._rows[:, columns]


@dataclass(frozen=True, eq=False)
class PixelMap:
    """A map that was given for every pixel, with the methods of a `Mesh`."""

    values: Array

    def on(self, box: Box, dtype: type = np.float64) -> Array:
        """Return the map on a box inside the frame."""
        return np.asarray(self.values[box], dtype)

    def at(self, rows: Array, columns: Array) -> Array:
        """Return the map where these rows and columns of pixels cross."""
        return self.values[np.ix_(rows, columns)].astype(float)


Surface = Mesh | PixelMap


@lru_cache(maxsize=4)
def _weights(pixels: int, cells: int) -> Array:
    """Return the Catmull-Rom weight of each cell at each pixel along one axis."""
    if cells == 1:
        return np.ones((pixels, 1))
    extended = np.pad(np.eye(cells), ((2, 2), (0, 0)), "reflect", reflect_type="odd")
    place = (np.arange(pixels) + 0.5) * cells / pixels - 0.5
    nearest = np.floor(place).astype(int)[:, None] + np.arange(-1, 3)
    distance = abs(place[:, None] - nearest)
    inner = 1 + distance**2 * (1.5 * distance - 2.5)
    outer = -0.5 * (distance - 1) * (distance - 2) ** 2
    weights = np.zeros((pixels, cells + 4))
    np.put_along_axis(weights, nearest + 2, np.where(distance < 1, inner, outer), axis=1)
    return weights @ extended


def smoothed(cells: Array, error: float) -> Array:
    """Return cells without gaps, outliers or the scatter that their error explains.

    A polynomial carries the trend, since a median filter alone flattens slopes at the edges.
    """
    if cells.size == 1:
        return cells
    trend = _trend(cells)
    rest = cells - trend
    filtered = _median_of_neighbours(rest)
    while np.isnan(filtered).any():
        filtered = np.where(np.isnan(filtered), _median_of_neighbours(filtered), filtered)
    # The median of nine cells keeps about a fifth of their variance; allow twice that.
    power = _neighbourhoods(filtered**2).mean(axis=-1)
    return trend + filtered * (1 - 0.4 * error**2 / np.maximum(power, 0.4 * error**2 + 1e-300))


def _trend(cells: Array) -> Array:
    """Fit the polynomial that the cells bear, ignoring outliers."""
    known = np.isfinite(cells)
    values, middle = cells[known], np.median(cells[known])
    degree = min(TREND_DEGREE, max(known.any(axis=0).sum(), known.any(axis=1).sum()) // 2)
    while degree and CELLS_PER_TERM * term_count(degree) > 2 * values.size - 3:
        degree -= 1
    y, x = np.indices(cells.shape)
    terms = field_terms(x, y, cells.shape, degree)
    design, misfit = terms[known], values - middle
    trend = np.full(cells.shape, middle)
    for _ in range(5):
        spread = MAD_TO_SIGMA * np.median(abs(misfit))
        if spread == 0:
            break
        weighted = design.T / (1 + (misfit / (2 * spread)) ** 2) ** 2
        fit = np.linalg.lstsq(weighted @ design, weighted @ (values - middle), rcond=1e-8)[0]
        trend = middle + terms @ fit
        misfit = values - trend[known]
    # Across a wide gap a polynomial runs wild.
    return np.clip(trend, values.min(), values.max())


def _neighbourhoods(cells: Array) -> Array:
    windows = sliding_window_view(np.pad(cells, 1, "edge"), (3, 3))
    return windows.reshape(*cells.shape, 9)


def _median_of_neighbours(cells: Array) -> Array:
    return finite_median(_neighbourhoods(cells))


def finite_median(values: Array) -> Array:
    """Return medians along the last axis, ignoring NaN, many times faster than `numpy.nanmedian`."""
    ordered = np.sort(values, axis=-1)
    count = np.sum(ordered == ordered, axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k // 2, -1) for k in (np.maximum(count - 1, 0), count))
    return (low / 2 + high / 2)[..., 0]
