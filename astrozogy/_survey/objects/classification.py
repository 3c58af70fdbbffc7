"""From the detections of a series to its objects, each with a type.

The detections are assigned in turn: to defects of the detector, to moving objects, and to sources
at one place. Each one that is left is an object of type single.

Light that was in one frame of the reference is missing from every other frame, which gives negative
detections. These *negatives* go with the object that caused them, but are not its detections.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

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

#: Detections within this many FWHM are at one place. At 5 sigma a position is good to about 0.1.
SAME_PLACE = 0.6
#: A position is no better than this many FWHM, for the errors of registration and of the PSF.
POSITION_FLOOR = 0.05
#: The detector must explain a group's positions better than the sky does, by this chi-square.
DEFECT_CHI2 = 16.0
#: Detections at one place are not one source if chance would do the same more often than this.
CHANCE_GROUP = 0.02
#: A source has vanished if less than this share of its change, plus three errors, remains.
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
    negatives: Array = field(default_factory=lambda: np.empty(0, int))
    track: Track | None = None


@dataclass(frozen=True, eq=False)
class ReferenceProperties:
    """What the types of objects depend on, apart from the detections."""

    #: In pixels.
    area: float
    #: Whether it is made of the series' own frames.
    is_own: bool
    #: The times of its first and last frame, or NaN.
    hours: tuple[float, float]
    #: The flux of the star, if any, that it has at each of (N, 2) positions.
    star_fluxes: Callable[[Array], Array]


def find_objects(table: Table, hours: Array, reference: ReferenceProperties) -> list[SeriesObject]:
    """Return the objects, most significant first.

    Parameters
    ----------
    table : astropy.table.Table
        The detections, strongest first, with fluxes on the reference's scale, and the columns
        ``frame``, ``fwhm``, ``reference_x``, ``reference_y``, ``detector_x`` and ``detector_y``.
    hours : array
        The time of each frame, or NaN.
    reference : ReferenceProperties
    """
    classifier = _Classifier(table, hours, reference)
    if reference.is_own:
        classifier.find_negatives()
    # A pair of hits at one pixel may be chance, and one of them a part of a track.
    classifier.assign_defects(least=LEAST_DETECTIONS)
    if can_link(hours):
        classifier.assign_moving()
    classifier.assign_defects(least=2)
    classifier.assign_stationary()
    for row in np.flatnonzero(classifier.unassigned):
        classifier.assign(ObjectType.SINGLE, np.array([row]))
    return sorted(classifier.objects, key=lambda each: each.rows[0])


def can_link(hours: Array) -> bool:
    """Return whether frames have enough different times to show a constant rate."""
    return len(set(hours[np.isfinite(hours)])) >= LEAST_DETECTIONS


class _Classifier:
    """The detections that are not yet assigned, and the objects made of the others."""

    def __init__(self, table: Table, hours: Array, reference: ReferenceProperties) -> None:
        def columns(*names: str) -> Array:
            return np.column_stack([np.asarray(table[name], float) for name in names])

        self.reference, self.frame_hours = reference, hours
        self.frame = np.asarray(table["frame"])
        self.sky = columns("reference_x", "reference_y")
        self.detector = columns("detector_x", "detector_y")
        self.significance, self.fwhm = columns("significance", "fwhm").T
        self.flux, self.flux_err, self.reference_flux = columns(
            "flux", "flux_err", "reference_flux"
        ).T
        self.kind = np.asarray(table["kind"])
        self.is_artifact = np.isin(self.kind, DEFECTS)
        self.radius = SAME_PLACE * self.fwhm
        self.on_sky = group(self.sky, self.radius, self.frame)
        self.on_detector = group(self.detector, self.radius, self.frame)
        self.unassigned = np.ones(len(table), bool)
        self.objects: list[SeriesObject] = []
        self.negatives: dict[int, Array] = {}
        self.on_star = self._groups_on_stars()

    def assign(self, type: ObjectType, rows: Array, track: Track | None = None) -> None:
        """Make an object of some detections, and of their negatives."""
        negatives = [self.negatives[row] for row in rows.tolist() if row in self.negatives]
        if track is not None:
            negatives.append(self._negatives_along(track))
        caused = np.concatenate([np.empty(0, int), *negatives])
        self.unassigned[rows] = self.unassigned[caused] = False
        self.objects.append(SeriesObject(type, np.sort(rows), caused, track))

    def find_negatives(self) -> None:
        """Set aside the negatives of events that were in one frame of the reference."""
        for rows in members(self.on_sky, np.flatnonzero(self.unassigned)):
            positive, negative = rows[self.flux[rows] > 0], rows[self.flux[rows] <= 0]
            if len(positive) != 1 or self.on_sky[rows[0]] in self.on_star:
                continue
            # With two frames the negative is as strong as the event, and with more it is weaker.
            if self.flux[positive[0]] > -self.flux[negative].min() / 2:
                self.negatives[int(positive[0])], self.unassigned[negative] = negative, False

    def assign_defects(self, least: int) -> None:
        """Assign the groups that kept their place on the detector while the sky moved."""
        on_sky = np.bincount(self.on_sky[self.unassigned], minlength=len(self.unassigned))
        for rows in members(self.on_detector, np.flatnonzero(self.unassigned), least):
            # The error of a position along one axis is about FWHM / (sqrt(2) S/N).
            variance = self.fwhm[rows] ** 2 * (
                POSITION_FLOOR**2 + self.significance[rows] ** -2 / 2
            )
            delta_chi2 = _chi2(self.sky[rows], variance) - _chi2(self.detector[rows], variance)
            if delta_chi2 > DEFECT_CHI2 and len(rows) >= on_sky[self.on_sky[rows]].max():
                self.assign(ObjectType.DEFECT, rows)

    def assign_moving(self) -> None:
        """Link the detections of added light, then add to each track the artifacts on it."""
        hours = self.frame_hours[self.frame]
        usable = self.unassigned & (self.flux > 0) & (self.significance > 0) & np.isfinite(hours)
        usable &= np.isfinite(self.sky).all(axis=1)
        highest_rate = np.full(len(hours), np.inf)
        for rows in members(self.on_sky, np.flatnonzero(usable & ~self.is_artifact)):
            if span := np.ptp(hours[rows]):
                # What stayed in one place for so long can have moved only a few radii.
                highest_rate[rows] = 3 * self.radius[rows].max() / span
        detections = Detections(
            positions=self.sky,
            hours=hours,
            frame=np.argsort(np.argsort(self.frame_hours))[self.frame],
            significance=self.significance,
            flux=self.flux,
            tolerance=self.radius,
            highest_rate=highest_rate,
            on_sky=self.on_sky,
            on_detector=self.on_detector,
        )
        linked = np.flatnonzero(usable & ~self.is_artifact)
        tracks = link(detections[linked], np.isfinite(self.frame_hours).sum(), self.reference.area)
        for _, rows in tracks:
            usable[linked[rows]] = False
        for track, rows in tracks:
            missed = ~np.isin(self.frame, self.frame[linked[rows]])
            more = track.detections_on(detections, usable & missed & (highest_rate >= track.rate))
            usable[more] = False
            self.assign(ObjectType.MOVING, np.append(linked[rows], more), track)

    def assign_stationary(self) -> None:
        """Assign the groups that kept their place on the sky."""
        unassigned = np.flatnonzero(self.unassigned & np.isfinite(self.sky).all(axis=1))
        places = KDTree(
            self.sky[unassigned[np.unique(self.on_sky[unassigned], return_index=True)[1]]]
        )
        for rows in members(self.on_sky, unassigned):
            if self._chance_of_coincidence(rows, places) > CHANCE_GROUP:
                continue
            # A real source has one kind twice or more, and at most half of its rows are artifacts.
            kinds = self.kind[rows[~self.is_artifact[rows]]]
            kinds = kinds[kinds != Kind.MOVING.value]
            if len(set(kinds)) < len(kinds) >= len(rows) / 2:
                on_star = self.on_sky[rows[0]] in self.on_star
                self.assign(ObjectType.VARIABLE if on_star else ObjectType.TRANSIENT, rows)
            # Two artifacts may coincide by chance, unless both are negative: the reference's.
            elif self.is_artifact[rows].mean() > 0.5 and (
                len(rows) > 2 or self.flux[rows].max() < 0
            ):
                self.assign(ObjectType.DEFECT, rows)

    def _chance_of_coincidence(self, rows: Array, places: "KDTree") -> float:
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
        groups = members(self.on_sky, np.flatnonzero(self.unassigned))
        if not groups:
            return set()
        places = np.array([mean_position(self.sky[g], self.significance[g]) for g in groups])
        found = set()
        for rows, star in zip(groups, self.reference.star_fluxes(places), strict=True):
            if self.reference.is_own:
                # The object itself is in the reference, so test what remains at its faintest.
                faintest = rows[
                    np.argmin(self.reference_flux[rows] + np.minimum(self.flux[rows], 0))
                ]
                change = self.reference_flux[rows].max() - self.reference_flux[faintest]
                change -= min(self.flux[faintest], 0)
                star -= change + self._blank_level(faintest)
            if star > 0:
                found.add(int(self.on_sky[rows[0]]))
        return found

    def _negatives_along(self, track: Track) -> Array:
        """Return the negative detections where a moving object was in the reference's frames."""
        rows = np.flatnonzero(self.unassigned & (self.flux < 0))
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
