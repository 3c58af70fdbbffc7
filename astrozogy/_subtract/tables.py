"""The tables of a subtraction, with units, sky coordinates and magnitudes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u

from astrozogy._calibrate.zero_point import magnitudes
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._detect.candidates import find_candidates, warn_if_implausible
from astrozogy._detect.motion import fit_motion
from astrozogy._detect.photometry import forced_photometry
from astrozogy._detect.rows import Kind
from astrozogy._measure.exposure import Exposure
from astrozogy._register import celestial
from astrozogy._subtract.lazy import LazySubtraction

if TYPE_CHECKING:
    from astropy.table import QTable


def candidates(job: LazySubtraction, threshold: float) -> "QTable":
    """Return a row for each change of at least so many sigmas."""
    outcome = job.outcome
    with job.threads():
        table = find_candidates(outcome.maps, threshold, outcome.pair.natives)
        outcome.photometer.refine(table, table["kind"] == Kind.POINT_SOURCE)
    warn_if_implausible(table, outcome.maps, threshold, outcome.pair.names)
    return _calibrated(table, job)


def photometry(job: LazySubtraction, positions: Any) -> "QTable":
    """Return the change in flux at each position."""
    x, y = _pixel_positions(positions, job.target)
    with job.threads():
        table = forced_photometry(job.outcome.maps, x, y)
        job.outcome.photometer.refine(table, np.isfinite(table["flux"]))
    return _calibrated(table, job)


def motion(job: LazySubtraction, positions: Any) -> "QTable":
    """Return the change in flux, and the shift, of a star at each position."""
    x, y = _pixel_positions(positions, job.target)
    with job.threads():
        return _calibrated(fit_motion(job.outcome.maps, x, y), job)


def _pixel_positions(positions: Any, target: Exposure) -> tuple[Array, Array]:
    """Return x and y on an image, of positions given as pixels or on the sky."""
    if hasattr(positions, "transform_to"):
        if (pixels := celestial.pixel_positions(target.wcs, positions)) is None:
            raise InputError(
                f"Sky positions cannot be placed, since {target.name} has no usable WCS. "
                "Pass pixel positions."
            )
        return pixels[0], pixels[1]
    try:
        values: Array = np.ma.filled(
            np.ma.asarray(u.Quantity(positions, u.pixel).value, float), np.nan
        )
    except (TypeError, ValueError):
        values = np.zeros(1)
    if values.size and (values.ndim not in (1, 2) or values.shape[-1] != 2):
        raise InputError(
            "The positions cannot be understood. Pass rows of (x, y) in pixels, or a SkyCoord."
        )
    x, y = values.reshape(-1, 2).T
    return x, y


def _calibrated(table: "QTable", job: LazySubtraction) -> "QTable":
    """Give a table in the units of the maps the image's unit, sky coordinates and magnitudes."""
    outcome, zero_point = job.outcome, job.zero_point
    x, y, scale = np.asarray(table["x"]), np.asarray(table["y"]), outcome.pair.frames[0].scale
    for name in table.colnames:
        if "flux" in name:
            table[name] = np.asarray(table[name], float) * scale << job.unit
    if (sky := celestial.sky_coordinates(job.target.wcs, x, y)) is not None:
        table.add_column(sky, name="sky_coord", index=table.colnames.index("y") + 1)
    if zero_point.known:
        flux, error = abs(table["flux"].value), table["flux_err"].value
        local = zero_point.at(outcome.flux_ratio_on_grid(x, y))
        after = table.colnames.index("flux_err") + 1
        columns = magnitudes(flux, error, local, zero_point.error)
        table.add_columns(columns, [after, after], ["mag", "mag_err"])
    return table
