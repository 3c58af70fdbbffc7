"""Each source's own estimate of the correction: its difference, regressed on the static sky.

To first order, an error c in the correction's coefficients leaves, in the transform of D,

    sum_k c_k g_k T + a P_D

where T is the static sky as it would look in D, and a is the change of the source itself. T is the
pair's proper coadd, whose noise is independent of D's, so the regression is not biased.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.linear_algebra import inverses
from astrozogy._common.robust_fit import OUTLIER_SIGMAS, outlier_weights
from astrozogy._core.fourier import frequencies, mean_over_frequencies
from astrozogy._match.basis import FUNCTIONS
from astrozogy._match.model import Match
from astrozogy._match.patches import PatchPairs

#: A residual below this share of a pixel's light is an error of the PSF, and no outlier.
TOLERATED_RESIDUAL = 0.01
#: Added to the normal equations' diagonal, as a share of it, since the functions nearly coincide.
RIDGE = 1e-6


@dataclass(frozen=True)
class SourceEstimates:
    """Parameters that were fitted for each source, with their errors from the pixels' noise."""

    #: Of shape (sources, parameters).
    values: Array
    #: Of shape (sources, parameters, parameters). One is the inverse of the other.
    covariance: Array
    precision: Array

    @classmethod
    def joined(cls, parts: list["SourceEstimates"]) -> "SourceEstimates":
        """Return the sources of several as one."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def without_change(self, changed: Array) -> "SourceEstimates":
        """Return the estimates of c, given those of (c, a) and which sources have changed.

        For those that have, a is marginalised. For the others, it is set to zero.
        """
        values, covariance, precision = self.values, self.covariance, self.precision
        slope = ~changed[:, None] * covariance[:, :-1, -1] / covariance[:, -1:, -1]
        lost = changed[:, None] * precision[:, :-1, -1] / precision[:, -1:, -1]
        return SourceEstimates(
            values[:, :-1] - slope * values[:, -1:],
            covariance[:, :-1, :-1] - slope[..., None] * covariance[:, -1:, :-1],
            precision[:, :-1, :-1] - lost[..., None] * precision[:, -1:, :-1],
        )


class Regression:
    """The regressors of some patches, which serve for several rounds of small corrections."""

    def __init__(self, patches: PatchPairs, match: Match) -> None:
        self._patches, self._match = patches, match
        kernels = self._kernels = patches.kernels(match)
        static = kernels.static_sky(*patches.pixels)
        f_x, f_y = (f * match.side / match.grid[0] for f in frequencies((match.side,) * 2))
        x, y = ((p - np.rint(p))[:, None, None] for p in (patches.x, patches.y))
        point = kernels.p_d * np.asarray(np.exp(-2j * np.pi * f_x * x), np.complex64)
        point *= np.asarray(np.exp(-2j * np.pi * f_y * y), np.complex64)
        flux = mean_over_frequencies((point.conj() * static).real)[:, None, None]

        spectra = np.empty((len(static), FUNCTIONS + 1, *static.shape[1:]), np.complex64)
        np.multiply(static[:, None], match.basis.functions, out=spectra[:, :-1])
        # The change a is in units of the source's static flux.
        spectra[:, -1] = flux / kernels.sharpness * point
        self._columns, self._weights = patches.window(spectra), patches.weights(kernels)
        self._least_squares = _LeastSquares(self._columns, self._weights)

    def estimates(self, match: Match) -> SourceEstimates:
        """Return each source's (c, a), from its difference under the current correction."""
        patches, weights, plain = self._patches, self._weights, self._least_squares
        kernels = self._kernels if match is self._match else patches.kernels(match)
        difference = patches.window(kernels.difference(*patches.pixels))
        values, residuals = plain.solve(difference)
        covariance, precision = plain.covariance.copy(), plain.precision.copy()

        # Patches with a cosmic ray, or a neighbour that varied, are fitted again without it.
        chi_squared = residuals**2 / (1 + weights * (TOLERATED_RESIDUAL * self._columns[:, 0]) ** 2)
        if (again := chi_squared.max(axis=1) > OUTLIER_SIGMAS**2).any():
            weights = weights[again] * outlier_weights(chi_squared[again])
            robust = _LeastSquares(self._columns[again], weights)
            values[again], _ = robust.solve(difference[again])
            covariance[again], precision[again] = robust.covariance, robust.precision
        values[:, :-1] += match.correction(patches.x, patches.y)
        return SourceEstimates(values, covariance, precision)


class _LeastSquares:
    """Weighted linear fits, each of some columns and a constant for the background.

    `columns` is (patches, parameters, pixels), and `weights` (patches, pixels).
    """

    def __init__(self, columns: Array, weights: Array) -> None:
        self._share = weights / (weights.sum(axis=1, keepdims=True) + np.finfo(np.float32).tiny)
        self._root = np.sqrt(weights)
        # Taking out the weighted means is the same as fitting a constant.
        self._design = columns - columns @ self._share[..., None]
        self._design *= self._root[:, None]
        design = self._design.astype(float)
        self.precision = design @ design.swapaxes(1, 2)
        diagonal = np.einsum("nii->ni", self.precision)
        diagonal += RIDGE * diagonal + RIDGE
        self.covariance = inverses(self.precision)

    def solve(self, pixels: Array) -> tuple[Array, Array]:
        """Return the parameters that fit (patches, pixels) values, and the residuals in sigmas."""
        pixels = self._root * (pixels - np.sum(self._share * pixels, axis=1, keepdims=True))
        values = (self.covariance @ (self._design @ pixels[..., None]))[..., 0]
        return values, pixels - (np.asarray(values[:, None], np.float32) @ self._design)[:, 0]
