"""Parts of a frame that saw no sky: overscan strips, and regions filled with a constant."""

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Shape, frame_array
from astrozogy._common.flags import Flag, bits, flagged_pixels
from astrozogy._common.neighbours import dilated
from astrozogy._common.statistics import median, quantile, row_medians
from astrozogy._measure.background.noise import is_noisy
from astrozogy._measure.background.patches import PatchSample
from astrozogy._measure.defects.saturation import SATURATED_SIGMAS
from astrozogy._read.image import Image

#: Noise does not repeat one value this many times in a line.
BLANK_RUN = 16
#: If it repeats from one pixel to the next more often than this, runs prove nothing.
MOST_REPEATS = 0.3
#: The chance, for each pixel, that noise is taken for a fill.
FALSE_ALARM = 1e-9
#: An overscan strip takes at most this share of a side,
WIDEST_STRIP = 0.15
#: ends in a step of at least so many sigmas of one pixel,
STEP_SIGMAS = 3.0
#: and is sought on this many lines across it.
STRIP_LINES = 48


def find_blank(image: Image, patches: PatchSample) -> Array | None:
    """Return which pixels saw no sky, if any. In an image without noise, flat parts are sky."""
    data = image.data
    flat = patches.powers["coarse"] <= (1e-6 * (patches.means - patches.origin)) ** 2
    live = np.isfinite(patches.means) & ~flat
    if min(data.shape) < 2 * BLANK_RUN or not live.any() or not is_noisy(patches, live):
        return None
    sigma = patches.unit * median(patches.varied.std(axis=1))
    views = data, data[::-1], data.T, data.T[::-1]
    strips = [_overscan_width(view, sigma) for view in views]

    # The values that may be a fill: those of constant patches, and of long runs along an edge.
    rows, columns = np.nonzero(flat)
    found = [data[patches.grid.rows[rows], patches.grid.columns[columns]]]
    for edge in (view[0] for view in views):
        repeats = np.cumsum(edge[1:] == edge[:-1])
        found.append(edge[BLANK_RUN + 1 :][repeats[BLANK_RUN:] - repeats[:-BLANK_RUN] == BLANK_RUN])
    values, counts = np.unique(np.concatenate(found), return_counts=True)
    values = values[np.argsort(-counts, kind="stable")]
    fills = values[values < quantile(patches.means[live], 0.9) + SATURATED_SIGMAS * sigma][:3]
    if not any(strips) and not len(fills):
        return None

    blank = frame_array(data.shape, bool)
    for view, width in zip((blank, blank[::-1], blank.T, blank.T[::-1]), strips, strict=True):
        view[:width] = True
    for fill in fills:
        for window in _windows(patches, patches.means[live] - fill, sigma):
            blank |= _opened(data == fill, window)
    return blank if blank.any() else None


def _windows(patches: PatchSample, heights: Array, sigma: float) -> list[Shape]:
    """Return rectangles that live pixels fill with one value only with the chance `FALSE_ALARM`.

    If each takes it with probability p, that is an area of log(FALSE_ALARM) / log(p). `heights` are
    those of the live patches above the value.
    """
    if abs(heights).min() > 5 * sigma:
        return [(1, 1)]
    rows = patches.varied
    if patches.has_few_photons and median(heights) < 5 * sigma:
        # Resampling spreads each photon over up to four pixels, which are then not independent.
        side = int(np.sqrt(4 * np.log(FALSE_ALARM) / np.log(patches.empty_share)))
        return [(side, side)]
    repeats = median(np.mean(rows[:, 1:] == rows[:, :-1], axis=1)) + 1 / rows.shape[1]
    run = int(np.ceil(np.log(FALSE_ALARM) / np.log(min(repeats, MOST_REPEATS))))
    return [(1, run), (run, 1)] if repeats < MOST_REPEATS else []


def _opened(marked: Array, window: Shape) -> Array:
    """Keep the marks that are part of a rectangle full of marks: a morphological opening."""
    # A square may reach beyond the frame, or it would miss the thin ends of blank corners.
    for operation, beyond in ((np.logical_and, min(window) > 1), (np.logical_or, False)):
        for side in window:
            marked = _running(operation, marked, side // 2, beyond).T
    return marked


def _running(operation: np.ufunc, marked: Array, reach: int, beyond: bool) -> Array:
    """Combine each row with those within a reach, by doubling. This is far faster than ndimage."""
    rows, length = np.pad(marked, ((reach, reach), (0, 0)), constant_values=beyond), 1
    while step := min(length, 2 * reach + 1 - length):
        rows, length = operation(rows[step:], rows[:-step]), length + step
    return rows


def _overscan_width(data: Array, sigma: float) -> int:
    """Return how many of the first rows are overscan, which has the bias level and read noise.

    `sigma` is the noise of one pixel of the sky.
    """
    lines = data[: int(WIDEST_STRIP * len(data)) + 8, :: data.shape[1] // STRIP_LINES + 1]
    lines = np.where(np.isfinite(lines), lines, np.nan).astype(float)
    level = row_medians(lines)
    # Under a bright sky the strip lacks its photon noise, even where vignetting hides the step.
    steps = abs(np.diff(lines, axis=0))
    scatter = row_medians(np.where(steps > 0, steps, np.nan))
    unlit = (level[:-1] < level[-1] - STEP_SIGMAS * sigma) & (scatter < sigma / STEP_SIGMAS)
    ends = np.flatnonzero(unlit & (np.cumsum(unlit) > 0.8 * np.arange(1, len(unlit) + 1)))
    width = int(ends[-1]) + 2 if len(ends) else 0
    # The step may take two rows. Its edge is straight, so nearly every line shows it.
    steps = level[3:-5] - level[:-8]
    for row in np.flatnonzero(steps > STEP_SIGMAS * sigma)[::-1]:
        step, beyond = steps[row], level[row + 3 : row + 9]
        sudden = np.ptp(beyond) < step / 4 and median(level[: row + 1]) < beyond[0] - step / 2
        if sudden and np.mean(lines[row + 3] - lines[row] > step / 4) > 0.8:
            dark = level[: row + 3] < median(beyond) - max(sigma, step / 20)
            return max(width, int(np.flatnonzero(dark).max(initial=row)) + 1)
    return width


def flag_saturated_borders(pixels: Array, flags: Array) -> None:
    """Add to the border what is saturated all along it, as rows at the edge of a chip can be."""
    if not np.bitwise_or.reduce(flags, None) & bits(Flag.NO_DATA):
        return
    saturated, width = flagged_pixels(flags, Flag.SATURATED), flags.shape[1]
    beside = flags.take(saturated + np.array([[-width], [-1], [1], [width]]), mode="clip")
    contacts = np.sum(beside & bits(Flag.NO_DATA) != 0, axis=0)
    if not contacts.any():
        return
    labels, count = ndimage.label(dilated(flags & bits(Flag.SATURATED)))
    regions = labels.take(saturated)
    touching, areas = (np.bincount(regions, weights, count + 1) for weights in (contacts, None))
    # A star touches the border along its diameter at most, which is about the root of its area.
    border = (touching > 2 * np.sqrt(areas) + 2)[labels]
    pixels[border], flags[border] = 0, Flag.NO_DATA | Flag.UNUSABLE
