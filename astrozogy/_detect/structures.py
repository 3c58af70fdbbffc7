"""Gather the peaks of a streak, ghost or ring into one row, and spare the stars on top."""

import math
from dataclasses import replace

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._detect.compact import Source, take_source
from astrozogy._detect.islands import Island, find_island
from astrozogy._detect.leftover import Leftover
from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.sampling import linear, nearest
from astrozogy._detect.streaks import Streak, find_streaks
from astrozogy._filter.maps import Maps

#: A peak's prominence is its height above the highest way out to so many FWHM.
FOOT = 2.0
#: On a structure, a source of its own is prominent by this share of its height, and by this
#: share of the threshold: noise alone lifts the highest way out by a sigma.
OWN_SHARE, OWN_THRESHOLD = 0.25, 0.9
#: Or else it fits a point better than any glow or line by this chi-square.
POINTLIKE_CHI2 = 12.0
#: A peak so prominent, at so many times the threshold, is not a knot of anything.
FREE_SHARE, FREE_THRESHOLD = 0.75, 1.5
#: A structure below this share of a source on it is that source's halo.
HALO_SHARE = 0.02
#: A streak below this width, over the PSF's, did not come through the optics.
THIN = 0.65


def gather_structures(
    leftover: Leftover, sources: list[Source], threshold: float
) -> list[Candidate]:
    """Return the rows of the structures, and of the sources that are not part of one."""
    maps = leftover.maps
    x, y = np.array([(source.row.x, source.row.y) for source in sources]).reshape(-1, 2).T
    share, sigmas = _prominence(maps, x, y)
    own = (share > OWN_SHARE) & (sigmas > OWN_THRESHOLD * threshold)
    own |= np.array([source.row.extended_chi2 < -POINTLIKE_CHI2 for source in sources], bool)
    free = (share > FREE_SHARE) & (sigmas > FREE_THRESHOLD * threshold)

    unexplained = np.array([s.imprint is None or s.saturated for s in sources], bool)
    moving = np.array([source.row.kind is Kind.MOVING for source in sources], bool)
    seeds = np.flatnonzero((unexplained | ~free) & ~moving)
    unclaimed = np.ones(len(sources), bool)

    def claim(structure: Streak | Island) -> list[Candidate]:
        members = np.flatnonzero(unclaimed & structure.covers(x, y))
        unclaimed[members] = False
        return _rows_of(structure, [(sources[i], own[i]) for i in members], leftover, threshold)

    streaks = find_streaks(maps, [sources[index].row for index in seeds])
    rows = [row for streak in streaks for row in claim(streak)]
    for index in seeds:
        if unclaimed[index] and (
            island := find_island(leftover, sources[index].row, streaks, unexplained[index])
        ):
            rows += claim(island)
    return rows + [source.row for source, alone in zip(sources, unclaimed, strict=True) if alone]


def _prominence(maps: Maps, x: Array, y: Array) -> tuple[Array, Array]:
    """Return how far peaks stand out, as a share of their height and in sigmas."""
    ways = np.exp(2j * np.pi * np.arange(24) / 24)[:, None] * np.linspace(0.5, 1, 3) * FOOT
    offsets = ways[..., None] * maps.fwhm
    height = linear(maps.flux, x, y)
    around = np.sign(height) * nearest(maps.flux, x + offsets.real, y + offsets.imag)
    rise = abs(height) - np.maximum(around.min(axis=1).max(axis=0), 0)
    noise = nearest(maps.flux_error, x, y)
    return rise / np.maximum(abs(height), noise), rise / noise


def _rows_of(
    structure: Streak | Island,
    peaks: list[tuple[Source, bool]],
    leftover: Leftover,
    threshold: float,
) -> list[Candidate]:
    """Return the rows of the sources on a structure, and its own if anything remains of it."""
    knots, stars = [], []
    for source, prominent in peaks:
        if not prominent and source.imprint:
            leftover.restore(source.imprint)
    for source, prominent in peaks:
        star = _lifted_off(structure, source, leftover, threshold) if prominent else None
        if star:
            stars.append(star)
        else:
            knots.append(source)
    # A peak that was too broad to take away may have been met twice.
    near = leftover.maps.fwhm
    knots = [k for k in knots if all(math.hypot(k.row.x - s.x, k.row.y - s.y) > near for s in stars)]
    brightest = max((abs(star.flux) for star in stars), default=0.0)
    if not knots or max(abs(knot.row.flux) for knot in knots) < HALO_SHARE * brightest:
        return stars
    return [*stars, _name(structure, knots)]


def _lifted_off(
    structure: Streak | Island, source: Source, leftover: Leftover, threshold: float
) -> Candidate | None:
    """Return a prominent peak's row, fitted above the structure, if it is a source of its own."""
    row = source.row
    if row.kind is Kind.MOVING:
        return row
    if source.imprint:
        leftover.restore(source.imprint)
    if source.saturated and row.kind is not Kind.COSMIC_RAY:
        return None
    patch = leftover.patch(row.x, row.y)
    distance = patch.distances(row.x, row.y)
    backdrop: Array | float = 0.0
    if isinstance(structure, Streak):
        backdrop = structure.backdrop(patch.box)
    elif np.any(ring := patch.good & (abs(distance - FOOT) < 0.5)):
        backdrop = float(np.median(patch.values[ring]))
    lifted = take_source(leftover, row.x, row.y, threshold, backdrop=backdrop)
    if lifted is None or lifted.imprint is None:
        return None
    if source.imprint is None and lifted.row.extended_chi2 > 0.05 * lifted.row.significance**2:
        leftover.restore(lifted.imprint)
        return None
    return lifted.row


def _name(structure: Streak | Island, knots: list[Source]) -> Candidate:
    """Return a structure's row, with the kind that its shape and its brightest knot give it."""
    row, brightest = structure.describe(), knots[0]
    significance = max((knot.row.significance for knot in knots), key=abs)
    row = replace(row, significance=math.copysign(significance, brightest.row.flux))
    upright = row.length * abs(math.sin(math.radians(2 * row.angle))) / 2 < 2
    if isinstance(structure, Streak):
        if row.width < THIN:
            return replace(row, kind=Kind.ARTIFACT if upright else Kind.COSMIC_RAY)
        return row
    if brightest.saturated and brightest.row.kind is not Kind.COSMIC_RAY:
        return replace(brightest.row, kind=Kind.POINT_SOURCE)
    if brightest.row.kind is Kind.COSMIC_RAY:
        return replace(row, kind=Kind.COSMIC_RAY)
    return row
