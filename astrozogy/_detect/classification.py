"""Tell what each peak is, by comparing models of it.

A model's score is the chi-square that it gains on blank sky, less its cost, which is -2 ln of its
prior odds. The highest score wins. With t the threshold and s the peak's significance:

======================================  =============================================
model                                   cost
======================================  =============================================
noise, as measured about the peak       0
point source                            t^2
moved star, line, glow, fixed pattern   t^2 + SHAPE_COST (1 + s^2 / TRUSTED_SIGMAS^2)
point source on a line or a glow        the sum of the two above
defect                                  from the tail of the noise; see `defects`
======================================  =============================================

No model is exact, so a bright peak always departs significantly from the true one. The term in
s^2 allows for that: another model must also gain a fixed share of the peak's own chi-square.
"""

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array
from astrozogy._detect.defects import defect_odds
from astrozogy._detect.local_noise import is_dark_spot, local_noise
from astrozogy._detect.model_fits import ModelFits
from astrozogy._detect.motion import FARTHEST_SHIFT, fit_stars
from astrozogy._detect.native import Natives
from astrozogy._detect.peaks import STENCIL, FittedPeaks, slope_and_curvature
from astrozogy._detect.residual import PointModels, Residual
from astrozogy._detect.rows import Kind, is_knot, make_rows, source_flux
from astrozogy._detect.sampling import is_saturated_alone, linear, shows_change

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


def classify_peaks(
    residual: Residual, natives: Natives, peaks: FittedPeaks, neighbours: KDTree, threshold: float
) -> tuple[Array, PointModels]:
    """Return the rows of some peaks of the residual, and the models to subtract for them.

    `neighbours` holds the pixels of all peaks of the flux that have not been subtracted yet.
    """
    maps, x, y = residual.maps, peaks.x, peaks.y
    sharpness, saturated = _sharpness(residual, peaks), is_saturated_alone(maps, x, y)
    defect_chi2, lacks_source = defect_odds(maps, residual.templates, natives, x, y, peaks.flux)
    rows = make_rows(
        len(x), x=x, y=y, flux=peaks.flux, flux_err=linear(maps.flux_error, x, y),
        kind=Kind.COSMIC_RAY, width=np.sqrt(2 / sharpness.mean(axis=0).clip(1e-3, 2) - 1),
        cosmic_ray_chi2=defect_chi2,
    )  # fmt: skip
    # Every other model is wider than a point source, so a narrow defect needs no more fits.
    undecided = (defect_chi2 <= 0) | (sharpness[0] < 1) | saturated
    if undecided.any():
        rows[undecided] = _compare_models(
            residual, natives, peaks[undecided], rows[undecided], neighbours, threshold
        )
    kind = rows["kind"]
    # A saturated source may be a trail or may have bled, so its whole region must tell.
    kind[saturated & (kind != Kind.STREAK)] = Kind.EXTENDED
    is_defect = kind == Kind.COSMIC_RAY
    rows["significance"] = np.where(kind == Kind.MOVING, peaks.flux, rows["flux"])
    rows["significance"] /= rows["flux_err"]
    models = _point_models(residual, peaks, rows, sharpness, saturated)

    kind[is_defect & ~shows_change(maps, x, y)] = Kind.ARTIFACT
    kind[lacks_source & (kind == Kind.POINT_SOURCE)] = Kind.ARTIFACT
    # On a slope of the flux there is no object to list, unless it is a source.
    return rows[~(peaks.on_slope & (is_defect | (kind == Kind.ARTIFACT)))], models


def _sharpness(residual: Residual, peaks: FittedPeaks) -> Array:
    """Return each peak's least and greatest curvature over a point source's, shaped (2, peaks).

    A source that is w times as wide as a Gaussian PSF has 2 / (1 + w^2).
    """
    point = residual.templates.point(peaks.x, peaks.y, STENCIL * residual.maps.fwhm)
    ratio = np.linalg.pinv(slope_and_curvature(point)[1]) @ peaks.curvature
    return np.sort(np.linalg.eigvals(ratio).real).T


