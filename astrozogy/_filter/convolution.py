"""Apply the kernels to two frames, tile by tile."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, Shape, cut, frame_array, grow, within
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.progress import Progress
from astrozogy._common.threads import compiled, thread_map
from astrozogy._core.fourier import mean_over_frequencies, to_stamp, transform
from astrozogy._core.subtraction import Kernels, variance_kernel
from astrozogy._filter.carrier import Carrier
from astrozogy._filter.field import Cell, KernelField, Piece
from astrozogy._filter.holes import fill

#: A pixel is masked when more than this share of its kernel's weight falls on missing data.
GREATEST_LOSS = 0.08
#: That weight is the kernel's square, with this share of its size: a wrong fill reaches farther.
FAR_WEIGHT = 0.1
#: What was filled in beside a source may be wrong by this share of it.
FILL_ERROR = 0.7
#: The transforms of so many nodes are kept for the next tiles.
KEPT_NODES = 12


@dataclass(frozen=True, eq=False)
class Filtered:
    """What the kernels make of the frames, before any noise beyond the pixels' own is added."""

    difference: Array
    difference_error: Array
    flux: Array
    #: (V(S_N) + V(S_R)) / F_S^2.
    flux_variance: Array
    reference_flux: Array
    flags: Array

    @classmethod
    def blank(cls, shape: Shape) -> "Filtered":
        """Return zeros."""
        return cls(*(frame_array(shape, dtype) for dtype in [np.float32] * 5 + [np.uint8]))


def filter_frames(
    frames: tuple[Frame, Frame],
    shares: list[Iterable[Frame] | None],
    field: KernelField,
    pieces: list[Piece],
    progress: Progress,
    *,
    repair: bool,
) -> Filtered:
    """Return the products of the new frame and the reference.

    For one that is a coadd, `shares` gives its frames, each with its variance and with its kernel
    in the coadd as its PSF. They replace the coadd's own variance in the score (Appendix C).
    """
    result = Filtered.blank(field.shape)
    signal, noise = _Signal(frames, field, pieces, result, repair), _Noise(frames, field, result)

    def work(piece: Piece) -> None:
        flags, sky = signal.filter(piece)
        noise.carry(piece, [side for side in (0, 1) if shares[side] is None])
        if flags is not None:
            noise.allow_for_holes(piece, flags, sky, repair)
        progress.advance()

    thread_map(work, pieces)
    for side, parts in enumerate(shares):
        for part in parts or ():
            noise.add_share(pieces, side, part)
    return result


def _parts(kernels: Kernels) -> Array:
    """Return what multiplies the new image and the reference in D, and then in the flux."""
    k = kernels
    return np.array([k.p_dn, k.beta * k.p_dr, k.k_n, k.beta * k.k_r])


class _Signal:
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
        self._grid = field.transform_shape(pieces)
        self._to_fill = bits(Flag.UNUSABLE | Flag.INTERPOLATED if repair else Flag.UNUSABLE)

        @lru_cache(KEPT_NODES)
        def spectra(node: Cell) -> Array:
            stamps = to_stamp(_parts(field.at_node(*node)))
            return transform(stamps.astype(np.float32), grid)

        grid, self._spectra = self._grid, spectra

    def filter(self, piece: Piece) -> tuple[Array | None, Any]:
        """Fill in a tile. Return its holes, with a border, and the sky that was put in them."""
        box, radius, result = piece.box, self._field.match.radius, self._result
        rows, columns = (
            slice(side.start, side.start + size)
            for side, size in zip(grow(box, radius), self._grid, strict=True)
        )
        padded, own = (rows, columns), within(box, (rows, columns))
        flags, pixels = np.empty((2, *self._grid), np.uint8), np.empty((2, *self._grid), np.float32)
        for side, frame in enumerate(self._frames):
            cut(frame.flags, padded, Flag.NO_DATA | Flag.UNUSABLE, out=flags[side])
            cut(frame.pixels, padded, out=pixels[side])
        either = flags[0] | flags[1]
        present, sky = np.bitwise_or.reduce(either, axis=None), 0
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
                values = fft.irfft(half, self._grid[1], axis=1)[:, own[1]]
                if weight is None:
                    image[box] = values
                else:
                    image[box] += weight * values
        holes = either & bits(Flag.UNUSABLE) > 0 if present & bits(Flag.UNUSABLE) else None
        return holes, sky[own] if np.ndim(sky) else sky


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


