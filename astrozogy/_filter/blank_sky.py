"""Measure, on the blank parts of the difference, its sky level and its true noise.

Two images' own sky estimates disagree in crowded fields and on galaxies, but in the difference the
static sky is gone. What is left is the paper's gamma (equation 36), here free to vary.
"""

from collections.abc import Callable

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.flags import MASKED
from astrozogy._common.neighbours import dilated
from astrozogy._common.smoothing import median_of_neighbours, significant_part
from astrozogy._common.statistics import robust_rms
from astrozogy._common.threads import thread_map
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Filtered
from astrozogy._filter.samples import CELL, Sampling, at_samples, cell_means, cell_medians
from astrozogy._match.noise_spectrum import NOISELESS

#: Samples within `CHANGE_REACH` of one that is this many sigmas off are not blank.
CHANGE_SIGMAS, CHANGE_REACH = 4.0, 2
#: Samples on static sources count for less, as if this share of their light were left over.
STATIC_RESIDUAL = 0.02
#: The finest detail of the sky and of the noise, in cells.
FINEST_SKY, FINEST_NOISE = 0.6, 1.5
#: How far such detail must stand above its noise. Needless detail in the sky costs little, but in
#: the noise it would make false candidates.
SKY_SIGMAS, NOISE_SIGMAS = 1.5, 2.5
#: The noise is never scaled down further than this.
LEAST_NOISE_SCALE = 0.4
#: A scatter is taken from about this many samples.
SCATTER_SAMPLES = 50_000


def correct_on_blank_sky(
    filtered: Filtered,
    field: KernelField,
    sampling: Sampling,
    removed_sky: Callable[[Array, Array], Array],
) -> float:
    """Remove the residual background and scale the errors to the measured noise, in place.

    `removed_sky` gives, at x and y, the difference of the skies that the images lost on their own.
    Returns the measured noise of the score over the predicted one.
    """
    lattice = sampling.lattice
    good = filtered.flags[lattice] & MASKED == 0
    if good.sum() < CELL**2 or min(good.shape) < CELL:
        return 1.0
    flux, variance, reference = (
        image[lattice].copy()
        for image in (filtered.flux, filtered.flux_variance, filtered.reference_flux)
    )
    # The reference alone would bias the choice, through its noise, towards one sign of the flux.
    static = np.minimum(abs(reference), abs(reference + flux))
    static_weight = good * variance / (variance + (STATIC_RESIDUAL * static) ** 2)
    error = np.sqrt(variance)

    medians, counts = cell_medians(flux, good)
    known = counts > min(CELL, counts.max() - 1)
    rows, columns = sampling.centres(medians)
    sharpness = field.blend(field.over_nodes("sharpness"), rows, columns)
    spurious = _spurious(medians, known, -removed_sky(*np.meshgrid(columns, rows)) / sharpness)
    sky = spurious + median_of_neighbours(medians - spurious, known)
    for _ in range(2):
        deviation = (flux - at_samples(sky, flux.shape)) / error
        scatter = _scatter(deviation, good)
        changed = good & (abs(deviation) > CHANGE_SIGMAS * max(scatter, LEAST_NOISE_SCALE))
        weights = static_weight * ~dilated(changed, CHANGE_REACH)
        means, totals = cell_means(deviation * error, weights / variance)
        totals /= sampling.redundancy * max(scatter, NOISELESS) ** 2
        sky = spurious + significant_part(means + sky - spurious, totals, FINEST_SKY, SKY_SIGMAS)
    sampling.apply(filtered.flux, -sky)
    sampling.apply(filtered.difference, -sky * sharpness)
    if scatter < NOISELESS:
        return 1.0

    weights *= weights * weights
    deviations = [
        (filtered.flux[lattice] / error, sampling.redundancy / 2),
        (filtered.difference[lattice] / filtered.difference_error[lattice], 1),
    ]
    of_flux, of_pixels = thread_map(lambda each: _variance_scale(*each, weights), deviations)
    sampling.apply(filtered.flux_variance, of_flux, multiply=True)
    sampling.apply(filtered.difference_error, np.sqrt(of_pixels), multiply=True)
    return float(np.sqrt(np.median(of_flux)))


def _spurious(cells: Array, known: Array, pattern: Array) -> Array:
    """Return the pattern that the images' own skies left, if the cells are smoother without it."""

    def roughness(values: Array) -> float:
        values = np.where(known, values, np.nan)
        bends = [v[4:] - 2 * v[2:-2] + v[:-4] for v in (values, values.T)]
        return float(sum(np.nansum(abs(bend)) for bend in bends))

    return (
        pattern - np.median(pattern)
        if roughness(cells - pattern) < roughness(cells)
        else 0 * pattern
    )


def _scatter(deviations: Array, good: Array) -> float:
    thin = slice(None, None, 1 + np.count_nonzero(good) // SCATTER_SAMPLES)
    return robust_rms(deviations[good][thin]) if good.any() else 1.0


def _variance_scale(deviations: Array, redundancy: float, weights: Array) -> Array:
    """Return each cell's measured variance over the predicted one.

    It is the mean square of the `deviations`, in sigmas, where that differs significantly from one.
    """
    typical = max(_scatter(deviations, weights > weights.max() / 2), LEAST_NOISE_SCALE)
    means, counts = cell_means(np.minimum(abs(deviations), CHANGE_SIGMAS * typical) ** 2, weights)
    noise = 2 * max(redundancy, 1) * typical**4
    excess = significant_part(means - 1, counts / noise, FINEST_NOISE, NOISE_SIGMAS)
    return np.maximum(1 + excess, max(LEAST_NOISE_SCALE, typical / 2) ** 2)
