"""The sky background: the mode of each cell, smoothed."""

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.statistics import MAD_TO_SIGMA, median, row_medians
from astrozogy._common.threads import compiled
from astrozogy._measure.background.mesh import LEAST_GOOD_SHARE, MARGIN, SmoothMap, smoothed
from astrozogy._measure.background.patches import PatchSample

#: Pixels within so many sigmas of a cell's level are sky.
WINDOW_SIGMAS = 2.5
#: A cell has no mode if the sky changes by so many sigmas across it, as a bright sky
#: does under vignetting. If it does in this share of them, it is taken out and measured again.
GRADIENT_SIGMAS, GRADIENT_SHARE, PASSES = 2.0, 0.1, 3


def measure_sky(patches: PatchSample) -> SmoothMap:
    """Return the sky of a frame that has some good pixels."""
    grid, rounding = patches.grid, _rounding_step(patches)
    # Among empty pixels the mode is zero, so the window must take in whole photons.
    photon = median(np.ptp(patches.varied, axis=1)) if patches.has_few_photons else 0.0
    sky = np.zeros((1, 1))
    for _ in range(PASSES):
        rest = patches.minus(SmoothMap(patches.unit * sky, grid.shape).at) if sky.any() else patches
        sigma = _scatter(rest, rounding + photon)
        levels, count = _modes(rest, WINDOW_SIGMAS * (photon or sigma) + rounding)
        if np.isnan(levels).all():
            break
        before = _without_margin(sky)
        sky = smoothed(before + levels, 1.2 * sigma / np.sqrt(max(count, 1)))
        change = _without_margin(sky) - before
        steps = np.concatenate([abs(np.diff(change, axis=axis)).ravel() for axis in (0, 1)])
        if np.sum(steps > GRADIENT_SIGMAS * sigma) <= GRADIENT_SHARE * len(steps):
            break
    return SmoothMap(patches.origin + patches.unit * sky, grid.shape)


def _without_margin(values: Array) -> Array:
    return values if values.size == 1 else values[MARGIN:-MARGIN, MARGIN:-MARGIN]


def _modes(patches: PatchSample, window: float) -> tuple[Array, float]:
    """Return the mode of each cell, or NaN, and the most good pixels that one has."""
    cells = patches.grid.by_cell(patches.values)
    levels = row_medians(cells[..., ::3])
    counts = np.zeros(levels.shape, np.float32)
    _mean_shift(cells.reshape(levels.size, -1), np.float32(window), levels.ravel(), counts.ravel())
    levels[counts < LEAST_GOOD_SHARE * counts.max()] = np.nan
    return levels.astype(float), float(counts.max())


def _scatter(patches: PatchSample, rounding: float) -> float:
    """Return the typical scatter within a patch."""
    few = patches.few(patches.values)
    good = np.isfinite(few)
    if not good.any():
        return 0.0
    few, good = few[good.any(axis=1)], good[good.any(axis=1)]
    # Hot pixels inflate the standard deviation, and coarse rounding can leave a MAD of zero.
    robust = MAD_TO_SIGMA * row_medians(abs(few - row_medians(few)[:, None])) + rounding
    return median(np.minimum(robust, few.std(axis=1, dtype=float, where=good)))


def _rounding_step(patches: PatchSample) -> float:
    """Return the step to which values are rounded, or one too small to matter."""
    few = patches.values.ravel()[:: patches.values.size // 2048 | 1]
    steps = np.diff(np.unique(few[np.isfinite(few)]))
    return float(steps.min()) if steps.size else 0.0


@compiled
def _mean_shift(cells: Array, window: float, levels: Array, counts: Array) -> None:
    """Move each of `levels` to the mode of its row of `cells`, and count that row's good values.

    A step takes it to the mean of the values within the window, until it hardly moves.
    """
    zero, one = np.float32(0), np.float32(1)
    for cell in range(len(cells)):
        values = cells[cell]
        for _ in range(5):
            level, total, near, good = levels[cell], zero, zero, zero
            for index in range(len(values)):
                offset = values[index] - level
                total += offset if abs(offset) <= window else zero
                near += one if abs(offset) <= window else zero
                good += one if offset == offset else zero
            levels[cell], counts[cell] = level + total / (near + (near == 0)), good
            if abs(total) <= 0.005 * window * near:
                break
