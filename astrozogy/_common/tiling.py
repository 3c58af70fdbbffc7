"""The nodes at which kernels are built, and the tiles on which they are applied.

Where kernels vary over a field, the results of those at the four nodes about a pixel are blended.
The products are then continuous, and the same however the frame is tiled.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, Box, Shape, axes, box_shape, within

#: Transforms of this side fit the cache. A tile is smaller by the kernels' radius on each side.
TRANSFORM_SIDE = 512
#: With so many cells along a side, blending follows a PSF that changes by 25% to 0.2%.
FINE_CELLS = 6
#: Cells are no narrower than this many kernel radii, or most of the work would be on borders.
NARROWEST_CELL = 3
#: Smaller tiles would be nearly all border, and take hours.
SMALLEST_TILE = 32

#: The row and the column of a node, or of the cell that has it at its first corner.
Cell = tuple[int, int]


@dataclass(frozen=True)
class Piece:
    """A tile's pixels, and the cell that it lies in."""

    box: Box
    cell: Cell
    #: The box with the border that the kernels reach. All tiles' have one size, whose FFT is quick.
    padded: Box

    @property
    def shape(self) -> Shape:
        """Rows and columns."""
        return box_shape(self.box)

    @property
    def transform_shape(self) -> Shape:
        """Those of the padded box."""
        return box_shape(self.padded)

    @property
    def core(self) -> Box:
        """Where the tile lies in the padded box."""
        return within(self.box, self.padded)


class Tiling:
    """A frame, divided into cells for kernels of some radius. Nodes lie on multiples of `step`.

    There are `cells` along each side if they fit, and more if they would be wider than a tile.
    Subclasses hold the kernels, and set `varies`.
    """

    #: Whether the kernels differ between the nodes.
    varies: bool

    def __init__(self, shape: Shape, radius: int, step: int = 1, cells: int = FINE_CELLS) -> None:
        self.shape, self.radius = shape, radius
        self._widest = max(TRANSFORM_SIDE - 2 * radius, NARROWEST_CELL * radius)
        #: The places of the nodes.
        self.rows, self.columns = (self._nodes(side, step, cells) for side in shape)

    def _nodes(self, side: int, step: int, cells: int) -> Array:
        fine = min(cells, side // (NARROWEST_CELL * self.radius))
        # Rounding to the step must not make a cell wider than a tile.
        count = max(fine, -(-side // max(self._widest - step + 1, step)))
        places = step * np.rint(np.linspace(0, side, count + 1)[:-1] / step).astype(int)
        return np.unique([*places[places < side], side])

    def blend(self, values: Array, y: Array, x: Array) -> Array:
        """Interpolate values at the nodes to the crossings of some rows and columns."""
        down, across = hats(y, self.rows), hats(x, self.columns)
        return down.astype(values.dtype) @ values @ across.T.astype(values.dtype)

    def corners(self, cell: Cell) -> list[Cell]:
        """Return a cell's four nodes, row by row."""
        return [(cell[0] + i, cell[1] + j) for i in (0, 1) for j in (0, 1)]

    def fractions(self, piece: Piece) -> tuple[Array, Array]:
        """Return how far through its cell each row and each column of a tile lies, from 0 to 1."""
        down, across = (
            ((places - nodes[k]) / (nodes[k + 1] - nodes[k])).astype(np.float32)
            for places, nodes, k in zip(
                axes(piece.box), (self.rows, self.columns), piece.cell, strict=True
            )
        )
        return down, across

    def weights(self, piece: Piece) -> list[tuple[Cell, Any]]:
        """Return the nodes about a tile, each with its weight at every pixel, or None if alone."""
        if not self.varies:
            return [(piece.cell, None)]
        down, across = ([1 - each, each] for each in self.fractions(piece))
        weights = [np.outer(y, x) for y in down for x in across]
        return list(zip(self.corners(piece.cell), weights, strict=True))

    def pieces(self, tile_size: int | None) -> list[Piece]:
        """Divide the frame into tiles. If the kernels vary, each tile lies within one cell."""
        lines = (self.rows, self.columns) if self.varies else [(0, side) for side in self.shape]
        longest = max(tile_size or self._widest, SMALLEST_TILE)
        rows, columns = (self._spans(edges, longest) for edges in lines)
        # Down the columns, so that threads do not wait on each other for the same fresh pages.
        return [
            Piece((ys, xs), (i, j), (padded_ys, padded_xs))
            for j, xs, padded_xs in columns
            for i, ys, padded_ys in rows
        ]

    def _spans(self, edges: Any, longest: int) -> list[tuple[int, slice, slice]]:
        """Return the cell, the range and the padded range of each tile along an axis."""
        spans = [
            (index, start, stop)
            for index, (low, high) in enumerate(pairwise(edges))
            for start, stop in pairwise(_split(low, high, longest))
        ]
        widest = max(stop - start for _, start, stop in spans)
        size = fft.next_fast_len(widest + 2 * self.radius, real=True)
        return [
            (index, slice(start, stop), slice(start - self.radius, start - self.radius + size))
            for index, start, stop in spans
        ]


def hats(positions: Array, nodes: Array) -> Array:
    """Return the weights of linear interpolation (hat functions), of shape (positions, nodes)."""
    place = np.interp(positions, nodes, np.arange(len(nodes)))
    return np.maximum(0, 1 - abs(place[:, None] - np.arange(len(nodes))))


def _split(low: int, high: int, longest: int) -> list[int]:
    """Return the edges of the fewest equal parts of a range that are no longer than `longest`."""
    return np.linspace(low, high, -(-(high - low) // longest) + 1).round().astype(int).tolist()
