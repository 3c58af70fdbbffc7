"""Correct the flux and its variance beside masked pixels, and mask what cannot be corrected.

Inpainted pixels show no change. So with L the share of the score's weight that falls on them, the
flux of a change is too low by the factor 1 - L. It is divided by that, and its variance by the
square. The variance also gains L times the squared error of the inpainted light.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from astrozogy._common.arrays import (
    Array,
    Box,
    axes,
    bounding_box,
    box_shape,
    clip,
    frame_array,
    grow,
    intersection,
    within,
)
from astrozogy._common.flags import Flag, bits
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Cell, Piece
from astrozogy._core.subtraction import SCORE, variance_kernel
from astrozogy._filter.convolution import Convolved
from astrozogy._filter.field import KernelField
from astrozogy._filter.inpainting import InpaintedPair
from astrozogy._filter.maps import Filtered
from astrozogy._filter.propagation import PixelNoise
from astrozogy._filter.separable import SeparableKernel

#: A pixel is masked where L is more than this.
GREATEST_LOSS = 0.08
#: The score's weight is the kernel's square, mixed with this share of its absolute value. An error
#: of inpainting is not noise, and reaches as far as the kernel itself.
FAR_WEIGHT = 0.1
#: Inpainted light may be wrong by this share. It is fitted to the other image, so it is as good as
#: a poor PSF.
INPAINTING_ERROR = 0.1
#: A star just beyond an edge shows only on the masked rim, but its wings reach further in. So this
#: share of the rim's squared error spreads from it. That error counts up to so many sigmas.
RIM_SHARE, GREATEST_RIM_SIGMAS = 0.3, 100.0

_UNUSABLE = bits(Flag.UNUSABLE)


@dataclass(frozen=True, eq=False)
class _LossMap:
    """L, and the background of the flux, in a box."""

    box: Box
    loss: Array
    background: Array


@dataclass(frozen=True, eq=False)
class _Correction:
    """New values for some pixels, which are given by their indices in the flattened frame."""

    pixels: Array
    flux: Array
    variance: Array


def allow_for_masks(
    images: Convolved, noise: PixelNoise, pair: InpaintedPair, pieces: list[Piece], *, refine: bool
) -> Filtered:
    """Return the filtered images, corrected and with flags.

    To save memory the result takes over the arrays of `images` and `noise`, which must not be used
    again. Without `refine`, the inpainted light is given no error.
    """
    field, flags = pair.field, frame_array(pair.field.shape, np.uint8)
    filtered = Filtered(**vars(images), **vars(noise), flags=flags)
    weight_in = cache(partial(_score_weight, field))

    def in_tile(piece: Piece) -> _Correction | None:
        either = pair.flags(piece.padded)
        if either.any():
            flags[piece.box] = either[piece.core]
        masked = bounding_box(either & _UNUSABLE > 0, piece.padded)
        if masked is None:
            return None
        weight = weight_in(piece.cell)
        box = intersection(grow(masked, weight.radius), piece.box)
        if 0 in box_shape(box):
            return None
        # Rims in the neighbouring tiles spread into this one.
        outer = clip(grow(box, weight.radius), field.shape)
        source = grow(outer, weight.radius)
        loss = weight.convolve(pair.flags(source) & _UNUSABLE > 0, within(outer, source))
        flags[box] |= (loss[within(box, outer)] > GREATEST_LOSS) * _UNUSABLE
        sharpness = field.in_cell(*piece.cell).sharpness.item()
        losses = _LossMap(outer, loss, pair.background(*axes(outer)) / sharpness)
        return _corrected(filtered, box, losses, weight if refine else None)

    # Tiles read each other's borders, so nothing is changed until all are done.
    for correction in filter(None, thread_map(in_tile, pieces)):
        filtered.flux.put(correction.pixels, correction.flux)
        filtered.flux_variance.put(correction.pixels, correction.variance)
    return filtered


def _corrected(
    filtered: Filtered, box: Box, losses: _LossMap, weight: SeparableKernel | None
) -> _Correction:
    """Return the new values in a box. Given the score's `weight`, add the error of inpainting."""
    core, masked = within(box, losses.box), losses.loss > GREATEST_LOSS
    loss = losses.loss * ~masked
    change = (filtered.flux[losses.box] - losses.background) / (1 - loss)
    variance = filtered.flux_variance[losses.box] / (1 - loss) ** 2
    if weight:
        reference = filtered.reference_flux[losses.box]
        error = (INPAINTING_ERROR / 2 * (abs(reference) + abs(reference + change))) ** 2
        rims = weight.convolve(np.minimum(error, GREATEST_RIM_SIGMAS**2 * variance) * masked, core)
        variance[core] += np.maximum(loss[core] * error[core], RIM_SHARE * rims)

    (rows, columns), changed = axes(box), loss[core] > 0
    pixels = rows[:, None] * filtered.flux.shape[1] + columns
    flux = change[core] + losses.background[core]
    return _Correction(pixels[changed], flux[changed], variance[core][changed])


def _score_weight(field: KernelField, cell: Cell) -> SeparableKernel:
    """Return the weight that a cell's score gives to each pixel, of unit sum."""
    squares = variance_kernel(field.noise_parts(cell)[SCORE])
    narrow, wide = (np.mean([s / s.sum() for s in squares**power], axis=0) for power in (1, 0.5))
    return SeparableKernel.of(narrow + FAR_WEIGHT * (wide - narrow))
