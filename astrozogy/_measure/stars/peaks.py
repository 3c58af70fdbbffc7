"""Where the sources are, roughly."""

from dataclasses import replace

import numpy as np

from astrozogy._common.arrays import Array, bands, frame_array
from astrozogy._common.frame import Planes
from astrozogy._common.threads import compiled, thread_map
from astrozogy._measure.defects.inpainting import DIRECTIONS

#: A peak's pixel must reach so many sigmas, and the sum of its 3 x 3 pixels so many.
PIXEL_SIGMAS, PEAK_SIGMAS = 2.5, 5.0
#: The neighbours of a star of FWHM 1.1 pixels hold this share of its peak. Less is a hot pixel.
NEIGHBOUR_SHARE = 0.1
#: The largest half width at half maximum, in pixels, of a source.
WIDEST_SOURCE = 40
#: A spike's neighbours hold less than this share of it, as those of a star of FWHM 1.4 do not.
SPIKE_SHARE = 0.22
#: With spikes on this share of the pixels of so many rows, a wide star seldom escapes them.
MANY_SPIKES, PROBED_ROWS = 0.002, 96


def find_peaks(pixels: Array, variance: Array) -> Array:
    """Return a row for each peak: x, y, a guess at its sigma, and its significance."""

    def search(rows: slice) -> Array:
        indices = _maxima(pixels, variance, rows)
        peaks = np.zeros((len(indices), 4))
        _describe(pixels, variance, indices, peaks)
        return peaks[peaks[:, 3] > 0]

    return np.concatenate(thread_map(search, bands(pixels.shape)))


def without_spikes(planes: Planes) -> Planes:
    """Return the planes, or if hot pixels would spoil most stars, a copy without the plain ones."""
    height, width = planes.pixels.shape
    probe = slice(max(height - PROBED_ROWS, 0) // 2, min((height + PROBED_ROWS) // 2, height))
    if len(_spikes(planes, probe)[0]) <= MANY_SPIKES * width * (probe.stop - probe.start):
        return planes
    cleaned = replace(planes, pixels=frame_array((height, width)))
    cleaned.pixels[:] = planes.pixels
    # Of two that touch, the lower is a maximum only once the higher has gone.
    for rows in 2 * bands((height, width)):
        indices, levels = _spikes(cleaned, rows)
        cleaned.pixels.reshape(-1)[indices] = levels
    return cleaned


def _spikes(planes: Planes, rows: slice) -> tuple[Array, Array]:
    """Return the maxima that are sharper than any star, and the level of their neighbours."""
    pixels, indices = planes.pixels.reshape(-1), _maxima(planes.pixels, planes.variance, rows)
    steps = DIRECTIONS[:2] @ [planes.pixels.shape[1], 1]
    levels = np.median(pixels[indices[:, None] + np.append(steps, -steps)], axis=1)
    excess = pixels[indices] - np.maximum(levels, 0) / SPIKE_SHARE
    sharp = excess > PEAK_SIGMAS * np.sqrt(planes.variance.reshape(-1)[indices])
    return indices[sharp], levels[sharp]


def _maxima(pixels: Array, variance: Array, rows: slice) -> Array:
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
            high = top * abs(top) > np.float32(PIXEL_SIGMAS**2) * noise[x + 1]
            first = (top > row[x]) & (top > below[x + 1])
            marked[x + 1] = high & first & (top >= row[x + 2]) & (top >= above[x + 1])


@compiled
def _describe(pixels: Array, variance: Array, indices: Array, peaks: Array) -> None:
    """Describe the maxima that nothing exceeds, on eight rays, before the light falls to half."""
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
            peaks[k, 0], peaks[k, 1] = x + shift_x, y + shift_y
            peaks[k, 2], peaks[k, 3] = 0.75 * longest + 0.7, total / np.sqrt(noise)
