"""A measured PSF: images that are weighted by position in the field and within the pixel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.psf import PSF
from astrozogy._core.fourier import shifted


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions of position that weight the images of a PSF. The first is the constant."""

    shape: Shape
    degree: int
    #: Whether harmonics of the pixel phase follow the polynomial, as undersampling requires.
    phased: bool
    #: Makes the polynomial's terms orthonormal over the stars.
    mixing: Array
    #: The lowest and the highest x and y at which the polynomial can be trusted.
    bounds: Array

    @classmethod
    def over(cls, x: Array, y: Array, shape: Shape, degree: int, *, phased: bool) -> "Basis":
        """Return the basis for stars at these positions."""
        terms = field_terms(x, y, shape, degree)
        gram = terms.T @ terms / len(x)
        gram[1:, 1:] += 1e-4 * np.eye(len(gram) - 1)
        places = np.array([x, y])
        margin = 0.1 * np.ptp(places, axis=1)
        bounds = np.array([places.min(axis=1) - margin, places.max(axis=1) + margin])
        return cls(shape, degree, phased, np.linalg.inv(np.linalg.cholesky(gram)).T, bounds)

    def field(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the polynomial's terms, along a new last axis."""
        x, y = np.clip(x, *self.bounds[:, 0]), np.clip(y, *self.bounds[:, 1])
        return field_terms(x, y, self.shape, self.degree) @ self.mixing

    def all(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return those, and then the harmonics, whose mean over a pixel is zero."""
        if not self.phased:
            return self.field(x, y)
        return np.concatenate([self.field(x, y), harmonics(x, y)], axis=-1)


def harmonics(x: ArrayLike, y: ArrayLike) -> Array:
    """Return the waves in pixel phase with which aliasing goes, each of unit mean square."""
    angles = 2 * np.pi * np.stack([x, y, np.add(x, y), np.subtract(x, y)], axis=-1)
    return np.sqrt(2) * np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


@dataclass(frozen=True, eq=False)
class MeasuredPSF(PSF):
    """The PSF that the stars of an image show."""

    basis: Basis
    #: One stamp for each function of the basis.
    images: Array
    error: float = 0.0
    varies: bool = False

    def at(self, x: float, y: float) -> Array:
        """Return the mean over pixel phases near a position."""
        count = term_count(self.basis.degree)
        stamp = np.tensordot(self.basis.field(x, y), self.images[:count], 1)
        return stamp / stamp.sum()

    def star(self, x: float, y: float) -> Array:
        """Return a star at exactly this position, aliasing included."""
        stamp = np.tensordot(self.basis.all(x, y), self.images, 1)
        return shifted(stamp / stamp.sum(), x - round(x), y - round(y))
