"""Offsets of whole rows and columns, as the readout of CMOS and unshielded cameras leaves them."""

import math

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import MASKED
from astrozogy._common.statistics import robust_rms, row_medians
from astrozogy._measure.defects.columns import CLIP_SIGMAS

#: Banding is sought at so many pixels of each line, which it must have, in so many lines.
PROBED_PIXELS, PROBED_LINES = 96, 384
#: Each offset is then measured at so many pixels.
MEASURED_PIXELS = 1024
#: Differences of this order from line to line keep banding, and hardly any light of the sky.
ORDER = 4
#: Offsets of this many sigmas of one pixel add 5% to the variance of a typical matched filter.
LEAST_OFFSET = 0.1
#: Banding must be detected at so many sigmas.
DETECTION_SIGMAS = 4.5
#: A line with so many times the typical offset is left alone: it is bad, or a satellite's.
LARGEST_OFFSET = 4.0
#: What so many neighbouring lines share beyond this part of the typical offset is a galaxy's light.
NEIGHBOURS, SHARED_OFFSET = 15, 0.7


def remove_banding(light: Array, flags: Array, noise: float) -> None:
    """Level the rows in place, and then the columns, if their offsets are significant."""
    if min(light.shape) < PROBED_PIXELS:
        return
    for lines, marks in ((light, flags), (light.T, flags.T)):
        if _is_banded(lines, marks, noise):
            offsets = _offsets(lines, marks, noise)
            for part in bands(lines.shape):
                lines[part] -= offsets[part, None] * (marks[part] & MASKED == 0)


def _is_banded(lines: Array, flags: Array, noise: float) -> bool:
    """Return whether the two halves of the frame share their steps from line to line.

    The sum of the halves' steps has the variance of their difference plus four times the banding's.
    """
    first = max(len(lines) - PROBED_LINES, 0) // 2
    probed = np.s_[first : first + PROBED_LINES, :: lines.shape[1] // PROBED_PIXELS | 1]
    steps = _differences(_good_values(lines[probed], flags[probed]))
    left, right = (_robust_means(half, noise) for half in np.array_split(steps, 2, axis=1))
    known = left * right != 0
    if known.sum() < PROBED_PIXELS / 2:
        return False
    common, random = robust_rms((left + right)[known]), robust_rms((left - right)[known])
    # The logarithm of the ratio of two such scatters errs by 2 over the root of their number.
    significant = common > random * np.exp(DETECTION_SIGMAS * 2 / np.sqrt(known.sum()))
    return bool(significant and common**2 - random**2 > (2 * LEAST_OFFSET * noise) ** 2)


def _offsets(lines: Array, flags: Array, noise: float) -> Array:
    """Return the offset of each line that is due to the readout."""
    step = lines.shape[1] // MEASURED_PIXELS | 1
    parts = (_good_values(lines[part, ::step], flags[part, ::step]) for part in bands(lines.shape))
    offsets = np.concatenate([_robust_means(part, noise) for part in parts])
    typical = robust_rms(_differences(offsets))
    shared = ndimage.median_filter(offsets, NEIGHBOURS, mode="nearest")
    offsets -= shared - shared.clip(-SHARED_OFFSET * typical, SHARED_OFFSET * typical)
    return np.where(abs(offsets) < LARGEST_OFFSET * typical, offsets, 0)


def _differences(lines: Array) -> Array:
    """Return differences across the lines, in which white noise keeps its variance."""
    return np.diff(lines, ORDER, axis=0) / math.sqrt(math.comb(2 * ORDER, ORDER))


def _good_values(values: Array, flags: Array) -> Array:
    return np.where(flags & MASKED == 0, values, np.nan)


def _robust_means(lines: Array, noise: float) -> Array:
    """Return the winsorised mean of each line, or zero if most of it is missing."""
    count, middle = np.isfinite(lines).sum(axis=1), row_medians(lines)
    rest = np.nansum(
        (lines - middle[:, None]).clip(-CLIP_SIGMAS * noise, CLIP_SIGMAS * noise), axis=1
    )
    return np.where(4 * count > lines.shape[1], middle + rest / np.maximum(count, 1), 0)
