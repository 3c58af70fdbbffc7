"""Robust fits of what a first guess lacks, with as many terms as the sources bear.

Positions and their offsets are complex, x + iy, so that one linear fit serves every model.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.robust_fit import robust_fit

#: Each model's name and number of complex terms, in an order in which each extends the last.
MODELS = {
    "none": 0,
    "shift": 1,
    "similarity": 2,
    "affine": 3,
    **{f"polynomial of degree {degree}": term_count(degree) for degree in range(2, 6)},
}
#: The median of a squared distance, in units of the variance along one axis.
MEDIAN_SQUARE = 2 * np.log(2)
#: Polynomials are frozen this far outside a frame, in half widths, lest they fold back onto it.
POLYNOMIAL_REACH = 1.3
#: A distortion that is uncertain by more pixels than this was fitted to noise, as it is when the
#: sources lie along a line.
WORST_ERROR = 1.5


def terms(z: Array, shape: Shape, count: int) -> Array:
    """Return the first terms of the nested models at positions on a frame."""
    x, y = ((2 * part + 1) / size - 1 for part, size in ((z.real, shape[1]), (z.imag, shape[0])))
    centred = (x * shape[1] + 1j * y * shape[0]) / max(shape)
    linear = np.stack([np.ones_like(centred), centred, centred.conj()], axis=-1)
    if count <= 3:
        return linear[:, :count]
    x, y = (np.clip(part, -POLYNOMIAL_REACH, POLYNOMIAL_REACH) for part in (x, y))
    degree = next(degree for degree in range(count) if term_count(degree) >= count)
    return np.hstack([linear, field_terms(x / 2, y / 2, (1, 1), degree)[:, 3:]])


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
        design = terms(z, self.shape, len(self.coefficients))
        return np.sqrt(np.abs(((design @ self.covariance) * design.conj()).sum(axis=1)))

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
    allowed = allowed[:1] + [name for name in allowed[1:] if len(found) >= _needed(MODELS[name])]
    design, offsets = terms(predicted, shape, MODELS[allowed[-1]]), found - predicted

    best_measured = np.argsort(error)[: max(20, len(error) // 3)]

    def scatter_of(residuals: Array, count: int) -> float:
        """Return the scatter that the best-measured sources show beyond their errors."""
        freedom = len(error) / max(len(error) - count, 0.5)
        squares = freedom * np.abs(residuals[best_measured]) ** 2 / MEDIAN_SQUARE
        return float(np.sqrt(max(np.median(squares - error[best_measured] ** 2), 0)))

    starts = {"none": offsets}
    residuals = offsets - complex(np.median(offsets.real), np.median(offsets.imag))
    for name in filter(MODELS.get, allowed):
        # Each model starts from the last one's residuals, so the richer ones settle sooner.
        for _ in range(4 if name in allowed[:3] else 2):
            variance = error**2 + scatter_of(residuals, MODELS[name]) ** 2
            fit = robust_fit(design[:, : MODELS[name]], offsets, variance, residuals, 1)
            starts[name] = residuals = fit.residuals

    # Models can be compared only on one scale of noise.
    scatter = min(scatter_of(starts[name], MODELS[name]) for name in allowed)
    best = None
    for name in allowed:
        fit = robust_fit(design[:, : MODELS[name]], offsets, error**2 + scatter**2, starts[name], 2)
        model = Correction(name, fit.coefficients, fit.covariance, shape, scatter, fit.cost)
        if best is None or (model.cost < best.cost and _holds(model, best, field)):
            best = model
    assert best is not None
    return best


def _needed(count: int) -> int:
    """Return how many sources a model needs, so that a wrong one among them stands out."""
    return 2 * count - 1 if count <= 3 else int(2.5 * count)


def _holds(richer: Correction, simpler: Correction, field: Array) -> bool:
    """Return whether added terms gain more over the whole field than they lose by extrapolating."""
    change = np.mean(np.abs(richer.of(field) - simpler.of(field)) ** 2)
    variance = np.mean(richer.error(field) ** 2)
    if len(richer.coefficients) >= MODELS["affine"] and variance > WORST_ERROR**2:
        return False
    return bool(change > 4 * (variance - np.mean(simpler.error(field) ** 2)))
