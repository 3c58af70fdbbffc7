"""How light that came through the optics looks in the flux map.

A point source of unit flux at the origin gives A(x), the autocorrelation of P_D scaled to
A(0) = 1. Any other sky is a sum of point sources, and gives that sum of shifted A. The noise of
the map has the covariance sigma^2 A. So the map holds all that D says about such light, and a
lattice of samples is enough, however wide the PSF.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array
from astrozogy._core.fourier import frequencies, resized
from astrozogy._detect.sampling import interpolate_stamps
from astrozogy._filter.maps import Maps

#: Models are fitted within so many FWHM of a peak, where A has all but vanished.
FIT_RADIUS = 3.0
#: The offsets of the lattice on which they are fitted, in FWHM. They sample A at Nyquist's rate.
OFFSETS = np.linspace(-FIT_RADIUS, FIT_RADIUS, 11)
#: The offsets on which shapes are drawn: twice as fine, and reaching beyond the lattice.
DRAWING_OFFSETS = np.linspace(-4.8, 4.8, 33)
#: The share of the samples' variance that is taken to be independent. It is the regularisation
#: of their covariance, and stands for the errors of interpolation.
WHITE_SHARE = 0.01
#: A PSF is taken to be constant in each of so many by so many cells of the field.
CELLS = 3
#: The sigmas of the round glows, and the ends of the lines measured from the peak, in FWHM.
GLOW_SIGMAS = (0.5, 0.8, 1.3, 2.2, np.inf)
LINE_ENDS = ((-1.1, 1.1), (-2, 2), (-9, 9), (-0.9, 2.9), (-2.9, 0.9), (-0.9, 9), (-9, 0.9))


class StampGrid:
    """A stamp that varies over a frame. It is made once for each cell, when first needed."""

    def __init__(self, stamp_at: Callable[[float, float], Array], shape: tuple[int, ...]) -> None:
        self._height, self._width = height, width = shape[0] / CELLS, shape[1] / CELLS
        self._in_cell = cache(
            lambda cell: stamp_at((cell % CELLS + 0.5) * width, (cell // CELLS + 0.5) * height)
        )

    def lookup(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return a stack of stamps, and the index in it of the one for each position."""
        row, column = np.clip([y // self._height, x // self._width], 0, CELLS - 1).astype(np.intp)
        cells = row * CELLS + column
        needed = sorted(set(cells.tolist())) or [CELLS**2 // 2]
        return np.array([self._in_cell(cell) for cell in needed]), np.searchsorted(needed, cells)


@dataclass(frozen=True, eq=False)
class ShapeBank:
    """Glows, edges and lines, as the flux map shows them on the lattice of `OFFSETS`."""

    #: W, of shape (samples, samples), such that W^T A W is nearly the identity.
    whitening: Array
    #: The whitened shapes, each of unit norm, of shape (shapes, samples).
    shapes: Array
    is_line: Array

    def whitened(self, lattices: Array) -> Array:
        """Turn lattices of the map into rows whose noise is independent, of variance sigma^2."""
        return lattices.reshape(-1, len(self.whitening)) @ self.whitening


class Templates:
    """The point source over the field, and the wider shapes, for one subtraction."""

    def __init__(self, maps: Maps) -> None:
        self._shape, self._fwhm = shape, fwhm = maps.flux.shape, maps.fwhm
        psf_at = cache(lambda x, y: maps.responses.at(x, y).psf)
        core, longest_lag = math.ceil(2 * fwhm) + 3, math.ceil(np.ptp(DRAWING_OFFSETS) * fwhm)
        #: The core of P_D.
        self.psfs = StampGrid(lambda x, y: resized(psf_at(x, y), core), shape)
        #: The gradient of P_D over sum(P_D^2), of shape (2, side, side), per pixel along x and y.
        self.gradients = StampGrid(
            lambda x, y: resized(
                _scaled_gradient(resized(psf_at(x, y), core)), math.ceil(FIT_RADIUS / 2 * fwhm)
            ),
            shape,
        )
        self._autocorrelations = StampGrid(
            lambda x, y: _autocorrelation(psf_at(x, y), longest_lag), shape
        )

    def point(
        self, x: Array, y: Array, offsets: Array, sources: tuple[Array, Array] | None = None
    ) -> Array:
        """Return A on lattices about positions, for a source in the middle or at a given place."""
        source_x, source_y = sources or (x, y)
        stamps, index = self._autocorrelations.lookup(x, y)
        return interpolate_stamps(stamps, x - source_x, y - source_y, offsets, index)

    def beam_areas(self, x: Array, y: Array) -> Array:
        """Return sum(A) = 1 / sum(P_D^2): the pixels over which the map spreads a unit of light."""
        psfs, index = self.psfs.lookup(x, y)
        return 1 / np.sum(psfs**2, axis=(1, 2))[index]

    @cached_property
    def bank(self) -> ShapeBank:
        """The shapes, for the PSF at the centre of the field."""
        step, side = DRAWING_OFFSETS[1] - DRAWING_OFFSETS[0], len(DRAWING_OFFSETS)
        y, x = np.divide(self._shape, 2)[:, None]
        (by_lag,) = self.point(x, y, np.arange(1 - side, side) * step * self._fwhm)
        sampled = np.rint((OFFSETS - DRAWING_OFFSETS[0]) / step).astype(int)

        def responses(sources: Array) -> Array:
            """Return the lattice of a unit source at each point of a square of the drawing."""
            lag = sampled - sources[:, None] + side - 1
            return by_lag[lag][:, :, lag].transpose(0, 2, 1, 3).reshape(len(sources) ** 2, -1)

        variances, modes = np.linalg.eigh(responses(sampled))
        whitening = modes / np.sqrt(np.maximum(variances, 0) + WHITE_SHARE)
        drawings, is_line = _drawings()
        shapes = drawings @ responses(np.arange(side)).astype(np.float32) @ whitening
        return ShapeBank(whitening, shapes / np.linalg.norm(shapes, axis=1, keepdims=True), is_line)


def _autocorrelation(psf: Array, radius: int) -> Array:
    """Return A on a stamp of at most this radius, and no larger than the PSF's own."""
    radius = min(radius, len(psf) // 2)
    grid = (fft.next_fast_len(len(psf) + radius, real=True),) * 2
    plane = fft.irfft2(abs(fft.rfft2(psf.astype(np.float32), grid)) ** 2, grid)
    lags = np.arange(-radius, radius + 1)
    return plane[lags][:, lags] / plane[0, 0]


def _scaled_gradient(psf: Array) -> Array:
    """Return the band-limited derivatives of P along x and y, over sum(P^2)."""
    spectrum = 2j * np.pi * fft.rfft2(psf) / np.vdot(psf, psf)
    return fft.irfft2([f * spectrum for f in frequencies(psf.shape)], psf.shape)


@cache
def _drawings() -> tuple[Array, Array]:
    """Return each shape before the PSF blurs it, as a row of pixels, and whether it is a line."""
    plane = (DRAWING_OFFSETS + 1j * DRAWING_OFFSETS[:, None]).ravel()
    step = DRAWING_OFFSETS[1] - DRAWING_OFFSETS[0]
    rotated = plane * np.exp(1j * np.linspace(0, np.pi, 16, endpoint=False))[:, None]

    def covered(depth: Array) -> Array:
        """Return the share of a pixel that lies inside an edge, given its centre's depth."""
        return np.clip(depth / step + 0.5, 0, 1)

    glows = [np.exp(-0.5 * (abs(plane) / sigma) ** 2) for sigma in GLOW_SIGMAS]
    edges = [covered(side * rotated.real + depth) for side in (1, -1) for depth in (0.5, 1.5)]
    endless = covered(step / 2 - abs(rotated.imag))
    lines = [
        endless * covered(rotated.real - start) * covered(end - rotated.real)
        for start, end in LINE_ENDS
    ]
    shapes = np.vstack([*glows, *edges, *lines], dtype=np.float32)
    return shapes, np.arange(len(shapes)) >= len(shapes) - len(lines) * len(rotated)
