"""Linear least squares that a few wrong values do not sway, and the choice between models."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array

#: Residuals follow Student's t with these degrees of freedom, which forgives outliers.
DEGREES_OF_FREEDOM = 4.0
#: The least fall in chi-squared that earns a parameter its place, however few the values.
LEAST_PENALTY = 4.0


@dataclass(frozen=True, eq=False)
class RobustFit:
    """A linear model of real values, or of complex ones that stand for pairs."""

    coefficients: Array
    #: For complex coefficients, that of their real or their imaginary parts.
    covariance: Array
    residuals: Array
    variance: Array

    @property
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
    nu = DEGREES_OF_FREEDOM
    for _ in range(rounds):
        weights = (nu + _parts(values)) / (nu * variance + np.abs(residuals) ** 2)
        weighted = design.conj().T * weights
        # Terms that the data leave free, as points on one line do, should come out as zero.
        ridge = 1e-12 * weights.sum() * np.eye(design.shape[1])
        covariance = np.linalg.inv(weighted @ design + ridge)
        coefficients = covariance @ (weighted @ values)
        residuals = values - design @ coefficients
    return RobustFit(coefficients, covariance, residuals, variance)


def _parts(values: Array) -> int:
    return 2 if np.iscomplexobj(values) else 1
