"""Read, measure and register each input once, here or on an executor."""

from collections.abc import Iterable, Iterator, Sized
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any

from astrozogy._coadd.inputs.frames import CoaddInput, measure
from astrozogy._coadd.inputs.store import FrameStore
from astrozogy._coadd.opening import Opener
from astrozogy._coadd.options import CoaddOptions
from astrozogy._common.arrays import memory_limit
from astrozogy._common.errors import AstrozogyError, InputError, PluginError, kept_warnings
from astrozogy._common.executors import outcomes
from astrozogy._common.progress import Progress
from astrozogy._common.threads import using_workers, worker_count
from astrozogy._hooks.manager import Hooks
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._read.files import is_path
from astrozogy._register.registration import translation

#: A frame with fewer sources may be clouded, and would register the others badly.
ENOUGH_SOURCES = 12
#: So many frames are tried as the anchor. If none is good, one is chosen after all are read.
ANCHOR_TRIALS = 3
#: Threads work on at most this many frames at once, and an executor on at most this many.
FRAMES_ON_THREADS, FRAMES_ON_EXECUTOR = 4, 128
#: A frame takes about this many bytes a pixel while it is measured.
BYTES_PER_PIXEL = 40

#: What messages call an input that has no file, and the input.
Item = tuple[str, Any]


class Anchor:
    """The exposure that others are registered with. Of a file, workers get only the path."""

    def __init__(self, opener: Opener, source: Any, exposure: Exposure | None) -> None:
        self._opener, self._source, self._exposure = opener, source, exposure

    def __reduce__(self) -> tuple[Any, ...]:
        sent = (self._source, None) if is_path(self._source) else (None, self._exposure)
        return Anchor, (self._opener, *sent)

    @property
    def exposure(self) -> Exposure:
        """The exposure, read again if need be."""
        if self._exposure is None:
            with kept_warnings():
                self._exposure = self._opener(self._source, "")
        return self._exposure


@dataclass(frozen=True, eq=False)
class _Job:
    """What is done to each input."""

    opener: Opener
    hooks: Hooks
    reject: bool
    workers: int | None
    anchor: Anchor | None = None

    def __call__(self, item: Item) -> CoaddInput:
        """Return an input, measured and registered or with the reason why it is not."""
        with using_workers(self.workers):
            entry, exposure = self.measured(item)
            if exposure is not None and self.anchor is not None:
                register(entry, exposure, self.anchor.exposure, self.hooks)
        return entry

    def measured(self, item: Item) -> tuple[CoaddInput, Exposure | None]:
        """Return an input, measured, and its exposure if it has one."""
        role, source = item
        entry = CoaddInput(Path(source).name if isinstance(source, str | Path) else role)
        with kept_warnings() as entry.warnings:
            try:
                exposure = self.opener(source, role)
                entry.name = exposure.name
                entry.measured = measure(exposure, source, self.hooks, self.reject)
            except PluginError:
                raise
            except AstrozogyError as error:
                entry.reason = str(error)
                return entry, None
        return entry, exposure


def register(entry: CoaddInput, exposure: Exposure, target: Exposure, hooks: Hooks) -> None:
    """Give an entry its registration with a target, or the reason why it has none."""
    with kept_warnings() as entry.registration_warnings:
        try:
            entry.registration, entry.reason = hooks.register(exposure, target), ""
        except PluginError:
            raise
        except InputError as error:
            entry.reason = str(error)
            return
    if (
        entry.registration.method == "assumed"
        and len(measurements_of(target).sources) >= ENOUGH_SOURCES
    ):
        entry.registration = None
        entry.reason = f"It shows too few of the sources of {target.name}, as if it were clouded."


def measure_all(
    sources: Iterable[Any], roles: Iterable[str] | None, options: CoaddOptions, store: FrameStore
) -> tuple[list[CoaddInput], CoaddInput | None]:
    """Return every input, and the anchor: the first good one, which later ones register with."""
    listed = list(sources) if isinstance(sources, Sized) else None
    items = zip(roles or (f"frame {index}" for index in count()), sources, strict=False)
    job = _Job(options.opener, options.hooks, options.reject, options.workers)
    entries: list[CoaddInput] = []

    def keep(entry: CoaddInput) -> None:
        if frame := entry.measured:
            source = listed[len(entries)] if listed else None
            if source is not None:
                frame.reopen = partial(options.opener, source, entry.name)
            # What was given as a path or one at a time may not fit in memory together.
            in_memory = source is not None and not is_path(source)
            frame.stored = store.keep(frame.frame(), in_memory=in_memory)
        entries.append(entry)
        progress.advance()

    anchor, pixels = None, 1
    with Progress("Measuring frames", len(listed or ()), shown=options.progress) as progress:
        for item in islice(items, ANCHOR_TRIALS):
            entry, exposure = job.measured(item)
            keep(entry)
            if frame := entry.measured:
                pixels = frame.shape[0] * frame.shape[1]
                if not frame.starless and len(frame.sources) >= ENOUGH_SOURCES:
                    anchor, entry.registration = entry, translation(method="anchor")
                    job = replace(job, anchor=Anchor(options.opener, item[1], exposure))
                    break
        for entry in _in_parallel(job, items, options.executor, pixels):
            keep(entry)
    return entries, anchor


def _in_parallel(
    job: _Job, items: Iterator[Item], executor: Executor | None, pixels: int
) -> Iterator[CoaddInput]:
    """Do the job on several frames at once, as far as memory allows."""
    most = max(1, int(min(memory_limit(), 1e12) / (2 * BYTES_PER_PIXEL * pixels)))
    with ExitStack() as stack:
        if executor is None:
            ahead = min(worker_count(), FRAMES_ON_THREADS, most)
            job = replace(job, workers=worker_count() // ahead)
            if ahead > 1:
                executor, ahead = stack.enter_context(ThreadPoolExecutor(ahead)), ahead + 1
        else:
            ahead, job = min(FRAMES_ON_EXECUTOR, most), replace(job, workers=job.workers or 1)
        for outcome in stack.enter_context(closing(outcomes(job, items, executor, ahead))):
            try:
                yield outcome()
            except BrokenExecutor as error:
                raise InputError(
                    "The executor broke down while it measured frames, as it does when a worker "
                    "runs out of memory. Pass a new one, or none."
                ) from error
