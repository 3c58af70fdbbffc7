"""A search for whatever changed, in many images against one reference."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable

from astrozogy._common.arrays import Array
from astrozogy._common.executors import as_executor
from astrozogy._common.plugin_loading import unwrap
from astrozogy._common.progress import Progress
from astrozogy._common.version import VERSION
from astrozogy._show.report import Account, write_page
from astrozogy._subtract.options import positive
from astrozogy._survey.fingerprints import fingerprint, source_code
from astrozogy._survey.grouping import combined
from astrozogy._survey.outputs import check_outputs, make_folder
from astrozogy._survey.records import Record, remove_unfinished
from astrozogy._survey.series import (
    Epoch,
    Subtractor,
    as_epochs,
    as_times,
    attempts,
    check_some_left,
    leave_out,
)
from astrozogy._write.tables import write_table

#: Marks the files that a later search may replace.
CREATOR = "astrozogy search"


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


def search(
    images: Any,
    reference: Any,
    output: str | os.PathLike[str],
    *,
    threshold: float = 5.0,
    exposure: Mapping[str, Any] | None = None,
    report: str | os.PathLike[str] | None = None,
    resume: bool = True,
    overwrite: bool = False,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
) -> SearchResult:
    """Subtract one reference from many images, and group the candidates across them.

    The reference is measured once. An image that fails is reported, and the others go on.

    Parameters
    ----------
    images : iterable of images, or ccdproc.ImageFileCollection
        Give paths, so that each image is read only where and when it is needed.
    reference : image or ProperCoadd
        What is subtracted from each.
    output : path
        A folder for each image's products, ``candidates.ecsv`` and ``images.ecsv``.
    threshold : float, optional
        The least significance of a candidate, in sigmas.
    exposure : dict, optional
        Arguments of `Exposure` for every new image, such as ``{"saturation": 60000}``.
    report : path, optional
        Where to write an HTML page of the results.
    resume : bool, optional
        Whether to skip the images that the folder has finished, from the same input, reference
        and options.
    overwrite : bool, optional
        Whether the tables and the report may replace files that no search wrote.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the images are subtracted. Its workers must see the same files.
    progress : bool, optional
        Whether to show progress on a terminal.
    **options
        Arguments of `ProperSubtraction`. With an executor, ``workers`` defaults to 1.

    Returns
    -------
    SearchResult
        With two tables, ``candidates`` and ``images``.
    """
    threshold, executor = positive("threshold", threshold), as_executor(executor)
    epochs = as_epochs(images)
    subtractor = Subtractor(reference, exposure, options, executor)
    folder = make_folder(output)
    summaries = [folder / "candidates.ecsv", folder / "images.ecsv"]
    inputs = [reference, *(epoch.source for epoch in epochs)]
    check_outputs([*summaries, report], inputs, overwrite, CREATOR)
    # A second run of `search *.fits -o .` must not take the first run's products for images.
    products = {str(Record.of(epoch, folder).products) for epoch in epochs}
    epochs = [epoch for epoch in epochs if not _is_among(epoch, products)]
    records = {epoch.name: Record.of(epoch, folder) for epoch in epochs}

    settings = _settings(subtractor, threshold)
    found = {e.name: records[e.name].finished(e, settings) if resume else None for e in epochs}
    pending = [epoch for epoch in epochs if found[epoch.name] is None]
    failures = {}
    if pending:
        subtractor.measure_reference()
        job = partial(_search_one, folder, subtractor, threshold, settings)
        line = Progress("Searching images", len(pending), shown=progress)
        for epoch, outcome in attempts(job, pending, executor, line):
            if isinstance(outcome, Exception):
                failures[epoch.name] = leave_out(epoch, outcome, len(epochs))
            else:
                found[epoch.name] = records[epoch.name].read()
    remove_unfinished(folder)
    check_some_left(failures, len(epochs))

    tables = {name: table for name, table in found.items() if table is not None}
    statuses = dict.fromkeys(found, "skipped") | {epoch.name: "done" for epoch in pending}
    result = SearchResult(
        combined(tables, subtractor.reference),
        _fates(statuses, tables, failures, records, subtractor.reference.unit),
    )
    for table, path in zip((result.candidates, result.images), summaries, strict=True):
        table.meta = {"CREATOR": CREATOR, "ZOGYREF": subtractor.reference.name}
        write_table(table, path, overwrite=True)
    if report is not None:
        _write_report(report, result, tables, failures, records)
    return result


def _is_among(epoch: Epoch, paths: set[str]) -> bool:
    return isinstance(epoch.source, str) and os.path.realpath(epoch.source) in paths


def _settings(subtractor: Subtractor, threshold: float) -> str:
    """Return a digest of all that decides an image's results, other than the image."""
    options = {k: v for k, v in subtractor.options.items() if k not in ("workers", "tile_size")}
    options["code"] = [source_code(unwrap(plugin)[1]).encode() for plugin in options["plugins"]]
    return fingerprint([VERSION, subtractor.reference, subtractor.exposure, options, threshold])


def _search_one(
    folder: Path, subtractor: Subtractor, threshold: float, settings: str, epoch: Epoch
) -> None:
    Record.of(epoch, folder).write(epoch, subtractor, threshold, settings)


def _fates(
    statuses: dict[str, str],
    tables: dict[str, QTable],
    failures: dict[str, str],
    records: dict[str, Record],
    unit: Any,
) -> QTable:
    def noted(key: str) -> Array:
        return np.array([tables[name].meta[key] if name in tables else np.nan for name in statuses])

    return QTable(
        {
            "status": ["failed" if name in failures else statuses[name] for name in statuses],
            "image": list(statuses),
            "time": as_times(noted("mjd")),
            "candidates": [len(tables.get(name, ())) for name in statuses],
            "fwhm": noted("fwhm"),
            "flux_scale": noted("scale"),
            "limiting_flux": noted("limiting_flux") / noted("scale") << unit,
            "scatter": noted("scatter"),
            "products": ["" if n in failures else records[n].products.name for n in statuses],
            "messages": [
                failures.get(name) or " ".join(tables[name].meta["warnings"]) for name in statuses
            ],
        }
    )


def _write_report(
    path: str | os.PathLike[str],
    result: SearchResult,
    tables: dict[str, QTable],
    failures: dict[str, str],
    records: dict[str, Record],
) -> None:
    def picture(index: int) -> Array | None:
        name, x, y = (result.candidates[column][index] for column in ("image", "x", "y"))
        own = tables[name]
        return records[name].picture(own, int(np.argmin(np.hypot(own["x"] - x, own["y"] - y))))

    accounts = [Account(f"{name} (failed)", {}, [reason]) for name, reason in failures.items()]
    accounts += [
        Account(name, dict(table.meta["diagnostics"]), table.meta["warnings"])
        for name, table in tables.items()
    ]
    title = f"Search against {result.candidates.meta['ZOGYREF']}"
    write_page(path, title, accounts, result.candidates, picture, overwrite=True, creator=CREATOR)
