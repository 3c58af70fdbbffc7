"""Small estimators that several steps share.

The medians and quantiles ignore NaN, and give NaN if there are no other values. A subtraction takes
thousands of them on small samples, where they are several times faster than NumPy's.
"""

import math

import numpy as np

from astrozogy._common.arrays import Array

#: The standard deviation of a Gaussian over its median absolute deviation.
MAD_TO_SIGMA = 1.4826


def quantile(values: Array, share: float) -> float:
    """Return the value that has a share of all the values below it, interpolated linearly."""
    known = values[values == values]
    if not known.size:
        return math.nan
    rank = share * (known.size - 1)
    ranks = [math.floor(rank), math.ceil(rank)]
    known.partition(ranks)
    low, high = known[ranks].tolist()
    return float(low if low == high else low + (high - low) * (rank % 1))


def median(values: Array) -> float:
    """Return the median of all the values."""
    return quantile(values, 0.5)


def row_medians(values: Array) -> Array:
    """Return the medians along the last axis, which must not be empty."""
    length = values.shape[-1]
    rows, middle = np.array(values, order="C").reshape(-1, length), [(length - 1) // 2, length // 2]
    # Short rows are sorted faster than they are partitioned. Either way NaN goes to the end.
    if length > 256:
        rows.partition([*middle, -1])
    else:
        rows.sort()
    medians = rows[:, middle[0]] / 2 + rows[:, middle[1]] / 2
    if (partial := np.flatnonzero(np.isnan(rows[:, -1]))).size:
        rows = np.sort(rows[partial]) if length > 256 else rows[partial]
        each, count = np.arange(len(rows)), length - np.isnan(rows).sum(axis=1)
        medians[partial] = rows[each, (count - 1) // 2] / 2 + rows[each, count // 2] / 2
    return medians.reshape(values.shape[:-1])


def robust_rms(values: Array) -> float:
    """Return the standard deviation about zero that the median absolute value implies."""
    return MAD_TO_SIGMA * median(abs(values))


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
