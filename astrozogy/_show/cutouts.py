"""Small pictures of candidates: the new image, the reference and their difference."""

from typing import TYPE_CHECKING

import numpy as np

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.statistics import robust_rms
from astrozogy._detect.rows import Kind

if TYPE_CHECKING:
    from astropy.table import Table

    from astrozogy._subtract.proper_subtraction import ProperSubtraction

PANELS = ("New", "Reference", "Difference")
#: A cutout reaches so many FWHM from its centre, and at least `SMALLEST_RADIUS` pixels.
REACH, SMALLEST_RADIUS = 4.0, 12
#: Larger cutouts are thinned, which bounds the size of a report.
LARGEST_RADIUS = 22
#: The grey scale is linear up to this many times the noise, and logarithmic beyond.
LINEAR_SIGMAS = 3.0


def worth_showing(candidates: "Table", count: int) -> Array:
    """Return the rows that deserve a limited space: point sources, then the other real kinds."""
    kinds = np.asarray(candidates["kind"])
    is_defect = np.isin(kinds, [Kind.COSMIC_RAY.value, Kind.ARTIFACT.value])
    rank = (kinds != Kind.POINT_SOURCE.value).astype(int) + is_defect
    return np.argsort(rank, kind="stable")[:count]


def reference_factor(subtraction: "ProperSubtraction") -> float:
    """Return what brings the pixels of the reference's frame to the scale of the new frame's."""
    new, reference = subtraction._pair.frames
    return subtraction._pair.raw_ratio * reference.scale / new.scale


def pictures(subtraction: "ProperSubtraction", candidates: "Table") -> Array:
    """Return grey levels as uint8, by candidate, panel, row and column."""
    maps, (new, reference) = subtraction._maps, subtraction._pair.frames
    radius = max(SMALLEST_RADIUS, round(REACH * maps.fwhm))
    step = -(-radius // LARGEST_RADIUS)
    x, y = np.asarray(candidates["x"]), np.asarray(candidates["y"])

    def cut(image: Array, fill: float) -> Array:
        return stamps(image, x, y, radius - radius % step, fill)[:, ::step, ::step]

    absent = bits(Flag.NO_DATA)
    images = [
        (new.pixels, new.flags, 1.0),
        (reference.pixels, reference.flags, reference_factor(subtraction)),
        (maps.difference, maps.flags, 1.0),
    ]
    panels = [
        np.where(cut(flags, int(absent)) & absent, np.nan, factor * cut(pixels, 0))
        for pixels, flags, factor in images
    ]
    triplets = np.stack(panels, axis=1)
    return np.array([_grey(triplet) for triplet in triplets], np.uint8).reshape(triplets.shape)


def _grey(triplet: Array) -> Array:
    """Put all three on one scale, set by the noise and by the candidate at the centre."""
    known = triplet[2][np.isfinite(triplet[2])]
    noise = (robust_rms(known) if known.size else 0) or 1.0
    middle = triplet.shape[1] // 2
    core = np.nan_to_num(triplet[:, middle - 2 : middle + 3, middle - 2 : middle + 3])
    levels = np.arcsinh(np.nan_to_num(triplet) / (LINEAR_SIGMAS * noise))
    top = np.arcsinh(max(abs(core).max() / (LINEAR_SIGMAS * noise), 1.5))
    zero = np.array([0.2, 0.2, 0.5])[:, None, None]
    return np.where(np.isnan(triplet), 0, 255 * np.clip(zero + (1 - zero) * levels / top, 0, 1))
