"""Measuring the PSF: a robust regression of the stars' stamps on their positions."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.errors import NoStarsError, warn
from astrozogy._common.frame import Planes
from astrozogy._common.polynomials import term_count
from astrozogy._common.psf import PSF
from astrozogy._measure.psf.denoise import ModelNoise, denoised
from astrozogy._measure.psf.model import FADE, Basis, MeasuredPSF
from astrozogy._measure.psf.profile import TOLERANCE, Moffat, fit_moffat
from astrozogy._measure.psf.stamps import Misfit, StarStamps
from astrozogy._measure.stars.catalogue import Catalogue, spread_out
from astrozogy._measure.stars.locus import FEWEST
from astrozogy._measure.stars.moments import Moments

#: Stars are cut out to so many FWHM, within these radii in pixels.
REACH, RADII = 5.5, (13, 70)
#: They are cut out twice as wide if this share of the peak departs from the profile at the edge.
RUNNING_OFF = 5e-4
#: Stars are on a lattice if the second neighbours of so many lie within this factor of their
#: nearest. In the most crowded real fields it is 1.5.
STARS_OF_SPACING, EVEN = 60, 1.2
#: The stars whose median is the first guess, and the draws of their residuals that show the noise.
STARS_OF_GUESS, DRAWS = 25, 8
#: The stars used for the mean PSF, and for each further term of its variation.
STARS, STARS_PER_TERM = 100, 25
#: Stars are taken to differ from the model by these fractions in turn. The last keeps the
#: brightest from deciding alone; the first allows for a guess that knows of no variation.
SCATTERS = (0.15, 0.05, 0.02, 0.015)
#: The PSF is expected to vary by up to this fraction, which steadies the fit in the wings.
VARIATION = 0.3
#: Below this minor axis, in pixels, a star's shape depends on its place within the pixel.
UNDERSAMPLED = 3.0
#: The stamp may leave out this share of the flux,
LOST_FLUX = 0.003
#: and must follow the brightest star down to this many sigmas of the sky.
EDGE_SIGMAS = 0.3
#: A lone star may be a double or a compact galaxy, and be wrong by this fraction.
LONE_STAR_ERROR = 0.03
#: With no others like it, a source is more likely a galaxy than a star if its axes differ by this
#: factor, or if it is wider than this in pixels, as few cameras sample their seeing.
ROUND, BROAD = 1.35, 8.0


@dataclass(frozen=True, eq=False)
class _Model:
    """A PSF on its way: one image for each polynomial, and the profile that fits the first."""

    images: Array
    profile: Moffat
    #: The variance of the noise of each point of the images.
    variances: Array


def measure_psf(planes: Planes, catalogue: Catalogue) -> PSF:
    """Return a fitted Moffat profile plus as much of the stars' departure from it as is real."""
    moments = _chosen_stars(catalogue, planes.pixels.shape)
    minor, major = np.median(moments.axes[:, :50], axis=1)
    fineness = 2 if minor < UNDERSAMPLED else 1
    basis = Basis.over(moments.x, moments.y, planes.pixels.shape, catalogue.degree)
    terms = basis(moments.x, moments.y)
    brightest = catalogue.moments.flux[catalogue.sources.is_star | catalogue.sources.saturated][0]

    widest = int(min(max(_room(moments, catalogue.moments), 2 * major + 2), RADII[1]))
    usual = min(int(max(REACH * minor + 2 * (major - minor), RADII[0])), widest)
    for radius in (usual, min(2 * usual, widest)):
        stars = StarStamps(planes, moments, radius, fineness)
        model = _fit(stars, terms, minor * fineness, major * fineness)
        faintest = EDGE_SIGMAS * np.sqrt(np.median(stars.variance[0])) * moments.flux[0] / brightest
        if radius == widest or not _runs_off(model, faintest):
            break

    least = max(2 * np.sqrt(minor * major) + 2, 4 * FADE * (fineness > 1))
    radius = min(
        int(np.ceil(max(_needed_radius(model.images[0], faintest) / fineness, least))), radius
    )
    error = float(np.hypot(_error(model), LONE_STAR_ERROR / len(terms)))
    return MeasuredPSF(basis, model.images, fineness, radius, error, varies=basis.degree > 0)


def _chosen_stars(catalogue: Catalogue, shape: tuple[int, ...]) -> Moments:
    """Return the best stars, from all over the field if the PSF varies."""
    stars, degree = catalogue.moments[catalogue.sources.is_star], catalogue.degree
    order = spread_out(stars.x, stars.y, stars.snr, shape, parts=1 + 2 * degree)
    return stars[order[: STARS + STARS_PER_TERM * (term_count(degree) - 1)]]


def check_stars(catalogue: Catalogue, name: str) -> None:
    """Refuse, or warn, unless enough sources are alike or the few look like stars."""
    stars, sources = catalogue.moments[catalogue.sources.is_star], catalogue.moments
    count, (minor, major) = len(stars.x), stars.axes
    odd = np.all((major > ROUND * minor) | (minor > BROAD))
    unlike = np.sum(sources.snr >= stars.snr.min(initial=np.inf)) - count
    if not count or (count == 1 and odd and len(sources.x) > FEWEST):
        raise NoStarsError(
            f"No stars were found in {name} from which to measure its PSF. "
            "Give a stamp, or a FWHM in pixels, as Exposure(image, psf=...)."
        )
    if count < FEWEST and (odd or unlike >= FEWEST):
        warn(
            f"The PSF of {name} rests on the {count} narrowest of its sources, which may all be "
            "galaxies. If they are, give a PSF as Exposure(image, psf=...)."
        )


