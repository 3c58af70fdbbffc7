"""Sources as registration sees them: positions x + iy, brightest first, with their errors."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape, on_frame
from astrozogy._common.frame import Sources
from astrozogy._register.registration import Transform

#: A centroid's error along each axis, in units of FWHM over S/N.
CENTROID_NOISE = 0.6
#: The least error, in FWHMs, of a clean star, of a galaxy or blend, and of a saturated star. The
#: centres of the last two depend on the seeing.
STAR_FLOOR, GALAXY_FLOOR, SATURATED_FLOOR = 0.002, 0.015, 0.05
#: Above this S/N a source is surely there, and an image of like depth should show it too.
SIGNIFICANT_SNR = 10.0
#: Fainter sources than these add nothing to a fit, even of the highest degree.
MOST_SOURCES = 5000


@dataclass(frozen=True, eq=False)
class Points:
    """The sources of one image."""

    z: Array
    #: That of the position, in pixels along each axis.
    error: Array
    fwhm: Array
    flux: Array
    #: Whether its signal-to-noise ratio is above `SIGNIFICANT_SNR`.
    significant: Array
    shape: Shape

    @classmethod
    def of(cls, sources: Sources, shape: Shape) -> "Points":
        """Return the sources that have a position and an error."""
        known = np.isfinite(sources.x + sources.y) & (sources.snr > 0) & (sources.fwhm > 0)
        known &= sources.flux > 0
        floor = np.where(sources.is_star, STAR_FLOOR, GALAXY_FLOOR)
        floor = np.where(sources.saturated, SATURATED_FLOOR, floor)[known]
        snr, fwhm = sources.snr[known].astype(float), sources.fwhm[known].astype(float)
        z = (sources.x + 1j * sources.y)[known].astype(complex)
        error = fwhm * np.hypot(CENTROID_NOISE / snr, floor)
        return cls(z, error, fwhm, sources.flux[known], snr > SIGNIFICANT_SNR, shape)

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, which: Array | slice) -> "Points":
        columns = self.z, self.error, self.fwhm, self.flux, self.significant
        z, error, fwhm, flux, significant = (column[which] for column in columns)
        return Points(z, error, fwhm, flux, significant, self.shape)

    @property
    def area(self) -> int:
        """The image's number of pixels."""
        return self.shape[0] * self.shape[1]

    @property
    def width(self) -> float:
        """The FWHM of a typical bright source."""
        return float(np.median(self.fwhm[:200]))

    def covers(self, z: Array) -> Array:
        """Return whether positions lie on the image."""
        return on_frame(self.shape, z.real, z.imag)


def map_points(transform: Transform, z: Array) -> Array:
    """Apply a transform to positions x + iy."""
    x, y = transform(z.real, z.imag)
    return np.where(np.isfinite(x + y), x + 1j * y, np.nan)


def as_rows(z: Array) -> Array:
    """Return complex numbers as rows of two real ones, as a k-d tree wants them."""
    return np.stack([z.real, z.imag], axis=-1)
