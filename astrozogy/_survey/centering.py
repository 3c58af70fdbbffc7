"""The best position of each target of a light curve, from all epochs together.

With a free flux in each epoch, twice the log likelihood of a point source at a position is the sum
over epochs of S^2, the squared significance there. This chi-square is tabulated on a fine grid
about each target. A constant star does not add to it, and takes its position from the reference.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from astrozogy._calibrate.cross_match import is_extended
from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Sources
from astrozogy._common.psf import FWHM_TO_SIGMA
from astrozogy._common.statistics import parabola_vertex
from astrozogy._filter.maps import Maps
from astrozogy._register.stars.points import CENTROID_NOISE

#: A target is sought within this many FWHM, on a grid of so many steps to either side.
SEARCH_RADIUS, STEPS = 1.5, 12
#: Each epoch counts by its S^2 above this, so that many empty epochs do not add up to a source.
NOISE_CHI2 = 3.0**2
#: What one epoch of 5 sigma then adds. This much detects a source, or rules out a position.
DETECTION_CHI2 = 5.0**2 - NOISE_CHI2
#: A position is worth a warning if it loses this share of the flux.
WORST_LOSS = 0.03
#: Where a target without a position is put: off any frame, by more than any grid's width.
_OFF_FRAME = -1e3


@dataclass(frozen=True, eq=False)
class Centering:
    """The targets as they were given, and the grids about them."""

    #: Rows of x and y, on the reference.
    pixels: Array
    #: The reference's, in pixels.
    fwhm: float

    @property
    def _offsets(self) -> Array:
        return np.linspace(-1, 1, 2 * STEPS + 1) * SEARCH_RADIUS * self.fwhm

    @property
    def _centres(self) -> Array:
        # Grids that are centred on whole pixels all interpolate by the same matrix.
        return np.rint(np.nan_to_num(self.pixels, nan=_OFF_FRAME).clip(_OFF_FRAME, 2**30))

    def chi2_grids(self, maps: Maps) -> Array:
        """Return max(S^2 - NOISE_CHI2, 0) in one epoch, as (targets, rows, columns)."""
        # The spline needs three pixels beyond the grid to be accurate at its edge.
        radius = int(self._offsets[-1]) + 4
        side = np.arange(-radius, radius + 1)
        interpolation = make_interp_spline(side, np.eye(len(side)), k=5)(self._offsets)
        x, y = self._centres.T
        flux = interpolation @ stamps(maps.flux, x, y, radius) @ interpolation.T
        # A source's own noise would flatten its peak, so one error serves for the whole grid.
        core = max(1, round(self.fwhm))
        error = stamps(maps.flux_error, x, y, core).max(axis=(1, 2))
        error[(stamps(maps.flags, x, y, core, int(MASKED)) & MASKED).any(axis=(1, 2))] = np.inf
        return np.maximum((flux / error[:, None, None]) ** 2 - NOISE_CHI2, 0).astype(np.float32)

    def fit(self, chi2: Array, sources: Sources) -> tuple[Array, Array]:
        """Return each target's best position, and the share of its flux that the given one loses.

        That is a star of the reference, or the peak of the changes. Where both are found and they
        are resolved, it is the nearer one, so that a hot pixel beside a star is not chosen.
        A target that is neither stays where it is. A loss within the noise is zero.
        """
        peaks, height = self._peaks(chi2)
        stars, star_error = self._nearest_stars(sources)
        changed = height > DETECTION_CHI2
        on_star = np.isfinite(star_error)
        agree = self._chi2_at(chi2, stars) > height - DETECTION_CHI2
        resolved = _distance(stars, peaks) > self.fwhm / 2
        nearer = _distance(stars, self.pixels) < _distance(peaks, self.pixels)
        on_star &= ~changed | agree | (resolved & nearer)
        best = np.where(on_star[:, None], stars, np.where(changed[:, None], peaks, self.pixels))
        distance = _distance(best, self.pixels)
        is_significant = np.where(
            on_star,
            distance**2 > DETECTION_CHI2 * star_error**2,
            self._chi2_at(chi2, self.pixels) < height - DETECTION_CHI2,
        )
        # The flux falls as the PSF's autocorrelation, which has twice the PSF's variance.
        loss = -np.expm1(-((distance / (2 * FWHM_TO_SIGMA * self.fwhm)) ** 2))
        return best, np.where(is_significant, loss, 0)

    def _peaks(self, chi2: Array) -> tuple[Array, Array]:
        """Return the position and height of each grid's peak. One further out is a neighbour's."""
        targets, flat = np.arange(len(chi2)), chi2.reshape(len(chi2), -1)
        highest = np.array(np.unravel_index(flat.argmax(axis=1), chi2.shape[1:]))
        row, column = highest.clip(1, 2 * STEPS - 1)
        dx, rise_x = parabola_vertex(*(chi2[targets, row, column + k] for k in (-1, 0, 1)))
        dy, rise_y = parabola_vertex(*(chi2[targets, row + k, column] for k in (-1, 0, 1)))
        offsets = (np.column_stack([column + dx, row + dy]) / STEPS - 1) * self._offsets[-1]
        inside = np.hypot(*(highest - STEPS)) < STEPS
        return self._centres + offsets, np.where(inside, flat.max(axis=1) + rise_x + rise_y, 0)

    def _chi2_at(self, chi2: Array, positions: Array) -> Array:
        """Return each target's chi-square at one position, interpolated by a cubic spline."""
        places = (np.nan_to_num(positions - self._centres) / self._offsets[-1] + 1) * STEPS
        pairs = zip(chi2, places[:, ::-1, None], strict=True)
        return np.array([map_coordinates(grid, place)[0] for grid, place in pairs])

    def _nearest_stars(self, sources: Sources) -> tuple[Array, Array]:
        """Return the point source within a FWHM of each target and its error, or else infinity."""
        points = np.flatnonzero(~is_extended(sources) & ~sources.saturated)
        positions = np.column_stack([sources.x, sources.y])[points]
        given = np.nan_to_num(self.pixels, nan=_OFF_FRAME)
        _, found = KDTree(positions).query(given, distance_upper_bound=self.fwhm)
        # The added row stands for no star.
        errors = np.append(CENTROID_NOISE * self.fwhm / sources.snr[points], np.inf)
        return np.vstack([positions, [np.nan, np.nan]])[found], errors[found]


def _distance(first: Array, second: Array) -> Array:
    return np.hypot(*(first - second).T)
