"""What measuring an image yields, and what the later steps work on."""

from dataclasses import dataclass
from functools import cached_property

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.psf import PSF, fwhm_of


@dataclass(frozen=True, eq=False)
class Frame:
    """An image ready for the equations. Its arrays are finite, native and never written to."""

    #: How messages refer to the image.
    name: str
    #: Sky-subtracted float32, in units of `scale`. Masked pixels are inpainted, saturated ones
    #: keep their clipped value, and `Flag.NO_DATA` pixels are zero.
    pixels: Array
    #: Positive float32, source noise included, in units of `scale` squared. For correlated noise
    #: it is the variance of the white noise that has the same power on the scale of the PSF.
    variance: Array
    #: `Flag` bits as uint8. `Flag.UNUSABLE` marks the pixels whose value means nothing.
    flags: Array
    psf: PSF
    #: The image's own units per unit of `pixels`: 1 unless squares would leave float32's range.
    scale: float = 1.0

    @property
    def shape(self) -> Shape:
        """Rows and columns."""
        return self.pixels.shape[0], self.pixels.shape[1]

    @cached_property
    def fwhm(self) -> float:
        """The PSF's width at the centre, in pixels."""
        return fwhm_of(self.psf.at((self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2))


@dataclass(frozen=True, eq=False)
class Planes:
    """The arrays of a `Frame`, while they are still being repaired."""

    pixels: Array
    variance: Array
    flags: Array
    scale: float


@dataclass(frozen=True, eq=False)
class Sources:
    """Stars and galaxies of one image, brightest first, without cosmic rays or hot pixels."""

    x: Array
    y: Array
    #: That of the best-fitting Gaussian, in the image's own units. It lacks a star's wings.
    flux: Array
    #: The flux over its error.
    snr: Array
    fwhm: Array
    #: Whether it lies on the stellar locus and is clean enough to show the PSF.
    is_star: Array
    saturated: Array

    def __len__(self) -> int:
        return len(self.x)
