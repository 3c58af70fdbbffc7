"""The images of a subtraction as CCDData, in the new image's unit."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.io.fits import Header
from astropy.nddata import CCDData

from astrozogy._common.arrays import Array, bands, frame_array
from astrozogy._common.flags import MASKED
from astrozogy._common.threads import thread_map
from astrozogy._filter.field import DifferencePSF
from astrozogy._measure.exposure import measurements_of
from astrozogy._read.pixels import by_bands
from astrozogy._subtract.lazy import LazySubtraction
from astrozogy._subtract.zero_points import with_zero_point
from astrozogy._write.products import product, provenance


def difference(job: LazySubtraction) -> CCDData:
    """Return D / F_D."""
    maps = job.outcome.maps
    return _product(
        job,
        "difference",
        _in_unit(job, maps.difference),
        job.unit,
        error=_in_unit(job, maps.difference_error),
        flags=maps.flags,
        psf=DifferencePSF(job.outcome.field),
    )


def significance(job: LazySubtraction) -> CCDData:
    """Return S_corr."""
    return _product(job, "significance", job.outcome.maps.significance, u.one)


def flux(job: LazySubtraction) -> CCDData:
    """Return S / F_S."""
    maps = job.outcome.maps
    return _product(
        job, "flux", _in_unit(job, maps.flux), job.unit, error=_in_unit(job, maps.flux_error)
    )


def score(job: LazySubtraction) -> CCDData:
    """Return S, which is the flux times F_S."""
    maps, field, shape = job.outcome.maps, job.outcome.field, job.target.shape
    scale = job.outcome.pair.frames[0].scale
    dtype = np.float32 if scale == 1 else np.float64
    values, error = frame_array(shape, dtype), frame_array(shape, dtype)
    at_nodes = field.flux_to_score() / scale
    for band in bands(shape):
        f_s = field.blend(at_nodes, np.arange(band.start, band.stop), np.arange(shape[1]))
        values[band], error[band] = f_s * maps.flux[band], f_s * maps.flux_error[band]
    return _product(job, "score", values, job.unit**-1, error=error)


def _in_unit(job: LazySubtraction, image: Array) -> Array:
    scale = job.outcome.pair.frames[0].scale
    if scale == 1:
        return image
    return by_bands(image.shape, lambda rows: image[rows] * np.float64(scale))


def _product(
    job: LazySubtraction, kind: str, data: Array, unit: u.UnitBase, **parts: Any
) -> CCDData:
    ccd = product(
        data, unit=unit, header=job.once(_header), wcs=job.target.wcs, mask=job.once(_mask), **parts
    )
    # The products' headers are copies of one, and differ only in this.
    ccd.header["ZOGYTYPE"] = kind
    return ccd


def _mask(job: LazySubtraction) -> Array:
    flags = job.outcome.maps.flags
    mask = frame_array(flags.shape, bool)
    thread_map(lambda band: np.not_equal(flags[band] & MASKED, 0, mask[band]), bands(mask.shape))
    return mask


def _header(job: LazySubtraction) -> Header:
    (new, reference), options = job.exposures, job.options
    cards = {
        "ZOGYNEW": (new.name, "New image"),
        "ZOGYREF": (reference.name, "Reference image"),
        "ZOGYGRID": (options.grid, "Whose pixels these are"),
        "ZOGYREG": (options.registration, "Registration asked for"),
        "ZOGYFINE": (options.refine, "Whether the match was refined"),
        "ZOGYBETA": (job.flux_ratio, "Flux ratio, new over reference"),
        "ZOGYFWHM": (job.outcome.maps.fwhm, "[pixel] FWHM of the difference's PSF"),
        "ZOGYNOIS": (job.outcome.noise_scale, "Measured over predicted noise"),
        "ZOGYPLUG": (", ".join(job.hooks.names) or "none", "Plugins"),
    }
    image = with_zero_point(measurements_of(new).image, job.zero_point)
    return provenance(image, "difference", cards)
