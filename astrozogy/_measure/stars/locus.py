"""The stellar locus: the size and shape that stars share, and how they change over the field.

Each source has three traits: the logarithm of its FWHM, and two components of half the logarithm
of its axis ratio. The sources are a mixture. A share f are stars, whose traits scatter narrowly
about those of the PSF. The rest are spread widely, and are seldom narrower than the PSF. Each
bright source is tried as the PSF, and the one with the highest marginal likelihood wins.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.flags import Flag
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.statistics import MAD_TO_SIGMA, weighted_median
from astrozogy._measure.stars.moments import SHAPE_NOISE, Moments

#: The mixture is fitted to this many of the brightest sources.
MOST_SOURCES = 150
#: The shares of stars that are tried, and the prior probability of each.
STAR_SHARES = np.array([[0.03, 0.1, 0.3, 0.6, 0.9], [0.06, 0.14, 0.25, 0.3, 0.25]])
#: The least and the most that the traits of stars scatter about the locus, noise apart.
SPREADS = (0.012, 0.05)
#: The scales on which the density of the other sources' traits changes.
BANDWIDTH = np.array([0.2, 0.1, 0.1])
#: Priors on the traits: the weight of each part, its FWHM in pixels, and its three sigmas.
#: A PSF is that of seeing, of poor tracking or of defocus.
PSF_PRIOR = (
    (0.85, 3.5, (0.6, 0.07, 0.07)),
    (0.1, 6.0, (0.6, 0.4, 0.4)),
    (0.05, 16.0, (0.5, 0.05, 0.05)),
)
GALAXY_PRIOR = ((1.0, 8.0, (0.8, 0.2, 0.2)),)
#: The relative chance that a source is narrower than the PSF, though too wide for a cosmic ray:
#: if it is round, and if it is long.
TOO_NARROW = (1e-5, 0.1)
#: A source is long if its axes differ by this factor.
LONG = 2
#: At lower odds for the best locus against none, an image has no stars, unless it has too few
#: sources to judge by.
LEAST_ODDS, FEWEST_TO_JUDGE = 0.1, 3
#: Cosmic rays reach the first of these minor axes, in pixels, and hardly ever the second.
COSMIC_RAY_WIDTHS = (1.3, 1.9)
#: Narrow sources are cosmic rays if this share of them is stretched by so much, in any direction.
#: Blends stretch about a tenth of the stars of a crowded, undersampled field.
TRACK_SHARE, TRACK_STRETCH = 0.19, 0.15
#: A star's three traits miss the locus by less than this chi-square.
MEMBER_CHI2 = 9
#: Below this signal-to-noise ratio galaxies pass for stars, so such stars count only in a frame
#: whose best are less than twice as bright.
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


def find_locus(moments: Moments, shape: Shape) -> Locus:
    """Find the stars among sources that are sorted by flux, and follow them over the field."""
    minor, traits, errors = moments.axes[0], _traits(moments), moments.shape_error
    usable = ~moments.has(Flag.UNUSABLE)
    bright = usable & (moments.snr > STAR_SNR)
    too_sharp = minor < _width_of_cosmic_rays(minor[bright], traits[bright], errors[bright])
    usable &= ~too_sharp & (minor > COSMIC_RAY_WIDTHS[0])
    if not usable.any():
        return Locus(usable, too_sharp)

    few = np.flatnonzero(usable)[:MOST_SOURCES]
    centre, odds = _best_locus(traits[few], errors[few], minor[few])
    if odds < LEAST_ODDS and len(few) > FEWEST_TO_JUDGE:
        return Locus(np.zeros_like(usable), too_sharp, odds)
    terms = field_terms(moments.x, moments.y, shape, HIGHEST_DEGREE)
    members, expected, degree = _grown(centre, traits, errors, terms, usable)
    members &= errors < max(SHAPE_NOISE / STAR_SNR, 2 * errors[members].min(initial=1))
    too_sharp |= np.log(minor) < _log_minor(expected) - np.hypot(TOO_SHARP, 2 * errors)
    members &= ~too_sharp
    # The PSF is not linear in its traits, so a strong variation takes one degree more.
    enough = members.sum() >= STARS_PER_TERM * term_count(degree + 1)
    if enough and np.std(expected[members], axis=0).max() > STRONG_VARIATION:
        degree = min(degree + 1, HIGHEST_DEGREE)
    return Locus(members, too_sharp, odds, degree)


def _traits(moments: Moments) -> Array:
    minor, major = moments.axes
    direction = np.arctan2(2 * moments.xy, moments.xx - moments.yy)
    stretch = np.log(major / minor) / 2 * np.exp(1j * direction)
    return np.column_stack([np.log(moments.fwhm), stretch.real, stretch.imag])


def _width_of_cosmic_rays(minor: Array, traits: Array, errors: Array) -> float:
    """Return the width below which sources are mostly tracks in all directions, or else zero."""
    narrow = minor < COSMIC_RAY_WIDTHS[1]
    if narrow.sum() < 2 / TRACK_SHARE:
        return 0.0
    shapes = traits[narrow, 1:]
    tracks = (
        np.hypot(*(shapes - np.median(shapes, axis=0)).T) > TRACK_STRETCH + 1.5 * errors[narrow]
    )
    return 1.15 * float(np.median(minor[narrow][tracks])) if tracks.mean() > TRACK_SHARE else 0.0


def _best_locus(traits: Array, errors: Array, minor: Array) -> tuple[Array, float]:
    """Return the traits of the likeliest locus, and its Bayes factor.

    With source j as the PSF, that is ``f p_j / g_j * prod_i (f s_ij / g_i + (1 - f) a_ij)``,
    averaged over f and the spread. p is the PSF's prior, g the kernel density of the other
    sources, s the Gaussian density of a star, and a falls from 1 where i is narrower than j.

    Parameters
    ----------
    traits : (sources, 3) array
    errors, minor : (sources,) arrays
        The error of each trait, and the minor axis in pixels.
    """
    steps, others = traits[:, None] - traits, ~np.eye(len(traits), dtype=bool)
    noise = errors**2 + errors[:, None] ** 2
    kernels = _normal(steps, np.sqrt(BANDWIDTH**2 + noise[..., None]))
    galaxy = _prior(traits, GALAXY_PRIOR)
    density = (np.sum(kernels, axis=1, where=others) + galaxy) / len(traits)
    # The narrowest sources may be cosmic rays, whatever the PSF.
    credible = np.interp(minor, COSMIC_RAY_WIDTHS, (0.05, 1))

    # So may long ones be pieces of a track, a spike or a ring.
    long = np.hypot(traits[:, 1], traits[:, 2]) > np.log(LONG) / 2
    junk = np.maximum(1 - credible, np.where(long, TOO_NARROW[1], TOO_NARROW[0]))

    # A noisy source stands for the weighted mean of those that it resembles.
    weights = np.exp(-np.sum(steps**2, axis=-1) / (SPREADS[0] ** 2 + noise) / 2) / errors**2
    centres, precision = weights @ traits / weights.sum(axis=1)[:, None], weights.sum(axis=1)
    squares = np.sum((centres[:, None] - traits) ** 2, axis=-1)
    wider = np.log(minor) - _log_minor(centres)[:, None]
    noise = errors**2 + 1 / precision[:, None]

    prior, evidence = credible * _prior(centres, PSF_PRIOR) / len(SPREADS), []
    for spread in SPREADS:
        variance = spread**2 + noise
        star = credible * np.exp(-squares / variance / 2) / (2 * np.pi * variance) ** 1.5 / density
        allowed = special.ndtr(wider / np.sqrt(variance + noise) + 2)
        allowed = np.minimum(allowed + junk, 1)
        for share, weight in STAR_SHARES.T:
            # Where most sources are alike, galaxies too need a prior for being just there.
            first = weight * share * prior / (share * galaxy + (1 - share) * density)
            ratios = np.log(share * star + (1 - share) * allowed).sum(axis=1, where=others)
            evidence.append(np.log(first) + ratios)
    odds = special.logsumexp(evidence, axis=0)
    return centres[np.argmax(odds)], float(np.exp(min(odds.max(), 99)))


def _log_minor(traits: Array) -> Array:
    return traits[:, 0] - np.hypot(traits[:, 1], traits[:, 2])


def _normal(offsets: Array, sigmas: Array) -> Array:
    """Return the density of a Gaussian in three dimensions, which lie along the last axis."""
    volume = (2 * np.pi) ** 1.5 * np.prod(sigmas, axis=-1)
    return np.exp(-np.sum((offsets / sigmas) ** 2, axis=-1) / 2) / volume


def _prior(traits: Array, parts: tuple[tuple[float, float, tuple[float, ...]], ...]) -> Array:
    densities = [w * _normal(traits - (np.log(fwhm), 0, 0), np.array(s)) for w, fwhm, s in parts]
    return np.sum(densities, axis=0) + 1e-30


def _grown(
    centre: Array, traits: Array, errors: Array, terms: Array, usable: Array
) -> tuple[Array, Array, int]:
    """Follow a cluster over the field: return its members, its traits and their degree."""
    expected, spread, degree = centre + np.zeros_like(traits), np.full(3, np.mean(SPREADS)), 0
    members = np.zeros_like(usable)
    for _ in range(8):
        misses = np.sum((traits - expected) ** 2 / (spread**2 + errors[:, None] ** 2), axis=1)
        members, before = usable & (misses < MEMBER_CHI2), members
        if not members.any() or np.sum(members != before) < 0.01 * members.sum():
            break
        weights = 1 / (SPREADS[0] ** 2 + errors**2)
        fit, degree = _follow(terms[members], traits[members], weights[members])
        expected = terms @ fit
        brightest = np.flatnonzero(members)[: max(members.sum() // 3, 10)]
        misses = abs(traits - expected)[brightest].T
        scatter = MAD_TO_SIGMA * np.array(
            [weighted_median(each, weights[brightest]) for each in misses]
        )
        # A handful of stars cannot show how closely they agree.
        spread = np.clip(np.hypot(scatter, SPREADS[1] / members.sum()), *SPREADS)
    return members, expected, degree


def _follow(terms: Array, traits: Array, weights: Array) -> tuple[Array, int]:
    """Fit each trait with the polynomial that the Bayesian information criterion prefers.

    Return the coefficients, of shape (terms, traits), and the highest degree among them.
    """
    count, normal, right = len(traits), terms.T * weights @ terms, terms.T * weights @ traits
    best, costs, degrees = np.zeros_like(right), np.full(3, np.inf), np.zeros(3, int)
    for degree in range(HIGHEST_DEGREE + 1):
        size = term_count(degree)
        if count < (STARS_PER_TERM) * (size - 1):
            break
        fit = np.linalg.lstsq(normal[:size, :size], right[:size], rcond=1e-6)[0]
        model = terms[:, :size] @ fit
        misfit = weights @ (traits - model) ** 2 / max(count - size, 1) + 1e-8
        cost = count * np.log(misfit) + 1.5 * size * np.log(count)
        better = (cost < costs) & ((np.std(model, axis=0) > LEAST_VARIATION) | (degree == 0))
        best[:size, better], costs[better], degrees[better] = fit[:, better], cost[better], degree
    return best, int(degrees.max())
