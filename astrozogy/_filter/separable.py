"""Carry a variance image through a squared kernel (equations 26 and 27).

A squared kernel is narrow and nearly separable, so a few passes along rows and columns are several
times quicker than transforms, and a bright pixel's round-off does not reach the rest of its tile.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Box
from astrozogy._common.threads import compiled
from astrozogy._core.fourier import resized

#: The kernel is cut where this share of its weight is left, and is then scaled to its full sum.
LOST_WEIGHT = 0.003
#: Separable parts are added until they miss no more than this share of the weight. The noise of a
#: flat image is then exact, and that of a bright star good to about 1%.
MISPLACED_WEIGHT = 0.03
#: The compiled loop takes this many taps at a time.
TAPS_AT_ONCE = 4


@dataclass(frozen=True)
class SeparableKernel:
    """A positive stamp as a sum of products of a column and a row."""

    columns: Array
    rows: Array
    radius: int

    @classmethod
    def of(cls, stamp: Array) -> "SeparableKernel":
        """Return the separable (SVD) approximation of a stamp."""
        offsets = abs(np.arange(len(stamp)) - len(stamp) // 2)
        rings = np.bincount(np.maximum.outer(offsets, offsets).ravel(), stamp.ravel())
        radius = int(np.argmax(np.cumsum(rings) >= (1 - LOST_WEIGHT) * stamp.sum()))
        core = resized(stamp, radius)[::-1, ::-1]
        left, sizes, right = np.linalg.svd(core)
        for rank in range(1, len(sizes) + 1):
            model = left[:, :rank] * sizes[:rank] @ right[:rank]
            if abs(model - core).sum() <= MISPLACED_WEIGHT * core.sum():
                break
        taps = np.zeros((2, rank, len(core) + TAPS_AT_ONCE - 1), np.float32)
        taps[0, :, : len(core)] = (left[:, :rank] * sizes[:rank]).T * stamp.sum() / model.sum()
        taps[1, :, : len(core)] = right[:rank]
        return cls(taps[0], taps[1], radius)

    def add(self, image: Array, box: Box, total: Array) -> None:
        """Add to `total` a box of the float32 image convolved, taking it as zero past its edges."""
        source = np.ascontiguousarray(image).view()
        source.flags.writeable = False
        top, left = (int(side.start) - self.radius for side in box)
        _add_convolved(source, top, left, self.columns, self.rows, total)


@compiled
def _add_convolved(
    image: Array, top: int, left: int, columns: Array, rows: Array, total: Array
) -> None:
    height, width = total.shape
    taps = rows.shape[1] - TAPS_AT_ONCE + 1
    start, stop = max(left, 0), min(left + width + taps, image.shape[1])
    line, parts = np.zeros(width + rows.shape[1], np.float32), np.zeros((2, width), np.float32)
    inside, last = line[start - left : stop - left], len(image) - 1
    for y in range(height):
        for rank in range(len(rows)):
            for x in range(len(inside)):
                inside[x] = 0
            for k in range(max(0, -top - y), min(taps, len(image) - top - y), TAPS_AT_ONCE):
                i, weights = top + y + k, columns[rank, k:]
                a, b = image[i, start:stop], image[min(i + 1, last), start:stop]
                c, d = image[min(i + 2, last), start:stop], image[min(i + 3, last), start:stop]
                u, v = weights[0], weights[1] * np.float32(i + 1 <= last)
                w, z = (
                    weights[2] * np.float32(i + 2 <= last),
                    weights[3] * np.float32(i + 3 <= last),
                )
                for x in range(len(inside)):
                    inside[x] += u * a[x] + v * b[x] + w * c[x] + z * d[x]
            part = parts[min(rank, 1)]
            for k in range(0, taps, TAPS_AT_ONCE):
                u, v, w, z = rows[rank, k], rows[rank, k + 1], rows[rank, k + 2], rows[rank, k + 3]
                near = line[k:]
                for x in range(width):
                    part[x] += u * near[x] + v * near[x + 1] + w * near[x + 2] + z * near[x + 3]
        # The first part is positive. The others only correct it, and must not cancel it.
        first, rest, result = parts[0], parts[1], total[y]
        for x in range(width):
            result[x] += first[x] + max(rest[x], np.float32(-0.7) * first[x])
            first[x], rest[x] = 0, 0
