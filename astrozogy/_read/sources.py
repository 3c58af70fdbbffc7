"""Turn an array, an astropy object, an HDU or a path into an `Image`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData
from astropy.wcs import WCS

from astrozogy._common.arrays import Array
from astrozogy._common.coadds import coadd_of
from astrozogy._common.errors import InputError, warn
from astrozogy._common.psf import ConstantPSF
from astrozogy._common.version import FORMAT_VERSION
from astrozogy._read import dates, detector
from astrozogy._read.barycenter import included_light_time
from astrozogy._read.extensions import Extension, choose, companions, detectors, extensions_of
from astrozogy._read.files import HDUKey, check_size, is_path, open_fits, reading, split_extension
from astrozogy._read.headers import as_header, is_product, merged, positive, quietly, text, value_of
from astrozogy._read.image import HoldsImage, Image
from astrozogy._read.instruments import instrument_of
from astrozogy._read.masks import bad_pixels, union
from astrozogy._read.pixels import (
    as_plane,
    blank_pixels,
    broadcast_to_image,
    linear,
    loaded_pixels,
    stored_pixels,
)
from astrozogy._read.psf_grid import GridPSF, whole_field
from astrozogy._read.stamps import as_stamp, binned
from astrozogy._read.uncertainties import (
    EXTENSION_POWERS,
    StatedNoise,
    extension_noise,
    object_noise,
)
from astrozogy._read.units import parse_unit
from astrozogy._read.world import dated, read_wcs, usable
from astrozogy._read.zero_points import zero_point

#: What messages call an image that has no file and no role yet.
NAMELESS = "the image"


def read_image(source: Any, *, hdu: HDUKey | None = None, role: str = NAMELESS) -> Image:
    """Return an input in the one form that later steps see. Arrays in memory are not copied."""
    if is_path(source):
        path, suffix = split_extension(source)
        with open_fits(path) as hdus:
            return _from_hdus(hdus, suffix if hdu is None else hdu, path.name, stored_pixels)
    if isinstance(source, fits.HDUList):
        name = Path(source.filename()).name if isinstance(source.filename(), str) else role
        with reading(name):
            return _from_hdus(source, hdu, name, loaded_pixels)
    if hdu is not None:
        raise InputError(f"hdu={hdu!r} was given, but {role} is not a FITS file. Leave it out.")
    if hasattr(source, "is_image"):
        with reading(role):
            return _from_hdus([source], None, role, loaded_pixels)
    if isinstance(source, Cutout2D):
        return _from_object(NDData(source.data, wcs=source.wcs), role)
    if coadd := coadd_of(source):
        return coadd.image
    if isinstance(source, HoldsImage):
        return source.__astrozogy_image__()
    return source if isinstance(source, Image) else _from_object(source, role)


def _from_object(source: Any, name: str) -> Image:
    """Read an NDData of any kind, or an array that may have a mask and a unit."""
    is_nddata = isinstance(source, NDData)
    header = as_header(source.meta if is_nddata else None)
    data = linear(as_plane(source.data if is_nddata else source, name), header)
    _check_format(header, name)
    unit = getattr(source.data if np.ma.isMaskedArray(source) else source, "unit", None)
    unit = _unit_of(text(header, "BUNIT") if unit is None else unit, name)
    mask = getattr(source, "mask", None)
    if mask is None or mask is np.ma.nomask or callable(mask):
        mask = None
    else:
        mask = bad_pixels(
            broadcast_to_image(mask, data.shape, f"The mask of {name}"), data, header, name
        )
    image = Image(name, data, unit, header, mask=mask)
    if not is_nddata:
        return _with_header_values(image, StatedNoise())
    flags = getattr(source, "flags", None)
    image = replace(
        image,
        wcs=_wcs_in(header, data.shape) if source.wcs is None else usable(source.wcs),
        flags=_own_flags(flags, image) if isinstance(flags, np.ndarray) else None,
        psf=whole_field(source.psf, data.shape) or _with_error(source.psf, image),
    )
    return _with_header_values(image, object_noise(source.uncertainty, data.shape, unit, name))


def _wcs_in(meta: fits.Header, shape: tuple[int, ...]) -> WCS | None:
    """Return the WCS in an object's metadata, unless that shows that the pixels were cut since."""
    sides = [positive(meta, [f"NAXIS{axis}"]) for axis in (2, 1)]
    if "CTYPE1" not in meta or (any(sides) and tuple(sides) != shape):
        return None
    with quietly():
        return read_wcs(merged(meta), shape, None)


