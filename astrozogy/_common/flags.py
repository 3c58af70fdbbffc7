"""Why a pixel is suspect."""

from enum import IntFlag

import numpy as np

from astrozogy._common.arrays import Array, bands


class Flag(IntFlag):
    """The bits of every ``flags`` image and column.

    A product's pixel is masked if it has any of `BAD_PIXEL`, `SATURATED`, `NO_DATA` or
    `UNUSABLE`. The other bits only inform.

    Examples
    --------
    >>> from astrozogy import Flag
    >>> Flag.SATURATED in Flag(34)
    True
    """

    #: Masked, not finite, or part of a bad column in an input.
    BAD_PIXEL = 1
    #: Saturated in an input, or on a bleed trail.
    SATURATED = 2
    #: Outside an input, or in its overscan or blank border.
    NO_DATA = 4
    #: A cosmic ray, hot pixel or cold pixel was found here in an input.
    COSMIC_RAY = 8
    #: An input's value was replaced by interpolation from its neighbours.
    INTERPOLATED = 16
    #: Too much of the data here is missing for the value to be trusted.
    UNUSABLE = 32
    #: A coadd left out at least one frame here as an outlier.
    REJECTED = 64


def bits(flag: Flag) -> np.uint8:
    """Return a flag in the type of a flag image; NumPy refuses to mix it in otherwise."""
    return np.uint8(flag)


MASKED = bits(Flag.BAD_PIXEL | Flag.SATURATED | Flag.NO_DATA | Flag.UNUSABLE)
#: The flags of a pixel beyond an image's edge.
OUTSIDE = bits(Flag.NO_DATA | Flag.UNUSABLE)


def flagged_pixels(flags: Array, wanted: Flag) -> Array:
    """Return the flat indices of the pixels that have all of some flags."""
    mask, width = bits(wanted), flags.shape[1]
    parts = [np.flatnonzero(flags[b] & mask == mask) + b.start * width for b in bands(flags.shape)]
    return np.concatenate(parts)
