"""The filtered maps, sampled about once per FWHM and pooled in cells."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.smoothing import apply_cells, enlarged
from astrozogy._common.statistics import row_medians

#: A cell has this many samples along a side. Changes much wider than that are taken for sky.
CELL = 8
#: The samples are thinned further if there would be more than this many.
MOST_SAMPLES = 2_000_000
#: The score's noise is correlated over about this many FWHM squared.
SCORE_AREA = 3.2


@dataclass(frozen=True)
class Sampling:
    """A lattice of samples on a frame. The score is so smooth that they hold nearly all of it."""

    shape: Shape
    fwhm: float

    @property
    def stride(self) -> int:
        """The pixels from one sample to the next."""
        return max(round(self.fwhm), int(np.sqrt(np.prod(self.shape) / MOST_SAMPLES)) + 1)

    @property
    def redundancy(self) -> float:
        """The number of samples of the score that are worth one independent value."""
        return max(1.0, SCORE_AREA * (self.fwhm / self.stride) ** 2)

    def take(self, image: Array, fill: float) -> Array:
        """Return a copy of a frame's samples, filled up to whole cells."""
        samples = image[self.stride // 2 :: self.stride, self.stride // 2 :: self.stride]
        result = np.full([side + -side % CELL for side in samples.shape], fill, image.dtype)
        result[: samples.shape[0], : samples.shape[1]] = samples
        return result

    def centres(self, cells: Array) -> list[Array]:
        """Return the rows and the columns, in pixels, of the cells' centres."""
        return [(np.arange(side) + 0.5) * CELL * self.stride - 0.5 for side in cells.shape]

    def apply(self, image: Array, cells: Array, *, multiply: bool = False) -> None:
        """Add to a frame, or multiply it by, the cells interpolated to its pixels, in place."""
        rows, columns = ((np.arange(n) + 0.5) / (CELL * self.stride) - 0.5 for n in self.shape)
        apply_cells(image, cells, rows, columns, multiply=multiply)


def at_samples(cells: Array) -> Array:
    """Interpolate cells to their samples."""
    rows, columns = ((np.arange(side * CELL) + 0.5) / CELL - 0.5 for side in cells.shape)
    return enlarged(cells.astype(np.float32), rows, columns)


def cell_sums(samples: Array) -> Array:
    """Return the sum of each cell's samples."""
    return samples.reshape(len(samples) // CELL, CELL, -1, CELL).sum(axis=1) @ np.ones(CELL)


def cell_means(samples: Array, weights: Array) -> tuple[Array, Array]:
    """Return each cell's weighted mean, and its total weight."""
    totals, sums = cell_sums(weights), cell_sums(weights * samples)
    return np.divide(sums, totals, np.zeros_like(sums), where=totals > 0), totals


def cell_medians(samples: Array, good: Array) -> Array:
    """Return each cell's median over its good samples, or NaN."""
    cells = np.where(good, samples, np.nan).reshape(len(samples) // CELL, CELL, -1, CELL)
    return row_medians(cells.swapaxes(1, 2).reshape(len(cells), -1, CELL**2))
