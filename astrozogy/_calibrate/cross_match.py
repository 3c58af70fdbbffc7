"""Which detected source each star of a catalogue is, and which of them are fit for photometry."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from astrozogy._calibrate.catalog import Catalog
from astrozogy._common.arrays import Array, Shape, on_frame
from astrozogy._common.frame import Sources

#: A star is matched to a source within this many FWHM, once the error of the WCS is taken out.
MATCH_RADIUS = 0.75
#: That error may be a shift of this many FWHM.
LARGEST_SHIFT = 5.0
#: Matches are refused if unrelated positions would give as many with this probability.
CHANCE = 1e-3
#: The shift is sought among so many of the brightest stars, which are the likeliest to be detected.
SHIFT_STARS = 500
#: A star is blended if its neighbours add more than this share to its flux.
BLENDED_SHARE = 0.03
#: A source this many times wider than the stars is a galaxy, or an unresolved pair.
EXTENDED = 1.25


@dataclass(frozen=True, eq=False)
class CrossMatch:
    """Pairs of a catalogue's star and a detected source, brightest first."""

    #: How many of the catalogue's stars lie on the frame.
    on_frame: int
    #: Indices into the catalogue and into the sources.
    star: Array
    source: Array
    #: The light that neighbours add to each, as a share of its own. Infinite if it is extended.
    contamination: Array


def cross_match(
    catalog: Catalog, predicted: Array, sources: Sources, shape: Shape, fwhm: float
) -> CrossMatch:
    """Match stars, at the (stars, 2) pixels that a WCS predicts, to the sources of that frame."""
    inside = on_frame(shape, *predicted.T)
    stars = np.flatnonzero(inside)[np.argsort(catalog.magnitude[inside], kind="stable")]
    detected, radius = np.column_stack([sources.x, sources.y]), MATCH_RADIUS * fwhm
    shift = _common_shift(predicted[stars[:SHIFT_STARS]], detected, shape, fwhm)
    if shift is None:
        return CrossMatch(len(stars), stars[:0], stars[:0], np.zeros(0))
    distance, source = KDTree(detected).query(predicted[stars] + shift)
    # Where several stars fall on one source, it is the brightest that was detected.
    near = np.flatnonzero(distance < radius)
    pairs = near[np.sort(np.unique(source[near], return_index=True)[1])]
    source = source[pairs]

    # The catalogue may resolve what the image does not, and the image may show what it omits.
    listed = _contamination(predicted[stars], 10 ** (-0.4 * catalog.magnitude[stars]), pairs, fwhm)
    seen = _contamination(detected, sources.flux, source, fwhm)
    contamination = np.where(is_extended(sources)[source], np.inf, np.maximum(listed, seen))
    return CrossMatch(len(stars), stars[pairs], source, contamination)


def is_extended(sources: Sources) -> Array:
    """Return which sources are clearly wider than the image's stars."""
    stellar = np.median(sources.fwhm[sources.is_star]) if sources.is_star.any() else np.inf
    return ~sources.is_star & (sources.fwhm > EXTENDED * stellar)


def _common_shift(predicted: Array, detected: Array, shape: Shape, fwhm: float) -> Array | None:
    """Return the (dx, dy) that most stars share with a source, unless chance explains that.

    A star falls within r of an unrelated source with probability p = 1 - exp(-pi r^2 density), so
    the number of chance matches is binomial. There are (shift / r)^2 distinct smaller shifts that
    could have given as many, which multiplies the probability.
    """
    radius = MATCH_RADIUS * fwhm
    pairs = KDTree(predicted).sparse_distance_matrix(
        KDTree(detected), LARGEST_SHIFT * fwhm, output_type="ndarray"
    )
    if not len(pairs):
        return None
    offsets = detected[pairs["j"]] - predicted[pairs["i"]]
    votes = KDTree(offsets).query_ball_point(offsets, radius, return_length=True)
    best = offsets[np.lexsort((pairs["v"], -votes))[0]]
    agreeing = np.hypot(*(offsets - best).T) <= radius
    shift = np.median(offsets[agreeing], axis=0)

    matches = len(np.unique(pairs["i"][agreeing]))
    each = -np.expm1(-np.pi * radius**2 * len(detected) / np.prod(shape))
    trials = max(1.0, shift @ shift / radius**2)
    return shift if trials * special.bdtrc(matches - 1, len(predicted), each) < CHANCE else None


def _contamination(positions: Array, fluxes: Array, chosen: Array, fwhm: float) -> Array:
    """Return the share of each chosen source's PSF flux that comes from the others.

    A neighbour at distance d adds its flux times the PSF's autocorrelation at d. That is taken as
    a Moffat profile of power 3 and sqrt(2) times the PSF's FWHM: (1 + (d / alpha)^2)^-3.
    """
    pairs = KDTree(positions[chosen]).sparse_distance_matrix(
        KDTree(positions), LARGEST_SHIFT * fwhm, output_type="ndarray"
    )
    pairs = pairs[chosen[pairs["i"]] != pairs["j"]]
    alpha = np.sqrt(2) * fwhm / (2 * np.sqrt(2 ** (1 / 3) - 1))
    light = abs(fluxes[pairs["j"]]) * (1 + (pairs["v"] / alpha) ** 2) ** -3
    return np.bincount(pairs["i"], light, len(chosen)) / abs(fluxes[chosen])
