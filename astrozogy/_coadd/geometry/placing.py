"""Register the frames that could not be registered with the anchor when they were read.

The anchor is the frame whose pixels all registrations start from. A frame that does not overlap it
is registered with a neighbour, and the two maps are chained.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from astrozogy._coadd.inputs.frames import CoaddInput, MeasuredFrame, RegisteredFrame
from astrozogy._coadd.inputs.measuring import ENOUGH_SOURCES, register
from astrozogy._coadd.options import CoaddOptions
from astrozogy._common.arrays import Array, Shape
from astrozogy._register.celestial import (
    directions,
    pixel_angle,
    rotation_to_icrs,
    wcs_registration,
)
from astrozogy._register.geometry import chained, overlap, to_target
from astrozogy._register.registration import Registration, translation

#: A frame is tried with at most this many others, each time that more of them have been placed.
NEIGHBOURS = 3
#: A frame that touches no other belongs to the field if its WCS puts it within so many of its
#: diagonals of one, as it does the chips of a mosaic camera.
GREATEST_SEPARATION = 2.0
#: A frame that covers this share of another should have matched its stars.
WIDE_OVERLAP = 0.1
#: The frames are registered again if another anchor shares this many times as many sources.
BETTER_ANCHOR = 2.5

Unregistered = tuple[CoaddInput, MeasuredFrame]
#: The frames, each with a target, whose registration has been attempted.
Tried = set[tuple[CoaddInput, CoaddInput | None]]


@dataclass(frozen=True, eq=False)
class _Inverse:
    forward: Registration
    shape: Shape

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        return to_target(self.forward, x, y, self.shape)


def inverse(placed: RegisteredFrame) -> Registration:
    """Return the map from a frame's pixels to the anchor's."""
    if placed.registration.method == "anchor":
        return placed.registration
    return Registration(_Inverse(placed.registration, placed.frame.shape))


def place(
    entries: list[CoaddInput], anchor: CoaddInput | None, options: CoaddOptions
) -> list[RegisteredFrame]:
    """Return the frames of the field that most of them show, and give the rest their reasons."""
    measured = [(entry, entry.measured) for entry in entries if entry.measured]
    best = [RegisteredFrame(e, frame, e.registration) for e, frame in measured if e.registration]
    waiting = [(entry, frame) for entry, frame in measured if not entry.registration]
    # Those that came after the anchor have already been tried with it.
    tried = {(entry, anchor) for entry, _ in waiting if entry.reason}
    _extend_group(best, waiting, tried, options)
    while len(waiting) > len(best):
        entry, frame = max(waiting, key=lambda each: _anchor_rank(each[1]))
        if best and _anchor_rank(frame) < (True, ENOUGH_SOURCES):
            break
        waiting.remove((entry, frame))
        other_group = [RegisteredFrame(entry, frame, translation(method="anchor"))]
        _extend_group(other_group, waiting, tried, options)
        best = max(best, other_group, key=len)
    best = _reanchored(best, options)

    chosen = {placed.entry: placed for placed in best}
    for entry, frame in measured:
        if entry in chosen:
            entry.reason = ""
        elif frame.starless or entry.registration or not entry.reason:
            entry.reason = frame.starless or "It does not show the field that most frames show."
    return [chosen[entry] for entry in entries if entry in chosen]


def overlaps(frames: list[RegisteredFrame]) -> Array:
    """Return the rough share of each frame's area (rows) that each other one covers (columns)."""
    centres, sides = np.zeros((2, len(frames), 2))
    for j, placed in enumerate(frames):
        rows, columns = placed.frame.shape
        x, y = inverse(placed)([0, columns, columns, 0], [0, 0, rows, rows])
        centres[j], sides[j] = (x.mean(), y.mean()), (np.ptp(x), np.ptp(y))
    low, high = centres - sides / 2, centres + sides / 2
    shared = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    return np.nan_to_num(np.prod(np.maximum(shared, 0) / sides[:, None], axis=2))


def _reanchored(group: list[RegisteredFrame], options: CoaddOptions) -> list[RegisteredFrame]:
    """Register a group again with another frame, if that shares far more sources with the rest.

    An anchor that is shallow, or shows only a corner of the field, places every frame badly.
    """
    if len(group) < 3 or not any(placed.registration.stars for placed in group):
        return group
    counts = overlaps(group) * [[len(placed.frame.sources)] for placed in group]
    shared = np.minimum(counts, counts.T).sum(axis=1) - counts.diagonal()
    best = int(np.argmax(shared))
    if shared[best] <= BETTER_ANCHOR * shared[0]:
        return group
    again = [replace(group[best], registration=translation(method="anchor"))]
    group[best].entry.registration_warnings = []
    _extend_group(
        again, [(p.entry, p.frame) for p in group if p is not group[best]], set(), options
    )
    # What the new anchor cannot reach stays where the old one put it.
    reached, to_old = {placed.entry for placed in again}, inverse(group[best])
    for placed in group:
        if placed.entry not in reached:
            link = replace(chained(to_old, placed.registration), method="chained")
            again.append(replace(placed, registration=link))
    return again


