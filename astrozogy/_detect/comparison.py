"""Tell what each peak is, by comparing models of it.

A model's score is the chi-square that it gains on blank sky, less its cost, which is -2 ln of its
prior odds. The highest score wins. With t the threshold and s the peak's significance:

======================================  =============================================
model                                   cost
======================================  =============================================
noise, as the surroundings show it      0
point source                            t^2
moved star, line, glow, fixed pattern   t^2 + SHAPE_COST (1 + s^2 / TRUSTED_SIGMAS^2)
point source on a line or a glow        the sum of the two above
defect                                  from the tail of the noise; see `defects`
======================================  =============================================

No model is exact, so a bright peak always departs significantly from the true one. The term in
s^2 allows for that: a rival must also gain a fixed share of the peak's own chi-square.
"""

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._detect.astrometry import position_errors
from astrozogy._detect.defects import judge_defects
from astrozogy._detect.motion import FARTHEST_SHIFT, fit_stars
from astrozogy._detect.native import Natives
from astrozogy._detect.peaks import STENCIL, Summits, derivatives
from astrozogy._detect.residual import Residual
from astrozogy._detect.rivals import Lattices
from astrozogy._detect.rows import Kind, make_rows
from astrozogy._detect.sampling import is_saturated_alone, linear, shows_change
from astrozogy._detect.surroundings import is_dip, local_noise

#: A moved star, a line or a glow is about a hundred times less likely than a point source.
SHAPE_COST = 9.0
#: The significance at which the errors of the models equal the noise. A bright round source is
#: then a glow from 1.6 times the PSF's width.
TRUSTED_SIGMAS = 8.0
#: The most by which a star that moved may also differ in flux, as a factor.
MOVED_FLUX_RATIO = 2.5
#: The error of a point source's model as a share of its flux: at the least, and at the most, which
#: is that of the other models. Between them it grows with the misfit of the peak's curvature.
LEAST_MODEL_ERROR, MOST_MODEL_ERROR = 0.015, 0.12


def take_peaks(
    residual: Residual, natives: Natives, peaks: Summits, others: Array, threshold: float
) -> Array:
    """Return the rows of peaks, and take their models from the residual.

    A line or a glow has none, and its row is only a knot of it. `others` are x and y of all the
    peaks that are left, with shape (2, peaks).
    """
    maps, templates, x, y = residual.maps, residual.templates, peaks.x, peaks.y
    ideal = derivatives(templates.point(x, y, STENCIL * maps.fwhm))[1]
    # The least and the greatest curvature over a point source's. A source w times as wide as a
    # Gaussian PSF has 2 / (1 + w^2).
    sharpness = np.sort(np.linalg.eigvals(np.linalg.pinv(ideal) @ peaks.curvature).real).T
    defect_chi2, unseen = judge_defects(maps, templates, natives, x, y, peaks.flux)
    rows = make_rows(
        len(x), x=x, y=y, flux=peaks.flux, flux_err=linear(maps.flux_error, x, y),
        kind=Kind.COSMIC_RAY, width=np.sqrt(2 / sharpness.mean(axis=0).clip(1e-3, 2) - 1),
        cosmic_ray_chi2=defect_chi2,
    )  # fmt: skip
    saturated = is_saturated_alone(maps, x, y)
    # Every other model is wider than a point source, so a narrow defect needs no more fits.
    open_ = (rows["cosmic_ray_chi2"] <= 0) | (sharpness[0] < 1) | saturated
    if open_.any():
        rows[open_] = _compare(residual, natives, peaks[open_], rows[open_], others, threshold)
    kind = rows["kind"]
    # A saturated source may be a trail or may have bled, so its whole region must tell.
    kind[saturated & (kind != Kind.STREAK)] = Kind.EXTENDED
    moved, is_defect = kind == Kind.MOVING, kind == Kind.COSMIC_RAY
    kind[(is_defect & ~shows_change(maps, x, y)) | (unseen & (kind == Kind.POINT_SOURCE))] = (
        Kind.ARTIFACT
    )
    rows["significance"] = np.where(moved, peaks.flux, rows["flux"]) / rows["flux_err"]
    flux = rows["flux"] + np.where(moved, rows["reference_flux"], 0)
    rows["x_err"], rows["y_err"] = position_errors(maps, templates, rows["x"], rows["y"], flux)

    share = LEAST_MODEL_ERROR + 2 * MOST_MODEL_ERROR * abs(sharpness - 1).mean(axis=0)
    # The fit of a host takes up some of a source on it, and leaves hollows beside it.
    share += 2 * MOST_MODEL_ERROR * abs(maps.hosts.at(x, y)[0] / peaks.flux)
    share = np.where(moved | is_defect, MOST_MODEL_ERROR, np.minimum(share, MOST_MODEL_ERROR))
    share[saturated] = 2 * MOST_MODEL_ERROR
    error = share * abs(rows["significance"]) * rows["flux_err"]
    # A defect has at most the flanks of a point half as bright. Saturation only adds its error.
    models = np.array([rows["x"], rows["y"], flux * ~saturated / (1 + is_defect), error])
    old = np.array([rows["x"] - rows["dx"], rows["y"] - rows["dy"], -rows["reference_flux"], error])
    residual.subtract_points(*np.c_[models[:, saturated | ~is_knot(rows)], old[:, moved]])
    # On a slope of the flux there is no object to list, unless it is a source.
    return rows[~(peaks.on_slope & np.isin(kind, [Kind.COSMIC_RAY, Kind.ARTIFACT]))]


