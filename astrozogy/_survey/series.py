"""Subtracting one reference from each image of a series, where one failure stops nothing."""

import inspect
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from astropy.time import Time

from astrozogy._coadd.opening import Opener, is_path, sources_of
from astrozogy._common.errors import (
    AstrozogyError,
    InputError,
    InputTypeError,
    NoStarsError,
    kept_warnings,
    warn,
)
from astrozogy._common.executors import outcomes
from astrozogy._common.progress import Progress
from astrozogy._common.threads import using_workers
from astrozogy._measure.exposure import Exposure
from astrozogy._read.psfs import as_psf
from astrozogy._subtract.proper_subtraction import ProperSubtraction

Result = TypeVar("Result")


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


def as_epochs(images: Any) -> list[Epoch]:
    """Return the images of a list, a generator or an ImageFileCollection, each file once."""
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
    """A reference, and the options with which it is subtracted from every image."""

    def __init__(
        self,
        reference: Any,
        exposure: Mapping[str, Any] | None,
        options: Mapping[str, Any],
        executor: Any,
    ) -> None:
        #: The arguments of each new image's `Exposure`.
        self.exposure = dict(exposure or {})
        _check_names(Exposure, self.exposure)
        _check_names(ProperSubtraction, options)
        if self.exposure.get("psf") is not None:
            self.exposure["psf"] = as_psf(self.exposure["psf"], name="the new images")
        self.reference = Opener()(reference, "the reference")
        # The reference stands in for a new image, so that bad options are refused once, here.
        trial = ProperSubtraction(self.reference, self.reference, **options)
        self._input = reference if hasattr(reference, "_shares") else self.reference
        self._hooks = trial._hooks
        #: The arguments of each `ProperSubtraction`.
        self.options = {**vars(trial._options), "progress": False}
        self._workers = self.options["workers"]
        # An executor's tasks already fill the cores.
        if executor is not None and self._workers is None:
            self.options["workers"] = 1

    def measure_reference(self) -> None:
        """Measure the reference now, so that the workers receive it measured."""
        # The PSF of a reference without stars is derived from each new image's.
        with using_workers(self._workers), suppress(NoStarsError):
            self.reference._frame(self._hooks, repair=self.options["refine"])

    def __call__(self, epoch: Epoch) -> ProperSubtraction:
        """Return the subtraction of one image."""
        stated = dict(self.exposure)
        image = Opener({"hdu": stated.pop("hdu", None)})(epoch.source, epoch.name)
        new = Exposure(image, **stated) if stated else image
        return ProperSubtraction(new, self._input, **self.options)


def _check_names(kind: type, options: Mapping[str, Any]) -> None:
    parameters = inspect.signature(kind).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for name in options:
        if name not in known:
            raise InputTypeError(
                f"{name!r} is not an option of {kind.__name__}. Choose from {', '.join(known)}."
            )


def attempts(
    job: Callable[[Epoch], Result], epochs: list[Epoch], executor: Any, progress: Progress
) -> Iterator[tuple[Epoch, Result | Exception]]:
    """Give each epoch with its result or its error, and issue its warnings in this process."""
    with progress, closing(outcomes(partial(_noting, job), epochs, executor)) as results:
        for epoch, outcome in zip(epochs, results, strict=True):
            try:
                result, notes = outcome()
            except Exception as error:
                result, notes = error, []
            for note in dict.fromkeys(notes):
                warn(note)
            progress.advance()
            yield epoch, result


def _noting(job: Callable[[Epoch], Result], epoch: Epoch) -> tuple[Any, list[str]]:
    with kept_warnings() as notes:
        return job(epoch), notes


def leave_out(epoch: Epoch, error: Exception, count: int) -> str:
    """Report an image that failed and return the reason, or raise it if that was the only one."""
    if count == 1:
        raise error
    reason = str(error) if isinstance(error, AstrozogyError) else f"{error!r}"
    warn(f"Left out {epoch.name}: {reason}")
    return reason


def check_some_left(failures: list[str], count: int) -> None:
    """Refuse to go on if every image failed."""
    if len(failures) == count:
        raise InputError(f"None of the {count} images could be used. For the first: {failures[0]}")


def mjd_of(subtraction: ProperSubtraction) -> float:
    """Return the middle of the new image's exposure, or NaN."""
    time = subtraction._exposures[0]._image.time
    return np.nan if time is None else float(time.mjd)


def as_times(mjd: Any) -> Time:
    """Return times that are masked where they are not known."""
    mjd = np.asarray(mjd, float)
    unknown = np.isnan(mjd)
    times = Time(np.where(unknown, Time("J2000").mjd, mjd), format="mjd", scale="utc")
    if unknown.any():
        times[unknown] = np.ma.masked
    return times
