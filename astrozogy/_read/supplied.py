"""Masks, uncertainties, weights and zero points that the caller gives beside an image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import NDData, NDUncertainty

from astrozogy._common.arrays import Array, real_numbers
from astrozogy._common.errors import InputError, InputTypeError
from astrozogy._read.extensions import choose_companion, extensions_of
from astrozogy._read.files import HDUKey, is_path, open_fits, reading, split_extension
from astrozogy._read.headers import as_header, merged
from astrozogy._read.image import Image
from astrozogy._read.instruments import instrument_of
from astrozogy._read.masks import bad_pixels, union
from astrozogy._read.pixels import broadcast_to_image, by_bands, loaded_pixels, stored_pixels
from astrozogy._read.uncertainties import (
    EXTENSION_POWERS,
    TYPE_POWERS,
    StatedNoise,
    converted,
    extension_noise,
)

#: The roles of the extensions that can serve each argument, the most fitting first.
_ROLES = {
    "mask": ("mask", "flags"),
    "uncertainty": ("deviation", "variance", "inverse variance"),
    "weight": ("weight", "inverse variance"),
}


@dataclass(frozen=True, eq=False)
class _Plane:
    """An array of the image's shape, with what its container says about it."""

    values: Array
    header: fits.Header = field(default_factory=fits.Header)
    #: What the name of its extension, or of its file, says that it is.
    role: str = "unknown"
    unit: u.UnitBase | None = None


def with_supplied(
    image: Image,
    *,
    mask: Any = None,
    uncertainty: Any = None,
    weight: Any = None,
    zero_point: Any = None,
) -> Image:
    """Return an image with these arguments of `Exposure` applied.

    A mask, and the pixels of no weight, add to the image's own mask. The others replace what the
    image states, and an uncertainty replaces a weight.
    """
    if mask is not None:
        plane = _plane(mask, image, "mask")
        bad = bad_pixels(plane.values, image.data, merged(plane.header, image.header), image.name)
        image = replace(image, mask=union(image.mask, bad))
    if weight is not None:
        image = _weight(weight, image).applied_to(image)
    if uncertainty is not None:
        image = _uncertainty(uncertainty, image).applied_to(image)
    return image if zero_point is None else _with_zero_point(image, zero_point)


def _weight(given: Any, image: Image) -> StatedNoise:
    plane = _plane(given, image, "weight")
    power = -1 if plane.role == "variance" else 1

    def weights(rows: slice) -> Array:
        with np.errstate(divide="ignore"):
            band = (plane.values[rows] * np.float32(1)) ** power
        # A weight that is negative or not finite also says that there are no data.
        return np.where((band > 0) & (band < np.inf), band, 0)

    values = by_bands(plane.values.shape, weights)
    if not values.any():
        raise InputError(
            f"The weight of {image.name} is nowhere above zero. Pass inverse variances, with zero "
            "only for bad pixels."
        )
    return StatedNoise(values, -1, is_weight=True)


def _uncertainty(given: Any, image: Image) -> StatedNoise:
    what = f"The uncertainty of {image.name}"
    if isinstance(given, NDUncertainty):
        if (power := TYPE_POWERS.get(given.uncertainty_type)) is None:
            raise InputTypeError(
                f"{what} does not say what it is. Pass standard deviations, a StdDevUncertainty, "
                "a VarianceUncertainty or an InverseVariance."
            )
        plane = replace(_plane(given.array, image, "uncertainty"), unit=given.unit)
    else:
        power, plane = 2, _plane(given, image, "uncertainty")
    if not any((row > 0).any() for row in plane.values):
        raise InputError(f"{what} is nowhere above zero. Pass standard deviations, or None.")
    if plane.unit is None and not isinstance(given, NDUncertainty):
        role = plane.role if plane.role in EXTENSION_POWERS else "deviation"
        return extension_noise(plane.values, plane.header, role, image.unit)
    if plane.unit is None:
        return StatedNoise(plane.values, power)
    if noise := converted(plane.values, power, plane.unit, image.unit):
        return noise
    raise InputError(
        f"{what} is in '{plane.unit}', which does not fit data in '{image.unit}'. Convert it, or "
        "pass plain numbers."
    )


def _plane(given: Any, image: Image, argument: str) -> _Plane:
    """Read an argument that is an array, an astropy object, an HDU, an HDUList or a path."""
    what = f"The {argument} of {image.name}"
    if is_path(given):
        path, key = split_extension(given)
        with open_fits(path) as hdus:
            return _stored_plane(hdus, key, path.name, stored_pixels, image, argument)
    if isinstance(given, fits.HDUList) or hasattr(given, "is_image"):
        hdus = given if isinstance(given, fits.HDUList) else [given]
        with reading(what):
            return _stored_plane(hdus, None, "its HDU", loaded_pixels, image, argument)
    values = given.data if isinstance(given, NDData) else given
    if not _holds_numbers(values):
        raise InputTypeError(
            f"{what} is a {type(values).__name__} that holds no real numbers. Pass an array, a "
            "FITS HDU or a path."
        )
    if np.ma.is_masked(values):
        values = values.filled(1) if argument == "mask" else values.astype(float).filled(np.nan)
    header = as_header(given.meta if isinstance(given, NDData) else None)
    return _Plane(
        broadcast_to_image(values, image.data.shape, what),
        header,
        unit=getattr(given, "unit", None),
    )


def _holds_numbers(values: Any) -> bool:
    """Tell whether a value is a regular array of real numbers or of truth values."""
    try:
        return np.asarray(values).dtype.kind in "biuf"
    except ValueError:
        return False


def _stored_plane(
    hdus: Any,
    key: HDUKey | None,
    name: str,
    pixels: Callable[[Any, str], Array],
    image: Image,
    argument: str,
) -> _Plane:
    extensions = extensions_of(hdus)
    chosen = choose_companion(hdus, extensions, key, name, _ROLES[argument], image)
    values = broadcast_to_image(
        pixels(chosen.hdu, name), image.data.shape, f"The {argument} of {image.name} ({name})"
    )
    header = merged(chosen.hdu.header, hdus[0].header)
    mark = instrument_of(merged(header, image.header)).variance_files
    return _Plane(values, header, "variance" if mark and mark in name else chosen.role)


def _with_zero_point(image: Image, given: Any) -> Image:
    unit = getattr(given, "unit", u.mag)
    number = real_numbers(given) if unit in (u.mag, u.ABmag, u.one) else None
    if number is None or number.ndim or not math.isfinite(number):
        raise InputError(
            f"The zero_point of {image.name} cannot be {given!r}. Pass the magnitude of a source "
            "whose pixels sum to one, as a number or in u.ABmag."
        )
    return replace(
        image,
        zero_point=float(number),
        zero_point_source="zero_point=",
        magnitude_system="AB" if unit == u.ABmag else "",
    )
