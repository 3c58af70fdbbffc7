"""Robust fits of what a first guess lacks, with as many terms as the sources bear.

Positions and their offsets are complex, x + iy, so that one linear fit serves every model.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.robust_fit import LEAST_PENALTY, RobustFit, excess_variance, robust_fit

#: Each model's name and number of complex terms, in an order in which each extends the last.
MODELS = {
    "none": 0,
    "shift": 1,
    "similarity": 2,
    "affine": 3,
    **{f"polynomial of degree {degree}": term_count(degree) for degree in range(2, 6)},
}
#: Polynomials are frozen this far outside a frame, in half widths, lest they fold back onto it.
POLYNOMIAL_REACH = 1.3
#: A distortion that is uncertain by more pixels than this was fitted to noise, as it is when the
#: sources lie along a line.
WORST_ERROR = 1.5


def terms(z: Array, shape: Shape, count: int) -> Array:
    """Return the first terms of the nested models at positions on a frame, as (positions, count).

    With w the position from the frame's middle, they are 1, w, conj(w), and then `field_terms`.
    """
    centred = 2 * z + complex(1 - shape[1], 1 - shape[0])
    design = np.ones((max(count, 3), len(z)), complex).T
    design[:, 1], design[:, 2] = centred / max(shape), centred.conj() / max(shape)
    if count > 3:
        halves = [centred.real / shape[1], centred.imag / shape[0]]
        x, y = np.clip(halves, -POLYNOMIAL_REACH, POLYNOMIAL_REACH) / 2
        degree = next(degree for degree in range(count) if term_count(degree) >= count)
        design[:, 3:] = field_terms(x, y, (1, 1), degree)[:, 3:]
    return design[:, :count]


@dataclass(frozen=True, eq=False)
class Correction:
    """An offset to add to positions on the exposure."""

    name: str
    coefficients: Array
    covariance: Array
    #: The exposure's.
    shape: Shape
    #: The scatter of sources along each axis, beyond their own errors.
    scatter: float
    #: The Bayesian information criterion of its fit.
    cost: float

    def of(self, z: Array) -> Array:
        """Return corrected positions."""
        return z + terms(z, self.shape, len(self.coefficients)) @ self.coefficients

    def error(self, z: Array) -> Array:
        """Return the error of corrected positions, along each axis."""
        return np.sqrt(_variance(terms(z, self.shape, len(self.coefficients)), self.covariance))

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return corrected x and y."""
        z = self.of(x + 1j * y)
        return z.real, z.imag


def fit_correction(
    predicted: Array, found: Array, error: Array, shape: Shape, field: Array, least: str = "none"
) -> Correction:
    """Return the model that best takes predicted positions to where the sources were found.

    Each of `MODELS` is fitted to ``found - predicted``, with the variance ``error**2`` plus a
    common scatter. All three are (pairs,) arrays in the pixels of an exposure of this `shape`.
    `field` samples the area over which the model must hold, and `least` is the simplest allowed.
    """
    allowed = [name for name, count in MODELS.items() if count >= MODELS[least]]
    allowed = allowed[:1] + [
        name for name in allowed[1:] if len(found) >= _sources_needed(MODELS[name])
    ]
    design, offsets = terms(predicted, shape, MODELS[allowed[-1]]), found - predicted

    best_measured = np.argsort(error)[: max(20, len(error) // 3)]

    def excess(residuals: Array, name: str) -> float:
        """Return the variance that the best-measured sources show beyond their errors."""
        freedom = len(error) / max(len(error) - MODELS[name], 0.5)
        return excess_variance(freedom**0.5 * residuals[best_measured], error[best_measured] ** 2)

    starts = {"none": offsets}
    residuals = offsets - complex(np.median(offsets.real), np.median(offsets.imag))
    for name in filter(MODELS.get, allowed):
        # Each model starts from the last one's residuals, so the richer ones settle sooner.
        for _ in range(4 if name in allowed[:3] else 2):
            variance = error**2 + excess(residuals, name)
            fit = robust_fit(design[:, : MODELS[name]], offsets, variance, residuals, 1)
            starts[name] = residuals = fit.residuals

    # Models can be compared only on one scale of noise.
    common = min(excess(starts[name], name) for name in allowed)
    fits = {
        name: robust_fit(design[:, : MODELS[name]], offsets, error**2 + common, starts[name], 2)
        for name in allowed
    }
    best, over_field = allowed[0], terms(field, shape, design.shape[1])
    for name, fit in fits.items():
        if fit.cost < fits[best].cost and _extrapolates(fit, fits[best], over_field):
            best = name
    fit = fits[best]
    return Correction(best, fit.coefficients, fit.covariance, shape, common**0.5, fit.cost)


def _sources_needed(count: int) -> int:
    """Return how many sources a model needs, so that a wrong one among them stands out."""
    return 2 * count - 1 if count <= 3 else int(2.5 * count)


def _extrapolates(richer: RobustFit, simpler: RobustFit, design: Array) -> bool:
    """Return whether added terms change the map over a field by twice the error that they add.

    `design` holds the terms at points over that field.
    """
    rich, simple = (design[:, : len(fit.coefficients)] for fit in (richer, simpler))
    change = np.mean(np.abs(rich @ richer.coefficients - simple @ simpler.coefficients) ** 2)
    variance = np.mean(_variance(rich, richer.covariance))
    if len(richer.coefficients) >= MODELS["affine"] and variance > WORST_ERROR**2:
        return False
    return bool(
        change > LEAST_PENALTY * (variance - np.mean(_variance(simple, simpler.covariance)))
    )


def _variance(design: Array, covariance: Array) -> Array:
    """Return that of a model along each axis, at the positions that have these terms."""
    return np.abs(np.sum(design @ covariance * design.conj(), axis=1))
