"""An image on its own pixels, where resampling has not yet blurred its defects."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, box_around, clip, nearest_pixels
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.psf import FWHM_TO_SIGMA, PSF, fwhm_of
from astrozogy._core.fourier import resized
from astrozogy._detect.sampling import interpolate_stamps, nearest_lattices
from astrozogy._detect.templates import StampGrid

#: The sky's variance is kept at every so many pixels, since the whole plane would cost memory.
STRIDE = 16
#: The median height of a defect, in sigmas. Their density falls as the square of the height.
TAIL_SIGMAS = 3.0
#: The share of pixels that is taken to be defects even if none is seen.
LEAST_DEFECT_RATE = 1e-4
#: The rate is counted on a central square of at most this radius, in pixels.
COUNTING_RADIUS = 256


@dataclass(frozen=True, eq=False)
class NativeImage:
    """What the search for defects needs of a `Frame` before it is aligned."""

    pixels: Array
    flags: Array
    psf: PSF
    #: The variance of the sky, at every `STRIDE`-th pixel.
    sky_variance: Array
    #: The variance that a unit of light adds.
    photon_variance: float
    #: The map from the products' pixels to these.
    registration: Callable[[Array, Array], tuple[Array, Array]]

    @classmethod
    def of(
        cls, frame: Frame, registration: Callable[[Array, Array], tuple[Array, Array]]
    ) -> "NativeImage":
        """Share a frame's pixels and flags, and summarise its variance."""
        light, variance = (plane[::STRIDE, ::STRIDE] for plane in (frame.pixels, frame.variance))
        sky = ndimage.median_filter(variance, 3, mode="mirror")
        slope = np.median((variance - sky)[light > 0] / light[light > 0]) if light.max() > 0 else 0
        return cls(frame.pixels, frame.flags, frame.psf, sky, max(float(slope), 0), registration)

    @cached_property
    def fwhm(self) -> float:
        """The PSF's width at the centre, in these pixels."""
        return fwhm_of(self._central_psf)

    @cached_property
    def psfs(self) -> StampGrid:
        """The core of the PSF over the field."""
        reach = math.ceil(self.fwhm) + 4
        return StampGrid(lambda x, y: resized(self.psf.at(x, y), reach), self.pixels.shape)

    @cached_property
    def untrailed_sigma(self) -> float | None:
        """The Gaussian sigma across the PSF if it is twice as long as wide, in pixels, or None."""
        # The pixels of an undersampled core are too few to give its shape, so it is interpolated.
        reach, middle = math.ceil(self.fwhm) + 4, np.zeros(1)
        offsets = np.linspace(-reach, reach, 65)
        (psf,) = interpolate_stamps(self._central_psf[None], middle, middle, offsets)
        core = offsets[np.argwhere(psf > psf.max() / 2)]
        # A filled ellipse is four standard deviations across.
        narrow, wide = 4 * np.sqrt(np.linalg.eigvalsh(np.cov(core.T, bias=True)))
        return narrow * FWHM_TO_SIGMA if wide >= 2 * narrow else None

    @cached_property
    def _central_psf(self) -> Array:
        return self.psf.at(self.pixels.shape[1] / 2, self.pixels.shape[0] / 2)

    def variance_at(self, x: Array, y: Array) -> Array:
        """Return the variance of the sky at positions on these pixels."""
        return nearest_pixels(self.sky_variance, x / STRIDE, y / STRIDE).astype(float)

    @cached_property
    def defect_rate(self) -> float:
        """The share of the pixels that are defects, from the tail of their noise.

        The tail is counted from 4/3 `TAIL_SIGMAS`, where 3/7 of the defects lie. It includes the
        ones that were repaired. Gaussian noise is taken off by counting the opposite tail.
        """
        y, x = np.array(self.pixels.shape)[:, None] // 2
        box = clip(box_around(x.item(), y.item(), COUNTING_RADIUS + 1), self.pixels.shape)
        pixels, flags = _isolated(self.pixels[box][None])[0], self.flags[box][1:-1, 1:-1]
        limit = 4 / 3 * TAIL_SIGMAS * math.sqrt(self.variance_at(x, y).item())
        good = flags & MASKED == 0
        count = float(np.sign(pixels[good & (abs(pixels) > limit)]).sum())
        if (repaired := flags & bits(Flag.COSMIC_RAY) > 0).any():
            count += ndimage.label(repaired, np.ones((3, 3)))[1]
        rate = 7 / 3 * count / max(int(np.count_nonzero(good)), 1)
        return float(np.clip(rate, LEAST_DEFECT_RATE, 0.1))

    def defect_probability(self, x: Array, y: Array, radius: int) -> Array:
        """Return the posterior probability that each pixel of stamps is a hot or warm one.

        The mixture is that of `defects`, for isolated pixels.
        """
        offsets = np.arange(-radius - 1, radius + 2)
        pixels = _isolated(nearest_lattices(self.pixels, np.rint(x), np.rint(y), offsets))
        sigmas = np.clip(pixels / np.sqrt(self.variance_at(x, y))[:, None, None], 0, 10)
        defect = self.defect_rate * TAIL_SIGMAS / (TAIL_SIGMAS + sigmas) ** 2
        noise = np.exp(-0.5 * sigmas**2) / np.sqrt(2 * np.pi)
        flags = nearest_lattices(self.flags, np.rint(x), np.rint(y), offsets[1:-1])
        return np.where(flags & bits(Flag.COSMIC_RAY), 1, defect / (defect + noise))


def _isolated(z: Array) -> Array:
    """Return stamps without their rims, and zero where a pixel's four neighbours have light too."""
    around = z[:, :-2, 1:-1] + z[:, 2:, 1:-1] + z[:, 1:-1, :-2] + z[:, 1:-1, 2:]
    return z[:, 1:-1, 1:-1] * (abs(around) < abs(z[:, 1:-1, 1:-1]))


#: The new image and the reference. Without them, defects are sought in D.
Natives = tuple[NativeImage, ...]
