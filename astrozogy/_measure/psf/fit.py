"""Measuring the PSF: a robust regression of the stars' stamps on their positions.

The wings, which set the flux scale, come from wide stamps of the few best stars and vary at most
linearly over the field. The core comes from small stamps of many stars. Each is a fitted
profile plus as much of the stars' departure from it as stands above the noise.

A model has one image for each polynomial in position. Its values are for a star of about unit flux,
and its samples are pixels, or half pixels if it is oversampled.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.frame import Planes
from astrozogy._common.linear_algebra import inverses
from astrozogy._common.polynomials import term_count
from astrozogy._common.psf import PSF
from astrozogy._common.statistics import median, quantile, row_medians
from astrozogy._measure.psf.denoise import ModelNoise, denoised
from astrozogy._measure.psf.model import SINC_TAPER, FieldBasis, MeasuredPSF, weighted_sum
from astrozogy._measure.psf.profile import Profile, ProfileFit, fit_profile
from astrozogy._measure.psf.stamps import StarResiduals, StarStamps
from astrozogy._measure.stars.catalogue import Catalogue, spread_out
from astrozogy._measure.stars.moments import Moments

#: The wings are measured out to so many FWHM, within these radii in pixels.
WING_REACH, WING_RADII = 5.5, (13, 70)
#: They are measured twice as far if this share of the peak departs from the profile at the edge.
EDGE_SHARE = 5e-4
#: The core reaches so many FWHM, where seeing has fallen to 0.3% of its peak.
CORE_REACH = 2.1
#: The stars used for the wings, for the mean core, and for each further term of its variation.
WING_STARS, CORE_STARS, STARS_PER_TERM = 20, 80, 15
#: Wide stars are used in smaller numbers, down to a third, to keep their stamps to so many pixels.
#: With half as many, crowded fields give more false sources.
MOST_PIXELS = 120_000
#: The draws of the stars' residuals that show the noise.
BOOTSTRAP_DRAWS = 8
#: Stars are taken to differ from the model by these fractions in turn. The last keeps the
#: brightest from deciding alone; the first allows for a poor start, as in a crowded field.
SCATTERS = (0.15, 0.04, 0.015)
#: The PSF is expected to vary by up to this fraction, which regularises the fit where it is faint.
VARIATION = 0.3
#: Below this minor axis, in pixels, a star's shape depends on its place within the pixel.
UNDERSAMPLED_FWHM = 3.0
#: The stamp may leave out this share of the measured flux,
LOST_FLUX = 0.004
#: and must follow the brightest star down to this many sigmas of the sky.
EDGE_SIGMAS = 0.3
#: A lone star may be a double or a compact galaxy, and be wrong by this fraction.
LONE_STAR_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class _Model:
    """The images, of shape (terms, side, side), and the profile that fits the first."""

    images: Array
    profile: Profile
    #: The fractional error of a flux that comes from the fit of the profile.
    flux_error: float = 0.0


def measure_psf(planes: Planes, catalogue: Catalogue) -> PSF:
    """Return the PSF of an image whose catalogue has at least one star."""
    stars, shape, degree = catalogue.stars, planes.pixels.shape, catalogue.degree
    stars = stars[np.argsort(stars.shape_error, kind="stable")]
    minor, major = row_medians(stars.axes[:, :50]).tolist()
    oversampling = 2 if minor < UNDERSAMPLED_FWHM else 1
    fwhm, jump = (minor * major) ** 0.5 * oversampling, catalogue.jump
    brightest = catalogue.moments.flux[catalogue.sources.is_star | catalogue.sources.saturated][0]

    # The core must hold the widest stars of a PSF that varies.
    reach = (CORE_REACH - 1) * minor + quantile(stars.axes[1, :CORE_STARS], 0.9)
    wing_radius = int(np.clip(WING_REACH * minor + 2 * (major - minor) + jump, *WING_RADII))
    core_radius = int(min(max(reach + jump, 2 * SINC_TAPER) + 2, wing_radius))
    order = spread_out(stars.x, stars.y, -stars.shape_error, shape, parts=1 + 2 * degree)
    count = _star_count(CORE_STARS, core_radius) + STARS_PER_TERM * (term_count(degree) - 1)
    many = stars[order[:count]]
    basis = FieldBasis.over(many.x, many.y, shape, degree)

    compact = catalogue.moments[catalogue.moments.axes[0] < 1.5 * minor]
    for radius in (wing_radius, min(2 * wing_radius, WING_RADII[1])):
        best = stars[: _star_count(WING_STARS * (1 + (degree > 0)), radius)]
        stamps = StarStamps.cut(planes, best, radius, oversampling)
        terms = basis(best.x, best.y)[:, : term_count(1)]
        model = _fit_wings(stamps, compact, terms, fwhm, (1.2 * major + jump) * oversampling)
        faintest = EDGE_SIGMAS * median(stamps.variance[0]) ** 0.5 * best.flux[0] / brightest
        if radius == WING_RADII[1] or not _crosses_edge(model, faintest):
            break

    images = model.images
    if degree or len(many) > len(best):
        stamps = StarStamps.cut(planes, many, core_radius, oversampling)
        images = _with_fitted_core(model, stamps, basis(many.x, many.y), fwhm)
    needed = _needed_radius(images[0], faintest) / oversampling
    # The stamp of an oversampled model must also hold the ringing of its low-pass filter.
    needed = max(needed, core_radius, 4 * SINC_TAPER * (oversampling > 1))
    error = float(np.hypot(model.flux_error, _width_error(many, basis)))
    radius = min(int(np.ceil(needed)), radius)
    return MeasuredPSF(basis, images, oversampling, radius, error, varies=degree > 0)


def _star_count(wanted: int, radius: int) -> int:
    return int(np.clip(MOST_PIXELS / (2 * radius + 1) ** 2, wanted // 3, wanted))


def _width_error(stars: Moments, basis: FieldBasis) -> float:
    """Return the fractional error of the PSF's width, and so of a flux, from the stars' scatter."""
    weights = 1 / np.hypot(stars.shape_error, SCATTERS[-1])
    terms, sizes = basis(stars.x, stars.y) * weights[:, None], np.log(stars.fwhm) * weights
    residuals = sizes - terms @ np.linalg.lstsq(terms, sizes, rcond=None)[0]
    variance = (residuals @ residuals) / max(len(stars) - terms.shape[1], 1) / (weights @ weights)
    return float(np.sqrt(variance * terms.shape[1] + (LONE_STAR_ERROR / len(stars)) ** 2))


def _fit_wings(
    stamps: StarStamps, neighbours: Moments, terms: Array, fwhm: float, core_radius: float
) -> _Model:
    """Return the model of wide stamps. Lengths are in samples, and `terms` is (stars, images).

    The fit starts from the stars' median in the core, and wherever most of them show more light
    than a profile. Elsewhere it starts from that profile.
    """
    start = _profile_from_moments(stamps.stars, stamps.oversampling)
    stack, variance, quartile = stamps.without_neighbours(neighbours, start).median()
    is_ring, radius = _is_ring(stack, variance, start), len(stack) // 2
    fit = _no_wings(stack, start) if is_ring else fit_profile(stack, variance, start)
    profile, steps = fit.profile.stamp(radius), np.arange(-radius, radius + 1)
    shown = steps**2 + steps[:, None] ** 2 < core_radius**2
    if len(terms) > 2:
        shown |= quartile - fit.background - profile > 2 * np.sqrt(variance)
    images = np.zeros((terms.shape[1], *stack.shape))
    images[0] = np.where(shown, stack - fit.background, profile)

    stamps = stamps.without_neighbours(neighbours, fit.profile)
    images, noise = _regress(images, profile, stamps, terms)
    # Confusion is smooth, so it does not average down from sample to sample.
    variance = noise.variance + 2 * fwhm**2 * noise.confusion
    if is_ring or _is_ring(images[0], variance, start):
        fit = _no_wings(images[0], start)
    else:
        fit = fit_profile(images[0], variance, start, noise.confusion)
    images[0] -= fit.background
    images = _shrunk_to_profile(images, fit.profile.stamp(radius), noise, fwhm)
    return _Model(images, fit.profile, fit.flux_error)


def _with_fitted_core(wings: _Model, stamps: StarStamps, terms: Array, fwhm: float) -> Array:
    """Return images for all the terms, whose cores are fitted anew and fade into the wings."""
    images = np.zeros((terms.shape[1], *wings.images.shape[1:]))
    images[: len(wings.images)] = wings.images
    middle, radius = images.shape[-1] // 2, stamps.radius * stamps.oversampling
    core = images[:, middle - radius : middle + radius + 1, middle - radius : middle + radius + 1]
    profile = wings.profile.stamp(radius)
    fitted, noise = _regress(core, profile, stamps, terms)
    # A cosine taper over the outer third of the radius.
    fade = np.sin(np.pi / 2 * np.clip(3 - 3 * abs(np.linspace(-1, 1, 2 * radius + 1)), 0, 1)) ** 2
    core += np.outer(fade, fade) * (_shrunk_to_profile(fitted, profile, noise, fwhm) - core)
    return images


def _profile_from_moments(stars: Moments, oversampling: int) -> Profile:
    """Return a profile with the stars' median moments, and the peak of a Gaussian of unit flux."""
    xx, yy = median(stars.xx), median(stars.yy)
    xy = np.clip(median(stars.xy / np.sqrt(stars.xx * stars.yy)), -0.99, 0.99) * np.sqrt(xx * yy)
    height = 1 / (2 * np.pi * np.sqrt(xx * yy - xy**2))
    return Profile.like(height, np.array([[xx, xy], [xy, yy]]) * oversampling**2)


