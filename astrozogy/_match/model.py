"""How two frames of one sky relate: their PSFs and flux ratio, with a fitted correction.

The correction adds sum_k c_k(x, y) g_k(f) to ln(beta P_n / P_r). The g_k are the functions of
frequency in `basis`, and each c_k is a polynomial in position. Since the correction goes into the
PSFs and not into the kernels, the noise of D stays white.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from scipy import ndimage

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.frame import Frame
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.psf import PSF
from astrozogy._core import subtraction
from astrozogy._core.fourier import fast_odd_side
from astrozogy._match.basis import FUNCTIONS, SHAPE, SHIFT, CorrectionBasis, correction_basis
from astrozogy._match.dft import band_transform

#: That of the polynomials c_k. A cubic follows the optics' aberrations over a field.
HIGHEST_DEGREE = 3
#: The kernels reach this many FWHM beyond the larger PSF stamp, and at least `LEAST_REACH` FWHM.
REACH_BEYOND_PSF, LEAST_REACH = 1.5, 6.0
#: They stop at this many pixels or `LEAST_REACH`; farther wings are too smooth to matter.
GREATEST_REACH = 52
#: The correction is fitted on squares that reach this many FWHM, binned to this many pixels a FWHM.
FITTED_REACH, NYQUIST_FWHM = 5.5, 2.4
#: A measured PSF's transform is trusted down to this. Its stamp is too smooth to tell.
MEASURED_FLOOR = 1e-3
#: The correction may change a transform by up to this many e-folds.
GREATEST_CORRECTION = 4.0
#: An image whose PSF is not yet known is cleaned as if it were this sharp, in pixels.
SHARPEST_FWHM = 1.5


@dataclass(frozen=True)
class BorrowedPSF(PSF):
    """The other image's PSF, from which the fit on galaxies starts (section 4.10)."""

    other: PSF
    #: Its width over the other's.
    stretch: float = 1.0
    error: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "varies", self.other.varies)

    def at(self, x: float, y: float) -> Array:
        """Return the other image's PSF near a position, stretched."""
        stamp = self.other.at(x, y)
        if self.stretch == 1:
            return stamp
        places = (np.indices(stamp.shape) - len(stamp) // 2) / self.stretch + len(stamp) // 2
        stamp = ndimage.map_coordinates(stamp, places, order=3)
        return stamp / stamp.sum()


@dataclass(frozen=True, eq=False)
class PSFSampler:
    """Gives a PSF's transforms at many positions on a frame, from few calls of the PSF."""

    psf: PSF
    shape: Shape

    def transforms(self, x: Array, y: Array, period: int, side: int) -> Array:
        """Return `band_transform` of the PSF at positions, in single precision.

        If the positions outnumber the nodes, the PSF is a polynomial through Chebyshev nodes, of
        `HIGHEST_DEGREE` along each axis.
        """
        nodes = chebpts1(HIGHEST_DEGREE + 1)
        if not self.psf.varies:
            one = band_transform(self.psf.at(x[0], y[0]).astype(np.float32), period, side)
            return np.broadcast_to(one, (len(x), *one.shape))
        if len(x) <= len(nodes) ** 2:
            return band_transform(np.array(list(map(self.psf.at, x, y)), np.float32), period, side)
        across, down = (
            np.vander(2 * place / length - 1, len(nodes)) @ np.linalg.inv(np.vander(nodes))
            for place, length in zip((x, y), self.shape[::-1], strict=True)
        )
        weights = (down[:, :, None] * across[:, None]).reshape(len(x), -1).astype(np.float32)
        return np.tensordot(weights, band_transform(self._stamps_at_nodes, period, side), 1)

    @cached_property
    def _stamps_at_nodes(self) -> Array:
        rows, columns = np.outer(self.shape, (chebpts1(HIGHEST_DEGREE + 1) + 1) / 2)
        return np.array([self.psf.at(x, y) for y in rows for x in columns], np.float32)


@dataclass(frozen=True, eq=False)
class Match:
    """Everything, the noise apart, that the kernels depend on."""

    #: P_n and P_r, before the correction.
    samplers: tuple[PSFSampler, PSFSampler]
    shape: Shape
    #: The larger of the two PSFs' widths.
    fwhm: float
    #: The kernels are squares of side 2 radius + 1.
    radius: int
    floor: float
    #: Beta between the frames' pixels, before the correction.
    flux_ratio: float = 1.0
    #: A row for each function, a column for each term of the polynomial.
    coefficients: Array = field(
        default_factory=lambda: np.zeros((FUNCTIONS, term_count(HIGHEST_DEGREE)))
    )
    #: The amplitude spectrum that correlated noise in the inputs gives to D, of any level.
    colour: Array | None = None
    #: The side of the coarser square whose frequencies alone the transforms hold, if any.
    band: int | None = None

    @classmethod
    def between(cls, new: Frame, reference: Frame) -> "Match":
        """Return the uncorrected match of two frames on one grid."""
        middle = (new.shape[1] - 1) / 2, (new.shape[0] - 1) / 2
        psfs = new.psf, reference.psf
        stamps = [psf.at(*middle) for psf in psfs]
        fwhm = max(new.fwhm, reference.fwhm)
        reach = min(
            max(len(stamp) // 2 for stamp in stamps) + REACH_BEYOND_PSF * fwhm, GREATEST_REACH
        )
        size = fast_odd_side(2 * max(reach, LEAST_REACH * fwhm))
        floors = [
            MEASURED_FLOOR if psf.error else subtraction.transform_floor(stamp)
            for psf, stamp in zip(psfs, stamps, strict=True)
        ]
        samplers = PSFSampler(new.psf, new.shape), PSFSampler(reference.psf, new.shape)
        return cls(samplers, new.shape, fwhm, size // 2, max(floors))

    def for_fitting(self) -> "Match":
        """Return the match on the smallest square and band that hold what the stars can tell."""
        size = min(fast_odd_side(2 * FITTED_REACH * max(self.fwhm, NYQUIST_FWHM)), self.grid[0])
        band = min(fast_odd_side(size * NYQUIST_FWHM / self.fwhm), size)
        return replace(self, radius=size // 2, band=band)

    @property
    def psf_new(self) -> PSF:
        """P_n, before the correction."""
        return self.samplers[0].psf

    @property
    def psf_reference(self) -> PSF:
        """P_r, before the correction."""
        return self.samplers[1].psf

    @property
    def side(self) -> int:
        """The rows of each transform."""
        return self.band or self.grid[0]

    @property
    def grid(self) -> Shape:
        """The shape of the kernels."""
        return 2 * self.radius + 1, 2 * self.radius + 1

    @property
    def varies(self) -> bool:
        """Whether anything depends on position."""
        fitted = self.coefficients[:, 1:].any()
        return bool(self.psf_new.varies or self.psf_reference.varies or fitted)

    @property
    def basis(self) -> CorrectionBasis:
        """The correction's functions of frequency."""
        return correction_basis(self.grid[0], self.side, self.fwhm)

    def correction(self, x: Any, y: Any) -> Array:
        """Return each function's coefficient at positions, along a new last axis."""
        return field_terms(x, y, self.shape, HIGHEST_DEGREE) @ self.coefficients.T

    def beta(self, x: Any, y: Any) -> Array:
        """Return the flux ratio at positions."""
        return self.flux_ratio * np.exp(self.correction(x, y)[..., 0])

    @cached_property
    def bounds(self) -> subtraction.Bounds:
        """What keeps the kernels compact."""
        return subtraction.Bounds(self.grid[0], self.fwhm, self.floor)

    def measured_transforms(self, x: float, y: float) -> Array:
        """Return the transforms of P_n and P_r before the correction."""
        stamps = (np.asarray(sampler.psf.at(x, y), float) for sampler in self.samplers)
        return np.array([band_transform(stamp, self.grid[0], self.side) for stamp in stamps])

    def measured_transforms_at(self, x: Array, y: Array) -> Array:
        """Return them for many positions, in single precision, of shape (2, positions, ...)."""
        return np.array([each.transforms(x, y, self.grid[0], self.side) for each in self.samplers])

    def psf_transforms(self, x: Any, y: Any, measured: Array | None = None) -> tuple[Array, Array]:
        """Return the transforms of the corrected P_n and P_r.

        Positions may be arrays if `measured` holds the uncorrected transforms at them.
        """
        p_n, p_r = self.measured_transforms(x, y) if measured is None else measured
        if not self.coefficients.any():
            return p_n, p_r
        correction = self.correction(x, y)
        shift, shape = (self.basis.combined(correction, which) for which in (SHIFT, SHAPE))
        # The PSFs share the correction by their variances. The new image's positions stay.
        var_n, var_r = self.psf_new.error**2 + 1e-12, self.psf_reference.error**2 + 1e-12
        share = float(var_n / (var_n + var_r))
        return p_n * _exp(share * shape), p_r * _exp((share - 1) * shape - shift)

    def kernels(self, x: float, y: float, variance_ratio: float) -> subtraction.Kernels:
        """Return the kernels at a position, for the new image's sky variance over the other's."""
        p_n, p_r = self.psf_transforms(x, y)
        beta, colour = float(self.beta(x, y)), self.colour
        exact = subtraction.exact_kernels(p_n, p_r, float(variance_ratio), 1.0, beta, self.bounds)
        return subtraction.compact_kernels(exact, 1.0 if colour is None else colour / colour[0, 0])


def _exp(exponent: Array) -> Array:
    """Return a complex exponential of bounded size, through NumPy's much quicker real functions."""
    size = np.exp(exponent.real.clip(-GREATEST_CORRECTION, GREATEST_CORRECTION))
    phase, result = exponent.imag.copy(), np.empty_like(exponent)
    result.real, result.imag = size * np.cos(phase), size * np.sin(phase)
    return result