class _Noise:
    """Carries the frames' variances, and their holes, through the kernels."""

    def __init__(self, frames: tuple[Frame, Frame], field: KernelField, result: Filtered) -> None:
        self._frames, self._field, self._result = frames, field, result
        colour = self._colour = 1.0 if field.match.colour is None else field.match.colour

        @cache
        def carriers(cell: Cell) -> list[Carrier]:
            """Return those of the four parts, and that of the score's weight."""
            stamps = variance_kernel(_parts(field.in_cell(*cell)) * colour)
            narrow, wide = (np.mean([s / s.sum() for s in stamps[2:] ** p], 0) for p in (1, 0.5))
            weight = narrow + FAR_WEIGHT * (wide - narrow)
            return [Carrier.of(stamp) for stamp in (*stamps, weight)]

        self._carriers = carriers

    def carry(self, piece: Piece, sides: list[int]) -> None:
        """Fill in the error of a tile's difference, and the flux's variance from some sides."""
        box, carriers = piece.box, self._carriers(piece.cell)
        of_difference, of_flux = np.zeros((2, *piece.shape), np.float32)
        for side, frame in enumerate(self._frames):
            carriers[side].add(frame.variance, box, of_difference)
            if side in sides:
                carriers[2 + side].add(frame.variance, box, of_flux)
        np.sqrt(of_difference, out=self._result.difference_error[box])
        least = np.finfo(np.float32).tiny
        np.maximum(self._followed(piece, of_flux), least, out=self._result.flux_variance[box])

    def add_share(self, pieces: list[Piece], side: int, part: Frame) -> None:
        """Add the variance that one frame of a coadd gives to the flux (Appendix C)."""

        def work(piece: Piece) -> None:
            y, x = ((s.start + s.stop - 1) / 2 for s in piece.box)
            kernel = _parts(self._field.in_cell(*piece.cell))[2 + side] * self._colour
            kernel *= transform(part.psf.at(x, y), self._field.match.grid)
            variance = np.zeros(piece.shape, np.float32)
            Carrier.of(variance_kernel(kernel)).add(part.variance, piece.box, variance)
            self._result.flux_variance[piece.box] += self._followed(piece, variance)

        thread_map(work, pieces)

    def _followed(self, piece: Piece, variance: Array) -> Array:
        """Scale the flux's variance, found with a cell's middle kernels, to those at each pixel."""
        field, (row, column) = self._field, piece.cell
        if not field.varies:
            return variance
        sky = field.variances[:, row : row + 2, column : column + 2].mean(axis=(1, 2))

        def on_sky(kernels: Kernels) -> float:
            return mean_over_frequencies(abs(_parts(kernels)[2:] * self._colour) ** 2) @ sky

        middle = on_sky(field.in_cell(row, column))
        return variance * sum(
            np.float32(on_sky(field.at_node(*node)) / middle) * weight
            for node, weight in field.weights(piece)
        )

    def allow_for_holes(self, piece: Piece, holes: Array, sky: Any, repair: bool) -> None:
        """Flag where too much is missing; elsewhere make up the lost flux, and own to the doubt."""
        box, result, radius = piece.box, self._result, self._field.match.radius
        loss = np.zeros(piece.shape, np.float32)
        inner = slice(radius, None), slice(radius, None)
        self._carriers(piece.cell)[-1].add(holes.astype(np.float32), inner, loss)
        result.flags[box] |= (loss > GREATEST_LOSS) * bits(Flag.UNUSABLE)
        near = np.unravel_index(np.flatnonzero((loss > 0) & (loss <= GREATEST_LOSS)), loss.shape)
        loss, sharpness = loss[near], self._field.in_cell(*piece.cell).sharpness.item()
        sky = np.broadcast_to(sky, piece.shape)[near] / sharpness
        flux = (result.flux[box][near] - sky) / (1 - loss)
        variance = result.flux_variance[box][near] / (1 - loss) ** 2
        if repair:
            reference = result.reference_flux[box][near]
            variance += loss * (FILL_ERROR * (abs(reference) + abs(reference + flux)) / 2) ** 2
        result.flux[box][near], result.flux_variance[box][near] = sky + flux, variance
