"""Each frame's weight and kernel over the field, and the PSF that they give to the coadd.

Signal-to-noise is flat about its optimum, so one set of kernels usually serves the whole field.
Otherwise they are built at the nodes of a grid and blended. Either way the coadd's PSF is worked
out from the kernels that are really used.
"""

from typing import Any

import numpy as np

from astrozogy._coadd.geometry.cells import CELL
from astrozogy._coadd.geometry.layers import Layer
from astrozogy._coadd.stacking.resampled_noise import noise_amplitude
from astrozogy._common.arrays import Array, Box, Shape
from astrozogy._common.psf import PSF, ConstantPSF
from astrozogy._common.tiling import Cell, Tiling, hats
from astrozogy._core import coaddition
from astrozogy._core.fourier import fast_odd_side, mean_over_frequencies, to_stamp, transform
from astrozogy._match.model import GREATEST_REACH
from astrozogy._read.psf_grid import GridPSF

#: The kernels reach as far as the PSFs' stamps, and at least this many FWHM.
LEAST_REACH = 4.0
#: They are tapered over this share of their radius.
TAPER_SHARE = 0.4
#: One set of kernels is used if nowhere it loses more than this share of the information, which
#: is twice the share of the signal-to-noise ratio.
TOLERATED_LOSS = 0.03
#: Where a frame's variance is this many times what its weight implies, it raises the coadd's noise.
#: That starts at a ratio of 2 for a frame of little weight, but stars raise a cell's variance too.
NOISY_VARIANCE_RATIO = 5.0


