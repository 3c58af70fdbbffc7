"""Background matching, so that nothing steps where a frame ends.

Frame j has lost its own background estimate m_j, which takes in some of the static light: more in
poor seeing, and much of a large galaxy. What is left is l_j = s + e_j, with s common to all. The
offsets e_j are fitted on cells, where frames overlap, under the better of two models:

- e_j is smooth, as when m_j has rightly removed vignetting;
- e_j + m_j is smooth, as when the frames are flat and m_j has wrongly followed a galaxy.

Overlaps fix only the differences of the e_j. Their mean is set to zero, with weights that fade
towards each frame's edge, so the coadd passes smoothly from one frame's background to the next.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from astrozogy._coadd.geometry.cells import CELL
from astrozogy._coadd.geometry.layers import OFFSET_STEP, Layer
from astrozogy._common.arrays import Array, Box, Shape, bands, within
from astrozogy._common.flags import Flag, bits
from astrozogy._common.neighbours import dilated
from astrozogy._common.robust_fit import outlier_weights
from astrozogy._common.smoothing import enlarged, median_of_neighbours, roughness, significant_part
from astrozogy._measure.background.noise import measure_noise
from astrozogy._measure.background.patches import PatchSample
from astrozogy._measure.background.sky import measure_sky
from astrozogy._read.image import Image
from astrozogy._read.pixels import by_bands

#: Seeing moves light between cells, and scales have errors: this share of it may differ.
LIGHT_TOLERANCE = 0.05
#: The sigma, in cells, of the finest detail that is followed.
FINEST = 0.6
#: The first round only finds the cells that hold a transient. The offsets are fitted in the others.
ROUNDS = 3


@dataclass(eq=False)
class _LayerFit:
    """One layer's cells, each array of their shape, while the offsets are fitted."""

    layer: Layer
    #: l_j, with m_j added back if that is the model. NaN where it is not known.
    light: Array
    #: The inverse variance of a pixel, lowered in cells that are outliers.
    weight: Array
    offset: Array

    def add_to(self, sums: Array, sign: int = 1) -> None:
        """Add its weighted light, and its weight, to two maps of the whole grid."""
        terms = self.weight * np.nan_to_num(self.light - self.offset), self.weight
        sums[:, *self.layer.cell_box] += sign * np.array(terms)


def match_backgrounds(layers: list[Layer], shape: Shape) -> Array | None:
    """Give each layer its offset e_j, unless the caller gave its background.

    Under the second model, return the background that all have then lost, at the grid's nodes.
    """
    whole = [layer for layer in layers if np.isfinite(layer.cells.light).any()]
    if len(whole) < 2 or all(layer.placed.frame.has_given_background for layer in whole):
        return None
    # An order that does not depend on that of the inputs.
    whole.sort(key=lambda layer: layer.weight)
    free = not any(layer.placed.frame.has_given_background for layer in layers)
    restore = free and _estimates_follow_light(whole)
    fits = _fit_offsets(whole, shape, restore)
    if not restore and not any(fit.offset.any() for fit in fits):
        return None
    for fit in fits:
        rows, columns = _nodes(fit.layer)
        offset = enlarged(fit.offset, rows / CELL - 0.5, columns / CELL - 0.5)
        if restore:
            offset -= fit.layer.background_at(rows - 0.5, columns - 0.5)
        fit.layer.background_offset = offset.astype(np.float32) if offset.any() or free else None
    if not free:
        return None
    mean = _remove_feathered_mean(whole, shape)
    return -mean if restore else None


def _cell_background(layer: Layer) -> Array:
    """Return m_j at the centres of a layer's cells."""
    rows, columns = ((np.arange(size) + 0.5) * CELL - 0.5 for size in layer.cells.light.shape)
    return layer.background_at(rows, columns)


def _variance(weight: Array, light: Array) -> Array:
    """Return the variance of a cell's mean, from its pixels' inverse variance and its light."""
    return 1 / (CELL**2 * weight) + (LIGHT_TOLERANCE * np.maximum(light, 0)) ** 2


def _estimates_follow_light(layers: list[Layer]) -> bool:
    """Return whether overlapping frames differ more smoothly with their m_j put back."""
    totals, backgrounds = np.zeros(2), {layer: _cell_background(layer) for layer in layers}
    corners = np.array([[(s.start, s.stop) for s in layer.cell_box] for layer in layers])
    for j, layer in enumerate(layers):
        low, high = np.maximum(corners, corners[j])[..., 0], np.minimum(corners, corners[j])[..., 1]
        areas = np.prod(np.maximum(high - low, 0), axis=1) * (np.arange(len(layers)) != j)
        if not areas[k := int(np.argmax(areas))]:
            continue
        shared: Box = slice(low[k, 0], high[k, 0]), slice(low[k, 1], high[k, 1])
        parts = [(each, within(shared, each.cell_box)) for each in (layer, layers[k])]
        lights = [each.cells.light[box] for each, box in parts]
        variance = np.add(*(_variance(e.cells.weight[b], e.cells.light[b]) for e, b in parts))
        difference = lights[0] - lights[1]
        removed = np.subtract(*(backgrounds[each][box] for each, box in parts))
        totals += [roughness(each, variance, (1, 2)) for each in (difference, difference + removed)]
    # Where the two are alike, the first costs less.
    return bool(totals[1] < 0.99 * totals[0])


