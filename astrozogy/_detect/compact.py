"""Fit the peaks brightest first, each on what the earlier ones leave."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from astrozogy._common.arrays import Array, box_around
from astrozogy._detect.hypotheses import interpret, is_spread
from astrozogy._detect.leftover import Imprint, Leftover
from astrozogy._detect.patch import LEASH, fit_point, flux_error_at
from astrozogy._detect.peaks import find_peaks, lit_pixels, prominence
from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.sampling import is_saturated_alone

#: The share of the threshold by which a peak must exceed the errors of its neighbours' models.
CLEARANCE = 0.6
#: How often taking a source away may uncover another, and that one yet another.
GENERATIONS = 3
#: A peak is a bump on something larger if its prominence is below this share of its height.
BUMP_SHARE = 0.45
#: Within about so many FWHM of a broad peak, another is the same one, and a bump is part of it.
SAME_SPOT, SAME_REGION = 0.5, 6.0


@dataclass(frozen=True, eq=False)
class Source:
    """A peak, with the model that was taken away for it. One that is too broad has none."""

    row: Candidate
    imprint: Imprint | None
    #: Whether it is saturated in one image, and all but absent from the other.
    saturated: bool

    @property
    def unexplained(self) -> bool:
        """Whether no compact model fits it."""
        return self.imprint is None or self.saturated

    @property
    def moved(self) -> bool:
        """Whether it is a star that moved."""
        return self.row.kind is Kind.MOVING


class _Peak(NamedTuple):
    x: float
    y: float
    is_bump: bool
    generation: int = 0


class _Marks:
    """Marked places, on a grid of cells."""

    def __init__(self, side: float) -> None:
        self._side = side
        self._cells: set[tuple[float, float]] = set()

    def mark(self, x: float, y: float) -> None:
        column, row = x // self._side, y // self._side
        self._cells.update((column + i, row + j) for i in (-1, 0, 1) for j in (-1, 0, 1))

    def near(self, x: float, y: float) -> bool:
        return (x // self._side, y // self._side) in self._cells


def resolve_peaks(leftover: Leftover, threshold: float) -> list[Source]:
    """Fit and take away the sources at all peaks, and those that they hid."""
    lit = lit_pixels(leftover.maps, threshold)
    # Peaks are located on the flux, since its own noise flattens the S_corr of a bright source.
    x, y = find_peaks(leftover.maps, leftover.maps.flux, lit, threshold)
    bumps = prominence(leftover.maps, x, y)[0] < BUMP_SHARE
    pending = deque(map(_Peak, x.tolist(), y.tolist(), bumps))
    sources = []
    # A broad peak stays in the leftover, and these keep it from being fitted over and over.
    spots, regions = (_Marks(side * leftover.maps.fwhm) for side in (SAME_SPOT, SAME_REGION))
    while pending:
        peak = pending.popleft()
        if peak.is_bump and regions.near(peak.x, peak.y):
            continue
        source = take_source(leftover, peak.x, peak.y, threshold, settled=False)
        if source and source.imprint:
            sources.append(source)
            if peak.generation < GENERATIONS:
                for place in _uncovered(leftover, source.row, threshold):
                    pending.append(_Peak(*place, False, peak.generation + 1))
        elif source and not spots.near(source.row.x, source.row.y):
            sources.append(source)
            spots.mark(source.row.x, source.row.y)
            regions.mark(source.row.x, source.row.y)
    refitted = (_refit_among_neighbours(leftover, source, threshold) for source in sources)
    sources = [source for source in refitted if source]
    return sources + _beside_stars(leftover, lit, threshold, regions)


def _beside_stars(
    leftover: Leftover, lit: list[tuple[Array, Array]], threshold: float, broad: _Marks
) -> list[Source]:
    """Take the sources that peak in S_corr alone, since a static star's residual tilts the flux."""
    maps, sources = leftover.maps, []
    for x, y in np.transpose(find_peaks(maps, maps.significance, lit, threshold)).tolist():
        explained = abs(leftover.models(box_around(x, y, 0))[1:]).sum()
        if broad.near(x, y) or explained > flux_error_at(maps, x, y):
            continue
        free = fit_point(leftover.patch(x, y), x, y, leash=2 * LEASH)
        source = take_source(leftover, x, y, threshold, leash=0)
        if source and source.row.kind is Kind.POINT_SOURCE:
            # If the flux has a peak after all, the star's noise only pushed that of S_corr aside.
            if free and math.hypot(free.x - x, free.y - y) < LEASH * maps.fwhm:
                row = replace(
                    source.row, x=free.x, y=free.y, flux=free.flux, flux_err=free.flux_err
                )
                source = replace(source, row=row)
            sources.append(source)
        elif source:
            leftover.restore(source.imprint)
    return sources


def take_source(
    leftover: Leftover,
    x: float,
    y: float,
    threshold: float,
    *,
    settled: bool = True,
    backdrop: Array | float = 0.0,
    leash: float = LEASH,
) -> Source | None:
    """Fit the source at a peak of what is left, if it is significant, and take it away."""
    saturated = bool(is_saturated_alone(leftover.maps, np.array(x), np.array(y)))
    point = fit_point(leftover.patch(x, y, saturated=saturated).minus(backdrop), x, y, leash)
    if point is None or abs(point.significance) < threshold:
        return None
    slack = leftover.models(box_around(point.x, point.y, 0))[2].item()
    if abs(point.flux) - slack < CLEARANCE * threshold * point.flux_err:
        return None
    row, imprint = interpret(point, settled)
    leftover.subtract(imprint)
    return Source(row, imprint, saturated)


def _uncovered(leftover: Leftover, row: Candidate, threshold: float) -> list[tuple[int, int]]:
    """Return the strongest pixel left near a source that was taken away, if it may be another."""
    box = box_around(row.x, row.y, math.ceil(3 * leftover.maps.fwhm))
    left = abs(leftover.significance(box))
    y, x = np.unravel_index(np.argmax(left), left.shape)
    if left[y, x] < (1 + CLEARANCE) / 2 * threshold:
        return []
    return [(box[1].start + int(x), box[0].start + int(y))]


def _refit_among_neighbours(leftover: Leftover, source: Source, threshold: float) -> Source | None:
    """Fit a source again now that its fainter neighbours are gone too."""
    row = source.row
    near = leftover.touching(box_around(row.x, row.y, 0))
    alone = all(imprint is source.imprint for imprint in near)
    excused = row.kind is Kind.POINT_SOURCE and is_spread(row)
    if (alone and not excused) or source.moved:
        return source
    leftover.restore(source.imprint)
    return take_source(leftover, row.x, row.y, threshold)
