"""Judge candidates by their surroundings, and by what the two images show there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from astrozogy._common.arrays import Array, box_around, cut
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.patch import distances
from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.sampling import BLIND
from astrozogy._filter.maps import Maps

#: The ring, in FWHM, in which the surroundings are measured.
INNER, OUTER = 1.5, 5.0
#: The scatter of S_corr in the ring is itself uncertain by 15%, and counts only above this.
RESTLESS = 1.45
#: The scatter of n pixels is trusted less this many times one over the root of n: about its error.
ROUGHNESS_MARGIN = 1.5
#: The image that should hold a source must show this share of its flux.
SHOWN_SHARE = 0.35
#: Within so many FWHM of saturation, or so many of another hole, a change below this share of the
#: static light is a residual.
GLARE_RADIUS, HOLE_RADIUS, GLARE_SHARE = 2.5, 1.0, 0.15
#: Within so many FWHM of a repaired hit, a peak may be what the repair left.
REMNANT_RADIUS = 0.45
#: There, beside a hole, and over a restless scatter, a peak must reach so many times the threshold.
MARGINAL = 1.4


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The maps on a box about a candidate."""

    #: From the candidate, in FWHM.
    distance: Array
    flags: Array
    significance: Array
    #: The difference, in sigmas.
    pixels: Array
    #: The flux of a point source in each image alone.
    new: Array
    reference: Array

    @property
    def middle(self) -> tuple[int, int]:
        """The candidate's pixel."""
        return len(self.flags) // 2, len(self.flags) // 2

    @property
    def ring(self) -> Array:
        """The pixels that are near the candidate but free of it."""
        return (self.distance > INNER) & (self.distance < OUTER) & (self.flags & BLIND == 0)

    def has(self, flag: Flag, radius: float) -> bool:
        """Return whether a flag is set within so many FWHM."""
        return bool(np.any(self.flags[self.distance < radius] & bits(flag)))


def vet(maps: Maps, row: Candidate, threshold: float) -> Candidate:
    """Return a row with the evidence of its surroundings, and another kind if they call for it."""
    if row.kind is Kind.COSMIC_RAY:
        return row
    near = _surroundings(maps, row)
    if _is_glare(near, row):
        return replace(row, kind=Kind.ARTIFACT)
    if row.kind is not Kind.POINT_SOURCE or not near.ring.any():
        return row

    scatter = _swing(near.significance[near.ring])
    row = replace(row, local_scatter=scatter)
    restless = scatter > RESTLESS and abs(row.significance) < MARGINAL * threshold * scatter
    restless |= abs(row.significance) < threshold * _roughness(near)
    marginal = abs(row.significance) < MARGINAL * threshold
    if restless or _is_unseen(near, row) or (marginal and near.has(Flag.UNUSABLE, HOLE_RADIUS)):
        return replace(row, kind=Kind.ARTIFACT)
    if near.has(Flag.COSMIC_RAY, REMNANT_RADIUS) and (marginal or row.cosmic_ray_chi2 > 0):
        return replace(row, kind=Kind.COSMIC_RAY)
    return row


def _swing(values: Array) -> float:
    """Return the scatter on the quieter side of zero: residuals swing both ways, stars one."""
    values, one_sigma = np.sort(values), round(0.159 * len(values))
    return max(float(min(-values[one_sigma], values[-1 - one_sigma])), 0.0)


def _roughness(near: Surroundings) -> float:
    """Return how much noisier than their errors the difference's pixels surely are nearby."""
    close = (near.distance > INNER / 2) & (near.distance < OUTER / 2) & (near.flags & BLIND == 0)
    rings = [near.pixels[ring] for ring in (close, near.ring) if ring.any()]
    return max(_swing(values) * (1 - ROUGHNESS_MARGIN / len(values) ** 0.5) for values in rings)


def _surroundings(maps: Maps, row: Candidate) -> Surroundings:
    box = box_around(row.x, row.y, math.ceil(OUTER * maps.fwhm))
    reference = cut(maps.reference_flux, box)
    distance, flags = distances(box, row.x, row.y) / maps.fwhm, cut(maps.flags, box, Flag.NO_DATA)
    new = reference + cut(maps.flux, box)
    pixels = cut(maps.difference, box) / cut(maps.difference_error, box, 1)
    return Surroundings(distance, flags, cut(maps.significance, box), pixels, new, reference)


def _is_glare(near: Surroundings, row: Candidate) -> bool:
    """Return whether it is a small part of a static star that is saturated or half hidden."""
    static = min(near.new[near.middle], near.reference[near.middle])
    hidden = bool(near.flags[near.middle] & BLIND)
    spoiled = near.has(Flag.SATURATED, GLARE_RADIUS) or near.has(Flag.UNUSABLE, HOLE_RADIUS)
    return bool(abs(row.flux) < static * (1 if hidden else GLARE_SHARE)) and (hidden or spoiled)


def _is_unseen(near: Surroundings, row: Candidate) -> bool:
    """Return whether it is a hole in one image rather than a source in the other."""
    holder = near.new if row.flux > 0 else near.reference
    # In a crowded field the true sky lies below the one that was removed.
    shown = holder[near.middle] - min(holder[near.ring].min() + row.flux_err, 0)
    return bool(shown < SHOWN_SHARE * abs(row.flux))
