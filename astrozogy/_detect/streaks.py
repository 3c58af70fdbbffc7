"""Long streaks: their rows, and their light, which is subtracted before peaks are classified."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array, nearest_pixels
from astrozogy._common.lines import LANES, STEP, Line, find_lines, running_median
from astrozogy._common.psf import FWHM_TO_SIGMA
from astrozogy._common.statistics import robust_rms
from astrozogy._detect.defects import defect_odds
from astrozogy._detect.model_fits import SHAPE_ERROR
from astrozogy._detect.native import Natives
from astrozogy._detect.regions import kind_of_structure, relative_width
from astrozogy._detect.residual import Residual, error_profile
from astrozogy._detect.rows import Kind, make_rows
from astrozogy._detect.sampling import bilinear, shows_change


def subtract_streaks(residual: Residual, natives: Natives, seeds: Array) -> list[Array]:
    """Subtract each long streak through some peak pixels, shaped (2, peaks), and return its row.

    A streak's model is its running median along the ridge times its median profile across.
    """
    maps, rows = residual.maps, []
    x, y = seeds[:, np.argsort(-abs(nearest_pixels(maps.flux, *seeds)), kind="stable")]
    for line in find_lines(maps.significance, maps.fwhm, (x, y), partial(shows_change, maps)):
        along = line.along[shows_change(maps, *line.pixels(line.along))]
        places = map(np.ravel, line.pixels(along, LANES[:, None]))
        strip = line.sign * bilinear(residual.flux.lattices, *places).reshape(len(LANES), -1)
        ridge = strip[len(LANES) // 2]
        height = running_median(ridge)
        # The wings of a bright streak reach beyond its ends, which are at half its height. They are
        # those of the stretch with the highest sum of 1 above that level and -2 below it.
        total = np.cumsum(np.r_[0, np.where(ridge >= height / 2, 1, -2)])
        last = np.argmax(total - np.minimum.accumulate(total))
        if last == 0 or height.min() <= 0:
            continue
        first = np.argmin(total[:last])
        line = replace(line, start=along[first] - STEP / 2, end=along[last - 1] + STEP / 2)
        profile = np.median(strip, axis=1)
        rows.append(_streak_row(residual, natives, line, along[first:last], profile))
        error = max(robust_rms(ridge / height - 1), SHAPE_ERROR)
        _subtract_streak(residual, line, along, height, profile / profile.max(), error)
    return rows


def _subtract_streak(
    residual: Residual, line: Line, along: Array, height: Array, profile: Array, error: float
) -> None:
    """Subtract a streak of some height along it, a profile on `LANES`, and a fractional error."""
    x, y = line.footprint(3 * LANES[-1])
    place, across = line.places(x, y)
    height = np.interp(place, along, height)
    # The ends are blurred by A, which is wider than the PSF by the root of two.
    depth = np.minimum(place - line.start, line.end - place)
    ends = special.ndtr(depth / (math.sqrt(2) * FWHM_TO_SIGMA))
    model = line.sign * height * ends * np.interp(across, LANES, profile, 0, 0)
    distance = np.sqrt(np.minimum(depth, 0) ** 2 + across**2)
    errors = (error + ends * (1 - ends)) * height * error_profile(distance)
    residual.subtract(x, y, model[:, None, None], errors[:, None, None])


def _streak_row(
    residual: Residual, natives: Natives, line: Line, along: Array, profile: Array
) -> Array:
    """Return the row of a streak that was seen at some places, with this flux on `LANES`."""
    maps, templates = residual.maps, residual.templates
    x, y = line.pixels(np.array([line.start, (line.start + line.end) / 2, line.end]))
    span, area = complex(x[2] - x[0], y[2] - y[0]), templates.beam_areas(x[1:2], y[1:2]).item()
    on_line = line.pixels(along)
    noise = np.median(nearest_pixels(maps.flux_error, *on_line))
    fine = np.interp(np.linspace(LANES[0], LANES[-1], 500), LANES, profile)
    # It is a cosmic-ray track if most of a few places along it are defects.
    places = line.pixels(along[:: 1 + len(along) // 9])
    flux = np.full(len(places[0]), line.sign * profile.max())
    row = make_rows(
        1, x=x[1], y=y[1], kind=Kind.STREAK, length=abs(span),
        angle=np.angle(span, deg=True) % 180,
        significance=line.sign * np.max(line.sign * nearest_pixels(maps.significance, *on_line)),
        flux=line.sign * np.trapezoid(profile, LANES * maps.fwhm) * abs(span) / area,
        flux_err=noise * math.sqrt(abs(span) * maps.fwhm * np.ptp(LANES) / area),
        width=relative_width(np.mean(fine > fine.max() / 2) * np.ptp(LANES) * maps.fwhm, area),
        cosmic_ray_chi2=np.median(defect_odds(maps, templates, natives, *places, flux)[0]),
    )  # fmt: skip
    flags = nearest_pixels(maps.flags, *line.pixels(line.along, LANES[abs(LANES) <= 1.5, None]))
    row["kind"] = kind_of_structure(row[0], flags)
    return row
