"""The stars and galaxies of an image."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array
from astrozogy._common.errors import NoStarsError, warn
from astrozogy._common.flags import Flag
from astrozogy._common.frame import Planes, Sources
from astrozogy._common.neighbours import binned
from astrozogy._common.psf import PSF, SIGMA_TO_FWHM, fwhm_of
from astrozogy._common.statistics import MAD_TO_SIGMA, median, row_medians
from astrozogy._core.fourier import resized
from astrozogy._measure.stars.locus import ELONGATED, STAR_SNR, find_locus
from astrozogy._measure.stars.moments import SHAPE_NOISE, Moments, measure_moments
from astrozogy._measure.stars.peaks import PEAK_SIGMAS, Peaks, find_peaks, without_hot_pixels
from astrozogy._measure.stars.rings import with_rings

#: Registration and matching gain nothing from more sources than this.
MOST_SOURCES = 3000
#: Sources that are faint and wide, or hollow, peak only in binned pixels. So many are taken from
#: each of these binnings.
MOST_BINNED, BINNINGS = 40, (2, 4, 8)
#: No sky is sharper than this minor axis, in pixels.
SHARPEST_FWHM = 1.15
#: A source's local background is read on a ring of so many of its sigmas.
BACKGROUND_RING = 6
#: At lower odds for its locus against none, the stars of an image may be galaxies.
SAFE_ODDS = 1.5
#: The neighbours of so many stars, up to so many pixels away, show whether they are doubled.
JUMP_STARS, LONGEST_JUMP = 30, 50
#: They are if they have so many each at one offset, either way. With more they lie on a lattice.
DOUBLED_SHARE, LATTICE_SHARE = 0.6, 1.15
#: A jump divides every star's light alike. Noise and blending change that ratio by less than this.
JUMP_RATIO_SPREAD = 1.5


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
        return row_medians(stars.axes / _moments_of_models(psf, stars).axes)

    def aperture_correction(self, psf: PSF) -> Array:
        """Return each star's total flux over that of its Gaussian, by measuring the PSF alike."""
        fluxes = _moments_of_models(psf, self.stars).flux
        return 1 / np.where(fluxes > 0, fluxes, median(fluxes) or 1)


def find_sources(planes: Planes) -> Catalogue:
    """Measure the brightest sources of every part of the field, and tell which are stars."""
    moments = _detect(without_hot_pixels(planes))
    moments = moments[np.argsort(-moments.flux, kind="stable")]
    moments = with_rings(planes, moments[~_is_duplicate(moments)])
    locus = find_locus(moments, planes.pixels.shape)
    moments, is_star = moments[~locus.too_sharp], locus.members[~locus.too_sharp]
    if jump := _tracking_jump(moments[np.flatnonzero(is_star)[:JUMP_STARS]], moments):
        behind = np.column_stack([moments.x - jump.real, moments.y - jump.imag])
        first = _tree(moments).query(behind)[0] > moments.fwhm / 2
        moments, is_star = moments[first], is_star[first]
    flux, saturated = moments.flux * planes.scale, moments.has(Flag.SATURATED)
    sources = Sources(moments.x, moments.y, flux, moments.snr, moments.fwhm, is_star, saturated)
    return Catalogue(sources, moments, locus.odds, locus.degree, abs(jump))