def _from_hdus(
    hdus: Any, key: HDUKey | None, name: str, pixels: Callable[[Any, str], Array]
) -> Image:
    """Read an image and its companions from an HDUList, or from a list of one HDU."""
    extensions = extensions_of(hdus)
    _check_format(hdus[0].header if hdus else fits.Header(), name)
    chosen = choose(hdus, extensions, key, name)
    name = name if key is None else f"{name}[{chosen.index}]"
    check_size(chosen.hdu.header, name)
    header = _header_of(chosen, hdus[0].header, extensions)
    data, unit = pixels(chosen.hdu, name), _unit_of(text(header, "BUNIT"), name)
    wcs = read_wcs(header, chosen.hdu.shape, hdus if isinstance(hdus, fits.HDUList) else None)
    image = Image(name, data, unit, header, wcs)
    if chosen in (images := detectors(extensions)) and not is_product(header):
        image = replace(image, detector=(images.index(chosen), len(images)))
    others = companions(extensions, chosen, name)
    if is_product(header):
        if "mask" in others:
            image = replace(image, mask=pixels(others["mask"].hdu, name) != 0)
        if "flags" in others:
            image = replace(image, flags=_own_flags(pixels(others["flags"].hdu, name), image))
    elif marks := others.get("mask") or others.get("flags"):
        bad = bad_pixels(pixels(marks.hdu, name), data, merged(marks.hdu.header, header), name)
        image = replace(image, mask=bad)
    noise = StatedNoise()
    if role := next((role for role in EXTENSION_POWERS if role in others), None):
        noise = extension_noise(pixels(others[role].hdu, name), others[role].hdu.header, role, unit)
    return _with_header_values(replace(image, psf=_stored_psf(others, image, pixels)), noise, hdus)


def _header_of(chosen: Extension, primary: fits.Header, extensions: list[Extension]) -> fits.Header:
    """Return an image's header, with the cards that it inherits.

    A primary header speaks for an extension if it has no image of its own, unless INHERIT = F.
    """
    inherits = chosen.index and (extensions[0].index > 0 or is_product(primary))
    refuses = str(value_of(chosen.hdu.header, "INHERIT")).strip() in ("False", "F")
    return merged(chosen.hdu.header, primary if inherits and not refuses else None)


def _stored_psf(
    others: dict[str, Extension], image: Image, pixels: Callable[[Any, str], Array]
) -> Any:
    grid = "psf grid" in others and GridPSF.from_hdu(others["psf grid"].hdu, image.data.shape)
    if grid:
        return grid
    if "psf" in others and len(others["psf"].shape) == 2:
        stamp, header = pixels(others["psf"].hdu, image.name), others["psf"].hdu.header
        return _with_error(binned(stamp, header, image.name), image)
    return None


def _with_error(psf: Any, image: Image) -> Any:
    """Return the PSF stamp of one of our products with its error, which PSFERR holds."""
    if psf is None or not is_product(image.header):
        return psf
    error = positive(image.header, ["PSFERR"])
    return ConstantPSF(as_stamp(psf, image.name), error) if error else psf


def _own_flags(flags: Array, image: Image) -> Array | None:
    """Return flags only if we wrote them, since other programs' bits mean other things."""
    ours = is_product(image.header) and flags.shape == image.data.shape
    return flags.astype(np.uint8, copy=False) if ours else None


def _check_format(header: fits.Header, name: str) -> None:
    if (version := positive(header, ["ZOGYFMT"]) or 0) > FORMAT_VERSION:
        raise InputError(
            f"{name} was written by a newer astrozogy, in format {version:g}; this one reads up to "
            f"format {FORMAT_VERSION}. Upgrade astrozogy."
        )


def _unit_of(given: Any, name: str) -> u.UnitBase:
    """Return the linear unit that an object has, or that a card spells."""
    unit = given
    if isinstance(given, str | u.UnrecognizedUnit):
        unit = parse_unit(str(given)) if str(given) else u.adu
    if unit is None:
        warn(f"The unit '{given}' of {name} is not known, so it is taken as adu.")
        return u.adu
    if not isinstance(unit, u.UnitBase) or u.mag in unit.bases:
        raise InputError(f"{name} is in '{unit}', which is logarithmic. Convert it to a flux.")
    return unit


def _with_header_values(image: Image, noise: StatedNoise, hdus: Any = ()) -> Image:
    """Add the stated noise, and what the header says about the detector, the time and the flux."""
    data, unit = image.data, image.unit
    header = instrument_of(image.header).corrected(dates.with_times_of(image.wcs, image.header))
    mjd, light_time = dates.middle_utc(header, image.name), 0.0
    if mjd is not None:
        light_time = included_light_time(header, mjd, image)
        mjd -= light_time
    calibrated = zero_point(header, unit, image.wcs, hdus)
    no_data = union(blank_pixels(data, header), detector.overscan(data, header))
    return replace(
        noise.applied_to(replace(image, mask=union(image.mask, no_data))),
        wcs=dated(image.wcs, mjd),
        gain=detector.gain(header, unit),
        read_noise=positive(header, detector.READ_NOISE),
        saturation=detector.saturation(header, unit),
        zero_point=calibrated.value,
        zero_point_source=calibrated.source,
        magnitude_system=calibrated.system,
        exposure_time=dates.exposure_time(header),
        mjd=mjd,
        light_time=light_time,
        time_scale=dates.time_scale(header),
    )
