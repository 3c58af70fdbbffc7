"""Linking detections that lie on one line at one rate: asteroids, comets and satellites.

Triples of detections in nearby frames are the seeds. Each is extended through all frames, and is
accepted if chance would seldom give as good a track: see `log_chance_tracks`. Each detection is
paired with a bounded number of others, so the cost grows as N log N.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array

LEAST_DETECTIONS = 3
#: A track is accepted if chance gives fewer than so many as good. Since tracks of any length,
#: rate and strength are tried, about one series in twenty then has a false one.
CHANCE_TRACKS = 0.003
#: The ends of a seed are at most so many frames apart, which allows for missed frames.
SEED_FRAMES = 5
#: A detection is paired with so many of its nearest neighbours in another frame; then again among
#: the strongest quarter, and so on. So a strong source is found at higher rates than a faint one.
NEIGHBOURS = 48
#: Seeds are tried best first, until so many have failed.
MOST_FAILURES = 300
#: Rotation and noise change a moving body's flux by less than this factor about its median.
FLUX_FACTOR = 3.0
#: Positions are taken to be no better than this share of the tolerance, whatever the residuals.
LEAST_SCATTER = 0.1
#: Crowding is measured within at least so many tolerances of a track.
CROWDING_RADIUS = 10.0


@dataclass(frozen=True, eq=False)
class Detections:
    """What may be linked. Each array has one entry for each detection."""

    #: (N, 2), in the reference's pixels.
    positions: Array
    hours: Array
    #: The number of its frame, counted in order of time.
    frame: Array
    significance: Array
    flux: Array
    #: How far from a track it may lie, in pixels.
    tolerance: Array
    #: The highest rate that it allows, in pixels an hour: finite if it was seen there again.
    highest_rate: Array
    #: Numbers shared by the detections at one place on the sky, and at one place on the detector.
    on_sky: Array
    on_detector: Array

    def __getitem__(self, rows: Any) -> "Detections":
        return Detections(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Track:
    """Uniform motion: ``position + velocity * (t - hour)``, in pixels and hours."""

    hour: float
    position: Array
    velocity: Array

    @classmethod
    def through(cls, hours: Array, positions: Array) -> "Track":
        """Fit (M,) times and (M, 2) positions by least squares."""
        offsets = hours - hours.mean()
        velocity = offsets @ positions / (offsets @ offsets)
        return cls(float(hours.mean()), positions.mean(axis=0), velocity)

    @property
    def rate(self) -> float:
        """The speed, in pixels an hour."""
        return float(np.hypot(*self.velocity))

    def at(self, hours: Any) -> Array:
        """Return x and y at given times, along a new last axis."""
        return self.position + np.multiply.outer(np.asarray(hours) - self.hour, self.velocity)

    def detections_on(self, detections: Detections, allowed: Array) -> Array:
        """Return the allowed detections that lie on the track, the nearest of each frame."""
        distances = np.hypot(*(detections.positions - self.at(detections.hours)).T)
        near = np.flatnonzero(allowed & (distances <= detections.tolerance))
        near = near[np.argsort(distances[near], kind="stable")]
        return near[np.unique(detections.frame[near], return_index=True)[1]]


def link(detections: Detections, frames: int, area: float) -> list[tuple[Track, Array]]:
    """Return each track with its rows, given the number of frames and their area in pixels."""
    strongest_first = np.argsort(-detections.significance, kind="stable")
    # For each detection, the mean number in a frame that are at least as significant.
    counts = (np.argsort(strongest_first) + 1) / frames
    free, failures, tracks = np.ones(len(counts), bool), 0, []
    for seed in _seeds(detections, counts, area):
        if not free[seed].all():
            continue
        rows = _extended(detections, seed, free)
        if log_chance_tracks(detections, rows, counts, frames, area) < math.log(CHANCE_TRACKS):
            tracks.append((Track.through(detections.hours[rows], detections.positions[rows]), rows))
            free[rows] = False
        elif (failures := failures + 1) == MOST_FAILURES:
            break
    return tracks


def log_chance_tracks(
    detections: Detections, rows: Array, counts: Array, frames: int, area: float
) -> float:
    """Return the logarithm of the number of tracks as good as this one that chance would give.

    Let each of F frames of area A have n random detections as strong as the track's weakest. The
    expected number of sets of m that move at most d, with a sum of squared residuals up to R^2, is

        C(F, m) n^m  min(1, pi d^2 / A)  J (pi R^2 / A)^(m - 2) / (m - 2)!

    The last factor is the volume of a ball in the 2 (m - 2) dimensions that a line leaves free,
    and J = m^2 var(t) / ptp(t)^2 is the Jacobian from the two ends to the fitted line. Where the
    track's surroundings are more crowded than the frame, as near a bright star, n is theirs.
    Repeated detections at one place on the sky or on the detector count once.
    """
    members = rows
    for places in (detections.on_sky, detections.on_detector):
        rows = rows[np.unique(places[rows], return_index=True)[1]]
    chosen, m = detections[rows], len(rows)
    if len(set(chosen.hours)) < LEAST_DETECTIONS:
        return math.inf
    track, span = Track.through(chosen.hours, chosen.positions), np.ptp(chosen.hours)
    tolerance, length = chosen.tolerance.mean(), track.rate * span
    squares = np.sum((chosen.positions - track.at(chosen.hours)) ** 2)
    squares = max(squares, 2 * (m - 2) * (LEAST_SCATTER * tolerance) ** 2)

    n, reach = counts[rows].max(), max(length, CROWDING_RADIUS * tolerance)
    around = (np.hypot(*(detections.positions - track.position).T) < reach) & (counts <= n)
    around[members] = False
    # One or two neighbours are no sign of crowding.
    crowd = max(around.sum() - 2 * math.sqrt(around.sum()), 0)
    n = max(n, crowd / frames * area / (math.pi * reach**2))
    return (
        math.log(math.comb(frames, m))
        + m * math.log(n)
        + math.log(min(1, math.pi * max(length, tolerance) ** 2 / area))
        + math.log(m**2 * chosen.hours.var() / span**2)
        + (m - 2) * math.log(math.pi * squares / area)
        - math.lgamma(m - 1)
    )


def _extended(detections: Detections, rows: Array, free: Array) -> Array:
    """Fit a line and take the detections on it, in turn, while that adds any."""
    while True:
        track = Track.through(detections.hours[rows], detections.positions[rows])
        ratios = detections.flux / np.median(detections.flux[rows])
        alike = (ratios < FLUX_FACTOR) & (ratios > 1 / FLUX_FACTOR)
        found = track.detections_on(
            detections, free & alike & (detections.highest_rate >= track.rate)
        )
        if len(found) <= len(rows):
            return found
        rows = found


def _seeds(detections: Detections, counts: Array, area: float) -> Array:
    """Return (S, 3) rows of triples on a line, the least likely to be chance first."""
    order = np.lexsort([-detections.significance, detections.frame])
    by_frame = np.split(order, np.flatnonzero(np.diff(detections.frame[order])) + 1)
    trees = [KDTree(detections.positions[rows]) for rows in by_frame]
    radii = [np.median(detections.tolerance[rows]) if len(rows) else 0 for rows in by_frame]

    def found_in(frame: int, first: Array, velocity: Array) -> Array:
        """Return the detection of a frame that lies on each line, or -1."""
        rows = by_frame[frame]
        elapsed = detections.hours[rows[0]] - detections.hours[first]
        places = detections.positions[first] + velocity * elapsed[:, None]
        _, nearest = trees[frame].query(places, distance_upper_bound=radii[frame])
        return np.append(rows, -1)[nearest]

    seeds, scores = [np.empty((0, 3), int)], [np.empty(0)]
    for start, end, between, beyond in _windows(len(by_frame)):
        first, last, velocity = _pairs(detections, by_frame[start], by_frame[end])
        for frame in between:
            triples = np.column_stack([first, found_in(frame, first, velocity), last])
            kept = triples[:, 1] >= 0
            kept[kept] = _are_distinct(detections, triples[kept])
            if not kept.any():
                continue
            triples, rates = triples[kept], velocity[kept]
            hits = sum(found_in(each, first[kept], rates) >= 0 for each in (*between, *beyond))
            # This is `log_chance_tracks` in brief, from the nearby frames alone.
            density = np.pi * counts[triples].max(axis=1) / area
            ends = detections.positions[triples[:, 2]] - detections.positions[triples[:, 0]]
            pairs = area * density**2 * np.sum(ends**2, axis=1)
            tolerance = detections.tolerance[triples[:, 1]]
            scores.append(np.log(pairs) + hits * np.log(density * tolerance**2))
            seeds.append(triples)
    return np.concatenate(seeds)[np.argsort(np.concatenate(scores), kind="stable")]


def _windows(frames: int) -> Iterator[tuple[int, int, list[int], list[int]]]:
    """Give the frames of a seed's two ends, those between them, and those just beyond.

    Every third frame, every ninth and so on are also used, in which slow objects have moved.
    """
    step = 1
    while len(used := list(range(0, frames, step))) >= LEAST_DETECTIONS:
        for start in range(len(used)):
            for end in range(start + 2, min(start + SEED_FRAMES + 1, len(used))):
                beyond = used[max(start - 2, 0) : start] + used[end + 1 : end + 3]
                yield used[start], used[end], used[start + 1 : end], beyond
        step *= 3


def _pairs(detections: Detections, earlier: Array, later: Array) -> tuple[Array, Array, Array]:
    """Return the two rows and the velocity of each pair, from two frames' rows, strongest first."""
    elapsed = detections.hours[later[0]] - detections.hours[earlier[0]]
    codes, total = [np.empty(0, int)], len(detections.hours)
    while elapsed > 0:
        count = min(NEIGHBOURS, len(later))
        nearest = KDTree(detections.positions[later]).query(detections.positions[earlier], count)[1]
        codes.append((earlier[:, None] * total + later[nearest.reshape(-1, count)]).ravel())
        if count == len(later):
            break
        earlier, later = (rows[: max(len(rows) // 4, NEIGHBOURS)] for rows in (earlier, later))
    # Each pair has one code. Sorting finds the distinct ones much faster than `np.unique` does.
    ordered = np.sort(np.concatenate(codes))
    first, last = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], total)
    velocity = (detections.positions[last] - detections.positions[first]) / (elapsed or 1)
    limit = np.minimum(detections.highest_rate[first], detections.highest_rate[last])
    ratios = detections.flux[first] / detections.flux[last]
    kept = (np.hypot(*velocity.T) <= limit) & (abs(np.log(ratios)) < 2 * np.log(FLUX_FACTOR))
    return first[kept], last[kept], velocity[kept]


def _are_distinct(detections: Detections, triples: Array) -> Array:
    """Return whether triples lie at three places, both on the sky and on the detector."""
    places = np.stack([detections.on_sky[triples], detections.on_detector[triples]])
    return (places != np.roll(places, 1, axis=2)).all(axis=(0, 2))
