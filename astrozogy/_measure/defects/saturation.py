"""The saturation level, from evidence that the brightest sources are clipped.

A converter clips at one value, at which pixels pile up. A full well, or a flat field applied after
clipping, leaves plateaus: tops that are flat in every direction and wider than those of stars.
Where the converter clips above the full well, bleed trails lie below the level.
"""

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag, bits, flagged_pixels
from astrozogy._common.statistics import median, quantile, row_medians
from astrozogy._common.threads import thread_map
from astrozogy._measure.background.patches import MOST_SPOTS, SPOT_RADIUS, PatchSample, spot_stamps
from astrozogy._read.image import Image

#: The brightest pixel of each square of this side is a candidate.
BLOCK = 32
#: Saturation lies at least so many sigmas above the sky. Noise can flatten a lower peak.
SATURATED_SIGMAS = 30
#: A peak's top is what lies within this fraction of its height.
TOP_SHARE = 0.1
#: The false-alarm probability of a pile-up, for each peak.
FALSE_ALARM = 1e-4
#: The top of a Gaussian covers 0.15 of its area above half height. A plateau covers this share,
PLATEAU_SHARE = 0.33
#: and more pixels than the four that symmetry can make equal.
PLATEAU_PIXELS = 6
#: A top with a larger ratio of axes lies on a hot column or a trail, which is flat lengthwise.
PLATEAU_ELONGATION = 3
#: A clipped star has this many times the area of fainter ones.
WIDENING = 1.4
#: A flat field raises no plateau by more than this factor above another.
FLAT_FIELD_RANGE = 1.3
#: A bleed trail holds this share of the saturation level for at least so many pixels.
TRAIL_LEVEL, TRAIL_LENGTH = 0.5, 6


def find_saturation(image: Image, patches: PatchSample) -> float | None:
    """Return the lowest saturated value: that of the header, or a lower one of the pixels."""
    levels = [image.saturation]
    if np.isfinite(patches.means).any():
        sigma = median(patches.powers["coarse"]) ** 0.5
        sky = median(patches.means)
        peaks = _peaks(image, sky + SATURATED_SIGMAS * sigma)
        if sigma > 0 and len(peaks):
            hard = _pile_up(peaks, sky, image.data.dtype)
            levels += [hard, _plateau(peaks, sky, hard)]
        # A header's level is wrong if the sky itself reaches it.
        if image.saturation is not None and image.saturation < sky + SATURATED_SIGMAS * sigma / 3:
            del levels[0]
    return min((level for level in levels if level is not None), default=None)


def _peaks(image: Image, floor: float) -> Array:
    """Return stamps of the highest peaks above a floor, highest first, with -inf where bad."""

    def brightest(rows: slice) -> Array:
        values = image.data[rows]
        if image.mask is not None and image.mask[rows].any():
            values = np.where(image.mask[rows], np.float32(np.nan), values)
        # The maximum of each column within each block, and then the highest of those.
        starts = range(0, len(values), BLOCK)
        tops = np.array([np.fmax.reduce(values[start : start + BLOCK]) for start in starts], float)
        tops = np.where(tops < np.inf, tops, -np.inf)
        tops = np.pad(tops, ((0, 0), (0, -tops.shape[1] % BLOCK)), constant_values=-np.inf)
        x = tops.reshape(len(tops), -1, BLOCK).argmax(axis=2) + np.arange(0, tops.shape[1], BLOCK)
        top = np.take_along_axis(tops, x, axis=1)
        high = top > floor
        x, top, first = x[high], top[high], BLOCK * np.nonzero(high)[0]
        column = values[np.minimum(first + np.arange(BLOCK)[:, None], len(values) - 1), x]
        return np.array([x, rows.start + first + (column == top).argmax(axis=0), top])

    shape = image.data.shape
    x, y, top = np.hstack(thread_map(brightest, bands(shape, 16 * BLOCK * shape[1])))
    best = np.argsort(-top, kind="stable")[:MOST_SPOTS]
    peaks = np.fmax(spot_stamps(image, x[best].astype(int), y[best].astype(int)), -np.inf)
    return peaks[peaks.max(axis=(1, 2)) <= top[best]]


def _cores(peaks: Array) -> Array:
    """Return the 3 x 3 pixels in the middle of each stamp as a row."""
    middle = slice(SPOT_RADIUS - 1, SPOT_RADIUS + 2)
    return peaks[:, middle, middle].reshape(-1, 9)


