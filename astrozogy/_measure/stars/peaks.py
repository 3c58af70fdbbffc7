"""Local maxima: where the sources are, roughly."""

from dataclasses import dataclass, replace

import numpy as np

from astrozogy._common.arrays import Array, bands, frame_array
from astrozogy._common.frame import Planes
from astrozogy._common.statistics import row_medians
from astrozogy._common.threads import compiled, thread_map
from astrozogy._measure.defects.kriging import DIRECTIONS

#: The sum of a peak's 3 x 3 pixels must reach so many sigmas, and its highest pixel half as many.
PEAK_SIGMAS = 5.0
#: The neighbours of a star of FWHM 1.1 pixels hold this share of its peak. Less is a hot pixel.
NEIGHBOUR_SHARE = 0.1
#: The largest half width at half maximum, in pixels, of a source.
WIDEST_SOURCE = 40
#: A hot pixel's neighbours hold less than this share of it, as those of a star of FWHM 1.4 do not.
HOT_PIXEL_SHARE = 0.22
#: If this share of the pixels of so many rows is hot, a wide star seldom escapes them.
MANY_HOT_PIXELS, PROBED_ROWS = 0.002, 96


@dataclass(frozen=True, eq=False)
class Peaks:
    """First guesses at some sources, in the pixels of the image that was searched."""

    x: Array
    y: Array
    #: That of a Gaussian of about the same width.
    sigma: Array
    #: The sum of the 3 x 3 pixels about the maximum, and that sum over its noise.
    flux: Array
    snr: Array

    def __getitem__(self, chosen: Array | slice) -> "Peaks":
        return Peaks(*(values[chosen] for values in vars(self).values()))


def find_peaks(pixels: Array, variance: Array) -> Peaks:
    """Return the significant maxima that are wider than a hot pixel."""

    def search(rows: slice) -> Array:
        indices = _maxima(pixels, variance, rows)
        peaks = np.zeros((5, len(indices)))
        _describe(pixels, variance, indices, peaks)
        return peaks[:, peaks[-1] > 0]

    return Peaks(*np.hstack(thread_map(search, bands(pixels.shape))))


def without_hot_pixels(planes: Planes) -> Planes:
    """Return the planes, or if hot pixels would spoil most stars, a copy without the plain ones."""
    height, width = planes.pixels.shape
    probe = slice(max(height - PROBED_ROWS, 0) // 2, min((height + PROBED_ROWS) // 2, height))
    if len(_hot_pixels(planes, probe)[0]) <= MANY_HOT_PIXELS * width * (probe.stop - probe.start):
        return planes
    cleaned = replace(planes, pixels=frame_array((height, width)))
    cleaned.pixels[:] = planes.pixels
    # Of two that touch, the lower is a maximum only once the higher has gone.
    for rows in 2 * bands((height, width)):
        indices, levels = _hot_pixels(cleaned, rows)
        cleaned.pixels.reshape(-1)[indices] = levels
    return cleaned


def _hot_pixels(planes: Planes, rows: slice) -> tuple[Array, Array]:
    """Return the flat indices of maxima sharper than any star, and their neighbours' median."""
    pixels, indices = planes.pixels.reshape(-1), _maxima(planes.pixels, planes.variance, rows)
    width = planes.pixels.shape[1]
    levels = row_medians(pixels[indices[:, None] + [-width, -1, 1, width]])
    excess = pixels[indices] - np.maximum(levels, 0) / HOT_PIXEL_SHARE
    sharp = excess > PEAK_SIGMAS * np.sqrt(planes.variance.reshape(-1)[indices])
    return indices[sharp], levels[sharp]


def _maxima(pixels: Array, variance: Array, rows: slice) -> Array:
    """Return the flat indices of the significant maxima in some rows."""
    marks = np.zeros(pixels[rows].shape, bool)
    _mark_maxima(pixels, variance, rows.start, marks)
    return np.flatnonzero(marks) + rows.start * pixels.shape[1]


@compiled
def _mark_maxima(pixels: Array, variance: Array, start: int, marks: Array) -> None:
    """Mark the significant pixels that top their four neighbours; of equal ones, the first."""
    for y in range(start, start + len(marks)):
        if not 0 < y < len(pixels) - 1:
            continue
        below, row, above, noise = pixels[y - 1], pixels[y], pixels[y + 1], variance[y]
        marked = marks[y - start]
        for x in range(len(row) - 2):
            top = row[x + 1]
            high = top * abs(top) > np.float32(PEAK_SIGMAS**2 / 4) * noise[x + 1]
            first = (top > row[x]) & (top > below[x + 1])
            marked[x + 1] = high & first & (top >= row[x + 2]) & (top >= above[x + 1])


@compiled
def _describe(pixels: Array, variance: Array, indices: Array, peaks: Array) -> None:
    """Describe the maxima that nothing exceeds, on eight rays, before the light falls to half.

    `peaks` has a row for each field of `Peaks`. The columns of other maxima stay zero.
    """
    height, width = pixels.shape
    for k in range(len(indices)):
        y, x = indices[k] // width, indices[k] % width
        top, total, noise = pixels[y, x], 0.0, 0.0
        for i in range(y - 1, y + 2):
            for j in range(x - 1, x + 2):
                total, noise = total + pixels[i, j], noise + variance[i, j]
        across, down = pixels[y, x - 1] + pixels[y, x + 1], pixels[y - 1, x] + pixels[y + 1, x]
        real = total > PEAK_SIGMAS * np.sqrt(noise)
        real = real and across > 2 * NEIGHBOUR_SHARE * top and down > 2 * NEIGHBOUR_SHARE * top
        longest, shift_x, shift_y = 0, 0.0, 0.0
        for ray in range(8 if real else 0):
            sign = 1 - 2 * (ray % 2)
            dy, dx = sign * DIRECTIONS[ray // 2, 0], sign * DIRECTIONS[ray // 2, 1]
            i, j, steps = y + dy, x + dx, 0
            while real and 0 <= i < height and 0 <= j < width and pixels[i, j] > top / 2:
                real = steps < WIDEST_SOURCE and (
                    pixels[i, j] < top or (pixels[i, j] == top and sign > 0)
                )
                i, j, steps = i + dy, j + dx, steps + 1
            longest = steps if steps > longest else longest
            # The top of a flat or noisy source is not its middle, but the rays' ends point there.
            shift_x, shift_y = shift_x + dx * steps / 5, shift_y + dy * steps / 5
        if real:
            peaks[0, k], peaks[1, k], peaks[2, k] = x + shift_x, y + shift_y, 0.75 * longest + 0.7
            peaks[3, k], peaks[4, k] = total, total / np.sqrt(noise)
