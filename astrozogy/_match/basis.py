"""The functions of frequency g_k of which the correction to the PSFs is made.

They are the transforms of derivatives of Gaussians, as in the kernel basis of Alard and Lupton:

    g(f) = (2 pi i f_x)^a (2 pi i f_y)^b exp(-2 pi^2 w^2 sigma^2 |f|^2)

where sigma is that of the broader PSF. The first three have w = 0, and their coefficients are the
paper's ln beta, dx and dy in pixels (section 3.5). The rest change a star's shape, but neither its
flux nor its position. They are scaled so that a coefficient is the fractional rms of that change.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.psf import FWHM_TO_SIGMA
from astrozogy._core.fourier import frequencies, low_frequencies

#: The groups that change the flux ratio, the position, the width, the ellipticity and wings, and
#: the finer shape. Each lists the total order a + b and the width w of its derivatives.
_DERIVATIVES = (
    [(0, 0.0)],
    [(1, 0.0)],
    [(0, 0.5)],
    [(2, 0.5), (0, 1.5), (0, 3.5)],
    [(1, 0.5), (3, 0.5), (4, 0.5), (1, 1.5), (2, 1.5)],
)
#: The index of each function's group.
GROUP_OF = np.array(
    [k for k, group in enumerate(_DERIVATIVES) for order, _ in group for _ in range(order + 1)]
)
FUNCTIONS = len(GROUP_OF)
#: Which functions change the flux ratio, the position and the shape.
FLUX, SHIFT, SHAPE = slice(0, 1), slice(1, 3), slice(3, FUNCTIONS)


@dataclass(frozen=True, eq=False)
class CorrectionBasis:
    """The functions, on the frequencies of one square."""

    #: Complex64, of shape (functions, side, side // 2 + 1).
    functions: Array
    #: G, such that coefficients c change a Gaussian star by a fractional rms of sqrt(c^T G c).
    gram: Array

    def combined(self, coefficients: Array, which: slice) -> Array:
        """Return the sum of c_k g_k over some functions, for coefficients on the last axis."""
        functions = self.functions[which]
        parts = functions.reshape(len(functions), -1).view(np.float32)
        total = (coefficients[..., which].astype(np.float32) @ parts).view(np.complex64)
        return total.reshape(*total.shape[:-1], *functions.shape[1:])


@lru_cache(2)
def correction_basis(size: int, side: int, fwhm: float) -> CorrectionBasis:
    """Return the basis at the lowest `side` frequencies of a square of `size` pixels."""
    rows = [(n - b, b, w) for group in _DERIVATIVES for n, w in group for b in range(n + 1)]
    order_x, order_y, width = np.array(rows).T[..., None, None]
    (f_x, f_y), sigma = frequencies((size, size)), fwhm * FWHM_TO_SIGMA
    functions = _derivative(f_x, order_x, width * sigma) * _derivative(f_y, order_y, width * sigma)
    shapes = functions[SHAPE]
    # Less their value at f = 0, the plain Gaussians leave the flux alone.
    shapes -= shapes[:, :1, :1].copy()
    # Of the second derivatives, the difference is an ellipticity and the sum a width.
    shapes[1], shapes[3] = shapes[1] - shapes[3], shapes[1] + shapes[3]

    # Averages are weighted by a star's power. A positive f_x stands for the negative one too.
    power = np.exp(-4 * (np.pi * sigma) ** 2 * (f_x**2 + f_y**2)) * np.where(f_x > 0, 2, 1)
    parts = functions.reshape(FUNCTIONS, -1).view(np.float32)
    gram = parts * np.repeat(power / power.sum(), 2).astype(np.float32) @ parts.T
    # A change of shape goes into both PSFs, where any shift in it would move the transients.
    mixing = np.eye(FUNCTIONS, dtype=np.float32)
    mixing[SHAPE, SHIFT] = -gram[SHAPE, SHIFT] / gram.diagonal()[SHIFT]
    mixing[SHAPE] /= np.sqrt((mixing @ gram @ mixing.T).diagonal()[SHAPE, None])
    functions = (mixing @ parts).view(np.complex64).reshape(functions.shape)
    band = np.ascontiguousarray(low_frequencies(functions, side))
    return CorrectionBasis(band, mixing @ gram @ mixing.T)


def _derivative(f: Array, order: Array, sigma: Array) -> Array:
    """Return the transforms, along one axis, of derivatives of Gaussians."""
    # An odd derivative jumps at the Nyquist frequency, and would ring unless it fades there.
    taper = np.where(order % 2, 1 - (2 * f) ** 12, 1)
    amplitude = (2 * np.pi * f) ** order * np.exp(-2 * (np.pi * sigma * f) ** 2) * taper
    return (1j**order * amplitude).astype(np.complex64)
