"""Measuring the PSF: a robust regression of the stars' stamps on their positions.

The wings, which set the flux scale, come from wide stamps of the few best stars and vary at most
linearly over the field. The core comes from small stamps of many stars. Each is a fitted
profile plus as much of the stars' departure from it as stands above the noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.frame import Planes
from astrozogy._common.polynomials import term_count
from astrozogy._common.psf import PSF
from astrozogy._measure.psf.denoise import ModelNoise, denoised
from astrozogy._measure.psf.model import SINC_TAPER, Basis, MeasuredPSF
from astrozogy._measure.psf.profile import Profile, ProfileFit, fit_profile
from astrozogy._measure.psf.stamps import Misfit, StarStamps
from astrozogy._measure.stars.catalogue import Catalogue, spread_out
from astrozogy._measure.stars.moments import Moments

#: The wings are measured out to so many FWHM, within these radii in pixels.
WING_REACH, WING_RADII = 5.5, (13, 70)
#: They are measured twice as far if this share of the peak departs from the profile at the edge.
RUNNING_OFF = 5e-4
#: The core reaches so many FWHM, where seeing has fallen to 0.3% of its peak.
CORE_REACH = 2.1
#: The stars used for the wings, for the mean core, and for each further term of its variation.
WING_STARS, CORE_STARS, STARS_PER_TERM = 20, 80, 15
#: Wide stars are used in smaller numbers, down to a third, to keep their stamps to so many pixels.
MOST_PIXELS = 120_000
#: The draws of the stars' residuals that show the noise.
DRAWS = 8
#: Stars are taken to differ from the model by these fractions in turn. The last keeps the
#: brightest from deciding alone; the first allows for a guess that knows of no variation.
SCATTERS = (0.15, 0.04, 0.015)
#: The PSF is expected to vary by up to this fraction, which regularises the fit where it is faint.
VARIATION = 0.3
#: Below this minor axis, in pixels, a star's shape depends on its place within the pixel.
UNDERSAMPLED = 3.0
#: The stamp may leave out this share of the measured flux,
LOST_FLUX = 0.004
#: and must follow the brightest star down to this many sigmas of the sky.
EDGE_SIGMAS = 0.3
#: A lone star may be a double or a compact galaxy, and be wrong by this fraction.
LONE_STAR_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class _Model:
    """A PSF on its way: one image for each polynomial, and the profile that fits the first."""

    images: Array
    profile: Profile
    #: The variance of the noise of each point of the images.
    variances: Array


def measure_psf(planes: Planes, catalogue: Catalogue) -> PSF:
    """Return the PSF of an image whose catalogue has at least one star."""
    stars, shape, degree = catalogue.stars, planes.pixels.shape, catalogue.degree
    stars = stars[np.argsort(stars.shape_error, kind="stable")]
    minor, major = np.median(stars.axes[:, :50], axis=1)
    oversampling = 2 if minor < UNDERSAMPLED else 1
    fwhm, jump = np.sqrt(minor * major) * oversampling, catalogue.jump
    brightest = catalogue.moments.flux[catalogue.sources.is_star | catalogue.sources.saturated][0]

    # The core must hold the widest stars of a PSF that varies.
    reach = (CORE_REACH - 1) * minor + np.quantile(stars.axes[1, :CORE_STARS], 0.9)
    usual = int(np.clip(WING_REACH * minor + 2 * (major - minor) + jump, *WING_RADII))
    core = int(min(max(reach + jump, 2 * SINC_TAPER) + 2, usual))
    order = spread_out(stars.x, stars.y, -stars.shape_error, shape, parts=1 + 2 * degree)
    many = stars[order[: _affordable(CORE_STARS, core) + STARS_PER_TERM * (term_count(degree) - 1)]]
    basis = Basis.over(many.x, many.y, shape, degree)

    compact = catalogue.moments[catalogue.moments.axes[0] < 1.5 * minor]
    for radius in (usual, min(2 * usual, WING_RADII[1])):
        best = stars[: _affordable(WING_STARS * (1 + (degree > 0)), radius)]
        stamps = StarStamps(planes, best, radius, oversampling)
        terms = basis(best.x, best.y)[:, : term_count(1)]
        start = _usual_profile(best, oversampling)
        stamps.subtract_neighbours(compact, start)
        model = _first_guess(stamps, start, terms.shape[1], (1.2 * major + jump) * oversampling)
        stamps.subtract_neighbours(compact, model.profile)
        model, noise = _regressed(model, stamps, terms)
        fit = _profile_of(model.images[0], noise.variance, start, noise.clutter, fwhm)
        model = _cleaned(model, fit, noise, fwhm)
        faintest = EDGE_SIGMAS * np.sqrt(np.median(stamps.variance[0])) * best.flux[0] / brightest
        if radius == WING_RADII[1] or not _runs_off(model, faintest):
            break

    images = model.images
    if degree or len(many) > len(best):
        stamps = StarStamps(planes, many, core, oversampling)
        images = _with_core(model, stamps, basis(many.x, many.y), fwhm)
    needed = _needed_radius(images[0], faintest) / oversampling
    radius = min(int(np.ceil(max(needed, core, 4 * SINC_TAPER * (oversampling > 1)))), radius)
    error = float(np.hypot(fit.flux_error, _width_error(many, basis)))
    return MeasuredPSF(basis, images, oversampling, radius, error, varies=degree > 0)


def _width_error(stars: Moments, basis: Basis) -> float:
    """Return the fractional error of the PSF's width, and so of a flux, from the stars' scatter."""
    weights = 1 / np.hypot(stars.shape_error, SCATTERS[-1])
    terms, sizes = basis(stars.x, stars.y) * weights[:, None], np.log(stars.fwhm) * weights
    misses = sizes - terms @ np.linalg.lstsq(terms, sizes, rcond=None)[0]
    variance = (misses @ misses) / max(len(stars) - terms.shape[1], 1) / (weights @ weights)
    return float(np.sqrt(variance * terms.shape[1] + (LONE_STAR_ERROR / len(stars)) ** 2))


def _affordable(count: int, radius: int) -> int:
    return int(np.clip(MOST_PIXELS / (2 * radius + 1) ** 2, count // 3, count))


def _usual_profile(stars: Moments, oversampling: int) -> Profile:
    """Return a profile with the stars' median moments, and the peak of a Gaussian of unit flux."""
    xx, yy = np.median([stars.xx, stars.yy], axis=1)
    xy = np.median(stars.xy / np.sqrt(stars.xx * stars.yy)).clip(-0.99, 0.99) * np.sqrt(xx * yy)
    covariance = np.array([[xx, xy], [xy, yy]])
    height = 1 / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))
    return Profile.like(height, covariance * oversampling**2)


