"""Ghosts, rings and short streaks: connected regions that point sources do not explain."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Box, box_around, cut, grow
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.compact import Source
from astrozogy._detect.leftover import Leftover
from astrozogy._detect.patch import PATCH_RADIUS, Patch, beam_area, relative_width
from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.sampling import linear, nearest, on_frame
from astrozogy._detect.streaks import Streak

#: An island is where S_corr exceeds this: low enough that a faint ring holds together, and high
#: enough that noise does not.
SHORE = 1.5
#: The area, in squared FWHM, above the shore that noise does not reach beside a point source.
LEAST_AREA = 9.0
#: The most pixels that an island is followed from its peak.
FARTHEST = 512
#: An island claims the peaks within so many FWHM of its shore.
MARGIN = 1.0
#: Its light beneath a source is judged from so many FWHM away, along a ridge if one rises by so
#: many sigmas on both sides.
BACKDROP_RADII, RIDGE_SIGMAS = np.array([2.2, 3.0, 3.8]), 4.0
#: At half its height a streak is at least so many FWHM long, and at most so many wide.
STREAK_LENGTH, STREAK_WIDTH = 2.9, 2.4
#: Its length over its width must reach the first, and at the second any width will do.
ELONGATED, SLENDER = 1.67, 6.0
#: A width over the range between quartiles: 2 for a rectangle, and 2.5 for an ellipse.
WIDTH_PER_QUARTILES = 2.2


@dataclass(frozen=True, eq=False)
class Island:
    """A connected region of one sign."""

    leftover: Leftover
    box: Box
    inside: Array
    #: The region with its margin.
    claimed: Array
    sign: float

    def covers(self, x: Array, y: Array) -> Array:
        """Return whether positions lie on the island or at its shore."""
        return self._within(self.claimed, x, y)

    def disturbs(self, x: Array, y: Array) -> Array:
        """Return whether its light reaches the patches at positions."""
        side = 2 * math.ceil(PATCH_RADIUS * self.leftover.maps.fwhm) + 1
        return self._within(ndimage.maximum_filter(self.inside, side), x, y)

    def _within(self, region: Array, x: Array, y: Array) -> Array:
        x, y = x - self.box[1].start, y - self.box[0].start
        return on_frame(region.shape, x, y) & nearest(region, x, y)

    @property
    def flags(self) -> Array:
        """The flags of the pixels on it and in its margin."""
        return cut(self.leftover.maps.flags, self.box)[self.claimed]

    def backdrop(self, patch: Patch) -> Array | float:
        """Return its light on a patch: that along its ridge if it has one here, else a level."""
        maps, (y, x) = patch.maps, np.mgrid[patch.box]
        circles = np.exp(2j * np.pi * np.arange(48) / 48) * BACKDROP_RADII[:, None] * maps.fwhm
        height = self.sign * nearest(maps.flux, x.mean() + circles.real, y.mean() + circles.imag)
        one_way = circles[0, np.argmax(height[0])]
        ahead = (circles * one_way.conj()).real > 0
        tops = [np.where(side, height, -np.inf) for side in (ahead, ~ahead)]
        rise = min(top[0].max() for top in tops) - np.median(height[0])
        if rise > RIDGE_SIGMAS * nearest(maps.flux_error, x.mean(), y.mean()):
            steps = np.array([circles[np.arange(len(top)), top.argmax(axis=1)] for top in tops])
            steps = steps.reshape(-1, 1, 1)
            return np.median(linear(maps.difference, x + steps.real, y + steps.imag), axis=0)
        ring = patch.good & (abs(patch.distances(x.mean(), y.mean()) - BACKDROP_RADII[0]) < 0.5)
        return float(np.median(patch.values[ring])) if ring.any() else 0.0

    def describe(self) -> Candidate:
        """Return the row of what point sources leave of it, but for the significance."""
        maps = self.leftover.maps
        in_difference, in_flux, _ = self.leftover.models(self.box)
        total = (cut(maps.difference, self.box) - in_difference)[self.claimed].sum(dtype=float)
        noise = np.linalg.norm(cut(maps.difference_error, self.box)[self.claimed].astype(float))

        height = (cut(maps.flux, self.box) - in_flux)[self.inside]
        corner = np.array([self.box[1].start, self.box[0].start])
        (x, y), length, across, angle = _outline(np.argwhere(self.inside)[:, ::-1] + corner, height)
        thin = across < min(STREAK_WIDTH * maps.fwhm, length / ELONGATED)
        is_streak = length > STREAK_LENGTH * maps.fwhm and (thin or across < length / SLENDER)
        return Candidate(
            x=x,
            y=y,
            significance=math.nan,
            flux=float(total),
            flux_err=float(noise),
            kind=Kind.STREAK if is_streak else Kind.EXTENDED,
            width=relative_width(across, beam_area(maps.responses.at(x, y))),
            length=length,
            angle=angle,
        )


def find_island(
    leftover: Leftover, terrain: Leftover, seed: Source, streaks: list[Streak]
) -> Island | None:
    """Return the island about a peak, unless point sources explain nearly all of it.

    It is traced on the terrain, from which only the sources that are surely points are gone.
    """
    maps, row = leftover.maps, seed.row
    sign = math.copysign(1, row.significance)
    margin = math.ceil(MARGIN * maps.fwhm)
    radius = math.ceil(5 * maps.fwhm)
    while True:
        box = box_around(row.x, row.y, radius)
        inside = _connected(terrain, box, sign, streaks)
        if radius > FARTHEST or not (inside[[0, -1]].any() or inside[:, [0, -1]].any()):
            break
        radius *= 2
    if not seed.unexplained:
        left = inside & (sign * leftover.significance(box) > SHORE)
        if np.count_nonzero(left) < LEAST_AREA * maps.fwhm**2:
            return None
    reach = math.ceil(PATCH_RADIUS * maps.fwhm)
    inside = np.pad(inside, reach)
    claimed = ndimage.maximum_filter(inside, 2 * margin + 1)
    return Island(leftover, grow(box, reach), inside, claimed, sign)


def _outline(positions: Array, height: Array) -> tuple[Array, float, float, float]:
    """Return the centre, length, width and angle of the pixels above half the height."""
    height = abs(height)
    # Noise lifts the very highest pixel of a plateau.
    top = np.percentile(height[height >= height.max() / 2], 75)
    positions = positions[height >= top / 2]
    centre = positions.mean(axis=0)
    minor, major = np.linalg.eigh((positions - centre).T @ (positions - centre))[1].T
    # Quartiles are not moved by the specks of noise that cling to a faint streak.
    across = WIDTH_PER_QUARTILES * np.ptp(np.percentile(positions @ minor, [25, 75]))
    angle = math.degrees(math.atan2(major[1], major[0])) % 180
    return centre, float(np.ptp(positions @ major)), float(across), angle


def _connected(terrain: Leftover, box: Box, sign: float, streaks: list[Streak]) -> Array:
    """Return the region above the shore that holds the middle of a box."""
    land = sign * terrain.significance(box) > SHORE
    land &= cut(terrain.maps.flags, box) & bits(Flag.NO_DATA) == 0
    for streak in streaks:
        y, x = np.nonzero(land)
        land[y, x] = ~streak.covers(x + box[1].start, y + box[0].start)
    middle = len(land) // 2
    land[middle, middle] = True
    labels, _ = ndimage.label(land, np.ones((3, 3)))
    return labels == labels[middle, middle]