def _room(stars: Moments, sources: Moments) -> float:
    """Return half the spacing of a lattice, whose every star has its neighbours in one place."""
    if min(len(stars.x), len(sources.x)) < 4:
        return np.inf
    few = stars[np.arange(min(len(stars.x), STARS_OF_SPACING))]
    squares = (few.x[:, None] - sources.x) ** 2 + (few.y[:, None] - sources.y) ** 2
    nearest, second = np.sqrt(np.partition(squares, (1, 2))[:, 1:3].T)
    even = np.median(second) < EVEN * np.percentile(nearest, 25)
    return float(np.median(nearest)) / 2 if even else np.inf


def _fit(stars: StarStamps, terms: Array, minor: float, major: float) -> _Model:
    """Regress the stars on the terms, given their axes in points of the model."""
    model = _first_guess(stars, terms.shape[1], major)
    stars.measure_clutter(model.images[0])
    for scatter in SCATTERS:
        misfit = stars.compare(np.tensordot(terms, model.images, 1), scatter)
        model = _improved(model, misfit, terms)
    return _cleaned(model, _noise(model, stars, misfit), np.sqrt(minor * major))


def _first_guess(stars: StarStamps, count: int, major: float) -> _Model:
    """Return the median of the brightest stars, with the wings of a profile fitted to it."""
    median, variance = stars.median(np.argsort(-stars.flux.ravel(), kind="stable")[:STARS_OF_GUESS])
    profile, radius = fit_moffat(median, variance), len(median) // 2
    core = np.hypot(*(np.indices(median.shape) - radius)) < 1.2 * major
    images = np.zeros((count, *median.shape))
    images[0] = np.where(core, median - profile.pedestal, profile.stamp(radius))
    return _Model(images, profile, variance[None])


def _improved(model: _Model, misfit: Misfit, terms: Array) -> _Model:
    """Take one step of least squares at every point, held gently to the profile."""
    (count, size), images = terms.shape, model.images
    products = (terms[:, :, None] * terms[:, None, :]).reshape(count, -1)
    normal = (misfit.weights.reshape(count, -1).T @ products).reshape(-1, size, size)
    right = misfit.pulls.reshape(count, -1).T @ terms

    profile = model.profile.stamp(images.shape[-1] // 2)
    envelope = ndimage.uniform_filter(abs(images[0]), 3) + profile + 1e-7 * profile.max()
    stiffness = np.outer((VARIATION * envelope) ** -2, np.ones(size))
    stiffness[:, 0] = (envelope.ravel() + 1e-3 * profile.max()) ** -2
    normal[:, range(size), range(size)] += stiffness
    right -= stiffness * images.reshape(size, -1).T
    right[:, 0] += stiffness[:, 0] * profile.ravel()
    covariance = np.linalg.inv(normal) if size > 1 else 1 / normal
    images = images + np.einsum("pij,pj->ip", covariance, right).reshape(images.shape)
    return _Model(images, model.profile, np.einsum("pii->ip", covariance).reshape(images.shape))


def _noise(model: _Model, stars: StarStamps, misfit: Misfit) -> ModelNoise:
    """Return the model's noise. Residuals with random signs show it without any assumption."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (DRAWS, len(misfit.pulls)))
    draws = np.tensordot(signs.astype(np.float32), misfit.pulls, 1) * model.variances[0]
    shares = np.median(misfit.weights[:, ::3, ::3], axis=(1, 2)).astype(float) + 1e-30
    shares /= shares.sum()
    # A star's residual lacks that part of its surroundings which the model has taken up.
    clutter = float(shares**3 @ stars.clutter.ravel())
    return ModelNoise(model.variances * stars.points_per_sample, draws, clutter)


def _cleaned(model: _Model, noise: ModelNoise, fwhm: float) -> _Model:
    """Remove the pedestal, and keep only the real departures from a profile."""
    scatter = ndimage.uniform_filter(np.mean(noise.draws**2, axis=0), 5) + noise.clutter
    profile = fit_moffat(model.images[0], noise.variances[0] + scatter, model.profile)
    smooth = np.zeros_like(model.images)
    smooth[0] = profile.stamp(smooth.shape[-1] // 2)
    departures = model.images - smooth
    departures[0] -= profile.pedestal
    return _Model(smooth + denoised(departures, noise, fwhm), profile, model.variances)


def _runs_off(model: _Model, faintest: float) -> bool:
    """Return whether something that matters, such as a guiding trail, crosses the model's edge."""
    departure = model.images[0] - model.profile.stamp(model.images.shape[-1] // 2)
    edge = max(departure[[1, -2]].max(), departure[:, [1, -2]].max())
    return bool(edge > max(faintest, RUNNING_OFF * model.images[0].max()))


def _error(model: _Model) -> float:
    """Return the noise of the core over its norm, or less where the profile has taken over."""
    mean, core = model.images[0], model.images[0] > 0.02 * model.images[0].max()
    noise = np.sqrt(model.variances[:, core].sum() / np.sum(mean**2))
    of_profile = np.sqrt(len(fields(Moffat)) / np.sum(mean**2 / model.variances[0]))
    return float(min(noise, np.hypot(of_profile, TOLERANCE)))


def _needed_radius(image: Array, faintest: float) -> int:
    """Return the radius of the smallest square that holds the flux and ends below a brightness."""
    ring = abs(np.indices(image.shape) - len(image) // 2).max(axis=0).ravel()
    inside = np.cumsum(np.bincount(ring, image.ravel())) / image.sum()
    brightest = np.zeros(len(inside))
    np.maximum.at(brightest, ring, ndimage.uniform_filter(image, 3).ravel())
    return int(np.flatnonzero((inside < 1 - LOST_FLUX) | (brightest > faintest)).max(initial=0) + 1)
