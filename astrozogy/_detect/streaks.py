"""Follow a long streak from one of its knots, through gaps and down to the noise."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from astrozogy._common.arrays import Array
from astrozogy._detect.leftover import Leftover
from astrozogy._detect.patch import PATCH_RADIUS, Patch, beam_area, relative_width
from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.sampling import linear, nearest, shows_change
from astrozogy._filter.maps import Maps

# Lengths are in FWHM.

#: The least length. A shorter streak is told from an arc by the shape of its island.
SHORTEST = 20.0
#: How far from a knot a streak is first looked for.
SIGHT = 12.0
#: The spacing of samples along a streak, and the length that holds one independent sample.
STEP, BEAM = 0.5, 1.5
#: The offsets at which a streak is sampled across its length.
LANES = np.linspace(-2.5, 2.5, 21)
#: Enough directions that one stays on any line as far as that.
DIRECTIONS = np.linspace(0, 2 * np.pi, 120, endpoint=False)
#: The significance of a line as a whole at which it is followed, and at which it is believed.
HINT, PROOF = 4.0, 6.5
#: The sigmas that a streak bright enough to make knots exceeds on three quarters of the way
#: between them, judged on at most so many samples.
UNBROKEN = 1.0
MOST_SAMPLES = 200
#: A streak goes on while it keeps half its level, or else so many sigmas.
BAR = 2.0
#: Its light beneath a source is the median of so many samples to either side.
STRETCHES = 40
#: A line that bows by so much is an arc of a ring, unless it is long enough for optics to bend.
BOW, BENDABLE = 0.4, 80.0


@dataclass(frozen=True, eq=False)
class Track:
    """A gently curved line, by distance along and offset across a straight one, in FWHM."""

    maps: Maps
    x: float
    y: float
    angle: float
    #: The polynomial coefficients of the offset.
    curve: Array
    start: float
    end: float

    def pixels(self, along: Array, across: Array | float = 0.0) -> tuple[Array, Array]:
        """Return x and y of places on or beside the line."""
        offset = along + 1j * (across + polynomial.polyval(along, self.curve))
        offset = offset * self.maps.fwhm * np.exp(1j * self.angle)
        return self.x + offset.real, self.y + offset.imag

    def offset(self, x: Array, y: Array) -> Array:
        """Return positions as complex numbers: along the straight line, and across it."""
        return (x - self.x + 1j * (y - self.y)) * np.exp(-1j * self.angle) / self.maps.fwhm

    def distance(self, x: Array, y: Array) -> Array:
        """Return the distance of positions from the line or its nearer end."""
        offset = self.offset(x, y)
        along = np.clip(offset.real, self.start, self.end)
        return np.hypot(offset.real - along, offset.imag - polynomial.polyval(along, self.curve))

    def strip(self, image: Array, along: Array) -> Array:
        """Return a map on each of the lanes, as zero where the sky is hidden."""
        x, y = self.pixels(along, LANES[:, None])
        return linear(image, x, y) * shows_change(self.maps, x, y)

    @property
    def samples(self) -> Array:
        """The places from start to end at which the sky is seen."""
        along = np.arange(self.start, self.end + STEP / 2, STEP)
        return along[shows_change(self.maps, *self.pixels(along))]


@dataclass(frozen=True, eq=False)
class Streak:
    """A long streak."""

    track: Track
    #: The median flux on each of the lanes.
    profile: Array
    #: The median S_corr of its ridge.
    level: float

    def covers(self, x: Array, y: Array) -> Array:
        """Return whether positions lie on the streak or in its wings."""
        return self.track.distance(x, y) < max(1.5, self.level ** (1 / 3))

    def disturbs(self, x: Array, y: Array) -> Array:
        """Return whether its light reaches the patches at positions."""
        return self.covers(x, y) | (self.track.distance(x, y) < PATCH_RADIUS + 1)

    def holds(self, other: "Streak") -> bool:
        """Return whether another streak is just a stretch of this one."""
        return bool(np.mean(self.covers(*other.track.pixels(other.track.samples))) > 0.8)

    @property
    def flags(self) -> Array:
        """The flags of samples on it, on its flanks and just past its ends."""
        track = self.track
        along = np.arange(track.start - BEAM, track.end + BEAM, STEP)
        return nearest(track.maps.flags, *track.pixels(along, LANES[abs(LANES) <= BEAM, None]))

    def backdrop(self, patch: Patch) -> Array | float:
        """Return its light in the difference on a patch, from stretches on either side."""
        track, (y, x), along = self.track, np.mgrid[patch.box], self.track.samples
        line_x, line_y = track.pixels(along)
        order = np.argsort(np.hypot(line_x - x.mean(), line_y - y.mean()))
        here, others = order[0], order[abs(along[order] - along[order[0]]) > BEAM][:STRETCHES]
        dx, dy = ((line[others] - line[here])[:, None, None] for line in (line_x, line_y))
        light = np.median(linear(track.maps.difference, x + dx, y + dy), axis=0)
        place = track.offset(x, y).real
        return light * np.clip(np.minimum(place - track.start, track.end - place) + 0.5, 0, 1)

    def describe(self) -> Candidate:
        """Return its row, but for the significance."""
        track, maps = self.track, self.track.maps
        x, y = track.pixels(np.array([track.start, (track.start + track.end) / 2, track.end]))
        length = math.hypot(x[2] - x[0], y[2] - y[0])
        area = beam_area(maps.responses.at(x[1], y[1]))
        flux = float(np.trapezoid(self.profile, LANES * maps.fwhm) * length / area)
        noise = np.median(nearest(maps.flux_error, *track.pixels(track.samples)))
        fine = np.interp(np.linspace(LANES[0], LANES[-1], 500), LANES, abs(self.profile))
        across = np.mean(fine > fine.max() / 2) * np.ptp(LANES)
        return Candidate(
            # A line that grazes the frame may be fitted just beyond it.
            x=np.clip(x[1], 0, maps.flux.shape[1] - 1),
            y=np.clip(y[1], 0, maps.flux.shape[0] - 1),
            significance=math.nan,
            flux=flux,
            flux_err=float(noise * math.sqrt(length * maps.fwhm * np.ptp(LANES) / area)),
            kind=Kind.STREAK,
            width=relative_width(across * maps.fwhm, area),
            length=length,
            angle=math.degrees(math.atan2(y[2] - y[0], x[2] - x[0])) % 180,
        )


def find_streaks(leftover: Leftover, knots: list[Candidate]) -> list[Streak]:
    """Return the long streaks that run through any of these peaks, each once."""
    x, y = np.array([(knot.x, knot.y) for knot in knots]).reshape(-1, 2).T
    covered = np.zeros(len(knots), bool)
    streaks: list[Streak] = []
    for index, knot in enumerate(knots):
        if covered[index] or not (streak := _trace(leftover, knot.x, knot.y, np.sign(knot.flux))):
            continue
        if not any(other.holds(streak) for other in streaks):
            streaks = [*(other for other in streaks if not streak.holds(other)), streak]
            covered |= streak.covers(x, y)
    return streaks


def _trace(leftover: Leftover, x: float, y: float, sign: float) -> Streak | None:
    """Return the long streak through a peak, if there is one."""
    maps = leftover.maps
    if (angle := _direction(maps, x, y, sign)) is None:
        return None
    track, reach = Track(maps, x, y, angle, np.zeros(3), 0.0, SIGHT), SIGHT
    while reach < 2 * max(-track.start, track.end):
        reach *= 2
        track = _centred(_centred(track, sign), sign)
        track = _extended(track, sign, reach)
        if len(track.samples) * STEP < SIGHT / 2:
            return None
    track = _trimmed(_centred(track, sign), sign)
    streak = _verified(track, sign)
    return streak if streak and _is_unbroken(leftover, track, sign) else None


def _direction(maps: Maps, x: float, y: float, sign: float) -> float | None:
    """Return the direction in which S_corr stays high, if it does in any."""
    radii = np.arange(2, SIGHT, BEAM / 2)
    offsets = np.exp(1j * DIRECTIONS)[:, None] * radii * maps.fwhm
    rays = sign * nearest(maps.significance, x + offsets.real, y + offsets.imag)
    # Clipping keeps a bright neighbour from passing for a line.
    scores = np.clip(rays, -2 * BAR, 2 * BAR).sum(axis=1) / math.sqrt(2 * len(radii))
    scores -= np.median(scores)
    both_ways = (scores + np.roll(scores, len(scores) // 2)) / math.sqrt(2)
    if max(scores.max(), both_ways.max()) < HINT:
        return None
    # On a bright streak several directions reach the clip, and the median decides.
    merit = np.maximum(scores, both_ways) + np.median(rays, axis=1)
    return float(DIRECTIONS[np.argmax(merit)])


def _ridge(track: Track, sign: float, along: Array) -> Array:
    """Return S_corr on the line, above that beside it."""
    strip = sign * track.strip(track.maps.significance, along)
    return strip[len(LANES) // 2] - strip[abs(LANES) >= 1.75].mean(axis=0)


def _extended(track: Track, sign: float, reach: float) -> Track:
    """Move the ends to where the sum of the ridge above a bar is greatest."""
    bar = min(max(_median(_ridge(track, sign, track.samples)) / 2, 0.5), BAR)
    ends = []
    for side in (-1, 1):
        along = side * np.arange(0, reach, STEP)
        gain = np.clip(_ridge(track, sign, along) - bar, -2 * BAR, bar + 1)
        ends.append(
            along[np.argmax(np.cumsum(gain * shows_change(track.maps, *track.pixels(along))))]
        )
    return replace(track, start=float(ends[0]), end=float(ends[1]))


def _trimmed(track: Track, sign: float) -> Track:
    """Pull the ends in to half the level near them, past the wings of a bright streak."""
    along = track.samples
    ridge = sign * linear(track.maps.flux, *track.pixels(along))
    outer = max(len(along) // 4, round(SIGHT / STEP))
    first = np.argmax(ridge >= np.median(ridge[:outer]) / 2)
    last = np.argmax(ridge[::-1] >= np.median(ridge[-outer:]) / 2)
    return replace(track, start=float(along[first]), end=float(along[-1 - last]))


def _offsets(track: Track, sign: float, along: Array) -> Array:
    """Return roughly how far across from the line the ridge lies."""
    inner = abs(LANES) <= 1.25
    strip = sign * track.strip(track.maps.significance, along)[inner]
    light = strip.sum(axis=0)
    return np.clip(LANES[inner] @ strip / np.maximum(light, max(_median(light), 1)), -1, 1)


def _centred(track: Track, sign: float) -> Track:
    along = track.samples
    if len(along) < 4:
        return track
    degree = 2 if np.ptp(along) > BENDABLE else 1
    change = polynomial.polyfit(along, _offsets(track, sign, along), degree)
    return replace(track, curve=track.curve + np.pad(change, (0, 2 - degree)))


def _verified(track: Track, sign: float) -> Streak | None:
    """Return the streak, unless it is short or weak, an arc, or the edge of something broad."""
    along = track.samples
    length = len(along) * STEP
    if length < SHORTEST:
        return None
    level = _median(_ridge(track, sign, along))
    profile = np.median(track.strip(track.maps.flux, along), axis=1)
    flank = max(sign * profile[1], sign * profile[-2])
    bow = abs(polynomial.polyfit(along, _offsets(track, sign, along), 2)[2]) * (length / 2) ** 2
    if (
        level * math.sqrt(length / BEAM) < PROOF
        or flank > sign * profile[len(LANES) // 2] / 2
        or bow > BOW + 1 / level
    ):
        return None
    return Streak(track, profile, level)


def _is_unbroken(leftover: Leftover, track: Track, sign: float) -> bool:
    """Return whether a line goes on between the point sources on it, unlike a row of stars."""
    along = track.samples[:: 1 + len(track.samples) // MOST_SAMPLES]
    x, y = track.pixels(along)
    stars = sign * leftover.modelled_flux(x, y) / nearest(track.maps.flux_error, x, y)
    between = (_ridge(track, sign, along) - stars)[stars <= np.median(stars)]
    return bool(np.percentile(between, 25) > UNBROKEN)


def _median(values: Array) -> float:
    return float(np.median(values)) if len(values) else 0.0