class Weighting(Tiling):
    """The weights and kernels of some layers.

    With the layers' weights w_j and PSFs P_j at a node, and kernels K_j built for the whole field,
    the information about a point source there is the mean over frequencies of
    |sum_j sqrt(w_j <w_j>) K_j P_j|^2 / sum_j <w_j>, where <> is the mean over the field. With the
    node's own kernels it is that of sum_j w_j |P_j|^2. The kernels vary if the first is too low.
    """

    def __init__(self, layers: list[Layer], shape: Shape) -> None:
        super().__init__(shape, _radius(layers), CELL)
        self.layers = layers
        self._grid = (2 * self.radius + 1,) * 2
        self._weights = {layer: self._node_weights(layer) for layer in layers}
        self._total = np.sum(list(self._weights.values()), axis=0)
        self._mean_total = sum(weights.mean() for weights in self._weights.values())
        self._mean_psfs: dict[Layer, Array] = {}
        self._amplitudes = {layer: noise_amplitude(layer, self._grid) for layer in layers}

        sums = _SpectralSums((*self._total.shape, self._grid[0], self.radius + 1))
        for layer in layers:
            self._add(layer, sums)
        local_total = np.where(self._total > 0, self._total, 1)[..., None, None]
        self._local_psf = coaddition.coadd_psf(sums.local_power, local_total)
        self._mean_psf = coaddition.coadd_psf(sums.mean_power, self._mean_total)
        kept = mean_over_frequencies(abs(sums.overlap) ** 2 / self._mean_psf**2) / self._mean_total
        self.varies = len(layers) > 1 and bool(
            np.any(kept < (1 - TOLERATED_LOSS) * mean_over_frequencies(sums.local_power))
        )
        psfs = sums.mean_response / (self._mean_total * self._mean_psf)
        if self.varies:
            local = sums.local_response / (local_total * self._local_psf)
            psfs = np.where(self._total[..., None, None] > 0, local, psfs)
        self.psf = self._field_of(to_stamp(psfs).astype(float))

    def share(self, layer: Layer, node: Cell | None = None) -> float:
        """Return a layer's share of the weight at a node, or over the whole field."""
        if node is None or not self.varies:
            return float(self._weights[layer].mean() / self._mean_total)
        return float(self._weights[layer][node] / (self._total[node] or 1))

    def shares(self, layer: Layer, box: Box) -> Any:
        """Return that share at each pixel of a box, as a number if it is the same at all."""
        if not self.varies:
            return np.float32(self.share(layer))
        y, x = (np.arange(side.start, side.stop, side.step) for side in box)
        at_nodes = self._weights[layer] / np.where(self._total > 0, self._total, 1)
        return self.blend(at_nodes.astype(np.float32), y, x)

    def mark_noisy_cells(self) -> None:
        """Mark in each layer the cells that are too noisy for its share of the weight."""
        total = np.zeros([-(-side // CELL) for side in self.shape])
        for layer in self.layers:
            total[layer.cell_box] += layer.cells.weight * (layer.cells.covered > 0.5)
        for layer in self.layers:
            rows, columns = (slice(side.start, side.stop, CELL) for side in layer.box)
            given = self.shares(layer, (rows, columns)) * total[layer.cell_box]
            noisy = NOISY_VARIANCE_RATIO * layer.cells.weight < given
            layer.noisy = noisy if noisy.any() else None

    def kernel(
        self, layer: Layer, node: Cell | None = None, *, for_white_noise: bool = False
    ) -> Array:
        """Return a layer's kernel as a stamp of unit sum.

        Its transform is conj(P_j / A) / (P_R A) (equation 22), with A the `noise_amplitude`.
        It thus undoes the smoothing of the layer's noise, unless it is to be for white noise.
        """
        if len(self.layers) == 1:
            return to_stamp(np.ones_like(self._mean_psf)).astype(np.float32)
        amplitude = self._amplitudes[layer]
        if node is None or not self.varies:
            psf, p_r = self._mean_psfs[layer], self._mean_psf
        else:
            psf = layer.psf_at(self.columns[node[1]], self.rows[node[0]])
            p_r = self._local_psf[node]
        p_j = coaddition.regularised(transform(psf, self._grid) / amplitude, layer.floor)
        kernel = to_stamp(coaddition.kernel(p_j, p_r) / (1 if for_white_noise else amplitude))
        kernel *= _taper(self.radius)
        return (kernel / kernel.sum()).astype(np.float32)

    def psf_near(self, layer: Layer, x: float, y: float) -> Array:
        """Return a layer's PSF at a position, blended from those at the nodes."""
        if not layer.psf.varies:
            return layer.central_psf
        weights = hats(np.array([y]), self.rows).T * hats(np.array([x]), self.columns)
        i, j = np.nonzero(weights)
        stamps = [layer.psf_at(*node) for node in zip(self.columns[j], self.rows[i], strict=True)]
        return np.tensordot(weights[i, j], stamps, 1)

    def kernels(self, layer: Layer) -> PSF:
        """Return, over the field, the kernel through which white noise of a layer would pass."""
        mean = self.kernel(layer, for_white_noise=True).astype(float)
        if not self.varies:
            return ConstantPSF(mean)
        stamps = np.broadcast_to(mean, (*self._total.shape, *mean.shape)).copy()
        for row, column in np.argwhere(self._weights[layer]):
            stamps[row, column] = self.kernel(layer, (row, column), for_white_noise=True)
        return GridPSF(stamps, self.columns, self.rows)

    def _node_weights(self, layer: Layer) -> Array:
        """Return a layer's mean weight about each node, counting zero where it has no data."""
        along = []
        for side, nodes, cells in zip(
            self.shape, (self.rows, self.columns), layer.cell_box, strict=True
        ):
            edges = np.append(np.arange(0, side, CELL), side)
            areas = hats((edges[1:] + edges[:-1]) / 2, nodes) * np.diff(edges)[:, None]
            along.append((areas / areas.sum(axis=0))[cells])
        return along[0].T @ (layer.cells.weight * layer.cells.covered) @ along[1]

    def _add(self, layer: Layer, sums: "_SpectralSums") -> None:
        """Add a layer's terms, with the kernels of each node and with those of the whole field."""
        weights = self._weights[layer].astype(np.float32)[..., None, None]
        stamps = self._stamps(layer)
        mean = self._mean_psfs[layer] = np.sum(weights * stamps, axis=(0, 1)) / weights.sum()
        amplitude = self._amplitudes[layer]
        psfs, mean_psf = (transform(each, self._grid) / amplitude for each in (stamps, mean))
        local, whole = (coaddition.regularised(each, layer.floor) for each in (psfs, mean_psf))
        sums.local_power += coaddition.power(local, weights)
        sums.mean_power += coaddition.power(whole, weights.mean())
        sums.local_response += weights * (local.conj() * psfs)
        sums.mean_response += weights.mean() * (whole.conj() * psfs)
        sums.overlap += np.sqrt(weights * weights.mean()) * (whole.conj() * local)

    def _stamps(self, layer: Layer) -> Array:
        """Return a layer's PSF at each node, or just once if it does not vary."""
        places = (self.rows, self.columns) if layer.psf.varies else ([0], [0])
        return np.array([[layer.psf_at(x, y) for x in places[1]] for y in places[0]], np.float32)

    def _field_of(self, stamps: Array) -> PSF:
        """Return the coadd's PSF from its stamps at the nodes."""
        if len(self.layers) == 1:
            stamps = self._stamps(self.layers[0]).astype(float)
        stamps = stamps / stamps.sum(axis=(2, 3), keepdims=True)
        error = float(
            np.sqrt(sum((self.share(each) * each.psf.error) ** 2 for each in self.layers))
        )
        if self.varies or any(layer.psf.varies for layer in self.layers):
            return GridPSF(stamps, self.columns, self.rows, error)
        return ConstantPSF(stamps[0, 0], error)


class _SpectralSums:
    """Sums over the layers, by node and frequency.

    "Local" terms use the PSFs and weights at each node, and "mean" ones those of the whole field.
    A response is the numerator of equation 22 for a point source.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.local_power, self.mean_power = np.zeros(shape), np.zeros(shape[2:])
        self.local_response, self.mean_response, self.overlap = np.zeros((3, *shape), complex)


def _taper(radius: int) -> Array:
    """Return a Tukey window for a kernel.

    A shift by half a pixel gives a kernel long side lobes. A sharp cut would leave a square of
    residuals about every bright star.
    """
    fading = np.clip((1 - abs(np.arange(-radius, radius + 1)) / (radius + 1)) / TAPER_SHARE, 0, 1)
    window = np.sin(np.pi / 2 * fading) ** 2
    return np.outer(window, window)


def _radius(layers: list[Layer]) -> int:
    """Return the radius of the kernels, whose side is a quick length for transforms."""
    stamps = min(max(len(layer.central_psf) // 2 for layer in layers), GREATEST_REACH)
    return fast_odd_side(2 * max(stamps, LEAST_REACH * max(layer.fwhm for layer in layers))) // 2
