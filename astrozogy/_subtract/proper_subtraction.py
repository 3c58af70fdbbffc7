"""The public face of a subtraction."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from astropy import units as u
from astropy.io.fits import Header
from astropy.nddata import CCDData

from astrozogy._calibrate.catalog import as_catalog
from astrozogy._calibrate.zero_point import ZeroPoint
from astrozogy._common.arrays import Array, bands, frame_array
from astrozogy._common.errors import InputError
from astrozogy._common.flags import MASKED
from astrozogy._common.threads import thread_map, using_workers
from astrozogy._detect.candidates import find_candidates, warn_if_implausible
from astrozogy._detect.motion import fit_motion
from astrozogy._detect.photometry import forced_photometry
from astrozogy._detect.rows import Kind
from astrozogy._filter.field import DifferencePSF
from astrozogy._filter.maps import Maps
from astrozogy._hooks.manager import Hooks
from astrozogy._measure.exposure import Exposure, StarPSF, exposure_of, measurements_of
from astrozogy._read.pixels import by_bands
from astrozogy._register.plugin import StarRegistration
from astrozogy._show.view import View
from astrozogy._subtract.diagnostics import Diagnostics, diagnose
from astrozogy._subtract.inputs import Inputs
from astrozogy._subtract.options import SubtractionOptions, astrometric_pair, positive
from astrozogy._subtract.outcome import Outcome
from astrozogy._subtract.pair import Pair
from astrozogy._subtract.pipeline import subtract
from astrozogy._subtract.tables import calibrated, pixel_positions
from astrozogy._subtract.zero_points import check_wcs, with_zero_point, zero_point_of
from astrozogy._write.multi_extension import write_product
from astrozogy._write.products import product, provenance

if TYPE_CHECKING:
    from astropy.table import QTable
    from matplotlib.figure import Figure

Value = TypeVar("Value")

#: On fewer pixels than this, threads cost more than they save.
SMALL = 200**2


def _once(method: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """Work a product out when it is first asked for, on the job's threads, and keep it."""

    @wraps(method)
    def kept(self: "ProperSubtraction") -> Value:
        with self._lock:
            if method.__name__ not in self._kept:
                with using_workers(self._workers):
                    self._kept[method.__name__] = method(self)
            return self._kept[method.__name__]

    return kept


