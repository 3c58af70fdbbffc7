"""A resampled frame binned in cells, on which backgrounds and weights are compared."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Box, Shape, bands, cut
from astrozogy._common.flags import OUTSIDE, Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.statistics import median, row_medians
from astrozogy._common.threads import thread_map

#: The side of a cell: several FWHM, and small beside a gradient. Cells start at the grid's corner.
CELL = 32
#: A cell's variance is the median of that at every so many pixels, since it is smooth on the sky.
NOISE_STRIDE = 8
#: A cell's mean is used if less than this share of its pixels is unusable.
GREATEST_MASKED_SHARE = 0.1
#: The weight of an unusable pixel. It is not zero, so that a cell with no other keeps its values.
UNUSABLE_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Cells:
    """Arrays with an element for each cell, on the coadd's flux scale."""

    #: The mean of the pixels. NaN unless the frame covers nearly the whole cell.
    light: Array
    #: One over the sky's variance.
    weight: Array
    #: The share of the pixels that can be used. Zero only if none has data.
    covered: Array

    @classmethod
    def of(cls, frame: Frame, factor: float) -> "Cells":
        """Bin a frame, whose pixels times `factor` are on the coadd's flux scale."""
        starts = np.arange(0, frame.shape[1], CELL)
        widths = np.diff(starts, append=frame.shape[1])

        def means(values: Array) -> Array:
            sums = np.add.reduceat(values.sum(axis=0, dtype=np.float32), starts)
            return sums / widths / len(values)

        def row_of_cells(rows: slice) -> Array:
            flags, light = frame.flags[rows], means(frame.pixels[rows])
            if not np.bitwise_or.reduce(flags, axis=None) & OUTSIDE:
                return np.array([light, np.ones(len(starts))])
            outside, unusable = (means(flags & each > 0) for each in (bits(Flag.NO_DATA), OUTSIDE))
            covered = 1 - unusable + UNUSABLE_WEIGHT * (unusable - outside)
            light /= np.where(unusable < GREATEST_MASKED_SHARE, 1 - outside, np.nan)
            return np.array([light, covered])

        strips = bands(frame.shape, CELL * frame.shape[1])
        light, covered = np.swapaxes(thread_map(row_of_cells, strips), 0, 1)
        variance = _sky_variance(frame, light.shape) * factor**2
        return cls(*np.array([light * factor, 1 / variance, covered], np.float32))


def cells_under(box: Box) -> Box:
    """Return the cells that a box of pixels reaches."""
    rows, columns = (slice(side.start // CELL, -(-side.stop // CELL)) for side in box)
    return rows, columns


def _sky_variance(frame: Frame, shape: Shape) -> Array:
    """Return the median variance of each of so many cells, or the frame's where one has none."""
    thin = np.s_[::NOISE_STRIDE, ::NOISE_STRIDE]
    side = CELL // NOISE_STRIDE
    values = np.where(frame.flags[thin] & OUTSIDE, np.nan, frame.variance[thin])
    padded = cut(values, (slice(0, side * shape[0]), slice(0, side * shape[1])), np.nan)
    medians = row_medians(
        padded.reshape(shape[0], side, -1, side).swapaxes(1, 2).reshape(*shape, -1)
    )
    known = np.isfinite(medians)
    return np.where(
        known, medians.astype(float), median(medians if known.any() else frame.variance[thin])
    )
