"""A measured PSF: images, finer than the pixels if need be, weighted by position in the field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.polynomials import field_terms
from astrozogy._common.psf import PSF

#: The sigma, in samples, of the Gaussian by which interpolation is kept local.
SINC_TAPER = 2.5


@dataclass(frozen=True, eq=False)
class Basis:
    """Polynomials in position that are orthonormal over some stars. The first is the constant."""

    shape: Shape
    degree: int
    mixing: Array
    #: The lowest and the highest x and y at which the polynomials can be trusted.
    bounds: Array

    @classmethod
    def over(cls, x: Array, y: Array, shape: Shape, degree: int) -> "Basis":
        """Return the basis for stars at these positions."""
        terms = field_terms(x, y, shape, degree)
        gram = terms.T @ terms / len(x)
        gram[1:, 1:] += 1e-4 * np.eye(len(gram) - 1)
        places = np.array([x, y])
        margin = 0.1 * np.ptp(places, axis=1)
        bounds = np.array([places.min(axis=1) - margin, places.max(axis=1) + margin])
        return cls(shape, degree, np.linalg.inv(np.linalg.cholesky(gram)).T, bounds)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the polynomials at positions, along a new last axis."""
        x, y = np.clip(x, *self.bounds[:, 0]), np.clip(y, *self.bounds[:, 1])
        return field_terms(x, y, self.shape, self.degree) @ self.mixing


def distances(radius: int, reach: int, oversampling: int, shift: ArrayLike = 0.0) -> Array:
    """Return how far, in pixels, each pixel of a shifted star lies from each point of a model.

    The star's stamp has a radius in pixels, and the model a reach in points.
    """
    points = np.arange(-reach, reach + 1) / oversampling
    return np.arange(-radius, radius + 1)[:, None] - points - np.asarray(shift)[..., None, None]


def sinc(steps: Array) -> Array:
    """Return the weights of band-limited interpolation, faded so that no crop cuts them."""
    near = abs(steps) < 5 * SINC_TAPER
    weights = np.zeros_like(steps)
    weights[near] = np.sinc(steps[near]) * np.exp(-0.5 * (steps[near] / SINC_TAPER) ** 2)
    return weights


@dataclass(frozen=True, eq=False)
class MeasuredPSF(PSF):
    """The PSF that the stars of an image show."""

    basis: Basis
    #: For each polynomial, the value of a pixel at each offset from a star.
    images: Array
    #: The points of `images` per pixel. With two, even an undersampled PSF is smooth.
    oversampling: int
    #: That of the stamps, in pixels. The images may reach further.
    radius: int
    error: float = 0.0
    varies: bool = False

    def _distances(self, shift: ArrayLike = 0.0) -> Array:
        return distances(self.radius, self.images.shape[-1] // 2, self.oversampling, shift)

    @cached_property
    def _without_aliases(self) -> Array:
        low_pass = sinc(self._distances())
        return low_pass @ self.images @ low_pass.T

    def at(self, x: float, y: float) -> Array:
        """Return the mean over pixel phases near a position."""
        stamp = np.tensordot(self.basis(x, y), self._without_aliases, 1)
        return stamp / stamp.sum()

    def star(self, x: float, y: float) -> Array:
        """Return a star at exactly this position, aliasing included."""
        across, down = sinc(self.oversampling * self._distances([x - round(x), y - round(y)]))
        stamp = down @ np.tensordot(self.basis(x, y), self.images, 1) @ across.T
        return stamp / stamp.sum()
