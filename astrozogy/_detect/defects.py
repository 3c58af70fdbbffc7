"""The likelihood that a peak is a cosmic ray, or a hot, warm or cold pixel.

Both rivals see the same pixels, and in both any pixel may be a defect. So the noise of a pixel is
a mixture, ``(1 - p) Gaussian(r) + p c / (c + |r|)^2``, with r the residual and c a few sigmas.
The prior p is the rate measured on the image. It is higher beside a brighter defect, since hits
cover several pixels, and where the other image has a defect on the same pixel of the detector.
One rival has nothing but this noise, and the other a point source as well. What decides is thus
whether the peak has the wings of the PSF, and a bad pixel on a true source costs it nothing.
"""

import math

import numpy as np

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._common.psf import FWHM_TO_SIGMA
from astrozogy._common.statistics import MAD_TO_SIGMA
from astrozogy._common.threads import compiled
from astrozogy._core.fourier import resized, shifted
from astrozogy._detect.motion import PRESENT_SIGMAS
from astrozogy._detect.native import LEAST_DEFECT_RATE, TAIL_SIGMAS, NativeImage, Natives
from astrozogy._detect.sampling import BLIND, nearest, nearest_lattice
from astrozogy._detect.templates import OFFSETS, Templates
from astrozogy._filter.maps import Maps

#: The prior probability that a pixel beside a brighter defect is part of it, and the median share
#: of that defect's height that it then has.
SPREAD_PROBABILITY, SPREAD_SHARE = 0.17, 0.3
#: Minus twice the log of the prior odds of a new point source of so many sigmas at a given place.
SOURCE_COST, SOURCE_SIGMAS = 22.0, 5.0
#: The same for a change of a static star, of which about one in a hundred varies.
VARIABLE_COST = 9.0
#: The error of a point source's position, in pixels.
POSITION_ERROR = 0.1
#: The fluxes that are tried, over the least-squares one, which a defect raises.
AMPLITUDES = np.array([0.1, 0.25, 0.45, 0.65, 0.85, 1, 1.25])
#: The error of each pixel of its model, as a share of it: as a rule, and for a poor PSF or a
#: blend. The second has this cost.
PSF_ERROR, POOR_PSF_ERROR, POOR_PSF_COST = 0.1, 0.35, 12.0
#: A stamp whose rim scatters by so many sigmas lies among other stars.
ROUGH_SIGMAS = 4.0
#: Flux, error and cost of each model. The first is no source at all.
TRIALS = np.array(
    [(0, 0, 0)]
    + [(amplitude, PSF_ERROR, 0) for amplitude in AMPLITUDES]
    + [(amplitude, POOR_PSF_ERROR, POOR_PSF_COST) for amplitude in AMPLITUDES[3::2]]
)


def judge_defects(
    maps: Maps,
    templates: Templates,
    natives: Natives,
    x: Array,
    y: Array,
    flux: Array,
) -> tuple[Array, Array]:
    """Return twice the log-odds that each peak is a defect, and whether the pixels lack a source.

    The odds are those against a point source or against no defect at all, whichever are lower:
    where the pixels cannot tell, priors alone must not condemn a supernova.

    A peak is judged on the own pixels of the image that is brighter there. A static star beneath
    would lend it wings, and one beside it would hide them. So on static light it is also judged
    on D, where that light cancels but resampling blurs defects. The result is then that of D, or
    the mean of the two if that is higher.
    """
    around = nearest_lattice(maps.reference_flux, x, y, OFFSETS * maps.fwhm)
    around += (flux < 0)[:, None, None] * nearest_lattice(maps.flux, x, y, OFFSETS * maps.fwhm)
    fainter, noise = resized(around, 1), nearest(maps.flux_error, x, y)
    # Smooth light is no hindrance, so only its rise counts. The slope of a shadow is no light.
    static = np.minimum(np.ptp(fainter, axis=(1, 2)), around.max(axis=(1, 2)))
    lit = (static > PRESENT_SIGMAS * noise) | (not natives)
    chi2, unseen = np.full(len(x), -np.inf), np.zeros(len(x), bool)
    for side in (0, 1):
        held = np.flatnonzero((flux < 0) == side)
        if natives and len(held):
            odds = _on_own_pixels(natives[side], natives[1 - side], x[held], y[held])
            chi2[held], unseen[held] = odds.min(axis=0), odds[0] > 0
        if len(k := held[lit[held]]):
            rate = natives[side].defect_rate if natives else LEAST_DEFECT_RATE
            odds = _on_difference(maps, templates, x[k], y[k], 1 - 2 * side, rate)
            second, unseen[k] = odds.min(axis=0), unseen[k] & (odds[0] > 0)
            chi2[k] = np.maximum(second, (chi2[k] + second) / 2)
    on_star = (static > abs(flux) / 2) & (fainter[:, 1, 1] == fainter.max(axis=(1, 2))) & lit
    # A star's place is known, so it does not pay the part of a new source's cost that is for that.
    saving = (
        SOURCE_COST - VARIABLE_COST + 4 * np.log(np.maximum(abs(flux) / noise / SOURCE_SIGMAS, 1))
    )
    return chi2 - on_star * saving, unseen & ~on_star


