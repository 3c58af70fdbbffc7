"""The noise that the pixels' own noise gives to the difference and the flux."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array, frame_array
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Cell, Piece
from astrozogy._core.fourier import mean_over_frequencies, transform
from astrozogy._core.subtraction import Kernels, variance_kernel
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Filtered
from astrozogy._filter.separable import SeparableKernel

#: A pixel is masked when more than this share of its kernel's weight falls on missing data.
GREATEST_LOSS = 0.08
#: That weight is the kernel's square, with this share of its size: a wrong fill reaches farther.
FAR_WEIGHT = 0.1
#: Inpainted light may be wrong by this share of it. It is fitted to the other image, so it is as
#: good as a poor PSF.
FILL_ERROR = 0.1
#: This share of that variance spreads from the masked rim, whose light counts up to so many sigmas.
RIM_SHARE, BRIGHTEST_RIM = 0.3, 100.0


class Propagation:
    """Carries variances, and masks, through the kernels of a field."""

    def __init__(self, field: KernelField, pieces: list[Piece], result: Filtered) -> None:
        self._field, self._pieces, self._result = field, pieces, result
        #: The squared error of inpainting at masked pixels, and tile by tile at those near them.
        self._rims = frame_array(field.shape)
        self._beside_masks: list[tuple[Piece, tuple[Array, Array], Array]] = []
        colour = self._colour = 1.0 if field.match.colour is None else field.match.colour

        @cache
        def separable(cell: Cell) -> list[SeparableKernel]:
            """Return those of the four parts, and that of the score's weight."""
            stamps = variance_kernel(field.in_cell(*cell).parts() * colour)
            narrow, wide = (np.mean([s / s.sum() for s in stamps[2:] ** p], 0) for p in (1, 0.5))
            weight = narrow + FAR_WEIGHT * (wide - narrow)
            return [SeparableKernel.of(stamp) for stamp in (*stamps, weight)]

        self._separable = separable

    def carry(self, frames: tuple[Frame, Frame], shares: list[Iterable[Frame] | None]) -> None:
        """Fill in the difference's error and the flux's variance.

        For a frame that is a coadd, `shares` gives its own frames, each with its variance and with
        its kernel in the coadd as its PSF. In the flux they stand in for the coadd's variance.
        """
        sides = [side for side in (0, 1) if shares[side] is None]
        thread_map(partial(self._carry_tile, frames, sides), self._pieces)
        for side, parts in enumerate(shares):
            for part in parts or ():
                thread_map(partial(self._add_share, side, part), self._pieces)

    def _carry_tile(self, frames: tuple[Frame, Frame], sides: list[int], piece: Piece) -> None:
        """Fill in the error of a tile's difference, and the flux's variance from some sides."""
        box, separable = piece.box, self._separable(piece.cell)
        of_difference, of_flux = np.zeros((2, *piece.shape), np.float32)
        for side, frame in enumerate(frames):
            separable[side].add(frame.variance, box, of_difference)
            if side in sides:
                separable[2 + side].add(frame.variance, box, of_flux)
        np.sqrt(of_difference, out=self._result.difference_error[box])
        least = np.finfo(np.float32).tiny
        np.maximum(self._followed(piece, of_flux), least, out=self._result.flux_variance[box])

    def _add_share(self, side: int, part: Frame, piece: Piece) -> None:
        """Add the variance that one frame of a coadd gives to a tile's flux (Appendix C)."""
        y, x = ((s.start + s.stop - 1) / 2 for s in piece.box)
        kernel = self._field.in_cell(*piece.cell).parts()[2 + side] * self._colour
        kernel *= transform(part.psf.at(x, y), self._field.match.grid)
        variance = np.zeros(piece.shape, np.float32)
        SeparableKernel.of(variance_kernel(kernel)).add(part.variance, piece.box, variance)
        self._result.flux_variance[piece.box] += self._followed(piece, variance)

    def _followed(self, piece: Piece, variance: Array) -> Array:
        """Scale the flux's variance, found with a cell's middle kernels, to those at each pixel."""
        field, (row, column) = self._field, piece.cell
        if not field.varies:
            return variance
        sky = field.variances[:, row : row + 2, column : column + 2].mean(axis=(1, 2))

        def on_sky(kernels: Kernels) -> Any:
            return mean_over_frequencies(abs(kernels.parts()[2:] * self._colour) ** 2) @ sky

        corners = [[on_sky(field.at_node(row + i, column + j)) for j in (0, 1)] for i in (0, 1)]
        ratios = np.ones(field.variances.shape[1:], np.float32)
        ratios[row : row + 2, column : column + 2] = corners / on_sky(field.in_cell(row, column))
        return variance * field.blend(
            ratios, *(np.arange(side.start, side.stop) for side in piece.box)
        )

    def allow_for_masks(self, piece: Piece, masked: Array, sky: Array, repair: bool) -> None:
        """Correct a tile's flux for its masked pixels, given on the padded box, or else flag it.

        With L the share of the score's weight on masked pixels, a change's flux above the `sky`
        is divided by 1 - L and its variance by (1 - L)^2. With `repair`, the variance also gains
        L times the square of the error of the inpainted light.
        """
        box, result, radius = piece.box, self._result, self._field.match.radius
        weight, loss = self._separable(piece.cell)[-1], np.zeros(piece.shape, np.float32)
        weight.add(masked.astype(np.float32), np.s_[radius:, radius:], loss)
        spoiled = loss > GREATEST_LOSS
        result.flags[box] |= spoiled * bits(Flag.UNUSABLE)

        near = np.unravel_index(np.flatnonzero(loss > 0), loss.shape)
        loss, spoiled = np.where(spoiled[near], 0, loss[near]), spoiled[near]
        sky = sky[near] / self._field.in_cell(*piece.cell).sharpness.item()
        flux = (result.flux[box][near] - sky) / (1 - loss)
        variance = result.flux_variance[box][near] / (1 - loss) ** 2
        result.flux[box][near], result.flux_variance[box][near] = sky + flux, variance
        if repair:
            reference = result.reference_flux[box][near]
            error = (FILL_ERROR * (abs(reference) + abs(reference + flux)) / 2) ** 2
            rim = np.minimum(error, BRIGHTEST_RIM**2 * variance)
            self._rims[box][near[0][spoiled], near[1][spoiled]] = rim[spoiled]
            kept = near[0][~spoiled], near[1][~spoiled]
            self._beside_masks.append((piece, kept, (loss * error)[~spoiled]))

    def spread_rims(self) -> None:
        """Add the error of inpainting, once every tile has been through `allow_for_masks`.

        A star just beyond an edge shows only on the masked rim, yet its wings reach further in.
        """

        def add(piece: Piece, near: tuple[Array, Array], variance: Array) -> None:
            spread = np.zeros(piece.shape, np.float32)
            self._separable(piece.cell)[-1].add(self._rims, piece.box, spread)
            variance = np.maximum(variance, RIM_SHARE * spread[near])
            self._result.flux_variance[piece.box][near] += variance

        thread_map(lambda each: add(*each), self._beside_masks)
        self._rims, self._beside_masks = frame_array(self._field.shape), []
