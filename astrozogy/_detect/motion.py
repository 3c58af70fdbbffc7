"""A star's change of flux and of place between the images (section 3.4)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._detect.astrometry import position_errors, slope_covariance
from astrozogy._detect.peaks import STENCIL, Summits, climb
from astrozogy._detect.photometry import forced_photometry
from astrozogy._detect.sampling import lattice, linear, nearest_lattice
from astrozogy._detect.templates import OFFSETS, RADII, Templates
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
    old: Summits
    new: Summits

    @property
    def shift(self) -> Array:
        """New minus reference, in pixels, with shape (2, stars)."""
        return np.array([self.new.x - self.old.x, self.new.y - self.old.y])

    def translient(self, maps: Maps, templates: Templates) -> Array:
        """Return Z^2 midway: without motion, a chi-square of two degrees of freedom."""
        x, y = (self.old.x + self.new.x) / 2, (self.old.y + self.new.y) / 2
        around, step = lattice(maps.flux, x, y, STENCIL * maps.fwhm), STENCIL[2] * maps.fwhm
        slope = np.c_[around[:, 1, 2] - around[:, 1, 0], around[:, 2, 1] - around[:, 0, 1]]
        inverse = np.linalg.pinv(slope_covariance(maps, templates, x, y)[0])
        return np.einsum("ki,kij,kj->k", slope, inverse, slope) / (2 * step) ** 2


def fit_stars(maps: Maps, x: Array, y: Array) -> Motions:
    """Fit the star nearest to each position in both images.

    Both images' flux maps have the same PSF, so a star's summits in them can be compared however
    far it moved.
    """

    def reference(x: Array, y: Array, offsets: Array) -> Array:
        return lattice(maps.reference_flux, x, y, offsets)

    def new(x: Array, y: Array, offsets: Array) -> Array:
        return reference(x, y, offsets) + lattice(maps.flux, x, y, offsets)

    floor, offsets = PRESENT_SIGMAS * linear(maps.flux_error, x, y), OFFSETS * maps.fwhm
    found, dx, dy = _nearest_peaks(nearest_lattice(maps.reference_flux, x, y, offsets), floor)
    index, x, y = np.flatnonzero(found), (x + dx * maps.fwhm)[found], (y + dy * maps.fwhm)[found]
    after = nearest_lattice(maps.reference_flux, x, y, offsets)
    after += nearest_lattice(maps.flux, x, y, offsets)
    found, dx, dy = _nearest_peaks(after, floor[index])
    x, y, dx, dy = (each[found] for each in (x, y, dx, dy))
    old = climb(reference, x, y, maps.fwhm)
    return Motions(index[found], old, climb(new, x + dx * maps.fwhm, y + dy * maps.fwhm, maps.fwhm))


def _nearest_peaks(samples: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Choose the peak that gives the middle of each lattice the most light.

    Return whether there is one above the floor, and its offsets along x and y in FWHM.
    """
    peaks = (samples == ndimage.maximum_filter(samples, (1, 3, 3))) & (
        RADII <= FARTHEST_SHIFT + 0.3
    )
    light = (samples * (peaks & (samples > floor[:, None, None])) * 0.25 ** (RADII**2)).reshape(
        len(samples), RADII.size
    )
    row, column = np.divmod(light.argmax(axis=1), len(OFFSETS))
    return light.max(axis=1) > 0, OFFSETS[column], OFFSETS[row]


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
