"""Bring the frames' skies to one level, so that nothing steps where a frame ends.

Each frame's own sky estimate takes in some faint light, and how much depends on its seeing.
"""

from contextlib import suppress

import numpy as np

from astrozogy._coadd.layers import CELL, Layer
from astrozogy._coadd.stacking import Stack
from astrozogy._common.arrays import Array, Shape, bands
from astrozogy._common.errors import InputError, kept_warnings
from astrozogy._common.flags import Flag, bits
from astrozogy._filter.smoothing import median_of_neighbours, significant_part
from astrozogy._measure.exposure import Exposure
from astrozogy._read.image import Image

#: Seeing moves light between cells, and scales have errors: this share of it may differ.
LIGHT_TOLERANCE = 0.05
#: A cell this many sigmas from its neighbours holds something that passed by.
OUTLIER_SIGMAS = 3.0
#: The finest detail that is followed, in cells.
FINEST = 1.0
ROUNDS = 3


def level_skies(layers: list[Layer], shape: Shape) -> None:
    """Give each layer what its sky has beyond the mean of all, unless the caller gave its sky."""
    free = [layer for layer in layers if not layer.placed.frame.has_given_sky]
    whole = [layer for layer in layers if np.isfinite(layer.cells.light).any()]
    if len(whole) < 2 or not free:
        return
    trusts = {layer: layer.cells.weight * np.isfinite(layer.cells.light) for layer in whole}
    for round_ in range(ROUNDS):
        common = _common_light(trusts, shape)
        for layer in whole:
            static = common[layer.cell_box]
            known = np.isfinite(layer.cells.light)
            excess = np.where(known, layer.cells.light - static, 0)
            variance = 1 / (CELL**2 * layer.cells.weight) + (LIGHT_TOLERANCE * static) ** 2
            stray = (excess - median_of_neighbours(excess, known)) ** 2 / variance
            share = known / (1 + (stray / OUTLIER_SIGMAS**2) ** 2)
            trusts[layer] = (share * layer.cells.weight).astype(np.float32)
            # The first round only finds the outliers.
            if round_ and layer in free:
                model = significant_part(excess, share / variance, FINEST)
                layer.excess_sky = model.astype(np.float32) if model.any() else None


def remove_sky(stack: Stack, layers: list[Layer]) -> None:
    """Remove the sky that the coadd still has: being deeper, it tells fainter light from sky."""
    if len(layers) < 2 or any(layer.placed.frame.has_given_sky for layer in layers):
        return
    image = Image("the coadd", stack.pixels, flags=stack.flags)
    exposure, columns = Exposure(image, gain=np.inf), slice(0, stack.pixels.shape[1])
    # A coadd with no usable pixel, or no noise, has no sky to measure.
    with suppress(InputError), kept_warnings():
        for rows in bands(stack.pixels.shape):
            has_data = stack.flags[rows] & bits(Flag.NO_DATA) == 0
            pixels = stack.pixels[rows]
            np.subtract(pixels, exposure._sky.on((rows, columns)), out=pixels, where=has_data)


def _common_light(trusts: dict[Layer, Array], shape: Shape) -> Array:
    """Return the weighted mean of the levelled frames, cell by cell."""
    total, weight = np.zeros((2, *(-(-side // CELL) for side in shape)))
    for layer, trust in trusts.items():
        sky = 0 if layer.excess_sky is None else layer.excess_sky
        total[layer.cell_box] += trust * np.nan_to_num(layer.cells.light - sky)
        weight[layer.cell_box] += trust
    return np.divide(total, weight, total, where=weight > 0)