def _point_models(
    residual: Residual, peaks: FittedPeaks, rows: Array, sharpness: Array, saturated: Array
) -> PointModels:
    """Return the point sources to subtract for classified peaks.

    A moved star has two. A knot has none, and a saturated peak only an error.
    """
    moved, is_defect = rows["kind"] == Kind.MOVING, rows["kind"] == Kind.COSMIC_RAY
    # The fit of a host takes up some of a source on it, and leaves negative residuals beside it.
    misfit = abs(residual.maps.hosts.at(peaks.x, peaks.y)[0] / peaks.flux)
    misfit += abs(sharpness - 1).mean(axis=0)
    share = np.minimum(LEAST_MODEL_ERROR + 2 * MOST_MODEL_ERROR * misfit, MOST_MODEL_ERROR)
    share[moved | is_defect], share[saturated] = MOST_MODEL_ERROR, 2 * MOST_MODEL_ERROR
    error = share * abs(rows["significance"]) * rows["flux_err"]
    # A defect has at most the flanks of a point source half as bright.
    new = np.array([rows["x"], rows["y"], source_flux(rows) * ~saturated / (1 + is_defect), error])
    old = np.array([rows["x"] - rows["dx"], rows["y"] - rows["dy"], -rows["reference_flux"], error])
    return PointModels(*np.hstack([new[:, saturated | ~is_knot(rows)], old[:, moved]]))


def _compare_models(
    residual: Residual,
    natives: Natives,
    peaks: FittedPeaks,
    rows: Array,
    neighbours: KDTree,
    threshold: float,
) -> Array:
    """Fit every model. Return the rows with the evidence, and the best's kind, place and flux."""
    maps, rows, noise = residual.maps, rows.copy(), rows["flux_err"]
    fits = ModelFits(residual, peaks, noise)
    rows["local_scatter"], true_noise = local_noise(residual, peaks, noise)
    rows["extended_chi2"], is_line = fits.shape()
    joint_gain, joint_sigmas = fits.point_on_shape(threshold * true_noise / noise)

    # The scores are counted from that of the point source.
    cost = SHAPE_COST * (1 + (peaks.flux / noise / TRUSTED_SIGMAS) ** 2)
    motions, motion_score = fit_stars(maps, peaks.x, peaks.y), np.full(len(rows), -np.inf)
    stars, old, new = motions.index, motions.old, motions.new
    if len(stars):
        rows["dx"][stars], rows["dy"][stars] = motions.shift
        rows["motion_chi2"][stars] = fits.moved_star(motions)
        rows["translient"][stars] = motions.translient(maps, residual.templates)
        faint, bright = np.sort([old.flux, new.flux], axis=0)
        is_near = np.hypot(*motions.shift) < FARTHEST_SHIFT * maps.fwhm
        same = stars[is_near & (bright < MOVED_FLUX_RATIO * faint)]
        motion_score[same] = (rows["motion_chi2"] - cost)[same]
    # A wide model would explain the light of the neighbours too, and must do so better.
    cost += fits.point_with_neighbours(neighbours)
    shape_score, joint_score = rows["extended_chi2"] - cost, joint_gain - cost - threshold**2
    best = np.max([motion_score, shape_score, joint_score], axis=0).clip(0)

    joint_flux = np.copysign(joint_sigmas * noise, peaks.flux)
    rows["flux"] = np.where(joint_score == best, joint_flux, peaks.flux)
    dark_spot = is_dark_spot(maps, peaks.x, peaks.y, rows["flux"])
    # A defect was compared only with a point source, which a wide glow is nothing like.
    is_defect = (rows["cosmic_ray_chi2"] > motion_score.clip(0)) & (is_line | (shape_score < best))
    is_noise = abs(rows["flux"]) < threshold * true_noise
    kinds = {
        Kind.COSMIC_RAY: is_defect & ~dark_spot & ~is_saturated_alone(maps, peaks.x, peaks.y),
        Kind.MOVING: motion_score == best,
        Kind.STREAK: (shape_score == best) & is_line,
        Kind.EXTENDED: shape_score == best,
        Kind.ARTIFACT: is_noise | dark_spot,
    }
    rows["kind"] = np.select(list(kinds.values()), list(map(str, kinds)), str(Kind.POINT_SOURCE))
    if len(points := np.flatnonzero(rows["kind"] == Kind.POINT_SOURCE)):
        pattern_score = fits.fixed_pattern(natives, points) - cost[points]
        rows["kind"][points[pattern_score > best[points]]] = Kind.ARTIFACT

    moved = rows["kind"][stars] == Kind.MOVING
    fitted = {"x": new.x, "y": new.y, "flux": new.flux - old.flux, "reference_flux": old.flux}
    for name, values in fitted.items():
        rows[name][stars[moved]] = values[moved]
    return rows
