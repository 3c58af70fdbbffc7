"""How light that came through the optics looks in the flux map.

A point source of unit flux at the origin gives A(x), the autocorrelation of P_D scaled to
A(0) = 1. Any other sky is a sum of point sources, and gives that sum of shifted A. The noise of
the map has the covariance sigma^2 A. So the map holds all that D says about such light, and a
lattice of samples is enough, however wide the PSF.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array
from astrozogy._core.fourier import resized, transform
from astrozogy._detect.sampling import lattice
from astrozogy._filter.maps import Maps

#: The offsets, in FWHM, at which the flux map is sampled about a peak.
OFFSETS = np.linspace(-3, 3, 11)
#: Each sample's distance from the peak, in FWHM.
RADII = np.hypot(OFFSETS, OFFSETS[:, None])
#: The offsets on which shapes are drawn: twice as fine, and reaching beyond the samples.
DRAWING = np.linspace(-4.8, 4.8, 33)
#: The share of the samples' variance that is taken to be independent. It is the regularisation
#: of their covariance, and stands for the errors of interpolation.
WHITE_SHARE = 0.01
#: A PSF is taken to be constant in each of so many by so many cells of the field.
CELLS = 3
#: The sigmas of the round glows, and the ends of the lines measured from the peak, in FWHM.
GLOW_SIGMAS = (0.5, 0.8, 1.3, 2.2, np.inf)
LINE_ENDS = ((-1.1, 1.1), (-2, 2), (-9, 9), (-0.9, 2.9), (-2.9, 0.9), (-0.9, 9), (-9, 0.9))


class StampGrid:
    """A stamp that varies over a frame, taken to be constant in each of a few cells."""

    def __init__(self, stamp_at: Callable[[float, float], Array], shape: tuple[int, ...]) -> None:
        self._stamp_at, self._shape = stamp_at, shape
        self._stamps: dict[int, Array] = {}

    def groups(self, x: Array, y: Array) -> Iterator[tuple[Array, Array]]:
        """Give the indices of the positions in each cell, and that cell's stamp."""
        size = np.divide(self._shape, CELLS)
        row, column = np.clip([y // size[0], x // size[1]], 0, CELLS - 1).astype(int)
        cells = row * CELLS + column
        for cell in np.unique(cells).tolist():
            if cell not in self._stamps:
                self._stamps[cell] = self._stamp_at(
                    *((np.array(divmod(cell, CELLS)) + 0.5) * size)[::-1]
                )
            yield np.flatnonzero(cells == cell), self._stamps[cell]

    def at(self, x: Array, y: Array) -> Array:
        """Return the stamps at one or more positions, stacked."""
        groups, stamps = zip(*self.groups(x, y), strict=True)
        stack = np.repeat(stamps, list(map(len, groups)), axis=0)
        return stack[np.argsort(np.concatenate(groups))]


class Templates:
    """The point source over the field, and the wider shapes, for one subtraction."""

    def __init__(self, maps: Maps) -> None:
        self._maps, shape = maps, maps.flux.shape
        #: The stamps of A reach twice as far as shapes are drawn.
        self.radius = radius = math.ceil(2 * DRAWING[-1] * maps.fwhm)
        psf_at, reach = (
            cache(lambda x, y: maps.responses.at(x, y).psf),
            math.ceil(2 * maps.fwhm) + 3,
        )
        #: The core of P_D, and A.
        self.psfs = StampGrid(lambda x, y: resized(psf_at(x, y), reach), shape)
        self.autocorrelations = StampGrid(
            lambda x, y: _autocorrelation(psf_at(x, y), radius), shape
        )

    def point(
        self, x: Array, y: Array, offsets: Array, sources: tuple[Array, Array] | None = None
    ) -> Array:
        """Return A on lattices about positions, for a source in the middle or at a given place."""
        values = np.empty((len(x), len(offsets), len(offsets)))
        for group, stamp in self.autocorrelations.groups(x, y):
            dx, dy = np.subtract((x, y), sources)[:, group] if sources else np.zeros((2, 1))
            values[group] = lattice(stamp, self.radius + dx, self.radius + dy, offsets)
        return values

    def beam_area(self, x: float, y: float) -> float:
        """Return the sum of A, which is the pixels over which the map spreads a unit of light."""
        psf = self.psfs.at(np.array([x]), np.array([y]))
        return float(1 / np.vdot(psf, psf))

    def whitened(self, samples: Array) -> Array:
        """Turn lattices of the map into rows whose noise is independent, of variance sigma^2."""
        return samples.reshape(len(samples), RADII.size) @ self._bank[0]

    @property
    def shapes(self) -> Array:
        """The glows, edges and lines, whitened and of unit norm, one to a row."""
        return self._bank[1]

    @property
    def is_line(self) -> Array:
        """Which of the shapes are lines."""
        return _drawings()[1]

    @cached_property
    def _bank(self) -> tuple[Array, Array]:
        """The whitening matrix and the shapes, for the PSF at the centre of the field."""
        height, width = self._maps.flux.shape
        step, side = DRAWING[1] - DRAWING[0], len(DRAWING)
        lags = np.arange(1 - side, side) * step * self._maps.fwhm
        (by_lag,) = self.point(np.array([width / 2]), np.array([height / 2]), lags)
        sampled = np.rint((OFFSETS - DRAWING[0]) / step).astype(int)

        def between(sources: Array) -> Array:
            lag = sampled - sources[:, None] + side - 1
            return by_lag[lag[:, None, :, None], lag[None, :, None, :]].reshape(-1, RADII.size)

        variances, modes = np.linalg.eigh(between(sampled))
        whitening = modes / np.sqrt(np.maximum(variances, 0) + WHITE_SHARE)
        shapes = _drawings()[0] @ between(np.arange(side)) @ whitening
        return whitening, shapes / np.linalg.norm(shapes, axis=1, keepdims=True)


def _autocorrelation(psf: Array, radius: int) -> Array:
    """Return A on a stamp. It is zero beyond the PSF's own stamp."""
    side = fft.next_fast_len(3 * len(psf) // 2, real=True)
    plane = fft.irfft2(abs(transform(psf, (side, side))) ** 2, (side, side))
    lags = np.arange(len(psf)) - len(psf) // 2
    return resized(plane[np.ix_(lags, lags)] / plane[0, 0], radius)


@cache
def _drawings() -> tuple[Array, Array]:
    """Return each shape before the PSF blurs it, as a row of pixels, and whether it is a line."""
    plane, step = (DRAWING + 1j * DRAWING[:, None]).ravel(), DRAWING[1] - DRAWING[0]
    turned = plane * np.exp(1j * np.linspace(0, np.pi, 16, endpoint=False))[:, None]

    def inside(distance: Array) -> Array:
        return np.clip(distance / step + 0.5, 0, 1)

    glows = [np.exp(-0.5 * (abs(plane) / sigma) ** 2) for sigma in GLOW_SIGMAS]
    edges = [inside(side * turned.real + depth) for side in (1, -1) for depth in (0.5, 1.5)]
    lines = [
        inside(step / 2 - abs(turned.imag))
        * inside(turned.real - start)
        * inside(end - turned.real)
        for start, end in LINE_ENDS
    ]
    shapes = np.vstack([*glows, *edges, *lines])
    return shapes, np.arange(len(shapes)) >= len(shapes) - len(lines) * len(turned)
