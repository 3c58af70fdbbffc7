"""Apply the kernels to two frames, tile by tile."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, Box, cut, frame_array, grow, within
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.progress import Progress
from astrozogy._common.threads import thread_map
from astrozogy._core.fourier import to_stamp, transform
from astrozogy._core.subtraction import Kernels, variance_kernel
from astrozogy._filter.field import KernelField, Piece
from astrozogy._filter.holes import fill

#: A pixel is masked when more than this share of its kernel's weight falls on missing data.
GREATEST_LOSS = 0.08
#: What was filled in beside a source may be wrong by this share of it.
FILL_ERROR = 0.7
#: Variances are capped at this many times the sky's, lest round-off in the FFT swamp it.
VARIANCE_RANGE = 1e6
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


class Convolution:
    """Filters two frames on one grid."""

    def __init__(
        self, new: Frame, reference: Frame, field: KernelField, tile_size: int | None, repair: bool
    ) -> None:
        self._frames, self._field, self._repair = (new, reference), field, repair
        self._to_fill = bits(Flag.UNUSABLE | Flag.INTERPOLATED if repair else Flag.UNUSABLE)
        self.pieces = field.pieces(tile_size)
        self._grid = field.transform_shape(self.pieces)
        self._colour = 1.0 if field.match.colour is None else field.match.colour

    def run(self, shares: list[Iterable[Frame] | None], progress: Progress) -> Filtered:
        """Return the products.

        For an image that is a coadd, `shares` gives its frames, each with its variance and with
        its kernel in the coadd as its PSF. They replace the coadd's own variance (Appendix C).
        """
        shape = self._field.shape
        images = [frame_array(shape) for _ in range(5)]
        result = Filtered(*images, flags=frame_array(shape, np.uint8))  # type: ignore[misc]
        own = np.array([parts is None for parts in shares], np.float32)
        signal_spectra = lru_cache(KEPT_NODES)(self._signal_spectra)
        noise_spectra = lru_cache(2)(lambda cell: self._noise_spectra(cell, own))

        def work(piece: Piece) -> None:
            padded = self._padded(piece.box)
            flags = np.array(
                [cut(f.flags, padded, Flag.NO_DATA | Flag.UNUSABLE) for f in self._frames]
            )
            weights = self._node_weights(piece)
            pixels, sky = np.array([cut(frame.pixels, padded) for frame in self._frames]), 0
            if np.bitwise_or.reduce(flags, axis=None) & self._to_fill:
                sky = fill(pixels, flags, padded, self._field, exactly=self._repair)
            pixels = fft.rfft2(pixels, overwrite_x=True)
            self._signal(piece.box, pixels, [(signal_spectra(n), w) for n, w in weights], result)
            spectra = noise_spectra((piece.row, piece.column))
            self._noise(piece, spectra, result)
            self._losses(piece.box, flags[0] | flags[1], spectra[-1], sky, result)
            progress.advance()

        thread_map(work, self.pieces)
        for side, parts in enumerate(shares):
            for part in parts or ():
                self._add_share(side, part, result)
        return result

    def _padded(self, box: Box) -> Box:
        rows, columns = (
            slice(side.start, side.start + size)
            for side, size in zip(grow(box, self._field.match.radius), self._grid, strict=True)
        )
        return rows, columns

    def _inverse(self, spectrum: Array, box: Box) -> Array:
        """Return a tile's own pixels of the image with this transform, which is used up."""
        rows, columns = within(box, self._padded(box))
        partial = fft.ifft(spectrum, axis=0, overwrite_x=True)[rows]
        return fft.irfft(partial, self._grid[1], axis=1, overwrite_x=True)[:, columns]

    def _spectra(self, stamps: Array) -> Array:
        return transform(stamps.astype(np.float32), self._grid)

    def _node_weights(self, piece: Piece) -> list[tuple[tuple[int, int], Any]]:
        """Return the nodes about a tile, each with its weight at every pixel."""
        if not self._field.varies:
            return [((0, 0), None)]
        down, across = (
            ((np.arange(side.start, side.stop) - nodes[k]) / (nodes[k + 1] - nodes[k])).astype(
                np.float32
            )
            for side, nodes, k in zip(
                piece.box,
                (self._field.rows, self._field.columns),
                (piece.row, piece.column),
                strict=True,
            )
        )
        return [
            ((piece.row + i, piece.column + j), np.outer(y, x))
            for j, x in enumerate((1 - across, across))
            for i, y in enumerate((1 - down, down))
        ]

    def _signal_spectra(self, node: tuple[int, int]) -> Array:
        k = self._field.at_node(*node)
        return self._spectra(to_stamp(np.array([k.p_dn, k.beta * k.p_dr, k.k_n, k.beta * k.k_r])))

    def _signal(
        self, box: Box, pixels: Array, nodes: list[tuple[Array, Array | None]], result: Filtered
    ) -> None:
        new, reference = pixels
        for (d_n, d_r, k_n, k_r), weight in nodes:
            s_r = k_r * reference
            for image, spectrum in (
                (result.difference, d_n * new - d_r * reference),
                (result.flux, k_n * new - s_r),
                (result.reference_flux, s_r),
            ):
                if weight is None:
                    image[box] = self._inverse(spectrum, box)
                else:
                    image[box] += weight * self._inverse(spectrum, box)

    def _cell_kernels(self, row: int, column: int) -> Kernels:
        rows, columns = self._field.rows, self._field.columns
        return self._field.at_middle(
            (slice(*rows[row : row + 2]), slice(*columns[column : column + 2]))
        )

    def _variance_stamps(self, k: Kernels) -> Array:
        """Return what carries the new and the reference's variance into D, and then into S."""
        spectra = np.array([k.p_dn, k.beta * k.p_dr, k.k_n, k.beta * k.k_r])
        return variance_kernel(spectra * self._colour)

    def _noise_spectra(self, cell: tuple[int, int], own: Array) -> Array:
        """Return the transforms of a cell's variance stamps, and of the score's weight."""
        stamps = self._variance_stamps(self._cell_kernels(*cell))
        weight = np.mean([stamp / stamp.sum() for stamp in stamps[2:]], axis=0)
        stamps[2:] *= own[:, None, None]
        return self._spectra(np.array([*stamps, weight]))

    def _variance_spectrum(self, variance: Array, box: Box, side: int) -> Array:
        values = cut(variance, self._padded(box))
        ceiling = np.float32(VARIANCE_RANGE * self._field.variances[side].min())
        return fft.rfft2(np.minimum(values, ceiling, out=values), overwrite_x=True)

    def _noise(self, piece: Piece, spectra: Array, result: Filtered) -> None:
        box = piece.box
        v_n, v_r = (self._variance_spectrum(f.variance, box, i) for i, f in enumerate(self._frames))
        of_difference = self._inverse(spectra[0] * v_n + spectra[1] * v_r, box)
        of_flux = self._inverse(spectra[2] * v_n + spectra[3] * v_r, box)
        if self._field.varies:
            of_flux *= self._noise_trend(piece)
        least = np.float32(self._field.variances[0].min() / VARIANCE_RANGE)
        np.sqrt(np.maximum(of_difference, least), out=result.difference_error[box])
        np.maximum(of_flux, least, out=result.flux_variance[box])

    def _noise_trend(self, piece: Piece) -> Any:
        """Return how the flux's variance changes, with the kernels, from the middle of a cell."""
        field = self._field
        corners = np.s_[piece.row : piece.row + 2, piece.column : piece.column + 2]
        sky = field.variances[:, *corners].mean(axis=(1, 2))

        def variance(kernels: Kernels) -> float:
            return self._variance_stamps(kernels)[2:].sum(axis=(1, 2)) @ sky

        middle = variance(self._cell_kernels(piece.row, piece.column))
        weights = self._node_weights(piece)
        return sum(np.float32(variance(field.at_node(*node)) / middle) * w for node, w in weights)

    def _losses(self, box: Box, flags: Array, weight: Array, sky: Any, result: Filtered) -> None:
        """Flag where too much is missing; elsewhere make up the lost flux, and own to the doubt."""
        result.flags[box] = flags[within(box, self._padded(box))]
        holes = flags & bits(Flag.UNUSABLE) > 0
        if not holes.any():
            return
        loss = self._inverse(weight * fft.rfft2(holes.astype(np.float32)), box)
        spoiled = loss > GREATEST_LOSS
        result.flags[box] |= spoiled * bits(Flag.UNUSABLE)
        kept = np.where(spoiled, np.float32(1), 1 - loss)
        if np.ndim(sky):
            sky = sky[within(box, self._padded(box))] / self._field.at_middle(box).sharpness.item()
        result.flux[box] = sky + (result.flux[box] - sky) / kept
        result.flux_variance[box] /= kept**2
        if self._repair:
            reference = result.reference_flux[box]
            light = (abs(reference) + abs(reference + result.flux[box] - sky)) / 2
            result.flux_variance[box] += abs(1 - kept) * (FILL_ERROR * light) ** 2

    def _add_share(self, side: int, part: Frame, result: Filtered) -> None:
        """Add the variance that one frame of a coadd gives to the flux (Appendix C)."""
        match = self._field.match

        def work(piece: Piece) -> None:
            y, x = ((s.start + s.stop - 1) / 2 for s in piece.box)
            k = self._cell_kernels(piece.row, piece.column)
            kernel = (k.k_n, k.beta * k.k_r)[side] * transform(part.psf.at(x, y), match.grid)
            spectrum = self._spectra(variance_kernel(kernel * self._colour))
            spectrum *= self._variance_spectrum(part.variance, piece.box, side)
            trend = self._noise_trend(piece) if self._field.varies else 1
            result.flux_variance[piece.box] += (
                np.maximum(self._inverse(spectrum, piece.box), 0) * trend
            )

        thread_map(work, self.pieces)
