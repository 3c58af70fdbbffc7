"""From a matched pair to its filtered images and the noise of their pixels."""

from functools import partial

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.tiling import Piece
from astrozogy._filter.blank_sky import correct_on_blank_sky
from astrozogy._filter.convolution import convolve
from astrozogy._filter.field import KernelField
from astrozogy._filter.inpainting import inpaint
from astrozogy._filter.maps import Filtered
from astrozogy._filter.masks import allow_for_masks
from astrozogy._filter.propagation import PixelNoise, propagate
from astrozogy._filter.samples import Sampling
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._register.alignment import align
from astrozogy._register.geometry import jacobian
from astrozogy._subtract.inputs import Inputs
from astrozogy._subtract.options import SubtractionOptions
from astrozogy._subtract.pair import Pair

#: An image's own background is smooth over this many pixels.
BACKGROUND_STEP = 8


def pixel_noise(inputs: Inputs, pair: Pair, field: KernelField, pieces: list[Piece]) -> PixelNoise:
    """Return the noise that the frames' variances give to the difference and the flux."""
    coadded = [
        None
        if parts is None
        else map(partial(align, registration=registration, shape=field.shape), parts)
        for parts, registration in zip(inputs.variance_terms(), pair.registrations, strict=True)
    ]
    return propagate(pair.frames, coadded, field, pieces)


def filter_pair(
    inputs: Inputs,
    pair: Pair,
    field: KernelField,
    pieces: list[Piece],
    noise: PixelNoise,
    options: SubtractionOptions,
) -> tuple[Filtered, float]:
    """Return the filtered images, and the noise on blank sky over that which was predicted.

    The result takes over the arrays of `noise`, which must not be used again.
    """
    inpainted = inpaint(pair.frames, field, refine=options.refine)
    images = convolve(inpainted, field, pieces, progress=options.progress)
    filtered = allow_for_masks(images, noise, inpainted, pieces, refine=options.refine)
    if not options.refine:
        return filtered, 1.0
    removed = partial(_removed_background, inputs.exposures, pair)
    noise_scale = correct_on_blank_sky(filtered, field, Sampling(field.shape, field.fwhm), removed)
    return filtered, noise_scale


def _removed_background(
    exposures: tuple[Exposure, Exposure], pair: Pair, x: Array, y: Array
) -> Array:
    """Return how much the subtraction of each image's own background took from the difference."""
    removed, step = [], BACKGROUND_STEP
    for exposure, registration in zip(exposures, pair.registrations, strict=True):
        places = np.nan_to_num(registration(x, y))[::-1] / step
        background = measurements_of(exposure).background.on(np.s_[::step, ::step])
        area = np.nanmedian(abs(np.linalg.det(jacobian(registration, x.diagonal(), y.diagonal()))))
        removed.append(area * ndimage.map_coordinates(background, places, order=1, mode="nearest"))
    return (removed[0] - pair.raw_ratio * removed[1]) / pair.frames[0].scale
