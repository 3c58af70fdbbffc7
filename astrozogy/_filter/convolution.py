"""Apply the kernels to two frames, tile by tile."""

from functools import lru_cache

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.progress import Progress
from astrozogy._common.threads import compiled, thread_map
from astrozogy._common.tiling import Cell, Piece
from astrozogy._core.fourier import to_stamp, transform
from astrozogy._filter.field import KernelField
from astrozogy._filter.inpainting import InpaintedPair
from astrozogy._filter.maps import Filtered
from astrozogy._filter.propagation import Propagation

#: The transforms of so many nodes are kept: two columns of them on a frame of 4096 pixels.
KEPT_NODES = 22


def convolve(
    frames: tuple[Frame, Frame],
    field: KernelField,
    pieces: list[Piece],
    result: Filtered,
    propagation: Propagation,
    *,
    repair: bool,
    progress: bool,
) -> None:
    """Fill in the difference, the flux and the reference's flux, and allow for masked pixels."""
    pair, grid = InpaintedPair(frames, field, repair=repair), pieces[0].transform_shape

    @lru_cache(KEPT_NODES)
    def kernels(node: Cell) -> Array:
        return transform(to_stamp(field.at_node(*node).parts()).astype(np.float32), grid)

    def work(piece: Piece) -> None:
        pixels, flags = pair.cut(piece.padded)
        _filter(
            fft.rfft2(pixels), [(kernels(n), w) for n, w in field.weights(piece)], piece, result
        )
        either = flags[0] | flags[1]
        if present := np.bitwise_or.reduce(either, axis=None):
            result.flags[piece.box] = either[piece.core]
        if present & bits(Flag.UNUSABLE):
            sky = pair.sky(*(np.arange(side.start, side.stop) for side in piece.box))
            propagation.allow_for_masks(piece, either & bits(Flag.UNUSABLE) > 0, sky, repair)
        shown.advance()

    with Progress("Subtracting tiles", len(pieces), shown=progress) as shown:
        thread_map(work, pieces)
    propagation.spread_rims()


def _filter(
    spectra: Array, nodes: list[tuple[Array, Array | None]], piece: Piece, result: Filtered
) -> None:
    """Blend into a tile what the kernels of each node, with its weights, make of two transforms."""
    box, own = piece.box, piece.core
    products = np.empty((3, *spectra.shape[1:]), spectra.dtype)
    images = result.difference, result.flux, result.reference_flux
    for kernels, weight in nodes:
        _multiply(kernels, spectra, products)
        for image, product in zip(images, products, strict=True):
            # Only the tile's own rows need the second half of the transform.
            half = fft.ifft(product, axis=0, overwrite_x=True)[own[0]]
            values = fft.irfft(half, piece.transform_shape[1], axis=1)
            if weight is None:
                image[box] = values[:, own[1]]
            else:
                _add_weighted(values, own[1].start, weight, image[box[0]], box[1].start)


@compiled
def _multiply(kernels: Array, images: Array, products: Array) -> None:
    """Form the transforms of D, of S and of S_R in one pass."""
    for i in range(images.shape[1]):
        for j in range(images.shape[2]):
            new, reference = images[0, i, j], images[1, i, j]
            s_r = kernels[3, i, j] * reference
            products[0, i, j] = kernels[0, i, j] * new - kernels[1, i, j] * reference
            products[1, i, j] = kernels[2, i, j] * new - s_r
            products[2, i, j] = s_r


@compiled
def _add_weighted(values: Array, first: int, weight: Array, rows: Array, left: int) -> None:
    """Add the weighted values from one column on to some rows of an image, from another on."""
    for y in range(len(weight)):
        source, share, target = values[y, first:], weight[y], rows[y, left:]
        for x in range(len(share)):
            target[x] += share[x] * source[x]
