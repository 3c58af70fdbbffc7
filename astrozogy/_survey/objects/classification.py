"""From the detections of a series to its objects, each with a type.

The detections are explained in turn: as echoes of a one-frame event in a series' own reference, as
defects of the detector, as moving objects, and as sources at one place. What is left is single.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from astrozogy._common.arrays import Array
from astrozogy._detect.rows import Kind
from astrozogy._show.pictures import DEFECTS
from astrozogy._survey.objects.grouping import group, members
from astrozogy._survey.objects.linking import (
    CROWDING_RADIUS,
    LEAST_DETECTIONS,
    Detections,
    Track,
    link,
)

if TYPE_CHECKING:
    from scipy.spatial import KDTree

#: Detections within this many FWHM are at one place. At 5 sigma a position is good to about 0.1.
SAME_PLACE = 0.6
#: A position is no better than this many FWHM, for the errors of registration and of the PSF.
POSITION_FLOOR = 0.05
#: The detector must explain a group's positions better than the sky does, by this chi-square.
DEFECT_CHI2 = 16.0
#: Detections at one place are not one source if chance would do the same more often than this.
CHANCE_GROUP = 0.02
#: What is left of a source counts as nothing below this share of its change, plus three errors.
BLANK_SHARE = 0.2


class ObjectType(StrEnum):
    """What an object is, in the order in which an observer wants to see them."""

    TRANSIENT = "transient"
    VARIABLE = "variable"
    MOVING = "moving"
    SINGLE = "single"
    DEFECT = "defect"


@dataclass(frozen=True, eq=False)
class SeriesObject:
    """One object, and its rows in the table of detections."""

    type: ObjectType
    #: Its detections, strongest first.
    rows: Array
    #: The negative detections that its own light in the reference causes.
    echoes: Array = field(default_factory=lambda: np.empty(0, int))
    track: Track | None = None


@dataclass(frozen=True, eq=False)
class ReferenceFacts:
    """What the types depend on, apart from the detections."""

    #: In pixels.
    area: float
    #: Whether it is made of the series' own frames.
    is_own: bool
    #: The times of its first and last frame, or NaN.
    hours: tuple[float, float]
    #: The flux of the star, if any, that it has at each of (N, 2) positions.
    star_fluxes: Callable[[Array], Array]


def find_objects(table: Table, hours: Array, reference: ReferenceFacts) -> list[SeriesObject]:
    """Return the objects, most significant first.

    Parameters
    ----------
    table : astropy.table.Table
        The detections, strongest first, with fluxes on the reference's scale, and the columns
        ``frame``, ``fwhm``, ``reference_x``, ``reference_y``, ``detector_x`` and ``detector_y``.
    hours : array
        The time of each frame, or NaN.
    reference : ReferenceFacts
    """
    search = _Explanation(table, hours, reference)
    if reference.is_own:
        search.set_aside_echoes()
    # A pair of hits at one pixel may be chance, and one of them a part of a track.
    search.take_defects(least=LEAST_DETECTIONS)
    if can_link(hours):
        search.take_movers()
    search.take_defects(least=2)
    search.take_stationary()
    for row in np.flatnonzero(search.free):
        search.take(ObjectType.SINGLE, np.array([row]))
    return sorted(search.objects, key=lambda each: each.rows[0])


def can_link(hours: Array) -> bool:
    """Return whether frames have enough different times to show a constant rate."""
    return len(set(hours[np.isfinite(hours)])) >= LEAST_DETECTIONS


class _Explanation:
    """The detections that are still free, and the objects that have taken the others."""

    def __init__(self, table: Table, hours: Array, reference: ReferenceFacts) -> None:
        def columns(*names: str) -> Array:
            return np.column_stack([np.asarray(table[name], float) for name in names])

        self.reference, self.frame_hours = reference, hours
        self.frame = np.asarray(table["frame"])
        self.sky = columns("reference_x", "reference_y")
        self.detector = columns("detector_x", "detector_y")
        self.significance, self.fwhm = columns("significance", "fwhm").T
        self.flux, self.flux_err, self.beneath = columns("flux", "flux_err", "reference_flux").T
        self.kind = np.asarray(table["kind"])
        self.is_flaw = np.isin(self.kind, DEFECTS)
        self.radius = SAME_PLACE * self.fwhm
        self.on_sky = group(self.sky, self.radius, self.frame)
        self.on_detector = group(self.detector, self.radius, self.frame)
        self.free = np.ones(len(table), bool)
        self.objects: list[SeriesObject] = []
        self.echoes: dict[int, Array] = {}
        self.on_star = self._groups_on_stars()

    def take(self, type: ObjectType, rows: Array, track: Track | None = None) -> None:
        """Make an object of some detections, and of their echoes."""
        echoes = [self.echoes[row] for row in rows.tolist() if row in self.echoes]
        if track is not None:
            echoes.append(self._echoes_along(track))
        shadowed = np.concatenate([np.empty(0, int), *echoes])
        self.free[rows] = self.free[shadowed] = False
        self.objects.append(SeriesObject(type, np.sort(rows), shadowed, track))

    def set_aside_echoes(self) -> None:
        """Find the events of one frame that reached the reference, so that others lack them."""
        for rows in members(self.on_sky, np.flatnonzero(self.free)):
            positive, negative = rows[self.flux[rows] > 0], rows[self.flux[rows] <= 0]
            if len(positive) != 1 or self.on_sky[rows[0]] in self.on_star:
                continue
            # With two frames the echo is as strong as the event, and with more it is weaker.
            if self.flux[positive[0]] > -self.flux[negative].min() / 2:
                self.echoes[int(positive[0])], self.free[negative] = negative, False

    def take_defects(self, least: int) -> None:
        """Take the groups that kept their place on the detector while the sky moved."""
        on_sky = np.bincount(self.on_sky[self.free], minlength=len(self.free))
        for rows in members(self.on_detector, np.flatnonzero(self.free), least):
            variance = self.fwhm[rows] ** 2 * (
                POSITION_FLOOR**2 + self.significance[rows] ** -2 / 2
            )
            gain = _chi2(self.sky[rows], variance) - _chi2(self.detector[rows], variance)
            if gain > DEFECT_CHI2 and len(rows) >= on_sky[self.on_sky[rows]].max():
                self.take(ObjectType.DEFECT, rows)

    def take_movers(self) -> None:
        """Link the detections of added light, and give each track the doubtful ones on it too."""
        hours = self.frame_hours[self.frame]
        usable = self.free & (self.flux > 0) & (self.significance > 0) & np.isfinite(hours)
        usable &= np.isfinite(self.sky).all(axis=1)
        highest_rate = np.full(len(hours), np.inf)
        for rows in members(self.on_sky, np.flatnonzero(usable & ~self.is_flaw)):
            if span := np.ptp(hours[rows]):
                highest_rate[rows] = 3 * self.radius[rows].max() / span
        detections = Detections(
            self.sky, hours, np.argsort(np.argsort(self.frame_hours))[self.frame],
            self.significance, self.flux, self.radius, highest_rate, self.on_sky, self.on_detector,
        )  # fmt: skip
        linked = np.flatnonzero(usable & ~self.is_flaw)
        tracks = link(detections[linked], np.isfinite(self.frame_hours).sum(), self.reference.area)
        for _, rows in tracks:
            usable[linked[rows]] = False
        for track, rows in tracks:
            missed = ~np.isin(self.frame, self.frame[linked[rows]])
            more = track.claim(detections, usable & missed & (highest_rate >= track.rate))
            usable[more] = False
            self.take(ObjectType.MOVING, np.append(linked[rows], more), track)

    def take_stationary(self) -> None:
        """Take the groups that kept their place on the sky."""
        from scipy.spatial import KDTree

        free = np.flatnonzero(self.free & np.isfinite(self.sky).all(axis=1))
        places = KDTree(self.sky[free[np.unique(self.on_sky[free], return_index=True)[1]]])
        for rows in members(self.on_sky, free):
            if self._chance_of(rows, places) > CHANCE_GROUP:
                continue
            # One source looks the same twice, and mostly like a change of light on the sky.
            kinds = self.kind[rows[~self.is_flaw[rows]]]
            kinds = kinds[kinds != Kind.MOVING.value]
            if len(set(kinds)) < len(kinds) >= len(rows) / 2:
                on_star = self.on_sky[rows[0]] in self.on_star
                self.take(ObjectType.VARIABLE if on_star else ObjectType.TRANSIENT, rows)
            # Two flaws may meet by chance. More, or a lack, is a flaw that stays in place.
            elif self.is_flaw[rows].mean() > 0.5 and (len(rows) > 2 or self.flux[rows].max() < 0):
                self.take(ObjectType.DEFECT, rows)

    def _chance_of(self, rows: Array, places: "KDTree") -> float:
        """Return the chance that others fall as near to a detection as the rest of its group does.

        It is mu^k / k! for k others, where mu is the number expected within their distance, at the
        density of the `places` around. That is high in the residuals of a saturated star.
        """
        first, others = self.sky[rows[0]], len(rows) - 1
        reach = CROWDING_RADIUS * self.radius[rows[0]]
        neighbours = places.query_ball_point(first, reach, return_length=True) - 1
        expected = neighbours * (np.hypot(*(self.sky[rows] - first).T).max() / reach) ** 2
        return float(np.prod(expected / np.arange(1, others + 1)))

    def _groups_on_stars(self) -> set[int]:
        """Return the groups on the sky beneath which there is a star."""
        groups = members(self.on_sky, np.flatnonzero(self.free))
        if not groups:
            return set()
        places = np.array([mean_position(self.sky[g], self.significance[g]) for g in groups])
        found = set()
        for rows, star in zip(groups, self.reference.star_fluxes(places), strict=True):
            if self.reference.is_own:
                # The object itself is in the reference, so judge what is left at its faintest.
                faintest = rows[np.argmin(self.beneath[rows] + np.minimum(self.flux[rows], 0))]
                change = self.beneath[rows].max() - self.beneath[faintest]
                change -= min(self.flux[faintest], 0)
                star -= change + self._blank_level(faintest)
            if star > 0:
                found.add(int(self.on_sky[rows[0]]))
        return found

    def _echoes_along(self, track: Track) -> Array:
        """Return where a moving object was in the reference's frames, and is missed by others."""
        rows = np.flatnonzero(self.free & (self.flux < 0))
        along = track.hour + (self.sky[rows] - track.position) @ track.velocity / track.rate**2
        nearest = track.at(np.clip(along, *self.reference.hours))
        return rows[np.hypot(*(self.sky[rows] - nearest).T) <= self.fwhm[rows]]

    def _blank_level(self, row: int) -> float:
        return BLANK_SHARE * abs(self.flux[row]) + 3 * self.flux_err[row]


def mean_position(positions: Array, significance: Array) -> Array:
    """Return the mean of (N, 2) positions, whose errors go as one over their significance."""
    return np.average(positions, axis=0, weights=significance**2)


def _chi2(positions: Array, variance: Array) -> float:
    """Return the chi-square of (N, 2) positions about their mean, given (N,) variances."""
    mean = np.average(positions, axis=0, weights=1 / variance)
    return float(np.sum((positions - mean) ** 2 / variance[:, None]))
