"""The stars and galaxies of an image."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.errors import NoStarsError, warn
from astrozogy._common.flags import Flag
from astrozogy._common.frame import Planes, Sources
from astrozogy._common.neighbours import binned
from astrozogy._common.psf import PSF, SIGMA_TO_FWHM, fwhm_of
from astrozogy._common.statistics import MAD_TO_SIGMA
from astrozogy._core.fourier import resized
from astrozogy._measure.stars.locus import LONG, find_locus
from astrozogy._measure.stars.moments import SHAPE_NOISE, Moments, measure_moments
from astrozogy._measure.stars.peaks import find_peaks, without_spikes

#: Registration and matching gain nothing from more sources than this.
MOST_SOURCES = 3000
#: Sources that are faint and wide, or hollow, peak only in binned pixels. So many are taken from
#: each binning.
BINNINGS, MOST_BINNED = (2, 4, 8), 40
#: Below this signal-to-noise ratio a source may be noise.
LEAST_SNR = 6
#: No sky is sharper than this minor axis, in pixels.
SHARPEST_FWHM = 1.15
#: A source's local background is read on a ring of so many of its sigmas.
BACKGROUND_RING = 6
#: At lower odds for its locus against none, the stars of an image may be galaxies.
SAFE_ODDS = 1.5
#: The neighbours of so many stars, up to so many pixels away, show whether they are doubled.
PATTERN_STARS, LONGEST_OFFSET = 30, 50
#: They are if they have so many each at one offset, either way. With more they lie on a lattice.
DOUBLED_SHARE, LATTICE_SHARE = 0.6, 1.15


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The sources, and what measuring the PSF needs to know of them."""

    sources: Sources
    moments: Moments
    #: The Bayes factor for the stellar locus against a field without stars.
    odds: float
    #: That of the polynomial which the stars' change over the field calls for.
    degree: int
    #: The distance, in pixels, to the second image that each star has if tracking jumped; or 0.
    jump: float

    @property
    def stars(self) -> Moments:
        """The moments of the stars."""
        return self.moments[self.sources.is_star]

    def check_stars(self, name: str) -> None:
        """Raise `NoStarsError` if there are none, and warn if they may be galaxies."""
        if not (count := self.sources.is_star.sum()):
            raise NoStarsError(
                f"No stars were found in {name} from which to measure its PSF. "
                "Give a stamp, or a FWHM in pixels, as Exposure(image, psf=...)."
            )
        if self.odds < SAFE_ODDS:
            warn(
                f"The PSF of {name} rests on the {count} narrowest of its sources, which may all "
                "be galaxies. If they are, give a PSF as Exposure(image, psf=...)."
            )

    def width_over(self, psf: PSF) -> Array:
        """Return the minor and the major axis of the stars over those of a PSF; 1 without stars."""
        stars = self.stars[np.argsort(self.stars.shape_error, kind="stable")[:5]]
        if not len(stars):
            return np.ones(2)
        return np.median(stars.axes / _moments_of_models(psf, stars).axes, axis=1)

    def aperture_correction(self, psf: PSF) -> Array:
        """Return each star's total flux over that of its Gaussian, by measuring the PSF alike."""
        fluxes = _moments_of_models(psf, self.stars).flux
        return 1 / np.where(fluxes > 0, fluxes, np.median(fluxes) or 1)


def find_sources(planes: Planes) -> Catalogue:
    """Measure the brightest sources of every part of the field, and tell which are stars."""
    shape, planes = planes.pixels.shape, without_spikes(planes)
    peaks = find_peaks(planes.pixels, planes.variance)
    peaks = peaks[spread_out(peaks[:, 0], peaks[:, 1], peaks[:, 3], shape)[:MOST_SOURCES]]
    pixels, variance = planes.pixels, planes.variance
    moments = _measured(planes, peaks, pixels, variance, 1)
    for binning in BINNINGS if len(peaks) < MOST_SOURCES else ():
        if min(pixels.shape) < 6:
            break
        pixels, variance = binned(pixels, 2), binned(variance, 2)
        # Wide sources are easily lost in the light of a nebula or a cluster.
        detail = pixels - ndimage.uniform_filter(pixels, 2 * BACKGROUND_RING + 1)
        peaks = _unexplained(find_peaks(detail, variance), detail, binning, moments)
        wide = _measured(planes, peaks, pixels, variance, binning)
        # The lumps of a nebula or of a poor flat field do not stand out from their surroundings.
        moments = moments.joined(wide[wide.shape_error < SHAPE_NOISE / LEAST_SNR])
    moments = moments[np.argsort(-moments.flux, kind="stable")]
    moments = moments[_distinct(moments)]

    locus = find_locus(moments, shape)
    moments, is_star = moments[~locus.too_sharp], locus.members[~locus.too_sharp]
    if jump := _jump(moments[is_star][:PATTERN_STARS], moments):
        behind = np.column_stack([moments.x - jump.real, moments.y - jump.imag])
        first = _tree(moments).query(behind)[0] > moments.fwhm / 2
        moments, is_star = moments[first], is_star[first]
    flux, saturated = moments.flux * planes.scale, moments.has(Flag.SATURATED)
    sources = Sources(moments.x, moments.y, flux, moments.snr, moments.fwhm, is_star, saturated)
    return Catalogue(sources, moments, locus.odds, locus.degree, abs(jump))


