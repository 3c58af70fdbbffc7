"""Judge candidates by their surroundings, and by what the two images show there."""

import math
from dataclasses import replace

import numpy as np

from astrozogy._common.arrays import box_around, cut
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.leftover import Leftover
from astrozogy._detect.patch import distances
from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.sampling import BLIND

#: The ring, in FWHM, in which the surroundings are measured.
INNER, OUTER = 1.5, 5.0
#: The scatter of S_corr in the ring is itself uncertain by 15%, and counts only above this.
RESTLESS = 1.45
#: The image that should hold a source must show this share of its flux.
SHOWN_SHARE = 0.35
#: Within so many FWHM of saturation, a change below this share of the static light is a residual.
GLARE_RADIUS, GLARE_SHARE = 2.5, 0.5


def vet(leftover: Leftover, row: Candidate, threshold: float) -> Candidate:
    """Return a row with the evidence of its surroundings, as an artifact if they condemn it."""
    maps = leftover.maps
    box = box_around(row.x, row.y, math.ceil(OUTER * maps.fwhm))
    distance = distances(box, row.x, row.y) / maps.fwhm
    flags = cut(maps.flags, box, Flag.NO_DATA)
    ring = (distance > INNER) & (distance < OUTER) & (flags & BLIND == 0)
    reference = cut(maps.reference_flux, box)
    new = reference + cut(maps.flux, box)
    middle = (len(distance) // 2,) * 2

    near = distance < GLARE_RADIUS
    static = np.minimum(reference, new)[near].max()
    glare = np.any(flags[near] & bits(Flag.SATURATED)) and abs(row.flux) < GLARE_SHARE * static
    if row.kind is not Kind.POINT_SOURCE or not ring.any():
        return replace(row, kind=Kind.ARTIFACT) if glare and row.kind is not Kind.STREAK else row

    low, high = np.percentile(leftover.significance(box)[ring], [15.9, 84.1])
    # Residuals swing both ways, and a real neighbour only one.
    scatter = float(max(min(high, -low), 0))
    restless = scatter > RESTLESS and abs(row.significance) < threshold * scatter

    # In a crowded field the darkest spots lie below the sky that was removed.
    holder = new if row.flux > 0 else reference
    shown = holder[middle] - min(np.percentile(holder[ring], 25), 0)
    unseen = shown < SHOWN_SHARE * abs(row.flux)
    kind = Kind.ARTIFACT if glare or restless or unseen else row.kind
    return replace(row, kind=kind, local_scatter=scatter)
