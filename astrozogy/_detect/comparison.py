"""Tell what each peak is, by comparing models of it.

A model's score is the chi-square that it gains on blank sky, less its cost, which is -2 ln of its
prior odds. The highest score wins. With t the threshold and s the peak's significance:

=========================  ===========================================
model                      cost
=========================  ===========================================
noise (``artifact``)       0
point source               t^2
moved star, line or glow   t^2 + SHAPE_COST (1 + s^2 / TRUSTED_SIGMAS^2)
point on a line or glow    the sum of the two
defect                     see `defects`
=========================  ===========================================

No model is exact, so a bright peak always departs significantly from the true one. The term in
s^2 allows for that: a rival must also gain a fixed share of the peak's own chi-square.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.astrometry import position_errors
from astrozogy._detect.defects import defect_chi2
from astrozogy._detect.motion import FARTHEST_SHIFT, Motions, fit_stars
from astrozogy._detect.native import NativeImage
from astrozogy._detect.peaks import POINT_CURVATURE, STENCIL, Summits, derivatives
from astrozogy._detect.residual import Residual
from astrozogy._detect.rows import Kind, make_rows
from astrozogy._detect.sampling import (
    BLIND,
    fainter_flux,
    is_saturated_alone,
    lattice,
    linear,
    nearest,
    nearest_lattice,
    on_frame,
    shows_change,
)
from astrozogy._detect.templates import OFFSETS, RADII
from astrozogy._filter.maps import Maps

#: A moved star, a line or a glow is about a hundred times less likely than a point source.
SHAPE_COST = 9.0
#: The significance at which the errors of the models equal the noise. A bright round source is
#: then a glow from 1.6 times the PSF's width.
TRUSTED_SIGMAS = 8.0
#: The error of a line or a glow beneath a point source, as a share of its height.
BACKGROUND_ERROR = 0.07
#: The most by which a star that moved may also differ in flux, as a factor.
MOVED_FLUX_RATIO = 2.5
#: The error of a point source's model as a share of its flux: at the least, and at the most, which
#: is that of the other models. Between them it grows with the misfit of the peak's curvature.
LEAST_MODEL_ERROR, MOST_MODEL_ERROR = 0.015, 0.12
#: The offsets, in FWHM, at which the noise about a peak is measured.
SURROUNDINGS = np.linspace(-9, 9, 25)
#: The scatter of S_corr there is uncertain, and counts only above this.
EXCESS_SCATTER = 1.15
#: Two peaks are resolved if the flux midway is below this share of the fainter, as by Rayleigh.
RESOLVED_SHARE = 0.8
#: A static star that is saturated or partly masked cancels only to this share of its flux.
DAMAGED_STAR_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The winning model of each peak."""

    rows: Array
    #: Whether it is a line or a glow, whose whole extent is still to be found.
    is_knot: Array
    #: The point sources that make up the other models: x, y, flux and error, shaped (4, points).
    points: Array