def _on_own_pixels(image: NativeImage, other: NativeImage, x: Array, y: Array) -> Array:
    x, y = np.nan_to_num(image.registration(x, y))
    psfs = image.psfs.at(x, y)
    radius = math.ceil(image.fwhm) + 1
    pixels, flags = (
        stamps(image.pixels, x, y, radius),
        stamps(image.flags, x, y, radius, Flag.NO_DATA),
    )
    variance = np.broadcast_to(image.variance_at(x, y)[:, None, None], pixels.shape)
    prior = np.full(pixels.shape, image.defect_rate)
    if other.pixels.shape == image.pixels.shape:
        prior += other.defect_probability(x, y, radius) / 2
    prior[flags & bits(Flag.COSMIC_RAY) > 0] = 1
    # A tracked asteroid is round, however the stars are trailed.
    return np.min(
        [
            _chi2(pixels, variance, image.photon_variance, flags & MASKED, prior, profile, x, y)
            for profile in (psfs, *_untrailed(psfs[0]))
        ],
        axis=0,
    )


def _on_difference(
    maps: Maps, templates: Templates, x: Array, y: Array, sign: int, rate: float
) -> Array:
    radius, psfs = math.ceil(maps.fwhm) + 1, templates.psfs.at(x, y)
    pixels, flags = (
        stamps(maps.difference, x, y, radius),
        stamps(maps.flags, x, y, radius, Flag.NO_DATA),
    )
    # The flux error holds what a static star leaves, and a pixel has its share of that.
    variance = stamps(maps.flux_error, x, y, radius, 1).astype(float) ** 2
    sharpness = np.sum(psfs**2, axis=(1, 2), keepdims=True)
    variance *= sharpness
    variance = np.maximum(variance, stamps(maps.difference_error, x, y, radius, 1) ** 2)
    dy, dx = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    pixels = pixels - maps.hosts.at(x[:, None, None] + dx, y[:, None, None] + dy)[0] * sharpness
    # An undersampled star leaves ripples of both signs, and a defect has only one.
    ripples = 2 * np.mean(np.minimum(sign * pixels, 0) ** 2, axis=(1, 2), keepdims=True)
    variance = np.maximum(variance, ripples)
    prior = np.where(flags & bits(Flag.COSMIC_RAY), SPREAD_PROBABILITY, rate)
    return _chi2(sign * pixels, variance, 0.0, flags & BLIND, prior, psfs, x, y)