def is_knot(rows: Array) -> Array:
    """Return which rows of peaks are parts of something wider."""
    return np.isin(rows["kind"], [Kind.STREAK, Kind.EXTENDED])


def _compare(
    residual: Residual,
    natives: Natives,
    peaks: Summits,
    rows: Array,
    others: Array,
    threshold: float,
) -> Array:
    """Fit every rival, and give rows the evidence, kind, place and flux of the winning model."""
    maps, noise = residual.maps, rows["flux_err"]
    lattices, motions = Lattices(residual, peaks, noise), fit_stars(maps, peaks.x, peaks.y)
    rows["local_scatter"], true_noise = local_noise(residual, peaks, noise)
    rows["extended_chi2"], is_line = lattices.shape()
    rows["motion_chi2"] = lattices.moved_star(motions)
    rows["dx"][motions.index], rows["dy"][motions.index] = motions.shift
    rows["translient"][motions.index] = motions.translient(maps, residual.templates)
    joint_gain, joint_sigmas = lattices.point_on_shape(threshold * true_noise / noise)
    # A line or a glow would explain the light of the neighbours too, and must do so better.
    company = lattices.point_among_others(others)
    old, new = motions.old, motions.new
    is_one_star = np.hypot(rows["dx"], rows["dy"]) < FARTHEST_SHIFT * maps.fwhm
    is_one_star[motions.index] &= np.maximum(old.flux, new.flux) < MOVED_FLUX_RATIO * np.minimum(
        old.flux, new.flux
    )

    # The scores are counted from that of the point source.
    cost = SHAPE_COST * (1 + (peaks.flux / noise / TRUSTED_SIGMAS) ** 2)
    motion_score = np.where(is_one_star, rows["motion_chi2"] - cost, -np.inf)
    shape_score = rows["extended_chi2"] - cost - company
    joint_score = joint_gain - cost - company - threshold**2
    best = np.max([motion_score, shape_score, joint_score], axis=0).clip(0)
    rows["flux"] = np.where(
        joint_score == best, np.copysign(joint_sigmas * noise, peaks.flux), peaks.flux
    )
    dip = is_dip(maps, peaks.x, peaks.y, rows["flux"])
    # The rival of a defect is a point source, which a wide glow is nothing like.
    is_defect = (rows["cosmic_ray_chi2"] > motion_score.clip(0)) & (is_line | (shape_score < best))
    is_noise = abs(rows["flux"]) < threshold * true_noise
    kinds = {
        Kind.COSMIC_RAY: is_defect & ~dip & ~is_saturated_alone(maps, peaks.x, peaks.y),
        Kind.MOVING: motion_score == best,
        Kind.STREAK: (shape_score == best) & is_line,
        Kind.EXTENDED: shape_score == best,
        Kind.ARTIFACT: is_noise | dip | (lattices.fixed_pattern(natives) - cost - company > best),
    }
    rows["kind"] = np.select(list(kinds.values()), list(map(str, kinds)), str(Kind.POINT_SOURCE))

    moved = rows["kind"][motions.index] == Kind.MOVING
    for name, values in (
        ("x", new.x),
        ("y", new.y),
        ("flux", new.flux - old.flux),
        ("reference_flux", old.flux),
    ):
        rows[name][motions.index[moved]] = values[moved]
    return rows
