"""The filtered maps, sampled about once per FWHM and pooled in cells."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Box, Shape
from astrozogy._common.smoothing import apply_cells, enlarged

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
    def lattice(self) -> Box:
        """The index that takes the samples from a frame."""
        return (slice(self.stride // 2, None, self.stride),) * 2

    @property
    def redundancy(self) -> float:
        """The number of samples of the score that are worth one independent value."""
        return max(1.0, SCORE_AREA * (self.fwhm / self.stride) ** 2)

    def centres(self, cells: Array) -> list[Array]:
        """Return the rows and the columns of the cells' centres."""
        return [(np.arange(side) + 0.5) * CELL * self.stride - 0.5 for side in cells.shape]

    def apply(self, image: Array, cells: Array, *, multiply: bool = False) -> None:
        """Add to a frame, or multiply it by, the cells interpolated to its pixels, in place."""
        rows, columns = ((np.arange(n) + 0.5) / (CELL * self.stride) - 0.5 for n in self.shape)
        apply_cells(image, cells, rows, columns, multiply=multiply)


def at_samples(cells: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate cells to samples of a given shape."""
    rows, columns = ((np.arange(side) + 0.5) / CELL - 0.5 for side in shape)
    return enlarged(cells.astype(np.float32), rows, columns)


def cell_means(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return each cell's weighted mean, and its total weight."""
    totals, sums = _cell_sums(weights), _cell_sums(weights * values)
    return np.divide(sums, totals, np.zeros_like(sums), where=totals > 0), totals


def cell_medians(values: Array, good: Array) -> tuple[Array, Array]:
    """Return each cell's median over its good samples, and their number."""
    cells = _by_cell(np.where(good, values, np.float32(np.inf)), np.inf).swapaxes(1, 2)
    cells = np.sort(cells.reshape(*cells.shape[:2], -1), axis=-1)
    count = _cell_sums(good.astype(np.float32)).astype(int)
    return np.take_along_axis(cells, count[..., None] // 2, axis=-1)[..., 0], count


def _by_cell(samples: Array, fill: float) -> Array:
    padded = np.pad(samples, [(0, -side % CELL) for side in samples.shape], constant_values=fill)
    return padded.reshape(len(padded) // CELL, CELL, -1, CELL)


def _cell_sums(samples: Array) -> Array:
    return _by_cell(samples, 0).sum(axis=1) @ np.ones(CELL)