def _untrailed(psf: Array) -> list[Array]:
    """Return a round Gaussian as wide as a PSF's narrow axis, if the PSF is trailed."""
    core = np.argwhere(psf > psf.max() / 2)
    # A filled ellipse is four standard deviations across.
    narrow, wide = 4 * np.sqrt(np.linalg.eigvalsh(np.cov(core.T, bias=True)) + 1 / 12)
    if wide < 2 * narrow:
        return []
    profile = np.exp(-0.5 * ((np.arange(len(psf)) - len(psf) // 2) / narrow / FWHM_TO_SIGMA) ** 2)
    return [np.outer(profile, profile)]


def _chi2(
    pixels: Array,
    variance: Array,
    photon_variance: float,
    masked: Array,
    prior: Array,
    psf: Array,
    x: Array,
    y: Array,
) -> Array:
    """Compare the rivals on stamps of shape (peaks, side, side) about the pixels nearest x, y.

    Returns twice the log-odds of defects against a point source, and against no defect at all,
    with shape (2, peaks). A prior of one marks a defect that was repaired, and is not used.
    """
    count, radius = len(pixels), pixels.shape[1] // 2
    models = resized(shifted(resized(psf, radius + 3), x - np.rint(x), y - np.rint(y)), radius)
    used = (masked == 0) & (prior < 1)
    pixels, scatter = _above_rim(pixels, variance)
    rough = scatter > ROUGH_SIGMAS * np.sqrt(variance[:, 0, 0])
    variance = np.maximum(variance, scatter[:, None, None] ** 2)
    weights = used * models / variance
    information = np.sum(weights * models, (1, 2)) + 1e-300
    flux = np.sum(weights * pixels, (1, 2)) / information
    models = np.maximum(models * flux.clip(0)[:, None, None], 0)
    errors = POSITION_ERROR**2 * np.sum(np.square(np.gradient(models, axis=(1, 2))), axis=0)
    order = np.argsort(np.where(prior < 1, -pixels, -np.inf).reshape(count, -1), axis=1)
    planes = np.stack([pixels, variance, used, prior, models, models * photon_variance, errors], 1)
    logs = np.empty((count, len(TRIALS), 2))
    _log_likelihoods(planes, order, logs)
    # Gaussian noise alone, with no defect at all, would not have made a candidate.
    total, clean = logs[:, 0].T
    defects = total + np.log(-np.expm1(np.minimum(clean - total, -1e-9)))
    # The prior density of a source falls as its flux squared, and its position is known to an
    # area that falls likewise.
    sigmas = np.outer(flux * np.sqrt(information), TRIALS[1:, 0])
    cost = SOURCE_COST + TRIALS[1:, 2] + 8 * np.log(np.maximum(sigmas / SOURCE_SIGMAS, 1))
    odds = 2 * defects - np.array([np.max(2 * logs[:, 1:, 0] - cost, axis=1), 2 * clean])
    # Among bright stars the pixels may be too rough to show the peak at all, and say nothing.
    return np.where(
        rough & (flux * np.sqrt(information) < PRESENT_SIGMAS), odds.clip(None, 0), odds
    )


def _above_rim(pixels: Array, variance: Array) -> tuple[Array, Array]:
    """Return stamps less the plane through their rims, and the rims' scatter about it.

    Blank sky is not changed, as the plane's terms count only beyond the error of a median.
    """
    side = pixels.shape[1]

    def sides(images: Array) -> Array:
        return np.array([images[:, 0], images[:, -1], images[:, :, 0], images[:, :, -1]])

    medians, error = np.median(sides(pixels), axis=2), np.sqrt(np.pi / 2 * variance[:, 0, 0] / side)
    low, high, left, right = medians
    terms = np.array([np.median(medians, axis=0), (high - low) / 2, (right - left) / 2])
    level, down, across = (terms - terms.clip(-error, error))[..., None, None]
    ramp = np.linspace(-1, 1, side)
    pixels = pixels - level - down * ramp[:, None] - across * ramp
    return pixels, MAD_TO_SIGMA * np.median(abs(sides(pixels)), axis=(0, 2))


@compiled
def _log_likelihoods(planes: Array, order: Array, logs: Array) -> None:
    """Sum over pixels, brightest first, with defects allowed and with none.

    `planes` has the shape (peaks, 7, side, side), and `logs` (peaks, trials, 2).
    """
    side = planes.shape[2]
    posterior, height = np.empty((side + 2, side + 2)), np.zeros((side + 2, side + 2))
    for k in range(len(planes)):
        for trial in range(len(TRIALS)):
            posterior[:] = 0
            amplitude, psf_error, total, clean = TRIALS[trial, 0], TRIALS[trial, 1], 0.0, 0.0
            for index in order[k]:
                i, j = index // side, index % side
                pixel, sky, used, prior, model, photons, error = planes[k, :, i, j]
                residual, scale = pixel - amplitude * model, TAIL_SIGMAS * math.sqrt(sky)
                if not used:
                    posterior[i + 1, j + 1], height[i + 1, j + 1] = prior >= 1, 0
                    continue
                beside, light = 0.0, 0.0
                for step in range(9 * (residual > 0)):
                    place = i + step // 3, j + step % 3
                    beside += posterior[place]
                    light += posterior[place] * height[place]
                spread = max(scale, SPREAD_SHARE * light / max(beside, 1))
                beside = (1 - prior) * SPREAD_PROBABILITY * min(beside, 1)
                defect = prior * scale / (scale + abs(residual)) ** 2
                defect += beside * spread / (spread + abs(residual)) ** 2
                variance = (
                    sky + amplitude * photons + amplitude**2 * (error + (psf_error * model) ** 2)
                )
                exponent = -0.5 * residual**2 / variance
                peak = (1 - prior - beside) / math.sqrt(2 * math.pi * variance)
                either = peak * math.exp(exponent) + defect
                posterior[i + 1, j + 1] = defect / either * (residual > 0)
                height[i + 1, j + 1] = residual
                total += math.log(either)
                clean += math.log(peak) + exponent
            logs[k, trial, 0], logs[k, trial, 1] = total, clean
