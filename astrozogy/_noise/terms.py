"""The built-in terms of the denominator of S_corr (equation 25), as a plugin.

T stands for the static sky in the flux map, and T_p for its point-like part. A term with an
`expected_size` gives its variance for a size of one, and its size is fitted on the static sources.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array, nearest_pixels
from astrozogy._common.flags import Flag, bits, flagged_pixels
from astrozogy._common.hooks import hookimpl
from astrozogy._common.variance_components import USUAL_SCATTER
from astrozogy._core.fourier import convolved
from astrozogy._filter.samples import SCORE_AREA
from astrozogy._noise.light import StaticLight, squared_derivatives
from astrozogy._noise.static_sky import static_flux
from astrozogy._noise.term import BuiltInTerm
from astrozogy._noise.tile import Scene

#: The width and the reach, in FWHM, over which an error in a PSF's wings spreads a star's light.
HALO_CORE, HALO_REACH = 3.0, 20.0
#: A saturated star usually has about this many times the light that is left in it.
CLIPPED = 5.0


class AstrometricNoise(BuiltInTerm):
    """Equations 30 and 32, for a stated rms along x and y: two numbers or two maps, in pixels.

    If `static`, it uses the gradient of T, as the fitted term does, for those of S_N and S_R.
    """

    name, droppable = "astrometric", False

    def __init__(self, scene: Scene, rms: tuple[Any, Any], *, static: bool) -> None:
        super().__init__(scene)
        self._rms, self._static = rms, static

    def template(self, light: StaticLight) -> Array:
        """Return V_ast(S_N) + V_ast(S_R)."""
        squares = light.derivatives if self._static else light.score_gradients
        var_x, var_y = ((rms[light.pixels] if np.ndim(rms) else rms) ** 2 for rms in self._rms)
        if np.ndim(var_x) or np.ndim(var_y):
            return var_x * squares(x=1, y=0) + var_y * squares(x=0, y=1)
        return squares(x=var_x, y=var_y)


class PositionScatter(BuiltInTerm):
    """Each source's own shift between the images. The size is its rms along an axis, in pixels."""

    name = "astrometric"

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.expected_size = USUAL_SCATTER * scene.fwhm

    def template(self, light: StaticLight) -> Array:
        """Return |grad T|^2."""
        return light.derivatives(x=1, y=1)


class FluxScatter(BuiltInTerm):
    """Each source's own change of flux, from scintillation or colour. The size is fractional."""

    name, expected_size, host_share = "flux", USUAL_SCATTER, 1.0

    def template(self, light: StaticLight) -> Array:
        """Return T_p^2."""
        return light.point_like**2


class FluxRatioError(BuiltInTerm):
    """The fractional error of the fitted flux ratio, which matters when there are few stars."""

    name = "flux_ratio"

    def __init__(self, scene: Scene, error: float) -> None:
        super().__init__(scene)
        self.host_share = self._variance = float(error) ** 2

    def template(self, light: StaticLight) -> Array:
        """Return (error T_p)^2."""
        return self._variance * light.point_like**2


class HostResidual(BuiltInTerm):
    """Extended light that cancels worse than stars do. The size is fractional.

    It is never dropped, since the brightest extended light may lie far from every sample.
    """

    name, expected_size, host_share, droppable = "host", 2 * USUAL_SCATTER, 1.0, False

    def template(self, light: StaticLight) -> Array:
        """Return zeros, since the residual is fitted and taken out."""
        return np.zeros_like(light.static)


class ShapeScatter(BuiltInTerm):
    """Each star's own change of shape, above all with pixel phase when undersampled (section 8.3).

    The size is the fractional error that this gives to a star's flux.
    """

    name, expected_size = "pixel_phase", USUAL_SCATTER

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        dy, dx = np.mgrid[-1:2, -1:2]
        star = scene.point_sources.profiles.at((0, 0), dx, dy)
        self._of_unit_star = float(squared_derivatives(star, 0, 0, 1)[1, 1])

    def template(self, light: StaticLight) -> Array:
        """Return T_xx^2 + T_yy^2 + 2 T_xy^2, over its value on a star of unit flux."""
        return light.derivatives(curvature=1 / self._of_unit_star)