def compare_models(
    residual: Residual,
    natives: tuple[NativeImage, NativeImage] | None,
    peaks: Summits,
    neighbours: Array,
    threshold: float,
) -> Verdicts:
    """Judge peaks of the residual.

    `neighbours` are x and y of the peaks that are still to be judged, with shape (2, peaks).
    """
    maps, templates = residual.maps, residual.templates
    x, y, sign, still = peaks.x, peaks.y, np.sign(peaks.flux), np.zeros(len(peaks.x))
    noise = linear(maps.flux_error, x, y)
    sigmas, unit = abs(peaks.flux) / noise, (sign * noise)[:, None, None]

    point = templates.point(x, y, still, still, OFFSETS * maps.fwhm)
    # Noisy samples are drawn towards the point source, so that they speak for no rival.
    weights, anchor = _weights(residual, x, y), peaks.flux[:, None, None] * point

    def weighted(samples: Array, index: Array | slice = slice(None)) -> Array:
        drawn = anchor[index] + (samples - anchor[index]) * weights[index]
        return templates.whitened(drawn / unit[index])

    data, point = weighted(residual.samples(x, y, OFFSETS * maps.fwhm)), templates.whitened(point)
    point /= np.linalg.norm(point, axis=1, keepdims=True)
    point_gain = np.vecdot(data, point) ** 2
    scatter, true_noise = _local_noise(residual, peaks, noise)
    shapes = _fit_shapes(data, point, templates.shapes, threshold * true_noise / noise)
    motions = fit_stars(maps, x, y)
    model, moved = weighted(_dipoles(residual, peaks, motions), motions.index), still + np.nan
    moved[motions.index] = np.vecdot(2 * data[motions.index] - model, model)
    # A line or a glow would explain the light of the neighbours too, and must do so better.
    company = _fit_neighbours(residual, peaks, neighbours, data, point)

    # Scores are counted from that of the point source.
    shape_cost = point_gain + SHAPE_COST * (1 + (sigmas / TRUSTED_SIGMAS) ** 2)
    scores = [
        still,
        np.where(_is_one_star(motions, len(x), maps.fwhm), moved - shape_cost, -np.inf),
        shapes.gain - shape_cost - company,
        shapes.joint_gain - shape_cost - company - threshold**2,
    ]
    _, is_moved, is_knot, is_lifted = np.argmax(scores, axis=0) == np.arange(4)[:, None]
    fixed = np.vecdot(data, data) - _misfit_if_fixed(residual, natives, peaks, weights / unit)
    is_fixed = fixed - shape_cost > np.max(scores, axis=0)
    flux = np.where(is_lifted, shapes.joint_point * sign * noise, peaks.flux)
    is_line = templates.is_line[shapes.best]
    defect = defect_chi2(maps, templates, natives, x, y, flux)
    saturated, is_dip = is_saturated_alone(maps, x, y), _is_dip(maps, x, y, flux)
    # The test for defects has a point source for its rival, which a wide glow is nothing like.
    is_defect = (defect > np.maximum(scores[1], 0)) & (is_line | ~is_knot) & ~is_dip & ~saturated
    # A peak that has climbed under a mask belongs to whatever was masked.
    hidden = ~shows_change(maps, x, y) & is_defect
    is_knot = (is_knot | saturated) & ~is_defect
    is_moved &= ~is_knot & ~is_defect
    kinds = {
        Kind.MOVING: is_moved,
        Kind.COSMIC_RAY: is_defect & ~hidden,
        Kind.STREAK: is_knot & is_line,
        Kind.EXTENDED: is_knot,
        Kind.ARTIFACT: (abs(flux) < threshold * true_noise) | is_dip | is_fixed | hidden,
    }

    ideal = derivatives(templates.point(x, y, still, still, STENCIL * maps.fwhm))[1]
    sharpness = np.trace(peaks.curvature, 0, 1, 2) / np.trace(ideal, 0, 1, 2)
    rows = make_rows(
        len(x), x=x, y=y, significance=flux / noise, flux=flux, flux_err=noise,
        kind=np.select(list(kinds.values()), list(map(str, kinds)), str(Kind.POINT_SOURCE)),
        # A source w times as wide as a Gaussian PSF has 2 / (1 + w^2) times its curvature.
        width=np.sqrt(2 / sharpness.clip(1e-3, 2) - 1),
        local_scatter=scatter, cosmic_ray_chi2=defect, extended_chi2=shapes.gain - point_gain,
        motion_chi2=moved - point_gain,
    )  # fmt: skip
    rows["x_err"], rows["y_err"] = position_errors(maps, templates, x, y, flux)
    rows["dx"][motions.index], rows["dy"][motions.index] = motions.shift
    rows["translient"][motions.index] = motions.translient(maps, templates)

    misfit = np.linalg.norm(peaks.curvature - ideal, axis=(1, 2)) / np.linalg.norm(
        ideal, axis=(1, 2)
    )
    share = np.minimum(LEAST_MODEL_ERROR + 2 * MOST_MODEL_ERROR * misfit, MOST_MODEL_ERROR)
    share[is_defect], share[saturated] = MOST_MODEL_ERROR, 2 * MOST_MODEL_ERROR
    # A defect has the flanks of a point source half as bright, or less.
    # A saturated source has no model yet, but its glare must hide what it would.
    taken = np.where(saturated, 0, flux / (1 + is_defect))
    points = np.array([x, y, taken, share * abs(flux)])[:, saturated | ~(is_knot | is_moved)]
    stars = _describe_moved(residual, rows, motions)
    return Verdicts(rows, is_knot, np.hstack([points, stars]))


def _weights(residual: Residual, x: Array, y: Array) -> Array:
    """Return the variance at peaks over that of each sample, up to 1, and 0 without data."""
    maps, offsets = residual.maps, OFFSETS * residual.maps.fwhm
    error = nearest_lattice(residual.error, x, y, offsets)
    seen = nearest_lattice(maps.flags, x, y, offsets) & bits(Flag.NO_DATA) == 0
    seen &= on_frame(
        maps.flags.shape, x[:, None, None] + offsets, (y + offsets[:, None]).T[..., None]
    )
    return seen * np.minimum(nearest(residual.error, x, y)[:, None, None] / error, 1) ** 2


