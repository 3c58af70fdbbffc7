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
    """Return how much a frame's variance grows for each unit of a source's light."""
    thin = (slice(None, None, 1 + int(np.sqrt(frame.pixels.size / SAMPLES))),) * 2
    good = frame.flags[thin] & MASKED == 0
    pixels, variance = frame.pixels[thin][good], frame.variance[thin][good]
    sky = np.median(variance[::7]) if good.any() else 0.0
    bright = pixels > BRIGHT_SIGMAS * np.sqrt(sky)
    return (
        max(float(np.median((variance[bright] - sky) / pixels[bright])), 0) if bright.any() else 0
    )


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
        distance = np.hypot(dx[:, None, None, :], dy[:, None, :, None])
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
        kernels = self.field.at(x, y).parts()[:2] * (1 if match.colour is None else match.colour)
        carried = to_stamp(transform(self._central, match.grid) * kernels.conj()[:, None])
        psfs = to_stamp(np.array(match.psf_transforms(x, y)))
        return np.sum(psfs[:, None] * carried**2, axis=(2, 3))

    def response(self, distance: Array) -> Array:
        """Return the flux measured at a distance from a unit source, for each choice."""
        match, middle = self.field.match, self.field.radius
        p_d = self.field.at(*self._middle).p_d
        maps = to_stamp(transform(self._central, match.grid).conj() * p_d)
        profiles = (maps[:, middle, middle:] + maps[:, middle:, middle]) / 2
        return np.stack([np.interp(distance, range(middle + 1), p, right=0) for p in profiles], -1)

    @property
    def _middle(self) -> tuple[int, int]:
        return self.field.shape[1] // 2, self.field.shape[0] // 2

    @cached_property
    def _central(self) -> Array:
        return self.at(*np.array(self._middle, float)[:, None])[0]

    @property
    def _edge(self) -> float:
        return max(EDGE_FWHM * self.fwhm, EDGE_PIXELS)
