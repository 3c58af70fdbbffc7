"""A star's change of flux and of place between the images (section 3.4)."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._detect.astrometry import position_errors, slope_covariance
from astrozogy._detect.peaks import STENCIL, FittedPeaks, fit_peaks
from astrozogy._detect.photometry import forced_photometry
from astrozogy._detect.sampling import PixelReader, linear, new_image_flux, reader, sinc_lattices
from astrozogy._detect.templates import OFFSETS, Templates
from astrozogy._filter.maps import Maps

if TYPE_CHECKING:
    from astropy.table import QTable

#: A star is sought within so many FWHM. One that moved farther is two point sources.
FARTHEST_SHIFT = 1.6
#: Light is present in an image from so many sigmas of the difference.
PRESENT_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Motions:
    """The fit of equation 34: stars of the reference, and the same stars in the new image."""

    #: Which of the positions that were asked about have a star in both images.
    index: Array
    old: FittedPeaks
    new: FittedPeaks

    @property
    def shift(self) -> Array:
        """New minus reference, in pixels, with shape (2, stars)."""
        return np.array([self.new.x - self.old.x, self.new.y - self.old.y])

    def translient(self, maps: Maps, templates: Templates) -> Array:
        """Return Z^2 = s^T C^-1 s midway, for the slope s of the flux map and its covariance C.

        Without motion it is a chi-square of two degrees of freedom (Springer et al. 2024).
        """
        x, y = (self.old.x + self.new.x) / 2, (self.old.y + self.new.y) / 2
        offsets = STENCIL * maps.fwhm
        flux = sinc_lattices(reader(maps.flux), x, y, offsets)
        slope = np.array([flux[:, 1, 2] - flux[:, 1, 0], flux[:, 2, 1] - flux[:, 0, 1]])
        inverse = np.linalg.pinv(slope_covariance(maps, templates, x, y)[0])
        return np.einsum("ik,kij,jk->k", slope, inverse, slope) / np.ptp(offsets) ** 2


def fit_stars(maps: Maps, x: Array, y: Array) -> Motions:
    """Fit the star nearest to each position in both images.

    Both images' flux maps have the same PSF, so a star's peaks in them can be compared however
    far it moved.
    """
    reference, new = reader(maps.reference_flux), partial(new_image_flux, maps)
    floor = PRESENT_SIGMAS * linear(maps.flux_error, x, y)
    index, x, y = _nearest_stars(reference, x, y, floor, maps.fwhm)
    in_new, new_x, new_y = _nearest_stars(new, x, y, floor[index], maps.fwhm)
    old = fit_peaks(reference, x[in_new], y[in_new], maps.fwhm)
    return Motions(index[in_new], old, fit_peaks(new, new_x, new_y, maps.fwhm))


def _nearest_stars(
    read: PixelReader, x: Array, y: Array, floor: Array, fwhm: float
) -> tuple[Array, Array, Array]:
    """Find the local maximum of a flux map that gives each position the most light.

    Return the indices of the positions that have one above the floor, and its rough x and y.
    """
    flux = read(x, y, OFFSETS * fwhm)
    distance = np.hypot(OFFSETS, OFFSETS[:, None])
    is_star = (flux == ndimage.maximum_filter(flux, (1, 3, 3))) & (flux > floor[:, None, None])
    is_star &= distance <= FARTHEST_SHIFT + (OFFSETS[1] - OFFSETS[0]) / 2
    # For a Gaussian PSF, A falls to a quarter at one FWHM.
    light = (flux * is_star * 0.25 ** (distance**2)).reshape(len(x), distance.size)
    index = np.flatnonzero(light.max(axis=1) > 0)
    row, column = np.divmod(light[index].argmax(axis=1), len(OFFSETS))
    return index, x[index] + OFFSETS[column] * fwhm, y[index] + OFFSETS[row] * fwhm


def fit_motion(maps: Maps, x: Array, y: Array) -> "QTable":
    """Return a row for each position. Where there is no star, it has the forced flux alone."""
    table = forced_photometry(maps, x, y)
    del table["significance"]
    names = ("dx", "dy", "dx_err", "dy_err", "translient")
    table.add_columns([np.full(len(table), np.nan) for _ in names], [4] * 5, names)
    seen, templates = np.flatnonzero(np.isfinite(table["flux"])), Templates(maps)
    motions = fit_stars(maps, *(np.asarray(table[axis])[seen] for axis in "xy"))
    old, new = motions.old, motions.new
    errors = position_errors(maps, templates, new.x, new.y, new.flux)
    fitted = dict(
        zip(names, (*motions.shift, *errors, motions.translient(maps, templates)), strict=True),
        flux=new.flux - old.flux,
        flux_err=linear(maps.flux_error, new.x, new.y),
        reference_flux=old.flux,
    )
    for name, values in fitted.items():
        table[name][seen[motions.index]] = values
    return table
