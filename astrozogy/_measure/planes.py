"""The whole-frame arrays of an image (light, variance and flags), and their repair in place."""

import numpy as np

from astrozogy._common.arrays import Array, bands, frame_array
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._common.frame import Planes
from astrozogy._common.psf import PSF
from astrozogy._common.threads import thread_map
from astrozogy._measure.background.mesh import Surface
from astrozogy._measure.calibration import SAFE_NOISE, Calibration
from astrozogy._measure.defects.banding import remove_banding
from astrozogy._measure.defects.borders import flag_saturated_borders
from astrozogy._measure.defects.columns import flag_bad_lines
from astrozogy._measure.defects.cosmic_rays import flag_cosmic_rays, unmask_lone_defects
from astrozogy._measure.defects.kriging import inpaint
from astrozogy._measure.defects.saturation import flag_bleeding
from astrozogy._measure.stars.catalogue import Catalogue
from astrozogy._read.image import Image

#: A value this many times the noise is a marker of missing data, and its square would overflow.
OVERFLOW_RATIO = SAFE_NOISE**2
#: Bands of this many pixels keep every temporary in the cache.
BAND = 2**17


def make_planes(image: Image, calibration: Calibration) -> Planes:
    """Remove the sky, and flag and inpaint what can be known to be bad without the PSF."""
    shape = image.data.shape
    planes = Planes(
        frame_array(shape), frame_array(shape), frame_array(shape, np.uint8), calibration.scale
    )
    noise = calibration.typical_noise / planes.scale

    def fill(rows: slice) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            _fill_light(planes, image, calibration, rows, OVERFLOW_RATIO * noise)
            _fill_variance(planes, image, calibration, rows, noise)
        if calibration.pattern:
            response = calibration.pattern.response(*_indices(rows, planes))
            planes.pixels[rows] /= response
            # The dimmer pixels had less of the sky's noise too.
            planes.variance[rows] /= response

    thread_map(fill, bands(shape, BAND))
    if calibration.banded:
        remove_banding(planes.pixels, planes.flags, noise)
    if calibration.repair and image.flags is None:
        if calibration.saturation is not None:
            flag_bleeding(planes.pixels, planes.flags)
        flag_bad_lines(planes.pixels, planes.variance, planes.flags)
    inpaint(planes.pixels, planes.variance, planes.flags, Flag.BAD_PIXEL)
    return planes


def repair_planes(planes: Planes, psf: PSF, catalogue: Catalogue | None) -> None:
    """Inpaint again with the PSF. Given a catalogue, first seek cosmic rays and hot pixels."""
    (height, width), masked = planes.pixels.shape, Flag.BAD_PIXEL
    if catalogue:
        flag_saturated_borders(planes.pixels, planes.flags)
        # A PSF that was stated too broad must not turn the stars into cosmic rays.
        flag_cosmic_rays(planes, psf, narrowing=min(1.0, catalogue.width_over(psf)[0]))
        masked |= Flag.COSMIC_RAY
    inpaint(planes.pixels, planes.variance, planes.flags, masked, psf.at(width / 2, height / 2))
    if catalogue:
        unmask_lone_defects(planes.flags)


def exchange_sky(planes: Planes, removed: Surface, wanted: Surface) -> None:
    """Put back the sky against which sources and faults were found, and take out another."""

    def exchange(rows: slice) -> None:
        box, light = (rows, slice(None)), planes.pixels[rows]
        change = (removed.on(box) - wanted.on(box)) / planes.scale
        np.add(light, change, out=light, where=planes.flags[rows] & bits(Flag.NO_DATA) == 0)

    thread_map(exchange, bands(planes.pixels.shape, BAND))


def _indices(rows: slice, planes: Planes) -> tuple[Array, Array]:
    return np.arange(rows.start, rows.stop), np.arange(planes.pixels.shape[1])


def _fill_light(
    planes: Planes, image: Image, calibration: Calibration, rows: slice, limit: float
) -> None:
    """Write some rows of the light and the flags. Values beyond `limit` are bad pixels."""
    data, light, flags = image.data[rows], planes.pixels[rows], planes.flags[rows]
    precision = np.result_type(data.dtype, np.float32).type if planes.scale == 1 else np.float64
    sky = calibration.sky.on((rows, slice(None)), precision)
    if calibration.pattern:
        sky = sky + calibration.pattern.sky(*_indices(rows, planes))
    if planes.scale == 1:
        np.subtract(data, sky, out=light, casting="same_kind")
    else:
        light[:] = (data - sky) / planes.scale

    if not -limit < light.min() <= light.max() < limit:
        flags[~(abs(light) < limit)] = Flag.BAD_PIXEL
    if image.mask is not None:
        flags |= image.mask[rows] * bits(Flag.BAD_PIXEL)
    if image.flags is not None:
        # Our own products say why each pixel is masked, and need no second repair.
        stated = image.flags[rows].astype(np.uint8)
        explained = stated & MASKED != 0
        flags[:] = stated | np.where(explained, bits(Flag.UNUSABLE), flags)
    if calibration.saturation is not None and not data.max() < calibration.saturation:
        saturated = (data >= calibration.saturation) & (light < limit)
        flags[saturated] |= bits(Flag.SATURATED | Flag.UNUSABLE)
    if calibration.blank is not None:
        blank = np.unpackbits(calibration.blank[rows], axis=1, count=flags.shape[1])
        flags[blank.view(bool)] = Flag.NO_DATA | Flag.UNUSABLE
    if flags.max():
        kept = (flags & bits(Flag.SATURATED) != 0) & (abs(light) < limit)
        light[(flags & bits(Flag.BAD_PIXEL | Flag.NO_DATA | Flag.UNUSABLE) != 0) & ~kept] = 0


def _fill_variance(
    planes: Planes, image: Image, calibration: Calibration, rows: slice, noise: float
) -> None:
    """Write some rows of the variance. The typical `noise` replaces what is out of range."""
    light, variance = planes.pixels[rows], planes.variance[rows]
    variance[:] = calibration.variance.on(image, rows, light, planes.scale)
    if not variance.max() < OVERFLOW_RATIO * noise**2:
        unknown, flags = ~(variance < OVERFLOW_RATIO * noise**2), planes.flags[rows]
        variance[unknown] = noise**2
        unknown &= flags & bits(Flag.SATURATED) == 0
        light[unknown], flags[unknown] = 0, flags[unknown] | bits(Flag.BAD_PIXEL)
    if not variance.min() > noise**2 / OVERFLOW_RATIO:
        variance[variance <= noise**2 / OVERFLOW_RATIO] = noise**2
