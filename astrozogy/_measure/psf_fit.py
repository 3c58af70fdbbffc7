"""Measuring the PSF: a robust regression of the stars' stamps on their positions."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.errors import NoStarsError
from astrozogy._common.flags import MASKED
from astrozogy._common.polynomials import term_count
from astrozogy._common.psf import PSF
from astrozogy._core.fourier import resized, shifted
from astrozogy._measure.mesh import finite_median
from astrozogy._measure.moffat import Moffat, fit_moffat
from astrozogy._measure.moments import Moments
from astrozogy._measure.planes import Planes
from astrozogy._measure.psf_denoise import denoised
from astrozogy._measure.psf_model import Basis, MeasuredPSF, harmonics
from astrozogy._measure.sources import Catalogue, spread_out

#: Stars are cut out to so many FWHM, within these radii in pixels.
REACH, RADII = 5.5, (12, 70)
#: The stars used for the mean PSF, and for each further term.
STARS, STARS_PER_TERM = 100, 20
#: Stars differ from each other by this fraction, which keeps the brightest from deciding alone.
STAR_SCATTER = 0.01
#: The PSF is expected to vary by up to this fraction, which steadies the fit in the wings.
VARIATION = 0.3
#: Below this minor axis, in pixels, a star's shape depends on its place within the pixel.
UNDERSAMPLED = 2.8
#: The stamp may leave out this share of the flux,
LOST_FLUX = 0.003
#: and must follow the brightest star down to this many sigmas of the sky.
EDGE_SIGMAS = 0.3
ITERATIONS = 3


def measure_psf(planes: Planes, catalogue: Catalogue, name: str) -> PSF:
    """Return a fitted Moffat profile plus as much of the stars' departure from it as is real."""
    moments = catalogue.moments[catalogue.sources.is_star]
    if not len(moments.x):
        raise NoStarsError(
            f"No stars were found in {name} from which to measure its PSF. "
            "Pass it as Exposure(image, psf=...): a stamp, a model or a FWHM in pixels."
        )
    minor, major = np.median(moments.axes[:, :50], axis=1)
    fwhm, shape, degree = np.sqrt(minor * major), planes.pixels.shape, catalogue.degree
    phased = bool(minor < UNDERSAMPLED)
    wanted = STARS + STARS_PER_TERM * (term_count(degree) - 1 + 4 * phased)
    order = spread_out(moments.x, moments.y, moments.snr, shape, parts=1 + 2 * degree)
    moments = moments[order[:wanted]]
    stars = _Stars.cut(planes, moments, _working_radius(REACH * fwhm + major - fwhm))
    basis = Basis.over(moments.x, moments.y, shape, degree, phased=phased)
    terms = basis.all(moments.x, moments.y)

    images, profile = _first_guess(stars, basis, major)
    for iteration in range(ITERATIONS):
        # The first guess knows nothing of how the stars differ.
        misfit = stars.compare(images, terms, STAR_SCATTER * 3 ** (ITERATIONS - 1 - iteration))
        images, variances = _regress(misfit, terms, images, _expected(profile, basis, stars.radius))
        profile = fit_moffat(images[0], variances[0], profile)
        images[0] -= profile.pedestal
        expected = _expected(profile, basis, stars.radius)
        images = expected + denoised(images - expected, variances, fwhm)

    error = np.sqrt(
        np.sum(variances[:, images[0] > 0.02 * images[0].max()]) / np.sum(images[0] ** 2)
    )
    sigma = np.sqrt(np.median(stars.variance[0]))
    radius = _needed_radius(images[0], fwhm, EDGE_SIGMAS * sigma / misfit.flux.max())
    return MeasuredPSF(basis, resized(images, radius).copy(), float(error), varies=degree > 0)


@dataclass(frozen=True, eq=False)
class _Misfit:
    """What is left of each star under a model, moved to the middle of its stamp."""

    flux: Array
    #: Per unit of flux, as are the weights.
    residuals: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class _Stars:
    """Stamps about the pixels nearest to the stars."""

    pixels: Array
    variance: Array
    good: Array
    moments: Moments

    @classmethod
    def cut(cls, planes: Planes, moments: Moments, radius: int) -> "_Stars":
        place = moments.x, moments.y, radius
        good = stamps(planes.flags, *place, fill=255) & MASKED == 0
        # In units of each star's rough flux, all squares stay within float32.
        variance = stamps(planes.variance, *place)
        floor = np.median(variance[0][variance[0] > 0])
        return cls(stamps(planes.pixels, *place), np.where(good, variance, floor), good, moments)

    @property
    def radius(self) -> int:
        return self.pixels.shape[-1] // 2

    @property
    def offsets(self) -> tuple[Array, Array]:
        return self.moments.x - np.rint(self.moments.x), self.moments.y - np.rint(self.moments.y)

    def compare(self, images: Array, terms: Array, scatter: float) -> _Misfit:
        """Fit each star's flux and sky, and distrust the pixels where something else shines."""
        dx, dy = self.offsets
        models = shifted(np.tensordot(terms, images, 1), dx, dy)
        flux = self.moments.flux[:, None, None] * _flux_per_gaussian(self, models)
        rest = self.pixels - flux * models
        outside = images[0] < np.quantile(images[0], 0.7)
        sky = np.nan_to_num(finite_median(np.where(self.good, rest, np.nan)[:, outside]))
        rest -= sky[:, None, None]
        envelope = ndimage.uniform_filter(abs(images[0]), 3)
        plain = 1 / (self.variance + (scatter * flux * envelope) ** 2)
        for _ in range(2):
            trust = _trust(rest**2 * plain, rest * np.sqrt(plain)) * self.good
            change, lift = _fit_two(rest, trust * plain, models)
            rest -= change * models + lift
            flux = np.maximum(flux + change, flux / 2)
        # Weighting comes before the shift, so that hot pixels and neighbours do not ring.
        pulls = shifted(rest * trust, -dx, -dy)
        return _Misfit(flux.ravel(), pulls * plain * flux, trust * plain * flux**2)


