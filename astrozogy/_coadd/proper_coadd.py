"""The public face of a coadd."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sized
from concurrent.futures import Executor
from dataclasses import replace
from operator import attrgetter
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from astropy.nddata import CCDData

from astrozogy._coadd.assembly import Assembly, assemble
from astrozogy._coadd.inputs.earlier import COVERAGE
from astrozogy._coadd.opening import sources_of
from astrozogy._coadd.options import CoaddOptions
from astrozogy._coadd.products import as_ccd, table_of
from astrozogy._coadd.stacking.stacker import variance_share
from astrozogy._common.arrays import Array
from astrozogy._common.coadds import coadd_of
from astrozogy._common.errors import InputError
from astrozogy._common.frame import Frame
from astrozogy._common.threads import using_workers
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._read.image import Image
from astrozogy._read.sources import read_image
from astrozogy._write.files import check_writable
from astrozogy._write.multi_extension import write_product

if TYPE_CHECKING:
    from astropy.table import QTable

#: Every subtraction of a coadd needs its frames' variances. Up to so many pixels in all (64 MB),
#: they are kept for the next one.
KEPT_VARIANCE_PIXELS = 2**24


class ProperCoadd:
    """The deepest image that a set of frames can give (equations 22 to 24).

    Each frame's registration, sky, noise, flux scale and PSF are measured, unless it is an
    `Exposure` that states them. A frame that cannot be used is left out with a warning. The work
    is done when a result is first asked for, and once.

    Parameters
    ----------
    images : iterable of images, folder, or ccdproc.ImageFileCollection
        Anything that `Exposure` takes, and never changed. Paths and generators are read once, and
        wait in scratch files. An earlier coadd, or its file, stands for all of its frames.
    registration : {"auto", "wcs", "stars", "none"}, optional
        How to align the frames, as in `ProperSubtraction`.
    grid : "first", "union" or (WCS, (rows, columns)), optional
        The pixels of the result: those of the first frame that is used, a mosaic of all, or given.
    reject : bool, optional
        Whether to leave out what only one frame shows: cosmic rays, hot pixels, satellite trails
        and passing asteroids.
    exposure : dict, optional
        Arguments of `Exposure` for every frame that is not itself a coadd, such as its ``gain``.
    plugins : sequence, optional
        Objects that implement hooks, or the names of installed plugins.
    tile_size : int, optional
        The longest side of the tiles that are added, in pixels.
    workers : int, optional
        The number of threads. The default is one for each core that the process may use.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to read, measure and register the frames.
    progress : bool, optional
        Whether to show progress on a terminal.

    Examples
    --------
    >>> import numpy as np
    >>> from astrozogy import Exposure, ProperCoadd
    >>> skies = np.random.default_rng(0).normal(100, 10, (4, 200, 200))
    >>> frames = [Exposure(sky, psf=3.0, flux_scale=1) for sky in skies]
    >>> coadd = ProperCoadd(frames, registration="none").combine()
    >>> print(f"{coadd.data.std():.0f} {np.median(coadd.uncertainty.array):.0f}")
    5 5
    """

    def __init__(
        self,
        images: Any,
        *,
        registration: Literal["auto", "wcs", "stars", "none"] = "auto",
        grid: Any = "first",
        reject: bool = True,
        exposure: Mapping[str, Any] | None = None,
        plugins: Any = (),
        tile_size: int | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> None:
        options = CoaddOptions.of(
            registration=registration,
            grid=grid,
            reject=reject,
            exposure=exposure,
            plugins=plugins,
            tile_size=tile_size,
            workers=workers,
            executor=executor,
            progress=progress,
        )
        self._coadd = LazyCoadd(sources_of(images), options)

    def __repr__(self) -> str:
        if not self._coadd.is_combined:
            sources = self._coadd.sources
            count = f"{len(sources)} " if isinstance(sources, Sized) else ""
            return f"<ProperCoadd of {count}frames, not yet combined>"
        rows, columns = self._coadd.assembly.aligned.grid.shape
        return f"<ProperCoadd, {columns} x {rows} pixels>\n{self.frames}"

    def combine(self) -> CCDData:
        """Return the coadd.

        Returns
        -------
        astropy.nddata.CCDData
            Without sky, in the unit and flux scale of the first frame that is used. It has an
            ``uncertainty`` with source noise, a ``mask``, ``flags`` (see `Flag`), P_R at the centre
            as ``psf``, a ``wcs`` and a header. Each call returns new arrays.
        """
        return as_ccd(self._coadd.assembly, self._coadd.options)

    @property
    def frames(self) -> "QTable":
        """A row for each input, in order.

        ``name``; whether it is ``used``; its ``fwhm`` in its own pixels; its ``flux_scale``, the
        first frame's being one; its sky ``noise`` in its own unit; its share of the ``weight``;
        the number of its pixels ``rejected`` by the comparison; and the ``reason`` if it is left
        out.
        """
        return table_of(self._coadd.assembly)

    @property
    def coverage(self) -> Array:
        """The number of frames that contribute to each pixel, read-only."""
        return self._coadd.coverage

    def write(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the coadd to one FITS file, whole or not at all.

        ``CCDData.read(path)`` opens it. Given as a path to this package, it also brings its
        varying PSF. The extensions ``COVERAGE`` and ``FRAMES`` hold `coverage` and `frames`.

        Parameters
        ----------
        path : path-like
            The file.
        overwrite : bool, optional
            Whether to replace it if it exists.
        """
        check_writable(path, overwrite)
        frames = self.frames
        for name in ("name", "reason"):
            frames[name] = np.char.encode(np.asarray(frames[name]), "ascii", "backslashreplace")
        write_product(path, self.combine(), {COVERAGE: self.coverage, "FRAMES": frames}, overwrite)


