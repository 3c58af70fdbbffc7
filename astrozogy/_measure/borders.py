"""Parts of a frame that saw no sky: overscan strips, and regions filled with a constant."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._measure.mesh import finite_median
from astrozogy._measure.noise import is_noisy
from astrozogy._measure.patches import Grid, Patches
from astrozogy._read.image import Image

#: Noise does not repeat one value this many times in a line.
BLANK_RUN = 16
#: If it repeats from one pixel to the next more often than this, runs prove nothing.
MOST_REPEATS = 0.3
#: The chance, for each pixel, that noise is taken for a fill.
CHANCE = 1e-9
#: A constant this many sigmas above all the sky is saturation.
FAR_ABOVE = 20
#: An overscan strip takes at most this share of a side,
WIDEST_STRIP = 0.15
#: ends in a step of at least so many sigmas of one pixel,
STRIP_STEP = 3.0
#: and is sought on this many lines across it.
STRIP_LINES = 48


@dataclass(frozen=True)
class Borders:
    """Where an image holds no data."""

    #: The widths of the strips at the first and last rows, and at the first and last columns.
    strips: tuple[int, ...] = (0, 0, 0, 0)
    #: The values with which blank regions are filled.
    fills: tuple[float, ...] = ()
    #: Live pixels take those values by chance, but never this many in a line.
    run: int = 3

    def on(self, data: Array, rows: slice) -> Array:
        """Return which pixels of a band of rows hold no data."""
        blank = self._in_strips(data.shape, *np.ogrid[rows, : data.shape[1]])
        start = max(rows.start - self.run, 0)
        for fill in self.fills:
            equal = data[start : rows.stop + self.run] == fill
            if equal.any():
                runs = _runs(equal, self.run) | _runs(equal.T, self.run).T
                blank |= runs[rows.start - start : rows.stop - start]
        return blank

    def in_patches(self, grid: Grid, values: Array) -> Array:
        """Return which pixels of the patches hold no data."""
        if self == Borders():
            return np.zeros((), bool)
        down, across = (offsets.ravel() for offsets in np.indices(grid.patch))
        y, x = grid.rows[:, None, None] + down, grid.columns[:, None] + across
        filled = np.isin(values, self.fills)
        return self._in_strips(grid.shape, y, x) | filled & (
            filled.sum(-1, keepdims=True) > 2 * self.run
        )

    def _in_strips(self, shape: tuple[int, ...], y: Array, x: Array) -> Array:
        bottom, top, left, right = self.strips
        return (y < bottom) | (y >= shape[0] - top) | ((x < left) | (x >= shape[1] - right))


def find_borders(image: Image, patches: Patches) -> Borders:
    """Find strips and fills. An image without noise has none, for its flat parts are sky."""
    flat = patches.powers["coarse"] <= (1e-6 * (patches.means - patches.origin)) ** 2
    live = np.isfinite(patches.means) & ~flat
    if min(image.data.shape) < 2 * BLANK_RUN or not live.any() or not is_noisy(patches, live):
        return Borders()
    few = patches.values[live][:: live.sum() // 512 | 1]
    sigma = patches.unit * float(np.median(few.std(axis=1)))
    data = image.data
    views = data, data[::-1], data.T, data.T[::-1]
    strips = tuple(_strip_width(view, sigma) for view in views)
    repeats = np.median(np.mean(few[:, 1:] == few[:, :-1], axis=1)) + 1 / few.shape[1]
    if repeats > MOST_REPEATS:
        return Borders(strips)
    rows, columns = np.nonzero(flat)
    found = [data[patches.grid.rows[rows], patches.grid.columns[columns]]]
    found += [view[0, 1:][_runs(view[0, 1:] == view[0, :-1])] for view in views]
    ceiling = np.quantile(patches.means[live], 0.9) + FAR_ABOVE * sigma
    values, counts = np.unique(np.concatenate(found), return_counts=True)
    commonest = values[np.argsort(-counts, kind="stable")]
    fills = tuple(commonest[commonest < ceiling][:3].tolist())
    by_chance = any(abs(patches.means[live] - fill).min() < 5 * sigma for fill in fills)
    run = np.log(CHANCE) / np.log(repeats) if by_chance else 1
    return Borders(strips, fills, int(np.ceil(run))) if fills else Borders(strips)


def _runs(marked: Array, length: int = BLANK_RUN) -> Array:
    """Keep the marks that are part of a run of this length along the last axis."""
    starts = ndimage.minimum_filter1d(marked, length | 1, mode="constant")
    return ndimage.maximum_filter1d(starts, length | 1)


def _strip_width(data: Array, sigma: float) -> int:
    """Return how many of the first rows lie below a sudden step up to the sky."""
    lines = data[: int(WIDEST_STRIP * len(data)) + 8, :: data.shape[1] // STRIP_LINES + 1]
    lines = np.where(np.isfinite(lines), lines, np.nan).astype(float)
    level = finite_median(lines)
    # The step may take two rows. Its edge is straight, so nearly every line shows it.
    steps = level[3:-5] - level[:-8]
    for row in np.flatnonzero(steps > STRIP_STEP * sigma)[::-1]:
        step, beyond = steps[row], level[row + 3 : row + 9]
        sudden = np.ptp(beyond) < step / 4 and np.median(level[: row + 1]) < beyond[0] - step / 2
        if sudden and np.mean(lines[row + 3] - lines[row] > step / 4) > 0.8:
            dark = level[: row + 3] < np.median(beyond) - max(sigma, step / 20)
            return int(np.flatnonzero(dark).max(initial=row)) + 1
    return 0
