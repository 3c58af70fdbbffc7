"""Removing from the images of a PSF whatever their noise can explain."""

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array
from astrozogy._core.fourier import frequencies

#: The sigmas of the blurs that part the scales, in units of the PSF's FWHM.
SCALES = (0.2, 0.45, 1.0, 2.0)
#: A scale is dropped where its power is below this many times that of its noise.
NOISE_MARGIN = 1.5


def denoised(images: Array, variances: Array, clutter: float, fwhm: float) -> Array:
    """Shrink each scale of each ring of each image by its signal-to-noise ratio.

    The variances are those of white noise. The clutter is that of a noise with no finest scale.
    """
    shape = images.shape[1:]
    f_x, f_y = frequencies(shape)
    blurs = [np.exp(-2 * (np.pi * scale * fwhm) ** 2 * (f_x**2 + f_y**2)) for scale in SCALES]
    filters = -np.diff([np.ones_like(blurs[0]), *blurs, np.zeros_like(blurs[0])], axis=0)[:, None]
    kernels = fft.irfft2(filters, shape)
    parts = fft.irfft2(fft.rfft2(images) * filters, shape)
    noise = fft.irfft2(fft.rfft2(variances) * fft.rfft2(kernels**2), shape)
    noise[1:] += clutter / 2
    ratios = parts**2 / np.maximum(noise, 1e-14 * noise.max(axis=(-2, -1), keepdims=True))

    rings = _rings(shape[0] // 2, fwhm)
    power = ratios.reshape(*ratios.shape[:2], -1) @ rings.T / rings.sum(axis=1)
    # The fewer independent samples a ring has of a scale, the more its power scatters.
    share = np.mean(filters**2, axis=(-2, -1)) ** 2 / np.mean(filters**4, axis=(-2, -1))
    samples = np.maximum(share[..., None] * rings.sum(axis=1), 1)
    threshold = NOISE_MARGIN + 2 * np.sqrt(2 / samples)
    gains = 1 - threshold / np.maximum(power, threshold)
    return np.sum(parts * (gains @ rings).reshape(parts.shape), axis=0)


def _rings(radius: int, fwhm: float) -> Array:
    """Return overlapping rings that widen outwards and sum to one at each pixel, flattened."""
    distance = np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]).ravel()
    place = np.log1p(np.minimum(distance, radius) / fwhm)
    count = max(int(place.max() / 0.3), 1)
    return np.maximum(1 - abs(place / place.max() * count - np.arange(count + 1)[:, None]), 0)
