"""What a noise term is shown."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array, Box, axes, box_shape, cut
from astrozogy._common.errors import InputError
from astrozogy._common.frame import Frame
from astrozogy._core.fourier import convolved
from astrozogy._core.subtraction import variance_kernel
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Filtered
from astrozogy._noise.static_sky import PointSources, static_part
from astrozogy._register.mesh import Mesh
from astrozogy._register.registration import Registration

Side = Literal["new", "reference"]


@dataclass(frozen=True, eq=False)
class Scene:
    """Everything that tiles are cut from."""

    frames: tuple[Frame, Frame]
    field: KernelField
    filtered: Filtered
    wcs: WCS | None
    #: For each image, the map from the products' pixels to its own.
    registrations: tuple[Registration, Registration]

    @property
    def fwhm(self) -> float:
        """The width of P_D at the centre, in pixels."""
        return self.field.fwhm

    @cached_property
    def point_sources(self) -> PointSources:
        """The point-like part of the static sky."""
        return PointSources.find(self.filtered, self.field, self.fwhm)

    @cached_property
    def meshes(self) -> list[Mesh]:
        """The same maps, quick to evaluate at every pixel."""
        return [Mesh.of(registration, self.field.shape) for registration in self.registrations]

    @cached_property
    def flux_to_score(self) -> Array:
        """S, in the inverse of the new image's unit, per unit of the flux map, at the nodes."""
        return self.field.flux_to_score() / self.frames[0].scale


class Tile:
    """A rectangle of a subtraction, as a noise term sees it. Users do not make these.

    Every array has the tile's `shape` and lies on the grid of the products. Scores are in the
    units of S, and a term's ``variance(tile)`` returns an array, or a number, in their square.
    Tiles overlap by the kernels' reach and their rims are not used, so a term may filter them.
    Several tiles are worked on at once, in threads.
    """

    def __init__(self, scene: Scene, box: Box) -> None:
        self._scene, self._box = scene, box

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return box_shape(self._box)

    @property
    def x(self) -> Array:
        """Each pixel's column in the products, as an integer."""
        return np.broadcast_to(self._axes[1], self.shape)

    @property
    def y(self) -> Array:
        """Each pixel's row in the products, as an integer."""
        return np.broadcast_to(self._axes[0][:, None], self.shape)

    @property
    def wcs(self) -> WCS | None:
        """A private copy of the products' WCS, if they have one."""
        return None if self._scene.wcs is None else self._scene.wcs.deepcopy()

    @cached_property
    def score_new(self) -> Array:
        """S_N, the new image through its kernel (equation 31)."""
        filtered = self._scene.filtered
        return _frozen(self._scaled(filtered.reference_flux[self._box] + filtered.flux[self._box]))

    @cached_property
    def score_reference(self) -> Array:
        """S_R, the reference through its kernel (equation 33). S is S_N - S_R."""
        return _frozen(self._scaled(self._scene.filtered.reference_flux[self._box]))

    @cached_property
    def score_static(self) -> Array:
        """The score of the sky that both images show: whichever of the two is nearer zero.

        A term built on it does not damp a transient, however bright.
        """
        return _frozen(static_part(self.score_new, self.score_reference))

    @cached_property
    def score_point_like(self) -> Array:
        """The part of `score_static` that comes from stars, nuclei and knots.

        A term built on it does not hide a transient on the smooth light of a galaxy.
        """
        return _frozen(self._scaled(self._scene.point_sources.in_box(self._box)))

    @cached_property
    def score_per_flux(self) -> Array:
        """F_S (equation 42), which turns a flux on the scale of the maps into a score."""
        return _frozen(self._scene.field.blend(self._scene.flux_to_score, *self._axes))

    @cached_property
    def score_static_gradient(self) -> tuple[Array, Array]:
        """The derivatives of `score_static` along x and along y, per pixel."""
        return _frozen(_slope(self.score_static, 1)), _frozen(_slope(self.score_static, 0))

    @cached_property
    def source_variance(self) -> Array:
        """V(S_N) + V(S_R), from the noise of the pixels (equations 26 and 27)."""
        return _frozen(self._scaled(self._scaled(self._scene.filtered.flux_variance[self._box])))

    def pixels(self, of: Side = "new") -> Array:
        """Return one image's sky-subtracted pixels, in its own unit.

        Parameters
        ----------
        of : {"new", "reference"}
            Which image.

        Returns
        -------
        numpy.ndarray
        """
        frame = self._scene.frames[_index(of)]
        return cut(frame.pixels, self._box) * np.float64(frame.scale)

    def positions(self, of: Side = "new") -> tuple[Array, Array]:
        """Return where each pixel lies on one image's own grid.

        Parameters
        ----------
        of : {"new", "reference"}
            Which image.

        Returns
        -------
        x, y : numpy.ndarray
        """
        x, y, _ = self._scene.meshes[_index(of)].at(*self._axes[::-1])
        return x, y

    def propagate(self, variance: ArrayLike, of: Side = "new") -> Array:
        """Return the variance of S that independent errors in one image's pixels would cause.

        Parameters
        ----------
        variance : float or array-like
            The variance of each pixel of the tile, in the square of that image's unit.
        of : {"new", "reference"}
            Which image.

        Returns
        -------
        numpy.ndarray
        """
        side, k = _index(of), self._scene.field.at_middle(self._box)
        stamp = variance_kernel((k.k_n, k.beta * k.k_r)[side] / self._scene.frames[side].scale)
        carried = convolved(np.broadcast_to(np.asarray(variance, float), self.shape), stamp)
        return self._scaled(self._scaled(np.maximum(carried, 0)))

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        return axes(self._box)

    def _scaled(self, flux: Array) -> Array:
        return flux * self.score_per_flux


def _slope(image: Array, axis: int) -> Array:
    """Return the derivative along an axis by central differences, and zero at the two ends."""
    result = np.zeros(image.shape, image.dtype)
    source, target = image.swapaxes(axis, 0), result.swapaxes(axis, 0)
    np.subtract(source[2:], source[:-2], out=target[1:-1])
    result *= 0.5
    return result


def _index(of: Side) -> int:
    if of not in ("new", "reference"):
        raise InputError(f"of={of!r} names neither image. Pass 'new' or 'reference'.")
    return int(of == "reference")


def _frozen(array: Array) -> Array:
    """Keep one term from changing what the next one sees."""
    array.flags.writeable = False
    return array
