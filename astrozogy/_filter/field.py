"""The kernels over a field, and the tiles on which they are applied.

Where the kernels vary they are built at the nodes of a grid, and the results of the four about a
pixel are blended. The products are then continuous, and the same however the frame is tiled.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, Box, Shape, box_around, clip
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.psf import PSF
from astrozogy._core.subtraction import Kernels
from astrozogy._match.model import Match

#: Transforms of this side fit the cache. Tiles are as much smaller as the kernels need.
TRANSFORM_SIDE = 512
#: With so many cells along a side, blending follows a PSF that changes by 25% to 0.2%.
LEAST_CELLS = 6
#: Cells are no narrower than this many kernel radii, or their borders would be all the work.
NARROWEST_CELL = 3
#: One set of kernels is within 0.5% of the best while the ratio of the sky variances stays
#: within this factor of its median.
STEADY_NOISE = 1.3
#: A node's sky variance is the median of about this many pixels along each side.
NOISE_SAMPLES = 24


#: The row and the column of a node, or of the cell that has it at its first corner.
Cell = tuple[int, int]


@dataclass(frozen=True)
class Piece:
    """A tile's pixels, and the cell that it lies in."""

    box: Box
    cell: Cell

    @property
    def shape(self) -> Shape:
        """Rows and columns."""
        rows, columns = self.box
        return rows.stop - rows.start, columns.stop - columns.start


