"""A measured PSF: images, oversampled if need be, weighted by polynomials in position."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.polynomials import field_terms
from astrozogy._common.psf import PSF

#: The sigma, in samples, of the Gaussian window that keeps sinc interpolation local.
SINC_TAPER = 2.5


@dataclass(frozen=True, eq=False)
class FieldBasis:
    """Polynomials in position that are orthonormal over some stars. The first is the constant."""

    shape: Shape
    degree: int
    #: The (terms, terms) matrix that turns `field_terms` into these polynomials.
    mixing: Array
    #: The lowest and the highest (x, y) at which they are evaluated: a little beyond the stars.
    bounds: Array

    @classmethod
    def over(cls, x: Array, y: Array, shape: Shape, degree: int) -> "FieldBasis":
        """Return the basis for stars at these positions, by Cholesky orthogonalisation."""
        terms = field_terms(x, y, shape, degree)
        gram = terms.T @ terms / len(x)
        gram[1:, 1:] += 1e-4 * np.eye(len(gram) - 1)
        places = np.array([x, y])
        margin = 0.1 * np.ptp(places, axis=1)
        bounds = np.array([places.min(axis=1) - margin, places.max(axis=1) + margin])
        return cls(shape, degree, np.linalg.inv(np.linalg.cholesky(gram)).T, bounds)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the polynomials at positions, along a new last axis."""
        (left, bottom), (right, top) = self.bounds
        x, y = np.minimum(np.maximum(x, left), right), np.minimum(np.maximum(y, bottom), top)
        return field_terms(x, y, self.shape, self.degree) @ self.mixing


def windowed_sinc(steps: Array) -> Array:
    """Return the weights of band-limited interpolation, tapered so that no crop cuts them."""
    taper = np.exp(-0.5 * np.minimum((steps / SINC_TAPER) ** 2, 50))
    return np.sinc(steps) * taper * (abs(steps) < 5 * SINC_TAPER)


def interpolation_matrices(
    kernel: Callable[[Array], Array], radius: int, reach: int, oversampling: int, shifts: Array
) -> Array:
    """Return the weights between the pixels of shifted stars and the samples of a model.

    Parameters
    ----------
    kernel : callable
        The weight at a distance in pixels.
    radius, reach : int
        The radius of a star's stamp in pixels, and that of the model in samples.
    oversampling : int
        Samples per pixel.
    shifts : array
        Each star's offset, in pixels, from the middle of its stamp along one axis.

    Returns
    -------
    (*shifts.shape, 2 radius + 1, 2 reach + 1) array, of the type of `shifts`
    """
    # A weight depends only on the distance, so the kernel is evaluated once for each distance.
    longest = radius * oversampling + reach
    distances = np.arange(longest, -longest - 1, -1, dtype=shifts.dtype) / oversampling
    weights = kernel(distances - shifts[..., None])
    rows = np.lib.stride_tricks.sliding_window_view(weights, 2 * reach + 1, axis=-1)
    return np.ascontiguousarray(rows[..., ::-oversampling, :])


def weighted_sum(weights: Array, images: Array) -> Array:
    """Return the sums of a stack of n images, for weights of shape (..., n)."""
    sums = weights @ images.reshape(len(images), -1)
    return sums.reshape(*weights.shape[:-1], *images.shape[1:])


@dataclass(frozen=True, eq=False)
class MeasuredPSF(PSF):
    """The PSF that the stars of an image show."""

    basis: FieldBasis
    #: For each polynomial, the value of a pixel at each offset from a star of about unit flux.
    images: Array
    #: The samples of `images` per pixel. With two, even an undersampled PSF is smooth.
    oversampling: int
    #: That of the stamps, in pixels. The images may reach further.
    radius: int
    error: float = 0.0
    varies: bool = False

    def _matrices(self, kernel: Callable[[Array], Array], shifts: Array) -> Array:
        reach = self.images.shape[-1] // 2
        return interpolation_matrices(kernel, self.radius, reach, self.oversampling, shifts)

    @cached_property
    def _without_aliases(self) -> Array:
        low_pass = self._matrices(windowed_sinc, np.zeros(()))
        return low_pass @ self.images @ low_pass.T

    def at(self, x: float, y: float) -> Array:
        """Return the mean over pixel phases near a position."""
        stamp = weighted_sum(self.basis(x, y), self._without_aliases)
        return stamp / stamp.sum()

    def star(self, x: float, y: float) -> Array:
        """Return a star at exactly this position, aliasing included."""
        shifts = np.array([x - round(x), y - round(y)], float)
        across, down = self._matrices(lambda d: windowed_sinc(self.oversampling * d), shifts)
        stamp = down @ weighted_sum(self.basis(x, y), self.images) @ across.T
        return stamp / stamp.sum()