def _fit_offsets(layers: list[Layer], shape: Shape, restore: bool) -> list[_LayerFit]:
    """Fit each layer in turn to the weighted mean of the others (Gauss-Seidel iteration)."""
    sums, fits = np.zeros((2, *(-(-side // CELL) for side in shape))), []
    for layer in layers:
        light, weight = layer.cells.light.astype(float), layer.cells.weight
        background = _cell_background(layer) if restore else np.zeros(light.shape)
        level = np.full(light.shape, np.median(background))
        fits.append(_LayerFit(layer, light + background, weight * np.isfinite(light), level))
        fits[-1].add_to(sums)
    for round_ in range(ROUNDS):
        for fit in fits:
            fit.add_to(sums, -1)
            _refit(fit, *sums[:, *fit.layer.cell_box], only_outliers=not round_)
            fit.add_to(sums)
    return fits


def _refit(fit: _LayerFit, light: Array, weight: Array, *, only_outliers: bool) -> None:
    """Update a layer's weights and offset, from the others' sums of weighted light and weight."""
    cells = fit.layer.cells
    # What is left of the sum of weights where there is no other layer is rounding.
    shared = np.isfinite(fit.light) & (weight > 1e-9 * cells.weight)
    if not shared.any():
        return
    weight = np.where(shared, weight, 1)
    excess = np.where(shared, fit.light - light / weight, 0)
    variance = _variance(1 / (1 / cells.weight + 1 / weight), np.nan_to_num(cells.light))
    residual = excess - fit.offset
    # On a steep or uneven background, neighbours differ by more than their noise.
    median = median_of_neighbours(residual, shared)
    spread = median_of_neighbours(abs(residual - median), shared) + _steepness(median)
    squares = (residual - median) ** 2 / (variance + spread**2)
    inlier = outlier_weights(shared * squares)
    fit.weight = cells.weight * np.isfinite(fit.light) * np.maximum(inlier, 1e-6)
    if not only_outliers and not fit.layer.placed.frame.has_given_background:
        fit.offset = significant_part(excess, shared * inlier / variance, FINEST)


def _steepness(cells: Array) -> Array:
    """Return the typical change from each cell to the next."""
    return (dilated(cells) + dilated(-cells)) / 4


def _nodes(layer: Layer) -> tuple[Array, Array]:
    """Return the rows and columns, from the corner of a layer's box, of its offset's nodes."""
    rows, columns = (np.arange(0, s.stop - s.start + OFFSET_STEP, OFFSET_STEP) for s in layer.box)
    return rows, columns


def _remove_feathered_mean(layers: list[Layer], shape: Shape) -> Array:
    """Subtract and return the offsets' mean, weighted by the squared distance from each edge."""
    sums = np.zeros((2, *(-(-side // OFFSET_STEP) + 1 for side in shape)))
    boxes = []
    for layer in layers:
        rows, columns = _nodes(layer)
        depth = ndimage.distance_transform_edt(np.pad(layer.cells.covered > 0, 1))
        depth = enlarged(depth, rows / CELL + 0.5, columns / CELL + 0.5)
        weight = layer.weight * (np.maximum(depth - 0.5, 0) ** 2 + 1e-6)
        top, left = (side.start // OFFSET_STEP for side in layer.box)
        boxes.append(np.s_[top : top + len(rows), left : left + len(columns)])
        sums[:, *boxes[-1]] += weight * layer.background_offset, weight
    mean = (sums[0] / np.where(sums[1] > 0, sums[1], 1)).astype(np.float32)
    for layer, box in zip(layers, boxes, strict=True):
        layer.background_offset -= mean[box]
    return mean


def subtract_background(pixels: Array, flags: Array, lost: Array | None) -> None:
    """Subtract a coadd's own background, in place: being deeper, it tells light from sky better.

    What the frames `lost` is put back first, so that a galaxy does not lose its light twice.
    """
    shape, restored = pixels.shape, pixels
    if lost is not None:
        nodes = [(np.arange(side) + 0.5) / OFFSET_STEP for side in shape]
        restored = by_bands(shape, lambda r: pixels[r] + enlarged(lost, nodes[0][r], nodes[1]))
    patches = PatchSample.of(Image("the coadd", restored, flags=flags))
    # A coadd with no usable pixel, or no noise, has no background to measure.
    if np.isnan(patches.values).all() or not measure_noise(patches, sky := measure_sky(patches)):
        return
    for rows in bands(shape):
        has_data = flags[rows] & bits(Flag.NO_DATA) == 0
        np.subtract(restored[rows], sky.on((rows, slice(None))), out=pixels[rows], where=has_data)
