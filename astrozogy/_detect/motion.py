"""A star's change of flux and of place between the images (section 3.4)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from astrozogy._common.arrays import Array, cut
from astrozogy._detect.patch import Patch, Point, fit_point, flux_error_at
from astrozogy._detect.photometry import forced_photometry
from astrozogy._detect.sampling import band_limited, vertex
from astrozogy._filter.maps import Maps

if TYPE_CHECKING:
    from astropy.table import QTable

#: A star is sought within so many FWHM. One that moved farther is two point sources.
FARTHEST_SHIFT = 1.6
#: A shift means nothing unless the star has this significance in both images.
PRESENT = 3.0


@dataclass(frozen=True, eq=False)
class Motion:
    """The fit of equation 34: a star of the reference, and the same star in the new image."""

    patch: Patch
    old_x: float
    old_y: float
    old_flux: float
    new: Point

    @property
    def shift(self) -> tuple[float, float]:
        """New minus reference, in pixels."""
        return self.new.x - self.old_x, self.new.y - self.old_y

    @property
    def flux(self) -> float:
        """New minus reference."""
        return self.new.flux - self.old_flux

    @property
    def residual(self) -> Array:
        """What the fit leaves of the patch."""
        return self.new.patch.values - self.new.model

    @property
    def translient(self) -> float:
        """Z^2 midway: without motion, a chi-square of two degrees of freedom."""
        middle = (self.old_x + self.new.x) / 2, (self.old_y + self.new.y) / 2
        slopes = (self.patch.point(*middle, terms=3)[1:] * self.patch.good).reshape(2, -1)
        noisy = slopes * cut(self.patch.maps.difference_error, self.patch.box).ravel()
        z = slopes @ self.patch.values.ravel()
        return float(z @ np.linalg.lstsq(noisy @ noisy.T, z)[0])


def fit_star(patch: Patch, x: float, y: float) -> Motion | None:
    """Fit the motion of the star nearest to a position, if both images have one.

    The reference says where the star was and how bright. Adding that back to the difference
    leaves the star of the new image, a point source however far it moved.
    """
    maps = patch.maps
    before = cut(maps.reference_flux, patch.box)
    floor = PRESENT * flux_error_at(maps, x, y)
    if (start := _nearest_peak(patch, before, x, y, floor)) is None:
        return None
    old_x, old_y, old_flux = _summit(maps.reference_flux, *start)
    after = before + cut(maps.flux, patch.box)
    if (start := _nearest_peak(patch, after, old_x, old_y, floor)) is None:
        return None
    new = fit_point(patch.minus(-old_flux * patch.point(old_x, old_y)[0]), *start)
    return Motion(patch, old_x, old_y, old_flux, new) if new and new.flux > floor else None


def fit_motion(maps: Maps, x: Array, y: Array) -> "QTable":
    """Return a row for each position. Where there is no star, it has the forced flux alone."""
    table = forced_photometry(maps, x, y)
    del table["significance"]
    fitted = ("dx", "dy", "dx_err", "dy_err", "translient")
    table.add_columns([np.full(len(table), np.nan) for _ in fitted], [4] * 5, fitted)
    for index in np.flatnonzero(np.isfinite(table["flux"])):
        row = table[index]
        if motion := fit_star(Patch.around(maps, row["x"], row["y"]), row["x"], row["y"]):
            row[fitted] = *motion.shift, *motion.new.position_errors, motion.translient
            row["flux", "flux_err"] = motion.flux, motion.new.flux_err
            row["reference_flux"] = motion.old_flux
    return table


def _nearest_peak(
    patch: Patch, flux: Array, x: float, y: float, floor: float
) -> tuple[int, int] | None:
    """Return the pixel of the peak that gives a position the most light, of those in reach."""
    distance = patch.distances(x, y)
    if not np.any(hopeful := (flux > floor) & (distance <= FARTHEST_SHIFT) & patch.good):
        return None
    across = np.maximum(np.maximum(flux[:, :-2], flux[:, 2:]), flux[:, 1:-1])
    highest = flux[1:-1, 1:-1] >= np.maximum(np.maximum(across[:-2], across[2:]), across[1:-1])
    rows, columns = np.array(np.nonzero(highest & hopeful[1:-1, 1:-1])) + 1
    if not len(rows):
        return None
    best = np.argmax(flux[rows, columns] * 0.25 ** (distance[rows, columns] ** 2))
    return int(columns[best]) + patch.box[1].start, int(rows[best]) + patch.box[0].start


def _summit(flux: Array, x: float, y: float) -> tuple[float, float, float]:
    """Return x, y and height of the top of the peak at a pixel."""
    for step in (0.5, 0.1):
        dx, dy = step * np.array([[0, -1, 0, 1, 0], [0, 0, -1, 0, 1]])
        values = band_limited(flux, x + dx, y + dy)
        offsets, rises = vertex(values[1:3], values[0], values[3:])
        shift_x, shift_y = np.clip(step * offsets, -0.5, 0.5).tolist()
        x, y = x + shift_x, y + shift_y
    return x, y, float(values[0] + np.minimum(rises, 0.01 * values[0]).sum())
