"""Gather the peaks of a streak, ghost or ring into one row, and spare the stars on top."""

import math
from dataclasses import replace

import numpy as np

from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._detect.compact import Source, take_source
from astrozogy._detect.islands import Island, find_island
from astrozogy._detect.leftover import Leftover
from astrozogy._detect.peaks import prominence
from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.streaks import Streak, find_streaks

#: On a structure, a source of its own is prominent by this share of its height, and by this
#: share of the threshold: noise alone lifts the highest way out by a sigma.
OWN_SHARE, OWN_THRESHOLD = 0.25, 0.9
#: Or else it fits a point better than any glow or line, by this chi-square.
POINTLIKE_CHI2 = 12.0
#: A peak so prominent, at so many times the threshold, is not a knot of anything.
FREE_SHARE, FREE_THRESHOLD = 0.75, 1.5
#: A broad peak is a star on a pedestal if, above that, a glow keeps under this share of its gain.
LIFTED_SHARE = 0.2
#: A structure below this share of a source on it is that source's halo.
HALO_SHARE = 0.02
#: A streak below this width, over the PSF's, did not come through the optics.
THIN = 0.65
#: A streak that strays by less than so many pixels lies along a row or a column.
UPRIGHT = 2.0
#: A structure with this share of its ground masked belongs to whatever was masked.
MASKED_SHARE = 0.1

Structure = Streak | Island


def gather_structures(
    leftover: Leftover, sources: list[Source], threshold: float
) -> list[Candidate]:
    """Return the rows of the structures, and of the sources that are not part of one."""
    x, y = np.array([(source.row.x, source.row.y) for source in sources]).reshape(-1, 2).T
    share, sigmas = prominence(leftover.maps, x, y)
    pointlike = np.array([s.row.extended_chi2 < -POINTLIKE_CHI2 for s in sources], bool)
    own = pointlike | ((share > OWN_SHARE) & (sigmas > OWN_THRESHOLD * threshold))
    free = (share > FREE_SHARE) & (sigmas > FREE_THRESHOLD * threshold)
    seeds = {i: s for i, s in enumerate(sources) if s.unexplained or not (free[i] or s.moved)}
    saturated = np.array([source.saturated for source in sources], bool)
    unclaimed = np.ones(len(sources), bool)
    # Islands must not spread from star to star through their wings, nor break at their own knots.
    terrain = Leftover(leftover.maps)
    for index, source in enumerate(sources):
        if pointlike[index] and not source.unexplained:
            terrain.subtract(source.imprint)

    def claim(structure: Structure) -> list[Candidate]:
        covered = structure.covers(x, y)
        members = np.flatnonzero(unclaimed & (covered | (structure.disturbs(x, y) & ~saturated)))
        unclaimed[members] = False
        peaks = {sources[index]: own[index] or not covered[index] for index in members}
        return _rows_of(structure, peaks, leftover, threshold)

    streaks = find_streaks(leftover, [seed.row for seed in seeds.values()])
    rows = [row for streak in streaks for row in claim(streak)]
    for index, seed in seeds.items():
        if unclaimed[index] and (island := find_island(leftover, terrain, seed, streaks)):
            rows += claim(island)
    return rows + [sources[index].row for index in np.flatnonzero(unclaimed)]


def _rows_of(
    structure: Structure, stands_out: dict[Source, bool], leftover: Leftover, threshold: float
) -> list[Candidate]:
    """Return the rows of the sources on a structure, and its own if anything remains of it."""
    for source in stands_out:
        if not source.moved:
            leftover.restore(source.imprint)
    stars, knots = [], []
    for source, own in stands_out.items():
        row = source.row
        if source.moved:
            stars.append(row)
        elif own and (star := _lifted_off(structure, source, leftover, threshold)):
            stars.append(star)
            pedestal = row.flux - star.flux
            if pedestal / row.flux * abs(row.significance) > threshold:
                row = replace(row, flux=pedestal, significance=pedestal / row.flux_err)
                knots.append(replace(source, row=row))
        else:
            knots.append(source)
    halo = HALO_SHARE * max((abs(star.flux) for star in stars), default=0.0)
    if all(abs(knot.row.flux) < halo for knot in knots):
        return stars
    return [*stars, _row_of(structure, knots)]


def _lifted_off(
    structure: Structure, source: Source, leftover: Leftover, threshold: float
) -> Candidate | None:
    """Return a peak's row, fitted above a structure, if it is a source of its own."""
    row = source.row
    if source.saturated and row.kind is not Kind.COSMIC_RAY:
        return None
    backdrop = structure.backdrop(leftover.patch(row.x, row.y))
    lifted = take_source(leftover, row.x, row.y, threshold, settled=False, backdrop=backdrop)
    if lifted is None:
        return None
    star = lifted.row
    broad = source.unexplained and star.extended_chi2 > LIFTED_SHARE * row.extended_chi2
    if broad or lifted.unexplained or star.significance * row.significance < 0:
        leftover.restore(lifted.imprint)
        return None
    return star


def _row_of(structure: Structure, knots: list[Source]) -> Candidate:
    """Return a structure's row, of the kind that its shape and its brightest knot give it."""
    row, brightest = structure.describe(), max(knots, key=lambda knot: abs(knot.row.flux))
    strongest = max(abs(knot.row.significance) for knot in knots)
    row = replace(row, significance=math.copysign(strongest, brightest.row.flux))
    slant = math.radians(row.angle % 90)
    upright = row.length * min(math.sin(slant), math.cos(slant)) < UPRIGHT

    if isinstance(structure, Streak) and row.width < THIN and not brightest.saturated:
        return replace(row, kind=Kind.ARTIFACT if upright else Kind.COSMIC_RAY)
    if isinstance(structure, Island) and brightest.row.kind is Kind.COSMIC_RAY:
        return replace(row, kind=Kind.COSMIC_RAY)
    # Charge bleeds along rows or columns only.
    trailed = row.kind is Kind.STREAK
    if brightest.saturated:
        return row if trailed and not upright else replace(brightest.row, kind=Kind.POINT_SOURCE)
    flags = structure.flags
    bled = trailed and upright and np.any(flags & bits(Flag.SATURATED))
    masked = np.mean(flags & MASKED > 0) > MASKED_SHARE
    return replace(row, kind=Kind.ARTIFACT) if bled or masked else row
