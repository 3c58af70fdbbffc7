"""The saturation level, from evidence that the brightest sources are clipped.

A converter clips at one value, at which pixels pile up. A full well, or a flat field applied after
clipping, leaves plateaus: tops that are flat in every direction and wider than those of stars.
Where the converter clips above the full well, bleed trails lie below the level.
"""

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag, bits
from astrozogy._common.threads import thread_map
from astrozogy._measure.background.mesh import finite_median
from astrozogy._measure.background.patches import PatchSample, image_stamps
from astrozogy._read.image import Image

#: The brightest pixel of each square of this side is a candidate, and so many are examined.
BLOCK, MOST_PEAKS = 32, 200
#: The radius of the stamp in which a peak's shape is judged.
RADIUS = 10
#: Noise can flatten a peak that is lower than so many sigmas.
PEAK_SIGMAS = 30
#: A peak's top is what lies within this fraction of its height.
TOP = 0.1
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

_SATURATED = bits(Flag.SATURATED)


def find_saturation(image: Image, patches: PatchSample) -> float | None:
    """Return the lowest saturated value: that of the header, or a lower one of the pixels."""
    levels = [image.saturation]
    noisy = np.isfinite(patches.powers["fine"])
    if noisy.any():
        sigma = float(np.sqrt(np.median(patches.powers["coarse"][noisy])))
        sky = float(np.median(patches.means[noisy]))
        peaks = _peaks(image, sky + PEAK_SIGMAS * sigma)
        if sigma > 0 and len(peaks):
            hard = _pile_up(peaks, sky, image.data.dtype)
            levels += [hard, _plateau(peaks, sky, hard)]
        # A header's level is wrong if the sky itself reaches it.
        if image.saturation is not None and image.saturation < sky + PEAK_SIGMAS * sigma / 3:
            del levels[0]
    return min((level for level in levels if level is not None), default=None)


def _peaks(image: Image, floor: float) -> Array:
    """Return stamps of the highest peaks above a floor, highest first, with -inf where bad."""

    def strongest(rows: slice) -> Array:
        values = image.data[rows]
        if image.mask is not None and image.mask[rows].any():
            values = np.where(image.mask[rows], -np.inf, values)
        tops = values.max(axis=0)
        if np.isnan(tops).any():
            tops = np.fmax.reduce(values, axis=0)
        tops = np.append(np.where(tops < np.inf, tops, -np.inf), [-np.inf] * (-len(tops) % BLOCK))
        x = tops.reshape(-1, BLOCK).argmax(axis=1) + np.arange(0, len(tops), BLOCK)
        x = x[tops[x] > floor]
        return np.array([x, rows.start + (values[:, x] == tops[x]).argmax(axis=0), tops[x]], float)

    shape = image.data.shape
    x, y, top = np.hstack(thread_map(strongest, bands(shape, BLOCK * shape[1])))
    best = np.argsort(-top, kind="stable")[:MOST_PEAKS]
    peaks, bad = image_stamps(image, x[best], y[best], RADIUS)
    peaks[bad] = -np.inf
    return peaks[peaks.max(axis=(1, 2)) <= top[best]]


def _pile_up(peaks: Array, sky: float, dtype: np.dtype) -> float | None:
    """Return the value at which more pixels tie than rounding explains, if there is one.

    By chance, the ties with a peak's highest pixel are Poisson, with the mean number of pixels
    that each rounding step just below it holds.
    """
    tops = peaks[:, RADIUS, RADIUS]
    core = peaks[:, RADIUS - 1 : RADIUS + 2, RADIUS - 1 : RADIUS + 2]
    ties = np.sum(core == tops[:, None, None], axis=(1, 2))
    # Mirror images in a noiseless star are equal too, but then so are those further out.
    ordered = np.sort(peaks.reshape(len(peaks), -1), axis=1)
    below = np.sum(ordered < tops[:, None], axis=1, keepdims=True)
    next_two = np.take_along_axis(ordered, np.maximum(below - [1, 2], 0), axis=1)
    mirrored = (next_two[:, 0] == next_two[:, 1]) & (ordered.shape[1] - below[:, 0] <= 4)
    step = np.diff(np.unique(ordered[:9][np.isfinite(ordered[:9])])).min(initial=tops[0] - sky)
    for top in np.unique(tops[(ties >= 2) & ~mirrored])[::-1]:
        values, depth = peaks[tops == top], max(2 * TOP * (top - sky), step)
        tied = np.sum(values == top)
        by_chance = (np.sum(values >= top - depth) - tied + 1) * step / depth
        piled = tied >= 3 and special.pdtrc(tied - 2, by_chance) < FALSE_ALARM
        if piled and not _exceeded(peaks, top, top):
            return float(top)
    if dtype.kind in "iu" and tops[0] == np.iinfo(dtype).max:
        return float(tops[0])
    return None


