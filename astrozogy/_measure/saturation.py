"""The level at which an image saturates, found from the flat tops of its brightest stars."""

import numpy as np

from astrozogy._common.arrays import Array, bands, stamps
from astrozogy._common.threads import thread_map
from astrozogy._measure.mesh import finite_median
from astrozogy._measure.patches import Patches
from astrozogy._read.image import Image

#: The brightest pixel of each square of this side is a candidate, and so many are examined.
BLOCK, MOST_PEAKS = 32, 200
#: The radius of the stamp in which a peak's shape is judged.
REACH = 10
#: Peaks lower than so many sigmas say nothing: noise and rounding can flatten them.
LEAST_HEIGHT = 30
#: A peak's top is what lies within this fraction of its height.
TOP = 0.1
#: The top of a Gaussian covers 0.15 of its area above half height. A flat one covers this share,
FLAT_SHARE = 0.33
#: and more pixels than the four that symmetry can make equal.
FLAT_PIXELS = 6
#: It has this many times the area of fainter stars, or without those, fewer pixels than this.
WIDER, FILLED = 1.4, 300
#: A flat field raises no plateau by more than this factor above another.
UNEVEN = 1.3


def find_saturation(image: Image, patches: Patches) -> float | None:
    """Return the lowest saturated value: that of the header, or a lower one of the pixels."""
    levels = [image.saturation]
    noisy = np.isfinite(patches.powers["fine"])
    if noisy.any():
        sigma = float(np.sqrt(np.median(patches.powers["coarse"][noisy])))
        sky = float(np.median(patches.means[noisy]))
        peaks = _peaks(image, sky + LEAST_HEIGHT * sigma)
        if sigma > 0 and len(peaks):
            hard = _hard_limit(peaks, image.data.dtype)
            levels += [hard, _soft_limit(peaks, sky, hard)]
        # A header's level is wrong if the sky itself lies above it.
        if image.saturation is not None and image.saturation < sky + LEAST_HEIGHT * sigma / 3:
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
    peaks = stamps(image.data, x[best], y[best], REACH).astype(float)
    if image.mask is not None:
        peaks[stamps(image.mask, x[best], y[best], REACH, True)] = -np.inf
    peaks[~np.isfinite(peaks)] = -np.inf
    return peaks[peaks.max(axis=(1, 2)) <= top[best]]


def _hard_limit(peaks: Array, dtype: np.dtype) -> float | None:
    """Return the value at which several pixels of a peak are cut off, if one is."""
    tops = peaks[:, REACH, REACH]
    core = peaks[:, REACH - 1 : REACH + 2, REACH - 1 : REACH + 2]
    # Mirror images in a noiseless star are equal too, but then so are those further out.
    ties = np.sum(core == tops[:, None, None], axis=(1, 2))
    ordered = np.sort(peaks.reshape(len(peaks), -1), axis=1)
    below = np.sum(ordered < tops[:, None], axis=1, keepdims=True)
    next_two = np.take_along_axis(ordered, np.maximum(below - [1, 2], 0), axis=1)
    mirrored = (next_two[:, 0] == next_two[:, 1]) & (ordered.shape[1] - below[:, 0] <= 4)
    for top in np.unique(tops[(ties >= 2) & ~mirrored])[::-1]:
        pixels = np.sum(peaks[tops == top] == top)
        if pixels >= 3 and not _contradicted(peaks, top, top):
            return float(top)
    if dtype.kind in "iu" and tops[0] == np.iinfo(dtype).max:
        return float(tops[0])
    return None


def _soft_limit(peaks: Array, sky: float, hard: float | None) -> float | None:
    """Return where plateaus begin that a full well or a flat field has left uneven."""
    heights = peaks[:, REACH, REACH] - sky
    relative = (peaks - sky) / heights[:, None, None]
    top, half = (np.sum(relative > level, axis=(1, 2)) for level in (1 - TOP, 0.5))
    resolved = half >= FLAT_PIXELS
    high = heights > heights[resolved].max(initial=0) / 2
    flat = high & (top >= FLAT_PIXELS) & (top > FLAT_SHARE * half)
    # Defocused stars are flat at any brightness, but only saturation makes the brightest wider.
    fainter = resolved & ~high
    flat &= half > WIDER * np.quantile(half[fainter], 0.3) if fainter.any() else half < FILLED
    if not flat.any():
        return None
    plateaus = np.where(relative[flat] > 1 - TOP, peaks[flat], np.nan).reshape(flat.sum(), -1)
    plateau = float(np.quantile(finite_median(plateaus), 0.1))
    if plateau == hard or _contradicted(peaks[~flat], plateau, sky + UNEVEN * (plateau - sky)):
        return None
    return sky + (1 - TOP) * (plateau - sky)


def _contradicted(peaks: Array, level: float, ceiling: float) -> bool:
    """Return whether a source that is too broad for a cosmic ray rises well above a level."""
    core = peaks[:, REACH - 1 : REACH + 2, REACH - 1 : REACH + 2]
    return bool(
        np.any((core.min(axis=(1, 2)) > 0.3 * level) & (np.sum(core > ceiling, axis=(1, 2)) > 2))
    )
