"""Subtracting a reference from each image of a series, where one failure stops nothing."""

import inspect
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from astropy.time import Time

from astrozogy._calibrate.catalog import as_catalog
from astrozogy._coadd.opening import Opener, sources_of
from astrozogy._coadd.proper_coadd import ProperCoadd
from astrozogy._coadd.references import SeriesReferences
from astrozogy._common.arrays import Array
from astrozogy._common.errors import (
    AstrozogyError,
    InputError,
    InputTypeError,
    MissingFileError,
    NoStarsError,
    kept_warnings,
    warn,
)
from astrozogy._common.executors import outcomes
from astrozogy._common.progress import Progress
from astrozogy._common.threads import using_workers
from astrozogy._measure.exposure import Exposure, frame_of, measurements_of
from astrozogy._read.files import is_path, split_extension
from astrozogy._read.folders import with_folders_opened
from astrozogy._read.psfs import as_psf
from astrozogy._read.reduction import with_masters
from astrozogy._subtract.proper_subtraction import ProperSubtraction, job_of
from astrozogy._survey.reference_photometry import flux_excess, psf_fluxes

Result = TypeVar("Result")

#: The options of a subtraction that also hold for the coadds that a series makes of itself.
_COADD_OPTIONS = ("registration", "plugins", "workers")
#: The options that can be checked only against a real image.
_IMAGE_OPTIONS = ("astrometric_rms", "catalog", "band", "color")


@dataclass(frozen=True, eq=False)
class Epoch:
    """One image of a series."""

    #: How tables and messages refer to it: no other epoch has this name.
    name: str
    #: An absolute path, which means the same to every worker, or an image in memory.
    source: Any

    @property
    def origin(self) -> str:
        """What it is known by from run to run: its file's real path, or its place in the list."""
        return os.path.realpath(self.source) if isinstance(self.source, str) else self.name


def as_epochs(images: Any, besides: Iterable[Any] = ()) -> list[Epoch]:
    """Return the images of a list, a generator, a folder or a collection, each file once.

    What has another role, such as the reference, is not taken from a folder if it is in `besides`.
    """
    if is_path(images) or isinstance(images, list | tuple):
        images = with_folders_opened([images] if is_path(images) else images, besides=besides)
    epochs: dict[object, Epoch] = {}
    for number, image in enumerate(sources_of(images), 1):
        if is_path(image):
            path = os.path.abspath(os.path.expanduser(os.fsdecode(image)))  # noqa: PTH100, PTH111
            epochs.setdefault(os.path.realpath(path), Epoch(path, path))
        else:
            epochs[number] = Epoch(f"image {number}", image)
    if not epochs:
        raise InputError("There are no new images. Pass at least one.")
    return _with_short_names(list(epochs.values()))


def _with_short_names(epochs: list[Epoch]) -> list[Epoch]:
    """Keep as many folders in each name as it takes to tell it from the others."""
    parts = [Path(epoch.name).parts for epoch in epochs]
    endings = Counter(each[start:] for each in parts for start in range(len(each)))
    renamed = []
    for epoch, each in zip(epochs, parts, strict=True):
        start = max(start for start in range(len(each)) if endings[each[start:]] == 1)
        renamed.append(Epoch(Path(*each[start:]).as_posix(), epoch.source))
    return renamed