def _is_ring(image: Array, variance: Array, start: Profile) -> bool:
    """Return whether an image of the PSF is clearly less than half as bright in its middle."""
    middle = len(image) // 2
    steps = np.arange(-middle, middle + 1.0)
    within_fwhm = start.squared_radius(steps, steps[:, None]) < 3
    level, sigma = median(image), np.sqrt(variance[middle, middle])
    return bool(image[middle, middle] - level + 4 * sigma < (image[within_fwhm].max() - level) / 2)


def _no_wings(image: Array, start: Profile) -> ProfileFit:
    """Return what stands for the profile of a defocused ring, whose wings none describes."""
    faint = replace(start, height=1e-6 * start.height)
    return ProfileFit(faint, median(image), LONE_STAR_ERROR / 2)


def _regress(
    images: Array, profile: Array, stamps: StarStamps, terms: Array
) -> tuple[Array, ModelNoise]:
    """Fit the stars' fluxes and backgrounds, and the model's images, by turns.

    `terms` has the polynomials at each star, of shape (stars, images). `profile` is the mean of
    the prior on the first image. There is one round for each of the `SCATTERS`.
    """
    fits = stamps.first_fits(images[0])
    for scatter in SCATTERS:
        models = weighted_sum(terms.astype(np.float32), images.astype(np.float32))
        residuals = stamps.residuals(models, fits, scatter)
        step, variances = _least_squares_step(images, profile, residuals, terms)
        images, fits = images + step, residuals.fits

    # Residuals with random signs show the noise without any assumption: a wild bootstrap.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (BOOTSTRAP_DRAWS, len(terms)))
    draws = weighted_sum(signs.astype(np.float32), residuals.weighted) * variances[0]
    shares = row_medians(residuals.weights[:, ::3, ::3].reshape(len(terms), -1)).astype(float)
    shares = (shares + 1e-30) / (shares + 1e-30).sum()
    # A star's residual lacks that part of its surroundings which the model has taken up.
    total, absorbed = (float(shares**power @ fits.confusion.ravel()) for power in (2, 3))
    return images, ModelNoise(variances * stamps.samples_per_value, draws, total, absorbed)


