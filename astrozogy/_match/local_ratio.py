"""The flux ratio at one place, with the source there left out, and with patchy cloud kriged."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.linear_algebra import whiten
from astrozogy._common.robust_fit import LEAST_PENALTY
from astrozogy._common.variance_components import USUAL_SCATTER

#: The correlation lengths that are tried for cloud, in mean distances between the sources,
LENGTHS = 1.5, 3.0, 6.0
#: and the shares of the sources' scatter that it may explain.
CORRELATED_SHARES = 0.7, 0.95, 0.995
#: Weaker patterns come as often from the PSF's errors, which do not act on the flux in an aperture.
LEAST_CLOUD = 5 * USUAL_SCATTER


@dataclass(frozen=True, eq=False)
class RatioResiduals:
    """How the flux of each static source differs from the fitted ratio. All are fractions."""

    x: Array
    y: Array
    residual: Array
    #: From the pixels' noise and the sources' own `scatter` together.
    variance: Array
    #: The derivative of the fit at each source by that source's own flux.
    leverage: Array
    scatter: float = field(kw_only=True)

    @property
    def ratio_error(self) -> float:
        """The usual error of the fitted ratio."""
        return float(np.sqrt(np.median(self.variance * self.leverage)))

    def correction(self, x: Array, y: Array, same_place: float) -> tuple[Array, Array]:
        """Return what to add to the logarithm of the fitted ratio, and the variance that adds.

        Without a source of leverage h, residual r and variance v, the fit at its place is lower by
        r h / (1 - h), and has v h^2 / (1 - h) more variance. A position is a source's own if it is
        within `same_place` pixels. Residuals that are correlated over the field are kriged.
        """
        distance = np.hypot(np.subtract.outer(x, self.x), np.subtract.outer(y, self.y))
        index, own = distance.argmin(axis=-1), distance.min(axis=-1) < same_place
        odds = own * self.leverage[index] / (1 - self.leverage[index])
        offset, variance = (
            -odds * self.residual[index],
            odds * (self.variance * self.leverage)[index],
        )
        if self._cloud is not None:
            length, amplitude, inverse = self._cloud
            weights = inverse @ self.residual
            elsewhere = amplitude * np.exp(-0.5 * (distance / length) ** 2) @ weights
            # The prediction for a source from all the others has a closed form.
            at_source = (self.residual - weights / inverse.diagonal())[index]
            offset = offset + np.nan_to_num(np.where(own, at_source, elsewhere))
        return offset, variance

    @cached_property
    def _cloud(self) -> tuple[float, float, Array] | None:
        """The length L and variance A of a Gaussian process, and the inverse of the covariance.

        The covariance of two sources at a distance d is A exp(-d^2 / 2 L^2). L and A are those
        with the most evidence. The result is None if uncorrelated residuals do about as well.
        """
        count, scatter = len(self.x), self.scatter**2
        squared = np.subtract.outer(self.x, self.x) ** 2 + np.subtract.outer(self.y, self.y) ** 2
        spacing = np.sqrt(np.ptp(self.x) * np.ptp(self.y) / count)
        if not spacing or self.scatter < LEAST_CLOUD:
            return None

        def covariance(length: float, amplitude: float) -> Array:
            white = np.maximum(self.variance - amplitude, (1 - CORRELATED_SHARES[-1]) * scatter)
            return np.diag(white) + amplitude * np.exp(-0.5 * squared / length**2)

        def evidence(trial: tuple[float, float]) -> float:
            whitened, log_determinant = whiten(covariance(*trial), self.residual)
            return float(-whitened @ whitened) - log_determinant

        trials = [(a * spacing, b * scatter) for a in LENGTHS for b in CORRELATED_SHARES]
        best = max(trials, key=evidence)
        # The process has two parameters.
        if evidence(best) < evidence((spacing, 0)) + 2 * LEAST_PENALTY:
            return None
        return *best, np.linalg.inv(covariance(*best))
