"""Multiscale shrinkage, which removes from the images of a PSF whatever their noise can explain."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.smoothing import gaussian_matrix
from astrozogy._core.fourier import frequencies

#: The sigmas of the Gaussian blurs that separate the scales, in units of the PSF's FWHM.
SCALES = (0.2, 0.45, 1.0, 2.0)
#: A ring keeps a scale if its power there exceeds that of the noise by the first factor, and a
#: spot, such as a ghost or a diffraction spike, if by the second: three sigmas.
RING_THRESHOLD, SPOT_THRESHOLD = 1.5, 9.0
#: Each ring is this much wider, in the logarithm, than the last.
RING_STEP = 0.3


@dataclass(frozen=True, eq=False)
class ModelNoise:
    """The noise in the images of a PSF, for a star of unit flux."""

    #: That of white noise, of the images' shape (terms, side, side).
    variances: Array
    #: Bootstrap draws of all the noise of the first image, neighbours included.
    draws: Array
    #: The variance that the smooth light around the stars adds to the first image,
    confusion: float
    #: and the part of it that the image has absorbed, which is therefore not in the draws.
    absorbed: float

    @property
    def variance(self) -> Array:
        """That of each sample of the first image: the larger of the white and the drawn."""
        return np.maximum(self.variances[0], ndimage.uniform_filter(np.mean(self.draws**2, 0), 5))


def denoised(images: Array, noise: ModelNoise, fwhm: float) -> Array:
    """Shrink each scale of each part of each image by its signal-to-noise ratio.

    The images, of shape (terms, side, side), are split into differences of Gaussian blurs. Each is
    multiplied by ``1 - (threshold / power)**1.5`` or zero, where power is its mean square over that
    of the noise, in a ring or in a spot: whichever keeps more. `fwhm` is in samples.
    """
    side, unit = images.shape[-1], float(np.sqrt(np.mean(noise.variances)))
    blurs = np.array([np.eye(side), *(gaussian_matrix(side, scale * fwhm) for scale in SCALES)])
    # In units of the noise, and without the Gaussians' far tails, all of this is safe in float32.
    blurs = np.where(blurs > 1e-6, blurs, 0).astype(np.float32)[:, None]
    rings = _rings(side // 2, fwhm)
    ring_areas = rings.sum(axis=1)

    def by_scale(stack: Array) -> Array:
        parts = _filtered((stack / unit).astype(np.float32), blurs)
        parts[:-1] -= parts[1:]
        return parts

    def ring_means(stack: Array) -> Array:
        return stack.reshape(*stack.shape[:2], -1) @ rings.T / ring_areas

    def from_rings(values: Array) -> Array:
        return (values.astype(np.float32) @ rings).reshape(*values.shape[:2], side, side)

    # White noise passes the square of each kernel, and (a - b)**2 = a**2 + b**2 - 2 a b.
    variances = (noise.variances / unit**2).astype(np.float32)
    white = _filtered(variances, blurs**2)
    white[:-1] += white[1:] - 2 * _filtered(variances, blurs[:-1] * blurs[1:])
    white = np.maximum(white, 1e-14 * white.max(axis=(-2, -1), keepdims=True))
    drawn = np.mean(by_scale(noise.draws) ** 2, axis=1, keepdims=True)
    expected = white * from_rings(np.maximum(ring_means(drawn / white[:, :1]), 1))
    expected[1:] += noise.absorbed / unit**2 / (len(SCALES) - 1)
    parts = by_scale(images)
    power = parts**2 / expected

    # The fewer independent values a ring has of a scale, the more its power scatters.
    independent = np.maximum(_independent_share(side, fwhm)[:, None, None] * ring_areas, 1)
    of_rings = _shrinkage(ring_means(power), RING_THRESHOLD + 2 * np.sqrt(2 / independent))
    of_spots = _shrinkage(_filtered(power, np.concatenate([blurs[1:], blurs[-1:]])), SPOT_THRESHOLD)
    return unit * np.sum(parts * np.maximum(from_rings(of_rings), of_spots), axis=0, dtype=float)


def _filtered(stack: Array, matrices: Array) -> Array:
    """Apply separable filters, each given as the matrix that acts along one axis."""
    return matrices @ stack @ np.ascontiguousarray(matrices.swapaxes(-1, -2))


def _shrinkage(power: Array, threshold: Array | float) -> Array:
    ratio = threshold / np.maximum(power, threshold)
    return 1 - ratio * np.sqrt(ratio)


def _independent_share(side: int, fwhm: float) -> Array:
    """Return the independent values per sample of each scale: <H^2>^2 / <H^4>, for its filter H."""
    f_x, f_y = frequencies((side, side))
    exponents = -2 * (np.pi * fwhm * np.array([0, *SCALES])[:, None, None]) ** 2
    filters = np.exp(exponents * f_x**2) * np.exp(exponents * f_y**2)
    filters[:-1] -= filters[1:]
    squares = filters**2
    return np.mean(squares, axis=(1, 2)) ** 2 / np.mean(squares**2, axis=(1, 2))


def _rings(radius: int, fwhm: float) -> Array:
    """Return overlapping rings that widen outwards and sum to one, of shape (rings, samples)."""
    squares = np.arange(-radius, radius + 1, dtype=np.float32) ** 2
    place = np.log1p(np.minimum(np.sqrt(squares + squares[:, None]).ravel(), radius) / fwhm)
    count = max(int(place.max() / RING_STEP), 1)
    middles = np.arange(count + 1, dtype=np.float32)[:, None]
    return np.maximum(1 - abs(place / place.max() * count - middles), 0)
