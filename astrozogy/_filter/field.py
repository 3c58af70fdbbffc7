"""The kernels of a subtraction, over the field."""

from functools import cached_property

import numpy as np

from astrozogy._common.arrays import Array, Box, box_around, clip, middle
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.psf import PSF, fwhm_of
from astrozogy._common.tiling import FINE_CELLS, Cell, Tiling, hats
from astrozogy._common.variance_components import USUAL_SCATTER
from astrozogy._core.fourier import to_stamp
from astrozogy._core.subtraction import Kernels
from astrozogy._match.model import Match

#: One set of kernels is within 0.5% of the best while the ratio of the sky variances stays
#: within this factor of its median.
STEADY_NOISE = 1.3
#: A node's sky variance is the median of about this many pixels along each side.
NOISE_SAMPLES = 24
#: Blending may leave half of the scatter between stars, within these shares of a star's peak. A
#: greater scatter comes from colour or cloud, and hosts must still cancel.
BLENDING_ERRORS = USUAL_SCATTER / 2, 3 * USUAL_SCATTER / 2
#: Each cell has kernels of its own for the variance, so there are at least so many along a side.
#: Twice as many follow a ratio of the noises that varies.
FEWEST_CELLS = 2


class KernelField(Tiling):
    """The kernels at any position, for two frames, their match and its stars' flux scatter."""

    def __init__(self, new: Frame, reference: Frame, match: Match, scatter: float = 0.0) -> None:
        finest = Tiling(new.shape, match.radius)
        variances = _sky_variances(new, reference, finest.rows, finest.columns)
        log_ratio = np.log(variances[0] / variances[1])
        steady = abs(log_ratio - np.median(log_ratio)).max() < np.log(STEADY_NOISE)
        cells = max(_cells_needed(match, scatter), FEWEST_CELLS if steady else 2 * FEWEST_CELLS)
        super().__init__(new.shape, match.radius, cells=cells)
        self.match = match
        self.varies = match.varies or not steady
        #: The sky variance of each frame at each node, of shape (2, rows, columns).
        self.variances = finest.blend(variances, self.rows, self.columns)
        #: The amplitude spectrum of the noise that the kernels have divided out, or 1.
        self.colour = np.asarray(1 if match.colour is None else match.colour, np.float32)

        ratios = self.variances[0] / self.variances[1]
        if self.varies:
            nodes = np.broadcast_arrays(self.columns, self.rows[:, None], ratios)
            self._kernels = [list(map(match.kernels, *row)) for row in zip(*nodes, strict=True)]
        else:
            kernels = match.kernels(0, 0, np.exp(np.median(log_ratio)))
            self._kernels = [[kernels] * len(self.columns)] * len(self.rows)
        self._in_cells: dict[Cell, Kernels] = {}

    @cached_property
    def fwhm(self) -> float:
        """The width of P_D at the centre, in pixels."""
        return fwhm_of(self.at(self.shape[1] / 2, self.shape[0] / 2).psf)

    def at_node(self, row: int, column: int) -> Kernels:
        """Return the kernels at a node."""
        return self._kernels[row][column]

    def at(self, x: float, y: float) -> Kernels:
        """Return the kernels at a position: the blend that the products have there."""
        if not self.varies:
            return self.at_node(0, 0)
        weights = hats(np.array([y]), self.rows).T * hats(np.array([x]), self.columns)
        nodes = [self.at_node(*node) for node in np.argwhere(weights).tolist()]
        return Kernels.blended(weights[weights > 0].tolist(), nodes)

    def in_cell(self, row: int, column: int) -> Kernels:
        """Return the kernels in the middle of a cell."""
        if (row, column) not in self._in_cells:
            place = self.columns[column : column + 2].mean(), self.rows[row : row + 2].mean()
            self._in_cells[row, column] = self.at(*place)
        return self._in_cells[row, column]

    def at_middle(self, box: Box) -> Kernels:
        """Return the kernels in the middle of a box."""
        return self.at(*middle(box))

    def noise_parts(self, cell: Cell) -> Array:
        """Return `Kernels.parts` in the middle of a cell, as they act on white noise."""
        return np.mean([self.at_node(*n).parts() for n in self.corners(cell)], axis=0) * self.colour

    def over_nodes(self, attribute: str) -> Array:
        """Return a number that the kernels have, at every node."""
        return np.array(
            [[np.ravel(getattr(k, attribute))[0] for k in row] for row in self._kernels]
        )

    def beta(self, rows: Array, columns: Array) -> Array:
        """Return the flux ratio that the kernels have where rows and columns cross."""
        return self.blend(self._betas, rows, columns)

    @cached_property
    def difference_variance(self) -> Array:
        """The sky variance of D / F_D at the nodes, which is 1 / F_D^2 (equation 15)."""
        return self.variances[0] + self._betas**2 * self.variances[1]

    def flux_to_score(self) -> Array:
        """Return F_S at the nodes (equation 42)."""
        return self.over_nodes("sharpness") / self.difference_variance

    @cached_property
    def _betas(self) -> Array:
        return self.over_nodes("beta").astype(np.float32)


