"""The static sky's point-like part, which is all of it that can be confused with a change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astrozogy._common.arrays import Array, Box, box_shape, clip, grow
from astrozogy._common.statistics import parabola_vertex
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
#: A peak is measured against the sky this many FWHM to either side, where kappa is about 0.2.
PEAK_BASE = 1.2
#: A peak of fewer sigmas is mostly noise, and could leave no residual that matters.
PEAK_SIGMAS = 4.0


def static_part(new: Array, reference: Array) -> Array:
    """Return what two images both show: the one nearer zero, or zero if their signs differ."""
    # NumPy compares with an array of zeros several times faster than with the number.
    result = np.zeros_like(new)
    np.maximum(result, np.minimum(new, reference), out=result)
    return np.minimum(result, np.maximum(new, reference), out=result)


def static_flux(filtered: Filtered, pixels: Box | tuple[Array, Array]) -> Array:
    """Return T, the static sky in the flux map, in a box or at some rows and columns."""
    reference = filtered.reference_flux[pixels]
    return static_part(reference + filtered.flux[pixels], reference)


def subtraction_variance(profile: Array, flux: Array) -> Array:
    """Return the variance that is left where a point source, flux times profile, is subtracted."""
    return (abs(profile) + FAR_WINGS) * (PROFILE_ERROR * flux) ** 2


@dataclass(frozen=True, eq=False)
class ScoreProfiles:
    """How a point source of unit flux looks in the flux map: kappa, the autocorrelation of P_D."""

    field: KernelField
    #: Float32, of shape (cell rows, cell columns, side, side). A pixel has `OVERSAMPLING` points.
    tables: Array

    @classmethod
    def of(cls, field: KernelField, fwhm: float) -> "ScoreProfiles":
        """Return the profile in each of a field's cells, or a single one if it is constant."""
        cells = (len(field.rows) - 1, len(field.columns) - 1) if field.varies else (1, 1)
        powers = [abs(field.in_cell(*cell).p_d) ** 2 for cell in np.ndindex(cells)]
        stamps = to_stamp(np.array(powers, np.float32))
        reach = int(PROFILE_REACH * fwhm) + 2
        points = np.arange(-reach * OVERSAMPLING, reach * OVERSAMPLING + 1) / OVERSAMPLING
        sinc = np.asarray(
            np.sinc(points[:, None] - np.arange(-field.radius, field.radius + 1)), np.float32
        )
        tables = sinc @ (stamps / resized(stamps, 0)) @ sinc.T
        return cls(field, tables.reshape(*cells, *tables.shape[1:]))

    @property
    def reach(self) -> int:
        """The radius, in pixels, within which a shifted profile is defined."""
        return self.tables.shape[-1] // (2 * OVERSAMPLING) - 2

    def at(self, cell: tuple[int, int], dx: Array, dy: Array) -> Array:
        """Return a cell's profile at whole-pixel offsets."""
        table = self.tables[cell if self.field.varies else (0, 0)]
        return table[len(table) // 2 + OVERSAMPLING * dy, len(table) // 2 + OVERSAMPLING * dx]

    def of_each(self, x: Array, y: Array, columns: Array, rows: Array) -> Array:
        """Return each source's profile at its own pixels, which are (sources, pixels) arrays."""
        first = np.repeat(np.arange(len(x)), columns.shape[1])
        boxes = np.array([rows.ravel(), columns.ravel(), first, first + 1])
        sources = self.source_table(x, y, np.ones(len(x)))
        return self.rendered(sources, boxes, (1, 1)).reshape(columns.shape)

    def source_table(self, x: Array, y: Array, flux: Array) -> Array:
        """Return rows of x, y, flux, and the row and the column of each source's cell."""
        axes = zip((self.field.rows, self.field.columns), (y, x), self.tables.shape, strict=False)
        cells = (np.searchsorted(nodes[1:count], places, "right") for nodes, places, count in axes)
        return np.array([x, y, flux, *cells], float)

    def rendered(self, sources: Array, boxes: Array, shape: tuple[int, ...]) -> Array:
        """Return the flux map of a `source_table` in boxes of one shape, as a stack.

        `boxes` has four rows: each box's top, its left, and the start and the stop of its sources.
        """
        images = np.zeros((boxes.shape[1], *shape), np.float32)
        _add_profiles(self.tables, sources, self.reach, boxes.astype(np.intp), images)
        return images


@dataclass(frozen=True, eq=False)
class PointSources:
    """The stars, nuclei and knots that both images show, with their flux above their surroundings.

    With T the static sky in the flux map, the point-like flux at a pixel is the least over four
    directions d of

        (T(x) - (T(x + d) + T(x - d)) / 2) / (1 - kappa(d))

    That is a star's whole flux, and nothing on a slope or a ridge. Each peak of it is a source.
    """

    x: Array
    #: In increasing order.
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
            wanted = grow(piece.box, along + 1)
            box = clip(wanted, field.shape)
            static = static_flux(filtered, box)
            if box != wanted:
                # Beyond the frame a source is taken to go on as its own mirror image.
                rims = zip(box, wanted, strict=True)
                widths = [(has.start - wants.start, wants.stop - has.stop) for has, wants in rims]
                static = np.pad(static, widths, "reflect")
            sigma = np.sqrt(filtered.flux_variance[piece.box])
            peaks = _peaks(static, sigma, dx, dy, profiles.at(piece.cell, dx, dy))
            return peaks + np.array([[piece.box[1].start], [piece.box[0].start], [0]])

        peaks = np.hstack(thread_map(in_piece, field.pieces(None)))
        x, y, flux = peaks[:, np.argsort(peaks[1], kind="stable")]
        return cls(x, y, flux, profiles)

    def in_box(self, box: Box) -> Array:
        """Return their part of the flux map in a box."""
        rows, columns = box
        return self._rendered(np.array([rows.start]), np.array([columns.start]), box_shape(box))[0]

    def at_pixels(self, x: Array, y: Array) -> Array:
        """Return their part of the flux map at a list of pixels."""
        return self._rendered(y, x, (1, 1)).ravel()

    def _rendered(self, top: Array, left: Array, shape: tuple[int, int]) -> Array:
        reach = self.profiles.reach
        start, stop = np.searchsorted(self.y, [top - reach - 1, top + shape[0] + reach])
        return self.profiles.rendered(self._table, np.array([top, left, start, stop]), shape)

    @cached_property
    def _table(self) -> Array:
        return self.profiles.source_table(self.x, self.y, self.flux)


def _peaks(static: Array, sigma: Array, dx: Array, dy: Array, kappa: Array) -> Array:
    """Return rows of x, y and flux, for the peaks of the point-like flux in a tile.

    `sigma` is the tile's noise. `static` is T, with a rim of dx[0] + 1 pixels about the tile. The
    other arrays give the directions d, and kappa(d).
    """
    rim, width, flat = dx[0] + 1, static.shape[1], static.ravel()

    def point_like(pixels: Array) -> Array:
        steps = (dy * width + dx)[:, None]
        excess = flat.take(pixels) - (flat.take(pixels + steps) + flat.take(pixels - steps)) / 2
        return np.min(excess / (1 - kappa[:, None]), axis=0)

    # Nearly all pixels are blank sky, on which T itself is far too low for a peak.
    bright = np.flatnonzero(static[rim:-rim, rim:-rim] > PEAK_SIGMAS / 2 * sigma)
    pixels = bright + 2 * rim * (bright // sigma.shape[1]) + rim * (width + 1)
    flux = point_like(pixels)
    significant = flux > PEAK_SIGMAS * sigma.take(bright)
    # Most of those have a higher neighbour in their own row, which is next to them in this list.
    adjacent = np.diff(pixels) == 1
    significant[1:] &= ~adjacent | (flux[1:] > flux[:-1])
    significant[:-1] &= ~adjacent | (flux[:-1] >= flux[1:])
    pixels, flux = pixels[significant], flux[significant]

    neighbours = (np.arange(-1, 2)[:, None] * width + np.arange(-1, 2)).reshape(9, 1)
    around = point_like((pixels + neighbours).ravel()).reshape(9, -1)
    # Of two equal neighbours, only the first is a peak.
    is_peak = (flux > around[:4].max(axis=0)) & (flux >= around[5:].max(axis=0))
    (y, x), around = np.divmod(pixels[is_peak], width), around[:, is_peak]
    (step_x, rise_x), (step_y, rise_y) = (
        parabola_vertex(*around[3:6]),
        parabola_vertex(*around[1::3]),
    )
    return np.array([x - rim + step_x, y - rim + step_y, around[4] + rise_x + rise_y])


@compiled
def _add_profiles(tables: Array, sources: Array, reach: int, boxes: Array, images: Array) -> None:
    """Add bilinearly interpolated profiles to images. See `ScoreProfiles.rendered`."""
    middle, (count, height, width) = tables.shape[-1] // 2, images.shape
    for n in range(count):
        for k in range(boxes[2, n], boxes[3, n]):
            x, y, flux = sources[0, k] - boxes[1, n], sources[1, k] - boxes[0, n], sources[2, k]
            if x < -reach - 1 or x > width + reach:
                continue
            table = tables[int(sources[3, k]), int(sources[4, k])]
            # Where pixel (0, 0) lies in the table, as whole points and a fraction of one.
            u, v = middle - OVERSAMPLING * x, middle - OVERSAMPLING * y
            first_u, first_v = int(np.floor(u)), int(np.floor(v))
            right, up = u - first_u, v - first_v
            column, row = int(np.floor(x + 0.5)), int(np.floor(y + 0.5))
            for i in range(max(row - reach, 0), min(row + reach + 1, height)):
                a = np.uintp(first_v + OVERSAMPLING * i)
                for j in range(max(column - reach, 0), min(column + reach + 1, width)):
                    # Unsigned indices spare the loop a test for negative ones.
                    b, one = np.uintp(first_u + OVERSAMPLING * j), np.uintp(1)
                    lower = (1 - right) * table[a, b] + right * table[a, b + one]
                    upper = (1 - right) * table[a + one, b] + right * table[a + one, b + one]
                    images[n, i, np.uintp(j)] += flux * ((1 - up) * lower + up * upper)