def _flux_per_gaussian(stars: _Stars, models: Array) -> Array:
    core = models > 0.2 * models.max(axis=(1, 2), keepdims=True)
    flux = np.sum(stars.pixels * core, axis=(1, 2)) / np.sum(models * core, axis=(1, 2))
    return np.clip(flux / stars.moments.flux, 0.5, 3)[:, None, None]


def _trust(squares: Array, misses: Array) -> Array:
    """Return weights that fall from one where single pixels, or whole patches, are far off."""
    patches = ndimage.uniform_filter(np.clip(misses, -10, 10), (1, 3, 3)) ** 2 * 9
    worst = np.maximum(squares, ndimage.maximum_filter(patches, (1, 3, 3)) / 1.5)
    return 1 / (1 + (worst / 16) ** 2)


def _fit_two(values: Array, weights: Array, models: Array) -> tuple[Array, Array]:
    """Fit each stamp with a multiple of its model plus a constant."""

    def total(*factors: Array) -> Array:
        return np.einsum(",".join(["ijk"] * len(factors)) + "->i", *factors)[:, None, None]

    mm, m1, ones = total(weights, models, models), total(weights, models), total(weights)
    mv, v1 = total(weights, models, values), total(weights, values)
    determinant = mm * ones - m1**2 + 1e-300
    return (mv * ones - v1 * m1) / determinant, (v1 * mm - mv * m1) / determinant


def _working_radius(wanted: float) -> int:
    """Return a radius whose stamp is quick to transform."""
    radius = int(np.clip(wanted, *RADII))
    while fft.next_fast_len(2 * radius + 1) != 2 * radius + 1:
        radius += 1
    return radius


def _first_guess(stars: _Stars, basis: Basis, major: float) -> tuple[Array, Moffat]:
    """Return the median of the brightest stars, with the wings of a profile fitted to it."""
    best = np.argsort(-stars.moments.snr)[:25]
    dx, dy = stars.offsets
    flux = stars.moments.flux[best, None, None]
    centred = shifted(stars.pixels[best] / flux, -dx[best], -dy[best])
    median = np.median(centred, axis=0)
    profile = fit_moffat(median, 2 * np.median(stars.variance[best] / flux**2, axis=0) / len(best))
    images = _expected(profile, basis, stars.radius)
    distance = np.hypot(*(np.indices(median.shape) - stars.radius))
    images[0] = np.where(distance < 1.2 * major, median - profile.pedestal, images[0])
    return images, profile


def _expected(profile: Moffat, basis: Basis, radius: int) -> Array:
    """Return the images that the basis would have if the profile were the whole truth."""
    images = np.zeros((term_count(basis.degree), 2 * radius + 1, 2 * radius + 1))
    if not basis.phased:
        images[0] = profile.stamp(radius)
        return images
    dy, dx = (np.indices((3, 3)).reshape(2, -1) - 1) / 3
    offsets = np.arange(-radius, radius + 1.0)
    phases = profile(offsets - dx[:, None, None], offsets[:, None] - dy[:, None, None])
    centred = shifted(phases, -dx, -dy)
    images[0] = centred.mean(axis=0)
    return np.concatenate([images, np.tensordot(harmonics(dx, dy).T, centred, 1) / len(dx)])


def _regress(misfit: _Misfit, terms: Array, images: Array, expected: Array) -> tuple[Array, Array]:
    """Return the images after one step of least squares at every pixel, and their variances."""
    count, size = len(terms), terms.shape[1]
    products = (terms[:, :, None] * terms[:, None, :]).reshape(count, -1)
    normal = (misfit.weights.reshape(count, -1).T @ products).reshape(-1, size, size)
    right = misfit.residuals.reshape(count, -1).T @ terms

    envelope = ndimage.uniform_filter(abs(images[0]), 3).ravel() + 1e-7 * images[0].max()
    stiffness = np.outer((VARIATION * envelope) ** -2, np.ones(size))
    stiffness[:, 0] = (0.01 * images[0].max() + envelope) ** -2
    normal[:, range(size), range(size)] += stiffness
    right -= stiffness * (images - expected).reshape(size, -1).T
    covariance = np.linalg.inv(normal)
    step = np.einsum("pij,pj->ip", covariance, right).reshape(images.shape)
    return images + step, np.einsum("pii->ip", covariance).reshape(images.shape)


def _needed_radius(stamp: Array, fwhm: float, faintest: float) -> int:
    """Return the radius of the smallest square that holds the flux and ends in the noise."""
    ring = abs(np.indices(stamp.shape) - len(stamp) // 2).max(axis=0).ravel()
    inside = np.cumsum(np.bincount(ring, stamp.ravel())) / stamp.sum()
    brightest = np.zeros(len(inside))
    np.maximum.at(brightest, ring, ndimage.uniform_filter(stamp, 3).ravel())
    wanting = np.flatnonzero((inside < 1 - LOST_FLUX) | (brightest > faintest))
    return int(min(max(wanting.max(initial=0) + 1, 2 * fwhm + 2), len(stamp) // 2))
