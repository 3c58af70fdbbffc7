"""The static sky's point-like part, which is all of it that can be confused with a change."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Box, clip, grow
from astrozogy._common.threads import compiled, thread_map
from astrozogy._common.tiling import Piece
from astrozogy._core.fourier import resized, to_stamp
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Filtered

#: A point source's score is followed out to this many FWHM, where it is a few parts in a thousand.
PROFILE_REACH = 3.5
#: Profiles have this many points to a pixel, so that linear interpolation is good to 1%.
OVERSAMPLING = 2
#: The errors of the PSF and of the position make a profile wrong by this much times its root.
PROFILE_ERROR = 0.04
#: A star's wings go on beyond its profile, and are as uncertain as if it had this level there.
FAR_WINGS = 0.01
#: A peak is measured against the sky this many FWHM to either side.
PEAK_BASE = 1.2
#: A peak of fewer sigmas is mostly noise, and could leave no residual that matters.
LEAST_PEAK_SIGMAS = 4.0


def static_part(new: Array, reference: Array) -> Array:
    """Return what two images both show: the one nearer zero, or zero if their signs differ."""
    low, high = np.minimum(reference, 0), np.maximum(reference, 0)
    return np.minimum(np.maximum(new, low, out=low), high, out=low)


@dataclass(frozen=True, eq=False)
class ScoreProfiles:
    """How a point source of unit flux looks in the flux map: kappa, the autocorrelation of P_D."""

    field: KernelField
    #: Of shape (cell rows, cell columns, side, side), with `OVERSAMPLING` points to a pixel.
    tables: Array

    @classmethod
    def of(cls, field: KernelField, fwhm: float) -> "ScoreProfiles":
        """Return the profile in each of a field's cells, or a single one if it is constant."""
        cells = (len(field.rows) - 1, len(field.columns) - 1) if field.varies else (1, 1)
        powers = np.array([abs(field.in_cell(*cell).p_d) ** 2 for cell in np.ndindex(cells)])
        stamps = to_stamp(powers)
        reach = int(PROFILE_REACH * fwhm) + 2
        points = np.arange(-reach * OVERSAMPLING, reach * OVERSAMPLING + 1) / OVERSAMPLING
        sinc = np.sinc(points[:, None] - np.arange(-field.radius, field.radius + 1))
        tables = sinc @ (stamps / resized(stamps, 0)) @ sinc.T
        return cls(field, tables.reshape(*cells, *tables.shape[1:]).astype(np.float32))

    @property
    def reach(self) -> int:
        """The radius, in pixels, within which a shifted profile is defined."""
        return self.tables.shape[-1] // (2 * OVERSAMPLING) - 2

    def cells(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the row and the column of the table for each position."""
        axes = zip((self.field.rows, self.field.columns), (y, x), self.tables.shape, strict=False)
        rows, columns = (
            (np.searchsorted(nodes, places, "right") - 1).clip(0, count - 1)
            for nodes, places, count in axes
        )
        return rows, columns

    def at(self, cell: tuple[int, int], dx: Array, dy: Array) -> Array:
        """Return a cell's profile at whole-pixel offsets."""
        table = self.tables[cell if self.field.varies else (0, 0)]
        return table[len(table) // 2 + OVERSAMPLING * dy, len(table) // 2 + OVERSAMPLING * dx]

    def rendered(self, x: Array, y: Array, flux: Array, box: Box) -> Array:
        """Return the flux map of point sources in a box."""
        (top, bottom), (left, right) = ((side.start, side.stop) for side in grow(box, self.reach))
        near = (y > top - 1) & (y < bottom) & (x > left - 1) & (x < right)
        x, y, image = x[near], y[near], np.zeros([s.stop - s.start for s in box], np.float32)
        sources = np.array([x - box[1].start, y - box[0].start, flux[near], *self.cells(x, y)])
        _add_profiles(self.tables, sources, self.reach, image)
        return image


@dataclass(frozen=True, eq=False)
class PointSources:
    """The stars, nuclei and knots that both images show, with their flux above their surroundings.

    With T the static sky in the flux map, the point-like flux at a pixel is the least over four
    directions d of

        (T(x) - (T(x + d) + T(x - d)) / 2) / (1 - kappa(d))

    That is a star's whole flux, and nothing on a slope or a ridge. Each peak of it is a source.
    """

    x: Array
    y: Array
    flux: Array
    profiles: ScoreProfiles

    @classmethod
    def find(cls, filtered: Filtered, field: KernelField, fwhm: float) -> "PointSources":
        """Return those of a filtered pair."""
        profiles = ScoreProfiles.of(field, fwhm)
        along, across = (max(1, round(PEAK_BASE * fwhm / norm)) for norm in (1, 2**0.5))
        dx, dy = np.array([[along, 0, across, across], [0, along, across, -across]])

        def in_piece(piece: Piece) -> Array:
            box = clip(grow(piece.box, along + 1), field.shape)
            reference = filtered.reference_flux[box]
            static = static_part(reference + filtered.flux[box], reference)
            # Beyond the frame a source is taken to go on as its own mirror image.
            rims = zip(box, grow(piece.box, along + 1), strict=True)
            widths = [(has.start - wants.start, wants.stop - has.stop) for has, wants in rims]
            static = np.pad(static, widths, "reflect") if np.any(widths) else static
            gains = 1 / (1 - profiles.at(piece.cell, dx, dy))
            variance = np.ascontiguousarray(filtered.flux_variance[piece.box])
            peaks = _peaks(static, variance, dx, dy, gains)
            return peaks + np.array([piece.box[1].start, piece.box[0].start, 0])

        x, y, flux = np.concatenate(thread_map(in_piece, field.pieces(None))).T
        return cls(x, y, flux, profiles)

    def rendered(self, box: Box) -> Array:
        """Return their part of the flux map in a box."""
        return self.profiles.rendered(self.x, self.y, self.flux, box)


@compiled
def _peaks(static: Array, variance: Array, dx: Array, dy: Array, gains: Array) -> Array:
    """Return rows of x, y and flux. `static` has a rim of dx[0] + 1 pixels about `variance`."""
    (height, width), rim = variance.shape, dx[0]
    excess = np.full((height + 2, width + 2), np.inf, np.float32)
    for y in range(height + 2):
        middle, least = static[y + rim, rim:], excess[y]
        for k in range(len(gains)):
            ahead, behind = (
                static[y + rim + dy[k], rim + dx[k] :],
                static[y + rim - dy[k], rim - dx[k] :],
            )
            gain = gains[k]
            for x in range(width + 2):
                least[x] = min(
                    least[x], gain * (middle[x] - np.float32(0.5) * (ahead[x] + behind[x]))
                )

    peaks, count = np.empty(((height + 1) * (width + 1) // 4 + 1, 3)), 0
    for y in range(height):
        for x in range(width):
            top = excess[y + 1, x + 1]
            if top <= 0 or top * top < LEAST_PEAK_SIGMAS**2 * variance[y, x]:
                continue
            below, level, above = excess[y, x:], excess[y + 1, x:], excess[y + 2, x:]
            before = max(below[0], below[1], below[2], level[0])
            if top <= before or top < max(level[2], above[0], above[1], above[2]):
                continue
            # A parabola along each axis gives the place and the height between pixels.
            slope_x, slope_y = (level[2] - level[0]) / 2, (above[1] - below[1]) / 2
            step_x = slope_x / (2 * top - level[0] - level[2])
            step_y = slope_y / (2 * top - below[1] - above[1])
            peaks[count, 0], peaks[count, 1] = x + step_x, y + step_y
            peaks[count, 2] = top + (slope_x * step_x + slope_y * step_y) / 2
            count += 1
    return peaks[:count]


@compiled
def _add_profiles(tables: Array, sources: Array, reach: int, image: Array) -> None:
    """Add sources, given as columns of x, y, flux and their table's row and column."""
    middle = tables.shape[-1] // 2
    for k in range(sources.shape[1]):
        x, y, flux = sources[0, k], sources[1, k], sources[2, k]
        table = tables[int(sources[3, k]), int(sources[4, k])]
        # Where pixel (0, 0) lies in the table, as whole points and a fraction of one.
        u, v = middle - OVERSAMPLING * x, middle - OVERSAMPLING * y
        first_u, first_v = int(np.floor(u)), int(np.floor(v))
        right, up = u - first_u, v - first_v
        column, row = int(np.floor(x + 0.5)), int(np.floor(y + 0.5))
        for i in range(max(row - reach, 0), min(row + reach + 1, image.shape[0])):
            low, high = table[first_v + OVERSAMPLING * i], table[first_v + OVERSAMPLING * i + 1]
            for j in range(max(column - reach, 0), min(column + reach + 1, image.shape[1])):
                m = first_u + OVERSAMPLING * j
                lower = low[m] + right * (low[m + 1] - low[m])
                upper = high[m] + right * (high[m + 1] - high[m])
                image[i, j] += flux * (lower + up * (upper - lower))
