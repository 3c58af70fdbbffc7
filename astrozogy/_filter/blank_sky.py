"""Measure, on the blank parts of the difference, its sky level and its true noise.

Two images' own sky estimates disagree in crowded fields and on galaxies, but in the difference the
static sky is gone. What is left is the paper's gamma (equation 36), here free to vary.
"""

from collections.abc import Callable

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.flags import MASKED, Flag
from astrozogy._common.neighbours import dilated
from astrozogy._common.smoothing import median_of_neighbours, roughness, significant_part
from astrozogy._common.statistics import MAD_TO_SIGMA, median
from astrozogy._common.threads import thread_map
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Filtered
from astrozogy._filter.samples import (
    CELL,
    Sampling,
    at_samples,
    cell_means,
    cell_medians,
    cell_sums,
)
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
    good = sampling.take(filtered.flags, Flag.NO_DATA) & MASKED == 0
    if good.sum() < CELL**2 or min(sampling.shape) < CELL * sampling.stride:
        return 1.0
    flux, variance = sampling.take(filtered.flux, 0), sampling.take(filtered.flux_variance, 1)
    reference = sampling.take(filtered.reference_flux, 0)
    # The reference alone would bias the choice, through its noise, towards one sign of the flux.
    static = np.minimum(abs(reference), abs(reference + flux))
    weights = good * variance / (variance + (STATIC_RESIDUAL * static) ** 2)

    rows, columns = sampling.centres(good[::CELL, ::CELL])
    # A constant in the difference, over the flux that it gives.
    sharpness = field.blend(field.over_nodes("sharpness"), rows, columns)
    expected = -removed_sky(*np.meshgrid(columns, rows)) / sharpness
    sky, weights, scatter = _fit_sky(flux, variance, weights, expected, sampling.redundancy)
    sampling.apply(filtered.flux, -sky)
    sampling.apply(filtered.difference, -sky * sharpness)
    if scatter < NOISELESS:
        return 1.0

    # The noise is more easily raised by static sources than the sky is, so they count for less.
    weights *= weights * weights
    of_pixels = sampling.take(filtered.difference, 0) / sampling.take(filtered.difference_error, 1)
    deviations = [
        (sampling.take(filtered.flux, 0) / np.sqrt(variance), sampling.redundancy / 2),
        (of_pixels, 1),
    ]
    of_flux, of_pixels = thread_map(lambda each: _variance_scale(*each, weights), deviations)
    sampling.apply(filtered.flux_variance, of_flux, multiply=True)
    sampling.apply(filtered.difference_error, np.sqrt(of_pixels), multiply=True)
    return median(of_flux) ** 0.5


def _fit_sky(
    flux: Array, variance: Array, weights: Array, expected: Array, redundancy: float
) -> tuple[Array, Array, float]:
    """Fit a smooth sky to samples of the flux, leaving out those near changes.

    Parameters
    ----------
    flux, variance, weights : arrays of samples
        The weights run from 0, where masked, to 1 on blank sky.
    expected : array of cells
        The flux that the removal of the images' own skies added. If the cells are smoother without
        it, those estimates followed static light, and only the rest of the sky is smoothed.
    redundancy : float
        The samples that are worth one independent value.

    Returns
    -------
    The sky in each cell, the weights without the changes, and the samples' scatter in sigmas.
    """
    good, error = weights > 0, np.sqrt(variance)
    counts = cell_sums(good.astype(np.float32))
    known = counts > min(CELL, counts.max() - 1)
    medians, even = np.where(known, cell_medians(flux, good), np.nan), np.ones(known.shape)
    # That flux is smooth from one cell to the next, so it shows best over two.
    if roughness(medians - expected, even, (2,)) < roughness(medians, even, (2,)):
        fixed = expected - median(expected)
    else:
        fixed = np.zeros(known.shape)
    sky = fixed + median_of_neighbours(medians - fixed, known)
    for _ in range(2):
        residuals = flux - at_samples(sky)
        deviations = abs(residuals) / error
        scatter = _scatter(deviations, good)
        changed = good & (deviations > CHANGE_SIGMAS * max(scatter, LEAST_NOISE_SCALE))
        blank = weights * ~dilated(changed, CHANGE_REACH)
        means, totals = cell_means(residuals, blank / variance)
        totals /= redundancy * max(scatter, NOISELESS) ** 2
        sky = fixed + significant_part(means + sky - fixed, totals, FINEST_SKY, SKY_SIGMAS)
    return sky, blank, scatter


def _scatter(deviations: Array, good: Array) -> float:
    """Return the robust rms of the good ones of some deviations, or 1 if there are none."""
    step = 1 + np.count_nonzero(good) // SCATTER_SAMPLES | 1
    chosen = deviations.ravel()[::step][good.ravel()[::step]]
    return MAD_TO_SIGMA * median(abs(chosen)) if chosen.size else 1.0


def _variance_scale(deviations: Array, redundancy: float, weights: Array) -> Array:
    """Return each cell's measured variance over the predicted one.

    It is the mean square of the `deviations`, in sigmas, where that differs significantly from one.
    """
    typical = max(_scatter(deviations, weights > weights.max() / 2), LEAST_NOISE_SCALE)
    means, counts = cell_means(abs(deviations).clip(0, CHANGE_SIGMAS * typical) ** 2, weights)
    noise = 2 * max(redundancy, 1) * typical**4
    excess = significant_part(means - 1, counts / noise, FINEST_NOISE, NOISE_SIGMAS)
    return np.maximum(1 + excess, max(LEAST_NOISE_SCALE, typical / 2) ** 2)
