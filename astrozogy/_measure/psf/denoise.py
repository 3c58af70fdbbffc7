"""Removing from the images of a PSF whatever their noise can explain."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import Array
from astrozogy._core.fourier import frequencies

#: The sigmas of the blurs that part the scales, in units of the PSF's FWHM.
SCALES = (0.2, 0.45, 1.0, 2.0)
#: A ring keeps a scale if its power there exceeds that of the noise by this factor,
RING_MARGIN = 1.5
#: and a spot, such as a ghost or a diffraction spike, if by this one.
SPOT_MARGIN = 9.0
#: Each ring is this much wider, in the logarithm, than the last.
RING_STEP = 0.3


@dataclass(frozen=True, eq=False)
class ModelNoise:
    """What is known of the noise in the images of a PSF."""

    #: That of white noise, for each image.
    variances: Array
    #: Draws of all the noise of the first image, which show what neighbours add at each scale.
    draws: Array
    #: The variance that the smooth light around the stars adds to the first image,
    clutter: float
    #: and the part of it that the image has absorbed, which is therefore not in the draws.
    absorbed: float

    @property
    def variance(self) -> Array:
        """That of each point of the first image: the larger of the white and the drawn."""
        return np.maximum(self.variances[0], ndimage.uniform_filter(np.mean(self.draws**2, 0), 5))


def denoised(images: Array, noise: ModelNoise, fwhm: float) -> Array:
    """Shrink each scale of each part of each image by its signal-to-noise ratio.

    The images, of shape (terms, side, side), are split into differences of Gaussian blurs. Each is
    multiplied by ``1 - (margin / power)**1.5`` or zero, where power is its mean square over that
    of the noise, in a ring or in a spot: whichever keeps more.
    """
    shape = images.shape[1:]
    f_x, f_y = frequencies(shape)
    blurs = [np.exp(-2 * (np.pi * scale * fwhm) ** 2 * (f_x**2 + f_y**2)) for scale in SCALES]
    filters = -np.diff([np.ones_like(blurs[0]), *blurs, np.zeros_like(blurs[0])], axis=0)[:, None]
    rings = _rings(shape[0] // 2, fwhm)

    def filtered(stack: Array, spectra: Array) -> Array:
        return fft.irfft2(fft.rfft2(stack) * spectra, shape)

    def in_rings(stack: Array) -> Array:
        return stack.reshape(*stack.shape[:2], -1) @ rings.T / rings.sum(axis=1)

    def from_rings(values: Array) -> Array:
        return (values @ rings).reshape(*values.shape[:2], *shape)

    white = filtered(noise.variances, fft.rfft2(fft.irfft2(filters, shape) ** 2))
    white = np.maximum(white, 1e-14 * white.max(axis=(-2, -1), keepdims=True))
    drawn = np.mean(filtered(noise.draws, filters) ** 2, axis=1, keepdims=True)
    expected = white * from_rings(np.maximum(in_rings(drawn / white[:, :1]), 1))
    expected[1:] += noise.absorbed / (len(SCALES) - 1)
    parts = filtered(images, filters)
    power = parts**2 / expected

    # The fewer independent samples a ring has of a scale, the more its power scatters.
    share = np.mean(filters**2, axis=(-2, -1)) ** 2 / np.mean(filters**4, axis=(-2, -1))
    samples = np.maximum(share[..., None] * rings.sum(axis=1), 1)
    of_rings = _gain(in_rings(power), RING_MARGIN + 2 * np.sqrt(2 / samples))
    of_spots = _gain(filtered(power, np.array([*blurs, blurs[-1]])[:, None]), SPOT_MARGIN)
    return np.sum(parts * np.maximum(from_rings(of_rings), of_spots), axis=0)


def _gain(power: Array, threshold: Array | float) -> Array:
    return 1 - (threshold / np.maximum(power, threshold)) ** 1.5


def _rings(radius: int, fwhm: float) -> Array:
    """Return overlapping rings that widen outwards and sum to one at each pixel, flattened."""
    distance = np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]).ravel()
    place = np.log1p(np.minimum(distance, radius) / fwhm)
    count = max(int(place.max() / RING_STEP), 1)
    return np.maximum(1 - abs(place / place.max() * count - np.arange(count + 1)[:, None]), 0)
