"""Convolution with a squared kernel, which carries a variance image (equations 26 and 27).

A squared kernel is narrow, and close to a sum of a few products of a column and a row. This
separable (SVD) approximation is several times quicker than Fourier transforms, and the round-off
from a bright pixel does not reach the rest of its tile.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from astrozogy._common.arrays import Array, Box, box_shape, cut
from astrozogy._core.fourier import resized

#: The kernel is cut where this share of its weight is left, and is then scaled to its full sum.
LOST_WEIGHT = 0.003
#: Terms are added until they misplace no more than this share of the weight. The noise of a flat
#: image is then exact. That of a star is good to about 1%, but worse beside the very brightest.
MISPLACED_WEIGHT = 0.03
#: The first term is positive. The others only correct it, and must leave this share of it.
LEAST_SHARE = 0.3
#: Each matrix product gives so many columns or rows. More would multiply mostly by zeros.
STRIP = 16


@dataclass(frozen=True)
class SeparableKernel:
    """A positive stamp, as the sum over k of ``outer(column_k, row_k)``.

    Each column and row is held as a Toeplitz matrix, which turns ``STRIP + 2 radius`` pixels into
    `STRIP` convolved ones. BLAS can then do the work.
    """

    #: Of shape (STRIP, STRIP + 2 radius, terms).
    columns: Array
    #: Of shape (terms, STRIP + 2 radius, STRIP).
    rows: Array
    radius: int

    @classmethod
    def of(cls, stamp: Array) -> "SeparableKernel":
        """Return the approximation of a stamp with the least radius and the fewest terms."""
        offsets = abs(np.arange(len(stamp)) - len(stamp) // 2)
        enclosed = np.bincount(np.maximum.outer(offsets, offsets).ravel(), stamp.ravel()).cumsum()
        radius = int(np.argmax(enclosed >= (1 - LOST_WEIGHT) * enclosed[-1]))
        core = resized(stamp, radius)
        columns, sizes, rows = np.linalg.svd(core)
        columns = (columns * sizes).T
        models = np.cumsum(columns[:, :, None] * rows[:, None], axis=0)
        last = np.argmax(abs(models - core).sum(axis=(1, 2)) <= MISPLACED_WEIGHT * enclosed[radius])
        columns = columns[: last + 1] * (enclosed[-1] / models[last].sum())
        return cls(_toeplitz(columns).T.copy(), _toeplitz(rows[: last + 1]), radius)

    def convolve(self, image: Array, box: Box) -> Array:
        """Return a box of an image convolved, as float32. The image is zero beyond its edges."""
        height, width = box_shape(box)
        terms, span, _ = self.rows.shape
        down, across = -(-height // STRIP), -(-width // STRIP)
        top, left = (side.start - self.radius for side in box)
        source = np.empty([STRIP * n + 2 * self.radius for n in (down, across)], np.float32)
        cut(image, np.s_[top : top + len(source), left : left + source.shape[1]], out=source)

        halfway = np.empty((len(source), terms, across, STRIP), np.float32)
        strips = _windows(source.T, span, STRIP).swapaxes(1, 2)
        np.matmul(strips, self.rows[:, None], out=halfway.transpose(1, 2, 0, 3))

        lines = halfway.reshape(-1, across * STRIP)
        result = self.columns.reshape(STRIP, -1) @ _windows(lines, span * terms, STRIP * terms)
        if terms > 1:
            least = (LEAST_SHARE * self.columns[..., 0]) @ _windows(lines[::terms], span, STRIP)
            np.maximum(result, least, out=result)
        return result.reshape(-1, across * STRIP)[:height, :width]


def _toeplitz(taps: Array) -> Array:
    """Return, for each row of `taps`, the matrix M for which ``pixels @ M`` is a convolution."""
    terms, length = taps.shape
    matrices = np.zeros((terms, STRIP + length - 1, STRIP), np.float32)
    outputs = np.arange(STRIP)
    matrices[:, np.arange(length)[:, None] + outputs, outputs] = taps[:, ::-1, None]
    return matrices


def _windows(image: Array, length: int, step: int) -> Array:
    """Return a view of overlapping runs of rows, of shape (windows, length, columns)."""
    shape = (len(image) - length) // step + 1, length, image.shape[1]
    return as_strided(image, shape, (step * image.strides[0], *image.strides), writeable=False)
