"""What lies behind a `ProperSubtraction`: its inputs, and each result once it is asked for."""

import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from astropy import units as u

from astrozogy._calibrate.zero_point import ZeroPoint
from astrozogy._common.threads import using_workers, worker_count
from astrozogy._hooks.manager import Hooks
from astrozogy._measure.exposure import measurements_of
from astrozogy._show.view import View
from astrozogy._subtract.inputs import Inputs
from astrozogy._subtract.options import SubtractionOptions, astrometric_pair
from astrozogy._subtract.outcome import Outcome
from astrozogy._subtract.pipeline import subtract
from astrozogy._subtract.zero_points import check_wcs, zero_point_of

Result = TypeVar("Result")

#: By default a thread has at least so many pixels. With fewer, the threads lose more time in
#: passing Python's global lock than they save.
PIXELS_PER_THREAD = 2**18


class LazySubtraction:
    """The interface on which products, figures, light curves and searches are built."""

    def __init__(self, inputs: Inputs, hooks: Hooks, options: SubtractionOptions) -> None:
        self.inputs, self.hooks, self.options = inputs, hooks, options
        #: The new image and the reference, and the one whose pixels the products are on.
        self.exposures = inputs.exposures
        self.target = self.exposures[options.grid == "reference"]
        # Bad options are refused now, and not after the work.
        check_wcs(self.exposures, options.catalog)
        astrometric_pair(options.astrometric_rms, self.target.shape)
        self._results: dict[Callable[..., Any], Any] = {}
        self._lock = threading.RLock()

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which work on this subtraction runs."""
        useful = max(1, math.prod(self.target.shape) // PIXELS_PER_THREAD)
        return using_workers(self.options.workers or min(useful, worker_count()))

    def once(self, step: Callable[["LazySubtraction"], Result]) -> Result:
        """Return a function of this subtraction, which is called the first time and then kept."""
        with self._lock:
            if step not in self._results:
                with self.threads():
                    self._results[step] = step(self)
            return self._results[step]

    @property
    def is_subtracted(self) -> bool:
        """Whether `outcome` has been worked out."""
        return _outcome in self._results

    @property
    def outcome(self) -> Outcome:
        """The maps, and what was measured on the way to them."""
        return self.once(_outcome)

    @property
    def zero_point(self) -> ZeroPoint:
        """That of the new image."""
        return self.once(_zero_point)

    @property
    def unit(self) -> u.UnitBase:
        """That of the products, which is the new image's."""
        return self.exposures[0].unit

    @property
    def flux_ratio(self) -> float:
        """Beta at the centre, as given or as fitted."""
        return self.options.flux_ratio or self.outcome.pair.flux_ratio

    def view(self) -> View:
        """Return what the figures and the report draw."""
        new, reference = self.exposures
        return View(
            names=(new.name, reference.name),
            frames=self.outcome.pair.frames,
            flux_ratio=self.outcome.pair.raw_ratio,
            maps=self.outcome.maps,
            unit=str(self.unit),
            wcs=self.target.wcs,
            sources=measurements_of(self.target).sources,
            zero_point=self.zero_point,
        )


def _outcome(job: LazySubtraction) -> Outcome:
    return subtract(job.inputs, job.hooks, job.options)


def _zero_point(job: LazySubtraction) -> ZeroPoint:
    return zero_point_of(job.outcome, job.exposures, job.options.catalog)
