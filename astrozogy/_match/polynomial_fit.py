"""Fit the correction's polynomials, with the degrees for which there is Bayesian evidence."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from astrozogy._common.arrays import Array
from astrozogy._common.polynomials import term_count
from astrozogy._match.model import GROUPS, HIGHEST_DEGREE, SIZE

#: A group's polynomial may have one term for so many sources.
SOURCES_PER_TERM = 3
#: Each degree of a polynomial must raise twice the log evidence by this much: odds of 7 to 1.
LEAST_GAIN = 4.0
#: The first needs more: there are many to try, and filtering then takes three times as long.
FIRST_VARYING_GAIN = 8.0
#: The priors on the PSF's shape are tried at these shares of their width.
SHAPE_SCALES = 1.0, 0.4, 0.16

#: The polynomial's degree for each of `GROUPS`. -1 leaves a group out.
Degrees = tuple[int, ...]


@dataclass(frozen=True)
class Solution:
    """The coefficients, of shape (functions, terms), and each source's leverage on its own flux."""

    coefficients: Array
    flux_leverage: Array


def fit_polynomials(
    terms: Array, estimates: Array, precision: Array, prior: Array, choose: bool
) -> Solution:
    """Fit c in estimates_i = c terms_i + noise, where each element of c has a Gaussian prior.

    With A the posterior precision of c, b = A c, and L the prior's precision, the evidence Z is

        2 ln Z = b^T A^-1 b - ln det A + ln det L + constant

    Degrees are raised one group at a time for as long as it grows.

    Parameters
    ----------
    terms : (sources, terms) array
    estimates, precision : (sources, functions) and (sources, functions, functions) arrays
    prior : (functions, terms) array
        The standard deviation of each coefficient.
    choose : bool
        If false, fit only a constant flux ratio and shift.
    """
    count, size = len(terms), prior.size
    products = terms[:, :, None] * terms[:, None, :]
    matrix = np.tensordot(precision, products, (0, 0)).swapaxes(1, 2).reshape(size, size)
    vector = ((precision @ estimates[..., None])[..., 0].T @ terms).ravel()

    def factorised(degrees: Degrees, scale: float) -> tuple[Array, Array, Array]:
        """Return the free coefficients, their priors, and the Cholesky factor of their A / L."""
        widths = prior.copy()
        widths[SIZE.stop :] *= scale
        for group, degree in zip(GROUPS, degrees, strict=True):
            widths[group, term_count(degree) :] = 0
        free = np.flatnonzero(widths)
        widths = widths.ravel()[free]
        scaled = matrix[np.ix_(free, free)] * widths * widths[:, None] + np.eye(len(free))
        return free, widths, np.linalg.cholesky(scaled)

    def evidence(degrees: Degrees, scale: float) -> float:
        free, widths, factor = factorised(degrees, scale)
        whitened = linalg.solve_triangular(
            factor, vector[free] * widths, lower=True, check_finite=False
        )
        return float(whitened @ whitened - 2 * np.log(factor.diagonal()).sum())

    best: tuple[Degrees, float] = (0, 0, -1, -1, -1), SHAPE_SCALES[0]
    if choose and count > 1:
        degrees = _climb(partial(evidence, scale=SHAPE_SCALES[1]), best[0], count)
        best = degrees, max(SHAPE_SCALES, key=partial(evidence, degrees))

    free, widths, factor = factorised(*best)
    coefficients = np.zeros(size)
    coefficients[free] = widths * linalg.cho_solve((factor, True), vector[free] * widths)
    # A source's flux is one row u of the whitened design, and its leverage is u^T A^-1 u.
    rows = (precision[:, 0] / np.sqrt(precision[:, 0, :1]))[:, :, None] * terms[:, None]
    rows = linalg.solve_triangular(
        factor, (rows.reshape(count, -1)[:, free] * widths).T, lower=True
    )
    leverage = np.sum(rows**2, axis=0).clip(0, 1 - np.finfo(np.float32).eps)
    return Solution(coefficients.reshape(prior.shape), leverage)


def _climb(evidence: Callable[[Degrees], float], degrees: Degrees, sources: int) -> Degrees:
    """Return the degrees at which the evidence, less the gains that are asked, stops growing."""
    allowed = [
        d for d in range(HIGHEST_DEGREE + 1) if not d or SOURCES_PER_TERM * term_count(d) <= sources
    ]

    def merit(trial: Degrees) -> float:
        cost = LEAST_GAIN * sum(max(degree, 0) for degree in trial)
        cost += (FIRST_VARYING_GAIN - LEAST_GAIN) * (max(trial) > 0)
        return evidence(trial) - cost

    current = merit(degrees)
    while True:
        trials = [
            (*degrees[:k], degree, *degrees[k + 1 :])
            for k, now in enumerate(degrees)
            for degree in allowed[now + 1 : now + 3]
        ]
        value, trial = max(((merit(trial), trial) for trial in trials), default=(-np.inf, degrees))
        if value <= current:
            return degrees
        current, degrees = value, trial
