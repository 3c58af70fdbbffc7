"""Ghosts, rings, short streaks and long hits: one row for each connected region of knots."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, Box, box_around, clip
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._detect.residual import Residual, error_profile
from astrozogy._detect.rivals import BACKGROUND_ERROR
from astrozogy._detect.rows import Kind, make_rows, positions
from astrozogy._detect.sampling import is_saturated_alone, nearest, on_frame
from astrozogy._filter.maps import Maps

#: A region is where S_corr exceeds this: low enough that a faint ring holds together, and high
#: enough that noise does not.
REGION_SIGMAS = 1.5
#: The most pixels that a region is followed from its peak.
FARTHEST = 512
#: At half its height a streak is at most so many FWHM wide, or this share of its length.
STREAK_WIDTH, STREAK_SLENDERNESS = 2.4, 1 / 6
#: A line that strays by less than so many pixels lies along a row or a column.
UPRIGHT_PIXELS = 2.0
#: A defect along a row or column that is longer than so many pixels is a fault of the detector.
LONGEST_HIT = 50
#: The pieces of a cosmic-ray track lie within so many FWHM of the next.
TRACK_GAP = 5.0
#: A structure with this share of its pixels masked belongs to whatever was masked.
MASKED_SHARE = 0.1


def gather_regions(residual: Residual, knots: Array, threshold: float) -> list[Array]:
    """Return a row for each region that holds some of the knots, which are rows themselves."""
    maps, rows = residual.maps, []
    knots = knots[np.argsort(-abs(knots["flux"]), kind="stable")]
    while len(knots):
        brightest = knots[:1]
        box, inside = _region(residual, brightest[0])
        distance = ndimage.distance_transform_edt(~inside) / maps.fwhm
        row = _describe(residual, box, inside, distance <= 1, brightest[0])

        # Fainter knots belong to it if they touch it, or may be the side lobes of its light.
        x, y = positions(knots) - [[box[1].start], [box[0].start]]
        apart = np.where(on_frame(inside.shape, x, y), nearest(distance, x, y), np.inf)
        lobes = threshold * BACKGROUND_ERROR * abs(brightest["flux"]) * error_profile(apart)
        members = (apart <= 1) | (abs(knots["flux"]) < lobes)
        members[0] = True
        strongest = abs(knots["significance"][members]).max()
        row["significance"] = np.copysign(strongest, brightest["flux"])

        # Charge bleeds along rows or columns only, so a slanted streak is a saturated trail.
        slanted = row["kind"][0] == Kind.STREAK and not _is_upright(row[0])
        if is_saturated_alone(maps, *positions(brightest))[0]:
            brightest["kind"] = Kind.POINT_SOURCE
            rows.append(row if slanted else brightest)
        else:
            row["kind"] = kind_of_structure(row[0], maps.flags[box][distance <= 1])
            rows.append(row)
        knots = knots[~members]
    return rows


def join_tracks(maps: Maps, rows: Array) -> Array:
    """Return the rows with each chain of cosmic rays as its strongest piece, with a length."""
    hits = rows[rows["kind"] == Kind.COSMIC_RAY]
    hits = hits[np.argsort(-abs(hits["significance"]), kind="stable")]
    pairs = KDTree(positions(hits).T).query_pairs(TRACK_GAP * maps.fwhm, output_type="ndarray")
    # Along a track the flux stays above half of that of the fainter piece.
    steps, flux = np.linspace([1, 0], [0, 1], 7).T, hits["flux"][pairs]
    between = np.sign(flux[:, :1]) * nearest(maps.flux, *positions(hits)[:, pairs] @ steps)
    pairs = pairs[between.min(axis=1) > abs(flux).min(axis=1) / 2]
    if not len(pairs):
        return rows
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(hits),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    first = np.unique(labels, return_index=True)[1]
    for label in np.unique(labels[pairs]):
        places = [1, 1j] @ positions(hits[labels == label])
        span = max(places - places[np.argmax(abs(places - places[0]))], key=abs)
        hits[["length", "angle"]][first[label]] = abs(span), np.angle(span, deg=True) % 180
    return np.concatenate([rows[rows["kind"] != Kind.COSMIC_RAY], hits[first]])


def kind_of_structure(row: np.void, flags: Array) -> str:
    """Return the kind of a streak or a glow, given the flags of its pixels."""
    upright = row["kind"] == Kind.STREAK and _is_upright(row)
    if row["cosmic_ray_chi2"] > 0:
        return Kind.ARTIFACT if upright and row["length"] > LONGEST_HIT else Kind.COSMIC_RAY
    bled = upright and np.any(flags & bits(Flag.SATURATED))
    unsaturated = flags[flags & bits(Flag.SATURATED) == 0] if row["kind"] == Kind.STREAK else flags
    masked = np.sum(unsaturated & MASKED > 0) > MASKED_SHARE * flags.size
    return Kind.ARTIFACT if bled or masked else row["kind"]


def relative_width(across: float, area: float) -> float:
    """Return a width over the PSF's, from its FWHM in the flux map and the sum of A."""
    # Both are taken as Gaussian, whose squared widths add.
    return math.sqrt(max(across**2 * math.pi / (2 * math.log(2) * area) - 1, 0))


