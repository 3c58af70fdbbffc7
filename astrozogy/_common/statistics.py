"""Estimates that outliers do not sway."""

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