def _first_guess(stamps: StarStamps, start: Profile, count: int, core: float) -> _Model:
    """Return a fitted profile, or the stars' median in the core and wherever most show more."""
    median, variance, quartile = stamps.median()
    fit, radius = _profile_of(median, variance, start), len(median) // 2
    profile = fit.profile.stamp(radius)
    shown = np.hypot(*(np.indices(median.shape) - radius)) < core
    if len(stamps.flux) > 2:
        shown |= quartile - fit.background - profile > 2 * np.sqrt(variance)
    images = np.zeros((count, *median.shape))
    images[0] = np.where(shown, median - fit.background, profile)
    return _Model(images, fit.profile, variance[None])


def _with_core(wings: _Model, stamps: StarStamps, terms: Array, fwhm: float) -> Array:
    """Return images for all the terms, whose cores are fitted anew and fade into the wings."""
    images = np.zeros((terms.shape[1], *wings.images.shape[1:]))
    images[: len(wings.images)] = wings.images
    middle, radius = images.shape[-1] // 2, stamps.radius * stamps.oversampling
    core = images[:, middle - radius : middle + radius + 1, middle - radius : middle + radius + 1]
    model, noise = _regressed(replace(wings, images=core), stamps, terms)
    fitted = _cleaned(model, ProfileFit(wings.profile), noise, fwhm).images
    # A cosine taper over the outer third of the radius.
    fade = np.sin(np.pi / 2 * np.clip(3 - 3 * abs(np.linspace(-1, 1, 2 * radius + 1)), 0, 1)) ** 2
    core += np.outer(fade, fade) * (fitted - core)
    return images


