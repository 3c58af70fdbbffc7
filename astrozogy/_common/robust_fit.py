"""Linear least squares with outliers, and the statistics by which models are compared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astrozogy._common.arrays import Array

#: Residuals follow Student's t with these degrees of freedom: the usual choice for outliers.
DEGREES_OF_FREEDOM = 4.0
#: The least fall in chi-squared that justifies a parameter: two sigmas, or odds of 7 to 1.
LEAST_PENALTY = 4.0
#: A value this many sigmas from a model is an outlier. Noise gives one in 16,000.
OUTLIER_SIGMAS = 4.0
#: The median of chi-squared, for each number of degrees of freedom.
MEDIAN_CHI_SQUARED = {1: 0.4549, 2: 2 * np.log(2)}


@dataclass(frozen=True, eq=False)
class RobustFit:
    """A linear model of real values, or of complex ones that stand for pairs."""

    coefficients: Array
    #: For complex coefficients, that of their real or their imaginary parts.
    covariance: Array
    residuals: Array
    variance: Array

    @cached_property
    def cost(self) -> float:
        """The Bayesian information criterion, by which the lowest of several models is the best.

        With n values of d parts each, nu degrees of freedom and k coefficients, it is

            sum[(nu + d) ln(1 + |r|^2 / (nu V)) + d ln V] + d k ln(d n)
        """
        parts, nu = _parts(self.residuals), DEGREES_OF_FREEDOM
        misfit = (nu + parts) * np.log1p(np.abs(self.residuals) ** 2 / (nu * self.variance))
        penalty = max(LEAST_PENALTY, np.log(parts * len(self.residuals))) * len(self.coefficients)
        return float(np.sum(misfit + parts * np.log(self.variance)) + parts * penalty)


def robust_fit(
    design: Array, values: Array, variance: Array, residuals: Array, rounds: int
) -> RobustFit:
    """Fit a linear model under Student's t, by iteratively reweighted least squares.

    Each round weighs a value by (nu + d) / (nu V + |r|^2), with r its residual in the last.

    Parameters
    ----------
    design : (values, terms) array
    values, variance : (values,) arrays
        The variance V is that of each part of a complex value.
    residuals : (values,) array
        Those of a first guess, such as the median or a simpler model.
    rounds : int
    """
    nu, adjoint = DEGREES_OF_FREEDOM, design.conj().T
    for _ in range(rounds):
        weights = (nu + _parts(values)) / (nu * variance + np.abs(residuals) ** 2)
        weighted = adjoint * weights
        normal = weighted @ design
        # Terms that the data leave free, as points on one line do, should come out as zero.
        normal.flat[:: len(normal) + 1] += 1e-12 * weights.sum()
        covariance = np.linalg.inv(normal)
        coefficients = covariance @ (weighted @ values)
        residuals = values - design @ coefficients
    return RobustFit(coefficients, covariance, residuals, variance)


def outlier_weights(chi_squared: Array) -> Array:
    """Return factors for weights: 1 for noise, 1/2 at `OUTLIER_SIGMAS`, and soon 0 beyond."""
    return 1 / (1 + (chi_squared / OUTLIER_SIGMAS**2) ** 2)


def excess_variance(residuals: Array, variance: Array) -> float:
    """Return the s^2 with which the median of |r|^2 / (V + s^2) is that of chi-squared, or 0.

    Both arrays are (values,). For complex residuals, V and s^2 are those of each part.
    """
    excess = np.sort(np.abs(residuals) ** 2 / MEDIAN_CHI_SQUARED[_parts(residuals)] - variance)
    return max(float(excess[len(excess) // 2] + excess[(len(excess) - 1) // 2]) / 2, 0.0)


def _parts(values: Array) -> int:
    return 2 if values.dtype.kind == "c" else 1
