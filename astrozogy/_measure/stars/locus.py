"""The stellar locus: the size and shape that stars share, and how they change over the field."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.flags import Flag
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.statistics import MAD_TO_SIGMA
from astrozogy._measure.stars.moments import Moments

#: Below this signal-to-noise ratio a star cannot be told from a galaxy.
LEAST_SNR = 12
#: A frame with nothing much brighter must make do with sources down to this, if it has so many.
FAINT, FAINT_COUNT = 7, 5
#: The locus is sought among this many of the brightest sources.
MOST_VOTERS = 400
#: The fractional spread in size and shape within which sources vote for each other.
LIKENESS = 0.05
#: The narrowest cluster is the locus if it has this share of the votes of the densest.
#: If that cluster proves to be of galaxies, the second share is tried.
QUORUMS = (0.25, 0.05)
#: Fewer sources than this cannot show that they are alike.
FEWEST = 3
#: A field with this many alike is large enough to hold stars.
MANY = 40
#: Cosmic rays reach the first of these minor axes, in pixels, and hardly ever the second.
DOUBTFUL_WIDTHS = (1.3, 1.9)
#: Narrow sources are cosmic rays if this share of them is stretched by so much, in any direction.
#: Blends stretch about a tenth of the stars of a crowded, undersampled field.
TRACK_SHARE, TRACK_STRETCH = 0.19, 0.15
#: A member's three traits miss the locus by less than this chi-square.
MEMBER = 12
#: A source this much narrower than the locus, in the logarithm, is no part of the sky.
TOO_SHARP = 0.25
#: A cluster with less than this share of the sources, and more than this scatter, is of galaxies.
MINORITY, LOOSE = 0.35, 0.025
#: Stars scatter about the locus by at least the first fraction and at most the second.
SPREADS = (0.012, 0.05)
#: It takes this many stars to fit each term of a variation over the field,
STARS_PER_TERM = 5
#: and a variation below the first of these fractions is not worth following.
LEAST_VARIATION = 0.003
STRONG_VARIATION = 0.04
HIGHEST_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Locus:
    """Which sources are stars."""

    members: Array
    #: Sources that are clearly narrower than a star can be.
    too_sharp: Array
    #: That of the polynomial which their change over the field calls for.
    degree: int = 0


def find_locus(moments: Moments, shape: Shape) -> Locus:
    """Find the narrowest well-filled cluster in size and shape, and follow it over the field."""
    minor = moments.axes[0]
    traits, errors = _traits(moments), 1.2 / moments.snr
    shallow = (
        moments.snr.max(initial=0) < 2 * LEAST_SNR and np.sum(moments.snr > FAINT) >= FAINT_COUNT
    )
    measured = (moments.snr > (FAINT if shallow else LEAST_SNR)) & ~moments.has(Flag.UNUSABLE)
    too_sharp = minor < _width_of_cosmic_rays(minor[measured], traits[measured], errors[measured])
    clean = measured & ~too_sharp & (minor > DOUBTFUL_WIDTHS[0])
    if not clean.any():
        return Locus(clean, too_sharp)

    voters = np.flatnonzero(clean)[:MOST_VOTERS]
    trust = np.interp(minor, DOUBTFUL_WIDTHS, (0.05, 1)) / (1 + (errors / LIKENESS) ** 2)
    terms = field_terms(moments.x, moments.y, shape, HIGHEST_DEGREE)
    for attempt, quorum in enumerate(QUORUMS):
        centre = _densest(traits[voters], trust[voters], quorum)
        members, expected, degree = _grown(centre, traits, errors, terms, clean)
        credible = members.sum() >= (FEWEST if attempt else 1)
        if credible and not _is_by_chance(
            members[clean], (traits - expected)[clean], errors[clean]
        ):
            narrowest = expected[:, 0] - np.hypot(expected[:, 1], expected[:, 2])
            too_sharp |= np.log(minor) < narrowest - np.hypot(TOO_SHARP, 3 * errors)
            # The PSF is not linear in its traits, so a strong variation takes one degree more.
            strong = np.std(expected[members], axis=0).max() > STRONG_VARIATION
            if strong and members.sum() >= STARS_PER_TERM * term_count(degree + 1):
                degree = min(degree + 1, HIGHEST_DEGREE)
            return Locus(members, too_sharp, degree)
    return Locus(np.zeros_like(clean), too_sharp)


def _grown(
    centre: Array, traits: Array, errors: Array, terms: Array, clean: Array
) -> tuple[Array, Array, int]:
    """Follow a cluster over the field: return its members, its traits and their degree."""
    expected, spread, degree = centre + np.zeros_like(traits), np.full(3, LIKENESS), 0
    members = np.zeros_like(clean)
    for _ in range(8):
        misses = np.sum((traits - expected) ** 2 / (spread**2 + errors[:, None] ** 2), axis=1)
        members, before = clean & (misses < MEMBER), members
        if not members.any() or np.sum(members != before) < 0.01 * members.sum():
            break
        weights = 1 / (spread.mean() ** 2 + errors[members] ** 2)
        fit, degree = _follow(terms[members], traits[members], weights)
        expected = terms[:, : len(fit)] @ fit
        brightest = np.flatnonzero(members)[: max(members.sum() // 3, 10)]
        scatter = MAD_TO_SIGMA * np.median(abs(traits - expected)[brightest], axis=0)
        # A handful of stars cannot show how closely they agree.
        spread = np.clip(np.hypot(scatter, 2 * LIKENESS / members.sum()), *SPREADS)
    return members, expected, degree


def _traits(moments: Moments) -> Array:
    """Return the logarithm of the size, and two components of that of the axes' ratio."""
    minor, major = moments.axes
    direction = np.arctan2(2 * moments.xy, moments.xx - moments.yy)
    stretch = np.log(major / minor) / 2 * np.exp(1j * direction)
    return np.column_stack([np.log(moments.fwhm), stretch.real, stretch.imag])


