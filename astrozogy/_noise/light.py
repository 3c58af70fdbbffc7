"""The static light from which the built-in noise terms are made, in units of the flux map.

The terms are added up on whole tiles, but their sizes are fitted on a few thousand scattered
pixels. `StaticLight` gives the same quantities for both, so that each term is written once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Box, clip, grow
from astrozogy._common.smoothing import enlarged
from astrozogy._common.threads import compiled
from astrozogy._noise.static_sky import PointSources, static_flux
from astrozogy._noise.tile import Scene


class StaticLight(ABC):
    """The static sky on some pixels. Each result has a value for each of them."""

    #: The index of those pixels in a whole frame.
    pixels: Box | tuple[Array, Array]
    #: The index of an image in which they have their eight neighbours, and their index in that.
    _with_neighbours: Box | tuple[Array, Array]
    _centres: tuple[int | slice, slice]

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    @property
    def static(self) -> Array:
        """T."""
        return self._static_image[self._centres]

    @cached_property
    def point_like(self) -> Array:
        """T_p, the part of T that comes from point sources."""
        return self.rendered(self.scene.point_sources)

    @cached_property
    def extended(self) -> Array:
        """E, which is T - T_p where that is positive."""
        return self.static - np.minimum(self.static, self.point_like)

    def derivatives(self, *, x: float = 0, y: float = 0, curvature: float = 0) -> Array:
        """Return `squared_derivatives` of T, with these weights."""
        return squared_derivatives(self._static_image, x, y, curvature)[self._centres]

    def score_gradients(self, *, x: float, y: float) -> Array:
        """Return the sum of `squared_derivatives` of S_N and of S_R, with these weights."""
        reference = self.scene.filtered.reference_flux[self._with_neighbours]
        new = reference + self.scene.filtered.flux[self._with_neighbours]
        total = squared_derivatives(new, x, y, 0) + squared_derivatives(reference, x, y, 0)
        return total[self._centres]

    @abstractmethod
    def rendered(self, sources: PointSources) -> Array:
        """Return the sum of some sources' profiles."""

    @abstractmethod
    def interpolated(self, cells: Array, side: int) -> Array:
        """Return a map that is given on squares of `side` pixels, interpolated linearly."""

    @abstractmethod
    def from_boxes(self, function: Callable[[Box], Array]) -> Array:
        """Return the values of a function that needs whole boxes, as a plugin's term does."""

    @cached_property
    def _static_image(self) -> Array:
        return static_flux(self.scene.filtered, self._with_neighbours)


class LightInBox(StaticLight):
    """The static light in a box. Derivatives are zero on its rim."""

    def __init__(self, scene: Scene, box: Box) -> None:
        super().__init__(scene)
        self._box = self.pixels = self._with_neighbours = box
        self._centres = np.s_[:, :]

    def rendered(self, sources: PointSources) -> Array:
        """Return the sum of some sources' profiles."""
        return sources.in_box(self._box)

    def interpolated(self, cells: Array, side: int) -> Array:
        """Return a map that is given on squares of `side` pixels, interpolated linearly."""
        rows, columns = ((np.arange(s.start, s.stop) + 0.5) / side - 0.5 for s in self._box)
        return enlarged(cells, rows, columns)

    def from_boxes(self, function: Callable[[Box], Array]) -> Array:
        """Return the function's value on the box."""
        return function(self._box)


class LightAtPixels(StaticLight):
    """The static light at a list of pixels, given as integer x and y on the frame."""

    def __init__(self, scene: Scene, x: Array, y: Array) -> None:
        super().__init__(scene)
        self._x, self._y, self.pixels = x, y, (y, x)
        # The squares of 3 x 3 pixels lie side by side, in one image of three rows.
        (height, width), steps = scene.field.shape, np.arange(-1, 2)
        rows, columns = np.repeat(y, 3) + steps[:, None], (x[:, None] + steps).ravel()
        self._with_neighbours = rows.clip(0, height - 1), columns.clip(0, width - 1)
        self._centres = np.s_[1, 1::3]

    def rendered(self, sources: PointSources) -> Array:
        """Return the sum of some sources' profiles."""
        return sources.at_pixels(self._x, self._y)

    def interpolated(self, cells: Array, side: int) -> Array:
        """Return a map that is given on squares of `side` pixels, interpolated linearly."""
        places = (np.array(self.pixels) + 0.5) / side - 0.5
        return ndimage.map_coordinates(cells, places, order=1, mode="nearest")

    def from_boxes(self, function: Callable[[Box], Array]) -> Array:
        """Return the function's values, from a box about each group of nearby pixels."""
        field, values = self.scene.field, np.empty(len(self._x))
        groups = self._y // (4 * field.radius) * field.shape[1] + self._x // (4 * field.radius)
        for members in (groups == group for group in np.unique(groups)):
            x, y = self._x[members], self._y[members]
            bounds = slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1)
            rows, columns = box = clip(grow(bounds, field.radius), field.shape)
            values[members] = function(box)[y - rows.start, x - columns.start]
        return values


def squared_derivatives(image: Array, x: float, y: float, curvature: float) -> Array:
    """Return x T_x^2 + y T_y^2 + curvature (T_xx^2 + T_yy^2 + 2 T_xy^2) for an image T.

    The derivatives are central differences, per pixel. The result is zero on the rim.
    """
    result = np.zeros(image.shape, np.float32)
    weights = np.array([x / 4, y / 4, curvature, curvature / 8], np.float32)
    _squared_differences(np.require(image, np.float32, ["C", "W"]), weights, result)
    return result


@compiled
def _squared_differences(image: Array, weights: Array, result: Array) -> None:
    of_x, of_y, of_second, of_mixed = weights[0], weights[1], weights[2], weights[3]
    for y in range(1, len(image) - 1):
        below, row, above, target = image[y - 1], image[y], image[y + 1], result[y]
        for x in range(len(row) - 2):
            twice = row[x + 1] + row[x + 1]
            xx, yy = row[x] + row[x + 2] - twice, below[x + 1] + above[x + 1] - twice
            xy = above[x + 2] - above[x] - below[x + 2] + below[x]
            d_x, d_y = row[x + 2] - row[x], above[x + 1] - below[x + 1]
            gradient = of_x * d_x * d_x + of_y * d_y * d_y
            target[x + 1] = gradient + of_second * (xx * xx + yy * yy) + of_mixed * xy * xy