class ProperSubtraction:
    """The optimal difference of two images, and what changed between them.

    Whatever is not given is measured from the images. Each product is worked out when it is first
    asked for, and kept: copy one before you change it. Positions are 0-based (x, y) on the
    products' grid.

    Parameters
    ----------
    new, reference : CCDData, NDData, array, Quantity, HDU, HDUList, path, Exposure or ProperCoadd
        The two images. They are never changed.
    registration : {"auto", "wcs", "stars", "none"}, optional
        How to align them. ``"auto"`` starts from the WCS if it is usable, and checks and refines
        it on stars.
    flux_ratio : float, optional
        Beta, F_n / F_r: a star's flux in the new image over that in the reference. Units that
        can be converted to each other are converted first.
    astrometric_rms : float, (float, float), array or pair of arrays, optional
        The rms of static sources' shifts along x and y, in pixels, as `diagnostics` reports it.
        With ``refine=False`` it is the sigma_x and sigma_y of equations 30 and 32.
    refine : bool, optional
        If false, use the paper's formulae with no fitted correction or measured noise, and seek no
        defects. Masked pixels are still inpainted.
    grid : {"new", "reference"}, optional
        Whose pixels the products are on. Their unit and flux scale are always the new image's.
    catalog : astropy.table.Table or path, optional
        Stars with sky positions and magnitudes, which give the zero point in place of the headers.
    band : str, optional
        The catalogue's column of magnitudes.
    color : (str, str), optional
        Two columns, whose difference gets a colour term. Magnitudes are then those of a source of
        zero colour.
    plugins : sequence, optional
        Objects that implement hooks, or the names of installed plugins.
    tile_size : int, optional
        The longest side of the tiles that are filtered, in pixels. It affects speed alone.
    workers : int, optional
        The number of threads. The default is one for each core that the process may use.
    progress : bool, optional
        Whether to show progress on a terminal.

    Examples
    --------
    >>> import numpy as np
    >>> from astrozogy import Exposure, ProperSubtraction
    >>> new, reference = np.random.default_rng(0).normal(100, 1, (2, 64, 64))
    >>> y, x = np.indices(new.shape)
    >>> new += 20 * np.exp(-((x - 30) ** 2 + (y - 20) ** 2) / 3.25)
    >>> subtraction = ProperSubtraction(
    ...     Exposure(new, psf=3.0), Exposure(reference, psf=3.0), registration="none", flux_ratio=1
    ... )
    >>> for row in subtraction.find_candidates():
    ...     print(row["kind"], round(row["x"]), round(row["y"]))
    point_source 30 20
    """

    def __init__(
        self,
        new: Any,
        reference: Any,
        *,
        registration: Literal["auto", "wcs", "stars", "none"] = "auto",
        flux_ratio: float | None = None,
        astrometric_rms: Any = None,
        refine: bool = True,
        grid: Literal["new", "reference"] = "new",
        catalog: Any = None,
        band: str | None = None,
        color: tuple[str, str] | None = None,
        plugins: Any = (),
        tile_size: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> None:
        self._hooks = Hooks(plugins, [StarPSF(), StarRegistration(registration)])
        self._options = SubtractionOptions(
            registration, flux_ratio, astrometric_rms, bool(refine), grid, self._hooks.plugins,
            tile_size, workers, progress, as_catalog(catalog, band, color),
        )  # fmt: skip
        self._inputs = Inputs(new, reference)
        self._exposures = self._inputs.exposures
        check_wcs(self._exposures, self._options.catalog)
        self._target = self._exposures[grid == "reference"]
        astrometric_pair(astrometric_rms, self._target.shape)
        self._workers = workers or (1 if math.prod(self._target.shape) < SMALL else None)
        self._kept: dict[str, Any] = {}
        self._lock = threading.RLock()

    def __repr__(self) -> str:
        new, reference = self._exposures
        title = f"<ProperSubtraction: {new.name} minus {reference.name}>"
        return f"{title}\n{self.diagnostics}" if "_outcome" in self._kept else title

    @property
    @_once
    def difference(self) -> CCDData:
        """D / F_D, in the new image's unit and flux scale, positive where that is brighter.

        It has an ``uncertainty`` with source noise, a ``mask``, ``flags`` (see `Flag`), P_D at the
        centre as ``psf``, a ``wcs`` and a header of provenance.
        """
        return self._product(
            "difference",
            self._in_unit(self._maps.difference),
            self._unit,
            error=self._in_unit(self._maps.difference_error),
            flags=self._maps.flags,
            psf=DifferencePSF(self._outcome.field),
        )

    @property
    @_once
    def significance(self) -> CCDData:
        """S_corr: the significance of a point source at each pixel, in sigmas (equation 25)."""
        return self._product("significance", self._maps.significance, u.one)

    @property
    @_once
    def score(self) -> CCDData:
        """S, the matched-filtered difference (equation 12), with its uncertainty."""
        outcome, shape = self._outcome, self._target.shape
        dtype = np.float32 if self._scale == 1 else np.float64
        score, error = frame_array(shape, dtype), frame_array(shape, dtype)
        at_nodes = outcome.field.flux_to_score() / self._scale
        for band in bands(shape):
            rows, columns = np.arange(band.start, band.stop), np.arange(shape[1])
            gain = outcome.field.blend(at_nodes, rows, columns)
            score[band], error[band] = (
                gain * outcome.maps.flux[band],
                gain * outcome.maps.flux_error[band],
            )
        return self._product("score", score, self._unit**-1, error=error)

    @property
    @_once
    def flux(self) -> CCDData:
        """S / F_S: the flux of a point source at each pixel (equation 41), with its uncertainty."""
        flux, error = self._in_unit(self._maps.flux), self._in_unit(self._maps.flux_error)
        return self._product("flux", flux, self._unit, error=error)

    @property
    def flux_ratio(self) -> float:
        """Beta, F_n / F_r, at the centre of the field."""
        return self._options.flux_ratio or self._pair.flux_ratio

    @property
    @_once
    def diagnostics(self) -> Diagnostics:
        """What was measured on the way, and how good the result is."""
        return diagnose(self._outcome, self._unit, self._zero_point)

    def psf_at(self, x: float, y: float, of: Literal["sky", "new", "reference"] = "sky") -> Array:
        """Return how something small looks in the difference.

        Parameters
        ----------
        x, y : float
            Where it is.
        of : {"sky", "new", "reference"}, optional
            A point source on the sky (P_D), or one pixel of either image (P_DN or P_DR).

        Returns
        -------
        numpy.ndarray
            A square of odd side and unit sum, centred on its middle pixel.
        """
        if of not in ("sky", "new", "reference"):
            raise InputError(f"of={of!r} is not known. Pass 'sky', 'new' or 'reference'.")
        if np.ndim(x) or np.ndim(y) or not np.isfinite([x, y]).all():
            raise InputError(f"({x}, {y}) is not a position. Pass two numbers.")
        stamp = getattr(self._outcome.field.at(x, y), "psf" if of == "sky" else of)
        return stamp / stamp.sum()

    def find_candidates(self, threshold: float = 5.0) -> "QTable":
        """Return what changed, strongest first, one row for each object.

        Parameters
        ----------
        threshold : float, optional
            The least significance, of either sign, in sigmas.

        Returns
        -------
        astropy.table.QTable
            ``x``, ``y``, ``sky_coord`` (given a WCS), ``significance``, ``flux``, ``flux_err``,
            ``kind``, the evidence for that kind, and ``flags``. The rows to follow up are those
            of kind ``"point_source"``.
        """
        threshold, outcome = positive("threshold", threshold), self._outcome
        with using_workers(self._workers):
            table = find_candidates(outcome.maps, threshold, outcome.pair.natives)
            outcome.photometer.refine(table, table["kind"] == Kind.POINT_SOURCE)
        warn_if_implausible(table, outcome.maps, threshold, outcome.pair.names)
        return self._calibrated(table)

    def forced_photometry(self, positions: Any) -> "QTable":
        """Return the change in flux of point sources at given positions.

        Parameters
        ----------
        positions : array-like of shape (N, 2), or SkyCoord
            Pixels as (x, y), or places on the sky.

        Returns
        -------
        astropy.table.QTable
            ``flux``, ``flux_err`` and ``flags`` for each, with NaN where nothing can be measured.
        """
        x, y = self._pixels(positions)
        with using_workers(self._workers):
            table = forced_photometry(self._maps, x, y)
            self._outcome.photometer.refine(table, np.isfinite(table["flux"]))
        return self._calibrated(table)

    def fit_motion(self, positions: Any) -> "QTable":
        """Fit a change of flux and a shift to stars at given positions (section 3.4).

        Parameters
        ----------
        positions : array-like of shape (N, 2), or SkyCoord
            Pixels as (x, y), or places on the sky.

        Returns
        -------
        astropy.table.QTable
            ``flux``, ``dx`` and ``dy``, each new minus reference, with errors.
        """
        x, y = self._pixels(positions)
        with using_workers(self._workers):
            return self._calibrated(fit_motion(self._maps, x, y))

    def write(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the products to one FITS file, whole or not at all.

        ``CCDData.read(path)`` opens it as the difference. S_corr, and the flux and its error, are
        in the extensions ``SIGNIFICANCE``, ``FLUX`` and ``FLUX_ERR``.

        Parameters
        ----------
        path : path-like
            The file.
        overwrite : bool, optional
            Whether to replace it if it exists.
        """
        extras = {"SIGNIFICANCE": self.significance, "FLUX": self.flux}
        write_product(path, self.difference, extras, overwrite)

    def plot(self) -> "Figure":
        """Show the new image, the reference, D and S_corr, with the candidates marked.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from astrozogy._show.figures import draw_overview

        return draw_overview(view_of(self), self.find_candidates())

    @property
    @_once
    def _outcome(self) -> Outcome:
        return subtract(self._inputs, self._hooks, self._options)

    @property
    def _pair(self) -> Pair:
        return self._outcome.pair

    @property
    def _maps(self) -> Maps:
        return self._outcome.maps

    @property
    @_once
    def _zero_point(self) -> ZeroPoint:
        return zero_point_of(self._outcome, self._exposures, self._options.catalog)

    @property
    def _scale(self) -> float:
        return self._pair.frames[0].scale

    @property
    def _unit(self) -> u.UnitBase:
        return self._exposures[0].unit

    def _pixels(self, positions: Any) -> tuple[Array, Array]:
        return pixel_positions(positions, self._target.wcs, self._target.name)

    @property
    @_once
    def _mask(self) -> Array:
        flags = self._maps.flags
        mask = frame_array(flags.shape, bool)
        thread_map(
            lambda band: np.not_equal(flags[band] & MASKED, 0, mask[band]), bands(mask.shape)
        )
        return mask

    def _in_unit(self, image: Array) -> Array:
        scale = self._scale
        if scale == 1:
            return image
        return by_bands(image.shape, lambda rows: image[rows] * np.float64(scale))

    def _product(self, kind: str, data: Array, unit: u.UnitBase, **parts: Any) -> CCDData:
        header, wcs = self._header(kind), self._target.wcs
        return product(data, unit=unit, header=header, wcs=wcs, mask=self._mask, **parts)

    def _header(self, kind: str) -> Header:
        new, reference = self._exposures
        cards = {
            "ZOGYNEW": (new.name, "New image"),
            "ZOGYREF": (reference.name, "Reference image"),
            "ZOGYGRID": (self._options.grid, "Whose pixels these are"),
            "ZOGYREG": (self._options.registration, "Registration asked for"),
            "ZOGYFINE": (self._options.refine, "Whether the match was refined"),
            "ZOGYBETA": (self.flux_ratio, "Flux ratio, new over reference"),
            "ZOGYFWHM": (self._maps.fwhm, "[pixel] FWHM of the difference's PSF"),
            "ZOGYNOIS": (self._outcome.noise_scale, "Measured over predicted noise"),
            "ZOGYPLUG": (", ".join(self._hooks.names) or "none", "Plugins"),
        }
        return provenance(
            with_zero_point(measurements_of(new).image, self._zero_point), kind, cards
        )

    def _calibrated(self, table: "QTable") -> "QTable":
        return calibrated(table, self._outcome, self._unit, self._target.wcs, self._zero_point)


def with_added_light(subtraction: ProperSubtraction, added: Array) -> ProperSubtraction:
    """Return the same subtraction with light added to the new image."""
    new, reference = subtraction._exposures
    known = measurements_of(new)
    changed = exposure_of(replace(known.image, data=new.data + added), known.options)
    return ProperSubtraction(changed, reference, **vars(subtraction._options))


def options_of(subtraction: ProperSubtraction) -> tuple[SubtractionOptions, Hooks]:
    """Return a subtraction's checked options and its plugins."""
    return subtraction._options, subtraction._hooks


def outcome_of(subtraction: ProperSubtraction) -> tuple[Outcome, tuple[Exposure, Exposure]]:
    """Return what a subtraction measured, and its two exposures, for the steps built on it."""
    return subtraction._outcome, subtraction._exposures


def view_of(subtraction: ProperSubtraction) -> View:
    """Return what the figures and the report draw."""
    outcome, (new, reference) = outcome_of(subtraction)
    return View(
        names=(new.name, reference.name),
        frames=outcome.pair.frames,
        flux_ratio=outcome.pair.raw_ratio,
        maps=outcome.maps,
        unit=str(new.unit),
        wcs=subtraction._target.wcs,
        sources=measurements_of(subtraction._target).sources,
        zero_point=subtraction._zero_point,
    )
