"""Fit the alternatives to a point source to the flux map, by generalised least squares."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, nearest_pixels, on_frame
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.motion import Motions
from astrozogy._detect.native import Natives
from astrozogy._detect.peaks import FittedPeaks
from astrozogy._detect.residual import Residual
from astrozogy._detect.sampling import (
    bilinear,
    lattice_points,
    new_image_flux,
    reader,
    sinc_lattices,
)
from astrozogy._detect.templates import FIT_RADIUS, OFFSETS

#: The error of the model of a line or a glow, as a share of its height.
SHAPE_ERROR = 0.07
#: Two peaks are resolved if the flux midway is below this share of the fainter, as by Rayleigh.
RESOLVED_SHARE = 0.8


class ModelFits:
    """The fits of models to the lattices about some peaks.

    Each method returns, for each peak, how far a model's chi-square lies below the point source's.
    With F the residual flux, P the fitted point source and sigma the peak's noise with its sign,
    the data are d = W^T (P + w (F - P)) / sigma, where W whitens them. The weight w is below one
    where a sample is noisier than the peak, and zero where there are no data. So a bright star
    nearby favours no model. A model m of unit norm and free height gains (d . m)^2.
    """

    def __init__(self, residual: Residual, peaks: FittedPeaks, noise: Array) -> None:
        maps, x, y = residual.maps, peaks.x, peaks.y
        self._residual, self._peaks, self._bank = residual, peaks, residual.templates.bank
        self._offsets = offsets = OFFSETS * maps.fwhm
        points = lattice_points(x, y, offsets)
        has_data = nearest_pixels(maps.flags, *points) & bits(Flag.NO_DATA) == 0
        has_data &= on_frame(maps.flags.shape, *points)
        error, middle = residual.error.lattices(x, y, offsets), len(offsets) // 2
        weights = has_data * np.minimum(error[:, middle, middle, None, None] / error, 1) ** 2
        sigma = (np.sign(peaks.flux) * noise)[:, None, None]
        point = residual.templates.point(x, y, offsets)

        #: The data are W^T (_filled + _weights F).
        self._weights = weights / sigma
        self._filled = (1 - weights) * point * peaks.flux[:, None, None] / sigma
        flux = sinc_lattices(residual.flux.lattices, x, y, offsets)
        self._data = self._bank.whitened(self._filled + self._weights * flux)
        self._point = self._bank.whitened(point)
        self._point /= np.linalg.norm(self._point, axis=1, keepdims=True)
        #: The data's projections on the point source, and on each shape.
        self._on_point = np.vecdot(self._data, self._point)
        self._on_shapes = self._data @ self._bank.shapes.T

    def shape(self) -> tuple[Array, Array]:
        """Fit each line, edge and glow. Also return whether the best is a line."""
        gain = self._on_shapes.max(axis=1).clip(0) ** 2 - self._on_point**2
        return gain, self._bank.is_line[self._on_shapes.argmax(axis=1)]

    def point_on_shape(self, least: Array) -> tuple[Array, Array]:
        """Fit each shape together with a point of at least some sigmas. Also return its sigmas.

        With a and c the data's projections on the point and on a shape, and r their overlap, the
        shape gains c^2. The point then has the height f = (a - r c) / (1 - r^2), and adds
        f^2 (1 - r^2), less what the error of the shape beneath it may account for.
        """
        a, c, r = self._on_point[:, None], self._on_shapes, self._point @ self._bank.shapes.T
        least, independence = least[:, None], np.maximum(1 - r**2, 1e-6)
        height = (a - r * c) / independence
        gain = c**2 + height**2 * independence - (least * SHAPE_ERROR * (a - height)) ** 2
        # A shape that is much like the point would only trade flux with it.
        gain[(height < least) | (independence < 1 / 3)] = -np.inf
        best = np.arange(len(gain)), gain.argmax(axis=1)
        return gain[best] - self._on_point**2, height[best]

    def point_with_neighbours(self, neighbours: KDTree) -> Array:
        """Add a point source at each nearby peak pixel that is resolved, with one free scale."""
        peaks, flux_map = self._peaks, self._residual.flux
        reach = (FIT_RADIUS + 1) * self._residual.maps.fwhm
        pairs = KDTree(np.column_stack([peaks.x, peaks.y])).sparse_distance_matrix(
            neighbours, reach, p=np.inf, output_type="ndarray"
        )
        index, (x, y) = pairs["i"], neighbours.data[pairs["j"]].T
        flux = flux_map.at(x, y)
        midway = bilinear(flux_map.lattices, (x + peaks.x[index]) / 2, (y + peaks.y[index]) / 2)
        resolved = np.sign(flux) * midway < RESOLVED_SHARE * abs(flux)
        if not resolved.any():
            return np.zeros(len(peaks.x))
        index, x, y, flux = (each[resolved] for each in (index, x, y, flux))
        light = np.zeros(self._weights.shape)
        np.add.at(light, index, self._point_lattices(index, x, y, flux))
        model = self._bank.whitened(light * self._weights)
        model -= np.vecdot(model, self._point)[:, None] * self._point
        return np.vecdot(model, self._data) ** 2 / (np.vecdot(model, model) + np.finfo(float).tiny)

    def moved_star(self, motions: Motions) -> Array:
        """Subtract the reference's star from the new image's, for the peaks that have both."""
        index = motions.index
        old, new = (
            self._point_lattices(index, s.x, s.y, s.flux) for s in (motions.old, motions.new)
        )
        model = self._bank.whitened(self._filled[index] + self._weights[index] * (new - old))
        return np.vecdot(2 * self._data[index] - model, model) - self._on_point[index] ** 2

    def fixed_pattern(self, natives: Natives, index: Array) -> Array:
        """For some of the peaks, let both images show one pattern on the same detector pixels.

        Dust, a ghost or a flaw of the flat field stays there while the sky shifts. Its strength
        goes with the sky's, so it may differ by a factor of two.
        """
        maps, peaks, data = self._residual.maps, self._peaks[index], self._data[index]
        place, flux = (peaks.x, peaks.y), peaks.flux
        if not natives or natives[0].pixels.shape != natives[1].pixels.shape:
            return np.full(len(flux), -np.inf)
        shift = np.subtract(natives[0].registration(*place), natives[1].registration(*place))
        shift[~np.isfinite(shift)] = 0
        # The pattern is the one under the peak in the brighter image.
        x, y = place - shift * (flux < 0)
        new = sinc_lattices(partial(new_image_flux, maps), x, y, self._offsets)
        x, y = place + shift * (flux > 0)
        old = sinc_lattices(reader(maps.reference_flux), x, y, self._offsets)
        new, old = (self._bank.whitened(each * self._weights[index]) for each in (new, old))
        # The weaker is scaled up, so that the misfit is never less noisy than the data.
        ratios = 2 ** np.linspace(-1, 1, 9)[:, None]
        a, b = np.maximum(1 / ratios, 1), np.maximum(ratios, 1)
        misfits = a**2 * np.vecdot(new, new) + b**2 * np.vecdot(old, old)
        misfits -= 2 * a * b * np.vecdot(new, old)
        return np.vecdot(data, data) - self._on_point[index] ** 2 - misfits.min(axis=0)

    def _point_lattices(self, index: Array, x: Array, y: Array, flux: Array) -> Array:
        """Return the lattices about some of the peaks that one point source each would give."""
        about = self._peaks.x[index], self._peaks.y[index]
        return flux[:, None, None] * self._residual.templates.point(*about, self._offsets, (x, y))