coadd_of.register(ProperCoadd, attrgetter("_coadd"))


class LazyCoadd:
    """The `Coadd` behind the public class. It combines its frames once, when first asked."""

    def __init__(self, sources: Iterable[Any], options: CoaddOptions) -> None:
        self.sources, self.options = sources, options
        self._assembly: Assembly | None = None
        self._exposure: Exposure | None = None
        self._kept_terms: list[Frame] = []
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        options = replace(self.options, executor=None)
        return {"_assembly": self.assembly, "options": options, "sources": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _exposure=None, _kept_terms=[], _lock=threading.RLock())

    @property
    def is_combined(self) -> bool:
        """Whether the work is done."""
        return self._assembly is not None

    @property
    def assembly(self) -> Assembly:
        """The finished coadd, and what went into it."""
        with self._lock:
            if self._assembly is None:
                sources = self.sources
                if not isinstance(sources, Sized):
                    # What is left of an iterator after a failure would give a coadd of only some.
                    self.sources = _ExhaustedIterator()
                with using_workers(self.options.workers):
                    self._assembly = assemble(sources, self.options)
                self.sources = []
            return self._assembly

    @property
    def exposure(self) -> Exposure:
        """The coadd as an exposure, which keeps what is measured of it."""
        with self._lock:
            if self._exposure is None:
                assembly = self.assembly
                self._exposure = Exposure(
                    read_image(as_ccd(assembly, self.options), role="the coadd"),
                    psf=assembly.weighting.psf,
                    flux_scale=assembly.aligned.flux_scale,
                )
            return self._exposure

    @property
    def image(self) -> Image:
        """The coadd as it is read wherever an image is taken."""
        return measurements_of(self.exposure).image

    @property
    def coverage(self) -> Array:
        """The number of frames at each pixel, read-only."""
        view = self.assembly.stack.coverage.view()
        view.flags.writeable = False
        return view

    def variance_terms(self) -> Iterator[Frame]:
        """Give each frame's variance in the coadd, with its kernel as the PSF (Appendix C)."""
        if len(self.assembly.weighting.layers) * self.coverage.size > KEPT_VARIANCE_PIXELS:
            return self._variance_terms()
        with self._lock:
            self._kept_terms = self._kept_terms or list(self._variance_terms())
            return iter(self._kept_terms)

    def _variance_terms(self) -> Iterator[Frame]:
        assembly = self.assembly
        weighting, stack = assembly.weighting, assembly.stack
        scale = measurements_of(self.exposure).calibration().scale
        for layer in weighting.layers:
            variance = variance_share(layer, weighting, stack)
            variance *= np.float32((assembly.aligned.scale / scale) ** 2)
            name = layer.placed.entry.name
            yield Frame(name, stack.pixels, variance, stack.flags, weighting.kernels(layer), scale)


class _ExhaustedIterator:
    def __iter__(self) -> Iterator[Any]:
        raise InputError(
            "An earlier attempt used up the iterator of images. Make a new ProperCoadd."
        )
