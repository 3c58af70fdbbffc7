"""Where the reference's pixels lie on an image's products, in a form that a file can keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.polynomials import field_terms
from astrozogy._register.geometry import spread_over
from astrozogy._register.registration import Registration

#: The degree of the polynomials, which is that of the strongest distortion in common use, and the
#: side of the grid of points on which they are fitted.
DEGREE, POINTS = 5, 13


@dataclass(frozen=True, eq=False)
class Placement:
    """Two polynomials that give x and y on the products, within a box on the reference."""

    #: The box's lowest x and y, and its width and height.
    corner: Array
    size: Array
    #: (terms, 2).
    coefficients: Array

    @classmethod
    def fit(cls, to_reference: Registration, shape: Shape) -> "Placement":
        """Invert the map from products of a given shape to the reference."""
        points = np.column_stack(spread_over(shape, POINTS))
        mapped = np.column_stack(to_reference(*points.T))
        known = np.isfinite(mapped).all(axis=1)
        corner, size = mapped[known].min(axis=0), np.ptp(mapped[known], axis=0) + 1
        terms = field_terms(*(mapped[known] - corner).T, tuple(size[::-1]), DEGREE)
        return cls(corner, size, np.linalg.lstsq(terms, points[known])[0])

    @classmethod
    def from_lists(cls, lists: dict[str, Any]) -> "Placement":
        """Return what `as_lists` was given."""
        return cls(**{name: np.array(values) for name, values in lists.items()})

    def as_lists(self) -> dict[str, Any]:
        """Return plain lists of numbers."""
        return {name: values.tolist() for name, values in vars(self).items()}

    def __call__(self, positions: Array) -> Array:
        """Return where (N, 2) positions on the reference lie on the products, or NaN."""
        within = positions - self.corner
        mapped = field_terms(*within.T, tuple(self.size[::-1]), DEGREE) @ self.coefficients
        mapped[((within < -1) | (within > self.size)).any(axis=1)] = np.nan
        return mapped
