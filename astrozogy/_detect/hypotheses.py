"""Decide whether a peak is a point source, a star that moved, a cosmic ray or spread light."""

import math
from dataclasses import replace

import numpy as np

from astrozogy._detect.cosmic_rays import Hit, fit_hit
from astrozogy._detect.leftover import Imprint
from astrozogy._detect.motion import FARTHEST_SHIFT, Motion, fit_star
from astrozogy._detect.patch import Point, placed
from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.spread import fit_spread

# Real PSFs are imperfect, so each rival of the point source must win both significantly and by
# a share of the source's own chi-square.

#: A hit must gain this chi-square, and this share of what a lone hot pixel would gain.
HIT_CHI2, HIT_SHARE = 7.0, 0.1
#: Motion must gain this chi-square, and this share. A pure dipole gains 1.7.
MOTION_CHI2, MOTION_SHARE = 9.0, 0.25
#: The most by which a star that moved may also differ in flux, as a factor.
MOTION_FLUX_RATIO = 2.5
#: A glow or line must gain this chi-square, and this share, as at about 1.6 times the PSF's width.
SPREAD_CHI2, SPREAD_SHARE = 8.0, 0.14
#: A peak is too narrow above this sharpness, at 0.6 times the PSF's width, by so many times the
#: flux's relative error.
NARROW, NARROW_SIGMAS = 1.47, 6.0
#: The error of a point source's model, as a share of its flux: at the least, per unit of
#: departure in sharpness, and at the most, which is also that of the other models.
LEAST_ERROR, ERROR_PER_SHARPNESS, MOST_ERROR = 0.04, 0.6, 0.3
#: A star that failed to cancel is known only to this share of its whole flux.
STAR_ERROR = 0.01


def interpret(point: Point, settled: bool) -> tuple[Candidate, Imprint | None]:
    """Return a peak's row, and the model to take away for it unless it is too broad.

    Until its neighbours are settled, a peak may look broad because one of them is still there.
    """
    hit, motion = fit_hit(point), fit_star(point.patch, point.x, point.y)
    spread, second_point = fit_spread(point)
    row = replace(_describe(point, hit, motion), extended_chi2=spread)
    box, psf = Imprint.box_for(point), point.patch.responses.psf
    least, greatest = point.sharpness

    if motion and _moved(row, motion):
        new = motion.new
        model = new.flux * placed(psf, box, new.x, new.y)[0]
        model -= motion.old_flux * placed(psf, box, motion.old_x, motion.old_y)[0]
        x_err, y_err = new.position_errors
        row = replace(row, x=new.x, y=new.y, x_err=x_err, y_err=y_err, kind=Kind.MOVING)
        row = replace(row, flux=motion.flux, reference_flux=motion.old_flux)
        error = MOST_ERROR + STAR_ERROR * motion.old_flux / abs(point.flux)
        return row, Imprint.of(point, box, model, error)
    if hit.preference > HIT_CHI2 + HIT_SHARE * hit.contrast * point.significance**2:
        row = replace(row, kind=Kind.COSMIC_RAY)
        if hit.model is None:
            return row, None
        return row, Imprint.of(point, point.patch.box, hit.model, MOST_ERROR)
    if is_spread(row) and (settled or row.extended_chi2 > second_point - SPREAD_CHI2):
        return replace(row, kind=Kind.EXTENDED), None
    if greatest > NARROW + NARROW_SIGMAS / abs(point.significance):
        row = replace(row, kind=Kind.COSMIC_RAY)
    error = min(LEAST_ERROR + ERROR_PER_SHARPNESS * max(1 - least, greatest - 1), MOST_ERROR)
    return row, Imprint.of(point, box, point.flux * placed(psf, box, point.x, point.y)[0], error)


def _describe(point: Point, hit: Hit, motion: Motion | None) -> Candidate:
    """Return a peak's row as a point source, with the evidence for the other kinds."""
    patch, (x_err, y_err) = point.patch, point.position_errors
    variance = patch.variance_at(point.x, point.y)
    residual = patch.values - point.model
    sharpness = sum(point.sharpness) / 2
    row = Candidate(
        x=point.x,
        y=point.y,
        x_err=x_err,
        y_err=y_err,
        significance=point.significance,
        flux=point.flux,
        flux_err=point.flux_err,
        kind=Kind.POINT_SOURCE,
        width=math.sqrt(max(2 / sharpness - 1, 0)) if sharpness > 0 else math.inf,
        cosmic_ray_chi2=hit.preference,
    )
    if motion is None:
        return row
    gain = (np.vdot(residual, residual) - np.vdot(motion.residual, motion.residual)) / variance
    dx, dy = motion.shift
    return replace(row, motion_chi2=gain, translient=motion.translient, dx=dx, dy=dy)


def is_spread(row: Candidate) -> bool:
    """Return whether a glow or a line fits a peak much better than a point does."""
    return row.extended_chi2 > SPREAD_CHI2 + SPREAD_SHARE * row.significance**2


def _moved(row: Candidate, motion: Motion) -> bool:
    chi_square = row.significance**2
    return (
        row.motion_chi2 > max(MOTION_CHI2 + MOTION_SHARE * chi_square, row.cosmic_ray_chi2)
        and 1 / MOTION_FLUX_RATIO < motion.new.flux / motion.old_flux < MOTION_FLUX_RATIO
        and math.hypot(*motion.shift) < FARTHEST_SHIFT * motion.patch.maps.fwhm
    )
