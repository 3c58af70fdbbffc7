"""An image as it was given, with what its container and header say about it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

from astropy import units as u
from astropy.io.fits import Header
from astropy.time import Time
from astropy.wcs import WCS

from astrozogy._common.arrays import Array


@dataclass(frozen=True, eq=False)
class Image:
    """The one form in which later steps see an input. Its arrays may be the caller's own."""

    #: How messages refer to the image.
    name: str
    #: Two-dimensional, of any real type and byte order, perhaps mapped from a file.
    data: Array
    unit: u.UnitBase = u.adu
    header: Header = field(default_factory=Header)
    #: A usable celestial WCS.
    wcs: WCS | None = None
    #: True where the pixel is bad. Pixels that are not finite need not be marked.
    mask: Array | None = None
    #: `Flag` bits, if this package made the image.
    flags: Array | None = None
    #: Stated noise in the data's unit, to be raised to `uncertainty_power` to give a variance.
    #: It may hold NaN, zero or infinity.
    uncertainty: Array | None = None
    #: 1 for a variance, 2 for a standard deviation, -1 for an inverse variance.
    uncertainty_power: int = 1
    #: Whether the uncertainty is a weight map: right in shape, perhaps not in level, and
    #: usually without source noise.
    uncertainty_is_weight: bool = False
    #: A PSF that came with the image, in any form that ``Exposure(psf=)`` takes.
    psf: Any = None
    #: Electrons per unit of the data, according to the header.
    gain: float | None = None
    #: In electrons.
    read_noise: float | None = None
    #: In the data's unit.
    saturation: float | None = None
    #: The magnitude of a source whose pixels sum to one.
    zero_point: float | None = None
    #: Where the zero point came from, for messages: a card's keyword, or ``zero_point=``.
    zero_point_source: str = ""
    #: "AB" or "Vega" if that is known, else empty.
    magnitude_system: str = ""
    #: In seconds.
    exposure_time: float | None = None
    #: The middle of the exposure, as a modified Julian date in UTC.
    mjd: float | None = None
    #: The days of light travel time that the header's dates include, and `mjd` does not.
    light_time: float = 0.0
    #: The scale on which the header gives its own dates.
    time_scale: str = "UTC"
    #: Its place among the images of its file, counted from 0, and their number.
    detector: tuple[int, int] = (0, 1)

    @cached_property
    def time(self) -> Time | None:
        """The middle of the exposure, in UTC."""
        return None if self.mjd is None else Time(self.mjd, format="mjd", scale="utc")

    def with_zero_point_for(self, factor: float) -> "Image":
        """Return the image with the zero point that holds for its fluxes times a factor."""
        if self.zero_point is None:
            return self
        return replace(self, zero_point=self.zero_point + 2.5 * math.log10(factor))


@runtime_checkable
class HoldsImage(Protocol):
    """An object of a later step, such as an `Exposure`, that is accepted as an image."""

    def __astrozogy_image__(self) -> Image:
        """Return its image, which has been read already."""
