"""PSF stamps in the one form that the package uses: odd squares of unit sum."""

from typing import Any

import numpy as np

from astrozogy._common.arrays import Array, real_numbers
from astrozogy._common.errors import InputError, InputTypeError
from astrozogy._core.fourier import shifted
from astrozogy._read.pixels import squeezed

#: A sum below this share of the absolute sum is rounding or noise, and cannot be divided by.
_LEAST_NET_SHARE = 1e-3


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
