"""A registration sampled on a coarse mesh, from which every pixel's position is interpolated."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.polynomials import cubic_interpolation
from astrozogy._register.registration import Registration

#: The map itself is evaluated at most this many pixels apart, and is cubic in between.
NODE_SPACING = 64
#: Small frames get this many nodes a side, as their distortions are on a smaller scale too.
FEWEST_NODES = 9


@dataclass(frozen=True, eq=False)
class Mesh:
    """The exposure's x and y, and its pixels per target pixel, at nodes over the target."""

    #: The three quantities, by row and column of nodes. NaN where the map is not defined.
    values: Array
    #: Pixels between nodes, along y and along x.
    spacing: tuple[float, float]

    @classmethod
    def of(cls, registration: Registration, shape: Shape) -> "Mesh":
        """Sample a registration over a target of this shape."""
        rows, columns = (
            np.linspace(0, max(size - 1, 1), max(FEWEST_NODES, size // NODE_SPACING + 2))
            for size in shape
        )
        mapped = np.array(registration(*np.meshgrid(columns, rows)))
        mapped[~np.isfinite(mapped)] = np.nan
        (x_y, y_y), (x_x, y_x) = np.gradient(mapped, rows[1], columns[1], axis=(1, 2), edge_order=2)
        area = np.abs(x_x * y_y - x_y * y_x)
        usable = area > 0
        area[~usable] = np.median(area[usable]) if usable.any() else 1
        return cls(np.array([*mapped, area]), (rows[1], columns[1]))

    def at(self, columns: Array, rows: Array) -> Array:
        """Return the three quantities at every pairing of some rows with some columns."""
        along_rows = cubic_interpolation(self.values.swapaxes(1, 2), rows / self.spacing[0])
        return np.ascontiguousarray(
            cubic_interpolation(along_rows.swapaxes(1, 2), columns / self.spacing[1])
        )
