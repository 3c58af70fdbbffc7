"""The odds that a peak is a cosmic ray, or a hot, warm or cold pixel (equation 45).

Two hypotheses are compared on the same pixels, and in both any pixel may be a defect. So the noise
of a pixel is a mixture, ``(1 - p) Gaussian(r) + p c / (c + |r|)^2``, with r the residual and c a
few sigmas. The prior p is the rate measured on the image. It is higher beside a brighter defect,
since hits cover several pixels, and where the other image has a defect on the same pixel of the
detector. One hypothesis has nothing but this noise, and the other a point source as well. What
decides is thus whether the peak has the wings of the PSF, and a bad pixel on a true source costs it
nothing. As in `classification`, a cost is -2 ln of the prior odds.
"""

import math
from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, nearest_pixels, stamps
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._common.statistics import MAD_TO_SIGMA, row_medians
from astrozogy._common.threads import compiled
from astrozogy._core.fourier import resized
from astrozogy._detect.motion import PRESENT_SIGMAS
from astrozogy._detect.native import LEAST_DEFECT_RATE, TAIL_SIGMAS, NativeImage, Natives
from astrozogy._detect.sampling import BLIND, interpolate_stamps, lattice_points
from astrozogy._detect.templates import OFFSETS, StampGrid, Templates
from astrozogy._filter.maps import Maps

#: The prior probability that a pixel beside a brighter defect is part of it, and the median share
#: of that defect's height that it then has.
SPREAD_PROBABILITY, SPREAD_SHARE = 0.17, 0.3
#: The cost of a new point source of so many sigmas at a given place.
SOURCE_COST, SOURCE_SIGMAS = 22.0, 5.0
#: The cost of a change of a static star, of which about one in a hundred varies.
VARIABLE_COST = 9.0
#: The error of a point source's position, in pixels.
POSITION_ERROR = 0.1
#: A stamp whose rim scatters by so many sigmas lies among other stars.
CROWDED_SIGMAS = 4.0
#: The point sources that are tried. Each has a flux over the least-squares one (which a defect
#: raises), a fractional error of each pixel of its model, and a cost.
TRIALS = np.array(
    [
        (0, 0, 0),  # No source.
        *((flux, 0.1, 0) for flux in (0.1, 0.25, 0.45, 0.65, 0.85, 1, 1.25)),
        *((flux, 0.35, 12) for flux in (0.65, 1)),  # A poor PSF, or a blend.
    ]
)


@dataclass(frozen=True, eq=False)
class _PeakPixels:
    """The pixels about some peaks, signed so that those are positive, as (peaks, side, side)."""

    pixels: Array
    #: Their variance without the peak's own photons, and what a unit of its light adds.
    variance: Array
    photon_variance: float
    masked: Array
    #: The prior probability of a defect. It is one for a defect that was repaired.
    prior: Array


def defect_odds(
    maps: Maps, templates: Templates, natives: Natives, x: Array, y: Array, flux: Array
) -> tuple[Array, Array]:
    """Return twice the log-odds that each peak is a defect, and whether the pixels lack a source.

    The odds are those against a point source or against no defect at all, whichever are lower:
    where the pixels cannot tell, priors alone must not reject a supernova.

    A peak is tested on the native pixels of the image that is brighter there. A static star beneath
    would give it wings, and one beside it would hide them. So on static light it is also tested
    on D, where that light cancels but resampling blurs defects. The result is then that of D, or
    the mean of the two if that is higher.
    """
    points = lattice_points(x, y, OFFSETS * maps.fwhm)
    fainter = nearest_pixels(maps.reference_flux, *points)
    fainter += (flux < 0)[:, None, None] * nearest_pixels(maps.flux, *points)
    beneath, noise = resized(fainter, 1), nearest_pixels(maps.flux_error, x, y)
    # Smooth light does no harm, so only its rise counts. The slope of a shadow is no light.
    static = np.minimum(np.ptp(beneath, axis=(1, 2)), fainter.max(axis=(1, 2)))
    on_light = (static > PRESENT_SIGMAS * noise) | (not natives)
    chi2, lacks_source = np.full(len(x), -np.inf), np.zeros(len(x), bool)
    rate = np.full(len(x), LEAST_DEFECT_RATE)
    for side, image in enumerate(natives):
        if len(k := np.flatnonzero((flux < 0) == side)):
            odds = _odds_on_native(image, natives[1 - side], x[k], y[k])
            chi2[k], lacks_source[k], rate[k] = odds.min(axis=0), odds[0] > 0, image.defect_rate
    if len(k := np.flatnonzero(on_light)):
        odds = _odds_on_difference(maps, templates, x[k], y[k], np.sign(flux[k]), rate[k])
        chi2[k] = np.maximum(odds.min(axis=0), (chi2[k] + odds.min(axis=0)) / 2)
        lacks_source[k] &= odds[0] > 0
    on_star = on_light & (static > abs(flux) / 2) & (beneath[:, 1, 1] == beneath.max(axis=(1, 2)))
    # A star's place is known, so it does not pay the part of a new source's cost that is for that.
    saving = SOURCE_COST - VARIABLE_COST + _cost_of_inverse_square(abs(flux) / noise)
    return chi2 - on_star * saving, lacks_source & ~on_star


