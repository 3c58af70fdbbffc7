"""An image on its own pixels, where resampling has not yet blurred its defects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.frame import Frame
from astrozogy._common.psf import PSF

#: The sky's variance is kept at every so many pixels, since the whole plane would cost memory.
STRIDE = 16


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
