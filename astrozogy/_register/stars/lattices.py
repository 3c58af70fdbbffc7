"""Evenly spaced sources, as of a pinhole mask or a simulation, which match at many offsets."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from astrozogy._register.geometry import chained
from astrozogy._register.registration import translation
from astrozogy._register.stars.points import Points, as_rows, map_points
from astrozogy._register.stars.refinement import StarMatch, refine

#: The quartiles of the distance to the nearest source differ by a factor of 2.2 in a random field,
#: and by less than this in a lattice of at least so many sources, so many FWHM apart.
QUARTILE_RATIO, FEWEST_SOURCES, LEAST_SPACING_FWHM = 1.4, 9, 3.0
#: The sources on which spacing and offsets are judged, and the offsets that are tried.
PROBES, OFFSETS = 300, 120
#: A true pair agrees to this share of the FWHM, and in the logarithm of its flux to this.
POSITION_FWHM, LOG_FLUX_TOLERANCE = 0.25, 0.2
#: In a true match this share of the sources are paired, and this share of pairs agree in flux.
PAIRED_SHARE, SIMILAR_SHARE = 0.5, 0.7


def is_lattice(points: Points) -> bool:
    """Return whether sources are too evenly spaced for their coincidence to prove a map."""
    places = as_rows(points.z[points.significant])
    if len(places) < FEWEST_SOURCES:
        return False
    nearest = KDTree(places, balanced_tree=False).query(places[:PROBES], k=2)[0][:, 1]
    low, high = np.percentile(nearest, [25, 75])
    return bool(high < QUARTILE_RATIO * low and low > LEAST_SPACING_FWHM * points.width)


def best_lattice_offset(solution: StarMatch, target: Points, exposure: Points) -> StarMatch | None:
    """Return a solution moved by the whole spacings that fit best, or None if it is false."""
    found = solution.registration()
    predicted, flux = map_points(found, target.z[:PROBES]), target.flux[:PROBES]
    in_target = np.flatnonzero(np.isfinite(predicted))
    paired = solution.exposure.z
    offsets = exposure.z - paired[np.argmin(abs(paired - paired.mean()))]
    offsets = offsets[np.argsort(abs(offsets))[:OFFSETS]]

    distance, in_exposure = KDTree(as_rows(exposure.z)).query(
        as_rows(predicted[in_target] + offsets[:, None])
    )
    ratios = np.log(exposure.flux[in_exposure] / flux[in_target])
    near = np.exp(-((distance / (2 * POSITION_FWHM * exposure.width)) ** 2) / 2)
    ratios -= np.average(ratios, 1, near + 1e-9, keepdims=True)
    best = np.argmax(np.sum(near * np.exp(-((ratios / LOG_FLUX_TOLERANCE) ** 2) / 2), axis=1))
    close = distance[best] < exposure.width
    seen = exposure.covers(predicted[in_target] + offsets[best]) & target.significant[in_target]
    if close.sum() <= PAIRED_SHARE * min(seen.sum(), exposure.significant.sum()):
        return None
    if best:
        step = translation(offsets[best].real, offsets[best].imag)
        guess = replace(chained(found, step), method=solution.guess.method)
        solution = refine(
            guess, target, exposure, (in_target[close], in_exposure[best, close]), "shift"
        )
    tight = solution.rms * solution.ratio < POSITION_FWHM * exposure.width
    return solution if tight and solution.similar_in_flux.mean() > SIMILAR_SHARE else None
