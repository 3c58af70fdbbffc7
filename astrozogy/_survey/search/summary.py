"""What a search found in all its images, as three tables."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table, vstack

from astrozogy._common.arrays import Array
from astrozogy._common.errors import NoStarsError, warn
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._register.celestial import sky_coordinates
from astrozogy._show.pictures import worth_showing
from astrozogy._survey.objects.classification import (
    ObjectType,
    ReferenceProperties,
    SeriesObject,
    can_link,
    find_objects,
    mean_position,
)
from astrozogy._survey.objects.linking import LEAST_DETECTIONS
from astrozogy._survey.reference_photometry import star_fluxes
from astrozogy._survey.search.image_files import ImageFiles
from astrozogy._survey.series import Subtractor, as_times, short_list
from astrozogy._write.tables import plain_columns

#: Marks the files that a later search may replace.
CREATOR = "astrozogy search"
#: A result's tables, each of which is written as NAME.ecsv.
TABLES = ("objects", "candidates", "images")
HOURS_PER_DAY = 24

Status = Literal["done", "skipped", "failed"]


@dataclass(frozen=True, eq=False)
class ImageResult:
    """The result of the search in one image."""

    status: Status
    files: ImageFiles
    #: Its candidates, unless it failed.
    table: QTable | None
    #: Its warnings, or why it failed.
    messages: list[str]

    def measured(self, key: str) -> float:
        """Return one of the numbers that were measured, or NaN."""
        return np.nan if self.table is None else self.table.meta.get(key, np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class SearchResult:
    """What `search` found. The tables are also in its folder."""

    #: Every candidate of every image, object by object, strongest first.
    candidates: QTable
    #: A row for each image: its ``status``, quality, products and messages.
    images: QTable
    #: A row for each object, most significant first, with its ``type``. Its rows in `candidates`
    #: have the same number in the column ``object``.
    objects: QTable = field(default_factory=QTable)

    def __repr__(self) -> str:
        statuses = Counter(self.images["status"].tolist())
        counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
        objects = len(set(self.candidates["object"]))
        return f"Images: {counts}. Candidates: {len(self.candidates)}. Objects: {objects}."


def summarise(results: dict[str, ImageResult], subtractor: Subtractor) -> SearchResult:
    """Return the tables of a search."""
    reference = subtractor.reference
    tables = {name: result.table for name, result in results.items() if result.table is not None}
    hours = HOURS_PER_DAY * np.array([table.meta["mjd"] for table in tables.values()])
    _warn_if_undated(list(tables), hours)
    stack = _stacked(tables, subtractor)
    objects = find_objects(stack, hours, _reference_properties(subtractor, list(tables), hours))
    candidates = _candidate_table(stack, objects, reference)
    meta = {"CREATOR": CREATOR, "ZOGYREF": reference.name}
    return SearchResult(
        candidates=QTable(candidates, meta=meta),
        images=QTable(_image_columns(results, subtractor), meta=meta),
        objects=QTable(_object_columns(stack, objects, subtractor), meta=meta),
    )


def by_interest(objects: Table) -> Array:
    """Return the order in which to show objects.

    Those seen repeatedly come first and defects last, and within each group point sources lead.
    """
    order = worth_showing(objects, len(objects))
    types = np.asarray(objects["type"])[order]
    rank = (types == ObjectType.SINGLE.value) + 2 * (types == ObjectType.DEFECT.value)
    return order[np.argsort(rank, kind="stable")]


def _warn_if_undated(names: list[str], hours: Array) -> None:
    remedy = "Add DATE-OBS or MJD-OBS, with the time of day, to the headers."
    undated = [name for name, hour in zip(names, hours, strict=True) if np.isnan(hour)]
    if len(names) >= LEAST_DETECTIONS and not can_link(hours):
        warn(f"The images lack three different times, so no moving object is linked. {remedy}")
    elif len(names) >= LEAST_DETECTIONS and undated:
        warn(
            f"No time is known for {short_list(undated)}, so no moving object is linked there. "
            f"{remedy}"
        )


def _reference_properties(
    subtractor: Subtractor, names: list[str], hours: Array
) -> ReferenceProperties:
    reference = subtractor.reference
    times = HOURS_PER_DAY * np.array([measurements_of(reference).image.mjd], float)
    if subtractor.members:
        times = np.append(times, hours[np.isin(names, subtractor.members)])
    return ReferenceProperties(
        area=float(np.prod(reference.shape)),
        is_own=bool(subtractor.members),
        hours=(np.fmin.reduce(times), np.fmax.reduce(times)),
        star_fluxes=partial(_star_fluxes, reference),
    )


def _star_fluxes(reference: Exposure, pixels: Array) -> Array:
    try:
        return star_fluxes(reference, pixels)
    except NoStarsError:
        return np.zeros(len(pixels))


def _stacked(tables: dict[str, QTable], subtractor: Subtractor) -> QTable:
    """Return every image's candidates on the reference's flux scale, strongest first."""
    parts = []
    for frame, (name, table) in enumerate(tables.items()):
        plain = plain_columns(table)
        for column in plain.colnames:
            if "flux" in column and plain[column].unit is not None:
                scaled = plain[column].value / plain["scale"].value
                plain[column] = scaled << subtractor.reference.unit
        constants = {"image": name, "frame": frame, **{k: table.meta[k] for k in ("mjd", "fwhm")}}
        for column, value in constants.items():
            plain[column] = np.full(len(plain), value)
        parts.append(plain)
    stack = vstack(parts)
    for name in stack.colnames:
        if hasattr(stack[name], "mask") and stack[name].dtype.kind == "f":
            stack[name] = stack[name].filled(np.nan)
    return QTable(stack[np.argsort(-abs(stack["significance"]), kind="stable")])


def _candidate_table(stack: QTable, objects: list[SeriesObject], reference: Exposure) -> QTable:
    numbers, detections = np.zeros((2, len(stack)), int)
    for number, each in enumerate(objects, 1):
        rows = np.append(each.rows, each.negatives)
        numbers[rows], detections[rows] = number, len(each.rows)
    columns = {
        "object": numbers,
        "detections": detections,
        "image": stack["image"],
        "time": as_times(stack["mjd"]),
    }
    positions = np.column_stack([stack["reference_x"], stack["reference_y"]])
    columns |= _sky_column(positions, stack, reference)
    columns |= {name: stack[name] for name in ("reference_x", "reference_y")}
    used = {*columns, "mjd", "frame", "fwhm", "scale", "ra", "dec", "detector_x", "detector_y"}
    columns |= {name: stack[name] for name in stack.colnames if name not in used}
    return QTable(columns)[np.argsort(numbers, kind="stable")]


def _object_columns(
    stack: QTable, objects: list[SeriesObject], subtractor: Subtractor
) -> dict[str, Any]:
    places = np.column_stack([stack["reference_x"], stack["reference_y"]])
    mjd, significance, kinds = (np.asarray(stack[name]) for name in ("mjd", "significance", "kind"))
    peaks = stack[np.array([each.rows[0] for each in objects], int)]
    first, last = (
        np.array([extreme.reduce(mjd[each.rows]) for each in objects])
        for extreme in (np.fmin, np.fmax)
    )
    positions, velocities = np.full((2, len(objects), 2), np.nan)
    for index, each in enumerate(objects):
        if each.track is not None:
            positions[index] = each.track.at(HOURS_PER_DAY * first[index])
            velocities[index] = each.track.velocity
        else:
            rows = each.rows[:1] if each.type is ObjectType.DEFECT else each.rows
            positions[index] = mean_position(places[rows], significance[rows])
    modal_kinds = [Counter(kinds[each.rows].tolist()).most_common(1)[0][0] for each in objects]
    return {
        "object": np.arange(1, len(objects) + 1),
        "type": np.array([each.type.value for each in objects], f"U{max(map(len, ObjectType))}"),
        "detections": np.array([len(each.rows) for each in objects], int),
        "x": positions[:, 0],
        "y": positions[:, 1],
        **_sky_column(positions, peaks, subtractor.reference),
        "significance": peaks["significance"],
        "flux": peaks["flux"],
        **(
            {"mag": _peak_magnitudes(stack, objects, subtractor)} if "mag" in stack.colnames else {}
        ),
        "kind": np.array(modal_kinds, kinds.dtype),
        "first_time": as_times(first),
        "last_time": as_times(last),
        "rate": np.hypot(*velocities.T) << u.pixel / u.hour,
        "angle": np.degrees(np.arctan2(velocities[:, 1], velocities[:, 0])) % 360 << u.deg,
    }


def _peak_magnitudes(stack: QTable, objects: list[SeriesObject], subtractor: Subtractor) -> Array:
    """Return each object's magnitude at its brightest detection.

    The reference's flux is included where it belongs to the object: for a variable star, and for
    a transient in a series that is its own reference.
    """
    flux, static, mag = (np.asarray(stack[name]) for name in ("flux", "reference_flux", "mag"))
    with_reference = {ObjectType.VARIABLE, *([ObjectType.TRANSIENT] if subtractor.members else [])}
    with np.errstate(invalid="ignore", divide="ignore"):
        total_mag = mag - 2.5 * np.log10((flux + static) / abs(flux))
    return np.array(
        [np.fmin.reduce((total_mag if o.type in with_reference else mag)[o.rows]) for o in objects]
    )


def _sky_column(positions: Array, rows: QTable, reference: Exposure) -> dict[str, SkyCoord]:
    """Return the column of sky positions, by the reference's WCS or else by the images' own."""
    if (places := sky_coordinates(reference.wcs, *positions.T)) is not None:
        return {"sky_coord": places}
    return {"sky_coord": SkyCoord(rows["ra"], rows["dec"])} if "ra" in rows.colnames else {}


def _image_columns(results: dict[str, ImageResult], subtractor: Subtractor) -> dict[str, Any]:
    def measured(key: str) -> Array:
        return np.array([result.measured(key) for result in results.values()])

    done = {name: result.table for name, result in results.items() if result.table is not None}
    limit = measured("limiting_flux") / measured("scale")
    columns = {
        "status": [result.status for result in results.values()],
        "image": list(results),
        "time": as_times(measured("mjd")),
        "candidates": [len(done.get(name, ())) for name in results],
        "fwhm": measured("fwhm"),
        "flux_scale": measured("scale"),
        "limiting_flux": limit << subtractor.reference.unit,
        "scatter": measured("scatter"),
        "products": [results[name].files.products.name if name in done else "" for name in results],
        "messages": [" ".join(result.messages) for result in results.values()],
        "in_reference": np.isin(list(results), subtractor.members),
    }
    zero_point = measured("zero_point") - 2.5 * np.log10(measured("scale"))
    if np.isfinite(zero_point).any():
        columns["zero_point"], columns["zero_point_err"] = zero_point, measured("zero_point_err")
        columns["limiting_magnitude"] = zero_point - 2.5 * np.log10(limit)
    return columns
