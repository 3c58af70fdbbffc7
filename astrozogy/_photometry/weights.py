"""Weights on the difference that pass from the matched filter to an aperture.

With P the PSF of the difference, the weights for a knee s are

    w = P / (1 + P / (s max P))

scaled so that sum(w P) = 1. They are the best for a source whose own photon noise equals the sky's
where it has a share s of its peak. An infinite knee gives the matched filter of equation 41.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Frame
from astrozogy._common.tiling import hats
from astrozogy._core.fourier import resized, shifted, to_stamp, transform
from astrozogy._filter.field import KernelField

#: The knees that are tried. The last is flat out to about two FWHM, and holds nearly all the light.
KNEES = np.array([np.inf, 0.5, 0.15, 0.05, 0.015])
#: The weights fade to nothing between these radii, in FWHM, so that neighbours count for little.
FADE = 2.0, 3.0
#: A frame's gain is read from so many of the brightest of about so many pixels.
BRIGHT_PIXELS, SAMPLES = 20, 250_000


def inverse_gain(frame: Frame) -> float:
    """Return how much a frame's variance grows for each unit of a source's light."""
    thin = (slice(None, None, 1 + int(np.sqrt(frame.pixels.size / SAMPLES))),) * 2
    good = frame.flags[thin] & MASKED == 0
    pixels, variance = frame.pixels[thin][good], frame.variance[thin][good]
    if len(pixels) <= BRIGHT_PIXELS:
        return 0.0
    bright = np.argpartition(pixels, -BRIGHT_PIXELS)[-BRIGHT_PIXELS:]
    light, excess = pixels[bright].sum(), np.sum(variance[bright] - np.median(variance))
    return max(float(excess / light), 0.0) if light > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights for every knee, anywhere in a field."""

    field: KernelField
    fwhm: float

    @property
    def radius(self) -> int:
        """That of the stamps, in pixels."""
        return min(int(FADE[1] * self.fwhm) + 1, self.field.radius)

    def at(self, x: Array, y: Array) -> Array:
        """Return stamps of shape (sources, knees, side, side) about the nearest pixels."""
        field = self.field
        if field.varies:
            shares = hats(y, field.rows)[:, :, None] * hats(x, field.columns)[:, None]
            nodes = np.argwhere(shares.any(axis=0))
            stamps = [resized(field.at_node(*node).psf, self.radius) for node in nodes.tolist()]
            psfs = np.tensordot(shares[:, *nodes.T], np.array(stamps), 1)
        else:
            psfs = resized(field.at_node(0, 0).psf, self.radius)[None]
        psfs = shifted(psfs, x - np.rint(x), y - np.rint(y)).astype(np.float32)[:, None]
        knees = KNEES[:, None, None].astype(np.float32) * psfs.max(axis=(2, 3), keepdims=True)
        weights = psfs / (1 + abs(psfs) / knees)
        weights[:, 1:] *= self._fade
        return weights / np.sum(weights * psfs, axis=(2, 3), keepdims=True)

    @cached_property
    def photon_noise(self) -> Array:
        """Return two variances of the flux, of shape (images, 2, knees), for a source of unit flux.

        Both are for unit gain in one image, whose kernel in D is K and whose PSF is P. The first
        is exact, sum(P (w x K)^2), with x for correlation. The second, sum(w^2 (P * K^2)), is what
        the variance of D's pixels implies if they are taken to be independent.
        """
        match, (x, y) = self.field.match, self._middle
        kernels = self.field.at(x, y).parts()[:2] * (1 if match.colour is None else match.colour)
        psfs = np.array(match.psf_transforms(x, y))
        weights = resized(self._central, match.radius)
        carried = to_stamp(transform(weights, match.grid) * kernels.conj()[:, None])
        spread = to_stamp(psfs * transform(to_stamp(kernels) ** 2, match.grid))
        exact = np.sum(to_stamp(psfs)[:, None] * carried**2, axis=(2, 3))
        return np.stack([exact, np.sum(spread[:, None] * weights**2, axis=(2, 3))], axis=1)

    def response(self, distance: Array) -> Array:
        """Return the flux measured at a distance from a unit source, along a new axis of knees."""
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

    @cached_property
    def _fade(self) -> Array:
        distance = np.hypot(*np.ogrid[(slice(-self.radius, self.radius + 1),) * 2]) / self.fwhm
        return np.interp(distance, FADE, [1, 0]).astype(np.float32)
