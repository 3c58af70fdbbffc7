"""An image together with what is known about it."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.io.fits import Header
from astropy.wcs import WCS

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.errors import InputError
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Frame
from astrozogy._common.hooks import hookimpl
from astrozogy._common.psf import PSF
from astrozogy._measure.measurements import Measurements
from astrozogy._measure.options import Options
from astrozogy._read.image import Image
from astrozogy._read.reduction import reduced
from astrozogy._read.sources import read_image
from astrozogy._read.supplied import with_supplied

if TYPE_CHECKING:
    from astropy.table import QTable

    from astrozogy._hooks.manager import Hooks


class Exposure:
    """An image, and what is known about its sky, noise, stars and PSF.

    Whatever is not stated is measured when first needed, and kept. So one exposure can serve as
    the reference of many subtractions, from many threads, and it pickles with its measurements.
    See :ref:`precedence` for where each fact is looked for.

    Parameters
    ----------
    image : CCDData, NDData, array, Quantity, HDU, HDUList, path or Exposure
        The pixels are neither copied nor changed, so do not change them afterwards.
    psf : array, float, kernel, model, callable or path, optional
        A stamp centred at (n - 1) / 2, a FWHM in pixels, an astropy kernel or model, a photutils
        PSF model, a function of (x, y) that returns a stamp, or a FITS file. If the stars have
        its width but show that it would bias fluxes, their own PSF takes its place.
    background : float, array or Background2D, optional
        The sky, in the image's unit. A subtraction still removes a smooth difference of two skies.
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
    bias, dark, flat : image, list of images or folder, optional
        Each a master, or frames to combine. ccdproc applies them, scaling darks by exposure time.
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
        bias: Any = None,
        dark: Any = None,
        flat: Any = None,
        hdu: int | str | None = None,
    ) -> None:
        inherited = Options()
        if isinstance(image, Exposure):
            image, inherited = image._measurements.image, image._measurements.options
        image = image if isinstance(image, Image) else read_image(image, hdu=hdu)
        image = with_supplied(
            image, mask=mask, uncertainty=uncertainty, weight=weight, zero_point=zero_point
        )
        options = inherited.updated(
            image,
            psf=psf,
            background=background,
            gain=gain,
            read_noise=read_noise,
            saturation=saturation,
            flux_scale=flux_scale,
        )
        image = reduced(image, bias, dark, flat, options.saturation)
        self._measurements: Measurements = Measurements(image, options)

    def __astrozogy_image__(self) -> Image:
        return self._measurements.image

    def __repr__(self) -> str:
        size = f"{self.shape[1]} x {self.shape[0]} pixels in {str(self.unit) or 'no unit'}"
        return f"<Exposure of {self.name}: {', '.join([size, *self._measurements.summary()])}>"

    @property
    def name(self) -> str:
        """How messages refer to the image: its file's name, or else its latest role."""
        return self._measurements.image.name

    @property
    def shape(self) -> Shape:
        """Rows and columns."""
        return self._measurements.shape

    @property
    def data(self) -> Array:
        """The pixels as they were given, read-only."""
        view = self._measurements.image.data.view()
        view.flags.writeable = False
        return view

    @property
    def unit(self) -> u.UnitBase:
        """The unit of `data`, `background`, `noise` and `saturation`."""
        return self._measurements.image.unit

    @property
    def header(self) -> Header:
        """The image's header, which may be empty."""
        return self._measurements.image.header

    @property
    def wcs(self) -> WCS | None:
        """The celestial WCS, if the image has a usable one."""
        return self._measurements.image.wcs

    @property
    def flux_scale(self) -> float | None:
        """The paper's F, if it was given."""
        return self._measurements.options.flux_scale

    @property
    def gain(self) -> float | None:
        """The electrons per unit of data that give the noise of sources, if they have any."""
        return self._measurements.options.gain or self._measurements.calibration().variance.gain

    @property
    def saturation(self) -> float | None:
        """The lowest saturated value, if one was stated or found."""
        return self._measurements.calibration().saturation

    @property
    def background(self) -> Array:
        """The sky at each pixel."""
        return np.array(self._measurements.background.on(np.s_[: self.shape[0], : self.shape[1]]))

    @property
    def noise(self) -> Array:
        """The standard deviation of each pixel, the noise of sources included.

        For correlated noise it is that of the white noise with the same power on the PSF's scale.
        """
        self._measurements.calibration().report(self.name)
        return self._measurements.read_planes(
            lambda planes: np.sqrt(planes.variance, dtype=float) * planes.scale
        )

    @property
    def mask(self) -> Array:
        """True where a pixel is masked, not finite, saturated, on a bad column or without data."""
        return self._measurements.read_planes(lambda planes: planes.flags & MASKED != 0)

    @property
    def stars(self) -> "QTable":
        """The stars fit to show the PSF, brightest first: x, y, total flux, snr and fwhm."""
        from astropy.table import QTable

        sources, names = self._measurements.sources, ("x", "y", "flux", "snr", "fwhm")
        stars = QTable({name: getattr(sources, name)[sources.is_star] for name in names})
        stars["flux"] = self._measurements.star_fluxes()
        return stars[np.argsort(-stars["flux"], kind="stable")]

    @property
    def fwhm(self) -> float:
        """The width of the PSF at the centre of the image, in pixels."""
        return self._measurements.fwhm_of(self._measurements.psf)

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
        return self._measurements.psf.at(x, y).copy()


class StarPSF:
    """The built-in plugin, which measures the PSF from an exposure's own stars."""

    @hookimpl
    def astrozogy_estimate_psf(self, exposure: Exposure) -> PSF:
        """Return the empirical PSF, or raise `NoStarsError`."""
        return measurements_of(exposure).measured_psf


def measurements_of(exposure: Exposure) -> Measurements:
    """Return what lies behind an exposure, which is what the package's own steps work with."""
    return exposure._measurements


def exposure_of(image: Image, options: Options) -> Exposure:
    """Return a fresh exposure of an image that is already read, with options already checked."""
    exposure = Exposure(image)
    measurements_of(exposure).options = options
    return exposure


def as_exposure(image: Any, role: str) -> Exposure:
    """Return an exposure of any input, which messages call by its file's name or by its role."""
    if not isinstance(image, Exposure):
        return Exposure(read_image(image, role=role))
    # Plugins are handed the caller's own object, so it is relabelled and not copied.
    measurements_of(image).take_role(role)
    return image


def frame_of(exposure: Exposure, hooks: "Hooks", *, repair: bool = True) -> Frame:
    """Return the image ready for the equations, with a stated PSF or that of the plugins."""
    measurements = measurements_of(exposure)
    psf = measurements.stated_psf(repair=repair) or measurements.plugin_psf(
        list(hooks.plugins), partial(hooks.estimate_psf, exposure)
    )
    return measurements.frame_with(psf, repair=repair)
