"""The report of a search: the field, each object through time, and then the frames."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from astropy.table import Table

from astrozogy._common.arrays import Array
from astrozogy._show import charts, page, pictures
from astrozogy._show.columns import cell, colour_of, displayed
from astrozogy._show.curves import curve_of
from astrozogy._write.tables import plain_columns

#: An object's strip has the cutouts of at most so many frames, which fill one row.
MOST_STAMPS = 24
#: The diagnostics of so many frames are listed in full, those with warnings first.
MOST_DIAGNOSTICS = 300
#: The chart of the zero points has at most about so many stars.
MOST_STARS = 2000

_TYPES = {
    "transient": "detected at one place in several images, with no star beneath",
    "variable": "detected at one place in several images, on a star",
    "moving": "detected along a line, at a constant rate",
    "defect": "fixed to the detector while the sky moved",
    "single": "detected in one image",
}
_FRAME_COLUMNS = {
    "mjd": ".4f",
    "status": "s",
    "in_reference": "s",
    "candidates": "d",
    "fwhm": ".2f",
    "flux_scale": ".3g",
    "zero_point": ".3f",
    "zero_point_err": ".3f",
    "limiting_flux": ".3g",
    "limiting_magnitude": ".2f",
}


@dataclass(frozen=True, eq=False)
class Samples:
    """The chosen objects in one frame, on the reference's flux scale. NaN is off the frame."""

    #: The change from the reference by forced photometry, and its error, for each object.
    flux: Array
    flux_err: Array
    #: That of these fluxes, or NaN.
    zero_point: float
    #: The difference about each object, of shape (objects, side, side).
    stamps: Array


@dataclass(frozen=True, eq=False)
class FrameNotes:
    """What there is to say about one frame. One that failed has only `warnings`."""

    diagnostics: Mapping[str, str]
    warnings: Sequence[str] = ()
    samples: Samples | None = None
    #: For each of a catalogue's stars: its magnitude, its residual, and whether it was used.
    residuals: Array | None = None


def write_search_report(
    path: str | os.PathLike[str],
    title: str,
    objects: Table,
    candidates: Table,
    images: Table,
    frames: Mapping[str, FrameNotes],
    field: pictures.Thumbnail,
    triplet: Callable[[int], Array | None],
    *,
    numbers: Sequence[int] | Array,
    reference_flux: Array,
    band: str = "",
    creator: str = "astrozogy",
) -> None:
    """Write the page.

    Parameters
    ----------
    path, title, creator
        As for `page.write_page`.
    objects, candidates, images : tables
        Those of a `SearchResult`.
    frames : dict
        The notes on each image, by its name.
    field : Thumbnail
        The reference.
    triplet : callable
        Gives the cutouts of a row of `candidates`, if they were kept.
    numbers, reference_flux : (objects,) arrays
        The objects that each frame's `Samples` hold, and the flux of each in the reference.
    band : str
        What the magnitudes are, if that is known.
    """
    series = _ObjectSections(objects, candidates, images, frames, triplet, band)
    chosen = [int(number) for number in numbers]
    marks = [series.mark(number) for number in chosen if series.is_on_the_sky(number)]
    used = int(np.sum(images["status"] != "failed"))
    counts = f"{used} of {len(images)} images were searched. They show {len(objects)} objects."
    failures = [
        f"{name} was left out. {' '.join(notes.warnings)}"
        for name, notes in frames.items()
        if not notes.diagnostics
    ]
    sections = [
        '<div class="beside">',
        charts.field(field, marks[: page.MOST_MARKED], "The reference, with the chief objects"),
        f"<div><p>{counts}</p>{series.legend()}{page.warnings(failures[:5])}</div></div>",
        "<h2>Objects</h2>",
        page.filters(objects["type"].tolist()) if len(objects) else "<p>Nothing changed.</p>",
        *(series.card(n, place, reference_flux[place]) for place, n in enumerate(chosen)),
        series.others(chosen),
        _zero_points(frames, band),
        "<h2>Frames</h2>",
        _frames(images, frames),
    ]
    page.write_page(path, title, sections, overwrite=True, creator=creator)


