"""What the other steps may ask of a coadd that is given to them as an image."""

from __future__ import annotations

from collections.abc import Iterator
from functools import singledispatch
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from astrozogy._common.arrays import Array
    from astrozogy._common.frame import Frame
    from astrozogy._measure.exposure import Exposure
    from astrozogy._read.image import Image


class Coadd(Protocol):
    """What lies behind a `ProperCoadd`. The first use of any member combines the frames."""

    @property
    def exposure(self) -> Exposure:
        """The coadd as an exposure, which keeps what is measured of it."""

    @property
    def image(self) -> Image:
        """The coadd as it is read wherever an image is taken."""

    @property
    def coverage(self) -> Array:
        """The number of frames at each pixel."""

    def variance_terms(self) -> Iterator[Frame]:
        """Give each frame's variance in the coadd, with its kernel as the PSF (Appendix C)."""


@singledispatch
def coadd_of(image: object) -> Coadd | None:
    """Return what lies behind a `ProperCoadd`, which registers itself here, or else None."""
    return None
