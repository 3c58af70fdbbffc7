"""Medians and quantiles that ignore NaN, and give NaN if there are no other values.

Measuring takes thousands of them, on small samples. There these are several times faster than
`numpy.median` and `numpy.quantile`, and far faster than `numpy.nanmedian`.
"""

import math

import numpy as np

from astrozogy._common.arrays import Array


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
