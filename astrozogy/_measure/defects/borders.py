"""Parts of a frame that saw no sky: overscan strips, and regions filled with a constant."""

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Shape, frame_array
from astrozogy._measure.background.mesh import finite_median
from astrozogy._measure.background.noise import is_noisy
from astrozogy._measure.background.patches import PatchSample
from astrozogy._read.image import Image

#: Noise does not repeat one value this many times in a line.
BLANK_RUN = 16
#: If it repeats from one pixel to the next more often than this, runs prove nothing.
MOST_REPEATS = 0.3
#: The chance, for each pixel, that noise is taken for a fill.
FALSE_ALARM = 1e-9
#: A constant this many sigmas above all the sky is saturation.
SATURATED_SIGMAS = 20
#: An overscan strip takes at most this share of a side,
WIDEST_STRIP = 0.15
#: ends in a step of at least so many sigmas of one pixel,
STEP_SIGMAS = 3.0
#: and is sought on this many lines across it.
STRIP_LINES = 48


def find_blank(image: Image, patches: PatchSample) -> Array | None:
    """Return which pixels saw no sky, if any. In an image without noise, flat parts are sky."""
    data, flat = (
        image.data,
        patches.powers["coarse"] <= (1e-6 * (patches.means - patches.origin)) ** 2,
    )
    live = np.isfinite(patches.means) & ~flat
    if min(data.shape) < 2 * BLANK_RUN or not live.any() or not is_noisy(patches, live):
        return None
    sigma = patches.unit * float(np.median(patches.lit.std(axis=1)))
    views = data, data[::-1], data.T, data.T[::-1]
    strips = [_strip_width(view, sigma) for view in views]

    rows, columns = np.nonzero(flat)
    found = [data[patches.grid.rows[rows], patches.grid.columns[columns]]]
    found += [
        view[0, 1:][_opened(view[:1, 1:] == view[:1, :-1], (1, BLANK_RUN))[0]] for view in views
    ]
    values, counts = np.unique(np.concatenate(found), return_counts=True)
    values = values[np.argsort(-counts, kind="stable")]
    fills = values[values < np.quantile(patches.means[live], 0.9) + SATURATED_SIGMAS * sigma][:3]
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
    lit = patches.lit
    if patches.photon_starved and np.median(heights) < 5 * sigma:
        # Resampling spreads each photon over up to four pixels, which are then not independent.
        side = int(np.sqrt(4 * np.log(FALSE_ALARM) / np.log(patches.empty_share)))
        return [(side, side)]
    repeats = np.median(np.mean(lit[:, 1:] == lit[:, :-1], axis=1)) + 1 / lit.shape[1]
    run = int(np.ceil(np.log(FALSE_ALARM) / np.log(min(repeats, MOST_REPEATS))))
    return [(1, run), (run, 1)] if repeats < MOST_REPEATS else []


def _opened(marked: Array, window: Shape) -> Array:
    """Keep the marks that are part of a rectangle full of marks: a morphological opening."""
    size = window[0] | 1, window[1] | 1
    # A square may reach beyond the frame, or it would miss the thin ends of blank corners.
    eroded = ndimage.minimum_filter(marked, size, mode="constant", cval=min(size) > 1)
    return ndimage.maximum_filter(eroded, size)


def _strip_width(data: Array, sigma: float) -> int:
    """Return how many of the first rows are overscan, which has the bias level and read noise."""
    lines = data[: int(WIDEST_STRIP * len(data)) + 8, :: data.shape[1] // STRIP_LINES + 1]
    lines = np.where(np.isfinite(lines), lines, np.nan).astype(float)
    level = finite_median(lines)
    # Under a bright sky the strip lacks its photon noise, even where vignetting hides the step.
    steps = abs(np.diff(lines, axis=0))
    scatter = finite_median(np.where(steps > 0, steps, np.nan))
    unlit = (level[:-1] < level[-1] - STEP_SIGMAS * sigma) & (scatter < sigma / STEP_SIGMAS)
    ends = np.flatnonzero(unlit & (np.cumsum(unlit) > 0.8 * np.arange(1, len(unlit) + 1)))
    width = int(ends[-1]) + 2 if len(ends) else 0
    # The step may take two rows. Its edge is straight, so nearly every line shows it.
    steps = level[3:-5] - level[:-8]
    for row in np.flatnonzero(steps > STEP_SIGMAS * sigma)[::-1]:
        step, beyond = steps[row], level[row + 3 : row + 9]
        sudden = np.ptp(beyond) < step / 4 and np.median(level[: row + 1]) < beyond[0] - step / 2
        if sudden and np.mean(lines[row + 3] - lines[row] > step / 4) > 0.8:
            dark = level[: row + 3] < np.median(beyond) - max(sigma, step / 20)
            return max(width, int(np.flatnonzero(dark).max(initial=row)) + 1)
    return width
