"""The stellar locus: the size and shape that stars share, and how they change over the field.

Each source has three shape parameters: the logarithm of its FWHM, and two components of half the
logarithm of its axis ratio. The sources are a mixture. A share f are stars, whose shapes scatter
narrowly about that of the PSF. The rest are spread widely, and are seldom narrower than the PSF.
Each bright source is tried as the PSF, and the one with the highest marginal likelihood wins.

Arrays of shapes are (3, sources).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.statistics import MAD_TO_SIGMA, median, row_medians, weighted_median
from astrozogy._measure.stars.moments import SHAPE_NOISE, Moments

#: The mixture is fitted to this many of the brightest sources.
MIXTURE_SOURCES = 150
#: The shares of stars that are tried, and the prior probability of each.
STAR_SHARES = np.array([[0.03, 0.1, 0.3, 0.6, 0.9], [0.06, 0.14, 0.25, 0.3, 0.25]])
#: The least and the most that the shapes of stars scatter about the locus, noise apart.
SPREADS = (0.012, 0.05)
#: The bandwidths of the kernel density estimate of the other sources' shapes.
BANDWIDTHS = (0.2, 0.1, 0.1)
#: Priors on the shapes: the weight of each part, its FWHM in pixels, and its three sigmas.
#: A PSF is that of seeing, of poor tracking or of defocus.
PSF_PRIOR = (
    (0.85, 3.5, (0.6, 0.07, 0.07)),
    (0.1, 6.0, (0.6, 0.4, 0.4)),
    (0.05, 16.0, (0.5, 0.05, 0.05)),
)
GALAXY_PRIOR = ((1.0, 8.0, (0.8, 0.2, 0.2)),)
#: The relative chance that a source is narrower than the PSF, though too wide for a cosmic ray:
#: if it is round, and if it is elongated.
TOO_NARROW = (1e-5, 0.1)
#: A source is elongated if its axes differ by this factor.
ELONGATED = 2
#: At lower odds for the best locus against none, an image has no stars, unless it has too few
#: sources to judge by.
LEAST_ODDS, FEWEST_TO_JUDGE = 0.1, 3
#: Cosmic rays reach the first of these minor axes, in pixels, and hardly ever the second.
COSMIC_RAY_WIDTHS = (1.3, 1.9)
#: Narrow sources are cosmic rays if this share of them is stretched by so much, in any direction.
#: Blends stretch about a tenth of the stars of a crowded, undersampled field.
TRACK_SHARE, TRACK_STRETCH = 0.19, 0.15
#: A star's three parameters miss the locus by less than this chi-squared.
MEMBER_CHI2 = 9
#: Below this signal-to-noise ratio galaxies pass for stars, so such stars count only in a frame
#: whose best are less than twice as bright. Below half of it, a source may be noise.
STAR_SNR = 12
#: A source this much narrower than the locus, in the logarithm, is no part of the sky.
TOO_SHARP = 0.25
#: It takes this many stars to fit each term of a variation over the field.
STARS_PER_TERM = 4
#: A variation below the first fraction is not followed. One above the second is not linear.
LEAST_VARIATION, STRONG_VARIATION = 0.003, 0.04
HIGHEST_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Locus:
    """Which sources are stars."""

    members: Array
    #: Sources that are clearly narrower than a star can be.
    too_sharp: Array
    #: The Bayes factor for this locus against a field without stars.
    odds: float = 0.0
    #: That of the polynomial which the stars' change over the field calls for.
    degree: int = 0


def find_locus(moments: Moments, frame: tuple[int, ...]) -> Locus:
    """Find the stars among sources that are sorted by flux, on a frame of some rows and columns."""
    minor, shapes, errors = moments.axes[0], _shapes(moments), moments.shape_error
    usable = ~moments.has(Flag.UNUSABLE)
    bright = usable & (moments.snr > STAR_SNR)
    too_sharp = minor < _width_of_cosmic_rays(minor[bright], shapes[:, bright], errors[bright])
    usable &= ~too_sharp & (minor > COSMIC_RAY_WIDTHS[0])
    if not usable.any():
        return Locus(usable, too_sharp)

    few = np.flatnonzero(usable)[:MIXTURE_SOURCES]
    centre, odds = _best_locus(shapes[:, few], errors[few])
    if odds < LEAST_ODDS and len(few) > FEWEST_TO_JUDGE:
        return Locus(np.zeros_like(usable), too_sharp, odds)
    terms = field_terms(moments.x, moments.y, frame, HIGHEST_DEGREE)
    members, expected, degree = _trace_over_field(centre, shapes, errors, terms, usable)
    members &= errors < max(SHAPE_NOISE / STAR_SNR, 2 * errors[members].min(initial=1))
    too_sharp |= np.log(minor) < _log_minor(expected) - np.hypot(TOO_SHARP, 2 * errors)
    members &= ~too_sharp
    # The PSF is not linear in its shape parameters, so a strong variation takes one degree more.
    enough = members.sum() >= STARS_PER_TERM * term_count(degree + 1)
    if enough and np.std(expected[:, members], axis=1).max() > STRONG_VARIATION:
        degree = min(degree + 1, HIGHEST_DEGREE)
    return Locus(members, too_sharp, odds, degree)


def _shapes(moments: Moments) -> Array:
    minor, major = moments.axes
    stretch, angle = np.log(major / minor) / 2, np.arctan2(2 * moments.xy, moments.xx - moments.yy)
    return np.array([np.log(moments.fwhm), stretch * np.cos(angle), stretch * np.sin(angle)])


def _log_minor(shapes: Array) -> Array:
    return shapes[0] - np.hypot(shapes[1], shapes[2])


def _width_of_cosmic_rays(minor: Array, shapes: Array, errors: Array) -> float:
    """Return the width below which sources are mostly tracks in all directions, or else zero."""
    narrow = minor < COSMIC_RAY_WIDTHS[1]
    if narrow.sum() < 2 / TRACK_SHARE:
        return 0.0
    stretches = shapes[1:, narrow] - row_medians(shapes[1:, narrow])[:, None]
    tracks = np.hypot(*stretches) > TRACK_STRETCH + 1.5 * errors[narrow]
    return 1.15 * median(minor[narrow][tracks]) if tracks.mean() > TRACK_SHARE else 0.0


def _best_locus(shapes: Array, errors: Array) -> tuple[Array, float]:
    """Return the shape of the likeliest locus, and its Bayes factor.

    With source j as the PSF, that is ``f p_j / g_j * prod_i (f s_ij / g_i + (1 - f) a_ij)``,
    averaged over f and the spread. p is the PSF's prior, g the kernel density of the other
    sources, s the Gaussian density of a star, and a falls from 1 where i is narrower than j.
    Square arrays have j along their rows, and i along their columns.
    """
    shapes, variances = shapes.astype(np.float32), errors.astype(np.float32) ** 2
    steps, noise = shapes[:, :, None] - shapes[:, None], variances + variances[:, None]
    kernels = _gaussian(steps, np.square(BANDWIDTHS, dtype=np.float32)[:, None, None] + noise)
    np.fill_diagonal(kernels, 0)
    galaxy = _prior(shapes, GALAXY_PRIOR)
    density = (kernels.sum(axis=1) + galaxy) / len(errors)
    # The narrowest sources may be cosmic rays, whatever the PSF,
    credible = np.interp(np.exp(_log_minor(shapes)), COSMIC_RAY_WIDTHS, (0.05, 1))
    # and elongated ones may be pieces of a track, a spike or a ring.
    elongated = np.hypot(shapes[1], shapes[2]) > np.log(ELONGATED) / 2
    spurious = np.maximum(1 - credible, np.where(elongated, TOO_NARROW[1], TOO_NARROW[0]))

    # A noisy source stands for the weighted mean of those that it resembles.
    weights = _gaussian(steps, (SPREADS[0] ** 2 + noise)[None], normalised=False) / variances
    precision = weights.sum(axis=1)
    centres = shapes @ weights.T / precision
    steps, noise = centres[:, :, None] - shapes[:, None], variances + 1 / precision[:, None]
    wider = _log_minor(shapes) - _log_minor(centres)[:, None]

    prior, evidence = credible * _prior(centres, PSF_PRIOR) / len(SPREADS), []
    for spread in SPREADS:
        variance = spread**2 + noise
        star = _gaussian(steps, variance[None]) * (credible / density).astype(np.float32)
        allowed = special.ndtr(wider / np.sqrt(variance + noise) + 2)
        allowed = np.minimum(allowed + spurious.astype(np.float32), 1)
        for share, weight in STAR_SHARES.T.tolist():
            # Where most sources are alike, galaxies too need a prior for being just there.
            first = weight * share * prior / (share * galaxy + (1 - share) * density)
            ratios = np.log(share * star + (1 - share) * allowed)
            evidence.append(np.log(first) + ratios.sum(axis=1) - ratios.diagonal())
    odds = np.logaddexp.reduce(evidence)
    return centres[:, np.argmax(odds)].astype(float), float(np.exp(min(odds.max(), 99)))


def _gaussian(offsets: Array, variances: Array, *, normalised: bool = True) -> Array:
    """Return the density of a Gaussian whose three dimensions lie along the first axis."""
    variances = np.broadcast_to(variances, (3, *variances.shape[1:]))
    values = np.exp(-0.5 * np.minimum(np.sum(offsets**2 / variances, axis=0), 120))
    return values / np.sqrt((2 * np.pi) ** 3 * variances.prod(axis=0)) if normalised else values


def _prior(shapes: Array, parts: tuple[tuple[float, float, tuple[float, ...]], ...]) -> Array:
    """Return the density of a mixture of Gaussians, each given as in `PSF_PRIOR`."""
    densities = [
        weight * _gaussian(shapes - [[np.log(fwhm)], [0], [0]], np.square(sigmas)[:, None])
        for weight, fwhm, sigmas in parts
    ]
    return np.sum(densities, axis=0)


def _trace_over_field(
    centre: Array, shapes: Array, errors: Array, terms: Array, usable: Array
) -> tuple[Array, Array, int]:
    """Choose the members of a locus, and fit its change over the field, by turns.

    Return the members, the locus at each source, and the degree of its polynomial.
    """
    expected, spread = centre[:, None] + np.zeros_like(shapes), np.full((3, 1), np.mean(SPREADS))
    members, degree, weights = np.zeros_like(usable), 0, 1 / (SPREADS[0] ** 2 + errors**2)
    for _ in range(8):
        chi2 = np.sum((shapes - expected) ** 2 / (spread**2 + errors**2), axis=0)
        members, before = usable & (chi2 < MEMBER_CHI2), members
        if not members.any() or np.sum(members != before) < 0.01 * members.sum():
            break
        fit, degree = _fit_polynomials(terms[members], shapes.T[members], weights[members])
        expected = fit.T @ terms.T
        brightest = np.flatnonzero(members)[: max(members.sum() // 3, 10)]
        residuals = abs(shapes - expected)[:, brightest]
        scatter = [[MAD_TO_SIGMA * weighted_median(each, weights[brightest])] for each in residuals]
        # A handful of stars cannot show how closely they agree.
        spread = np.clip(np.hypot(scatter, SPREADS[1] / members.sum()), *SPREADS)
    return members, expected, degree


def _fit_polynomials(terms: Array, values: Array, weights: Array) -> tuple[Array, int]:
    """Fit each column of values with the degree that the Bayesian information criterion prefers.

    Return the coefficients, of shape (terms, columns), and the highest degree among them.
    """
    count, weighted = len(values), terms.T * weights
    normal, right = weighted @ terms, weighted @ values
    best, costs, degrees = np.zeros_like(right), np.full(3, np.inf), np.zeros(3, int)
    for degree in range(HIGHEST_DEGREE + 1):
        size = term_count(degree)
        if count < STARS_PER_TERM * (size - 1):
            break
        fit = np.linalg.lstsq(normal[:size, :size], right[:size], rcond=1e-6)[0]
        model = fit.T @ terms[:, :size].T
        variance = (values.T - model) ** 2 @ weights / max(count - size, 1) + 1e-8
        cost = count * np.log(variance) + 1.5 * size * np.log(count)
        better = (cost < costs) & ((np.std(model, axis=1) > LEAST_VARIATION) | (degree == 0))
        best[:size, better], costs[better], degrees[better] = fit[:, better], cost[better], degree
    return best, int(degrees.max())
