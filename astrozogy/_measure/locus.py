"""The stellar locus: the size and shape that stars share, and how they change over the field."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.flags import Flag
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._measure.mesh import MAD_TO_SIGMA
from astrozogy._measure.moments import Moments

#: Below this signal-to-noise ratio a star cannot be told from a galaxy.
LEAST_SNR = 12
#: The locus is sought among this many of the brightest sources.
MOST_VOTERS = 400
#: The fractional spread in size and shape within which sources vote for each other.
LIKENESS = 0.05
#: The narrowest cluster is the locus if it has this share of the votes of the densest.
QUORUM = 0.25
#: Cosmic rays reach the first of these minor axes, in pixels, and hardly ever the second.
DOUBTFUL_WIDTHS = (1.3, 1.9)
#: Stars scatter about the locus by at least the first fraction and at most the second.
SPREADS = (0.012, 0.05)
#: It takes this many stars to fit each term of a variation over the field,
STARS_PER_TERM = 5
#: and a variation of less than this fraction is not worth following.
LEAST_VARIATION = 0.003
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
    minor, major = moments.axes
    clean = (moments.snr > LEAST_SNR) & ~moments.has(Flag.UNUSABLE) & (minor > DOUBTFUL_WIDTHS[0])
    nobody = np.zeros(len(clean), bool)
    if not clean.any():
        return Locus(nobody, nobody)
    # The logarithm of the size, and two components of the logarithm of the axis ratio.
    direction = np.arctan2(2 * moments.xy, moments.xx - moments.yy)
    stretch = np.log(major / minor) / 2
    traits = np.column_stack(
        [np.log(moments.fwhm), stretch * np.cos(direction), stretch * np.sin(direction)]
    )
    errors = 1.2 / moments.snr

    voters = np.flatnonzero(clean)[:MOST_VOTERS]
    trust = np.interp(minor, DOUBTFUL_WIDTHS, (0.05, 1)) * LIKENESS**2 / (LIKENESS**2 + errors**2)
    expected = _densest(traits[voters], trust[voters]) + np.zeros_like(traits)
    spread, degree = np.full(3, LIKENESS), 0
    terms = field_terms(moments.x, moments.y, shape, HIGHEST_DEGREE)
    for _ in range(8):
        misses = (traits - expected) ** 2 / (spread**2 + errors[:, None] ** 2)
        members = clean & (misses.sum(axis=1) < 12)
        if not members.any():
            return Locus(nobody, nobody)
        weights = 1 / (spread.mean() ** 2 + errors[members] ** 2)
        fit, degree = _follow(terms[members], traits[members], weights)
        expected = terms[:, : len(fit)] @ fit
        sharpest = np.flatnonzero(members)[: max(members.sum() // 3, 10)]
        scatter = MAD_TO_SIGMA * np.median(abs(traits - expected)[sharpest], axis=0)
        # A handful of stars cannot show how closely they agree.
        spread = np.clip(np.hypot(scatter, 2 * LIKENESS / members.sum()), *SPREADS)

    narrowest = expected[:, 0] - np.hypot(expected[:, 1], expected[:, 2])
    too_sharp = np.log(minor) < narrowest - np.hypot(0.25, 3 * errors)
    return Locus(members if _is_stellar(members, clean, errors) else nobody, too_sharp, degree)


def _densest(traits: Array, trust: Array) -> Array:
    """Return the centre of the narrowest cluster that has a quorum."""
    squares = np.sum(traits**2, axis=1)
    votes = np.exp((traits @ traits.T - (squares[:, None] + squares) / 2) / LIKENESS**2) @ trust
    quorate = np.flatnonzero(votes >= QUORUM * votes.max())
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


def _is_stellar(members: Array, clean: Array, errors: Array) -> bool:
    """Among many well-measured sources, a cluster that holds hardly any is a chance one."""
    return bool(members.sum() >= 0.06 * clean.sum() or members.sum() >= 30)
