"""From a matched pair to its filtered images and the noise of their pixels."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.frame import Frame
from astrozogy._common.tiling import Piece
from astrozogy._filter.blank_sky import correct_on_blank_sky
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Filtered
from astrozogy._filter.propagation import Propagation
from astrozogy._filter.samples import Sampling
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._register.alignment import align
from astrozogy._register.geometry import jacobian
from astrozogy._register.registration import Registration
from astrozogy._subtract.inputs import Inputs
from astrozogy._subtract.pair import Pair

#: An image's own sky is smooth over this many pixels.
SKY_STEP = 8


def propagate_noise(
    inputs: Inputs, pair: Pair, field: KernelField, pieces: list[Piece]
) -> tuple[Filtered, Propagation]:
    """Return new arrays for the filtered images, of which only the errors are filled in yet."""
    filtered = Filtered.blank(field.shape)
    propagation = Propagation(field, pieces, filtered)
    coadded = [
        _aligned(parts, registration, field.shape)
        for parts, registration in zip(inputs.variance_terms(), pair.registrations, strict=True)
    ]
    propagation.carry(pair.frames, coadded)
    return filtered, propagation


def match_backgrounds(inputs: Inputs, pair: Pair, field: KernelField, filtered: Filtered) -> float:
    """Correct the filtered images' sky and noise in place. Return the noise over that predicted."""
    removed = partial(_removed_sky, inputs.exposures, pair)
    return correct_on_blank_sky(filtered, field, Sampling(field.shape, field.fwhm), removed)


def _removed_sky(exposures: tuple[Exposure, Exposure], pair: Pair, x: Array, y: Array) -> Array:
    """Return how much the subtraction of each image's own sky took from the difference."""
    skies = []
    for exposure, registration in zip(exposures, pair.registrations, strict=True):
        places = np.nan_to_num(registration(x, y))[::-1] / SKY_STEP
        sky = measurements_of(exposure).background.on(np.s_[::SKY_STEP, ::SKY_STEP])
        area = np.nanmedian(abs(np.linalg.det(jacobian(registration, x.diagonal(), y.diagonal()))))
        skies.append(area * ndimage.map_coordinates(sky, places, order=1, mode="nearest"))
    return (skies[0] - pair.raw_ratio * skies[1]) / pair.frames[0].scale


def _aligned(
    parts: Iterable[Frame] | None, registration: Registration, shape: Shape
) -> Iterable[Frame] | None:
    return None if parts is None else (align(part, registration, shape) for part in parts)
