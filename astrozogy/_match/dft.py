"""Fourier transforms of many small stamps, as products with DFT matrices.

The fit needs only the low frequencies of each stamp, and only the middle of each result. A matrix
computes just those, several times faster than a whole FFT. The spectra have the layout of
`astrozogy._core.fourier`: that of ``rfft2`` on an odd square, with the middle pixel as the origin.
"""

from functools import lru_cache

import numpy as np

from astrozogy._common.arrays import Array


def band_transform(stamps: Array, period: int, side: int) -> Array:
    """Return the lowest frequencies of stamps' transforms on a square of `period` pixels.

    `stamps` are odd squares of floats, and wrap if they are larger than the period. The result has
    their precision, and the shape (..., side, side // 2 + 1).
    """
    length = stamps.shape[-1]
    along_y, along_x = _forward_matrices(length, period, side, stamps.dtype)
    rows = (stamps.reshape(-1, length) @ along_x).view(along_y.dtype)
    return along_y @ rows.reshape(*stamps.shape[:-1], side // 2 + 1)


def central_pixels(spectra: Array, radius: int) -> Array:
    """Return the middle of the images that have these transforms, as flat float32 squares."""
    side = spectra.shape[-2]
    along_y, along_x = _inverse_matrices(side, radius)
    parts = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
    rows = (parts.reshape(-1, side + 1) @ along_x).reshape(-1, 2 * side, 2 * radius + 1)
    return (along_y @ rows).reshape(*spectra.shape[:-2], -1)


def _waves(side: int, period: int, radius: int) -> Array:
    """Return exp(2 pi i f x), of shape (frequencies, pixels from -radius to radius)."""
    frequencies = np.fft.fftfreq(side) * side / period
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(-radius, radius + 1)))


@lru_cache(16)
def _forward_matrices(length: int, period: int, side: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return the complex matrix for y, and the real one for x that yields pairs (real, imag)."""
    along_y = _waves(side, period, length // 2).conj().astype(np.result_type(dtype, np.complex64))
    return along_y, np.ascontiguousarray(along_y[: side // 2 + 1].T).view(dtype)


@lru_cache(4)
def _inverse_matrices(side: int, radius: int) -> tuple[Array, Array]:
    """Return real matrices for y and for x. Their complex axes hold pairs (real, imag)."""
    waves = _waves(side, side, radius) / side
    along_y = np.stack([waves.real, -waves.imag], axis=1).reshape(2 * side, -1).T
    # Each positive frequency along x stands for the negative one too.
    half = np.vstack([waves[:1], 2 * waves[1 : side // 2 + 1]])
    along_x = np.stack([half, 1j * half], axis=1).reshape(side + 1, -1)
    return along_y.astype(np.float32, "C"), np.hstack([along_x.real, along_x.imag], dtype="f4")