class DifferencePSF(PSF):
    """P_D over the field."""

    def __init__(self, field: KernelField) -> None:
        self._field, self.varies = field, field.varies
        self.error = max(field.match.psf_new.error, field.match.psf_reference.error)

    def at(self, x: float, y: float) -> Array:
        """Return P_D near a position."""
        return self._field.at(x, y).psf


def _cells_needed(match: Match, scatter: float) -> int:
    """Return the cells along a side with which blended kernels cancel stars well enough.

    The residual of linear blending falls as the square of a cell's side. It is measured at the
    middles of the frame's quarters, for kernels blended from their corners. The kernels are
    those of the score (equations 28 and 29), for equal noise and in the fit's small band.
    """
    if not match.varies:
        return FEWEST_CELLS
    small = match.for_fitting()
    y, x = np.mgrid[:5, :5].reshape(2, -1) * np.divide(match.shape, 4)[:, None]
    p_n, p_r = small.psf_transforms(x, y, small.measured_transforms_at(x, y))
    p_n = p_n * small.beta(x, y)[:, None, None]
    common = (p_n * p_r).conj() / (abs(p_n) ** 2 + abs(p_r) ** 2 + match.floor**2)
    k_n, k_r, p_n, p_r = (
        a.reshape(5, 5, *a.shape[1:]) for a in (common * p_r, common * p_n, p_n, p_r)
    )

    def blended(kernels: Array) -> Array:
        """Return the sums over each quarter's corners."""
        rows = kernels[:-1:2, ::2] + kernels[2::2, ::2]
        return rows[:, :-1] + rows[:, 1:]

    of_new, of_reference = blended(k_n) * p_n[1::2, 1::2], blended(k_r) * p_r[1::2, 1::2]
    residual = abs(to_stamp(of_new - of_reference)).max() / to_stamp(of_new).max()
    cells = np.ceil(2 * np.sqrt(residual / np.clip(scatter / 2, *BLENDING_ERRORS)))
    return int(np.clip(cells, FEWEST_CELLS, FINE_CELLS))


def _sky_variances(new: Frame, reference: Frame, rows: Array, columns: Array) -> Array:
    """Return each frame's median variance about each node, where both have data.

    The shape is (2, rows, columns). Nodes without data take the median of the others.
    """
    reach = max(rows[1], columns[1]) // 2 + 1
    thin = (slice(None, None, max(1, 2 * reach // NOISE_SAMPLES)),) * 2
    result = np.full((2, len(rows), len(columns)), np.nan)
    for i, j in np.ndindex(result.shape[1:]):
        box = clip(box_around(columns.item(j), rows.item(i), reach), new.shape)
        good = (new.flags[box][thin] | reference.flags[box][thin]) & bits(Flag.UNUSABLE) == 0
        if count := np.count_nonzero(good):
            sample = [frame.variance[box][thin][good] for frame in (new, reference)]
            result[:, i, j] = np.partition(sample, count // 2, axis=1)[:, count // 2]
    for values, frame in zip(result, (new, reference), strict=True):
        known = np.isfinite(values)
        values[~known] = np.median(values[known] if known.any() else frame.variance[thin])
    return result
