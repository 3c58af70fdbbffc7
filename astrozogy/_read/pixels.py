"""Two-dimensional arrays of true values, from HDUs and from arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.io.fits import CompImageHDU, Header

from astrozogy._common.arrays import Array, Shape, bands, frame_array
from astrozogy._common.errors import InputError, InputTypeError
from astrozogy._read.headers import as_number, positive, value_of

#: A compressed tile may span the whole image, and each band that touches it decompresses it.
_COMPRESSED_BAND_PIXELS = 2**24
#: The cards of pixels that are stored as an inverse hyperbolic sine.
ASINH_CARDS = ("BSOFTEN", "BOFFSET")
#: Such a value of 25 would be 1e10 times the noise, so pixels beyond it have been made linear.
_GREATEST_ASINH = 25.0


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape without its extra axes of length one."""
    return tuple(size for size in shape if size != 1) if len(shape) > 2 else shape


def plane_shape(shape: tuple[int, ...], name: str) -> Shape:
    """Return the rows and columns of an image, and refuse any other shape."""
    plane = squeezed(shape)
    if len(plane) > 2:
        raise InputError(
            f"{name} is a cube of shape {shape}, not an image. Pass one plane, such as data[0]."
        )
    if len(plane) < 2 or 0 in plane:
        raise InputError(f"{name} has shape {shape}. Pass a two-dimensional image with pixels.")
    return plane[0], plane[1]


def as_plane(values: Any, name: str) -> Array:
    """Return a two-dimensional view of real numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length. Pass a rectangle.") from None
    if array.dtype.kind not in "iuf":
        found = f"an array of {array.dtype}" if array.ndim else f"a {type(values).__name__}"
        raise InputTypeError(
            f"{name} is {found}. Pass a CCDData, an array of real numbers, a FITS HDU or a path."
        )
    return array.reshape(plane_shape(array.shape, name))


def broadcast_to_image(values: Any, shape: tuple[int, ...], what: str) -> Array:
    """Return a view with the image's shape, of an array that has it or of a single value."""
    array = np.asarray(values)
    if array.size == 1:
        return np.broadcast_to(array.reshape(()), shape)
    if squeezed(array.shape) != shape:
        raise InputError(
            f"{what} has shape {array.shape}, but the pixels have {shape}. Make them equal."
        )
    return array.reshape(shape)


def by_bands(
    shape: tuple[int, ...], compute: Callable[[slice], Array], pixels: int = 2**19
) -> Array:
    """Return a whole frame, computed a band of rows at a time."""
    result = None
    for rows in bands(shape, pixels):
        values = compute(rows)
        if result is None:
            result = frame_array(shape, values.dtype.newbyteorder("="))
        result[rows] = values
    assert result is not None
    return result


def stored_pixels(hdu: Any, name: str) -> Array:
    """Read the image of an HDU that `open_fits` gave."""
    shape = plane_shape(hdu.shape, name)
    before_rows = (0,) * hdu.shape.index(shape[0])

    def read(rows: slice) -> Array:
        return _scaled(hdu.section[(*before_rows, rows)].reshape(-1, shape[1]), hdu.header)

    if isinstance(hdu, CompImageHDU):
        return linear(by_bands(shape, read, _COMPRESSED_BAND_PIXELS), hdu.header)
    return linear(by_bands(shape, read), hdu.header)


def loaded_pixels(hdu: Any, name: str) -> Array:
    """Return the image of the caller's HDU, which astropy has usually scaled already."""
    data = as_plane(hdu.data, name)
    scaled_already = data.dtype.kind == "u" and data.itemsize > 1
    if scaled_already or data.dtype == np.int8 or _scaling(hdu.header) == (1, 0):
        return linear(data, hdu.header)
    return linear(by_bands(data.shape, lambda rows: _scaled(data[rows], hdu.header)), hdu.header)


def _scaling(header: Header) -> tuple[float, float]:
    return as_number(value_of(header, "BSCALE")) or 1, as_number(value_of(header, "BZERO")) or 0


def _scaled(stored: Array, header: Header) -> Array:
    """Apply BSCALE and BZERO. Unsigned integers stay integers, and else BLANK becomes NaN."""
    scale, zero = _scaling(header)
    if (scale, zero) == (1, 0):
        return stored
    if stored.dtype.kind == "i" and (scale, zero) == (1, 2.0 ** (8 * stored.itemsize - 1)):
        unsigned = stored.astype(f"u{stored.itemsize}")
        unsigned += unsigned.dtype.type(int(zero))
        return unsigned
    values: Array = stored.astype(np.float32 if stored.itemsize <= 2 else np.float64)
    values = values * scale + zero
    if stored.dtype.kind != "f" and (blank := as_number(value_of(header, "BLANK"))) is not None:
        values[stored == blank] = np.nan
    return values


def linear(data: Array, header: Header) -> Array:
    """Undo the asinh of Pan-STARRS: flux = BOFFSET + 2 BSOFTEN sinh(stored ln(10) / 2.5)."""
    softening, offset = positive(header, ["BSOFTEN"]), as_number(value_of(header, "BOFFSET"))
    if softening is None or offset is None or data.dtype.kind != "f":
        return data
    if any((abs(data[rows]) > _GREATEST_ASINH).any() for rows in bands(data.shape)):
        return data
    return by_bands(
        data.shape, lambda rows: offset + 2 * softening * np.sinh(data[rows] * (math.log(10) / 2.5))
    )


def blank_pixels(data: Array, header: Header) -> Array | None:
    """Return where integer data hold the BLANK value."""
    if data.dtype.kind == "f" or (blank := as_number(value_of(header, "BLANK"))) is None:
        return None
    value = int(blank + _scaling(header)[1])
    return by_bands(data.shape, lambda rows: data[rows] == value)
