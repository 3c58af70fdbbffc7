"""A search for whatever changed, in many images against one reference."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from astrozogy._common.executors import as_executor
from astrozogy._common.plugin_loading import unwrap
from astrozogy._common.progress import Progress
from astrozogy._common.version import VERSION
from astrozogy._subtract.options import positive
from astrozogy._survey.fingerprints import fingerprint, source_code
from astrozogy._survey.outputs import check_outputs, make_folder
from astrozogy._survey.records import Record, remove_unfinished
from astrozogy._survey.series import (
    Epoch,
    Subtractor,
    as_epochs,
    attempts,
    check_some_left,
    leave_out,
)
from astrozogy._survey.summary import (
    CREATOR,
    TABLE_NAMES,
    Fate,
    SearchResult,
    summarise,
    write_report,
)
from astrozogy._write.tables import write_table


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
    paths = [folder / name for name in TABLE_NAMES]
    inputs = [reference, *(epoch.source for epoch in epochs)]
    check_outputs([*paths, report], inputs, overwrite, CREATOR)

    records, settings = _records(epochs, folder), _settings(subtractor, threshold)
    fates = {}
    for epoch, record in records.items():
        if resume and (table := record.finished(epoch, settings)) is not None:
            fates[epoch] = Fate("skipped", record, table, table.meta["warnings"])
    if pending := [epoch for epoch in records if epoch not in fates]:
        subtractor.measure_reference()
        job = partial(_search_one, folder, subtractor, threshold, settings)
        line = Progress("Searching images", len(pending), shown=progress)
        for epoch, outcome in attempts(job, pending, executor, line):
            fates[epoch] = _fate(epoch, records[epoch], outcome, len(records))
    remove_unfinished(folder)
    failures = [fate.messages[0] for fate in fates.values() if fate.table is None]
    check_some_left(failures, len(records))

    named = {epoch.name: fates[epoch] for epoch in records}
    result = summarise(named, subtractor.reference)
    for table, path in zip((result.candidates, result.images), paths, strict=True):
        write_table(table, path, overwrite=True)
    if report is not None:
        write_report(report, result.candidates, named)
    return result


def _records(epochs: list[Epoch], folder: Path) -> dict[Epoch, Record]:
    """Return where each image's results go. `search *.fits -o .` must not search its products."""
    records = {epoch: Record.of(epoch, folder) for epoch in epochs}
    products = {str(record.products) for record in records.values()}
    return {epoch: record for epoch, record in records.items() if epoch.origin not in products}


def _fate(epoch: Epoch, record: Record, outcome: Exception | None, count: int) -> Fate:
    if outcome is not None:
        return Fate("failed", record, None, [leave_out(epoch, outcome, count)])
    table = record.read()
    return Fate("done", record, table, table.meta["warnings"])


def _settings(subtractor: Subtractor, threshold: float) -> str:
    """Return a digest of all that decides an image's results, other than the image."""
    options = {k: v for k, v in subtractor.options.items() if k not in ("workers", "tile_size")}
    options["code"] = [source_code(unwrap(plugin)[1]).encode() for plugin in options["plugins"]]
    return fingerprint([VERSION, subtractor.reference, subtractor.exposure, options, threshold])


def _search_one(
    folder: Path, subtractor: Subtractor, threshold: float, settings: str, epoch: Epoch
) -> None:
    Record.of(epoch, folder).write(epoch, subtractor, threshold, settings)
