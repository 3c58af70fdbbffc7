"""Offsets of whole rows and columns, as the readout of CMOS and unshielded cameras leaves them."""

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import MASKED
from astrozogy._common.statistics import robust_rms
from astrozogy._measure.mesh import finite_median

#: Shorter lines than this cannot show their offsets.
SHORTEST = 96
#: Banding is sought in so many lines, at so many of their pixels, and measured at so many.
PROBED_LINES, PROBED_PIXELS, MEASURED_PIXELS = 384, 96, 1024
#: Offsets of this many sigmas of one pixel add 5% to the variance of a typical matched filter.
LEAST_OFFSET = 0.1
#: The logarithm of the ratio of two robust scatters of n values errs by 1.65 over the root of n.
PROOF = 4.5 * 1.65
#: Pixels count for at most so many sigmas, so that stars do not lift their lines.
CLIP = 1.5
#: A line with so many times the typical offset is left alone: it is bad, or a satellite's.
LARGEST = 4.0


def remove_banding(light: Array, flags: Array, noise: float) -> None:
    """Level the rows in place, and then the columns, if their offsets are beyond doubt."""
    if min(light.shape) < SHORTEST:
        return
    for lines, marks in ((light, flags), (light.T, flags.T)):
        if _is_banded(lines, marks, noise):
            step = lines.shape[1] // MEASURED_PIXELS | 1
            parts = bands(lines.shape)
            offsets = np.concatenate(
                [_levels(_good(lines[part, ::step], marks[part, ::step]), noise) for part in parts]
            )
            offsets -= np.median(offsets)
            offsets[abs(offsets) > LARGEST * robust_rms(offsets)] = 0
            for part in parts:
                lines[part] -= offsets[part, None] * (marks[part] & MASKED == 0)


def _is_banded(lines: Array, flags: Array, noise: float) -> bool:
    """Return whether the two halves of the frame agree on the steps from line to line."""
    first = max(len(lines) - PROBED_LINES, 0) // 2
    probed = np.s_[first : first + PROBED_LINES, :: lines.shape[1] // PROBED_PIXELS | 1]
    steps = np.diff(_good(lines[probed], flags[probed]), axis=0)
    left, right = (_levels(half, 1.4 * noise) for half in np.array_split(steps, 2, axis=1))
    known = left * right != 0
    if known.sum() < SHORTEST / 2:
        return False
    agreed, disputed = robust_rms((left + right)[known]), robust_rms((left - right)[known])
    proven = agreed > disputed * np.exp(PROOF / np.sqrt(known.sum()))
    return bool(proven and agreed**2 - disputed**2 > 8 * (LEAST_OFFSET * noise) ** 2)


def _good(values: Array, flags: Array) -> Array:
    return np.where(flags & MASKED == 0, values, np.nan)


def _levels(lines: Array, noise: float) -> Array:
    """Return the robust mean of each line, or zero if most of it is missing."""
    count, middle = np.isfinite(lines).sum(axis=1), finite_median(lines)
    rest = np.nansum((lines - middle[:, None]).clip(-CLIP * noise, CLIP * noise), axis=1)
    return np.where(4 * count > lines.shape[1], middle + rest / np.maximum(count, 1), 0)
