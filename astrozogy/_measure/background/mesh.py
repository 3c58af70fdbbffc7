"""Smooth maps over a frame, kept as one value per cell."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from astrozogy._common.arrays import Array, Box, Shape
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.smoothing import median_of_neighbours, neighbourhoods
from astrozogy._common.statistics import MAD_TO_SIGMA, median

#: A trend of this degree follows vignetting.
TREND_DEGREE = 4
#: Fewer cells than this for each term, and a trend would follow galaxies.
CELLS_PER_TERM = 1.3
#: Terms are judged against at most this many times the variance that all of them together leave.
MISFIT_ALLOWANCE = 10
#: With this share of the cells known, a trend is followed out to the corners however steep.
FULL_SHARE = 0.9
#: A cell with less than this share of the most data that any has is a gap.
LEAST_GOOD_SHARE = 0.2
#: A cubic needs this many cells beyond the frame.
MARGIN = 2


@dataclass(frozen=True, eq=False)
class SmoothMap:
    """Values at the centres of equal cells, and of `MARGIN` more on each side, joined by cubics."""

    values: Array
    shape: Shape

    @classmethod
    def constant(cls, value: float, shape: Shape) -> "SmoothMap":
        """Return a map with one value everywhere."""
        return cls(np.full((1, 1), float(value)), shape)

    @cached_property
    def typical(self) -> float:
        """The median over the cells."""
        return median(self.values)

    @cached_property
    def _row_weights(self) -> Array:
        return _cubic_weights(self.shape[0], self.values.shape[0])

    @cached_property
    def _rows(self) -> Array:
        """Each row of cells at every column of pixels."""
        return self.values @ _cubic_weights(self.shape[1], self.values.shape[1]).T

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
    """A map that was given for every pixel."""

    values: Array

    @cached_property
    def typical(self) -> float:
        """The median over some of the rows."""
        return median(self.values[:: len(self.values) // 64 + 1])

    def on(self, box: Box, dtype: type = np.float64) -> Array:
        """Return the map on a box inside the frame."""
        return np.asarray(self.values[box], dtype)


Surface = SmoothMap | PixelMap


@lru_cache(maxsize=4)
def _cubic_weights(pixels: int, cells: int) -> Array:
    """Return the Catmull-Rom weight of each cell at each pixel along one axis: (pixels, cells)."""
    if cells == 1:
        return np.ones((pixels, 1))
    place = (np.arange(pixels) + 0.5) * (cells - 2 * MARGIN) / pixels - 0.5 + MARGIN
    nearest = np.floor(place).astype(int)[:, None] + np.arange(-1, 3)
    distance = abs(place[:, None] - nearest)
    inner = 1 + distance**2 * (1.5 * distance - 2.5)
    outer = -0.5 * (distance - 1) * (distance - 2) ** 2
    weights = np.zeros((pixels, cells))
    np.put_along_axis(weights, nearest, np.where(distance < 1, inner, outer), axis=1)
    return weights


def smoothed(cells: Array, error: float) -> Array:
    """Return the values of a `SmoothMap`, from cells with gaps (NaN), outliers and this noise.

    A polynomial carries the trend, since a median filter alone flattens slopes at the edges. The
    median-filtered residual r is then added with the Wiener factor 1 - noise / <r^2>.
    """
    if cells.size == 1:
        return cells
    trend = _trend(cells)
    rest = median_of_neighbours(cells - trend[MARGIN:-MARGIN, MARGIN:-MARGIN], np.isfinite(cells))
    # The median of nine cells keeps about a fifth of their variance; allow twice that.
    noise = 0.4 * float(error) ** 2 + np.finfo(float).tiny
    rest *= 1 - noise / np.maximum(neighbourhoods(rest**2) @ np.full(9, 1 / 9), noise)
    return trend + np.pad(rest, MARGIN, "edge")


def _trend(cells: Array) -> Array:
    """Return the polynomial that the cells call for, on them and on the margin.

    It is a reweighted least-squares fit, whose degree the Bayesian information criterion chooses.
    Its weights are those of Geman and McClure, 1 / (1 + (r / 2 sigma)^2)^2. They fall much faster
    than those of ``robust_fit``, with which the trend would follow a galaxy or a star's halo.
    """
    known, middle = np.isfinite(cells), median(cells)
    values, terms = cells[known] - middle, _trend_terms(cells.shape)
    powers = np.array([(k, n - k) for n in range(TREND_DEGREE + 1) for k in range(n + 1)])
    # A term needs more cells along each axis than its power there.
    usable = np.all(powers < [known.any(axis=1).sum(), known.any(axis=0).sum()], axis=1)
    sizes = np.cumsum(usable)[[term_count(degree) - 1 for degree in range(TREND_DEGREE + 1)]]
    sizes = sizes[(sizes == 1) | (CELLS_PER_TERM * sizes <= values.size)]
    terms = terms[..., np.flatnonzero(usable)[: sizes[-1]]]
    design, penalties = terms[MARGIN:-MARGIN, MARGIN:-MARGIN][known], sizes * np.log(values.size)

    residuals, fit, ridge = values, np.zeros(1), 1e-9 * np.eye(sizes[-1])
    for _ in range(5):
        if not (sigma := MAD_TO_SIGMA * median(abs(residuals))):
            break
        weights = 1 / (1 + (residuals / (2 * sigma)) ** 2) ** 2
        weighted = design.T * weights
        normal = weighted @ design
        # One Cholesky factor solves the fits of all degrees, whose terms are nested.
        inverse = np.linalg.inv(np.linalg.cholesky(normal + normal[0, 0] * ridge))
        amplitudes = inverse @ (weighted @ values)
        explained = np.cumsum(amplitudes**2)[sizes - 1]
        unexplained = (weights @ values**2 - explained[-1]) / max(values.size - sizes[-1], 1)
        variance = min(max(MISFIT_ALLOWANCE * unexplained, 1e-9 * sigma**2), sigma**2)
        size = sizes[np.argmax(explained / variance - penalties)]
        fit = amplitudes[:size] @ inverse[:size, :size]
        residuals = values - design[:, :size] @ fit
    # Across a wide gap a polynomial diverges.
    reach = np.inf if known.mean() > FULL_SHARE else np.ptp(values)
    trend = terms[..., : len(fit)] @ fit
    return middle + np.clip(trend, values.min() - reach, values.max() + reach)


@lru_cache(maxsize=4)
def _trend_terms(cells: Shape) -> Array:
    """Return the polynomials on a mesh and its margin, along the last axis."""
    x, y = np.meshgrid(*(np.arange(-MARGIN, count + MARGIN) for count in cells[::-1]))
    return field_terms(x, y, cells, TREND_DEGREE)
