"""The mismatch that each source shows: its difference, regressed on the static sky."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._core.fourier import frequencies, mean_over_frequencies
from astrozogy._match.model import FUNCTIONS, Match
from astrozogy._match.patches import Patches

#: A pixel this many sigmas from the regression has half its weight: it holds a cosmic ray or a
#: neighbour that varied.
OUTLIER_SIGMAS = 4.0
#: The share of a pixel's light that may be left over before that counts against it.
TOLERATED_RESIDUAL = 0.01
#: Added to the normal equations' diagonal, as a share of it, since the functions nearly coincide.
RIDGE = 1e-6


@dataclass(frozen=True)
class Mismatch:
    """Each source's own estimate of the correction's coefficients."""

    x: Array
    y: Array
    estimates: Array
    #: Their inverse covariance, from the pixels' noise alone.
    precision: Array
    #: The same two if a point source of any flux appeared at the source's place.
    estimates_if_changed: Array
    precision_if_changed: Array

    def allowing_changes(self, changed: Array) -> tuple[Array, Array]:
        """Return the estimates and their precision, given which sources have changed."""
        return (
            np.where(changed[:, None], self.estimates_if_changed, self.estimates),
            np.where(changed[:, None, None], self.precision_if_changed, self.precision),
        )

    @classmethod
    def joined(cls, parts: list["Mismatch"]) -> "Mismatch":
        """Return the sources of several as one."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class Regression:
    """The regressors of some patches, which serve for several rounds of small corrections."""

    def __init__(self, patches: Patches, match: Match) -> None:
        self._patches, self._match = patches, match
        kernels = self._kernels = patches.kernels(match)
        static = kernels.static_sky(patches.new, patches.reference)
        # The last column is a point source, in units of the static one's flux.
        f_x, f_y = (f * match.side / match.grid[0] for f in frequencies((match.side,) * 2))
        x, y = ((p - np.rint(p))[:, None, None] for p in (patches.x, patches.y))
        point = kernels.p_d * np.exp(-2j * np.pi * f_x * x) * np.exp(-2j * np.pi * f_y * y)
        flux = (
            mean_over_frequencies((point.conj() * static).real)[:, None, None] / kernels.sharpness
        )
        spectra = np.empty((len(patches), FUNCTIONS + 1, *static.shape[1:]), np.complex64)
        np.multiply(static[:, None], match.functions.astype(np.complex64), out=spectra[:, :-1])
        spectra[:, -1] = flux * point
        columns = patches.window(spectra)
        self._columns = columns.reshape(*columns.shape[:2], -1)
        self._weights = patches.weights(kernels).reshape(len(patches), -1)

    def mismatch(self, match: Match) -> Mismatch:
        """Return what the sources ask of the correction, given the current one."""
        patches = self._patches
        kernels = self._kernels if match is self._match else patches.kernels(match)
        difference = patches.window(kernels.difference(patches.new, patches.reference))
        difference = difference.reshape(len(patches), -1)
        weights = self._weights
        pull, precision, residual = _regress(self._columns, difference, weights)

        tolerance = 1 + weights * (TOLERATED_RESIDUAL * self._columns[:, 0]) ** 2
        excess = weights * residual**2 / (tolerance * OUTLIER_SIGMAS**2)
        marred = (excess > 1).any(axis=1)
        pull[marred], precision[marred], _ = _regress(
            self._columns[marred], difference[marred], (weights / (1 + excess**2))[marred]
        )
        current, steady = match.correction(patches.x, patches.y), precision[:, :-1, :-1]
        if_steady = np.linalg.solve(steady, pull[:, :-1])[..., 0] + current
        if_changed = np.linalg.solve(precision, pull)[:, :-1, 0] + current
        changed = steady - precision[:, :-1, -1:] * precision[:, -1:, :-1] / precision[:, -1:, -1:]
        return Mismatch(patches.x, patches.y, if_steady, steady, if_changed, changed)


def _regress(columns: Array, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Fit each patch with the columns X and a sky level, for weights W.

    Return X^T W values, the precision X^T W X, and the residuals.
    """
    share = weights / (weights.sum(axis=1, keepdims=True) + np.finfo(np.float32).tiny)
    columns = columns - columns @ share[..., None]
    values = values - np.sum(share * values, axis=1, keepdims=True)
    root = np.sqrt(weights)
    scaled = (columns * root[:, None]).astype(float)
    precision, pull = scaled @ scaled.swapaxes(1, 2), scaled @ (root * values)[..., None]
    diagonal = np.einsum("nii->ni", precision)
    diagonal += RIDGE * diagonal + RIDGE
    estimates = np.linalg.solve(precision, pull).swapaxes(1, 2)
    return pull, precision, values - (estimates.astype(np.float32) @ columns)[:, 0]
