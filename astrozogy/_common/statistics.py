"""Small estimators that several steps share."""

import numpy as np

from astrozogy._common.arrays import Array

#: The standard deviation of a Gaussian over its median absolute deviation.
MAD_TO_SIGMA = 1.4826


def robust_rms(values: Array) -> float:
    """Return the standard deviation about zero that the median absolute value implies."""
    return MAD_TO_SIGMA * float(np.median(abs(values)))


def weighted_median(values: Array, weights: Array) -> float:
    """Return the value with half of the weight on either side."""
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, below, values[order]))


def parabola_vertex(before: Array, at: Array, after: Array) -> tuple[Array, Array]:
    """Return the maximum of the parabola through three evenly spaced samples.

    With slope b = (after - before) / 2 and curvature c = 2 at - before - after, it lies b / c steps
    from the middle sample, and b**2 / (2 c) above it. Both are zero if there is no maximum.
    """
    slope, curvature = (after - before) / 2, 2 * at - before - after
    offset = np.divide(slope, curvature, out=np.zeros_like(slope), where=curvature > 0)
    return offset, slope * offset / 2
