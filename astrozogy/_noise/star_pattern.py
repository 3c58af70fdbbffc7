"""The residual that many stars leave at one offset, as of a spike, a ghost or a tail of coma."""

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, nearest_pixels, stamps
from astrozogy._common.flags import MASKED
from astrozogy._match.model import LEAST_REACH
from astrozogy._noise.light import LightAtPixels, StaticLight
from astrozogy._noise.static_sky import (
    OVERSAMPLING,
    PEAK_BASE,
    PROFILE_ERROR,
    PointSources,
    ScoreProfiles,
    subtraction_variance,
)
from astrozogy._noise.term import BuiltInTerm, Term, host_size
from astrozogy._noise.tile import Scene

#: The pattern is measured on so many of the brightest stars. A third of them must show it, beyond
#: so many sigmas. Two real changes often lie at one offset from two stars, but four do not. Noise
#: does it at fewer than 2e-4 of the offsets (binomial, with p = 9 x 0.0027 for 3 x 3 pixels).
STARS, SIGMAS = 12, 3.0


class StarPattern(BuiltInTerm):
    """A noise term: the sum over stars j of flux_j^2 R(x - x_j).

    R is zero unless several of the brightest stars are beyond `SIGMAS` at that offset. There it is
    the least variance, for a star of unit flux, with which only one is. So a single change beside a
    star never raises it.
    """

    name = "star_pattern"

    def __init__(self, scene: Scene, pattern: Array) -> None:
        super().__init__(scene)
        pattern = np.pad(pattern, 3)
        fine = np.arange(OVERSAMPLING * (len(pattern) - 1) + 1) / OVERSAMPLING
        table = ndimage.map_coordinates(pattern, np.meshgrid(fine, fine, indexing="ij"), order=1)
        stars = scene.point_sources
        noise = nearest_pixels(scene.filtered.flux_variance, stars.x, stars.y)
        bright = stars.flux**2 * pattern.max() > noise / SIGMAS**2
        profiles = ScoreProfiles(scene.field, table[None, None])
        self._stars = PointSources(
            stars.x[bright], stars.y[bright], stars.flux[bright] ** 2, profiles
        )

    @classmethod
    def measure(cls, scene: Scene, terms: list[Term]) -> "StarPattern | None":
        """Return the term for what the other terms leave unexplained, if anything."""
        stars, needed = scene.point_sources, STARS // 3
        whole = np.flatnonzero(nearest_pixels(scene.filtered.flags, stars.x, stars.y) & MASKED == 0)
        chosen = whole[np.argsort(-stars.flux[whole])[:STARS]]
        if len(chosen) < needed:
            return None
        lacking = _lacking_variance(
            scene, terms, stars.x[chosen], stars.y[chosen], stars.flux[chosen]
        )
        # Each star was cut about its nearest pixel, so its residual is known to one pixel.
        ranked = np.sort(ndimage.maximum_filter(lacking, (1, 3, 3)), axis=0)
        pattern = ranked[-2] * (ranked[-needed] > 0)
        # In the core it could not be told from the stars' own changes.
        offsets = np.arange(len(pattern)) - len(pattern) // 2
        pattern *= np.hypot(offsets, offsets[:, None]) > PEAK_BASE * scene.fwhm
        return cls(scene, pattern) if pattern.any() else None

    def template(self, light: StaticLight) -> Array:
        """Return the pattern about every star."""
        return light.rendered(self._stars)


def _lacking_variance(scene: Scene, terms: list[Term], x: Array, y: Array, flux: Array) -> Array:
    """Return the variance, per flux^2, that each pixel about stars lacks to be within `SIGMAS`.

    The result is a stack of stamps, which reach as far as the kernels do. Each star's own change is
    subtracted first.
    """
    filtered, radius = scene.filtered, int(LEAST_REACH * scene.fwhm)
    dy, dx = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    columns, rows = (np.rint(p).astype(int)[:, None] + d.ravel() for p, d in ((x, dx), (y, dy)))
    kappa = scene.point_sources.profiles.of_each(x, y, columns, rows).reshape(-1, *dx.shape)
    residual = stamps(filtered.flux, x, y, radius)
    change = (residual[:, radius, radius] / kappa[:, radius, radius])[:, None, None]
    residual = abs(residual - change * kappa)
    variance = stamps(filtered.flux_variance, x, y, radius) + subtraction_variance(kappa, change)
    lacking = np.maximum((residual / SIGMAS) ** 2 - variance, 0)
    lacking *= stamps(filtered.flags, x, y, radius, int(MASKED)) & MASKED == 0

    high = np.flatnonzero(lacking)
    light = LightAtPixels(scene, columns.flat[high], rows.flat[high])
    explained = sum(term.size**2 * term.template(light) for term in terms if term.size)
    explained += (host_size(terms) * light.extended) ** 2
    lacking.flat[high] = np.maximum(lacking.flat[high] - explained, 0)
    # A spot that is brighter than a PSF's error at its very peak is a source.
    for stamp, too_bright in zip(
        lacking, residual > PROFILE_ERROR * flux[:, None, None], strict=True
    ):
        if too_bright.any():
            spots, _ = ndimage.label(stamp)
            stamp[np.isin(spots, spots[too_bright])] = 0
    return np.asarray(lacking / flux[:, None, None] ** 2, np.float32)
