"""The fits of the models that rival a point source on the flux map."""

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.motion import Motions
from astrozogy._detect.native import Natives
from astrozogy._detect.peaks import Summits
from astrozogy._detect.residual import Residual
from astrozogy._detect.sampling import lattice, linear, nearest, nearest_lattice, on_frame
from astrozogy._detect.templates import OFFSETS

#: The error of a line or a glow beneath a point source, as a share of its height.
BACKGROUND_ERROR = 0.07
#: Two peaks are resolved if the flux midway is below this share of the fainter, as by Rayleigh.
RESOLVED_SHARE = 0.8


class Lattices:
    """The whitened samples about some peaks, in units of each peak's noise and sign.

    Each method returns, for each peak, how far a model's chi-square lies below the point source's.
    Samples that are noisier than the peak, or have no data, are drawn towards the point source, so
    that a bright star nearby speaks for no rival.
    """

    def __init__(self, residual: Residual, peaks: Summits, noise: Array) -> None:
        self._residual, self._peaks, self._templates = residual, peaks, residual.templates
        maps, x, y = residual.maps, peaks.x, peaks.y
        self._offsets = offsets = OFFSETS * maps.fwhm
        seen = nearest_lattice(maps.flags, x, y, offsets) & bits(Flag.NO_DATA) == 0
        seen &= on_frame(
            maps.flags.shape, np.add.outer(x, offsets)[:, None], np.add.outer(y, offsets)[..., None]
        )
        ratio = nearest(residual.error, x, y)[:, None, None] / nearest_lattice(
            residual.error, x, y, offsets
        )
        self._unit = (np.sign(peaks.flux) * noise)[:, None, None]
        self._weights = seen * np.minimum(ratio, 1) ** 2 / self._unit

        point = self._templates.point(x, y, offsets)
        self._anchor = peaks.flux[:, None, None] * point
        self._data = self._weighted(residual.samples(x, y, offsets), np.arange(len(x)))
        self._point = self._templates.whitened(point)
        self._point /= np.linalg.norm(self._point, axis=1, keepdims=True)
        self._sigmas = np.vecdot(self._data, self._point)

    def _weighted(self, samples: Array, index: Array) -> Array:
        anchor = self._anchor[index]
        return self._templates.whitened(
            anchor / self._unit[index] + (samples - anchor) * self._weights[index]
        )

    def _stars(self, index: Array, x: Array, y: Array, flux: Array) -> Array:
        """Return the lattices about some of the peaks that one point source each would give."""
        at_x, at_y = self._peaks.x[index], self._peaks.y[index]
        return flux[:, None, None] * self._templates.point(at_x, at_y, self._offsets, (x, y))

    def shape(self) -> tuple[Array, Array]:
        """Fit each line, edge and glow. Also return whether the best is a line."""
        overlaps = self._data @ self._templates.shapes.T
        gain = overlaps.max(axis=1).clip(0) ** 2 - self._sigmas**2
        return gain, self._templates.is_line[overlaps.argmax(axis=1)]

    def point_on_shape(self, least: Array) -> tuple[Array, Array]:
        """Fit each shape together with a point of at least some sigmas. Also return its sigmas.

        With a and c the data's projections on the point and on a shape, and r their overlap, the
        shape gains c^2. The point then has the height f = (a - r c) / (1 - r^2), and adds
        f^2 (1 - r^2), less what the error of the shape beneath it may account for.
        """
        shapes, least = self._templates.shapes, least[:, None]
        a, c, r = self._sigmas[:, None], self._data @ shapes.T, self._point @ shapes.T
        independence = np.maximum(1 - r**2, 1e-6)
        height = (a - r * c) / independence
        gain = c**2 + height**2 * independence - (least * BACKGROUND_ERROR * (a - height)) ** 2
        # A shape that is much like the point would only trade flux with it.
        gain[(height < least) | (independence < 1 / 3)] = -np.inf
        best = np.arange(len(gain)), gain.argmax(axis=1)
        return gain[best] - self._sigmas**2, height[best]

    def point_among_others(self, others: Array) -> Array:
        """Add those of some other peaks, shaped (2, peaks), that a dip parts from the point."""
        peaks, flux_map = self._peaks, self._residual.flux
        reach = self._offsets[-1] + self._residual.maps.fwhm
        pairs = KDTree(np.c_[peaks.x, peaks.y]).sparse_distance_matrix(
            KDTree(others.T), reach, p=np.inf, output_type="ndarray"
        )
        index, (x, y) = pairs["i"], others[:, pairs["j"]]
        flux = nearest(flux_map, x, y)
        midway = linear(flux_map, (x + peaks.x[index]) / 2, (y + peaks.y[index]) / 2)
        resolved = np.sign(flux) * midway < RESOLVED_SHARE * abs(flux)
        stars = self._stars(*(each[resolved] for each in (index, x, y, flux)))
        model = np.zeros(self._data.shape)
        np.add.at(
            model, index[resolved], self._templates.whitened(stars * self._weights[index[resolved]])
        )
        model -= np.vecdot(model, self._point)[:, None] * self._point
        return np.vecdot(model, self._data) ** 2 / (np.vecdot(model, model) + 1e-300)

    def moved_star(self, motions: Motions) -> Array:
        """Take the star of the reference from that of the new image. It is NaN without both."""
        index, gain = motions.index, np.full(len(self._data), np.nan)
        old, new = (self._stars(index, s.x, s.y, s.flux) for s in (motions.old, motions.new))
        model = self._weighted(new - old, index)
        gain[index] = np.vecdot(2 * self._data[index] - model, model)
        return gain - self._sigmas**2

    def fixed_pattern(self, natives: Natives) -> Array:
        """Let both images show one pattern on the same pixels of the detector.

        Dust, a ghost or a flaw of the flat field stays there while the sky shifts. Its strength
        goes with the sky's, so it may differ by a factor of two.
        """
        maps, place, flux = self._residual.maps, (self._peaks.x, self._peaks.y), self._peaks.flux
        if not natives or natives[0].pixels.shape != natives[1].pixels.shape:
            return np.full(len(flux), -np.inf)
        shift = np.subtract(natives[0].registration(*place), natives[1].registration(*place))
        shift = np.nan_to_num(shift)
        # The pattern is the one under the peak in the brighter image.
        x, y = place - shift * (flux < 0)
        new = sum(lattice(each, x, y, self._offsets) for each in (maps.reference_flux, maps.flux))
        x, y = place + shift * (flux > 0)
        old = lattice(maps.reference_flux, x, y, self._offsets)
        new, old = (self._templates.whitened(each * self._weights) for each in (new, old))
        # The weaker is scaled up, so that the misfit is never less noisy than the data.
        misfits = [new * max(1, 1 / k) - old * max(1, k) for k in np.geomspace(0.5, 2, 9)]
        total = np.vecdot(self._data, self._data) - self._sigmas**2
        return total - np.vecdot(misfits, misfits).min(axis=0)
