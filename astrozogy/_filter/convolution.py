"""Apply the kernels to two frames, tile by tile."""

from functools import lru_cache

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, cut
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.progress import Progress
from astrozogy._common.threads import compiled, thread_map
from astrozogy._common.tiling import Cell, Piece
from astrozogy._core.fourier import to_stamp, transform
from astrozogy._filter.field import KernelField
from astrozogy._filter.holes import fill
from astrozogy._filter.maps import Filtered
from astrozogy._filter.propagation import Propagation

#: The transforms of so many nodes are kept: two columns of them on a frame of 4096 pixels.
KEPT_NODES = 22


class Convolution:
    """Makes the difference, the flux and the reference's flux, by Fourier transform."""

    def __init__(
        self,
        frames: tuple[Frame, Frame],
        field: KernelField,
        pieces: list[Piece],
        result: Filtered,
        repair: bool,
    ) -> None:
        self._frames, self._field, self._result, self._repair = frames, field, result, repair
        self._grid = grid = pieces[0].transform_shape
        self._to_fill = bits(Flag.UNUSABLE | Flag.INTERPOLATED if repair else Flag.UNUSABLE)

        @lru_cache(KEPT_NODES)
        def spectra(node: Cell) -> Array:
            stamps = to_stamp(field.at_node(*node).parts())
            return transform(stamps.astype(np.float32), grid)

        self._spectra = spectra

    def filter(self, piece: Piece) -> tuple[Array | None, Array]:
        """Fill in a tile. Return its holes, with a border, and the sky that was put in them."""
        box, padded, own, result = piece.box, piece.padded, piece.core, self._result
        flags, pixels = np.empty((2, *self._grid), np.uint8), np.empty((2, *self._grid), np.float32)
        for side, frame in enumerate(self._frames):
            cut(frame.flags, padded, Flag.NO_DATA | Flag.UNUSABLE, out=flags[side])
            cut(frame.pixels, padded, out=pixels[side])
        either = flags[0] | flags[1]
        present, sky = np.bitwise_or.reduce(either, axis=None), np.zeros(())
        if present:
            result.flags[box] = either[own]
        if present & self._to_fill:
            sky = fill(pixels, flags, padded, self._field, exactly=self._repair)

        spectra = fft.rfft2(pixels)
        products = np.empty((3, *spectra.shape[1:]), spectra.dtype)
        images = result.difference, result.flux, result.reference_flux
        for node, weight in self._field.weights(piece):
            _multiply(self._spectra(node), spectra, products)
            for image, product in zip(images, products, strict=True):
                # Only the tile's own rows need the second half of the transform.
                half = fft.ifft(product, axis=0, overwrite_x=True)[own[0]]
                values = fft.irfft(half, self._grid[1], axis=1)
                if weight is None:
                    image[box] = values[:, own[1]]
                else:
                    _add_weighted(values, own[1].start, weight, image[box[0]], box[1].start)
        holes = either & bits(Flag.UNUSABLE) > 0 if present & bits(Flag.UNUSABLE) else None
        return holes, sky[own] if sky.ndim else sky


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
    """Fill in the difference and the fluxes, and allow for masked pixels in their variances."""
    convolution = Convolution(frames, field, pieces, result, repair)

    def work(piece: Piece) -> None:
        holes, sky = convolution.filter(piece)
        if holes is not None:
            propagation.allow_for_holes(piece, holes, sky, repair)
        shown.advance()

    with Progress("Subtracting tiles", len(pieces), shown=progress) as shown:
        thread_map(work, pieces)
