"""Find trails too faint to stand out in any one place, by summing along straight segments."""

from collections.abc import Iterator

import numpy as np

from astrozogy._coadd.neighbours import binned
from astrozogy._common.arrays import Array

#: Bins are merged in squares of this side, about a trail's full width.
MERGED = 3
#: Segments are this many merged bins long: a power of two.
LENGTH = 16
#: A segment is a trail from this many sigmas, which noise gives about once in 10^8 pixels.
TRAIL_SIGMAS = 5.7
#: Each merged bin counts for at most this many sigmas, so that no one spot makes a trail.
BRIGHTEST_BIN = 3.0
#: A trail stands above the segments this many bins to either side, as uneven sky does not.
FLANK = 2


def trails(sigmas: Array, excess: Array) -> Array:
    """Return which bins lie on a trail, given how far each is above its prediction.

    A trail is one only if `excess`, the light beyond the other frames', is positive along it.
    """
    found = np.zeros(sigmas.shape, bool)
    if min(sigmas.shape) < MERGED:
        return found
    merged = binned(sigmas, MERGED) / MERGED
    for turned, marks, light in ((merged, found, excess), (merged.T, found.T, excess.T)):
        for rows, columns in _segments(turned):
            on = (rows < len(marks)) & (columns >= 0) & (columns < marks.shape[1])
            if light[rows[on], columns[on]].sum() > 0:
                marks[rows[on], columns[on]] = True
    return found


def _segments(merged: Array) -> Iterator[tuple[Array, Array]]:
    """Give the rows and columns of the bins about each trail within 45 degrees of the columns."""
    rows, columns = merged.shape
    padded = np.zeros((-(-rows // LENGTH) * LENGTH, columns + 2 * LENGTH), np.float32)
    padded[:rows, LENGTH:-LENGTH] = np.clip(merged, -BRIGHTEST_BIN, BRIGHTEST_BIN)
    along = np.arange(MERGED * LENGTH)[:, None]
    across = np.arange(-MERGED, 2 * MERGED)
    for sign in (1, -1):
        sums = _slanted_sums(padded[:, ::sign])
        middle = sums[..., FLANK:-FLANK]
        limit = TRAIL_SIGMAS * np.sqrt(LENGTH)
        if middle.max() < limit:
            continue
        flanks = np.maximum(sums[..., : -2 * FLANK], sums[..., 2 * FLANK :])
        for slope, strip, start in np.argwhere((middle > limit) & (middle - flanks > limit / 2)):
            first = start + FLANK if sign > 0 else padded.shape[1] - 1 - start - FLANK
            drift = sign * np.rint((along - MERGED // 2) * slope / (LENGTH - 1)).astype(int)
            bins = MERGED * (first - LENGTH) + drift + across
            yield np.broadcast_to(MERGED * LENGTH * strip + along, bins.shape), bins


def _slanted_sums(image: Array) -> Array:
    """Sum down strips of `LENGTH` rows. Return the sums by drift to the right, strip and column.

    Each line is two of half its length and half its drift, so the work grows only as its log.
    """
    sums = image[None]
    while (length := len(sums)) < LENGTH:
        upper, lower = sums[:, 0::2], sums[:, 1::2]
        sums = np.repeat(upper, 2, axis=0)
        for drift in range(2 * length):
            step = (drift + 1) // 2
            sums[drift, :, : image.shape[1] - step] += lower[drift // 2, :, step:]
    return sums
