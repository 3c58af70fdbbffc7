"""Grouping the detections of many images by their positions."""

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array


def group(positions: Array, radii: Array, images: Array) -> Array:
    """Return a group's number for each detection, given strongest first.

    Each detection that has no group starts one, with the nearest such detection of every other
    image. Unlike friends of friends, this cannot chain across a crowded field.
    """
    starts = np.arange(len(positions))
    known = np.flatnonzero(np.isfinite(positions).all(axis=1))
    tree, widest = KDTree(positions[known]), radii.max(initial=0)
    is_free = np.ones(len(positions), bool)
    has_neighbours = tree.query(positions[known], [2])[0][:, 0] <= widest
    for first in known[has_neighbours]:
        if not is_free[first]:
            continue
        near = known[tree.query_ball_point(positions[first], widest)]
        distances = np.hypot(*(positions[near] - positions[first]).T)
        free = is_free[near] & (distances <= np.maximum(radii[near], radii[first]))
        near = np.append(first, near[free][np.argsort(distances[free], kind="stable")])
        joined = near[np.unique(images[near], return_index=True)[1]]
        starts[joined], is_free[joined] = first, False
    return np.unique(starts, return_inverse=True)[1]


def members(groups: Array, rows: Array, least: int = 2) -> list[Array]:
    """Return the rows of each group that has at least so many among some rows, in their order."""
    rows = rows[np.bincount(groups[rows])[groups[rows]] >= least]
    rows = rows[np.argsort(groups[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1) if len(rows) else []