def spread_out(x: Array, y: Array, score: Array, shape: tuple[int, ...], parts: int = 6) -> Array:
    """Return an order in which the best of each part of the field come before any second best."""
    part = (y * parts // shape[0] * (parts + 1) + x * parts // shape[1]).astype(int)
    order = np.lexsort((-score, part))
    rank = np.arange(len(order)) - np.searchsorted(part[order], part[order])
    return order[np.lexsort((-score[order], rank))]


def _detect(planes: Planes) -> Moments:
    """Measure the peaks of the image, and then the further ones of binned copies of it."""
    pixels, variance = planes.pixels, planes.variance
    peaks = find_peaks(pixels, variance)
    peaks = peaks[spread_out(peaks.x, peaks.y, peaks.snr, pixels.shape)[:MOST_SOURCES]]
    moments = _measure_peaks(planes, peaks, pixels, variance, 1)
    for binning in BINNINGS if len(peaks.x) < MOST_SOURCES else ():
        if min(pixels.shape) < 6:
            break
        pixels, variance = binned(pixels, 2), binned(variance, 2)
        # Wide sources are easily lost in the light of a nebula or a cluster.
        detail = pixels - ndimage.uniform_filter(pixels, 2 * BACKGROUND_RING + 1)
        peaks = _new_peaks(find_peaks(detail, variance), binning, moments)
        if len(peaks.x):
            wide = _measure_peaks(planes, peaks, pixels, variance, binning)
            # The lumps of a nebula or of a poor flat field are no clearer than their surroundings.
            moments = moments.joined(wide[wide.shape_error < 2 * SHAPE_NOISE / STAR_SNR])
    return moments


def _unbinned(coordinate: Array, binning: int) -> Array:
    return (coordinate + 0.5) * binning - 0.5


def _new_peaks(peaks: Peaks, binning: int, known: Moments) -> Peaks:
    """Return the best peaks of a binned image that no known source explains."""
    peaks = peaks[np.argsort(-peaks.snr, kind="stable")[: 4 * MOST_BINNED]]
    x, y = _unbinned(peaks.x, binning), _unbinned(peaks.y, binning)
    reach = 1.5 * binning * peaks.sigma
    # Only sources that are at least half as bright can explain a peak, and those are few.
    known = known[known.flux > peaks.flux.min(initial=np.inf) / 2]
    squares = (x[:, None] - known.x) ** 2 + (y[:, None] - known.y) ** 2
    explained = (squares < reach[:, None] ** 2) & (known.flux > peaks.flux[:, None] / 2)
    return peaks[np.flatnonzero(~explained.any(axis=1))[:MOST_BINNED]]


def _measure_peaks(
    planes: Planes, peaks: Peaks, pixels: Array, variance: Array, binning: int
) -> Moments:
    """Return the moments of those peaks that prove to be sources, above their local background.

    The peaks and that background are those of `pixels`, which are sums of binning**2 pixels.
    """
    radii, angles = BACKGROUND_RING * peaks.sigma[:, None] + 1, np.arange(32) * np.pi / 16
    rows = np.rint(peaks.y[:, None] + radii * np.sin(angles)).clip(0, pixels.shape[0] - 1)
    columns = np.rint(peaks.x[:, None] + radii * np.cos(angles)).clip(0, pixels.shape[1] - 1)
    ring = (rows * pixels.shape[1] + columns).astype(int)
    values, noise = pixels.take(ring), row_medians(variance.take(ring[:, ::4])) / binning**4
    level = row_medians(values) / binning**2
    scatter = MAD_TO_SIGMA * row_medians(abs(values / binning**2 - level[:, None]))
    confusion = np.sqrt(np.maximum(scatter**2 - 2 * noise, 0))
    # A galaxy, a nebula or a crowd beneath the source counts where it stands out from the noise.
    sky = np.where(level**2 > 0.4 * noise, level, 0)
    # Most peaks on such light are only its noise. Those of binned images are already above it.
    clear = (binning > 1) | (peaks.snr * (1 - 9 * sky / peaks.flux) > PEAK_SIGMAS)
    x, y, sigma = _unbinned(peaks.x, binning), _unbinned(peaks.y, binning), peaks.sigma * binning
    moments = measure_moments(planes, x[clear], y[clear], sigma[clear], sky[clear])

    real = (moments.snr > STAR_SNR / 2) & (moments.axes[0] > SHARPEST_FWHM)
    real &= ~moments.has(Flag.NO_DATA)
    moments, confusion = moments[real], confusion[clear][real]
    # Structure in the background changes a shape by about its size over the source's height.
    height = moments.flux / (2 * np.pi * (moments.fwhm / SIGMA_TO_FWHM) ** 2)
    return replace(moments, shape_error=np.hypot(moments.shape_error, confusion / height))


def _is_duplicate(moments: Moments) -> Array:
    """Return which sources are an earlier one reached from another peak, or an arc of it."""
    (minor, major), tree = moments.axes, _tree(moments)
    inside = tree.query_ball_point(tree.data, minor / 2)
    outer = np.repeat(np.arange(len(moments)), list(map(len, inside)))
    inner = np.fromiter(chain.from_iterable(inside), int)
    central = abs(moments.position[inner] - moments.position[outer]) < minor[inner] / 2
    # A much narrower source in the middle is a nucleus, unless noise can have made it.
    same = central & ((minor[outer] < 2 * minor[inner]) | (moments.snr[inner] < STAR_SNR))
    duplicates = inner[(inner > outer) & (same | (major > ELONGATED * minor)[inner])]
    return np.bincount(duplicates, minlength=len(moments)) > 0


def _tree(sources: Moments) -> KDTree:
    return KDTree(np.column_stack([sources.x, sources.y]))


def _tracking_jump(stars: Moments, sources: Moments) -> complex:
    """Return the offset x + iy at which most stars have a fainter image, or else zero."""
    if not len(stars):
        return 0j
    offsets = sources.position - stars.position[:, None]
    ratios = sources.flux / stars.flux[:, None]
    # A much fainter neighbour is likelier to be there by chance.
    near = (offsets != 0) & (ratios > 1 / 20) & (ratios < 20)
    # Those just beyond the longest jump count too, or a lattice of that step would be half seen.
    tolerance = stars.fwhm[0] / 3
    near &= abs(offsets) < LONGEST_JUMP + tolerance
    offsets, ratios = offsets[near], ratios[near]
    trials = offsets[np.argsort(abs(offsets), kind="stable")[: 10 * JUMP_STARS]]
    trials = trials[abs(trials) < LONGEST_JUMP]
    if len(trials) < 5:
        return 0j
    # Each pair is seen from its brighter member, from its fainter one or from both.
    ahead, behind = (abs(trials[:, None] - s * offsets) < tolerance for s in (1, -1))
    best = np.argmax(np.sum(ahead | behind, axis=1))
    ahead, behind = ahead[best], behind[best]
    log_ratios = np.log(np.append(ratios[ahead], 1 / ratios[behind]))
    doubled = np.sum(abs(log_ratios - median(log_ratios)) < np.log(JUMP_RATIO_SPREAD))
    is_lattice = len(log_ratios) >= LATTICE_SHARE * len(stars)
    if is_lattice or doubled <= max(DOUBLED_SHARE * len(stars), 4):
        return 0j
    jump = np.append(offsets[ahead], -offsets[behind]).mean()
    return complex(jump if median(log_ratios) < 0 else -jump)


def _moments_of_models(psf: PSF, stars: Moments) -> Moments:
    """Measure a PSF of unit flux as each star was measured, at its place and pixel phase."""
    fwhm = np.maximum(stars.fwhm, fwhm_of(psf.at(stars.x[0], stars.y[0])))
    side = 2 * int(2.5 * median(np.maximum(fwhm, stars.axes[1]))) + 7
    places = zip(stars.x, stars.y, strict=True)
    models = np.array([resized(psf.star(x, y), side // 2) for x, y in places], np.float32)
    pixels = models.reshape(-1, side)
    planes = Planes(pixels, np.zeros_like(pixels), np.zeros(pixels.shape, np.uint8), 1.0)
    x, y = np.full(len(models), side // 2), side // 2 + side * np.arange(len(models))
    return measure_moments(planes, x, y, fwhm / SIGMA_TO_FWHM, np.zeros(len(models)))
