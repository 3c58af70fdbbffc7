"""The values of masked pixels that make the sum of D squared least."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array
from astrozogy._common.inpainting import solve_normal_equations

#: Up to this many unknown pixels, a matrix is quicker than Fourier transforms.
LARGEST_MATRIX = 500


def least_squares_change(pixels: Array, unknown: Array, kernels: Array) -> Array:
    """Return the changes c of the unknown pixels that minimise ``|K (pixels + c)|^2``.

    Parameters
    ----------
    pixels, unknown : (2, rows, columns) arrays
        The new image and the reference, in units of the noise of D, and which pixels may change.
        They are taken to be periodic.
    kernels : (2, rows, columns // 2 + 1) array
        The transforms of P_DN and of -P_DR, so that K gives D (equation 13).
    """
    grid, where = pixels.shape[1:], np.nonzero(unknown)
    difference = np.sum(kernels * fft.rfft2(pixels), axis=0)
    gradient = -fft.irfft2(kernels.conj() * difference, grid, overwrite_x=True)[where]
    operator = _as_matrix if len(gradient) <= LARGEST_MATRIX else _by_transforms
    return solve_normal_equations(operator(kernels, grid, *where), gradient)


def _as_matrix(
    kernels: Array, grid: tuple[int, ...], side: Array, y: Array, x: Array
) -> Callable[[Array], Array]:
    """Return K^T K for some pixels. Each entry is two kernels' correlation at two pixels' lag."""
    correlations = fft.irfft2(kernels.conj()[:, None] * kernels, grid, overwrite_x=True)
    # Tiled so that no lag is negative, each entry's index is a sum of two terms.
    correlations = np.tile(correlations, (2, 2))
    first = np.ravel_multi_index((side, 0, y + grid[0], x + grid[1]), correlations.shape)
    second = side * correlations[0, 0].size - y * correlations.shape[3] - x
    return correlations.take(first[:, None] + second).dot


def _by_transforms(
    kernels: Array, grid: tuple[int, ...], side: Array, y: Array, x: Array
) -> Callable[[Array], Array]:
    """Return K^T K for some pixels, as two convolutions."""
    sides, side = np.unique(side, return_inverse=True)
    kernels, images = kernels[sides], np.zeros((len(sides), *grid), np.float32)
    conjugates, pixels = kernels.conj(), np.ravel_multi_index((side, y, x), images.shape)

    def product(change: Array) -> Array:
        images.put(pixels, change)
        difference = np.sum(kernels * fft.rfft2(images), axis=0)
        return fft.irfft2(conjugates * difference, grid, overwrite_x=True).take(pixels)

    return product