def _anchor_rank(frame: MeasuredFrame) -> tuple[bool, int]:
    """Return a key that is greatest for the best anchor: one with a PSF and many sources."""
    return not frame.starless, len(frame.sources)


def _extend_group(
    group: list[RegisteredFrame], waiting: list[Unregistered], tried: Tried, options: CoaddOptions
) -> None:
    """Move to a group the waiting frames that touch any of it, then those that lie beside it."""
    size, target_of = 0, lru_cache(1)(MeasuredFrame.exposure)
    while size < len(group):
        size = len(group)
        for entry, frame in list(waiting):
            for neighbour in _neighbours(entry, frame, group, tried):
                tried.add((entry, neighbour.entry))
                entry.registration = None
                register(entry, frame.exposure(), target_of(neighbour.frame), options.hooks)
                if entry.registration:
                    group.append(_chained_through(neighbour, entry, frame, entry.registration))
                    waiting.remove((entry, frame))
                    break
        # A frame that overlaps no other would have no data on the first frame's grid.
        if size == len(group) and options.grid != "first":
            _add_one_by_wcs(group, waiting)


def _chained_through(
    neighbour: RegisteredFrame, entry: CoaddInput, frame: MeasuredFrame, link: Registration
) -> RegisteredFrame:
    direct = neighbour.registration.method == "anchor"
    return RegisteredFrame(entry, frame, link if direct else chained(neighbour.registration, link))


def _neighbours(
    entry: CoaddInput, frame: MeasuredFrame, group: list[RegisteredFrame], tried: Tried
) -> list[RegisteredFrame]:
    """Return the frames of a group with which one is likeliest to register, the anchor first."""
    if (entry, group[0].entry) not in tried and group[0].registration.method == "anchor":
        return [group[0], *_neighbours(entry, frame, group[1:], tried)] if group[1:] else group[:1]
    if not len(frame.sources):
        return []

    def distance(other: RegisteredFrame) -> float:
        if (separation := _separation(frame, other.frame)) < np.inf:
            return separation
        # Without a WCS, try those that reach farthest from the anchor.
        return -float(np.hypot(*other.registration(0, 0)))

    # A blank frame would confirm any WCS, and so join frames that do not match.
    nearest = sorted((other for other in group if len(other.frame.sources)), key=distance)[
        :NEIGHBOURS
    ]
    return [other for other in nearest if (entry, other.entry) not in tried]


def _add_one_by_wcs(group: list[RegisteredFrame], waiting: list[Unregistered]) -> None:
    """Move to a group the first waiting frame that its WCS puts beside it."""
    for entry, frame in waiting:
        nearest = min(group, key=lambda other: _separation(frame, other.frame))
        if _separation(frame, nearest.frame) < GREATEST_SEPARATION:
            link = wcs_registration(frame.image.wcs, nearest.frame.image.wcs)
            # A frame that overlaps much and still matched nothing is not where it says it is.
            if not _overlaps_much(link, frame, nearest.frame):
                entry.registration, entry.registration_warnings = link, []
                group.append(_chained_through(nearest, entry, frame, link))
                waiting.remove((entry, frame))
                return


def _overlaps_much(link: Registration, frame: MeasuredFrame, other: MeasuredFrame) -> bool:
    x, y = overlap(link, frame.shape, other.shape)
    return bool(x.size) and np.ptp(x) * np.ptp(y) > WIDE_OVERLAP * other.shape[0] * other.shape[1]


def _separation(frame: MeasuredFrame, other: MeasuredFrame) -> float:
    """Return the distance between two frames' centres by their WCSs, in diagonals of the first."""
    if frame.image.wcs is None or other.image.wcs is None:
        return np.inf
    centres = [
        rotation_to_icrs(each.image.wcs)
        @ directions(each.image.wcs, *np.divide(each.shape[::-1], 2))
        for each in (frame, other)
    ]
    diagonal = np.hypot(*frame.shape) * pixel_angle(frame.image.wcs)
    return float(np.linalg.norm(centres[0] - centres[1]) / diagonal)
