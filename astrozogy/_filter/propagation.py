"""The noise that the pixels' own noise gives to the difference and the flux."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Cell, Piece
from astrozogy._core.fourier import mean_over_frequencies, transform
from astrozogy._core.subtraction import Kernels, variance_kernel
from astrozogy._filter.carrier import Carrier
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Filtered

#: A pixel is masked when more than this share of its kernel's weight falls on missing data.
GREATEST_LOSS = 0.08
#: That weight is the kernel's square, with this share of its size: a wrong fill reaches farther.
FAR_WEIGHT = 0.1
#: What was filled in beside a source may be wrong by this share of it.
FILL_ERROR = 0.7
#: This share of that variance spreads from the masked rim, whose light counts up to so many sigmas.
RIM_SHARE, BRIGHTEST_RIM = 0.3, 100.0


class Propagation:
    """Carries variances, and holes, through the kernels of a field."""

    def __init__(self, field: KernelField, pieces: list[Piece], result: Filtered) -> None:
        self._field, self._pieces, self._result = field, pieces, result
        colour = self._colour = 1.0 if field.match.colour is None else field.match.colour

        @cache
        def carriers(cell: Cell) -> list[Carrier]:
            """Return those of the four parts, and that of the score's weight."""
            stamps = variance_kernel(field.in_cell(*cell).parts() * colour)
            narrow, wide = (np.mean([s / s.sum() for s in stamps[2:] ** p], 0) for p in (1, 0.5))
            weight = narrow + FAR_WEIGHT * (wide - narrow)
            return [Carrier.of(stamp) for stamp in (*stamps, weight)]

        self._carriers = carriers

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
        box, carriers = piece.box, self._carriers(piece.cell)
        of_difference, of_flux = np.zeros((2, *piece.shape), np.float32)
        for side, frame in enumerate(frames):
            carriers[side].add(frame.variance, box, of_difference)
            if side in sides:
                carriers[2 + side].add(frame.variance, box, of_flux)
        np.sqrt(of_difference, out=self._result.difference_error[box])
        least = np.finfo(np.float32).tiny
        np.maximum(self._followed(piece, of_flux), least, out=self._result.flux_variance[box])

    def _add_share(self, side: int, part: Frame, piece: Piece) -> None:
        """Add the variance that one frame of a coadd gives to a tile's flux (Appendix C)."""
        y, x = ((s.start + s.stop - 1) / 2 for s in piece.box)
        kernel = self._field.in_cell(*piece.cell).parts()[2 + side] * self._colour
        kernel *= transform(part.psf.at(x, y), self._field.match.grid)
        variance = np.zeros(piece.shape, np.float32)
        Carrier.of(variance_kernel(kernel)).add(part.variance, piece.box, variance)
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

    def allow_for_holes(self, piece: Piece, holes: Array, sky: Any, repair: bool) -> None:
        """Flag where too much is missing; elsewhere make up the lost flux, and own to the doubt."""
        box, result, radius = piece.box, self._result, self._field.match.radius
        carrier, loss = self._carriers(piece.cell)[-1], np.zeros(piece.shape, np.float32)
        carrier.add(holes.astype(np.float32), np.s_[radius:, radius:], loss)
        spoiled = loss > GREATEST_LOSS
        result.flags[box] |= spoiled * bits(Flag.UNUSABLE)

        near = np.unravel_index(np.flatnonzero(loss > 0), loss.shape)
        loss, spoiled = np.where(spoiled[near], 0, loss[near]), spoiled[near]
        sharpness = self._field.in_cell(*piece.cell).sharpness.item()
        sky = np.broadcast_to(sky, piece.shape)[near] / sharpness
        flux = (result.flux[box][near] - sky) / (1 - loss)
        variance = result.flux_variance[box][near] / (1 - loss) ** 2
        if repair:
            reference = result.reference_flux[box][near]
            error = (FILL_ERROR * (abs(reference) + abs(reference + flux)) / 2) ** 2
            # A star just beyond an edge shows only on the rim, yet its wings reach further in.
            rim, spread = np.zeros((2, *piece.shape), np.float32)
            rim[near] = spoiled * np.minimum(error, BRIGHTEST_RIM**2 * variance)
            carrier.add(rim, np.s_[0:, 0:], spread)
            variance += ~spoiled * np.maximum(loss * error, RIM_SHARE * spread[near])
        result.flux[box][near], result.flux_variance[box][near] = sky + flux, variance
