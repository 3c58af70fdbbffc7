"""Measure, on the blank parts of the difference, its sky level and its true noise.

Two images' own sky estimates disagree in crowded fields and on galaxies, but in the difference the
static sky is gone. What is left is the paper's gamma (equation 36), here free to vary.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.flags import MASKED
from astrozogy._common.statistics import robust_rms
from astrozogy._filter.convolution import Filtered
from astrozogy._filter.field import KernelField
from astrozogy._filter.smoothing import (
    apply_cells,
    enlarged,
    median_of_neighbours,
    significant_part,
)
from astrozogy._match.colour import NOISELESS

#: The maps are sampled once per FWHM, and pooled in cells of this many samples a side. Changes
#: up to about twice as wide as a cell stay in the difference.
CELL = 8
#: The samples are thinned further if there would be more than this many.
MOST_SAMPLES = 4_000_000
#: Samples within `CHANGE_REACH` of one that is this many sigmas off are not blank.
CHANGE_SIGMAS, CHANGE_REACH = 4.0, 2
#: Samples on static sources count for less, as if this share of their light were left over.
STATIC_RESIDUAL = 0.02
#: The score's noise is correlated over about this many FWHM squared.
SCORE_AREA = 4.5
#: The finest detail of the sky and of the noise, in cells.
FINEST_SKY, FINEST_NOISE = 0.6, 1.5
#: The noise is never scaled down further than this.
LEAST_NOISE_SCALE = 0.4


@dataclass(frozen=True)
class Levels:
    """What levelling changed, as medians over the field."""

    background: float = 0.0
    #: The measured noise over the predicted one, on the scale of the PSF.
    noise_scale: float = 1.0


def level(filtered: Filtered, field: KernelField, fwhm: float) -> Levels:
    """Remove the leftover sky and scale the errors to the measured noise, in place."""
    stride = max(round(fwhm), int(np.sqrt(filtered.flux.size / MOST_SAMPLES)) + 1)
    thin = np.s_[stride // 2 :: stride, stride // 2 :: stride]
    good = filtered.flags[thin] & MASKED == 0
    if good.sum() < CELL**2 or min(good.shape) < CELL:
        return Levels()
    flux, variance = filtered.flux[thin].copy(), filtered.flux_variance[thin].copy()
    # The reference alone would bias the choice, through its noise, towards one sign of the flux.
    static = np.minimum(
        abs(filtered.reference_flux[thin]), abs(filtered.reference_flux[thin] + flux)
    )
    trust = good * variance / (variance + (STATIC_RESIDUAL * static) ** 2)
    redundancy = max(1.0, SCORE_AREA * (fwhm / stride) ** 2)
    error = np.sqrt(variance)

    sky, blank, scatter = _sky(flux, error, trust, redundancy)
    places = [(np.arange(side) - stride // 2) / stride for side in field.shape]
    rows, columns = ((place + 0.5) / CELL - 0.5 for place in places)
    centres = [(np.arange(side) * CELL + CELL / 2) * stride for side in sky.shape]
    background = sky * field.blend(field.over_nodes("sharpness"), *centres)
    apply_cells(np.subtract, filtered.flux, sky, rows, columns)
    apply_cells(np.subtract, filtered.difference, background, rows, columns)
    if scatter < NOISELESS:
        return Levels(float(np.median(background)))

    weights = blank * trust**4
    of_flux = _variance_scale((flux - _at_samples(sky, flux)) / error, weights, redundancy / 2)
    of_pixels = _variance_scale(
        filtered.difference[thin] / filtered.difference_error[thin], weights, 1
    )
    apply_cells(np.multiply, filtered.flux_variance, of_flux, rows, columns)
    apply_cells(np.multiply, filtered.difference_error, np.sqrt(of_pixels), rows, columns)
    return Levels(float(np.median(background)), float(np.sqrt(np.median(of_flux))))


def _sky(flux: Array, error: Array, trust: Array, redundancy: float) -> tuple[Array, Array, float]:
    """Return the flux that the leftover sky gives in each cell, what is blank, and its scatter."""
    good = trust > 0
    cells = _by_cell(np.where(good, flux, np.float32(np.inf)), np.inf)
    cells.sort(axis=-1)
    count = np.isfinite(cells).sum(axis=-1, keepdims=True)
    medians = np.take_along_axis(cells, count // 2, axis=-1)[..., 0]
    sky = median_of_neighbours(medians, count[..., 0] > min(CELL, count.max() - 1))
    for _ in range(2):
        deviation = (flux - _at_samples(sky, flux)) / error
        scatter = robust_rms(deviation[good][:: 1 + deviation.size // 50_000])
        changed = good & (abs(deviation) > CHANGE_SIGMAS * max(scatter, LEAST_NOISE_SCALE))
        blank = good & ~_spread(changed)
        means, weights = _cell_means(flux, blank * trust / error**2)
        noise = redundancy * max(scatter, NOISELESS) ** 2
        sky = significant_part(means, weights / noise, FINEST_SKY)
    return sky, blank, scatter


def _spread(marked: Array) -> Array:
    return ndimage.maximum_filter(marked, 2 * CHANGE_REACH + 1)


def _variance_scale(deviations: Array, weights: Array, redundancy: float) -> Array:
    """Return each cell's measured variance over the predicted one."""
    typical = (
        robust_rms(deviations[weights > 0][:: 1 + deviations.size // 50_000])
        if weights.any()
        else 1
    )
    squares = np.minimum(deviations**2, (CHANGE_SIGMAS * typical) ** 2)
    means, counts = _cell_means(squares, weights)
    noise = 2 * max(redundancy, 1) * max(typical, LEAST_NOISE_SCALE) ** 4
    excess = significant_part(means - 1, counts / noise, FINEST_NOISE)
    return np.maximum(1 + excess, max(LEAST_NOISE_SCALE, typical / 2) ** 2)


def _by_cell(samples: Array, fill: float) -> Array:
    """Return each cell's samples along a last axis."""
    padded = np.pad(samples, [(0, -side % CELL) for side in samples.shape], constant_values=fill)
    rows, columns = (side // CELL for side in padded.shape)
    return padded.reshape(rows, CELL, columns, CELL).swapaxes(1, 2).reshape(rows, columns, -1)


def _cell_means(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return each cell's weighted mean, and its total weight."""
    totals, sums = (
        _by_cell(each, 0).sum(axis=-1).astype(float) for each in (weights, weights * values)
    )
    return np.divide(sums, totals, np.zeros_like(sums), where=totals > 0), totals


def _at_samples(cells: Array, like: Array) -> Array:
    rows, columns = ((np.arange(side) + 0.5) / CELL - 0.5 for side in like.shape)
    return enlarged(cells.astype(np.float32), rows, columns)
