"""Find trails too faint to stand out in any one place, by summing along straight segments."""

from collections.abc import Iterator

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.neighbours import binned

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


def trails(sigmas: list[Array]) -> Array:
    """Return which bins of some frames lie on a trail, given how far each is above prediction."""
    found = np.zeros((len(sigmas), *sigmas[0].shape), bool)
    if min(found.shape[1:]) < 2 * MERGED:
        return found
    # A trail that falls between two merged bins would count only half in each.
    for offset in (0, MERGED // 2 + 1):
        merged = np.array([binned(each[offset:, offset:], MERGED) for each in sigmas]) / MERGED
        merged, marks = merged.clip(-BRIGHTEST_BIN, BRIGHTEST_BIN), found[:, offset:, offset:]
        for images, marked in ((merged, marks), (merged.swapaxes(1, 2), marks.swapaxes(1, 2))):
            for frame, rows, columns in _segments(images):
                on = (rows >= 0) & (rows < marked.shape[1])
                on &= (columns >= 0) & (columns < marked.shape[2])
                marked[frame, rows[on], columns[on]] = True
    return found


def _segments(merged: Array) -> Iterator[tuple[int, Array, Array]]:
    """Give the frame, rows and columns of the bins about each trail steeper than 45 degrees.

    Trails seldom end, so each is taken to go on for half a segment both ways.
    """
    frames, rows, columns = merged.shape
    strips = -(-rows // LENGTH)
    padded = np.zeros((frames, strips * LENGTH, columns + 2 * LENGTH), np.float32)
    padded[:, :rows, LENGTH:-LENGTH] = merged
    padded = padded.reshape(-1, padded.shape[2])
    along = np.arange(-MERGED * LENGTH // 2, 3 * MERGED * LENGTH // 2)[:, None]
    across = np.arange(-MERGED // 2, MERGED + MERGED // 2 + 1)
    limit = TRAIL_SIGMAS * np.sqrt(LENGTH)
    for sign in (1, -1):
        sums = _slanted_sums(padded[:, ::sign])
        if sums.max() < limit:
            continue
        middle = sums[..., FLANK:-FLANK]
        flanks = np.maximum(sums[..., : -2 * FLANK], sums[..., 2 * FLANK :])
        for slope, strip, start in np.argwhere((middle > limit) & (middle - flanks > limit / 2)):
            first = start + FLANK if sign > 0 else padded.shape[1] - 1 - start - FLANK
            drift = sign * np.rint((along - MERGED // 2) * slope / (LENGTH - 1)).astype(int)
            bins = MERGED * (first - LENGTH) + drift + across
            lines = MERGED * LENGTH * (strip % strips) + along
            yield strip // strips, np.broadcast_to(lines, bins.shape), bins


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
