"""Ghosts, rings, short streaks and long hits: one row for each connected region of knots."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, Box, box_around, clip, nearest_pixels, on_frame
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._common.neighbours import dilated
from astrozogy._detect.model_fits import SHAPE_ERROR
from astrozogy._detect.residual import Residual, error_profile
from astrozogy._detect.rows import Kind, make_rows, positions
from astrozogy._detect.sampling import is_saturated_alone
from astrozogy._detect.templates import FIT_RADIUS
from astrozogy._filter.maps import Maps

#: A region is where S_corr exceeds this: low enough that a faint ring holds together, and high
#: enough that noise does not.
REGION_SIGMAS = 1.5
#: The search for a region's end stops once it has gone beyond so many pixels from its peak.
REGION_REACH = 512
#: At half its height a streak is at most so many FWHM wide, or this share of its length.
STREAK_WIDTH, STREAK_SLENDERNESS = 2.4, 1 / 6
#: A line that strays by less than so many pixels lies along a row or a column.
AXIS_TOLERANCE = 2.0
#: A defect along a row or column that is longer than so many pixels is a fault of the detector.
LONGEST_HIT = 50
#: The pieces of a cosmic-ray track lie within so many FWHM of the next.
TRACK_GAP = 5.0
#: A structure with this share of its pixels masked belongs to whatever was masked.
MASKED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class _Segment:
    """A connected region of the frame."""

    #: The box in which it was sought, which reaches at least `FIT_RADIUS` beyond it.
    box: Box
    #: Over the box: the residual flux, which pixels are in the region, and which within a FWHM.
    flux: Array
    inside: Array
    near: Array
    #: The rows and columns in the box of the pixels on its outline, of shape (pixels, 2).
    outline: Array

    def distance(self, x: Array, y: Array) -> Array:
        """Return the distance of positions from the region in pixels, or inf beyond the box."""
        x, y = x - self.box[1].start, y - self.box[0].start
        distance, k = np.full(len(x), np.inf), np.flatnonzero(on_frame(self.inside.shape, x, y))
        to_outline = KDTree(self.outline).query(np.rint([y[k], x[k]]).T)[0]
        distance[k] = np.where(nearest_pixels(self.inside, x[k], y[k]), 0, to_outline)
        return distance


def gather_regions(residual: Residual, knots: Array, threshold: float) -> list[Array]:
    """Return a row for each region that holds some of the knots, which are rows themselves."""
    maps, rows = residual.maps, []
    knots = knots[np.argsort(-abs(knots["flux"]), kind="stable")]
    (x, y), flux, left = positions(knots), abs(knots["flux"]), np.arange(len(knots))
    while len(left):
        brightest = knots[left[:1]]
        segment = _segment_about(residual, brightest[0])
        row = _region_row(residual, segment, brightest[0])

        # Fainter knots belong to it if they touch it, or may be the side lobes of its light.
        distance = segment.distance(x[left], y[left]) / maps.fwhm
        lobes = threshold * SHAPE_ERROR * flux[left[0]] * error_profile(distance)
        members = (distance <= 1) | (flux[left] < lobes)
        members[0] = True
        strongest = abs(knots["significance"][left[members]]).max()
        row["significance"] = np.copysign(strongest, brightest["flux"])

        # Charge bleeds along rows or columns only, so a slanted streak is a saturated trail.
        slanted = row["kind"][0] == Kind.STREAK and not _is_along_axis(row[0])
        if is_saturated_alone(maps, *positions(brightest))[0]:
            brightest["kind"] = Kind.POINT_SOURCE
            rows.append(row if slanted else brightest)
        else:
            row["kind"] = kind_of_structure(row[0], maps.flags[segment.box][segment.near])
            rows.append(row)
        left = left[~members]
    return rows


def join_tracks(maps: Maps, rows: Array) -> Array:
    """Return the rows with each chain of cosmic rays as its strongest piece, with a length."""
    hits = rows[rows["kind"] == Kind.COSMIC_RAY]
    hits = hits[np.argsort(-abs(hits["significance"]), kind="stable")]
    pairs = KDTree(positions(hits).T).query_pairs(TRACK_GAP * maps.fwhm, output_type="ndarray")
    # Along a track the flux stays above half of that of the fainter piece.
    steps, flux = np.linspace([1, 0], [0, 1], 7).T, hits["flux"][pairs]
    between = np.sign(flux[:, :1]) * nearest_pixels(maps.flux, *positions(hits)[:, pairs] @ steps)
    pairs = pairs[between.min(axis=1) > abs(flux).min(axis=1) / 2]
    if not len(pairs):
        return rows
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(hits),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    _, first, counts = np.unique(labels, return_index=True, return_counts=True)
    places = hits["x"] + 1j * hits["y"]

    def farthest_from(origins: Array) -> Array:
        return places[np.lexsort([abs(places - origins[labels]), labels])[counts.cumsum() - 1]]

    tracks, end = hits[first], farthest_from(places[first])
    span = np.where(counts > 1, farthest_from(end) - end, np.nan)
    tracks["length"], tracks["angle"] = abs(span), np.angle(span, deg=True) % 180
    return np.concatenate([rows[rows["kind"] != Kind.COSMIC_RAY], tracks])


def kind_of_structure(row: np.void, flags: Array) -> str:
    """Return the kind of a streak or a glow, given the flags of its pixels."""
    along_axis = row["kind"] == Kind.STREAK and _is_along_axis(row)
    if row["cosmic_ray_chi2"] > 0:
        return Kind.ARTIFACT if along_axis and row["length"] > LONGEST_HIT else Kind.COSMIC_RAY
    bled = along_axis and np.any(flags & bits(Flag.SATURATED))
    unsaturated = flags[flags & bits(Flag.SATURATED) == 0] if row["kind"] == Kind.STREAK else flags
    masked = np.sum(unsaturated & MASKED > 0) > MASKED_SHARE * flags.size
    return Kind.ARTIFACT if bled or masked else row["kind"]


def relative_width(across: float, area: float) -> float:
    """Return a width over the PSF's, from its FWHM in the flux map and the sum of A, in pixels.

    Both are taken as Gaussian, so their squared widths add, and sum(A) = pi FWHM^2 / (2 ln 2).
    """
    return math.sqrt(max(across**2 * math.pi / (2 * math.log(2) * area) - 1, 0))


def _is_along_axis(row: np.void) -> bool:
    slant = math.radians(row["angle"] % 90)
    return bool(row["length"] * min(math.sin(slant), math.cos(slant)) < AXIS_TOLERANCE)


def _segment_about(residual: Residual, knot: np.void) -> _Segment:
    """Return the region that holds a knot. The box is doubled until the region ends within it."""
    maps = residual.maps
    margin = radius = math.ceil(FIT_RADIUS * maps.fwhm)
    row, column = np.clip(np.rint([knot["y"], knot["x"]]), 0, np.subtract(maps.flux.shape, 1))
    while True:
        radius *= 2
        box = clip(box_around(column, row, radius), maps.flux.shape)
        flux, seed = residual.flux.cut(box), (int(row) - box[0].start, int(column) - box[1].start)
        above = math.copysign(1 / REGION_SIGMAS, knot["flux"]) * flux > maps.flux_error[box]
        above &= maps.flags[box] & bits(Flag.NO_DATA) == 0
        above[seed] = True
        labels = ndimage.label(above, np.ones((3, 3)))[0]
        inside = labels == labels[seed]
        extent = [np.flatnonzero(inside.any(axis=1 - axis)) - seed[axis] for axis in (0, 1)]
        if radius > REGION_REACH or abs(np.concatenate(extent)).max() < radius - margin:
            break
    edge = inside & dilated(~inside)
    edge[seed] = True
    outline = np.transpose(np.divmod(np.flatnonzero(edge), inside.shape[1]))
    return _Segment(box, flux, inside, _widened(inside, outline, maps.fwhm), outline)


def _widened(inside: Array, outline: Array, radius: float) -> Array:
    """Return a region dilated by a disc. Only its outline is visited, as the box may be large."""
    reach = int(radius)
    dy, dx = np.indices((2 * reach + 1,) * 2)
    disc = np.hypot(dx - reach, dy - reach) <= radius
    near = np.zeros(np.add(inside.shape, 2 * reach), bool)
    near[outline[:, :1] + dy[disc], outline[:, 1:] + dx[disc]] = True
    return inside | near[reach : reach + inside.shape[0], reach : reach + inside.shape[1]]


def _region_row(residual: Residual, segment: _Segment, knot: np.void) -> Array:
    """Return a region's row. Its shape is that of the pixels above half its height."""
    maps, box = residual.maps, segment.box
    area = residual.templates.beam_areas(*positions(np.array([knot]))).item()
    y, x = np.divmod(np.flatnonzero(segment.inside), segment.inside.shape[1])
    height = abs(segment.flux[y, x])
    # Noise lifts the very highest pixel of a plateau.
    top = np.percentile(height[height >= height.max() / 2], 75)
    pixels = np.column_stack([x + box[1].start, y + box[0].start])[height >= top / 2]
    centre = pixels.mean(axis=0)
    minor, major = np.linalg.eigh((pixels - centre).T @ (pixels - centre))[1].T
    # A width is 2.2 times the interquartile range, which a few pixels of noise do not move.
    across, length = 2.2 * np.ptp(np.percentile(pixels @ minor, [25, 75])), np.ptp(pixels @ major)
    is_line = knot["kind"] != Kind.EXTENDED
    thin = across < max(STREAK_WIDTH * maps.fwhm * is_line, STREAK_SLENDERNESS * length)
    return make_rows(
        1, x=centre[0], y=centre[1], kind=Kind.STREAK if thin else Kind.EXTENDED,
        flux=segment.flux[segment.near].sum(dtype=float) / area,
        flux_err=np.linalg.norm(maps.difference_error[box][segment.near].astype(float)),
        width=relative_width(across, area), length=length,
        angle=math.degrees(math.atan2(major[1], major[0])) % 180,
    )  # fmt: skip
