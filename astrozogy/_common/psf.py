"""The one form in which every step sees a PSF."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._core.fourier import resized, shifted

#: The width of a Gaussian over its sigma, and the inverse.
SIGMA_TO_FWHM = 2.3548
FWHM_TO_SIGMA = 1 / SIGMA_TO_FWHM


class PSF(ABC):
    """A point spread function over a field. Subclasses can be pickled."""

    #: Whether `at` depends on position.
    varies: bool = False
    #: The fractional error of a flux that is fitted with it. Zero if it is taken as exact.
    error: float = 0.0

    @abstractmethod
    def at(self, x: float, y: float) -> Array:
        """Return the PSF near a position, centred on the middle pixel of a square.

        The stamp is float64, of unit sum and of the same odd size everywhere. For an
        undersampled image it is the mean over pixel phases.
        """

    def star(self, x: float, y: float) -> Array:
        """Return a star at exactly this position, on a stamp about the nearest pixel."""
        return shifted(self.at(x, y), x - round(x), y - round(y))


@dataclass(frozen=True)
class ConstantPSF(PSF):
    """One stamp for the whole field."""

    stamp: Array
    error: float = 0.0

    def at(self, x: float, y: float) -> Array:
        """Return the stamp."""
        return self.stamp


def flux_response(model: Array, star: Array) -> float:
    """Return sum(model star) / sum(model**2): the flux that a fit of one stamp finds in another."""
    return float(np.sum(model * resized(star, len(model) // 2)) / np.sum(model**2))


def fwhm_of(stamp: Array) -> float:
    """Return the diameter of the circle with the area that lies above half the stamp's peak.

    Nothing on a grid is narrower than a pixel.
    """
    middle = stamp.shape[0] // 2
    reach = min(middle, int(1.5 * np.sqrt(np.sum(stamp > stamp.max() / 2))) + 4)
    core = stamp[middle - reach : middle + reach + 1, middle - reach : middle + reach + 1]
    # Counting whole pixels is too coarse for a narrow PSF, so interpolate it first.
    steps = 8 if reach < 12 else 2
    pixels = np.arange(-reach, reach + 1)
    weights = np.sinc(np.arange(-reach * steps, reach * steps + 1)[:, None] / steps - pixels)
    fine = weights @ core @ weights.T
    return max(1.0, float(2 * np.sqrt(np.sum(fine > fine.max() / 2) / np.pi) / steps))
