"""A search for whatever changed, in many images against a reference or against each other."""

import os
from collections.abc import Mapping
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from astropy.table import QTable, Table

from astrozogy._coadd.references import CANDIDATES
from astrozogy._common.executors import as_executor
from astrozogy._common.options import positive
from astrozogy._common.plugin_loading import unwrap
from astrozogy._common.progress import Progress
from astrozogy._common.version import VERSION
from astrozogy._read.folders import paths_among
from astrozogy._survey.search.fingerprints import fingerprint, source_code
from astrozogy._survey.search.image_files import ImageFiles, content_digest, remove_unfinished
from astrozogy._survey.search.reporting import write_report
from astrozogy._survey.search.summary import (
    CREATOR,
    TABLES,
    ImageResult,
    SearchResult,
    Status,
    summarise,
)
from astrozogy._survey.series import (
    Epoch,
    Subtractor,
    as_epochs,
    check_not_all_failed,
    check_options,
)
from astrozogy._write.files import check_outputs, make_folder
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
    """Subtract a reference from many images, and list the objects that changed or moved.

    The reference is measured once. An image that fails is reported, and the others go on.

    Parameters
    ----------
    images : folder, iterable of images, or ccdproc.ImageFileCollection
        Give paths, so that each image is read only where and when it is needed.
    reference : image, ProperCoadd or None
        What is subtracted from each. With None it is a coadd of the best images, on the pixels of
        the first usable one, and no image is compared with a coadd that holds it.
    output : path
        A folder for each image's products and for the three tables.
    threshold : float, optional
        The least significance of a candidate, in sigmas.
    exposure : dict, optional
        Arguments of `Exposure` for every new image, such as ``{"dark": "darks/"}``.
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
        Arguments of `ProperSubtraction`, such as ``catalog`` and ``band``. With an executor,
        ``workers`` defaults to 1.

    Returns
    -------
    SearchResult
        With the tables ``objects``, ``candidates`` and ``images``.
    """
    threshold, executor = positive("threshold", threshold), as_executor(executor)
    check_options(exposure, options)
    others = list(paths_among([reference, options.get("catalog"), *(exposure or {}).values()]))
    epochs, folder = as_epochs(images, besides=others), make_folder(output)
    paths = {name: folder / f"{name}.ecsv" for name in TABLES}
    inputs = [*others, *(epoch.source for epoch in epochs)]
    check_outputs([*paths.values(), report], inputs, overwrite, CREATOR)
    files = _image_files(epochs, folder)
    pool = _reference_pool(list(files), paths["images"] if resume else None)
    subtractor = Subtractor(reference, exposure, options, executor, epochs=pool, progress=progress)

    settings = _settings_digest(subtractor, threshold, pool)
    # Each image counts as failed until it has a table.
    results = {epoch: ImageResult("failed", files[epoch], None, []) for epoch in files}

    def collect(epoch: Epoch, table: QTable, status: Status = "done") -> None:
        results[epoch] = ImageResult(status, files[epoch], table, table.meta["warnings"])

    for epoch in files:
        if resume and (table := files[epoch].finished(epoch, settings)) is not None:
            collect(epoch, table, "skipped")
    failures = {}
    if pending := [epoch for epoch in files if results[epoch].table is None]:
        job = partial(_search_one, folder, subtractor, threshold, settings)
        bar = Progress("Searching images", len(pending), shown=progress)
        failures = subtractor.run(
            job, pending, collect, executor, bar, is_only_image=len(files) == 1
        )
    remove_unfinished(folder)
    check_not_all_failed(failures, len(files))
    for epoch in files:
        if epoch.name in failures:
            results[epoch].messages.append(failures[epoch.name])

    result = summarise({epoch.name: each for epoch, each in results.items()}, subtractor)
    if reference is None:
        result.images.meta["reference_pool"] = [epoch.name for epoch in pool]
    for name, path in paths.items():
        write_table(getattr(result, name), path, overwrite=True)
    if report is not None:
        write_report(report, result, results, subtractor)
    return result


def _reference_pool(epochs: list[Epoch], earlier_images: Path | None) -> list[Epoch]:
    """Return the images from which a series' own reference is chosen.

    Those of the last run are kept if they were enough, so that images which arrive during a night
    do not change the reference, and with it all that is finished.
    """
    named = {epoch.name: epoch for epoch in epochs}
    try:
        text = earlier_images.read_text("utf-8") if earlier_images else ""
        earlier = [
            named[name] for name in Table.read(text, format="ascii.ecsv").meta["reference_pool"]
        ]
    except Exception:
        return epochs
    return earlier if len(earlier) >= CANDIDATES and earlier[0] is epochs[0] else epochs


def _image_files(epochs: list[Epoch], folder: Path) -> dict[Epoch, ImageFiles]:
    """Return where each image's results go. `search *.fits -o .` must not search its products."""
    files = {epoch: ImageFiles.of(epoch, folder) for epoch in epochs}
    products = {str(each.products) for each in files.values()}
    return {epoch: each for epoch, each in files.items() if epoch.origin not in products}


def _settings_digest(subtractor: Subtractor, threshold: float, pool: list[Epoch]) -> str:
    """Return a digest of all that decides an image's results, other than the image."""
    options = {k: v for k, v in subtractor.options.items() if k != "tile_size"}
    options["code"] = [source_code(unwrap(plugin)[1]).encode() for plugin in options["plugins"]]
    # The last bits of a coadd may depend on the threads, so the frames that made it stand for it:
    # its members, and those before them, one of which may have set its grid.
    leading = takewhile(lambda epoch: epoch.name not in subtractor.members, pool)
    used = [epoch for epoch in pool if epoch.name in subtractor.members]
    reference: Any = subtractor.reference
    if used:
        reference = [content_digest(epoch).encode() for epoch in (*leading, *used)]
    return fingerprint([VERSION, reference, subtractor.exposure, options, threshold])


def _search_one(
    folder: Path, subtractor: Subtractor, threshold: float, settings: str, epoch: Epoch
) -> QTable:
    return ImageFiles.of(epoch, folder).write(epoch, subtractor, threshold, settings)
