"""The built-in terms of the denominator of S_corr (equation 25), as a plugin.

T stands for the score of the static sky, and T_p for its point-like part. A term with an
`expected_size` gives its variance for a size of one, and its size is fitted on the static sources.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag, bits
from astrozogy._common.hooks import hookimpl
from astrozogy._common.smoothing import enlarged
from astrozogy._common.threads import compiled
from astrozogy._common.variance_components import USUAL_SCATTER
from astrozogy._core.fourier import convolved
from astrozogy._filter.samples import SCORE_AREA
from astrozogy._noise.static_sky import static_part
from astrozogy._noise.tile import Scene, Tile

#: The width and the reach, in FWHM, over which an error in a PSF's wings spreads a star's light.
HALO_CORE, HALO_REACH = 3.0, 20.0
#: A saturated star usually has about this many times the light that is left in it.
CLIPPED = 5.0


@dataclass(frozen=True)
class AstrometricNoise:
    """Equations 30 and 32, for a stated rms along x and y: two numbers or two maps, in pixels."""

    rms: tuple[Any, Any]
    #: Whether to use the gradient of T, as the fitted term does, for those of S_N and S_R.
    static: bool
    name: ClassVar[str] = "astrometric"

    def variance(self, tile: Tile) -> Array:
        """Return V_ast(S_N) + V_ast(S_R)."""
        scores = [tile.score_static] if self.static else [tile.score_new, tile.score_reference]
        if not any(np.ndim(rms) for rms in self.rms):
            return _squared_gradient(scores, *self.rms)
        rms_x, rms_y = (rms[tile.y, tile.x] if np.ndim(rms) else rms for rms in self.rms)
        along_x, along_y = _squared_gradient(scores, 1, 0), _squared_gradient(scores, 0, 1)
        return rms_x**2 * along_x + rms_y**2 * along_y


@dataclass(frozen=True)
class PositionScatter:
    """Each source's own shift between the images. The size is its rms along an axis, in pixels."""

    expected_size: float
    name: ClassVar[str] = "astrometric"

    def variance(self, tile: Tile) -> Array:
        """Return |grad T|^2."""
        return _squared_gradient([tile.score_static], 1, 1)


class FluxScatter:
    """Each source's own change of flux, from scintillation or colour. The size is fractional.

    It acts on extended light too, and there it adds to `HostResidual`.
    """

    name, expected_size = "flux", USUAL_SCATTER

    def variance(self, tile: Tile) -> Array:
        """Return T_p^2."""
        return tile.score_point_like**2


@dataclass(frozen=True)
class FluxRatioError:
    """The error of the fitted flux ratio, which matters when there are few stars."""

    error: float
    name: ClassVar[str] = "flux_ratio"

    def variance(self, tile: Tile) -> Array:
        """Return (error T_p)^2."""
        return (np.float32(self.error) * tile.score_point_like) ** 2


class HostResidual:
    """Extended light that cancels badly, as through another filter. The size is fractional.

    This variance serves to fit the size. The residual itself is then fitted and taken out.
    """

    name, expected_size = "host", 2 * USUAL_SCATTER

    def variance(self, tile: Tile) -> Array:
        """Return (T - T_p)^2, where that light is positive."""
        return np.maximum(tile.score_static - tile.score_point_like, 0) ** 2


@dataclass(frozen=True)
class ShapeScatter:
    """Each star's own change of shape, above all with pixel phase when undersampled (section 8.3).

    The size is the fractional error that this gives to a star's flux.
    """

    #: The sum of the squared second derivatives of a unit point source's score, at its centre.
    star_curvature: float
    name: ClassVar[str] = "pixel_phase"
    expected_size: ClassVar[float] = USUAL_SCATTER

    @classmethod
    def of(cls, scene: Scene) -> "ShapeScatter":
        """Return the term for a scene's PSF."""
        dy, dx = np.mgrid[-1:2, -1:2]
        star = scene.point_sources.profiles.at((0, 0), dx, dy)
        return cls(float(_squared_curvature(star, np.float32(1))[1, 1]))

    def variance(self, tile: Tile) -> Array:
        """Return T_xx^2 + T_yy^2 + 2 T_xy^2, over its value on a star of unit flux."""
        return _squared_curvature(tile.score_static, np.float32(1 / self.star_curvature))


@dataclass(frozen=True, eq=False)
class HaloScatter:
    """Mismatched wings and spikes about bright stars. The size is the fraction of their light."""

    name: str
    #: The stars' light spread over their surroundings, in flux units, on squares of `step` pixels.
    halo: Array
    step: int
    expected_size: float

    @classmethod
    def of_stars(cls, scene: Scene) -> "HaloScatter":
        """Return the term for the static point sources."""
        stars = scene.point_sources
        sums = stars.flux * SCORE_AREA * scene.fwhm**2
        return cls("halo", *_spread(scene, stars.x, stars.y, sums), USUAL_SCATTER)

    @classmethod
    def of_saturated(cls, scene: Scene) -> "list[HaloScatter]":
        """Return the term for saturated stars, if any, whose true flux is unknown."""
        filtered = scene.filtered
        saturated = np.flatnonzero(filtered.flags & bits(Flag.SATURATED))
        y, x = np.unravel_index(saturated, filtered.flags.shape)
        reference = filtered.reference_flux[y, x]
        light = np.maximum(static_part(reference + filtered.flux[y, x], reference), 0)
        if not light.any():
            return []
        return [cls("saturated_halo", *_spread(scene, x, y, light), CLIPPED * USUAL_SCATTER)]

    def variance(self, tile: Tile) -> Array:
        """Return the spread light, squared."""
        rows, columns = ((axis + 0.5) / self.step - 0.5 for axis in (tile.y[:, 0], tile.x[0]))
        return (tile.score_per_flux * enlarged(self.halo, rows, columns)) ** 2