def _least_squares_step(
    images: Array, profile: Array, residuals: StarResiduals, terms: Array
) -> tuple[Array, Array]:
    """Return the change of the images, regularised towards the profile, and their variances.

    At each sample, ``(T' W T + L) step = T' W r - L (images - profile)``, for terms T, the stars'
    weights W and residuals r, and the precision L of the prior.
    """
    columns, diagonal = terms.T.astype(np.float32), np.diag_indices(len(images))
    # The weights span too many decades for their sums to be inverted in float32.
    normal = weighted_sum(terms.T[:, None] * terms.T, residuals.weights.astype(float))
    envelope = ndimage.uniform_filter(abs(images[0]), 3) + profile + 1e-7 * images.max()
    prior = np.repeat(1 / (VARIATION * envelope[None]) ** 2, len(images), axis=0)
    prior[0] = 1 / (envelope + 1e-3 * images.max()) ** 2
    normal[diagonal] += prior
    right = weighted_sum(columns, residuals.weighted) - prior * images
    right[0] += prior[0] * profile
    by_sample = normal.reshape(len(images), len(images), -1).T
    covariance = inverses(by_sample).T.reshape(normal.shape)
    return np.einsum("ijyx,jyx->iyx", covariance, right), covariance[diagonal]


def _shrunk_to_profile(images: Array, profile: Array, noise: ModelNoise, fwhm: float) -> Array:
    """Return the profile, plus only the significant departures of the images from it."""
    smooth = np.zeros_like(images)
    smooth[0] = profile
    return smooth + denoised(images - smooth, noise, fwhm)


def _crosses_edge(model: _Model, faintest: float) -> bool:
    """Return whether something that matters, such as a guiding trail, crosses the model's edge."""
    departure = model.images[0] - model.profile.stamp(model.images.shape[-1] // 2)
    edge = max(departure[[1, -2]].max(), departure[:, [1, -2]].max())
    return bool(edge > max(faintest, EDGE_SHARE * model.images[0].max()))


def _needed_radius(image: Array, faintest: float) -> int:
    """Return the radius of the smallest square that holds the flux and ends below a brightness."""
    steps = abs(np.arange(len(image)) - len(image) // 2)
    ring = np.maximum(steps, steps[:, None])
    inside = np.cumsum(np.bincount(ring.ravel(), image.ravel())) / image.sum()
    for_flux = np.flatnonzero(inside < 1 - LOST_FLUX).max(initial=0)
    return int(ring[ndimage.uniform_filter(image, 3) > faintest].max(initial=for_flux) + 1)