def spread_out(x: Array, y: Array, merit: Array, shape: tuple[int, ...], parts: int = 6) -> Array:
    """Return an order in which the best of each part of the field come before any second best."""
    part = (y * parts // shape[0] * (parts + 1) + x * parts // shape[1]).astype(int)
    order = np.lexsort((-merit, part))
    rank = np.arange(len(order)) - np.searchsorted(part[order], part[order])
    return order[np.lexsort((-merit[order], rank))]


def _unexplained(peaks: Array, pixels: Array, binning: int, known: Moments) -> Array:
    """Return the best peaks of a binned image that no known source explains."""
    peaks = peaks[np.argsort(-peaks[:, 3], kind="stable")[: 4 * MOST_BINNED]]
    flux = stamps(pixels, peaks[:, 0], peaks[:, 1], 1).sum(axis=(1, 2))
    place = (peaks[:, 0] + 1j * peaks[:, 1] + (0.5 + 0.5j)) * binning - (0.5 + 0.5j)
    near = abs(place[:, None] - known.place) < 1.5 * binning * peaks[:, 2:3]
    return peaks[~np.any(near & (known.flux > flux[:, None] / 2), axis=1)][:MOST_BINNED]


def _measured(
    planes: Planes, peaks: Array, pixels: Array, variance: Array, binning: int
) -> Moments:
    """Return the moments of those peaks that prove to be sources, above their local background.

    The peaks and that background are those of `pixels`, which are sums of binning**2 pixels.
    """
    x, y, sigma = peaks.T[:3]
    ring = (BACKGROUND_RING * sigma[:, None] + 1) * np.exp(2j * np.pi * np.arange(32) / 32)
    rows = np.rint(y[:, None] + ring.imag).astype(int).clip(0, pixels.shape[0] - 1)
    columns = np.rint(x[:, None] + ring.real).astype(int).clip(0, pixels.shape[1] - 1)
    values = pixels[rows, columns] / binning**2
    level, noise = np.median(values, 1), np.median(variance[rows, columns], 1) / binning**4
    # A galaxy, a nebula or a crowd beneath the source counts where it stands out from the noise.
    x, y = (np.array([x, y]) + 0.5) * binning - 0.5
    starts = [x, y, sigma * binning, np.where(level**2 > 0.4 * noise, level, 0)]
    moments = measure_moments(planes, np.column_stack(starts))

    # Structure in that background changes a shape by about its size over the source's peak.
    scatter = MAD_TO_SIGMA * np.median(abs(values - level[:, None]), axis=1)
    clutter = np.sqrt(np.maximum(scatter**2 - 2 * noise, 0))
    real = (moments.snr > LEAST_SNR) & (moments.axes[0] > SHARPEST_FWHM)
    real &= ~moments.has(Flag.NO_DATA)
    moments = moments[real]
    peak = moments.flux / (2 * np.pi * (moments.fwhm / SIGMA_TO_FWHM) ** 2)
    return replace(moments, shape_error=np.hypot(moments.shape_error, clutter[real] / peak))


def _distinct(moments: Moments) -> Array:
    """Return which sources are not a brighter one reached from another peak, or an arc of it."""
    minor, major = moments.axes
    inside = _tree(moments).query_ball_point(np.column_stack([moments.x, moments.y]), minor / 2)
    outer = np.repeat(np.arange(len(moments)), [len(each) for each in inside])
    inner = np.array([index for each in inside for index in each], int)
    central = abs(moments.place[inner] - moments.place[outer]) < minor[inner] / 2
    # A much narrower source in the middle is a nucleus, unless noise can have made it.
    same = central & ((minor[outer] < 2 * minor[inner]) | (moments.snr[inner] < 2 * LEAST_SNR))
    parts = inner[(inner > outer) & (same | (major > LONG * minor)[inner])]
    return ~np.isin(np.arange(len(moments)), parts)


def _tree(sources: Moments) -> KDTree:
    return KDTree(np.column_stack([sources.x, sources.y]))


def _jump(stars: Moments, sources: Moments) -> complex:
    """Return the offset x + iy at which most stars have a fainter image, or else zero."""
    offsets, ratios = sources.place - stars.place[:, None], sources.flux / stars.flux[:, None]
    # A much fainter neighbour is likelier to be there by chance.
    near = (offsets != 0) & (abs(offsets) < LONGEST_OFFSET) & (abs(np.log(ratios)) < np.log(20))
    order = np.argsort(abs(offsets[near]), kind="stable")[: 10 * PATTERN_STARS]
    offsets, ratios = offsets[near][order], ratios[near][order]
    if len(offsets) < 5:
        return 0j
    # Each pair is seen from its brighter member, from its fainter one or from both.
    ahead, behind = (abs(offsets[:, None] - s * offsets) < stars.fwhm[0] / 3 for s in (1, -1))
    best = np.argmax(np.sum(ahead | behind, axis=1))
    ahead, behind = ahead[best], behind[best]
    if not max(DOUBLED_SHARE * len(stars), 4) < np.sum(ahead | behind) < LATTICE_SHARE * len(stars):
        return 0j
    jump = np.append(offsets[ahead], -offsets[behind]).mean()
    return complex(jump if np.median(np.append(ratios[ahead], 1 / ratios[behind])) < 1 else -jump)


def _moments_of_models(psf: PSF, stars: Moments) -> Moments:
    """Measure a PSF of unit flux as each star was measured, at its place and pixel phase."""
    fwhm = np.maximum(stars.fwhm, fwhm_of(psf.at(stars.x[0], stars.y[0])))
    side = 2 * int(2.5 * np.median(np.maximum(fwhm, stars.axes[1]))) + 7
    places = zip(stars.x, stars.y, strict=True)
    models = np.array([resized(psf.star(x, y), side // 2) for x, y in places], np.float32)
    pixels = models.reshape(-1, side)
    planes = Planes(pixels, np.zeros_like(pixels), np.zeros(pixels.shape, np.uint8), 1.0)
    middle = np.full(len(models), side // 2)
    starts = [middle, middle + side * np.arange(len(models)), fwhm / SIGMA_TO_FWHM, 0 * middle]
    return measure_moments(planes, np.column_stack(starts))
