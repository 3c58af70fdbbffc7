"""The residual that many stars leave at one offset, as of a spike, a ghost or a tail of coma."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, box_around, clip, within
from astrozogy._common.flags import MASKED
from astrozogy._noise.static_sky import FAR_WINGS, OVERSAMPLING, PROFILE_ERROR, ScoreProfiles
from astrozogy._noise.term import Term
from astrozogy._noise.tile import Scene, Tile

#: The pattern is measured on so many of the brightest stars, between these radii in FWHM. Nearer
#: in, it could not be told from the stars' own changes.
STARS, NEAREST, REACH = 12, 1.2, 6.0
#: It takes so many of them beyond so many sigmas at one offset. Real changes do not line up so.
LEAST_STARS, SIGMAS = 4, 3.0
#: A spot with more than this share of the star's flux is no error of a PSF, but a source.
GREATEST_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class StarPattern:
    """A noise term: the sum over stars j of flux_j^2 R(x - x_j).

    R is zero unless several of the brightest stars are beyond `SIGMAS` at that offset. There it is
    the least variance, for a star of unit flux, with which only one is. So a single change beside a
    star never raises it.
    """

    #: R, as the one profile of a field.
    pattern: ScoreProfiles
    #: Rows of x, y and flux, of the stars for which it matters.
    stars: Array
    name: ClassVar[str] = "star_pattern"

    @classmethod
    def measure(cls, scene: Scene, terms: list[Term]) -> "StarPattern | None":
        """Return the term for what the other terms leave unexplained, if anything."""
        sources, filtered = scene.point_sources, scene.filtered
        stars = np.array([sources.x, sources.y, sources.flux])[:, np.argsort(-sources.flux)]
        places = np.rint(stars[1::-1]).astype(int).T.clip(0, np.add(scene.field.shape, -1))
        whole = stars[:, filtered.flags[tuple(places.T)] & MASKED == 0][:, :STARS]
        if whole.shape[1] < LEAST_STARS:
            return None
        radius = int(REACH * scene.fwhm)
        needed = [_needed_variance(scene, terms, x, y, flux, radius) for x, y, flux in whole.T]
        # Each star was cut about its nearest pixel, so its residual is known to one pixel.
        ranked = np.sort(ndimage.maximum_filter(needed, (1, 3, 3)), axis=0)
        pattern = ranked[-2] * (ranked[-LEAST_STARS] > 0)
        offsets = np.arange(-radius, radius + 1)
        pattern *= np.hypot(offsets, offsets[:, None]) > NEAREST * scene.fwhm
        if not pattern.any():
            return None

        pattern = np.pad(pattern, 3)
        fine = np.arange(0, len(pattern) - 0.9, 1 / OVERSAMPLING)
        table = ndimage.map_coordinates(pattern, np.meshgrid(fine, fine, indexing="ij"), order=1)
        matters = (
            stars[2] ** 2 * pattern.max() > filtered.flux_variance[tuple(places.T)] / SIGMAS**2
        )
        return cls(ScoreProfiles(scene.field, table[None, None]), stars[:, matters])

    def variance(self, tile: Tile) -> Array:
        """Return the pattern about every star."""
        x, y, flux = self.stars
        rows, columns = (slice(axis[0], axis[-1] + 1) for axis in (tile.y[:, 0], tile.x[0]))
        return self.pattern.rendered(x, y, flux**2, (rows, columns)) * tile.score_per_flux**2


def _needed_variance(
    scene: Scene, terms: list[Term], x: float, y: float, flux: float, radius: int
) -> Array:
    """Return the variance that each pixel about a star lacks to be within `SIGMAS`, per flux^2."""
    filtered, square = scene.filtered, box_around(x, y, radius)
    box = clip(square, scene.field.shape)
    tile = Tile(scene, box, in_flux_units=True)
    variance = sum(term.size**2 * term.variance(scene, box, tile) for term in terms if term.size)

    own = scene.point_sources.profiles.rendered(np.array([x]), np.array([y]), np.ones(1), box)
    change = filtered.flux[box].flat[own.argmax()] / own.max()
    variance += filtered.flux_variance[box] + (abs(own) + FAR_WINGS) * (PROFILE_ERROR * change) ** 2
    residual = abs(filtered.flux[box] - change * own)
    lacking = np.maximum((residual / SIGMAS) ** 2 - variance, 0) * (
        filtered.flags[box] & MASKED == 0
    )
    blobs, _ = ndimage.label(lacking)
    lacking[np.isin(blobs, blobs[residual > GREATEST_SHARE * flux])] = 0
    needed = np.zeros((2 * radius + 1,) * 2, np.float32)
    needed[within(box, square)] = lacking / flux**2
    return needed
