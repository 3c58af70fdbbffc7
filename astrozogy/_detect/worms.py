"""The fit of a long cosmic ray, or of one that resampling has blurred."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array
from astrozogy._core.fourier import frequencies
from astrozogy._detect.patch import PATCH_RADIUS, Point, placed

#: The lengths that are tried, in FWHM, and the directions. The last length crosses the patch.
LENGTHS = (0.4, 1.0, 1.6, 2.4, 3.6, 2 * PATCH_RADIUS)
DIRECTIONS = np.linspace(0, np.pi, 20, endpoint=False)
#: The sigma, in pixels, by which diffusion and resampling widen a track.
BLUR = 0.45


@dataclass(frozen=True, eq=False)
class Worm:
    """The thin line that fits a peak best."""

    #: The chi-square that it explains, and the most that a line as wide as the PSF does.
    thin: float
    thick: float
    #: In FWHM.
    length: float
    #: None if it runs on beyond the patch.
    model: Array | None


def fit_worm(point: Point, response: Array) -> Worm:
    """Fit a thin line through a peak, as seen through one pixel's response."""
    patch = point.patch
    shape = patch.values.shape
    thin = placed(response, patch.box, point.x, point.y)[0]
    spectra = fft.rfft2(np.stack([patch.values, thin, point.basis[0].reshape(shape)]))
    lines, blur, weights = _lines(shape[0], patch.maps.fwhm)
    kernels = np.stack([spectra[1] * blur, spectra[2]]).reshape(2, -1)
    overlaps = (weights * (spectra[0].ravel() * kernels.conj()).real) @ lines[0].T
    amplitudes = overlaps / ((weights * abs(kernels) ** 2) @ lines[1].T)
    gains = np.where(overlaps * point.flux > 0, amplitudes * overlaps, 0)
    gains /= patch.variance_at(point.x, point.y)
    best = np.argmax(gains[0])
    spectrum = (amplitudes[0, best] * kernels[0] * lines[0, best]).reshape(blur.shape)
    length = LENGTHS[best // len(DIRECTIONS)]
    model = fft.irfft2(spectrum, shape) if length < LENGTHS[-1] else None
    return Worm(float(gains[0, best]), float(gains[1].max()), length, model)


@lru_cache(maxsize=4)
def _lines(size: int, fwhm: float) -> tuple[Array, Array, Array]:
    """Return the lines' transforms with their squares, that of the blur, and weights for a mean."""
    f_x, f_y = frequencies((size, size))
    along = [f_x * np.cos(angle) + f_y * np.sin(angle) for angle in DIRECTIONS]
    lines = np.sinc(np.multiply.outer(np.multiply(LENGTHS, fwhm), along))
    lines = lines.reshape(len(LENGTHS) * len(DIRECTIONS), -1)
    blur = np.exp(-2 * (np.pi * BLUR) ** 2 * (f_x**2 + f_y**2))
    # A real transform keeps one of each pair of frequencies.
    weights = np.broadcast_to(np.where(f_x > 0, 2, 1) / size**2, blur.shape).ravel()
    return np.stack([lines, lines**2]), blur, weights