def _regressed(model: _Model, stamps: StarStamps, terms: Array) -> tuple[_Model, ModelNoise]:
    """Fit the stars' fluxes and backgrounds, and the model's images, by turns.

    Parameters
    ----------
    terms : (stars, images) array
        The polynomials at each star, which weight the model's images.
    """
    stars = stamps.start(model.images[0])
    for scatter in SCATTERS:
        misfit = stamps.compare(np.tensordot(terms, model.images, 1), stars, scatter)
        model, stars = _improved(model, misfit, terms), misfit.stars

    # Residuals with random signs show the noise without any assumption: a wild bootstrap.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (DRAWS, len(terms)))
    draws = np.tensordot(signs.astype(np.float32), misfit.pulls, 1) * model.variances[0]
    shares = np.median(misfit.weights[:, ::3, ::3], axis=(1, 2)).astype(float) + 1e-30
    shares /= shares.sum()
    # A star's residual lacks that part of its surroundings which the model has taken up.
    total, absorbed = (float(shares**power @ stars.clutter.ravel()) for power in (2, 3))
    return model, ModelNoise(model.variances * stamps.points_per_sample, draws, total, absorbed)


def _improved(model: _Model, misfit: Misfit, terms: Array) -> _Model:
    """Take one step of weighted least squares at every point, regularised towards the profile.

    At each point, ``(T' W T + L) step = T' W r - L (images - profile)``, for terms T, the stars'
    weights W and residuals r, and the precision L of the prior.
    """
    (count, size), images = terms.shape, model.images
    products = (terms[:, :, None] * terms[:, None, :]).reshape(count, -1)
    normal = (misfit.weights.reshape(count, -1).T @ products).reshape(-1, size, size)
    right = misfit.pulls.reshape(count, -1).T @ terms

    profile = model.profile.stamp(images.shape[-1] // 2)
    envelope = ndimage.uniform_filter(abs(images[0]), 3) + profile + 1e-7 * images.max()
    prior = np.outer((VARIATION * envelope) ** -2, np.ones(size))
    prior[:, 0] = (envelope.ravel() + 1e-3 * images.max()) ** -2
    normal[:, range(size), range(size)] += prior
    right -= prior * images.reshape(size, -1).T
    right[:, 0] += prior[:, 0] * profile.ravel()
    covariance = np.linalg.inv(normal) if size > 1 else 1 / normal
    images = images + np.einsum("pij,pj->ip", covariance, right).reshape(images.shape)
    return _Model(images, model.profile, np.einsum("pii->ip", covariance).reshape(images.shape))


def _profile_of(
    image: Array, variance: Array, start: Profile, clutter: float = 0, fwhm: float = 0
) -> ProfileFit:
    """Fit a profile, unless the image is a defocused ring, whose wings no profile describes."""
    middle, start = len(image) // 2, replace(start, x=0.0, y=0.0)
    near = start.stamp(middle) > start.height / 10
    level, sigma = float(np.median(image)), np.sqrt(variance[middle, middle])
    if image[middle, middle] - level + 4 * sigma < (image[near].max() - level) / 2:
        return ProfileFit(replace(start, height=1e-6 * start.height), level, LONE_STAR_ERROR / 2)
    # Clutter is smooth, so it does not average down from point to point.
    return fit_profile(image, variance + 2 * fwhm**2 * clutter, start, clutter)


def _cleaned(model: _Model, fit: ProfileFit, noise: ModelNoise, fwhm: float) -> _Model:
    """Remove the background, and keep only the real departures from the profile."""
    smooth = np.zeros_like(model.images)
    smooth[0] = fit.profile.stamp(smooth.shape[-1] // 2)
    departures = model.images - smooth
    departures[0] -= fit.background
    return _Model(smooth + denoised(departures, noise, fwhm), fit.profile, model.variances)


def _runs_off(model: _Model, faintest: float) -> bool:
    """Return whether something that matters, such as a guiding trail, crosses the model's edge."""
    departure = model.images[0] - model.profile.stamp(model.images.shape[-1] // 2)
    edge = max(departure[[1, -2]].max(), departure[:, [1, -2]].max())
    return bool(edge > max(faintest, RUNNING_OFF * model.images[0].max()))


def _needed_radius(image: Array, faintest: float) -> int:
    """Return the radius of the smallest square that holds the flux and ends below a brightness."""
    ring = abs(np.indices(image.shape) - len(image) // 2).max(axis=0).ravel()
    inside = np.cumsum(np.bincount(ring, image.ravel())) / image.sum()
    brightest = np.zeros(len(inside))
    np.maximum.at(brightest, ring, ndimage.uniform_filter(image, 3).ravel())
    return int(np.flatnonzero((inside < 1 - LOST_FLUX) | (brightest > faintest)).max(initial=0) + 1)
