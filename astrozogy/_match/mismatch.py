"""The mismatch that each source shows: its difference, regressed on the static sky."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._match.model import Match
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

    @classmethod
    def joined(cls, parts: list["Mismatch"]) -> "Mismatch":
        """Return the sources of several as one."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class Regression:
    """The regressors of some patches, which serve for several rounds of small corrections."""

    def __init__(self, patches: Patches, match: Match) -> None:
        self._patches = patches
        kernels = patches.kernels(match)
        static = kernels.static_sky(patches.new, patches.reference)
        columns = patches.window(static[:, None] * match.functions.astype(np.complex64))
        self._columns = columns.reshape(*columns.shape[:2], -1)
        self._weights = patches.weights(kernels).reshape(len(patches), -1)

    def mismatch(self, match: Match) -> Mismatch:
        """Return what the sources ask of the correction, given the current one."""
        patches = self._patches
        difference = patches.window(
            patches.kernels(match).difference(patches.new, patches.reference)
        )
        difference = difference.reshape(len(patches), -1)
        estimates, precision, residual = _regress(self._columns, difference, self._weights)

        weights = self._weights
        tolerance = 1 + weights * (TOLERATED_RESIDUAL * self._columns[:, 0]) ** 2
        excess = weights * residual**2 / (tolerance * OUTLIER_SIGMAS**2)
        marred = (excess > 1).any(axis=1)
        estimates[marred], precision[marred], _ = _regress(
            self._columns[marred], difference[marred], (weights / (1 + excess**2))[marred]
        )
        estimates += match.correction(patches.x, patches.y)
        return Mismatch(patches.x, patches.y, estimates, precision)


def _regress(columns: Array, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Fit each patch with the columns and a sky level; return estimates, precision, residuals."""
    share = weights / (weights.sum(axis=1, keepdims=True) + np.finfo(np.float32).tiny)
    columns = columns - columns @ share[..., None]
    values = values - np.sum(share * values, axis=1, keepdims=True)
    root = np.sqrt(weights)
    scaled = (columns * root[:, None]).astype(float)
    precision = scaled @ scaled.swapaxes(1, 2)
    diagonal = np.einsum("nii->ni", precision)
    diagonal += RIDGE * diagonal + RIDGE
    estimates = np.linalg.solve(precision, scaled @ (root * values)[..., None]).swapaxes(1, 2)
    residual = values - (estimates.astype(np.float32) @ columns)[:, 0]
    return estimates[:, 0], precision, residual
