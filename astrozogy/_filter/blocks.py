"""A summary of a pair on small blocks, from which inpainting decides where it has work to do."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, bands, read_only
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.inpainting import BLOCK
from astrozogy._common.threads import compiled, thread_map

_UNUSABLE, _INTERPOLATED = bits(Flag.UNUSABLE), bits(Flag.INTERPOLATED)


@dataclass(frozen=True, eq=False)
class BlockStatistics:
    """Maps with one value for each square of `BLOCK` pixels."""

    #: The sums of N and of R over the pixels that both have, and the number of those pixels.
    sum_new: Array
    sum_reference: Array
    count: Array
    #: The highest N and R, without the pixels that will be copied from the other image.
    peak_new: Array
    peak_reference: Array
    #: The highest N at a pixel that was interpolated in either image.
    peak_interpolated: Array

    @classmethod
    def of(cls, frames: tuple[Frame, Frame]) -> "BlockStatistics":
        """Return those of the new image and the reference."""
        shape = frames[0].shape
        maps = np.zeros((6, *(-(-side // BLOCK) for side in shape)), np.float32)
        planes = [read_only(plane) for frame in frames for plane in (frame.pixels, frame.flags)]
        thread_map(
            lambda rows: _add_rows(*planes, rows.start, rows.stop, maps),
            bands(shape, 8 * BLOCK * shape[1]),
        )
        return cls(*maps)

    @property
    def centres(self) -> list[Array]:
        """The rows and the columns of the blocks' centres."""
        return [BLOCK * (np.arange(side) + 0.5) for side in self.count.shape]


@compiled
def _add_rows(
    new: Array,
    new_flags: Array,
    reference: Array,
    reference_flags: Array,
    start: int,
    stop: int,
    maps: Array,
) -> None:
    """Add whole rows of blocks to the maps, which are in the order of `BlockStatistics`."""
    width, zero = new.shape[1], np.float32(0)
    # Each column is first reduced over a block's rows, in short loops that vectorise.
    lines = np.zeros((len(maps), width), np.float32)
    sum_n, sum_r, count = lines[0], lines[1], lines[2]
    peak_n, peak_r, peak_i = lines[3], lines[4], lines[5]
    for y in range(start, stop):
        n, r, of_n, of_r = new[y], reference[y], new_flags[y], reference_flags[y]
        for x in range(width):
            good = np.float32((of_n[x] | of_r[x]) & _UNUSABLE == 0)
            sum_n[x] += good * n[x]
            sum_r[x] += good * r[x]
            count[x] += good
        for x in range(width):
            peak_n[x] = max(peak_n[x], zero if of_n[x] & ~of_r[x] & _UNUSABLE else n[x])
            peak_r[x] = max(peak_r[x], zero if of_r[x] & ~of_n[x] & _UNUSABLE else r[x])
        for x in range(width):
            peak_i[x] = max(peak_i[x], n[x] if (of_n[x] | of_r[x]) & _INTERPOLATED else zero)
        if y % BLOCK == BLOCK - 1 or y == stop - 1:
            for k in range(len(maps)):
                line, row = lines[k], maps[k, y // BLOCK]
                for x in range(width):
                    i = np.uintp(x // BLOCK)
                    row[i] = row[i] + line[x] if k < 3 else max(row[i], line[x])
                    line[x] = 0