def _cost_of_inverse_square(sigmas: Array) -> Array:
    """Return the cost of a prior that falls as the significance squared, from `SOURCE_SIGMAS`."""
    return 4 * np.log(np.maximum(sigmas / SOURCE_SIGMAS, 1))


def _odds_on_native(image: NativeImage, other: NativeImage, x: Array, y: Array) -> Array:
    """Return `_log_odds` on one image's own pixels, for positions on the products' grid."""
    x, y = np.nan_to_num(image.registration(x, y))
    radius = math.ceil(image.fwhm) + 1
    flags = stamps(image.flags, x, y, radius, Flag.NO_DATA)
    prior = np.full(flags.shape, image.defect_rate)
    if other.pixels.shape == image.pixels.shape:
        prior += other.defect_probability(x, y, radius) / 2
    prior[flags & bits(Flag.COSMIC_RAY) > 0] = 1
    pixels = stamps(image.pixels, x, y, radius)
    variance = np.broadcast_to(image.variance_at(x, y)[:, None, None], flags.shape)
    data = _PeakPixels(pixels, variance, image.photon_variance, flags & MASKED, prior)
    odds = _log_odds(data, _shifted_psfs(image.psfs, x, y, radius))
    if sigma := image.untrailed_sigma:
        # A tracked asteroid is round, however the stars are trailed.
        dx, dy = lattice_points(np.rint(x) - x, np.rint(y) - y, np.arange(-radius, radius + 1))
        odds = np.minimum(odds, _log_odds(data, np.exp(-0.5 * (dx**2 + dy**2) / sigma**2)))
    return odds


def _odds_on_difference(
    maps: Maps, templates: Templates, x: Array, y: Array, sign: Array, rate: Array
) -> Array:
    """Return `_log_odds` on D, given each peak's sign and its image's share of defects."""
    radius, area = math.ceil(maps.fwhm) + 1, templates.beam_areas(x, y)[:, None, None]
    hosts = maps.hosts.at(*lattice_points(x, y, np.arange(-radius, radius + 1)))[0]
    pixels = sign[:, None, None] * (stamps(maps.difference, x, y, radius) - hosts / area)
    # The flux error holds what a static star leaves, and a pixel has its share of that.
    variance = stamps(maps.flux_error, x, y, radius, 1) ** 2 / area
    variance = np.maximum(variance, stamps(maps.difference_error, x, y, radius, 1) ** 2)
    # An undersampled star leaves ripples of both signs, and a defect has only one.
    ripples = 2 * np.mean(np.minimum(pixels, 0) ** 2, axis=(1, 2), keepdims=True)
    flags = stamps(maps.flags, x, y, radius, Flag.NO_DATA)
    prior = np.where(flags & bits(Flag.COSMIC_RAY), SPREAD_PROBABILITY, rate[:, None, None])
    data = _PeakPixels(pixels, np.maximum(variance, ripples), 0.0, flags & BLIND, prior)
    return _log_odds(data, _shifted_psfs(templates.psfs, x, y, radius))


def _shifted_psfs(psfs: StampGrid, x: Array, y: Array, radius: int) -> Array:
    """Return a point source at each position, on a stamp about the nearest pixel."""
    stack, index = psfs.lookup(x, y)
    offsets = np.arange(-radius, radius + 1)
    return interpolate_stamps(stack, np.rint(x) - x, np.rint(y) - y, offsets, index)


def _log_odds(data: _PeakPixels, psfs: Array) -> Array:
    """Return twice the log-odds of defects against a point source, and against no defect at all.

    `psfs` has the shape of the data, and the result the shape (2, peaks).
    """
    used = (data.masked == 0) & (data.prior < 1)
    pixels, scatter = _subtract_rim_plane(data.pixels, data.variance[:, 0, 0])
    crowded = scatter > CROWDED_SIGMAS * np.sqrt(data.variance[:, 0, 0])
    variance = np.maximum(data.variance, scatter[:, None, None] ** 2)
    weights = used * psfs / variance
    information = np.sum(weights * psfs, (1, 2)) + np.finfo(float).tiny
    flux = np.sum(weights * pixels, (1, 2)) / information
    sigmas, source = flux * np.sqrt(information), np.maximum(psfs * flux.clip(0)[:, None, None], 0)
    jitter = POSITION_ERROR**2 * sum(slope**2 for slope in np.gradient(source, axis=(1, 2)))

    order = np.argsort(np.where(data.prior < 1, -pixels, -np.inf).reshape(len(pixels), -1))
    planes = np.array([pixels, variance, data.prior, used, source, jitter], float)
    logs, nearby = np.empty((len(pixels), len(TRIALS) + 1)), np.empty((2, (len(psfs[0]) + 2) ** 2))
    _log_likelihoods(planes, order, float(data.photon_variance), nearby, logs)
    mixed, gaussian = logs[:, :-1], logs[:, -1]
    # Gaussian noise alone, with no defect at all, would not have made a candidate.
    defects = mixed[:, 0] + np.log(-np.expm1(np.minimum(gaussian - mixed[:, 0], -1e-9)))
    # The prior density of a source falls as its flux squared, and its position is known to an
    # area that falls likewise.
    cost = (
        SOURCE_COST + TRIALS[1:, 2] + 2 * _cost_of_inverse_square(sigmas[:, None] * TRIALS[1:, 0])
    )
    odds = 2 * defects - np.array([np.max(2 * mixed[:, 1:] - cost, axis=1), 2 * gaussian])
    # Among bright stars the pixels may not show the peak at all, and are no evidence of a defect.
    return np.where(crowded & (sigmas < PRESENT_SIGMAS), np.minimum(odds, 0), odds)


