"""Weights on the difference: the matched filter of equation 41, and apertures of growing radius.

An aperture's edge is the integral of a Gaussian, so that it does not feel the ringing of aliased
light. With P the PSF of the difference, all weights w are scaled so that sum(w P) = 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Frame
from astrozogy._common.tiling import hats
from astrozogy._core.fourier import resized, shifted, to_stamp, transform
from astrozogy._core.subtraction import Kernels
from astrozogy._filter.field import KernelField

#: The apertures' radii, in FWHM. The first is about the best for a faint source, and the last holds
#: nearly all of the light.
RADII = np.array([0.7, 1.0, 1.4, 2.0])
#: The number of kinds of weights, of which the matched filter is the first.
CHOICES = 1 + len(RADII)
#: The sigma of an aperture's edge, in FWHM, and at least in pixels.
EDGE_FWHM, EDGE_PIXELS = 0.2, 0.6
#: A frame's gain is read from the pixels that are so many sigmas bright, among about so many.
BRIGHT_SIGMAS, SAMPLES = 10.0, 250_000


def inverse_gain(frame: Frame) -> float:
    """Return how much a frame's variance grows for each unit of a source's light.

    It is the median of (variance - sky variance) / pixel over bright pixels, or zero without any.
    """
    thin = (slice(None, None, 1 + int(np.sqrt(frame.pixels.size / SAMPLES))),) * 2
    pixels, variance, flags = frame.pixels[thin], frame.variance[thin], frame.flags[thin]
    sky = variance[::3, ::3][flags[::3, ::3] & MASKED == 0]
    sky = np.median(sky) if sky.size else 0.0
    bright = (pixels > BRIGHT_SIGMAS * np.sqrt(sky)) & (flags & MASKED == 0)
    if not bright.any():
        return 0.0
    return max(float(np.median((variance[bright] - sky) / pixels[bright])), 0.0)


@dataclass(frozen=True, eq=False)
class Weights:
    """Every choice of weights, anywhere in a field."""

    field: KernelField
    fwhm: float

    @property
    def radius(self) -> int:
        """That of the stamps, in pixels."""
        return min(int(RADII[-1] * self.fwhm + 3 * self._edge) + 1, self.field.radius)

    def at(self, x: Array, y: Array) -> Array:
        """Return stamps of shape (sources, choices, side, side) about the nearest pixels."""
        field = self.field
        if field.varies:
            shares = hats(y, field.rows)[:, :, None] * hats(x, field.columns)[:, None]
            nodes = np.argwhere(shares.any(axis=0))
            stamps = [resized(field.at_node(*node).psf, self.radius) for node in nodes.tolist()]
            psfs = np.tensordot(shares[:, *nodes.T], np.array(stamps), 1)
        else:
            psfs = resized(field.at_node(0, 0).psf, self.radius)[None]
        psfs = shifted(psfs, x - np.rint(x), y - np.rint(y)).astype(np.float32)[:, None]
        offsets = np.arange(-self.radius, self.radius + 1, dtype=np.float32)
        dx, dy = (offsets - (p - np.rint(p)).astype(np.float32)[:, None] for p in (x, y))
        distance = np.sqrt(dx[:, None, None, :] ** 2 + dy[:, None, :, None] ** 2)
        radii = (RADII * self.fwhm).astype(np.float32)[:, None, None]
        weights = np.concatenate([psfs, special.ndtr((radii - distance) / self._edge)], axis=1)
        return weights / np.sum(weights * psfs, axis=(2, 3), keepdims=True)

    @cached_property
    def photon_noise(self) -> Array:
        """The variance of the flux of a unit source at unit gain, of shape (images, choices).

        For an image whose PSF is P and whose kernel in D is K, it is sum(P (w x K)^2), with x for
        correlation.
        """
        match, (x, y) = self.field.match, self._middle
        kernels = self._central_kernels.parts()[:2] * (1 if match.colour is None else match.colour)
        carried = to_stamp(self._central_transforms * kernels.conj()[:, None])
        psfs = to_stamp(np.array(match.psf_transforms(x, y)))
        return np.sum(psfs[:, None] * carried**2, axis=(2, 3))

    def response(self, distance: Array) -> Array:
        """Return the flux measured at distances in pixels from a unit source, for each choice."""
        pixels = np.arange(self._profiles.shape[1])
        return np.stack([np.interp(distance, pixels, p, right=0) for p in self._profiles], -1)

    @cached_property
    def _profiles(self) -> Array:
        """The correlation of each choice with P_D, as the mean along x and y, by whole pixels."""
        middle = self.field.radius
        maps = to_stamp(self._central_transforms.conj() * self._central_kernels.p_d)
        return (maps[:, middle, middle:] + maps[:, middle:, middle]) / 2

    @property
    def _middle(self) -> tuple[int, int]:
        return self.field.shape[1] // 2, self.field.shape[0] // 2

    @cached_property
    def _central_kernels(self) -> Kernels:
        return self.field.at(*self._middle)

    @cached_property
    def _central_transforms(self) -> Array:
        """The Fourier transforms of the weights in the middle of the field."""
        (weights,) = self.at(*np.array(self._middle, float)[:, None])
        return transform(weights, self.field.match.grid)

    @property
    def _edge(self) -> float:
        return max(EDGE_FWHM * self.fwhm, EDGE_PIXELS)
