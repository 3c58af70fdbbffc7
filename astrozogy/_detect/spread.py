"""The fit of light that is spread wider than a point source (section 3.7)."""

from functools import lru_cache

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, cut
from astrozogy._core.fourier import frequencies
from astrozogy._detect.patch import Point

# Lengths are in FWHM.

#: The sigmas of the round glows that are tried.
GLOWS = (0.5, 0.8, 1.3)
#: The two ends of the lines that are tried, from the peak.
LINES = ((-1.1, 1.1), (-2.0, 2.0), (-0.9, 2.9), (-2.9, 0.9))
DIRECTIONS = np.linspace(0, np.pi, 12, endpoint=False)
#: Two point sources closer than this cannot be told from a short line.
RESOLVED = 1.2


def fit_spread(point: Point) -> tuple[float, float]:
    """Return the chi-square that a glow or line gains on a point, and that a second point does."""
    patch, sign = point.patch, np.sign(point.flux)
    shape = patch.values.shape
    variance = patch.variance_at(point.x, point.y)
    psf = point.basis[0].reshape(shape)
    # A bright star nearby is noisier than the peak, and what it leaves must count for less.
    noise = cut(patch.maps.flux_error, patch.box, np.inf) / point.flux_err
    damped = point.model + (patch.values - point.model) / np.maximum(noise, 1) ** 2
    values, response = fft.rfft2(np.stack([damped, psf]))
    cross, power = values * response.conj(), abs(response) ** 2

    shapes, squared_shapes = _shapes(len(psf), patch.maps.fwhm)
    overlaps = np.maximum(sign * (shapes @ cross.ravel()).real, 0)
    spread = np.max(overlaps**2 / (squared_shapes @ power.ravel())) / variance

    left, likeness = fft.irfft2(np.stack([cross - point.flux * power, power]), shape)
    lags = fft.fftfreq(len(psf), 1 / len(psf))
    apart = np.hypot(lags, lags[:, None]) >= RESOLVED * patch.maps.fwhm
    norms = likeness[0, 0] - likeness[apart] ** 2 / likeness[0, 0]
    second = np.max(np.maximum(sign * left[apart], 0) ** 2 / norms) / variance
    return float(spread - point.significance**2), float(second)


@lru_cache(maxsize=4)
def _shapes(size: int, fwhm: float) -> tuple[Array, Array]:
    """Return the shapes' conjugate transforms and their squares, weighted to give means."""
    f_x, f_y = (f * fwhm for f in frequencies((size, size)))
    shapes = [np.exp(-2 * (np.pi * sigma) ** 2 * (f_x**2 + f_y**2)) for sigma in GLOWS]
    for angle in DIRECTIONS:
        along = f_x * np.cos(angle) + f_y * np.sin(angle)
        shapes += [
            np.sinc(along * (end - start)) * np.exp(1j * np.pi * along * (start + end))
            for start, end in LINES
        ]
    # A real transform keeps one of each pair of frequencies.
    weights = np.where(f_x > 0, 2, 1) / size**2
    stack = np.array(shapes)
    return (stack * weights).reshape(len(stack), -1), (abs(stack) ** 2 * weights).reshape(
        len(stack), -1
    )