def _subtract_rim_plane(pixels: Array, variance: Array) -> tuple[Array, Array]:
    """Return stamps less the plane through their rims, and the rims' robust scatter about it.

    Blank sky, of this variance for each stamp, is not changed: the plane's terms count only beyond
    the error of a median.
    """
    side = pixels.shape[1]

    def edges(images: Array) -> list[Array]:
        return [images[:, 0], images[:, -1], images[:, :, 0], images[:, :, -1]]

    low, high, left, right = medians = row_medians(np.array(edges(pixels)))
    terms = np.array([row_medians(medians.T), (high - low) / 2, (right - left) / 2])
    error = np.sqrt(np.pi / 2 * variance / side)
    level, down, across = (terms - terms.clip(-error, error))[..., None, None]
    ramp = np.arange(side) / (side // 2) - 1
    pixels = pixels - (level + down * ramp[:, None]) - across * ramp
    return pixels, MAD_TO_SIGMA * row_medians(abs(np.hstack(edges(pixels))))


@compiled
def _log_likelihoods(
    planes: Array, order: Array, photon_variance: float, nearby: Array, logs: Array
) -> None:
    """Fill in ln L of the mixture with each of the `TRIALS`, and last that of Gaussian noise alone.

    Pixels are visited brightest first, so that each one's prior can follow the posterior
    probability that its brighter neighbours are defects. In a trial with the relative flux a and
    the error e, the Gaussian part of a pixel's noise has the variance

        sky variance + a photon_variance source + a^2 (jitter + (e source)^2)

    Parameters
    ----------
    planes : (6, peaks, side, side) array
        The pixels, their sky variance, their prior, whether they are used, the source, and the
        jitter, which is the variance from the error of the source's position.
    order : (peaks, side^2) array
        Flat indices of the pixels.
    nearby : (2, (side + 2)^2) array
        Work space, for a flat stamp with a rim: the sums over each pixel's neighbours of their
        posterior, and of that times their height.
    logs : (peaks, trials + 1) array
    """
    side = planes.shape[2]
    for k in range(logs.shape[0]):
        logs[k, -1] = 0.0
        for trial in range(TRIALS.shape[0]):
            for place in range(nearby.shape[1]):
                nearby[0, place] = nearby[1, place] = 0.0
            flux, psf_error, total, product = TRIALS[trial, 0], TRIALS[trial, 1], 0.0, 1.0
            for rank in range(side * side):
                i, j = order[k, rank] // side, order[k, rank] % side
                sky, prior, model = (
                    planes[1, k, i, j],
                    planes[2, k, i, j],
                    flux * planes[4, k, i, j],
                )
                place = (i + 1) * (side + 2) + j + 1
                posterior, residual = (1.0 if prior >= 1 else 0.0), 0.0
                if planes[3, k, i, j]:
                    residual, scale = planes[0, k, i, j] - model, TAIL_SIGMAS * math.sqrt(sky)
                    defect = prior * scale / np.square(scale + abs(residual))
                    spreading, count = 0.0, nearby[0, place]
                    if residual > 0:
                        spreading = (1 - prior) * SPREAD_PROBABILITY * min(count, 1.0)
                        scale = max(scale, SPREAD_SHARE * nearby[1, place] / max(count, 1.0))
                        defect += spreading * scale / np.square(scale + residual)
                    variance = sky + photon_variance * model + flux * flux * planes[5, k, i, j]
                    variance += np.square(psf_error * model)
                    peak = (1 - prior - spreading) / math.sqrt(2 * math.pi * variance)
                    exponent = -0.5 * residual * residual / variance
                    density = peak * math.exp(exponent) + defect
                    posterior = defect / density if residual > 0 else 0.0
                    if trial == 0:
                        logs[k, -1] += math.log(peak) + exponent
                    # A product needs fewer logarithms than a sum, but must stay in range.
                    product *= density
                    if not 1e-100 < product < 1e100:
                        total, product = total + math.log(product), 1.0
                for step in range(9 if posterior > 0 else 0):
                    neighbour = place + (step // 3 - 1) * (side + 2) + step % 3 - 1
                    nearby[0, neighbour] += posterior
                    nearby[1, neighbour] += posterior * residual
            logs[k, trial] = total + math.log(product)