def _pile_up(peaks: Array, sky: float, dtype: np.dtype) -> float | None:
    """Return the value at which more pixels tie than rounding explains, if there is one.

    By chance, the ties with a peak's highest pixel are Poisson, with the mean number of pixels
    that each rounding step just below it holds.
    """
    tops = peaks[:, SPOT_RADIUS, SPOT_RADIUS]
    at_limit = float(tops[0]) if dtype.kind in "iu" and tops[0] == np.iinfo(dtype).max else None
    tied_tops = np.sum(_cores(peaks) == tops[:, None], axis=1) >= 2
    if not tied_tops.any():
        return at_limit
    # Mirror images in a noiseless star are equal too, but then so are those further out.
    ordered = np.sort(peaks.reshape(len(peaks), -1), axis=1)
    below = np.sum(ordered < tops[:, None], axis=1, keepdims=True)
    next_two = np.take_along_axis(ordered, np.maximum(below - [1, 2], 0), axis=1)
    mirrored = (next_two[:, 0] == next_two[:, 1]) & (ordered.shape[1] - below[:, 0] <= 4)
    step = np.diff(np.unique(ordered[:9][np.isfinite(ordered[:9])])).min(initial=tops[0] - sky)
    for top in np.unique(tops[tied_tops & ~mirrored])[::-1]:
        values, depth = peaks[tops == top], max(2 * TOP_SHARE * (top - sky), step)
        tied = np.sum(values == top)
        by_chance = (np.sum(values >= top - depth) - tied + 1) * step / depth
        piled = tied >= 3 and special.pdtrc(tied - 2, by_chance) < FALSE_ALARM
        if piled and not _exceeded(peaks, top, top):
            return float(top)
    return at_limit


def _plateau(peaks: Array, sky: float, hard: float | None) -> float | None:
    """Return where plateaus begin that a full well or a flat field has left uneven."""
    heights = peaks[:, SPOT_RADIUS, SPOT_RADIUS] - sky
    on_top = peaks > sky + (1 - TOP_SHARE) * heights[:, None, None]
    top, half = on_top.sum(axis=(1, 2)), np.sum(peaks > sky + heights[:, None, None] / 2, (1, 2))
    resolved = (half >= PLATEAU_PIXELS) & (_elongation(on_top) < PLATEAU_ELONGATION)
    high = resolved & (heights > heights[resolved].max(initial=0) / 2)
    flat = high & (top >= PLATEAU_PIXELS) & (top > PLATEAU_SHARE * half)
    # Defocused stars are flat at any brightness, but only saturation makes the brightest wider.
    if (fainter := resolved & ~high).any():
        flat &= half > WIDENING * quantile(half[fainter], 0.3)
    else:
        flat &= half < np.pi * SPOT_RADIUS**2
    if not flat.any():
        return None
    plateaus = np.where(on_top[flat], peaks[flat], np.nan).reshape(flat.sum(), -1)
    level = quantile(row_medians(plateaus), 0.1)
    if level == hard or _exceeded(peaks[~flat], level, sky + FLAT_FIELD_RANGE * (level - sky)):
        return None
    return sky + (1 - TOP_SHARE) * (level - sky)


def _elongation(regions: Array) -> Array:
    """Return the ratio of the axes of each of a stack of boolean regions, by second moments."""
    y, x = np.indices(regions.shape[1:]).reshape(2, -1)
    powers = np.array([x**0, x, y, x * x, x * y, y * y], float)
    sums = powers @ regions.reshape(len(regions), -1).T.astype(float)
    x, y, xx, xy, yy = sums[1:] / sums[0]
    # A pixel's own variance is 1 / 12 along each axis.
    trace = xx - x * x + yy - y * y + 1 / 6
    split = np.hypot(xx - x * x - yy + y * y, 2 * (xy - x * y))
    return np.sqrt((trace + split) / (trace - split))


def _exceeded(peaks: Array, level: float, ceiling: float) -> bool:
    """Return whether a source that is too broad for a cosmic ray rises well above a level."""
    cores = _cores(peaks)
    return bool(np.any((cores.min(axis=1) > 0.3 * level) & (np.sum(cores > ceiling, axis=1) > 2)))


def flag_bleeding(light: Array, flags: Array) -> None:
    """Flag, in place, the trails that run on from saturated pixels and end abruptly."""
    y, x = np.divmod(flagged_pixels(flags, Flag.SATURATED), flags.shape[1])
    for step in (1, -1) if len(x) else ():
        _flag_trails(light, flags, y, x, step)
        _flag_trails(light.T, flags.T, x, y, step)


def _flag_trails(light: Array, flags: Array, y: Array, x: Array, step: int) -> None:
    """Flag trails that leave these saturated pixels in one direction along their columns."""
    ahead = y[:, None] + step * np.arange(1, TRAIL_LENGTH + 1)
    last = (ahead[:, -1] >= 0) & (ahead[:, -1] < len(light))
    last[last] = flags[ahead[last, 0], x[last]] & bits(Flag.SATURATED) == 0
    y, x, ahead = y[last], x[last], ahead[last]
    bright = light[ahead, x[:, None]].min(axis=1) > TRAIL_LEVEL * light[y, x]
    for row, column in zip(y[bright], x[bright], strict=True):
        line = np.append(light[row::step, column], [0, 0])
        length = int(np.argmin(line > TRAIL_LEVEL * line[0]))
        # Its last pixel is only partly filled. The light of a star would fade gently.
        if line[length + 1] < TRAIL_LEVEL * line[length - 1] / 2:
            flags[row::step, column][: length + 1] = Flag.SATURATED | Flag.UNUSABLE
