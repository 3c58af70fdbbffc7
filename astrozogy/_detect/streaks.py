"""Long streaks: their rows, and their light, which is taken away before peaks are judged."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage, special

from astrozogy._common.arrays import Array
from astrozogy._common.lines import LANES, SHORTEST, STEP, Line, find_lines
from astrozogy._common.statistics import robust_rms
from astrozogy._detect.defects import judge_defects
from astrozogy._detect.native import Natives
from astrozogy._detect.regions import kind_of_structure, relative_width
from astrozogy._detect.residual import Residual, error_profile
from astrozogy._detect.rivals import BACKGROUND_ERROR
from astrozogy._detect.rows import Kind, make_rows
from astrozogy._detect.sampling import linear, nearest, on_frame, shows_change


def take_streaks(residual: Residual, natives: Natives, seeds: Array) -> list[Array]:
    """Return a row for each long streak through some peaks, and take it from the residual."""
    maps, rows = residual.maps, []
    for line in find_lines(maps.significance, maps.fwhm, tuple(seeds), partial(shows_change, maps)):
        along = line.along[shows_change(maps, *line.pixels(line.along))]
        strip = line.sign * linear(residual.flux, *line.pixels(along, LANES[:, None]))
        ridge = strip[len(LANES) // 2]
        height = ndimage.median_filter(ridge, round(SHORTEST / STEP), mode="mirror")
        # The wings of a bright streak reach beyond its ends, which are at half its height.
        total = np.cumsum(np.r_[0, np.where(ridge >= height / 2, 1, -2)])
        last = np.argmax(total - np.minimum.accumulate(total))
        if last == 0 or height.min() <= 0:
            continue
        first = np.argmin(total[:last])
        line = replace(line, start=along[first] - STEP / 2, end=along[last - 1] + STEP / 2)
        profile = np.median(strip, axis=1)
        rows.append(_describe(residual, natives, line, along[first:last], profile))
        flicker = max(robust_rms(ridge / height - 1), BACKGROUND_ERROR)
        _subtract(residual, line, along, height, profile / profile.max(), flicker)
    return rows


def _subtract(
    residual: Residual, line: Line, along: Array, height: Array, profile: Array, error: float
) -> None:
    """Take away a streak of some height along it and profile across it, and a fractional error."""
    fwhm, shape, reach = residual.maps.fwhm, residual.flux.shape, 3 * LANES[-1]
    step = 0.7 / fwhm
    x, y = line.pixels(
        np.arange(line.start - reach, line.end + reach, step),
        np.arange(-reach, reach, step)[:, None],
    )
    pixels = np.rint([y, x]).astype(int)[:, on_frame(shape, x, y)]
    y, x = np.unravel_index(np.unique(np.ravel_multi_index(pixels, shape, mode="clip")), shape)
    place, across = line.places(x, y)
    height = np.interp(place, along, height)
    # The ends are blurred by A, whose sigma is 0.6 FWHM.
    ends = special.ndtr(np.minimum(place - line.start, line.end - place) / 0.6)
    model = line.sign * height * ends * np.interp(across, LANES, profile, 0, 0)
    errors = (error + ends * (1 - ends)) * height
    residual.subtract((y, x), model, errors * error_profile(line.distance(x, y)))


def _describe(
    residual: Residual,
    natives: Natives,
    line: Line,
    along: Array,
    profile: Array,
) -> Array:
    """Return the row of a streak with this median flux on each lane."""
    maps = residual.maps
    x, y = line.pixels(np.array([line.start, (line.start + line.end) / 2, line.end]))
    span, area = complex(x[2] - x[0], y[2] - y[0]), residual.templates.beam_area(x[1], y[1])
    on_line = line.pixels(along)
    noise = np.median(nearest(maps.flux_error, *on_line))
    fine = np.interp(np.linspace(LANES[0], LANES[-1], 500), LANES, profile)
    row = make_rows(
        1, x=x[1], y=y[1], kind=Kind.STREAK, length=abs(span),
        angle=np.angle(span, deg=True) % 180,
        significance=line.sign * np.max(line.sign * nearest(maps.significance, *on_line)),
        flux=line.sign * np.trapezoid(profile, LANES * maps.fwhm) * abs(span) / area,
        flux_err=noise * math.sqrt(abs(span) * maps.fwhm * np.ptp(LANES) / area),
        width=relative_width(np.mean(fine > fine.max() / 2) * np.ptp(LANES) * maps.fwhm, area),
    )  # fmt: skip
    spots = line.pixels(along[:: 1 + len(along) // 9])
    flux = np.full(len(spots[0]), line.sign * profile.max())
    row["cosmic_ray_chi2"] = np.median(
        judge_defects(maps, residual.templates, natives, *spots, flux)[0]
    )
    flags = nearest(maps.flags, *line.pixels(line.along, LANES[abs(LANES) <= 1.5, None]))
    row["kind"] = kind_of_structure(row[0], flags)
    return row
