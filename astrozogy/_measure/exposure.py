"""An image together with what is known about it."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from astropy import units as u
from astropy.io.fits import Header
from astropy.wcs import WCS

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.errors import InputError, warn
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Frame, Sources
from astrozogy._common.psf import PSF, fwhm_of
from astrozogy._measure.calibration import Calibration, calibrate
from astrozogy._measure.mesh import Surface
from astrozogy._measure.options import Options, checked_option
from astrozogy._measure.planes import Planes, make_planes
from astrozogy._measure.psf_fit import measure_psf
from astrozogy._measure.repair import exchange_sky, repair_planes
from astrozogy._measure.sources import Catalogue, find_sources
from astrozogy._read.image import Image
from astrozogy._read.psfs import as_psf
from astrozogy._read.sources import NAMELESS, read_image
from astrozogy._read.supplied import with_supplied

if TYPE_CHECKING:
    from astropy.table import QTable

    from astrozogy._common.hooks import Hooks

Value = TypeVar("Value")

#: It takes this many stars to overrule the PSF that came with an image,
STARS_TO_OVERRULE = 10
#: and they must differ from it in width by this fraction.
STALE_WIDTH = 0.12


class Exposure:
    """An image, and what is known about its sky, noise, stars and PSF.

    Whatever is not stated is measured when first needed, and kept. So one exposure can serve as
    the reference of many subtractions, from many threads, and it pickles with its measurements.
    An argument is trusted first, then the image object (``uncertainty``, ``mask``, ``psf``), then
    its header, then its pixels.

    Parameters
    ----------
    image : CCDData, NDData, array, Quantity, HDU, HDUList, path or Exposure
        The pixels are neither copied nor changed, so do not change them afterwards.
    psf : array, float, kernel, model, callable or path, optional
        A stamp centred at (n - 1) / 2, a FWHM in pixels, an astropy kernel or model, a photutils
        PSF model, a function of (x, y) that returns a stamp, or a FITS file.
    background : float, array or Background2D, optional
        The sky, in the image's unit.
    gain : float, optional
        Electrons per unit of the data. Pass ``inf`` if sources add no noise.
    read_noise : float, optional
        In electrons. With the gain it gives the variance of an image that has no uncertainty.
    saturation : float, optional
        The lowest saturated value. Pass ``inf`` if no pixel is saturated.
    flux_scale : float, optional
        The paper's F: the signal, in the image's unit, of a source of unit flux.
    mask : array, HDU or path, optional
        Bad pixels, as truth values or as bit planes. They add to the image's own.
    uncertainty : array, astropy uncertainty, HDU or path, optional
        The standard deviation of each pixel, unless its class or its extension says otherwise.
    weight : array, HDU or path, optional
        The inverse variance, up to a factor that is measured. Pixels of no weight are masked.
    zero_point : float, optional
        The magnitude of a source whose pixels sum to one. Give it in ``u.ABmag`` if it is AB.
    hdu : int or str, optional
        Which part of a FITS file to read.

    Examples
    --------
    >>> import numpy as np
    >>> from astrozogy import Exposure
    >>> sky = np.random.default_rng(0).normal(100, 5, (200, 300))
    >>> exposure = Exposure(sky, psf=3.0)
    >>> print(f"{np.median(exposure.background):.0f} +- {np.median(exposure.noise):.0f}")
    100 +- 5
    """

    def __init__(
        self,
        image: Any,
        *,
        psf: Any = None,
        background: Any = None,
        gain: float | None = None,
        read_noise: float | None = None,
        saturation: float | None = None,
        flux_scale: float | None = None,
        mask: Any = None,
        uncertainty: Any = None,
        weight: Any = None,
        zero_point: float | None = None,
        hdu: int | str | None = None,
    ) -> None:
        inherited = Options()
        if isinstance(image, Exposure):
            image, inherited = image._image, image._options
        image = image if isinstance(image, Image) else read_image(image, hdu=hdu)
        self._image: Image = with_supplied(
            image, mask=mask, uncertainty=uncertainty, weight=weight, zero_point=zero_point
        )
        arguments = {
            "psf": psf,
            "background": background,
            "gain": gain,
            "read_noise": read_noise,
            "saturation": saturation,
            "flux_scale": flux_scale,
        }
        given = {
            option: checked_option(self._image, option, value)
            for option, value in arguments.items()
            if value is not None
        }
        self._options: Options = replace(inherited, **given)
        self._kept: dict[Any, Any] = {}
        self._lock = threading.RLock()
        self._role = NAMELESS

    def __repr__(self) -> str:
        facts = [f"{self.shape[1]} x {self.shape[0]} pixels in {str(self.unit) or 'no unit'}"]
        if calibration := self._kept.get(("calibration", True)):
            facts.append(f"sky {calibration.typical_sky:.5g} +- {calibration.typical_noise:.3g}")
        if catalogue := self._kept.get("catalogue"):
            facts.append(f"{catalogue.sources.is_star.sum()} stars")
        if psf := self._options.psf or self._kept.get("measured psf"):
            facts.append(f"FWHM {self._width_of(psf):.2f} pixels")
        return f"<Exposure of {self.name}: {', '.join(facts)}>"

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            kept = {
                key: value
                for key, value in self._kept.items()
                if key not in ("planes", "plugin psf")
            }
            return self.__dict__ | {"_kept": kept, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    @property
    def name(self) -> str:
        """How messages refer to the image: its file's name, or else its latest role."""
        return self._image.name

    @property
    def shape(self) -> Shape:
        """Rows and columns."""
        return self._image.data.shape[0], self._image.data.shape[1]

    @property
    def data(self) -> Array:
        """The pixels as they were given, read-only."""
        view = self._image.data.view()
        view.flags.writeable = False
        return view

    @property
    def unit(self) -> u.UnitBase:
        """The unit of `data`, `background`, `noise` and `saturation`."""
        return self._image.unit

    @property
    def header(self) -> Header:
        """The image's header, which may be empty."""
        return self._image.header

    @property
    def wcs(self) -> WCS | None:
        """The celestial WCS, if the image has a usable one."""
        return self._image.wcs

    @property
    def flux_scale(self) -> float | None:
        """The paper's F, if it was given."""
        return self._options.flux_scale

    @property
    def gain(self) -> float | None:
        """The electrons per unit of data that give the noise of sources, if they have any."""
        return self._options.gain or self._calibration().variance.gain

    @property
    def saturation(self) -> float | None:
        """The lowest saturated value, if one was stated or found."""
        return self._calibration().saturation

    @property
    def background(self) -> Array:
        """The sky at each pixel."""
        return np.array(self._sky.on((slice(0, self.shape[0]), slice(0, self.shape[1]))))

    @property
    def noise(self) -> Array:
        """The standard deviation of each pixel, the noise of sources included.

        For correlated noise it is that of the white noise with the same power on the PSF's scale.
        """
        with self._lock:
            self._calibration().variance.report()
            return np.sqrt(self._planes.variance, dtype=float) * self._planes.scale

    @property
    def mask(self) -> Array:
        """True where a pixel is masked, not finite, saturated, on a bad column or without data."""
        with self._lock:
            return (self._planes.flags & MASKED) != 0

    @property
    def stars(self) -> "QTable":
        """The stars fit to show the PSF, brightest first: x, y, rough flux, snr and fwhm."""
        from astropy.table import QTable

        sources, names = self._sources, ("x", "y", "flux", "snr", "fwhm")
        return QTable({name: getattr(sources, name)[sources.is_star] for name in names})

    @property
    def fwhm(self) -> float:
        """The width of the PSF at the centre of the image, in pixels."""
        return self._width_of(self._stated_psf() or self._measured_psf)

    def psf_at(self, x: float, y: float) -> Array:
        """Return the PSF near a position.

        Parameters
        ----------
        x, y : float
            The position, in 0-based pixels.

        Returns
        -------
        numpy.ndarray
            A square of odd side and unit sum, centred on its middle pixel.
        """
        if np.ndim(x) or np.ndim(y) or not np.isfinite([x, y]).all():
            raise InputError(f"({x}, {y}) is not a position in {self.name}. Pass two numbers.")
        return (self._stated_psf() or self._measured_psf).at(x, y).copy()

    def _once(self, key: Any, measure: Callable[[], Value]) -> Value:
        with self._lock:
            if key not in self._kept:
                self._kept[key] = measure()
            return self._kept[key]

    def _calibration(self, *, repair: bool = True) -> Calibration:
        return self._once(
            ("calibration", repair), lambda: calibrate(self._image, self._options, repair=repair)
        )

    @property
    def _sky(self) -> Surface:
        """The sky that was removed, in the image's own units."""
        if self._options.background:
            return self._options.background
        return (self._kept.get(("calibration", False)) or self._calibration()).sky

    @property
    def _planes(self) -> Planes:
        return self._once("planes", lambda: make_planes(self._image, self._calibration()))

    @property
    def _catalogue(self) -> Catalogue:
        return self._once("catalogue", lambda: find_sources(self._planes))

    @property
    def _sources(self) -> Sources:
        return self._catalogue.sources

    @property
    def _measured_psf(self) -> PSF:
        return self._once(
            "measured psf", lambda: measure_psf(self._planes, self._catalogue, self.name)
        )

    def _width_of(self, psf: PSF) -> float:
        return fwhm_of(psf.at((self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2))

    def _stated_psf(self, *, repair: bool = True) -> PSF | None:
        """Return the PSF of the argument, or else that of the image if its stars agree."""
        if self._options.psf or self._image.psf is None:
            return self._options.psf
        psf = self._once("own psf", lambda: as_psf(self._image.psf, name=self.name))
        return None if repair and self._once("stale", lambda: self._is_stale(psf)) else psf

    def _is_stale(self, psf: PSF) -> bool:
        """Check a PSF that may have outlived a step, as that of the first frame of a stack does."""
        if self._image.flags is not None or self._sources.is_star.sum() < STARS_TO_OVERRULE:
            return False
        mismatch = float(abs(1 / self._catalogue.width_over(psf) - 1).max())
        if mismatch > STALE_WIDTH:
            warn(
                f"The PSF that came with {self.name} differs in width from its stars by "
                f"{mismatch:.0%}, so it was measured anew. To keep it, pass it as psf=."
            )
        return mismatch > STALE_WIDTH

    def _frame(self, hooks: "Hooks", *, repair: bool = True) -> Frame:
        """Return the image ready for the equations, with a stated PSF or that of the plugins."""
        with self._lock:
            psf = self._stated_psf(repair=repair) or self._estimated_psf(hooks)
            return self._frame_with(psf, repair=repair)

    def _estimated_psf(self, hooks: "Hooks") -> PSF:
        plugins = list(hooks.plugins)
        known = self._kept.get("plugin psf")
        if known is None or list(map(id, known[0])) != list(map(id, plugins)):
            psf = as_psf(hooks.estimate_psf(self), name=self.name)
            known = self._kept["plugin psf"] = plugins, psf
        return known[1]

    def _frame_with(self, psf: PSF, *, repair: bool = True) -> Frame:
        """Return the image ready for the equations, with this PSF."""
        with self._lock:
            frame = self._kept.get(("frame", repair))
            if frame is None or frame.psf is not psf:
                frame = self._kept["frame", repair] = self._new_frame(psf, repair=repair)
            return frame if frame.name == self.name else replace(frame, name=self.name)

    def _forget_frames(self) -> None:
        """Free the whole-frame arrays, which can be made again from the measurements."""
        with self._lock:
            for key in ("planes", ("frame", True), ("frame", False)):
                self._kept.pop(key, None)

    def _new_frame(self, psf: PSF, *, repair: bool) -> Frame:
        calibration, background = self._calibration(repair=repair), self._options.background
        calibration.variance.report()
        planes = self._planes if repair else make_planes(self._image, calibration)
        catalogue = self._catalogue if repair else None
        # The planes are repaired in place, which saves a copy of the whole frame.
        self._kept.pop("planes", None)
        repair_planes(planes, psf, catalogue if self._image.flags is None else None)
        if background and background is not calibration.sky:
            exchange_sky(planes, calibration.sky, background)
        return Frame(self.name, planes.pixels, planes.variance, planes.flags, psf, planes.scale)


def as_exposure(image: Any, role: str) -> Exposure:
    """Return an exposure of any input, which messages call by its file's name or by its role."""
    if not isinstance(image, Exposure):
        return Exposure(read_image(image, role=role))
    with image._lock:
        # Plugins are handed the caller's own object, so it is relabelled and not copied.
        if image.name in (NAMELESS, image._role):
            image._image, image._role = replace(image._image, name=role), role
    return image
