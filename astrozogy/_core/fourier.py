"""Stamps and their transforms. A stamp is an odd square whose middle pixel is the origin."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[Any]

#: In cycles per pixel.
NYQUIST = 0.5


def frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return f_x and f_y, in cycles per pixel, to broadcast over a real transform."""
    return fft.rfftfreq(shape[1])[None, :], fft.fftfreq(shape[0])[:, None]


def transform(stamp: Array, shape: tuple[int, ...]) -> Array:
    """Return the real transform of stamps on a grid, onto which they wrap if they are larger."""
    # Transforming the stamp's own rows first skips the many that hold only zeros.
    rows = fft.rfft(_wrap(stamp, shape[1], -1), axis=-1)
    return fft.fft(_wrap(rows, shape[0], -2), axis=-2, overwrite_x=True)


def _wrap(values: Array, size: int, axis: int) -> Array:
    """Lay a centred axis on a periodic one whose first element is the origin."""
    shape = list(values.shape)
    length, shape[axis] = shape[axis], size
    result = np.zeros(shape, values.dtype)
    source, target = values.swapaxes(axis, 0), result.swapaxes(axis, 0)
    start = 0
    while start < length:
        place = (start - length // 2) % size
        count = min(length - start, size - place)
        target[place : place + count] += source[start : start + count]
        start += count
    return result


def low_frequencies(spectrum: Array, side: int) -> Array:
    """Return the part of real transforms on an odd square that a coarser odd square holds."""
    return spectrum[..., np.fft.fftfreq(side, 1 / side).round().astype(int), : side // 2 + 1]


def to_stamp(spectrum: Array) -> Array:
    """Return the stamps whose transforms on their own odd square these are."""
    size = spectrum.shape[-2]
    return fft.fftshift(fft.irfft2(spectrum, (size, size)), axes=(-2, -1))


def convolved(image: Array, stamp: Array) -> Array:
    """Return an image convolved with a stamp, taking it to be zero beyond its edges."""
    grid = tuple(fft.next_fast_len(side + len(stamp) // 2, real=True) for side in image.shape)
    result = fft.irfft2(fft.rfft2(image, grid) * transform(stamp, grid), grid)
    return result[: image.shape[0], : image.shape[1]]


def mean_over_frequencies(spectrum: Array) -> Array:
    """Average real values over all frequencies of an odd square, given the half that is kept."""
    total = 2 * spectrum.sum(axis=(-2, -1)) - spectrum[..., 0].sum(axis=-1)
    return total / spectrum.shape[-2] ** 2


def shifted(stamp: Array, dx: Any, dy: Any) -> Array:
    """Return stamps moved by a fraction of a pixel, or by one such shift each."""
    f_x, f_y = frequencies(stamp.shape[-2:])
    dx, dy = np.asarray(dx)[..., None, None], np.asarray(dy)[..., None, None]
    phase = np.exp(-2j * np.pi * f_x * dx) * np.exp(-2j * np.pi * f_y * dy)
    return fft.irfft2(fft.rfft2(stamp) * phase, stamp.shape[-2:])


def resized(stamp: Array, radius: int) -> Array:
    """Return stamps cropped or padded with zeros to a side of 2 radius + 1."""
    excess = stamp.shape[-1] // 2 - radius
    if excess >= 0:
        keep = slice(excess, stamp.shape[-1] - excess)
        return stamp[..., keep, keep]
    result = np.zeros((*stamp.shape[:-2], 2 * radius + 1, 2 * radius + 1), stamp.dtype)
    result[..., -excess:excess, -excess:excess] = stamp
    return result


def fast_odd_side(least: float) -> int:
    """Return the first odd length from about this one on whose FFT is fast."""
    side = 2 * int(least / 2) + 1
    while fft.next_fast_len(side) != side:
        side += 2
    return side
