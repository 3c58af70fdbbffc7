"""PSF stamps in the one form that the package uses: odd squares of unit sum."""

import math
from typing import Any

import numpy as np
from astropy.io.fits import Header

from astrozogy._common.arrays import Array, real_numbers
from astrozogy._common.errors import InputError, InputTypeError
from astrozogy._core.fourier import shifted
from astrozogy._read.headers import positive
from astrozogy._read.pixels import squeezed

#: A sum below this share of the absolute sum is rounding or noise, and cannot be divided by.
_LEAST_NET_SHARE = 1e-3
#: The half-width, in samples, of the Lanczos kernel that takes a model to the image's pixels.
_LOBES = 4


def as_stamp(values: Any, name: str) -> Array:
    """Return a stamp whose middle pixel is the point (n - 1) / 2 of the given array."""
    stamp = _checked(values, name)
    side = max(stamp.shape) | 1
    rows, columns = (slice((side - size) // 2, (side + size) // 2) for size in stamp.shape)
    square = np.zeros((side, side))
    square[rows, columns] = stamp / stamp.sum()
    # An even side has put its centre half a pixel before the middle.
    dy, dx = (0.5 * (size % 2 == 0) for size in stamp.shape)
    return shifted(square, dx, dy) if dx or dy else square


def binned(values: Array, header: Header, name: str) -> Array:
    """Return a stamp on the image's pixels, if its header says that it is oversampled.

    Such a stamp is the optical PSF, so each pixel is the mean of it over that pixel's area.
    """
    factor = positive(header, ["OVERSAMP"]) or 1
    if factor == 1:
        return values
    if not 1 < factor <= max(values.shape):
        raise InputError(
            f"The PSF of {name} has OVERSAMP = {factor:g}, which is not a number of samples in a "
            "pixel. Correct the card."
        )
    stamp, count = _checked(values, name), math.ceil(factor)
    radius = math.ceil(max(stamp.shape) / factor / 2 - 0.5)
    # In pixels from the centre, the middles of `count` equal parts of each pixel.
    points = np.arange(-radius, radius + 1)[:, None] + (np.arange(count) + 0.5) / count - 0.5
    rows, columns = (
        interpolation(size, (size - 1) / 2 + factor * points).mean(axis=1) for size in stamp.shape
    )
    return rows @ stamp @ columns.T


def interpolation(size: int, positions: Array) -> Array:
    """Return the Lanczos weights of so many samples at each position, along a new last axis."""
    offsets = positions[..., None] - np.arange(size)
    weights = np.sinc(offsets) * np.sinc(offsets / _LOBES) * (np.abs(offsets) < _LOBES)
    total = weights.sum(axis=-1, keepdims=True)
    # Beyond the last sample the weights are left to fade.
    return weights / np.where(total > 0.5, total, 1)


def _checked(values: Any, name: str) -> Array:
    stamp = real_numbers(values)
    if stamp is None:
        raise InputTypeError(
            f"The PSF of {name} is a {type(values).__name__} that holds no real numbers. Pass a "
            "stamp, a FWHM in pixels, a kernel, a model, a function of (x, y) or a path."
        )
    if len(squeezed(stamp.shape)) != 2 or not stamp.size:
        raise InputError(f"The PSF of {name} has shape {stamp.shape}. Pass one 2-D stamp.")
    stamp = stamp.reshape(squeezed(stamp.shape)).astype(float)
    if not np.isfinite(stamp).all() or np.any(getattr(values, "mask", False)):
        raise InputError(
            f"The PSF of {name} has NaN, infinite or masked values. Replace them, or leave the "
            "PSF out to have it measured."
        )
    if stamp.sum() <= _LEAST_NET_SHARE * np.abs(stamp).sum():
        raise InputError(
            f"The PSF of {name} has a sum of zero or less ({stamp.sum():.3g}), so it cannot be "
            "normalised. Pass the image of a star, or leave the PSF out to have it measured."
        )
    return stamp
