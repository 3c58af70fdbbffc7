"""What the caller may state about an exposure, checked."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from astropy import units as u

from astrozogy._common.arrays import Array, real_numbers
from astrozogy._common.errors import InputError, InputTypeError
from astrozogy._common.psf import PSF
from astrozogy._measure.background.mesh import PixelMap, SmoothMap, Surface
from astrozogy._read.image import Image
from astrozogy._read.psfs import as_psf


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of an `Exposure`, in the image's own units. None leaves one to be measured."""

    psf: PSF | None = None
    background: Surface | None = None
    gain: float | None = None
    read_noise: float | None = None
    saturation: float | None = None
    flux_scale: float | None = None
    #: Whether `psf` is a Gaussian that was made from a width alone.
    psf_is_fwhm: bool = False

    def updated(self, image: Image, **arguments: Any) -> "Options":
        """Return these options with the arguments that are not None, checked and converted."""
        given = {
            k: _checked(image, k, value) for k, value in arguments.items() if value is not None
        }
        if "psf" in given:
            psf = arguments["psf"]
            given["psf_is_fwhm"] = isinstance(psf, Real) or getattr(psf, "shape", None) == ()
        return replace(self, **given)


def _checked(image: Image, option: str, value: Any) -> Any:
    """Return one argument in the form that `Options` keeps."""
    if option == "psf":
        return as_psf(value, name=image.name, detector=image.detector)
    if option == "background":
        return _background(image, value)
    unit = {"gain": u.electron / image.unit, "read_noise": u.electron, "flux_scale": u.one}
    number = _numbers(image, option, value, unit.get(option, image.unit))
    allowed, wanted = {
        "gain": (number > 0, "a positive number of electrons per unit of the data"),
        "read_noise": ((number >= 0) & (number < np.inf), "a number of electrons, zero or more"),
        "saturation": (number > -np.inf, "the lowest saturated value, or inf if there is none"),
        "flux_scale": ((number > 0) & (number < np.inf), "a positive number"),
    }[option]
    if number.ndim or not allowed:
        shown = "an array" if number.ndim else value
        raise InputError(f"The {option} of {image.name} cannot be {shown}. Pass {wanted}, or None.")
    return float(number)


def _background(image: Image, value: Any) -> Surface:
    shape = image.data.shape
    # This is how a Background2D of photutils holds its map.
    values = _numbers(image, "background", getattr(value, "background", value), image.unit)
    if values.ndim and values.shape != shape:
        raise InputError(
            f"The background of {image.name} has shape {values.shape}, but the image has {shape}. "
            "Pass a number or an array of the image's shape."
        )
    if not np.isfinite([values.min(), values.max()]).all():
        raise InputError(
            f"The background of {image.name} is not finite everywhere. "
            "Fill its gaps, or pass None to have it measured."
        )
    return PixelMap(values) if values.ndim else SmoothMap.constant(float(values), shape)


def _numbers(image: Image, option: str, value: Any, unit: u.UnitBase) -> Array:
    """Return real numbers, converted to a unit if they come with one."""
    if getattr(value, "unit", None) is not None:
        try:
            factor = value.unit.to(unit)
        except u.UnitsError:
            raise InputError(
                f"The {option} of {image.name} is in '{value.unit}', which cannot be converted "
                f"to '{unit}'. Pass it in that unit, or as a plain number."
            ) from None
        return np.asarray(np.asarray(value) * factor)
    numbers = real_numbers(value)
    if numbers is None:
        raise InputTypeError(
            f"The {option} of {image.name} cannot be a {type(value).__name__}. "
            "Pass a number, or None."
        )
    return numbers
