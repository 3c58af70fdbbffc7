"""What a search found in all its images, as tables and as a report."""

import os
from dataclasses import dataclass
from typing import Literal

import numpy as np
from astropy.table import QTable

from astrozogy._common.arrays import Array
from astrozogy._measure.exposure import Exposure
from astrozogy._show.report import Account, write_page
from astrozogy._survey.grouping import combined
from astrozogy._survey.records import Record
from astrozogy._survey.series import as_times

#: Marks the files that a later search may replace.
CREATOR = "astrozogy search"
#: The files of a result's two tables.
TABLE_NAMES = ("candidates.ecsv", "images.ecsv")


@dataclass(frozen=True, eq=False)
class Fate:
    """What became of one image."""

    status: Literal["done", "skipped", "failed"]
    record: Record
    #: Its candidates, unless it failed.
    table: QTable | None
    #: Its warnings, or why it failed.
    messages: list[str]

    def noted(self, key: str) -> float:
        """Return one of the numbers that were measured, or NaN."""
        return np.nan if self.table is None else self.table.meta[key]


@dataclass(frozen=True, eq=False, repr=False)
class SearchResult:
    """What `search` found. Both tables are also in its folder."""

    #: Every candidate of every image, object by object, strongest first.
    candidates: QTable
    #: A row for each image: its ``status``, quality, products and messages.
    images: QTable

    def __repr__(self) -> str:
        statuses = self.images["status"].tolist()
        fates = ", ".join(f"{statuses.count(each)} {each}" for each in dict.fromkeys(statuses))
        objects = len(set(self.candidates["object"]))
        return f"Images: {fates}. Candidates: {len(self.candidates)}. Objects: {objects}."


def summarise(fates: dict[str, Fate], reference: Exposure) -> SearchResult:
    """Return the two tables of a search."""

    def noted(key: str) -> Array:
        return np.array([fate.noted(key) for fate in fates.values()])

    tables = {name: fate.table for name, fate in fates.items() if fate.table is not None}
    images = {
        "status": [fate.status for fate in fates.values()],
        "image": list(fates),
        "time": as_times(noted("mjd")),
        "candidates": [len(tables.get(name, ())) for name in fates],
        "fwhm": noted("fwhm"),
        "flux_scale": noted("scale"),
        "limiting_flux": noted("limiting_flux") / noted("scale") << reference.unit,
        "scatter": noted("scatter"),
        "products": [fates[name].record.products.name if name in tables else "" for name in fates],
        "messages": [" ".join(fate.messages) for fate in fates.values()],
    }
    meta = {"CREATOR": CREATOR, "ZOGYREF": reference.name}
    return SearchResult(QTable(combined(tables, reference), meta=meta), QTable(images, meta=meta))


def write_report(path: str | os.PathLike[str], candidates: QTable, fates: dict[str, Fate]) -> None:
    """Write the page of a search, from the cutouts that each image's record holds."""

    def picture(row: int) -> Array | None:
        fate = fates[candidates["image"][row]]
        return fate.record.picture(fate.table, candidates["x"][row], candidates["y"][row])

    accounts = [
        Account(f"{name} (failed)", {}, fate.messages)
        if fate.table is None
        else Account(name, dict(fate.table.meta["diagnostics"]), fate.messages)
        for name, fate in fates.items()
    ]
    title = f"Search against {candidates.meta['ZOGYREF']}"
    write_page(path, title, accounts, candidates, picture, overwrite=True, creator=CREATOR)