@dataclass(frozen=True, eq=False)
class _ShapeFits:
    """The best line or glow at each peak, in units of its noise."""

    best: Array
    gain: Array
    #: The gain of the best one with a point source on it, and that point source's flux.
    joint_gain: Array
    joint_point: Array


def _fit_shapes(data: Array, point: Array, shapes: Array, least: Array) -> _ShapeFits:
    """Fit each shape alone, and together with a point source, to whitened rows of samples.

    With a and c the data's projections on the point and on a shape, and r the overlap of the two,
    the shape gains c^2. The point then has the flux (a - r c) / (1 - r^2) and adds
    (a - r c)^2 / (1 - r^2), less what the error of the shape beneath it may account for.
    Its flux must reach `least`.
    """
    a, c, r = np.vecdot(data, point)[:, None], data @ shapes.T, point @ shapes.T
    independence = np.maximum(1 - r**2, 1e-6)
    flux = (a - r * c) / independence
    joint = c**2 + flux**2 * independence - (least[:, None] * BACKGROUND_ERROR * (a - flux)) ** 2
    # A shape that is much like the point would only trade flux with it.
    joint[(flux < least[:, None]) | (independence < 1 / 3)] = -np.inf
    beneath, index = joint.argmax(axis=1), np.arange(len(data))
    return _ShapeFits(
        c.argmax(axis=1), c.max(axis=1).clip(0) ** 2, joint[index, beneath], flux[index, beneath]
    )


def _fit_neighbours(
    residual: Residual, peaks: Summits, neighbours: Array, data: Array, point: Array
) -> Array:
    """Return what the peaks beside each point source add to its gain, if dips part them from it."""
    from scipy.spatial import KDTree

    templates, fwhm = residual.templates, residual.maps.fwhm
    pairs = KDTree(np.c_[peaks.x, peaks.y]).sparse_distance_matrix(
        KDTree(neighbours.T), (OFFSETS[-1] + 1) * fwhm, p=np.inf, output_type="ndarray"
    )
    index, (x, y) = pairs["i"], neighbours[:, pairs["j"]]
    sign = np.sign(peaks.flux[index])
    flux = sign * nearest(residual.flux, x, y)
    midway = sign * linear(residual.flux, (x + peaks.x[index]) / 2, (y + peaks.y[index]) / 2)
    alike = (flux > 0) & (midway < RESOLVED_SHARE * flux)
    index, x, y, flux = (each[alike] for each in (index, x, y, flux))
    at_x, at_y = peaks.x[index], peaks.y[index]
    stars = templates.whitened(templates.point(at_x, at_y, x - at_x, y - at_y, OFFSETS * fwhm))
    model = np.zeros(data.shape)
    np.add.at(model, index, flux[:, None] * stars)
    model -= np.vecdot(model, point)[:, None] * point
    return np.vecdot(model, data) ** 2 / (np.vecdot(model, model) + 1e-300)


def _misfit_if_fixed(
    residual: Residual,
    natives: tuple[NativeImage, NativeImage] | None,
    peaks: Summits,
    weights: Array,
) -> Array:
    """Return the chi-square if both images show one pattern on the same pixels of the detector.

    Dust, a ghost or a flaw of the flat field stays there while the sky shifts. Its strength goes
    with the sky's, so it may differ by a factor of two.
    """
    maps, x, y = residual.maps, peaks.x, peaks.y
    if not natives or natives[0].pixels.shape != natives[1].pixels.shape:
        return np.full(len(x), np.inf)
    shift = np.nan_to_num(np.subtract(natives[0].registration(x, y), natives[1].registration(x, y)))
    # The pattern is that under the peak in the brighter image.
    in_new, in_reference = [x, y] - shift * (peaks.flux < 0), [x, y] + shift * (peaks.flux > 0)
    offsets = OFFSETS * maps.fwhm
    new = lattice(maps.reference_flux, *in_new, offsets) + lattice(maps.flux, *in_new, offsets)
    reference = lattice(maps.reference_flux, *in_reference, offsets)
    new, reference = (residual.templates.whitened(each * weights) for each in (new, reference))
    # Whichever is the stronger, the misfit is scaled so that its noise is no less than that of D.
    misfits = [
        new * max(1, 1 / ratio) - reference * max(1, ratio) for ratio in np.geomspace(0.5, 2, 9)
    ]
    return np.vecdot(misfits, misfits).min(axis=0)


