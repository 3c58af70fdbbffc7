"""How two frames of one sky relate: their PSFs and flux ratio, with a fitted correction.

The correction is a sum of smooth functions of frequency, each times a polynomial in position,
added to log(beta P_n / P_r). Its first three functions are the paper's beta, dx and dy (section
3.5). Since it goes into the PSFs and not the kernels, the noise of D stays white.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import fft, ndimage

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.frame import Frame
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.psf import FWHM_TO_SIGMA, PSF
from astrozogy._core import subtraction
from astrozogy._core.fourier import frequencies, low_frequencies, mean_over_frequencies, transform

HIGHEST_DEGREE = 3

#: Which of the functions change the flux ratio, the position, the width, the ellipticity and wings,
#: and the rest. Each group has a polynomial of its own degree.
GROUPS = FLUX, SHIFT, SIZE, PROFILE, DETAIL = tuple(map(slice, (0, 1, 3, 4, 9), (1, 3, 4, 9, 25)))
FUNCTIONS = DETAIL.stop

#: The kernels reach this many FWHM beyond the larger PSF stamp, and at least `LEAST_REACH` FWHM.
REACH_BEYOND_PSF, LEAST_REACH = 1.5, 6.0
#: They stop at this many pixels or `LEAST_REACH`; farther wings are too smooth to matter.
GREATEST_REACH = 52
#: The correction is fitted on squares that reach this many FWHM, binned to this many pixels a FWHM.
FITTED_REACH, NYQUIST_FWHM = 5.5, 2.4
#: For many sources, the PSFs are interpolated between so many places along each side.
PSF_NODES = 4
#: A measured PSF's transform is trusted down to this. Its stamp is too smooth to tell.
MEASURED_FLOOR = 1e-3
#: The correction may change a transform by up to this many e-folds.
GREATEST_CORRECTION = 4.0
#: An image whose PSF is not yet known is cleaned as if it were this sharp, in pixels.
SHARPEST_FWHM = 1.5


@dataclass(frozen=True)
class BorrowedPSF(PSF):
    """The other image's PSF, from which the fit on galaxies starts (section 4.10)."""

    lender: PSF
    #: Its width over the lender's.
    stretch: float = 1.0
    error: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "varies", self.lender.varies)

    def at(self, x: float, y: float) -> Array:
        """Return the other image's PSF near a position, stretched."""
        stamp = self.lender.at(x, y)
        if self.stretch == 1:
            return stamp
        places = (np.indices(stamp.shape) - len(stamp) // 2) / self.stretch + len(stamp) // 2
        stamp = ndimage.map_coordinates(stamp, places, order=3)
        return stamp / stamp.sum()


@dataclass(frozen=True, eq=False)
class Match:
    """Everything, the noise apart, that the kernels depend on."""

    psf_new: PSF
    psf_reference: PSF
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
        size = _quick_side(2 * max(reach, LEAST_REACH * fwhm))
        floors = [
            MEASURED_FLOOR if psf.error else subtraction.transform_floor(stamp)
            for psf, stamp in zip(psfs, stamps, strict=True)
        ]
        return cls(*psfs, new.shape, fwhm, size // 2, max(floors))

    def for_fitting(self) -> "Match":
        """Return the match on the smallest square and band that hold what the stars can tell."""
        size = min(_quick_side(2 * FITTED_REACH * max(self.fwhm, NYQUIST_FWHM)), self.grid[0])
        band = min(_quick_side(size * NYQUIST_FWHM / self.fwhm), size)
        return replace(self, radius=size // 2, band=band)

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

    @cached_property
    def functions(self) -> Array:
        """The correction's functions, each changing a star by about its coefficient."""
        return low_frequencies(_functions(self.grid, self.fwhm * FWHM_TO_SIGMA), self.side)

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
        psfs = self.psf_new, self.psf_reference
        transforms = np.array([transform(psf.at(x, y), self.grid) for psf in psfs])
        return low_frequencies(transforms, self.side)

    def measured_transforms_at(self, x: Array, y: Array) -> Array:
        """Return them for many positions, in single precision, of shape (2, positions, ...)."""
        if not (self.psf_new.varies or self.psf_reference.varies):
            one = self.measured_transforms(x[0], y[0]).astype(np.complex64)[:, None]
            return np.broadcast_to(one, (2, len(x), *one.shape[2:]))
        if len(x) <= PSF_NODES**2:
            return np.stack(list(map(self.measured_transforms, x, y)), 1).astype(np.complex64)
        # A polynomial through Chebyshev nodes follows a smooth PSF at a fraction of the cost.
        nodes = chebpts1(PSF_NODES)
        columns, rows = ((nodes + 1) / 2 * side for side in self.shape[::-1])
        table = np.array([self.measured_transforms(u, v) for v in rows for u in columns])
        across, down = (
            chebvander(2 * place / side - 1, PSF_NODES - 1)
            @ np.linalg.inv(chebvander(nodes, PSF_NODES - 1))
            for place, side in zip((x, y), self.shape[::-1], strict=True)
        )
        weights = (down[:, :, None] * across[:, None]).reshape(len(x), -1).astype(np.float32)
        return np.tensordot(weights, table.astype(np.complex64), 1).swapaxes(0, 1)

    def psf_transforms(self, x: Any, y: Any, measured: Array | None = None) -> tuple[Array, Array]:
        """Return the transforms of the corrected P_n and P_r.

        Positions may be arrays if `measured` holds the uncorrected transforms at them.
        """
        p_n, p_r = self.measured_transforms(x, y) if measured is None else measured
        if not self.coefficients.any():
            return p_n, p_r
        correction, functions = (
            self.correction(x, y).astype(p_n.dtype),
            self.functions.astype(p_n.dtype),
        )
        shift = np.tensordot(correction[..., SHIFT], functions[SHIFT], 1)
        shape = np.tensordot(correction[..., SIZE.start :], functions[SIZE.start :], 1)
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


def _quick_side(least: float) -> int:
    """Return the first odd length from about this one on whose transforms are quick."""
    side = 2 * int(least / 2) + 1
    while fft.next_fast_len(side) != side:
        side += 2
    return side


def _exp(exponent: Array) -> Array:
    """Return a complex exponential of bounded size, through NumPy's much quicker real functions."""
    size = np.exp(exponent.real.clip(-GREATEST_CORRECTION, GREATEST_CORRECTION))
    phase, result = exponent.imag.copy(), np.empty_like(exponent)
    result.real, result.imag = size * np.cos(phase), size * np.sin(phase)
    return result


@lru_cache(2)
def _functions(grid: Shape, sigma: float) -> Array:
    """Return the transforms of a delta function and of Gaussian derivatives about a PSF's width."""
    f_x, f_y = frequencies(grid)

    def derivative(f: Array, order: int) -> Array:
        # An odd derivative jumps at the Nyquist frequency, and would ring unless it fades there.
        return (2j * np.pi * f) ** order * (1 - (2 * f) ** 12) ** (order % 2)

    def gaussian(width: float) -> Array:
        return np.exp(-2 * (np.pi * width * sigma) ** 2 * (f_x**2 + f_y**2))

    def derivatives(order: int, width: float) -> list[Array]:
        return [
            derivative(f_x, order - k) * derivative(f_y, k) * gaussian(width)
            for k in range(order + 1)
        ]

    xx, xy, yy = derivatives(2, 0.5)
    width = [gaussian(0.5) - 1, xx - yy, xy, xx + yy, gaussian(1.5) - 1, gaussian(3.5) - 1]
    detail = [
        term
        for order, scale in ((1, 0.5), (3, 0.5), (4, 0.5), (1, 1.5), (2, 1.5))
        for term in derivatives(order, scale)
    ]
    star = gaussian(1) ** 2
    shifts, shapes = derivatives(1, 0), []
    for term in width + detail:
        # A change of shape goes into both PSFs, where any shift in it would move the transients.
        for shift in shifts:
            overlap = mean_over_frequencies(star * (shift.conj() * term).real)
            term = term - shift * overlap / mean_over_frequencies(star * abs(shift) ** 2)
        shapes.append(term / np.sqrt(np.average(abs(term) ** 2, weights=star)))
    return np.array([gaussian(0), *shifts, *shapes], np.complex64)
