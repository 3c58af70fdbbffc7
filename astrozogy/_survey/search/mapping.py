"""How the reference maps onto an image's products, in a form that a file can keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.polynomials import field_terms
from astrozogy._register.geometry import spread_over
from astrozogy._subtract.outcome import Outcome

#: The degree of the polynomials, which is that of the strongest distortion in common use, and the
#: side of the grid of points on which they are fitted.
DEGREE, POINTS = 5, 13


@dataclass(frozen=True, eq=False)
class ProductMapping:
    """Polynomials that give x, y and the flux ratio on the products, in a box on the reference."""

    #: The box's lowest x and y, and its width and height.
    corner: Array
    size: Array
    #: (terms, 3).
    coefficients: Array

    @classmethod
    def of(cls, outcome: Outcome) -> "ProductMapping":
        """Fit the inverse of a subtraction's map to the reference, and its flux ratio."""
        to_reference = outcome.pair.registrations[1]
        points = np.column_stack(spread_over(outcome.pair.frames[0].shape, POINTS))
        mapped = np.column_stack(to_reference(*points.T))
        known = np.isfinite(mapped).all(axis=1)
        corner, size = mapped[known].min(axis=0), np.ptp(mapped[known], axis=0) + 1
        terms = _terms(mapped[known] - corner, size)
        values = np.column_stack([points[known], outcome.flux_ratio_at(*points[known].T)])
        return cls(corner, size, np.linalg.lstsq(terms, values)[0])

    @classmethod
    def from_lists(cls, lists: dict[str, Any]) -> "ProductMapping":
        """Return what `as_lists` was given."""
        return cls(**{name: np.array(values) for name, values in lists.items()})

    def as_lists(self) -> dict[str, Any]:
        """Return plain lists of numbers."""
        return {name: values.tolist() for name, values in vars(self).items()}

    def __call__(self, positions: Array) -> Array:
        """Return (N, 3) x, y and flux ratio for (N, 2) positions on the reference, or NaN."""
        within = positions - self.corner
        mapped = _terms(within, self.size) @ self.coefficients
        mapped[((within < -1) | (within > self.size)).any(axis=1)] = np.nan
        return mapped


def _terms(positions: Array, size: Array) -> Array:
    return field_terms(positions[:, 0], positions[:, 1], (size[1], size[0]), DEGREE)