def _plateau(peaks: Array, sky: float, hard: float | None) -> float | None:
    """Return where plateaus begin that a full well or a flat field has left uneven."""
    heights = peaks[:, RADIUS, RADIUS] - sky
    relative = (peaks - sky) / heights[:, None, None]
    on_top = relative > 1 - TOP
    top, half = on_top.sum(axis=(1, 2)), np.sum(relative > 0.5, axis=(1, 2))
    resolved = (half >= PLATEAU_PIXELS) & (_elongation(on_top) < PLATEAU_ELONGATION)
    high = resolved & (heights > heights[resolved].max(initial=0) / 2)
    flat = high & (top >= PLATEAU_PIXELS) & (top > PLATEAU_SHARE * half)
    # Defocused stars are flat at any brightness, but only saturation makes the brightest wider.
    if (fainter := resolved & ~high).any():
        flat &= half > WIDENING * np.quantile(half[fainter], 0.3)
    else:
        flat &= half < np.pi * RADIUS**2
    if not flat.any():
        return None
    plateaus = np.where(on_top[flat], peaks[flat], np.nan).reshape(flat.sum(), -1)
    level = float(np.quantile(finite_median(plateaus), 0.1))
    if level == hard or _exceeded(peaks[~flat], level, sky + FLAT_FIELD_RANGE * (level - sky)):
        return None
    return sky + (1 - TOP) * (level - sky)


def _elongation(regions: Array) -> Array:
    """Return the ratio of the axes of each of a stack of boolean regions, by second moments."""
    places = np.indices(regions.shape[1:]).reshape(2, -1)
    weights = regions.reshape(len(regions), -1) / regions.sum(axis=(1, 2))[:, None]
    offsets = places - (weights @ places.T)[..., None]
    # A pixel's own variance is 1 / 12.
    minor, major = (
        np.linalg.eigvalsh(offsets * weights[:, None] @ offsets.swapaxes(1, 2)).T + 1 / 12
    )
    return np.sqrt(major / minor)


def _exceeded(peaks: Array, level: float, ceiling: float) -> bool:
    """Return whether a source that is too broad for a cosmic ray rises well above a level."""
    core = peaks[:, RADIUS - 1 : RADIUS + 2, RADIUS - 1 : RADIUS + 2]
    return bool(
        np.any((core.min(axis=(1, 2)) > 0.3 * level) & (np.sum(core > ceiling, axis=(1, 2)) > 2))
    )


def flag_bleeding(light: Array, flags: Array) -> None:
    """Flag, in place, the trails that run on from saturated pixels and end abruptly."""
    places = [
        np.flatnonzero(flags[rows] & _SATURATED != 0) + rows.start * flags.shape[1]
        for rows in bands(flags.shape)
        if flags[rows].any()
    ]
    if places:
        y, x = np.divmod(np.concatenate(places), flags.shape[1])
        for step in (1, -1):
            _follow_columns(light, flags, y, x, step)
            _follow_columns(light.T, flags.T, x, y, step)


def _follow_columns(light: Array, flags: Array, y: Array, x: Array, step: int) -> None:
    """Flag trails that leave these saturated pixels in one direction along their columns."""
    ahead = y[:, None] + step * np.arange(1, TRAIL_LENGTH + 1)
    last = (ahead[:, -1] >= 0) & (ahead[:, -1] < len(light))
    last[last] = flags[ahead[last, 0], x[last]] & _SATURATED == 0
    y, x, ahead = y[last], x[last], ahead[last]
    bright = light[ahead, x[:, None]].min(axis=1) > TRAIL_LEVEL * light[y, x]
    for row, column in zip(y[bright], x[bright], strict=True):
        line = np.append(light[row::step, column], [0, 0])
        length = int(np.argmin(line > TRAIL_LEVEL * line[0]))
        # Its last pixel is only partly filled. The light of a star would fade gently.
        if line[length + 1] < TRAIL_LEVEL * line[length - 1] / 2:
            flags[row::step, column][: length + 1] = Flag.SATURATED | Flag.UNUSABLE