class KernelField:
    """The kernels at any position, for two frames and their match."""

    def __init__(self, new: Frame, reference: Frame, match: Match) -> None:
        self.match, self.shape = match, new.shape
        self._widest = max(TRANSFORM_SIDE - 2 * match.radius, NARROWEST_CELL * match.radius)
        self.rows, self.columns = (self._nodes(side) for side in self.shape)
        #: The sky variance of each frame at each node.
        self.variances = _sky_variances(new, reference, self.rows, self.columns)
        ratio = np.log(self.variances[0] / self.variances[1])
        steady = abs(ratio - np.median(ratio)).max() < np.log(STEADY_NOISE)
        self.varies = match.varies or not steady
        self._constant = None
        if not self.varies:
            self._constant = match.kernels(0, 0, float(np.exp(np.median(ratio))), 1.0)
        self._kept: dict[tuple[float, float], Kernels] = {}

    def _nodes(self, side: int) -> Array:
        fine = min(LEAST_CELLS, side // (NARROWEST_CELL * self.match.radius))
        return np.linspace(0, side, max(fine, -(-side // self._widest)) + 1).round().astype(int)

    def at(self, x: float, y: float) -> Kernels:
        """Return the kernels at a position."""
        if self._constant:
            return self._constant
        var_n, var_r = (self.blend(v, np.array([y]), np.array([x])).item() for v in self.variances)
        return self.match.kernels(x, y, var_n, var_r)

    def at_node(self, row: int, column: int) -> Kernels:
        """Return the kernels at a node."""
        return self._kept_at(self.columns[column], self.rows[row])

    def in_cell(self, row: int, column: int) -> Kernels:
        """Return the kernels in the middle of a cell."""
        return self._kept_at(
            self.columns[column : column + 2].mean(), self.rows[row : row + 2].mean()
        )

    def _kept_at(self, x: float, y: float) -> Kernels:
        if (x, y) not in self._kept:
            self._kept[x, y] = self.at(x, y)
        return self._kept[x, y]

    def weights(self, piece: Piece) -> list[tuple[Cell, Any]]:
        """Return the nodes about a tile, each with its weight at every pixel, or None if alone."""
        if not self.varies:
            return [(piece.cell, None)]
        down, across = (
            hats(np.arange(side.start, side.stop), nodes[k : k + 2]).T.astype(np.float32)
            for side, nodes, k in zip(piece.box, (self.rows, self.columns), piece.cell, strict=True)
        )
        row, column = piece.cell
        return [
            ((row + i, column + j), np.outer(down[i], across[j])) for j in (0, 1) for i in (0, 1)
        ]

    def at_middle(self, box: Box) -> Kernels:
        """Return the kernels in the middle of a box."""
        y, x = ((side.start + side.stop - 1) / 2 for side in box)
        return self.at(x, y)

    def blend(self, values: Array, y: Array, x: Array) -> Array:
        """Interpolate values at the nodes to the crossings of some rows and columns."""
        return hats(y, self.rows) @ values @ hats(x, self.columns).T

    def over_nodes(self, attribute: str) -> Array:
        """Return a number that the kernels have, at every node."""
        rows, columns = range(len(self.rows)), range(len(self.columns))
        return np.array(
            [[np.ravel(getattr(self.at_node(i, j), attribute))[0] for j in columns] for i in rows]
        )

    def flux_to_score(self) -> Array:
        """Return F_S at the nodes (equations 15 and 42)."""
        variance = self.variances[0] + self.over_nodes("beta") ** 2 * self.variances[1]
        return self.over_nodes("sharpness") / variance

    def pieces(self, tile_size: int | None) -> list[Piece]:
        """Divide the frame into tiles, none of which straddles a line of nodes that matters."""
        lines = (self.rows, self.columns) if self.varies else ((0, side) for side in self.shape)
        rows, columns = (
            [
                (index, slice(start, stop))
                for index, (low, high) in enumerate(pairwise(edges))
                for start, stop in pairwise(split(low, high, tile_size or self._widest))
            ]
            for edges in lines
        )
        # Down the columns, so that threads do not wait on each other for the same fresh pages.
        return [Piece((ys, xs), (i, j)) for j, xs in columns for i, ys in rows]

    def transform_shape(self, pieces: list[Piece]) -> Shape:
        """Return one quick size of transform that holds any tile and its border."""
        height, width = (
            fft.next_fast_len(max(sides) + 2 * self.match.radius, real=True)
            for sides in zip(*(piece.shape for piece in pieces), strict=True)
        )
        return height, width


@dataclass(frozen=True)
class DifferencePSF(PSF):
    """P_D over the field."""

    field: KernelField

    def __post_init__(self) -> None:
        match = self.field.match
        object.__setattr__(self, "varies", self.field.varies)
        object.__setattr__(self, "error", max(match.psf_new.error, match.psf_reference.error))

    def at(self, x: float, y: float) -> Array:
        """Return P_D near a position."""
        return self.field.at(x, y).psf


def split(low: int, high: int, longest: int) -> list[int]:
    """Return the edges of the fewest equal parts of a range that are no longer than `longest`."""
    return np.linspace(low, high, -(-(high - low) // longest) + 1).round().astype(int).tolist()


def hats(positions: Array, nodes: Array) -> Array:
    """Return each node's weight at each position, in linear interpolation."""
    place = np.interp(positions, nodes, np.arange(len(nodes)))
    return np.maximum(0, 1 - abs(place[:, None] - np.arange(len(nodes))))


def _sky_variances(new: Frame, reference: Frame, rows: Array, columns: Array) -> Array:
    """Return each frame's median variance about each node, where both have data."""
    reach = max(rows[1], columns[1]) // 2 + 1
    thin = (slice(None, None, max(1, 2 * reach // NOISE_SAMPLES)),) * 2
    result = np.full((2, len(rows), len(columns)), np.nan)
    for i, j in np.ndindex(result.shape[1:]):
        box = clip(box_around(columns.item(j), rows.item(i), reach), new.shape)
        good = (new.flags[box][thin] | reference.flags[box][thin]) & bits(Flag.UNUSABLE) == 0
        if count := np.count_nonzero(good):
            sample = [frame.variance[box][thin][good] for frame in (new, reference)]
            result[:, i, j] = np.partition(sample, count // 2, axis=1)[:, count // 2]
    for values, frame in zip(result, (new, reference), strict=True):
        known = np.isfinite(values)
        values[~known] = np.median(values[known] if known.any() else frame.variance[thin])
    return result