class Subtractor:
    """A reference, and the options with which it is subtracted from every image.

    A reference of None is made of `epochs`, each of which then gets one that does not hold it.
    """

    def __init__(
        self,
        reference: Any,
        exposure: Mapping[str, Any] | None,
        options: Mapping[str, Any],
        executor: Any,
        *,
        epochs: Sequence[Epoch] = (),
        progress: bool = False,
    ) -> None:
        check_options(exposure, options)
        #: The arguments of each new image's `Exposure`.
        self.exposure = with_masters(exposure or {})
        # A file is left to each image, which takes from it the PSF of its own detector.
        if (psf := self.exposure.get("psf")) is not None and not is_path(psf):
            self.exposure["psf"] = as_psf(psf, name="the new images")
        # The catalogue is read once, and before a reference is made in vain.
        options = dict(options)
        columns = options.pop("band", None), options.pop("color", None)
        options["catalog"] = as_catalog(options.get("catalog"), *columns)

        self._own: SeriesReferences | None = None
        if reference is None:
            self._own = _own_references(epochs, self.exposure, options, executor, progress)
            reference = self._own.whole
        opened = Opener()(reference, "the reference")
        self._given = None if self._own else opened
        self._coadd = reference if isinstance(reference, ProperCoadd) else None
        # The reference stands in for a new image, so that bad options are refused once, here.
        trial = job_of(ProperSubtraction(opened, opened, **options))
        self._hooks = trial.hooks
        #: The arguments of each `ProperSubtraction`, except ``workers``, which `run` applies.
        self.options = {**vars(trial.options), "progress": False}
        self._workers = self.options.pop("workers")

    @property
    def reference(self) -> Exposure:
        """The reference that sets the pixels, the unit and the flux scale of all results."""
        return self._own.whole if self._own else cast(Exposure, self._given)

    @property
    def members(self) -> list[str]:
        """The names of the images that the reference was made of. A given one has none."""
        return self._own.members if self._own else []

    def run(
        self,
        job: Callable[[Epoch], Result],
        epochs: list[Epoch],
        collect: Callable[[Epoch, Result], None],
        executor: Any,
        progress: Progress,
        *,
        is_only_image: bool,
    ) -> dict[str, str]:
        """Run a job on each epoch, and pass its result to `collect`, in order and in this thread.

        Return by name why each other epoch failed. That is also a warning, except that the error
        of a series' only image is raised.
        """
        failures = {}
        # The tasks of the caller's executor already fill the cores.
        threads = self._workers or (None if executor is None else 1)
        results = outcomes(partial(_run_job, job, threads), epochs, executor)
        with progress, using_workers(self._workers), closing(results):
            self._measure_reference()
            for epoch, outcome in zip(epochs, results, strict=True):
                try:
                    result, messages = outcome()
                except Exception as error:
                    if is_only_image:
                        raise
                    reason = str(error) if isinstance(error, AstrozogyError) else repr(error)
                    failures[epoch.name], messages = reason, [f"Left out {epoch.name}: {reason}"]
                else:
                    collect(epoch, result)
                for message in dict.fromkeys(messages):
                    warn(message)
                progress.advance()
        return failures

    def _measure_reference(self) -> None:
        """Measure a given reference now, so that the workers receive it measured."""
        # The PSF of a reference without stars is derived from each new image's.
        with suppress(NoStarsError):
            if self._given:
                frame_of(self._given, self._hooks, repair=self.options["refine"])

    def __call__(self, epoch: Epoch) -> ProperSubtraction:
        """Return the subtraction of one image."""
        if self._own and epoch.name in self._own.left_out:
            raise InputError(self._own.left_out[epoch.name])
        stated = dict(self.exposure)
        image = Opener({"hdu": stated.pop("hdu", None)})(epoch.source, epoch.name)
        new = Exposure(image, **stated) if stated else image
        reference = self._own.for_image(epoch.name) if self._own else self._coadd or self._given
        return ProperSubtraction(new, reference, **self.options)

    def baseline(self, epoch: Epoch, pixels: Array) -> Array:
        """Return the flux in an image's own reference minus that in `reference`, at (N, 2) pixels.

        A variable source has another mean flux in a coadd that leaves an image out. Adding this
        to a flux of the image's difference makes it a change from `reference`.
        """
        if self._own is None or epoch.name not in self._own.members:
            return np.zeros(len(pixels))
        return flux_excess(self._own.for_image(epoch.name), self.reference, pixels)

    def reference_flux(self, pixels: Array) -> Array:
        """Return the PSF flux of `reference` at (N, 2) positions, or NaN if it has no PSF."""
        try:
            return psf_fluxes(self.reference, pixels)
        except NoStarsError:
            return np.full(len(pixels), np.nan)


def _own_references(
    epochs: Sequence[Epoch],
    exposure: Mapping[str, Any],
    options: Mapping[str, Any],
    executor: Any,
    progress: bool,
) -> SeriesReferences:
    if len(epochs) < 2:
        _check_exists(epochs[0].source, "")
        raise InputError(
            "A series needs two usable images to be its own reference, and there is only one. "
            "Pass more images, or reference=."
        )
    if options.get("flux_ratio") is not None:
        raise InputError(
            "flux_ratio= is relative to a reference. Leave it out, or pass reference=."
        )
    shared = {name: options[name] for name in _COADD_OPTIONS if name in options}
    sources, names = [epoch.source for epoch in epochs], [epoch.name for epoch in epochs]
    return SeriesReferences(
        sources, names, exposure=exposure, executor=executor, progress=progress, **shared
    )


def check_options(exposure: Mapping[str, Any] | None, options: Mapping[str, Any]) -> None:
    """Refuse unknown names, and the values that would be wrong for any image."""
    _check_names(Exposure, exposure or {})
    _check_names(ProperSubtraction, options)
    for name, value in (exposure or {}).items():
        if name != "hdu":
            _check_exists(value, f" of {name}=")
    general = {name: value for name, value in options.items() if name not in _IMAGE_OPTIONS}
    blank = np.zeros((16, 16))
    ProperSubtraction(blank, blank, **general)


def _check_exists(source: Any, role: str) -> None:
    if is_path(source) and not split_extension(source)[0].exists():
        raise MissingFileError(f"{source} does not exist. Check the path{role}.")


def _check_names(kind: type, options: Mapping[str, Any]) -> None:
    parameters = inspect.signature(kind).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for name in options:
        if name not in known:
            raise InputTypeError(
                f"{name!r} is not an option of {kind.__name__}. Choose from {', '.join(known)}."
            )


def _run_job(
    job: Callable[[Epoch], Result], threads: int | None, epoch: Epoch
) -> tuple[Any, list[str]]:
    """Return a job's result and its warnings."""
    with using_workers(threads), kept_warnings() as messages:
        return job(epoch), messages


def check_not_all_failed(failures: Mapping[str, str], count: int) -> None:
    """Refuse to go on if every one of so many images failed."""
    if len(failures) == count:
        first = next(iter(failures.values()))
        raise InputError(f"None of the {count} images could be used. For the first: {first}")


def short_list(names: list[str]) -> str:
    """Return the first few of a list of names, for a message."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def mjd_of(subtraction: ProperSubtraction) -> float:
    """Return the middle of the new image's exposure, or NaN."""
    mjd = measurements_of(job_of(subtraction).exposures[0]).image.mjd
    return np.nan if mjd is None else mjd


def as_times(mjd: Any) -> Time:
    """Return times that are masked where they are not known."""
    mjd = np.asarray(mjd, float)
    unknown = np.isnan(mjd)
    times = Time(np.where(unknown, Time("J2000").mjd, mjd), format="mjd", scale="utc")
    if unknown.any():
        times[unknown] = np.ma.masked
    return times