def _width_of_cosmic_rays(minor: Array, traits: Array, errors: Array) -> float:
    """Return the width below which sources are mostly tracks in all directions, or else zero."""
    narrow = minor < DOUBTFUL_WIDTHS[1]
    if narrow.sum() < 2 * STARS_PER_TERM:
        return 0.0
    shapes = traits[narrow, 1:]
    tracks = np.hypot(*(shapes - np.median(shapes, axis=0)).T) > TRACK_STRETCH + 2 * errors[narrow]
    return 1.15 * float(np.median(minor[narrow][tracks])) if tracks.mean() > TRACK_SHARE else 0.0


def _densest(traits: Array, trust: Array, quorum: float) -> Array:
    """Return the centre of the narrowest cluster that has a quorum."""
    squares = np.sum(traits**2, axis=1)
    votes = np.exp((traits @ traits.T - (squares[:, None] + squares) / 2) / LIKENESS**2) @ trust
    quorate = np.flatnonzero(votes >= quorum * votes.max())
    centre = traits[quorate[traits[quorate, 0].argmin()]]
    for _ in range(10):
        weights = trust * np.exp(-np.sum((traits - centre) ** 2, axis=1) / (2 * LIKENESS**2))
        centre = weights @ traits / weights.sum()
    return centre


def _follow(terms: Array, traits: Array, weights: Array) -> tuple[Array, int]:
    """Fit the traits with the polynomial that the Bayesian information criterion prefers."""
    best = np.inf, np.empty(0), 0
    count = len(traits)
    normal, right = terms.T * weights @ terms, terms.T * weights @ traits
    for degree in range(HIGHEST_DEGREE + 1):
        size = term_count(degree)
        if degree and count < STARS_PER_TERM * size:
            break
        fit = np.linalg.lstsq(normal[:size, :size], right[:size], rcond=1e-6)[0]
        misfit = weights @ (traits - terms[:, :size] @ fit) ** 2 / weights.sum()
        cost = np.sum(count * np.log(misfit + 1e-8) + 1.5 * size * np.log(count))
        worthwhile = not degree or np.std(terms[:, :size] @ fit, axis=0).max() > LEAST_VARIATION
        if cost < best[0] and worthwhile:
            best = cost, fit, degree
    return best[1:]


def _is_by_chance(members: Array, misses: Array, errors: Array) -> bool:
    """Return whether a cluster is as loose and as poor as those that small galaxies make.

    Crowding loosens the locus too, but least for the brightest sources, which come first.
    """
    brightest = members[: max(len(members) // 8, 2 * STARS_PER_TERM)]
    if not FEWEST <= members.sum() < MANY or max(members.mean(), brightest.mean()) > MINORITY:
        return False
    best = np.flatnonzero(members)[: max(members.sum() // 4, 2 * STARS_PER_TERM)]
    return bool(np.median(np.mean(misses[best] ** 2, axis=1) / (LOOSE**2 + errors[best] ** 2)) > 1)