class _ObjectSections:
    """The objects of a search, each as HTML."""

    def __init__(
        self,
        objects: Table,
        candidates: Table,
        images: Table,
        frames: Mapping[str, FrameNotes],
        triplet: Callable[[int], Array | None],
        band: str,
    ) -> None:
        self.objects, self.candidates, self.triplet, self.band = objects, candidates, triplet, band
        self.rows = {int(number): row for row, number in enumerate(objects["object"])}
        mjd = dict(zip(images["image"].tolist(), plain_columns(images)["mjd"], strict=True))
        sampled = {name: notes.samples for name, notes in frames.items() if notes.samples}
        dated = bool(sampled) and all(np.isfinite(mjd[name]) for name in sampled)
        #: The frames that were sampled, in order of time, and each one's place on the time axis.
        self.names = sorted(sampled, key=lambda name: mjd[name] if dated else 0)
        self.samples = [sampled[name] for name in self.names]
        self.time, self.time_label = np.arange(1.0, len(sampled) + 1), "Image"
        if dated:
            day = int(mjd[self.names[0]])
            self.time = np.array([mjd[name] for name in self.names]) - day
            self.time_label = f"MJD - {day}"

    def type_of(self, number: int) -> str:
        """Return an object's type."""
        return str(self.objects["type"][self.rows[number]])

    def is_on_the_sky(self, number: int) -> bool:
        """Return whether an object is more than a defect or a cosmic ray."""
        kind = self.objects["kind"][self.rows[number]]
        is_single = self.type_of(number) == "single"
        return self.type_of(number) != "defect" and not (is_single and kind in pictures.DEFECTS)

    def detections(self, number: int) -> Array:
        """Return an object's rows among the candidates."""
        return np.flatnonzero(self.candidates["object"] == number)

    def best_triplet(self, number: int) -> Array | None:
        """Return the cutouts of the strongest detection that has them, a brightening if any."""
        rows = self.detections(number)
        significance = np.asarray(self.candidates["significance"][rows])
        strongest = rows[np.lexsort((-abs(significance), significance < 0))]
        found = (self.triplet(int(row)) for row in strongest)
        return next((each for each in found if each is not None), None)

    def mark(self, number: int) -> charts.Mark:
        """Return an object's position or, if it moves, its detections in order of time."""
        row = self.objects[self.rows[number]]
        positions = np.array([[row["x"], row["y"]]])
        if row["type"] == "moving":
            seen = self.candidates[self.detections(number)]
            # The others are where the reference holds it.
            seen = seen[np.sign(seen["significance"]) == np.sign(row["significance"])]
            track = np.column_stack([seen["reference_x"], seen["reference_y"]])
            positions = track[seen["time"].argsort()]
        return charts.Mark(number, colour_of(row["type"]), positions)

    def legend(self) -> str:
        """Return how many objects there are of each type, with its colour and its meaning."""
        counts = {name: int(np.sum(self.objects["type"] == name)) for name in _TYPES}
        rows = "".join(
            f'<tr><th><i style="background:{colour_of(name)}"></i>{name}</th><td>{count}</td>'
            f'<td class="meaning">{_TYPES[name]}</td></tr>'
            for name, count in counts.items()
            if count
        )
        return f'<table class="facts">{rows}</table>'

    def card(self, number: int, place: int, reference_flux: float) -> str:
        """Return all that is known of the object at this place in the samples."""
        row, kind = self.rows[number], self.type_of(number)
        shown = {name: cells[0] for name, cells in displayed(self.objects[row : row + 1]).items()}
        del shown["object"], shown["type"]
        facts = "".join(
            f"<li>{escape(k.replace('_', ' '))} <b>{escape(text)}</b></li>"
            for k, text in shown.items()
        )
        flux, error, zero_point = np.transpose(
            [(each.flux[place], each.flux_err[place], each.zero_point) for each in self.samples]
        )
        unit = str(self.objects["flux"].unit or "")
        curve = curve_of(flux, error, reference_flux, zero_point, band=self.band, unit=unit)
        panels = [charts.light_curve(self.time, self.time_label, curve)]
        if kind == "moving":
            x, y = self.mark(number).positions.T
            panels.append(charts.scatter(x, y, ("x on the reference", "y on the reference")))
        if picture := page.triplet_image(self.best_triplet(number)):
            caption = f"One detection: {', '.join(pictures.PANELS).lower()}"
            panels.insert(0, f"<figure>{picture}<figcaption>{caption}</figcaption></figure>")
        return (
            f'<section class="card" id="object-{number}" data-kind="{kind}">'
            f'<h3><i style="background:{colour_of(kind)}"></i>{number}: {kind}</h3><ul>{facts}</ul>'
            f'<div class="beside">{"".join(panels)}</div>{self.strip(number, place)}</section>'
        )

    def strip(self, number: int, place: int) -> str:
        """Return the differences through time on one scale, with a frame about each detection."""
        seen = self.candidates[self.detections(number)]
        detected = set(seen["image"].tolist())
        strongest = self.names.index(seen["image"][np.argmax(abs(seen["significance"]))])
        spread = np.linspace(0, len(self.names) - 1, MOST_STAMPS).round().astype(int)
        spread[np.argmin(abs(spread - strongest))] = strongest
        shown = np.unique(spread)
        stamps = pictures.thinned(np.array([self.samples[each].stamps[place] for each in shown]))
        scale = pictures.noise_of(stamps), pictures.central_peak(stamps)
        levels = pictures.grey(stamps, *scale, pictures.DIFFERENCE_GREY)
        digits = int(np.clip(3 - np.log10(np.ptp(self.time) or 1), 0, 4))
        digits *= self.time_label != "Image"
        figures = "".join(
            f'<figure title="{escape(self.names[each])}"'
            + (' class="detected"' if self.names[each] in detected else "")
            + f'><img alt="" src="{charts.png_uri(picture)}">'
            f"<figcaption>{self.time[each]:.{digits}f}</figcaption></figure>"
            for each, picture in zip(shown, levels, strict=True)
        )
        return f'<div class="strip">{figures}</div>'

    def others(self, chosen: list[int]) -> str:
        """Return a table of the objects that have no card."""
        rest = self.objects[~np.isin(self.objects["object"], chosen)]
        if not len(rest):
            return ""
        listed = rest[pictures.worth_showing(rest, page.MOST_ROWS)]
        numbers = listed["object"].tolist()
        cutouts = [self.best_triplet(number) for number in numbers[: page.MOST_PICTURES]]
        table = page.table_of_cutouts(displayed(listed), numbers, listed["type"].tolist(), cutouts)
        count = len(rest) if len(rest) == len(listed) else f"{len(listed)} of {len(rest)}"
        return f"<details><summary>{count} other objects</summary>{table}</details>"


