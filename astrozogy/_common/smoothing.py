"""Smooth maps from noisy cells: what all estimates of a background or a noise level share.

Three steps estimate a background, each from other data. ``_measure/background`` takes that of one
image, ``_filter/blank_sky`` what remains in a difference, and ``_coadd/matching/backgrounds`` the
offsets between frames. Each reduces its pixels to a map of cells, of shape (rows, columns), and
then uses this module to reject outliers, to smooth, and to compare two models.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, bands
from astrozogy._common.statistics import row_medians
from astrozogy._common.threads import compiled, thread_map

#: Structure is kept where its local rms exceeds this many times its noise.
DETAIL_SIGMAS = 2.5


def neighbourhoods(cells: Array) -> Array:
    """Return the 3 x 3 cells about each along a new last axis, with the edge repeated."""
    rows, columns = (np.arange(-1, side + 1) for side in cells.shape)
    padded = cells.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
    return np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).reshape(*cells.shape, 9)


def median_of_neighbours(cells: Array, known: Array) -> Array:
    """Return the median of the known cells among each 3 x 3, or else the nearest such median."""
    medians = row_medians(neighbourhoods(np.where(known, cells, np.nan)))
    gaps = np.isnan(medians)
    if not gaps.any():
        return medians
    if gaps.all():
        return np.zeros_like(medians)
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return medians[tuple(nearest)]


def significant_part(
    values: Array, weights: Array, finest: float, sigmas: float = DETAIL_SIGMAS
) -> Array:
    """Return what is significant in a map of cells whose `weights` are inverse variances.

    The model starts as a plane. Then at each scale, from the whole field down to `finest` cells,
    its residual is smoothed by a Gaussian, and added with the Wiener-like factor
    max(0, 1 - sigmas^2 / P). P is the local mean square of that detail over its variance.
    """
    model = _significant_plane(values, weights)
    scales = finest * 2.0 ** np.arange(int(np.log2(max(max(values.shape) / (4 * finest), 1))) + 1)
    for scale in scales[::-1]:
        down, across = (gaussian_matrix(side, scale) for side in values.shape)
        total = down @ weights @ across.T + np.finfo(float).tiny ** 0.25
        variance = down**2 @ weights @ (across**2).T / total**2 + np.finfo(float).tiny ** 0.5
        # A second pass takes up the curvature that the first one smoothed away.
        for _ in range(2):
            detail = down @ (weights * (values - model)) @ across.T / total
            power = down @ (detail**2 / variance) @ across.T
            if power.max() <= sigmas**2:
                break
            model += detail * (1 - sigmas**2 / np.maximum(power, sigmas**2))
    return model


def _significant_plane(values: Array, weights: Array) -> Array:
    """Fit a constant and two slopes in turn, and keep each that reaches `DETAIL_SIGMAS`."""
    model = np.zeros(values.shape)
    for term in (np.ones(values.shape), *np.indices(values.shape, float)):
        if term.std():
            term -= np.sum(weights * term) / (weights.sum() or 1)
        if information := np.sum(weights * term**2):
            size = np.sum(weights * term * (values - model)) / information
            model += term * size * (size**2 * information > DETAIL_SIGMAS**2)
    return model


def gaussian_matrix(side: int, sigma: float) -> Array:
    """Return the (side, side) matrix that smooths along one axis. Each row sums to one."""
    steps = np.arange(side)
    matrix = np.exp(-0.5 * np.minimum((steps / sigma) ** 2, 100))[abs(steps[:, None] - steps)]
    return matrix / matrix.sum(axis=1, keepdims=True)


def roughness(cells: Array, variance: Array, lags: tuple[int, ...]) -> float:
    """Return the sum of the cells' absolute second differences, in sigmas, ignoring NaN.

    They are taken along both axes, over each of `lags` cells. Of two models of a background, the
    better one leaves the less rough residual.
    """
    total = 0.0
    for (values, noise), lag in product(((cells, variance), (cells.T, variance.T)), lags):
        before, middle, after = np.s_[: -2 * lag], np.s_[lag:-lag], np.s_[2 * lag :]
        sigma = np.sqrt(noise[before] + 4 * noise[middle] + noise[after])
        total += np.nansum(abs(values[before] - 2 * values[middle] + values[after]) / sigma)
    return float(total)


def enlarged(cells: Array, rows: Array, columns: Array) -> Array:
    """Interpolate cells linearly where fractional rows and columns cross."""
    rows = np.clip(rows, 0, len(cells) - 1)
    first = int(rows.min())
    cells = cells[first : int(rows.max()) + 2]
    for axis, places in ((1, np.clip(columns, 0, cells.shape[1] - 1)), (0, rows - first)):
        low = places.astype(int)
        high = np.minimum(low + 1, cells.shape[axis] - 1)
        share = np.expand_dims(places - low, 1 - axis).astype(cells.dtype)
        below, cells = cells.take(low, axis), cells.take(high, axis)
        cells -= below
        cells *= share
        cells += below
    return cells


def apply_cells(image: Array, cells: Array, rows: Array, columns: Array, *, multiply: bool) -> None:
    """Add to an image, or multiply it by, the cells interpolated to its pixels, in place."""
    if np.all(cells == multiply):
        return
    wide = enlarged(cells.astype(np.float32), np.arange(len(cells), dtype=float), columns)
    places = np.clip(rows, 0, len(cells) - 1)
    thread_map(
        lambda band: _apply_rows(image[band], wide, places[band], multiply), bands(image.shape)
    )


@compiled
def _apply_rows(image: Array, wide: Array, places: Array, multiply: bool) -> None:
    for y in range(len(image)):
        low = int(places[y])
        row, below, above = image[y], wide[low], wide[min(low + 1, len(wide) - 1)]
        share = np.float32(places[y] - low)
        for x in range(len(row)):
            value = below[x] + share * (above[x] - below[x])
            row[x] = row[x] * value if multiply else row[x] + value
