"""Fit the correction's polynomials, with the degrees for which there is Bayesian evidence.

Source i has estimates_i = c terms_i + noise, and each coefficient in c has a Gaussian prior. Below,
c is flattened and in units of its prior's width. Its posterior then has the precision A, which is
the identity plus that of the data, and the mean A^-1 b. The evidence Z of a set of coefficients is

    2 ln Z = b^T A^-1 b - ln det A + constant
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.linear_algebra import whiten
from astrozogy._common.polynomials import term_count
from astrozogy._common.robust_fit import LEAST_PENALTY
from astrozogy._match.basis import FUNCTIONS, GROUP_OF, SHAPE
from astrozogy._match.model import HIGHEST_DEGREE

#: A polynomial may have one term for so many sources, so that a changed one stands out.
SOURCES_PER_TERM = 3
#: The priors on the PSF's finer shape are tried at these shares of their width.
SHAPE_SCALES = 1.0, 0.4, 0.16

#: The degree of each term of a polynomial.
TERM_DEGREES = np.repeat(np.arange(HIGHEST_DEGREE + 1), np.arange(HIGHEST_DEGREE + 1) + 1)
#: The group and the degree of each coefficient.
_GROUPS, _DEGREES = (a.ravel() for a in np.meshgrid(GROUP_OF, TERM_DEGREES, indexing="ij"))
#: The simplest model: a constant flux ratio and shift.
_SIMPLEST = np.flatnonzero((GROUP_OF[SHAPE.start] > _GROUPS) & (_DEGREES == 0))


@dataclass(frozen=True)
class PolynomialFit:
    """The coefficients, of shape (functions, terms), and each source's leverage on its own flux."""

    coefficients: Array
    flux_leverage: Array


def fit_polynomials(
    terms: Array, estimates: Array, precision: Array, prior: Array, *, simplest: bool
) -> PolynomialFit:
    """Return the posterior mean of the model with the most evidence.

    Parameters
    ----------
    terms : (sources, terms) array
    estimates, precision : (sources, functions) and (sources, functions, functions) arrays
    prior : (functions, terms) array
        The standard deviation of each coefficient.
    simplest : bool
        Whether to fit only a constant flux ratio and shift.
    """
    count, size = len(terms), prior.size
    products = terms[:, :, None] * terms[:, None, :]
    matrix = np.tensordot(precision, products, (0, 0)).swapaxes(1, 2).reshape(size, size)
    vector = ((precision @ estimates[..., None])[..., 0].T @ terms).ravel()

    def equations(free: Array, scale: float) -> tuple[Array, Array, Array]:
        """Return the widths of some coefficients' priors, and their A and b."""
        widths = (prior * np.where(np.arange(FUNCTIONS) > SHAPE.start, scale, 1)[:, None]).flat[
            free
        ]
        posterior = _block(matrix, free) * np.outer(widths, widths)
        posterior.flat[:: len(free) + 1] += 1
        return widths, posterior, vector[free] * widths

    free = _SIMPLEST
    if count > 1 and not simplest:
        allowed = (_DEGREES == 0) | (SOURCES_PER_TERM * term_count(_DEGREES) <= count)
        candidates = np.flatnonzero(allowed)
        free = _forward_selection(candidates, *equations(candidates, SHAPE_SCALES[1])[1:])
    trials = (equations(free, scale) for scale in SHAPE_SCALES)
    widths, posterior, projection = max(trials, key=lambda trial: _log_evidence(*trial[1:]))

    coefficients = np.zeros(size)
    coefficients[free] = widths * np.linalg.solve(posterior, projection)
    # A source's flux is one row u of the whitened design, and its leverage is u^T A^-1 u.
    rows = (precision[:, 0] / np.sqrt(precision[:, 0, :1]))[:, :, None] * terms[:, None]
    whitened, _ = whiten(posterior, (rows.reshape(count, -1)[:, free] * widths).T)
    leverage = np.sum(whitened**2, axis=0).clip(0, 1 - np.finfo(np.float32).eps)
    return PolynomialFit(coefficients.reshape(prior.shape), leverage)


def _forward_selection(candidates: Array, matrix: Array, vector: Array) -> Array:
    """Return the coefficients to fit, given the indices of those allowed and their A and b.

    Each step adds those that raise the evidence most, until none do.
    """
    groups, degrees = _GROUPS[candidates], _DEGREES[candidates]
    chosen = np.zeros(len(candidates), bool)
    added, gain = np.searchsorted(candidates, _SIMPLEST), np.inf
    while gain > 0:
        # The Schur complement is the A and b of the others, once the added ones are marginalised.
        rows, _ = whiten(_block(matrix, added), np.column_stack([matrix[added], vector[added]]))
        matrix, vector = matrix - rows[:, :-1].T @ rows[:, :-1], vector - rows[:, -1] @ rows[:, :-1]
        chosen[added], gain = True, 0.0
        for trial, penalty in _extensions(groups, degrees, chosen):
            if (value := _log_evidence(_block(matrix, trial), vector[trial]) - penalty) > gain:
                added, gain = trial, value
        # The groups of shapes resemble each other, and may fit only when they are added together.
        if not gain and len(added := np.flatnonzero(~chosen & (degrees == 0))):
            gain = _log_evidence(_block(matrix, added), vector[added])
    return candidates[chosen]


def _extensions(groups: Array, degrees: Array, chosen: Array) -> Iterator[tuple[Array, float]]:
    """Yield the coefficients that raise one group by one or two degrees, and what they must gain.

    That is `LEAST_PENALTY` for each degree above zero. The first such degree of a model must gain
    twice as much: there are many to try, and varying kernels make the filtering slower.
    """
    is_constant = not degrees[chosen].any()
    for group in np.unique(groups[~chosen]):
        left = np.flatnonzero(~chosen & (groups == group))
        lowest = degrees[left[0]]
        for degree in range(lowest, min(lowest + 1, degrees[-1]) + 1):
            steps = degree - max(lowest - 1, 0) + (is_constant and degree > 0)
            yield left[degrees[left] <= degree], LEAST_PENALTY * steps


def _log_evidence(matrix: Array, vector: Array) -> float:
    """Return 2 ln Z, given A and b."""
    whitened, log_determinant = whiten(matrix, vector)
    return float(whitened @ whitened) - log_determinant


def _block(matrix: Array, indices: Array) -> Array:
    return matrix.take(indices, axis=0).take(indices, axis=1)