class HaloScatter(BuiltInTerm):
    """Mismatched wings and spikes about the static point sources. The size is fractional.

    The halo H is their light, spread by (1 + r^2 / `HALO_CORE`^2)^-1.5, which falls as r^-3.
    """

    name, expected_size = "halo", USUAL_SCATTER

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        # H is smooth, so it is kept on squares of two FWHM.
        side = self._side = 2 * round(scene.fwhm)
        x, y, sums = self._light()
        cells = np.zeros([length // side + 2 for length in scene.field.shape], np.float32)
        np.add.at(cells, ((y / side).astype(int), (x / side).astype(int)), sums / side**2)
        reach = int(HALO_REACH * scene.fwhm / side) + 1
        distance = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) * side / scene.fwhm
        profile = (1 + (distance / HALO_CORE) ** 2) ** -1.5
        profile = np.maximum(profile - profile[0, reach], 0)
        halo = convolved(cells, (profile / profile.sum()).astype(np.float32))
        # What is the same everywhere, as in a crowded field, is in the measured noise already.
        self._halo = np.maximum(halo - np.median(halo[::4, ::4]), 0)

    def _light(self) -> tuple[Array, Array, Array]:
        """Return x and y of the sources, and the sum of each over the flux map."""
        stars = self.scene.point_sources
        return stars.x, stars.y, stars.flux * SCORE_AREA * self.scene.fwhm**2

    def template(self, light: StaticLight) -> Array:
        """Return H^2."""
        return light.interpolated(self._halo, self._side) ** 2


class SaturatedHalo(HaloScatter):
    """The same about saturated pixels, given as x and y. Their stars' true flux is unknown."""

    name, expected_size = "saturated_halo", CLIPPED * USUAL_SCATTER

    def __init__(self, scene: Scene, x: Array, y: Array) -> None:
        self._x, self._y = x, y
        super().__init__(scene)

    def _light(self) -> tuple[Array, Array, Array]:
        return self._x, self._y, static_flux(self.scene.filtered, (self._y, self._x)).clip(0)


class Nonlinearity(BuiltInTerm):
    """Light that is lost on the way to saturation. The size is the brightest star's share."""

    name, expected_size = "nonlinearity", USUAL_SCATTER

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        stars = scene.point_sources
        flags = nearest_pixels(scene.filtered.flags, stars.x, stars.y)
        flux = stars.flux[flags & bits(Flag.SATURATED | Flag.UNUSABLE) == 0]
        #: The flux of the brightest star that is not saturated.
        self.brightest = float(flux.max()) if len(flux) else np.inf

    def template(self, light: StaticLight) -> Array:
        """Return (T_p^2 / brightest)^2, but no more than T_p^2."""
        return (light.point_like * (light.point_like / self.brightest).clip(-1, 1)) ** 2


@dataclass(frozen=True, eq=False)
class StandardNoise:
    """The plugin that offers these terms."""

    scene: Scene
    astrometric_rms: tuple[Any, Any] | None
    flux_ratio_error: float
    #: Whether to go beyond the paper's own term.
    refine: bool

    @hookimpl
    def astrozogy_noise_terms(self, new: object, reference: object) -> list[BuiltInTerm]:
        """Return the terms."""
        scene, rms = self.scene, self.astrometric_rms
        terms: list[BuiltInTerm] = []
        if rms is None:
            terms.append(PositionScatter(scene))
        elif any(np.any(each) for each in rms):
            terms.append(AstrometricNoise(scene, rms, static=self.refine))
        if self.refine:
            y, x = np.divmod(
                flagged_pixels(scene.filtered.flags, Flag.SATURATED), scene.field.shape[1]
            )
            terms += [SaturatedHalo(scene, x, y)] if len(x) else []
            kinds = FluxScatter, HostResidual, ShapeScatter, HaloScatter, Nonlinearity
            terms += [
                *(kind(scene) for kind in kinds),
                FluxRatioError(scene, self.flux_ratio_error),
            ]
        return terms
