"""Smooth maps from noisy cells, with detail only where the data demand it."""

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, bands
from astrozogy._common.threads import compiled, thread_map

#: Structure is kept where its local rms exceeds this many times its noise.
DETAIL_SIGMAS = 2.5


def significant_part(
    values: Array, weights: Array, finest: float, sigmas: float = DETAIL_SIGMAS
) -> Array:
    """Return what is significant in a map of cells with the given inverse variances.

    The model starts as a plane. Then at each scale, from the whole field down to `finest` cells,
    what it leaves is smoothed by a Gaussian, and added with the Wiener-like factor
    max(0, 1 - sigmas^2 / P). P is the local mean square of that detail over its variance.
    """
    model = _plane(values, weights)
    scales = finest * 2.0 ** np.arange(int(np.log2(max(max(values.shape) / (4 * finest), 1))) + 1)
    for scale in scales[::-1]:
        down, across = (_gaussian_matrix(side, scale) for side in values.shape)
        total = down @ weights @ across.T + np.finfo(float).tiny ** 0.25
        variance = down**2 @ weights @ (across**2).T / total**2
        # A second pass takes up the curvature that the first one smoothed away.
        for _ in range(2):
            detail = down @ (weights * (values - model)) @ across.T / total
            power = down @ (detail**2 / (variance + np.finfo(float).tiny ** 0.5)) @ across.T
            model += detail * (1 - sigmas**2 / np.maximum(power, sigmas**2))
    return model


def _plane(values: Array, weights: Array) -> Array:
    model = np.zeros(values.shape)
    for term in (np.ones(values.shape), *np.indices(values.shape, float)):
        if term.std():
            term -= np.sum(weights * term) / (weights.sum() or 1)
        if information := np.sum(weights * term**2):
            size = np.sum(weights * term * (values - model)) / information
            model += term * size * (size**2 * information > DETAIL_SIGMAS**2)
    return model


def _gaussian_matrix(side: int, scale: float) -> Array:
    offsets = np.subtract.outer(np.arange(side), np.arange(side)) / scale
    matrix = np.exp(-0.5 * np.minimum(offsets**2, 100))
    return matrix / matrix.sum(axis=1, keepdims=True)


def enlarged(cells: Array, rows: Array, columns: Array) -> Array:
    """Interpolate cells linearly at fractional rows and columns."""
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


def median_of_neighbours(cells: Array, known: Array) -> Array:
    """Return the median of each cell's 3 x 3 block, unknown cells taking the nearest value."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return ndimage.median_filter(cells[tuple(nearest)], 3, mode="nearest")