def _zero_points(frames: Mapping[str, FrameNotes], band: str) -> str:
    found = [notes.residuals for notes in frames.values() if notes.residuals is not None]
    if not found:
        return ""
    stars = np.vstack([np.reshape(each, (-1, 3)) for each in found])
    magnitude, residual, used = stars[:: 1 + len(stars) // MOST_STARS].T
    chart = charts.zero_point_residuals(magnitude, residual, used > 0, band)
    return f"<h2>Zero points</h2><p>The catalogue's stars in all frames.</p>{chart}"


def _frames(images: Table, frames: Mapping[str, FrameNotes]) -> str:
    plain, names = plain_columns(images), images["image"].tolist()
    columns = {
        name: [cell(value, spec) for value in plain[name].tolist()]
        for name, spec in _FRAME_COLUMNS.items()
        if name in plain.colnames
    }
    columns = {"image": names} | {name: cells for name, cells in columns.items() if any(cells)}
    in_full = set(sorted(names, key=lambda name: not frames[name].warnings)[:MOST_DIAGNOSTICS])
    headings = page.headings(columns)
    rows = "\n".join(
        "<tr>"
        + "".join(f"<td>{escape(cells[row])}</td>" for cells in columns.values())
        + f'<td class="notes">{_notes(frames[name], name in in_full)}</td></tr>'
        for row, name in enumerate(names)
    )
    return (
        f'<table id="frames" class="rows"><thead><tr>{headings}<th class="notes">notes</th></tr>'
        f"</thead><tbody>{rows}</tbody></table>"
    )


def _notes(notes: FrameNotes, in_full: bool) -> str:
    if not (in_full and notes.diagnostics):
        return page.warnings(notes.warnings)
    lines = "<br>".join(escape(f"{label}: {text}") for label, text in notes.diagnostics.items())
    return (
        f"{page.warnings(notes.warnings)}<details><summary>Diagnostics</summary>{lines}</details>"
    )
