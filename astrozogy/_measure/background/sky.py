"""The sky background: the mode of each cell, smoothed."""

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.statistics import MAD_TO_SIGMA
from astrozogy._common.threads import compiled
from astrozogy._measure.background.mesh import MARGIN, SmoothMap, finite_median, smoothed
from astrozogy._measure.background.patches import PatchSample

#: Pixels within so many sigmas of a cell's level are sky.
WINDOW_SIGMAS = 2.5
#: A cell with a smaller share of good pixels than this takes its sky from its neighbours.
LEAST_GOOD_SHARE = 0.2
#: A cell has no mode if the sky changes by so many sigmas across it, as a bright sky
#: does under vignetting. If it does in this share of them, it is taken out and measured again.
GRADIENT_SIGMAS, GRADIENT_SHARE, PASSES = 2.0, 0.1, 3


def measure_sky(patches: PatchSample) -> SmoothMap:
    """Return the sky of a frame that has some good pixels."""
    grid, quantum = patches.grid, _quantum(patches)
    # Among empty pixels the mode is zero, so the window must take in whole photons.
    photon = float(np.median(np.ptp(patches.lit, axis=1))) if patches.photon_starved else 0.0
    sky = np.zeros((1, 1))
    for _ in range(PASSES):
        level = (
            patches.minus(SmoothMap(patches.unit * sky, grid.shape).at) if sky.any() else patches
        )
        sigma = _scatter(level, quantum + photon)
        levels, count = _levels(level, WINDOW_SIGMAS * (photon or sigma) + quantum)
        if np.isnan(levels).all():
            break
        before = _cells(sky)
        sky = smoothed(before + levels, 1.2 * sigma / np.sqrt(max(count, 1)))
        change = _cells(sky) - before
        steps = np.concatenate([abs(np.diff(change, axis=axis)).ravel() for axis in (0, 1)])
        if np.sum(steps > GRADIENT_SIGMAS * sigma) <= GRADIENT_SHARE * len(steps):
            break
    return SmoothMap(patches.origin + patches.unit * sky, grid.shape)


def _cells(values: Array) -> Array:
    return values if values.size == 1 else values[MARGIN:-MARGIN, MARGIN:-MARGIN]


def _levels(patches: PatchSample, window: float) -> tuple[Array, float]:
    """Return the mode of each cell, or NaN, and the most good pixels that one has."""
    cells, levels = patches.grid.by_cell(patches.values), patches.medians.astype(np.float32)
    counts = np.zeros(levels.shape, np.float32)
    _seek_levels(cells.reshape(levels.size, -1), window, levels.ravel(), counts.ravel())
    levels[counts < LEAST_GOOD_SHARE * counts.max()] = np.nan
    return levels.astype(float), float(counts.max())


def _scatter(patches: PatchSample, quantum: float) -> float:
    """Return the typical scatter within a patch."""
    few = patches.values.reshape(-1, patches.values.shape[-1])
    few = few[:: len(few) // 1024 | 1]
    few = few[np.isfinite(few).any(axis=1)].astype(float)
    offsets = abs(few - finite_median(few)[:, None])
    # Hot pixels inflate the standard deviation, and coarse rounding can leave a MAD of zero.
    robust = MAD_TO_SIGMA * finite_median(offsets) + quantum
    return float(np.median(np.minimum(robust, np.nanstd(few, axis=1)))) if len(few) else 0.0


def _quantum(patches: PatchSample) -> float:
    """Return the step to which values are rounded, or one too small to matter."""
    few = patches.values.ravel()[:: patches.values.size // 4096 | 1]
    steps = np.diff(np.unique(few[np.isfinite(few)]))
    return float(steps.min()) if steps.size else 0.0


@compiled
def _seek_levels(cells: Array, window: float, levels: Array, counts: Array) -> None:
    """Find each row's mode by mean shift from `levels`, in place, and count its good values."""
    reach = np.float32(window)
    for cell in range(len(cells)):
        values, level = cells[cell], levels[cell]
        for _ in range(5):
            total, count = np.float32(0), np.float32(0)
            for index in range(len(values)):
                offset = values[index] - level
                near = abs(offset) <= reach
                total += offset if near else np.float32(0)
                count += np.float32(1) if near else np.float32(0)
            level += total / max(count, np.float32(1))
        levels[cell] = level
        good = 0
        for index in range(len(values)):
            good += values[index] == values[index]
        counts[cell] = good
