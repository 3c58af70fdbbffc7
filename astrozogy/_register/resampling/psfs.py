"""A PSF as it looks after its image was resampled."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.psf import PSF, ConstantPSF
from astrozogy._register.mesh import Mesh
from astrozogy._register.resampling.lanczos import resample_stamp

#: What a resampler does to each frequency, in cycles per pixel of the exposure, along one axis.
Transfer = Callable[[Array], Array]

#: A change of shape below this leaves under one sigma on a star of S/N 1000.
NEGLIGIBLE_STRETCH = 2e-3
#: Interpolation makes a sharp stamp ripple. The ripples fade over this distance, since a stamp's
#: edge that cut them off would look like a faint source beside every star.
RIPPLE_PIXELS = 7.0


@dataclass(eq=False)
class TurnedPSF(PSF):
    """The PSF of an image that was only flipped, turned or shifted by whole pixels."""

    original: PSF
    #: The 2 x 3 map from new pixels to the original's.
    matrix: Array

    def __post_init__(self) -> None:
        self.varies, self.error = self.original.varies, self.original.error

    def at(self, x: float, y: float) -> Array:
        """Return the turned stamp."""
        return self._turned(self.original.at(*(self.matrix @ [x, y, 1])))

    def star(self, x: float, y: float) -> Array:
        """Return the original's star, which knows its pixel phase, turned."""
        # A position halfway between pixels must round to the same pixel on both grids.
        x, y = (round(value) + (value - round(value)) * (1 - 1e-9) for value in (x, y))
        return self._turned(self.original.star(*(self.matrix @ [x, y, 1])))

    def _turned(self, stamp: Array) -> Array:
        turn = self.matrix[:, :2].astype(int)
        step_x, step_y = turn.sum(axis=1)
        flipped = stamp[::step_y, ::step_x]
        return np.ascontiguousarray(flipped if turn[0, 0] else flipped.T)


@dataclass(eq=False)
class ResampledPSF(PSF):
    """A PSF passed through a resampler's filter and the local linear part of the map."""

    original: PSF
    #: The exposure's x and y, and the four derivatives, at nodes over the target.
    nodes: Array = field(repr=False)
    spacing: tuple[float, float]
    #: Matrices that filter a stamp along x and along y, and sample it twice as finely.
    filters: tuple[Array, Array] = field(repr=False)
    radius: int
    varies = True

    def __post_init__(self) -> None:
        self.error = self.original.error

    def at(self, x: float, y: float) -> Array:
        """Return the resampled stamp."""
        local = self.nodes
        for position in (y / self.spacing[0], x / self.spacing[1]):
            position = min(max(position, 0), len(local) - 1)
            first = min(int(position), len(local) - 2)
            local = local[first] + (local[first + 1] - local[first]) * (position - first)
        fine = self.filters[1] @ self.original.at(local[0], local[1]) @ self.filters[0].T
        stamp = resample_stamp(fine, 2 * local[2:].reshape(2, 2), self.radius)
        return stamp / stamp.sum()


def resampled_psf(
    psf: PSF,
    shape: tuple[int, int],
    mesh: Mesh,
    jacobians: Array,
    transfers: tuple[Transfer, Transfer],
    margin: int = 0,
) -> PSF:
    """Return the PSF of a frame of this shape after resampling.

    ``jacobians`` sample the overlap, and ``margin`` is how far the resampler spreads light.
    """
    typical = np.median(jacobians, axis=0)
    along_y, along_x = np.gradient(mesh.values[:2], *mesh.spacing, axis=(1, 2), edge_order=2)
    derivatives = np.stack([along_x[0], along_y[0], along_x[1], along_y[1]], axis=-1)
    derivatives = np.where(np.isfinite(derivatives), derivatives, typical.ravel())
    limits = np.array(shape[::-1]) - 1.0
    positions = np.moveaxis(mesh.values[:2], 0, -1)
    positions = np.where(np.isfinite(positions), positions.clip(0, limits), limits / 2)

    radius = psf.at(*limits / 2).shape[0] // 2
    reach = max(radius, int(1.6 * RIPPLE_PIXELS)) + margin
    filter_x, filter_y = (_filter(transfer, radius, reach, margin) for transfer in transfers)
    narrowest = np.linalg.svd(typical, compute_uv=False)[-1]
    new_radius = max(1, int(np.ceil(reach / narrowest - 0.25)))
    nodes = np.concatenate([positions, derivatives], axis=-1)
    if psf.varies or np.abs(jacobians - typical).max() > NEGLIGIBLE_STRETCH * narrowest:
        return ResampledPSF(psf, nodes, mesh.spacing, (filter_x, filter_y), new_radius)
    nodes[..., 2:] = typical.ravel()
    stamp = ResampledPSF(psf, nodes, mesh.spacing, (filter_x, filter_y), new_radius).at(0, 0)
    return ConstantPSF(stamp, psf.error)


def _filter(transfer: Transfer, radius: int, reach: int, margin: int) -> Array:
    """Return the matrix that filters a stamp's axis and samples it at every half pixel."""
    halves = 2 * (reach + radius + 2)
    distance, frequencies = np.arange(-halves, halves + 1) / 2, np.fft.fftfreq(2 * halves + 1)
    # Padding the spectrum to twice its length gives the kernel at every half pixel.
    kernel = 2 * np.fft.irfft(transfer(frequencies[: halves + 1]), 2 * len(frequencies))
    kernel = kernel[np.arange(-halves, halves + 1)]
    kernel *= np.exp(-((distance / (RIPPLE_PIXELS + margin)) ** 4))
    fine, coarse = np.arange(-2 * reach - 4, 2 * reach + 5), 2 * np.arange(-radius, radius + 1)
    return kernel[fine[:, None] - coarse + halves]