@dataclass(frozen=True)
class Nonlinearity:
    """Light that is lost on the way to saturation. The size is the brightest star's share."""

    #: The flux of the brightest star that is not saturated.
    brightest: float
    name: ClassVar[str] = "nonlinearity"
    expected_size: ClassVar[float] = USUAL_SCATTER

    @classmethod
    def of(cls, scene: Scene) -> "Nonlinearity":
        """Return the term for a scene's stars."""
        stars = scene.point_sources
        places = np.rint([stars.y, stars.x]).astype(int).T.clip(0, np.add(scene.field.shape, -1))
        whole = scene.filtered.flags[tuple(places.T)] & bits(Flag.SATURATED | Flag.UNUSABLE) == 0
        return cls(float(stars.flux[whole].max()) if whole.any() else np.inf)

    def variance(self, tile: Tile) -> Array:
        """Return (T_p^2 / brightest)^2."""
        light = tile.score_point_like
        return (light * np.minimum(light / (self.brightest * tile.score_per_flux), 1)) ** 2


@dataclass(frozen=True, eq=False)
class StandardNoise:
    """The plugin that offers these terms."""

    scene: Scene
    astrometric_rms: tuple[Any, Any] | None
    flux_ratio_error: float
    #: Whether to go beyond the paper's own term.
    refine: bool

    @hookimpl
    def astrozogy_noise_terms(self, new: object, reference: object) -> list[Any]:
        """Return the terms."""
        scene, rms = self.scene, self.astrometric_rms
        terms: list[Any] = []
        if rms is None:
            terms.append(PositionScatter(USUAL_SCATTER * scene.fwhm))
        elif any(np.any(each) for each in rms):
            terms.append(AstrometricNoise(rms, static=self.refine))
        if self.refine:
            terms += [*HaloScatter.of_saturated(scene), FluxScatter(), HostResidual()]
            terms += [ShapeScatter.of(scene), HaloScatter.of_stars(scene), Nonlinearity.of(scene)]
            terms.append(FluxRatioError(self.flux_ratio_error))
        return terms


def _spread(scene: Scene, x: Array, y: Array, sums: Array) -> tuple[Array, int]:
    """Spread sums over the flux map by a profile that falls as the cube of the distance."""
    step = 2 * round(scene.fwhm)
    light = np.zeros([side // step + 2 for side in scene.field.shape], np.float32)
    np.add.at(light, ((y / step).astype(int), (x / step).astype(int)), sums / step**2)
    reach = int(HALO_REACH * scene.fwhm / step) + 1
    distance = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) * step / scene.fwhm
    profile = (1 + (distance / HALO_CORE) ** 2) ** -1.5
    profile = np.maximum(profile - profile[0, reach], 0)
    halo = convolved(light, (profile / profile.sum()).astype(np.float32))
    # What is the same everywhere, as in a crowded field, is in the measured noise already.
    return np.maximum(halo - np.median(halo[::4, ::4]), 0), step


def _squared_gradient(scores: list[Array], step_x: float, step_y: float) -> Array:
    """Return the sum of the squared changes in scores over a step along x and one along y."""
    total = np.zeros(scores[0].shape, np.float32)
    for score in scores:
        _add_squared_gradient(score, np.float32(step_x / 2), np.float32(step_y / 2), total)
    return total


@compiled
def _add_squared_gradient(score: Array, half_x: float, half_y: float, total: Array) -> None:
    for y in range(1, len(score) - 1):
        below, left, right, above = score[y - 1, 1:], score[y], score[y, 2:], score[y + 1, 1:]
        result = total[y, 1:]
        for x in range(len(right)):
            along_x, along_y = half_x * (right[x] - left[x]), half_y * (above[x] - below[x])
            result[x] += along_x**2 + along_y**2


def _squared_curvature(score: Array, factor: Any) -> Array:
    """Return factor (T_xx^2 + T_yy^2 + 2 T_xy^2) by finite differences, and zero on the rim."""
    total, twice = np.zeros(score.shape, np.float32), 2 * score[1:-1, 1:-1]
    xx = score[1:-1, 2:] + score[1:-1, :-2] - twice
    yy = score[2:, 1:-1] + score[:-2, 1:-1] - twice
    across = score[:, 2:] - score[:, :-2]
    total[1:-1, 1:-1] = factor * (xx**2 + yy**2 + (across[2:] - across[:-2]) ** 2 / 8)
    return total