def _is_upright(row: np.void) -> bool:
    slant = math.radians(row["angle"] % 90)
    return bool(row["length"] * min(math.sin(slant), math.cos(slant)) < UPRIGHT_PIXELS)


def _region(residual: Residual, knot: np.void) -> tuple[Box, Array]:
    """Return a box that holds the region about a knot, and which of its pixels are in it."""
    from photutils.segmentation import detect_sources

    maps = residual.maps
    margin = radius = math.ceil(3 * maps.fwhm)
    while True:
        radius *= 2
        box = clip(box_around(knot["x"], knot["y"], radius), maps.flux.shape)
        sigmas = np.sign(knot["flux"]) * residual.flux[box] / maps.flux_error[box]
        sigmas[maps.flags[box] & bits(Flag.NO_DATA) > 0] = 0
        y, x = (np.arange(side.start, side.stop) for side in box)
        seed = abs(y - knot["y"]).argmin(), abs(x - knot["x"]).argmin()
        sigmas[seed] = 2 * REGION_SIGMAS
        labels = detect_sources(sigmas, REGION_SIGMAS, n_pixels=1).data
        inside = labels == labels[seed]
        extent = np.r_[y[inside.any(axis=1)] - knot["y"], x[inside.any(axis=0)] - knot["x"]]
        if radius > FARTHEST or abs(extent).max() < radius - margin:
            return box, inside


def _describe(residual: Residual, box: Box, inside: Array, near: Array, knot: np.void) -> Array:
    """Return a region's row. Its shape is that of the pixels above half its height."""
    maps, area = residual.maps, residual.templates.beam_area(knot["x"], knot["y"])
    height = abs(residual.flux[box][inside])
    # Noise lifts the very highest pixel of a plateau.
    top = np.percentile(height[height >= height.max() / 2], 75)
    pixels = (np.argwhere(inside)[:, ::-1] + np.array([box[1].start, box[0].start]))[
        height >= top / 2
    ]
    centre = pixels.mean(axis=0)
    minor, major = np.linalg.eigh((pixels - centre).T @ (pixels - centre))[1].T
    # A width is 2.2 times the range between quartiles, which specks of noise do not move.
    across, length = 2.2 * np.ptp(np.percentile(pixels @ minor, [25, 75])), np.ptp(pixels @ major)
    is_line = knot["kind"] != Kind.EXTENDED
    thin = across < max(STREAK_WIDTH * maps.fwhm * is_line, STREAK_SLENDERNESS * length)
    return make_rows(
        1, x=centre[0], y=centre[1], kind=Kind.STREAK if thin else Kind.EXTENDED,
        flux=residual.flux[box][near].sum(dtype=float) / area,
        flux_err=np.linalg.norm(maps.difference_error[box][near].astype(float)),
        width=relative_width(across, area), length=length,
        angle=math.degrees(math.atan2(major[1], major[0])) % 180,
    )  # fmt: skip
