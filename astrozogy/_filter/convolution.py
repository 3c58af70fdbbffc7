"""Apply the kernels to two frames by Fourier transforms, tile by tile (overlap-save)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, frame_array
from astrozogy._common.progress import Progress
from astrozogy._common.threads import compiled, thread_map, worker_count
from astrozogy._common.tiling import Piece
from astrozogy._core.fourier import to_stamp, transform
from astrozogy._filter.field import KernelField
from astrozogy._filter.inpainting import InpaintedPair

#: Tiles are taken in bands of so many rows of cells. Two columns of a band's nodes then hold all
#: the kernels that will soon be used again, and only those need their large transforms in memory.
BAND_CELLS = 4


@dataclass(frozen=True, eq=False)
class Convolved:
    """What the kernels make of the pixels. `Maps` describes each image."""

    difference: Array
    flux: Array
    reference_flux: Array


def convolve(
    pair: InpaintedPair, field: KernelField, pieces: list[Piece], *, progress: bool
) -> Convolved:
    """Return D / F_D, S / F_S and S_R / F_S (equations 13, 41 and 33)."""
    result = Convolved(*(frame_array(field.shape) for _ in range(3)))

    @lru_cache(2 * (BAND_CELLS + worker_count()))
    def kernels(row: int, column: int) -> Array:
        return transform(to_stamp(field.at_node(row, column).parts()), pieces[0].transform_shape)

    def filter_tile(piece: Piece) -> None:
        new, reference = fft.rfft2(pair.cut(piece.padded))

        def difference(*node: int) -> Array:
            product = kernels(*node)[0] * new
            product -= kernels(*node)[1] * reference
            return product

        result.difference[piece.box] = _blended(difference, field, piece)
        of_new = _blended(lambda *node: kernels(*node)[2] * new, field, piece)
        of_reference = _blended(lambda *node: kernels(*node)[3] * reference, field, piece)
        result.reference_flux[piece.box] = of_reference
        np.subtract(of_new, of_reference, out=result.flux[piece.box])
        shown.advance()

    order = sorted(pieces, key=lambda piece: (piece.cell[0] // BAND_CELLS, *piece.cell[::-1]))
    with Progress("Subtracting tiles", len(pieces), shown=progress) as shown:
        thread_map(filter_tile, order)
    return result


def _blended(spectrum_at: Callable[[int, int], Array], field: KernelField, piece: Piece) -> Array:
    """Return a tile's pixels, interpolated between the images that its cell's four nodes give.

    `spectrum_at` gives such an image's transform on the padded box, in a new array, for a node's
    row and column. Interpolation along y commutes with a transform along x. It is therefore done
    first, which leaves only two transforms along x.
    """
    (row, column), (rows, columns) = piece.cell, piece.core

    def along_y(row: int, column: int) -> Array:
        return fft.ifft(spectrum_at(row, column), axis=0, overwrite_x=True)[rows]

    def along_x(half: Array) -> Array:
        return fft.irfft(half, piece.transform_shape[1], axis=1)

    if not field.varies:
        return along_x(along_y(0, 0))[:, columns]

    down, across = field.fractions(piece)
    sides = []
    for side in (column, column + 1):
        top, bottom = along_y(row, side), along_y(row + 1, side)
        _interpolate_rows(top.view(np.float32), bottom.view(np.float32), down)
        sides.append(along_x(top))
    _interpolate_columns(*sides, across, columns.start)
    return sides[0][:, columns]


@compiled
def _interpolate_rows(first: Array, second: Array, fractions: Array) -> None:
    """Move each row of the first image by its own fraction of the way to the second."""
    for y in range(len(fractions)):
        start, end, fraction = first[y], second[y], fractions[y]
        for x in range(len(start)):
            start[x] += fraction * (end[x] - start[x])


@compiled
def _interpolate_columns(first: Array, second: Array, fractions: Array, left: int) -> None:
    """Do the same for each column, from column `left` on."""
    for y in range(len(first)):
        start, end = first[y, left:], second[y, left:]
        for x in range(len(fractions)):
            start[x] += fractions[x] * (end[x] - start[x])
