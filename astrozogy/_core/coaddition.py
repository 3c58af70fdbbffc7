"""The proper coadd (section 3.2), of frames that were divided by their F_j.

A frame's weight is then w_j = F_j^2 / sigma_j^2, equation 24 reads F_r^2 = sum w_j, and

    R / F_r = sum_j (w_j / F_r^2) k_j * R_j

with * for convolution. Every PSF and kernel here is a real transform.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from astrozogy._core.fourier import Array


def regularised(p: Array, floor: float) -> Array:
    """Return a PSF's transform, regularised: it tends to `floor` where its amplitude is below that.

    Its phase would be random there, and so would the kernels, which would ring across the frame.
    Where every PSF is at its floor, the coadd is a plain weighted mean.
    """
    power = abs(p) ** 2
    noisy = floor**4 / (floor**4 + power**2)
    return p + noisy * (floor - p)


def power(p_j: Array, w_j: Any) -> Array:
    """Return one frame's term of the sum under the root, in equations 22 and 23."""
    return w_j * (p_j.real**2 + p_j.imag**2)


def coadd_psf(total_power: Array, total_weight: Any) -> Array:
    """Return P_R (equations 23 and 24), which is nowhere quite zero."""
    return np.sqrt(total_power / total_weight + 1e-20)


def kernel(p_j: Array, p_r: Array) -> Array:
    """Return k_j, the kernel of unit sum with which a frame enters the coadd (equation 22)."""
    return p_j.conj() / p_r


class Prediction:
    """What some frames together predict of each one: their coadd, at that frame's own PSF.

    With w_j the weights over their sum, the sky is the Wiener deconvolution

        T = (1 + floor^2) sum_j w_j conj(P_j) R_j / (sum_j w_j |P_j|^2 + floor^2)

    and frame j is predicted as P_j T. Frequencies at which P_R is below `floor` are thus left out.
    """

    def __init__(self, psfs: Sequence[Array], weights: Sequence[float], floor: float) -> None:
        self._psfs = psfs
        self._shares = [weight / sum(weights) for weight in weights]
        total = sum(power(p_j, w_j) for p_j, w_j in zip(psfs, self._shares, strict=True))
        self._gain = (1 + floor**2) / (total + floor**2)

    def sky(self, spectra: dict[int, Array]) -> Array:
        """Return R / (F_r P_R), from the frames' transforms by index. Others count as zero."""
        total = np.zeros_like(self._psfs[0])
        for j, spectrum in spectra.items():
            term = self._psfs[j].conj()
            term *= spectrum
            term *= self._shares[j]
            total += term
        total *= self._gain
        return total

    def frame(self, j: int, sky: Array) -> Array:
        """Return the transform of what a frame should show of that sky."""
        return self._psfs[j] * sky
