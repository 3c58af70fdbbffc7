"""The noise that the pixels' own noise gives to the difference and the flux.

A kernel k turns a variance image V into V * k^2 (equations 26 and 27). Each cell uses the kernels
at its middle.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from astrozogy._common.arrays import Array, frame_array, middle
from astrozogy._common.frame import Frame
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Cell, Piece
from astrozogy._core.fourier import mean_over_frequencies, transform
from astrozogy._core.subtraction import DIFFERENCE, SCORE, variance_kernel
from astrozogy._filter.field import KernelField
from astrozogy._filter.separable import SeparableKernel


@dataclass(frozen=True, eq=False)
class PixelNoise:
    """The noise from the pixels alone. `Filtered` describes each image."""

    difference_error: Array
    flux_variance: Array


def propagate(
    frames: tuple[Frame, Frame],
    coadded: Sequence[Iterable[Frame] | None],
    field: KernelField,
    pieces: list[Piece],
) -> PixelNoise:
    """Return the noise of the difference and of the flux.

    For a frame that is a coadd, `coadded` gives its own frames, each with its variance and with its
    kernel in the coadd as its PSF. In the flux they replace the coadd's variance (Appendix C).
    """
    noise = PixelNoise(frame_array(field.shape), frame_array(field.shape))
    ratios = cache(partial(_variance_ratios, field))
    noise_parts = cache(field.noise_parts)

    @cache
    def squared_kernels(cell: Cell) -> list[SeparableKernel]:
        return [SeparableKernel.of(stamp) for stamp in variance_kernel(noise_parts(cell))]

    def ratio_in(piece: Piece) -> Array | float:
        if not field.varies:
            return 1.0
        down, across = (np.array([1 - each, each]) for each in field.fractions(piece))
        return down.T @ ratios(piece.cell) @ across

    def of_frames(piece: Piece) -> None:
        box, kernels = piece.box, squared_kernels(piece.cell)
        variance, other = (
            kernel.convolve(frame.variance, box)
            for kernel, frame in zip(kernels[DIFFERENCE], frames, strict=True)
        )
        variance += other
        np.sqrt(variance, out=noise.difference_error[box])
        # It is never zero, so that it can divide.
        variance.fill(np.finfo(np.float32).tiny)
        for kernel, frame, parts in zip(kernels[SCORE], frames, coadded, strict=True):
            if parts is None:
                variance += kernel.convolve(frame.variance, box)
        np.multiply(variance, ratio_in(piece), out=noise.flux_variance[box])

    def of_coadded_frame(side: int, frame: Frame, piece: Piece) -> None:
        in_coadd = transform(frame.psf.at(*middle(piece.box)), field.match.grid)
        stamp = variance_kernel(noise_parts(piece.cell)[SCORE][side] * in_coadd)
        variance = SeparableKernel.of(stamp).convolve(frame.variance, piece.box)
        noise.flux_variance[piece.box] += variance * ratio_in(piece)

    thread_map(of_frames, pieces)
    for side, parts in enumerate(coadded):
        for frame in parts or ():
            thread_map(partial(of_coadded_frame, side, frame), pieces)
    return noise


def _variance_ratios(field: KernelField, cell: Cell) -> Array:
    """Return the flux's variance with the kernels of a cell's 2 x 2 corners over that with its own.

    It is that of blank sky, sigma_n^2 sum(k_n^2) + sigma_r^2 sum((beta k_r)^2).
    """
    nodes = field.corners(cell)
    sky = np.mean([field.variances[:, *node] for node in nodes], axis=0)
    kernels = np.array([field.at_node(*node).parts()[SCORE] for node in nodes]) * field.colour
    at_corners, at_middle = (
        mean_over_frequencies(abs(each) ** 2) @ sky for each in (kernels, kernels.mean(axis=0))
    )
    return (at_corners / at_middle).reshape(2, 2).astype(np.float32)