def _dipoles(residual: Residual, peaks: Summits, motions: Motions) -> Array:
    """Return the lattices that the stars' motions would give about their peaks."""
    x, y, offsets = peaks.x[motions.index], peaks.y[motions.index], OFFSETS * residual.maps.fwhm
    old, new = (
        star.flux[:, None, None] * residual.templates.point(x, y, star.x - x, star.y - y, offsets)
        for star in (motions.old, motions.new)
    )
    return new - old


def _is_one_star(motions: Motions, count: int, fwhm: float) -> Array:
    """Return at which peaks both images have stars that are near enough in flux and in place."""
    fainter, brighter = np.sort([motions.old.flux, motions.new.flux], axis=0)
    alike = (brighter < MOVED_FLUX_RATIO * fainter) & (
        np.hypot(*motions.shift) < FARTHEST_SHIFT * fwhm
    )
    return np.bincount(motions.index, alike, count) > 0


def _describe_moved(residual: Residual, rows: Array, motions: Motions) -> Array:
    """Move the rows of moved stars to their new places, and return their models' points."""
    moved = rows["kind"][motions.index] == Kind.MOVING
    index = motions.index[moved]
    old, new = (np.array([s.x, s.y, s.flux])[:, moved] for s in (motions.old, motions.new))
    error = MOST_MODEL_ERROR * abs(rows["flux"][index])
    rows["x"][index], rows["y"][index] = new[:2]
    rows["x_err"][index], rows["y_err"][index] = position_errors(
        residual.maps, residual.templates, *new
    )
    rows["flux"][index], rows["reference_flux"][index] = new[2] - old[2], old[2]
    return np.hstack([[*new, error], [*old[:2], -old[2], error]])


def _local_noise(residual: Residual, peaks: Summits, noise: Array) -> tuple[Array, Array]:
    """Return the scatter of S_corr about peaks, and the flux error that the surroundings imply."""
    maps, offsets = residual.maps, SURROUNDINGS * residual.maps.fwhm
    x, y, radii = peaks.x, peaks.y, np.hypot(SURROUNDINGS, SURROUNDINGS[:, None])
    flags = nearest_lattice(maps.flags, x, y, offsets)
    sigmas = nearest_lattice(residual.flux, x, y, offsets)
    sigmas /= nearest_lattice(residual.error, x, y, offsets)
    scatter = _quiet_scatter(
        sigmas, (radii > 1.5) & (radii <= SURROUNDINGS[-1]) & (flags & BLIND == 0)
    )

    masked = np.any(flags[:, radii < 1] & bits(Flag.UNUSABLE), axis=1)
    saturated = np.any(flags[:, radii < 2.5] & bits(Flag.SATURATED), axis=1)
    # Excess variance is patchy, so it counts twice. So does the variance beside a mask, and on a
    # slope of the flux, where the peak of S_corr may be only a dip in the noise.
    doubtful = masked | (np.hypot(*peaks.slope.T) > POINT_CURVATURE * STENCIL[-1])
    factor = np.sqrt((1 + 2 * np.maximum(scatter**2 - EXCESS_SCATTER**2, 0)) * (1 + doubtful))
    static = fainter_flux(maps, x, y).clip(0) * (masked | saturated)
    return scatter, np.maximum(factor * noise, DAMAGED_STAR_ERROR * static)


def _quiet_scatter(values: Array, used: Array) -> Array:
    """Return the scatter of lattices from the median to 2 sigma, on the quieter side.

    The tail counts as faults are patchy, and the quieter side since sources disturb only one.
    """
    values = np.sort(np.where(used, values, np.inf).reshape(len(values), used[0].size), axis=1)
    places = np.outer(used.sum(axis=(1, 2)), special.ndtr([-2, 0, 2])).astype(int)
    quantiles = np.nan_to_num(np.take_along_axis(values, places, 1), posinf=0)
    return np.diff(quantiles).min(axis=1) / 2


def _is_dip(maps: Maps, x: Array, y: Array, flux: Array) -> Array:
    """Return whether a dark speck in one image explains more than a source in the other does."""
    offsets = 4 * OFFSETS * maps.fwhm
    brighter = nearest_lattice(maps.reference_flux, x, y, offsets)
    brighter += (flux > 0)[:, None, None] * nearest_lattice(maps.flux, x, y, offsets)
    # In a crowded field the true sky lies below the one that was removed.
    sky = np.minimum(np.percentile(brighter, 16, (1, 2)) + nearest(maps.flux_error, x, y), 0)
    return brighter[:, RADII == 0][:, 0] - sky < abs(flux) / 2
