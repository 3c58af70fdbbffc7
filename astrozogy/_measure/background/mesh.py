"""Smooth maps over a frame, kept as one value per cell."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from astrozogy._common.arrays import Array, Box, Shape
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.statistics import robust_rms

#: A trend of this degree follows vignetting.
TREND_DEGREE = 4
#: Fewer cells than this for each term, and a trend would follow galaxies.
CELLS_PER_TERM = 1.3
#: Terms are judged against at most this many times the variance that all of them together leave.
MISFIT_ALLOWANCE = 10
#: With this share of the cells known, a trend is followed out to the corners however steep.
FULL_SHARE = 0.9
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
    """A map that was given for every pixel."""

    values: Array

    def on(self, box: Box, dtype: type = np.float64) -> Array:
        """Return the map on a box inside the frame."""
        return np.asarray(self.values[box], dtype)


Surface = SmoothMap | PixelMap


@lru_cache(maxsize=4)
def _weights(pixels: int, cells: int) -> Array:
    """Return the Catmull-Rom weight of each cell at each pixel along one axis."""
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
    """Return the values of a `SmoothMap`: without gaps, outliers or noise of this sigma.

    A polynomial carries the trend, since a median filter alone flattens slopes at the edges.
    """
    if cells.size == 1:
        return cells
    trend = _trend(cells)
    rest = finite_median(_neighbourhoods(cells - trend[MARGIN:-MARGIN, MARGIN:-MARGIN]))
    while np.isnan(rest).any():
        rest = np.where(np.isnan(rest), finite_median(_neighbourhoods(rest)), rest)
    # The median of nine cells keeps about a fifth of their variance; allow twice that.
    noise = 0.4 * float(error) ** 2 + np.finfo(float).tiny
    rest *= 1 - noise / np.maximum(_neighbourhoods(rest**2).mean(axis=-1), noise)
    return trend + np.pad(rest, MARGIN, "edge")


def _trend(cells: Array) -> Array:
    """Return the polynomial that the cells call for, on them and on the margin.

    It is a reweighted least-squares fit, with Geman-McClure weights so that cells on a galaxy do
    not count, and its degree is chosen by the Bayesian information criterion.
    """
    known = np.isfinite(cells)
    middle = np.median(cells[known])
    values = cells[known] - middle
    x, y = np.meshgrid(*(np.arange(-MARGIN, count + MARGIN) for count in cells.shape[::-1]))
    terms = field_terms(x, y, cells.shape, TREND_DEGREE)
    y_power, x_power = np.array(
        [(k, n - k) for n in range(TREND_DEGREE + 1) for k in range(n + 1)]
    ).T
    # A term needs more cells along each axis than its power there.
    usable = (y_power < known.any(axis=1).sum()) & (x_power < known.any(axis=0).sum())
    counts = [usable[: term_count(degree)].sum() for degree in range(TREND_DEGREE + 1)]
    sizes = np.array([size for size in counts if size == 1 or CELLS_PER_TERM * size <= values.size])
    design = terms[MARGIN:-MARGIN, MARGIN:-MARGIN][known][:, usable][:, : sizes[-1]]

    misfit, fit = values, np.zeros(1)
    for _ in range(5):
        spread = robust_rms(misfit)
        if spread == 0:
            break
        weights = 1 / (1 + (misfit / (2 * spread)) ** 2) ** 2
        normal, right = design.T * weights @ design, design.T @ (weights * values)
        # One Cholesky factor solves the fits of all degrees, whose terms are nested.
        inverse = np.linalg.inv(
            np.linalg.cholesky(normal + 1e-9 * normal[0, 0] * np.eye(len(right)))
        )
        amplitudes = inverse @ right
        explained = np.cumsum(amplitudes**2)[sizes - 1]
        unexplained = (weights @ values**2 - explained[-1]) / max(values.size - sizes[-1], 1)
        variance = np.clip(MISFIT_ALLOWANCE * unexplained, 1e-9 * spread**2, spread**2)
        size = sizes[np.argmax(explained / variance - sizes * np.log(values.size))]
        fit = amplitudes[:size] @ inverse[:size, :size]
        misfit = values - design[:, :size] @ fit
    trend = terms[..., usable][..., : len(fit)] @ fit
    # Across a wide gap a polynomial runs wild.
    reach = np.inf if known.mean() > FULL_SHARE else np.ptp(values)
    return middle + np.clip(trend, values.min() - reach, values.max() + reach)


def _neighbourhoods(cells: Array) -> Array:
    windows = sliding_window_view(np.pad(cells, 1, "edge"), (3, 3))
    return windows.reshape(*cells.shape, 9)


def finite_median(values: Array) -> Array:
    """Return medians along the last axis, ignoring NaN, far faster than `numpy.nanmedian`."""
    ordered = np.sort(values, axis=-1)
    count = np.sum(ordered == ordered, axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k // 2, -1) for k in (np.maximum(count - 1, 0), count))
    return (low / 2 + high / 2)[..., 0]
