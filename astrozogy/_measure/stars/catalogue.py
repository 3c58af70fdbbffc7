"""The stars and galaxies of an image."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag
from astrozogy._common.frame import Planes, Sources
from astrozogy._common.psf import PSF, SIGMA_TO_FWHM, fwhm_of
from astrozogy._core.fourier import resized
from astrozogy._measure.stars.locus import find_locus
from astrozogy._measure.stars.moments import Moments, measure_moments
from astrozogy._measure.stars.peaks import find_peaks, without_spikes

#: Registration and matching gain nothing from more sources than this.
MOST_SOURCES = 3000
#: Below this signal-to-noise ratio a source may be noise.
LEAST_SNR = 6
#: No sky is sharper than this minor axis, in pixels.
SHARPEST_FWHM = 1.15
#: A source's local sky is read on a ring of so many of its sigmas.
SKY_RING = 7


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The sources, and what measuring the PSF needs to know of them."""

    sources: Sources
    moments: Moments
    #: That of the polynomial which the stars' change over the field calls for.
    degree: int

    def width_over(self, psf: PSF) -> Array:
        """Return the minor and the major axis of the stars over those of a PSF; 1 without stars."""
        stars = self.moments[np.flatnonzero(self.sources.is_star)[:9]]
        if not len(stars.x):
            return np.ones(2)
        return np.median(stars.axes / _moments_of_models(psf, stars).axes, axis=1)

    def aperture_correction(self, psf: PSF) -> Array:
        """Return each star's total flux over that of its Gaussian, by measuring the PSF alike."""
        stars = self.moments[self.sources.is_star]
        models = _moments_of_models(psf, stars)
        return 1 / np.where(models.flux > 0, models.flux, np.median(models.flux) or 1)


def find_sources(planes: Planes) -> Catalogue:
    """Measure the brightest sources of every part of the field, and tell which are stars."""
    shape, planes = planes.pixels.shape, without_spikes(planes)
    peaks = find_peaks(planes)
    peaks = peaks[spread_out(peaks[:, 0], peaks[:, 1], peaks[:, 3], shape)[:MOST_SOURCES]]
    peaks[:, 3] = _local_sky(planes, *peaks.T[:3])
    moments = measure_moments(planes, peaks)
    real = (moments.snr > LEAST_SNR) & (moments.axes[0] > SHARPEST_FWHM)
    moments = moments[real & ~moments.has(Flag.NO_DATA)]
    moments = moments[np.argsort(-moments.flux, kind="stable")]
    moments = moments[_distinct(moments)]

    locus = find_locus(moments, shape)
    moments, is_star = moments[~locus.too_sharp], locus.members[~locus.too_sharp]
    flux, saturated = moments.flux * planes.scale, moments.has(Flag.SATURATED)
    sources = Sources(moments.x, moments.y, flux, moments.snr, moments.fwhm, is_star, saturated)
    return Catalogue(sources, moments, locus.degree)


def spread_out(x: Array, y: Array, merit: Array, shape: tuple[int, ...], parts: int = 6) -> Array:
    """Return an order in which the best of each part of the field come before any second best."""
    part = (y * parts // shape[0] * (parts + 1) + x * parts // shape[1]).astype(int)
    order = np.lexsort((-merit, part))
    rank = np.arange(len(order)) - np.searchsorted(part[order], part[order])
    return order[np.lexsort((-merit[order], rank))]


def _local_sky(planes: Planes, x: Array, y: Array, sigma: Array) -> Array:
    """Return what a galaxy or a crowd adds beneath each source, where it stands out from noise."""
    height, width = planes.pixels.shape
    ring = (SKY_RING * sigma[:, None] + 2) * np.exp(2j * np.pi * np.arange(25) / 25)
    rows = np.rint(y[:, None] + ring.imag).astype(int).clip(0, height - 1)
    columns = np.rint(x[:, None] + ring.real).astype(int).clip(0, width - 1)
    level = np.sort(planes.pixels[rows, columns], axis=1)[:, 12]
    noise = np.sort(planes.variance[rows, columns], axis=1)[:, 12]
    return np.where(level**2 > 0.5 * noise, level, 0)


def _distinct(moments: Moments) -> Array:
    """Return which sources are not a brighter one, reached again from another peak."""
    order = np.argsort(moments.x, kind="stable")
    place, reach = (moments.x + 1j * moments.y)[order], moments.axes[0][order] / 2
    keep = np.ones(len(order), bool)
    for gap in range(1, min(len(order), 24)):
        same = abs(place[gap:] - place[:-gap]) < np.minimum(reach[gap:], reach[:-gap])
        keep[np.maximum(order[gap:], order[:-gap])[same]] = False
    return keep


def _moments_of_models(psf: PSF, stars: Moments) -> Moments:
    """Measure a PSF of unit flux as each star was measured, at its place and pixel phase."""
    fwhm = np.maximum(stars.fwhm, fwhm_of(psf.at(stars.x[0], stars.y[0])))
    side = 2 * int(2.5 * np.median(np.maximum(fwhm, stars.axes[1]))) + 7
    places = zip(stars.x, stars.y, strict=True)
    models = np.array([resized(psf.star(x, y), side // 2) for x, y in places], np.float32)
    pixels = models.reshape(-1, side)
    planes = Planes(pixels, np.ones_like(pixels), np.zeros(pixels.shape, np.uint8), 1.0)
    middle = np.full(len(models), side // 2)
    starts = [middle, middle + side * np.arange(len(models)), fwhm / SIGMA_TO_FWHM, 0 * middle]
    return measure_moments(planes, np.column_stack(starts))
